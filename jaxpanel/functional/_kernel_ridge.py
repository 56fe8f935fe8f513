"""Kernel ridge regression under common factors (Zhao, Liu and Shang 2021)."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxpanel._errors import check_count, check_flag, check_option
from jaxpanel.functional._curve import Curve
from jaxpanel.functional._gcv import Tuning, tune
from jaxpanel.functional._kernel_search import choose_basis, pooled_spectrum
from jaxpanel.functional._linear import Status
from jaxpanel.functional._pooled_curve import Design, normal_equations, residuals_and_curve, totals
from jaxpanel.functional._proxies import average_space
from jaxpanel.functional._unit_curves import combine
from jaxpanel.functional._unit_ridge import UnitRidge
from jaxpanel.inference._covariance import SANDWICHES, UNIT_COVARIANCES
from jaxpanel.inference._resampling import Sample
from jaxpanel.ops._averages import unit_weights, zero_masked
from jaxpanel.ops._basis import Groups
from jaxpanel.ops._kernel import Mask, Time, Weights, divide, kernel, root
from jaxpanel.ops._rkhs import KernelSum
from jaxpanel.ops._solve import symmetric_inverse

MOST_OWN_PERIODS = 1024
"""The longest series for which each unit's own T x T kernel matrix is used."""


class KernelRidgeFit(NamedTuple):
    """A pooled kernel ridge."""

    params: Float[Array, "P"]
    """The slopes of the linear regressors."""
    cov: Float[Array, "P P"]
    curve: Curve
    resids: Float[Array, "N T"]
    df_resid: Float[Array, ""]
    effective_df: Float[Array, ""]
    """The trace of the curve's smoother, without the proxies."""
    tuning: Tuning
    lengthscales: Float[Array, "S"]
    rank: Int[Array, ""]
    rank_error: Float[Array, ""]
    """The kernel variance that the features miss, on average over the rows. Compare it with the penalty."""
    retained: Float[Array, ""]
    """The least share of any series' within variation that the projection leaves."""
    status: Status
    bias: Float[Array, "K B"] | None = None
    """Times its transpose, the allowance for the penalty's bias that `curve.cov` includes."""


@kernel(
    "smooth", "kernel", "heterogeneous", "smoothing_bias", "rank", "max_rank", "standardize", "trend", "cov", "lags"
)
def kernel_ridge(
    y: Array,
    x: Array,
    *,
    mask: Mask = None,
    smooth: Groups | None = None,
    kernel: Any = "gaussian",
    lengthscale: Any = None,
    heterogeneous: bool = False,
    penalty: Float[Array, ""] | float | None = None,
    undersmooth: Float[Array, ""] | float = 1.0,
    smoothing_bias: bool | None = None,
    rank: int | None = None,
    max_rank: int = 192,
    standardize: bool = True,
    common: Float[Array, "T q"] | None = None,
    trend: bool = False,
    cov: str | None = None,
    lags: int | None = None,
    time: Time = None,
    weights: Weights = None,
) -> Any:
    """A penalised curve after projecting the regressors' averages out of each unit's series.

    The result is a `KernelRidgeFit`, or with `heterogeneous` a `HeterogeneousFit`. Derivatives flow to the
    data and to a given `penalty` or `lengthscale`; what GCV chooses counts as fixed.

    Args:
        y: The outcome, (N, T).
        x: The regressors, (N, T, d).
        mask: True where a cell is observed.
        smooth: The columns of `x` in each smooth term, as for `sieve_cce`.
        kernel: A name, a function of two vectors or a `jaxpanel.ops.Kernel`, or a tuple with one for each term.
        lengthscale: A number, or a tuple with a number or None for each term. None is chosen by GCV for the
            Gaussian and Matern kernels, and is one for the others.
        heterogeneous: Whether each unit has its own curve and its own penalty.
        penalty: The paper's eta; by GCV if None.
        undersmooth: What GCV's penalty is divided by.
        smoothing_bias: Whether a pooled fit's covariance allows for the penalty's bias. By default it does
            unless `cov` or `penalty` is given.
        rank: The number of features. If None, as many as reach the tolerance, up to `max_rank`; a
            heterogeneous fit with no more periods than that is exact instead.
        max_rank: The features that are computed whatever the rank turns out to be, since shapes are fixed.
        standardize: Whether the kernels see each regressor centred and in standard deviations.
        common: Observed common factors.
        trend: Whether each unit has its own linear trend.
        cov: As for the front end.
        lags: The Bartlett window.
        time: Each period's place on the time grid.
        weights: How many times each unit counts.
    """
    most = check_count("max_rank", max_rank, 1) if rank is None else check_count("rank", rank, 1)
    shared: dict[str, Any] = {"mask": mask, "heterogeneous": heterogeneous, "penalty": penalty, "common": common}
    shared |= {"trend": trend, "time": time, "weights": weights}
    choice = choose_basis(
        y, x, smooth=smooth, kernels=kernel, lengthscale=lengthscale, most=most, standardize=standardize, **shared
    )
    points = None if heterogeneous and rank is None and y.shape[1] <= most else choice.points
    return ridge_on_basis(
        y,
        x,
        basis=choice.kernel,
        points=points,
        rank=choice.rank,
        undersmooth=undersmooth,
        smoothing_bias=allows_for_bias(smoothing_bias, cov, penalty),
        cov=cov,
        lags=lags,
        **shared,
    )


def allows_for_bias(smoothing_bias: object, cov: object, penalty: Any) -> bool:
    """The option's value. A named covariance or a given penalty means that formula alone."""
    return cov is None and penalty is None if smoothing_bias is None else check_flag("smoothing_bias", smoothing_bias)


def _bias_root(shrinkage: Float[Array, "K R"], coefficients: Float[Array, "R"], prior: Array) -> Float[Array, "K B"]:
    """The bias if the estimate were the truth, and then that of curves from Wahba's (1983) prior.

    The first is large where the curve bends sharply. The others stand for what the penalty has smoothed away.
    """
    return jnp.concatenate([(shrinkage @ coefficients)[:, None], shrinkage * root(prior)], axis=1)


@kernel("heterogeneous", "smoothing_bias", "trend", "cov", "lags")
def ridge_on_basis(
    y: Array,
    x: Array,
    *,
    mask: Mask = None,
    basis: KernelSum,
    points: Float[Array, "R d"] | None,
    rank: Int[Array, ""],
    heterogeneous: bool,
    penalty: Any,
    undersmooth: Any,
    smoothing_bias: bool = False,
    common: Float[Array, "T q"] | None,
    trend: bool,
    cov: str | None = None,
    lags: int | None = None,
    time: Time,
    weights: Weights = None,
) -> Any:
    """The fit with features anchored at the first `rank` points. Without points, each unit has its own."""
    space = average_space(Sample(y, x, mask, common, time), weights, trend=trend, outcome=False)
    design = Design(
        y, x, mask, unit_weights(y, weights), space, basis if points is None else basis.anchored(points, rank)
    )
    allowed = UNIT_COVARIANCES if heterogeneous else SANDWICHES
    check_option("cov", cov := cov or allowed[0], allowed)
    if heterogeneous:
        units = UnitRidge(design.basis, space, time, cov, lags).fit(*design[:4], penalty, undersmooth)
        return combine(units, *design[:5])

    sums, count = totals(design), len(design.linear)
    normal, tuning = (
        normal_equations(sums, design.linear, x.shape[2]),
        tune(pooled_spectrum(design, sums), penalty, undersmooth),
    )
    ridge = jnp.where(jnp.arange(len(normal.gram)) < count, 0, sums.nobs * tuning.penalty)
    bread = symmetric_inverse(normal.gram + jnp.diag(ridge), jnp.where(ridge > 0, 0, normal.floor)).matrix
    hat = bread @ normal.gram
    df_resid = sums.dof - 2 * jnp.trace(hat) + (hat * hat.T).sum()
    resids, curve = residuals_and_curve(design, sums, normal, bread, df_resid, cov=cov, lags=lags, time=time)
    squares, bias = design.weights @ (resids**2).sum(1), None
    if smoothing_bias:
        prior = divide(squares, df_resid * ridge[-1] * undersmooth)
        bias = _bias_root(bread[:, count:] * ridge[-1], curve.coefficients[count:], prior)
        curve = curve._replace(cov=curve.cov + bias @ bias.T)
    failed = jnp.where(normal.status.varies.all() & (jnp.diagonal(bread)[:count] > 0).all(), 0, jnp.nan).astype(y.dtype)
    curve = curve._replace(coefficients=curve.coefficients + failed)
    cleaned = zero_masked(y, x, mask)[1]
    variances = basis.pairs(cleaned, cleaned)
    missed = (
        design.weights @ (variances if mask is None else jnp.where(mask, variances, 0)).sum(1)
        - sums.size[1 + x.shape[2] :].sum()
    )
    # At a given penalty the criterion is taken from the residuals, so that it can be differentiated.
    score = sums.nobs * squares / (sums.dof - jnp.trace(hat)) ** 2
    return KernelRidgeFit(
        curve.coefficients[:count],
        curve.cov[:count, :count],
        curve,
        resids,
        df_resid,
        jnp.trace(hat),
        tuning if penalty is None else tuning._replace(gcv=score),
        basis.scaling.lengthscales,
        rank,
        missed / sums.nobs,
        sums.retained,
        normal.status,
        bias,
    )
