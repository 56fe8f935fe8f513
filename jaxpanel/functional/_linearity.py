"""A placebo test of whether the common factors enter linearly.

The statistic is the mean share of a unit's CCE residual that the nonlinear spline terms explain. It is
ranked among the same shares with those terms shifted circularly, or reversed and shifted, in time. A
placebo keeps the terms' own dynamics and loses their link to the factors, so the ranking allows for
factors that CCE has left in the residuals, which an F or chi-square reference does not.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpanel._errors import check_count
from jaxpanel.functional._linear import least_squares
from jaxpanel.functional._proxies import linear_proxies, observed_factors
from jaxpanel.functional._scce import default_knots
from jaxpanel.ops._averages import cross_section_averages, unit_weights
from jaxpanel.ops._blocks import block_size, map_indices
from jaxpanel.ops._kernel import Mask, Time, check_panel, divide, kernel
from jaxpanel.ops._moments import project
from jaxpanel.ops._power_splines import spline_terms
from jaxpanel.ops._projection import annihilator

_MOST_ARRANGEMENTS = 200


class LinearityTest(NamedTuple):
    """The outcome of `linearity_test`."""

    statistic: Float[Array, ""]
    pvalue: Float[Array, ""]
    placebos: Float[Array, "S"]
    """The statistic under each rearrangement of time. The p-value is a multiple of 1 / (S + 1)."""


def _arrangements(n_periods: int) -> np.ndarray:
    """Orders of the periods: the true one, then evenly spread shifts, forwards and backwards."""
    count = min(n_periods, _MOST_ARRANGEMENTS // 2)
    shifted = (np.arange(n_periods) + (np.arange(count) * n_periods // count)[:, None]) % n_periods
    return np.concatenate([shifted, shifted[:, ::-1]])


def _autocorrelation(resids: Float[Array, "N T"], pairs: Array) -> Float[Array, ""]:
    scaled = divide(resids, (resids**2).sum(1, keepdims=True))
    cross = jnp.where(pairs, scaled[:, 1:] * resids[:, :-1], 0).sum()
    return jnp.clip(divide(cross, jnp.where(pairs, (scaled * resids)[:, :-1], 0).sum()), -0.99, 0.99)


@kernel("knots", "method", "trend")
def linearity_test(
    y: Array,
    x: Array,
    *,
    mask: Mask = None,
    knots: int | None = None,
    method: str = "pooled",
    common: Float[Array, "T q"] | None = None,
    trend: bool = False,
    time: Time = None,
) -> LinearityTest:
    """Test CCE against SCCE. Arguments are those of `scce`; every period must have an observation.

    All series are first quasi-differenced by the residuals' pooled autocorrelation, without which the
    test rejects too often under serially correlated errors.
    """
    check_panel(y, x, mask)
    knots = default_knots(y.shape[1]) if knots is None else check_count("knots", knots)
    averages = cross_section_averages(y, x, mask)
    linear = linear_proxies(averages, observed_factors(y, common, trend, time))
    curved = spline_terms(linear[:, : x.shape[2] + 1], knots, averages.present)
    projected = project(y, x, annihilator(linear, averages.present), mask)
    resids = least_squares(projected, unit_weights(y), method=method).resids

    pairs = jnp.ones(y[:, 1:].shape, bool) if mask is None else mask[:, 1:] & mask[:, :-1]
    if time is not None:
        pairs &= (jnp.diff(time) == 1)[None]
    rho = _autocorrelation(resids, pairs)
    resids, seen = resids[:, 1:] - rho * resids[:, :-1], None if mask is None and time is None else pairs
    linear, curved = (columns[1:] - rho * columns[:-1] for columns in (linear, curved))

    def unexplained(proxies: Array) -> tuple[Array, Array]:
        moments = project(resids, x[:, 1:, :0], annihilator(proxies), seen).moments
        return moments.gram[:, 0, 0], moments.dof

    total, dof = unexplained(linear)
    usable = dof > curved.shape[1]
    orders = jnp.asarray(_arrangements(resids.shape[1]))

    def share(k: Array) -> Array:
        left = unexplained(jnp.concatenate([linear, curved[orders[k]]], axis=1))[0]
        return jnp.where(usable, 1 - divide(left, total), 0).sum() / usable.sum().astype(y.dtype)

    size = block_size(len(orders), resids.nbytes) if seen is None else 1
    shares = map_indices(share, len(orders), size=size)
    pvalue = jnp.where(jnp.isnan(shares[0]), jnp.nan, (shares >= shares[0]).astype(y.dtype).mean())
    return LinearityTest(shares[0], pvalue, shares[1:])
