"""Linear restrictions on slopes, imposed by substitution."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpanel._errors import PanelError
from jaxpanel.ops._kernel import Mask


class Restriction(NamedTuple):
    """The slopes that satisfy some linear equations, as `origin + directions @ free`."""

    origin: Float[Array | np.ndarray, "d"]
    directions: Float[Array | np.ndarray, "d k"]


def solve_restriction(matrix: Any, values: Any) -> tuple[Restriction, list[int]]:
    """`linear_restriction`, and which slopes stay free. Each equation eliminates the last of its largest terms."""
    rows = np.column_stack([np.atleast_2d(np.asarray(matrix, np.float64)), np.ravel(np.asarray(values, np.float64))])
    size, pivots = rows.shape[1] - 1, []
    for k, scale in enumerate(np.abs(rows[:, :-1]).max(1)):
        pivot = size - 1 - int(np.abs(rows[k, -2::-1]).argmax())
        if not abs(rows[k, pivot]) > 1e-10 * scale:
            raise PanelError(f"Restriction {k + 1} involves no slope, or repeats or contradicts those before it.")
        row = rows[k] / rows[k, pivot]
        rows -= np.outer(rows[:, pivot], row)
        rows[k] = row
        pivots.append(pivot)
    free = [column for column in range(size) if column not in pivots]
    if not free:
        raise PanelError("The restrictions fix every slope, which leaves none to estimate.")
    origin, directions = np.zeros(size), np.eye(size)[:, free]
    origin[pivots], directions[pivots] = rows[:, -1], -rows[:, free]
    return Restriction(origin, directions), free


def linear_restriction(matrix: Any, values: Any) -> Restriction:
    """The restriction `matrix @ slopes = values`, for a pure function's `restrict`. Neither can be traced."""
    return solve_restriction(matrix, values)[0]


def substitute(
    restrict: Restriction | None, y: Float[Array, "N T"], x: Float[Array, "N T d"], mask: Mask
) -> tuple[Float[Array, "N T"], Float[Array, "N T k"]]:
    """The outcome and the regressors of the free slopes."""
    if restrict is None:
        return y, x
    x = x if mask is None else jnp.where(mask[:, :, None], x, 0)
    return y - x @ jnp.asarray(restrict.origin, x.dtype), x @ jnp.asarray(restrict.directions, x.dtype)


def _directions(restrict: Restriction, free: Array) -> tuple[Array, Array]:
    """The restriction, extended over any coefficients that stand before the slopes, such as an intercept."""
    origin, directions = (jnp.asarray(part, free.dtype) for part in restrict)
    before = free.shape[-1] - directions.shape[1]
    padded = jnp.pad(directions, ((before, 0), (before, 0)))
    return jnp.pad(origin, (before, 0)), padded.at[:before, :before].set(jnp.eye(before, dtype=free.dtype))


def all_slopes(restrict: Restriction | None, free: Float[Array, "*batch k"]) -> Float[Array, "*batch d"]:
    """Every coefficient, from the free ones."""
    if restrict is None:
        return free
    origin, directions = _directions(restrict, free)
    return jnp.broadcast_to(origin, (*free.shape[:-1], len(origin))) + free @ directions.T


def expand(
    restrict: Restriction | None, free: Float[Array, "k"], cov: Float[Array, "k k"]
) -> tuple[Float[Array, "d"], Float[Array, "d d"]]:
    """Every coefficient and their covariance, from the free ones'."""
    if restrict is None:
        return free, cov
    directions = _directions(restrict, free)[1]
    return all_slopes(restrict, free), directions @ cov @ directions.T
