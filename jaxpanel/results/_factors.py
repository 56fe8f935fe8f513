"""What the results of the factor models share: factors, loadings, effects and their plots."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxpanel._errors import PanelError
from jaxpanel.results._effects import EffectsResult
from jaxpanel.results._plotting import axes_for, style, time_axis


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class FactorResult(EffectsResult):
    """A fit in which each unit loads on estimated common factors."""

    _factors: Float[np.ndarray, "T L"]
    _loadings: Float[np.ndarray, "N L"]
    _eigenvalues: Float[np.ndarray, "M"]
    """Those from which the factors were taken, largest first, the discarded ones included."""

    @property
    def n_factors(self) -> int:
        """The number of factors, which may be zero."""
        return self._factors.shape[1]

    def _by_factor(self, values: Float[np.ndarray, "R L"], index: pd.Index) -> pd.DataFrame:
        columns = pd.Index([f"factor_{k + 1}" for k in range(self.n_factors)], dtype=object)
        return pd.DataFrame(np.array(values, np.float64), index, columns)

    @property
    def factors(self) -> pd.DataFrame:
        """The factors, a row for each period. They are orthogonal, with mean square one and a positive peak."""
        return self._by_factor(self._factors, self._panel.periods)

    @property
    def loadings(self) -> pd.DataFrame:
        """The loadings, a row for each unit."""
        return self._by_factor(self._loadings, self._panel.units)

    @property
    def eigenvalues(self) -> pd.Series:
        """The eigenvalues from which the factors were taken, largest first, numbered from one."""
        index = pd.RangeIndex(1, len(self._eigenvalues) + 1, name="component")
        return pd.Series(np.maximum(np.array(self._eigenvalues, np.float64), 0), index, name="eigenvalue")

    def _effect_grid(self) -> Float[np.ndarray, "N T"]:
        return np.asarray(self._loadings, np.float64) @ self._factors.T

    def plot_factors(self, *, ax: Any = None) -> Any:
        """Draw the factors over time, and return the axes."""
        if not self.n_factors:
            raise PanelError("This fit has no factors to draw. plot_scree() shows the eigenvalues.")
        (axes,) = axes_for(ax)
        periods = time_axis(axes, self._panel.periods)
        for k in range(self.n_factors):
            axes.plot(periods, self._factors[:, k], label=f"Factor {k + 1}", **style(k, marker=k >= 6))
        axes.axhline(0, color="0.6", linewidth=0.8, zorder=0)
        axes.set_ylabel("Factor (mean square one)")
        axes.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
        return axes

    def plot_scree(self, *, ax: Any = None) -> Any:
        """Draw the leading eigenvalues as shares of their total, mark those kept, and return the axes."""
        (axes,) = axes_for(ax)
        values = self.eigenvalues
        shares = (values[values > 1e-12 * values.max()] / values.sum()).iloc[: max(10, self.n_factors + 4)]
        look: dict[str, Any] = style(0, marker=True) | {"markersize": 6}
        axes.plot(shares.index, shares, markerfacecolor="white", label="Discarded", **look)
        if self.n_factors:
            kept = shares.iloc[: self.n_factors]
            axes.plot(kept.index, kept, label="Kept", **look)
        axes.set(xlabel="Component", ylabel="Share of the eigenvalues' sum", yscale="log")
        axes.locator_params(axis="x", integer=True)
        axes.legend(frameon=False, reverse=True)
        return axes
