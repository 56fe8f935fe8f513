"""The labelled result of a bootstrap."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy import special

from jaxpanel._errors import PanelError, check_count, check_level, check_option
from jaxpanel.data._device import run
from jaxpanel.inference._resampling import Draw, drawn_periods, drawn_signs, drawn_units
from jaxpanel.results._draws import seed_key
from jaxpanel.results._maketables import Tabulated
from jaxpanel.results._plotting import axes_for, plain, returned, style
from jaxpanel.results._table import Summary, estimates_summary, interval_headings

if TYPE_CHECKING:
    from jaxpanel.results._result import Result

IntervalMethod: TypeAlias = Literal["percentile", "basic", "normal", "studentized"]

_SCHEME_WORDS = {
    "units": "units, with replacement",
    "wild": "wild, one sign for each unit",
    "blocks": "moving blocks of {length} periods",
}


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Bootstrap(Tabulated):
    """Bootstrap draws of a fit, and the intervals that follow from them."""

    fit: Result
    """The fit that was resampled."""
    scheme: str
    seed: int
    notes: tuple[str, ...]
    _length: int
    _make: Callable[..., tuple[Draw, Draw]]
    _draws: Draw
    _valid: Bool[np.ndarray, "B"]

    @functools.cached_property
    def _std_errors(self) -> tuple[Any, Any]:
        """Those of the sample and of each draw. Only studentised intervals need them, so the draws are made again."""
        original, made = self._make(errors=True)
        return original.std_errors, made.std_errors

    @property
    def params(self) -> pd.Series:
        """The fit's own estimates."""
        return self.fit.params

    @property
    def draws(self) -> pd.DataFrame:
        """One row for each draw. A failed draw keeps its row, as NaN."""
        values = np.where(self._valid[:, None], self._draws.params, np.nan)
        return pd.DataFrame(values, pd.RangeIndex(len(values), name="draw"), self.params.index)

    @property
    def n_failed(self) -> int:
        """The number of draws in which the model could not be estimated. They enter no interval."""
        return int((~self._valid).sum())

    @property
    def std_errors(self) -> pd.Series:
        """The standard deviation of the draws."""
        return self.draws.std().rename("std_error")

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of the draws."""
        return self.draws.cov()

    def conf_int(self, level: float = 0.95, method: IntervalMethod = "percentile") -> pd.DataFrame:
        """Confidence intervals, in columns `lower` and `upper`.

        Args:
            level: The coverage.
            method: `"percentile"` takes the draws' quantiles, `"basic"` reflects them about the estimate,
                `"normal"` uses their standard deviation, and `"studentized"` the quantiles of each
                draw's t statistic.
        """
        check_option("method", method, ("percentile", "basic", "normal", "studentized"))
        draws, estimate = np.asarray(self._draws.params)[self._valid], self.params.to_numpy()
        if method != "studentized":
            ends = interval(estimate, draws, level, method)
        else:
            own, errors = self._std_errors[0], self._std_errors[1][self._valid]
            with np.errstate(divide="ignore", invalid="ignore"):
                ratios = np.where(draws == estimate, 0, (draws - estimate) / errors)
                ends = estimate - interval(estimate, ratios, level, "percentile")[::-1] * own
        return pd.DataFrame({"lower": ends[0], "upper": ends[1]}, self.params.index)

    def _drawn(self, scheme: str, function: Any, k: int, *sizes: int) -> np.ndarray:
        if self.scheme != scheme:
            raise PanelError(f"That belongs to scheme={scheme!r}, and these draws used {self.scheme!r}.")
        if check_count("k", k) >= len(self._valid):
            raise PanelError(f"There is no draw {k}: they are numbered from 0 to {len(self._valid) - 1}.")
        return run(function, seed_key(self.seed), np.array(k, np.int32), *sizes)

    def units(self, k: int) -> pd.Index:
        """The labels of the units in draw `k`, with repeats, for `scheme="units"`."""
        return self.fit._panel.units[self._drawn("units", drawn_units, k, self.fit.n_units)]

    def signs(self, k: int) -> pd.Series:
        """The sign that draw `k` gave each unit's residuals, for `scheme="wild"`."""
        return pd.Series(self._drawn("wild", drawn_signs, k, self.fit.n_units), self.fit._panel.units, name="sign")

    def periods(self, k: int) -> pd.Index:
        """The labels of the periods in draw `k`, with repeats, for `scheme="blocks"`."""
        return self.fit._panel.periods[self._drawn("blocks", drawn_periods, k, self.fit.n_periods, self._length)]

    def tidy(self, level: float = 0.95, method: IntervalMethod = "percentile") -> pd.DataFrame:
        """The estimates with their bootstrap standard errors and intervals."""
        return pd.concat([self.params, self.std_errors, self.conf_int(level, method)], axis=1)

    def _description(self) -> str:
        return f"bootstrap, {len(self._valid):,} draws of {_SCHEME_WORDS[self.scheme].format(length=self._length)}"

    def _summary_table(self, level: float, method: IntervalMethod) -> pd.DataFrame:
        return self.tidy(level, method)

    def summary(self, level: float = 0.95, method: IntervalMethod = "percentile") -> Summary:
        """The fit's table with bootstrap standard errors and intervals."""
        facts = [*self.fit._model_facts(), ("Variance", self._description())]
        facts += [("Draws", f"seed {self.seed}, {self.n_failed:,} failed"), ("Intervals", method)]
        if held := self.fit._resampling.held_fixed:
            facts.append(("Held fixed", held))
        if (self._valid.sum() + 1) * (1 - level) < 4:
            facts.append(("Caution", f"too few draws to place the ends of {100 * level:g}% intervals"))
        headings = {"estimate": "Estimate", "std_error": "Std. error", **interval_headings(level)}
        return estimates_summary(
            self.fit._title, facts, self._summary_table(level, method), headings, self.fit.notes + self.notes
        )

    def plot(self, level: float = 0.95, *, ax: Any = None) -> Any:
        """A histogram of each coefficient's draws, with the estimate and the percentile interval."""
        table, draws = self.tidy(level), self.draws.dropna()
        if table.empty:
            raise PanelError("This model has no coefficients to plot.")
        axes = axes_for(ax, len(table))
        for axis, (name, row) in zip(axes, table.iterrows(), strict=True):
            axis.hist(draws[name], bins=30, color="0.78")
            axis.axvline(row["estimate"], label="Estimate", **style(0))
            axis.axvline(row["lower"], label=f"{100 * level:g}% interval", **style(1))
            axis.axvline(row["upper"], **style(1))
            axis.set(xlabel=plain(name), ylabel="Draws")
        axes[0].legend(frameon=False, fontsize="small", loc="lower left", bbox_to_anchor=(0, 1), ncols=2)
        return returned(axes)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().to_html()


def interval(
    estimate: Float[np.ndarray, "*shape"], draws: Float[np.ndarray, "B *shape"], level: float, method: str
) -> Float[np.ndarray, "2 *shape"]:
    """The lower and upper ends of a percentile, basic or normal interval."""
    tails = np.array([1 - check_level(level), 1 + level]) / 2
    if method == "normal":
        return estimate + np.multiply.outer(special.ndtri(tails), draws.std(0, ddof=1))
    ends = np.quantile(draws, tails, axis=0)
    return ends if method == "percentile" else 2 * estimate - ends[::-1]
