"""The front ends: a formula and a frame in, a labelled result out. `jaxpanel` itself exports them all."""

from jaxpanel.estimators._balance import balance
from jaxpanel.estimators._battese_coelli import battese_coelli
from jaxpanel.estimators._cce import cce
from jaxpanel.estimators._css import css
from jaxpanel.estimators._dependence import cd_test
from jaxpanel.estimators._efficiency import DistanceFunction, distance_function, rank_correlations
from jaxpanel.estimators._fixed_effects import fixed_effects
from jaxpanel.estimators._interactive import interactive_effects
from jaxpanel.estimators._kernel_ridge import kernel_ridge
from jaxpanel.estimators._kss import kss
from jaxpanel.estimators._mean_group import mean_group
from jaxpanel.estimators._random_effects import random_effects
from jaxpanel.estimators._scce import scce
from jaxpanel.estimators._sieve import sieve_cce
from jaxpanel.estimators._single_index import single_index

__all__ = [
    "DistanceFunction",
    "balance",
    "battese_coelli",
    "cce",
    "cd_test",
    "css",
    "distance_function",
    "fixed_effects",
    "interactive_effects",
    "kernel_ridge",
    "kss",
    "mean_group",
    "random_effects",
    "rank_correlations",
    "scce",
    "sieve_cce",
    "single_index",
]
