"""The single index's polynomial at each order: its fit, GCV, and the error of rolling forecasts."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxpanel.functional._pooled_curve import Design, Normal, Totals, all_series, normal_equations, projected, totals
from jaxpanel.ops._hermite import Terms, count_terms
from jaxpanel.ops._kernel import divide, epsilon
from jaxpanel.ops._solve import symmetric_inverse

HIGHEST_ORDER = 10
_MOST_TERMS, _ROWS_PER_TERM = 125, 15


def default_max_order(n_regressors: int, rows: int) -> int:
    """The highest order that is compared: at most 10, with at most 125 terms and 15 rows for each.

    Order three is the first that can bend, so it may have any number of terms.
    """
    orders = range(3, HIGHEST_ORDER + 1)
    sizes = {order: count_terms(n_regressors, order) for order in orders}
    fitting = (k for k, size in sizes.items() if _ROWS_PER_TERM * size <= rows and (k == 3 or size <= _MOST_TERMS))
    return max(fitting, default=2)


class Orders(NamedTuple):
    """The unrestricted fit at each of several orders."""

    bread: Float[Array, "O K K"]
    coefficients: Float[Array, "O K"]
    complete: Bool[Array, "O"]
    """Whether every term has variation of its own."""
    df_resid: Float[Array, "O"]
    squares: Float[Array, "O"]
    gcv: Float[Array, "O"]


def fit_orders(sums: Totals, normal: Normal, terms: Terms, orders: np.ndarray) -> Orders:
    """The terms are sorted by degree, so one set of normal equations serves every order."""
    used = terms.degrees[None, 1:] < orders[:, None]
    grams = jnp.broadcast_to(normal.gram[None], (len(orders), *normal.gram.shape))
    bread, kept = symmetric_inverse(grams, jnp.where(used, normal.floor[None], jnp.inf))
    coefficients, total = bread @ normal.cross, sums.gram[0, 0]
    squares = jnp.maximum(total - coefficients @ normal.cross, 1024 * epsilon(total) * total)
    df_resid = sums.dof - kept.sum(1).astype(total.dtype)
    gcv = jnp.where(df_resid >= 1, divide(sums.nobs * squares, df_resid**2), jnp.inf)
    return Orders(bread, coefficients, (kept == used).all(1), df_resid, squares, gcv)


def rolling_errors(design: Design, orders: np.ndarray, holdout: int) -> Float[Array, "O"]:
    """The mean squared error in each of the last `holdout` periods of a fit to those before it.

    As in section 5.2 of the paper, the unit effects are removed from the series up to and including that period.
    """
    n_periods, n_regressors = design.x.shape[1:]
    seen, periods = jnp.ones(design.y.shape, bool) if design.mask is None else design.mask, jnp.arange(n_periods)

    def one(period: Array) -> tuple[Array, Array]:
        sums = totals(design._replace(mask=seen & (periods < period)[None]))
        fit = fit_orders(sums, normal_equations(sums, (), n_regressors), design.basis.terms, orders)

        def add(y: Array, x: Array, mask: Array, share: Array) -> tuple[None, tuple[Array, Array]]:
            left, _, _, dof = projected(design.space, all_series(design.basis, y, x), mask)
            errors = left[:1, :, period] - fit.coefficients @ left[1 + n_regressors :, :, period]
            return None, (errors**2 @ share, jnp.where(mask[:, period] & (dof > 0), share, 0).sum())

        return design._replace(mask=seen & (periods <= period)[None]).over_units(add)[1]

    squares, counts = lax.map(one, periods[-holdout:])
    return squares.sum(0) / counts.sum()
