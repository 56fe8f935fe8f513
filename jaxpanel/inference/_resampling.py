"""The one bootstrap engine: how a draw is made under each scheme, and how draws are batched."""

import math
from collections.abc import Callable, Hashable
from typing import Any, Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

from jaxpanel._errors import PanelError, check_count
from jaxpanel.ops._blocks import map_indices
from jaxpanel.ops._kernel import kernel
from jaxpanel.ops._sharding import on_each_device

Scheme: TypeAlias = Literal["units", "wild", "blocks"]
SCHEMES = ("units", "wild", "blocks")

BATCH = 1024
"""The most draws that one call of `run_draws` makes. It is fixed so that any number shares one program."""


class Sample(NamedTuple):
    """The arrays that a bootstrap resamples."""

    y: Float[Array, "N T"]
    x: Float[Array, "N T d"]
    mask: Bool[Array, "N T"] | None = None
    common: Float[Array, "T q"] | None = None
    time: Int[Array, "T"] | None = None


class Draw(NamedTuple):
    """What one draw yields. NaN in `params` marks it as failed."""

    params: Float[Array, "P"]
    std_errors: Float[Array, "P"] | None = None
    """For studentised intervals."""
    extra: Any = None
    """Anything else to keep, such as a curve's coefficients."""


class Statistic(NamedTuple):
    """An estimator as the engine sees it. It is hashable, so one compiled program serves equal ones."""

    refit: Callable[..., Any]
    """`refit(sample, tuning, **options)` gives the `Draw` of a resampled panel."""
    by_counts: Callable[..., Callable[[Array], Any]] | None = None
    """`by_counts(sample, tuning, **options)` does the work that draws share, and returns a function from
    the number of times each unit was drawn to the same `Draw`. Without it, units are gathered."""
    options: tuple[tuple[str, Hashable], ...] = ()


def default_block_length(scheme: str, length: int | None, n_periods: int) -> int:
    """The periods in a block: `length` once checked, or else T^(1/3) rounded up."""
    if scheme != "blocks":
        if length is not None:
            raise PanelError("block_length goes with scheme='blocks'.")
        return 1
    length = math.ceil(n_periods ** (1 / 3) - 1e-9) if length is None else check_count("block_length", length, 1)
    if 2 * length > n_periods:
        raise PanelError(
            f"Blocks of {length} periods leave too little to resample among {n_periods}. Use shorter ones."
        )
    return length


def threefry(key: UInt32[Array, "2"], first: UInt32[Array, "n"], second: UInt32[Array, "n"]) -> tuple[Array, Array]:
    """The Threefry-2x32 hash (Salmon et al. 2011), as JAX's generator has it, but written out so that it fuses."""
    keys = (key[0], key[1], key[0] ^ key[1] ^ np.uint32(0x1BD11BDA))
    first, second = first + keys[0], second + keys[1]
    for group in range(1, 6):
        for turn in (13, 15, 26, 6) if group % 2 else (17, 29, 16, 24):
            first = first + second
            second = (second << turn | second >> 32 - turn) ^ first
        first, second = first + keys[group % 3], second + keys[(group + 1) % 3] + np.uint32(group)
    return first, second


def _uniform_integers(key: Array, number: Array | int, count: int, bound: int) -> Int[Array, "count"]:
    """Draw `number`'s integers below `bound`, the same with and without 64-bit mode.

    Each is the whole part of a random fraction times `bound`, in 32-bit arithmetic. The fraction has 32 bits, or
    64 where fewer would favour some integers by more than one part in 65,536.
    """
    short, scale = bound <= 2**16, np.uint32(bound)
    counters = jnp.arange(-(-count // 2) if short else count, dtype=jnp.uint32)
    # The top bit keeps these counters apart from those that `jax.random` uses with the same key.
    draw = jnp.full_like(counters, jnp.asarray(number).astype(jnp.uint32) | np.uint32(2**31))
    high, low = threefry(jax.random.key_data(key)[:2], draw, counters)
    if short:
        return jnp.concatenate([_high_product(half, scale).astype(jnp.int32) for half in (high, low)])[:count]
    below = high * scale
    carry = (below + _high_product(low, scale) < below).astype(jnp.uint32)
    return (_high_product(high, scale) + carry).astype(jnp.int32)


def _high_product(a: Array, b: np.uint32) -> Array:
    a1, a0, b1, b0 = a >> 16, a & 0xFFFF, b >> np.uint32(16), b & np.uint32(0xFFFF)
    middle = a1 * b0 + (a0 * b0 >> 16)
    return a1 * b1 + (middle >> 16) + (a0 * b1 + (middle & 0xFFFF) >> 16)


@kernel("n_units")
def drawn_units(key: Array, number: Int[Array, ""] | int, n_units: int) -> Int[Array, "n_units"]:
    """The positions of the units in draw `number`. Draw -1 is the sample itself."""
    drawn = _uniform_integers(key, jnp.maximum(number, 0), n_units, n_units)
    return jnp.where(number < 0, jnp.arange(n_units, dtype=jnp.int32), drawn)


@kernel("n_units")
def drawn_signs(key: Array, number: Int[Array, ""] | int, n_units: int) -> Int[Array, "n_units"]:
    """Each unit's Rademacher sign in draw `number`. Draw -1 is the sample itself."""
    return jnp.where(number < 0, 1, 1 - 2 * _uniform_integers(key, jnp.maximum(number, 0), n_units, 2))


@kernel("n_periods", "length")
def drawn_periods(key: Array, number: Int[Array, ""] | int, n_periods: int, length: int) -> Int[Array, "n_periods"]:
    """The positions of the periods in draw `number`, in moving blocks. Draw -1 is the sample itself."""
    starts = _uniform_integers(key, jnp.maximum(number, 0), -(-n_periods // length), n_periods - length + 1)
    drawn = (starts[:, None] + jnp.arange(length, dtype=jnp.int32)[None]).reshape(-1)[:n_periods]
    return jnp.where(number < 0, jnp.arange(n_periods, dtype=jnp.int32), drawn)


def _take(array: Array | None, index: Array, axis: int) -> Any:
    return None if array is None else jnp.take(array, index, axis, mode="clip")


def resample(key: Array, number: Array, sample: Sample, scheme: str, resids: Array | None, length: int) -> Sample:
    """Draw `number` as a panel."""
    y, x, mask, common, time = sample
    if scheme == "units":
        units = drawn_units(key, number, y.shape[0])
        return Sample(_take(y, units, 0), _take(x, units, 0), _take(mask, units, 0), common, time)
    if scheme == "blocks":
        periods = drawn_periods(key, number, y.shape[1], length)
        return Sample(_take(y, periods, 1), _take(x, periods, 1), _take(mask, periods, 1), _take(common, periods, 0))
    assert resids is not None
    return sample._replace(y=y + (drawn_signs(key, number, y.shape[0]).astype(y.dtype) - 1)[:, None] * resids)


def _times_drawn(units: Int[Array, "N"], dtype: Any) -> Float[Array, "N"]:
    """How often each unit was drawn. A batch of draws is one flat scatter, which is faster than `vmap`'s."""

    def count(places: Array) -> Array:
        return jnp.zeros(len(places), dtype).at[places].add(1, mode="promise_in_bounds", wrap_negative_indices=False)

    mapped = jax.custom_batching.custom_vmap(count)

    @mapped.def_vmap
    def rule(size: int, _: Any, places: Array) -> tuple[Array, bool]:
        starts = jnp.arange(size, dtype=jnp.int32)[:, None] * places.shape[1]
        return mapped((places + starts).ravel()).reshape(places.shape), True

    return mapped(units)


def draw_function(
    key: Array, sample: Sample, tuning: Any, resids: Array | None, statistic: Statistic, scheme: str, length: int
) -> Callable[[Array], Any]:
    """The function from a draw's number to its result."""
    options, n_units = dict(statistic.options), sample.y.shape[0]
    if scheme != "units" or statistic.by_counts is None:
        return lambda k: statistic.refit(resample(key, k, sample, scheme, resids, length), tuning, **options)
    reweigh = statistic.by_counts(sample, tuning, **options)

    def draw(number: Array) -> Any:  # Picking out draw -1 among the counts is faster than among the units.
        counts = _times_drawn(_uniform_integers(key, number, n_units, n_units), sample.y.dtype)
        return reweigh(jnp.where(number < 0, 1, counts))

    return draw


@kernel("statistic", "scheme", "length", "size", "errors")
def run_draws(
    key: Array,
    firsts: Int[Array, "devices"],
    counts: Int[Array, "devices"],
    sample: Sample,
    tuning: Any,
    resids: Float[Array, "N T"] | None,
    *,
    statistic: Statistic,
    scheme: str,
    length: int,
    size: int,
    errors: bool,
) -> Any:
    """For each device, `BATCH` rows that begin with its `count` draws from `first` on, made `size` at a time.

    Without `errors` the draws' standard errors are dropped, and the compiler drops the work behind them.
    """

    def own_draws(bounds: tuple[Array, Array], _: Array) -> tuple[Any, None]:
        draw = draw_function(key, sample, tuning, resids, statistic, scheme, length)
        start = bounds[0][0].astype(jnp.int32)
        made = map_indices(lambda k: draw(start + k), BATCH, size=size, needed=bounds[1][0])
        return made if errors else made._replace(std_errors=None), None

    return on_each_device(own_draws, (firsts, counts), jnp.ones(firsts.shape))[0]
