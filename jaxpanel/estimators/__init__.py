"""The front ends: a formula and a frame in, a labelled result out. `jaxpanel` itself exports them all."""

from jaxpanel.estimators._cce import cce
from jaxpanel.estimators._dependence import cd_test
from jaxpanel.estimators._fixed_effects import fixed_effects
from jaxpanel.estimators._interactive import interactive_effects
from jaxpanel.estimators._kernel_ridge import kernel_ridge
from jaxpanel.estimators._mean_group import mean_group
from jaxpanel.estimators._scce import scce
from jaxpanel.estimators._sieve import sieve_cce

__all__ = ["cce", "cd_test", "fixed_effects", "interactive_effects", "kernel_ridge", "mean_group", "scce", "sieve_cce"]
