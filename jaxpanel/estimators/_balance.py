"""Balanced panels: the check for estimators that need one, and the helper that makes one."""

from collections.abc import Hashable
from typing import Any, Literal

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jaxpanel._errors import PanelError, check_option, counted, listing, warn
from jaxpanel.data._design import Evaluator
from jaxpanel.data._formula import parse_formula
from jaxpanel.data._frames import Frame
from jaxpanel.data._index import Columns, RowIndex, index_rows
from jaxpanel.data._panel import Panel

_SHOWN = 5


def check_balanced(panel: Panel, model: str) -> None:
    """Refuse a panel with holes, and name them. `model` says what needs a balanced one."""
    if panel.mask is None:
        return
    short, count = np.flatnonzero(~panel.mask.all(1)), panel.mask.size - panel.nobs
    rows, periods = np.nonzero(~panel.mask[short[:_SHOWN]])
    holes = [f"{panel.units[i]} in {panel.periods[t]}" for i, t in zip(short[rows], periods[:_SHOWN], strict=False)]
    more = f" and {count - len(holes):,} more" * (count > len(holes))
    raise PanelError(
        f"{model} needs a balanced panel, and this one lacks {counted(count, 'cell')} in "
        f"{counted(len(short), 'unit')}: {', '.join(holes)}{more}. jaxpanel.balance(data, unit=..., time=..., "
        "formula=...) keeps a balanced part and says what it removed."
    )


def balance(
    data: Any,
    *,
    unit: Columns = None,
    time: Hashable = None,
    formula: str | None = None,
    drop: Literal["fewest", "units", "periods"] = "fewest",
) -> Any:
    """A balanced part of a frame, with a warning that says what was removed.

    Units that leave a panel early are seldom a random few, so compare the results with those of an estimator
    that takes the whole panel.

    Args:
        data: A pandas, polars or Arrow frame. The result is a new one of the same kind, in the same order.
        unit: The column or columns that name the unit.
        time: The column that names the period.
        formula: The model to be fitted. A row in which one of its terms is missing or not finite then counts
            as a hole, and the rows that only supply its lags are kept. Without it, only absent rows are holes.
        drop: `"units"` keeps the units that have every period, and `"periods"` the periods that have every
            unit. `"fewest"` keeps the run of consecutive periods whose complete units have the most rows.
    """
    check_option("drop", drop, ("fewest", "units", "periods"))
    frame = Frame(data)
    index = index_rows(frame, unit, time)
    usable, edge = _usable_rows(frame, index, formula)
    units, periods = _block(index.mask(usable), drop)
    if min(units.sum(), periods.sum()) < 2:
        advice = "Use an estimator that takes unbalanced panels" if drop == "fewest" else "Try drop='fewest'"
        raise PanelError(
            f"drop={drop!r} leaves {counted(units.sum(), 'unit')} and {counted(periods.sum(), 'period')}. {advice}."
        )
    fitted, periods = periods, _with_lags(periods, edge, index)
    if drop == "periods" and (lacking := periods & ~fitted & index.mask(usable).any(0) & (np.cumsum(fitted) > 0)).any():
        raise PanelError(
            f"drop='periods' cannot remove {listing(index.periods[lacking])}, which the formula's lags need. Use "
            "drop='fewest' or 'units'."
        )
    kept = np.zeros(len(frame), bool)
    kept[slice(None) if index.labelled is None else index.labelled] = index.by_row(units[:, None] & periods)
    if not kept.all():
        parts = ((~units, "unit", index.units), (~periods, "period", index.periods))
        removed = [
            f"{counted(gone.sum(), noun)} ({listing(labels[gone], 12)})" for gone, noun, labels in parts if gone.any()
        ]
        warn(
            f"Removed {(~kept).sum():,} of {len(kept):,} rows to balance the panel: "
            f"{' and '.join(removed) or 'those without labels'}. {units.sum():,} units and {periods.sum():,} periods "
            "remain."
        )
    if isinstance(data, pd.DataFrame):
        return data[kept].copy()
    import narwhals

    return narwhals.from_native(data, eager_only=True)[np.flatnonzero(kept)].to_native()


def _usable_rows(frame: Frame, index: RowIndex, formula: str | None) -> tuple[np.ndarray, np.ndarray]:
    """The rows in which every term is a number, and those whose lags lie outside their unit's series."""
    if formula is None:
        return np.ones(len(index.cell), bool), np.zeros(len(index.cell), bool)
    parsed = parse_formula(formula)
    terms = [parsed.outcome, *dict.fromkeys(part for term in parsed.terms for part in term.parts)]
    evaluator = Evaluator(frame, terms, parsed.namespace, index)
    missing, edge = (np.logical_or.reduce(side) for side in zip(*map(evaluator.gaps, terms), strict=True))
    if missing.all():
        raise PanelError("No row has a value for every term of the formula.")
    columns = [values for found in evaluator.evaluate(terms, ~missing).columns.values() for values in found.values()]
    return ~missing & np.isfinite(columns).all(0), np.asarray(edge)


def _block(grid: Bool[np.ndarray, "N T"], drop: str) -> tuple[Bool[np.ndarray, "N"], Bool[np.ndarray, "T"]]:
    """The units and the periods to keep. A unit or a period without any usable row never counts."""
    units, periods = np.asarray(grid.any(1)), np.asarray(grid.any(0))
    if drop == "periods":
        return units, np.asarray(grid[units].all(0))
    if drop == "fewest":
        places, runs, best = np.flatnonzero(periods), np.zeros(len(grid), int), (0, 0, 0)
        for end, place in enumerate(places, 1):
            runs = (runs + 1) * grid[:, place]
            complete, lengths = np.bincount(runs, minlength=end + 1)[::-1].cumsum()[::-1], np.arange(end + 1)
            rows = lengths * complete * ((lengths > 1) & (complete > 1))
            best = max(best, (rows.max(), end - rows[::-1].argmax(), end))  # Ties go to the longer, then later.
        periods = np.isin(np.arange(len(periods)), places[best[2] - best[1] : best[2]])
    return np.asarray(grid[:, periods].all(1)), periods


def _with_lags(periods: Bool[np.ndarray, "T"], edge: np.ndarray, index: RowIndex) -> Bool[np.ndarray, "T"]:
    """The periods, and as many before and after each as the formula's lags and leads reach."""
    unit, period = np.divmod(index.cell, len(index.periods))
    places, reach = pd.Series(index.positions[period]), []
    for end in ("min", "max"):
        whole, inner = (places[rows].groupby(unit[rows]).agg(end) for rows in (np.ones_like(edge), ~edge))
        reach.append(int((whole - inner).abs().min()))
    return np.isin(index.positions, index.positions[periods][:, None] + np.arange(-reach[0], reach[1] + 1))
