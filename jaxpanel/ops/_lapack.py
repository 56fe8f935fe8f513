"""Factorisations that cannot hang.

On a CPU, jaxlib before 0.11.2 splits a batched LAPACK call over its thread pool and then waits on one of
that pool's threads. If every thread does so at once, as with simulated devices or two independent calls
on two cores, none is left to do the work. An unbatched call is safe.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jaxlib.version
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float


def _one_at_a_time(function: Callable[..., Any]) -> Callable[..., Any]:
    can_hang = jaxlib.version.__version_info__ < (0, 11, 2) and jax.default_backend() == "cpu"
    return jax.custom_batching.sequential_vmap(function) if can_hang else function


def eigh(matrix: Float[Array, "K K"]) -> tuple[Float[Array, "K"], Float[Array, "K K"]]:
    """Ascending eigenvalues and their vectors, without derivatives. Use `vmap` for a batch."""
    return _one_at_a_time(lambda one: tuple(jnp.linalg.eigh(one)))(jax.lax.stop_gradient(matrix))


def solve_definite(matrix: Float[Array, "K K"], right: Float[Array, "K n"]) -> Float[Array, "K n"]:
    """Solve by Cholesky, without derivatives. The result is NaN unless the matrix is positive definite."""

    def solve(one: Array, columns: Array) -> Array:
        return cho_solve((jax.lax.linalg.cholesky(one, symmetrize_input=False), True), columns)

    return _one_at_a_time(solve)(*jax.lax.stop_gradient((matrix, right)))
