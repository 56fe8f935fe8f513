"""How often the CD tests and the test of slope homogeneity reject, at the 5% level."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from benchmarks.coverage._common import coverage, sample_counts
from benchmarks.study import Table
from jaxpanel import functional
from jaxpanel.functional._homogeneity import dispersion_test
from jaxpanel.simulate import scce_design

HEADER = ("fit", "N x T", "CD", "weighted CD", "with a missed factor", "homogeneity", "with slopes of sd 0.2")
ROWS = (
    ("cce", 50, 30, 0.0, 0.0),
    ("cce", 200, 50, 0.0, 0.0),
    ("cce", 100, 10, 0.0, 0.0),
    ("cce", 50, 30, 0.0, 0.2),
    ("cce", 50, 30, 0.6, 0.0),
    ("scce", 50, 30, 0.0, 0.0),
)


def _row(name: str, n_units: int, n_periods: int, error_ar: float, missing: float, quick: bool) -> list[str]:
    def rejections(key: Array) -> list[Array]:
        keys, ones = jax.random.split(key, 5), jnp.ones(n_units)
        y, x, *_ = scce_design(keys[0], n_units, n_periods, experiment="E2", loading_mean=1.0, error_ar=error_ar)
        mask = jax.random.uniform(keys[1], y.shape) >= missing if missing else None
        spread = jax.random.normal(keys[2], (n_units, 1))
        missed = (spread - spread.mean()) * jax.random.normal(keys[3], (1, n_periods))

        def tests(outcome: Array) -> Array:
            fit = getattr(functional, name)(outcome, x, mask=mask)
            weighted = functional.cd_test(fit.resids, mask=mask, key=keys[4], df_resid=fit.df_resid + x.shape[2])
            every = functional.cd_test(fit.resids, mask=mask), weighted, dispersion_test(fit.moments, ones)
            return jnp.stack([test.pvalue for test in every]) < 0.05

        null, dependent, unequal = jax.lax.map(tests, jnp.stack([y, y + missed, y + 0.2 * spread * x[:, :, 0]]))
        return [null[0], null[1], dependent[1], null[2], unequal[2]]

    label = name.upper() + f", AR({error_ar}) errors" * bool(error_ar) + f", {missing:.0%} missing" * bool(missing)
    return [label, f"{n_units} x {n_periods}", *coverage(rejections, sample_counts(quick)[0])]


LINEARITY = (
    ("linear, full rank", {"experiment": "E2", "loading_mean": 1.0}, 0.0),
    ("linear, full rank, AR(0.5) errors", {"experiment": "E2", "loading_mean": 1.0}, 0.5),
    ("E2: linear", {"experiment": "E2"}, 0.0),
    ("E1: nonlinear", {"experiment": "E1"}, 0.0),
)


def _linearity(design: dict, error_ar: float, quick: bool) -> list[str]:
    keys = jax.random.split(jax.random.key(0), sample_counts(quick)[0])
    tests = (functional.linearity_test(*scce_design(key, 200, 50, **design, error_ar=error_ar)[:2]) for key in keys)
    return [f"{np.mean([test.pvalue <= 0.05 for test in tests]):.3f}"]


def tables(quick: bool) -> Iterator[Table]:
    """Level and power after CCE and SCCE."""
    note = (
        f"Rejections at the 5% level in {sample_counts(quick)[0]:,} samples of `scce_design` E2 with mean loadings of "
        "one, where the errors are independent across units and the slopes are common. The missed factor has "
        "loadings with mean zero and variance one, so no average stands in for it. The homogeneity test assumes "
        "serially uncorrelated errors."
    )
    rows = [[label, *_linearity(experiment, ar, quick)] for label, experiment, ar in LINEARITY]
    words = "Rejections at the 5% level, at 200 x 50. With full rank, the mean loadings are one."
    yield Table("The test of factor linearity", ("design", "rejects"), rows, words)
    yield Table("Diagnostic tests", HEADER, [_row(*row, quick) for row in ROWS], note)
