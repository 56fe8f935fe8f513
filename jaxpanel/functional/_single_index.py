"""The single-index model in closed form (Dong, Gao and Peng 2015)."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxpanel._errors import PanelError, check_count, check_option
from jaxpanel.functional._curve import Curve
from jaxpanel.functional._index_order import default_max_order, fit_orders, rolling_errors
from jaxpanel.functional._index_solve import (
    Coordinates,
    Index,
    best_degree,
    normalising,
    polynomial,
    solve_index,
    turning,
    unit,
)
from jaxpanel.functional._linear import Status
from jaxpanel.functional._pooled_curve import Design, normal_equations, residuals, residuals_and_curve, totals
from jaxpanel.functional._proxies import average_space
from jaxpanel.inference._covariance import SANDWICHES
from jaxpanel.inference._resampling import Sample
from jaxpanel.ops._averages import pooled_moments, unit_weights
from jaxpanel.ops._hermite import Hermite
from jaxpanel.ops._kernel import Mask, Time, Weights, check_panel, divide, kernel, root
from jaxpanel.ops._solve import whitening

METHODS = ("closed_form", "profile")
COVARIANCES = ("driscoll_kraay", *(cov for cov in SANDWICHES if cov != "driscoll_kraay"), "paper")

_UNDERSMOOTH = 2


class SingleIndexFit(NamedTuple):
    """The index, its link and the unrestricted polynomial."""

    params: Float[Array, "d"]
    """A unit vector whose first entry is positive."""
    cov: Float[Array, "d d"]
    curve: Curve
    """The link at the index of a point, as a function of the regressors."""
    link: Curve
    """The same as a function of the index. Its points have one column."""
    unrestricted: Curve
    resids: Float[Array, "N T"]
    df_resid: Float[Array, ""]
    """That of the unrestricted polynomial, from whose residuals the covariance comes."""
    order: Int[Array, ""]
    link_order: Int[Array, ""]
    """Two more than an order that GCV chose, as far as orders were compared, and otherwise the same."""
    complete: Bool[Array, "O"]
    """For each order that was compared, whether all its terms are identified. The closed form needs that."""
    degree: Int[Array, ""]
    """The degree of the terms that the index was read from."""
    strength: Float[Array, ""]
    """Their coefficients' sum of squares over their variance. Under 10 the index is unreliable."""
    first_order: Float[Array, "d"]
    """The first-order coefficients, which are c1 times the index, in the regressors' own units."""
    first_order_cov: Float[Array, "d d"]
    lack_of_fit: Float[Array, "2"]
    """The F ratio of the link against the unrestricted polynomial of its order, and its restrictions."""
    converged: Bool[Array, ""]
    iterations: Int[Array, ""]
    status: Status


def _design(sample: Sample, weights: Weights, order: int, *, averages: bool, trend: bool) -> tuple[Design, Array]:
    """The design of the unrestricted polynomial, and the regressors' covariance."""
    y, x, mask = sample[:3]
    counts = unit_weights(y, weights)
    mean, cov = pooled_moments(x, mask, counts)
    space = average_space(sample, weights, trend=trend, averages=averages)
    return Design(y, x, mask, counts, space, Hermite(mean, whitening(cov), order)), cov


def raw_coordinates(basis: Hermite, cov: Float[Array, "d d"]) -> Coordinates:
    """The regressors themselves."""
    matrix = jnp.asarray(basis.whitening)
    return Coordinates(-matrix @ basis.mean, matrix, cov @ matrix.T)


@kernel("order", "max_order", "method", "standardize", "degree", "averages", "trend", "cov", "lags", "leverage")
def single_index(
    y: Array,
    x: Array,
    *,
    mask: Mask = None,
    order: int | None = None,
    max_order: int | None = None,
    method: str = "closed_form",
    standardize: bool = True,
    degree: int | None = None,
    averages: bool = False,
    common: Float[Array, "T q"] | None = None,
    trend: bool = False,
    cov: str = "driscoll_kraay",
    lags: int | None = None,
    leverage: bool = True,
    time: Time = None,
    weights: Weights = None,
) -> SingleIndexFit:
    """The direction in which the regressors act on the outcome, and the function through which they do.

    Args:
        y: The outcome, (N, T).
        x: The regressors, (N, T, d).
        mask: True where a cell is observed.
        order: The paper's k: the link is a polynomial of degree k - 1. By default GCV chooses it.
        max_order: The highest that GCV compares. By default it depends on the shapes.
        method: `"closed_form"`, or `"profile"` to minimise the squared residuals from there.
        standardize: Whether the coefficients are read in centred and whitened regressors.
        degree: The paper's m0, the degree of the terms that the index is read from. By default the lowest
            that is strong, or without `standardize` the first.
        averages: Whether the cross-section averages are projected out too.
        common: Observed common factors.
        trend: Whether each unit has its own linear trend.
        cov: As for the front end.
        lags: The Bartlett window.
        leverage: Whether the covariance inflates each residual by its leverage, as HC3 does.
        time: Each period's place on the time grid.
        weights: How many times each unit counts.
    """
    check_option("method", method, METHODS)
    check_option("cov", cov, COVARIANCES[: len(COVARIANCES) - (method == "profile")])
    check_panel(y, x, mask)
    orders = np.array(candidate_orders(order, max_order, degree, x.shape[2], y.size))
    design, spread = _design(Sample(y, x, mask, common, time), weights, int(orders[-1]), averages=averages, trend=trend)
    basis, sums = design.basis, totals(design)
    normal = normal_equations(sums, (), x.shape[2])
    fits = fit_orders(sums, normal, basis.terms, orders)
    best = lax.stop_gradient(jnp.where(fits.complete | (method == "profile"), fits.gcv, jnp.inf)).argmin()
    # GCV balances bias against variance, and an interval needs less bias than that.
    higher = jnp.minimum(best + _UNDERSMOOTH, len(orders) - 1)
    (lower, coefficients, complete, df_lower, squares, _), bread = (part[best] for part in fits), fits.bread[higher]
    chosen, df_resid = jnp.asarray(orders, jnp.int32)[best], fits.df_resid[higher]
    fit = polynomial(normal[:2], bread, lower, jnp.asarray(orders, jnp.int32)[higher])

    read: Any = degree or 1
    if standardize and degree is None:
        read = best_degree(coefficients, jnp.diagonal(lower) * squares / df_lower, basis.terms)
    coordinates = None if standardize else raw_coordinates(basis, spread)
    index = solve_index(
        fit, basis.terms, coordinates, read, basis.whitening[:, 0], method=method, pivot=not standardize
    )
    errors: dict[str, Any] = {"cov": cov, "lags": lags, "leverage": leverage and cov != "classical"}
    errors = {"cov": "hac", "lags": 0} if cov == "paper" else errors
    free = residuals_and_curve(design, sums, normal, bread, df_resid, time=time, **errors)[1]
    loose = (basis.terms.degrees[1:].astype(np.int32) < chosen) & (jnp.diagonal(lower) == 0)
    loose = jnp.where(loose[None], jnp.eye(len(bread), dtype=y.dtype) - fit.lowering[1:, 1:], 0)
    variance = jnp.pad(free.cov, (1, 0))

    def sandwich(jacobian: Array) -> Array:
        return jacobian @ variance @ jacobian.T

    vector, pointer = index.direction @ basis.whitening, basis.whitening.T @ index.pointer
    jacobian = divide(pointer, root(vector @ vector)) if cov == "paper" else normalising(vector) @ pointer
    turn = normalising(index.direction) @ index.pointer
    failed = jnp.where(normal.status.kept.all() & (complete | (method == "profile")), 0, jnp.nan).astype(y.dtype)
    restricted, link = _curves(index, turn, free, variance, failed)
    used, slope = index.reading.used, basis.whitening.T @ index.reading.slope
    strength = divide(((used @ fit.coefficients) ** 2).sum(), jnp.trace(sandwich(used)))
    gap = fit.coefficients - index.link.terms @ index.link.coefficients
    restrictions = sums.dof - df_resid - (jnp.asarray(fit.order).astype(y.dtype) + x.shape[2] - 2)
    excess = divide(gap @ fit.gram @ gap * df_resid, restrictions * fits.squares[higher])
    return SingleIndexFit(
        params=unit(vector) + failed,
        cov=sandwich(jacobian) + failed,
        curve=restricted,
        link=link,
        unrestricted=Curve(
            basis, coefficients, sandwich(fit.lowering[1:]), free.centre, None, lax.stop_gradient(loose)
        ),
        resids=residuals(design, restricted),
        df_resid=df_resid,
        order=chosen,
        link_order=jnp.asarray(fit.order),
        complete=fits.complete,
        degree=jnp.asarray(read, jnp.int32),
        strength=divide(1.0, jnp.trace(sandwich(turn))) if method == "profile" else strength,
        first_order=slope @ fit.coefficients,
        first_order_cov=sandwich(slope),
        lack_of_fit=jnp.stack([excess, restrictions]),
        converged=index.converged,
        iterations=index.iterations,
        status=normal.status,
    )


def candidate_orders(order: Any, max_order: Any, degree: Any, n_regressors: int, rows: int) -> range:
    """The given order, or those that GCV compares."""
    if n_regressors < 2:
        raise PanelError("An index needs two or more regressors. For a curve in one, use sieve_cce or kernel_ridge.")
    least = 2 if degree is None else check_count("degree", degree, 1) + 1
    if order is not None:
        if max_order is not None:
            raise PanelError("max_order limits the choice of the order, and has no effect when order is given.")
        least = check_count("order" + f", with degree={degree}," * (least > 2), order, least)
        return range(least, least + 1)
    if max_order is None:
        return range(least, max(default_max_order(n_regressors, rows), least) + 1)
    return range(least, check_count("max_order", max_order, least) + 1)


def _curves(
    index: Index, turn: Float[Array, "d Q"], free: Curve, variance: Float[Array, "Q Q"], failed: Array
) -> tuple[Curve, Curve]:
    """The link as a function of the regressors and of the index, with errors that allow for the index's own.

    The link's errors take the index's sample mean as the origin. Otherwise they would grow with the regressors' levels.
    """
    basis, (coefficients, terms, regress) = free.basis, index.link
    moved = turning(index.link, basis.terms) @ turn
    own = regress - regress @ moved
    whole, restricted = (terms @ own + moved)[1:], (terms @ coefficients)[1:] + failed
    vector, degrees = index.direction @ basis.whitening, np.arange(len(coefficients), dtype=terms.dtype)
    # A turn also changes the index's spread, which stretches the polynomials: u h'(u) in Hermite terms.
    stretch = degrees * coefficients + jnp.pad(np.sqrt(degrees * (degrees - 1).clip(0)) * coefficients, (0, 2))[2:]
    own += jnp.outer(stretch, divide(basis.whitening @ vector, vector @ vector) @ turn)
    own, values = own.at[0].add(-free.centre @ whole), coefficients.at[0].add(-free.centre @ restricted)
    line = Hermite((unit(vector) @ basis.mean)[None], root(vector @ vector)[None, None], basis.order, True)
    return (
        Curve(basis, restricted, whole @ variance @ whole.T, free.centre),
        Curve(line, values, own @ variance @ own.T, jnp.zeros_like(values)),
    )


@kernel("max_order", "holdout", "averages", "trend")
def order_errors(sample: Sample, *, max_order: int, holdout: int, averages: bool, trend: bool) -> Float[Array, "O 3"]:
    """GCV, and the mean squared error in the sample and out of it, for the orders from 2 to `max_order`."""
    design, orders = _design(sample, None, max_order, averages=averages, trend=trend)[0], np.arange(2, max_order + 1)
    sums = totals(design)
    fits = fit_orders(sums, normal_equations(sums, (), sample.x.shape[2]), design.basis.terms, orders)
    return jnp.stack([fits.gcv, fits.squares / sums.nobs, rolling_errors(design, orders, holdout)], axis=1)
