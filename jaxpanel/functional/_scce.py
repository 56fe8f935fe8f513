"""CCE with splines of the averages, for factors that enter nonlinearly (Maschmann and Westerlund 2026)."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpanel._errors import check_count
from jaxpanel.functional._linear import LinearFit, as_draw, projected_fit
from jaxpanel.functional._proxies import draws_by_counts, observed_factors, proxy_space
from jaxpanel.inference._resampling import Draw, Sample
from jaxpanel.ops._averages import cross_section_averages, unit_weights
from jaxpanel.ops._kernel import Mask, Time, Weights, check_panel, kernel


def default_knots(n_periods: int) -> int:
    """The paper's rule, floor(T^(1/4))."""
    return math.isqrt(math.isqrt(n_periods))


def basis_size(n_regressors: int, knots: int, n_observed: int = 0) -> int:
    """The columns projected out: a constant, a spline of each average and the observed factors."""
    return 1 + (n_regressors + 1) * (3 + knots) + n_observed


def first_differences(sample: Sample) -> Sample:
    """Changes between adjacent periods, without the first period. None crosses a gap."""
    y, x, mask, common, time = sample
    if mask is not None:
        y, x, mask = jnp.where(mask, y, 0), jnp.where(mask[:, :, None], x, 0), mask[:, 1:] & mask[:, :-1]
    if time is not None:
        adjacent = jnp.broadcast_to((jnp.diff(time) == 1)[None], y[:, 1:].shape)
        mask, time = adjacent if mask is None else mask & adjacent, time[1:]
    return Sample(
        jnp.diff(y, axis=1), jnp.diff(x, axis=1), mask, None if common is None else jnp.diff(common, axis=0), time
    )


@kernel("knots", "difference", "method", "trend", "cov", "lags")
def scce(
    y: Array,
    x: Array,
    *,
    mask: Mask = None,
    knots: int | None = None,
    difference: bool = False,
    method: str = "pooled",
    common: Float[Array, "T q"] | None = None,
    trend: bool = False,
    cov: str = "cluster",
    lags: int | None = None,
    time: Time = None,
    weights: Weights = None,
) -> LinearFit:
    """Slopes after projecting out cubic splines of the cross-section averages.

    `knots` is the number of knots in each spline, floor(T^(1/4)) by default. With `difference`, the
    model is fitted to first differences and `resids` has T - 1 periods. The other arguments are those
    of `cce`. If the basis leaves no variation, `params` is NaN.
    """
    check_panel(y, x, mask)
    if difference:
        y, x, mask, common, time = first_differences(Sample(y, x, mask, common, time))
    knots = default_knots(y.shape[1]) if knots is None else check_count("knots", knots)
    averages = cross_section_averages(y, x, mask, weights)
    space = proxy_space(averages, observed_factors(y, common, trend, time), knots)
    return projected_fit(y, x, mask, space, unit_weights(y, weights), method=method, cov=cov, lags=lags, time=time)[1]


def refit(sample: Sample, _: None, *, knots: int, method: str, trend: bool, subtract: bool) -> Draw:
    """A bootstrap draw from a resampled panel."""
    y, x, mask, common, time = sample
    return as_draw(scce(y, x, mask=mask, knots=knots, method=method, common=common, trend=trend, time=time))


def by_counts(
    sample: Sample, _: None, *, knots: int, method: str, trend: bool, subtract: bool
) -> Callable[[Array], Draw]:
    """Bootstrap draws from the number of times each unit was drawn."""
    observed = observed_factors(sample.y, sample.common, trend, sample.time)
    return draws_by_counts(sample, observed, knots=knots, method=method, subtract=subtract)
