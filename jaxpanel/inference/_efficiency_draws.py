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
from jaxpanel.ops._efficiency import average_scores, technical_efficiency
from jaxpanel.ops._kernel import Mask, divide, kernel, root
from jaxpanel.ops._projection import Annihilator, annihilate, demean, orthonormal_rows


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
    unit. They are shrunk to the true spread before they stand in for the truth.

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
        noise = sigma * effects_of(
            jax.random.normal(jax.random.fold_in(key, number), resids.shape, resids.dtype), space
        )
        share = jnp.minimum(divide(centred(noise)[1], spread), 1)
        truth = estimate - (1 - root(1 - share))[None] * gaps
        moved = effects_of(resids - x @ changes[number], own) - estimate
        return log_average(truth + moved + noise) - log_average(truth), share.mean()

    size = block_size(len(changes), 32 * resids.size) if mask is None else 1
    errors, shares = map_indices(draw, len(changes), size=size)
    return EfficiencyErrors(errors, shares.mean())
