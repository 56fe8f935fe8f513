"""Results of the estimators that are linear in the regressors."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxpanel._errors import PanelError, counted, listing, warn
from jaxpanel.data._device import run
from jaxpanel.data._panel import Panel
from jaxpanel.functional._homogeneity import dispersion_test
from jaxpanel.inference._resampling import Sample
from jaxpanel.ops._averages import cross_section_averages
from jaxpanel.ops._moments import Moments
from jaxpanel.results._hypothesis import HypothesisTest
from jaxpanel.results._long_run import long_run_table
from jaxpanel.results._plotting import axes_for, plain, returned, style, time_axis
from jaxpanel.results._result import Result


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class LinearResult(Result):
    """A fit in which each unit also has slopes of its own."""

    _unit_params: Float[np.ndarray, "N P"]
    _moments: Moments
    _own_slopes: bool
    """Whether the residuals are those of each unit's own slopes."""

    @property
    def unit_params(self) -> pd.DataFrame:
        """Each unit's own coefficients after the same projection; NaN where they are not identified."""
        return pd.DataFrame(np.array(self._unit_params, np.float64), self._panel.units, self.params.index)

    @property
    def _shared_df(self) -> float:
        own = int(self.unit_params.notna().all(axis=1).sum()) if self._own_slopes else 1
        return super()._shared_df + own * len(self._panel.names)

    def slope_homogeneity_test(self) -> HypothesisTest:
        """Test that all units have the same slopes (Pesaran and Yamagata 2008), after this fit's projection.

        A rejection speaks for the mean group. The test takes each unit's errors to be serially uncorrelated
        and of constant variance, and rejects too often where they are not.
        """
        test = run(dispersion_test, self._moments, np.ones(self.n_units))
        if np.isnan(test.statistic):
            raise PanelError(
                "The test of slope homogeneity needs two units whose own slopes are identified and leave a residual. "
                "Here a regressor does not vary within units, or they have too few periods."
            )
        if not test.used.all():
            warn(
                f"The test of slope homogeneity leaves out {counted((~test.used).sum(), 'unit')} whose own slopes are "
                f"not identified or leave no residual: {listing(self._panel.units[~test.used])}."
            )
        return HypothesisTest(
            "Test of slope homogeneity (Pesaran and Yamagata)",
            "all units have the same slopes",
            float(test.statistic),
            float(test.pvalue),
            "standard normal, upper tail",
        )

    def long_run_effects(self, level: float = 0.95) -> pd.DataFrame:
        """The effect of a lasting change in each variable, with delta-method errors, in the columns of `tidy`.

        It is the sum of the coefficients on the variable and its lags, over one less the sum of those on the
        outcome's lags. An error-correction form such as `diff(y) ~ lag(y) + x + diff(x)` gives the same.
        """
        return long_run_table(self, level)


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class CCEResult(LinearResult):
    """A fit with common correlated effects."""

    _whole: Panel | None = None
    """The panel with the periods that only supply lags of the averages, if there are such."""

    @property
    def _sample(self) -> Sample:
        return (self._whole or self._panel).sample

    @property
    def averages(self) -> pd.DataFrame:
        """The cross-section averages of the outcome and the regressors, which stand in for the factors."""
        panel = self._whole or self._panel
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
