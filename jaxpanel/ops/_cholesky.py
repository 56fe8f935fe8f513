"""Many small positive definite systems at once.

The systems lie along the last axis, so each step of the factorisation is a few long vector operations. On a CPU that
is faster than a LAPACK call for each, and it cannot hang as batched calls can.
"""

import functools
import itertools

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

_FEW_COLUMNS = 8


def solve_each(
    matrices: Float[Array, "K K N"], right: Float[Array, "K C N"]
) -> tuple[Float[Array, "K C N"], Float[Array, "K C N"], Float[Array, "N"]]:
    """With each matrix as L L', the solutions, the inverse of L times `right`, and each least squared pivot."""
    size = len(matrices)
    columns = jnp.concatenate([matrices, right], axis=1)  # As the last rows of L, `right` is solved on the way.

    def factorise(start: int, stop: int, k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        earlier = state[0][:stop]
        column = columns[k, start:] - (earlier[:, start:] * lax.dynamic_index_in_dim(earlier, k, 1)).sum(0)
        pivot = column[k - start]
        column *= lax.rsqrt(pivot)[None]
        return lax.dynamic_update_slice(state[0], column[None], (k, start, 0)), jnp.minimum(state[1], pivot)

    # A loop's shapes are fixed, so it takes a second loop to skip most of the empty triangle.
    state = jnp.zeros_like(columns), jnp.full_like(columns[0, 0], jnp.inf)
    for start, stop in itertools.pairwise((0, size // 2, size) if size > _FEW_COLUMNS else (0, size)):
        state = lax.fori_loop(start, stop, functools.partial(factorise, start, stop), state)
    factor, least = state

    def substitute(step: Array, solved: Array) -> Array:
        k = size - 1 - step
        column = factor[k]
        row = (column[size:] - (column[:size, None] * solved).sum(0)) / column[k][None]
        return lax.dynamic_update_index_in_dim(solved, row, k, 0)

    return lax.fori_loop(0, size, substitute, jnp.zeros_like(right)), factor[:, size:], least
