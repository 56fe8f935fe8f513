"""Tests of cross-section dependence: Pesaran's (2004, 2015) CD, and the weighted CD of Juodis and Reese (2022)."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxpanel._errors import PanelError, check_count
from jaxpanel.inference._covariance import default_lags
from jaxpanel.inference._resampling import drawn_signs
from jaxpanel.ops._kernel import Mask, Time, check_panel, divide, epsilon, kernel, root
from jaxpanel.ops._projection import demean

_TILE = 256
"""The side of a block of pairs, small enough for its six sums to stay in cache."""


class CDTest(NamedTuple):
    """The outcome of `cd_test`. Without a pair of units to compare, `statistic` is NaN."""

    statistic: Float[Array, ""]
    pvalue: Float[Array, ""]
    """Two-sided, from the standard normal."""
    varies: Bool[Array, "N"]
    """False for a unit that is left out because its series is constant."""
    left_out: Float[Array, ""]
    """The pairs of the other units that the plain test leaves out: they have no correlation over shared periods."""


def _standardized(values: Float[Array, "N T"], mask: Mask) -> tuple[Float[Array, "N T"], Bool[Array, "N T"]]:
    """Each series with mean zero and variance one, and the cells that count. A constant series has none."""
    seen = jnp.ones(values.shape, bool) if mask is None else mask
    centred, means = (part[:, 0] for part in demean(values[:, None], mask))
    spread = root(divide((centred**2).sum(1), seen.sum(1).astype(values.dtype)))
    varies = ~(spread <= 16 * epsilon(values) * jnp.abs(means))
    return divide(centred, jnp.where(varies, spread, 0)[:, None]), seen & varies[:, None]


def _signed_products(z: Float[Array, "N T"], seen: Bool[Array, "N T"], signs: Float[Array, "N G"]) -> Float[Array, ""]:
    """The products of pairs of signed series, added up and scaled to variance one, from each period's sums alone."""
    counts = seen.sum(0).astype(z.dtype)
    twice = ((signs.T @ z) ** 2).sum(1) - (z**2).sum()
    return divide(twice.sum(), root(2 * signs.shape[1] * (counts * (counts - 1)).sum()))


def _pairwise_correlations(z: Float[Array, "N T"], seen: Bool[Array, "N T"]) -> tuple[Array, Array]:
    """The sum over pairs of their correlation times the root of their shared periods, and the number of pairs."""
    n_units = z.shape[0]
    size = math.ceil(n_units / math.ceil(n_units / _TILE))
    padding = ((0, -n_units % size), (0, 0))
    tiles = tuple(jnp.pad(part, padding).reshape(-1, size, z.shape[1]) for part in (z, seen.astype(z.dtype)))
    count, within = len(tiles[0]), jnp.triu(jnp.ones((size, size), bool), 1)

    @jax.checkpoint
    def compare(total: Array, place: Array) -> tuple[Array, None]:
        (a, in_a), (b, in_b) = ((tiles[0][k], tiles[1][k]) for k in place)
        shared, sum_a, sum_b = in_a @ in_b.T, a @ in_b.T, in_a @ b.T
        squares_a, squares_b = a**2 @ in_b.T, in_a @ (b**2).T
        spread_a, spread_b = shared * squares_a - sum_a**2, shared * squares_b - sum_b**2
        noise = 64 * epsilon(z) * shared
        usable = (spread_a > noise * squares_a) & (spread_b > noise * squares_b) & (within | (place[0] < place[1]))
        terms = (shared * (a @ b.T) - sum_a * sum_b) * root(divide(shared, jnp.where(usable, spread_a * spread_b, 0)))
        return total + jnp.stack([terms.sum(), usable.astype(z.dtype).sum()]), None

    total = lax.scan(compare, jnp.zeros(2, z.dtype), jnp.stack(jnp.triu_indices(count), axis=1))[0]
    return total[0], total[1]


def _serial_inflation(z: Float[Array, "N T"], seen: Bool[Array, "N T"], lags: int, time: Time) -> Float[Array, ""]:
    """The factor by which the series' pooled autocorrelations raise the variance of a correlation."""
    places = jnp.arange(z.shape[1]) if time is None else time

    def add(lag: Array, total: Array) -> Array:
        wanted = places - lag.astype(places.dtype)
        earlier = jnp.searchsorted(places, wanted)
        pairs = seen & seen[:, earlier] & (places[earlier] == wanted)[None]
        products = jnp.where(pairs, z * z[:, earlier], 0).sum()
        return total + 2 * divide(products**2, pairs.astype(z.dtype).sum() * seen.astype(z.dtype).sum())

    return lax.fori_loop(1, min(lags, z.shape[1] - 1) + 1, add, jnp.ones((), z.dtype))


@kernel("draws", "lags")
def cd_test(
    values: Array,
    *,
    mask: Mask = None,
    key: Array | None = None,
    draws: int = 30,
    lags: int | None = None,
    df_resid: Float[Array, ""] | float | None = None,
    time: Time = None,
) -> CDTest:
    """Test that the units' series are uncorrelated with each other.

    Args:
        values: A variable or a fit's residuals, (N, T).
        mask: True where a cell is observed. The plain test then compares all pairs of units, in blocks.
        key: A JAX random key makes it the weighted test, which gives each unit a random sign. Choose that
            for residuals from which period effects, averages or factors were removed.
        draws: How many sets of signs the weighted test combines.
        lags: The autocorrelations to allow for; by default none in the plain test, and
            floor(4 (T/100)^(2/9)) in the weighted one.
        df_resid: The cells less the dimensions that were projected out of the series. The statistic is scaled
            by the root of its share of the cells.
        time: Each period's place on the time grid, where some periods are skipped for all units.
    """
    if values.ndim != 2:
        raise PanelError(f"values must have shape (N, T), not {values.shape}.")
    check_panel(values, values[:, :, None], mask)
    n_units, n_periods = values.shape
    z, seen = _standardized(values, mask)
    varies = seen.any(1)
    count = varies.sum().astype(z.dtype)
    pairs = possible = count * (count - 1) / 2
    if key is None and mask is not None:
        total, pairs = _pairwise_correlations(z, seen)
        statistic = divide(total, root(pairs))
    elif key is None:
        statistic = _signed_products(z, seen, jnp.ones((n_units, 1), z.dtype))
    else:
        draws = check_count("draws", draws, 1)
        statistic = _signed_products(z, seen, drawn_signs(key, 0, n_units * draws).reshape(-1, draws).astype(z.dtype))

    if lags is None:
        lags = 0 if key is None else default_lags(n_periods)
    if check_count("lags", lags):
        statistic = statistic / jnp.sqrt(_serial_inflation(z, seen, lags, time))
    if df_resid is not None:
        cells = values.size if mask is None else mask.sum().astype(z.dtype)
        statistic = statistic * jnp.sqrt(jnp.asarray(df_resid).astype(z.dtype) / cells)
    statistic = jnp.where((pairs > 0) & (seen.sum(0) > 1).any(), statistic, jnp.nan)
    return CDTest(statistic, lax.erfc(jnp.abs(statistic) / math.sqrt(2)), varies, possible - pairs)
