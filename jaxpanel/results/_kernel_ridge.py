"""The results of kernel ridge: its tuning, and for a curve per unit its predictions."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxpanel._errors import PanelError, check_flag, check_level, check_option, counted, listing, warn
from jaxpanel.data._device import run
from jaxpanel.data._points import points_frame, read_common, read_points, units_of_points
from jaxpanel.functional._gcv import Tuning
from jaxpanel.functional._unit_curves import UnitCurves
from jaxpanel.functional._unit_ridge import Prediction, predict
from jaxpanel.inference._convolution import convolved_quantiles
from jaxpanel.ops._averages import cross_section_averages
from jaxpanel.results._curve import CurveResult
from jaxpanel.results._plotting import axes_for, style
from jaxpanel.results._queries import Query, estimates_frame, unit_ranges, warn_outside, with_interval
from jaxpanel.results._unit_curves import HeterogeneousResult
from jaxpanel.results._variance import critical_values


def shrinkage_doubt(values: Float[np.ndarray, "N n"], rougher: Float[np.ndarray, "N n"], what: str) -> str:
    """Whether far less penalty moves the units' mean by over half a standard error, and by more than chance."""
    gaps = np.abs((rougher - values).mean(0))
    error, chance = (each.std(0, ddof=1) / np.sqrt(len(values)) for each in (values, rougher - values))
    largest = np.max(gaps / np.where(error, error, np.inf), where=gaps > 2.5 * chance, initial=0)
    return bool(largest > 0.5) * (
        f"The penalty shrinks every unit's curve, and that bias does not average out: with far less of it {what} "
        f"moves by up to {largest:.1f} standard errors, so its intervals cover less than they claim. For a mean over "
        "units, use a small `penalty` or sieve_cce."
    )


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class _Tuned:
    _tuning: Tuning
    _lengthscales: pd.Series
    _search: pd.DataFrame
    rank: int | None
    """The number of kernel features. None if each unit's own kernel matrix was used whole."""

    @property
    def lengthscales(self) -> pd.Series:
        """Each smooth term's lengthscale; in standard deviations unless `standardize=False`."""
        return self._lengthscales.copy()

    @property
    def lengthscale_path(self) -> pd.DataFrame:
        """The lengthscales that the search tried, in order, each with GCV at its best penalty."""
        return self._search.copy()

    def plot_gcv(self, *, ax: Any = None) -> Any:
        """Draw GCV against the penalty, for up to 50 units if each has its own, and return the axes."""
        (axis,), tuning = axes_for(ax), self._tuning
        penalties, paths = np.atleast_2d(tuning.penalties)[:50], np.atleast_2d(tuning.path)[:50]
        look = style(0) if len(paths) == 1 else {"color": "0.7", "linewidth": 0.6}
        axis.plot(penalties.T, np.where(np.isfinite(paths), paths, np.nan).T, **look)
        chosen: dict[str, Any] = style(1, marker=True) | {"linestyle": "none", "markersize": 5}
        axis.plot(np.ravel(tuning.penalty)[:50], np.ravel(tuning.gcv)[:50], label="Used", **chosen)
        axis.set(xscale="log", yscale="linear" if len(paths) == 1 else "log", xlabel="Penalty", ylabel="GCV")
        axis.legend(frameon=False)
        return axis


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class KernelRidgeResult(_Tuned, CurveResult):
    """A pooled kernel ridge."""

    effective_df: float
    """The trace of the curve's smoother."""
    rank_error: float
    """The kernel variance that the features miss, on average over the rows."""

    @property
    def penalty(self) -> float:
        """The paper's eta."""
        return float(self._tuning.penalty)

    @property
    def gcv_path(self) -> pd.Series:
        """GCV at each penalty of the search's grid."""
        return pd.Series(np.array(self._tuning.path), pd.Index(self._tuning.penalties, name="penalty"), name="gcv")


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class HeterogeneousKernelRidgeResult(_Tuned, HeterogeneousResult):
    """A kernel ridge for each unit."""

    _trend: bool
    _df_resid: np.ndarray
    mean_penalty: float | None
    """The lighter penalty at which the curves are refitted before a mean over units is taken. None if they are not."""

    def _at(self, penalty: Any) -> UnitCurves:
        return self._curves._replace(own=(self._curves.own[0], np.full(self.n_units, penalty)))

    @property
    def _averaged(self) -> UnitCurves:
        return self._curves if self.mean_penalty is None else self._at(self.mean_penalty)

    @property
    def _tuning_of_means(self) -> Any:
        held = self._resampling.tuning[0]
        return held if self.mean_penalty is None else held | {"penalty": self.mean_penalty}

    def _checked_mean(self, values_of: Callable[[UnitCurves], np.ndarray], level: float) -> tuple[np.ndarray, ...]:
        values, used = values_of(self._averaged), self._averaged.own[1]
        if doubt := shrinkage_doubt(values, values_of(self._at(np.minimum(used, np.median(used)) / 100)), "this mean"):
            warn(doubt)
        return self._mean(values, level)

    @property
    def penalty(self) -> pd.Series:
        """Each unit's eta."""
        return pd.Series(np.array(self._tuning.penalty), self._panel.units, name="penalty")

    @property
    def gcv_path(self) -> pd.Series:
        """Each unit's GCV at each penalty of its grid."""
        units = self._panel.units.repeat(self._tuning.path.shape[1]).to_frame(index=False)
        index = pd.MultiIndex.from_frame(units.assign(penalty=np.ravel(self._tuning.penalties)))
        return pd.Series(np.array(self._tuning.path).ravel(), index, name="gcv")

    def _predicted(self, new_x: np.ndarray, new_proxies: np.ndarray | None) -> Prediction:
        panel = self._panel
        columns = [run(cross_section_averages, panel.y, panel.x, panel.mask).values[:, 1:]]
        columns += [panel.common] * (panel.common is not None) + [
            panel.positions - panel.positions[0] + 1.0
        ] * self._trend
        proxies = np.column_stack(columns)
        return run(
            predict,
            self._curves,
            panel.x,
            panel.mask,
            proxies,
            new_x,
            proxies[0] if new_proxies is None else new_proxies,
        )

    @property
    def proxy_params(self) -> pd.DataFrame:
        """Each unit's intercept and coefficients on the proxies, beside its centred curve. A trend starts at 1."""
        panel = self._panel
        names = ["Intercept", *map("average {}".format, panel.names), *panel.common_names, *["trend"] * self._trend]
        return pd.DataFrame(np.array(self._predicted(panel.x[:, 0], None).loadings), panel.units, names)

    def predict(
        self,
        new_period: Any,
        interval: Literal["mean", "prediction"] = "mean",
        level: float = 0.95,
        *,
        errors: Literal["normal", "empirical"] = "normal",
        df_correction: bool = True,
    ) -> pd.DataFrame:
        """Each unit's outcome in the period after the sample: `estimate`, `std_error`, `lower`, `upper`.

        Args:
            new_period: A frame with one row for each unit: its label, its regressors and any observed factors.
                The averages of these rows stand in for the factors, so give all the units.
            interval: `"mean"` for the conditional mean (3.12), or `"prediction"` for the outcome itself (3.15).
            level: The coverage.
            errors: For a prediction, `"normal"` errors, or `"empirical"` to convolve with the unit's residuals.
            df_correction: False gives the paper's variance (3.16) and normal quantiles, which are too short.
        """
        check_option("interval", interval, ("mean", "prediction"))
        check_option("errors", errors, ("normal", "empirical"))
        panel, level, columns = self._panel, check_level(level), range(len(self._panel.names))
        frame = points_frame(panel, new_period, columns)
        if (units := units_of_points(panel, frame)) is None:
            raise PanelError(f"new_period needs the column that names the unit: {listing(panel.units.names)}.")
        if (repeated := np.bincount(units) > 1).any():
            raise PanelError(
                "new_period must be one period, and has several rows for "
                f"{listing(panel.units[np.flatnonzero(repeated)])}."
            )
        if absent := self.n_units - len(units):
            warn(f"new_period lacks {counted(absent, 'unit')}, so its averages are not those of the fitted panel.")
        query, (low, high) = (
            Query(frame, read_points(panel, frame, columns), tuple(columns), None, None),
            unit_ranges(panel),
        )
        warn_outside(panel, query, self._curves.shared.basis.smooth, low.min(0), high.max(0), "the data's")
        new_x, trend = low.copy(), [panel.positions[-1] - panel.positions[0] + 2.0] * self._trend
        new_x[units] = query.points
        new_proxies = np.array([*query.points.mean(0), *read_common(panel, frame), *trend])
        mean, error, _ = map(np.asarray, self._predicted(new_x, new_proxies))

        lengths, corrected = panel.observed.sum(1), check_flag("df_correction", df_correction)
        inflation = np.sqrt(lengths / self._df_resid)
        resids = self._resids * (inflation[:, None] if corrected else 1)
        if self._curves.shared.cov == "classical" and not corrected:
            error = error / inflation
        total = np.hypot(error, np.sqrt((resids**2).sum(1) / lengths)) if interval == "prediction" else error
        table = with_interval(mean, total, critical_values(self._unit_df if corrected else np.inf, level))
        if interval == "prediction" and errors == "empirical":
            tails = np.array([1 - level, 1 + level]) / 2
            table = (*table[:2], *(mean + run(convolved_quantiles, resids, 1.0 * panel.observed, error, tails).T))
        return estimates_frame([column[units] for column in table], frame.index)
