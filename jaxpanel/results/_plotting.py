"""What the plots share. matplotlib is imported only when one is drawn."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxpanel._errors import PanelError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Colours of different lightness, each with its own marker and dash, so that they survive greyscale.
_COLOURS = ("#08306b", "#d95f02", "#66c2a5", "#000000", "#b07aa1", "#999999")
_MARKERS = ("o", "s", "^", "D", "v", "P")
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)))


def style(number: int, *, marker: bool = False) -> dict[str, Any]:
    """The look of the `number`-th series in a plot."""
    k = number % len(_COLOURS)
    return {"color": _COLOURS[k], "linestyle": _DASHES[k]} | (
        {"marker": _MARKERS[k], "markersize": 4} if marker else {}
    )


def plain(label: object) -> str:
    """A label that matplotlib neither typesets as mathematics nor hides from a legend."""
    text = str(label).replace("$", r"\$")
    return " " + text if text.startswith("_") else text


def axes_for(ax: Any, count: int = 1) -> list[Axes]:
    """The `count` axes to draw on: the user's, or those of a new figure."""
    if ax is not None:
        given = list(np.ravel(np.array(ax, object)))
        if len(given) != count:
            raise PanelError(f"This plot has {count} panel(s), and `ax` holds {len(given)} axes.")
        return given
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("Plots need matplotlib: install jaxpanel with its `plot` extra.") from error
    columns = min(count, 3)
    rows = -(-count // columns)
    size = (6.0, 3.8) if count == 1 else (4.0 * columns, 3.3 * rows)
    axes = list(plt.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)[1].ravel())
    for unused in axes[count:]:
        unused.remove()
    for each in axes[:count]:
        each.spines[["top", "right"]].set_visible(False)
    return axes[:count]


def returned(axes: list[Axes]) -> Any:
    """One axes as itself, several as an array, as `matplotlib.pyplot.subplots` returns them."""
    return axes[0] if len(axes) == 1 else np.array(axes, object)


def time_axis(ax: Axes, periods: pd.Index) -> Any:
    """Label the horizontal axis with the periods, and return the coordinates to plot them at."""
    ax.set_xlabel(plain(periods.name or "Period"))
    if isinstance(periods, pd.PeriodIndex):
        return periods.to_timestamp()
    if periods.dtype.kind in "iufM":
        if periods.dtype.kind in "iu":
            ax.locator_params(axis="x", integer=True)
        return periods.to_numpy()
    shown = np.unique(np.linspace(0, len(periods) - 1, 5).astype(int))
    ax.set_xticks(shown, [plain(label) for label in periods[shown]])
    return np.arange(len(periods))


def plot_coefficients(tables: Mapping[str, pd.DataFrame], level: float, ax: Any) -> Axes:
    """Estimates with their intervals, a row for each coefficient and a marker for each model."""
    (axes,) = axes_for(ax)
    names = list(dict.fromkeys(name for table in tables.values() for name in table.index))
    for number, (model, table) in enumerate(tables.items()):
        rows = np.array([names.index(name) for name in table.index]) + (number - (len(tables) - 1) / 2) * 0.6 / len(
            tables
        )
        look: dict[str, Any] = style(number, marker=True) | {"linestyle": "none", "markersize": 6}
        axes.hlines(rows, table["lower"], table["upper"], color=look["color"])
        axes.plot(table["estimate"], rows, label=plain(model), **look)
    axes.axvline(0, color="0.6", linewidth=0.8, zorder=0)
    axes.set_yticks(range(len(names)), [plain(name) for name in names])
    axes.set(ylim=(len(names) - 0.5, -0.5), xlabel=f"Estimate and {100 * level:g}% interval")
    if len(tables) > 1:
        axes.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return axes
