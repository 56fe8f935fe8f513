"""What is doubtful in an interactive-effects fit, in words; nothing where all is well.

The thresholds come from `simulate.interactive_effects_design`, where they separate the settings in which
intervals cover from those in which they do not.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool

from jaxpanel._errors import counted, listing
from jaxpanel.functional._interactive import InteractiveFit

_DOUBTFUL = {"given": (1.8, 1.4), "chosen": (2.5, 1.12)}
"""The ratio to the next eigenvalue below which a factor may be noise, and the concentration above which the regressors
have common components of their own. A criterion tends to stop short of weak factors, so its choice is doubted sooner.
"""
_LARGE_BIAS, _BEYOND_CORRECTION = 0.75, 2.0
"""In standard errors."""


def _errors(fit: InteractiveFit) -> np.ndarray:
    """Standard errors, kept above rounding noise where the fit is exact."""
    return np.maximum(np.sqrt(np.abs(np.diagonal(fit.cov))), 1e-6 * np.abs(fit.params)) + np.finfo(np.float32).tiny


def _near_best(fit: InteractiveFit, distance: float) -> Bool[np.ndarray, "S"]:
    ends = np.asarray(fit.starts.params)
    return (np.abs(ends - ends[np.argmin(fit.starts.objective)]) <= distance * _errors(fit)).all(1)


def search_words(fit: InteractiveFit) -> str:
    """The summary's line on the search."""
    reached = _near_best(fit, 0.1)
    state = "converged" if fit.converged else "not converged"
    return f"{state}, best minimum from {reached.sum()} of {counted(len(reached), 'start')}"


def search_doubt(fit: InteractiveFit) -> str:
    """Whether the search stopped short, or found a rival that the noise alone could have put in first place."""
    if not fit.converged:
        return (
            "The search did not converge, so the slopes may not minimise the sum of squares. That happens when the "
            "factors can nearly absorb a regressor: use fewer of them, or additive effects."
        )
    squares, reached = np.asarray(fit.starts.objective), _near_best(fit, 0.1)
    noise = fit.resids.size * fit.eigenvalues[fit.n_factors]
    if (~_near_best(fit, 1.0) & fit.starts.converged & (squares - squares.min() < noise / 2)).any():
        return (
            "Another minimum with different slopes fits almost as well, which the intervals ignore. Look at `starts`, "
            "and compare other n_factors."
        )
    if reached.sum() == 1 < len(reached):
        return (
            f"Only one of {len(reached)} starting points reached the least sum of squares. Raise starts to confirm it."
        )
    return ""


def factor_doubt(fit: InteractiveFit, criterion: str | None, most: int) -> str:
    """Whether the criterion, if one chose, ran into its limit, or the factors are too weak to be told from noise."""
    count = int(fit.n_factors)
    if criterion and count == most > 0:
        return (
            f"{criterion!r} chose the most factors allowed, {count}, as it tends to when the errors are serially "
            "correlated or the panel is small. Look at `criteria` and plot_scree(), and compare other n_factors."
        )
    distinct, structured = _DOUBTFUL["chosen" if criterion else "given"]
    weak = fit.eigenvalues[count - 1] < distinct * fit.eigenvalues[count] if count else bool(criterion and most)
    if weak and fit.concentration > structured:
        found = f"Factor {count} hardly stands" if count else "No factor stands"
        return (
            f"{found} out from the noise, while the regressors still have common components. If the true factors "
            "are that weak, the slopes are biased and the intervals too short. Compare with cce."
        )
    return ""


def bias_doubt(fit: InteractiveFit, names: Sequence[str], *, corrected: bool, feedback: bool) -> str:
    """Whether the estimated bias is large enough to spoil the intervals."""
    ratios = np.abs(fit.bias) / _errors(fit)
    if not (large := ratios > (_BEYOND_CORRECTION if corrected else _LARGE_BIAS)).any():
        return ""
    advice = (
        "The correction removes only part of a bias that large." if corrected else "Use bias_correction='analytic'."
    )
    cause = "a lagged outcome" if feedback else "errors that are heteroskedastic or serially correlated"
    return (
        f"The least-squares slope of {listing(np.array(names, object)[large])} has an estimated bias of up to "
        f"{ratios.max():.1f} standard errors, from {cause}, so intervals will cover less than they claim. {advice}"
    )
