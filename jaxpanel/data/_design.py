"""Evaluate a formula's terms on a frame."""

import builtins
import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS, stateful_transform
from jaxtyping import Bool

from jaxpanel._errors import PanelError, suggestion
from jaxpanel.data._columns import EPSILON, cancellation, formula_column, quoted, resolution
from jaxpanel.data._dummies import Values, as_factor, term_columns
from jaxpanel.data._expressions import Expression, Gaps, called, either
from jaxpanel.data._formula import expressions
from jaxpanel.data._frames import Frame
from jaxpanel.data._index import RowIndex

_SCALINGS = ("center", "scale", "standardize")
_BASES = ("poly", "bs", "cr", "cs", "cc")


class Evaluated(NamedTuple):
    """Terms as columns, with one value for each labelled row."""

    columns: dict[Any, Values]
    """For each term, its columns by formulaic's names."""
    spec: dict[str, dict[str, Any]]
    """For each factor, the levels, means and knots that it learnt, for evaluating new rows."""


def _learning_from(usable: Bool[np.ndarray, "n"], name: str) -> Any:
    """A transform that learns its mean or knots from the usable rows alone, as if the others were deleted."""

    @stateful_transform
    def transform(data: Any, *args: Any, _state: Any = None, **kwargs: Any) -> Any:
        values = np.asarray(data, np.float64)
        if name in _BASES and np.isinf(values[usable]).any():
            raise PanelError("its argument is infinite in some rows, as the log of zero would be.")
        if not _state:
            TRANSFORMS[name](values[usable & np.isfinite(values)], *args, _state=_state, **kwargs)
        # A lag may still want the scaled value in another row, but that row may lie outside a spline's knots.
        values = values if name in _SCALINGS else np.where(usable, values, np.nan)
        return TRANSFORMS[name](values, *args, _state=_state, **kwargs)

    return transform


class Evaluator:
    """The columns that some terms use, read and checked once. Without an index the rows are new points."""

    def __init__(
        self, frame: Frame, terms: Sequence[Any], namespace: Mapping[str, Any], index: RowIndex | None
    ) -> None:
        self._index, self._n_rows = index, len(frame) if index is None else len(index.cell)
        self._context = {**TRANSFORMS, **namespace, **({} if index is None else {"lag": index.lag, "diff": index.diff})}
        self._factors = {factor.text: self._given(factor, frame) for term in terms for factor in expressions(term)}
        in_arithmetic = {name for factor in self._factors.values() for name in factor.values(labels=False)}
        self._columns: dict[str, pd.Series] = {}
        self._resolutions: dict[str, float] = {}
        self._cancellations: dict[str, float] = {}
        names = [name for factor in self._factors.values() for name in self._column_names(factor, frame)]
        for name in dict.fromkeys(names):
            column = frame.column(name)
            if index is not None and index.labelled is not None:
                column = column[index.labelled].reset_index(drop=True)
            self._resolutions[name] = resolution(column)
            self._columns[name] = formula_column(column, as_labels=name not in in_arithmetic)

    def _given(self, factor: Expression, frame: Frame) -> Expression:
        """New points have no past, so a factor with a lag must come as a column of its own."""
        if self._index is not None or not {"lag", "diff"} & set(factor.functions()):
            return factor
        for name in map(str, frame.columns):
            if "".join(name.split()) == "".join(factor.text.split()):
                return Expression(name, lookup=True)
        raise PanelError(f"{factor.text} cannot be computed for new points. Give it as a column of that name.")

    def _column_names(self, factor: Expression, frame: Frame) -> list[str]:
        known = {*self._context, *dir(builtins)}
        for name in factor.functions():
            if name not in known:
                raise PanelError(f"The formula calls an unknown function {name!r}. {suggestion(name, self._context)}")
        names = [name for name in factor.values() if name in frame]
        others = [name for name in factor.values() if name not in names]
        # A factor without any column must have meant one, even by a name that Python knows, such as `id`.
        for name in [name for name in others if name not in known] or ([] if names else others[-1:]):
            for column in map(str, frame.columns):
                if column != name and not column.isidentifier() and name in column and column in factor.text:
                    raise PanelError(f"In {factor.text}, write the column {column!r} in backticks: {quoted(column)}.")
            raise frame.unknown(name)
        if not names:
            raise PanelError(f"{factor.text} uses no column of the data.")
        return names

    def gaps(self, term: Any) -> Gaps:
        """The rows in which a term lacks an input."""
        factors = (self._factors[factor.text] for factor in expressions(term))
        return either([factor.gaps(self._columns, self._index, self._context) for factor in factors], self._n_rows)

    def resolution(self, term: Any) -> float:
        """The relative rounding error of an evaluated term, from its coarsest column and its differencing."""
        return max(
            self._resolutions.get(name, EPSILON) * self._cancellations.get(factor.text, 1)
            for factor in expressions(term)
            for name in factor.values()
        )

    def evaluate(self, terms: Sequence[Any], usable: Bool[np.ndarray, "n"], spec: Any = None) -> Evaluated:
        """The terms' columns, which mean something in the usable rows. `spec` is from an earlier evaluation."""
        spec = {} if spec is None else spec
        values = {}
        for text in dict.fromkeys(factor.text for term in terms for factor in expressions(term)):
            factor, state = self._factors[text], spec.setdefault(text, {})
            own = {name: _learning_from(usable, name) for name in factor.functions() if name in (*_SCALINGS, *_BASES)}
            if called(factor.node) == "diff":
                own["diff"] = functools.partial(self._diff, text)
            value = factor.evaluate(self._columns, self._context | own, state)
            values[text] = as_factor(quoted(text) if factor.lookup else text, value, usable, state)
        return Evaluated(term_columns(terms, values, self._n_rows), spec)

    def _diff(self, text: str, x: Any, k: int = 1) -> pd.Series:
        differences = self._context["diff"](x, k)
        lost = cancellation(np.asarray(x, np.float64), differences.to_numpy())
        self._cancellations[text] = max(lost, self._cancellations.get(text, 1))
        return differences
