"""Smooth, unit-specific time trends with a factor structure (Kneip, Sickles and Song 2012)."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxpanel._errors import PanelError, check_count, check_option
from jaxpanel.functional import _kss_steps as steps
from jaxpanel.functional._kss_inference import (
    loadings_and_errors,
    normalised_factors,
    residuals_and_covariance,
    sensitivity,
)
from jaxpanel.functional._kss_selection import (
    SELECTIONS,
    KappaPath,
    cross_validation,
    default_selection,
    generalised_cross_validation,
    least,
    search_kappa,
)
from jaxpanel.functional._linear import Status
from jaxpanel.inference._covariance import SANDWICHES
from jaxpanel.ops._averages import unit_weights
from jaxpanel.ops._kernel import Mask, Time, Weights, check_panel, kernel
from jaxpanel.ops._projection import orthonormal_rows
from jaxpanel.ops._restriction import Restriction, expand, substitute
from jaxpanel.ops._smoother import default_kappas, spline_spectrum


class KSSFit(NamedTuple):
    """A KSS fit. Factors and loadings have zeros in their columns from `n_factors` on."""

    params: Float[Array, "P"]
    cov: Float[Array, "P P"]
    resids: Float[Array, "N T"]
    kappa: Float[Array, ""]
    n_factors: Int[Array, ""]
    factors: Float[Array, "T L"]
    loadings: Float[Array, "N L"]
    loading_errors: Float[Array, "N L"]
    mean_function: Float[Array, "T"]
    """Each period's mean of the outcome less the regressors' part."""
    sigma2: Float[Array, ""]
    df_resid: Float[Array, ""]
    n_units: Float[Array, ""]
    eigenvalues: Float[Array, "T"]
    effect_cov: Float[Array, "T T"]
    """The covariance of the smoothed first-step residuals, to which those eigenvalues belong."""
    smoother: Float[Array, "T T"]
    dimension: Float[Array, "K 7"]
    """For 0, 1, ... factors: the statistic (26), then Bai and Ng's PC1 to PC3 and IC1 to IC3."""
    path: KappaPath | None
    """None if kappa was one number."""
    status: Status
    balanced: Bool[Array, ""]
    """False if the mask leaves a hole in a unit that counts. `params` is then NaN."""


def default_max_factors(n_units: int, n_periods: int) -> int:
    """The paper's eight, or half the panel's shorter side if that is less."""
    return min(8, min(n_units, n_periods) // 2)


def _counted(y: Array, mask: Array | None, weights: Array | None) -> tuple[Array, Array]:
    """The weights, zero for a unit that is masked throughout, and whether the others are complete."""
    counts = unit_weights(y, weights)
    if mask is None:
        return counts, jnp.asarray(True)
    counts = jnp.where(mask.any(1), counts, 0)
    return counts, jnp.where(mask.all(1), 0, counts).sum() == 0


def _check_factors(name: str, count: int, n_periods: int) -> int:
    if check_count(name, count) >= n_periods:
        raise PanelError(f"{name} must be less than the {n_periods} periods, not {count}.")
    return count


@kernel("n_factors", "update", "selection", "criterion", "max_factors", "order", "cov", "lags", "dof_correction")
def kss(
    y: Array,
    x: Array,
    *,
    mask: Mask = None,
    kappa: Any = None,
    n_factors: int | None = None,
    update: bool = True,
    selection: str | None = None,
    criterion: str = "test",
    max_factors: int | None = None,
    alpha: Float[Array, ""] | float = 0.01,
    order: int = 2,
    restrict: Restriction | None = None,
    cov: str = "cluster",
    lags: int | None = None,
    dof_correction: bool = True,
    time: Time = None,
    weights: Weights = None,
) -> KSSFit:
    """Slopes, and effects that are combinations of a few smooth functions of time.

    Args:
        y: The outcome, (N, T).
        x: The regressors, (N, T, d).
        mask: It may hide whole units only: the estimator needs a balanced panel.
        kappa: The spline's penalty, or a vector of candidates. By default a wide grid is searched.
        n_factors: The number of factors. By default `criterion` chooses it.
        update: Whether to estimate the slopes again with the factors projected out.
        selection: `"cv"` or `"gcv"`, the score for the candidates. By default `"cv"` unless the panel is large.
        criterion: `"test"` for the test (26), or Bai and Ng's `"pc1"` to `"pc3"` and `"ic1"` to `"ic3"`.
        max_factors: The most factors considered.
        alpha: The level of the test.
        order: The derivative that the spline penalises.
        restrict: Restrictions on the slopes, from `jaxpanel.ops.linear_restriction`.
        cov: The covariance, as for the front end.
        lags: The Bartlett window of `"hac"` and `"driscoll_kraay"`.
        dof_correction: Whether the errors' variance allows for the loadings and slopes. The paper's does not.
        time: Each period's place on the time grid, where some periods are skipped for all units.
        weights: How many times each unit counts.
    """
    check_panel(y, x, mask)
    check_option("cov", cov, SANDWICHES)
    check_option("criterion", criterion, steps.FACTOR_CRITERIA)
    check_option("selection", selection, (None, *SELECTIONS))
    n_periods = y.shape[1]
    cap = (
        default_max_factors(*y.shape) if max_factors is None else _check_factors("max_factors", max_factors, n_periods)
    )
    most = cap if n_factors is None else _check_factors("n_factors", n_factors, n_periods)
    spectrum = spline_spectrum(n_periods, order, time, y.dtype)
    counts, balanced = _counted(y, mask, weights)
    series, totals = steps.rotate(*substitute(restrict, y, x, mask), mask, counts, spectrum)

    def choose(table: Array) -> Array:
        if n_factors is not None:
            return jnp.int32(n_factors)
        return steps.count_factors(table, criterion, jnp.asarray(alpha, y.dtype))

    kappa, path = jnp.asarray(default_kappas(n_periods, order) if kappa is None else kappa, y.dtype), None
    if kappa.ndim > 1 or kappa.size == 0:
        raise PanelError(f"kappa must be a number or a vector of candidates, not an array of shape {kappa.shape}.")
    if kappa.ndim:
        selection = selection or default_selection(*x.shape)
        path = search_kappa(series, counts, totals, spectrum, kappa, choose, most=max(cap, most), selection=selection)
        kappa = kappa[least(path.scores)]

    step = steps.smooth(totals, spectrum, kappa)
    table = steps.dimension_table(totals, step, max(cap, most))
    count = choose(table if path is None else path.dimension)
    space = steps.factor_space(step, count, most)
    outside = steps.complement(space)
    slopes = steps.weighted_slopes(totals, outside) if update else step.slopes
    moved = sensitivity(totals, step, slopes.params, count, most) if update else None
    df_resid = (totals.n_units - 1) * n_periods
    if dof_correction:
        df_resid -= (totals.n_units - 1) * count.astype(y.dtype) + slopes.params.shape[0]
    resids, sigma2, variance = residuals_and_covariance(
        series, counts, step, slopes, outside, moved, spectrum, df_resid=df_resid, cov=cov, lags=lags, time=time
    )
    factors = normalised_factors(space, totals.residual_products(slopes.params), count, spectrum)
    loadings, errors = loadings_and_errors(series, spectrum.vectors.T @ factors, slopes.params, variance, sigma2)

    status = Status(*map(jnp.minimum, step.slopes.status, slopes.status))
    failed = jnp.where(status.kept.all() & balanced & (kappa >= 0), 0, jnp.nan).astype(y.dtype)
    turn = spectrum.vectors * step.kept[None]
    return KSSFit(
        *expand(restrict, slopes.params + failed, variance + failed),
        resids=resids if mask is None else jnp.where(mask, resids, 0),
        kappa=kappa,
        n_factors=count,
        factors=factors,
        loadings=loadings,
        loading_errors=errors,
        mean_function=totals.means @ steps.combination(slopes.params),
        sigma2=sigma2,
        df_resid=df_resid,
        n_units=totals.n_units,
        eigenvalues=step.values / totals.n_units,
        effect_cov=turn @ step.residual_products @ turn.T / totals.n_units,
        smoother=turn @ spectrum.vectors.T,
        dimension=table,
        path=path,
        status=status,
        balanced=balanced,
    )


@kernel("n_factors", "selection", "order")
def kss_score(
    y: Array,
    x: Array,
    *,
    kappa: Float[Array, ""] | float,
    n_factors: int,
    selection: str = "cv",
    order: int = 2,
    time: Time = None,
    weights: Weights = None,
) -> Float[Array, ""]:
    """The score by which `kss` chooses kappa, differentiable in kappa and in the data."""
    check_panel(y, x)
    check_option("selection", selection, SELECTIONS)
    count, counts = jnp.int32(_check_factors("n_factors", n_factors, y.shape[1])), unit_weights(y, weights)
    spectrum = spline_spectrum(y.shape[1], order, time, y.dtype)
    series, totals = steps.rotate(y, x, None, counts, spectrum)
    step = steps.smooth(totals, spectrum, jnp.asarray(kappa, y.dtype))
    if selection == "gcv":
        return generalised_cross_validation(totals, step, n_factors)[-1]
    return cross_validation(series, counts, totals, step, count, n_factors, differentiable=True)


@kernel()
def kss_specification(fit: KSSFit, basis: Float[Array, "T q"]) -> Float[Array, ""]:
    """The statistic (27) for the null that every unit's effect lies in the span of `basis`.

    It is standard normal under the null, and large values reject.
    """
    rows = orthonormal_rows(orthonormal_rows(basis.T) @ fit.smoother)
    outside = steps.complement(rows.T)
    noise = fit.smoother @ outside @ fit.smoother
    variation = fit.n_units * (outside * fit.effect_cov).sum()
    return steps.excess_variation(variation, jnp.trace(noise), (noise**2).sum(), fit.sigma2, fit.n_units)
