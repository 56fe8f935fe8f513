"""What the front ends of the sieve and of kernel ridge share."""

from collections.abc import Callable, Collection
from typing import Any

import jax
import numpy as np

from jaxpanel._errors import PanelError, counted, listing, suggestion, warn
from jaxpanel.data._panel import Panel, Term
from jaxpanel.estimators._checks import check_inference, check_regressors
from jaxpanel.estimators._run import Watched
from jaxpanel.functional import _curve_draws, _unit_curves
from jaxpanel.functional._curve_draws import Held
from jaxpanel.inference._resampling import Statistic
from jaxpanel.ops._basis import Groups, linear_columns
from jaxpanel.results._draws import Resampling
from jaxpanel.results._queries import smooth_terms
from jaxpanel.results._variance import describe_variance

MOST_HELD = 10**8
"""The most features that a bootstrap keeps in memory between its draws."""


def read_terms(panel: Panel, estimator: str, options: Collection[str]) -> tuple[list[Term], Groups]:
    """The smooth terms and their columns, once their keyword arguments are checked."""
    terms = smooth_terms(panel)
    if not terms:
        raise PanelError(
            f"{estimator} needs a smooth term, as in 'y ~ s({panel.names[0]})'. For slopes alone, use cce."
        )
    for term in terms:
        for name in set(term.options or ()) - set(options):
            raise PanelError(f"In {term.label}, {estimator} has no option {name!r}. {suggestion(name, options)}")
    curved = {k for term in terms for k in term.columns}
    if both := [term.label for term in panel.terms if term.options is None and curved & set(term.columns)]:
        raise PanelError(f"{both[0]} is both a linear term and inside s(...). Keep one of the two.")
    return terms, tuple(term.columns for term in terms)


def watch_curve(fit: Any) -> Watched:
    """What to judge float32 by: the slopes, and the residuals against the typical standard error of a fitted value."""
    resids = np.nan_to_num(fit.resids)
    used = np.count_nonzero(resids) - np.sum(fit.df_resid)
    scale = np.sqrt(used * (resids**2).sum()) / max(np.count_nonzero(resids), 1)
    errors = np.concatenate([np.sqrt(np.abs(np.diagonal(fit.cov))), np.full(resids.size, scale)])
    return np.concatenate([fit.params, resids.ravel()]), errors


def _slope_names(panel: Panel) -> tuple[str, ...]:
    smooth = tuple(term.columns for term in smooth_terms(panel))
    return tuple(panel.names[k] for k in linear_columns(smooth, len(panel.names)))


def pooled_fields(
    panel: Panel,
    fit: Any,
    held: Held,
    *,
    cov: str,
    lags: int | None,
    trend: bool,
    outcome: bool,
    fixed: str,
    definite: int | None = None,
) -> dict[str, Any]:
    """The fields of a `CurveResult`.

    `outcome` says whether the outcome's average is among the proxies. From coefficient `definite` on, the penalty
    keeps every draw's Gram matrix far from singular.
    """
    estimates = [fit.curve.coefficients, fit.curve.cov]
    panel, variance = check_inference(panel, estimates, fit.resids, cov=cov, lags=lags, df_resid=float(fit.df_resid))
    count = len(fit.curve.coefficients)
    subtract = bool(
        panel.mask is None
        and fit.retained > panel.placement.least_retained
        and count * max(panel.y.size, count * len(panel.y)) < MOST_HELD
    )

    def statistic(errors: str) -> Statistic:
        options = {"subtract": subtract, "trend": trend, "outcome": outcome, "cov": errors, "definite": definite}
        return Statistic(_curve_draws.refit, _curve_draws.by_counts, tuple(options.items()))

    blocks = "blocks of periods break the trend" if trend else statistic("driscoll_kraay")
    schemes: dict[str, Statistic | str] = {
        "units": statistic("cluster"),
        "wild": statistic("cluster"),
        "blocks": blocks,
    }
    width = len(panel.units) * count * (len(panel.names) + 1) if subtract else None
    return {
        "_panel": panel,
        "_names": _slope_names(panel),
        "_params": fit.params,
        "_cov": fit.cov,
        "_resids": fit.resids,
        "_variance": variance,
        "_curve": fit.curve,
        "_resampling": Resampling(schemes, held, width, fixed, n_features=count),
        "_removes_periods": True,
    }


def fit_identified(panel: Panel, fit: Callable[[Panel], tuple[Panel, Any]], projection: str) -> tuple[Panel, Any]:
    """Fit a curve for each unit, and name and leave out those whose curve is not identified."""
    while True:
        noted, result = fit(panel)
        check_regressors(result.status, panel.names, panel.resolutions, projection)
        if (good := result.identified).all():
            return noted, result
        cause = "a regressor takes too few values within them, or moves with another or with the averages"
        if good.sum() < 2:
            raise PanelError(f"The units' own curves are not identified: {cause}. Use a pooled or a smaller model.")
        units = f"{counted((~good).sum(), 'unit')} ({listing(panel.units[~good])})"
        panel = panel.keep(good[:, None]).noting(
            warn(f"Left out {units} whose own curves are not identified: {cause}.")
        )


def heterogeneous_fields(
    panel: Panel,
    fit: Any,
    estimator: Callable[..., Any],
    held: Any,
    options: dict[str, Any],
    *,
    cov: str,
    lags: int | None,
) -> tuple[dict[str, Any], tuple[str, str]]:
    """The fields of a `HeterogeneousResult`, and the summary's line on the units' own variance."""
    df_resid, estimates = float(fit.df_resid.sum()), jax.tree.leaves((fit.params, fit.cov, fit.resids))
    panel, variance = check_inference(panel, estimates, fit.resids, cov="pesaran", lags=None, df_resid=df_resid)
    statistic = Statistic(_unit_curves.refit, _unit_curves.by_counts, (("estimator", estimator), *options.items()))
    only_units = "the variance of the mean curve comes from which units are in the sample"
    fields = {
        "_panel": panel,
        "_names": _slope_names(panel),
        "_params": fit.params,
        "_cov": fit.cov,
        "_resids": fit.resids,
        "_variance": variance._replace(description="dispersion of the units' own estimates"),
        "_curves": fit.curves,
        "_unit_params": fit.unit_params,
        "_unit_df": np.full(len(fit.df_resid), np.inf) if cov == "hac" else fit.df_resid,
        "_resampling": Resampling({"units": statistic, "wild": only_units, "blocks": only_units}, (held, None)),
        "_removes_periods": True,
    }
    return fields, ("Each unit's curve", describe_variance(cov, lags, n_units=1, n_periods=1, df_resid=1).description)
