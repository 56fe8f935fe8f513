"""Unit-specific polynomial trends (Cornwell, Schmidt and Sickles 1990)."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpanel._errors import check_count, check_option
from jaxpanel.functional._fixed_effects import expand_fit, pooled_draws
from jaxpanel.functional._linear import LinearFit, as_draw, least_squares
from jaxpanel.inference._covariance import SANDWICHES
from jaxpanel.inference._resampling import Draw, Sample
from jaxpanel.ops._averages import unit_weights
from jaxpanel.ops._kernel import Mask, Time, Weights, check_panel, kernel
from jaxpanel.ops._moments import Projected, Residuals, project_with_residuals
from jaxpanel.ops._projection import annihilator
from jaxpanel.ops._restriction import Restriction, substitute


def centred_time(y: Float[Array, "N T"], time: Time) -> tuple[Float[Array, "T"], Float[Array, ""]]:
    """The periods' places from -1 to 1, and how many periods one unit of that scale spans."""
    places = (jnp.arange(y.shape[1]) if time is None else time - time[0]).astype(y.dtype)
    half = jnp.maximum(places[-1], 1) / 2
    return places / half - 1, half


def _detrended(
    y: Array, x: Array, mask: Array | None, restrict: Restriction | None, degree: int, time: Time
) -> tuple[Projected, Residuals]:
    powers = jnp.vander(centred_time(y, time)[0], check_count("degree", degree) + 1, increasing=True)
    return project_with_residuals(*substitute(restrict, y, x, mask), annihilator(powers[:, 1:]), mask)


@kernel("degree", "cov", "lags")
def css(
    y: Array,
    x: Array,
    *,
    mask: Mask = None,
    degree: int = 2,
    restrict: Restriction | None = None,
    cov: str = "cluster",
    lags: int | None = None,
    time: Time = None,
    weights: Weights = None,
) -> LinearFit:
    """Pooled slopes with a polynomial of `degree` in time for each unit. Other arguments are as for `fixed_effects`."""
    check_panel(y, x, mask)
    check_option("cov", cov, SANDWICHES)
    projected, residuals = _detrended(y, x, mask, restrict, degree, time)
    fit = least_squares(projected, unit_weights(y, weights), cov=cov, lags=lags, time=time, residuals=residuals)
    return expand_fit(restrict, fit)


def refit(sample: Sample, restrict: Restriction | None, *, degree: int) -> Draw:
    """A bootstrap draw from a resampled panel."""
    return as_draw(css(sample.y, sample.x, mask=sample.mask, degree=degree, restrict=restrict, time=sample.time))


def by_counts(sample: Sample, restrict: Restriction | None, *, degree: int) -> Callable[[Array], Draw]:
    """Bootstrap draws from the number of times each unit was drawn."""
    return pooled_draws(_detrended(sample.y, sample.x, sample.mask, restrict, degree, sample.time)[0].moments, restrict)
