"""Long-run effects of a dynamic model, and their covariance by the delta method."""

from jaxtyping import Array, Float

from jaxpanel.ops._kernel import kernel


@kernel()
def long_run_effects(
    params: Float[Array, "P"],
    cov: Float[Array, "P P"],
    sums: Float[Array, "K P"],
    own: Float[Array, "P"],
    level: Float[Array, ""] | float = 1.0,
) -> tuple[Float[Array, "K"], Float[Array, "K K"]]:
    """The effects `sums @ params / (level - own @ params)`, and their covariance.

    Args:
        params: The coefficients.
        cov: Their covariance.
        sums: For each variable, one at each of its lags and zero elsewhere.
        own: One at each lag of the outcome.
        level: One, or zero where the outcome is a first difference and `own` marks the lagged level.
    """
    adjustment = level - own @ params
    effects = sums @ params / adjustment
    gradient = (sums + effects[:, None] * own[None]) / adjustment
    return effects, gradient @ cov @ gradient.T
