"""Technical efficiency: each unit's effect against the best one (Schmidt and Sickles 1984)."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxpanel._errors import check_option
from jaxpanel.ops._extremes import largest
from jaxpanel.ops._kernel import Mask, divide, kernel

FRONTIERS = {"production": 1.0, "cost": -1.0}
"""The sign with which a better unit's effect differs from a worse one's."""


def _extreme(values: Float[Array, "N T"], seen: Bool[Array, "N T"], trim: float) -> Bool[Array, "N"]:
    """The units that are among the largest `trim` of those observed, in any period."""
    cut = jnp.floor(seen.sum(0).astype(values.dtype) * trim + 1e-4).astype(jnp.int32)
    top, units = lax.top_k(jnp.where(seen, values, -jnp.inf).T, int(values.shape[0] * trim + 1e-4) + 1)
    return jnp.zeros(len(values), bool).at[units].max(top > jnp.take_along_axis(top, cut[:, None], axis=1))


@kernel("frontier", "trim")
def technical_efficiency(
    effects: Float[Array, "N T"], mask: Mask = None, *, frontier: str = "production", trim: float = 0.0
) -> Float[Array, "N T"]:
    """exp(effect - best effect of the period); NaN in masked cells and for trimmed units.

    Args:
        effects: Effects on the log of output or of cost. Pass one column for effects that do not vary.
        mask: True where a cell is observed.
        frontier: `"production"`, where the largest effect is best, or `"cost"`.
        trim: Leave out every unit that is in this top or bottom share in any period; 0.05 in Kneip, Sickles
            and Song (2012).
    """
    check_option("frontier", frontier, FRONTIERS)
    seen = jnp.ones(effects.shape, bool) if mask is None else mask
    values = FRONTIERS[frontier] * jnp.where(seen, effects, 0)
    if trim:
        seen = seen & ~(_extreme(values, seen, trim) | _extreme(-values, seen, trim))[:, None]
    best = largest(values, seen, 0)[None]
    return jnp.where(seen, jnp.exp(jnp.where(seen, values - best, 0)), jnp.nan)


def average_scores(scores: Float[Array, "N T"], cells: Float[Array, "N T"]) -> Float[Array, "T+1"]:
    """The weighted mean of the scores that are numbers in each period (zero if it has none), and then overall."""
    cells = jnp.where(jnp.isnan(scores), 0, cells)
    sums, counts = (jnp.where(cells > 0, scores, 0) * cells).sum(0), cells.sum(0)
    return divide(jnp.append(sums, sums.sum()), jnp.append(counts, counts.sum()))
