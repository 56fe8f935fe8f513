"""A design with interactive effects, after Bai (2009)."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpanel.ops._kernel import kernel
from jaxpanel.simulate._design import Simulated, autoregress


@kernel("n_units", "n_periods")
def interactive_effects_design(
    key: Array,
    n_units: int,
    n_periods: int,
    *,
    error_sd: Float[Array, ""] | float = 2.0,
    error_ar: Float[Array, ""] | float = 0.0,
    heteroskedasticity: Float[Array, ""] | float = 0.0,
) -> Simulated:
    """Two regressors with slopes (1, 3), each correlated with two factors, their loadings and the product.

    `truth` holds `factors` and `loadings`.

    Args:
        key: A JAX random key.
        n_units: N.
        n_periods: T.
        error_sd: The errors' standard deviation. The factors, the loadings and the regressors' noise have one.
        error_ar: The errors' autocorrelation.
        heteroskedasticity: The standard deviation of the log of a unit's error variance.
    """
    keys = jax.random.split(key, 4)
    factors, loadings = jax.random.normal(keys[0], (n_periods, 2)), jax.random.normal(keys[1], (n_units, 2))
    noise, shift = jax.random.normal(keys[2], (3, n_units, n_periods)), jax.random.normal(keys[3], (n_units, 1))
    effects = loadings @ factors.T
    shared = 1 + effects + loadings.sum(1)[:, None] + factors.sum(1)[None]
    x = jnp.moveaxis(shared[None] + noise[1:], 0, -1)
    errors = (
        error_sd * jnp.exp(heteroskedasticity * shift / 2 - heteroskedasticity**2 / 4) * autoregress(noise[0], error_ar)
    )
    params = jnp.array([1.0, 3.0], x.dtype)
    return Simulated(x @ params + effects + errors, x, params, {"factors": factors, "loadings": loadings})
