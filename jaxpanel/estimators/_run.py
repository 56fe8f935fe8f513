"""Run an estimator's pure function on a panel, in the precision and on the devices that the user chose."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpanel._errors import PanelError, warn
from jaxpanel.data._compile import SMALL, compiled
from jaxpanel.data._device import double_precision, run, to_host
from jaxpanel.data._panel import Panel

Watched = tuple[Float[np.ndarray, "P"], Float[np.ndarray, "P"]]

_TOLERANCE = 1e-3
"""The rounding error, in standard errors, above which a float32 fit warns."""


def _coefficients(fit: Any) -> Watched:
    return fit.params, np.sqrt(np.abs(np.diagonal(fit.cov)))


def run_fit(
    kernel: Callable[..., Any], panel: Panel, *, _effort: Any = 1, _watch: Any = _coefficients, **options: Any
) -> tuple[Panel, Any]:
    """`kernel(y, x, mask=mask, **options)` as NumPy arrays, and the panel with any note on its accuracy.

    Args:
        kernel: A pure function that takes `weights`.
        panel: The data, and where to compute.
        _effort: The work per cell relative to a linear fit, which decides whether optimising the code pays.
        _watch: The estimates and standard errors by which the rounding error of float32 is judged.
        **options: The kernel's other arguments.
    """
    placement, n_units = panel.placement, len(panel.units)
    small = _effort * (panel.y.size + panel.x.size) < SMALL
    arrays: dict[str, Any] = {"y": panel.y, "x": panel.x, "mask": panel.mask}
    if extra := -n_units % placement.n_devices:  # Copies of the first unit, which count for nothing.
        arrays = jax.tree.map(lambda a: np.concatenate([a, a[:1].repeat(extra, 0)]), arrays)
        arrays["weights"] = np.repeat([1.0, 0.0], [n_units, extra])
    with double_precision():
        arrays, moved = placement.put(arrays, spread=True), placement.put_options(kernel, options)
        y, x = arrays.pop("y"), arrays.pop("x")
        call = functools.partial(compiled(kernel, quick=small), **arrays, **moved)
        fit = to_host(call(y, x))
        if extra:
            shapes = jax.eval_shape(functools.partial(kernel, mask=panel.mask, **options), panel.y, panel.x)
            fit = jax.tree.map(lambda leaf, like: leaf[: like.shape[0]] if like.ndim else leaf, fit, shapes)
        if placement.dtype == "float64":
            return panel, fit
        # A small panel is checked against float64 itself, and a large one against a fit with other rounding.
        check = run(kernel, panel.y, panel.x, mask=panel.mask, **options) if small else to_host(call(*_jitter((y, x))))
    return _noting_rounding(panel, _watch(fit), _watch(check)), fit


@jax.jit
def _jitter(arrays: tuple[Array, Array]) -> tuple[Array, Array]:
    """Move each number to a neighbour, up or down by its own last bit."""

    def neighbour(a: Array) -> Array:
        upward = jax.lax.bitcast_convert_type(a, jnp.int32) % 2 == 0
        return a * jnp.where(upward, 1 + 2.0**-23, 1 - 2.0**-23).astype(a.dtype)

    return neighbour(arrays[0]), neighbour(arrays[1])


def _noting_rounding(panel: Panel, fit: Watched, check: Watched) -> Panel:
    if np.isnan(fit[0]).sum() > np.isnan(check[0]).sum() and np.isnan(fit[0]).all():
        raise PanelError("This model is too badly conditioned to fit in float32. Use dtype='float64'.")
    with np.errstate(all="ignore"):
        errors = np.abs(fit[0] - check[0]) / check[1]
    error = np.max(errors[np.isfinite(errors)], initial=0)
    if error <= _TOLERANCE:
        return panel.noting("Computed in float32.")
    return panel.noting(
        warn(
            f"In float32, rounding moves these estimates by about {error:.2g} standard errors. Centre variables "
            "that have a large level, or use dtype='float64'."
        )
    )
