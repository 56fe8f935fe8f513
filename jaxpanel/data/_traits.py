"""Variables that have one value for each unit."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxpanel._errors import PanelError, counted, listing, warn
from jaxpanel.data._design import Evaluator
from jaxpanel.data._formula import parse_formula
from jaxpanel.data._frames import Frame
from jaxpanel.data._points import unit_labels


def _unit_of_rows(frame: Frame, units: pd.Index) -> np.ndarray:
    """Each row's place among the units, or -1. Units without a name are in the index's first level."""
    if list(units.names) == [None]:
        return units.get_indexer(frame.index.get_level_values(0))
    return units.get_indexer(unit_labels(frame, units))


def read_traits(
    text: str, data: Any, units: pd.Index
) -> tuple[list[str], Float[np.ndarray, "N q"], Bool[np.ndarray, "N"]]:
    """The columns of a formula's right-hand side for each unit, and which units have them all."""
    if not isinstance(text, str) or "~" in text.strip()[1:]:
        raise PanelError(f'traits must be the right-hand side of a formula, such as "region + log(age)", not {text!r}.')
    parsed, frame = parse_formula(f"loading ~ {text.strip().removeprefix('~')}"), Frame(data)
    if not parsed.terms or not parsed.intercept or any(term.options is not None for term in parsed.terms):
        raise PanelError(f"{text!r} must name one or more traits, keep the intercept and have no s(...) term.")
    parts, unit = [term.parts[0] for term in parsed.terms], _unit_of_rows(frame, units)
    evaluator = Evaluator(frame, parts, parsed.namespace, None)
    usable = (unit >= 0) & ~np.logical_or.reduce([evaluator.gaps(part).missing for part in parts])
    if not usable.any():
        raise PanelError("No row of the data has both a unit of the fit and all the traits.")
    found = evaluator.evaluate(parts, usable).columns
    columns = {parsed.as_typed(name, part): values for part in parts for name, values in found[part].items()}
    if not columns:
        raise PanelError(f"{text!r} takes only one value.")
    rows = np.column_stack(list(columns.values()))
    usable &= np.isfinite(rows).all(1)
    rows, unit, table = rows[usable], unit[usable], np.full((len(units), len(columns)), np.nan)
    table[unit] = rows
    if (differs := ~np.isclose(table[unit], rows, rtol=1e-9, atol=0)).any():
        column = int(differs.any(0).argmax())
        raise PanelError(
            f"{list(columns)[column]} varies within units ({listing(units[np.unique(unit[differs[:, column]])])}), "
            "and a trait must not. Use its mean or its first value."
        )
    if not (known := ~np.isnan(table[:, 0])).all():
        warn(f"Left out {counted((~known).sum(), 'unit')} with a missing or undefined trait: {listing(units[~known])}.")
    return list(columns), table, known
