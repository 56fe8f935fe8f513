"""Least squares with interactive fixed effects (Bai 2009)."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxpanel._errors import PanelError, check_count, check_option
from jaxpanel.functional import _fixed_effects
from jaxpanel.functional._cross_products import concentration, cross_products, orthonormaliser
from jaxpanel.functional._interactive_errors import error_sums, split
from jaxpanel.functional._linear import Status, pooled_inverse
from jaxpanel.functional._profile import Search, differentiable, minimise, residual_products
from jaxpanel.inference._covariance import SANDWICHES, covariance
from jaxpanel.inference._factor_number import CRITERIA, chosen_number, factor_criteria
from jaxpanel.inference._resampling import Draw, Sample
from jaxpanel.ops._averages import stack_columns, unit_weights
from jaxpanel.ops._eigen import leading_eigen, signed
from jaxpanel.ops._kernel import Mask, Time, Weights, check_panel, divide, kernel, root
from jaxpanel.ops._lapack import eigh
from jaxpanel.ops._moments import Projected, with_moments
from jaxpanel.ops._projection import orthonormal_rows

EFFECTS = ("both", "unit", "time", "none")


class InteractiveFit(NamedTuple):
    """An interactive-effects fit. Columns of `factors` and `loadings` from `n_factors` on are zero."""

    params: Float[Array, "d"]
    cov: Float[Array, "d d"]
    resids: Float[Array, "N T"]
    """Those of the least-squares fit, also where `params` is corrected."""
    n_factors: Int[Array, ""]
    factors: Float[Array, "T K"]
    """Orthogonal, with mean square one."""
    loadings: Float[Array, "N K"]
    eigenvalues: Float[Array, "M"]
    """Of the cross product of the outcome less the slopes' part and the additive effects, over N T."""
    criteria: Float[Array, "K+1 7"] | None
    """PC1 to PC3, IC1 to IC3 and the eigenvalue ratio for each number of factors; None if that was given."""
    bias: Float[Array, "d"]
    """The estimated bias of the least-squares slopes."""
    concentration: Float[Array, ""]
    """How unevenly what the factors leave of the regressors is spread over directions; one for white noise."""
    converged: Bool[Array, ""]
    starts: Search
    """The slopes, sum of squares, steps and convergence from each starting point."""
    df_resid: Float[Array, ""]
    status: Status


def factor_room(n_units: int, n_periods: int, effects: str) -> int:
    """The number of factors that would fit the panel exactly."""
    return min(n_units - (effects in ("time", "both")), n_periods - (effects in ("unit", "both")))


def default_max_factors(n_units: int, n_periods: int) -> int:
    """Eight, as in Bai and Ng (2002), or a third of the panel's shorter side if that is less."""
    return min(8, min(n_units, n_periods) // 3)


def _without_effects(y: Array, x: Array, weights: Array, effects: str) -> Projected:
    if effects != "none":
        return _fixed_effects.remove_effects(y, x, None, weights, effects)[0]
    series = stack_columns(y, x)
    return with_moments(series, series, None, 0.0)


@kernel("n_factors", "effects", "criterion", "max_factors", "starts", "bias_correction", "cov", "lags")
def interactive_effects(
    y: Array,
    x: Array,
    *,
    mask: Mask = None,
    n_factors: int | None = None,
    effects: str = "both",
    criterion: str = "ic2",
    max_factors: int | None = None,
    starts: int = 8,
    bias_correction: str | None = None,
    cov: str = "cluster",
    lags: int | None = None,
    time: Time = None,
    weights: Weights = None,
) -> InteractiveFit:
    """Slopes, factors and loadings that together minimise the sum of squares of a balanced panel.

    Derivatives are those of the minimum found, with the number of factors held fixed.

    Args:
        y: The outcome, (N, T).
        x: The regressors, (N, T, d).
        mask: True where a cell is observed. A hole in a unit that counts makes `params` NaN.
        n_factors: The number of factors. By default `criterion` chooses it, inside the trace.
        effects: The additive effects: `"both"`, `"unit"`, `"time"` or `"none"`.
        criterion: One of `"pc1"` to `"pc3"`, `"ic1"` to `"ic3"`, or `"er"` for the eigenvalue ratio.
        max_factors: The most that it may choose; min(8, N // 3, T // 3) by default.
        starts: The number of starting points.
        bias_correction: `"analytic"` subtracts the estimated bias from `params`.
        cov: The covariance, as for the front end.
        lags: The Bartlett window of `"hac"` and `"driscoll_kraay"`.
        time: Each period's place on the time grid, where some periods are skipped for all units.
        weights: How many times each unit counts.
    """
    check_panel(y, x, mask)
    check_option("effects", effects, EFFECTS)
    check_option("criterion", criterion, CRITERIA)
    check_option("bias_correction", bias_correction, (None, "analytic"))
    check_option("cov", cov, SANDWICHES)
    name, given = ("max_factors", max_factors) if n_factors is None else ("n_factors", n_factors)
    most = default_max_factors(*y.shape) if given is None else check_count(name, given)
    if most >= factor_room(y.shape[0], y.shape[1], effects):
        raise PanelError(f"{name}={most} leaves no residual in a panel of {y.shape[0]} x {y.shape[1]}.")
    fit = fit_up_to(
        y,
        x,
        mask=mask,
        n_factors=-1 if n_factors is None else n_factors,
        most=most,
        starts=check_count("starts", starts, 1),
        corrected=bias_correction is not None,
        effects=effects,
        criterion=criterion,
        cov=cov,
        lags=lags,
        time=time,
        weights=weights,
    )
    return fit if n_factors is None else fit._replace(criteria=None)


@kernel("most", "effects", "criterion", "starts", "cov", "lags")
def fit_up_to(
    y: Array,
    x: Array,
    *,
    mask: Mask,
    n_factors: Int[Array, ""] | int,
    most: int,
    effects: str,
    criterion: str,
    starts: int,
    corrected: Bool[Array, ""] | bool,
    cov: str,
    lags: int | None,
    time: Time,
    weights: Weights = None,
) -> InteractiveFit:
    """One compiled program for any number of factors up to `most`. A negative number is chosen by `criterion`."""
    counts, holes = unit_weights(y, weights), jnp.array(False)
    n_units, n_periods = counts.sum(), y.shape[1]
    if mask is not None:
        y, x, holes = jnp.where(mask, y, 0), jnp.where(mask[:, :, None], x, 0), (~mask.all(1) & (counts > 0)).any()
    series, moments = _without_effects(y, x, counts, effects)
    sizes = counts @ moments.spread[:, 1:], counts @ moments.size[:, 1:]
    gram = lax.stop_gradient(jnp.tensordot(counts, moments.gram, 1))
    rows = orthonormaliser(gram, *lax.stop_gradient(sizes))
    products, scale = cross_products(series, rows, counts), 1 / rows[0, 0]

    def slopes(found: Array) -> Array:
        return (found @ rows[1:, 1:] - jnp.broadcast_to(rows[0, 1:], found.shape)) * scale

    def criteria(values: Array) -> Array:
        return factor_criteria(values * scale**2, lax.stop_gradient(n_units), n_periods, most)

    origin = rows[1:, 1:] @ gram[1:, 1:] @ rows[0, 1:]
    best, every, count, table = _search(products, origin, n_factors, most, starts, criteria, criterion)
    found = differentiable(products, best.params, most, count)
    params = slopes(found)
    values, factors = leading_eigen(residual_products(products, found), most, count)
    uneven = concentration(*lax.stop_gradient((products, factors)))
    if n_periods > y.shape[0] and most:
        errors = series[:, 0] - (series[:, 1:] * params[None, :, None]).sum(1)
        factors = signed(orthonormal_rows((factors * root(counts)[:, None]).T @ errors).T)

    parts, by_unit = split(series, params, factors, counts), effects in ("unit", "both")
    left, sums, shift = error_sums(series, factors, parts, counts, unit_effects=by_unit, cov=cov, lags=lags, time=time)
    bread, status = pooled_inverse(left, *sizes)
    used = count.astype(y.dtype)
    rows_left, columns_left = n_units - int(effects in ("time", "both")) - used, n_periods - int(by_unit) - used
    df_resid = rows_left * columns_left - x.shape[2]
    variance = covariance(
        cov, bread, sums, n_units=n_units, nobs=n_units * n_periods, df_resid=df_resid, lags=lags, time=time
    )
    if cov == "cluster":  # Each factor takes one dimension from the units' scores.
        variance = variance * divide(n_units - 1, n_units - 1 - used)
    failed, bias = jnp.where(status.kept.all() & ~holes, 0, jnp.nan).astype(y.dtype), bread @ shift
    return InteractiveFit(
        params=jnp.where(corrected, params - bias, params) + failed,
        cov=variance + failed,
        resids=parts.resids,
        n_factors=count,
        factors=factors * math.sqrt(n_periods),
        loadings=parts.loadings / math.sqrt(n_periods),
        eigenvalues=values * scale**2 / (n_units * n_periods),
        criteria=table,
        bias=bias,
        concentration=uneven / (1 / rows_left + 1 / columns_left),
        converged=best.converged,
        starts=every._replace(params=slopes(every.params), objective=every.objective * scale**2),
        df_resid=df_resid,
        status=status,
    )


def _search(
    products: Array,
    origin: Array,
    n_factors: Array | int,
    most: int,
    starts: int,
    criteria: Callable[[Array], Array],
    criterion: str,
) -> tuple[Search, Search, Array, Array]:
    """The best minimum, every start's, the number of factors and the criteria for it.

    Slopes are consistent with too many factors (Moon and Weidner 2015), so a first round with `most` gives
    residuals from which to choose the number.
    """
    products, origin = lax.stop_gradient((products, origin))
    points = jax.jit(lambda count: minimise(products, origin, most, count, starts))

    def advance(state: Any) -> Any:
        _, _, given, table, _ = state
        best, every = points(jnp.where(given < 0, most, given))
        values = eigh(residual_products(products, best.params))[0][::-1]
        table = jnp.where(given < 0, criteria(values), table)
        count = jnp.where(given < 0, chosen_number(table, criterion), given)
        return best, every, count, table, (given < 0) & (count < most)

    given = jnp.asarray(n_factors).astype(jnp.int32)
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(points, given))
    table = jnp.zeros((most + 1, len(CRITERIA)), products.dtype)
    first: Any = (*blank, given, table, jnp.array(True))
    return lax.while_loop(lambda state: state[-1], advance, first)[:4]


def refit(sample: Sample, _: None, **options: Any) -> Draw:
    """A bootstrap draw from a resampled panel. It fails if it does not converge."""
    fit = interactive_effects(sample.y, sample.x, time=sample.time, **options)
    return Draw(jnp.where(fit.converged, fit.params, jnp.nan), jnp.sqrt(jnp.diagonal(fit.cov)))


def by_counts(sample: Sample, _: None, **options: Any) -> Callable[[Array], Draw]:
    """Bootstrap draws from the number of times each unit was drawn."""
    return lambda counts: refit(sample, None, weights=counts, **options)
