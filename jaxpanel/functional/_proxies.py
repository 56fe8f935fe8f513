"""From cross-section averages and observed factors to the space that CCE estimators project out."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxpanel._errors import PanelError
from jaxpanel.functional._linear import as_draw, solve
from jaxpanel.inference._resampling import Draw, Sample
from jaxpanel.ops._averages import Averages, cross_section_averages, stack_columns, standardize_columns
from jaxpanel.ops._kernel import Time, Weights
from jaxpanel.ops._moments import project, project_series
from jaxpanel.ops._power_splines import spline_terms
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

    With `subtract`, which needs a balanced panel, a unit's projected cross products are its total ones
    less those of its coordinates in the draw's basis, and a block of draws is one matrix product. That
    loses as many digits as the projection removes from the sums of squares.
    """
    y, x, mask = sample[:3]
    if not subtract:

        def projected(counts: Array) -> Draw:
            space = proxy_space(cross_section_averages(y, x, mask, counts), observed, knots)
            return as_draw(solve(project(y, x, space, mask).moments, counts, method=method, cov="cluster"))

        return projected

    whole = cross_section_averages(y, x)
    centred, moments = project_series(stack_columns(y, x), None)
    series = [centred[:, c].T for c in range(centred.shape[1])]
    columns = range(len(series))

    def subtracted(counts: Array) -> Draw:
        # The unit means only shift the averages, which changes neither their span nor their splines'.
        values = jnp.tensordot(counts, centred, 1).T / counts.sum()
        space = proxy_space(whole._replace(values=values), observed, knots)
        parts = [space.basis[1:] @ column for column in series]
        pairs = {(a, b): (parts[a] * parts[b]).sum(0) for a in columns for b in range(a + 1)}
        explained = jnp.stack([pairs[max(a, b), min(a, b)] for a in columns for b in columns], axis=1)
        left = moments._replace(
            gram=moments.gram - explained.reshape(moments.gram.shape),
            # Subtraction leaves noise of the order of epsilon in a sum of squares, not of its square.
            spread=moments.spread * 1024,
            dof=moments.nobs - space.rank,
        )
        return as_draw(solve(left, counts, method=method, cov="cluster"))

    return subtracted
