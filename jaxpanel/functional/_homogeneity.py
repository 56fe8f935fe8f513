"""The test of slope homogeneity of Pesaran and Yamagata (2008)."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxpanel.functional._linear import solve
from jaxpanel.functional._proxies import observed_factors
from jaxpanel.ops._averages import standardize_columns, unit_weights
from jaxpanel.ops._kernel import Mask, Weights, check_panel, divide, epsilon, kernel, root
from jaxpanel.ops._moments import Moments, project
from jaxpanel.ops._projection import annihilator
from jaxpanel.ops._solve import matvec, noise_floor, symmetric_inverse


class HomogeneityTest(NamedTuple):
    """The outcome of `slope_homogeneity_test`. With fewer than two usable units, `statistic` is NaN."""

    statistic: Float[Array, ""]
    """The paper's adjusted delta."""
    pvalue: Float[Array, ""]
    """From the upper tail of the standard normal, where every alternative lies."""
    used: Bool[Array, "N"]
    """False for a unit whose own slopes are not identified or leave no residual."""


@kernel()
def dispersion_test(moments: Moments, weights: Float[Array, "N"]) -> HomogeneityTest:
    """The test from the units' projected cross products."""
    gram, dof, size = moments.gram, moments.dof, moments.gram.shape[1] - 1
    pooled = solve(moments, weights, method="pooled", cov="cluster")
    line = jnp.concatenate([jnp.ones(1, gram.dtype), -pooled.params])
    squares = matvec(gram, line[None]) @ line
    floor = noise_floor(moments.spread, moments.size)[:, 0] + 64 * epsilon(gram) * gram[:, 0, 0]
    used = pooled.identified & (dof > size) & (squares > floor)
    precision = divide(dof, jnp.where(used, squares, 0))
    total = jnp.tensordot(weights * precision, gram, 1)
    centre = symmetric_inverse(total[1:, 1:], jnp.zeros(size, gram.dtype)).matrix @ total[1:, 0]
    gaps = pooled.unit_params - centre[None]
    distances = precision * (matvec(gram[:, 1:, 1:], gaps) * gaps).sum(1)
    # Under normal errors a distance is dof times a beta variable, whose mean and variance these are.
    scores = divide(distances - size, root(jnp.where(used, 2 * size * (dof - size) / (dof + 2), 0)))
    count = jnp.where(used, weights, 0).sum()
    statistic = jnp.where(count >= 2, divide(weights @ scores, root(count)), jnp.nan)
    return HomogeneityTest(statistic, lax.erfc(statistic / math.sqrt(2)) / 2, used)


@kernel()
def slope_homogeneity_test(
    y: Array, x: Array, *, mask: Mask = None, common: Float[Array, "T q"] | None = None, weights: Weights = None
) -> HomogeneityTest:
    """Test that all units have the same slopes, each with its own intercept.

    Args:
        y: The outcome, (N, T).
        x: The regressors, (N, T, d).
        mask: True where a cell is observed.
        common: Series on which each unit has its own loadings. For the test after CCE, pass
            `ops.cross_section_averages(y, x, mask).values`.
        weights: How many times each unit counts.
    """
    check_panel(y, x, mask)
    present = jnp.ones(y.shape[1], bool) if mask is None else mask.any(0)
    proxies = standardize_columns(observed_factors(y, common, False, None), present)
    space = None if common is None else annihilator(proxies, present)
    return dispersion_test(project(y, x, space, mask).moments, unit_weights(y, weights))
