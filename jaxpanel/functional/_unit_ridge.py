"""Kernel ridge for each unit: equation (3.4) of Zhao, Liu and Shang, and its predictions."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float

from jaxpanel.functional._curve import Curve
from jaxpanel.functional._gcv import Spectrum, Tuning, tune
from jaxpanel.functional._unit_curves import UnitCurves, UnitFit
from jaxpanel.inference._covariance import error_covariance
from jaxpanel.ops._averages import standardize_columns, zero_masked
from jaxpanel.ops._basis import features, linear_columns
from jaxpanel.ops._blocks import map_units
from jaxpanel.ops._kernel import Mask, divide, epsilon, kernel, precise, root
from jaxpanel.ops._lapack import eigh
from jaxpanel.ops._projection import Annihilator, demean, orthonormal_rows
from jaxpanel.ops._rkhs import Anchors, KernelSum
from jaxpanel.ops._solve import noise_floor, symmetric_inverse, whitening


@jax.custom_jvp
def _known_inverse(matrix: Array, inverse: Array) -> Array:
    """The inverse of a matrix, already computed, with the derivative that goes with it."""
    return inverse


@_known_inverse.defjvp
@precise
def _known_inverse_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    inverse = _known_inverse(*primals)
    return inverse, -inverse @ tangents[0] @ inverse


class Solved(NamedTuple):
    """One unit's fit as a linear map of its outcome."""

    basis: KernelSum
    rows: Float[Array, "K T"]
    """The features, less their means."""
    centre: Float[Array, "K"]
    smoother: Float[Array, "K T"]
    """From the outcome to the coefficients."""
    coefficients: Float[Array, "K"]
    resids: Float[Array, "T"]
    leverage: Float[Array, "T"]
    df_resid: Float[Array, ""]
    """The expected sum of squared residuals over the errors' variance."""
    identified: Bool[Array, ""]
    tuning: Tuning
    shrinkage: Float[Array, "K R"]
    """The coefficients' bias is this times the true curve's coordinates in the kernel's norm."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class UnitRidge:
    """What the units' fits share. Without anchors, the basis is each unit's own T kernel functions."""

    basis: KernelSum
    space: Annihilator
    time: Any
    cov: str = field(metadata={"static": True})
    lags: int | None = field(metadata={"static": True})
    typical: Any = None
    """The geometric mean of the penalties of the units whose curves are not flat, once they are fitted."""

    def solve(self, y: Array, x: Array, mask: Array | None, penalty: Any, undersmooth: Array | float = 1.0) -> Solved:
        """Fit one unit, at the given penalty or its own by GCV."""
        y, x, mask = zero_masked(y, x, mask)
        seen, dual = jnp.ones_like(y) if mask is None else mask.astype(y.dtype), self.basis.anchors is None
        basis = replace(self.basis, anchors=Anchors(x)) if dual else self.basis
        count = len(linear_columns(basis.smooth, x.shape[1]))
        series = jnp.concatenate([y[None], features(basis, x)])
        centred, means = (part[0] for part in demean(series[None], None if mask is None else mask[None]))
        proxies = self.space.basis if mask is None else orthonormal_rows(self.space.columns * seen[None])
        left = centred - centred @ proxies.T @ proxies
        linear, curved, spread = left[1 : 1 + count], centred[1 + count :], (centred[1 : 1 + count] ** 2).sum(1)
        floor = noise_floor(spread, spread + seen.sum() * means[1 : 1 + count] ** 2)
        bread, kept = symmetric_inverse(linear @ linear.T, floor)
        slopes = bread @ linear
        left = left - left @ slopes.T @ linear
        target, block = left[0], left[1 + count :]

        def unpenalised_out(rows: Array) -> Array:
            rows = rows * seen[None]
            return rows - rows @ proxies.T @ proxies - rows @ slopes.T @ linear

        gram = unpenalised_out(block.T) if dual else block @ block.T
        values, vectors = eigh(gram)
        loads = values * (target @ vectors) ** 2 if dual else (block @ target @ vectors) ** 2
        dof = seen.sum() - jnp.round((proxies**2).sum()) - count
        tuning = tune(Spectrum(values, loads, target @ target, dof, seen.sum()), penalty, undersmooth)
        ridge = jnp.maximum(seen.sum(), 1) * tuning.penalty
        inverse = (vectors / (jnp.maximum(values, 0) + jax.lax.stop_gradient(ridge))[None]) @ vectors.T
        inverse = _known_inverse(gram + ridge * jnp.eye(len(gram), dtype=y.dtype), inverse)
        weights = unpenalised_out(unpenalised_out(inverse).T) if dual else inverse @ block
        smoother = jnp.concatenate([slopes - slopes @ curved.T @ weights, weights])
        kept_share = ridge / (jnp.maximum(values, 0) + ridge)
        lost = -ridge * inverse
        if dual:
            prior = whitening(series[1 + count :] * (1 + epsilon(y) ** 0.5 * jnp.eye(len(y), dtype=y.dtype))).T
            lost = weights @ (curved.T @ prior) - prior
        return Solved(
            basis,
            centred[1:],
            means[1:],
            smoother,
            smoother @ centred[0],
            target - (weights @ target) @ block,
            (proxies**2).sum(0) + (slopes * linear).sum(0) + (weights * block).sum(0),
            dof - len(gram) + _squared_norm(ridge * inverse, kept_share),
            kept.all()
            & (dof > 1)
            & (jnp.trace(gram) > noise_floor((curved**2).sum(), (series[1 + count :] ** 2).sum())),
            tuning,
            jnp.concatenate([-slopes @ curved.T @ lost, lost]),
        )

    def curve(self, own: tuple[Array, Array], x: Array, mask: Array | None) -> Curve:
        """A unit's curve from its outcome and its penalty.

        The default covariance adds the expected square of the penalty's bias, as Wahba's (1983) intervals do.
        """
        unit = self.solve(own[0], x, mask, own[1])
        curve = self._curve(unit, mask)
        if self.cov != "hac_leverage":
            return curve
        # Where GCV flattens a curve its prior has no variance, so no unit's prior is tighter than the typical one.
        ridge = jnp.minimum(own[1], self.typical) * (len(x) if mask is None else mask.sum().astype(x.dtype))
        prior = divide(unit.resids @ unit.resids, unit.df_resid * ridge) * jnp.eye(
            unit.shrinkage.shape[1], dtype=x.dtype
        )
        smoother = jnp.concatenate([unit.smoother, unit.shrinkage], axis=1)
        return curve._replace(cov=block_diag(curve.cov, prior), smoother=smoother)

    def _curve(self, unit: Solved, mask: Array | None) -> Curve:
        nobs = jnp.asarray(len(unit.resids) if mask is None else mask.sum()).astype(unit.resids.dtype)
        cov = error_covariance(
            unit.resids, unit.leverage, nobs, unit.df_resid, cov=self.cov, lags=self.lags, time=self.time
        )
        return Curve(unit.basis, unit.coefficients, cov, unit.centre, unit.smoother)

    def width(self, x: Float[Array, "N T d"]) -> int:
        """The numbers in a unit's largest array."""
        size = x.shape[1] if self.basis.anchors is None else len(self.basis.anchors.points)
        return (size + x.shape[2]) * max(size, x.shape[1])

    def fit(self, y: Array, x: Array, mask: Mask, weights: Array, penalty: Any, undersmooth: Array | float) -> UnitFit:
        """Fit every unit. A curve is too large to keep, so what is kept is enough to solve for it again."""
        count = len(linear_columns(self.basis.smooth, x.shape[2]))

        def one(y: Array, x: Array, mask: Array | None) -> UnitFit:
            unit = self.solve(y, x, mask, penalty, undersmooth)
            return UnitFit(None, unit.coefficients[:count], unit.resids, unit.df_resid, unit.identified, unit.tuning)

        units = map_units(lambda block: jax.vmap(one)(*block), (y, x, mask), width=self.width(x))
        counts = jnp.where(units.identified & (units.tuning.edge < 1), weights, 0)
        logs = jnp.log(units.tuning.penalty)
        typical = jnp.where(
            counts.any(), jnp.exp(divide(counts @ jnp.where(counts > 0, logs, 0), counts.sum())), jnp.inf
        )
        return units._replace(curve=UnitCurves((y, units.tuning.penalty), replace(self, typical=typical)))


def _squared_norm(matrix: Array, eigenvalues: Array) -> Array:
    """The sum of a symmetric matrix's squared entries, with the value from its eigenvalues, which is more exact."""
    direct = (matrix**2).sum()
    return direct + jax.lax.stop_gradient((eigenvalues**2).sum() - direct)


class Prediction(NamedTuple):
    """Each unit's outcome in a new period."""

    mean: Float[Array, "N"]
    std_error: Float[Array, "N"]
    loadings: Float[Array, "N q1"]
    """The intercept and the coefficients on the proxies, beside the centred curve."""


@kernel()
def predict(
    curves: UnitCurves,
    x: Float[Array, "N T d"],
    mask: Mask,
    proxies: Float[Array, "T q"],
    new_x: Float[Array, "N d"],
    new_proxies: Float[Array, "q"],
) -> Prediction:
    """The mean of (3.12). Its standard error comes from the weights that it gives the unit's own outcomes."""
    model, mean = curves.shared, proxies.mean(0)
    scaled = standardize_columns(proxies, jnp.ones(len(proxies), bool))
    scales = divide(1.0, (scaled * (proxies - mean[None])).mean(0))
    columns = jnp.concatenate([jnp.ones((1, len(proxies)), x.dtype), scaled.T])
    new_column = jnp.concatenate([jnp.ones(1, x.dtype), (new_proxies - mean) * scales])

    def one(own: tuple[Array, Array], x: Array, mask: Array | None, point: Array) -> Prediction:
        unit, y = model.solve(own[0], x, mask, own[1]), own[0] if mask is None else jnp.where(mask, own[0], 0)
        curve, rows = model._curve(unit, mask), columns if mask is None else jnp.where(mask[None], columns, 0)
        regress = symmetric_inverse(rows @ rows.T, 0 * new_column).matrix @ rows
        loadings, direct = regress @ (y - unit.coefficients @ unit.rows), new_column @ regress
        new_row = curve.rows(point[None])[:, 0]
        weights = direct + (new_row - unit.rows @ direct) @ unit.smoother
        raw = jnp.concatenate([loadings[:1] - (loadings[1:] * scales) @ mean, loadings[1:] * scales])
        return Prediction(
            unit.coefficients @ new_row + loadings @ new_column, root(curve.variance(weights[:, None])[0]), raw
        )

    return map_units(lambda block: jax.vmap(one)(*block), (curves.own, x, mask, new_x), width=model.width(x))
