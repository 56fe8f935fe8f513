"""Minimise the sum of squares that is left once the leading principal components of the residuals are removed.

With residuals `W = Z_0 - b_1 Z_1 - ...`, that sum is the trace of `W'W` less its largest eigenvalues. `W'W` is
a quadratic form in the slopes, so one pass over the data gives every iteration what it needs, and each
eigendecomposition gives the exact gradient and Hessian.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxpanel.ops._eigen import first_columns, leading_eigen
from jaxpanel.ops._kernel import divide, epsilon
from jaxpanel.ops._lapack import eigh
from jaxpanel.ops._solve import symmetric_inverse

MOST_STEPS = 200
_LARGE, _REDUCED = 128, 64
"""Above the first size, the starts are compared within the second number of leading directions of all series."""


class Search(NamedTuple):
    """Where the iteration ended, from one starting point or from each."""

    params: Float[Array, "*S d"]
    objective: Float[Array, "*S"]
    steps: Int[Array, "*S"]
    converged: Bool[Array, "*S"]


class _Problem(NamedTuple):
    """Cross products of orthonormal series, the outcome first."""

    products: Float[Array, "C C M M"]
    traces: Float[Array, "C C"]
    most: int
    n_factors: Int[Array, ""]

    def left(self, factors: Float[Array, "M K"]) -> Float[Array, "C C"]:
        """The series' cross products once the factors are projected out."""
        return self.traces - jnp.tensordot(self.products, factors @ factors.T, 2)


def _line(params: Float[Array, "d"]) -> Float[Array, "C"]:
    return jnp.concatenate([jnp.ones(1, params.dtype), -params])


def residual_products(products: Float[Array, "C C M M"], params: Float[Array, "d"]) -> Float[Array, "M M"]:
    """`W'W` at these slopes."""
    return jnp.tensordot(_line(params), jnp.tensordot(_line(params), products, 1), 1)


def _local(problem: _Problem, params: Array) -> tuple[Array, Array, Array, Array]:
    """The objective, and in directions that whiten the regressors: those directions, its fall and its curvature.

    A curvature is one where the factors do not respond to the slopes, and less where they do.
    """
    line, most = _line(params), problem.most
    mixed = jnp.tensordot(line, problem.products, 1)
    values, vectors = (part[..., ::-1] for part in eigh(jnp.tensordot(line, mixed, 1)))
    factors = first_columns(vectors[:, :most], problem.n_factors)
    left = problem.left(factors)
    discarded = jnp.arange(values.shape[0], dtype=jnp.int32) >= problem.n_factors
    turns = 2 * (mixed[1:] @ factors).mT @ vectors
    gaps = jnp.where(discarded[None], values[:most, None] - values[None] + epsilon(values) * (line @ line), 0)
    response = jnp.tensordot(divide(turns, gaps[None]), turns, ((1, 2), (1, 2)))

    spreads, axes = eigh(left[1:, 1:])
    axes = axes * lax.rsqrt(jnp.maximum(spreads, epsilon(values) ** 0.75))[None]
    responses, rotation = eigh(axes.T @ response @ axes)
    directions = axes @ rotation
    return line @ left @ line, directions, (left[1:] @ line) @ directions, 1 - responses


def _descend(problem: _Problem, start: Float[Array, "d"]) -> Search:
    """Newton's method, damped after a failed step towards Bai's iteration, which cannot raise the objective."""

    def advance(state: tuple) -> tuple:
        search, trial, local, damping = state
        found = _local(problem, trial)
        noise = 4 * epsilon(trial) * (1 + trial @ trial)
        better = (found[0] <= local[0] + noise) | (damping >= 1) | (search.steps == 0)
        params, local = jax.tree.map(lambda a, b: jnp.where(better, a, b), (trial, found), (search.params, local))
        damping = jnp.where(better, damping / 8, jnp.maximum(4 * damping, 0.1))
        objective, directions, fall, curvature = local
        step = fall / jnp.minimum(jnp.maximum(jnp.abs(curvature), 0.005) + damping, 1)
        search = Search(params, objective, search.steps + 1, fall @ step <= noise)
        return search, params + directions @ step, local, damping

    def unfinished(state: tuple) -> Array:
        search = state[0]
        return ~search.converged & (search.steps < MOST_STEPS) & jnp.isfinite(search.objective)

    zero, size = jnp.zeros((), start.dtype), start.shape[0]
    first = Search(start, zero, jnp.int32(0), jnp.array(False))
    blank = (zero, jnp.zeros((size, size), start.dtype), jnp.zeros_like(start), jnp.zeros_like(start))
    search, last = lax.while_loop(unfinished, advance, (first, start, blank, zero))[:2]
    return search._replace(params=jnp.where(search.converged, last, search.params))


def _scattered(count: int, size: int) -> np.ndarray:
    """Fixed points in opposite pairs about least squares. At distance one, the fit moves by its own residual."""
    pairs = np.arange(count) // 2
    directions = np.cos(np.outer(pairs + 1, np.sqrt(np.arange(size) + 0.3)) * 17)
    radii = (-1.0) ** np.arange(count) * 2 ** (4 * ((pairs * 0.382 + 0.5) % 1) - 2)
    return directions * (radii / np.linalg.norm(directions, axis=1))[:, None]


def minimise(
    products: Float[Array, "C C M M"], origin: Float[Array, "d"], most: int, n_factors: Int[Array, ""], starts: int
) -> tuple[Search, Search]:
    """The best of the minima reached from `starts` points, and all of them. No derivative passes through.

    Args:
        products: Symmetrised cross products of the least-squares residual and the regressors, all orthonormal.
        origin: Slopes of zero in those coordinates.
        most: A bound on `n_factors`, which may be traced.
        n_factors: How many principal components are removed.
        starts: Least squares comes first, then least squares without the principal components of all series,
            then slopes of zero, then scattered points.
    """
    products, origin = lax.stop_gradient((products, origin))
    whole = problem = _Problem(products, jnp.trace(products, axis1=2, axis2=3), most, n_factors)
    shared = eigh(jnp.trace(products))[1][:, ::-1]
    left = whole.left(first_columns(shared[:, :most], n_factors))
    defactored = symmetric_inverse(left[1:, 1:], jnp.full_like(origin, epsilon(origin) ** 0.75)).matrix @ left[1:, 0]
    scattered = jnp.asarray(_scattered(max(starts - 3, 0), origin.shape[0]), origin.dtype)
    points = jnp.concatenate([jnp.stack([jnp.zeros_like(origin), defactored, origin]), scattered])[:starts]

    size = max(_REDUCED, 4 * most)
    if reduced := shared.shape[0] > max(_LARGE, 2 * size):
        problem = whole._replace(products=shared[:, :size].T @ products @ shared[:, :size])
    every = lax.map(lambda start: _descend(problem, start), points)
    # Among starts that tie to rounding error, prefer one that converged, and then the first.
    slack = 64 * epsilon(origin) * (1 + (every.params**2).sum(1))
    tied = every.objective - slack <= jnp.nanmin(every.objective + slack)
    best = jax.tree.map(lambda leaf: leaf[jnp.argmax(jnp.where(tied, jnp.where(every.converged, 2, 1), 0))], every)
    return _descend(whole, best.params) if reduced else best, every


def differentiable(
    products: Float[Array, "C C M M"], params: Float[Array, "d"], most: int, n_factors: Int[Array, ""]
) -> Float[Array, "d"]:
    """A minimum, with the derivatives in `products` that its first-order condition implies."""
    problem = _Problem(products, jnp.trace(products, axis1=2, axis2=3), most, n_factors)

    def condition(slopes: Array) -> Array:
        factors = leading_eigen(residual_products(products, slopes), most, n_factors).vectors
        return -problem.left(factors)[1:] @ _line(slopes)

    def solve(hessian_times: Callable[[Array], Array], vector: Array) -> Array:
        hessian = jax.vmap(hessian_times)(jnp.eye(params.shape[0], dtype=params.dtype))
        return symmetric_inverse(hessian, jnp.zeros_like(params)).matrix @ vector

    return lax.custom_root(condition, params, lambda _, found: found, solve)
