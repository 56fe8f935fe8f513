"""The stochastic frontier of Battese and Coelli (1992), by maximum likelihood.

The search runs on whitened regressors and the scaled residuals of least squares, with inefficiency measured
in the middle period, so that every parameter is of order one whatever the data's units.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import log_ndtr
from jaxtyping import Array, Bool, Float, Int

from jaxpanel._errors import check_option
from jaxpanel.functional._css import centred_time
from jaxpanel.functional._linear import Status, pooled_inverse
from jaxpanel.functional._random_effects import uncentred
from jaxpanel.inference._covariance import cluster_sums, covariance
from jaxpanel.inference._resampling import Draw, Sample
from jaxpanel.ops._averages import unit_weights
from jaxpanel.ops._blocks import over_units
from jaxpanel.ops._efficiency import FRONTIERS, average_scores
from jaxpanel.ops._kernel import Mask, Time, Weights, check_panel, kernel
from jaxpanel.ops._lapack import eigh
from jaxpanel.ops._moments import project
from jaxpanel.ops._newton import flatness, minimise, with_derivatives
from jaxpanel.ops._restriction import Restriction, expand, substitute
from jaxpanel.ops._solve import symmetric_inverse

DISTRIBUTIONS = ("half_normal", "truncated_normal")
COVARIANCES = ("classical", "cluster")

_NO_INEFFICIENCY = -30.0
"""The logarithm of a scale that stands for zero."""


class FrontierFit(NamedTuple):
    """The intercept and the slopes, the distribution of inefficiency, and each cell's efficiency."""

    params: Float[Array, "P"]
    cov: Float[Array, "P P"]
    resids: Float[Array, "N T"]
    """Net of the expected inefficiency; zero in masked cells."""
    efficiency: Float[Array, "N T"]
    """The expectation of exp(-u) given the unit's residuals."""
    frontier_params: Float[Array, "4"]
    """sigma2 (the sum of the two squared scales), gamma (inefficiency's share of it), eta and mu."""
    frontier_cov: Float[Array, "4 4"]
    """Zero for a parameter that is not estimated."""
    loglik: Float[Array, ""]
    pooled_loglik: Float[Array, ""]
    """That of least squares, which has no inefficiency."""
    boundary: Bool[Array, ""]
    """Whether the maximum is at gamma = 0. The fit is then least squares."""
    converged: Bool[Array, ""]
    iterations: Int[Array, ""]
    status: Status


class _Scales(NamedTuple):
    """The map from the search's coefficients, intercept first, to those of the centred data."""

    centre: Float[Array, "C"]
    start: Float[Array, "C"]
    change: Float[Array, "C C"]
    sigma: Float[Array, ""]
    """The root mean square of the least-squares residuals."""


class _Model(NamedTuple):
    """The likelihood's form. Parameters are the coefficients, two log scales, then the rate and the mode if free."""

    sign: float
    time_varying: bool
    truncated: bool
    places: Float[Array, "T"]

    def split(self, theta: Array, size: int) -> tuple[Array, Array, Array, Array]:
        """The scales of noise and inefficiency, the rate, and the mode over its scale."""
        zero = jnp.zeros((), theta.dtype)
        rate, mode = theta[size + 2] if self.time_varying else zero, theta[-1] if self.truncated else zero
        return jnp.exp(theta[size]), jnp.exp(theta[size + 1]), rate, mode


class _Units(NamedTuple):
    """Each unit's log-likelihood, and its inefficiency given its residuals: N(z spread, spread^2), cut at zero."""

    loglik: Float[Array, "N"]
    z: Float[Array, "N"]
    spread: Float[Array, "N"]
    resids: Float[Array, "N T"]
    decay: Float[Array, "T"]


@jax.custom_jvp
def _log_mills(z: Array) -> Array:
    """The logarithm of Phi(z) exp(z^2 / 2)."""
    return log_ndtr(z) + z**2 / 2


def _truncated_mean(z: Array, log_mills: Array) -> Array:
    """The mean of N(z, 1) cut at zero, which is also the derivative of `_log_mills`."""
    return z + jnp.exp(-log_mills) / math.sqrt(2 * math.pi)


_log_mills.defjvps(lambda change, value, z: change * _truncated_mean(z, value))


def _scales(y: Array, x: Array, mask: Array | None, weights: Array) -> tuple[_Scales, Array, Status]:
    moments = project(y, x, None, mask).moments
    rows = weights * moments.nobs
    centre = rows @ moments.means / rows.sum()
    gram = jnp.tensordot(weights, moments.gram, 1) + cluster_sums(moments.means - centre[None], rows)
    bread, status = pooled_inverse(gram[1:, 1:], jnp.diagonal(gram)[1:], weights @ moments.size[:, 1:])
    slopes = bread @ gram[1:, 0]
    sigma = jnp.sqrt((gram[0, 0] - slopes @ gram[1:, 0]) / rows.sum())
    sizes = lax.stop_gradient(jnp.sqrt(jnp.diagonal(gram)[1:]))
    values, vectors = eigh(gram[1:, 1:] / jnp.outer(sizes, sizes) / rows.sum())
    change = jnp.pad(vectors / jnp.outer(sizes, jnp.sqrt(values)), ((1, 0), (1, 0))).at[0, 0].set(1)
    return _Scales(centre, jnp.pad(slopes, (1, 0)), sigma * change, sigma), rows.sum(), status


def _units(theta: Array, block: tuple[Array, Array, Array | None], scales: _Scales, model: _Model) -> _Units:
    y, x, mask = block
    size, seen = len(scales.centre), jnp.ones(y.shape, bool) if mask is None else mask
    noise, scale, rate, mode = model.split(theta, size)
    params, decay = scales.start + scales.change @ theta[:size], jnp.exp(-rate * model.places)
    fitted = sum(jnp.where(seen, x[:, :, k] - scales.centre[k + 1], 0) * params[k + 1] for k in range(size - 1))
    resids = jnp.where(seen, y - scales.centre[0] - params[0] - fitted, 0) / scales.sigma
    cells = seen.astype(y.dtype)
    total, lengths = jnp.sqrt(noise**2 + scale**2 * (cells @ decay**2)), cells.sum(1)
    z = (mode * noise - model.sign * scale / noise * (resids @ decay)) / total
    tails = _log_mills(z) - (_log_mills(mode) if model.truncated else -math.log(2)) - (resids**2).sum(1) / noise**2 / 2
    return _Units(tails - (lengths - 1) * jnp.log(noise) - jnp.log(total), z, scale * noise / total, resids, decay)


def _starts(size: int, model: _Model) -> Array:
    """Splits of the residual variance, each with the intercept that matches it, at a few rates."""
    rows = []
    for share, rate in itertools.product((0.05, 0.3, 0.6, 0.85, 0.97), (0, -0.7, 0.7) if model.time_varying else (0,)):
        scale = (share / (1 - 2 / jnp.pi)) ** 0.5
        rows.append([model.sign * scale * (2 / jnp.pi) ** 0.5, (1 - share) ** 0.5, scale, rate])
    level, noise, scale_, rates = jnp.array(rows, model.places.dtype).T
    zero = jnp.zeros_like(level)
    free = [rates] * model.time_varying + [zero] * model.truncated
    return jnp.stack([level, *[zero] * (size - 1), jnp.log(noise), jnp.log(scale_), *free], axis=1)


def _reported(theta: Array, scales: _Scales, model: _Model, half: Array) -> Array:
    """The coefficients, then sigma2, gamma, eta and mu as the paper defines them, at the last period."""
    size = len(scales.centre)
    noise, scale, rate, mode = model.split(theta, size)
    last = scale * jnp.exp(-rate)
    total = noise**2 + last**2
    shape = jnp.stack([scales.sigma**2 * total, last**2 / total, rate / half, scales.sigma * mode * last])
    return jnp.concatenate([uncentred(scales.start + scales.change @ theta[:size], scales.centre), shape])


@kernel("frontier", "distribution", "time_varying", "cov")
def battese_coelli(
    y: Array,
    x: Array,
    *,
    mask: Mask = None,
    frontier: str = "production",
    distribution: str = "half_normal",
    time_varying: bool = True,
    restrict: Restriction | None = None,
    cov: str = "classical",
    max_iterations: Int[Array, ""] | int = 100,
    time: Time = None,
    weights: Weights = None,
) -> FrontierFit:
    """A frontier with normal noise and inefficiency u_i exp(-eta (t - T)). The intercept comes first.

    Args:
        y: The outcome, (N, T).
        x: The regressors, (N, T, d).
        mask: True where a cell is observed.
        frontier: `"production"` subtracts the inefficiency and `"cost"` adds it.
        distribution: That of u_i: `"half_normal"`, or `"truncated_normal"` with a free mode mu.
        time_varying: Whether eta is estimated, or zero.
        restrict: Restrictions on the slopes, from `jaxpanel.ops.linear_restriction`.
        cov: `"classical"` for the inverse Hessian, or `"cluster"` for the sandwich of the units' scores.
        max_iterations: The most Newton steps.
        time: Each period's place on the time grid, where some periods are skipped for all units.
        weights: How many times each unit counts.
    """
    check_panel(y, x, mask)
    check_option("frontier", frontier, FRONTIERS)
    check_option("distribution", distribution, DISTRIBUTIONS)
    check_option("cov", cov, COVARIANCES)
    (y, x), counts, (places, half) = substitute(restrict, y, x, mask), unit_weights(y, weights), centred_time(y, time)
    scales, nobs, status = _scales(y, x, mask, counts)
    model, size = _Model(FRONTIERS[frontier], time_varying, distribution != "half_normal", places), x.shape[2] + 1
    live = ((y, x, mask), counts, scales, nobs)
    frozen = lax.stop_gradient(live)

    def summed(transform: Callable[..., Any], theta: Array, data: Any) -> Any:
        """The sum over blocks of units of `transform` of the mean negative log-likelihood."""

        def part(block: Any, share: Array) -> tuple[None, Any]:
            return None, transform(lambda t: -share @ _units(t, block, data[2], model).loglik / data[3])(theta)

        return over_units(part, data[0], data[1], width=2 * y.shape[1] * len(theta))[1]

    def value(theta: Array) -> Array:
        return summed(lambda f: f, theta, frozen)

    starts = _starts(size, model)
    start = starts[jnp.argmin(lax.map(value, starts))]
    best = minimise(value, lambda theta: summed(with_derivatives, theta, frozen), start, max_iterations)
    boundary = jnp.abs(best.value - 0.5) < 64 * flatness(y)  # Least squares gives exactly a half.
    free = ~boundary | (jnp.arange(len(start)) <= size)
    at_zero = jnp.zeros_like(start).at[size + 1].set(_NO_INEFFICIENCY)
    theta = jnp.where(boundary, at_zero, best.follow(summed(jax.grad, best.point, live)))

    def finish(block: Any, share: Array) -> tuple[tuple[Array, Array], tuple[Array, ...]]:
        def logliks(t: Array) -> Array:
            return _units(t, block, scales, model).loglik

        loss, _, hessian = with_derivatives(lambda t: -share @ logliks(t))(theta)
        meat = cluster_sums(jax.jacfwd(logliks)(theta), share) if cov == "cluster" else hessian
        return _conditional(_units(theta, block, scales, model), block[2], scales.sigma, model.sign), (
            loss,
            hessian,
            meat,
        )

    (resids, efficiency), (loss, hessian, meat) = over_units(finish, live[0], counts, width=2 * y.shape[1] * len(start))
    variance = symmetric_inverse(hessian, jnp.where(free, 0, jnp.inf).astype(y.dtype)).matrix
    if cov == "cluster":
        n_units = counts.sum() if mask is None else jnp.where(mask.any(1), counts, 0).sum()
        variance = covariance(cov, variance, meat, n_units=n_units, nobs=nobs, df_resid=nobs)
    change = jax.jacfwd(_reported)(theta, scales, model, half)
    failed = jnp.where(status.kept.all(), 0, jnp.nan).astype(y.dtype)
    reported, variance = _reported(theta, scales, model, half) + failed, change @ variance @ change.T
    constant = nobs * (jnp.log(scales.sigma) + math.log(2 * math.pi) / 2)
    return FrontierFit(
        *expand(restrict, reported[:size], variance[:size, :size]),
        resids=resids,
        efficiency=efficiency,
        frontier_params=reported[size:].at[1].multiply(jnp.where(boundary, 0, 1).astype(y.dtype)),
        frontier_cov=variance[size:, size:],
        loglik=-loss - constant,
        pooled_loglik=-nobs / 2 - constant,
        boundary=boundary,
        converged=best.converged | boundary,
        iterations=best.iterations,
        status=status,
    )


def _conditional(units: _Units, mask: Array | None, sigma: Array, sign: float) -> tuple[Array, Array]:
    """The residuals net of expected inefficiency, and expected efficiency."""
    z, spread = units.z[:, None], sigma * units.spread[:, None] * units.decay[None]
    tail = _log_mills(z)
    resids = sigma * units.resids + sign * spread * _truncated_mean(z, tail)
    efficiency = jnp.exp(_log_mills(z - spread) - tail)
    return resids if mask is None else jnp.where(mask, resids, 0), efficiency


def refit(sample: Sample, tuning: dict[str, Any], *, weights: Weights = None, **options: Any) -> Draw:
    """A bootstrap draw from a resampled or reweighted panel. It keeps the average efficiency."""
    y, x, mask, _, time = sample
    fit = battese_coelli(y, x, mask=mask, cov="cluster", time=time, weights=weights, **tuning, **options)
    seen = unit_weights(y, weights)[:, None] * (jnp.ones_like(y) if mask is None else mask.astype(y.dtype))
    params = jnp.where(fit.converged, fit.params, jnp.nan)
    return Draw(params, jnp.sqrt(jnp.diagonal(fit.cov)), average_scores(fit.efficiency, seen))


def by_counts(sample: Sample, tuning: dict[str, Any], **options: Any) -> Callable[[Array], Draw]:
    """Bootstrap draws from the number of times each unit was drawn."""
    return lambda counts: refit(sample, tuning, weights=counts, **options)
