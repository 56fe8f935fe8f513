"""From cross-section averages and observed factors to the space that CCE estimators project out."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxpanel._errors import PanelError
from jaxpanel.functional._linear import as_draw, solve
from jaxpanel.inference._resampling import Draw, Sample
from jaxpanel.ops._averages import Averages, cross_section_averages, stack_columns, standardize_columns
from jaxpanel.ops._blocks import in_small_batches
from jaxpanel.ops._explained import explained_products
from jaxpanel.ops._kernel import Time, Weights, divide
from jaxpanel.ops._moments import Moments, project, project_series
from jaxpanel.ops._power_splines import spline_terms
from jaxpanel.ops._products import pair_sums
from jaxpanel.ops._projection import Annihilator, annihilator


def observed_factors(
    like: Float[Array, "N T"], common: Float[Array, "T q"] | None, trend: bool, time: Time
) -> Float[Array, "T k"]:
    """The observed common factors, and last a linear trend if one is asked for."""
    n_periods = like.shape[1]
    columns = [jnp.zeros((n_periods, 0), like.dtype)]
    if common is not None:
        if common.ndim != 2 or common.shape[0] != n_periods:
            raise PanelError(f"common must have shape (T, q) with T = {n_periods}, not {common.shape}.")
        columns.append(common.astype(like.dtype))
    if trend:
        columns.append((jnp.arange(n_periods) if time is None else time).astype(like.dtype)[:, None])
    return jnp.concatenate(columns, axis=1)


def linear_proxies(averages: Averages, observed: Float[Array, "T q"]) -> Float[Array, "T K"]:
    """The standardised averages, then the standardised observed factors."""
    present: Bool[Array, "T"] = averages.present
    size = jnp.concatenate([averages.size, jnp.abs(jnp.where(present[:, None], observed, 0)).max(0)])
    return standardize_columns(jnp.concatenate([averages.values, observed], axis=1), present, size)


def proxy_space(averages: Averages, observed: Float[Array, "T q"], knots: int | None = None) -> Annihilator:
    """A constant, the averages and the observed factors; with `knots`, cubic splines of the averages too."""
    proxies = linear_proxies(averages, observed)
    if knots is not None:
        curved = spline_terms(proxies[:, : averages.values.shape[1]], knots, averages.present)
        proxies = jnp.concatenate([proxies, curved], axis=1)
    return annihilator(proxies, averages.present)


def average_space(
    sample: Sample, weights: Weights, *, trend: bool, outcome: bool = True, averages: bool = True
) -> Annihilator:
    """The linear CCE space of a panel, with or without the outcome's average; or only its observed part."""
    observed = observed_factors(sample.y, sample.common, trend, sample.time)
    if not averages:
        return annihilator(standardize_columns(observed, jnp.ones(len(observed), bool)) if observed.size else observed)
    means = cross_section_averages(*sample[:3], weights)
    return proxy_space(means if outcome else means.of_regressors(), observed)


def draws_by_counts(
    sample: Sample, observed: Float[Array, "T q"], *, knots: int | None, method: str, subtract: bool
) -> Callable[[Array], Draw]:
    """Bootstrap draws of CCE or SCCE that recompute the averages and the knots, and gather nothing.

    With `subtract`, a unit's projected cross products are its total ones less those of its coordinates in the
    draw's basis. In a balanced panel a block of draws is then one matrix product. That loses as many digits as
    the projection removes from the sums of squares.
    """
    y, x, mask = sample[:3]
    if not subtract:

        def projected(counts: Array) -> Draw:
            space = proxy_space(cross_section_averages(y, x, mask, counts), observed, knots)
            return as_draw(solve(project(y, x, space, mask).moments, counts, method=method, cov="cluster"))

        return projected

    whole = cross_section_averages(y, x, mask)
    centred, moments = project_series(stack_columns(y, x, mask), None, mask)
    # Subtraction leaves noise of the order of epsilon in a sum of squares, not of its square.
    shared = (centred.transpose(2, 1, 0), moments._replace(spread=moments.spread * 1024))

    def less(own: Moments, explained: Float[Array, "C C N"], rank: Array, counts: Array, total: Array) -> Draw:
        left = own._replace(gram=own.gram - explained.transpose(2, 0, 1), dof=own.nobs - rank)
        total = jnp.tensordot(counts, own.gram, 1) - total
        return as_draw(solve(left, counts, method=method, cov="cluster", total=total))

    if mask is not None:
        seen, series = mask.T.astype(y.dtype), stack_columns(y, x, mask).transpose(2, 1, 0)

        def unbalanced(counts: Array) -> Draw:
            totals = seen @ counts
            averages = whole._replace(values=divide(series @ counts, totals[:, None]), present=totals > 0)
            products = explained_products(proxy_space(averages, observed, knots), shared[0], seen, counts > 0)
            return less(shared[1], *products, counts, products[0] @ counts)

        return unbalanced

    def subtract_space(panel: tuple[Array, Moments], draw: tuple[Annihilator, Array]) -> Draw:
        (series, own), (space, counts) = panel, draw
        parts = jnp.tensordot(space.basis[1:], series, 1)
        total = pair_sums(list(parts.swapaxes(0, 1)), counts[None]).sum(0)
        return less(own, (parts[:, :, None] * parts[:, None]).sum(0), space.rank, counts, total)

    def balanced(counts: Array) -> Draw:
        # The unit means only shift the averages, which changes neither their span nor their splines'.
        space = proxy_space(whole._replace(values=shared[0] @ counts / counts.sum()), observed, knots)
        return in_small_batches(subtract_space, shared, (space, counts), width=len(space.basis) * centred[:, :, 0].size)

    return balanced
