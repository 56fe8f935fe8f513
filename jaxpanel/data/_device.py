"""The one crossing from NumPy to the device and back, in float64 and without touching a global flag."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Float

from jaxpanel._errors import PanelError, check_option
from jaxpanel.data._compile import SMALL, compiled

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
        if self.mesh is not None and self.mesh.is_multi_process:
            raise PanelError("A frame lives in one process. Use jaxpanel.functional on a mesh that spans several.")

    @property
    def n_devices(self) -> int:
        """The number of devices that share the work."""
        return 1 if self.mesh is None else self.mesh.size

    @property
    def least_retained(self) -> float:
        """The least share of a sum of squares that a projection must leave for it to be found by subtraction."""
        return 1e-5 if self.dtype == "float64" else 0.03

    def put(self, tree: Any, *, spread: bool = False) -> Any:
        """Move a pytree's NumPy arrays to every device, or with `spread`, a part of their first axis to each."""
        sharding = None
        if self.mesh is not None:
            sharding = NamedSharding(Mesh(self.mesh.devices.ravel(), "units"), PartitionSpec(*["units"] * spread))

        def move(leaf: Any) -> Any:
            if not isinstance(leaf, np.ndarray | np.floating | float):
                return leaf
            return jax.device_put(np.asarray(leaf, self.dtype if np.result_type(leaf).kind == "f" else None), sharding)

        return jax.tree.map(move, tree)

    def put_options(self, kernel: Callable[..., Any], options: dict[str, Any]) -> dict[str, Any]:
        """Move those of a kernel's keyword arguments that it does not compile in."""
        static = getattr(kernel, "static_names", ())
        return {name: value if name in static else self.put(value) for name, value in options.items()}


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


def to_host(tree: Any) -> Any:
    """A pytree's arrays as NumPy arrays, with floats in float64."""
    return jax.tree.map(lambda a: a.astype(np.float64) if a.dtype == np.float32 else a, jax.device_get(tree))


def run(kernel: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """Call a kernel on NumPy arrays, in float64 on the default device, and return its result as NumPy arrays."""
    numbers = sum(getattr(leaf, "size", 0) for leaf in jax.tree.leaves((args, kwargs)))
    with double_precision():
        args, kwargs = Placement().put(args), Placement().put_options(kernel, kwargs)
        return jax.device_get(compiled(kernel, quick=numbers < SMALL)(*args, **kwargs))
