"""The error in average efficiency, where efficiency is measured against the best estimated effect.

Resampling units says little about that error. A draw's best unit is never better than the sample's, and its
effect keeps its noise. So the units stay as they are, and each bootstrap draw of the slopes and factors is
joined by fresh noise in every unit's effect.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpanel.ops._blocks import block_size, map_indices
from jaxpanel.ops._efficiency import FRONTIERS, average_scores, technical_efficiency
from jaxpanel.ops._kernel import Mask, divide, kernel, root
from jaxpanel.ops._projection import Annihilator, annihilate, demean, orthonormal_rows

_LEAD = (-3.5, 3.0)
"""The range, in standard errors, by which a draw moves the best effect. Below zero it ties with those that it meets.

It was set by simulation, so that intervals cover with half-normal, exponential and normal effects alike."""


class EfficiencyErrors(NamedTuple):
    """Simulated errors of the log of average efficiency, in each period and then overall."""

    errors: Float[Array, "B A"]
    noise_share: Float[Array, ""]
    """The share of the estimated effects' variance across units that is noise."""


@kernel("frontier", "trim", "constant")
def efficiency_errors(
    key: Array,
    resids: Float[Array, "N T"],
    x: Float[Array, "N T d"],
    mask: Mask,
    basis: Float[Array, "L T"],
    sigma: Float[Array, ""] | float,
    changes: Float[Array, "B d"],
    bases: Float[Array, "B L T"] | None,
    *,
    frontier: str,
    trim: float,
    constant: bool,
) -> EfficiencyErrors:
    """One error for each bootstrap draw.

    Estimated effects are more spread out than true ones, which would hide how often noise makes the best
    unit. They are shrunk to the true spread before they stand in for the truth. The data cannot tell how far the
    best unit leads, on which that noise depends most, so each draw also changes the lead at random.

    Args:
        key: A JAX random key.
        resids: The outcome less the regressors' part, so with the effects still in it.
        x: The regressors.
        mask: True where a cell is observed.
        basis: Rows that span each unit's effect.
        sigma: The errors' standard deviation.
        changes: Each draw's slopes less the estimate.
        bases: Each draw's own orthonormal `basis`, where that is estimated.
        frontier: As for `technical_efficiency`.
        trim: Likewise.
        constant: Whether effects are the same in all periods, so that all units compete in each.
    """
    space = Annihilator(basis, orthonormal_rows(basis) if len(basis) else basis)
    cells = jnp.ones_like(resids) if mask is None else mask.astype(resids.dtype)

    def effects_of(series: Array, within: Annihilator) -> Array:
        return series * cells - annihilate(within, series[:, None], mask)[0][:, 0]

    def centred(effects: Array) -> tuple[Array, Array]:
        gaps = (effects - (effects.sum(0) / cells.sum(0))[None]) * cells
        return gaps, (gaps**2).sum(0)

    def log_average(effects: Array) -> Array:
        values, seen = (demean(effects[:, None], mask)[1], None) if constant else (effects, mask)
        scores = jnp.broadcast_to(technical_efficiency(values, seen, frontier=frontier, trim=trim), cells.shape)
        return jnp.log(average_scores(scores, cells))

    estimate = effects_of(resids, space)
    gaps, spread = centred(estimate)

    def draw(number: Array) -> tuple[Array, Array]:
        own = space if bases is None else Annihilator(bases[number], bases[number])
        keys = jax.random.split(jax.random.fold_in(key, number))
        noise = sigma * effects_of(jax.random.normal(keys[0], resids.shape, resids.dtype), space)
        variation = centred(noise)[1]
        share = jnp.minimum(divide(variation, spread), 1)
        truth = FRONTIERS[frontier] * (estimate - (1 - root(1 - share))[None] * gaps)
        lead = jax.random.uniform(keys[1], (), resids.dtype, *_LEAD) * root(variation / cells.sum(0))
        best = jnp.where(cells > 0, truth, -jnp.inf).max(0, keepdims=True)
        truth = FRONTIERS[frontier] * jnp.where(truth >= best + jnp.minimum(lead, 0)[None], best + lead[None], truth)
        moved = effects_of(resids - x @ changes[number], own) - estimate
        return log_average(truth + moved + noise) - log_average(truth), share.mean()

    size = block_size(len(changes), 32 * resids.size) if mask is None else 1
    errors, shares = map_indices(draw, len(changes), size=size)
    return EfficiencyErrors(errors, shares.mean())
