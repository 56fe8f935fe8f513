"""Maschmann and Westerlund (2026), figure 1."""

from collections.abc import Iterator

import jax
from jaxtyping import Array

from benchmarks.study import Table
from jaxpanel import functional
from jaxpanel.simulate import Simulated, monte_carlo, scce_design

SIZES = ((20, 20), (50, 50), (300, 100))


def _cell(experiment: str, name: str, size: tuple[int, int], samples: int) -> str:
    def design(key: Array) -> Simulated:
        return scce_design(key, *size, experiment=experiment)

    estimator = getattr(functional, name)
    study = monte_carlo(
        jax.random.key(0), design, lambda panel: estimator(panel.y, panel.x), samples=samples, batch_size=1
    )
    return f"{study.bias[0]:+.4f} / {study.rmse[0]:.4f}"


def tables(quick: bool) -> Iterator[Table]:
    """SCCE, with plain CCE beside it in the nonlinear design."""
    samples, cases = 50 if quick else 1000, (("E1", "scce"), ("E1", "cce"), ("E2", "scce"))
    rows = [[design, name.upper(), *(_cell(design, name, size, samples) for size in SIZES)] for design, name in cases]
    note = (
        f"Bias / RMSE of the first slope, from {samples:,} samples. The paper shows its results only as a figure, so "
        "there are no printed numbers to put beside these. Its wage data are not bundled."
    )
    yield Table("SCCE, figure 1", ("design", "estimator", *(f"{n} x {t}" for n, t in SIZES)), rows, note)
