"""Project a constant and a set of common series out of each unit's time series."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxpanel.ops._cholesky import solve_each
from jaxpanel.ops._kernel import Mask, divide, epsilon, precise, root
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


class Split(NamedTuple):
    """Series apart from a space."""

    left: Float[Array, "N C T"]
    """The residuals; zero where masked."""
    loads: Float[Array, "N C K"]
    """The coordinates of the rest in a basis that is orthonormal over the unit's periods, the constant's first."""
    rank: Float[Array, "N"]
    """The dimensions that each unit lost."""


@precise
def split(space: Annihilator, series: Float[Array, "N C T"], mask: Mask) -> Split:
    """Regress each series on the space, over the unit's own periods. Masked cells must hold zero."""
    if mask is None:
        loads = series @ space.basis.T
        return Split(series - loads @ space.basis, loads, jnp.full(len(series), space.rank))
    seen = mask.astype(series.dtype)
    if space.basis.shape[0] <= _FEW_PROXIES or len(series) <= _FEW_UNITS:
        return by_orthogonalising(space, series, seen)
    (coefficients, loads, least), empty = _normal_equations(space.basis, series, seen), ~mask.any(1)
    return lax.cond(
        jnp.all((least > epsilon(series) ** 0.45) | empty),
        lambda: Split(series - coefficients @ space.basis * seen[:, None, :], loads, jnp.where(empty, 0, space.rank)),
        lambda: by_orthogonalising(space, series, seen),
    )


def annihilate(
    space: Annihilator, series: Float[Array, "N C T"], mask: Mask = None
) -> tuple[Float[Array, "N C T"], Float[Array, "N"]]:
    """What is left of each series after regressing it on the space, over the unit's own periods.

    Demean the series first, so that a large level costs no digits.

    Returns:
        The residuals, zero where masked, and each unit's periods less the rank it lost.
    """
    left, _, rank = split(space, series if mask is None else jnp.where(mask[:, None, :], series, 0), mask)
    return left, observed_periods(series, mask) - rank


def observed_periods(series: Float[Array, "N C T"], mask: Mask) -> Float[Array, "N"]:
    """How many periods each unit has."""
    if mask is None:
        return jnp.full(series.shape[0], series.shape[2], series.dtype)
    return mask.sum(1, dtype=jnp.int32).astype(series.dtype)


def by_orthogonalising(space: Annihilator, series: Array, seen: Array) -> Split:
    """A basis for each unit, from the raw columns: only there is a dependence on few periods exact."""
    bases = jax.vmap(orthonormal_rows)(space.columns[None] * seen[:, None, :])
    loads = series @ bases.mT
    return Split(series - loads @ bases, loads, _rank(bases))


def _normal_equations(
    basis: Float[Array, "K T"], series: Float[Array, "N C T"], seen: Float[Array, "N T"]
) -> tuple[Float[Array, "N C K"], Float[Array, "N C K"], Float[Array, "N"]]:
    """The coefficients, the orthonormal coordinates and each unit's least squared pivot. A jitter keeps them finite.

    The error of the coefficients lies in the space, so it enters the residuals' cross products only squared.
    """
    size = basis.shape[0]
    (first, second), place = np.triu_indices(size), np.zeros((size, size), np.int32)
    place[first, second] = place[second, first] = np.arange(len(first))
    padding = 1 - _rank(basis[:, None]) + 4 * size * epsilon(basis)
    grams = (seen @ (basis.T[:, first] * basis.T[:, second])).T[place] + jnp.diag(padding)[:, :, None]
    whole, half, least = solve_each(grams, (series @ basis.T).T)
    return whole.T, half.T, least
