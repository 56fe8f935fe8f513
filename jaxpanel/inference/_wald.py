"""The Wald statistic."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxpanel.ops._kernel import kernel
from jaxpanel.ops._solve import symmetric_inverse


@kernel()
def wald_statistic(
    params: Float[Array, "P"], cov: Float[Array, "P P"], restriction: Float[Array, "R P"], value: Float[Array, "R"]
) -> tuple[Float[Array, ""], Int[Array, ""]]:
    """The statistic for `restriction @ params = value`, and the rank of the restrictions' covariance."""
    gap = restriction @ params - value
    inverse = symmetric_inverse(restriction @ cov @ restriction.T, jnp.zeros_like(gap))
    return gap @ inverse.matrix @ gap, inverse.kept.sum()
