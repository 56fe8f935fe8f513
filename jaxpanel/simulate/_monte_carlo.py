"""Run a design and an estimator over many keys, vectorised, and summarise the errors."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int
from scipy import special

from jaxpanel._errors import check_count, check_level
from jaxpanel.ops._blocks import map_indices
from jaxpanel.ops._kernel import precise
from jaxpanel.simulate._design import Simulated


class Estimate(NamedTuple):
    """What an estimator hands to `monte_carlo` when it makes its own interval or has its own target."""

    params: Float[Array, "*shape"]
    lower: Float[Array, "*shape"]
    upper: Float[Array, "*shape"]
    truth: Float[Array, "*shape"] | None = None
    """The design's `params` by default."""


class MonteCarlo(NamedTuple):
    """An estimator's errors over simulated samples. Each `_error` is a simulation standard error."""

    bias: Float[Array, "*shape"]
    bias_error: Float[Array, "*shape"]
    rmse: Float[Array, "*shape"]
    rmse_error: Float[Array, "*shape"]
    coverage: Float[Array, "*shape"]
    coverage_error: Float[Array, "*shape"]
    n_failed: Int[Array, ""]
    """Samples in which an estimate or an interval was NaN. They enter no other figure."""


def replicate(key: Array, function: Callable[[Array], Any], *, samples: int, batch_size: int = 8) -> Any:
    """Stack `function(key_k)` over `samples` keys, `batch_size` at a time under `vmap`.

    Sample k's key is `jax.random.fold_in(key, k)`, so the batch size changes speed and memory only.
    """
    count, size = check_count("samples", samples, 1), check_count("batch_size", batch_size, 1)

    def every(start: Array) -> Any:
        return map_indices(lambda k: function(jax.random.fold_in(start, k)), count, size=size)

    return jax.jit(precise(every))(key)


def monte_carlo(
    key: Array,
    design: Callable[[Array], Simulated],
    estimator: Callable[[Simulated], Any],
    *,
    samples: int = 1000,
    level: float = 0.95,
    df: float | None = None,
    batch_size: int = 8,
) -> MonteCarlo:
    """Bias, RMSE and coverage of an estimator on a design, with their simulation errors.

    Args:
        key: A JAX random key.
        design: From a key to a panel, such as `lambda key: scce_design(key, 50, 50)`.
        estimator: From that panel to anything with `params` and `cov`, or to an `Estimate`.
        samples: How many panels to simulate.
        level: The nominal coverage of intervals made from `cov`.
        df: The degrees of freedom of their t distribution; the normal by default.
        batch_size: How many samples are vectorised at once.
    """
    tail = (1 + check_level(level)) / 2
    critical = float(special.ndtri(tail) if df is None else special.stdtrit(df, tail))

    def one(sample_key: Array) -> tuple[Array, Array, Array]:
        panel = design(sample_key)
        fit = estimator(panel)
        if not isinstance(fit, Estimate):
            half = critical * jnp.sqrt(jnp.diagonal(fit.cov))
            fit = Estimate(fit.params, fit.params - half, fit.params + half)
        truth = panel.params if fit.truth is None else fit.truth
        valid = ~jnp.isnan(fit.params + fit.lower).any() & ~jnp.isnan(fit.upper).any()
        return fit.params - truth, ((fit.lower <= truth) & (truth <= fit.upper)).astype(truth.dtype), valid

    return _summarize(*replicate(key, one, samples=check_count("samples", samples, 2), batch_size=batch_size))


@jax.jit
def _summarize(errors: Array, covered: Array, valid: Array) -> MonteCarlo:
    used, count = valid.reshape(-1, *[1] * (errors.ndim - 1)), valid.sum().astype(errors.dtype)

    def mean_and_error(values: Array) -> tuple[Array, Array]:
        mean = jnp.where(used, values, 0).sum(0) / count
        return mean, jnp.sqrt(jnp.where(used, (values - mean[None]) ** 2, 0).sum(0) / (count * (count - 1)))

    mse, mse_error = mean_and_error(errors**2)
    rmse = jnp.sqrt(mse)
    return MonteCarlo(*mean_and_error(errors), rmse, mse_error / (2 * rmse), *mean_and_error(covered), (~valid).sum())
