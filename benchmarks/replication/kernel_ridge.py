"""Zhao, Liu and Shang (2021), table 3."""

from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import Array

from benchmarks.replication._common import beside, curve_error, repeated
from benchmarks.replication.sieve import fitted_curve
from benchmarks.study import Table
from jaxpanel import functional
from jaxpanel.simulate import sieve_design

PUBLISHED = {
    (True, 50): {25: 0.793, 50: 0.518, 100: 0.394},
    (True, 100): {25: 0.980, 50: 0.545, 100: 0.402},
    (False, 50): {8: 0.171, 25: 0.133, 100: 0.030},
    (False, 100): {8: 0.123, 25: 0.118, 100: 0.019},
}
PAPER = {"kernel": ("gaussian", "polynomial"), "lengthscale": 1.0, "standardize": False, "max_rank": 64}


def _errors(own: bool, n_units: int, n_periods: int, samples: int) -> np.ndarray:
    """With the paper's kernels, and at the smaller N also with the defaults."""
    settings = [PAPER, *[{"max_rank": 64}] * (n_units == 50)]

    @jax.jit
    def curves(key: Array) -> tuple[list[Array], Array]:
        panel = sieve_design(key, n_units, n_periods, heterogeneous=own)
        fits = (functional.kernel_ridge(panel.y, panel.x, heterogeneous=own, **options) for options in settings)
        return [fitted_curve(fit, panel) for fit in fits], panel.truth["curve"]

    def errors(key: Array) -> list[float]:
        estimates, truth = curves(key)
        return [curve_error(estimate, truth, own) for estimate in estimates]

    return repeated(errors, samples).mean(0)


def tables(quick: bool) -> Iterator[Table]:
    """Both models on Su and Jin's design."""
    samples, rows = 10 if quick else 100, []
    for (own, n_units), row in PUBLISHED.items():
        for n_periods, paper in row.items():
            ours, *default = _errors(own, n_units, n_periods, samples)
            cells = [beside(ours, paper), f"{default[0]:.3f}" if default else ""]
            rows.append(["heterogeneous" if own else "pooled", f"{n_units} x {n_periods}", *cells])
    note = (
        f"The mean over {samples} samples of the curve's RMSE on Su and Jin's design. The paper heads its table MSE, "
        "but the sieve rows that it copies are RMSE, and it scales its errors differently. Its pooled cells do not "
        "reproduce, here or with the dense formula: at T = 100 they are under half of what the sieve reaches when it "
        "is given the true factors."
    )
    yield Table("Kernel ridge, table 3", ("model", "N x T", "the paper's kernels", "default kernels"), rows, note)
