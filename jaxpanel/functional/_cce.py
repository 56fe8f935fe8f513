"""Common correlated effects (Pesaran 2006)."""

from collections.abc import Callable

from jaxtyping import Array, Float

from jaxpanel.functional._linear import LinearFit, as_draw, least_squares
from jaxpanel.functional._proxies import draws_by_counts, observed_factors, proxy_space
from jaxpanel.inference._resampling import Draw, Sample
from jaxpanel.ops._averages import cross_section_averages, unit_weights
from jaxpanel.ops._kernel import Mask, Time, Weights, check_panel, kernel
from jaxpanel.ops._moments import project


@kernel("method", "trend", "cov", "lags")
def cce(
    y: Array,
    x: Array,
    *,
    mask: Mask = None,
    method: str = "pooled",
    common: Float[Array, "T q"] | None = None,
    trend: bool = False,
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
        cov: The covariance, as for the front end.
        lags: The Bartlett window of `"hac"` and `"driscoll_kraay"`.
        time: Each period's place on the time grid, where some periods are skipped for all units.
        weights: How many times each unit counts.
    """
    check_panel(y, x, mask)
    averages = cross_section_averages(y, x, mask, weights)
    space = proxy_space(averages, observed_factors(y, common, trend, time))
    projected = project(y, x, space, mask)
    return least_squares(projected, unit_weights(y, weights), method=method, cov=cov, lags=lags, time=time)


def refit(sample: Sample, _: None, *, method: str, trend: bool, subtract: bool) -> Draw:
    """A bootstrap draw from a resampled panel."""
    y, x, mask, common, time = sample
    return as_draw(cce(y, x, mask=mask, method=method, common=common, trend=trend, cov="cluster", time=time))


def by_counts(sample: Sample, _: None, *, method: str, trend: bool, subtract: bool) -> Callable[[Array], Draw]:
    """Bootstrap draws from the number of times each unit was drawn."""
    observed = observed_factors(sample.y, sample.common, trend, sample.time)
    return draws_by_counts(sample, observed, knots=None, method=method, subtract=subtract)
