"""What the simulation designs share."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float


class Simulated(NamedTuple):
    """One simulated panel and the truth behind it."""

    y: Float[Array, "N T"]
    x: Float[Array, "N T d"]
    params: Float[Array, "P"]
    """The true slopes or index; empty where the model has none."""
    truth: dict[str, Any]
    """The design's other unobserved parts, by name."""


def autoregress(shocks: Float[Array, "*batch T"], rho: Float[Array, "*#batch"] | float) -> Float[Array, "*batch T"]:
    """A stationary AR(1) along the last axis, with the variance of the independent `shocks`."""
    persistence = jnp.broadcast_to(jnp.asarray(rho, shocks.dtype), shocks.shape[:-1])

    def step(last: Array, shock: Array) -> tuple[Array, Array]:
        return persistence * last + jnp.sqrt(1 - persistence**2) * shock, last

    series = jnp.moveaxis(shocks, -1, 0)
    return jnp.moveaxis(lax.scan(step, series[0], jnp.roll(series, -1, axis=0))[1], 0, -1)
