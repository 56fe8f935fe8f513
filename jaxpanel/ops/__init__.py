"""Building blocks on arrays: bases, projections, small solves and batching.

Everything here works under `jit`, `vmap` and `grad`, follows its input's dtype and never raises on values.
"""

from jaxpanel.ops._averages import Averages, cross_section_averages
from jaxpanel.ops._eigen import Eigen, leading_eigen
from jaxpanel.ops._moments import Moments, Projected, project
from jaxpanel.ops._projection import Annihilator, annihilate, annihilator, orthonormal_rows
from jaxpanel.ops._quantiles import quantiles
from jaxpanel.ops._rkhs import Kernel
from jaxpanel.ops._solve import Inverse, symmetric_inverse

__all__ = [
    "Annihilator",
    "Averages",
    "Eigen",
    "Inverse",
    "Kernel",
    "Moments",
    "Projected",
    "annihilate",
    "annihilator",
    "cross_section_averages",
    "leading_eigen",
    "orthonormal_rows",
    "project",
    "quantiles",
    "symmetric_inverse",
]
