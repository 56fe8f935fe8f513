"""Quantiles for placing knots."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float


def quantiles(
    values: Float[Array, "*batch n"], probabilities: tuple[float, ...], mask: Bool[Array, "*#batch n"] | None = None
) -> Float[Array, "*batch J"]:
    """Quantiles of the unmasked values along the last axis, interpolated as `numpy.quantile` does."""
    seen = jnp.ones(values.shape, bool) if mask is None else jnp.broadcast_to(mask, values.shape)
    last = jnp.maximum(seen.sum(-1, keepdims=True) - 1, 0)
    place = last.astype(values.dtype) * jnp.array(probabilities, values.dtype, ndmin=values.ndim)
    below = jnp.floor(place).astype(last.dtype)
    ordered = jnp.sort(jnp.where(seen, values, jnp.finfo(values.dtype).max), axis=-1)
    lower = jnp.take_along_axis(ordered, below, axis=-1)
    upper = jnp.take_along_axis(ordered, jnp.minimum(below + 1, last), axis=-1)
    between = lower + (place - below.astype(values.dtype)) * (upper - lower)
    return jnp.where(seen.any(-1, keepdims=True), between, 0)


def knot_probabilities(knots: int) -> tuple[float, ...]:
    """Equally spaced probabilities inside (0, 1)."""
    return tuple((j + 1) / (knots + 1) for j in range(knots))
