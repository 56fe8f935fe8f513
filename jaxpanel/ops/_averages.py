"""Cross-section averages, the stand-ins for unobserved common factors."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxpanel.ops._blocks import over_units
from jaxpanel.ops._kernel import Mask, Weights, divide, epsilon, precise, root
from jaxpanel.ops._products import fused_sums


class Averages(NamedTuple):
    """The outcome's average and each regressor's, period by period."""

    values: Float[Array, "T C"]
    """The averages; zero in a period without observations."""
    present: Bool[Array, "T"]
    """Whether the period has an observation."""
    size: Float[Array, "C"]
    """The root mean square of the data that were averaged, which sets the level of rounding noise."""

    def of_regressors(self) -> "Averages":
        """Without the outcome's average."""
        return Averages(self.values[:, 1:], self.present, self.size[1:])


def unit_weights(y: Float[Array, "N T"], weights: Weights = None) -> Float[Array, "N"]:
    """The weights, or one for each unit."""
    return jnp.ones(y.shape[0], y.dtype) if weights is None else weights.astype(y.dtype)


def zero_masked(y: Array, x: Array, mask: Array | None) -> tuple[Array, Array, Array | None]:
    """The arrays with zero in every masked cell, so that a NaN there reaches no value and no gradient."""
    return (y, x, None) if mask is None else (jnp.where(mask, y, 0), jnp.where(mask[..., None], x, 0), mask)


def stack_columns(y: Float[Array, "N T"], x: Float[Array, "N T d"], mask: Mask = None) -> Float[Array, "N C T"]:
    """Outcome and regressors as series, outcome first, with zero in every masked cell."""
    series = jnp.concatenate([y[:, None, :], x.mT], axis=1)
    return series if mask is None else jnp.where(mask[:, None, :], series, 0)


@precise
def cross_section_averages(
    y: Float[Array, "N T"], x: Float[Array, "N T d"], mask: Mask = None, weights: Weights = None
) -> Averages:
    """Average the outcome and the regressors over the units observed in each period."""

    def sums(block: tuple[Array, Array, Array | None], share: Array) -> tuple[None, tuple[Array, ...]]:
        outcome, regressors, seen = zero_masked(*block)
        counts = jnp.full(y.shape[1], share.sum()) if seen is None else share @ seen.astype(y.dtype)
        totals = (share @ regressors.reshape(len(share), -1)).reshape(x.shape[1:])
        columns = lax.stop_gradient([outcome, *(regressors[:, :, k] for k in range(x.shape[2]))])
        squares = jnp.stack(fused_sums([column**2 for column in columns])) @ share
        return None, (jnp.concatenate([(share @ outcome)[:, None], totals], axis=1), squares, counts)

    width = 0 if mask is None else y.shape[1] * (x.shape[2] + 1)  # Without a mask nothing is copied.
    totals, squares, counts = over_units(sums, (y, x, mask), unit_weights(y, weights), width=width)[1]
    values, size = divide(totals, counts[:, None]), root(squares / counts.sum())
    return Averages(values, counts > 0, size)


@precise
def pooled_moments(
    x: Float[Array, "N T d"], mask: Mask, weights: Float[Array, "N"]
) -> tuple[Float[Array, "d"], Float[Array, "d d"]]:
    """The regressors' mean and covariance over all observed cells."""

    def about(centre: Array) -> tuple[Array, Array]:
        def sums(block: tuple[Array, Array | None], share: Array) -> tuple[None, tuple[Array, ...]]:
            values, seen = block[0] - centre[None, None], block[1]
            cells = share[:, None] * (jnp.ones(values.shape[:2], x.dtype) if seen is None else seen.astype(x.dtype))
            flat = jnp.where(cells[:, :, None] > 0, values, 0).reshape(-1, x.shape[2])
            return None, (cells.ravel() @ flat, (flat * cells.reshape(-1, 1)).T @ flat, cells.sum())

        first, second, count = over_units(sums, (x, mask), weights, width=x[0].size)[1]
        return centre + first / count, second / count

    mean = about(jnp.zeros(x.shape[2], x.dtype))[0]
    return mean, about(mean)[1]


def standardize_columns(
    columns: Float[Array, "T K"], present: Bool[Array, "T"], size: Float[Array, "K"] | None = None
) -> Float[Array, "T K"]:
    """Give each column mean zero and variance one over the periods that are present.

    A column that varies by no more than the rounding noise of numbers of magnitude `size` (its own, by
    default) becomes zero. Rescaled, that noise would pass for a factor.
    """
    rows, count = present[:, None], present.sum().astype(columns.dtype)
    mean = jnp.where(rows, columns, 0).sum(0, keepdims=True) / count
    centred = jnp.where(rows, columns - mean, 0)
    spread = root((centred**2).sum(0, keepdims=True) / count)
    noise = 16 * epsilon(columns) * (jnp.abs(mean) if size is None else size[None])
    return divide(centred, jnp.where(spread > noise, spread, 0))
