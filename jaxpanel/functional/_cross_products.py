"""A balanced panel reduced to the cross products from which principal components at any slopes follow."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxpanel.functional._linear import pooled_inverse
from jaxpanel.ops._blocks import over_units
from jaxpanel.ops._kernel import divide, epsilon, root
from jaxpanel.ops._lapack import eigh


def orthonormaliser(gram: Float[Array, "C C"], spread: Array, size: Array) -> Float[Array, "C C"]:
    """Rows that combine the series into the least-squares residual and orthonormal regressors.

    Their cross products lose no digits to scale or collinearity, and distances among slopes have one meaning.
    """
    bread, status = pooled_inverse(gram[1:, 1:], spread, size)
    line = jnp.concatenate([jnp.ones(1, gram.dtype), -bread @ gram[1:, 0]])
    square = jnp.maximum(line @ gram @ line, epsilon(gram) * gram[0, 0])
    scales = divide(1.0, root(jnp.where(status.kept, jnp.diagonal(gram)[1:], 0)))
    values, vectors = eigh(gram[1:, 1:] * scales[:, None] * scales[None])
    rows = (vectors * lax.rsqrt(jnp.maximum(values, epsilon(gram)))[None]) @ vectors.T * scales[None]
    return jnp.concatenate([line[None] * lax.rsqrt(jnp.where(square > 0, square, 1)), jnp.pad(rows, ((0, 0), (1, 0)))])


def cross_products(series: Float[Array, "N C T"], rows: Float[Array, "C C"], weights: Array) -> Float[Array, "C C M M"]:
    """Symmetrised cross products of the combined series, as matrices on the panel's shorter side."""
    n_units, columns, n_periods = series.shape

    def combined(block: Array, share: Array) -> Array:
        return sum(rows[None, :, c, None] * block[:, None, c] for c in range(columns)) * root(share)[:, None, None]

    def sums(block: Array, share: Array) -> tuple[None, Array]:
        flat = combined(block, share).reshape(block.shape[0], -1)
        return None, flat.T @ flat

    if n_periods <= n_units:
        # A block has at least as many rows as its sum has, or adding up the sums would cost more than forming them.
        width = min(columns * n_periods, 2**19 // (columns * n_periods) + 1)
        products = over_units(sums, series, weights, width=width)[1]
    else:
        flat = combined(series, weights).transpose(1, 0, 2).reshape(-1, n_periods)
        products = flat @ flat.T
    products = products.reshape(columns, -1, columns, min(n_units, n_periods)).transpose(0, 2, 1, 3)
    return (products + products.mT) / 2


def concentration(products: Float[Array, "C C M M"], factors: Float[Array, "M K"]) -> Float[Array, ""]:
    """The largest, over the regressors, of the sum of squared eigenvalue shares once the factors are removed."""
    own = jnp.moveaxis(jnp.diagonal(products[1:, 1:]), 2, 0)
    turned = own @ factors
    inner = factors.T @ turned
    squares = (own**2).sum((1, 2)) - 2 * (turned**2).sum((1, 2)) + (inner**2).sum((1, 2))
    return divide(squares, (jnp.trace(own, axis1=1, axis2=2) - jnp.trace(inner, axis1=1, axis2=2)) ** 2).max()
