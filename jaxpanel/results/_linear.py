"""Results of the estimators that are linear in the regressors."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxpanel.data._device import run
from jaxpanel.ops._averages import cross_section_averages
from jaxpanel.ops._moments import Moments
from jaxpanel.results._plotting import axes_for, plain, returned, style, time_axis
from jaxpanel.results._result import Result


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class LinearResult(Result):
    """A fit in which each unit also has slopes of its own."""

    _unit_params: Float[np.ndarray, "N P"]
    _moments: Moments | None = None
    _own_slopes: bool = False
    """Whether the residuals are those of each unit's own slopes."""

    @property
    def unit_params(self) -> pd.DataFrame:
        """Each unit's own coefficients after the same projection; NaN where they are not identified."""
        return pd.DataFrame(np.array(self._unit_params, np.float64), self._panel.units, self.params.index)


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class CCEResult(LinearResult):
    """A fit with common correlated effects."""

    @property
    def averages(self) -> pd.DataFrame:
        """The cross-section averages of the outcome and the regressors, which stand in for the factors."""
        panel = self._panel
        values = run(cross_section_averages, panel.y, panel.x, panel.mask).values
        return pd.DataFrame(np.array(values), panel.periods, [panel.outcome, *panel.names])

    def plot_averages(self, *, ax: Any = None) -> Any:
        """Draw each cross-section average over time, and return the axes."""
        averages = self.averages
        axes = axes_for(ax, averages.shape[1])
        for axis, (name, values) in zip(axes, averages.items(), strict=True):
            axis.plot(time_axis(axis, averages.index), values.to_numpy(), **style(0))
            axis.set_ylabel(f"Average of {plain(name)}")
        return returned(axes)
