"""Labelled results, summaries, tables and plots. The estimators make these; their constructors are private."""

from jaxpanel.results._bootstrap import Bootstrap
from jaxpanel.results._compare import Comparison, compare
from jaxpanel.results._curve import CurveResult
from jaxpanel.results._curve_bootstrap import CurveBootstrap
from jaxpanel.results._factors import FactorResult
from jaxpanel.results._hypothesis import HypothesisTest
from jaxpanel.results._interactive import InteractiveEffectsResult
from jaxpanel.results._kernel_ridge import HeterogeneousKernelRidgeResult, KernelRidgeResult
from jaxpanel.results._linear import CCEResult, LinearResult
from jaxpanel.results._result import Result
from jaxpanel.results._scce import SCCEResult
from jaxpanel.results._sieve import HeterogeneousSieveResult, SieveResult
from jaxpanel.results._table import Summary
from jaxpanel.results._unit_curves import HeterogeneousBootstrap, HeterogeneousResult

__all__ = [
    "Bootstrap",
    "CCEResult",
    "Comparison",
    "CurveBootstrap",
    "CurveResult",
    "FactorResult",
    "HeterogeneousBootstrap",
    "HeterogeneousKernelRidgeResult",
    "HeterogeneousResult",
    "HeterogeneousSieveResult",
    "HypothesisTest",
    "InteractiveEffectsResult",
    "KernelRidgeResult",
    "LinearResult",
    "Result",
    "SCCEResult",
    "SieveResult",
    "Summary",
    "compare",
]
