"""Quantiles of an empirical distribution convolved with a normal one."""

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtr
from jaxtyping import Array, Float

from jaxpanel.ops._kernel import kernel


@kernel()
def convolved_quantiles(
    values: Float[Array, "N T"],
    shares: Float[Array, "N T"],
    spread: Float[Array, "N"],
    probabilities: Float[Array, "P"],
) -> Float[Array, "N P"]:
    """For each row, quantiles of a draw from its weighted values plus normal noise of size `spread`, by bisection."""
    shares = shares / shares.sum(1, keepdims=True)
    reach = jnp.abs(values).max(1) + 10 * spread

    def halve(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        middle, step = state
        below = (shares[:, None] * ndtr((middle[:, :, None] - values[:, None]) / spread[:, None, None])).sum(2)
        return middle + jnp.where(below < probabilities[None], step, -step), step / 2

    start = jnp.zeros((len(values), len(probabilities)), values.dtype)
    return lax.fori_loop(0, 48, halve, (start, start + reach[:, None] / 2))[0]
