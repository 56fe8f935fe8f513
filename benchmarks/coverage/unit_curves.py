"""Coverage of each unit's own curve, and of predictions."""

import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import jaxpanel as jp
from benchmarks.coverage._common import holds, sample_counts, through_front_end
from benchmarks.coverage.curves import ADDITIVE, same_kernels
from benchmarks.panels import IDS
from benchmarks.study import Table
from jaxpanel.simulate import Simulated, sieve_design


def _heterogeneous(name: str, size: tuple[int, int], paper: str, quick: bool) -> list[str]:
    estimator, ridge = partial(getattr(jp, name), **IDS, heterogeneous=True), name == "kernel_ridge"

    def experiment(frame: pd.DataFrame, panel: Simulated, number: int) -> list[Any]:
        past, new, curve = frame[frame.t < size[1]], frame[frame.t == size[1]], panel.truth["curve"][:, :-1]
        fit = estimator(ADDITIVE, past)
        fits = fit, estimator(same_kernels(fit), past, cov=paper)
        shares = [holds(each.curve(), curve - curve.mean(1, keepdims=True)) for each in fits]
        slopes = 1 / (2 + 2 * np.cosh(panel.x[:, :-1, 0]))
        with warnings.catch_warnings(record=True, action="always") as caught:
            shares += [holds(fit.average_derivative()[:1], slopes.mean()), bool(caught)]
        if not ridge:
            return [*shares, None, None]
        predictions = fit.predict(new, "prediction"), fits[1].predict(new, "prediction", df_correction=False)
        return [*shares, *(holds(each, new.y) for each in predictions)]

    design = partial(sieve_design, n_units=size[0], n_periods=size[1] + 1, heterogeneous=True, serial=not ridge)
    return through_front_end(design, experiment, sample_counts(quick)[0])[:-1]


def tables(quick: bool) -> Iterator[Table]:
    """The sieve and kernel ridge."""
    sizes = {"sieve_cce": ("hac", (25, 25), (100, 100)), "kernel_ridge": ("classical", (25, 25), (200, 50))}
    rows = [
        [name, f"{size[0]} x {size[1]}", *_heterogeneous(name, size, paper, quick)]
        for name, (paper, *each) in sizes.items()
        for size in each
    ]
    header = ("estimator", "N x T", "own curve", "paper's", "average derivative", "it warns", "prediction", "paper's")
    note = (
        "Su and Jin's design, with independent errors for kernel ridge. Each unit's curve is judged at its own "
        "rows. The average derivative is the first regressor's, over all units. Predictions are of the next period."
    )
    yield Table("Heterogeneous curves", header, rows, note)
