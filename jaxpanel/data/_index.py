"""Each row's unit and period, and lags that follow them."""

import functools
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from jaxpanel._errors import PanelError, counted, listing, warn
from jaxpanel.data._frames import Frame
from jaxpanel.data._labels import Coded, factorize, factorize_blocks, label_columns, near_duplicates, number_units
from jaxpanel.data._labels import Columns as Columns
from jaxpanel.data._memory import check_grid
from jaxpanel.data._time import time_clock


@dataclass(frozen=True)
class RowIndex:
    """Where each labelled row of a frame lies in the panel."""

    labelled: Bool[np.ndarray, "input"] | None
    """Which input rows have both labels; None if all do. The other arrays cover these rows only."""
    cell: Int[np.ndarray, "n"]
    """Each row's place in the flattened (N, T) grid."""
    units: pd.Index
    periods: pd.Index
    """The periods that occur, in the order of time."""
    positions: Int[np.ndarray, "T"]
    """Their places on the regular grid."""
    notes: tuple[str, ...]

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of units and periods."""
        return len(self.units), len(self.periods)

    @functools.cached_property
    def in_order(self) -> bool:
        """Whether the rows are sorted by unit and then by time, with no cell repeated."""
        return bool((self.cell[1:] > self.cell[:-1]).all())

    @property
    def fills_grid(self) -> bool:
        """Whether the rows are the grid itself, flattened."""
        return self.in_order and len(self.cell) == len(self.units) * len(self.periods)

    def mask(self, rows: Bool[np.ndarray, "n"] | None = None) -> Bool[np.ndarray, "N T"]:
        """The cells that hold one of these rows, or any row."""
        if rows is not None and self.fills_grid:
            return rows.reshape(self.shape)
        mask = np.zeros(self.shape, bool)
        mask.ravel()[self.cell] = True if rows is None else rows
        return mask

    def by_row(self, grid: np.ndarray) -> np.ndarray:
        """The value in each row's cell."""
        return grid.ravel() if self.fills_grid else grid.ravel()[self.cell]

    @functools.cached_property
    def _rows(self) -> Int[np.ndarray, "N T"]:
        if self.fills_grid:
            return self.cell.reshape(self.shape)
        rows = np.full(self.shape, -1)
        rows.ravel()[self.cell] = np.arange(len(self.cell))
        return rows

    def earlier(self, steps: int) -> Int[np.ndarray, "n"]:
        """The row of the same unit `steps` periods earlier, or -1 if there is none."""
        target = np.searchsorted(self.positions, self.positions - steps).clip(max=len(self.positions) - 1)
        rows = self._rows.take(target, axis=1)
        rows[:, self.positions[target] != self.positions - steps] = -1
        return self.by_row(rows)

    def outside(self, steps: int) -> Bool[np.ndarray, "n"]:
        """Whether `steps` periods earlier lies before the unit's first row, or after its last."""
        seen, wanted = self._rows >= 0, self.positions - steps
        if steps >= 0:
            return self.by_row(wanted < self.positions[seen.argmax(1), None])
        return self.by_row(wanted > self.positions[::-1][seen[:, ::-1].argmax(1), None])

    def lag(self, x: Any, k: int = 1) -> pd.Series:
        """The formula's `lag`."""
        if np.shape(x) != self.cell.shape:
            raise PanelError("lag and diff take one column. Put them innermost, as in poly(lag(x), 2).")
        values = pd.Series(x, copy=False)
        values = values.astype(np.float64) if values.dtype.kind in "iub" else values
        return pd.Series(values.array.take(self.earlier(lag_steps(k)), allow_fill=True), copy=False)

    def diff(self, x: Any, k: int = 1) -> pd.Series:
        """The formula's `diff`."""
        if k != 1:
            raise PanelError("diff takes one argument. Write I(x - lag(x, k)) or diff(diff(x)), whichever you mean.")
        earlier = self.lag(x)
        return pd.Series(x, copy=False).astype(np.float64) - earlier

    def describe(self, rows: Int[np.ndarray, "k"], most: int = 3) -> str:
        """Rows by their unit and period, for a message."""
        places = (divmod(cell, len(self.periods)) for cell in self.cell[rows[:most]])
        shown = "; ".join(f"unit {listing(self.units[[i]])}, period {self.periods[t]}" for i, t in places)
        return shown if len(rows) <= most else f"{shown}; and {len(rows) - most:,} more"


def lag_steps(k: object) -> int:
    """The second argument of `lag`."""
    if isinstance(k, bool) or not isinstance(k, int | np.integer) or abs(int(k)) >= 2**60:
        raise PanelError(f"lag(x, k) takes a whole number of periods, not {k!r}.")
    return int(k)


def index_rows(frame: Frame, unit: Columns, time: Hashable, n_columns: int = 1) -> RowIndex:
    """Number the units and periods. Refuses rows that share both, and a grid too large for `n_columns`."""
    columns = label_columns(frame, unit, time)
    if not len(frame):
        raise PanelError("The data have no rows.")
    parts, labelled, notes = _labelled_rows(columns, frame.index)
    for part in parts:
        if clashes := near_duplicates(part.labels):
            treated = "the same period" if part is parts[-1] else "different units"
            name = part.labels.name
            notes.append(warn(f"Labels in {name!r} differ only in case or spaces, and count as {treated}: {clashes}."))

    (unit_codes, units), (time_codes, labels) = number_units(parts[:-1]), parts[-1]
    clock = time_clock(labels)
    positions, first, period = np.unique(clock.positions, return_index=True, return_inverse=True)
    if clock.period:
        notes.append(f"Time is counted in {clock.period}.")
    check_grid((len(units), len(positions)), n_columns, len(frame))
    in_time = (period == np.arange(len(period))).all()
    cell = (unit_codes * len(positions) + (time_codes if in_time else period[time_codes])).ravel()
    index = RowIndex(labelled, cell, units, labels[first], positions, tuple(notes))
    if not index.in_order and np.count_nonzero(index.mask()) < len(cell):
        raise PanelError(
            "The data have duplicate rows for a unit and period: "
            f"{index.describe(np.flatnonzero(pd.Index(cell).duplicated()))}. Drop or aggregate them, or name more "
            "columns in `unit`."
        )
    return index


def _labelled_rows(columns: list[pd.Series], rows: pd.Index) -> tuple[list[Coded], np.ndarray | None, list[str]]:
    """The columns numbered without the rows that lack a label, which rows those leave, and a note on them."""
    parts = factorize_blocks(columns) or [factorize(column) for column in columns]
    lacking = " or ".join(repr(labels.name) for codes, labels in parts if codes.min() < 0)
    if not lacking:
        return parts, None, []
    labelled = np.logical_and.reduce([codes >= 0 for codes, _ in parts])
    if not labelled.any():
        raise PanelError(f"No row has both a unit and a time label: {lacking} is missing.")
    count, where = counted((~labelled).sum(), "row"), listing(rows[~labelled])
    note = warn(f"Dropped {count} with a missing label in {lacking} (at index {where}).")
    return [factorize(column[labelled]) for column in columns], labelled, [note]
