"""Coverage of CCE, SCCE, fixed effects and the mean group."""

from collections.abc import Iterator

import jax.numpy as jnp
from jaxtyping import Array

from benchmarks.coverage._common import DRAWS, HEADER, coverage, covers, draws_cover, draws_of, sample_counts
from benchmarks.study import Table
from jaxpanel import functional
from jaxpanel.functional import _scce
from jaxpanel.inference._resampling import Sample, Statistic
from jaxpanel.simulate import scce_design


def _scce_row(experiment: str, n_units: int, n_periods: int, quick: bool) -> list[str]:
    def analytic(key: Array) -> list[Array]:
        y, x, truth, _ = scce_design(key, n_units, n_periods, experiment=experiment)
        fits = (functional.scce(y, x), n_units - 1), (functional.scce(y, x, cov="hac", lags=3), jnp.inf)
        return [covers(fit.params - truth, jnp.sqrt(jnp.diagonal(fit.cov)), df) for fit, df in fits]

    def resampled(key: Array) -> Array:
        y, x, truth, _ = scce_design(key, n_units, n_periods, experiment=experiment)
        options = {"knots": _scce.default_knots(n_periods), "method": "pooled", "trend": False, "subtract": True}
        statistic = Statistic(_scce.refit, _scce.by_counts, tuple(options.items()))
        return draws_cover(draws_of(key, statistic, Sample(y, x)).params, truth)

    many, few = sample_counts(quick)
    return [experiment, f"{n_units} x {n_periods}", *coverage(analytic, many), *coverage(resampled, few)]


def tables(quick: bool) -> Iterator[Table]:
    """One table for each estimator."""
    rows = [_scce_row(experiment, *size, quick) for experiment in ("E1", "E2") for size in ((20, 20), (200, 50))]
    note = "Both slopes, on the designs of Maschmann and Westerlund (2026). The paper's interval is HAC with 3 lags."
    yield Table("SCCE", HEADER, rows, f"{note} The bootstrap takes {DRAWS} draws of units.")
