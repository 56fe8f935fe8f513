"""Su and Jin (2012), tables 1 to 3, case A, at the smallest number of knots."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from benchmarks.replication._common import beside, curve_error, repeated
from benchmarks.study import Table
from jaxpanel import functional
from jaxpanel.functional._curve import evaluate
from jaxpanel.simulate import Simulated, sieve_design

HETEROGENEOUS = {("CCE", 50): (0.932, 0.646, 0.457), ("CCE", 100): (0.996, 0.674, 0.470)}
POOLED = {
    ("CCE", 50): (0.344, 0.164, 0.095),
    ("CCE", 100): (0.245, 0.115, 0.065),
    ("infeasible", 100): (0.192, 0.101, 0.055),
    ("naive", 100): (0.291, 0.241, 0.208),
}
TENSOR = {("CCE", 50): (0.728, 0.267, 0.145), ("CCE", 100): (0.460, 0.189, 0.106)}


def fitted_curve(fit: Any, panel: Simulated) -> Array:
    """The centred estimate in every cell."""
    if isinstance(fit, functional.HeterogeneousFit):
        return functional.unit_curves(fit.curves, panel.x)[0]
    return evaluate(fit.curve._replace(unidentified=None), panel.x.reshape(-1, 2))[0]


def _rmse(estimator: str, n_units: int, n_periods: int, samples: int, **options: Any) -> float:
    own = options.get("heterogeneous", False)

    @jax.jit
    def curves(key: Array) -> tuple[Array, Array]:
        panel = sieve_design(key, n_units, n_periods, heterogeneous=own)
        common = panel.truth["factors"] if estimator == "infeasible" else None
        fit = functional.sieve_cce(panel.y, panel.x, averages=estimator == "CCE", common=common, **options)
        return fitted_curve(fit, panel), panel.truth["curve"]

    return float(np.mean(repeated(lambda key: curve_error(*curves(key), own), samples)))


def _table(title: str, published: dict, periods: tuple[int, ...], samples: int, note: str, **options: Any) -> Table:
    rows = [
        [
            name,
            n,
            *(beside(_rmse(name, n, t, samples, **options), paper) for t, paper in zip(periods, row, strict=True)),
        ]
        for (name, n), row in published.items()
    ]
    return Table(title, ("estimator", "N", *(f"T = {t}" for t in periods)), rows, note)


def tables(quick: bool) -> Iterator[Table]:
    """The heterogeneous, the pooled and the tensor-product sieve."""
    samples = 20 if quick else 300
    note = (
        f"The mean over {samples} samples of the curve's RMSE, in this table and the next two. The paper fixes one "
        "draw of the loadings for each N, and ours are drawn anew in each sample."
    )
    yield _table("Sieve, table 1: heterogeneous", HETEROGENEOUS, (25, 50, 100), samples, note, heterogeneous=True)
    note = "The naive estimator ignores the factors, so its error is set by the one draw of the loadings."
    yield _table("Sieve, table 2: pooled", POOLED, (8, 25, 100), samples, note)
    yield _table("Sieve, table 3: tensor product", TENSOR, (8, 25, 100), samples, "", smooth=((0, 1),))
