"""Each estimator as a pure function of arrays: `f(y, x, *, mask=None, ...)`.

`y` is (N, T), `x` is (N, T, d) and `mask` is true where a cell is observed. The functions are compiled,
work under `jit`, `vmap` and `grad`, and follow their input's dtype: turn on JAX's 64-bit mode for float64.
They never raise on values. What could not be estimated is NaN, and the result's status says why.
"""

from jaxpanel.functional._bootstrap import bootstrap
from jaxpanel.functional._cce import cce
from jaxpanel.functional._fixed_effects import fixed_effects
from jaxpanel.functional._linear import LinearFit, Status
from jaxpanel.functional._linearity import LinearityTest, linearity_test
from jaxpanel.functional._mean_group import mean_group
from jaxpanel.functional._scce import scce

__all__ = [
    "LinearFit",
    "LinearityTest",
    "Status",
    "bootstrap",
    "cce",
    "fixed_effects",
    "linearity_test",
    "mean_group",
    "scce",
]
