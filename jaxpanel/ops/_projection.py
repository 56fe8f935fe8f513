"""Project a constant and a set of common series out of each unit's time series."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxpanel.ops._kernel import Mask, divide, epsilon, precise, root
from jaxpanel.ops._lapack import batches_can_hang
from jaxpanel.ops._products import fused_sums

# Below either size, orthogonalising unit by unit costs less than compiling a second method.
_FEW_PROXIES, _FEW_UNITS = 3, 64


class Annihilator(NamedTuple):
    """The space to project out: a constant, then the proxies."""

    columns: Float[Array, "K T"]
    """The series as given, one in each row."""
    basis: Float[Array, "K T"]
    """Orthonormal rows with the same span. A row is zero where the series depends on earlier ones."""

    @property
    def rank(self) -> Float[Array, ""]:
        """The dimension of the space."""
        return _rank(self.basis)


def _rank(basis: Float[Array, "*batch K T"]) -> Float[Array, "*batch"]:
    return jnp.round(lax.stop_gradient(basis**2).sum((-2, -1)))


@precise
def orthonormal_rows(rows: Float[Array, "K T"]) -> Float[Array, "K T"]:
    """Orthonormalise rows in order; a row that depends on earlier ones becomes zero.

    Gram-Schmidt applied twice is as accurate as Householder QR. Unlike QR it finds the rank, has finite
    derivatives when the rank is deficient, and batches on any device.
    """
    floor = epsilon(rows) ** (4 / 3) * (rows**2).sum(1)

    def add(k: Array, basis: Array) -> Array:
        row = rows[k] - (basis @ rows[k]) @ basis
        row = row - (basis @ row) @ basis
        square = row @ row
        unit = divide(row, root(jnp.where(square <= floor[k], 0, square)))
        return lax.dynamic_update_index_in_dim(basis, unit, k, 0)

    return lax.fori_loop(0, rows.shape[0], add, jnp.zeros_like(rows))


def annihilator(proxies: Float[Array, "T K"], present: Bool[Array, "T"] | None = None) -> Annihilator:
    """The projection off a constant and `proxies`, which should be roughly centred.

    Args:
        proxies: Series common to all units. They need not be independent, and there may be none.
        present: The periods in which any unit is observed.
    """
    columns = jnp.concatenate([jnp.ones((1, proxies.shape[0]), proxies.dtype), proxies.T])
    if present is not None:
        columns = jnp.where(present[None], columns, 0)
    return Annihilator(columns, orthonormal_rows(columns))


def demean(series: Float[Array, "N C T"], mask: Mask = None) -> tuple[Float[Array, "N C T"], Float[Array, "N C"]]:
    """Each series less its mean over the observed periods (zero where masked), and the means."""
    if mask is None:
        means = fused_sums([series])[0] / series.shape[2]
        return series - means[:, :, None], means
    seen = mask[:, None, :]
    means = divide(fused_sums([jnp.where(seen, series, 0)])[0], fused_sums([seen.astype(series.dtype)])[0])
    return jnp.where(seen, series - means[:, :, None], 0), means


@precise
def annihilate(
    space: Annihilator, series: Float[Array, "N C T"], mask: Mask = None
) -> tuple[Float[Array, "N C T"], Float[Array, "N"]]:
    """What is left of each series after regressing it on the space, over the unit's own periods.

    Demean the series first, so that a large level costs no digits.

    Returns:
        The residuals, zero where masked, and each unit's periods less the rank it lost.
    """
    n_units, _, n_periods = series.shape
    if mask is None:
        left = series - (series @ space.basis.T) @ space.basis
        return left, jnp.full(n_units, n_periods - space.rank)
    series, seen = jnp.where(mask[:, None, :], series, 0), mask.astype(series.dtype)
    if (
        space.basis.shape[0] <= _FEW_PROXIES
        or n_units <= _FEW_UNITS
        or (batches_can_hang() and jax.sharding.get_abstract_mesh().manual_axes)
    ):
        left, rank = by_orthogonalising(space, series, seen)
    else:
        factor = _gram_factor(space.basis, seen)
        conditioned = jnp.diagonal(factor, axis1=1, axis2=2).min(1) ** 2 > epsilon(series) ** 0.45
        left, rank = lax.cond(
            jnp.all(conditioned | ~mask.any(1)),
            lambda: (_by_cholesky(space.basis, factor, series, seen), jnp.where(mask.any(1), space.rank, 0)),
            lambda: by_orthogonalising(space, series, seen),
        )
    return left, seen.sum(1) - rank


def by_orthogonalising(space: Annihilator, series: Array, seen: Array) -> tuple[Array, Array]:
    """A basis for each unit, from the raw columns: only there is a dependence on few periods exact."""
    bases = jax.vmap(orthonormal_rows)(space.columns[None] * seen[:, None, :])
    return series - (series @ bases.mT) @ bases, _rank(bases)


def _gram_factor(basis: Float[Array, "K T"], seen: Float[Array, "N T"]) -> Float[Array, "N K K"]:
    """Cholesky factors of the basis's Gram matrix over each unit's periods, kept finite by a jitter."""
    size = basis.shape[0]
    gram = seen @ (basis[:, None] * basis[None]).reshape(size * size, -1).T
    diagonal = 1 - _rank(basis[:, None]) + 4 * size * epsilon(basis)
    return lax.linalg.cholesky(gram.reshape(-1, size, size) + jnp.diag(diagonal)[None], symmetrize_input=False)


def _by_cholesky(basis: Array, factor: Array, series: Array, seen: Array) -> Array:
    """Normal equations. Their error lies in the space, so it enters the residuals' cross products only squared."""
    half = lax.linalg.triangular_solve(factor, series @ basis.T, left_side=False, lower=True, transpose_a=True)
    return series - (lax.linalg.triangular_solve(factor, half, left_side=False, lower=True) @ basis) * seen[:, None, :]
