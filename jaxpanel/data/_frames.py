"""Read columns from pandas, polars and Arrow frames, without copying or changing the rest."""

import re
import unicodedata
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from jaxpanel._errors import PanelError, suggestion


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
        except narwhals.exceptions.DuplicateError:
            raise PanelError("The data have more than one column with the same name. Rename or drop one.") from None
        self.index = pd.RangeIndex(len(self._other))
        self.columns = list(self._other.columns)

    def __len__(self) -> int:
        return len(self.index)

    def __contains__(self, name: object) -> bool:
        return bool(self._named(name))

    def _named(self, name: object) -> list[Hashable]:
        """The columns of that name. Python respells some letters in an expression, and so do some file systems."""
        exact = [column for column in self.columns if column == name]
        return exact or [column for column in self.columns if _spelling(column) == _spelling(name)]

    def column(self, name: Hashable) -> pd.Series:
        """A column, indexed by row number."""
        found = self._named(name)
        if not found:
            raise self.unknown(name)
        if len(found) > 1:
            raise PanelError(f"The data have more than one column named {name!r}. Rename or drop one.")
        if self._pandas is None:
            values = _from_narwhals(self._other.get_column(str(found[0])))
        elif found[0] in self._pandas.columns:
            values = self._pandas[found[0]].array
        else:
            values = self.index.get_level_values(found[0]).array
        return pd.Series(values, name=name, copy=False)

    def unknown(self, name: Hashable) -> PanelError:
        """The error for a column that is not there, with the likely cause if a file was misread."""
        names = [str(column) for column in self.columns]
        hint = suggestion(name, self.columns) if names else "They have no columns at all."
        joined = [text for text in names if name in re.split(r'\s*[;|,\t"]\s*', text)]
        if name in [text.strip() for text in names]:
            hint += " To remove the spaces around the names, use data.rename(columns=str.strip)."
        elif joined or (len(names) == 1 and name in names[0].split()):
            hint = f"They have the column {(joined or names)[0]!r}: read the file again with the right `sep`."
        elif any(text.startswith("Unnamed: ") for text in names[1:]) or (len(names) == 1 and len(self)):
            hint += " If the file has a title above its header, read it with `skiprows`."
        return PanelError(f"The data have no column {name!r}. {hint}")


def _spelling(name: object) -> object:
    return unicodedata.normalize("NFKC", name) if isinstance(name, str) else name


def _from_narwhals(column: Any) -> Any:
    """Convert through NumPy, so that polars needs no pyarrow."""
    import narwhals as nw

    dtype = column.dtype
    if dtype == nw.Decimal:
        column = column.cast(nw.Float64)
    if dtype == nw.Enum:
        return pd.Categorical(column.to_list(), categories=list(dtype.categories), ordered=True)
    if dtype == nw.Categorical:  # Only Arrow's have an order of their own.
        return (
            column.to_native().to_pandas().array
            if column.implementation.is_pyarrow()
            else pd.Categorical(column.to_list())
        )
    if dtype == nw.Datetime and dtype.time_zone is not None:
        instants = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
        return pd.DatetimeIndex(instants, tz="UTC").tz_convert(dtype.time_zone)
    if dtype.is_integer() and column.null_count():  # As floats, long identifiers would run together.
        return pd.arrays.IntegerArray(column.fill_null(0).to_numpy(), column.is_null().to_numpy())
    return column.to_list() if dtype.is_nested() else np.asarray(column.to_numpy())
