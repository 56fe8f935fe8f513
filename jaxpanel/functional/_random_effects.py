"""Random effects with the variances of Swamy and Arora (1972), and Hausman's (1978) test against fixed effects."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxpanel._errors import check_option
from jaxpanel.functional._linear import Status, least_squares, pooled_inverse, solve
from jaxpanel.inference._covariance import SANDWICHES, cluster_sums
from jaxpanel.inference._resampling import Draw, Sample
from jaxpanel.ops._averages import unit_weights
from jaxpanel.ops._eigen import leading_eigen
from jaxpanel.ops._kernel import Mask, Time, Weights, check_panel, divide, kernel, root
from jaxpanel.ops._moments import Moments, Projected, project, project_with_residuals
from jaxpanel.ops._restriction import Restriction, expand, substitute
from jaxpanel.ops._solve import matvec, symmetric_inverse


class RandomEffectsFit(NamedTuple):
    """The intercept and the slopes, their covariance, and the two variances."""

    params: Float[Array, "P"]
    cov: Float[Array, "P P"]
    resids: Float[Array, "N T"]
    """Net of each unit's mean residual; zero in masked cells."""
    sigma2: Float[Array, ""]
    effect_variance: Float[Array, ""]
    """As estimated. Where it is negative the fit uses zero, and is pooled least squares."""
    df_resid: Float[Array, ""]
    df_between: Float[Array, ""]
    """The units less the coefficients of the regression of their means. The fit is NaN unless it is positive."""
    status: Status


class Hausman(NamedTuple):
    """A chi-square statistic for the null that the effects are uncorrelated with the regressors."""

    statistic: Float[Array, ""]
    df: Int[Array, ""]
    definite: Bool[Array, ""]
    """False if the classical test's difference of covariances is not positive definite."""


class _Quasi(NamedTuple):
    """Each unit's quasi-demeaned columns (outcome, constant, regressors): its deviations plus `levels`."""

    moments: Moments
    levels: Float[Array, "N K"]
    centre: Float[Array, "C"]
    """The overall means, which are taken out of `levels` so that large ones cost no digits."""
    sigma2: Float[Array, ""]
    effect_variance: Float[Array, ""]
    df_between: Float[Array, ""]
    between: Bool[Array, "d"]
    """Which regressors vary between units."""


def with_constant(array: Array, axis: int, value: float = 0.0) -> Array:
    """The array with an entry for the constant between the outcome's and the regressors'."""
    outcome, regressors = jnp.split(array, [1], axis)
    return jnp.concatenate([outcome, jnp.full_like(outcome, value), regressors], axis)


def uncentred(params: Float[Array, "P"], centre: Float[Array, "P"]) -> Float[Array, "P"]:
    """Coefficients of variables less their means `centre` (outcome first), as those of the variables themselves."""
    return params.at[0].add(centre[0] - centre[1:] @ params[1:])


def _regress(gram: Array, spread: Array, size: Array) -> tuple[Array, Array, Array, Array]:
    """Slopes, inverse Gram matrix, residual sum of squares and which regressors count, from cross products."""
    bread, status = pooled_inverse(gram[1:, 1:], spread[1:], size[1:])
    params = bread @ gram[1:, 0]
    return params, bread, jnp.maximum(gram[0, 0] - params @ gram[1:, 0], 0), status.kept


def _within(moments: Moments, weights: Array) -> tuple[Array, Array, Array, Array]:
    """Within slopes, their classical covariance, the errors' variance, and which regressors vary within units."""
    total = jnp.tensordot(weights, moments.gram, 1)
    params, bread, squares, kept = _regress(total, weights @ moments.spread, weights @ moments.size)
    sigma2 = squares / (weights @ moments.dof - kept.sum().astype(squares.dtype))
    return params, sigma2 * bread, sigma2, kept


def _quasi_demean(moments: Moments, weights: Float[Array, "N"]) -> _Quasi:
    """Estimate the variances, in Baltagi and Chang's (1994) form for unbalanced panels, and transform."""
    rows, lengths = weights * moments.nobs, moments.nobs
    centre = rows @ moments.means / rows.sum()
    means, sigma2 = moments.means - centre[None], _within(moments, weights)[2]
    _, bread, squares, kept = _regress(cluster_sums(means, rows), weights @ moments.spread, weights @ moments.size)
    df_between = jnp.where(lengths > 0, weights, 0).sum() - 1 - kept.sum().astype(rows.dtype)
    lost = rows @ lengths / rows.sum() + (bread * cluster_sums(means[:, 1:], rows * lengths)).sum()
    effect_variance = jnp.where(df_between > 0, (squares - df_between * sigma2) / (rows.sum() - lost), jnp.nan)
    total = sigma2 + lengths * jnp.maximum(effect_variance, 0)
    levels = root(jnp.where(total == 0, 1, divide(sigma2, total)))[:, None] * with_constant(means, 1, 1.0)
    gram = (
        with_constant(with_constant(moments.gram, 1), 2) + lengths[:, None, None] * levels[:, None] * levels[:, :, None]
    )
    quasi = Moments(gram, with_constant(moments.means, 1, 1.0), with_constant(moments.spread, 1), lengths, lengths)
    return _Quasi(quasi, levels, centre, sigma2, effect_variance, df_between, kept)


def _coefficients(params: Array, cov: Array, centre: Array, restrict: Restriction | None) -> tuple[Array, Array]:
    change = jnp.eye(len(params), dtype=params.dtype).at[0, 1:].set(-centre[1:])
    return expand(restrict, uncentred(params, centre), change @ cov @ change.T)


@kernel("cov", "lags")
def random_effects(
    y: Array,
    x: Array,
    *,
    mask: Mask = None,
    restrict: Restriction | None = None,
    cov: str = "cluster",
    lags: int | None = None,
    time: Time = None,
    weights: Weights = None,
) -> RandomEffectsFit:
    """Feasible GLS with random unit effects. The intercept comes first. Arguments are as for `fixed_effects`."""
    check_panel(y, x, mask)
    check_option("cov", cov, SANDWICHES)
    counts = unit_weights(y, weights)
    within, residuals = project_with_residuals(*substitute(restrict, y, x, mask), None, mask)
    quasi = _quasi_demean(within.moments, counts)
    series = with_constant(within.series, 1) + quasi.levels[:, :, None]
    series = series if mask is None else jnp.where(mask[:, None], series, 0)
    fit = least_squares(Projected(series, quasi.moments), counts, cov=cov, lags=lags, time=time)
    return RandomEffectsFit(
        *_coefficients(fit.params, fit.cov, quasi.centre, restrict),
        resids=residuals(fit.params[None, 1:]),
        sigma2=quasi.sigma2,
        effect_variance=quasi.effect_variance,
        df_resid=fit.df_resid,
        df_between=quasi.df_between,
        status=Status(*(part[1:] for part in fit.status)),
    )


@kernel("cov")
def hausman(
    y: Array,
    x: Array,
    *,
    mask: Mask = None,
    restrict: Restriction | None = None,
    cov: str = "classical",
    weights: Weights = None,
) -> Hausman:
    """Test random effects against fixed effects.

    With `cov="classical"` it is Hausman's contrast of the two estimates. With `cov="cluster"` it is the Wald
    test of the within-transformed regressors added to the quasi-demeaned regression (Arellano 1993).
    """
    check_panel(y, x, mask)
    check_option("cov", cov, ("classical", "cluster"))
    counts, moments = unit_weights(y, weights), project(*substitute(restrict, y, x, mask), None, mask).moments
    (quasi, *_, between), size = _quasi_demean(moments, counts), moments.gram.shape[1] - 1
    spread, scale = counts @ quasi.spread, counts @ quasi.size
    if cov == "classical":
        fixed, fixed_cov, _, kept = _within(moments, counts)
        random, bread, squares, _ = _regress(jnp.tensordot(counts, quasi.gram, 1), spread, scale)
        kept &= between  # The contrasts of the others, such as period dummies, follow from these.
        units = divide(1.0, root(jnp.where(kept, jnp.diagonal(fixed_cov), 0)))
        gap = (fixed_cov - squares / (counts @ quasi.nobs - size - 1) * bread[1:, 1:]) * jnp.outer(units, units)
        gap, contrast = gap + jnp.diag((~kept).astype(y.dtype)), (fixed - random[1:]) * units
        values, vectors = leading_eigen(gap, size)
        return Hausman(jnp.abs(divide((contrast @ vectors) ** 2, values).sum()), kept.sum(), values[-1] > 0)
    cross = with_constant(moments.gram[:, 1:], 2)
    gram = jnp.block([[quasi.gram, cross.mT], [cross, moments.gram[:, 1:, 1:]]])
    spread, scale = (jnp.concatenate([part, part[2:]]) for part in (spread, scale))
    params, bread, _, kept = _regress(jnp.tensordot(counts, gram, 1), spread, scale)
    moves = (gram[:, 1:, 0] - matvec(gram[:, 1:, 1:], params[None])) @ bread[:, -size:]
    n_units = jnp.where(moments.nobs > 0, counts, 0).sum()
    inverse = symmetric_inverse(cluster_sums(moves, counts) * n_units / (n_units - 1), jnp.zeros(size, y.dtype))
    return Hausman(params[-size:] @ inverse.matrix @ params[-size:], inverse.kept.sum(), jnp.asarray(True))


def refit(sample: Sample, restrict: Restriction | None) -> Draw:
    """A bootstrap draw from a resampled panel."""
    return by_counts(sample, restrict)(unit_weights(sample.y))


def by_counts(sample: Sample, restrict: Restriction | None) -> Callable[[Array], Draw]:
    """Bootstrap draws from the number of times each unit was drawn. Each estimates the variances again."""
    moments = project(*substitute(restrict, *sample[:3]), None, sample.mask).moments

    def draw(counts: Array) -> Draw:
        quasi = _quasi_demean(moments, counts)
        fit = solve(quasi.moments, counts, method="pooled", cov="cluster")
        params, cov = _coefficients(fit.params, fit.cov, quasi.centre, restrict)
        return Draw(params, jnp.sqrt(jnp.diagonal(cov)))

    return draw
