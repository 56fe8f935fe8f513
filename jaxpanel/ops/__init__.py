"""Building blocks on arrays: bases, projections, small solves and batching.

Everything here works under `jit`, `vmap` and `grad`, follows its input's dtype and never raises on values.
"""

from jaxpanel.ops._averages import Averages, cross_section_averages
from jaxpanel.ops._efficiency import technical_efficiency
from jaxpanel.ops._eigen import Eigen, leading_eigen
from jaxpanel.ops._moments import Moments, Projected, project
from jaxpanel.ops._projection import Annihilator, annihilate, annihilator, orthonormal_rows
from jaxpanel.ops._quantiles import quantiles
from jaxpanel.ops._restriction import Restriction, linear_restriction
from jaxpanel.ops._rkhs import Kernel
from jaxpanel.ops._smoother import smoothing_spline
from jaxpanel.ops._solve import Inverse, symmetric_inverse

__all__ = [
    "Annihilator",
    "Averages",
    "Eigen",
    "Inverse",
    "Kernel",
    "Moments",
    "Projected",
    "Restriction",
    "annihilate",
    "annihilator",
    "cross_section_averages",
    "leading_eigen",
    "linear_restriction",
    "orthonormal_rows",
    "project",
    "quantiles",
    "smoothing_spline",
    "symmetric_inverse",
    "technical_efficiency",
]
