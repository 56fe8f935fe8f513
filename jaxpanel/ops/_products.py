"""Cross products of a few series. A CPU does one fused sum far faster than a batch of tiny matrix products."""

import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

_FEW_SERIES = 5


@jax.custom_jvp
def fused_sums(terms: list[Array]) -> list[Array]:
    """The sum along the last axis of each of several arrays of one shape, in one pass over what they are made from."""
    zeros = [np.zeros((), term.dtype) for term in terms]
    return lax.reduce(terms, zeros, lambda a, b: [u + v for u, v in zip(a, b, strict=True)], (terms[0].ndim - 1,))


@fused_sums.defjvp
def _fused_sums_jvp(primals: tuple[list[Array]], tangents: tuple[list[Array]]) -> Any:
    return fused_sums(*primals), [term.sum(-1) for term in tangents[0]]


def pair_sums(series: Sequence[Float[Array, "*batch T"]], weights: Array | None = None) -> Float[Array, "*batch C C"]:
    """The weighted sum along the last axis of each product of two series."""
    if len(series) > _FEW_SERIES:
        stacked = jnp.stack(list(series), axis=-2)
        return (stacked if weights is None else stacked * weights[..., None, :]) @ stacked.mT
    pairs = list(itertools.combinations_with_replacement(range(len(series)), 2))
    weighted = series if weights is None else [each * weights for each in series]
    sums = dict(zip(pairs, fused_sums([weighted[a] * series[b] for a, b in pairs]), strict=True))
    every = [sums[min(pair), max(pair)] for pair in itertools.product(range(len(series)), repeat=2)]
    return jnp.stack(every, axis=-1).reshape(*every[0].shape, len(series), len(series))


def unit_grams(series: Float[Array, "N C T"]) -> Float[Array, "N C C"]:
    """Each unit's cross products."""
    if series.shape[1] > _FEW_SERIES:
        return series @ series.mT
    return pair_sums([series[:, column] for column in range(series.shape[1])])


def unit_products(rows: Float[Array, "K N T"], series: Float[Array, "N T"]) -> Float[Array, "K N"]:
    """Each unit's cross product of each row with the series. XLA fuses two sums at once, and not one alone."""
    half = -(-len(rows) // 2)
    first, last = fused_sums([rows[:half] * series[None], rows[len(rows) - half :] * series[None]])
    return jnp.concatenate([first, last[len(rows) % 2 :]])


def combination(coefficients: Float[Array, "K"], rows: Float[Array, "K n"]) -> Float[Array, "n"]:
    """`coefficients @ rows`. Into a product with a vector, XLA would fuse whatever makes the rows, unvectorised."""
    return (jnp.pad(coefficients[None], ((0, 1), (0, 0))) @ rows).sum(0)


def weighted_gram(series: Float[Array, "C N T"], weights: Float[Array, "N"]) -> Float[Array, "C C"]:
    """The weighted sum of the units' cross products. Unit by unit it uses every core; one long product does not."""
    if len(series) <= series.shape[2]:
        by_unit = series.swapaxes(0, 1)  # On both sides of the product, so that XLA makes one copy and not two.
        return jnp.tensordot(weights, lax.dot_general(by_unit, by_unit, (((2,), (2,)), ((0,), (0,)))), 1)
    return (series * weights[None, :, None]).reshape(len(series), -1) @ series.reshape(len(series), -1).T
