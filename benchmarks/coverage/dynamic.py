"""Coverage of dynamic CCE, with and without the jackknife."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from benchmarks.coverage._common import DRAWS, coverage, covers, draws_cover, draws_of, sample_counts
from benchmarks.study import Table
from jaxpanel import functional
from jaxpanel.estimators._dynamics import expected_bias
from jaxpanel.functional import _cce
from jaxpanel.functional._dynamics import lags_of_each
from jaxpanel.inference._resampling import Sample, Statistic
from jaxpanel.simulate import dynamic_cce_design, replicate

HEADER = ("method", "N x T", "bias", "coverage", "warns", "jackknife: bias", "coverage", "warns", "bootstrap")
ROWS = (
    ("mean_group", 50, 60, True),
    ("mean_group", 200, 40, False),
    ("mean_group", 100, 100, False),
    ("pooled", 100, 200, False),
)


def _row(method: str, n_units: int, n_periods: int, bootstrap: bool, quick: bool) -> list[str]:
    options, (many, few) = {"method": method, "average_lags": "auto"}, sample_counts(quick)

    def design(key: Array) -> tuple[Array, ...]:
        return dynamic_cce_design(key, n_units, n_periods, heterogeneity=float(method == "mean_group"))[:3]

    def analytic(key: Array) -> list[tuple[Array, Array]]:
        y, x, truth = design(key)
        fits = (functional.cce(y, x, **options, bias_correction=correction) for correction in (None, "jackknife"))
        return [(fit.params[0] - truth[0], jnp.sqrt(fit.cov[0, 0])) for fit in fits]

    def resampled(key: Array) -> Array:
        y, x, truth = design(key)
        static = (*options.items(), ("bias_correction", "jackknife"))
        draws = draws_of(key, Statistic(_cce.dynamic_refit, _cce.dynamic_by_counts, static), Sample(y, x))
        return draws_cover(draws.params[:, 0], truth[0])

    lags, cells = lags_of_each("auto", 3, n_periods)[0], []
    results = replicate(jax.random.key(0), analytic, samples=many, batch_size=1)
    for jackknife, (errors, std_errors) in zip((False, True), results, strict=True):
        warns = expected_bias(n_periods - lags, 2 * lags + 4, jackknife=jackknife) > np.asarray(std_errors) / 2
        cells += [f"{errors.mean():+.3f}", f"{covers(errors, std_errors, n_units - 1):.3f}", f"{warns.mean():.2f}"]
    last = coverage(resampled, few) if bootstrap else [""]
    return [method.replace("_", " "), f"{n_units} x {n_periods}", *cells, *last]


def tables(quick: bool) -> Iterator[Table]:
    """The coefficient of the lagged outcome, which has the larger bias."""
    many, few = sample_counts(quick)
    note = (
        f"The coefficient of the lagged outcome (0.4) in `dynamic_cce_design`, with `average_lags='auto'`, from "
        f"{many} samples. Pooled rows have common slopes. `warns` is the share of fits that warn of their bias. "
        f"The bootstrap resamples the jackknife, {DRAWS} draws of units in {few} samples. Without the jackknife the "
        "bias is of order 1/T and no interval can cover. With it, what is left exceeds the standard error when T is "
        "short or N is large."
    )
    yield Table("Dynamic CCE", HEADER, [_row(*row, quick) for row in ROWS], note)
