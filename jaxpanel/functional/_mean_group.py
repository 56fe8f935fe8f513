"""The mean-group estimator (Pesaran and Smith 1995)."""

from collections.abc import Callable

from jaxtyping import Array

from jaxpanel.functional._linear import LinearFit, as_draw, projected_fit, solve
from jaxpanel.inference._resampling import Draw, Sample
from jaxpanel.ops._averages import unit_weights
from jaxpanel.ops._kernel import Mask, Weights, check_panel, kernel
from jaxpanel.ops._moments import project


@kernel()
def mean_group(y: Array, x: Array, *, mask: Mask = None, weights: Weights = None) -> LinearFit:
    """The mean of the units' own regressions, intercept first. Arguments are those of `cce`."""
    check_panel(y, x, mask)
    return projected_fit(y, x, mask, None, unit_weights(y, weights), method="mean_group", intercept=True)[1]


def refit(sample: Sample, _: None) -> Draw:
    """A bootstrap draw from a resampled panel."""
    return as_draw(mean_group(sample.y, sample.x, mask=sample.mask))


def by_counts(sample: Sample, _: None) -> Callable[[Array], Draw]:
    """Bootstrap draws from the number of times each unit was drawn."""
    moments = project(sample.y, sample.x, None, sample.mask).moments
    return lambda counts: as_draw(solve(moments, counts, method="mean_group", cov="pesaran", intercept=True))
