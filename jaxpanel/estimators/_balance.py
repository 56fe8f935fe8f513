"""Balanced panels: the check for estimators that need one, and the helper that makes one."""

import numpy as np

from jaxpanel._errors import PanelError, counted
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
        f"{counted(len(short), 'unit')}: {', '.join(holes)}{more}. jaxpanel.balance(formula, data, unit=..., "
        "time=...) keeps a balanced part and says what it removed."
    )
