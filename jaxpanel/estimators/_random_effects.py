"""The front end of random effects."""

from collections.abc import Hashable
from typing import Any

from jax.sharding import Mesh

from jaxpanel._errors import PanelError, warn
from jaxpanel.data._device import Precision
from jaxpanel.data._index import Columns
from jaxpanel.data._read import read_panel
from jaxpanel.estimators._checks import check_inference, check_intercept
from jaxpanel.estimators._dynamics import check_feedback
from jaxpanel.estimators._frontier import read_restriction
from jaxpanel.estimators._run import run_fit
from jaxpanel.functional import _random_effects as kernels
from jaxpanel.inference._covariance import SANDWICHES, Cov
from jaxpanel.inference._resampling import Statistic
from jaxpanel.results._draws import Resampling
from jaxpanel.results._frontier import RandomEffectsResult
from jaxpanel.results._variance import resolve_lags


def random_effects(
    formula: str,
    data: Any,
    *,
    unit: Columns = None,
    time: Hashable = None,
    cov: Cov = "cluster",
    lags: int | None = None,
    restrict: Any = None,
    dtype: Precision = "float64",
    mesh: Mesh | None = None,
) -> RandomEffectsResult:
    """Feasible GLS with random unit effects, and the variances of Swamy and Arora (1972).

    Choose it over `fixed_effects` when the effects are uncorrelated with the regressors, which `hausman_test()`
    checks. Regressors may be constant within units, and the panel may be unbalanced.

    Args:
        formula: The model, as for `cce`. It has an intercept.
        data: A pandas, polars or Arrow frame.
        unit: The column or columns that name the unit.
        time: The column that names the period.
        cov: `"cluster"`, `"hac"`, `"driscoll_kraay"`, `"robust"` or `"classical"`.
        lags: The Bartlett window of `"hac"` and `"driscoll_kraay"`.
        restrict: Linear restrictions on the slopes, as for `fixed_effects`.
        dtype: `"float64"`, or `"float32"` for cards on which that is much faster.
        mesh: JAX devices to spread the units over.
    """
    panel = read_panel(formula, data, unit, time, dtype=dtype, mesh=mesh)
    check_intercept(panel, "random_effects")
    lags, imposed = resolve_lags(cov, lags, len(panel.periods), SANDWICHES), read_restriction(restrict, panel)
    panel, fit = run_fit(
        kernels.random_effects, panel, restrict=imposed.restriction, cov=cov, lags=lags, time=panel.time
    )
    if fit.df_between < 1 or not 0 < fit.sigma2 < float("inf"):
        raise PanelError(
            f"The two variances cannot be estimated from {len(panel.units):,} units and {panel.nobs:,} rows: the "
            "regressors fit the units' means exactly, or the deviations from them. Use fewer regressors."
        )
    imposed.check_regressors(fit.status, panel, "the overall means")
    panel, variance = check_inference(
        panel, [fit.params, fit.cov], fit.resids, cov=cov, lags=lags, df_resid=float(fit.df_resid)
    )
    if fit.effect_variance < 0:
        note = (
            "The estimated variance of the unit effects is negative and was set to zero: this is pooled least squares."
        )
        panel = panel.noting(warn(note))
    panel = check_feedback(panel, fit.cov, 1)[0]

    schemes: dict[str, Statistic | str] = {
        "units": Statistic(kernels.refit, kernels.by_counts),
        "wild": "the units' effects are part of the error, and flipping the residuals would leave them as they are",
        "blocks": "the units' effects are part of the error, and every draw of periods would keep the same ones",
    }
    effect_variance = max(float(fit.effect_variance), 0.0)
    return RandomEffectsResult(
        sigma2=float(fit.sigma2),
        effect_variance=effect_variance,
        _title="Random effects (Swamy-Arora)",
        _effects=None,
        _panel=panel,
        _names=("Intercept", *panel.names),
        _params=fit.params,
        _cov=fit.cov,
        _resids=fit.resids,
        _variance=variance,
        _resampling=Resampling(schemes, imposed.restriction, len(panel.units) * (len(panel.names) + 2) ** 2),
        _details=(("Variances", f"unit effects {effect_variance:.4g}, errors {fit.sigma2:.4g}"), *imposed.details),
    )
