"""Bootstrap draws of KSS, with kappa and the number of factors held fixed.

Each draw keeps an orthonormal basis of its factors, from which the intervals for efficiency are made.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxpanel.functional import _kss_steps as steps
from jaxpanel.functional._kss import kss
from jaxpanel.functional._linear import pooled_inverse
from jaxpanel.inference._covariance import cluster_sums, covariance
from jaxpanel.inference._resampling import Draw, Sample
from jaxpanel.ops._averages import unit_weights
from jaxpanel.ops._eigen import leading_eigen
from jaxpanel.ops._products import pair_sums
from jaxpanel.ops._projection import orthonormal_rows
from jaxpanel.ops._restriction import Restriction, expand, substitute
from jaxpanel.ops._smoother import spline_spectrum
from jaxpanel.ops._subspace import nearby_subspace


class Tuning(NamedTuple):
    """The arrays that every draw shares."""

    kappa: Any
    restrict: Restriction | None = None


def refit(
    sample: Sample, tuning: Tuning, *, n_factors: int, update: bool, order: int, subtract: bool, weights: Any = None
) -> Draw:
    """A draw from a resampled or reweighted panel."""
    options = {"n_factors": n_factors, "update": update, "order": order, "time": sample.time, "weights": weights}
    fit = kss(sample.y, sample.x, **tuning._asdict(), **options)
    return Draw(fit.params, jnp.sqrt(jnp.diagonal(fit.cov)), fit.factors.T / sample.y.shape[1] ** 0.5)


def _leading_rows(matrix: Float[Array, "T T"], count: int) -> Float[Array, "L T"]:
    """The leading eigenspace of a nearly diagonal matrix. Under vmap a `cond` would always decompose it."""
    basis, found = nearby_subspace(lambda v: matrix @ v, jnp.diagonal(matrix), count, count, jnp.ones(1, bool))
    state = (orthonormal_rows(basis[:, :, 0]), found[0])

    def decompose(state: tuple[Array, Array]) -> tuple[Array, Array]:
        # Work that does not depend on the state would be moved out of the loop, and so always done.
        return leading_eigen(jnp.where(state[1], 0, matrix), count).vectors.T, ~state[1]

    return lax.while_loop(lambda state: ~state[1], decompose, state)[0]


def by_counts(
    sample: Sample, tuning: Tuning, *, n_factors: int, update: bool, order: int, subtract: bool
) -> Callable[[Array], Draw]:
    """Draws from the number of times each unit was drawn.

    With `subtract`, the factors' part is subtracted from each unit's cross products, which costs the digits
    that it removes, and a draw's standard errors take its factors as known.
    """
    if not (subtract and update and n_factors):
        options: dict[str, Any] = {"n_factors": n_factors, "update": update, "order": order, "subtract": subtract}
        return lambda counts: refit(sample, tuning, **options, weights=counts)
    y, x = substitute(tuning.restrict, sample.y, sample.x, None)
    spectrum = spline_spectrum(y.shape[1], order, sample.time, y.dtype)
    series, totals = steps.rotate(y, x, None, unit_weights(y), spectrum)
    step, spread = (
        steps.smooth(totals, spectrum, jnp.asarray(tuning.kappa, y.dtype)),
        jnp.einsum("aatt->a", totals.products),
    )
    rough, whole = (series * step.removed[None, None]) @ series.mT, (series @ series.mT).transpose(1, 2, 0)
    # From here on, series are in the whole sample's eigenvectors and the unit's axis is last.
    turn = step.kept[:, None] * step.vectors
    plain, smoothed = (series @ step.vectors).transpose(2, 1, 0), (series @ turn).transpose(1, 2, 0)
    periods = step.vectors.T @ spectrum.vectors.T

    def slopes(gram: Array) -> tuple[Array, Array]:
        bread, status = pooled_inverse(gram[1:, 1:], spread[1:], totals.size[1:])
        return jnp.where(status.kept.all(), bread @ gram[1:, 0], jnp.nan), bread

    def draw(counts: Array) -> Draw:
        n_units = counts.sum()
        means = jnp.tensordot(counts, series, 1) / n_units
        first = slopes(jnp.tensordot(counts, rough, 1) - n_units * (means * step.removed[None]) @ means.T)[0]
        mix = steps.combination(first)
        effects = sum(mix[c] * smoothed[c] for c in range(len(mix))) - (mix @ means @ turn)[:, None]
        effects = effects * jnp.sqrt(counts)[None]
        rows = _leading_rows(effects @ effects.T, n_factors)

        means = means @ step.vectors
        loads = jnp.tensordot(rows, plain, 1) - (rows @ means.T)[:, :, None]
        explained = pair_sums([loads[:, c] for c in range(len(mix))], counts[None]).sum(0)
        params, bread = slopes(whole @ counts - n_units * means @ means.T - explained)
        cross = jnp.tensordot(means, plain, 1)
        own = whole - cross - cross.transpose(1, 0, 2) + (means @ means.T)[:, :, None]
        own -= sum(load[:, None] * load[None] for load in loads)
        scores = (own[1:] * steps.combination(params)[None, :, None]).sum(1)
        sums = cluster_sums(scores.T, counts)
        variance = covariance("cluster", bread, sums, n_units=n_units, nobs=n_units, df_resid=n_units)
        params, variance = expand(tuning.restrict, params, variance)
        return Draw(params, jnp.sqrt(jnp.diagonal(variance)), rows @ periods)

    return draw
