"""A dynamic panel with a common factor, after Chudik and Pesaran (2015)."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxpanel.ops._kernel import kernel
from jaxpanel.simulate._design import Simulated, autoregress

_BURN_IN = 50


@kernel("n_units", "n_periods")
def dynamic_cce_design(
    key: Array,
    n_units: int,
    n_periods: int,
    *,
    persistence: Float[Array, ""] | float = 0.4,
    heterogeneity: Float[Array, ""] | float = 1.0,
    factor_ar: Float[Array, ""] | float = 0.6,
) -> Simulated:
    """An outcome on its own lag and on one regressor, which responds to that lag and to the factor.

    `x` holds the lagged outcome, then the regressor. `params` holds the mean coefficients, and `truth`
    holds `unit_params` and `factors`.

    Args:
        key: A JAX random key.
        n_units: N.
        n_periods: T.
        persistence: The mean coefficient of the lagged outcome, at most 0.8. The regressor's is 0.75.
        heterogeneity: From 0 for common coefficients to 1, where they are uniform within 0.25 of 0.75 and
            within `min(persistence, 0.8 - persistence)` of `persistence`.
        factor_ar: The factor's autocorrelation.
    """
    keys, length = jax.random.split(key, 4), n_periods + _BURN_IN
    u, a = jax.random.uniform(keys[0], (5, n_units)), jax.random.normal(keys[1], (4, n_units))
    noise = jax.random.normal(keys[2], (2, n_units, length))
    factor = autoregress(jax.random.normal(keys[3], (length,)), factor_ar)
    phi = persistence + heterogeneity * jnp.minimum(persistence, 0.8 - persistence) * (2 * u[0] - 1)
    beta, feedback = 0.75 + heterogeneity * 0.25 * (2 * u[1] - 1), 0.15 * u[2]
    errors = noise[0] * jnp.sqrt(0.5 + u[3])[:, None]
    shocks = (1 + a[0])[:, None] + (1 + 0.2 * a[1])[:, None] * factor[None] + errors
    drivers = (a[0] + a[2])[:, None] + (1 + 0.2 * a[3])[:, None] * factor[None] + autoregress(noise[1], 0.95 * u[4])

    def step(last: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        regressor = now[1] + feedback * last
        outcome = phi * last + beta * regressor + now[0]
        return outcome, jnp.stack([outcome, last, regressor], axis=1)

    series = lax.scan(step, jnp.zeros_like(phi), (shocks.T, drivers.T))[1][_BURN_IN:].transpose(1, 0, 2)
    truth = {"unit_params": jnp.stack([phi, beta], axis=1), "factors": factor[_BURN_IN:, None]}
    return Simulated(series[:, :, 0], series[:, :, 1:], jnp.array([persistence, 0.75], phi.dtype), truth)
