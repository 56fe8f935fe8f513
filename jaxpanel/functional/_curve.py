"""An estimated regression function, and its values, derivatives and averages with their standard errors."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpanel.ops._basis import features
from jaxpanel.ops._blocks import map_units, over_units
from jaxpanel.ops._kernel import epsilon, kernel, precise, root

Direction = Float[Array, "d"] | None
"""The direction of a derivative, such as a unit vector. None stands for the function itself."""


class Curve(NamedTuple):
    """A function that is linear in its coefficients. Call it on points to get values and standard errors."""

    basis: Any
    coefficients: Float[Array, "*batch K"]
    cov: Float[Array, "*batch S S"] | Float[Array, "*batch S"]
    """Of the coefficients, or of what `smoother` maps to them; a vector if it is diagonal."""
    centre: Float[Array, "*batch K"]
    """The features' means, so that the curve has mean zero over the sample."""
    smoother: Float[Array, "*batch K S"] | None = None
    """Kept apart from `cov` where their product would lose all its digits."""
    unidentified: Float[Array, "*batch K K"] | None = None
    """Columns that can be added to the coefficients without changing the fit."""
    on: Float[Array, "*batch terms"] | None = None
    """The terms that count; all of them if None."""

    @precise
    def rows(self, points: Float[Array, "n d"], direction: Direction = None) -> Float[Array, "K n"]:
        """What the coefficients are multiplied by at each point."""
        if direction is None:
            return features(self.basis, points, self.on) - self.centre[:, None]
        change = jnp.broadcast_to(direction[None], points.shape)
        return jax.jvp(lambda at: features(self.basis, at, self.on), (points,), (change,))[1]

    def variance(self, weights: Float[Array, "S n"]) -> Float[Array, "n"]:
        """The variance of linear combinations of what `cov` describes."""
        return self.cov @ weights**2 if self.cov.ndim == 1 else (weights * (self.cov @ weights)).sum(0)

    @precise
    def contrast(self, rows: Float[Array, "K n"]) -> tuple[Float[Array, "n"], Float[Array, "n"]]:
        """Linear combinations of the coefficients and their standard errors; NaN where not identified."""
        weights = rows if self.smoother is None else self.smoother.T @ rows
        estimate, error = self.coefficients @ rows, root(self.variance(weights))
        if self.unidentified is None:
            return estimate, error
        loose = jnp.abs(self.unidentified.T @ rows).max(0) > epsilon(rows) ** 0.25 * jnp.abs(rows).max(0)
        return jnp.where(loose, jnp.nan, estimate), jnp.where(loose, jnp.nan, error)

    def __call__(
        self, points: Float[Array, "n d"], direction: Direction = None
    ) -> tuple[Float[Array, "n"], Float[Array, "n"]]:
        """The centred curve at the points, or its derivative along `direction`, and the standard errors."""
        return self.contrast(self.rows(points, direction))

    def mean_row(self, x: Float[Array, "T d"], shares: Float[Array, "T"], direction: Direction) -> Float[Array, "K"]:
        """The weighted sum of `rows` over points. One with a share of zero may be NaN."""
        return self.rows(jnp.where(shares[:, None] != 0, x, 0), direction) @ shares


def _mean_row(curve: Curve, x: Array, shares: Array, direction: Direction) -> Array:
    def add(block: tuple[Array, Array], fresh: Array) -> tuple[None, Array]:
        return None, curve.mean_row(block[0].reshape(-1, x.shape[2]), (block[1] * fresh[:, None]).ravel(), direction)

    width = x.shape[1] * curve.centre.shape[0]
    return over_units(add, (x, shares), jnp.ones(x.shape[0], x.dtype), width=width)[1] / shares.sum()


@kernel()
def evaluate(curve: Curve, points: Float[Array, "n d"], direction: Direction = None) -> tuple[Array, Array]:
    """`curve(points, direction)` for any number of points, a block at a time."""
    return map_units(lambda block: curve(block, direction), points, width=curve.centre.shape[0])


@kernel()
def only_terms(curve: Curve, on: Float[Array, "terms"], x: Float[Array, "N T d"], shares: Float[Array, "N T"]) -> Curve:
    """The curve of some terms alone, centred on its own mean over `x`."""
    part = curve._replace(on=on)
    return part._replace(centre=part.centre + _mean_row(part, x, shares, None))


@kernel()
def average_derivatives(
    curve: Curve, x: Float[Array, "N T d"], shares: Float[Array, "N T"]
) -> tuple[Float[Array, "K d"], tuple[Array, Array]]:
    """For each regressor's weighted average derivative, its row, and then its estimate and standard error."""
    rows = jax.lax.map(lambda along: _mean_row(curve, x, shares, along), jnp.eye(x.shape[2], dtype=x.dtype)).T
    return rows, curve.contrast(rows)


@kernel()
def curve_rows(curve: Curve, points: Float[Array, "n d"], direction: Direction = None) -> Float[Array, "K n"]:
    """`Curve.rows`, compiled."""
    return curve.rows(points, direction)
