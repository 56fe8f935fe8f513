"""Newton's method for a smooth function of a few parameters, differentiated at its solution."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxpanel.ops._kernel import epsilon
from jaxpanel.ops._lapack import eigh

_LONGEST_STEP = 2.0


class Minimum(NamedTuple):
    """Where Newton's method ended. It carries no derivative: `follow` adds one."""

    point: Float[Array, "P"]
    value: Float[Array, ""]
    inverse: Float[Array, "P P"]
    """Of the Hessian, with its eigenvalues made positive."""
    converged: Bool[Array, ""]
    """False also on a flat ridge, as when a parameter runs off to infinity."""
    iterations: Int[Array, ""]

    def follow(self, gradient: Float[Array, "P"]) -> Float[Array, "P"]:
        """The point, with the derivative that keeps `gradient`, evaluated there on live data, at zero."""
        return self.point - self.inverse @ (gradient - lax.stop_gradient(gradient))


def flatness(like: Array) -> float:
    """The gain, and the curvature, under which a function of order one counts as flat."""
    return epsilon(like) ** 0.75


def minimise(
    value: Callable[[Array], Array],
    derivatives: Callable[[Array], tuple[Array, Array, Array]],
    start: Float[Array, "P"],
    max_iterations: Int[Array, ""] | int,
) -> Minimum:
    """Newton steps, shortened by optax's backtracking line search.

    Args:
        value: The function, scaled so that it and its parameters are of order one.
        derivatives: Its value, gradient and Hessian. Neither function may close over differentiated data.
        start: The first point.
        max_iterations: The most steps.
    """
    import optax

    flat = flatness(start)
    search = optax.scale_by_backtracking_linesearch(30, decrease_factor=0.5, atol=64 * epsilon(start))

    def advance(state: tuple[Minimum, Array]) -> tuple[Minimum, Array]:
        point, settled = state[0].point, state[1]
        here, gradient, hessian = derivatives(point)
        curvatures, axes = eigh(hessian)
        inverse = (axes / jnp.maximum(jnp.abs(curvatures), flat)[None]) @ axes.T
        newton = -inverse @ gradient
        step = newton / jnp.maximum(jnp.abs(newton).max() / _LONGEST_STEP, 1)
        extra: dict[str, Any] = {"value": here, "grad": gradient, "value_fn": value}
        step = search.update(step, search.init(point), point, **extra)[0]
        # Two negligible gains in a row, so that the last Hessian is the solution's own.
        settled = jnp.where(-gradient @ newton > flat, 0, settled + 1)
        converged = (settled > 1) & (curvatures[0] > 16 * flat)
        return Minimum(point + step, here, inverse, converged, state[0].iterations + 1), settled

    def unfinished(state: tuple[Minimum, Array]) -> Array:
        return (state[1] < 2) & (state[0].iterations < jnp.asarray(max_iterations).astype(jnp.int32))

    first = Minimum(start, jnp.zeros((), start.dtype), jnp.diag(start), jnp.asarray(False), jnp.int32(0))
    return lax.while_loop(unfinished, advance, (first, jnp.int32(0)))[0]


def with_derivatives(function: Callable[[Array], Array]) -> Callable[[Array], tuple[Array, Array, Array]]:
    """The value, the gradient and the Hessian from one trace."""

    def gradient(theta: Array) -> tuple[Array, tuple[Array, Array]]:
        value, slope = jax.value_and_grad(function)(theta)
        return slope, (value, slope)

    def all_three(theta: Array) -> tuple[Array, Array, Array]:
        hessian, (value, slope) = jax.jacfwd(gradient, has_aux=True)(theta)
        return value, slope, hessian

    return all_three
