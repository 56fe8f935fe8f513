"""Scores for KSS's kappa: leave-one-unit-out cross-validation without refits, and its generalised form."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxpanel.functional._kss_steps import (
    Smoothed,
    Totals,
    combination,
    combine,
    dimension_table,
    smooth,
    tail_sums,
    unexplained,
)
from jaxpanel.ops._blocks import over_units
from jaxpanel.ops._eigen import leading_eigen
from jaxpanel.ops._kernel import divide, epsilon
from jaxpanel.ops._sharding import local
from jaxpanel.ops._smoother import Spectrum
from jaxpanel.ops._solve import matvec, symmetric_inverse
from jaxpanel.ops._subspace import nearby_subspace

SELECTIONS = ("cv", "gcv")

_MOST_CV_WORK = 2e8


class KappaPath(NamedTuple):
    """The search for kappa. It carries no derivative: `kss_score` does."""

    kappas: Float[Array, "G"]
    scores: Float[Array, "G"]
    dimension: Float[Array, "K 7"]
    """As in the fit, but over all candidates: the table from which the number of factors was taken."""


def default_selection(n_units: int, n_periods: int, n_regressors: int) -> Literal["cv", "gcv"]:
    """Cross-validation, unless its N T^2 (d + 1)^2 operations for each kappa would take more than seconds."""
    return "cv" if n_units * (n_periods * (n_regressors + 1)) ** 2 <= _MOST_CV_WORK else "gcv"


class _LeftOut(NamedTuple):
    """What leaving out each of B units does, in the whole sample's eigenvectors. The unit's axis is last.

    The smoothed residuals' products become diag(values) + sum(mix * shifts) - own own'.
    """

    mix: Float[Array, "M B"]
    own: Float[Array, "T B"]
    resids: Float[Array, "T B"]
    """The unit's residuals at the others' slopes."""


def _shifts(totals: Totals, step: Smoothed) -> Float[Array, "M T T"]:
    """The first and second derivatives of the smoothed residuals' products in the slopes."""
    rows, columns = np.triu_indices(step.slopes.params.shape[0])
    twice = jnp.asarray(1 + (rows != columns), step.kept.dtype)[:, None, None]
    terms = jnp.concatenate(
        [-2 * totals.against(step.slopes.params)[1:], twice * totals.products[rows + 1, columns + 1]]
    )
    turn = step.kept[:, None] * step.vectors
    return turn.T @ terms @ turn


def _leave_out(series: Float[Array, "B C T"], share: Float[Array, "B"], step: Smoothed, n_units: Array) -> _LeftOut:
    copies = jnp.minimum(share, 1)
    pull = copies * n_units / (n_units - copies)  # More than one, since the others are centred anew.
    gram = pull[:, None, None] * ((series[:, 1:] * step.removed[None, None]) @ series.mT)
    floor = jnp.broadcast_to(epsilon(series) ** (2 / 3) * jnp.diagonal(step.slopes.gram), gram.shape[:2])
    inverse = symmetric_inverse(step.slopes.gram[None] - gram[:, :, 1:], floor).matrix
    change = -matvec(inverse, gram @ combination(step.slopes.params))
    resids = combine(series, step.slopes.params) - (series[:, 1:] * change[:, :, None]).sum(1)
    rows, columns = np.triu_indices(change.shape[1])
    mix = jnp.concatenate([change.T, change.T[rows] * change.T[columns]])
    own = (step.vectors.T * step.kept[None]) @ resids.T * jnp.sqrt(lax.stop_gradient(pull))[None]
    return _LeftOut(mix, own, step.vectors.T @ resids.T)


def _by_decomposing(unit: _LeftOut, values: Array, shifts: Array, count: Array, most: int) -> Float[Array, ""]:
    """One unit's squared error."""
    matrix = jnp.diag(values) + jnp.tensordot(unit.mix, shifts, 1) - jnp.outer(unit.own, unit.own)
    vectors = leading_eigen(matrix, most, count).vectors
    return ((unit.resids - vectors @ (unit.resids @ vectors)) ** 2).sum()


def _by_iterating(units: _LeftOut, values: Array, shifts: Array, count: Array, most: int) -> Float[Array, "B"]:
    """Every unit's squared error, with a decomposition only for those that move the factors far."""
    mix, own, resids = units

    def apply(vector: Array) -> Array:
        moved = (shifts.reshape(-1, values.shape[0]) @ vector).reshape(-1, *vector.shape)
        return values[:, None] * vector - own * (own * vector).sum(0)[None] + (moved * mix[:, None]).sum(0)

    # Below one, no factor that the unit leaves behind falls under the first discarded component.
    gaps = jnp.where(jnp.arange(values.shape[0], dtype=jnp.int32) < count, values - values[count], 0)
    basis, found = nearby_subspace(apply, values, count, most, divide(1.0, gaps) @ own**2 < 0.6)

    def project(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, left = state
        unit = rest[k] * lax.rsqrt((rest[k] ** 2).sum(0))[None]
        return rest - unit[None] * (rest * unit[None]).sum(1, keepdims=True), left - unit * (left * unit).sum(0)[None]

    def decompose(state: tuple[Array, Array]) -> tuple[Array, Array]:
        errors, done = state
        i = jnp.argmin(done)
        error = _by_decomposing(_LeftOut(*(part[:, i] for part in units)), values, shifts, count, most)
        return errors.at[i].set(error), done.at[i].set(True)

    errors = (lax.fori_loop(jnp.int32(0), count, project, (basis, resids))[1] ** 2).sum(0)
    return lax.while_loop(lambda state: ~state[1].all(), decompose, (errors, found))[0]


def cross_validation(
    series: Float[Array, "N C T"],
    weights: Float[Array, "N"],
    totals: Totals,
    step: Smoothed,
    count: Int[Array, ""],
    most: int,
    *,
    differentiable: bool = False,
) -> Float[Array, ""]:
    """CV(kappa): the mean squared error of each unit's series, given the others' slopes and factors."""
    n_periods, shifts, most = series.shape[2], _shifts(totals, step), max(most, 1)

    def total(block: Array, share: Array) -> tuple[None, Array]:
        at, moves = local((step, shifts))
        units = _leave_out(block, share, at, totals.n_units)
        if differentiable:
            errors = jax.vmap(lambda unit: _by_decomposing(unit, at.values, moves, count, most), 1)(units)
        else:
            errors = _by_iterating(units, at.values, moves, count, most)
        return None, share @ errors

    width = n_periods * (n_periods if differentiable else 4 * max(most, shifts.shape[0]))
    squares = over_units(total, series, weights, width=width)[1]
    return squares / (totals.n_units * n_periods)


def generalised_cross_validation(totals: Totals, step: Smoothed, most: int) -> Float[Array, "K"]:
    """The same score approximated from the whole sample's fit, for 0, 1, ..., `most` factors.

    Each factor is a smoothed regression of the residuals on the loadings, and is charged the smoother's trace
    outside the factors' own span.
    """
    n_periods, n_factors = step.kept.shape[0], jnp.arange(most + 1, dtype=step.kept.dtype)
    used = n_factors * tail_sums(step.kept @ step.vectors**2, most) + step.slopes.params.shape[0]
    share = jnp.minimum(used / ((totals.n_units - 1) * (n_periods - n_factors)), 1)
    return unexplained(step, most) / (totals.n_units * n_periods * (1 - share) ** 2)


def search_kappa(
    series: Float[Array, "N C T"],
    weights: Float[Array, "N"],
    totals: Totals,
    spectrum: Spectrum,
    kappas: Float[Array, "G"],
    choose: Callable[[Array], Array],
    *,
    most: int,
    selection: str,
) -> KappaPath:
    """Score every candidate with one number of factors, which `choose` takes from a `dimension_table`.

    The score needs that number, and no one kappa shows every factor: a small one misses weak smooth factors
    and a large one hides rough ones. So a number must pass the test at every candidate. Bai and Ng's criteria
    judge each number at the kappa that suits it best by GCV.
    """
    series, weights, totals, kappas = lax.stop_gradient((series, weights, totals, kappas))

    def prepare(kappa: Array) -> tuple[Smoothed, Array, Array]:
        step = smooth(totals, spectrum, kappa)
        return step, dimension_table(totals, step, most, exact=True), generalised_cross_validation(totals, step, most)

    steps, tables, scores = lax.map(prepare, kappas)
    table = tables[least(scores), jnp.arange(most + 1)].at[:, 0].set(jnp.nanmax(tables[:, :, 0], axis=0))
    count = choose(table)
    if selection == "gcv":
        return KappaPath(kappas, scores[:, count], table)
    exact = lax.map(lambda step: cross_validation(series, weights, totals, step, count, most), steps)
    return KappaPath(kappas, exact, table)


def least(scores: Float[Array, "G *rest"]) -> Int[Array, "*rest"]:
    """The place of the smallest score that is a number."""
    return jnp.argmin(jnp.where(jnp.isnan(scores), jnp.inf, scores), axis=0)
