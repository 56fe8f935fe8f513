"""Given the slopes and factors of an interactive-effects fit: its residuals, its covariance and its bias."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxpanel.inference._covariance import default_lags, score_sums
from jaxpanel.ops._blocks import over_units
from jaxpanel.ops._kernel import Time, epsilon
from jaxpanel.ops._solve import symmetric_inverse


class Split(NamedTuple):
    """A panel split by orthonormal factors, with the regression of the regressors' parts on the loadings."""

    loadings: Float[Array, "N K"]
    resids: Float[Array, "N T"]
    inverse: Float[Array, "K K"]
    """Of the loadings' Gram matrix."""
    inside: Float[Array, "K d K"]
    """For the regressors' coordinates on the factors."""
    outside: Float[Array, "K d T"]
    """For what the factors leave of the regressors."""


def split(
    series: Float[Array, "N C T"], params: Float[Array, "d"], factors: Float[Array, "T K"], weights: Float[Array, "N"]
) -> Split:
    """Each unit's loadings and residuals, and the sums that project the loadings out across units."""

    def each(block: Array, share: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        errors = block[:, 0] - (block[:, 1:] * params[None, :, None]).sum(1)
        loadings = errors @ factors
        weighted = (loadings * share[:, None]).T
        return (loadings, errors - loadings @ factors.T), (
            weighted @ loadings,
            jnp.tensordot(weighted, block[:, 1:], 1),
        )

    (loadings, resids), (gram, cross) = over_units(each, series, weights, width=series[0].size)
    floor = jnp.full(gram.shape[0], epsilon(gram) * jnp.trace(gram))
    inverse = symmetric_inverse(gram, floor).matrix
    slopes = jnp.tensordot(inverse, cross, 1)
    return Split(loadings, resids, inverse, slopes @ factors, slopes - slopes @ factors @ factors.T)


def error_sums(
    series: Float[Array, "N C T"],
    factors: Float[Array, "T K"],
    parts: Split,
    weights: Float[Array, "N"],
    *,
    unit_effects: bool,
    cov: str,
    lags: int | None,
    time: Time,
) -> tuple[Float[Array, "d d"], Array, Float[Array, "d"]]:
    """Bai's D, the sums for its sandwich, and D times the bias.

    The regressors that identify the slopes are what is left of them after both projections: off the factors
    over time, and off the loadings across units. The bias has three terms (Bai 2009; Moon and Weidner 2017),
    from regressors that respond to past errors, from variances that differ between units, and from errors whose
    variance changes over time or that are serially correlated.
    """
    n_periods = series.shape[2]
    places = jnp.arange(n_periods) if time is None else time
    window = default_lags(n_periods)

    def sums(block: tuple[Array, Array, Array], share: Array) -> tuple[None, tuple[Array, Array, Array]]:
        regressors, loadings, resids = block[0][:, 1:], *block[1:]
        coordinates = regressors @ factors
        design = regressors - coordinates @ factors.T - jnp.tensordot(loadings, parts.outside, 1)
        gram = jnp.tensordot(share, design @ design.mT, 1)
        unexplained = coordinates - jnp.tensordot(loadings, parts.inside, 1)
        leverage = loadings @ parts.inverse * (share * (resids**2).sum(1))[:, None]
        across = (unexplained * leverage[:, None]).sum((0, 2))

        def over_time(lag: Array, total: Array) -> Array:
            distance = places - jnp.roll(places, lag)
            earlier = jnp.where(((distance >= 0) & (distance <= window))[None], jnp.roll(resids, lag, 1), 0)
            before = jnp.roll(factors, lag, 0)
            pairs = parts.outside * before.T[:, None] + jnp.roll(parts.outside, lag, 2) * factors.T[:, None]
            serial = pairs.sum(0) @ (share @ (resids * earlier))
            projector = (factors * before).sum(1) + unit_effects / n_periods
            feedback = jnp.tensordot(share, regressors * earlier[:, None], 1) @ projector
            return total + jnp.where(lag == 0, serial / 2, serial + feedback)

        bias = -lax.fori_loop(0, window + 1, over_time, across)
        return None, (gram, score_sums(cov, design, resids, share, lags=lags, time=time), bias)

    return over_units(sums, (series, parts.loadings, parts.resids), weights, width=series[0].size)[1]
