"""Results in which each unit has an effect that may vary over time."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxpanel._errors import PanelError, listing
from jaxpanel.results._plotting import axes_for, plain, style, time_axis
from jaxpanel.results._result import Result

_MOST_LINES = 100


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class EffectsResult(Result, ABC):
    """A fit with an effect for each unit and period."""

    @abstractmethod
    def _effect_grid(self) -> Float[np.ndarray, "N T"]:
        """The effects in every cell."""

    @property
    def effects(self) -> pd.Series:
        """Each unit's effect, aligned with the input rows; NaN for a dropped row."""
        return self._panel.to_rows(self._effect_grid(), "effect")

    def plot_effects(self, units: Sequence[Hashable] = (), *, ax: Any = None) -> Any:
        """Draw the units' effects over time, name those listed in `units`, and return the axes."""
        return self._plot_paths(self._effect_grid(), "Effect", units, ax, average=False)

    def _plot_paths(self, grid: Float[np.ndarray, "N T"], label: str, units: Any, ax: Any, *, average: bool) -> Any:
        """A thin line for each unit, or for an even spread of them if there are many."""
        names = (
            [units] if np.isscalar(units) or (isinstance(units, tuple) and units in self._panel.units) else list(units)
        )
        if unknown := [name for name in names if name not in self._panel.units]:
            raise PanelError(f"The fit has no unit {listing(map(repr, unknown))}.")
        paths = pd.DataFrame(np.where(self._panel.observed, grid, np.nan))
        ranked = paths.mean(axis=1).dropna().sort_values().index
        shown = ranked[np.unique(np.linspace(0, len(ranked) - 1, _MOST_LINES).astype(int))]
        (axes,) = axes_for(ax)
        periods = time_axis(axes, self._panel.periods)
        lines = axes.plot(periods, paths.loc[shown].to_numpy().T, color="0.72", linewidth=0.6)
        lines[0].set_label("Each unit" if len(shown) == len(ranked) else f"{len(shown)} of {len(ranked):,} units")
        if average:
            axes.plot(periods, paths.mean().to_numpy(), label="Average", linewidth=2.2, **style(0))
        for number, name in enumerate(names, int(average)):
            path = paths.iloc[self._panel.units.get_loc(name)].to_numpy()
            axes.plot(periods, path, label=plain(name), **style(number, marker=True))
        axes.set_ylabel(label)
        axes.legend(frameon=False, fontsize="small", loc="lower left", bbox_to_anchor=(0, 1), ncols=5)
        return axes
