"""What the front ends of the frontier models share: restrictions on the slopes, and a few checks."""

import dataclasses
from typing import Any, NamedTuple

from jaxpanel._errors import PanelError
from jaxpanel.data._panel import Panel
from jaxpanel.estimators._checks import check_regressors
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
        check_regressors(status, projection=projection, **self._labels(panel))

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
