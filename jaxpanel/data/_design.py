"""Evaluate a formula's terms on a frame, and work out which rows are usable."""

import builtins
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.materializers import PandasMaterializer
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS, stateful_transform
from jaxtyping import Bool, Float

from jaxpanel._errors import PanelError, suggestion
from jaxpanel.data._expressions import Expression, Gaps
from jaxpanel.data._formula import expressions
from jaxpanel.data._frames import Frame, formula_column, resolution
from jaxpanel.data._index import RowIndex
from jaxpanel.data._memory import check_memory

_INTERCEPT = Term([Factor("1", eval_method="literal")])


def _skipping_missing(transform: Any) -> Any:
    """Formulaic's `center` and `scale` turn one missing value into a column of them."""

    @stateful_transform
    def skipping(data: Any, *args: Any, _state: Any = None, **kwargs: Any) -> np.ndarray:
        values = np.array(data, np.float64)
        finite = np.isfinite(values)
        values[finite] = transform(values[finite], *args, _state=_state, **kwargs)
        return values

    return skipping


_OVERRIDES = {name: _skipping_missing(TRANSFORMS[name]) for name in ("center", "scale")}


class Evaluated(NamedTuple):
    """Terms as columns, with one value for each labelled row."""

    columns: dict[Any, dict[str, Float[np.ndarray, "n"]]]
    """For each term, its columns by formulaic's names."""
    spec: Any
    """Formulaic's record of the levels and transforms, for evaluating new rows."""


class Evaluator:
    """The columns that some terms use, read and checked once."""

    def __init__(
        self, frame: Frame, terms: Sequence[Any], namespace: Mapping[str, Any], index: RowIndex | None
    ) -> None:
        self._index = index
        self._context = {**namespace, **_OVERRIDES, **({} if index is None else {"lag": index.lag, "diff": index.diff})}
        factors = [factor for term in terms for factor in expressions(term)]
        categorical = {name for factor in factors for name in factor.values(inside="C")}
        columns, self._resolutions = {}, {}
        for factor in factors:
            for name in self._column_names(factor, frame):
                if name not in columns:
                    column = frame.column(name)
                    if index is not None and index.labelled is not None:
                        column = column[index.labelled].reset_index(drop=True)
                    self._resolutions[name] = resolution(column)
                    columns[name] = formula_column(column, as_category=name in categorical)
        rows = len(frame) if index is None else len(index.unit)
        self._frame = pd.DataFrame(columns, index=pd.RangeIndex(rows), copy=False)
        levels = sum(
            column.nunique() for name, column in columns.items() if name in categorical or column.dtype.kind == "O"
        )
        check_memory(5.0 * rows * levels, f"A design with {levels:,} dummies", "Use fewer categories.")

    def _column_names(self, factor: Expression, frame: Frame) -> list[str]:
        known = {*self._context, *TRANSFORMS, *dir(builtins)}
        for name in factor.functions():
            if name in ("lag", "diff") and self._index is None:
                raise PanelError(f"{factor.text} cannot be computed for new points. Give it as a column of that name.")
            if name not in known:
                raise PanelError(
                    f"The formula calls an unknown function {name!r}. {suggestion(name, [*self._context, *TRANSFORMS])}"
                )
        names = [name for name in factor.values() if name in frame]
        for name in factor.values():
            if name not in frame and (not names or name not in known):
                raise frame.unknown(next((other for other in factor.values() if other not in known), name))
        return names

    def gaps(self, term: Any) -> Gaps:
        """The rows in which a term lacks an input."""
        parts = [factor.gaps(self._frame, self._index, self._context) for factor in expressions(term)]
        return Gaps(*(np.logical_or.reduce(side) for side in zip(*parts, strict=True)))

    def resolution(self, term: Any) -> float:
        """The relative rounding error of the coarsest column in a term."""
        return max(self._resolutions.get(name, 0.0) for factor in expressions(term) for name in factor.values())

    def evaluate(self, terms: Sequence[Any], usable: Bool[np.ndarray, "n"], spec: Any = None) -> Evaluated:
        """The terms' columns. Dummies get their levels from the usable rows, and are NaN in the others."""
        fresh = spec is None
        if fresh:
            spec = ModelSpec(SimpleFormula([_INTERCEPT, *terms], _ordering="none"), na_action="ignore")
        matrix = self._materialize(self._frame, spec, set())
        if any(kind is Factor.Kind.CATEGORICAL for kind, _ in matrix.model_spec.encoder_state.values()):
            frame = self._frame.copy(deep=False)
            for name, column in frame.items() if fresh else ():
                if isinstance(column.dtype, pd.CategoricalDtype):
                    frame[name] = column.cat.set_categories(
                        column[usable].cat.remove_unused_categories().cat.categories
                    )
            spec = ModelSpec(spec.formula) if fresh else spec.update(na_action="drop")
            matrix = self._materialize(frame, spec, set(np.flatnonzero(~usable).tolist()))
        spec, table = matrix.model_spec, matrix.__wrapped__
        table = table if len(table) == len(self._frame) else table.reindex(self._frame.index)
        try:
            columns = {
                part.term: {name: table[name].to_numpy(np.float64) for name in part.columns}
                for part in spec.structure[1:]
            }
        except (TypeError, ValueError) as error:
            raise PanelError(f"A term of the formula does not give numbers: {error}") from error
        return Evaluated(columns, spec)

    def _materialize(self, frame: pd.DataFrame, spec: Any, drop: set[int]) -> Any:
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.filterwarnings("error", message="Data has categories outside")
                return PandasMaterializer(frame, context=self._context).get_model_matrix(spec, drop_rows=drop)
        except (FormulaicError, Warning, ValueError, TypeError) as error:
            raise PanelError(f"The formula could not be evaluated: {error}") from error
