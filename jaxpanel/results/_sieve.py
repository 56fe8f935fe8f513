"""The results of the sieve, with its tests that a term is linear or zero."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxpanel._errors import PanelError
from jaxpanel.data._panel import Panel, Term
from jaxpanel.results._curve import CurveResult
from jaxpanel.results._hypothesis import HypothesisTest, wald_test
from jaxpanel.results._plotting import axes_for, style
from jaxpanel.results._queries import curve_query, find_term, smooth_terms
from jaxpanel.results._unit_curves import HeterogeneousResult


def _tested(panel: Panel, term: str | None) -> Term:
    terms = smooth_terms(panel) if term is None else [find_term(panel, term)]
    if len(terms) > 1:
        raise PanelError(f"Name the term to test, such as {terms[0].label!r}.")
    if terms[0].options is None:
        raise PanelError(f"{terms[0].label} is a linear term. Test its coefficient with wald_test.")
    return terms[0]


def _test_span(
    values: np.ndarray, cov: np.ndarray, span: np.ndarray, df: float, null: str, n_units: Any
) -> HypothesisTest:
    """Test that the values lie in the columns' span; by Hotelling's test if the covariance is from `n_units`."""
    matrix = np.linalg.qr(span, mode="complete")[0][:, span.shape[1] :].T
    count = len(matrix)
    if n_units is not None and count < n_units:
        cov, df = cov * (n_units - 1) / (n_units - count), n_units - count
    return wald_test(values, cov, matrix, np.zeros(count), df=df, null=null)


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class SieveResult(CurveResult):
    """A pooled sieve."""

    _active: tuple[Bool[np.ndarray, "..."], ...]
    _kept: Bool[np.ndarray, "K"]
    _lines: Float[np.ndarray, "K d"]
    _cv: pd.Series | None
    _clustered: bool

    @property
    def knots(self) -> dict[str, Float[np.ndarray, "J"]]:
        """The knots' positions for each regressor in a spline."""
        basis = self._curve.basis
        pairs = zip(itertools.chain(*basis.smooth), itertools.chain(*basis.families), strict=True)
        return {self._panel.names[k]: each.knots[each.knots < each.high] for k, each in pairs if hasattr(each, "knots")}

    @property
    def cv_path(self) -> pd.Series:
        """The leave-one-unit-out mean squared error for each number of knots, after `knots="cv"`."""
        if self._cv is None:
            raise PanelError("There is no cross-validation path unless the fit has knots='cv'.")
        return self._cv.copy()

    def plot_cv(self, *, ax: Any = None) -> Any:
        """Draw `cv_path`, and return the axes."""
        path, (axis,) = self.cv_path, axes_for(ax)
        axis.plot(path.index, path.to_numpy(), **style(0, marker=True))
        axis.axvline(path.idxmin(), label="Chosen", linewidth=1, **style(1))
        axis.set(xlabel="Knots", ylabel="Held-out mean squared error", xticks=path.index)
        axis.legend(frameon=False)
        return axis

    def _test(self, name: str | None, *, linear: bool) -> HypothesisTest:
        term = _tested(self._panel, name)
        owners = np.repeat(
            [False, *(each is term for each in smooth_terms(self._panel))], [len(self._names), *map(len, self._active)]
        )
        places, curve = np.flatnonzero(owners & self._kept), self._curve
        values, cov = np.asarray(curve.coefficients)[places], np.asarray(curve.cov)[np.ix_(places, places)]
        span, null = self._lines[places][:, term.columns * linear], f"{term.label} is {'linear' if linear else 'zero'}"
        return _test_span(
            values,
            cov * self._variance.scale**2,
            span,
            self._variance.df,
            null,
            self.n_units if self._clustered else None,
        )

    def linearity_test(self, term: str | None = None) -> HypothesisTest:
        """A Wald test that a smooth term is linear in its variables."""
        return self._test(term, linear=True)

    def zero_test(self, term: str | None = None) -> HypothesisTest:
        """A Wald test that a smooth term has no effect."""
        return self._test(term, linear=False)


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class HeterogeneousSieveResult(HeterogeneousResult):
    """A sieve for each unit."""

    def _test(self, name: str | None, *, linear: bool) -> HypothesisTest:
        term = _tested(self._panel, name)
        ranges = [self._shared_range(column) for column in term.columns]
        if any(low >= high for low, high in ranges):
            raise PanelError(f"The units' values overlap too little in {term.label} to compare their curves.")
        points = np.array(list(itertools.product(*(np.linspace(*ends, 4) for ends in ranges))))
        query = curve_query(self._panel, points, term.label)
        values = self._values(query, query.points)[0]
        span = np.column_stack([np.ones(len(points)), *(points - points.mean(0)).T[: len(ranges) * linear]])
        null = f"the mean of the units' {term.label} is {'linear' if linear else 'flat'}"
        return _test_span(values.mean(0), np.cov(values.T) / self.n_units, span, self.n_units - 1, null, self.n_units)

    def linearity_test(self, term: str | None = None) -> HypothesisTest:
        """A Wald test that the mean curve of a term is linear, at four points in each of its variables."""
        return self._test(term, linear=True)

    def zero_test(self, term: str | None = None) -> HypothesisTest:
        """A Wald test that the mean curve of a term is flat, at the same points."""
        return self._test(term, linear=False)
