"""What the front ends of the frontier models share: restrictions on the slopes, and a few checks."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxpanel._errors import PanelError
from jaxpanel.data._lags import lag_structure
from jaxpanel.data._panel import Panel
from jaxpanel.estimators._checks import check_regressors
from jaxpanel.estimators._dynamics import FEEDBACK, warn_of_lag_bias
from jaxpanel.estimators._linear import linear_fields
from jaxpanel.functional._linear import LinearFit, Status
from jaxpanel.ops._restriction import Restriction, solve_restriction
from jaxpanel.results._hypothesis import linear_restrictions

SMOOTH_TRENDS = "blocks of periods in another order break the units' smooth trends"
"""Why a model whose effects follow the calendar has no block bootstrap."""


class Imposed(NamedTuple):
    """The restrictions on a fit's slopes, which may be none."""

    restriction: Restriction | None
    free: list[int]
    """The regressors whose slopes are estimated."""
    details: tuple[tuple[str, str], ...]
    """The summary's line."""

    def _labels(self, panel: Panel) -> dict[str, Any]:
        return {name: tuple(getattr(panel, name)[k] for k in self.free) for name in ("names", "resolutions")}

    def check_regressors(self, status: Status, panel: Panel, projection: str) -> None:
        """Refuse free slopes that are not identified."""
        check_regressors(status, *self._labels(panel).values(), projection)

    def linear_fields(self, panel: Panel, fit: LinearFit, **options: Any) -> dict[str, Any]:
        """The fields of a pooled linear result."""
        fields = linear_fields(dataclasses.replace(panel, **self._labels(panel)), fit, method="pooled", **options)
        return fields | {"_panel": dataclasses.replace(panel, notes=fields["_panel"].notes), "_names": panel.names}


def read_restriction(restrict: Any, panel: Panel) -> Imposed:
    """Read equations in the slopes' names, or a pair (R, r)."""
    if restrict is None:
        return Imposed(None, list(range(len(panel.names))), ())
    text = isinstance(restrict, list | tuple) and len(restrict) and all(isinstance(item, str) for item in restrict)
    if text or isinstance(restrict, str):
        restrict = (restrict, None)
    if not isinstance(restrict, tuple) or len(restrict) != 2:
        raise PanelError("restrict takes equations such as 'x1 + x2 = 1', a list of them, or a pair (R, r).")
    matrix, values, words = linear_restrictions(restrict[0], restrict[1], panel.names)
    return Imposed(*solve_restriction(matrix, values), (("Restricted", words),))


def check_intercept(panel: Panel, model: str) -> None:
    """Refuse a formula that removes the intercept of a model that needs it."""
    if not panel.formula.intercept:
        raise PanelError(f"{model} has an intercept. Remove the '- 1' or '0 +' from the formula.")


def check_feedback(panel: Panel, cov: Float[np.ndarray, "P P"], own_terms: float) -> tuple[Panel, str]:
    """Warn of Nickell's (1981) bias, about 1.5 / T for each of a unit's `own_terms`, if the outcome has a lag.

    Also returns why the wild bootstrap is then not valid, or nothing.
    """
    structure, slopes = lag_structure(panel), slice(-len(panel.names), None)
    bias = 1.5 * own_terms * len(panel.units) / panel.nobs
    panel = warn_of_lag_bias(panel, structure, cov[slopes, slopes], bias, "This model takes regressors to be exogenous.")
    return panel, FEEDBACK * any(column.feeds_back for column in structure)
