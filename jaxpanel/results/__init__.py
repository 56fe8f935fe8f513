"""Labelled results, summaries, tables and plots. The estimators make these; their constructors are private."""

from jaxpanel.results._bootstrap import Bootstrap
from jaxpanel.results._factors import FactorResult
from jaxpanel.results._hypothesis import HypothesisTest
from jaxpanel.results._linear import CCEResult, LinearResult
from jaxpanel.results._result import Result
from jaxpanel.results._scce import SCCEResult
from jaxpanel.results._table import Summary

__all__ = [
    "Bootstrap",
    "CCEResult",
    "FactorResult",
    "HypothesisTest",
    "LinearResult",
    "Result",
    "SCCEResult",
    "Summary",
]
