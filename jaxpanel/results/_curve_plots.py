"""The pieces of a plot of curves: the grid of points, the band, the rug and the surface of a joint term."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxpanel._errors import PanelError
from jaxpanel.data._panel import Panel, Term
from jaxpanel.results._plotting import axes_for, plain, returned, style
from jaxpanel.results._queries import find_term, smooth_terms

_SPAN = (0.01, 0.99)
"""The quantiles between which a curve is drawn. Beyond them its band would dwarf the rest."""


def grid(values: Float[np.ndarray, "n"], count: int = 100) -> Float[np.ndarray, "count"]:
    """Evenly spaced points over the bulk of the values."""
    low, high = np.quantile(values, _SPAN)
    return np.linspace(low, high, count) if low < high else np.linspace(values.min(), values.max(), count)


def _thinned(values: np.ndarray, most: int) -> np.ndarray:
    return values[:: -(-len(values) // most)]


def draw_band(
    axis: Any,
    points: Float[np.ndarray, "n"],
    table: pd.DataFrame,
    level: float,
    uniform: pd.DataFrame | None = None,
    label: str = "Estimate",
) -> None:
    """A curve with its pointwise band, and its uniform band if there is one."""
    band = {"color": style(0)["color"], "alpha": 0.22, "linewidth": 0, "zorder": 2}
    axis.fill_between(points, table["lower"], table["upper"], label=f"{100 * level:g}% pointwise", **band)
    if uniform is not None:
        axis.plot(points, uniform["lower"], label=f"{100 * level:g}% uniform", linewidth=1, **style(1))
        axis.plot(points, uniform["upper"], linewidth=1, **style(1))
    axis.plot(points, table["estimate"], label=label, zorder=3, **style(0))


def draw_rug(axis: Any, values: Float[np.ndarray, "n"]) -> None:
    """Ticks along the bottom for the data, within the limits that the curve has set."""
    limits, ticks = axis.get_xlim(), _thinned(np.sort(values), 400)
    axis.vlines(ticks, 0, 0.03, transform=axis.get_xaxis_transform(), color="0.2", alpha=0.4, linewidth=0.6)
    axis.set_xlim(limits)


def _draw_surface(axis: Any, values: Float[np.ndarray, "n 2"], evaluate: Callable[[Any], pd.DataFrame]) -> Any:
    """Contours of a term in two variables, where the data are, with the data as dots."""
    from scipy.spatial import KDTree

    across, up = np.meshgrid(grid(values[:, 0], 40), grid(values[:, 1], 40))
    points, sizes = np.column_stack([across.ravel(), up.ravel()]), np.array([np.ptp(across), np.ptp(up)])
    near = KDTree(_thinned(values, 20_000) / sizes).query(points / sizes)[0] < 0.06
    heights = np.full(len(points), np.nan)
    heights[near] = evaluate(points[near])["estimate"]
    filled = axis.contourf(across, up, heights.reshape(across.shape), levels=10, cmap="cividis")
    axis.plot(*_thinned(values, 500).T, ".", color="black", markersize=1.5, alpha=0.4, scalex=False, scaley=False)
    return filled


def plot_terms(
    panel: Panel,
    term: str | None,
    ax: Any,
    line: Callable[[Any, Term, Float[np.ndarray, "n"]], None],
    surface: Callable[[Term, Any], pd.DataFrame],
) -> Any:
    """A panel for each smooth term: `line(axis, term, values)` draws one in a single variable."""
    terms = smooth_terms(panel) if term is None else [find_term(panel, term)]
    if wide := [each.label for each in terms if len(each.columns) > 2]:
        raise PanelError(f"{wide[0]} has too many variables to draw. Plot another `term`, or use curve(points).")
    axes, legend = axes_for(ax, len(terms)), True
    for axis, each in zip(axes, terms, strict=True):
        values, names = panel.x[panel.observed][:, each.columns], [plain(panel.names[k]) for k in each.columns]
        effect = f"Effect on {plain(panel.outcome)}"
        if len(names) == 2:
            filled = _draw_surface(axis, values, lambda points, each=each: surface(each, points))  # type: ignore[misc]
            axis.figure.colorbar(filled, ax=axis, label=effect)
            axis.set(xlabel=names[0], ylabel=names[1])
            axis.set_title("Dots are data. Blank where there are none nearby.", fontsize="small")
            continue
        line(axis, each, values[:, 0])
        draw_rug(axis, values[:, 0])
        axis.set(xlabel=names[0], ylabel=effect)
        if legend:
            legend = not axis.legend(frameon=False, fontsize="small")
    return returned(axes)
