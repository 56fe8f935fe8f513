"""Sieve CCE: nonparametric curves under common factors (Su and Jin 2012)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxpanel._errors import PanelError, check_option
from jaxpanel.functional._curve import Curve
from jaxpanel.functional._linear import Status
from jaxpanel.functional._pooled_curve import Design, coefficient_places, normal_equations, residuals_and_curve, totals
from jaxpanel.functional._proxies import average_space
from jaxpanel.functional._sieve_basis import BASES, build_sieve, candidates, rule_of_thumb, term_knots
from jaxpanel.functional._sieve_cv import held_out_error
from jaxpanel.functional._unit_curves import HeterogeneousFit, UnitCurves, UnitFit, combine
from jaxpanel.inference._covariance import SANDWICHES, UNIT_COVARIANCES, unit_covariance
from jaxpanel.inference._resampling import Sample
from jaxpanel.ops._averages import unit_weights, zero_masked
from jaxpanel.ops._basis import Groups, Sieve, check_groups, features, linear_columns
from jaxpanel.ops._blocks import map_units
from jaxpanel.ops._kernel import Mask, Time, Weights, check_panel, kernel
from jaxpanel.ops._moments import project_series, projection_width
from jaxpanel.ops._projection import Annihilator
from jaxpanel.ops._quantiles import panel_quantiles, quantiles
from jaxpanel.ops._solve import matvec, noise_floor, symmetric_inverse


class SieveFit(NamedTuple):
    """A pooled sieve."""

    params: Float[Array, "P"]
    """The slopes of the linear regressors."""
    cov: Float[Array, "P P"]
    curve: Curve
    resids: Float[Array, "N T"]
    df_resid: Float[Array, ""]
    active: tuple[Bool[Array, "..."], ...]
    """For each smooth term, which of its functions the regressors' values can support."""
    kept: Bool[Array, "K"]
    """Which coefficients are identified once the proxies are projected out."""
    lines: Float[Array, "K d"]
    """The coefficients that make the curve equal to each regressor."""
    cv: Float[Array, "candidates"] | None
    """The held-out error at each number of knots that was compared."""
    retained: Float[Array, ""]
    """The least share of any series' within variation that the projection leaves."""
    status: Status


@kernel("smooth", "heterogeneous", "knots", "basis", "averages", "trend", "cov", "lags")
def sieve_cce(
    y: Array,
    x: Array,
    *,
    mask: Mask = None,
    smooth: Groups | None = None,
    heterogeneous: bool = False,
    knots: Any = None,
    basis: str = "spline",
    averages: bool = True,
    common: Float[Array, "T q"] | None = None,
    trend: bool = False,
    cov: str | None = None,
    lags: int | None = None,
    time: Time = None,
    weights: Weights = None,
) -> Any:
    """Curves after projecting the cross-section averages out of each unit's series.

    Args:
        y: The outcome, (N, T).
        x: The regressors, (N, T, d).
        mask: True where a cell is observed.
        smooth: The columns of `x` in each smooth term, such as `((0,), (1, 2))`; one term for each by
            default. The other columns enter linearly.
        heterogeneous: Whether each unit has its own curve. The result is then a `HeterogeneousFit`, and
            otherwise a `SieveFit`.
        knots: A number of knots, `"cv"`, or a tuple with a number or a tuple of positions for each term.
            By default floor(n^(1/5)), where n is N T when pooled and T otherwise.
        basis: `"spline"`, or `"hermite"` for polynomials of degree 3 + knots.
        averages: False leaves the averages out. That is the paper's naive estimator, or with the true
            factors in `common` its infeasible one.
        common: Observed common factors.
        trend: Whether each unit has its own linear trend.
        cov: As for the front end.
        lags: The Bartlett window.
        time: Each period's place on the time grid.
        weights: How many times each unit counts.
    """
    check_panel(y, x, mask)
    check_option("basis", basis, BASES)
    groups, counts = check_groups(smooth, x.shape[2]), unit_weights(y, weights)
    settings, rows = term_knots(knots, groups, basis), y.shape[1] if heterogeneous else y.size
    settings = tuple(rule_of_thumb(rows) if setting is None else setting for setting in settings)
    space = average_space(Sample(y, x, mask, common, time), weights, trend=trend, averages=averages)
    design = Design(y, x, mask, counts, space, None)
    if heterogeneous:
        return _heterogeneous(design, groups, basis, settings, cov or UNIT_COVARIANCES[0], lags, time)
    return _pooled(design, groups, basis, settings, cov or "cluster", lags, time)


def _pooled_basis(design: Design, smooth: Groups, family: str, settings: tuple[Any, ...], chosen: Any) -> Sieve:
    y, x, mask = zero_masked(*design[:3])
    shares = design.weights[:, None] * (jnp.ones_like(y) if mask is None else mask.astype(y.dtype))
    layout = [(candidates(y.size)[-1], chosen) if setting == "cv" else (setting, setting) for setting in settings]
    return build_sieve(x, shares, lambda v, p: panel_quantiles(v, p, mask, design.weights), smooth, family, layout)


def _pooled(
    design: Design, smooth: Groups, family: str, settings: tuple[Any, ...], cov: str, lags: int | None, time: Time
) -> SieveFit:
    check_option("cov", cov, SANDWICHES)
    chosen = scores = None
    if "cv" in settings:
        fixed, numbers = jax.tree.map(lax.stop_gradient, design), jnp.array(candidates(design.y.size))
        scores = lax.map(
            lambda count: held_out_error(fixed._replace(basis=_pooled_basis(fixed, smooth, family, settings, count))),
            numbers,
        )
        chosen = numbers[scores.argmin()]
    design = design._replace(basis=_pooled_basis(design, smooth, family, settings, chosen))
    sums, linear, n_regressors = totals(design), design.linear, design.x.shape[2]
    normal = normal_equations(sums, linear, n_regressors)
    bread, kept = symmetric_inverse(normal.gram, normal.floor)
    df_resid = sums.dof - kept.sum().astype(bread.dtype)
    resids, curve = residuals_and_curve(design, sums, normal, bread, df_resid, cov=cov, lags=lags, time=time)
    loose = jnp.where(kept[None], 0, jnp.eye(len(kept), dtype=bread.dtype) - bread @ normal.gram)
    lines = bread @ sums.gram[coefficient_places(linear, n_regressors, len(sums.gram)), 1 : 1 + n_regressors]
    count, failed = len(linear), jnp.where(normal.status.kept.all(), 0, jnp.nan).astype(bread.dtype)
    curve = curve._replace(coefficients=curve.coefficients + failed, unidentified=lax.stop_gradient(loose))
    slopes = curve.coefficients[:count], curve.cov[:count, :count]
    return SieveFit(
        *slopes, curve, resids, df_resid, design.basis.active, kept, lines, scores, sums.retained, normal.status
    )


def _heterogeneous(
    design: Design, smooth: Groups, family: str, settings: tuple[Any, ...], cov: str, lags: int | None, time: Time
) -> HeterogeneousFit:
    check_option("cov", cov, UNIT_COVARIANCES)
    if "cv" in settings:
        raise PanelError("knots='cv' predicts each unit from the others' curve, so it needs a pooled model.")
    count = len(linear_columns(smooth, design.x.shape[2]))

    def own_basis(x: Array, shares: Array) -> Sieve:
        layout = [(setting, setting) for setting in settings]
        return build_sieve(x[None], shares[None], lambda v, p: quantiles(v[0], p, shares > 0), smooth, family, layout)

    def fit(block: tuple[Array, Array, Array | None]) -> UnitFit:
        y, x, mask = zero_masked(*block)
        basis = jax.vmap(own_basis)(x, jnp.ones_like(y) if mask is None else mask.astype(y.dtype))
        return _own_regressions(basis, y, x, mask, design.space, count, cov=cov, lags=lags, time=time)

    one = jax.eval_shape(lambda x: features(own_basis(x, x[:, 0]), x), design.x[0])
    width = projection_width(one.shape[0] + 1, design.y.shape[1], design.space, design.mask)
    return combine(map_units(fit, design[:3], width=width), *design[:5])


def _own_regressions(
    basis: Sieve, y: Array, x: Array, mask: Array | None, space: Annihilator, n_linear: int, **variance: Any
) -> UnitFit:
    series, moments = project_series(jnp.concatenate([y[:, None], jax.vmap(features)(basis, x)], axis=1), space, mask)
    bread, kept = symmetric_inverse(moments.gram[:, 1:, 1:], noise_floor(moments.spread, moments.size)[:, 1:])
    coefficients = matvec(bread, moments.gram[:, 1:, 0])
    resids = series[:, 0] - (series[:, 1:] * coefficients[:, :, None]).sum(1)
    active = jax.vmap(lambda unit: unit.active)(basis)
    needed = jnp.concatenate([jnp.ones((len(y), n_linear), bool), *active], axis=1)
    df_resid = moments.dof - kept.sum(1).astype(y.dtype)
    cov = unit_covariance(series[:, 1:], bread, resids, moments.nobs, df_resid, **variance)
    curve = UnitCurves(Curve(basis, coefficients, cov, moments.means[:, 1:]))
    return UnitFit(
        curve, coefficients[:, :n_linear], resids, df_resid, (kept == needed).all(1) & (df_resid > 0), active
    )
