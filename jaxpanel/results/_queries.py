"""Read what a user asks of a curve: which term or derivative, at which points, with which weights."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxpanel._errors import PanelError, counted, listing, suggestion, warn
from jaxpanel.data._frames import Frame
from jaxpanel.data._panel import Panel, Term
from jaxpanel.data._points import points_frame, read_points

COLUMNS = ("estimate", "std_error", "lower", "upper")


class Query(NamedTuple):
    """A curve, one term of it or a derivative, at some points."""

    frame: Frame | None
    """The user's points; None for the sample's rows."""
    points: Float[np.ndarray, "n d"]
    """For the sample's rows, every cell of the grid."""
    columns: tuple[int, ...]
    """The regressors that the answer depends on."""
    on: Float[np.ndarray, "terms"] | None
    direction: Float[np.ndarray, "d"] | None


def smooth_terms(panel: Panel) -> list[Term]:
    """The formula's `s(...)` terms."""
    return [term for term in panel.terms if term.options is not None]


def _squeezed(text: object) -> str:
    return "".join(str(text).split())


def find_term(panel: Panel, name: str) -> Term:
    """A term by its label, such as `s(x, knots=3)`, by `s(x)`, or by a variable in it."""
    for spellings in (
        lambda term: [term.label],
        lambda term: [f"s({','.join(panel.names[k] for k in term.columns)})"] * (term.options is not None),
        lambda term: [panel.names[k] for k in term.columns],
    ):
        found = [term for term in panel.terms if _squeezed(name) in map(_squeezed, spellings(term))]
        if len(found) == 1:
            return found[0]
        if found:
            raise PanelError(f"{name!r} is in several terms: {listing(term.label for term in found)}. Name one.")
    raise PanelError(f"The formula has no term {name!r}. {suggestion(name, [term.label for term in panel.terms])}")


def switches(panel: Panel, term: Term) -> Float[np.ndarray, "terms"]:
    """One for the term's part of the basis and zero for the rest, with the linear regressors first."""
    linear = [each is term for each in panel.terms if each.options is None for _ in each.columns]
    return np.array([*linear, *(each is term for each in smooth_terms(panel))], np.float64)


def curve_query(panel: Panel, points: Any, term: str | None) -> Query:
    """For the whole curve, or one term's."""
    if term is None:
        return _at(panel, points, tuple(range(len(panel.names))), None, None)
    found = find_term(panel, term)
    return _at(panel, points, found.columns, switches(panel, found), None)


def derivative_query(panel: Panel, variable: str | None, points: Any, *, additive: bool = True) -> Query:
    """For a derivative. If the curve is `additive`, the points need only the terms that hold the variable."""
    names = list(map(_squeezed, panel.names))
    if variable is None and len(names) == 1:
        variable = panel.names[0]
    if not isinstance(variable, str):
        raise PanelError(f"Name the regressor to differentiate by first: one of {listing(map(repr, panel.names), 12)}.")
    if _squeezed(variable) not in names:
        raise PanelError(f"The formula has no regressor {variable!r}. {suggestion(variable, panel.names)}")
    place = names.index(_squeezed(variable))
    columns = {k for term in panel.terms if place in term.columns or not additive for k in term.columns}
    return _at(panel, points, tuple(sorted(columns)), None, np.eye(len(names))[place])


def _at(panel: Panel, points: Any, columns: tuple[int, ...], on: Any, direction: Any) -> Query:
    if points is None:
        return Query(None, panel.x.reshape(-1, len(panel.names)), columns, on, direction)
    frame = points_frame(panel, points, columns)
    return Query(frame, read_points(panel, frame, columns), columns, on, direction)


def unit_ranges(panel: Panel) -> tuple[Float[np.ndarray, "N d"], Float[np.ndarray, "N d"]]:
    """The least and the greatest value of each regressor in each unit."""
    seen = panel.observed[:, :, None]
    return panel.x.min(1, where=seen, initial=np.inf), panel.x.max(1, where=seen, initial=-np.inf)


def outside(points: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Whether each coordinate lies beyond its range by more than rounding."""
    slack = 1e-9 * (high - low)
    return (points < low - slack) | (points > high + slack)


def warn_outside(panel: Panel, query: Query, smooth: Any, low: np.ndarray, high: np.ndarray, whose: str) -> None:
    """Warn of points at which a smooth term is extrapolated. The ranges broadcast against the points."""
    curved = [k for k in query.columns if any(k in group for group in smooth)]
    beyond = outside(query.points, low, high)[..., curved]
    if query.frame is not None and beyond.any():
        names = [panel.names[k] for place, k in enumerate(curved) if beyond[..., place].any()]
        warn(
            f"The curve is extrapolated, and can be far off, at {counted(beyond.any(-1).sum(), 'point')} outside "
            f"{whose} range of {listing(names)}."
        )


def labelled(panel: Panel, query: Query, columns: Any) -> pd.DataFrame:
    """`COLUMNS` for each point, indexed like the points or aligned with the input rows."""
    if query.frame is None:
        return pd.concat(list(map(panel.to_rows, columns, COLUMNS)), axis=1)
    return estimates_frame(columns, query.frame.index)


def estimates_frame(columns: Any, index: Any) -> pd.DataFrame:
    """`COLUMNS` under an index."""
    return pd.DataFrame(np.column_stack([np.ravel(column) for column in columns]), index, COLUMNS)


def with_interval(estimate: np.ndarray, error: np.ndarray, critical: Any) -> tuple[np.ndarray, ...]:
    """The values of `COLUMNS`."""
    return estimate, error, estimate - critical * error, estimate + critical * error


def averaging_weights(panel: Panel, weights: Callable[[pd.DataFrame], Any] | Any, query: Query) -> np.ndarray:
    """A weight for each of the query's points, from one for each row or from a function of the regressors."""
    used = panel.observed.ravel() if query.frame is None else np.ones(len(query.points), bool)
    if weights is None:
        return used.astype(np.float64)
    shares, rows = np.zeros(len(used)), np.arange(len(used))
    if callable(weights):
        weights, rows = weights(pd.DataFrame(query.points[used], columns=panel.names)), rows[used]
    elif query.frame is None:
        rows = panel.cells
    labels = panel.row_labels if query.frame is None else query.frame.index
    if rows is panel.cells and isinstance(weights, pd.Series) and not weights.index.equals(labels):
        raise PanelError("A series of weights must have the index of the data, in the same order.")
    try:
        shares[rows[rows >= 0]] = np.asarray(weights, np.float64).reshape(len(rows))[rows >= 0]
    except (TypeError, ValueError):
        raise PanelError(f"weights must give one number for each of the {len(rows):,} rows.") from None
    if not (np.isfinite(shares).all() and (shares >= 0).all() and shares.any()):
        raise PanelError("weights must be finite, not negative, and not all zero.")
    return shares
