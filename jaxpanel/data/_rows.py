"""Decide which rows a fit can use, and account for every other one."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Bool

from jaxpanel._errors import PanelError, counted, listing, warn
from jaxpanel.data._dummies import Values
from jaxpanel.data._expressions import Gaps, either
from jaxpanel.data._index import RowIndex

_SMALLEST, _LARGEST = 1e-70, 1e70
"""A sandwich covariance holds fourth powers, which must stay within the range of float64."""


def complete_rows(gaps: Mapping[str, Gaps], index: RowIndex) -> tuple[Bool[np.ndarray, "n"], list[str]]:
    """The rows in which no term lacks an input, and notes on the others."""
    missing, edge = either(list(gaps.values()), len(index.cell))
    if missing.all():
        name, worst = max(gaps.items(), key=lambda item: int(item[1].missing.sum()))
        hint = " ".join(["", "Lags and differences need periods that are adjacent in time.", *index.notes[-1:]])
        raise PanelError(
            f"No row is usable: {name} is missing in {worst.missing.sum():,} of {len(missing):,} rows."
            + hint * bool(worst.edge.any())
        )
    notes = []
    if edge.any():
        notes.append(f"Lags and differences use up {counted(edge.sum(), 'row')} at the ends of the units' series.")
    if (lost := missing & ~edge).any():
        causes = [f"{name} ({count:,})" for name, gap in gaps.items() if (count := (gap.missing & lost).sum())]
        rows, where = counted(lost.sum(), "row"), index.describe(np.flatnonzero(lost))
        notes.append(warn(f"Dropped {rows} with a missing value in {listing(causes)}: {where}."))
    return ~missing, notes


def defined_rows(
    complete: Bool[np.ndarray, "n"], columns: Values, index: RowIndex
) -> tuple[Bool[np.ndarray, "n"], list[str]]:
    """Refuse infinite and extreme values, and drop the rows in which a term is undefined."""
    notes, usable = [], complete
    for name, column in columns.items():
        size = _size(column)
        if size > _LARGEST:  # Only then is it worth selecting the rows that count.
            size = _size(column[complete])
        if np.isinf(size):
            infinite = np.flatnonzero(np.isinf(column) & complete)
            raise PanelError(
                f"{name} is infinite in {counted(len(infinite), 'row')} ({index.describe(infinite)}), as the log of "
                "zero or a division by zero would be. Drop those rows or change the term."
            )
        if size > _LARGEST or 0 < size < _SMALLEST:
            raise PanelError(f"{name} has values of size {size:.0e}, whose powers cannot be computed. Rescale it.")
        if (undefined := np.isnan(column) & usable).any():
            usable = usable & ~undefined
            cause = f"{name} is undefined, as the log of a negative number is"
            if not usable.any():
                raise PanelError(f"No row is usable: {cause}.")
            count, where = counted(undefined.sum(), "row"), index.describe(np.flatnonzero(undefined))
            notes.append(warn(f"Dropped {count} where {cause}: {where}."))
    return usable, notes


def _size(values: np.ndarray) -> float:
    """The largest absolute value, NaN aside."""
    return float(max(np.fmax.reduce(values), -np.fmin.reduce(values)))


def shape_notes(index: RowIndex, units: Bool[np.ndarray, "N"], periods: Bool[np.ndarray, "T"]) -> list[str]:
    """Refuse a single unit or period, and note the units and periods that are left without a row."""
    for kept, labels, noun in ((units, index.units, "unit"), (periods, index.periods, "period")):
        if kept.sum() < 2:
            raise PanelError(
                f"The usable rows have only one {noun} ({listing(labels[kept])}). A panel needs several units and "
                "periods."
            )
    notes = []
    if not units.all():
        count = counted((~units).sum(), "unit")
        notes.append(warn(f"Left out {count} with no usable row: {listing(index.units[~units])}."))
    if (skipped := np.diff(index.positions[periods]) - 1).any():
        after = listing(index.periods[periods][:-1][skipped > 0], 3)
        notes.append(
            f"No unit is observed in {counted(skipped.sum(), 'period')} of the time grid (after {after}). Lags and "
            "HAC weights count these as time that passed."
        )
    return notes
