"""Simulated panels as NumPy arrays and frames, for the benchmarks."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

IDS = {"unit": "id", "time": "t"}


def factor_panel(n_units: int, n_periods: int) -> tuple[Float[np.ndarray, "N T"], Float[np.ndarray, "N T 2"]]:
    """Two regressors with slopes of one, and two factors. It is made in NumPy, so JAX is still cold."""
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(2, n_periods))
    x, y = rng.standard_normal((n_units, n_periods, 2)), rng.standard_normal((n_units, n_periods))
    for column in range(2):
        x[:, :, column] += rng.normal(np.eye(2)[column], 0.5, (n_units, 2)) @ factors
        y += x[:, :, column]
    y += rng.normal(1, 1, (n_units, 2)) @ factors
    return y, x


def random_mask(shape: tuple[int, int], missing: float) -> Bool[np.ndarray, "N T"] | None:
    """A mask with that share of cells missing at random; None if the share is zero."""
    return np.random.default_rng(1).random(shape) >= missing if missing else None


def as_frame(
    y: Float[np.ndarray, "N T"], x: Float[np.ndarray, "N T d"], mask: Bool[np.ndarray, "N T"] | None = None
) -> pd.DataFrame:
    """A long frame with columns id, t, y, x1, x2, ..."""
    columns = {"id": np.arange(y.shape[0]).repeat(y.shape[1]), "t": np.tile(np.arange(y.shape[1]), y.shape[0])}
    columns |= {"y": np.ravel(y)} | {f"x{k + 1}": np.ravel(x[:, :, k]) for k in range(x.shape[2])}
    frame = pd.DataFrame(columns, copy=False)
    return frame if mask is None else frame[mask.ravel()]


def on_device(function: Callable[..., Any], *arrays: Any) -> Callable[[], Any]:
    """A call of a pure function in 64-bit mode, on arrays that are already on the device."""
    jax.config.update("jax_enable_x64", True)
    moved = jax.block_until_ready(jax.device_put(arrays))
    return lambda: function(*moved)


def curved_panel(n_units: int, n_periods: int) -> tuple[Float[np.ndarray, "N T"], Float[np.ndarray, "N T 2"]]:
    """`factor_panel` with a bend in each regressor's effect."""
    y, x = factor_panel(n_units, n_periods)
    y += np.sin(x[:, :, 0]) + 0.2 * x[:, :, 1] ** 2
    return y, x


def trend_panel(n_units: int, n_periods: int) -> tuple[Float[np.ndarray, "N T"], Float[np.ndarray, "N T 2"]]:
    """Two regressors with slopes of one, and a quadratic trend for each unit."""
    rng = np.random.default_rng(0)
    x, y = rng.standard_normal((n_units, n_periods, 2)), rng.standard_normal((n_units, n_periods))
    y += rng.normal(0, 5, (n_units, 3)) @ np.vander(np.linspace(0, 1, n_periods), 3).T
    y += x[:, :, 0] + x[:, :, 1]
    return y, x
