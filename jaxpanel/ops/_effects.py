"""Remove additive period effects, alone or together with unit effects."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxpanel.ops._averages import stack_columns
from jaxpanel.ops._blocks import map_units, over_units
from jaxpanel.ops._kernel import Mask, divide, epsilon, precise
from jaxpanel.ops._lapack import eigh
from jaxpanel.ops._moments import Projected, with_moments
from jaxpanel.ops._projection import demean


@precise
def remove_period_effects(
    series: Float[Array, "N C T"], mask: Mask, weights: Float[Array, "N"]
) -> tuple[Float[Array, "N C T"], Float[Array, ""]]:
    """Each series less its weighted mean in each period, and the number of effects removed."""
    cells = _cell_weights(series, mask, weights)
    left = _observed(series, mask)
    for _ in range(2):  # The second round removes the rounding error of a large level.
        left = _observed(left - _period_means(left, cells), mask)
    return left, (cells.sum(0) > 0).sum().astype(series.dtype)


@precise
def remove_balanced_effects(y: Float[Array, "N T"], x: Float[Array, "N T d"], weights: Float[Array, "N"]) -> Projected:
    """A balanced panel less its unit and period means, in two passes over blocks of units."""

    def sums(block: tuple[Array, Array], share: Array) -> tuple[None, Array]:
        return None, jnp.tensordot(share, demean(stack_columns(*block))[0], 1)

    def each(block: tuple[Array, Array]) -> Projected:
        series = stack_columns(*block)
        return with_moments(series, demean(series)[0] - effects[None], None, 1.0)

    width = y.shape[1] * (x.shape[2] + 1)
    effects = divide(over_units(sums, (y, x), weights, width=width)[1], weights.sum())
    return map_units(each, (y, x), width=width)


@precise
def remove_two_way_effects(
    series: Float[Array, "N C T"], mask: Bool[Array, "N T"], weights: Float[Array, "N"]
) -> tuple[Float[Array, "N C T"], Float[Array, ""]]:
    """An unbalanced panel's residuals from unit and period dummies, and the effects removed beyond the units' own.

    It is solved exactly, by one system in the smaller of N and T.
    """
    within = demean(series, mask)[0]
    cells = _cell_weights(series, mask, weights)
    if series.shape[2] <= series.shape[0]:
        left, rank = _two_way(within, cells)
    else:
        left, rank = _two_way(within.transpose(2, 1, 0), cells.T)
        used_units, used_periods = ((cells.sum(axis) > 0).sum().astype(series.dtype) for axis in (1, 0))
        left, rank = left.transpose(2, 1, 0), rank + used_periods - used_units
    return _observed(left, mask), rank


def _cell_weights(series: Array, mask: Array | None, weights: Array) -> Array:
    cells = jnp.broadcast_to(weights[:, None], (series.shape[0], series.shape[2]))
    return cells if mask is None else jnp.where(mask, cells, 0)


def _observed(series: Array, mask: Array | None) -> Array:
    return series if mask is None else jnp.where(mask[:, None, :], series, 0)


def _period_means(series: Array, cells: Array) -> Array:
    return divide((series * cells[:, None, :]).sum(0), cells.sum(0)[None])[None]


def _two_way(series: Float[Array, "R C S"], cells: Float[Array, "R S"]) -> tuple[Array, Array]:
    """Weighted least squares on dummies for the first and last axis, with the first concentrated out."""
    shares = divide(cells, cells.sum(1, keepdims=True))
    within = series - (series * shares[:, None, :]).sum(2, keepdims=True)
    normal = jnp.diag(cells.sum(0)) - cells.T @ shares
    # One null direction for each group of units that shares no period with the rest.
    values, vectors = eigh(normal)
    null = values <= 8 * cells.shape[1] * epsilon(series) * cells.sum(0).max()
    inverse = (vectors * divide(1.0, jnp.where(null, 0, values))[None]) @ vectors.T
    totals = (within * cells[:, None, :]).sum(0)
    effects = totals @ inverse
    effects += (totals - effects @ normal) @ inverse  # This refines, and carries the derivative in the weights.
    return within - effects[None] + (shares @ effects.T)[:, :, None], (~null).sum().astype(series.dtype)
