"""Common correlated effects (Pesaran 2006), also for dynamic panels (Chudik and Pesaran 2015)."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpanel._errors import PanelError, check_option
from jaxpanel.functional._dynamics import half_moments, jackknife, lagged_averages, lags_in_halves, lags_of_each
from jaxpanel.functional._linear import LinearFit, as_draw, projected_fit
from jaxpanel.functional._proxies import draws_by_counts, observed_factors, proxy_space
from jaxpanel.inference._resampling import Draw, Sample
from jaxpanel.ops._averages import cross_section_averages, unit_weights
from jaxpanel.ops._kernel import Mask, Time, Weights, check_panel, kernel


def check_correction(bias_correction: object, cov: str) -> None:
    """Refuse an unknown correction, and a covariance that the jackknife does not have."""
    check_option("bias_correction", bias_correction, (None, "jackknife"))
    if bias_correction and cov not in ("pesaran", "cluster"):
        raise PanelError(
            "The jackknife's variance comes from the dispersion across units. Use cov='pesaran' or 'cluster', not "
            f"{cov!r}."
        )


@kernel("method", "trend", "average_lags", "bias_correction", "cov", "lags")
def cce(
    y: Array,
    x: Array,
    *,
    mask: Mask = None,
    method: str = "pooled",
    common: Float[Array, "T q"] | None = None,
    trend: bool = False,
    average_lags: int | str | tuple[int, ...] = 0,
    bias_correction: str | None = None,
    cov: str = "pesaran",
    lags: int | None = None,
    time: Time = None,
    weights: Weights = None,
) -> LinearFit:
    """Slopes after projecting the cross-section averages out of each unit's series.

    Args:
        y: The outcome, (N, T).
        x: The regressors, (N, T, d).
        mask: True where a cell is observed. Masked cells may hold anything, NaN included.
        method: `"pooled"` or `"mean_group"`.
        common: Observed common factors, on which each unit has its own loadings.
        trend: Whether each unit has its own linear trend.
        average_lags: The lags of the averages to project out too: one number, a tuple with one for the
            outcome and each regressor, or `"auto"` for floor(T^(1/3)). Periods that lack one of those lags
            are not fitted, and their residuals are zero.
        bias_correction: `"jackknife"` for twice the fit less the mean of the fits to each half of the periods.
        cov: The covariance, as for the front end.
        lags: The Bartlett window of `"hac"` and `"driscoll_kraay"`.
        time: Each period's place on the time grid, where some periods are skipped for all units.
        weights: How many times each unit counts.
    """
    check_panel(y, x, mask)
    check_correction(bias_correction, cov)
    each = lags_of_each(average_lags, x.shape[2] + 1, y.shape[1])
    current, observed = cross_section_averages(y, x, mask, weights), observed_factors(y, common, trend, time)
    lost, counts = max(each), unit_weights(y, weights)
    averages, shape = lagged_averages(current, each, lost, time), (x.shape[2] + 1, y.shape[1])
    if lost:
        y, x, observed = y[:, lost:], x[:, lost:], observed[lost:]
        if mask is not None or time is not None:
            mask = (jnp.ones(y.shape, bool) if mask is None else mask[:, lost:]) & averages.present[None]
    options = {"method": method, "cov": cov, "lags": lags, "time": None if time is None else time[lost:]}
    projected, fit = projected_fit(y, x, mask, proxy_space(averages, observed), counts, **options)
    if bias_correction:
        if y.shape[1] < 2:
            raise PanelError("The jackknife needs two halves, and there is only one period to fit.")
        averages = lagged_averages(current, lags_in_halves(average_lags, *shape), lost, time)
        fit = jackknife(fit, projected, half_moments(y, x, mask, averages, observed), counts, method=method, cov=cov)
    return fit._replace(resids=jnp.pad(fit.resids, ((0, 0), (lost, 0)))) if lost else fit


def refit(sample: Sample, _: None, *, method: str, trend: bool, subtract: bool) -> Draw:
    """A bootstrap draw from a resampled panel."""
    y, x, mask, common, time = sample
    return as_draw(cce(y, x, mask=mask, method=method, common=common, trend=trend, cov="cluster", time=time))


def by_counts(sample: Sample, _: None, *, method: str, trend: bool, subtract: bool) -> Callable[[Array], Draw]:
    """Bootstrap draws from the number of times each unit was drawn."""
    observed = observed_factors(sample.y, sample.common, trend, sample.time)
    return draws_by_counts(sample, observed, knots=None, method=method, subtract=subtract)


def dynamic_refit(sample: Sample, _: None, **options: Any) -> Draw:
    """A bootstrap draw from a resampled panel, with lags of the averages or the jackknife."""
    y, x, mask, common, time = sample
    return as_draw(cce(y, x, mask=mask, common=common, time=time, cov="cluster", **options))


def dynamic_by_counts(sample: Sample, _: None, **options: Any) -> Callable[[Array], Draw]:
    """The same from the number of times each unit was drawn."""
    return lambda counts: dynamic_refit(sample, None, weights=counts, **options)
