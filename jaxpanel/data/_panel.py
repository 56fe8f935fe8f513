"""A panel as masked arrays, with the labels that lead back to the user's frame."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxpanel._errors import PanelError, counted, listing, warn
from jaxpanel.data._device import Placement, aligned_zeros
from jaxpanel.data._formula import ParsedFormula
from jaxpanel.inference._resampling import Sample


class Term(NamedTuple):
    """A term of the formula, and the columns of `x` that it uses."""

    label: str
    columns: tuple[int, ...]
    options: Mapping[str, Any] | None
    """The keyword arguments of `s(...)`; None for a linear term."""


def compact_cells(mask: Bool[np.ndarray, "N T"]) -> Int[np.ndarray, "N T"]:
    """Each cell's place in the flattened grid once empty units and periods are gone, or -1 if it is masked."""
    units, periods = mask.any(1), mask.any(0)
    places = np.add.outer((np.cumsum(units) - 1) * periods.sum(), np.cumsum(periods) - 1)
    places[~mask] = -1
    return places


@dataclass(frozen=True, eq=False)
class Panel:
    """The usable rows on an (N, T) grid. Every unit and every period has at least one."""

    y: Float[np.ndarray, "N T"]
    x: Float[np.ndarray, "N T d"]
    mask: Bool[np.ndarray, "N T"] | None
    """None if every cell is observed. `y` and `x` are zero where it is false."""
    common: Float[np.ndarray, "T q"] | None
    positions: Int[np.ndarray, "T"]
    """Each period's place on the regular time grid."""
    units: pd.Index
    periods: pd.Index
    cells: Int[np.ndarray, "rows"]
    """Each input row's place in the flattened grid, or -1 if it was dropped."""
    row_labels: pd.Index
    outcome: str
    names: tuple[str, ...]
    """The columns of `x`."""
    common_names: tuple[str, ...]
    terms: tuple[Term, ...]
    resolutions: tuple[float, ...]
    """The relative rounding error with which each column of `x` was stored."""
    formula: ParsedFormula
    spec: Any
    """What the regressors learnt from the data, for evaluating them at new points."""
    notes: tuple[str, ...]
    placement: Placement

    @property
    def observed(self) -> Bool[np.ndarray, "N T"]:
        """The mask, also for a balanced panel."""
        return np.ones(self.y.shape, bool) if self.mask is None else self.mask

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self.y.size if self.mask is None else int(np.count_nonzero(self.mask))

    @property
    def time(self) -> Int[np.ndarray, "T"] | None:
        """The periods' places for a kernel, or None if none is skipped."""
        places = self.positions - self.positions[0]
        return None if places[-1] == len(places) - 1 else places

    @property
    def sample(self) -> Sample:
        """The arrays that kernels take."""
        return Sample(*(self.y, self.x, self.mask, self.common, self.time))  # type: ignore[arg-type]

    def to_rows(self, grid: Float[np.ndarray, "N T"], name: str) -> pd.Series:
        """Values on the grid as a series aligned with the input rows, NaN where a row was dropped."""
        return pd.Series(np.where(self.cells < 0, np.nan, np.ravel(grid)[self.cells]), self.row_labels, name=name)

    def noting(self, *notes: str) -> "Panel":
        """The same panel with more lines for the summary."""
        return dataclasses.replace(self, notes=self.notes + notes)

    def keep(self, cells: Bool[np.ndarray, "N T"]) -> "Panel":
        """Only those observed cells, without the units and periods that are left empty."""
        mask = cells & self.observed
        units, periods = mask.any(1), mask.any(0)
        grid = np.ix_(units, periods)
        kept = mask[grid]
        y, x = aligned_zeros(kept.shape), aligned_zeros((*kept.shape, self.x.shape[2]))
        np.copyto(y, self.y[grid], where=kept)
        np.copyto(x, self.x[grid], where=kept[:, :, None])
        return dataclasses.replace(
            self,
            y=y,
            x=x,
            mask=None if kept.all() else kept,
            common=None if self.common is None else self.common[periods],
            positions=self.positions[periods],
            units=self.units[units],
            periods=self.periods[periods],
            cells=np.where(self.cells < 0, -1, compact_cells(mask).ravel()[self.cells]),
        )

    def without_short_units(self, needed: int, model: str) -> "Panel":
        """Drop and name the units with fewer than `needed` periods. `model` says what needs them."""
        lengths = np.full(len(self.units), len(self.periods)) if self.mask is None else self.mask.sum(1)
        short = lengths < needed
        if (~short).sum() < 2:
            raise PanelError(
                f"{model} needs at least {needed} periods in each of two or more units, and the longest "
                f"{'has' if short.all() else 'but one has'} {np.sort(lengths)[-1 if short.all() else -2]}."
            )
        if not short.any():
            return self
        note = (
            f"Left out {counted(short.sum(), 'unit')} with fewer than the {needed} periods that {model} needs: "
            f"{listing(self.units[short])}."
        )
        return self.keep(~short[:, None]).noting(warn(note))
