"""Pooled regression on features that are made a block of units at a time and never held whole.

One pass adds up the projected cross products. After a small solve, a second makes the residuals and the
scores. The sieve and kernel ridge differ only in their basis and their penalty.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxpanel.functional._curve import Curve
from jaxpanel.functional._linear import Status, pooled_inverse
from jaxpanel.inference._covariance import cluster_sums, covariance, score_sums, without_own_fit
from jaxpanel.ops._averages import zero_masked
from jaxpanel.ops._basis import features, linear_columns, take_columns, unmixed_features
from jaxpanel.ops._blocks import over_units
from jaxpanel.ops._kernel import Mask, Time, diagonal, divide
from jaxpanel.ops._moments import projection_width, split_levels
from jaxpanel.ops._products import combination, unit_products, weighted_gram
from jaxpanel.ops._projection import Annihilator, observed_periods
from jaxpanel.ops._solve import noise_floor


class Design(NamedTuple):
    """A panel, the space to project out of it, and the features to regress on."""

    y: Float[Array, "N T"]
    x: Float[Array, "N T d"]
    mask: Bool[Array, "N T"] | None
    weights: Float[Array, "N"]
    space: Annihilator
    basis: Any

    @property
    def linear(self) -> tuple[int, ...]:
        """The regressors that enter linearly."""
        return linear_columns(self.basis.smooth, self.x.shape[2])

    def over_units(self, function: Callable[..., tuple[Any, Any]]) -> tuple[Any, Any]:
        """`function(y, x, mask, weights)` on blocks in which masked cells hold zero."""
        columns = jax.eval_shape(features, self.basis, self.x[0]).shape[0]

        def cleaned(block: tuple[Array, Array, Array | None], share: Array) -> tuple[Any, Any]:
            return function(*zero_masked(*block), share)

        width = projection_width(columns + 1, self.y.shape[1], self.space, self.mask)
        return over_units(cleaned, self[:3], self.weights, width=width)


class Totals(NamedTuple):
    """Sums over units for the outcome, then every regressor, then the smooth features."""

    gram: Float[Array, "C C"]
    """Cross products after the projection."""
    sums: Float[Array, "C"]
    spread: Float[Array, "C"]
    """Sums of squares about the units' means."""
    size: Float[Array, "C"]
    """Sums of squares about zero."""
    nobs: Float[Array, ""]
    dof: Float[Array, ""]
    """Rows less the dimensions projected out."""
    n_units: Float[Array, ""]

    @property
    def retained(self) -> Float[Array, ""]:
        """The least share of any series' within variation that the projection leaves."""
        return jnp.where(self.spread > 0, divide(jnp.diagonal(self.gram), self.spread), 1).min()


def all_series(basis: Any, y: Float[Array, "N T"], x: Float[Array, "N T d"]) -> Float[Array, "C N T"]:
    """The outcome, every regressor and the smooth features."""
    curved = basis.smooth_features(x.reshape(-1, x.shape[2])).reshape(-1, *y.shape)
    return jnp.concatenate([y[None], x.transpose(2, 0, 1), curved])


def projected(space: Annihilator, series: Float[Array, "C N T"], mask: Mask) -> tuple[Array, Array, Array, Array]:
    """The series after the projection, their means and the spread that it removed (C, N), and each unit's freedom."""
    if mask is None:  # Every series has the same projection, so the order of the first two axes is free.
        parts, means, removed = split_levels(space, series, None)
        return parts.left, means, removed, jnp.full(series.shape[1], series.shape[2] - space.rank)
    parts, means, removed = split_levels(space, series.swapaxes(0, 1), mask)
    return parts.left.swapaxes(0, 1), means.T, removed.T, observed_periods(parts.left, mask) - parts.rank


def totals(design: Design) -> Totals:
    """The first pass."""

    def add(y: Array, x: Array, mask: Array | None, share: Array) -> tuple[None, Totals]:
        left, means, removed, dof = projected(design.space, all_series(design.basis, y, x), mask)
        rows = share * (y.shape[1] if mask is None else mask.sum(1).astype(y.dtype))
        gram = weighted_gram(left, share)
        spread = lax.stop_gradient(diagonal(gram) + removed @ share)
        counts = rows.sum(), share @ dof, jnp.where(dof > 0, share, 0).sum()
        return None, Totals(gram, means @ rows, spread, spread + means**2 @ rows, *counts)

    return design.over_units(add)[1]


def coefficient_places(linear: tuple[int, ...], n_regressors: int, n_series: int) -> np.ndarray:
    """Where the features stand among `all_series`."""
    return np.array([*(1 + column for column in linear), *range(1 + n_regressors, n_series)])


class Normal(NamedTuple):
    """The normal equations of the features, and whether the regressors have variation of their own."""

    gram: Float[Array, "K K"]
    cross: Float[Array, "K"]
    floor: Float[Array, "K"]
    centre: Float[Array, "K"]
    status: Status


def normal_equations(sums: Totals, linear: tuple[int, ...], n_regressors: int) -> Normal:
    """Pick the features' part of the totals."""
    raw, places = slice(1, 1 + n_regressors), coefficient_places(linear, n_regressors, len(sums.sums))
    status = pooled_inverse(sums.gram[raw, raw], sums.spread[raw], sums.size[raw])[1]
    rows, floor = sums.gram[places], noise_floor(sums.spread, sums.size)[places]
    return Normal(rows[:, places], rows[:, 0], floor, divide(sums.sums, sums.nobs)[places], status)


def _rows_and_residuals(
    design: Design, centre: Array, coefficients: Array, y: Array, x: Array, mask: Array | None
) -> tuple[Float[Array, "K N T"], Float[Array, "N T"]]:
    rows = features(design.basis, x.reshape(-1, x.shape[2])) - centre[:, None]
    resids = projected(design.space, (y - combination(coefficients, rows).reshape(y.shape))[None], mask)[0][0]
    return rows.reshape(-1, *y.shape), resids


def residuals(design: Design, curve: Curve) -> Float[Array, "N T"]:
    """What a curve in the design's basis leaves of the projected outcome."""

    def each(y: Array, x: Array, mask: Array | None, _: Array) -> tuple[Array, None]:
        return _rows_and_residuals(design, curve.centre, curve.coefficients, y, x, mask)[1], None

    return design.over_units(each)[0]


def residuals_and_curve(
    design: Design,
    sums: Totals,
    normal: Normal,
    bread: Float[Array, "K K"],
    df_resid: Float[Array, ""],
    *,
    cov: str,
    lags: int | None,
    time: Time,
    leverage: bool = False,
) -> tuple[Float[Array, "N T"], Curve]:
    """The second pass. `bread` is the inverse of the Gram matrix plus any penalty.

    With `leverage`, the scores are made from residuals that are inflated as in HC3.
    """
    coefficients = bread @ normal.cross

    def clustered(y: Array, x: Array, mask: Array | None, share: Array) -> tuple[Array, Array]:
        """The residuals are projected, so the features need not be. Nor need they be mixed before they are summed."""
        flat, count = x.reshape(-1, x.shape[2]), len(design.linear)
        linear = take_columns(flat, design.linear).T - normal.centre[:count, None]
        curved, mixing = unmixed_features(design.basis, flat)
        own = coefficients[count:] if mixing is None else coefficients[count:] @ mixing
        fitted = (coefficients[:count] @ linear + combination(own, curved)).reshape(y.shape)
        resids = projected(design.space, (y - fitted)[None], mask)[0][0]
        first, rest = (unit_products(part.reshape(len(part), *y.shape), resids) for part in (linear, curved))
        return resids, cluster_sums(jnp.concatenate([first, rest if mixing is None else mixing @ rest]).T, share)

    def add(y: Array, x: Array, mask: Array | None, share: Array) -> tuple[Array, Array]:
        rows, resids = _rows_and_residuals(design, normal.centre, coefficients, y, x, mask)
        left = projected(design.space, rows, mask)[0]
        errors = without_own_fit(resids, (left * jnp.tensordot(bread, left, 1)).sum(0)) if leverage else resids
        return resids, score_sums(cov, left.swapaxes(0, 1), errors, share, lags=lags, time=time)

    resids, scores = design.over_units(clustered if cov == "cluster" and not leverage else add)
    counts = {"n_units": sums.n_units, "nobs": sums.nobs, "df_resid": df_resid}
    outer = bread @ normal.gram @ bread if cov == "classical" else bread
    return resids, Curve(
        design.basis, coefficients, covariance(cov, outer, scores, lags=lags, time=time, **counts), normal.centre
    )
