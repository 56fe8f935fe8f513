"""The leave-one-unit-out error of a pooled sieve, without refits."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxpanel.functional._pooled_curve import (
    Design,
    all_series,
    coefficient_places,
    normal_equations,
    projected,
    totals,
)
from jaxpanel.ops._kernel import divide, epsilon
from jaxpanel.ops._solve import symmetric_inverse


def held_out_error(design: Design) -> Float[Array, ""]:
    """The mean squared error of each unit's projected outcome under the curve fitted to the other units.

    A unit's held-out residuals solve (I - H) u = e, where H is its block of the hat matrix. Nearly all of
    that block's eigenvalues are tiny, so conjugate gradients need only a few steps.
    """
    sums, n_regressors = totals(design), design.x.shape[2]
    normal = normal_equations(sums, design.linear, n_regressors)
    bread = symmetric_inverse(normal.gram, normal.floor).matrix

    def add(y: Array, x: Array, mask: Array | None, share: Array) -> tuple[None, Array]:
        left = projected(design.space, all_series(design.basis, y, x), mask)[0]
        rows = left[coefficient_places(design.linear, n_regressors, len(left))]
        resids = left[0] - jnp.tensordot(bread @ normal.cross, rows, 1)
        enough = epsilon(y) ** 1.25 * (left[0] ** 2).sum(1, keepdims=True)

        def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
            number, solution, gap, direction, square = state
            image = direction - (rows * (bread @ (rows * direction[None]).sum(2))[:, :, None]).sum(0)
            curvature = (direction * image).sum(1, keepdims=True)
            # Where the unit alone determines a coefficient there is no curvature, and nothing to predict it from.
            moving = (square > enough) & (curvature > epsilon(y) ** 0.5 * (direction**2).sum(1, keepdims=True))
            length = divide(square, jnp.where(moving, curvature, 0))
            gap = gap - length * image
            new = jnp.where(moving, (gap**2).sum(1, keepdims=True), 0)
            return number + 1, solution + length * direction, gap, gap + divide(new, square) * direction, new

        start: tuple[Array, ...] = (jnp.int32(0), 0 * resids, resids, resids, (resids**2).sum(1, keepdims=True))
        held_out = lax.while_loop(lambda s: (s[0] < 2 * len(rows)) & (s[4] > enough).any(), step, start)[1]
        return None, share @ (held_out**2).sum(1)

    return design.over_units(add)[1] / sums.nobs
