"""The result of a model with one curve for all units."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxpanel._errors import counted, warn
from jaxpanel.data._device import run
from jaxpanel.functional._curve import Curve, average_derivatives, evaluate, only_terms
from jaxpanel.results._bootstrap import Bootstrap
from jaxpanel.results._curve_bootstrap import CurveBootstrap
from jaxpanel.results._curve_plots import draw_band, grid, plot_terms
from jaxpanel.results._queries import (
    Query,
    averaging_weights,
    curve_query,
    derivative_query,
    estimates_frame,
    labelled,
    smooth_terms,
    unit_ranges,
    warn_outside,
    with_interval,
)
from jaxpanel.results._result import Result


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class SmoothResult(Result):
    """A fit with smooth terms. Its summary shows their average derivatives under the linear slopes."""

    @property
    def _curved(self) -> list[int]:
        """The regressors whose effect is not linear."""
        return list(dict.fromkeys(k for term in smooth_terms(self._panel) for k in term.columns))

    def _with_averages(self, slopes: pd.DataFrame, averages: pd.DataFrame) -> pd.DataFrame:
        rows = averages.iloc[self._curved].rename(index="average derivative in {}".format)
        rows["statistic"] = rows["estimate"] / rows["std_error"]
        rows["pvalue"] = self._variance.pvalues(rows["statistic"].to_numpy())
        return pd.concat([slopes, rows[slopes.columns]]) if len(slopes) else rows[slopes.columns]


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class CurveResult(SmoothResult):
    """A fit with one curve for all units. `params` holds the slopes of its linear terms."""

    _curve: Curve
    _bias: Float[np.ndarray, "K B"] | None = None
    """Times its transpose, the allowance for a penalty's bias in the coefficients' covariance."""

    _bootstrap_class: ClassVar[type[Bootstrap]] = CurveBootstrap

    def _checked(self, query: Query) -> Query:
        if query.frame is not None:
            low, high = unit_ranges(self._panel)
            warn_outside(self._panel, query, self._curve.basis.smooth, low.min(0), high.max(0), "the data's")
        return query

    def _curve_query(self, points: Any, term: str | None) -> Query:
        return self._checked(curve_query(self._panel, points, term))

    def _derivative_query(self, variable: str | None, points: Any) -> Query:
        return self._checked(derivative_query(self._panel, variable, points))

    def _curve_for(self, query: Query) -> Curve:
        if query.on is None:
            return self._curve
        return run(only_terms, self._curve, query.on, self._panel.x, self._panel.observed.astype(np.float64))

    def _evaluate(self, query: Query, curve: Curve) -> tuple[Float[np.ndarray, "n"], Float[np.ndarray, "n"]]:
        estimate, error = run(evaluate, curve, query.points, query.direction)
        used = self._panel.observed.ravel() if query.frame is None else True
        if lost := int((np.isnan(estimate) & used).sum()):
            warn(f"The data do not determine the curve at {counted(lost, 'point')}, which get NaN. Use fewer knots.")
        return np.where(used, estimate, np.nan), error

    def _table(self, query: Query, level: float) -> pd.DataFrame:
        critical = self._variance.critical_value(level)
        return labelled(self._panel, query, with_interval(*self._evaluate(query, self._curve_for(query)), critical))

    def curve(self, points: Any = None, level: float = 0.95, *, term: str | None = None) -> pd.DataFrame:
        """The regression function, centred on its sample mean: `estimate`, `std_error`, `lower`, `upper`.

        Args:
            points: A frame or a dict with the formula's variables, or with columns named like its regressors,
                or an array of those regressors. By default the sample, aligned with the input rows.
            level: The coverage of the pointwise intervals.
            term: One term alone, such as `"s(x1)"` or `"x1"`. The points then need only its variables.
        """
        return self._table(self._curve_query(points, term), level)

    def derivative(self, variable: str | None = None, points: Any = None, level: float = 0.95) -> pd.DataFrame:
        """The curve's derivative in one regressor, such as `"log(price)"`, in the layout of `curve`."""
        return self._table(self._derivative_query(variable, points), level)

    def _averages(self, weights: Any, points: Any) -> tuple[Float[np.ndarray, "K d"], tuple[np.ndarray, np.ndarray]]:
        query = self._curve_query(points, None)
        shares = averaging_weights(self._panel, weights, query)
        return run(average_derivatives, self._curve, query.points[:, None], shares[:, None])

    def average_derivative(self, weights: Any = None, level: float = 0.95, *, points: Any = None) -> pd.DataFrame:
        """The mean derivative in each regressor. Its standard error takes the points and weights as given.

        Args:
            weights: One for each row, or a function of a frame of the regressors. They are scaled to add to one.
            level: The coverage.
            points: Where to average; the sample by default. An even grid gives a weighted integral.
        """
        columns = with_interval(*self._averages(weights, points)[1], self._variance.critical_value(level))
        return estimates_frame(columns, pd.Index(self._panel.names, dtype=object))

    def _summary_table(self, level: float) -> pd.DataFrame:
        return self._with_averages(self.tidy(level), self.average_derivative(level=level))

    def plot(self, level: float = 0.95, *, term: str | None = None, ax: Any = None) -> Any:
        """Draw each smooth term with its band and a rug, or as contours if it has two variables."""

        def line(axis: Any, each: Any, values: np.ndarray) -> None:
            draw_band(axis, grid(values), self.curve(grid(values), level, term=each.label), level)

        return plot_terms(self._panel, term, ax, line, lambda each, points: self.curve(points, term=each.label))
