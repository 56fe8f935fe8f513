"""What the front ends of the linear estimators share."""

from typing import Any

import numpy as np

from jaxpanel.data._panel import Panel
from jaxpanel.estimators._checks import check_inference, check_own_estimates, check_regressors
from jaxpanel.functional._linear import LinearFit
from jaxpanel.ops._explained import MOST_COLUMNS

METHOD_WORDS = {"pooled": "pooled", "mean_group": "mean group"}

ONLY_UNITS = "the variance of a mean of the units' own slopes comes from which units are in the sample"
"""Why a mean group has no wild or block bootstrap."""


def linear_fields(
    panel: Panel, fit: LinearFit, *, method: str, cov: str, lags: int | None, projection: str, intercept: bool = False
) -> dict[str, Any]:
    """Check a linear fit, and return the fields that its result shares with the others."""
    check_regressors(fit.status, panel.names, panel.resolutions, projection)
    identified = ~np.isnan(np.asarray(fit.unit_params)[:, 0])
    resids, n_units = np.asarray(fit.resids), None
    if method == "mean_group":
        panel, n_units = (
            check_own_estimates(panel, identified, "slopes", "left out of the mean"),
            int(identified.sum()),
        )
    elif cov == "pesaran":
        panel = check_own_estimates(
            panel,
            identified,
            "slopes",
            "in the pooled fit, but left out of the mean that Pesaran's variance centres on",
        )
    estimates = [np.asarray(fit.params), np.asarray(fit.cov)]
    panel, variance = check_inference(
        panel, estimates, resids, cov=cov, lags=lags, df_resid=float(fit.df_resid), n_units=n_units
    )
    if method == "mean_group":
        variance = variance._replace(description="dispersion of the units' own slopes")
    return {
        "_panel": panel,
        "_names": ("Intercept",) * intercept + panel.names,
        "_params": fit.params,
        "_cov": fit.cov,
        "_resids": resids,
        "_unit_params": fit.unit_params,
        "_moments": fit.moments,
        "_own_slopes": method == "mean_group",
        "_variance": variance,
    }


def periods_needed(columns: int, n_regressors: int, method: str) -> int:
    """The periods a unit needs to add anything, once `columns` series are projected out of it."""
    return columns + 1 + (n_regressors if method == "mean_group" else 0)


def n_observed(panel: Panel, trend: bool) -> int:
    """The number of observed common factors, a trend included."""
    return len(panel.common_names) + trend


def proxy_words(panel: Panel, trend: bool, averages: str) -> str:
    """What a CCE estimator projects out, for its summary and its messages."""
    parts = ["unit effects", *[averages] * bool(averages), *panel.common_names, *["a trend"] * trend]
    return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))


def plan_draws(panel: Panel, fit: LinearFit, method: str, columns: int) -> tuple[bool, int | None]:
    """Whether bootstrap draws may subtract moments, and their `Resampling.width`.

    Subtracting costs the digits that the projection removes. An unbalanced panel gains from it only if it is large.
    """
    accurate = (
        float(np.min(fit.retained) if method == "mean_group" else np.median(fit.retained))
        > panel.placement.least_retained
    )
    if panel.mask is not None:
        return accurate and len(panel.units) > 100 and columns <= MOST_COLUMNS, None
    return accurate, max(len(panel.units), columns * len(panel.periods)) if accurate else None
