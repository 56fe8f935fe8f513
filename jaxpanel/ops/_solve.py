"""Small symmetric systems that may be singular."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxpanel.ops._kernel import diagonal, divide, epsilon, root


class Inverse(NamedTuple):
    """A generalised inverse, and which columns it rests on."""

    matrix: Float[Array, "*batch K K"]
    """The inverse of the kept rows and columns, and zero in the others."""
    kept: Bool[Array, "*batch K"]
    """False where a column is noise or a combination of earlier ones."""


def noise_floor(spread: Float[Array, "*shape"], size: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The sum of squares below which what a projection leaves of a column is rounding noise.

    Args:
        spread: The column's sum of squares about its mean, before the projection.
        size: Its sum of squares about zero, which sets the error with which it was stored.
    """
    return lax.stop_gradient(epsilon(size) * (spread + 256 * epsilon(size) * size))


def symmetric_inverse(gram: Float[Array, "*batch K K"], floor: Float[Array, "*batch K"]) -> Inverse:
    """Invert Gram matrices by sweeping their columns in order, and skip those that add nothing.

    A column is skipped when its sum of squares, net of the columns before it, is under `floor` or too
    small a part of its own to leave five digits. The outcome does not depend on the columns' units.
    """
    size = gram.shape[-1]
    if size == 0:
        return Inverse(gram, floor > 0)
    # With the batch last, each step is a few long vector operations.
    matrices = gram.reshape(-1, size, size).transpose(1, 2, 0)
    limits = jnp.maximum(floor, epsilon(gram) ** (2 / 3) * diagonal(gram))
    limits, index = lax.stop_gradient(limits).reshape(-1, size).T, jnp.arange(size)

    def sweep(k: Array, state: Array) -> Array:
        row, here = state[k], index == k.astype(index.dtype)
        scale = divide(1.0, jnp.where(row[k] <= limits[k], 0, row[k]))
        row = jnp.where(here[:, None], -1, row)
        cross = (here[:, None] | here[None])[:, :, None]
        return jnp.where(cross, 0, state) - (row * scale[None])[:, None] * row[None]

    inverse = -lax.fori_loop(0, size, sweep, matrices, unroll=size <= 2).transpose(2, 0, 1).reshape(gram.shape)
    return Inverse(inverse, diagonal(inverse) > 0)


def whitening(cov: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """The inverse of a covariance's Cholesky factor, with a zero row for a variable that earlier ones determine."""
    places, floor = jnp.arange(len(cov)), epsilon(cov) ** 0.75 * diagonal(cov)

    def add(k: Array, rows: Array) -> Array:
        square = rows[k] @ cov @ rows[k]
        unit, here = divide(rows[k], root(jnp.where(square > floor[k], square, 0))), k.astype(places.dtype)
        later = jnp.where(places > here, rows @ (cov @ unit), 0)
        return jnp.where((places == here)[:, None], unit[None], rows - later[:, None] * unit[None])

    return lax.fori_loop(0, len(cov), add, jnp.eye(len(cov), dtype=cov.dtype))


def matvec(matrix: Float[Array, "*batch K L"], vector: Float[Array, "*#batch L"]) -> Float[Array, "*batch K"]:
    """Products of small matrices with vectors, as one fused loop."""
    return (matrix * vector[..., None, :]).sum(-1)
