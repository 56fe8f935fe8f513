"""Read columns from pandas, polars and Arrow frames, without copying or changing the rest."""

import numbers
from collections.abc import Hashable
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from jaxpanel._errors import PanelError, listing, suggestion

_MOST_IMPLICIT_LEVELS = 100
_NUMBER_LIKE = r"[\s(\-\u2212+$€£¥]*[.,]?\d[\d.,'\u2019_\s]*(?:[eE][-+]?\d+)?[\s)%$€£¥*-]*"


class Frame:
    """One view of any supported frame. The named levels of a pandas index count as columns."""

    def __init__(self, data: Any) -> None:
        self._pandas = data if isinstance(data, pd.DataFrame) else None
        if self._pandas is not None:
            self.index: pd.Index = data.index
            levels = [name for name in data.index.names if name is not None and name not in data.columns]
            self.columns: list[Hashable] = [*data.columns, *levels]
            return
        import narwhals

        try:
            self._other = narwhals.from_native(data, eager_only=True)
        except TypeError:
            hint = " Call .collect() on it first." if hasattr(data, "collect") else ""
            raise PanelError(
                f"data must be a pandas, polars or Arrow frame, not {type(data).__name__}.{hint}"
            ) from None
        self.index = pd.RangeIndex(len(self._other))
        self.columns = list(self._other.columns)

    def __len__(self) -> int:
        return len(self.index)

    def __contains__(self, name: object) -> bool:
        return name in self.columns

    def column(self, name: Hashable) -> pd.Series:
        """A column, indexed by row number."""
        if name not in self:
            raise self.unknown(name)
        if self.columns.count(name) > 1:
            raise PanelError(f"The data have more than one column named {name!r}. Rename or drop one.")
        if self._pandas is None:
            return _from_narwhals(self._other.get_column(str(name))).rename(name)
        if name in self._pandas.columns:
            return self._pandas[name].reset_index(drop=True)
        return self.level(name)

    def level(self, level: Hashable) -> pd.Series:
        """A level of the index, indexed by row number."""
        return pd.Series(self.index.get_level_values(level))

    def unknown(self, name: Hashable) -> PanelError:
        """The error for a column that is not there."""
        only = str(self.columns[0]) if len(self.columns) == 1 else ""
        if any(separator in only for separator in ";\t|,"):
            hint = f"They have the one column {only!r}: read the file again with the right `sep`."
        elif any(str(column).startswith("Unnamed: ") for column in self.columns[1:]):
            hint = (
                f"{suggestion(name, self.columns)} If the file has a title above its header, read it with `skiprows`."
            )
        else:
            hint = suggestion(name, self.columns)
        return PanelError(f"The data have no column {name!r}. {hint}")


def _from_narwhals(column: Any) -> pd.Series:
    """Convert through NumPy, so that polars needs no pyarrow."""
    import narwhals as nw

    dtype = column.dtype
    if dtype == nw.Decimal:
        column = column.cast(nw.Float64)
    if dtype == nw.Enum:
        return pd.Series(pd.Categorical(column.to_list(), categories=list(dtype.categories), ordered=True))
    if dtype == nw.Categorical:
        return pd.Series(column.to_list(), dtype="category")
    if dtype == nw.Datetime and dtype.time_zone is not None:
        instants = pd.Series(column.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy())
        return instants.dt.tz_localize("UTC").dt.tz_convert(dtype.time_zone)
    return pd.Series(column.to_numpy())


def formula_column(column: pd.Series, *, as_category: bool) -> pd.Series:
    """A column as a formula should see it: float64, boolean, categorical or text.

    Integers become floats, since their powers overflow silently, unless the formula asks for categories.
    """
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        if not as_category and len(dtype.categories) > 20 and dtype.categories.inferred_type == "string":
            _refuse_numbers_as_text(column.name, pd.Series(dtype.categories))
        return column
    if dtype == np.dtype(bool):
        return column
    if dtype.kind in "iufb":
        if as_category and dtype.kind in "iub":
            return column.astype("category")
        return column if dtype == np.float64 else _floats(column)
    if as_category:
        return column.astype(object)
    distinct = pd.Series(column.dropna().unique())
    if all(isinstance(value, numbers.Real | Decimal | np.bool_) for value in distinct):
        return _floats(column)
    if not all(isinstance(value, str | numbers.Real) for value in distinct):
        raise PanelError(
            f"Column {column.name!r} holds {type(distinct.iloc[0]).__name__} values, which are not real numbers. "
            f"Convert it, or write C({column.name}) for dummies."
        )
    _refuse_numbers_as_text(column.name, distinct.astype(str))
    if len(distinct) > _MOST_IMPLICIT_LEVELS:
        raise PanelError(
            f"Column {column.name!r} is text with {len(distinct):,} distinct values, such as {distinct.iloc[0]!r}. "
            f"Convert it to numbers, or write C({column.name}) if you do want that many dummies."
        )
    return column.astype(object).where(column.notna(), np.nan)


def _floats(column: pd.Series) -> pd.Series:
    return pd.Series(column.to_numpy(np.float64, na_value=np.nan), name=column.name)


def _refuse_numbers_as_text(name: Hashable, distinct: pd.Series) -> None:
    if distinct.str.fullmatch(_NUMBER_LIKE).mean() < 0.5:
        return
    unreadable = distinct[pd.to_numeric(distinct, errors="coerce").isna()]
    cause = f", because of values such as {listing(map(repr, unreadable), 3)}" if len(unreadable) else ""
    raise PanelError(
        f"Column {name!r} looks numeric but is stored as text{cause}. Convert it with pandas.to_numeric, or read "
        f"the file with `na_values`, `thousands` or `decimal`. If its values are categories, write C({name})."
    )


def resolution(column: pd.Series) -> float:
    """The relative rounding error with which a column was stored."""
    dtype = getattr(column.dtype, "numpy_dtype", column.dtype)
    return float(np.finfo(dtype if getattr(dtype, "kind", "") == "f" else np.float64).eps)


def near_duplicates(labels: pd.Index) -> list[str]:
    """Groups of text labels that differ only in case or in surrounding spaces."""
    if labels.inferred_type not in ("string", "mixed", "mixed-integer"):
        return []
    folded = labels.astype(str).str.strip().str.casefold()
    clashing = folded.duplicated(keep=False)
    groups = pd.Series(labels[clashing]).groupby(folded[clashing].to_numpy())
    return [" and ".join(map(repr, group)) for _, group in groups]
