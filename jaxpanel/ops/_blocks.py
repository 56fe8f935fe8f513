"""Work on units or draws in blocks, so that memory stays bounded and a block stays in cache."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxpanel.ops._sharding import on_each_device

_CPU_BLOCK_BYTES = 2**22


@functools.cache
def _block_bytes() -> int:
    """A few megabytes on a CPU, where the cache decides; a 64th of the memory on an accelerator."""
    statistics = jax.local_devices()[0].memory_stats() or {}
    return max(_CPU_BLOCK_BYTES, statistics.get("bytes_limit", 0) // 64)


def block_size(count: int, item_bytes: int) -> int:
    """The size of equal blocks that cover `count` items, each of whose largest array has `item_bytes`."""
    most = max(1, _block_bytes() // item_bytes if item_bytes else count)
    blocks = -(-count // most)
    return -(-count // blocks)


def _run_blocks(step: Callable[[Array], tuple[Any, Any]], count: int, size: int, needed: Array | int) -> Any:
    """Stack the first result of `step(block number)` and add up the second.

    The last block is moved back to end at `count`, so nothing is padded, copied or compiled twice.
    """
    step = jax.jit(step)  # So that finding the shapes and building the loop share one trace.
    each, total = jax.eval_shape(step, jnp.int32(0))

    def advance(number: Array, state: tuple[Any, Any]) -> tuple[Any, Any]:
        number = number.astype(jnp.int32)
        part, added = step(number)
        start = _start(number, count, size)
        stacked = jax.tree.map(lambda a, b: lax.dynamic_update_slice_in_dim(a, b, start, 0), state[0], part)
        return stacked, jax.tree.map(jnp.add, state[1], added)

    empty = jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape[1:]), leaf.dtype), each)
    zero = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), total)
    return lax.fori_loop(0, -(-needed // size), advance, (empty, zero))


def _start(number: Array, count: int, size: int) -> Array:
    return jnp.minimum(number * size, count - size)


def over_units(
    function: Callable[[Any, Any], tuple[Any, Any]], arrays: Any, weights: Float[Array, "N"], *, width: int
) -> tuple[Any, Any]:
    """Apply `function(block, weights)` to blocks of units; stack its first result and add up its second.

    Args:
        function: Takes a block of `arrays` and its weights, and returns a pytree with one row for each
            unit and a pytree of sums. Every sum must be weighted: a unit that two blocks share has
            weight zero in the second.
        arrays: A pytree of arrays whose first axis is the unit.
        weights: How many times each unit counts.
        width: How many numbers per unit the function's largest intermediate holds.
    """
    return on_each_device(functools.partial(_over_local_units, function, width), arrays, weights)


def _over_local_units(function: Callable[[Any, Any], Any], width: int, arrays: Any, weights: Array) -> Any:
    count = weights.shape[0]
    size = block_size(count, width * weights.dtype.itemsize)
    if size == count:
        return function(arrays, weights)

    def step(number: Array) -> tuple[Any, Any]:
        start = _start(number, count, size)
        block, share = jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, start, size), (arrays, weights))
        fresh = start + jnp.arange(size, dtype=jnp.int32) >= number * size
        return function(block, jnp.where(fresh, share, 0))

    return _run_blocks(step, count, size, count)


def map_units(function: Callable[[Any], Any], arrays: Any, *, width: int) -> Any:
    """`over_units` for a function of a block that returns one row for each unit and no sums."""
    leaves = jax.tree.leaves(arrays)
    weights = jnp.ones(leaves[0].shape[0], max((leaf.dtype for leaf in leaves), key=lambda dtype: dtype.itemsize))
    return over_units(lambda block, _: (function(block), None), arrays, weights, width=width)[0]


def map_indices(function: Callable[[Array], Any], count: int, *, size: int, needed: Array | None = None) -> Any:
    """Stack `function(k)` for k below `count`, vectorised over blocks of `size`.

    With `needed`, which may be traced, work stops after that many and later rows are unspecified.
    """
    size = min(size, count)

    def step(number: Array) -> tuple[Any, None]:
        start = _start(number, count, size)
        if size == 1:  # Without vmap, a `cond` inside runs one branch only.
            return jax.tree.map(lambda leaf: leaf[None], function(start)), None
        return jax.vmap(function)(start + jnp.arange(size, dtype=jnp.int32)), None

    return _run_blocks(step, count, size, count if needed is None else needed)[0]


def in_small_batches(function: Callable[[Any, Any], Any], shared: Any, own: Any, *, width: int) -> Any:
    """`function(shared, own)`. Under `vmap` over `own`, it takes only as many at once as stay in cache.

    The cheap steps around it can then run on a large batch. `width` is the numbers in one call's largest array.
    """
    mapped = jax.custom_batching.custom_vmap(function)

    @mapped.def_vmap
    def rule(count: int, batched: list[Any], shared: Any, own: Any) -> tuple[Any, Any]:
        def one(number: Array) -> Any:
            return function(*jax.tree.map(lambda leaf, each: leaf[number] if each else leaf, [shared, own], batched))

        results = map_indices(one, count, size=block_size(count, 4 * width))
        return results, jax.tree.map(lambda _: True, results)

    return mapped(shared, own)
