"""The result of a model with a curve for each unit, and the bootstrap of their mean."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxpanel._errors import PanelError, check_flag, check_level, counted, warn
from jaxpanel.data._device import run
from jaxpanel.data._memory import check_memory
from jaxpanel.data._points import units_of_points
from jaxpanel.functional._unit_curves import UnitCurves, unit_average_derivatives, unit_curves
from jaxpanel.results._bootstrap import Bootstrap
from jaxpanel.results._curve import SmoothResult
from jaxpanel.results._curve_bootstrap import bands
from jaxpanel.results._curve_plots import draw_band, grid, plot_terms
from jaxpanel.results._draws import make_draws
from jaxpanel.results._queries import (
    Query,
    averaging_weights,
    curve_query,
    derivative_query,
    estimates_frame,
    labelled,
    outside,
    smooth_terms,
    unit_ranges,
    warn_outside,
    with_interval,
)
from jaxpanel.results._variance import critical_values

_MOST_EXTRAPOLATED = 0.1
"""The share of units that may be extrapolated at a point of the mean curve without a warning."""


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class HeterogeneousBootstrap(Bootstrap):
    """Draws of the mean over units. Resampling units says nothing about any one unit's own curve."""

    fit: HeterogeneousResult

    def _bands(self, query: Query, level: float, method: str, uniform: bool) -> pd.DataFrame:
        plan, panel = self.fit._resampling, self.fit._panel
        self.fit._mean_table(query, level)  # For its warning: the draws share the estimate's bias.
        plan = plan._replace(tuning=(self.fit._tuning_of_means, (query.points, query.direction, query.on)))
        options: dict[str, Any] = {
            "scheme": self.scheme,
            "seed": self.seed,
            "length": 1,
            "size": None,
            "progress": None,
        }
        made = make_draws(
            plan, panel.sample, self.fit._resids, draws=len(self._valid), placement=panel.placement, **options
        )
        draws = np.asarray(made[1].extra)[self._valid]
        columns = bands(np.asarray(made[0].extra), lambda places: draws[:, places], len(draws), level, method, uniform)
        return labelled(panel, query, columns)

    def mean_curve(
        self,
        points: Any,
        level: float = 0.95,
        *,
        term: str | None = None,
        method: str = "percentile",
        uniform: bool = False,
    ) -> pd.DataFrame:
        """The fit's `mean_curve` with bootstrap intervals or a uniform band. It makes the same draws again."""
        return self._bands(self.fit._common(curve_query(self.fit._panel, points, term)), level, method, uniform)

    def mean_derivative(
        self,
        variable: str | None,
        points: Any,
        level: float = 0.95,
        *,
        method: str = "percentile",
        uniform: bool = False,
    ) -> pd.DataFrame:
        """The same for the fit's `mean_derivative`."""
        return self._bands(
            self.fit._common(derivative_query(self.fit._panel, variable, points)), level, method, uniform
        )


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class HeterogeneousResult(SmoothResult):
    """A fit with a curve for each unit. `params` is the mean of the units' slopes on the linear terms."""

    _curves: UnitCurves
    _unit_params: Float[np.ndarray, "N P"]
    _unit_df: Float[np.ndarray, "N"]
    """The degrees of freedom of each unit's t distribution."""

    _bootstrap_class: ClassVar[type[Bootstrap]] = HeterogeneousBootstrap

    @property
    def unit_params(self) -> pd.DataFrame:
        """Each unit's own slopes on the linear terms."""
        return pd.DataFrame(np.array(self._unit_params), self._panel.units, self.params.index)

    def _values(
        self, query: Query, points: Any, units: Any = slice(None), curves: Any = None
    ) -> tuple[np.ndarray, np.ndarray]:
        curves = curves or self._curves
        own, x, mask = jax.tree.map(lambda leaf: leaf[units], (curves.own, self._panel.x, self._panel.mask))
        curves = curves._replace(own=own)
        if points is not None:
            check_memory(8.0 * len(x) * points.shape[-2], "Every unit's curve at every point", "Use fewer points.")
        return run(unit_curves, curves, x, points, mask=mask, direction=query.direction, on=query.on)

    def _own(self, query: Query, level: float) -> pd.DataFrame:
        panel, critical = self._panel, critical_values(self._unit_df, level)[:, None]
        if query.frame is None:
            return labelled(panel, query, with_interval(*self._values(query, None), critical))
        units, (low, high) = units_of_points(panel, query.frame), unit_ranges(panel)
        smooth = [term.columns for term in smooth_terms(panel)]
        if units is None:
            warn_outside(panel, query, smooth, low[:, None], high[:, None], "a unit's own")
            columns = with_interval(*self._values(query, query.points), critical)
            return estimates_frame(columns, self._by_unit(query.frame.index.to_flat_index().rename("point")))
        warn_outside(panel, query, smooth, low[units], high[units], "the unit's own")
        named, row = np.unique(units, return_inverse=True)
        turn = pd.Series(units).groupby(units).cumcount().to_numpy()
        points = np.repeat(low[named, None], turn.max() + 1, axis=1)
        points[row, turn] = query.points
        columns = with_interval(*self._values(query, points, named), critical[named])
        return labelled(panel, query, [column[row, turn] for column in columns])

    def _by_unit(self, inner: pd.Index) -> pd.MultiIndex:
        units = self._panel.units.repeat(len(inner))
        levels = [units.get_level_values(k) for k in range(units.nlevels)]
        return pd.MultiIndex.from_arrays([*levels, inner[np.tile(np.arange(len(inner)), self.n_units)]])

    def curve(self, points: Any = None, level: float = 0.95, *, term: str | None = None) -> pd.DataFrame:
        """Each unit's curve, centred on its mean over the unit's own rows, with pointwise intervals.

        Args:
            points: As for a pooled fit. If they have the unit's column, each is evaluated on its own unit's
                curve; otherwise every unit is evaluated at every point. By default the sample's rows.
            level: The coverage.
            term: One term alone.
        """
        return self._own(curve_query(self._panel, points, term), level)

    def derivative(self, variable: str | None = None, points: Any = None, level: float = 0.95) -> pd.DataFrame:
        """Each unit's derivative in one regressor, in the layout of `curve`."""
        return self._own(derivative_query(self._panel, variable, points), level)

    def _common(self, query: Query) -> Query:
        if query.frame is None:
            raise PanelError("The mean over units needs `points` at which to compare their curves.")
        curved = [k for term in smooth_terms(self._panel) for k in term.columns if k in query.columns]
        low, high = unit_ranges(self._panel)
        shares = outside(query.points, low[:, None], high[:, None])[:, :, curved].any(2).mean(0)
        if (far := shares > _MOST_EXTRAPOLATED).any():
            warn(
                f"At {counted(far.sum(), 'point')} the mean rests on extrapolating up to {shares.max():.0%} of the "
                "units beyond their own range, and can be far off."
            )
        return query

    def _mean(self, values: Float[np.ndarray, "N n"], level: float) -> tuple[np.ndarray, ...]:
        error = values.std(0, ddof=1) / np.sqrt(len(values))
        return with_interval(values.mean(0), error, critical_values(len(values) - 1, level))

    @property
    def _averaged(self) -> UnitCurves:
        """The curves of which means are taken."""
        return self._curves

    @property
    def _tuning_of_means(self) -> Any:
        """The arguments with which a bootstrap draw refits those curves."""
        return self._resampling.tuning[0]

    def _checked_mean(self, values_of: Callable[[UnitCurves], np.ndarray], level: float) -> tuple[np.ndarray, ...]:
        """The mean over units. Penalised curves also check its bias."""
        return self._mean(values_of(self._averaged), level)

    def _mean_table(self, query: Query, level: float) -> pd.DataFrame:
        columns = self._checked_mean(lambda curves: self._values(query, query.points, curves=curves)[0], level)
        return labelled(self._panel, query, columns)

    def mean_curve(self, points: Any, level: float = 0.95, *, term: str | None = None) -> pd.DataFrame:
        """The mean-group curve: the mean of the units' curves, with errors from their dispersion."""
        return self._mean_table(self._common(curve_query(self._panel, points, term)), level)

    def mean_derivative(self, variable: str | None, points: Any, level: float = 0.95) -> pd.DataFrame:
        """The derivative of `mean_curve` in one regressor."""
        return self._mean_table(self._common(derivative_query(self._panel, variable, points)), level)

    def average_derivative(self, weights: Any = None, level: float = 0.95, *, by_unit: bool = False) -> pd.DataFrame:
        """The mean over units of each unit's average derivative, with errors from their dispersion.

        Args:
            weights: One for each row, or a function of a frame of the regressors. They are scaled within units.
            level: The coverage.
            by_unit: Whether to give each unit's own instead, with its own standard error.
        """
        panel, names = self._panel, pd.Index(self._panel.names, dtype=object)
        shares = averaging_weights(panel, weights, curve_query(panel, None, None)).reshape(panel.y.shape)
        if (empty := ~shares.any(1)).any():
            raise PanelError(
                f"The weights are all zero in {counted(empty.sum(), 'unit')}, such as {panel.units[empty][0]}."
            )
        if not check_flag("by_unit", by_unit):
            return estimates_frame(self._checked_mean(lambda curves: self._slopes(curves, shares)[0], level), names)
        estimate, error = self._slopes(self._curves, shares)
        columns = with_interval(estimate, error, critical_values(self._unit_df, level)[:, None])
        return estimates_frame(columns, self._by_unit(names.rename("variable")))

    def _slopes(self, curves: UnitCurves, shares: Float[np.ndarray, "N T"]) -> tuple[np.ndarray, np.ndarray]:
        return run(unit_average_derivatives, curves, self._panel.x, self._panel.mask, shares)

    def _summary_table(self, level: float) -> pd.DataFrame:
        columns = self._mean(self._slopes(self._averaged, 1.0 * self._panel.observed)[0], level)
        return self._with_averages(
            self.tidy(level), estimates_frame(columns, pd.Index(self._panel.names, dtype=object))
        )

    def _shared_range(self, column: int) -> tuple[float, float]:
        """Where few units are extrapolated. It is empty if the units' values hardly overlap."""
        low, high = (ends[:, column] for ends in unit_ranges(self._panel))
        tail = _MOST_EXTRAPOLATED / 2
        return np.quantile(low, 1 - tail, method="higher"), np.quantile(high, tail, method="lower")

    def plot(self, level: float = 0.95, *, term: str | None = None, ax: Any = None) -> Any:
        """Draw up to 50 units' curves, each over its own range, and their mean where nearly all have data."""
        panel, level = self._panel, check_level(level)
        shown = np.unique(np.linspace(0, self.n_units - 1, 50).astype(int))

        def line(axis: Any, each: Any, values: np.ndarray) -> None:
            points, (column,) = grid(values), each.columns
            query = curve_query(panel, points, each.label)
            beyond = outside(points, *(ends[shown, column, None] for ends in unit_ranges(panel)))
            own = np.where(beyond, np.nan, self._values(query, query.points, shown)[0])
            axis.plot(points, own.T, color="0.7", linewidth=0.6, zorder=1)[0].set_label("Units")
            low, high = self._shared_range(column)
            if low < high:
                points = np.linspace(low, high, len(points))
                draw_band(axis, points, self.mean_curve(points, level, term=each.label), level, label="Mean")
            else:
                warn(f"The units' values of {each.label} hardly overlap, so the plot has no mean curve.")

        return plot_terms(panel, term, ax, line, lambda each, points: self.mean_curve(points, term=each.label))
