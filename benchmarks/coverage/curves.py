"""Coverage of the pooled sieve and pooled kernel ridge."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

import jaxpanel as jp
from benchmarks.coverage._common import DRAWS, holds, sample_counts, through_front_end
from benchmarks.panels import IDS
from benchmarks.study import Table
from jaxpanel.simulate import Simulated, beta_mixture, beta_mixture_design, sieve_design

ADDITIVE = "y ~ s(x1) + s(x2)"
PAPERS = {"sieve_cce": "hac", "kernel_ridge": "classical"}


class Setting(NamedTuple):
    """A design, its model, and the points at which bands are judged."""

    label: str
    design: Callable[..., Simulated]
    formula: str
    points: Float[np.ndarray, "n d"]
    truth: Float[np.ndarray, "n"]


def same_kernels(fit: Any) -> str:
    """The formula with the lengthscales that the fit chose, so that another variance needs no second search."""
    lengths = getattr(fit, "lengthscales", None)
    return (
        ADDITIVE if lengths is None else "y ~ " + " + ".join(f"{k[:-1]}, lengthscale={v})" for k, v in lengths.items())
    )


def _row(name: str, setting: Setting, size: tuple[int, int], quick: bool) -> list[str]:
    (many, few), estimator = sample_counts(quick), partial(getattr(jp, name), **IDS)

    def experiment(frame: pd.DataFrame, panel: Simulated, number: int) -> list[Any]:
        fit, curve = estimator(setting.formula, frame), panel.truth["curve"]
        fits, truth = (fit, estimator(same_kernels(fit), frame, cov=PAPERS[name])), setting.truth - curve.mean()
        shares = [holds(each.curve(), curve - curve.mean()) for each in fits]
        shares += [holds(each.curve(setting.points), truth) for each in fits]
        if number >= few:
            return [*shares, None, None]
        boot = fit.bootstrap(DRAWS, number)
        pointwise, uniform = (holds(boot.curve(setting.points, uniform=flag), truth) for flag in (False, True))
        return [*shares, pointwise, uniform.all()]

    shares = through_front_end(lambda key: setting.design(key, *size), experiment, many)
    return [name, setting.label, f"{size[0]} x {size[1]}", *shares]


def tables(quick: bool) -> Iterator[Table]:
    """Pointwise intervals and uniform bands."""
    grid, unit = np.linspace(-2, 2, 21), np.linspace(0, 1, 21)
    line, truth = np.column_stack([grid, -grid]), 1 / (1 + np.exp(-grid)) - grid / 4 - grid**2 / 8
    smooth = Setting("Su and Jin's", sieve_design, ADDITIVE, line, truth)
    independent = smooth._replace(label="the same, independent errors", design=partial(sieve_design, serial=False))
    peaks = Setting("beta mixture", beta_mixture_design, "y ~ s(x1)", unit[:, None], np.asarray(beta_mixture(unit)))
    cases = (("sieve_cce", smooth), ("kernel_ridge", independent), ("kernel_ridge", peaks))
    rows = [_row(name, setting, size, quick) for name, setting in cases for size in ((25, 25), (100, 25))]
    header = ("estimator", "design", "N x T", "default", "paper's", "on a grid: default", "paper's", "bootstrap")
    note = (
        "The first two figures are over the sample's rows. The grid has 21 points, from (-2, 2) to (2, -2), or on "
        "[0, 1], where the beta mixture has its two sharp peaks. A uniform band must hold at every point of the grid."
    )
    yield Table("Pooled curves", (*header, "uniform band", "warns"), rows, note)
