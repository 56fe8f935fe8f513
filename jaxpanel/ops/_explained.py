"""What a basis explains of each unit's series in an unbalanced panel, from cross products alone."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxpanel.ops._kernel import epsilon, precise
from jaxpanel.ops._projection import Annihilator, by_orthogonalising

MOST_COLUMNS = 32
"""The factorisation is written out column by column, so its program grows with the square of their number."""


@precise
def explained_products(
    space: Annihilator, series: Float[Array, "T C N"], seen: Float[Array, "T N"], wanted: Bool[Array, "N"]
) -> tuple[Float[Array, "C C N"], Float[Array, "N"]]:
    """Each unit's cross products of its series' projections on the space, and the rank that it has. No derivative.

    All units' normal equations are factorised at once, with the unit's axis last, so that each step is a few long
    vector operations. A `wanted` unit whose equations are badly conditioned is then orthogonalised by itself.
    """
    basis, (n_periods, n_series, n_units) = space.basis, series.shape
    size, (first, second) = len(basis), np.triu_indices(len(basis))
    grams = (basis[first] * basis[second]) @ seen
    loads = (basis @ series.reshape(n_periods, -1)).reshape(size, n_series, n_units)
    floor, padding = epsilon(basis) ** 0.45, 1 - jnp.round((basis**2).sum(1))
    columns: list[Array] = []
    least = jnp.ones(n_units, basis.dtype)
    for k, start in enumerate(np.flatnonzero(first == second)):
        # With the loads as its last rows, the factorisation also gives the series' orthonormal coordinates.
        column = jnp.concatenate([grams[start : start + size - k], loads[k]])
        for j, earlier in enumerate(columns):
            column -= earlier[k - j :] * earlier[k - j : k - j + 1]
        least = jnp.minimum(least, column[0] + padding[k])
        columns.append(column * lax.rsqrt(jnp.maximum(column[:1] + padding[k], floor)))
    parts = jnp.stack([column[-n_series:] for column in columns])
    products = (parts[:, :, None] * parts[:, None]).sum(0)

    def redo(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        unit = state[2].argmax()
        own = series[:, :, unit].T
        left, _, rank = by_orthogonalising(space, own[None], seen[None, :, unit])
        explained = own @ (own - left[0]).T
        return state[0].at[:, :, unit].set(explained), state[1].at[unit].set(rank[0]), state[2].at[unit].set(False)

    first_state = (products, jnp.full(n_units, space.rank), wanted & ~(least > floor))
    return lax.while_loop(lambda state: state[2].any(), redo, first_state)[:2]
