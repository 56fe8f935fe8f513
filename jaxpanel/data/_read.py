"""From a formula and a frame to a `Panel`."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Bool, Float, Int

from jaxpanel._errors import PanelError, counted, listing, warn
from jaxpanel.data._design import Evaluator
from jaxpanel.data._device import Placement, Precision, aligned_zeros
from jaxpanel.data._expressions import Gaps
from jaxpanel.data._formula import ParsedFormula, parse_formula, single_term
from jaxpanel.data._frames import Frame
from jaxpanel.data._index import Columns, RowIndex, index_rows
from jaxpanel.data._memory import check_memory
from jaxpanel.data._panel import Panel, Term

Values = dict[str, Float[np.ndarray, "n"]]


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
    index = index_rows(frame, unit, time)
    shared = [single_term(name, lookup=name in frame) for name in _common_names(common)]
    parts = list(dict.fromkeys(part for term in parsed.terms for part in term.parts))
    if parsed.outcome in parts:
        raise PanelError(f"The outcome {parsed.outcome} is also a regressor.")

    evaluator = Evaluator(frame, [parsed.outcome, *parts, *shared], parsed.namespace, index)
    gaps = {parsed.as_typed(str(term), term): evaluator.gaps(term) for term in (parsed.outcome, *parts, *shared)}
    usable = ~np.logical_or.reduce([gap.missing for gap in gaps.values()])
    _check_rows(usable, gaps)
    groups = [evaluator.evaluate(terms, usable) if terms else None for terms in ([parsed.outcome], parts, shared)]
    outcome, columns, factors = (_named(parsed, {} if group is None else group.columns) for group in groups)
    if (
        list(outcome) != [parsed.as_typed(str(parsed.outcome), parsed.outcome)] and any("[" in name for name in outcome)
    ) or len(outcome) != 1:
        raise PanelError(f"The outcome {parsed.outcome} must be one numeric column.")

    usable, notes = _usable_rows(usable, gaps, outcome | columns | factors, index)
    if difference:
        earlier = index.earlier(1)
        outcome, columns, factors = (
            {name: _differenced(v, earlier, usable) for name, v in group.items()}
            for group in (outcome, columns, factors)
        )
        usable = usable & (earlier >= 0) & usable[earlier]
        notes.append(
            "All variables are in first differences, which costs each unit its first row and the row after any gap."
        )
        _check_rows(usable, {"the first difference": Gaps(~usable, ~usable)})

    names = tuple(columns)
    spans = (
        {}
        if groups[1] is None
        else {
            part: [names.index(parsed.as_typed(name, part)) for name in found]
            for part, found in groups[1].columns.items()
        }
    )
    terms = tuple(_term(term, spans) for term in parsed.terms)
    stored = {column: evaluator.resolution(part) for part, span in spans.items() for column in span}
    units, periods, cells = _compact(index, usable)
    notes += _shape_notes(index, units, periods)
    shape = (int(units.sum()), int(periods.sum()))
    check_memory(
        4.0 * shape[0] * shape[1] * (len(names) + 1),
        f"A panel of {shape[0]:,} x {shape[1]:,} with {len(names):,} regressors",
        "Fit fewer units, periods or regressors.",
    )
    return Panel(
        y=_on_grid(list(outcome.values()), usable, cells, shape)[:, :, 0],
        x=_on_grid(list(columns.values()), usable, cells, shape),
        mask=None
        if len(cells) == shape[0] * shape[1]
        else np.bincount(cells, minlength=shape[0] * shape[1]).reshape(shape) > 0,
        common=_by_period(factors, usable, cells % shape[1], index) if factors else None,
        positions=index.positions[periods],
        units=index.units[units],
        periods=index.periods[periods],
        cells=_spread(_spread(cells, usable), index.labelled),
        row_labels=frame.index,
        outcome=next(iter(outcome)),
        names=names,
        common_names=tuple(factors),
        terms=terms,
        resolutions=tuple(stored[column] for column in range(len(names))),
        formula=parsed,
        spec=None if groups[1] is None else groups[1].spec,
        notes=(*index.notes, *notes),
        placement=placement,
    )


def _common_names(common: object) -> list[str]:
    names = [common] if isinstance(common, str) else common
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise PanelError("`common` takes the name of a column, or a list of names.")
    return list(dict.fromkeys(names))


def _named(parsed: ParsedFormula, columns: dict[Any, Values]) -> Values:
    return {parsed.as_typed(name, term): values for term, found in columns.items() for name, values in found.items()}


def _term(term: Any, spans: dict[Any, list[int]]) -> Term:
    columns = tuple(column for part in term.parts for column in spans[part])
    if not columns:
        raise PanelError(f"{term.label} takes only one value in the rows used, or repeats another term. Remove it.")
    if term.options is not None and (len(columns) != len(term.parts) or len(set(columns)) < len(columns)):
        raise PanelError(f"Each argument of {term.label} must be a different numeric variable.")
    return Term(term.label, columns, term.options)


def _check_rows(usable: Bool[np.ndarray, "n"], gaps: dict[str, Gaps]) -> None:
    if not usable.any():
        worst = max(gaps, key=lambda name: int(gaps[name].missing.sum()))
        raise PanelError(
            f"No row is usable: {worst} is missing in {gaps[worst].missing.sum():,} of {len(usable):,} rows. "
            "Lags and differences need periods that are adjacent on the time grid."
        )


def _usable_rows(
    complete: Bool[np.ndarray, "n"], gaps: dict[str, Gaps], values: Values, index: RowIndex
) -> tuple[Bool[np.ndarray, "n"], list[str]]:
    """Refuse infinite values, drop undefined ones too, and account for every dropped row."""
    notes, usable = [], complete
    edge = np.logical_or.reduce([gap.edge for gap in gaps.values()])
    if edge.any():
        notes.append(f"Lags and differences use up {counted(edge.sum(), 'row')} at the ends of the units' series.")
    if (lost := ~complete & ~edge).any():
        causes = [f"{name} ({count:,})" for name, gap in gaps.items() if (count := (gap.missing & lost).sum())]
        notes.append(
            warn(
                f"Dropped {counted(lost.sum(), 'row')} with a missing value in {listing(causes)}: "
                f"{index.describe(np.flatnonzero(lost))}."
            )
        )
    for name, column in values.items():
        if not (bad := ~np.isfinite(column) & complete).any():
            continue
        if (infinite := np.flatnonzero(np.isinf(column) & bad)).size:
            raise PanelError(
                f"{name} is infinite in {counted(len(infinite), 'row')} ({index.describe(infinite)}), as the log of "
                "zero or a division by zero would be. Drop those rows or change the term."
            )
        if (rows := np.flatnonzero(bad & usable)).size:
            notes.append(
                warn(
                    f"Dropped {counted(len(rows), 'row')} where {name} is undefined, as the log of a negative number "
                    f"is: {index.describe(rows)}."
                )
            )
            usable = usable & ~bad
            _check_rows(usable, {name: Gaps(bad, bad)})
    return usable, notes


def _differenced(
    values: Float[np.ndarray, "n"], earlier: Int[np.ndarray, "n"], usable: Bool[np.ndarray, "n"]
) -> Float[np.ndarray, "n"]:
    known = np.where(usable, values, 0)
    return known - known[earlier]


def _compact(
    index: RowIndex, usable: Bool[np.ndarray, "n"]
) -> tuple[Bool[np.ndarray, "N"], Bool[np.ndarray, "T"], Int[np.ndarray, "used"]]:
    """The units and periods that keep a row, and each usable row's cell in their grid."""
    if usable.all():
        return np.ones(len(index.units), bool), np.ones(len(index.periods), bool), index.cell
    unit, period = index.unit[usable], index.period[usable]
    units, periods = (
        np.bincount(unit, minlength=len(index.units)) > 0,
        np.bincount(period, minlength=len(index.periods)) > 0,
    )
    return units, periods, (np.cumsum(units) - 1)[unit] * periods.sum() + (np.cumsum(periods) - 1)[period]


def _shape_notes(index: RowIndex, units: Bool[np.ndarray, "N"], periods: Bool[np.ndarray, "T"]) -> list[str]:
    for kept, labels, noun in ((units, index.units, "unit"), (periods, index.periods, "period")):
        if kept.sum() < 2:
            raise PanelError(
                f"The usable rows have only one {noun} ({labels[kept][0]}). A panel needs several units and periods."
            )
    notes = []
    if not units.all():
        notes.append(
            warn(f"Left out {counted((~units).sum(), 'unit')} with no usable row: {listing(index.units[~units])}.")
        )
    skipped = np.diff(index.positions[periods]) - 1
    if skipped.any():
        after = listing(index.periods[periods][:-1][skipped > 0], 3)
        notes.append(
            f"No unit is observed in {counted(skipped.sum(), 'period')} of the time grid (after {after}). Lags and "
            "HAC weights count these as time that passed."
        )
    return notes


def _on_grid(
    columns: list[Float[np.ndarray, "n"]],
    usable: Bool[np.ndarray, "n"],
    cells: Int[np.ndarray, "used"],
    shape: tuple[int, int],
) -> Float[np.ndarray, "N T k"]:
    grid = aligned_zeros((shape[0] * shape[1], len(columns)))
    in_order = len(cells) == len(grid) and bool((cells[1:] > cells[:-1]).all())
    for number, column in enumerate(columns):
        grid[slice(None) if in_order else cells, number] = column if len(cells) == len(column) else column[usable]
    return grid.reshape(*shape, len(columns))


def _spread(cells: Int[np.ndarray, "k"], kept: Bool[np.ndarray, "n"] | None) -> Int[np.ndarray, "n"]:
    if kept is None or len(cells) == len(kept):
        return cells
    every = np.full(len(kept), -1)
    every[kept] = cells
    return every


def _by_period(
    factors: Values, usable: Bool[np.ndarray, "n"], period: Int[np.ndarray, "used"], index: RowIndex
) -> Float[np.ndarray, "T q"]:
    table = np.full((period.max() + 1, len(factors)), -np.inf)
    for number, (name, column) in enumerate(factors.items()):
        values = column[usable]
        np.maximum.at(table[:, number], period, values)
        differs = table[period, number] - values > 1e-9 * np.ptp(values) + 1e-14 * np.abs(values)
        if differs.any():
            raise PanelError(
                f"{name} is listed in `common` but differs between units "
                f"({index.describe(np.flatnonzero(usable)[differs], 1)}). An observed common factor has one value in "
                "each period; put other variables in the formula."
            )
    return table
