"""A column as a formula should see it, and the check for numbers that were read as text."""

import numbers
from collections.abc import Hashable
from decimal import Decimal

import numpy as np
import pandas as pd

from jaxpanel._errors import PanelError, listing
from jaxpanel.data._labels import factorize

EPSILON = float(np.finfo(np.float64).eps)

_FEW_CATEGORIES = 20
_NUMBER_LIKE = r"[\s(<>=\"'\-\u2212\u2013+$€£¥]*[.,]?\d[\d.,'\u2019_\s]*(?:[eE][-+]?\d+)?[\s)\"%$€£¥*-]*"
_PLACEHOLDER = r"(?i)\s*(?:\W*|\.[a-z]|#.*|n\.?[/ ]?[ad]\.?|nan|null|none|missing|[-+]?inf)\s*"


def formula_column(column: pd.Series, *, as_labels: bool) -> pd.Series:
    """A column as float64, booleans, categories, dates or objects, with NaN for what is missing or blank.

    Integers become floats, since their powers overflow silently. `as_labels` says that the formula does no
    arithmetic with the column, so text that looks like numbers is taken at its word.
    """
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        if dtype.categories.inferred_type != "string":
            return column
        if not as_labels and len(dtype.categories) > _FEW_CATEGORIES:
            refuse_numbers_as_text(column.name, dtype.categories)
        return column.cat.remove_categories(dtype.categories[dtype.categories.str.strip() == ""])
    if dtype.kind == "b" and not column.hasnans:
        return column.astype(bool)
    if dtype.kind in "iu" and as_labels and (column.abs() > 2**53).any():
        return column.astype(object)
    if dtype.kind in "iufb":
        return column if dtype == np.float64 else _series(column.to_numpy(np.float64, na_value=np.nan), column)
    if dtype.kind in "Mmc" or isinstance(dtype, pd.PeriodDtype):
        return column
    codes, labels = factorize(column)
    distinct = np.append(labels.to_numpy(object), np.nan)
    if all(isinstance(value, numbers.Real | Decimal | np.bool_) for value in distinct):
        return _series(distinct.astype(np.float64)[codes], column)
    if not as_labels:
        refuse_numbers_as_text(column.name, labels)
    return _series(distinct[codes], column)


def _series(values: np.ndarray, like: pd.Series) -> pd.Series:
    return pd.Series(values, dtype=values.dtype, name=like.name, copy=False)


def refuse_numbers_as_text(name: Hashable, distinct: pd.Index) -> None:
    """Raise if at least half of the distinct values, signs for "missing" aside, look like numbers."""
    text = pd.Series([str(value) for value in distinct[:100_000].tolist()], dtype=object)
    like_numbers = text.str.fullmatch(_NUMBER_LIKE)
    if not like_numbers.any() or like_numbers[~text.str.fullmatch(_PLACEHOLDER)].mean() < 0.5:
        return
    unreadable = distinct[pd.isna(pd.to_numeric(distinct.to_numpy(object), errors="coerce"))]
    cause = f"because of values such as {listing(map(repr, unreadable), 3)}"
    cause = cause if len(unreadable) else "as it is when a file has a row of units or notes"
    raise PanelError(
        f"Column {name!r} looks numeric but is stored as text, {cause}. Convert it with pandas.to_numeric, or read "
        f"the file with `na_values`, `thousands` or `decimal`. If its values are categories, write C({quoted(name)})."
    )


def quoted(name: Hashable) -> str:
    """A column's name as a formula must spell it."""
    return str(name) if str(name).isidentifier() else f"`{name}`"


def resolution(column: pd.Series) -> float:
    """The relative rounding error with which a column was stored."""
    dtype = getattr(column.dtype, "numpy_dtype", column.dtype)
    return max(EPSILON, float(np.finfo(dtype).eps)) if isinstance(dtype, np.dtype) and dtype.kind == "f" else EPSILON


def cancellation(levels: np.ndarray, differences: np.ndarray) -> float:
    """How many times larger the relative rounding error of differences is than that of their levels."""
    known = np.isfinite(differences)
    before, after = (float(np.abs(values[known]).sum()) for values in (levels, differences))
    return max(1.0, before / after) if after else 1.0
