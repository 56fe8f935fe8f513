"""Step 3 of Kneip, Sickles and Song (2012): loadings, residuals and the slopes' covariance."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxpanel.functional._kss_steps import Slopes, Smoothed, Totals, combine
from jaxpanel.inference._covariance import cluster_sums, covariance, score_sums
from jaxpanel.ops._blocks import map_units, over_units
from jaxpanel.ops._eigen import first_columns, leading_eigen, signed
from jaxpanel.ops._kernel import Time, divide, root
from jaxpanel.ops._smoother import Spectrum


class Sensitivity(NamedTuple):
    """How a unit moves the updated slopes' normal equations by moving the factors."""

    left: Float[Array, "T K"]
    right: Float[Array, "d T K"]
    """Directly, by minus the sum of (e @ left) * (e @ right), where e is its first-step residual."""
    through_slopes: Float[Array, "d d"]
    """And by this matrix times its first-step score."""


def sensitivity(totals: Totals, step: Smoothed, params: Float[Array, "d"], count: Array, most: int) -> Sensitivity:
    """First-order perturbation of the leading eigenspace."""
    discarded = jnp.arange(step.values.shape[0], dtype=jnp.int32)[:, None] >= count
    gaps = first_columns(jnp.where(discarded, step.values[None, :most] - step.values[:, None], 0), count)
    vectors, turn = step.vectors, step.kept[:, None] * step.vectors
    right = turn @ (vectors.T @ totals.against(params)[1:] @ vectors[:, :most] * divide(2.0, gaps)[None])
    shifts = jnp.einsum("ktl,jtl->kj", right, totals.against(step.slopes.params)[1:] @ turn[:, :most])
    return Sensitivity(turn[:, :most], right, 2 * shifts @ step.slopes.bread)


def normalised_factors(
    space: Float[Array, "T K"], products: Float[Array, "T T"], count: Int[Array, ""], spectrum: Spectrum
) -> Float[Array, "T K"]:
    """The basis of the space in which the loadings are uncorrelated and ordered by variance, over the periods."""
    n_periods, most = space.shape
    if most == 0:
        return space
    unused = jnp.diag(1 - first_columns(jnp.ones(most, space.dtype), count))
    variances = space.T @ products @ space
    turn = leading_eigen(variances - jnp.trace(variances) * unused, most, count).vectors
    return signed(spectrum.vectors @ space @ turn) * n_periods**0.5


def residuals_and_covariance(
    series: Float[Array, "N C T"],
    weights: Float[Array, "N"],
    step: Smoothed,
    slopes: Slopes,
    outside: Float[Array, "T T"],
    moved: Sensitivity | None,
    spectrum: Spectrum,
    *,
    df_resid: Float[Array, ""],
    cov: str,
    lags: int | None,
    time: Time,
) -> tuple[Float[Array, "N T"], Float[Array, ""], Float[Array, "d d"]]:
    """The residuals, their variance, and the covariance of the slopes: updated ones, unless `moved` is None.

    `outside` projects off the factors. Only the clustered covariance allows for their being estimated.
    """
    back = spectrum.vectors.T
    metric = jnp.diag(step.removed) if moved is None else outside

    def unit_scores(block: Array, left: Array) -> Array:
        first = combine(block, step.slopes.params)
        scores = (block[:, 1:] * (first * step.removed[None])[:, None]).sum(2)
        if moved is None:
            return scores
        direct = (jnp.einsum("it,ktl->ikl", first, moved.right) * (first @ moved.left)[:, None]).sum(2)
        return (block[:, 1:] * left[:, None]).sum(2) - direct + scores @ moved.through_slopes.T

    def finish(block: Array, share: Array) -> tuple[Array, tuple[Array, Array]]:
        left = combine(block, slopes.params) @ outside
        resids = left @ back
        if cov == "cluster":
            sums = cluster_sums(unit_scores(block, left), share)
        elif cov == "classical":
            sums = jnp.einsum("i,ikt,ijt->kj", share, block[:, 1:] @ metric, block[:, 1:] @ metric)
        else:
            sums = score_sums(cov, block[:, 1:] @ (metric @ back), resids, share, lags=lags, time=time)
        return resids, (share @ (left**2).sum(1), sums)

    resids, (squares, sums) = over_units(finish, series, weights, width=series[0].size)
    sigma2, n_units = squares / df_resid, weights.sum()
    if cov == "classical":
        return resids, sigma2, sigma2 * slopes.bread @ sums @ slopes.bread
    counts = {"n_units": n_units, "nobs": n_units * series.shape[2], "df_resid": df_resid}
    return resids, sigma2, covariance(cov, slopes.bread, sums, lags=lags, time=time, **counts)


def loadings_and_errors(
    series: Float[Array, "N C T"],
    factors: Float[Array, "T K"],
    params: Float[Array, "d"],
    cov: Float[Array, "d d"],
    sigma2: Float[Array, ""],
) -> tuple[Float[Array, "N K"], Float[Array, "N K"]]:
    """The loadings of equation (16) on rotated factors, and standard errors that add the slopes' error to (22)."""
    n_periods = factors.shape[0]
    noise = sigma2 * (factors**2).sum(0) / n_periods**2

    def each(block: Array) -> tuple[Array, Array]:
        loads = block @ factors / n_periods
        return combine(loads, params), root(noise[None] + (loads[:, 1:] * (cov @ loads[:, 1:])).sum(1))

    return map_units(each, series, width=series[0].size)
