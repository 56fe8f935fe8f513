"""Cross-section regressions of the units' estimates on their traits."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxpanel.functional._linear import pooled_inverse
from jaxpanel.ops._kernel import divide, kernel


@kernel()
def regress_on_traits(
    outcomes: Float[Array, "N L"], traits: Float[Array, "N q"]
) -> tuple[Float[Array, "L P"], Float[Array, "L P"], Bool[Array, "q"]]:
    """Coefficients with the intercept first, their HC2 standard errors, and which traits have their own variation."""
    means = traits.mean(0, keepdims=True)
    centred = traits - means
    bread, status = pooled_inverse(centred.T @ centred, (centred**2).sum(0), (traits**2).sum(0))
    slopes = bread @ centred.T
    weights = jnp.concatenate([1 / len(traits) - means @ slopes, slopes])
    room = 1 - 1 / len(traits) - (centred * slopes.T).sum(1)

    def one(outcome: Array) -> tuple[Array, Array]:
        params = weights @ outcome
        resids = outcome - params[0] - traits @ params[1:]
        # A unit that has a dummy to itself leaves no residual, and takes the others' variance.
        usual = resids @ resids / room.sum()
        return params, jnp.sqrt(weights**2 @ jnp.where(room > 1e-6, divide(resids**2, room), usual))

    return *jax.vmap(one)(outcomes.T), status.kept
