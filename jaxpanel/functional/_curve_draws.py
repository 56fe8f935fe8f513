"""Bootstrap draws of a pooled curve. The basis and the penalty are held fixed; the averages are not."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxpanel.functional._pooled_curve import (
    Design,
    all_series,
    coefficient_places,
    normal_equations,
    residuals_and_curve,
    totals,
)
from jaxpanel.functional._proxies import average_space, observed_factors, proxy_space
from jaxpanel.inference._covariance import cluster_sums
from jaxpanel.inference._resampling import Draw, Sample
from jaxpanel.ops._averages import cross_section_averages, unit_weights
from jaxpanel.ops._basis import linear_columns
from jaxpanel.ops._kernel import root
from jaxpanel.ops._lapack import solve_definite
from jaxpanel.ops._projection import demean
from jaxpanel.ops._solve import symmetric_inverse


class Held(NamedTuple):
    """What every draw shares with the fit."""

    basis: Any
    penalty: Float[Array, "K"]
    """Each coefficient's ridge, per row."""
    needed: Bool[Array, "K"]
    """The coefficients without which a draw has failed."""


def _solve(
    gram: Float[Array, "K K"], right: Float[Array, "K n"], floor: Array, held: Held, nobs: Any, definite: int | None
) -> Float[Array, "K n"]:
    """The penalised Gram matrix's inverse times `right`, or NaN if the draw has failed.

    From column `definite` on, the penalty rules out a singularity, so Cholesky can replace the slower sweeps.
    """
    gram, floor = gram + jnp.diag(nobs * held.penalty), jnp.where(held.penalty > 0, 0, floor)
    if definite is None:
        bread, kept = symmetric_inverse(gram, floor)
        return jnp.where((kept | ~held.needed).all(), bread @ right, jnp.nan)
    columns = jnp.concatenate([gram[:, :definite], right], axis=1)
    solved = solve_definite(gram[definite:, definite:], columns[definite:])
    left = columns[:definite] - gram[:definite, definite:] @ solved
    bread, kept = symmetric_inverse(left[:, :definite], floor[:definite])
    first = bread @ left[:, definite:]
    return jnp.where(kept.all(), jnp.concatenate([first, solved[:, definite:] - solved[:, :definite] @ first]), jnp.nan)


def _with_leading_rows(cross: Float[Array, "K"], count: int) -> Float[Array, "K n"]:
    """The right-hand sides that give the coefficients, and then the inverse's first rows."""
    return jnp.concatenate([cross[:, None], jnp.eye(len(cross), count, dtype=cross.dtype)], axis=1)


def _weighted(
    sample: Sample, held: Held, weights: Array, *, trend: bool, outcome: bool, cov: str, definite: int | None
) -> Draw:
    y, x, mask, _, time = sample
    design = Design(y, x, mask, weights, average_space(sample, weights, trend=trend, outcome=outcome), held.basis)
    sums, count = totals(design), len(design.linear)
    normal = normal_equations(sums, design.linear, x.shape[2])
    solve = functools.partial(_solve, normal.gram, floor=normal.floor, held=held, nobs=sums.nobs, definite=definite)
    coefficients, errors = solve(normal.cross[:, None])[:, 0], jnp.zeros(0, y.dtype)
    if count:
        bread = solve(jnp.eye(len(normal.gram), dtype=y.dtype))
        curve = residuals_and_curve(design, sums, normal, bread, sums.dof, cov=cov, lags=None, time=time)[1]
        errors = root(jnp.diagonal(curve.cov)[:count])
    return Draw(coefficients[:count], errors, coefficients)


def refit(sample: Sample, held: Held, *, subtract: bool, **options: Any) -> Draw:
    """A bootstrap draw from a resampled panel."""
    return _weighted(sample, held, unit_weights(sample.y), **options)


def by_counts(
    sample: Sample, held: Held, *, subtract: bool, trend: bool, outcome: bool, cov: str, definite: int | None
) -> Callable[[Array], Draw]:
    """Bootstrap draws from the number of times each unit was drawn.

    With `subtract`, which needs a balanced panel, the features and each unit's cross products are made
    once. A draw takes from their weighted sum that of the features' coordinates in its proxies.
    """
    if not subtract:
        return lambda counts: _weighted(sample, held, counts, trend=trend, outcome=outcome, cov=cov, definite=definite)
    y, x, _, common, time = sample
    (n_units, n_periods, n_regressors), observed = x.shape, observed_factors(y, common, trend, time)
    whole, linear = cross_section_averages(y, x), linear_columns(held.basis.smooth, n_regressors)
    every = demean(all_series(held.basis, y, x))[0]
    raw = every[: 1 + n_regressors].swapaxes(0, 1)
    series = jnp.concatenate([every[:1], every[coefficient_places(linear, n_regressors, len(every))]])
    grams, by_period = jnp.einsum("ait,bit->iab", series, series), series.reshape(-1, n_periods).T
    # Subtraction leaves noise of the order of epsilon in a sum of squares, not of its square.
    floor = 1024 * jnp.finfo(y.dtype).eps * jnp.diagonal(grams.sum(0))[1:]

    def subtracted(counts: Array) -> Draw:
        averages = whole._replace(values=jnp.tensordot(counts, raw, 1).T / n_units)
        space = proxy_space(averages if outcome else averages.of_regressors(), observed)
        parts = (space.basis[1:] @ by_period).reshape(-1, len(series), n_units)
        gram = jnp.tensordot(counts, grams, 1) - ((parts * counts[None, None]) @ parts.mT).sum(0)
        solved = _solve(gram[1:, 1:], _with_leading_rows(gram[1:, 0], len(linear)), floor, held, y.size, definite)
        coefficients, errors = solved[:, 0], jnp.zeros(0, y.dtype)
        if linear:
            residual = jnp.concatenate([jnp.ones(1, y.dtype), -coefficients])
            lead = jnp.pad(solved[:, 1:].T, ((0, 0), (1, 0)))
            total = jnp.tensordot(lead[:, :, None] * residual[None, None], grams, ((1, 2), (1, 2)))
            scores = total - ((lead @ parts) * (residual @ parts)[:, None]).sum(0)
            errors = root(jnp.diagonal(cluster_sums(scores.T, counts)) * n_units / (n_units - 1))
        return Draw(coefficients[: len(linear)], errors, coefficients)

    return subtracted
