"""Coverage of the curves: the sieve, kernel ridge and the single index."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import jaxpanel as jp
from benchmarks.coverage._common import DRAWS, holds, sample_counts, through_front_end
from benchmarks.panels import IDS
from benchmarks.study import Table
from jaxpanel.simulate import Simulated, beta_mixture, beta_mixture_design, sieve_design, single_index_design

ADDITIVE = "y ~ s(x1) + s(x2)"
GRID = np.linspace(-2, 2, 21)


def _same_kernels(fit: Any) -> str:
    """The formula with the lengthscales that the fit chose, so that another variance needs no second search."""
    lengths = getattr(fit, "lengthscales", None)
    return (
        ADDITIVE if lengths is None else "y ~ " + " + ".join(f"{k[:-1]}, lengthscale={v})" for k, v in lengths.items())
    )


def _pooled(
    name: str, design: Callable[..., Simulated], size: Any, paper: str, quick: bool, **options: Any
) -> list[str]:
    (many, few), estimator = sample_counts(quick), partial(getattr(jp, name), **IDS, **options)

    def experiment(frame: pd.DataFrame, panel: Simulated, number: int) -> list[Any]:
        peaks, curve = "x2" not in frame, panel.truth["curve"]
        fit = estimator("y ~ s(x1)" if peaks else ADDITIVE, frame)
        points = np.linspace(0, 1, 21) if peaks else np.column_stack([GRID, GRID[::-1]])
        truth = np.asarray(beta_mixture(points)) if peaks else 1 / (1 + np.exp(-GRID)) - GRID / 4 - GRID**2 / 8
        at, values = (points, truth - curve.mean()) if peaks else (None, curve - curve.mean())
        shares = [holds(each.curve(at), values) for each in (fit, estimator(_same_kernels(fit), frame, cov=paper))]
        if number >= few:
            return [*shares, None, None]
        boot = fit.bootstrap(DRAWS, number)
        pointwise, uniform = (holds(boot.curve(points, uniform=flag), truth - curve.mean()) for flag in (False, True))
        return [*shares, pointwise, uniform.all()]

    return through_front_end(lambda key: design(key, *size), experiment, many)


def _heterogeneous(name: str, size: tuple[int, int], paper: str, quick: bool) -> list[str]:
    estimator, ridge = partial(getattr(jp, name), **IDS, heterogeneous=True), name == "kernel_ridge"

    def experiment(frame: pd.DataFrame, panel: Simulated, number: int) -> list[Any]:
        past, new, curve = frame[frame.t < size[1]], frame[frame.t == size[1]], panel.truth["curve"][:, :-1]
        fit = estimator(ADDITIVE, past)
        fits = fit, estimator(_same_kernels(fit), past, cov=paper)
        shares = [holds(each.curve(), curve - curve.mean(1, keepdims=True)) for each in fits]
        slopes = 1 / (2 + 2 * np.cosh(panel.x[:, :-1, 0]))
        shares.append(holds(fit.average_derivative()[:1], slopes.mean()))
        if not ridge:
            return [*shares, None, None]
        predictions = fit.predict(new, "prediction"), fits[1].predict(new, "prediction", df_correction=False)
        return [*shares, *(holds(each, new.y) for each in predictions)]

    design = partial(sieve_design, n_units=size[0], n_periods=size[1] + 1, heterogeneous=True, serial=not ridge)
    return through_front_end(design, experiment, sample_counts(quick)[0])[:-1]


def _index(size: tuple[int, int], quick: bool, **options: Any) -> list[str]:
    (many, few), estimator = sample_counts(quick), partial(jp.single_index, "y ~ x1 + x2", **IDS)

    def experiment(frame: pd.DataFrame, panel: Simulated, number: int) -> list[Any]:
        fit, link = estimator(frame, **options), np.exp(GRID) - panel.truth["curve"].mean()
        paper = None if options else estimator(frame, order=int(len(frame) ** 0.2), standardize=False, cov="paper")
        boot = fit.bootstrap(DRAWS, number) if number < few and not options else None
        shares = [each and holds(each.conf_int(), panel.params) for each in (fit, paper, boot)]
        return [*shares, holds(fit.link(GRID), link), boot and holds(boot.link(GRID, uniform=True), link).all()]

    return through_front_end(lambda key: single_index_design(key, *size), experiment, many)


def tables(quick: bool) -> Iterator[Table]:
    """Pooled curves, the units' own, and the single index."""
    independent = partial(sieve_design, serial=False)
    cases: tuple[tuple[str, str, Any, tuple[int, int], str, dict], ...] = (
        ("sieve_cce", "Su and Jin's", sieve_design, (25, 25), "hac", {}),
        ("sieve_cce", "Su and Jin's", sieve_design, (100, 25), "hac", {}),
        ("kernel_ridge", "the same, independent errors", independent, (25, 25), "classical", {}),
        ("kernel_ridge", "the same, independent errors", independent, (100, 25), "classical", {}),
        ("kernel_ridge", "beta mixture", beta_mixture_design, (100, 25), "classical", {}),
    )
    rows = [
        [name, label, f"{size[0]} x {size[1]}", *_pooled(name, design, size, paper, quick, **options)]
        for name, label, design, size, paper, options in cases
    ]
    header = ("estimator", "design", "N x T", "default", "paper's", "bootstrap", "uniform band", "warns")
    note = (
        "Analytic intervals at the sample's rows, and bootstrap ones at 21 points from (-2, 2) to (2, -2). For the "
        "beta mixture, all are at 21 points in [0, 1], where its peaks are. A uniform band must hold at every point."
    )
    yield Table("Pooled curves", header, rows, note)

    sizes = {"sieve_cce": ("hac", (25, 25), (100, 100)), "kernel_ridge": ("classical", (25, 25), (200, 50))}
    rows = [
        [name, f"{size[0]} x {size[1]}", *_heterogeneous(name, size, paper, quick)]
        for name, (paper, *each) in sizes.items()
        for size in each
    ]
    header = ("estimator", "N x T", "own curve", "paper's", "average derivative", "prediction", "paper's")
    note = (
        "Su and Jin's design, with independent errors for kernel ridge. Each unit's curve is judged at its own "
        "rows. The average derivative is the first regressor's, over all units. Predictions are of the next period."
    )
    yield Table("Heterogeneous curves", header, rows, note)

    rows = [["closed form", f"{n} x {t}", *_index((n, t), quick)] for n, t in ((30, 30), (100, 30), (100, 100))]
    rows.append(["profile", "100 x 30", *_index((100, 30), quick, method="profile")])
    header = ("method", "N x T", "default", "paper's", "bootstrap", "link", "link, uniform band", "warns")
    note = "`single_index_design`. The paper's interval has its order and form. The link has 21 points in [-2, 2]."
    yield Table("Single index", header, rows, note)
