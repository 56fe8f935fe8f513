"""The ten designs of Kneip, Sickles and Song (2012), section 4, and a stochastic frontier."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxpanel._errors import check_option
from jaxpanel.ops._kernel import kernel
from jaxpanel.simulate._design import Simulated

_PERSISTENCE = np.array([[0.4, 0.05], [0.05, 0.4]])


def _regressors(key: Array, n_units: int, n_periods: int) -> Float[Array, "N T 2"]:
    """The stationary VAR of equation (28), around the means of three equal groups of firms."""
    shocks = jax.random.normal(key, (n_periods, n_units, 2))
    start = np.linalg.cholesky(np.linalg.inv(np.eye(2) - _PERSISTENCE @ _PERSISTENCE))
    persistence, first = jnp.asarray(_PERSISTENCE, shocks.dtype), shocks[0] @ jnp.asarray(start.T, shocks.dtype)
    series = lax.scan(lambda last, shock: (last @ persistence + shock, last), first, jnp.roll(shocks, -1, axis=0))[1]
    means = jnp.asarray(5 + 2.5 * (3 * np.arange(n_units) // n_units), shocks.dtype)
    return series.transpose(1, 0, 2) + means[:, None, None]


@kernel("n_units", "n_periods", "dgp")
def kss_design(
    key: Array, n_units: int, n_periods: int, *, dgp: int = 1, effect_scale: Float[Array, ""] | float = 1.0
) -> Simulated:
    """Two regressors with slopes of 0.5, standard normal errors, and effects that vary over time.

    `truth` holds `effects` (N, T), centred in each period as the model requires, and `factors` (T, L).
    Loadings and random walks are drawn anew with each key.

    Args:
        key: A JAX random key.
        n_units: N.
        n_periods: T.
        dgp: 1 and 2 have quadratic trends (L = 3), 3 and 4 a random walk (L = 1), 5 and 6 a sine and a cosine
            (L = 2), 7 and 8 constant effects (L = 1), and 9 and 10 the first three kinds together (L = 6).
            In the even ones the second regressor is correlated with the effects.
        effect_scale: Multiplies the effects; one in the paper's text.
    """
    check_option("dgp", dgp, range(1, 11))
    keys = jax.random.split(key, 4)
    walk = jnp.cumsum(jax.random.normal(keys[0], (n_periods, 1)), axis=0)
    t = jnp.arange(1, n_periods + 1, dtype=walk.dtype)[:, None]
    trends = jnp.concatenate([jnp.ones_like(t), t / n_periods, (t / n_periods) ** 2], axis=1)
    waves = jnp.concatenate([jnp.sin(jnp.pi * t / 4), jnp.cos(jnp.pi * t / 4)], axis=1)
    kinds = (5 * trends, walk, waves, trends[:, :1], jnp.concatenate([3 * trends, walk, waves], axis=1))
    factors = effect_scale * kinds[(dgp - 1) // 2]
    effects = jax.random.normal(keys[1], (n_units, factors.shape[1])) @ factors.T
    effects -= effects.mean(0, keepdims=True)
    errors, noise = jax.random.normal(keys[2], (2, n_units, n_periods))
    x = _regressors(keys[3], n_units, n_periods)
    if dgp % 2 == 0:  # Note 5: ten times the effects, and noise that brings their correlation to 0.5.
        x = x.at[:, :, 1].add(10 * (0.5 * effects + 0.75**0.5 * effects.std() * noise))
    return Simulated(x.sum(2) / 2 + effects + errors, x, jnp.full(2, 0.5), {"effects": effects, "factors": factors})


@kernel("n_units", "n_periods")
def battese_coelli_design(
    key: Array,
    n_units: int,
    n_periods: int,
    *,
    noise: Float[Array, ""] | float = 0.2,
    inefficiency: Float[Array, ""] | float = 0.3,
    eta: Float[Array, ""] | float = 0.02,
) -> Simulated:
    """A production frontier with the regressors of `kss_design`, an intercept of one and slopes of 0.5.

    `params` has the intercept first. `truth` holds `effects` (N, T), which is minus the inefficiency.

    Args:
        key: A JAX random key.
        n_units: N.
        n_periods: T.
        noise: The standard deviation of the errors.
        inefficiency: The scale of the half-normal inefficiency in the last period.
        eta: The rate at which inefficiency falls.
    """
    keys = jax.random.split(key, 3)
    x = _regressors(keys[0], n_units, n_periods)
    decay = jnp.exp(eta * jnp.arange(n_periods, dtype=x.dtype)[None, ::-1])
    effects = -inefficiency * jnp.abs(jax.random.normal(keys[1], (n_units, 1))) * decay
    y = 1 + x.sum(2) / 2 + effects + noise * jax.random.normal(keys[2], effects.shape)
    return Simulated(y, x, jnp.array([1, 0.5, 0.5]), {"effects": effects})
