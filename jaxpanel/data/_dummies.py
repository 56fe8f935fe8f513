"""Turn evaluated factors into columns. Formulaic codes those with categories or several columns."""

import functools
import math
import numbers
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.materializers import PandasMaterializer
from formulaic.materializers.types import FactorValues
from formulaic.parser.types import Factor, Term
from jaxtyping import Bool, Float

from jaxpanel._errors import PanelError, listing
from jaxpanel.data._columns import refuse_numbers_as_text
from jaxpanel.data._memory import check_memory

Values: TypeAlias = dict[str, Float[np.ndarray, "n"]]
"""Columns by name."""

_MOST_IMPLICIT_LEVELS = 100
_INTERCEPT = Term([Factor("1", eval_method="literal")])


def as_factor(name: str, value: Any, usable: Bool[np.ndarray, "n"], state: dict[str, Any]) -> Any:
    """What an expression gave as a float array, as categories or as several columns, once it is checked.

    Categories get their levels from the usable rows. `state` keeps those, for new rows.
    """
    metadata = value.__formulaic_metadata__ if isinstance(value, FactorValues) else None
    raw = value if metadata is None else value.__wrapped__
    shape = np.shape(next(iter(raw.values()), ()) if isinstance(raw, dict) else raw)
    moved = isinstance(raw, pd.Series | pd.DataFrame) and not raw.index.equals(pd.RangeIndex(len(usable)))
    if shape[:1] != usable.shape or len(shape) > 2 or moved:
        raise PanelError(f"{name} does not give one value for each row, in the rows' order.")
    if isinstance(raw, dict) or len(shape) == 2:
        return value
    column = pd.Series(raw, copy=False)
    declared = metadata is not None and metadata.kind is Factor.Kind.CATEGORICAL
    if not declared and "levels" not in state:
        column = column.infer_objects() if column.dtype == object else column
        if column.dtype.kind in "iufb" or (column.dtype == object and _all(column, numbers.Real | np.bool_)):
            return column.to_numpy() if column.dtype == np.float64 else column.to_numpy(np.float64, na_value=np.nan)
    if "levels" not in state:
        state["levels"] = _levels(name, column[usable].dropna(), declared)
    codes = state["levels"].get_indexer(column)
    if (unseen := (codes < 0) & usable & column.notna().to_numpy()).any():
        raise PanelError(f"{name} has categories that the fit did not see: {listing(column[unseen].unique())}.")
    categories = pd.Series(pd.Categorical.from_codes(codes, state["levels"]))
    return FactorValues(categories, metadata=metadata) if declared else categories


def _all(column: pd.Series | pd.Index, kind: Any) -> bool:
    return all(isinstance(value, kind) for value in column.dropna())


def _levels(name: str, used: pd.Series, declared: bool) -> pd.Index:
    explicit = isinstance(used.dtype, pd.CategoricalDtype)
    if not (declared or explicit) and (used.dtype.kind in "Mmc" or not _all(used[:1000], str | numbers.Real)):
        raise PanelError(
            f"{name} holds {type(used.iloc[0]).__name__} values, which are not real numbers. Convert it, or write "
            f"C({name}) for dummies."
        )
    levels = used.cat.categories[np.unique(used.cat.codes)] if explicit else pd.factorize(used, sort=True)[1]
    if not (declared or explicit):
        refuse_numbers_as_text(name, levels)
    if not declared and len(levels) > _MOST_IMPLICIT_LEVELS:
        raise PanelError(
            f"{name} is text or categorical with {len(levels):,} distinct values, such as {listing(levels, 2)}. "
            f"Convert it to numbers, or write C({name}) if you do want that many dummies."
        )
    whole = levels.dtype.kind == "f" and (np.abs(levels) <= 2**53).all() and (levels % 1 == 0).all()
    return levels.astype(np.int64) if whole else levels


def _categories(value: Any) -> pd.Series | None:
    raw = value.__wrapped__ if isinstance(value, FactorValues) else value
    return raw if isinstance(raw, pd.Series) else None


def term_columns(terms: Sequence[Any], factors: Mapping[str, Any], n_rows: int) -> dict[Any, Values]:
    """Each term's columns. Dummies leave out a base level, as beside an intercept, and are NaN without a level."""
    parts: dict[Any, list[Any]] = {term: [factors.get(factor.expr) for factor in term.factors] for term in terms}
    if all(type(value) is np.ndarray and value.ndim == 1 for values in parts.values() for value in values):
        with np.errstate(all="ignore"):
            return {term: {plain_name(term): functools.reduce(np.multiply, values)} for term, values in parts.items()}

    categories = {name: found for name, value in factors.items() if (found := _categories(value)) is not None}
    sizes = {name: len(found.cat.categories) for name, found in categories.items()}
    width = sum(math.prod(sizes.get(factor.expr, 1) for factor in term.factors) for term in terms)
    check_memory(5.0 * n_rows * width, f"A design with {width:,} columns of dummies", "Use fewer categories.")
    filled = dict(factors)
    for name, found in categories.items():
        if not sizes[name]:
            raise PanelError(f"{name} has no category in the rows used.")
        filled[name] = found.fillna(found.cat.categories[0])
        if isinstance(factors[name], FactorValues):
            filled[name] = FactorValues(filled[name], metadata=factors[name].__formulaic_metadata__)
    columns = dict(zip(terms, _coded(terms, filled, n_rows), strict=True))
    for term, named in columns.items():
        for found in (categories[factor.expr] for factor in term.factors if factor.expr in categories):
            if found.hasnans:
                named.update({name: np.where(found.isna(), np.nan, values) for name, values in named.items()})
    return columns


def plain_name(term: Any) -> str:
    """The name of a term that is one numeric column."""
    return ":".join(factor.expr for factor in term.factors)


def _coded(terms: Sequence[Any], factors: Mapping[str, Any], n_rows: int) -> list[Values]:
    """Hand formulaic the factors' values to look up, so that nothing is evaluated twice."""
    lookups = (
        Term(
            [Factor(factor.expr, eval_method="lookup") if factor.expr in factors else factor for factor in term.factors]
        )
        for term in terms
    )
    spec = ModelSpec(SimpleFormula([_INTERCEPT, *lookups], _ordering="none"), na_action="ignore")
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("error", DataMismatchWarning)
            matrix = PandasMaterializer(pd.DataFrame(index=pd.RangeIndex(n_rows)), factors).get_model_matrix(spec)
        structure = matrix.model_spec.structure[1:]
        return [{name: matrix[name].to_numpy(np.float64) for name in part.columns} for part in structure]
    except (FormulaicError, DataMismatchWarning, ValueError, TypeError) as error:
        reason = str(error).partition(". They are being")[0]
        raise PanelError(f"The formula's terms could not be turned into numbers: {reason}") from error
