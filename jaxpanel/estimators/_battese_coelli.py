"""The front end of the stochastic frontier of Battese and Coelli."""

from collections.abc import Hashable
from typing import Any, Literal

import numpy as np
import pandas as pd
from jax.sharding import Mesh

from jaxpanel._errors import PanelError, check_count, check_flag, check_option, counted, warn
from jaxpanel.data._device import Precision
from jaxpanel.data._index import Columns
from jaxpanel.data._read import read_panel
from jaxpanel.estimators._checks import check_inference, check_intercept
from jaxpanel.estimators._dynamics import check_feedback
from jaxpanel.estimators._frontier import SMOOTH_TRENDS, read_restriction
from jaxpanel.estimators._run import run_fit
from jaxpanel.functional import _battese_coelli as kernels
from jaxpanel.inference._resampling import Statistic
from jaxpanel.ops._efficiency import FRONTIERS
from jaxpanel.results._draws import Resampling
from jaxpanel.results._efficiency import Frontier
from jaxpanel.results._frontier import BatteseCoelliResult
from jaxpanel.results._variance import resolve_lags


def battese_coelli(
    formula: str,
    data: Any,
    *,
    unit: Columns = None,
    time: Hashable = None,
    cov: Literal["classical", "cluster"] = "classical",
    lags: int | None = None,
    frontier: Frontier = "production",
    distribution: Literal["half_normal", "truncated_normal"] = "half_normal",
    time_varying: bool = True,
    restrict: Any = None,
    max_iterations: int = 100,
    dtype: Precision = "float64",
    mesh: Mesh | None = None,
) -> BatteseCoelliResult:
    """A stochastic frontier with inefficiency u_i exp(-eta (t - T)), by maximum likelihood (Battese and Coelli 1992).

    Choose it for short panels, where a unit's own effect is too noisy to compare with the best. It takes
    inefficiency to be independent of the regressors, and never changes the units' ranks.

    Args:
        formula: The model, as for `cce`, with the log of output or of cost as its outcome. It has an intercept.
        data: A pandas, polars or Arrow frame.
        unit: The column or columns that name the unit.
        time: The column that names the period.
        cov: `"classical"` for the inverse Hessian, or `"cluster"` for the sandwich of the units' scores.
        lags: Unused by these covariances; leave it out.
        frontier: `"production"` subtracts the inefficiency and `"cost"` adds it.
        distribution: That of u_i: `"half_normal"`, or `"truncated_normal"` with a free mode mu.
        time_varying: Whether eta is estimated, or zero.
        restrict: Linear restrictions on the slopes, as for `fixed_effects`.
        max_iterations: The most Newton steps.
        dtype: `"float64"`, or `"float32"` for cards on which that is much faster.
        mesh: JAX devices to spread the units over.
    """
    check_option("frontier", frontier, FRONTIERS)
    check_option("distribution", distribution, kernels.DISTRIBUTIONS)
    model = {
        "frontier": frontier,
        "distribution": distribution,
        "time_varying": check_flag("time_varying", time_varying),
    }
    limit = np.array(check_count("max_iterations", max_iterations, 1))
    panel = read_panel(formula, data, unit, time, dtype=dtype, mesh=mesh)
    check_intercept(panel, "battese_coelli")
    resolve_lags(cov, lags, len(panel.periods), kernels.COVARIANCES)
    imposed = read_restriction(restrict, panel)
    tuning = {"restrict": imposed.restriction, "max_iterations": limit}
    panel, fit = run_fit(kernels.battese_coelli, panel, _effort=10, cov=cov, time=panel.time, **model, **tuning)

    imposed.check_regressors(fit.status, panel, "the overall means")
    if not np.exp(-fit.pooled_loglik / panel.nobs) > 1e-6 * panel.y[panel.observed].std():
        raise PanelError(f"The regressors fit {panel.outcome} exactly, which leaves neither noise nor inefficiency.")
    table = _frontier_table(fit, [True, True, time_varying, distribution == "truncated_normal"])
    df_resid = panel.nobs - len(imposed.free) - 1 - len(table)
    panel, variance = check_inference(panel, [fit.params, fit.cov], fit.resids, cov=cov, lags=None, df_resid=df_resid)
    if cov == "classical":
        variance = variance._replace(description="inverse Hessian", df=np.inf)
    if doubt := _doubt(fit, frontier, distribution, int(limit)):
        panel = panel.noting(warn(doubt))
    panel = check_feedback(panel, fit.cov, 1)[0]

    schemes: dict[str, Statistic | str] = {
        "units": Statistic(kernels.refit, kernels.by_counts, tuple(model.items())),
        "wild": "flipping the residuals would leave each unit's inefficiency as it is",
        "blocks": SMOOTH_TRENDS,
    }
    shape = (f"{name} {value:.4g}" + f" ({error:.2g})" * (error == error) for name, (value, error) in table.iterrows())
    state = f"{'converged' if fit.converged else 'not converged'} after {counted(int(fit.iterations), 'step')}"
    return BatteseCoelliResult(
        frontier=frontier,
        loglik=float(fit.loglik),
        converged=bool(fit.converged),
        at_boundary=bool(fit.boundary),
        _title=f"Stochastic {frontier} frontier (Battese-Coelli)",
        _effects=None,
        _panel=panel,
        _names=("Intercept", *panel.names),
        _params=fit.params,
        _cov=fit.cov,
        _resids=fit.resids,
        _variance=variance,
        _resampling=Resampling(schemes, tuning),
        _details=(
            ("Inefficiency", f"{distribution.replace('_', ' ')}; {', '.join(shape)}"),
            ("Log-likelihood", f"{fit.loglik:.4f}, {state}"),
            ("Efficiency", f"{fit.efficiency[panel.observed].mean():.4f} on average"),
            *imposed.details,
        ),
        _pooled_loglik=float(fit.pooled_loglik),
        _efficiency=fit.efficiency,
        _frontier_params=table,
    )


def _frontier_table(fit: kernels.FrontierFit, estimated: list[bool]) -> pd.DataFrame:
    """Without an interior maximum there are no standard errors, and without inefficiency no eta or mu."""
    columns = {"estimate": np.array(fit.frontier_params), "std_error": np.sqrt(np.abs(np.diagonal(fit.frontier_cov)))}
    if fit.boundary or not fit.converged:
        columns["std_error"][:] = np.nan
    if fit.boundary:
        columns["estimate"][2:] = np.nan
    return pd.DataFrame(columns, ["sigma2", "gamma", "eta", "mu"])[estimated]


def _doubt(fit: kernels.FrontierFit, frontier: str, distribution: str, limit: int) -> str:
    if fit.boundary:
        return (
            "The likelihood is highest at the boundary gamma = 0: the fit is pooled least squares and every efficiency "
            f"is one. The residuals show no sign of a {frontier} frontier; check the choice of `frontier`."
        )
    if fit.frontier_params[1] > 1 - 1e-6:
        return "gamma is at its boundary of one: the fit finds next to no noise, and its standard errors are not valid."
    if fit.converged:
        return ""
    advice = ["raise max_iterations"] * (int(fit.iterations) == limit)
    advice += ["use distribution='half_normal'" if distribution != "half_normal" else "use time_varying=False"]
    return (
        f"The likelihood did not converge to a maximum in {counted(int(fit.iterations), 'step')}, so neither the "
        "estimates nor their errors can be trusted. A parameter may be running off to infinity: "
        f"{' or '.join(advice)}."
    )
