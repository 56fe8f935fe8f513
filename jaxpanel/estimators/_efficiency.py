"""Helpers of an efficiency analysis: the output distance function, and rank correlations between models."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpanel._errors import PanelError, counted, listing
from jaxpanel.data._columns import formula_column, quoted
from jaxpanel.data._frames import Frame
from jaxpanel.results._efficiency import Frontier, FrontierResult


class DistanceFunction(NamedTuple):
    """A Cobb-Douglas output distance function, ready for any frontier model."""

    formula: str
    """It builds the variables from the data's own columns."""
    constant_returns: str
    """The equation for `restrict` or `wald_test` under which the inputs' elasticities sum to one."""
    variables: pd.DataFrame
    """The outcome and the regressors, named as in the formula and aligned with the input rows."""


def distance_function(data: Any, *, outputs: str | Sequence[str], inputs: str | Sequence[str]) -> DistanceFunction:
    """Write a technology with several outputs as one equation (Kneip, Sickles and Song 2012, section 5.1).

    The outcome is the log of the first output. The regressors are minus the log of each other output over the
    first, whose slopes are those outputs' weights, and the log of each input.

    Args:
        data: A pandas, polars or Arrow frame.
        outputs: The columns with the outputs, in levels. The first is the one that normalises the others.
        inputs: The columns with the inputs, in levels.

    Examples:
        >>> import jaxpanel as jp
        >>> jp.distance_function(jp.datasets.produc(), outputs=["gsp", "util"], inputs=["pc", "emp"]).formula
        'log(gsp) ~ log(gsp / util) + log(pc) + log(emp)'
    """
    frame, groups = Frame(data), [_names("outputs", outputs), _names("inputs", inputs)]
    every = pd.Index(groups[0] + groups[1])
    if not every.is_unique:
        raise PanelError(f"{listing(every[every.duplicated()])} is listed more than once among outputs and inputs.")
    logs = {name: np.log(_positive(frame, name)) for name in every}
    first, *others = groups[0]
    mix = {f"log({quoted(first)} / {quoted(name)})": logs[first] - logs[name] for name in others}
    used, outcome = {f"log({quoted(name)})": logs[name] for name in groups[1]}, f"log({quoted(first)})"
    variables = pd.DataFrame({outcome: logs[first]} | mix | used, frame.index)
    return DistanceFunction(f"{outcome} ~ {' + '.join(mix | used)}", f"{' + '.join(used)} = 1", variables)


def _names(argument: str, given: Any) -> list[str]:
    names = [given] if isinstance(given, str) else list(given) if np.iterable(given) else []
    if not names or not all(isinstance(name, str) for name in names):
        raise PanelError(f"{argument} takes the name of a column, or a list of names.")
    return names


def _positive(frame: Frame, name: str) -> np.ndarray:
    column = formula_column(frame.column(name), as_labels=False)
    if column.dtype.kind not in "iuf":
        raise PanelError(f"Column {name!r} must be numeric.")
    values = column.to_numpy(np.float64)
    if (bad := values <= 0).any():
        raise PanelError(
            f"{name} is zero or negative in {counted(bad.sum(), 'row')} ({listing(frame.index[bad])}). The distance "
            "function takes logs of levels: drop those rows, or pass the column before its log was taken."
        )
    return values


def rank_correlations(fits: Mapping[str, Any], frontier: Frontier | None = None) -> pd.DataFrame:
    """Spearman's correlations between the efficiencies of several fits.

    Each pair is compared on the units and periods that both use, whatever the order of their rows.

    Args:
        fits: Names and results, such as `{"KSS": kss_fit, "CSS": css_fit}`.
        frontier: As for `efficiency`. By default that of a `battese_coelli` fit among them, or else production.
    """
    if not isinstance(fits, Mapping) or len(fits) < 2:
        raise PanelError("rank_correlations takes two or more named fits, such as {'KSS': kss_fit, 'CSS': css_fit}.")
    if others := [name for name, fit in fits.items() if not isinstance(fit, FrontierResult)]:
        raise PanelError(f"{listing(map(repr, others))} is not a fit with efficiency().")
    frontier = frontier or next((fit.frontier for fit in fits.values() if hasattr(fit, "frontier")), None)
    columns = {}
    for name, fit in fits.items():
        panel = fit._panel
        cells = pd.MultiIndex.from_product([panel.units.to_flat_index(), panel.periods], names=["unit", "period"])
        # Rounding keeps the ties among the best units, and among a unit's periods, from being broken by noise.
        columns[name] = pd.Series(fit._scores(frontier, 0).round(12).ravel(), cells)[panel.observed.ravel()]
    scores = pd.concat(columns, axis=1)
    if ((known := scores.notna().astype(int)).T @ known < 3).any(axis=None):
        raise PanelError("Some of these fits have no units and periods in common.")
    return scores.corr("spearman")
