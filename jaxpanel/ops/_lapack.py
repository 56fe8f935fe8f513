"""Factorisations that cannot hang.

On a CPU, jaxlib before 0.11.2 splits a batched LAPACK call over its thread pool and then waits on one of
that pool's threads. If every thread does so at once, as with simulated devices or two independent calls
on two cores, none is left to do the work. An unbatched call is safe.
"""

import jax
import jax.numpy as jnp
import jaxlib.version
from jaxtyping import Array, Float


def batches_can_hang() -> bool:
    """Whether batched LAPACK calls are unsafe here."""
    return jaxlib.version.__version_info__ < (0, 11, 2) and jax.default_backend() == "cpu"


def eigh(matrix: Float[Array, "K K"]) -> tuple[Float[Array, "K"], Float[Array, "K K"]]:
    """Ascending eigenvalues and their vectors, without derivatives. Use `vmap` for a batch."""

    def decompose(one: Array) -> tuple[Array, Array]:
        values, vectors = jnp.linalg.eigh(one)
        return values, vectors

    safe = jax.custom_batching.sequential_vmap(decompose) if batches_can_hang() else decompose
    return safe(jax.lax.stop_gradient(matrix))
