"""Projected series and their cross products, from which every linear estimator is solved."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxpanel.ops._averages import stack_columns
from jaxpanel.ops._blocks import map_units
from jaxpanel.ops._kernel import Mask, precise
from jaxpanel.ops._products import fused_sums, unit_grams
from jaxpanel.ops._projection import Annihilator, annihilate, demean


class Moments(NamedTuple):
    """Each unit's cross products, with the outcome in row and column zero."""

    gram: Float[Array, "N C C"]
    """Cross products after the projection."""
    means: Float[Array, "N C"]
    """Means before it."""
    spread: Float[Array, "N C"]
    """Sums of squares about those means, before it."""
    nobs: Float[Array, "N"]
    """Observed periods."""
    dof: Float[Array, "N"]
    """Observed periods less the rank projected out."""

    @property
    def size(self) -> Float[Array, "N C"]:
        """Sums of squares about zero, before the projection."""
        return self.spread + self.nobs[:, None] * self.means**2


class Projected(NamedTuple):
    """A panel after a projection."""

    series: Float[Array, "N C T"]
    """The outcome and then each regressor; zero where masked."""
    moments: Moments


def _observed_periods(series: Array, mask: Array | None) -> Array:
    if mask is None:
        return jnp.full(series.shape[0], series.shape[2], series.dtype)
    return mask.sum(1).astype(series.dtype)


@precise
def with_moments(
    before: Float[Array, "N C T"], after: Float[Array, "N C T"], mask: Mask, lost: float | Float[Array, ""]
) -> Projected:
    """Package series that were transformed some other way, in which each unit lost `lost` dimensions."""
    centred, means = demean(lax.stop_gradient(before), mask)
    count = _observed_periods(after, mask)
    return Projected(
        after, Moments(unit_grams(after), means, fused_sums([centred**2])[0], count, jnp.maximum(count - lost, 0))
    )


@precise
def project_series(series: Float[Array, "N C T"], space: Annihilator | None, mask: Mask = None) -> Projected:
    """Project the space out of series that fit in memory at once. `None` removes the unit means only."""
    centred, means = demean(series, mask)
    count = _observed_periods(series, mask)
    left, dof = (centred, jnp.maximum(count - 1, 0)) if space is None else annihilate(space, centred, mask)
    return Projected(left, Moments(unit_grams(left), means, fused_sums([centred**2])[0], count, dof))


def projection_width(columns: int, n_periods: int, space: Annihilator | None, mask: Mask) -> int:
    """The numbers per unit that projecting `columns` series holds at once, for sizing blocks."""
    own_basis = 0 if mask is None or space is None else space.basis.shape[0]
    return n_periods * max(columns, own_basis)


def project(
    y: Float[Array, "N T"], x: Float[Array, "N T d"], space: Annihilator | None, mask: Mask = None
) -> Projected:
    """Project the space out of the outcome and each regressor. `None` removes the unit means only."""
    width = projection_width(x.shape[2] + 1, y.shape[1], space, mask)
    return map_units(lambda block: project_series(stack_columns(*block), space, block[2]), (y, x, mask), width=width)


def projected_residuals(
    y: Float[Array, "N T"], x: Float[Array, "N T d"], space: Annihilator | None, slopes: Float[Array, "#N d"]
) -> Float[Array, "N T"]:
    """The residuals of a balanced panel, by projecting one series. That costs less than keeping all of `project`'s."""

    @precise
    def each(block: tuple[Array, Array, Array]) -> Array:
        # Each series loses its first value, so that a large level costs the residual no digits.
        outcome, regressors = (part - part[:, :1] for part in block[:2])
        series = outcome - sum(regressors[:, :, k] * block[2][:, k, None] for k in range(x.shape[2]))
        return project_series(series[:, None], space).series[:, 0]

    return map_units(each, (y, x, jnp.broadcast_to(slopes, (len(y), x.shape[2]))), width=2 * y.shape[1])
