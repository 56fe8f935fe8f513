"""Additive fixed effects."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxpanel._errors import check_option
from jaxpanel.functional._linear import LinearFit, as_draw, least_squares, solve
from jaxpanel.inference._covariance import SANDWICHES
from jaxpanel.inference._resampling import Draw, Sample
from jaxpanel.ops._averages import stack_columns, unit_weights
from jaxpanel.ops._effects import remove_balanced_effects, remove_period_effects, remove_two_way_effects
from jaxpanel.ops._kernel import Mask, Time, Weights, check_panel, epsilon, kernel
from jaxpanel.ops._moments import Moments, Projected, project, with_moments
from jaxpanel.ops._projection import demean
from jaxpanel.ops._restriction import Restriction, all_slopes, expand, substitute
from jaxpanel.ops._solve import symmetric_inverse

EFFECTS = ("unit", "time", "both")


def remove_effects(
    y: Float[Array, "N T"], x: Float[Array, "N T d"], mask: Mask, weights: Float[Array, "N"], effects: str
) -> tuple[Projected, Float[Array, ""] | int]:
    """The panel less its additive effects, and how many of those belong to periods."""
    check_option("effects", effects, EFFECTS)
    if effects == "unit":
        return project(y, x, None, mask), 0
    series = stack_columns(y, x, mask)
    if effects == "time":
        left, absorbed = remove_period_effects(series, mask, weights)
    elif mask is None:
        return remove_balanced_effects(y, x, weights), y.shape[1] - 1
    else:
        left, absorbed = remove_two_way_effects(series, mask, weights)
    return with_moments(series, left, mask, float(effects == "both")), absorbed


@kernel("effects", "cov", "lags")
def fixed_effects(
    y: Array,
    x: Array,
    *,
    mask: Mask = None,
    effects: str = "unit",
    restrict: Restriction | None = None,
    cov: str = "cluster",
    lags: int | None = None,
    time: Time = None,
    weights: Weights = None,
) -> LinearFit:
    """Pooled slopes with dummies for `"unit"`, `"time"` or `"both"`.

    `restrict` comes from `jaxpanel.ops.linear_restriction`. Other arguments are those of `cce`.
    """
    check_panel(y, x, mask)
    check_option("cov", cov, SANDWICHES)
    counts = unit_weights(y, weights)
    projected, absorbed = remove_effects(*substitute(restrict, y, x, mask), mask, counts, effects)
    return expand_fit(restrict, least_squares(projected, counts, cov=cov, lags=lags, time=time, absorbed=absorbed))


def refit(sample: Sample, restrict: Restriction | None, *, effects: str, cov: str) -> Draw:
    """A bootstrap draw from a resampled panel."""
    y, x, mask = sample[:3]
    return as_draw(fixed_effects(y, x, mask=mask, effects=effects, restrict=restrict, cov=cov, time=sample.time))


def by_counts(sample: Sample, restrict: Restriction | None, *, effects: str, cov: str) -> Callable[[Array], Draw]:
    """Bootstrap draws from the number of times each unit was drawn."""
    y, x, mask = sample[:3]
    if effects != "unit":
        return lambda counts: as_draw(
            fixed_effects(y, x, mask=mask, effects=effects, restrict=restrict, cov=cov, weights=counts)
        )
    return pooled_draws(project(*substitute(restrict, y, x, mask), None, mask).moments, restrict)


def pooled_draws(moments: Moments, restrict: Restriction | None) -> Callable[[Array], Draw]:
    """Draws by counts for a projection that is the same in every draw."""
    return lambda counts: as_draw(expand_fit(restrict, solve(moments, counts, method="pooled", cov="cluster")))


def expand_fit(restrict: Restriction | None, fit: Any) -> Any:
    """A linear fit or solution of the free slopes, as one of all slopes."""
    params, cov = expand(restrict, fit.params, fit.cov)
    return fit._replace(params=params, cov=cov, unit_params=all_slopes(restrict, fit.unit_params))


@kernel()
def period_effects(levels: Float[Array, "N T"], mask: Mask) -> tuple[Float[Array, "T"], Bool[Array, ""]]:
    """The period effects in a sum of unit and period effects, and whether the panel is connected enough to tell."""
    if mask is None:
        return levels.mean(0), jnp.asarray(True)
    cells = mask.astype(levels.dtype)
    normal = (jnp.diag(cells.sum(0)) - cells.T @ (cells / cells.sum(1, keepdims=True)))[1:, 1:]
    inverse = symmetric_inverse(normal, epsilon(levels) ** 0.75 * cells.sum(0)[1:])
    effects = inverse.matrix @ demean(levels[:, None], mask)[0].sum((0, 1))[1:]
    return jnp.pad(effects, (1, 0)), inverse.kept.all()
