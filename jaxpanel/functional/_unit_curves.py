"""What the models with a curve for each unit share: their result, and evaluating the units' curves."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxpanel.functional._curve import Curve, Direction
from jaxpanel.functional._linear import Status, pooled_inverse
from jaxpanel.inference._covariance import mean_and_covariance
from jaxpanel.inference._resampling import Draw, Sample
from jaxpanel.ops._averages import unit_weights
from jaxpanel.ops._blocks import map_units
from jaxpanel.ops._kernel import Mask, divide, kernel, root
from jaxpanel.ops._moments import project
from jaxpanel.ops._projection import Annihilator


class UnitCurves(NamedTuple):
    """Every unit's curve. `unit_curves` evaluates them."""

    own: Any
    """A row for each unit: its `Curve`, or what `shared` makes that from."""
    shared: Any = None

    def of(self, own: Any, x: Float[Array, "T d"], mask: Bool[Array, "T"] | None) -> Curve:
        """One unit's curve, from its row of `own`."""
        return own if self.shared is None else self.shared.curve(own, x, mask)


class UnitFit(NamedTuple):
    """What one unit's fit yields."""

    curve: Any
    params: Float[Array, "*batch P"]
    resids: Float[Array, "*batch T"]
    df_resid: Float[Array, "*batch"]
    identified: Bool[Array, "*batch"]
    tuning: Any


class HeterogeneousFit(NamedTuple):
    """A curve for each unit."""

    params: Float[Array, "P"]
    """The mean of the units' slopes on the linear regressors."""
    cov: Float[Array, "P P"]
    """From their dispersion."""
    unit_params: Float[Array, "N P"]
    resids: Float[Array, "N T"]
    curves: UnitCurves
    identified: Bool[Array, "N"]
    """False where the unit's curve is not identified. Its slopes and residuals are then NaN."""
    df_resid: Float[Array, "N"]
    tuning: Any
    """The sieve's functions in use, or kernel ridge's `Tuning`."""
    status: Status


def combine(units: UnitFit, y: Array, x: Array, mask: Mask, weights: Array, space: Annihilator) -> HeterogeneousFit:
    """Average the units' slopes, and judge whether each regressor has variation of its own."""
    moments, good = project(y, x, space, mask).moments, units.identified
    sums = (
        jnp.tensordot(weights, part, 1)
        for part in (moments.gram[:, 1:, 1:], moments.spread[:, 1:], moments.size[:, 1:])
    )
    params, cov = mean_and_covariance(units.params, jnp.where(good, weights, 0))
    own, resids = (jnp.where(good[:, None], values, jnp.nan) for values in (units.params, units.resids))
    status = pooled_inverse(*sums)[1]
    return HeterogeneousFit(params, cov, own, resids, units.curve, good, units.df_resid, units.tuning, status)


def _width(curves: UnitCurves, x: Array, n_points: int) -> int:
    one = jax.eval_shape(
        lambda units, x: units.of(jax.tree.map(lambda leaf: leaf[0], units.own), x[0], None), curves, x
    )
    return max(
        max(one.centre.shape[0], one.cov.shape[0] * (one.cov.ndim - 1)) * max(n_points, x.shape[1]),
        one.cov.shape[0] * n_points,
    )


@kernel()
def unit_curves(
    curves: UnitCurves,
    x: Float[Array, "N T d"],
    points: Float[Array, "N n d"] | Float[Array, "n d"] | None = None,
    *,
    mask: Mask = None,
    direction: Direction = None,
    on: Float[Array, "terms"] | None = None,
) -> tuple[Float[Array, "N n"], Float[Array, "N n"]]:
    """Each unit's centred curve, and its standard error.

    Args:
        curves: The `curves` of a heterogeneous fit.
        x: The regressors that it was fitted to.
        points: Each unit's own points, or the same for all; `x` by default.
        mask: The fit's mask.
        direction: Gives the derivative along this vector instead.
        on: One or zero for each linear regressor and then each smooth term, to keep only some.
    """
    shared = points is not None and points.ndim == 2

    def one(unit: Any, own: Array, seen: Array | None, at: Array | None) -> tuple[Array, Array]:
        shares = jnp.ones(len(own), x.dtype) if seen is None else seen.astype(x.dtype)
        at = points if shared else jnp.where(shares[:, None] > 0, own, 0) if at is None else at
        curve = curves.of(unit, own, seen)._replace(on=on)
        if on is not None:
            curve = curve._replace(centre=curve.centre + divide(curve.mean_row(own, shares, None), shares.sum()))
        return curve(at, direction)  # type: ignore[arg-type]

    arrays = (curves.own, x, mask, None if shared else points)
    width = _width(curves, x, 1 if points is None else points.shape[-2])
    return map_units(lambda block: jax.vmap(one)(*block), arrays, width=width)


@kernel()
def unit_average_derivatives(
    curves: UnitCurves, x: Float[Array, "N T d"], mask: Mask, shares: Float[Array, "N T"]
) -> tuple[Float[Array, "N d"], Float[Array, "N d"]]:
    """Each unit's weighted average derivative in each regressor, and its standard error."""

    def one(unit: Any, own: Array, seen: Array | None, share: Array) -> tuple[Array, Array]:
        curve = curves.of(unit, own, seen)
        rows = jax.lax.map(lambda along: curve.mean_row(own, share, along), jnp.eye(x.shape[2], dtype=x.dtype))
        return curve.contrast(divide(rows.T, share.sum()))

    return map_units(lambda block: jax.vmap(one)(*block), (curves.own, x, mask, shares), width=_width(curves, x, 1))


def by_counts(sample: Sample, tuning: Any, *, estimator: Callable[..., Any], **options: Any) -> Callable[[Array], Draw]:
    """Bootstrap draws of the mean slopes, and of the mean curve if `tuning` asks for it at some points."""
    (y, x, mask, common, time), (held, query) = sample, tuning

    def draw(counts: Array) -> Draw:
        fit = estimator(y, x, mask=mask, common=common, time=time, weights=counts, **held, **options)
        if query is None:
            return Draw(fit.params, root(jnp.diagonal(fit.cov)))
        values = unit_curves(fit.curves, x, query[0], mask=mask, direction=query[1], on=query[2])[0]
        return Draw(fit.params, None, mean_and_covariance(values, jnp.where(fit.identified, counts, 0))[0])

    return draw


def refit(sample: Sample, tuning: Any, **options: Any) -> Draw:
    """A bootstrap draw from a resampled panel."""
    return by_counts(sample, tuning, **options)(unit_weights(sample.y))
