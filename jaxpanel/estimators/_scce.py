"""The front end of SCCE."""

import functools
from collections.abc import Hashable, Sequence
from typing import Any

from jax.sharding import Mesh

from jaxpanel._errors import PanelError, check_count, check_flag, check_option, counted
from jaxpanel.data._device import Precision
from jaxpanel.data._index import Columns
from jaxpanel.data._panel import Panel
from jaxpanel.data._read import read_panel
from jaxpanel.estimators._checks import check_averages, refuse_common_regressors
from jaxpanel.estimators._dynamics import check_feedback
from jaxpanel.estimators._linear import (
    METHOD_WORDS,
    ONLY_UNITS,
    linear_fields,
    n_observed,
    periods_needed,
    plan_draws,
    proxy_words,
)
from jaxpanel.estimators._run import run_fit
from jaxpanel.functional import _scce as kernels
from jaxpanel.functional._linear import COVARIANCES, Method
from jaxpanel.inference._covariance import Cov
from jaxpanel.inference._resampling import Statistic
from jaxpanel.results._draws import Resampling
from jaxpanel.results._scce import SCCEResult
from jaxpanel.results._variance import resolve_lags


def scce(
    formula: str,
    data: Any,
    *,
    unit: Columns = None,
    time: Hashable = None,
    cov: Cov = "cluster",
    lags: int | None = None,
    knots: int | None = None,
    difference: bool = False,
    method: Method = "pooled",
    common: str | Sequence[str] = (),
    trend: bool = False,
    dtype: Precision = "float64",
    mesh: Mesh | None = None,
) -> SCCEResult:
    """Sieve CCE for factors that enter nonlinearly (Maschmann and Westerlund 2026).

    Choose it over `cce` when units may respond to the common factors in unknown nonlinear ways. It
    projects out a cubic spline of each cross-section average, 1 + (d + 1)(3 + knots) columns for d
    regressors, so it needs more periods than that.

    Args:
        formula: The model, as for `cce`.
        data: A pandas, polars or Arrow frame.
        unit: The column or columns that name the unit.
        time: The column that names the period.
        cov: As for `cce`. The paper's is `"hac"`, whose intervals are too short.
        lags: The Bartlett window of `"hac"` and `"driscoll_kraay"`.
        knots: The knots in each spline, at equally spaced quantiles; floor(T^(1/4)) by default.
        difference: Whether to fit first differences, as the paper does when the factors trend. Residuals
            and fitted values are then differences too.
        method: `"pooled"` or `"mean_group"`.
        common: Observed common factors. They enter linearly.
        trend: Whether each unit has its own linear trend in the fitted equation.
        dtype: `"float64"`, or `"float32"` for cards on which that is much faster.
        mesh: JAX devices to spread the units over.

    Examples:
        >>> import jaxpanel as jp
        >>> fit = jp.scce("log(sales) ~ log(price/cpi) + log(ndi/cpi)", jp.datasets.cigar(), unit="state", time="year")
        >>> fit.params.round(4).tolist()
        [-0.4125, 0.2842]
    """
    check_option("method", method, COVARIANCES)
    trend, difference = check_flag("trend", trend), check_flag("difference", difference)
    panel = read_panel(formula, data, unit, time, common=common, difference=difference, dtype=dtype, mesh=mesh)
    refuse_common_regressors(panel)
    knots = kernels.default_knots(len(panel.periods)) if knots is None else check_count("knots", knots)
    return _fit(panel, knots, method=method, trend=trend, cov=cov, lags=lags)


def _most_knots(panel: Panel, n_periods: int, method: str, trend: bool) -> int:
    """The most knots for which a unit with `n_periods` adds anything; negative if not even zero do."""
    n_regressors = len(panel.names)
    least = periods_needed(kernels.basis_size(n_regressors, 0, n_observed(panel, trend)), n_regressors, method)
    return (n_periods - least) // (n_regressors + 1)


def _refuse_large_basis(panel: Panel, knots: int, columns: int, method: str, trend: bool) -> None:
    longest, n_regressors = int(panel.observed.sum(1).max()), len(panel.names)
    most = _most_knots(panel, longest, method, trend)
    if knots <= most:
        return

    def room(count: int) -> int:
        sizes = ((d, kernels.basis_size(d, count, n_observed(panel, trend))) for d in range(n_regressors))
        return max((d for d, size in sizes if periods_needed(size, d, method) <= longest), default=0)

    fits = [f"knots={most}" + " or fewer" * (most > 0)] if most >= 0 else []
    for count in dict.fromkeys([knots] if most >= 0 else [knots, 0]):
        fits += [f"at most {counted(room(count), 'regressor')} with knots={count}"] * (room(count) > 0)
    if method == "mean_group" and columns < longest:
        fits.append("method='pooled'")
    linear = 2 + n_regressors + n_observed(panel, trend)
    fits += [f"jaxpanel.cce, which needs {linear} columns"] * (periods_needed(linear, n_regressors, method) <= longest)
    raise PanelError(
        f"With {counted(n_regressors, 'regressor')} and {counted(knots, 'knot')} the SCCE basis needs {columns} "
        f"columns, and there are {longest} periods{' in the longest unit' * (panel.mask is not None)}; "
        f"{periods_needed(columns, n_regressors, method)} are needed. What would fit: "
        f"{'; '.join(fits) or 'jaxpanel.fixed_effects'}."
    )


def _fit(whole: Panel, knots: int, *, method: str, trend: bool, cov: str, lags: int | None) -> SCCEResult:
    columns = kernels.basis_size(len(whole.names), knots, n_observed(whole, trend))
    _refuse_large_basis(whole, knots, columns, method, trend)
    needed = periods_needed(columns, len(whole.names), method)
    panel = check_averages(
        whole.without_short_units(needed, f"{METHOD_WORDS[method]} SCCE with {counted(knots, 'knot')}")
    )
    lags = resolve_lags(cov, lags, len(panel.periods), COVARIANCES[method])
    panel, fit = run_fit(
        kernels.scce,
        panel,
        knots=knots,
        method=method,
        common=panel.common,
        trend=trend,
        cov=cov,
        lags=lags,
        time=panel.time,
    )

    panel, no_wild = check_feedback(panel, fit.cov, columns / 2)
    projection = proxy_words(panel, trend, "splines of the averages")
    fields = linear_fields(panel, fit, method=method, cov=cov, lags=lags, projection=projection)
    subtract, width = plan_draws(panel, fit, method, columns)
    statistic = Statistic(
        kernels.refit,
        kernels.by_counts,
        (("knots", knots), ("method", method), ("trend", trend), ("subtract", subtract)),
    )
    schemes: dict[str, Statistic | str] = {
        "units": statistic,
        "wild": no_wild or (statistic if method == "pooled" else ONLY_UNITS),
        "blocks": "a draw repeats periods, which leaves too few distinct ones for the spline basis",
    }
    return SCCEResult(
        knots=knots,
        _title=f"SCCE, {METHOD_WORDS[method]}",
        _details=(("Projected out", projection), ("Basis", f"cubic, {counted(knots, 'knot')}, {columns} columns")),
        _resampling=Resampling(schemes, width=width, held_fixed="the number of knots", overlap=subtract),
        _method=method,
        _trend=trend,
        _most_knots=_most_knots(panel, int(panel.observed.sum(1).min()), method, trend),
        _refit=functools.partial(_fit, panel, method=method, trend=trend, cov=cov, lags=lags),
        _removes_periods=True,
        **fields,
    )
