"""Polynomials that are orthonormal over the data.

On normal data they are the Hermite polynomials. On any data they span the same space, and unlike the
Hermite polynomials themselves they stay well conditioned at a high degree.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxpanel.ops._kernel import divide, epsilon, root


class Polynomials(NamedTuple):
    """The three-term recurrence of a family of orthonormal polynomials."""

    mean: Float[Array, "*batch"]
    shifts: Float[Array, "*batch D"]
    norms: Float[Array, "*batch D"]
    """Zero from the first degree that is not used."""

    @property
    def active(self) -> Bool[Array, "K"]:
        """Which degrees, from zero, are in use."""
        return jnp.concatenate([jnp.ones(1, bool), self.norms > 0])

    def __call__(self, x: Float[Array, "n"]) -> Float[Array, "K n"]:
        """The polynomials of degree 0 to D."""

        def step(state: tuple[Array, Array], terms: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
            (below, last), (shift, norm) = state, terms
            new = divide((x - self.mean - shift) * last - below, norm)
            return (norm * last, new), new

        one = jnp.ones_like(x)
        return jnp.concatenate([one[None], lax.scan(step, (0 * one, one), (self.shifts, self.norms))[1]])


def orthonormal_polynomials(
    values: Float[Array, "N T"], shares: Float[Array, "N T"], used: Bool[Array, "D"]
) -> Polynomials:
    """Stieltjes's procedure, for cells weighted by `shares`. A degree that the values cannot support is zero."""
    shares = divide(shares, shares.sum())
    mean = (shares * values).sum()
    centred = jnp.where(shares > 0, values - mean, 0)
    floor = epsilon(values) * (shares * centred**2).sum() + (16 * epsilon(values) * mean) ** 2

    def step(state: tuple[Array, Array], wanted: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        below, last = state
        raised = centred * last - below
        shift = (shares * raised * last).sum()
        raised -= shift * last
        square = (shares * raised**2).sum()
        norm = root(jnp.where(wanted & (square > floor) & (last != 0).any(), square, 0))
        return (norm * last, divide(raised, norm)), (shift, norm)

    one = (shares > 0).astype(values.dtype)
    return Polynomials(mean, *lax.scan(step, (0 * one, one), used)[1])
