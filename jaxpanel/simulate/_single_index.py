"""The design of Dong, Gao and Peng (2015), section 5.1."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxpanel.ops._kernel import kernel
from jaxpanel.simulate._design import Simulated, autoregress


@kernel("n_units", "n_periods", "link", "correlated_effects")
def single_index_design(
    key: Array,
    n_units: int,
    n_periods: int,
    *,
    link: Callable[[Array], Array] = jnp.exp,
    correlated_effects: bool = False,
) -> Simulated:
    """The index (0.8, -0.6) of two autoregressions, with errors that are correlated over time and across units.

    `truth` holds `curve` (the uncentred link in each cell), `effects` (N,) and `errors`.

    Args:
        key: A JAX random key.
        n_units: N.
        n_periods: T.
        link: The function of the index.
        correlated_effects: False for the uniform unit effects of table 1, and True for those of table 2, which
            are the sum of the first period's regressors.
    """
    keys = jax.random.split(key)
    shocks = jax.random.normal(keys[0], (3, n_units, n_periods))
    shocks = shocks.at[2].set(autoregress(shocks[2].T, 0.5).T)
    rho = jnp.array([[0.7], [0.3], [0.2]], shocks.dtype)
    series = autoregress(shocks, rho) / jnp.sqrt(1 - rho**2)[:, :, None]
    x, params = jnp.moveaxis(series[:2], 0, -1), jnp.array([0.8, -0.6], shocks.dtype)
    effects = x[:, 0].sum(1) if correlated_effects else jax.random.uniform(keys[1], (n_units,))
    curve = link(x @ params)
    return Simulated(
        curve + effects[:, None] + series[2], x, params, {"curve": curve, "effects": effects, "errors": series[2]}
    )
