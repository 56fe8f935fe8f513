"""What every array function shares: its types, its precision and the check of a panel's shapes."""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxpanel._errors import PanelError
from jaxpanel.ops._sharding import with_automatic_axes

Mask: TypeAlias = Bool[Array, "N T"] | None
"""True where a cell is observed. None is a balanced panel."""

Weights: TypeAlias = Float[Array, "N"] | None
"""How many times each unit counts, as in a bootstrap draw. None is once each."""

Time: TypeAlias = Int[Array, "T"] | None
"""Each period's place on the regular time grid, increasing. None is 0, 1, 2, ..."""

Function = TypeVar("Function", bound=Callable[..., Any])


def precise(function: Function) -> Function:
    """Run with full-precision matrix products: NVIDIA cards otherwise round float32 to TF32."""

    @functools.wraps(function)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return cast(Function, wrapped)


def kernel(*static: str) -> Callable[[Function], Function]:
    """Compile as one program, at full precision, with the named arguments static."""

    def compiled(function: Function) -> Function:
        @functools.wraps(function)
        def traced(*args: Any, **kwargs: Any) -> Any:
            return with_automatic_axes(precise(function), args, kwargs)

        traced.static_names = static  # type: ignore[attr-defined]
        return cast(Function, jax.jit(traced, static_argnames=static))

    return compiled


def epsilon(array: Array) -> float:
    """The spacing of numbers near one in the array's dtype."""
    return float(jnp.finfo(array.dtype).eps)


def divide(numerator: Array | float, denominator: Array) -> Array:
    """The ratio, or zero where the denominator is zero, with finite gradients there."""
    zero = denominator == 0
    return jnp.where(zero, 0, numerator / jnp.where(zero, 1, denominator))


def root(square: Array) -> Array:
    """The square root, or zero where the argument is not positive, with finite gradients there."""
    flat = square <= 0
    return jnp.where(flat, 0, jnp.sqrt(jnp.where(flat, 1, square)))


def diagonal(matrix: Float[Array, "*batch K K"]) -> Float[Array, "*batch K"]:
    """The diagonal as a strided slice. Unlike `jnp.diagonal` it fuses, which saves compiling a program of its own."""
    size = matrix.shape[-1]
    flat = matrix.reshape(*matrix.shape[:-2], size * size)
    return jax.lax.slice_in_dim(flat, 0, size * size, size + 1, axis=-1)


def check_panel(y: Array, x: Array, mask: Array | None = None) -> None:
    """Refuse arrays whose shapes or dtypes are not those of a panel."""
    if y.ndim != 2 or x.ndim != 3 or x.shape[:2] != y.shape:
        raise PanelError(f"y must have shape (N, T) and x (N, T, d), not {y.shape} and {x.shape}.")
    if y.dtype != x.dtype or not jnp.issubdtype(y.dtype, jnp.floating):
        raise PanelError(f"y and x must share one floating dtype, not {y.dtype} and {x.dtype}.")
    if mask is not None and (mask.shape != y.shape or mask.dtype != bool):
        raise PanelError(f"mask must be boolean with shape {y.shape}, not {mask.dtype} with {mask.shape}.")
