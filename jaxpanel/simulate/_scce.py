"""The designs of Maschmann and Westerlund (2026), section 4."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpanel._errors import check_option
from jaxpanel.ops._kernel import kernel
from jaxpanel.simulate._design import Simulated, autoregress


@kernel("n_units", "n_periods", "experiment")
def scce_design(
    key: Array,
    n_units: int,
    n_periods: int,
    *,
    experiment: str = "E1",
    error_ar: Float[Array, ""] | float = 0.0,
    loading_mean: Float[Array, ""] | float = 0.0,
) -> Simulated:
    """Two regressors with slopes of one, and two factors. `truth` holds `factors`.

    Args:
        key: A JAX random key.
        n_units: N.
        n_periods: T.
        experiment: `"E1"` for factors that enter nonlinearly, `"E2"` for linear ones.
        error_ar: The autocorrelation of the outcome's errors; zero in the paper.
        loading_mean: In E2, the mean loading of the outcome on both factors and of each regressor on
            its own. It is zero in the paper, where CCE's rank condition therefore fails.
    """
    check_option("experiment", experiment, ("E1", "E2"))
    keys = jax.random.split(key, 4)
    factors = jax.random.normal(keys[0], (n_periods, 2))
    noise = jax.random.normal(keys[1], (3, n_units, n_periods))
    a = jax.random.normal(keys[2], (3, 1, n_units, 1))
    b = jax.random.normal(keys[3], (4, 2, n_units, 1))
    f1, f2 = factors.T[:, None, None, :]
    if experiment == "E1":
        outcome = a[0] * f1 + a[1] * f1 * f2 + (f1 - a[2]) ** 2 / 2
        smooth = jnp.exp(b[0]) * f1 * f2**2 + b[1] * jnp.exp(f2)
        regressors = 0.6 * smooth + 0.4 * jnp.sin((b[2] + 1) * f1 + jnp.exp(b[3] + 1) * f1 * f2)
    else:
        outcome = (a[0] + loading_mean) * f1 + (a[1] + loading_mean) * f2
        regressors = b[0] * f1 + b[1] * f2 + loading_mean * factors.T[:, None, :]
    x = jnp.moveaxis(regressors + noise[1:], 0, -1)
    y = x.sum(2) + outcome[0] + autoregress(noise[0], error_ar)
    return Simulated(y, x, jnp.ones(2), {"factors": factors})
