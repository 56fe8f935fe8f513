"""Turn what a kernel reports into errors, warnings and lines for the summary."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float

from jaxpanel._errors import PanelError, counted, listing, warn
from jaxpanel.data._panel import Panel
from jaxpanel.functional._linear import Status
from jaxpanel.results._variance import Variance, describe_variance

_FEW = 10


def check_regressors(status: Status, names: Sequence[str], resolutions: Sequence[float], projection: str) -> None:
    """Refuse regressors that have no variation of their own. `projection` says what was projected out."""
    labels, varies, kept = np.array(names, object), np.asarray(status.varies), np.asarray(status.kept)
    if not varies.all():
        raise PanelError(
            f"{_subject(labels[~varies])} has no variation left once {projection} are removed: it is absorbed, as a "
            "regressor is that is constant over time or the same for all units. Remove it from the formula."
        )
    if not kept.all():
        raise PanelError(
            f"{_subject(labels[~kept])} is collinear with the regressors before it once {projection} are removed. "
            "Remove one of them from the formula."
        )
    if (coarse := np.asarray(status.signal) < 2 * np.array(resolutions)).any():
        raise PanelError(
            f"{_subject(labels[coarse])} is absorbed or collinear: what is left once {projection} and the other "
            "regressors are removed is no more than the rounding error of a float32 column or of a difference. Remove "
            "it, or load it with more digits."
        )


def _subject(names: np.ndarray) -> str:
    return "Each of " * (len(names) > 1) + listing(names)


def check_averages(panel: Panel) -> Panel:
    """Warn of periods whose cross-section average is little more than one unit's own value."""
    counts = np.full(len(panel.periods), len(panel.units)) if panel.mask is None else panel.mask.sum(0)
    if not (thin := counts < 3).any():
        return panel
    return panel.noting(
        warn(
            f"In {counted(thin.sum(), 'period')} ({listing(panel.periods[thin])}) only one or two units are observed, "
            "so the cross-section average there is the unit itself rather than a proxy for the factors. Consider "
            "dropping them."
        )
    )


def check_own_estimates(panel: Panel, identified: Bool[np.ndarray, "N"], what: str, consequence: str) -> Panel:
    """Name the units whose own `what` could not be estimated, and refuse if fewer than two are left."""
    if identified.all():
        return panel
    cause = "a regressor does not vary within them, or they have too few periods"
    if identified.sum() < 2:
        raise PanelError(f"The units' own {what} are not identified: {cause}. Use a pooled model with cov='cluster'.")
    units = f"{counted((~identified).sum(), 'unit')} ({listing(panel.units[~identified])})"
    return panel.noting(warn(f"The own {what} of {units} are not identified: {cause}. They are {consequence}."))


def check_inference(
    panel: Panel,
    estimates: Sequence[Float[np.ndarray, "..."]],
    resids: Float[np.ndarray, "N T"],
    *,
    cov: str,
    lags: int | None,
    df_resid: float,
    n_units: int | None = None,
) -> tuple[Panel, Variance]:
    """Refuse a fit without finite `estimates`, warn where its variance is doubtful, and describe that variance."""
    n_units, n_periods = len(panel.units) if n_units is None else n_units, len(panel.periods)
    if df_resid < 1:
        raise PanelError(
            f"The model uses all {panel.nobs:,} degrees of freedom in the data, so no variance can be estimated."
        )
    if not all(np.isfinite(values).all() for values in estimates):
        raise PanelError("The fit overflowed. Rescale variables whose values are beyond about 1e70 or under 1e-70.")
    unexplained, total = np.einsum("it,it", resids, resids), np.einsum("it,it", panel.y, panel.y)
    notes = []
    if (np.nansum(resids**2) if np.isnan(unexplained) else unexplained) <= 1e-26 * total:
        notes.append(warn(f"The model fits {panel.outcome} exactly, so the standard errors are rounding noise."))
    if cov in ("cluster", "pesaran") and n_units < _FEW:
        notes.append(warn(f"The variance rests on the dispersion of only {n_units} units and is unreliable."))
    if cov == "driscoll_kraay" and (n_periods < _FEW or 2 * (lags or 0) >= n_periods):
        notes.append(
            warn(
                f"Driscoll-Kraay errors from {n_periods} periods with {lags} lags are unreliable: they need a long "
                "panel."
            )
        )
    if cov in ("hac", "driscoll_kraay") and df_resid < 0.8 * panel.nobs:
        notes.append(
            f"This variance ignores that the model uses {1 - df_resid / panel.nobs:.0%} of the degrees of freedom, so "
            "its intervals tend to be too short. The clustered one allows for that."
        )
    return panel.noting(*notes), describe_variance(cov, lags, n_units=n_units, n_periods=n_periods, df_resid=df_resid)


def check_intercept(panel: Panel, model: str) -> None:
    """Refuse a formula that removes the intercept of a model that needs it."""
    if not panel.formula.intercept:
        raise PanelError(f"{model} has an intercept. Remove the '- 1' or '0 +' from the formula.")


def refuse_common_regressors(panel: Panel) -> None:
    """Name regressors that are the same for all units, before their averages make the panel look too short."""
    shared = panel.observed[0] & panel.observed[-1]
    alike = np.flatnonzero((panel.x[0, shared] == panel.x[-1, shared]).all(0))
    values, seen = panel.x[:, :, alike], panel.observed[:, :, None]
    same = (values.max(0, where=seen, initial=-np.inf) == values.min(0, where=seen, initial=np.inf)).all(0)
    if same.any():
        raise PanelError(
            f"{_subject(np.array(panel.names, object)[alike[same]])} is the same for all units, so it is absorbed by "
            "its own cross-section average. Remove it, or list it in `common` for a loading in each unit."
        )
