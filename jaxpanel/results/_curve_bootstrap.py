"""Bootstrap intervals and uniform bands for a curve, its derivatives and their averages."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxpanel._errors import check_flag, check_level, check_option
from jaxpanel.data._device import run
from jaxpanel.functional._curve import curve_rows
from jaxpanel.results._bootstrap import Bootstrap, interval
from jaxpanel.results._curve_plots import draw_band, grid, plot_terms
from jaxpanel.results._draws import seed_key
from jaxpanel.results._queries import Query, curve_query, estimates_frame, labelled, with_interval

if TYPE_CHECKING:
    from jaxpanel.results._curve import CurveResult

_NUMBERS_AT_ONCE = 2**22


def bands(
    estimate: Float[np.ndarray, "n"],
    draws_at: Callable[[np.ndarray], Float[np.ndarray, "B k"]],
    n_draws: int,
    level: float,
    method: str,
    uniform: bool,
) -> tuple[np.ndarray, ...]:
    """The estimate, its standard error and the ends of its band, from the draws at a few points at a time.

    A uniform band is the estimate plus or minus one multiple of the standard error: the `level` quantile of
    the largest deviation of a draw, in standard errors. Points whose estimate is NaN take no part.
    """
    check_option("method", method, ("percentile", "basic", "normal"))
    level, uniform = check_level(level), check_flag("uniform", uniform)
    table, largest = np.full((3, len(estimate)), np.nan), np.zeros(n_draws)
    for places in _chunks(np.flatnonzero(~np.isnan(estimate)), _NUMBERS_AT_ONCE // n_draws + 1):
        draws = draws_at(places)
        table[0, places] = error = draws.std(0, ddof=1)
        if uniform:
            largest = np.maximum(largest, (np.abs(draws - estimate[places]) / np.where(error, error, 1)).max(1))
        else:
            table[1:, places] = interval(estimate[places], draws, level, method)
    return with_interval(estimate, table[0], np.quantile(largest, level)) if uniform else (estimate, *table)


def _chunks(places: np.ndarray, size: int) -> Iterator[np.ndarray]:
    return (places[start : start + size] for start in range(0, len(places), size))


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class CurveBootstrap(Bootstrap):
    """Bootstrap draws of a curve. Each is centred by the fit's own sample, so that all have one target."""

    fit: CurveResult

    @property
    def _coefficients(self) -> Float[np.ndarray, "B K"]:
        """Resampling cannot show a penalty's bias, so the fit's allowance for it is added as normal noise."""
        draws, bias = np.asarray(self._draws.extra), self.fit._bias
        if bias is not None:
            noise = np.random.default_rng(seed_key(self.seed)).standard_normal((len(draws), bias.shape[1]))
            draws = draws + noise @ bias.T
        return draws[self._valid]

    def _bands(self, query: Query, level: float, method: str, uniform: bool) -> pd.DataFrame:
        curve, coefficients = self.fit._curve_for(query), self._coefficients

        def draws_at(places: np.ndarray) -> np.ndarray:
            return coefficients @ run(curve_rows, curve, query.points[places], query.direction)

        columns = bands(self.fit._evaluate(query, curve)[0], draws_at, len(coefficients), level, method, uniform)
        return labelled(self.fit._panel, query, columns)

    def curve(
        self,
        points: Any = None,
        level: float = 0.95,
        *,
        term: str | None = None,
        method: str = "percentile",
        uniform: bool = False,
    ) -> pd.DataFrame:
        """The fit's `curve` with bootstrap standard errors and intervals.

        Args:
            points: As for the fit's `curve`.
            level: The coverage.
            term: One term alone.
            method: `"percentile"`, `"basic"` or `"normal"`, for pointwise intervals.
            uniform: Whether to give a sup-t band, which holds at all the points at once.
        """
        return self._bands(self.fit._curve_query(points, term), level, method, uniform)

    def derivative(
        self,
        variable: str | None = None,
        points: Any = None,
        level: float = 0.95,
        *,
        method: str = "percentile",
        uniform: bool = False,
    ) -> pd.DataFrame:
        """The fit's `derivative` with bootstrap standard errors and intervals, or a uniform band."""
        return self._bands(self.fit._derivative_query(variable, points), level, method, uniform)

    def average_derivative(
        self, weights: Any = None, level: float = 0.95, *, points: Any = None, method: str = "percentile"
    ) -> pd.DataFrame:
        """The fit's `average_derivative` with bootstrap standard errors and intervals."""
        rows, (estimate, _) = self.fit._averages(weights, points)
        draws = self._coefficients @ rows
        columns = bands(estimate, lambda places: draws[:, places], len(draws), level, method, False)
        return estimates_frame(columns, pd.Index(self.fit._panel.names, dtype=object))

    def _summary_table(self, level: float, method: Any) -> pd.DataFrame:
        averages = self.average_derivative(level=level, method="percentile" if method == "studentized" else method)
        return self.fit._with_averages(self.tidy(level, method), averages)

    def plot(self, level: float = 0.95, *, term: str | None = None, ax: Any = None) -> Any:
        """Draw each smooth term with its pointwise and uniform bands, and return the axes."""
        panel = self.fit._panel

        def line(axis: Any, each: Any, values: np.ndarray) -> None:
            query = curve_query(panel, grid(values), each.label)
            pointwise, uniform = (self._bands(query, level, "normal", flag) for flag in (False, True))
            draw_band(axis, grid(values), pointwise, level, uniform)

        return plot_terms(panel, term, ax, line, lambda each, points: self.fit.curve(points, term=each.label))
