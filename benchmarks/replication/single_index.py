"""Dong, Gao and Peng (2015), tables 1 and 2."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from benchmarks.replication._common import beside
from benchmarks.study import Table
from jaxpanel import functional
from jaxpanel.simulate import replicate, single_index_design

# The first coefficient's RMSE, in closed form and by the profile method.
UNIFORM_EFFECTS = {
    (30, 30): (0.0210, 0.0227),
    (30, 60): (0.0181, None),
    (30, 100): (0.0161, None),
    (60, 30): (0.0194, None),
    (60, 60): (0.0086, 0.0130),
    (60, 100): (0.0067, None),
    (100, 30): (0.0175, None),
    (100, 60): (0.0072, None),
    (100, 100): (0.0039, 0.0062),
}
CORRELATED_EFFECTS = {(20, 15): (0.0369, None), (50, 30): (0.0160, None), (100, 80): (0.0078, None)}


def _rmse(size: tuple[int, int], correlated: bool, samples: int, **options: Any) -> float:
    def error(key: Array) -> Array:
        y, x, truth, _ = single_index_design(key, *size, correlated_effects=correlated)
        return functional.single_index(y, x, order=int(y.size**0.2), **options).params[0] - truth[0]

    return float(np.sqrt(np.mean(np.square(replicate(jax.random.key(0), error, samples=samples, batch_size=1)))))


def _rows(published: dict, correlated: bool, samples: int) -> Iterator[list[Any]]:
    for size, (closed, profile) in published.items():
        cells = [beside(_rmse(size, correlated, samples, standardize=False), closed, 4), "", ""]
        if profile:
            cells[1] = f"{_rmse(size, correlated, samples):.4f}"
            cells[2] = beside(_rmse(size, correlated, samples, method="profile"), profile, 4)
        yield [1 + correlated, f"{size[0]} x {size[1]}", int((size[0] * size[1]) ** 0.2), *cells]


def tables(quick: bool) -> Iterator[Table]:
    """The paper's form, the standardised one, and the profile method."""
    samples = 50 if quick else 1000
    note = (
        f"RMSE of the first coefficient, from {samples:,} samples, at the paper's order. The paper starts its profile "
        "method at the true index, and ours starts at the closed form. Tables 3 and 4, on Cigar, are "
        "[in the manual](single-index.md#cigarette-demand). The cells of order 4 miss, because the exponential link "
        "gives rare, huge outcomes that decide the RMSE: at 100 x 30 it falls from 0.031 to 0.016 without the worst 5 "
        "of 1,000 samples. At 100 x 80 ours is the lower, in line with table 1 at the same order."
    )
    rows = [*_rows(UNIFORM_EFFECTS, False, samples), *_rows(CORRELATED_EFFECTS, True, samples)]
    header = ("table", "N x T", "order", "the paper's form", "standardised", "profile")
    yield Table("Single index, tables 1 and 2", header, rows, note)
