"""A maximum whose derivative survives compilation.

XLA may compute a cheap intermediate once for each use, and round the copies differently. So no code may count on an
array being equal to itself. The derivative of `jnp.max` does: it divides by how many entries equal the maximum.
"""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _maximum(values: Array, axis: int) -> Array:
    return values.max(axis)


@_maximum.defjvp
def _maximum_jvp(axis: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (values,), (change,) = primals, tangents
    place = jnp.expand_dims(lax.argmax(values, axis, jnp.int32), axis)
    chosen = lax.broadcasted_iota(jnp.int32, values.shape, axis) == place
    return _maximum(values, axis), jnp.where(chosen, change, 0).sum(axis)


def largest(values: Float[Array, "*#shape"], among: Bool[Array, "*#shape"], axis: int) -> Float[Array, "..."]:
    """The largest of the chosen values along an axis, or minus infinity. Of tied values, the first has the slope."""
    chosen = jnp.where(among, values, -jnp.inf)
    return _maximum(chosen, axis % chosen.ndim)
