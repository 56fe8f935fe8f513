"""The front end of CCE."""

from collections.abc import Hashable, Sequence
from typing import Any, Literal

import numpy as np
from jax.sharding import Mesh

from jaxpanel._errors import check_flag, check_option
from jaxpanel.data._device import Precision
from jaxpanel.data._index import Columns
from jaxpanel.data._lags import lag_structure
from jaxpanel.data._read import read_panel
from jaxpanel.estimators._checks import check_averages, refuse_common_regressors
from jaxpanel.estimators._dynamics import FEEDBACK, ONE_SERIES, check_dynamic_bias, dynamic_sample
from jaxpanel.estimators._linear import METHOD_WORDS, ONLY_UNITS, linear_fields, plan_draws, proxy_words
from jaxpanel.estimators._run import run_fit
from jaxpanel.functional import _cce as kernels
from jaxpanel.functional._linear import COVARIANCES, Method
from jaxpanel.inference._covariance import Cov
from jaxpanel.inference._resampling import Statistic
from jaxpanel.results._draws import Resampling
from jaxpanel.results._linear import CCEResult
from jaxpanel.results._variance import resolve_lags


def cce(
    formula: str,
    data: Any,
    *,
    unit: Columns = None,
    time: Hashable = None,
    cov: Cov = "pesaran",
    lags: int | None = None,
    method: Method = "pooled",
    common: str | Sequence[str] = (),
    trend: bool = False,
    average_lags: int | Literal["auto"] | Sequence[int] = 0,
    bias_correction: Literal["jackknife"] | None = None,
    dtype: Precision = "float64",
    mesh: Mesh | None = None,
) -> CCEResult:
    """Common correlated effects (Pesaran 2006), also for dynamic panels (Chudik and Pesaran 2015).

    Choose it when the units share unobserved factors that enter linearly, each unit with its own
    loadings, and that may be correlated with the regressors. Cross-section averages stand in for them.
    With a lagged outcome among the regressors, set `average_lags` and `bias_correction`.

    Args:
        formula: The model, such as `"log(y) ~ x1 + lag(x2)"`. It is run as Python code.
        data: A pandas, polars or Arrow frame with one row for each unit and period.
        unit: The column or columns that name the unit. A two-level pandas index can stand in.
        time: The column that names the period.
        cov: `"pesaran"` (nonparametric, valid when slopes differ between units), `"cluster"`, `"hac"`,
            `"driscoll_kraay"`, `"robust"` or `"classical"`. A mean group takes the first two only.
        lags: The Bartlett window of `"hac"` and `"driscoll_kraay"`; floor(4 (T/100)^(2/9)) by default.
        method: `"pooled"`, or `"mean_group"` for the mean of the units' own slopes.
        common: Observed common factors: columns with one value in each period.
        trend: Whether each unit has its own linear trend.
        average_lags: The lags of the averages to project out too: one number, a list with one for the outcome
            and each regressor, or `"auto"` for floor(T^(1/3)). The first periods then only supply lags.
        bias_correction: `"jackknife"` for twice the fit less the mean of separate fits to each half of the
            periods, which removes the bias of order 1/T. It takes `cov="pesaran"` or `"cluster"`.
        dtype: `"float64"`, or `"float32"` for cards on which that is much faster.
        mesh: JAX devices to spread the units over.

    Examples:
        >>> import jaxpanel as jp
        >>> fit = jp.cce("log(sales) ~ log(price/cpi) + log(ndi/cpi)", jp.datasets.cigar(), unit="state", time="year")
        >>> fit.params.round(4).tolist()
        [-0.5403, 0.3182]
    """
    check_option("method", method, COVARIANCES)
    check_option("cov", cov, COVARIANCES[method])
    kernels.check_correction(bias_correction, cov)
    trend = check_flag("trend", trend)
    panel = read_panel(formula, data, unit, time, common=common, dtype=dtype, mesh=mesh)
    refuse_common_regressors(panel)
    structure = lag_structure(panel)
    plan = dynamic_sample(panel, structure, average_lags, method=method, trend=trend, jackknife=bool(bias_correction))
    lags = resolve_lags(cov, lags, plan.n_periods, COVARIANCES[method])
    options = {"method": method, "trend": trend, "average_lags": plan.option, "bias_correction": bias_correction}
    whole = check_averages(plan.panel)
    whole, fit = run_fit(kernels.cce, whole, common=whole.common, cov=cov, lags=lags, time=whole.time, **options)
    panel, fit = plan.fitted_part(whole, fit)

    projection = proxy_words(panel, trend, plan.words)
    removed = f"{projection} (in either half of the periods)" if bias_correction else projection
    fields = linear_fields(panel, fit, method=method, cov=cov, lags=lags, projection=removed)
    fields["_panel"] = check_dynamic_bias(fields["_panel"], structure, plan, np.asarray(fit.cov), method=method)
    feedback = any(column.feeds_back for column in structure)
    if plan.option or bias_correction:
        statistic = Statistic(kernels.dynamic_refit, kernels.dynamic_by_counts, tuple(options.items()))
        subtract, width = False, 4 * whole.x.size if whole.mask is None and whole.time is None else None
    else:
        subtract, width = plan_draws(panel, fit, method, plan.columns)
        statistic = Statistic(
            kernels.refit, kernels.by_counts, (("method", method), ("trend", trend), ("subtract", subtract))
        )
    schemes: dict[str, Statistic | str] = {"units": statistic, "wild": ONLY_UNITS, "blocks": ONLY_UNITS}
    if method == "pooled" and (plan.option or bias_correction):
        schemes |= dict.fromkeys(("wild", "blocks"), ONE_SERIES)
    elif method == "pooled":
        schemes["wild"] = FEEDBACK if feedback else statistic
        schemes["blocks"] = "blocks of periods break the trend" if trend else statistic
    return CCEResult(
        _title=f"{'Dynamic ' * bool(feedback or plan.option)}CCE, {METHOD_WORDS[method]}",
        _details=(("Projected out", projection), *plan.details),
        _resampling=Resampling(
            schemes, width=width, held_fixed="the number of lags of the averages" * bool(plan.option), overlap=subtract
        ),
        _removes_periods=True,
        _whole=whole if plan.option else None,
        **fields,
    )
