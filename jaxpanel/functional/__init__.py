"""Each estimator as a pure function of arrays: `f(y, x, *, mask=None, ...)`.

`y` is (N, T), `x` is (N, T, d) and `mask` is true where a cell is observed. The functions are compiled,
work under `jit`, `vmap` and `grad`, and follow their input's dtype: turn on JAX's 64-bit mode for float64.
They never raise on values. What could not be estimated is NaN, and the result's status says why.
"""

from jaxpanel.functional._battese_coelli import FrontierFit, battese_coelli
from jaxpanel.functional._bootstrap import bootstrap
from jaxpanel.functional._cce import cce
from jaxpanel.functional._css import css
from jaxpanel.functional._curve import Curve
from jaxpanel.functional._dependence import CDTest, cd_test
from jaxpanel.functional._fixed_effects import fixed_effects
from jaxpanel.functional._homogeneity import HomogeneityTest, slope_homogeneity_test
from jaxpanel.functional._interactive import InteractiveFit, interactive_effects
from jaxpanel.functional._kernel_ridge import KernelRidgeFit, kernel_ridge
from jaxpanel.functional._kss import KSSFit, kss, kss_score, kss_specification
from jaxpanel.functional._linear import LinearFit, Status
from jaxpanel.functional._linearity import LinearityTest, linearity_test
from jaxpanel.functional._mean_group import mean_group
from jaxpanel.functional._random_effects import Hausman, RandomEffectsFit, hausman, random_effects
from jaxpanel.functional._scce import scce
from jaxpanel.functional._sieve import SieveFit, sieve_cce
from jaxpanel.functional._single_index import SingleIndexFit, single_index
from jaxpanel.functional._unit_curves import HeterogeneousFit, unit_curves

__all__ = [
    "CDTest",
    "Curve",
    "FrontierFit",
    "Hausman",
    "HeterogeneousFit",
    "HomogeneityTest",
    "InteractiveFit",
    "KSSFit",
    "KernelRidgeFit",
    "LinearFit",
    "LinearityTest",
    "RandomEffectsFit",
    "SieveFit",
    "SingleIndexFit",
    "Status",
    "battese_coelli",
    "bootstrap",
    "cce",
    "cd_test",
    "css",
    "fixed_effects",
    "hausman",
    "interactive_effects",
    "kernel_ridge",
    "kss",
    "kss_score",
    "kss_specification",
    "linearity_test",
    "mean_group",
    "random_effects",
    "scce",
    "sieve_cce",
    "single_index",
    "slope_homogeneity_test",
    "unit_curves",
]
