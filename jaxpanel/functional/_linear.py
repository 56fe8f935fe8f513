"""Pooled and mean-group least squares on a projected panel: the second half of every linear estimator."""

from typing import Any, Literal, NamedTuple, TypeAlias

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxpanel._errors import check_option
from jaxpanel.inference._covariance import SANDWICHES, cluster_sums, covariance, mean_and_covariance, score_sums
from jaxpanel.inference._resampling import Draw
from jaxpanel.ops._blocks import over_units
from jaxpanel.ops._kernel import Mask, Time, diagonal, divide, root
from jaxpanel.ops._moments import Moments, Projected, Residuals, project_with_residuals
from jaxpanel.ops._projection import Annihilator
from jaxpanel.ops._solve import matvec, noise_floor, symmetric_inverse

Method: TypeAlias = Literal["pooled", "mean_group"]

COVARIANCES = {"pooled": (*SANDWICHES, "pesaran"), "mean_group": ("pesaran", "cluster")}
"""What each method allows. For a mean of the units' slopes the two names mean the same: their dispersion."""


class Status(NamedTuple):
    """Whether the regressors have variation of their own. Where they have none, `params` is NaN."""

    varies: Bool[Array, "d"]
    """False where the projection absorbs the regressor."""
    kept: Bool[Array, "d"]
    """False also where it is collinear with earlier regressors."""
    signal: Float[Array, "d"]
    """The size of the variation that identifies each slope, relative to the regressor's own size."""


class LinearFit(NamedTuple):
    """Slopes, their covariance and the status of a linear fit."""

    params: Float[Array, "P"]
    cov: Float[Array, "P P"]
    resids: Float[Array, "N T"]
    """Zero in masked cells."""
    unit_params: Float[Array, "N P"]
    """Each unit's own slopes; NaN where they are not identified."""
    df_resid: Float[Array, ""]
    retained: Float[Array, "N"]
    """The least share of any of a unit's variables' within variation that the projection leaves."""
    status: Status
    moments: Moments
    """Each unit's cross products after the projection."""


class Solution(NamedTuple):
    """What the units' cross products alone determine."""

    params: Float[Array, "P"]
    cov: Float[Array, "P P"]
    """From the dispersion across units: Pesaran's, or clustered."""
    unit_params: Float[Array, "N P"]
    """Finite everywhere, and meaningful where identified."""
    identified: Bool[Array, "N"]
    bread: Float[Array, "d d"]
    status: Status


def pooled_inverse(
    gram: Float[Array, "d d"], spread: Float[Array, "d"], size: Float[Array, "d"]
) -> tuple[Float[Array, "d d"], Status]:
    """Invert the projected regressors' Gram matrix, judged by their sums of squares before projection."""
    floor = noise_floor(spread, size)
    bread, kept = symmetric_inverse(gram, floor)
    return bread, Status(diagonal(gram) > floor, kept, root(divide(1.0, diagonal(bread) * size)))


def _unit_slopes(moments: Moments) -> tuple[Float[Array, "N d"], Bool[Array, "N"]]:
    inverse = symmetric_inverse(moments.gram[:, 1:, 1:], noise_floor(moments.spread, moments.size)[:, 1:])
    identified = inverse.kept.all(1) & (moments.dof >= inverse.kept.shape[1])
    return matvec(inverse.matrix, moments.gram[:, 1:, 0]), identified


def solve(
    moments: Moments,
    weights: Float[Array, "N"],
    *,
    method: str,
    cov: str,
    intercept: bool = False,
    total: Array | None = None,
) -> Solution:
    """Slopes from the units' cross products, whose weighted sum may be given as `total`.

    With `intercept`, a mean group has the units' own first.
    """
    count, grams = moments.gram.shape[1] - 1, [moments.gram.reshape(len(weights), -1)] * (total is None)
    sums = weights @ jnp.concatenate([moments.spread[:, 1:], moments.size[:, 1:], *grams], axis=1)
    spread, size, products = jnp.split(sums, [count, 2 * count])
    total = products.reshape(moments.gram.shape[1:]) if total is None else total
    bread, status = pooled_inverse(total[1:, 1:], spread, size)
    own, identified = _unit_slopes(moments)
    if intercept:
        levels = moments.means[:, :1] - (moments.means[:, 1:] * own).sum(1, keepdims=True)
        own = jnp.concatenate([levels, own], axis=1)
    mean, dispersion = mean_and_covariance(own, jnp.where(identified, weights, 0))
    if method == "mean_group":
        return Solution(mean, dispersion, own, identified, bread, status)

    params = bread @ total[1:, 0]
    # Pesaran's variance is the clustered one with the scores taken at the mean-group slopes.
    centre = mean if cov == "pesaran" else params
    scores = moments.gram[:, 1:, 0] - matvec(moments.gram[:, 1:, 1:], centre[None])
    counts = _counts(moments, weights, params.shape[0])
    variance = covariance("cluster", bread, cluster_sums(scores, weights), **counts)
    failed = jnp.where(status.kept.all(), 0, jnp.nan).astype(params.dtype)
    return Solution(params + failed, variance + failed, own, identified, bread, status)


def _counts(moments: Moments, weights: Array, used: Array | int) -> dict:
    return {
        "n_units": jnp.where(moments.dof > 0, weights, 0).sum(),
        "nobs": weights @ moments.nobs,
        "df_resid": weights @ moments.dof - used,
    }


def least_squares(
    projected: Projected,
    weights: Float[Array, "N"],
    *,
    method: str = "pooled",
    cov: str = "cluster",
    lags: int | None = None,
    time: Time = None,
    absorbed: Float[Array, ""] | int = 0,
    intercept: bool = False,
    residuals: Residuals | None = None,
) -> LinearFit:
    """Regress the projected outcome on the projected regressors.

    `absorbed` counts the degrees of freedom used that belong to no one unit, such as period effects. `residuals`
    gives them from the slopes. A fit that then needs only the moments never stores the projected series.
    """
    check_option("method", method, COVARIANCES)
    check_option("cov", cov, COVARIANCES[method])
    series, moments = projected
    solution = solve(moments, weights, method=method, cov=cov, intercept=intercept)
    n_slopes = series.shape[1] - 1
    if method == "mean_group":
        slopes = solution.unit_params[:, -n_slopes:]
        counts = _counts(moments, jnp.where(solution.identified, weights, 0), absorbed)
        counts["df_resid"] -= n_slopes * counts["n_units"]
    else:
        slopes, counts = solution.params[None], _counts(moments, weights, absorbed + n_slopes)
    if residuals is None or cov not in ("cluster", "pesaran"):
        resids = series[:, 0] - (series[:, 1:] * slopes[:, :, None]).sum(1)
    else:
        resids = residuals(slopes)
    variance = solution.cov
    if cov not in ("cluster", "pesaran"):
        sums = over_units(
            lambda block, share: (None, score_sums(cov, block[0][:, 1:], block[1], share, lags=lags, time=time)),
            (series, resids),
            weights,
            width=series[0].size,
        )[1]
        variance = covariance(cov, solution.bread, sums, lags=lags, time=time, **counts)
    unit_params = jnp.where(solution.identified[:, None], solution.unit_params, jnp.nan)
    retained = divide(diagonal(moments.gram), moments.spread).min(1)
    return LinearFit(
        solution.params, variance, resids, unit_params, counts["df_resid"], retained, solution.status, moments
    )


def projected_fit(
    y: Array, x: Array, mask: Mask, space: Annihilator | None, weights: Float[Array, "N"], **options: Any
) -> tuple[Projected, LinearFit]:
    """`project` and then `least_squares`."""
    projected, residuals = project_with_residuals(y, x, space, mask)
    return projected, least_squares(projected, weights, residuals=residuals, **options)


def as_draw(fit: LinearFit | Solution) -> Draw:
    """The slopes and standard errors that a bootstrap keeps."""
    return Draw(fit.params, jnp.sqrt(diagonal(fit.cov)))
