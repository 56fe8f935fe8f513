"""Labelled results, summaries, tables and plots. The estimators make these; their constructors are private."""

from jaxpanel.results._bootstrap import Bootstrap
from jaxpanel.results._compare import Comparison, compare
from jaxpanel.results._curve import CurveResult
from jaxpanel.results._curve_bootstrap import CurveBootstrap
from jaxpanel.results._efficiency import FrontierBootstrap, FrontierResult
from jaxpanel.results._factors import FactorResult
from jaxpanel.results._frontier import BatteseCoelliResult, CSSResult, FixedEffectsResult, RandomEffectsResult
from jaxpanel.results._hypothesis import HypothesisTest
from jaxpanel.results._interactive import InteractiveEffectsResult
from jaxpanel.results._kernel_ridge import HeterogeneousKernelRidgeResult, KernelRidgeResult
from jaxpanel.results._kss import KSSResult
from jaxpanel.results._linear import CCEResult, LinearResult
from jaxpanel.results._result import Result
from jaxpanel.results._scce import SCCEResult
from jaxpanel.results._sieve import HeterogeneousSieveResult, SieveResult
from jaxpanel.results._single_index import SingleIndexBootstrap, SingleIndexResult
from jaxpanel.results._table import Summary
from jaxpanel.results._unit_curves import HeterogeneousBootstrap, HeterogeneousResult

__all__ = [
    "BatteseCoelliResult",
    "Bootstrap",
    "CCEResult",
    "CSSResult",
    "Comparison",
    "CurveBootstrap",
    "CurveResult",
    "FactorResult",
    "FixedEffectsResult",
    "FrontierBootstrap",
    "FrontierResult",
    "HeterogeneousBootstrap",
    "HeterogeneousKernelRidgeResult",
    "HeterogeneousResult",
    "HeterogeneousSieveResult",
    "HypothesisTest",
    "InteractiveEffectsResult",
    "KSSResult",
    "KernelRidgeResult",
    "LinearResult",
    "RandomEffectsResult",
    "Result",
    "SCCEResult",
    "SieveResult",
    "SingleIndexBootstrap",
    "SingleIndexResult",
    "Summary",
    "compare",
]
