"""Quantiles for placing knots: by counting or sorting for one series, and by radix selection for a whole panel."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxpanel.ops._blocks import over_units
from jaxpanel.ops._extremes import largest
from jaxpanel.ops._kernel import Mask
from jaxpanel.ops._products import fused_sums
from jaxpanel.ops._sharding import local

_DIGITS = 256

_SHORT = 128
"""Up to this length, comparing every pair of values takes less time than sorting, whose branches mispredict."""


@jax.custom_jvp
def _sorted(values: Array) -> Array:
    """Sorted along the last axis, as integers of the same order. A CPU sorts those five times faster."""
    integers = jnp.dtype(f"int{8 * values.dtype.itemsize}")

    def flip(bits: Array) -> Array:
        return jnp.where(bits < 0, bits ^ jnp.iinfo(integers).max, bits)

    ordered = lax.sort(flip(lax.bitcast_convert_type(values, integers)), is_stable=False)
    return lax.bitcast_convert_type(flip(ordered), values.dtype)


_sorted.defjvps(lambda change, _, values: jnp.take_along_axis(change, jnp.argsort(values), axis=-1))


@jax.jit
def _order_statistics(values: Float[Array, "*batch n"], ranks: Int[Array, "*batch J"]) -> Float[Array, "*batch J"]:
    """For each rank from zero, the largest value that exceeds no more than that many others."""
    count, data = values.shape[-1], lax.stop_gradient(values)
    if count > _SHORT:
        return jnp.take_along_axis(_sorted(values), ranks, axis=-1)
    quarter = -(-count // 4)

    def count_half(half: Array, exceeded: Array) -> Array:
        starts = (2 * half * quarter, (2 * half + 1) * quarter)  # XLA fuses two sums at once, and not one alone.
        parts = [lax.dynamic_slice_in_dim(data, start, quarter, -1) for start in starts]
        counts = fused_sums([(data[..., None, :] < part[..., None]).astype(ranks.dtype) for part in parts])
        for start, part in zip(starts, counts, strict=True):
            exceeded = lax.dynamic_update_slice_in_dim(exceeded, part, start, -1)
        return exceeded

    # A loop's operand is stored. Without one, a value could be found to exceed a differently rounded copy of itself.
    exceeded = lax.fori_loop(0, 2, count_half, jnp.zeros_like(data, ranks.dtype))
    return largest(values[..., None, :], exceeded[..., None, :] <= ranks[..., None], -1)


def quantiles(
    values: Float[Array, "*batch n"],
    probabilities: tuple[float, ...] | Float[Array, "J"],
    mask: Bool[Array, "*#batch n"] | None = None,
) -> Float[Array, "*batch J"]:
    """Quantiles of the unmasked values along the last axis, interpolated as `numpy.quantile` does."""
    seen = jnp.ones(values.shape, bool) if mask is None else jnp.broadcast_to(mask, values.shape)
    last = jnp.maximum(seen.sum(-1, keepdims=True) - 1, 0)
    place = last.astype(values.dtype) * jnp.array(probabilities, values.dtype, ndmin=values.ndim)
    below = jnp.floor(place).astype(last.dtype)
    ranks = jnp.concatenate([below, jnp.minimum(below + 1, last)], axis=-1)
    lower, upper = jnp.split(_order_statistics(jnp.where(seen, values, jnp.finfo(values.dtype).max), ranks), 2, -1)
    between = lower + (place - below.astype(values.dtype)) * (upper - lower)
    return jnp.where(seen.any(-1, keepdims=True), between, 0)


def _ordered_bits(values: Array) -> Array:
    """Unsigned integers in the same order as the floats."""
    bits = lax.bitcast_convert_type(lax.stop_gradient(values), jnp.dtype(f"uint{8 * values.dtype.itemsize}"))
    sign = jnp.array(1 << (8 * values.dtype.itemsize - 1), bits.dtype)
    return jnp.where(bits >= sign, ~bits, bits | sign)


def panel_quantiles(
    values: Float[Array, "N T"], probabilities: Float[Array, "J"], mask: Mask, weights: Float[Array, "N"]
) -> Float[Array, "J"]:
    """Quantiles of all observed cells, with each unit repeated as often as its weight says.

    The order statistics are found a byte at a time, from histograms. That takes linear time, needs no
    sort, and only the histograms cross between devices. Each cell carries the number of the first wanted
    rank whose leading bytes it still shares.
    """
    seen = (weights > 0)[:, None] & (jnp.ones(values.shape, bool) if mask is None else mask)
    last = weights @ seen.sum(1).astype(values.dtype) - 1
    place = last * probabilities
    ranks = lax.stop_gradient(jnp.concatenate([jnp.floor(place), jnp.minimum(jnp.floor(place) + 1, last)]))
    slots, n_bytes = ranks.shape[0], values.dtype.itemsize
    numbers = jnp.arange(slots, dtype=jnp.int32)

    def narrow(step: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        bins, slot_of_bin, slot_of_rank, left = state

        def count(block: tuple[Array, Array], share: Array) -> tuple[Array, Array]:
            bits = _ordered_bits(block[0])
            digit = (bits >> (8 * (n_bytes - 1 - step)).astype(bits.dtype)).astype(jnp.int32) & (_DIGITS - 1)
            cells = local(slot_of_bin)[block[1]] * _DIGITS + digit
            return cells, jnp.zeros((slots + 1) * _DIGITS, share.dtype).at[cells].add(share[:, None])

        bins, counts = over_units(count, (values, bins), lax.stop_gradient(weights), width=values.shape[1])
        totals = counts.reshape(-1, _DIGITS)[slot_of_rank].cumsum(1)
        passed = totals <= left[:, None]
        chosen = slot_of_rank * _DIGITS + passed.sum(1, dtype=jnp.int32)
        slot_of_bin = jnp.full_like(slot_of_bin, slots).at[chosen].min(numbers)
        return bins, slot_of_bin, slot_of_bin[chosen], left - jnp.where(passed, totals, 0).max(1)

    first = jnp.full((slots + 1) * _DIGITS, slots, jnp.int32).at[0].set(0)
    start = ((~seen).astype(jnp.int32), first, jnp.zeros_like(numbers), ranks)
    bins, slot_of_bin, slot_of_rank, _ = lax.fori_loop(0, n_bytes, narrow, start)

    def pick(block: tuple[Array, Array], share: Array) -> tuple[Array, None]:
        found = local(slot_of_bin)[block[1]][:, None, :] == local(slot_of_rank)[None, :, None]
        return largest(block[0][:, None, :], found, 2), None

    picks = over_units(pick, (values, bins), weights, width=values.shape[1] * slots)[0]
    lower, upper = largest(picks, picks > -jnp.inf, 0).reshape(2, -1)
    return lower + (place - jnp.floor(place)) * (upper - lower)


def knot_probabilities(knots: int) -> tuple[float, ...]:
    """Equally spaced probabilities inside (0, 1)."""
    return tuple((j + 1) / (knots + 1) for j in range(knots))
