"""The result of SCCE, with its test of linearity and its estimates over a range of knots."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxpanel._errors import PanelError, check_count, warn
from jaxpanel.data._device import run
from jaxpanel.functional._linearity import linearity_test
from jaxpanel.results._hypothesis import HypothesisTest
from jaxpanel.results._linear import CCEResult
from jaxpanel.results._plotting import axes_for, plain, returned, style


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class SCCEResult(CCEResult):
    """A fit with splines of the cross-section averages."""

    knots: int
    """The number of knots in each spline."""
    _method: str
    _trend: bool
    _most_knots: int
    """The most knots that every unit in the sample has periods for."""
    _refit: Callable[[int], SCCEResult]

    def linearity_test(self) -> HypothesisTest:
        """Test that the factors enter linearly, in which case plain CCE is enough.

        The statistic is the mean share of a unit's CCE residual that the nonlinear spline terms explain.
        Its p-value is its rank among the same shares with those terms shifted or reversed in time.
        """
        y, x, mask, common, time = self._panel.sample
        test = run(
            linearity_test,
            y,
            x,
            mask=mask,
            knots=self.knots,
            method=self._method,
            common=common,
            trend=self._trend,
            time=time,
        )
        if np.isnan(test.pvalue):
            raise PanelError("The linearity test needs more adjacent periods than the units have. Use fewer knots.")
        if len(test.placebos) < 19:
            warn(
                f"With {self.n_periods} periods the linearity test cannot give a p-value under "
                f"{1 / (len(test.placebos) + 1):.3f}."
            )
        reference = f"rank among {len(test.placebos)} rearrangements of time"
        return HypothesisTest(
            "Placebo test of factor linearity",
            "the common factors enter linearly",
            float(test.statistic),
            float(test.pvalue),
            reference,
        )

    def knot_sensitivity(self, knots: Iterable[int] | None = None, level: float = 0.95) -> pd.DataFrame:
        """The rows of `tidy` for several numbers of knots, indexed by `knots` and `term`.

        By default the range is zero to twice the fit's own number, as far as every unit has the periods.
        """
        if knots is None:
            knots = range(min(max(2 * self.knots, 2), self._most_knots) + 1)
        counts = [check_count("knots", count) for count in knots] if isinstance(knots, Iterable) else []
        if not counts:
            raise PanelError(f"knots must list one or more numbers of knots, such as range(5), not {knots!r}.")
        tables = {count: (self if count == self.knots else self._refit(count)).tidy(level) for count in counts}
        return pd.concat(tables, names=["knots", "term"])

    def plot_knots(self, knots: Iterable[int] | None = None, level: float = 0.95, *, ax: Any = None) -> Any:
        """Draw each slope and its interval against the number of knots, and return the axes."""
        table, axes = self.knot_sensitivity(knots, level), axes_for(ax, len(self._names))
        for axis, name in zip(axes, self._names, strict=True):
            rows = table.xs(name, level="term").sort_index()
            axis.fill_between(
                rows.index, rows["lower"], rows["upper"], color="0.85", label=f"{100 * level:g}% interval"
            )
            axis.plot(rows.index, rows["estimate"], label="Estimate", **style(0, marker=True))
            axis.axvline(self.knots, label="Used", linewidth=1, **style(1))
            axis.set(xlabel="Knots", ylabel=plain(name), xticks=rows.index)
        axes[0].legend(frameon=False, fontsize="small")
        return returned(axes)
