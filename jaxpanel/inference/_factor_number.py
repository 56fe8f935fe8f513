"""Criteria for the number of factors: Bai and Ng's (2002) six, and Ahn and Horenstein's (2013) eigenvalue ratio."""

from typing import TypeAlias

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, Real

from jaxpanel._errors import check_option
from jaxpanel.ops._kernel import epsilon

BAI_NG = ("pc1", "pc2", "pc3", "ic1", "ic2", "ic3")
CRITERIA = (*BAI_NG, "er")
"""The columns of `factor_criteria`. Bai and Ng's are minimised, and the eigenvalue ratio `"er"` is maximised."""

Size: TypeAlias = Real[Array, ""] | int


def bai_ng(variances: Float[Array, "K"], n_units: Size, n_periods: Size) -> Float[Array, "K 6"]:
    """Bai and Ng's criteria, from the mean squared residual with 0, 1, ..., K - 1 factors.

    The last variance scales the penalty of the three PC criteria.
    """
    n, t = jnp.asarray(n_units, variances.dtype), jnp.asarray(n_periods, variances.dtype)
    least, rate = jnp.minimum(n, t), (n + t) / (n * t)
    each = jnp.stack([-rate * jnp.log(rate), rate * jnp.log(least), jnp.log(least) / least])
    penalties = jnp.arange(variances.shape[0], dtype=variances.dtype)[:, None] * each[None]
    return jnp.concatenate([variances[:, None] + variances[-1] * penalties, jnp.log(variances)[:, None] + penalties], 1)


def factor_criteria(eigenvalues: Float[Array, "M"], n_units: Size, n_periods: Size, most: int) -> Float[Array, "K 7"]:
    """Each of `CRITERIA` for 0, 1, ..., `most` factors, one in each row.

    Args:
        eigenvalues: Every eigenvalue of the residuals' cross product E'E, largest first.
        n_units: The rows of E.
        n_periods: Its columns.
        most: The most factors considered, fewer than there are eigenvalues.
    """
    n, t = jnp.asarray(n_units, eigenvalues.dtype), jnp.asarray(n_periods, eigenvalues.dtype)
    # Below the floor an eigenvalue is rounding noise, whose ratios and logarithms would pass for factors.
    floor = jnp.maximum(16 * epsilon(eigenvalues) * eigenvalues[0], jnp.finfo(eigenvalues.dtype).tiny ** 0.25)
    values = jnp.maximum(eigenvalues, floor)
    left = lax.cumsum(jnp.where(eigenvalues > floor, eigenvalues, 0), reverse=True)[: most + 1] + floor
    mock = left[:1] / jnp.log(jnp.minimum(n, t))  # Stands before the first, so that zero factors can be chosen.
    ratios = jnp.concatenate([mock, values[:most]]) / values[: most + 1]
    return jnp.concatenate([bai_ng(left / (n * t), n, t), ratios[:, None]], axis=1)


def chosen_number(criteria: Float[Array, "K C"], criterion: str) -> Int[Array, ""]:
    """The number of factors that `criterion` picks from the table of `factor_criteria` or `bai_ng`."""
    check_option("criterion", criterion, CRITERIA[: criteria.shape[1]])
    column = criteria[:, CRITERIA.index(criterion)]
    return (jnp.argmax(column) if criterion == "er" else jnp.argmin(column)).astype(jnp.int32)
