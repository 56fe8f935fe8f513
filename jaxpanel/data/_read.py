"""From a formula and a frame to a `Panel`."""

import math
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Bool, Float, Int

from jaxpanel._errors import PanelError, warn
from jaxpanel.data._columns import cancellation
from jaxpanel.data._design import Evaluated, Evaluator
from jaxpanel.data._device import Placement, Precision, aligned_zeros
from jaxpanel.data._dummies import Values, plain_name
from jaxpanel.data._formula import ParsedFormula, ParsedTerm, parse_formula, single_term
from jaxpanel.data._frames import Frame
from jaxpanel.data._index import Columns, RowIndex, index_rows
from jaxpanel.data._labels import near_duplicates
from jaxpanel.data._memory import check_grid
from jaxpanel.data._panel import Panel, Term, compact_cells
from jaxpanel.data._rows import complete_rows, defined_rows, shape_notes

_ROWS_AT_ONCE = 2**14
"""So many rows of the grid stay in cache while each column is written."""


def read_panel(
    formula: str,
    data: Any,
    unit: Columns,
    time: Hashable,
    *,
    common: str | Sequence[str] = (),
    difference: bool = False,
    smooth: bool = False,
    regressors: bool = True,
    dtype: Precision = "float64",
    mesh: Mesh | None = None,
) -> Panel:
    """Evaluate a formula on a frame, drop and report the unusable rows, and lay the rest on a grid.

    Args:
        formula: The model.
        data: A pandas, polars or Arrow frame.
        unit: The column or columns that name the unit.
        time: The column that names the period.
        common: Columns or expressions that are the same for all units in a period.
        difference: Whether to take first differences of everything.
        smooth: Whether the estimator takes `s(...)` terms.
        regressors: Whether it needs at least one regressor.
        dtype: The precision to compute in. The panel itself is always held in float64.
        mesh: The devices to spread the units over.
    """
    placement = Placement(dtype, mesh)
    parsed, frame = parse_formula(formula), Frame(data)
    if not smooth and (curved := [term.label for term in parsed.terms if term.options is not None]):
        raise PanelError(f"This estimator takes no s(...) term such as {curved[0]}. Use sieve_cce or kernel_ridge.")
    if regressors and not parsed.terms:
        raise PanelError(f"The formula {formula!r} has no regressor.")
    parts = list(dict.fromkeys(part for term in parsed.terms for part in term.parts))
    if parsed.outcome in parts:
        raise PanelError(f"The outcome {parsed.label(parsed.outcome)} is also a regressor.")
    shared = [single_term(name, lookup=name in frame) for name in _common_names(common)]
    index = index_rows(frame, unit, time, 1 + len(parts))

    every = [parsed.outcome, *parts, *shared]
    evaluator = Evaluator(frame, every, parsed.with_names(shared), index)
    usable, notes = complete_rows({parsed.label(term): evaluator.gaps(term) for term in every}, index)
    while True:  # Levels and knots come from the usable rows, so evaluate again if more have to go.
        left, right, observed = (evaluator.evaluate(terms, usable) for terms in ([parsed.outcome], parts, shared))
        outcome, columns, factors = (_named(parsed, group) for group in (left, right, observed))
        usable, undefined = defined_rows(usable, outcome | columns | factors, index)
        notes += undefined
        if not undefined:
            break
    if list(left.columns[parsed.outcome]) != [plain_name(parsed.outcome)]:
        raise PanelError(f"The outcome {parsed.label(parsed.outcome)} must be one numeric column.")
    if "Intercept" in columns:
        raise PanelError("A regressor cannot be named 'Intercept'. The estimators add their own where they have one.")
    terms = tuple(_term(term, right) for term in parsed.terms)
    resolutions = [evaluator.resolution(part) for part, found in right.columns.items() for _ in found]
    notes += _level_notes(right)

    if difference:
        levels = columns
        usable, (outcome, columns, factors) = _differences(usable, (outcome, columns, factors), index)
        lost = (cancellation(levels[name], np.where(usable, columns[name], np.nan)) for name in columns)
        resolutions = [error * times for error, times in zip(resolutions, lost, strict=True)]
        notes.append(
            "All variables are in first differences, which costs each unit its first row and the row after any gap."
        )

    mask, units, periods, cells = _layout(index, usable)
    notes += shape_notes(index, units, periods)
    check_grid(mask.shape, 1 + len(columns), len(frame))
    places = None if index.in_order and mask.size == len(cells) and usable.all() else cells
    return Panel(
        y=_on_grid(outcome, places, mask.shape)[:, :, 0],
        x=_on_grid(columns, places, mask.shape),
        mask=None if mask.all() else mask,
        common=_by_period(factors, cells, mask.shape[1], index) if factors else None,
        positions=index.positions[periods],
        units=index.units[units],
        periods=index.periods[periods],
        cells=_with_unlabelled(cells, index.labelled),
        row_labels=frame.index,
        outcome=next(iter(outcome)),
        names=tuple(columns),
        common_names=tuple(factors),
        terms=terms,
        resolutions=tuple(resolutions),
        formula=parsed,
        spec=right.spec,
        notes=(*index.notes, *notes),
        placement=placement,
    )


def _common_names(common: object) -> list[str]:
    names = [common] if isinstance(common, str) else () if common is None else common
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise PanelError("`common` takes the name of a column, or a list of names.")
    return list(dict.fromkeys(names))


def _named(parsed: ParsedFormula, group: Evaluated) -> Values:
    pairs = [
        (parsed.as_typed(name, term), values) for term, found in group.columns.items() for name, values in found.items()
    ]
    if len(named := dict(pairs)) < len(pairs):
        raise PanelError("Two terms of the formula give columns of the same name. Rename one of their variables.")
    return named


def _term(term: ParsedTerm, regressors: Evaluated) -> Term:
    owners = [part for part, found in regressors.columns.items() for _ in found]
    columns = tuple(column for part in term.parts for column, owner in enumerate(owners) if owner == part)
    if not columns:
        raise PanelError(f"{term.label} takes only one value in the rows used, or repeats another term. Remove it.")
    numeric = all(list(regressors.columns[part]) == [plain_name(part)] for part in term.parts)
    if term.options is not None and not (numeric and len(set(columns)) == len(columns)):
        raise PanelError(f"Each argument of {term.label} must be a different numeric variable.")
    return Term(term.label, columns, term.options)


def _level_notes(regressors: Evaluated) -> list[str]:
    return [
        warn(f"Categories of {name} differ only in case or spaces, and get separate dummies: {clashes}.")
        for name, state in regressors.spec.items()
        if "levels" in state and (clashes := near_duplicates(state["levels"]))
    ]


def _differences(
    usable: Bool[np.ndarray, "n"], groups: Sequence[Values], index: RowIndex
) -> tuple[Bool[np.ndarray, "n"], list[Values]]:
    """The usable rows that follow a usable row, and each column's change since that row."""
    earlier = index.earlier(1)
    usable = usable & (earlier >= 0) & usable[earlier]
    if not usable.any():
        raise PanelError("No row is usable: first differences need periods that are adjacent in time.")
    with np.errstate(all="ignore"):
        return usable, [{name: values - values[earlier] for name, values in group.items()} for group in groups]


def _layout(
    index: RowIndex, usable: Bool[np.ndarray, "n"]
) -> tuple[Bool[np.ndarray, "n_kept t_kept"], Bool[np.ndarray, "N"], Bool[np.ndarray, "T"], Int[np.ndarray, "n"]]:
    """The mask over the units and periods that keep a row, which those are, and each row's cell or -1."""
    complete = usable.all()
    mask = np.ones(index.shape, bool) if complete and len(usable) == math.prod(index.shape) else index.mask(usable)
    units, periods = np.asarray(mask.any(1)), np.asarray(mask.any(0))
    if units.all() and periods.all():
        return mask, units, periods, index.cell if complete else np.where(usable, index.cell, -1)
    return mask[units].compress(periods, axis=1), units, periods, index.by_row(compact_cells(mask))


def _on_grid(
    columns: Values, places: Int[np.ndarray, "n"] | None, shape: tuple[int, ...]
) -> Float[np.ndarray, "N T k"]:
    grid = aligned_zeros((math.prod(shape) + 1, len(columns)))  # The spare last row takes the dropped rows.
    for start in range(0, len(next(iter(columns.values()), ())), _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        for number, column in enumerate(columns.values()):
            if places is None:
                grid[:-1][rows, number] = column[rows]
            else:
                grid[:, number][places[rows]] = column[rows]
    return grid[:-1].reshape(*shape, len(columns))


def _with_unlabelled(cells: Int[np.ndarray, "n"], labelled: Bool[np.ndarray, "rows"] | None) -> Int[np.ndarray, "rows"]:
    if labelled is None:
        return cells
    every = np.full(len(labelled), -1)
    every[labelled] = cells
    return every


def _by_period(
    factors: Values, cells: Int[np.ndarray, "n"], n_periods: int, index: RowIndex
) -> Float[np.ndarray, "T q"]:
    rows = np.flatnonzero(cells >= 0)
    period, table = cells[rows] % n_periods, np.full((len(factors), n_periods), -np.inf)
    for series, (name, column) in zip(table, factors.items(), strict=True):
        values = column[rows]
        np.maximum.at(series, period, values)
        if (differs := series[period] - values > 1e-9 * np.ptp(values) + 1e-14 * np.abs(values)).any():
            raise PanelError(
                f"{name} is listed in `common` but differs between units ({index.describe(rows[differs], 1)}). An "
                "observed common factor has one value in each period; put other variables in the formula."
            )
    return np.ascontiguousarray(table.T)
