"""Cubic B-splines, whose Gram matrix is well conditioned however the data are spread."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxpanel.ops._extremes import largest
from jaxpanel.ops._kernel import divide


class Spline(NamedTuple):
    """The cubic splines with given knots. Beyond `low` and `high` they continue as cubics."""

    knots: Float[Array, "*batch J"]
    """Increasing. A knot that is not used stands at `high`, which makes its function zero."""
    low: Float[Array, "*batch"]
    high: Float[Array, "*batch"]

    @property
    def active(self) -> Bool[Array, "K"]:
        """Which of the J + 4 functions are in use."""
        return jnp.concatenate([jnp.ones(4, bool), self.knots < self.high])

    def __call__(self, x: Float[Array, "n"]) -> Float[Array, "K n"]:
        """The J + 4 functions, which add up to one, by the recursion of de Boor (1978)."""
        size = self.knots.shape[0] + 4
        edges = jnp.concatenate([jnp.full(4, self.low), self.knots, jnp.full(4, self.high)])
        reach = jnp.where(edges <= self.low, -jnp.inf, jnp.where(edges >= self.high, jnp.inf, edges))
        t, bound = ([vector[k : k + size, None] for k in range(5)] for vector in (edges, lax.stop_gradient(reach)))
        at = x[None]
        pieces = [((at >= bound[k]) & (at < bound[k + 1])).astype(x.dtype) for k in range(4)]
        for degree in (1, 2, 3):
            scales = [divide(1.0, t[k + degree] - t[k]) for k in range(5 - degree)]
            pieces = [
                (at - t[k]) * scales[k] * pieces[k] + (t[k + degree + 1] - at) * scales[k + 1] * pieces[k + 1]
                for k in range(4 - degree)
            ]
        return pieces[0]


def supported_spline(values: Float[Array, "N T"], seen: Bool[Array, "N T"], knots: Float[Array, "J"]) -> Spline:
    """The spline over the values' range with those of the increasing `knots` that the values can support.

    A knot is kept if a value lies strictly between it and each of its neighbours, and the first needs one
    value more. That removes ties, and leaves as many distinct values as coefficients.
    """
    low, high = -largest(-values.ravel(), seen.ravel(), 0), largest(values.ravel(), seen.ravel(), 0)
    low, high = (jnp.where(seen.any(), end, 0) for end in (low, high))
    if not knots.shape[0]:
        return Spline(knots, low, high)
    data = lax.stop_gradient(jnp.where(seen, values, jnp.inf))

    def next_value(bound: Array) -> Array:
        return jnp.where(data > bound, data, jnp.inf).min()

    def consider(needed: Array, knot: Array) -> tuple[Array, Array]:
        following = next_value(knot)
        keep = (knot > needed) & (following < high)
        return jnp.where(keep, following, needed), keep

    start = jnp.nextafter(next_value(next_value(lax.stop_gradient(low))), -jnp.inf)
    kept = lax.scan(consider, start, lax.stop_gradient(knots))[1]
    place = kept.cumsum(dtype=jnp.int32) - 1
    moved = kept[None] & (place[None] == jnp.arange(knots.shape[0], dtype=jnp.int32)[:, None])
    return Spline(jnp.where(moved.any(1), jnp.where(moved, knots[None], 0).sum(1), high), low, high)
