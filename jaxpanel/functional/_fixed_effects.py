"""Additive fixed effects."""

from collections.abc import Callable

from jaxtyping import Array, Float

from jaxpanel._errors import check_option
from jaxpanel.functional._linear import LinearFit, as_draw, least_squares, solve
from jaxpanel.inference._covariance import SANDWICHES
from jaxpanel.inference._resampling import Draw, Sample
from jaxpanel.ops._averages import stack_columns, unit_weights
from jaxpanel.ops._effects import remove_period_effects, remove_two_way_effects
from jaxpanel.ops._kernel import Mask, Time, Weights, check_panel, kernel
from jaxpanel.ops._moments import Projected, project, with_moments

EFFECTS = ("unit", "time", "both")


def remove_effects(
    y: Float[Array, "N T"], x: Float[Array, "N T d"], mask: Mask, weights: Float[Array, "N"], effects: str
) -> tuple[Projected, Float[Array, ""] | int]:
    """The panel less its additive effects, and how many of those belong to periods."""
    check_option("effects", effects, EFFECTS)
    if effects == "unit":
        return project(y, x, None, mask), 0
    series = stack_columns(y, x, mask)
    left, absorbed = (remove_period_effects if effects == "time" else remove_two_way_effects)(series, mask, weights)
    return with_moments(series, left, mask, float(effects == "both")), absorbed


@kernel("effects", "cov", "lags")
def fixed_effects(
    y: Array,
    x: Array,
    *,
    mask: Mask = None,
    effects: str = "unit",
    cov: str = "cluster",
    lags: int | None = None,
    time: Time = None,
    weights: Weights = None,
) -> LinearFit:
    """Pooled slopes with dummies for `"unit"`, `"time"` or `"both"`. Other arguments are those of `cce`."""
    check_panel(y, x, mask)
    check_option("cov", cov, SANDWICHES)
    counts = unit_weights(y, weights)
    projected, absorbed = remove_effects(y, x, mask, counts, effects)
    return least_squares(projected, counts, cov=cov, lags=lags, time=time, absorbed=absorbed)


def refit(sample: Sample, _: None, *, effects: str, cov: str) -> Draw:
    """A bootstrap draw from a resampled panel."""
    return as_draw(fixed_effects(sample.y, sample.x, mask=sample.mask, effects=effects, cov=cov, time=sample.time))


def by_counts(sample: Sample, _: None, *, effects: str, cov: str) -> Callable[[Array], Draw]:
    """Bootstrap draws from the number of times each unit was drawn."""
    y, x, mask = sample[:3]
    if effects != "unit":
        return lambda counts: as_draw(fixed_effects(y, x, mask=mask, effects=effects, cov=cov, weights=counts))
    moments = project(y, x, None, mask).moments
    return lambda counts: as_draw(solve(moments, counts, method="pooled", cov=cov))
