"""Choose a kernel ridge's basis: the regressors' scaling, the lengthscales by GCV, and the low-rank anchors."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxpanel._errors import PanelError
from jaxpanel.functional._gcv import Spectrum, gram_spectrum, tune
from jaxpanel.functional._pooled_curve import Design, Totals, coefficient_places, totals
from jaxpanel.functional._proxies import average_space
from jaxpanel.functional._unit_ridge import UnitRidge
from jaxpanel.inference._resampling import Sample
from jaxpanel.ops._averages import unit_weights, zero_masked
from jaxpanel.ops._basis import Groups, check_groups
from jaxpanel.ops._kernel import Mask, Time, Weights, check_panel, divide, kernel, root
from jaxpanel.ops._low_rank import candidate_points, evenly_spaced, pivots, reach
from jaxpanel.ops._rkhs import Kernel, KernelSum, Scaling

_POOLED_POWERS, _UNIT_POWERS = range(1, -5, -1), range(3, -3, -1)
"""The lengthscales tried, as powers of two of the regressors' standard deviation.

A longer one for a pooled curve would make the ridge a choice among polynomials of low degree. That gains no
accuracy, and the intervals would not allow for the choice.
"""

_SEARCH_CELLS, _UNIT_SEARCH_CELLS = 16_384, 3_200
_SEARCH_WIDTHS = (48, 128, 384)
"""A candidate is fitted with the first of these numbers of features that holds its rank."""


class Choice(NamedTuple):
    """A basis, before its features are made."""

    kernel: KernelSum
    points: Float[Array, "R d"]
    """The anchors, of which the first `rank` are used."""
    rank: Int[Array, ""]
    powers: Float[Array, "S"]
    """Each searched lengthscale as a power of two."""
    tried: Float[Array, "C S"]
    """The lengthscales at each step of the search."""
    scores: Float[Array, "C"]
    """GCV at each of those steps."""


def term_kernels(kernels: Any, smooth: Groups) -> tuple[Kernel, ...]:
    """A `Kernel` for each term, from one for all or a tuple. A name or a function stands for its `Kernel`."""
    each = kernels if type(kernels) is tuple else (kernels,) * len(smooth)
    if len(each) != len(smooth):
        raise PanelError(f"kernel must have one entry for each of the {len(smooth)} smooth terms.")
    return tuple((one if isinstance(one, Kernel) else Kernel(one)).checked() for one in each)


def pooled_spectrum(design: Design, sums: Totals) -> Spectrum:
    """The pooled ridge problem."""
    places = jnp.array([0, *coefficient_places(design.linear, design.x.shape[2], len(sums.gram))])
    return gram_spectrum(sums.gram[places][:, places], len(design.linear), sums.dof, sums.nobs)


def _some_units(design: Design, cells: int, least: int) -> Design:
    """Evenly spaced units with about that many cells, after the averages have been taken over all."""
    size = max(cells // design.y.shape[1], least)
    if size >= len(design.y):
        return design
    units, exists = evenly_spaced(reach(design.weights), size)
    y, x, mask, weights = jax.tree.map(lambda leaf: leaf[units], design[:4])
    return Design(y, x, mask, jnp.where(exists, weights, 0), design.space, None)


def _criterion(design: Design, heterogeneous: bool, penalty: Any, most: int) -> Callable[[KernelSum], Array]:
    """GCV at the best penalty, as a function of the kernel. For a curve per unit, the units' mean."""
    design = _some_units(design, *((_UNIT_SEARCH_CELLS, 8) if heterogeneous else (_SEARCH_CELLS, 2)))
    points, valid = candidate_points(design.x, design.mask, design.weights, 1024)

    def of_units(basis: KernelSum) -> Array:
        scores = UnitRidge(basis, design.space, None, "classical", None).fit(*design[:4], penalty, 1.0).tuning.gcv
        return divide(
            design.weights @ jnp.where(jnp.isfinite(scores), scores, 0),
            design.weights @ jnp.isfinite(scores).astype(scores.dtype),
        )

    def pooled(basis: KernelSum) -> Array:
        with_basis = design._replace(basis=basis)
        return tune(pooled_spectrum(with_basis, totals(with_basis)), penalty).gcv

    if heterogeneous and design.y.shape[1] <= _SEARCH_WIDTHS[1]:
        return of_units
    widths = sorted(
        {min(width, most, len(points)) for width in (_SEARCH_WIDTHS[1:2] if heterogeneous else _SEARCH_WIDTHS)}
    )
    score = of_units if heterogeneous else pooled

    def low_rank(basis: KernelSum) -> Array:
        chosen, rank = pivots(basis.pairs, points, valid, widths[-1])
        branches = [lambda width=width: score(basis.anchored(points[chosen[:width]], rank)) for width in widths]
        return lax.switch((rank > jnp.array(widths, jnp.int32)).sum(), branches)

    return low_rank


def _search(
    score: Callable[[Array], Array], free: list[int], like: Float[Array, "S"], heterogeneous: bool
) -> tuple[Array, Array, Array]:
    """The best powers of two, one term at a time: over the whole grid, and then half a step either way."""
    grid = _UNIT_POWERS if heterogeneous else _POOLED_POWERS
    plan = [(term, 0, float(power)) for term in free for power in grid if power or term == free[0]]
    plan += [(term, 1, step) for term in free for step in (0.5, -0.5)] * (not heterogeneous)

    def attempt(state: tuple[Array, Array], move: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        best, least = state
        powers = jnp.where(jnp.arange(len(like), dtype=like.dtype) == move[0], move[1] * best + move[2], best)
        value = score(powers)
        return (jnp.where(value < least, powers, best), jnp.fmin(value, least)), (powers, value)

    (best, _), (tried, scores) = lax.scan(
        attempt, (0 * like, jnp.full((), jnp.inf, like.dtype)), jnp.array(plan, like.dtype)
    )
    return best, tried, scores


@kernel("smooth", "kernels", "heterogeneous", "most", "standardize", "trend")
def choose_basis(
    y: Array,
    x: Array,
    *,
    mask: Mask = None,
    smooth: Groups | None,
    kernels: Any,
    lengthscale: Any,
    heterogeneous: bool,
    penalty: Any,
    most: int,
    standardize: bool,
    common: Float[Array, "T q"] | None,
    trend: bool,
    time: Time,
    weights: Weights = None,
) -> Choice:
    """The basis with at most `most` features. Arguments are those of `kernel_ridge`."""
    check_panel(y, x, mask)
    groups, counts = check_groups(smooth, x.shape[2]), unit_weights(y, weights)
    each, given = (
        term_kernels(kernels, groups),
        lengthscale if isinstance(lengthscale, tuple) else (lengthscale,) * len(groups),
    )
    if len(given) != len(groups):
        raise PanelError(f"lengthscale must have one entry for each of the {len(groups)} smooth terms.")
    y, x, mask = zero_masked(y, x, mask)
    shares = (counts[:, None] * (jnp.ones_like(y) if mask is None else mask.astype(y.dtype)))[:, :, None]
    mean = (shares * x).sum((0, 1)) / shares.sum()
    spread = root((shares * (x - mean[None, None]) ** 2).sum((0, 1)) / shares.sum())
    scale = jnp.where(spread > 0, spread, 1) if standardize else jnp.ones_like(mean)
    free = [term for term, value in enumerate(given) if value is None and each[term].is_local]
    base = jnp.stack(
        [
            root(((spread / scale)[jnp.array(group)] ** 2).sum())
            if term in free
            else jnp.asarray(1 if value is None else value).astype(x.dtype)
            for term, (group, value) in enumerate(zip(groups, given, strict=True))
        ]
    )
    start = KernelSum(Scaling(mean * float(standardize), scale, jnp.where(base > 0, base, 1)), None, groups, each)

    def stretched(basis: KernelSum, powers: Array) -> KernelSum:
        return replace(basis, scaling=basis.scaling._replace(lengthscales=basis.scaling.lengthscales * 2**powers))

    powers, tried, scores = 0 * base, jnp.zeros((0, len(groups)), x.dtype), jnp.zeros(0, x.dtype)
    if free:
        space = average_space(Sample(y, x, mask, common, time), weights, trend=trend, outcome=False)
        design, fixed, ridge = jax.tree.map(
            lax.stop_gradient, (Design(y, x, mask, counts, space, None), start, penalty)
        )
        criterion = _criterion(design, heterogeneous, ridge, most)
        powers, tried, scores = _search(
            lambda at: criterion(stretched(fixed, at)), free, lax.stop_gradient(base), heterogeneous
        )
    basis, (points, valid) = stretched(start, powers), candidate_points(x, mask, counts, 4096)
    chosen, rank = pivots(lax.stop_gradient(basis).pairs, lax.stop_gradient(points), valid, min(most, len(points)))
    return Choice(basis, points[chosen], rank, powers, start.scaling.lengthscales[None] * 2**tried, scores)
