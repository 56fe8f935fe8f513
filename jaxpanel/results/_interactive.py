"""The result of interactive fixed effects."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxpanel._errors import PanelError
from jaxpanel.functional._profile import Search
from jaxpanel.inference._factor_number import CRITERIA
from jaxpanel.results._factors import FactorResult
from jaxpanel.results._long_run import long_run_table


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class InteractiveEffectsResult(FactorResult):
    """A least-squares fit of slopes, factors and loadings.

    Residuals, factors and effects belong to the least-squares slopes, also where `params` is corrected.
    """

    converged: bool
    """Whether the iteration reached a minimum."""
    _starts: Search
    _criteria: Float[np.ndarray, "K 7"] | None
    _bias: Float[np.ndarray, "P"]
    _corrected: bool

    @property
    def bias(self) -> pd.Series:
        """The estimated bias of the least-squares slopes, which `bias_correction="analytic"` subtracts."""
        return self._series(self._bias, "bias")

    @property
    def additive_effects(self) -> pd.Series:
        """The sum of the unit and period effects, aligned with the input rows. `effects` holds the factors' part."""
        panel, slopes = self._panel, self._params + self._corrected * self._bias
        return panel.to_rows(panel.y - panel.x @ slopes - self._effect_grid() - self._resids, "additive_effect")

    @property
    def criteria(self) -> pd.DataFrame:
        """Each criterion for each number of factors. Bai and Ng's are minimised, and the ratio `er` is maximised."""
        if self._criteria is None:
            raise PanelError("This fit was given its number of factors. Fit with n_factors=None to see the criteria.")
        index = pd.RangeIndex(len(self._criteria), name="n_factors")
        return pd.DataFrame(np.array(self._criteria, np.float64), index, list(CRITERIA))

    @property
    def starts(self) -> pd.DataFrame:
        """For each starting point, the slopes where it ended, `sum_of_squares`, `steps` and `converged`."""
        params, squares, steps, converged = map(np.array, self._starts)
        index = pd.RangeIndex(len(params), name="start")
        search = {"sum_of_squares": squares.astype(np.float64), "steps": steps, "converged": converged}
        return pd.concat(
            [pd.DataFrame(params.astype(np.float64), index, self.params.index), pd.DataFrame(search, index)], axis=1
        )

    def long_run_effects(self, level: float = 0.95) -> pd.DataFrame:
        """The effect of a lasting change in each variable, with delta-method errors, as for the linear estimators."""
        return long_run_table(self, level)
