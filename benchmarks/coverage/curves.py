"""Coverage of the pooled sieve and pooled kernel ridge."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import jaxpanel as jp
from benchmarks.coverage._common import DRAWS, holds, sample_counts, through_front_end
from benchmarks.panels import IDS
from benchmarks.study import Table
from jaxpanel.simulate import Simulated, sieve_design

ADDITIVE = "y ~ s(x1) + s(x2)"
FIXED = "y ~ s(x1, lengthscale=2) + s(x2, lengthscale=2)"
GRID = np.linspace(-2, 2, 21)


def same_kernels(fit: Any) -> str:
    """The formula with the lengthscales that the fit chose, so that another variance needs no second search."""
    lengths = getattr(fit, "lengthscales", None)
    return (
        ADDITIVE if lengths is None else "y ~ " + " + ".join(f"{k[:-1]}, lengthscale={v})" for k, v in lengths.items())
    )


def _pooled(
    name: str, design: Callable[..., Simulated], size: Any, paper: str, quick: bool, formula: str = ADDITIVE
) -> list[str]:
    (many, few), estimator = sample_counts(quick), partial(getattr(jp, name), **IDS)

    def experiment(frame: pd.DataFrame, panel: Simulated, number: int) -> list[Any]:
        fit, curve = estimator(formula, frame), panel.truth["curve"]
        points, truth = np.column_stack([GRID, GRID[::-1]]), 1 / (1 + np.exp(-GRID)) - GRID / 4 - GRID**2 / 8
        shares = [
            holds(each.curve(), curve - curve.mean()) for each in (fit, estimator(same_kernels(fit), frame, cov=paper))
        ]
        if number >= few:
            return [*shares, None, None]
        boot = fit.bootstrap(DRAWS, number)
        pointwise, uniform = (holds(boot.curve(points, uniform=flag), truth - curve.mean()) for flag in (False, True))
        return [*shares, pointwise, uniform.all()]

    return through_front_end(lambda key: design(key, *size), experiment, many)


def tables(quick: bool) -> Iterator[Table]:
    """Pointwise intervals and uniform bands."""
    independent = partial(sieve_design, serial=False)
    cases: tuple[tuple[str, str, Any, tuple[int, int], str, dict], ...] = (
        ("sieve_cce", "Su and Jin's", sieve_design, (25, 25), "hac", {}),
        ("sieve_cce", "Su and Jin's", sieve_design, (100, 25), "hac", {}),
        (
            "kernel_ridge",
            "the same, independent errors, lengthscale 2",
            independent,
            (25, 25),
            "classical",
            {"formula": FIXED},
        ),
        ("kernel_ridge", "the same, independent errors", independent, (100, 25), "classical", {}),
    )
    rows = [
        [name, label, f"{size[0]} x {size[1]}", *_pooled(name, design, size, paper, quick, **options)]
        for name, label, design, size, paper, options in cases
    ]
    header = ("estimator", "design", "N x T", "default", "paper's", "bootstrap", "uniform band", "warns")
    note = (
        "Analytic intervals at the sample's rows, and bootstrap ones at 21 points from (-2, 2) to (2, -2). A uniform "
        "band must hold at every point. With the lengthscales chosen by GCV too, kernel ridge falls short of 92%, "
        "because its intervals ignore the bias of smoothing. Its summary says so."
    )
    yield Table("Pooled curves", header, rows, note)
