"""Bootstrap draws of the single index, with its orders and degree held fixed.

A polynomial's span does not depend on how its variables are whitened. So the draws keep the fit's features, and
only read their coefficients in the draw's own whitened regressors.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpanel.functional._index_solve import Coordinates, normalising, polynomial, solve_index, unit
from jaxpanel.functional._pooled_curve import Design, all_series, normal_equations, residuals_and_curve, totals
from jaxpanel.functional._proxies import average_space
from jaxpanel.functional._single_index import raw_coordinates
from jaxpanel.inference._covariance import cluster_sums
from jaxpanel.inference._resampling import Draw, Sample
from jaxpanel.ops._averages import pooled_moments, unit_weights
from jaxpanel.ops._hermite import Hermite, count_terms, hermite_terms, reexpansion
from jaxpanel.ops._kernel import root
from jaxpanel.ops._moments import project_series
from jaxpanel.ops._solve import noise_floor, symmetric_inverse, whitening


class Held(NamedTuple):
    """What every draw shares with the fit."""

    basis: Hermite
    """Of the link's order."""
    centre: Float[Array, "K"]
    params: Float[Array, "d"]
    """Each draw takes the sign under which its index is positively correlated with this one."""
    spread: Float[Array, ""]
    """The standard deviation of that index."""


def _draw(
    held: Held,
    normal: tuple[Array, Array, Array],
    moments: tuple[Array, Array],
    errors: Callable[[Array, Array, Array], Array],
    *,
    method: str,
    standardize: bool,
    order: int,
    degree: int,
) -> Draw:
    """From a draw's Gram matrix, cross products and noise floor, and its regressors' mean and covariance."""
    basis, (gram, cross, floor), (mean, cov) = held.basis, normal, moments
    bread, kept = symmetric_inverse(gram, floor)
    size = count_terms(len(mean), order)
    lower = (
        bread
        if order == basis.order
        else jnp.pad(symmetric_inverse(gram[:size, :size], floor[:size]).matrix, (0, len(gram) - size))
    )
    fit, matrix = polynomial((gram, cross), bread, lower, basis.order), jnp.asarray(basis.whitening)
    white = whitening(matrix @ cov @ matrix.T)
    coordinates = Coordinates(matrix @ (mean - basis.mean), matrix @ cov @ matrix.T @ white.T, white)
    if not standardize:
        coordinates = raw_coordinates(basis, cov)._replace(inverse=cov @ matrix.T @ white.T @ white)
    index = solve_index(
        fit, basis.terms, coordinates, degree, matrix @ cov @ held.params, method=method, pivot=not standardize
    )
    vector = index.direction @ matrix
    good = index.converged & kept[: len(mean) if method == "profile" else size].all()
    restricted = (index.link.terms @ index.link.coefficients)[1:]
    stretch = (held.spread * root(vector @ vector))[None, None]
    link = index.link.coefficients @ reexpansion(0 * stretch[0], stretch, hermite_terms(1, basis.order))
    variance = errors(bread, fit.coefficients[1:], (normalising(vector) @ matrix.T @ index.pointer)[:, 1:])
    extra = (restricted, link.at[0].add(-held.centre @ restricted))
    return Draw(jnp.where(good, unit(vector), jnp.nan), root(jnp.diagonal(variance)), extra)


def refit(
    sample: Sample, held: Held, *, weights: Any = None, averages: bool, trend: bool, cov: str, summed: bool, **how: Any
) -> Draw:
    """A draw from a resampled or reweighted panel."""
    (y, x, mask, _, time), counts = sample, unit_weights(sample.y, weights)
    design = Design(y, x, mask, counts, average_space(sample, weights, trend=trend, averages=averages), held.basis)
    sums = totals(design)
    normal = normal_equations(sums, (), x.shape[2])

    def errors(bread: Array, _: Array, jacobian: Array) -> Array:
        curve = residuals_and_curve(design, sums, normal, bread, sums.dof, cov=cov, lags=None, time=time)[1]
        return jacobian @ curve.cov @ jacobian.T

    return _draw(held, normal[:3], pooled_moments(x, mask, counts), errors, **how)


def by_counts(
    sample: Sample, held: Held, *, averages: bool, trend: bool, cov: str, summed: bool, **how: Any
) -> Callable[[Array], Draw]:
    """Draws from the number of times each unit was drawn.

    With `summed`, which needs a projection without averages, a draw is a weighted sum of the units' cross products.
    """
    if not summed:
        options: dict[str, Any] = {"averages": averages, "trend": trend, "cov": cov, "summed": summed}
        return lambda counts: refit(sample, held, weights=counts, **options, **how)
    y, x, mask = sample[:3]
    n_units, size = len(y), x.shape[2]
    series = jnp.delete(all_series(held.basis, y, x), np.arange(1, 1 + size), 0).swapaxes(0, 1)
    own = project_series(series, average_space(sample, None, trend=trend, averages=False), mask).moments
    centred = x - held.basis.mean[None, None]
    centred = centred if mask is None else jnp.where(mask[:, :, None], centred, 0)
    rows, columns = np.triu_indices(series.shape[1])
    parts = [own.gram[:, rows, columns], centred.sum(1), (centred.mT @ centred).reshape(n_units, -1), own.nobs[:, None]]
    packed, places = jnp.concatenate(parts, axis=1), np.zeros(own.gram.shape[1:], np.int32)
    places[rows, columns] = places[columns, rows] = np.arange(len(rows))
    floor = noise_floor(own.spread.sum(0), own.size.sum(0))[1:]

    def draw(counts: Array) -> Draw:
        sums = counts @ packed
        gram, moments = sums[places], sums[len(rows) : -1] / sums[-1]
        spread = moments[size:].reshape(size, size) - jnp.outer(moments[:size], moments[:size])

        def errors(bread: Array, coefficients: Array, jacobian: Array) -> Array:
            left, right = jnp.pad(jacobian @ bread, ((0, 0), (1, 0))), jnp.pad(-coefficients, (1, 0), constant_values=1)
            pairs = left[:, rows] * right[None, columns] + left[:, columns] * right[None, rows]
            scores = (pairs * np.where(rows == columns, 0.5, 1).astype(y.dtype)[None]) @ parts[0].T
            return cluster_sums(scores.T, counts) * n_units / (n_units - 1)

        return _draw(
            held, (gram[1:, 1:], gram[1:, 0], floor), (held.basis.mean + moments[:size], spread), errors, **how
        )

    return draw
