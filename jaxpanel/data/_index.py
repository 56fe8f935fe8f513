"""Each row's unit and period, and lags that follow them."""

import functools
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from jaxpanel._errors import PanelError, counted, listing, warn
from jaxpanel.data._frames import Frame, near_duplicates
from jaxpanel.data._memory import check_memory
from jaxpanel.data._time import time_clock

Columns: TypeAlias = Hashable | Sequence[Hashable] | None
"""One column's name, or several."""


@dataclass(frozen=True)
class RowIndex:
    """Where each labelled row of a frame lies in the panel."""

    labelled: Bool[np.ndarray, "input"] | None
    """Which input rows have both labels; None if all do. The other arrays cover these rows only."""
    unit: Int[np.ndarray, "n"]
    period: Int[np.ndarray, "n"]
    units: pd.Index
    periods: pd.Index
    """The periods that occur, in the order of time."""
    positions: Int[np.ndarray, "T"]
    """Their places on the regular grid."""
    notes: tuple[str, ...]

    @functools.cached_property
    def cell(self) -> Int[np.ndarray, "n"]:
        """Each row's place in the flattened (N, T) grid."""
        return self.unit * len(self.periods) + self.period

    @functools.cached_property
    def _row_of_cell(self) -> Int[np.ndarray, "NT"]:
        rows = np.full(len(self.units) * len(self.periods), -1)
        rows[self.cell] = np.arange(len(self.cell))
        return rows

    def earlier(self, steps: int) -> Int[np.ndarray, "n"]:
        """The row of the same unit `steps` periods earlier, or -1 if there is none."""
        target = np.minimum(np.searchsorted(self.positions, self.positions - steps), len(self.positions) - 1)
        exists = (self.positions[target] == self.positions - steps)[self.period]
        return np.where(exists, self._row_of_cell[self.cell - self.period + target[self.period]], -1)

    def outside(self, steps: int) -> Bool[np.ndarray, "n"]:
        """Whether `steps` periods earlier lies before the unit's first row, or after its last."""
        place = self.positions[self.period] * np.sign(steps)
        first = np.full(len(self.units), np.iinfo(np.int64).max)
        np.minimum.at(first, self.unit, place)
        return place - abs(steps) < first[self.unit]

    def lag(self, x: Any, k: int = 1) -> pd.Series:
        """The formula's `lag`."""
        values = pd.Series(x)
        values = values.astype(np.float64) if values.dtype.kind in "iub" else values
        return pd.Series(pd.api.extensions.take(values.array, self.earlier(lag_steps(k)), allow_fill=True))

    def diff(self, x: Any) -> pd.Series:
        """The formula's `diff`."""
        return pd.Series(x).astype(np.float64) - self.lag(x)

    def describe(self, rows: Int[np.ndarray, "k"], most: int = 3) -> str:
        """Rows by their unit and period, for a message."""
        shown = "; ".join(
            f"unit {self.units[self.unit[r]]}, period {self.periods[self.period[r]]}" for r in rows[:most]
        )
        return shown if len(rows) <= most else f"{shown}; and {len(rows) - most:,} more"


def lag_steps(k: object) -> int:
    """The second argument of `lag`."""
    if isinstance(k, bool) or not isinstance(k, int | np.integer):
        raise PanelError(f"lag(x, k) takes a whole number of periods, not {k!r}.")
    return int(k)


def _label_columns(frame: Frame, unit: Columns, time: Hashable) -> tuple[list[pd.Series], pd.Series]:
    names = list(unit) if isinstance(unit, list | tuple) else [unit]
    for name in (*names, time):
        if not isinstance(name, Hashable):
            raise PanelError("`unit` takes a column's name or a list of names, and `time` one column's name.")
    if unit is not None and time is not None:
        if time in names:
            raise PanelError(f"`unit` and `time` must be different columns, but both name {time!r}.")
        return [frame.column(name) for name in names], frame.column(time)
    if frame.index.nlevels != 2:
        raise PanelError("Name the columns with `unit=` and `time=`, or index a pandas frame by (unit, time).")
    # A level named for one role leaves the other level for the other role.
    swapped = (unit is not None and unit == frame.index.names[1]) or (time is not None and time == frame.index.names[0])
    levels = frame.index.swaplevel() if swapped else frame.index
    units = [pd.Series(levels.get_level_values(0))] if unit is None else [frame.column(name) for name in names]
    return units, pd.Series(levels.get_level_values(1)) if time is None else frame.column(time)


def _factorize(column: pd.Series) -> tuple[Int[np.ndarray, "n"], pd.Index]:
    """Codes, -1 for a missing or blank label, and the distinct labels in order of appearance."""
    codes, labels = pd.factorize(column)
    if labels.dtype.kind not in "iufMm":
        blank = np.array([isinstance(label, str) and not label.strip() for label in labels], bool)
        if blank.any():
            return _factorize(column.mask(column.isin(labels[blank])))
    return codes, labels.rename(column.name)


def _sorted_units(codes: np.ndarray, labels: pd.Index) -> tuple[Int[np.ndarray, "n"], pd.Index]:
    """Number units by their labels' order, so that neither row order nor dtype changes a seeded draw."""
    labels = pd.Index(np.asarray(labels), name=labels.name) if isinstance(labels, pd.CategoricalIndex) else labels
    if labels.is_monotonic_increasing:
        return codes, labels
    try:
        order = labels.argsort()
    except TypeError:
        order = labels.map(repr).argsort()
    return np.argsort(order)[codes], labels[order]


def _units(parts: list[tuple[np.ndarray, pd.Index]]) -> tuple[Int[np.ndarray, "n"], pd.Index]:
    ordered = [_sorted_units(*part) for part in parts]
    if len(ordered) == 1:
        return ordered[0]
    levels = [labels for _, labels in ordered]
    sizes = [len(labels) for labels in levels]
    codes, used = pd.factorize(np.ravel_multi_index(tuple(codes for codes, _ in ordered), sizes), sort=True)
    return codes, pd.MultiIndex(levels, np.unravel_index(used, sizes), names=[labels.name for labels in levels])


def index_rows(frame: Frame, unit: Columns, time: Hashable) -> RowIndex:
    """Number the units and periods, and refuse rows that share both."""
    unit_columns, time_column = _label_columns(frame, unit, time)
    if not len(frame):
        raise PanelError("The data have no rows.")
    columns, notes = [*unit_columns, time_column], []
    parts = [_factorize(column) for column in columns]
    labelled = None
    if lacking := [repr(labels.name) for codes, labels in parts if codes.min() < 0]:
        labelled = np.logical_and.reduce([codes >= 0 for codes, _ in parts])
        if not labelled.any():
            raise PanelError(f"No row has both a unit and a time label: {' and '.join(lacking)} is missing.")
        where = listing(frame.index[~labelled])
        notes.append(
            warn(
                f"Dropped {counted((~labelled).sum(), 'row')} with a missing label in {' or '.join(lacking)} (at "
                f"{where})."
            )
        )
        parts = [_factorize(column[labelled]) for column in columns]
    for number, (_, labels) in enumerate(parts):
        if clashes := near_duplicates(
            pd.Index(np.asarray(labels)) if isinstance(labels, pd.CategoricalIndex) else labels
        ):
            treated = "the same period" if number == len(unit_columns) else "different units"
            notes.append(
                warn(
                    f"Labels in {labels.name!r} differ only in case or spaces, and count as {treated}: "
                    f"{listing(clashes, 3)}."
                )
            )

    unit_codes, units = _units(parts[:-1])
    time_codes, labels = parts[-1]
    clock = time_clock(labels, time_column.name)
    positions, first, merged = np.unique(clock.ticks, return_index=True, return_inverse=True)
    if clock.unit not in ("", "days", "instants"):
        notes.append(f"Time is counted in {clock.unit}.")
    check_memory(
        4.0 * len(units) * len(positions),
        f"A grid of {len(units):,} units by {len(positions):,} periods, for {len(unit_codes):,} rows,",
        "Check that the units share their time labels; if those are timestamps, round them to a period.",
    )
    index = RowIndex(labelled, unit_codes, merged[time_codes], units, labels[first], positions, tuple(notes))
    if not (index.cell[1:] > index.cell[:-1]).all():
        repeated = np.flatnonzero(index._row_of_cell[index.cell] != np.arange(len(index.cell)))
        if len(repeated):
            raise PanelError(
                f"The data have duplicate rows for a unit and period: {index.describe(repeated)}. "
                "Drop or aggregate them, or name more columns in `unit`."
            )
    return index
