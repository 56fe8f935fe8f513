"""The designs of Su and Jin (2012), section 6.1, and of Zhao, Liu and Shang (2021), section 5.1."""

import jax
import jax.numpy as jnp
from jax.scipy.stats import beta
from jaxtyping import Array, Float

from jaxpanel._errors import check_option
from jaxpanel.ops._kernel import kernel
from jaxpanel.simulate._design import Simulated, autoregress


@kernel("n_units", "n_periods", "heterogeneous", "case", "serial")
def sieve_design(
    key: Array, n_units: int, n_periods: int, *, heterogeneous: bool = False, case: str = "A", serial: bool = True
) -> Simulated:
    """A logistic curve in one regressor plus a parabola in another, and two factors.

    `truth` holds `curve` (the uncentred function in each cell), `factors`, `errors` and `delta`, each
    unit's multiple of the parabola. The loadings are drawn anew for every key; the paper fixes one draw.

    Args:
        key: A JAX random key.
        n_units: N.
        n_periods: T.
        heterogeneous: True for experiment 1, in which the parabola differs between units.
        case: `"A"` satisfies the rank condition and `"B"` does not.
        serial: False makes the outcome's errors independent over time.
    """
    check_option("case", case, ("A", "B"))
    keys = jax.random.split(key, 4)
    factors = autoregress(jax.random.normal(keys[0], (2, n_periods)), 0.5)
    uniform, normal = jax.random.uniform(keys[1], (7, n_units)), jax.random.normal(keys[2], (4, n_units, 2))
    rho = (0.95 * uniform[:3]).at[0].multiply(float(serial))
    shocks = jax.random.normal(keys[3], (3, n_units, n_periods))
    noise = jnp.sqrt(0.5 + 0.5 * uniform[3:6, :, None]) * autoregress(shocks, rho)
    levels, loadings = normal[:2] @ jnp.array([[1, 0.5], [0, 0.75**0.5]])
    mean = jnp.array([[1.0, 0], [0, 1]] if case == "A" else [[1.0, 1], [0, 0]])
    x = levels.T[:, :, None] + (normal[2:] + mean[:, None]) @ factors + noise[1:]
    delta = uniform[6] if heterogeneous else jnp.full(n_units, 0.5)
    curve = jax.nn.sigmoid(x[0]) + delta[:, None] * (0.5 * x[1] - 0.25 * x[1] ** 2)
    y = curve + x.mean((0, 2))[:, None] + loadings @ factors + noise[0]
    truth = {"curve": curve, "factors": factors.T, "errors": noise[0], "delta": delta}
    return Simulated(y, jnp.moveaxis(x, 0, -1), jnp.zeros(0), truth)


def beta_mixture(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """0.6 Beta(30, 17) + 0.4 Beta(3, 11): two sharp peaks on [0, 1], and zero outside."""
    return 0.6 * beta.pdf(x, 30.0, 17.0) + 0.4 * beta.pdf(x, 3.0, 11.0)


@kernel("n_units", "n_periods")
def beta_mixture_design(key: Array, n_units: int, n_periods: int) -> Simulated:
    """One regressor with the curve `beta_mixture`, one unobserved factor, and independent errors.

    The paper leaves the number of factors unclear. One regressor's average can stand in for only one, and
    the only observed factor is the constant. `truth` holds `curve` and `factors`.
    """
    keys = jax.random.split(key, 3)
    factor = autoregress(jax.random.normal(keys[0], (1, n_periods)), 0.5)
    level, loading, exposure = jax.random.normal(keys[1], (3, n_units, 1))
    noise = jax.random.normal(keys[2], (2, n_units, n_periods))
    x = level + (1 + exposure) * factor + noise[0]
    y = beta_mixture(x) + x.mean(1, keepdims=True) + loading * factor + noise[1]
    return Simulated(y, x[:, :, None], jnp.zeros(0), {"curve": beta_mixture(x), "factors": factor.T})
