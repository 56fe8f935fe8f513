"""Steps 1 and 2 of Kneip, Sickles and Song (2012), from the panel's cross products in the spline's eigenbasis.

There the smoother is diagonal, so another kappa costs one T x T eigendecomposition and no pass over the data.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, Int

from jaxpanel.functional._linear import Status, pooled_inverse
from jaxpanel.inference._factor_number import BAI_NG, bai_ng, chosen_number
from jaxpanel.ops._averages import cross_section_averages, stack_columns
from jaxpanel.ops._blocks import over_units
from jaxpanel.ops._eigen import first_columns, leading_eigen
from jaxpanel.ops._kernel import Mask, divide, epsilon, root
from jaxpanel.ops._smoother import Spectrum

FACTOR_CRITERIA = ("test", *BAI_NG)


class Totals(NamedTuple):
    """The sums over units that the fit depends on. Column zero is the outcome."""

    products: Float[Array, "C C T T"]
    """For each pair of columns, the symmetric part of the sum of the centred series' outer products."""
    means: Float[Array, "T C"]
    """Period means, not rotated."""
    size: Float[Array, "C"]
    """Sums of squares before centring."""
    n_units: Float[Array, ""]

    def against(self, params: Float[Array, "d"]) -> Float[Array, "C T T"]:
        """Each column's products with the residuals at those slopes."""
        return jnp.einsum("abst,b->ast", self.products, combination(params))

    def residual_products(self, params: Float[Array, "d"]) -> Float[Array, "T T"]:
        """The sum of the residuals' outer products."""
        return jnp.tensordot(combination(params), self.against(params), 1)


class Slopes(NamedTuple):
    """A least-squares solution."""

    params: Float[Array, "d"]
    gram: Float[Array, "d d"]
    bread: Float[Array, "d d"]
    status: Status


class Smoothed(NamedTuple):
    """Steps 1 and 2 at one kappa."""

    slopes: Slopes
    kept: Float[Array, "T"]
    removed: Float[Array, "T"]
    """As in `Spectrum`."""
    residual_products: Float[Array, "T T"]
    values: Float[Array, "T"]
    """The eigenvalues of the smoothed residuals' products, which are N times the paper's."""
    vectors: Float[Array, "T T"]


def combination(params: Float[Array, "d"]) -> Float[Array, "C"]:
    """The weights on the outcome and the regressors that give the residual."""
    return jnp.concatenate([jnp.ones(1, params.dtype), -params])


def combine(series: Float[Array, "N C T"], params: Float[Array, "d"]) -> Float[Array, "N T"]:
    """The residuals at those slopes."""
    return (series * combination(params)[None, :, None]).sum(1)


def rotate(
    y: Float[Array, "N T"], x: Float[Array, "N T d"], mask: Mask, weights: Float[Array, "N"], spectrum: Spectrum
) -> tuple[Float[Array, "N C T"], Totals]:
    """Centre each period and turn each series into the spline's eigenbasis."""
    averages = cross_section_averages(y, x, mask, weights)
    n_periods, columns = averages.values.shape

    def turn(block: tuple[Array, Array, Array | None], share: Array) -> tuple[Array, Array]:
        series = (stack_columns(*block) - averages.values.T[None]) @ spectrum.vectors
        flat = series.reshape(series.shape[0], -1)
        return series, (flat * share[:, None]).T @ flat

    series, sums = over_units(turn, (y, x, mask), weights, width=columns * n_periods)
    products, n_units = sums.reshape(columns, n_periods, columns, n_periods).transpose(0, 2, 1, 3), weights.sum()
    return series, Totals(
        (products + products.mT) / 2, averages.values, averages.size**2 * n_units * n_periods, n_units
    )


def weighted_slopes(totals: Totals, metric: Float[Array, "T T"]) -> Slopes:
    """The slopes that minimise the sum of e' metric e."""
    gram, spread = jnp.tensordot(totals.products, metric, 2), jnp.einsum("aatt->a", totals.products)
    bread, status = pooled_inverse(gram[1:, 1:], spread[1:], totals.size[1:])
    return Slopes(bread @ gram[1:, 0], gram[1:, 1:], bread, status)


def smooth(totals: Totals, spectrum: Spectrum, kappa: Float[Array, ""]) -> Smoothed:
    """The slopes of equation (14), and the principal components of the smoothed residuals."""
    kept, removed = spectrum.kept(kappa), spectrum.removed(kappa)
    slopes = weighted_slopes(totals, jnp.diag(removed))
    products = totals.residual_products(slopes.params)
    eigen = leading_eigen(kept[:, None] * products * kept[None], kept.shape[0])
    return Smoothed(slopes, kept, removed, products, *eigen)


def complement(vectors: Float[Array, "T K"]) -> Float[Array, "T T"]:
    """The projection off orthonormal or zero columns. Applying it twice squares what leaks of a large factor."""
    once = jnp.eye(vectors.shape[0], dtype=vectors.dtype) - vectors @ vectors.T
    return once @ once


def excess_variation(
    variation: Float[Array, "*K"], trace: Float[Array, "*K"], square: Float[Array, "*K"], sigma2: Array, n_units: Array
) -> Float[Array, "*K"]:
    """The statistic of (26) and (27): how far a sum of squares e'We exceeds what noise alone would give.

    `trace` and `square` are the traces of W and of its square.
    """
    return divide(variation - (n_units - 1) * sigma2 * trace, sigma2 * root(2 * n_units * square))


def tail_sums(values: Float[Array, "T"], most: int) -> Float[Array, "K"]:
    """The sums of all but the first 0, 1, ..., `most` values."""
    return _tails(values, most) @ values


def _tails(like: Array, most: int) -> Array:
    return jnp.triu(jnp.ones((most + 1, like.shape[0]), like.dtype))


def unexplained(step: Smoothed, most: int) -> Float[Array, "K"]:
    """The first-step residuals' sum of squares net of 0, 1, ..., `most` factors."""
    return tail_sums(((step.residual_products @ step.vectors) * step.vectors).sum(0), most)


def dimension_table(totals: Totals, step: Smoothed, most: int, *, exact: bool = False) -> Float[Array, "K 7"]:
    """Each of `FACTOR_CRITERIA` for 0, 1, ..., `most` factors, one in each row.

    With `exact`, the statistic's variance allows for the error in estimating sigma, which (26) ignores. That
    error dominates where a small kappa leaves few rough directions to estimate it from.
    """
    n_units, n_periods = totals.n_units, step.kept.shape[0]
    tail = _tails(step.kept, most)
    # In an exact fit the residuals' variance is rounding noise, against which anything would be a factor.
    floor = 16 * epsilon(n_units) * (jnp.trace(totals.products[0, 0]) + epsilon(n_units) * totals.size[0])
    rough = jnp.maximum(step.removed**2 @ jnp.diagonal(step.residual_products), floor / n_periods)
    sigma2 = rough / ((n_units - 1) * (step.removed**2).sum())
    noise = (step.vectors.T * step.kept[None] ** 2) @ step.vectors
    traces, squares = tail @ jnp.diagonal(noise), ((tail @ noise**2) * tail).sum(1)
    if exact:
        shares = step.removed**2 / (step.removed**2).sum()
        overlap = tail @ ((step.kept**2 * shares) @ step.vectors**2)
        squares += traces * (traces * (shares @ shares) - 2 * overlap)
    statistics = excess_variation(tail @ step.values, traces, squares, sigma2, n_units)
    criteria = bai_ng(jnp.maximum(unexplained(step, most), floor) / (n_units * n_periods), n_units, n_periods)
    return jnp.concatenate([statistics[:, None], criteria], axis=1)


def count_factors(table: Float[Array, "K 7"], criterion: str, alpha: Float[Array, ""]) -> Int[Array, ""]:
    """The number that `criterion` picks. For the test it is the first not rejected, or else the last."""
    if criterion != "test":
        return chosen_number(table[:, 1:], criterion)
    return jnp.argmax((table[:, 0] <= -ndtri(alpha)).at[-1].set(True)).astype(jnp.int32)


def factor_space(step: Smoothed, count: Int[Array, ""], most: int) -> Float[Array, "T K"]:
    """The first `count` eigenvectors, in `most` columns."""
    return first_columns(step.vectors[:, :most], count)
