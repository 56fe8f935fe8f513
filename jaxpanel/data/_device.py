"""The one crossing from NumPy to the device and back, in float64 and without touching a global flag."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float

from jaxpanel._errors import PanelError, check_option

Precision: TypeAlias = Literal["float64", "float32"]

_ALIGNMENT = 64


@dataclass(frozen=True)
class Placement:
    """The precision that a fit is computed in, and the devices that share its units."""

    dtype: Precision = "float64"
    mesh: Mesh | None = None

    def __post_init__(self) -> None:
        check_option("dtype", self.dtype, ("float64", "float32"))
        if self.mesh is not None and not isinstance(self.mesh, Mesh):
            raise PanelError(f"mesh must be a jax.sharding.Mesh, such as jax.make_mesh gives, not {self.mesh!r}.")


def aligned_zeros(shape: tuple[int, ...]) -> Float[np.ndarray, "..."]:
    """Zeros at an address that lets JAX use them on a CPU without a copy."""
    size = math.prod(shape)
    buffer = np.zeros(size + _ALIGNMENT // 8)
    start = -buffer.ctypes.data % _ALIGNMENT // 8
    return buffer[start : start + size].reshape(shape)


@contextmanager
def double_precision() -> Iterator[None]:
    """64-bit mode for this thread. Arrays must be back in NumPy before it ends, or they lose digits."""
    with jax.enable_x64(True):
        yield


def to_device(tree: Any) -> Any:
    """Move the NumPy arrays in a pytree, and leave its other leaves alone."""
    return jax.tree.map(lambda leaf: jax.device_put(leaf) if isinstance(leaf, np.ndarray | np.floating) else leaf, tree)


def run(kernel: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """Call a compiled kernel on NumPy arrays, and return its result as NumPy arrays."""
    with double_precision():
        args, kwargs = to_device((args, kwargs))
        return jax.device_get(kernel(*args, **kwargs))
