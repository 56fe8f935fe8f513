"""New points at which to evaluate a fitted curve, in the columns of the fit's regressors."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxpanel._errors import PanelError, listing
from jaxpanel.data._design import Evaluator
from jaxpanel.data._formula import single_term
from jaxpanel.data._frames import Frame
from jaxpanel.data._panel import Panel


def points_frame(panel: Panel, points: Any, columns: Collection[int]) -> Frame:
    """A frame, a mapping of columns, or bare values of the needed regressors in the formula's order."""
    try:
        if isinstance(points, Mapping):
            points = pd.DataFrame(
                dict(zip(points, np.broadcast_arrays(*map(np.atleast_1d, points.values())), strict=True))
            )
        elif isinstance(points, list | tuple | range | float | int) or (
            hasattr(points, "__array__") and not hasattr(points, "columns")
        ):
            values = np.asarray(points, np.float64)
            points = pd.DataFrame(
                values.reshape(-1, 1) if values.ndim < 2 else values, columns=[panel.names[k] for k in columns]
            )
    except (TypeError, ValueError):
        names = listing([panel.names[k] for k in columns], 12)
        raise PanelError(f"points must be a frame, or columns of equal length, with values of {names}.") from None
    frame = Frame(points)
    if not len(frame):
        raise PanelError("points has no rows.")
    return frame


def read_points(panel: Panel, frame: Frame, columns: Collection[int]) -> Float[np.ndarray, "n d"]:
    """The regressors at the points. Those not in `columns` are set to an observed value.

    A column named like a regressor, such as `log(price)`, is taken as it is. Otherwise the formula's term is
    evaluated on the frame.
    """
    values = np.tile(panel.x[np.unravel_index(panel.observed.argmax(), panel.y.shape)], (len(frame), 1))
    for parsed, term in zip(panel.formula.terms, panel.terms, strict=True):
        spans = [term.columns] if term.options is None else [(column,) for column in term.columns]
        for part, span in zip(parsed.parts, spans, strict=True):
            if not set(span) & set(columns):
                continue
            if all(panel.names[k] in frame for k in span):
                found = [pd.to_numeric(frame.column(panel.names[k]), errors="coerce") for k in span]
            else:
                evaluator = Evaluator(frame, [part], panel.formula.namespace, None)
                complete = ~evaluator.gaps(part).missing
                evaluated = evaluator.evaluate([part], complete, panel.spec).columns[part]
                named = {panel.formula.as_typed(name, part): column for name, column in evaluated.items()}
                found = _columns_of(panel, part, span, named, frame, complete)
            values[:, span] = np.column_stack([pd.Series(column).to_numpy(float, na_value=np.nan) for column in found])
    if (bad := ~np.isfinite(values)).any():
        name = panel.names[int(bad.any(0).argmax())]
        raise PanelError(
            f"{name} is missing, infinite or not a number at the points {listing(frame.index[bad.any(1)])}."
        )
    return values


def _columns_of(
    panel: Panel, part: Any, span: tuple[int, ...], named: dict[str, Any], frame: Frame, complete: np.ndarray
) -> list[Any]:
    """A term's columns. Its dummies depend on the terms before it, so if they differ it is evaluated with those."""
    if any(panel.names[k] not in named for k in span):
        parts = list(dict.fromkeys(part for term in panel.formula.terms for part in term.parts))
        parts = parts[: parts.index(part) + 1]
        evaluated = Evaluator(frame, parts, panel.formula.namespace, None).evaluate(parts, complete, panel.spec)
        named = {panel.formula.as_typed(name, part): column for name, column in evaluated.columns[part].items()}
    return [np.where(complete, named[panel.names[k]], np.nan) for k in span]


def unit_labels(frame: Frame, units: pd.Index) -> pd.Index:
    """Each row's label, from the columns that `units` is named after."""
    columns = [frame.column(name) for name in units.names]
    return pd.Index(columns[0]) if len(columns) == 1 else pd.MultiIndex.from_arrays(columns)


def units_of_points(panel: Panel, frame: Frame) -> Int[np.ndarray, "n"] | None:
    """The position of each point's unit in the fit, or None if the points do not name one."""
    if not all(name is not None and name in frame for name in panel.units.names):
        return None
    labels = unit_labels(frame, panel.units)
    places = panel.units.get_indexer(labels)
    if (places < 0).any():
        raise PanelError(f"The fit has no curve for these units: {listing(labels[places < 0].unique())}.")
    return places


def read_common(panel: Panel, frame: Frame) -> Float[np.ndarray, "q"]:
    """The observed common factors in one new period."""
    values = []
    for name in panel.common_names:
        part = single_term(name, lookup=name in frame)
        evaluated = Evaluator(frame, [part], panel.formula.namespace, None).evaluate([part], np.ones(len(frame), bool))
        column = np.concatenate(list(evaluated.columns[part].values()))
        if len(column) != len(frame) or not np.isfinite(column).all() or np.ptp(column) > 1e-9 * np.abs(column).max():
            raise PanelError(
                f"The common factor {name} must be one finite number, the same in every row of the period."
            )
        values.append(column[0])
    return np.array(values)
