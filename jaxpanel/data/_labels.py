"""Number the rows' unit and time labels."""

import unicodedata
from collections.abc import Hashable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxpanel._errors import PanelError, listing
from jaxpanel.data._frames import Frame

Columns: TypeAlias = Hashable | Sequence[Hashable] | None
"""One column's name, or several."""

_TIME_NAMES = {"time", "date", "period", "year", "quarter", "month", "week", "day"}


class Coded(NamedTuple):
    """A column as numbers that point into its distinct labels."""

    codes: Int[np.ndarray, "..."]
    """-1 for a missing or blank label."""
    labels: pd.Index


def label_columns(frame: Frame, unit: Columns, time: Hashable) -> list[pd.Series]:
    """The columns that name the unit, and last the one that names the period."""
    names = list(unit) if isinstance(unit, list | tuple) else [unit]
    if not names or not all(isinstance(name, Hashable) for name in (*names, time)):
        raise PanelError("`unit` takes a column's name or a list of names, and `time` one column's name.")
    if unit is not None and time is not None:
        if time in names:
            raise PanelError(f"`unit` and `time` must be different columns, but both name {time!r}.")
        return [frame.column(name) for name in (*dict.fromkeys(names), time)]
    if frame.index.nlevels != 2:
        raise PanelError("Name the columns with `unit=` and `time=`, or index a pandas frame by (unit, time).")
    first, second = (pd.Series(frame.index.get_level_values(level), copy=False) for level in (0, 1))
    if unit is not None:  # A level named for one role leaves the other level for the other role.
        return [*map(frame.column, names), first if second.name in names else second]
    if time is not None:
        return [second if time == first.name else first, frame.column(time)]
    if _reads_as_time(first) and not _reads_as_time(second):
        raise PanelError(
            f"The index must be (unit, time), but its first level, {first.name!r}, looks like time. Swap the levels, "
            "or name them with `unit=` and `time=`."
        )
    return [first, second]


def _reads_as_time(column: pd.Series) -> bool:
    dated = column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype)
    return dated or str(column.name).casefold() in _TIME_NAMES


def factorize(column: pd.Series) -> Coded:
    """Number a column's labels, in no particular order."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind == "i" and len(column):
        values = column.to_numpy()
        low, high = int(values.min()), int(values.max())
        if high - low < len(values):  # A table of the whole range is faster than hashing.
            offsets = np.subtract(values, low, dtype=np.int64)
            used = np.zeros(high - low + 1, bool)
            used[offsets] = True
            labels = pd.Index(np.flatnonzero(used) + low, column.dtype, name=column.name)
            return Coded(offsets if used.all() else (np.cumsum(used) - 1)[offsets], labels)
    try:
        codes, labels = pd.factorize(column)
    except (TypeError, NotImplementedError):
        raise PanelError(f"Column {column.name!r} holds lists or other values that cannot serve as labels.") from None
    if labels.dtype.kind not in "iufMm":
        blank = np.array([isinstance(label, str) and not label.strip() for label in labels.tolist()], bool)
        if blank.any():
            codes, labels = np.append(np.where(blank, -1, np.cumsum(~blank) - 1), -1)[codes], labels[~blank]
    return Coded(codes, labels.set_names([column.name]) if labels.nlevels == 1 else labels)


def factorize_blocks(columns: list[pd.Series]) -> list[Coded] | None:
    """The same for a balanced panel stacked unit by unit, from one row a unit and the first unit's periods.

    The codes have shapes (N, 1) and (T,). None if the rows are laid out in any other way.
    """
    *units, time = (column.array for column in columns)
    n_rows = len(time)
    try:
        repeats = np.flatnonzero(np.asarray(time[1 : n_rows // 2 + 1] == time[0], bool))
        length = int(repeats[0]) + 1 if len(repeats) else n_rows
        if n_rows % length or length == n_rows or not np.asarray(time[length:] == time[:-length], bool).all():
            return None
        for unit in units:
            same = np.append(np.asarray(unit[1:] == unit[:-1], bool), True)
            if not same.reshape(-1, length)[:, :-1].all():
                return None
    except (TypeError, ValueError, NotImplementedError):  # Missing or nested labels do not compare.
        return None
    parts = [factorize(column.iloc[::length]) for column in columns[:-1]]
    parts = [*(Coded(codes[:, None], labels) for codes, labels in parts), factorize(columns[-1].iloc[:length])]
    return parts if all(codes.min() >= 0 for codes, _ in parts) else None


def number_units(parts: list[Coded]) -> Coded:
    """Number units in their labels' order, so that neither row order nor dtype changes a seeded draw."""
    codes, levels = zip(*map(_in_order, parts), strict=True)
    if len(parts) == 1:
        return Coded(codes[0], levels[0])
    sizes = [len(labels) for labels in levels]
    joint, used = pd.factorize(np.ravel_multi_index(codes, sizes).ravel(), sort=True)
    names = [labels.name for labels in levels]
    return Coded(joint.reshape(codes[0].shape), pd.MultiIndex(levels, np.unravel_index(used, sizes), names=names))


def _in_order(part: Coded) -> Coded:
    labels = _plain(part.labels)
    if labels.is_monotonic_increasing:
        return Coded(part.codes, labels)
    try:
        order = labels.argsort()
    except TypeError:
        order = labels.map(repr).argsort()
    return Coded(np.argsort(order)[part.codes], labels[order])


def _plain(labels: pd.Index) -> pd.Index:
    return labels.categories[labels.codes].rename(labels.name) if isinstance(labels, pd.CategoricalIndex) else labels


def near_duplicates(labels: pd.Index) -> str:
    """The labels that differ only in case or spaces, listed for a message. Empty if there are none."""
    labels = _plain(labels)
    if labels.inferred_type not in ("string", "mixed", "mixed-integer"):
        return ""
    values = labels.tolist()
    folded = [" ".join(unicodedata.normalize("NFKC", str(label)).casefold().split()) for label in values]
    if len(set(folded)) == len(folded):
        return ""
    groups: dict[str, list[str]] = {}
    for key, label in zip(folded, values, strict=True):
        groups.setdefault(key, []).append(repr(label))
    return listing((" and ".join(group) for group in groups.values() if len(group) > 1), 3)
