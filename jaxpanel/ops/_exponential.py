"""The exponential of a negative number, which is most of the work in a Gaussian kernel."""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

_LOG_TWO = (0.693145751953125, 1.4286068203094173e-06)
"""In two parts, the first short enough that its multiples are exact."""
_DEGREE, _LARGEST = 12, 700.0


@jax.custom_jvp
def decay(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """exp(-x) for x of zero or more, to two units in the last place. In float64, XLA's own is slower."""
    if x.dtype != jnp.float64:
        return jnp.exp(-x)
    power = jnp.floor(0.5 - x * (1 / math.log(2)))
    rest = -(x + power * _LOG_TWO[0]) - power * _LOG_TWO[1]
    series = jnp.full_like(x, 1 / math.factorial(_DEGREE))
    for degree in reversed(range(_DEGREE)):
        series = series * rest + 1 / math.factorial(degree)
    # Adding 2^52 leaves the biased exponent in the lowest bits, from where it moves to its place.
    scale = lax.bitcast_convert_type(lax.bitcast_convert_type(power + (2.0**52 + 1023), jnp.int64) << 52, x.dtype)
    return jnp.where(x > _LARGEST, 0, series * scale)


decay.defjvps(lambda change, value, _: -change * value)
