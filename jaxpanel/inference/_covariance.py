"""Sandwich covariances, in two steps so that the scores can be streamed over blocks of units."""

import functools
from typing import Any, Literal, TypeAlias

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxpanel._errors import check_count, check_option
from jaxpanel.ops._kernel import Time, divide, precise

Cov: TypeAlias = Literal["cluster", "hac", "driscoll_kraay", "robust", "classical", "pesaran", "hac_leverage"]

SANDWICHES = ("cluster", "hac", "driscoll_kraay", "robust", "classical")
"""The covariances that any least-squares fit can have."""

UNIT_COVARIANCES = ("hac_leverage", "hac", "robust", "classical")
"""Those of one unit's own regression."""

_FEW_LAGS = 6
_LEAST_ROOM = 0.01
"""One less a row's leverage is kept above this, so that a row fitted exactly does not divide by zero."""


def default_lags(n_periods: int) -> int:
    """Newey and West's (1994) rule of thumb for the Bartlett window, floor(4 (T/100)^(2/9))."""
    return min(int(4 * (n_periods / 100) ** (2 / 9)), n_periods - 1)


def fixed_b(lags: int, n_periods: int) -> tuple[float, float]:
    """The degrees of freedom and the multiple of the t distribution that a Driscoll-Kraay t statistic follows.

    The Bartlett estimate from a series with mean zero is too small on average, and noisy. This matches its first
    two moments when the window is a fixed share b of the periods (Kiefer and Vogelsang 2005).
    """
    b = min((lags + 1) / n_periods, 1)
    mean, variance = 1 - b + b**2 / 3, 4 * b / 3 - 7 * b**2 / 3 + 14 * b**3 / 15 + 2 * b**4 / 9
    variance -= (2 * b - 1) ** 5 / (15 * b**2) * (b > 0.5)
    return min(2 * mean**2 / variance, n_periods - 1.0), mean**-0.5


def without_own_fit(resids: Float[Array, "*shape"], leverage: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Residuals as if each row had been left out, as in HC3."""
    return resids / jnp.maximum(1 - leverage, _LEAST_ROOM)


@precise
def long_run_products(
    scores: Float[Array, "*batch K T"], lags: int | None = None, time: Time = None
) -> Float[Array, "*batch K K"]:
    """The sum over pairs of periods of the scores' outer products, with Bartlett weights.

    The weight of a pair follows its distance on the time grid, so a gap counts as time that passed.
    """
    n_periods = scores.shape[-1]
    window = default_lags(n_periods) if lags is None else check_count("lags", lags)
    places = jnp.arange(n_periods) if time is None else time

    def add(lag: Any, total: Array) -> Array:
        distance = (places - jnp.roll(places, lag)).astype(scores.dtype)
        weight = jnp.where(distance > 0, jnp.maximum(1 - distance / (window + 1), 0), 0)
        if isinstance(lag, int):
            shifted = jnp.pad(scores[..., :-lag], [(0, 0)] * (scores.ndim - 1) + [(lag, 0)])
        else:
            shifted = jnp.roll(scores, lag, axis=-1)
        return total + jnp.broadcast_to(weight, scores.shape) * shifted

    last, half = min(window, n_periods - 1), scores / 2
    if last <= _FEW_LAGS:  # Written out, they are one pass over the scores.
        half = functools.reduce(lambda total, lag: add(lag, total), range(1, last + 1), half) @ scores.mT
    else:
        half = lax.fori_loop(1, last + 1, add, half) @ scores.mT
    return half + half.mT


@precise
def cluster_sums(unit_scores: Float[Array, "N K"], weights: Float[Array, "N"]) -> Float[Array, "K K"]:
    """The weighted sum of the outer products of the units' total scores."""
    return (unit_scores * weights[:, None]).T @ unit_scores


@precise
def score_sums(
    cov: str,
    design: Float[Array, "N K T"],
    resids: Float[Array, "N T"],
    weights: Float[Array, "N"],
    *,
    lags: int | None = None,
    time: Time = None,
) -> Array:
    """What the covariance `cov` needs from these units. Results for blocks of units add up.

    `design` holds the projected regressors. It and `resids` are zero in masked cells.
    """
    check_option("cov", cov, SANDWICHES)
    if cov == "classical":
        return weights @ (resids**2).sum(1)
    scores = design * resids[:, None, :]
    if cov == "cluster":
        return cluster_sums(scores.sum(2), weights)
    if cov == "driscoll_kraay":
        return jnp.tensordot(weights, scores, 1)
    return jnp.tensordot(weights, long_run_products(scores, 0 if cov == "robust" else lags, time), 1)


@precise
def covariance(
    cov: str,
    bread: Float[Array, "K K"],
    sums: Array,
    *,
    n_units: Float[Array, ""],
    nobs: Float[Array, ""],
    df_resid: Float[Array, ""],
    lags: int | None = None,
    time: Time = None,
) -> Float[Array, "K K"]:
    """The covariance of least-squares coefficients, from the inverse Gram matrix and `score_sums`.

    `"cluster"` carries the factor N/(N-1) and `"robust"` the factor nobs/df_resid. `"hac"` and
    `"driscoll_kraay"` carry none, as in the papers that use them.
    """
    check_option("cov", cov, SANDWICHES)
    if cov == "classical":
        return bread * sums / df_resid
    meat = long_run_products(sums, lags, time) if cov == "driscoll_kraay" else sums
    if cov == "cluster":
        meat = meat * n_units / (n_units - 1)
    if cov == "robust":
        meat = meat * nobs / df_resid
    product = bread @ meat @ bread.T
    return (product + product.T) / 2


@precise
def unit_covariance(
    design: Float[Array, "N K T"],
    bread: Float[Array, "N K K"],
    resids: Float[Array, "N T"],
    nobs: Float[Array, "N"],
    df_resid: Float[Array, "N"],
    *,
    cov: str,
    lags: int | None = None,
    time: Time = None,
) -> Float[Array, "N K K"]:
    """The covariance of each unit's own least-squares coefficients.

    `"hac_leverage"` is `"hac"` with each residual divided by one less its leverage, as in HC3. The
    leverage of whatever was projected out beforehand counts at its average.
    """
    check_option("cov", cov, UNIT_COVARIANCES)
    if cov == "classical":
        return bread * divide((resids**2).sum(1), df_resid)[:, None, None]
    smoother = bread @ design
    if cov == "hac_leverage":
        leverage = (smoother * design).sum(1)
        share = divide(df_resid, nobs - leverage.sum(1))
        resids = divide(without_own_fit(resids, leverage), share[:, None])
    products = long_run_products(smoother * resids[:, None], 0 if cov == "robust" else lags, time)
    return products * divide(nobs, df_resid)[:, None, None] if cov == "robust" else products


def error_covariance(
    resids: Float[Array, "T"],
    leverage: Float[Array, "T"],
    nobs: Float[Array, ""],
    df_resid: Float[Array, ""],
    *,
    cov: str,
    lags: int | None = None,
    time: Time = None,
) -> Float[Array, "T"] | Float[Array, "T T"]:
    """The covariance of one unit's errors that `unit_covariance` rests on; a vector if it is diagonal."""
    check_option("cov", cov, UNIT_COVARIANCES)
    if cov == "classical":
        return jnp.full_like(resids, divide(resids @ resids, df_resid))
    if cov == "robust":
        return resids**2 * divide(nobs, df_resid)
    resids = without_own_fit(resids, leverage) if cov == "hac_leverage" else resids
    places = (jnp.arange(len(resids)) if time is None else time).astype(resids.dtype)
    window = default_lags(len(resids)) if lags is None else check_count("lags", lags)
    return jnp.maximum(1 - jnp.abs(places[:, None] - places[None]) / (window + 1), 0) * jnp.outer(resids, resids)


@precise
def mean_and_covariance(
    estimates: Float[Array, "N K"], weights: Float[Array, "N"]
) -> tuple[Float[Array, "K"], Float[Array, "K K"]]:
    """The weighted mean of the units' own estimates, and its covariance from their dispersion."""
    count = weights.sum()
    estimates = jnp.where(weights[:, None] > 0, estimates, 0)
    mean = weights @ estimates / count
    return mean, cluster_sums(estimates - mean[None], weights) / (count * (count - 1))
