"""Projected series and their cross products, from which every linear estimator is solved."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxpanel.ops._averages import stack_columns, zero_masked
from jaxpanel.ops._blocks import map_units
from jaxpanel.ops._kernel import Mask, diagonal, divide, precise, root
from jaxpanel.ops._products import fused_sums, unit_grams
from jaxpanel.ops._projection import Annihilator, Split, demean, observed_periods, split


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


Residuals: TypeAlias = Callable[[Float[Array, "#N d"]], Float[Array, "N T"]]


@precise
def with_moments(
    before: Float[Array, "N C T"], after: Float[Array, "N C T"], mask: Mask, lost: float | Float[Array, ""]
) -> Projected:
    """Package series that were transformed some other way, in which each unit lost `lost` dimensions."""
    centred, means = demean(lax.stop_gradient(before), mask)
    count = observed_periods(after, mask)
    return Projected(
        after, Moments(unit_grams(after), means, fused_sums([centred**2])[0], count, jnp.maximum(count - lost, 0))
    )


def split_levels(space: Annihilator, series: Float[Array, "N C T"], mask: Mask) -> tuple[Split, Array, Array]:
    """`split` for raw series, with their means and the part of their spread about those that lay in the space.

    Each series first loses its first value, so that a large level costs no digits. That needs no pass of its own.
    """
    if mask is None:
        first = series[:, :, :1]
        parts = split(space, series - first, None)
    else:
        seen = mask[:, None, :]
        series = jnp.where(seen, series, 0)
        first = jnp.take_along_axis(series, seen.argmax(2, keepdims=True), 2, mode="promise_in_bounds")
        parts = split(space, jnp.where(seen, series - first, 0), mask)
    means = first[:, :, 0] + divide(parts.loads[:, :, 0], root(observed_periods(series, mask))[:, None])
    return parts, means, (parts.loads[:, :, 1:] ** 2).sum(2)


@precise
def _project_series(series: Array, space: Annihilator | None, mask: Mask) -> tuple[Projected, Array | None]:
    """Also the loads of a balanced panel."""
    count = observed_periods(series, mask)
    if space is None:
        left, means = demean(series, mask)
        gram = unit_grams(left)
        return Projected(left, Moments(gram, means, diagonal(gram), count, jnp.maximum(count - 1, 0))), None
    (left, loads, rank), means, removed = split_levels(space, series, mask)
    gram = unit_grams(left)
    moments = Moments(gram, means, diagonal(gram) + removed, count, count - rank)
    return Projected(left, moments), loads if mask is None else None


def project_series(series: Float[Array, "N C T"], space: Annihilator | None, mask: Mask = None) -> Projected:
    """Project the space out of series that fit in memory at once. `None` removes the unit means only."""
    return _project_series(series, space, mask)[0]


def projection_width(columns: int, n_periods: int, space: Annihilator | None, mask: Mask) -> int:
    """The numbers per unit that projecting `columns` series holds at once, for sizing blocks."""
    own_basis = 0 if mask is None or space is None else space.basis.shape[0]
    return n_periods * max(columns, own_basis)


def project(
    y: Float[Array, "N T"], x: Float[Array, "N T d"], space: Annihilator | None, mask: Mask = None
) -> Projected:
    """Project the space out of the outcome and each regressor. `None` removes the unit means only."""
    return project_with_residuals(y, x, space, mask)[0]


def project_with_residuals(
    y: Float[Array, "N T"], x: Float[Array, "N T d"], space: Annihilator | None, mask: Mask = None
) -> tuple[Projected, Residuals]:
    """`project`, and the function from slopes to residuals.

    Where it can, that function starts from the data again, so a fit that needs only moments stores no series.
    """

    def each(block: tuple[Array, Array, Array | None]) -> Any:
        (left, moments), loads = _project_series(stack_columns(*block), space, block[2])
        return left[:, 0], left[:, 1:], moments, loads  # Apart, the outcome's memory can become the residuals'.

    width = projection_width(x.shape[2] + 1, y.shape[1], space, mask)
    outcome, regressors, moments, loads = map_units(each, (y, x, mask), width=width)

    @precise
    def residuals(slopes: Float[Array, "#N d"]) -> Float[Array, "N T"]:
        def less(first: Array, others: Callable[[int], Array]) -> Array:
            return first - sum(others(k) * slopes[:, k, None] for k in range(x.shape[2]))

        if loads is not None and space is not None:
            fitted = less(loads[:, 0], lambda k: loads[:, 1 + k]) @ space.basis
            return less(y - y[:, :1], lambda k: x[:, :, k] - x[:, :1, k]) - fitted
        if space is not None:
            return less(outcome, lambda k: regressors[:, k])
        (own_y, own_x, _), means = zero_masked(y, x, mask), moments.means
        left = less(own_y - means[:, :1], lambda k: own_x[:, :, k] - means[:, 1 + k, None])
        return left if mask is None else jnp.where(mask, left, 0)

    return Projected(jnp.concatenate([outcome[:, None], regressors], axis=1), moments), residuals
