"""Leading eigenspaces of many matrices that are all close to one diagonal matrix.

Leaving out a unit, or resampling the units, moves a covariance matrix only a little. In the eigenbasis of
the whole sample a few matrix-vector products then do the work of an eigendecomposition.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxpanel.ops._kernel import divide, epsilon

_MOST_SWEEPS = 40


def nearby_subspace(
    apply: Callable[[Array], Array],
    values: Float[Array, "T"],
    count: Int[Array, ""] | int,
    most: int,
    wanted: Bool[Array, "B"],
) -> tuple[Float[Array, "K T B"], Bool[Array, "B"]]:
    """Bases [I; P] of the invariant subspaces nearest the first `count` axes, and whether each was found.

    Each step solves the Riccati equation for a column of P, with the gaps between `values` standing in for
    its Jacobian. Ties among the first `count` values do no harm. It has no derivative.

    Args:
        apply: Multiplies each of B symmetric matrices by its own column of a (T, B) array.
        values: The diagonal that they are all close to, with the `count` largest first.
        count: The dimension, which may be traced.
        most: The number of basis vectors returned. Those from `count` on are zero.
        wanted: False for the matrices that are not worth waiting for.
    """
    size, batch, dtype = values.shape[0], wanted.shape[0], values.dtype
    count = jnp.asarray(count).astype(jnp.int32)
    free = jnp.arange(size, dtype=jnp.int32) >= count
    start = jnp.where(free[:most, None], 0, jnp.eye(most, size, dtype=dtype))
    tolerance = epsilon(values) ** 1.25  # Of the squared step.

    def improve(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        basis, moved = state
        image = apply(basis[k])
        inside = sum(basis[j] * image[j][None] for j in range(most))
        step = (image - inside) * divide(1.0, jnp.where(free, values[k] - values, 0))[:, None]
        return lax.dynamic_update_index_in_dim(basis, basis[k] + step, k, 0), moved + (step**2).sum(0)

    def sweep(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        basis, moved = lax.fori_loop(jnp.int32(0), count, improve, (state[0], jnp.zeros_like(state[1])))
        return basis, moved, state[2] + 1

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        return (wanted & (state[1] > tolerance) & (state[1] < 4)).any() & (state[2] < _MOST_SWEEPS)

    first = (jnp.broadcast_to(start[:, :, None], (most, size, batch)), jnp.ones(batch, dtype), jnp.int32(0))
    basis, moved, _ = lax.while_loop(unfinished, sweep, first)
    apart = jnp.where(free, jnp.inf, values).min() > jnp.where(free, values, -jnp.inf).max()
    return basis, wanted & apart & (moved <= tolerance)
