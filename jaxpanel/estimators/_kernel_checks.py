"""What a kernel ridge reports of its tuning and its rank, and what it warns of."""

from typing import Any

import numpy as np
import pandas as pd

from jaxpanel._errors import PanelError, counted, listing, warn
from jaxpanel.data._panel import Panel, Term
from jaxpanel.estimators._checks import check_regressors
from jaxpanel.functional._kernel_ridge import KernelRidgeFit
from jaxpanel.functional._kernel_search import Choice


def check_pooled(panel: Panel, fit: KernelRidgeFit, projection: str, capped: bool, rank: int | None) -> Panel:
    """Check the regressors, and say what a low rank costs."""
    check_regressors(fit.status, panel.names, panel.resolutions, projection)
    error, penalty = float(fit.rank_error), float(fit.tuning.penalty)
    if panel.placement.dtype == "float32":
        error = error if capped else 0
    if not error > -1e-6 * max(penalty, 1):
        raise PanelError("The kernel is not positive semidefinite on these data, or its values overflow.")
    words = (
        f"The {fit.rank} features miss {max(error, 0):.1g} of kernel variance a row, beside a penalty of {penalty:.1g}."
    )
    effect = "That is too little to matter." if error < 1e-3 * penalty else "The curve may be too smooth."
    if capped:
        return panel.noting(
            warn(f"The rank reached its cap before its tolerance. {words} {effect} Set `rank` to choose.")
        )
    if rank is not None and error > 1e-3 * penalty:
        return panel.noting(f"{words} {effect}")
    return panel.noting(warn(f"{words} {effect} Standardise the regressors.")) if error > 0.1 * penalty else panel


def note_tuning(panel: Panel, choice: Choice, tuning: Any, terms: list[Term]) -> Panel:
    """Report each minimum that lies at an edge of its search."""
    for edge, meaning in (
        (-1, "least penalty tried, so the curve is hardly smoothed"),
        (1, "greatest penalty tried, so the curve is flat"),
    ):
        if (at_edge := np.atleast_1d(tuning.edge == edge)).any():
            whose = (
                f"For {counted(at_edge.sum(), 'unit')} ({listing(panel.units[at_edge])}), "
                if np.ndim(tuning.edge)
                else ""
            )
            note = f"{whose}GCV is lowest at the edge of its search: the {meaning}."
            panel = panel.noting(note if whose else warn(note))
    for term, tried, chosen in zip(terms, choice.tried.T, choice.kernel.scaling.lengthscales, strict=True):
        if len(set(tried)) > 1 and np.isclose(chosen, tried.min(), rtol=1e-6, atol=0):
            note = f"GCV is lowest at the edge of its search, the shortest lengthscale tried for {term.label}."
            panel = panel.noting(warn(f"{note} Try a shorter `lengthscale`, or transform a skewed regressor."))
        elif len(set(tried)) > 1 and np.isclose(chosen, tried.max(), rtol=1e-6, atol=0):
            panel = panel.noting(f"GCV chose the longest lengthscale tried for {term.label}: its curve is very smooth.")
    return panel


def tuned_fields(choice: Choice, tuning: Any, terms: list[Term], rank: int | None) -> dict[str, Any]:
    """The fields that both results share."""
    labels = [term.label for term in terms]
    return {
        "_tuning": tuning,
        "_lengthscales": pd.Series(np.array(choice.kernel.scaling.lengthscales), labels, name="lengthscale"),
        "_search": pd.DataFrame(np.array(choice.tried), columns=labels).assign(gcv=np.array(choice.scores)),
        "rank": rank,
    }


def tuning_words(
    terms: list[Term], choice: Choice, tuning: Any, penalty: float | None, divisor: float
) -> list[tuple[str, str]]:
    """The summary's lines on the kernels and the penalty."""
    lines = []
    for term, kernel, length, tried in zip(
        terms, choice.kernel.kernels, choice.kernel.scaling.lengthscales, choice.tried.T, strict=True
    ):
        name = kernel.name if isinstance(kernel.name, str) else getattr(kernel.name, "__name__", "user's")
        lines.append((term.label, f"{name} kernel, lengthscale {length:.3g}" + " by GCV" * (len(set(tried)) > 1)))
    value = f"median {np.median(tuning.penalty):.3g}" if np.ndim(tuning.penalty) else f"{tuning.penalty:.3g}"
    return [*lines, ("Penalty", value + ", by GCV" * (penalty is None) + f" divided by {divisor:g}" * (divisor != 1))]
