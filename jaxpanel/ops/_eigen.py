"""Leading eigenvectors of a symmetric matrix, with a fixed sign and derivatives that survive ties."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxpanel.ops._kernel import divide, epsilon, precise
from jaxpanel.ops._lapack import eigh


class Eigen(NamedTuple):
    """The spectrum of a symmetric matrix and its leading eigenvectors."""

    values: Float[Array, "T"]
    """Every eigenvalue, largest first."""
    vectors: Float[Array, "T K"]
    """Orthonormal columns, each with its largest entry positive. Those beyond the count are zero."""


@jax.custom_jvp
def _decompose(matrix: Array, kept: Array) -> tuple[Array, Array]:
    values, vectors = eigh(matrix)
    return values[::-1], vectors[:, ::-1]


@_decompose.defjvp
@precise
def _decompose_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> Any:
    """The usual rule, less the rotations among tied eigenvectors, which no function of their span can see."""
    (matrix, kept), change = primals, tangents[0]
    values, vectors = _decompose(matrix, kept)
    rotated = vectors.T @ ((change + change.T) / 2) @ vectors
    gaps, scale = values[None] - values[:, None], jnp.abs(values).max()
    # On one side of the cut a near tie would only add rounding error. Across it every gap matters.
    tie = jnp.where(kept[None] == kept[:, None], epsilon(matrix) ** 0.75 * scale, epsilon(matrix) * scale)
    turn = divide(1.0, jnp.where(jnp.abs(gaps) <= tie, 0, gaps))
    return (values, vectors), (jnp.diagonal(rotated), vectors @ (turn * rotated))


def signed(vectors: Float[Array, "T K"]) -> Float[Array, "T K"]:
    """Flip each column so that its largest entry is positive; the first of them, if several tie."""
    sizes = jnp.abs(lax.stop_gradient(vectors))
    first = jnp.argmax(sizes >= (1 - epsilon(vectors) ** 0.5) * sizes.max(0, keepdims=True), axis=0)
    return jnp.where(jnp.take_along_axis(vectors, first[None], axis=0) < 0, -vectors, vectors)


def first_columns(array: Float[Array, "*batch K"], count: Int[Array, ""] | int) -> Float[Array, "*batch K"]:
    """The array with zero in every column from `count` on. `count` may be traced."""
    places = lax.broadcasted_iota(jnp.int32, array.shape, array.ndim - 1)
    return jnp.where(places < jnp.asarray(count).astype(jnp.int32), array, 0)


@precise
def leading_eigen(matrix: Float[Array, "T T"], most: int, count: Int[Array, ""] | int | None = None) -> Eigen:
    """The eigenvalues of a symmetric matrix, and the eigenvectors of the largest.

    Derivatives are always finite. Those of the projector `vectors @ vectors.T` are exact unless the last
    kept eigenvalue ties with the first discarded one, where the projector itself is not defined.

    Args:
        matrix: A symmetric matrix.
        most: The number of columns returned, at most T. It fixes a shape, so it cannot be traced.
        count: How many of those columns to keep; all by default. It may be traced.
    """
    count = most if count is None else count
    values, vectors = _decompose(matrix, first_columns(jnp.ones(matrix.shape[0], matrix.dtype), count))
    return Eigen(values, first_columns(signed(vectors[:, :most]), count))
