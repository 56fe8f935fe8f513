"""The front end of CCE."""

from collections.abc import Hashable, Sequence
from typing import Any

from jax.sharding import Mesh

from jaxpanel._errors import check_flag, check_option
from jaxpanel.data._device import Precision
from jaxpanel.data._index import Columns
from jaxpanel.data._read import read_panel
from jaxpanel.estimators._checks import check_averages
from jaxpanel.estimators._linear import (
    METHOD_WORDS,
    ONLY_UNITS,
    can_subtract,
    linear_fields,
    n_observed,
    periods_needed,
    proxy_words,
)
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
    dtype: Precision = "float64",
    mesh: Mesh | None = None,
) -> CCEResult:
    """Common correlated effects (Pesaran 2006).

    Choose it when the units share unobserved factors that enter linearly, each unit with its own
    loadings, and that may be correlated with the regressors. Cross-section averages stand in for them.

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
        dtype: `"float64"`, or `"float32"` for cards on which that is much faster.
        mesh: JAX devices to spread the units over.

    Examples:
        >>> import jaxpanel as jp
        >>> fit = jp.cce("log(sales) ~ log(price/cpi) + log(ndi/cpi)", jp.datasets.cigar(), unit="state", time="year")
        >>> fit.params.round(4).tolist()
        [-0.5403, 0.3182]
    """
    check_option("method", method, COVARIANCES)
    trend = check_flag("trend", trend)
    panel = read_panel(formula, data, unit, time, common=common, dtype=dtype, mesh=mesh)
    columns = 2 + len(panel.names) + n_observed(panel, trend)
    title = f"CCE, {METHOD_WORDS[method]}"
    needed = periods_needed(columns, len(panel.names), method)
    panel = check_averages(panel.without_short_units(needed, f"{METHOD_WORDS[method]} CCE"))
    lags = resolve_lags(cov, lags, len(panel.periods), COVARIANCES[method])
    panel, fit = run_fit(
        kernels.cce, panel, method=method, common=panel.common, trend=trend, cov=cov, lags=lags, time=panel.time
    )

    projection = proxy_words(panel, trend, "cross-section averages")
    fields = linear_fields(panel, fit, method=method, cov=cov, lags=lags, projection=projection)
    subtract = can_subtract(panel, fit, method)
    statistic = Statistic(
        kernels.refit, kernels.by_counts, (("method", method), ("trend", trend), ("subtract", subtract))
    )
    schemes: dict[str, Statistic | str] = {"units": statistic, "wild": ONLY_UNITS, "blocks": ONLY_UNITS}
    if method == "pooled":
        schemes |= {"wild": statistic, "blocks": "blocks of periods break the trend" if trend else statistic}
    width = len(panel.units) * columns * (len(panel.names) + 1) if subtract else None
    return CCEResult(
        _title=title,
        _details=(("Projected out", projection),),
        _resampling=Resampling(schemes, width=width),
        _removes_periods=True,
        **fields,
    )
