"""Choose the few points whose kernel functions span all the others', by pivoted Cholesky."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxpanel.ops._blocks import over_units
from jaxpanel.ops._kernel import Mask, divide, epsilon

_TILE = 32


def tolerance(like: Array) -> float:
    """The share of a point's kernel variance that the features may miss: 3e-13 in float64."""
    return epsilon(like) ** 0.8


def evenly_spaced(count: Int[Array, ""], size: int) -> tuple[Int[Array, "size"], Bool[Array, "size"]]:
    """`size` positions spread over the first `count`, and which of them exist."""
    steps = jnp.arange(size, dtype=jnp.int32)
    whole, rest = jnp.divmod(jnp.maximum(count.astype(jnp.int32), size), size)
    return steps * whole + steps * rest // size, steps < count.astype(jnp.int32)


def reach(weights: Float[Array, "N"]) -> Int[Array, ""]:
    """The number of units up to the last that counts, which leaves out any padding."""
    return jnp.where(weights > 0, jnp.arange(1, len(weights) + 1, dtype=jnp.int32), 0).max()


def candidate_points(
    x: Float[Array, "N T d"], mask: Mask, weights: Float[Array, "N"], most: int
) -> tuple[Float[Array, "M d"], Bool[Array, "M"]]:
    """All rows if there are at most `most`, and which of them are observed.

    Otherwise half are spread over the panel, and half over each regressor's range so that the tails are covered.
    """
    n_units, n_periods, n_regressors = x.shape
    seen = (weights > 0)[:, None] & (jnp.ones(x.shape[:2], bool) if mask is None else mask)
    if seen.size <= most:
        return jnp.where(seen[:, :, None], x, 0).reshape(-1, n_regressors), seen.ravel()
    bins, data = max(most // (2 * n_regressors), 1), lax.stop_gradient(x)
    low = jnp.where(seen[:, :, None], data, jnp.inf).min((0, 1), keepdims=True)
    width = jnp.where(seen[:, :, None], data, -jnp.inf).max((0, 1), keepdims=True) - low

    def bin_of(block: tuple[Array, Array], _: Array) -> tuple[Array, None]:
        places = jnp.round(divide(block[0] - low, width) * (bins - 1)).astype(jnp.int32)
        return jnp.where(
            block[1][:, :, None], places * n_regressors + lax.broadcasted_iota(jnp.int32, places.shape, 2), most
        ), None

    places = over_units(bin_of, (data, seen), weights, width=x[0].size)[0]
    cells = jnp.arange(seen.size, dtype=jnp.int32).reshape(n_units, n_periods, 1)
    in_bins = jnp.full(bins * n_regressors, -1, jnp.int32).at[places].max(cells, mode="drop")
    spread, exists = evenly_spaced(reach(weights) * n_periods, most // 2)
    # Shifting each pick by a period keeps a stride that divides T from always landing on the same few.
    spread = spread - spread % n_periods + (spread + jnp.arange(most // 2, dtype=jnp.int32)) % n_periods
    unit, period = jnp.divmod(jnp.concatenate([jnp.maximum(in_bins, 0), spread]), n_periods)
    valid = jnp.concatenate([in_bins >= 0, exists]) & seen[unit, period]
    return jnp.where(valid[:, None], x[unit, period], 0), valid


def pivots(
    pairs: Callable[[Array, Array], Array], points: Float[Array, "M d"], valid: Bool[Array, "M"], most: int
) -> tuple[Int[Array, "most"], Int[Array, ""]]:
    """The positions of the pivots, and how many are needed to reach the tolerance. It stops at `most`.

    Each pivot is the point that is least well explained, as a share of its own variance. The work grows with
    the rank that is found, not with `most`. Its inputs must carry no derivatives.
    """
    diagonal = jnp.where(valid, pairs(points, points), 0)

    def add(state: tuple[Array, ...]) -> tuple[Array, ...]:
        rank, chosen, factor, left = state
        place = divide(left, diagonal).argmax().astype(jnp.int32)

        def subtract(tile: Array, column: Array) -> Array:
            rows = lax.dynamic_slice_in_dim(factor, tile * _TILE, _TILE)
            return column - rows[:, place] @ rows

        column = lax.fori_loop(jnp.int32(0), -(-rank // _TILE), subtract, pairs(points[place][None], points))
        column = jnp.where(valid, column, 0) / jnp.sqrt(left[place])
        return rank + 1, chosen.at[rank].set(place), factor.at[rank].set(column), (left - column**2).at[place].set(0)

    def unfinished(state: tuple[Array, ...]) -> Array:
        return (state[0] < most) & (divide(state[3], diagonal).max() > tolerance(points))

    factor = jnp.zeros((-(-most // _TILE) * _TILE, len(points)), points.dtype)
    start: tuple[Array, ...] = (jnp.int32(0), jnp.zeros(most, jnp.int32), factor, jnp.maximum(diagonal, 0))
    rank, chosen, _, _ = lax.while_loop(unfinished, add, start)
    return chosen, rank
