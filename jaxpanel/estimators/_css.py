"""The front end of unit-specific polynomial trends."""

from collections.abc import Hashable
from typing import Any

from jax.sharding import Mesh

from jaxpanel._errors import check_count
from jaxpanel.data._device import Precision
from jaxpanel.data._index import Columns
from jaxpanel.data._read import read_panel
from jaxpanel.estimators._dynamics import check_feedback
from jaxpanel.estimators._frontier import SMOOTH_TRENDS, read_restriction
from jaxpanel.estimators._run import run_fit
from jaxpanel.functional import _css as kernels
from jaxpanel.inference._covariance import SANDWICHES, Cov
from jaxpanel.inference._resampling import Statistic
from jaxpanel.results._draws import Resampling
from jaxpanel.results._frontier import CSSResult
from jaxpanel.results._variance import resolve_lags


def css(
    formula: str,
    data: Any,
    *,
    unit: Columns = None,
    time: Hashable = None,
    cov: Cov = "cluster",
    lags: int | None = None,
    degree: int = 2,
    restrict: Any = None,
    dtype: Precision = "float64",
    mesh: Mesh | None = None,
) -> CSSResult:
    """The within estimator with a polynomial trend for each unit (Cornwell, Schmidt and Sickles 1990).

    Choose it for efficiency over time in an unbalanced panel, or where `kss` does not reject polynomial trends.

    Args:
        formula: The model, as for `cce`.
        data: A pandas, polars or Arrow frame.
        unit: The column or columns that name the unit.
        time: The column that names the period.
        cov: `"cluster"`, `"hac"`, `"driscoll_kraay"`, `"robust"` or `"classical"`.
        lags: The Bartlett window of `"hac"` and `"driscoll_kraay"`.
        degree: That of the trends. A unit needs two periods more.
        restrict: Linear restrictions on the slopes, as for `fixed_effects`.
        dtype: `"float64"`, or `"float32"` for cards on which that is much faster.
        mesh: JAX devices to spread the units over.
    """
    degree = check_count("degree", degree)
    panel = read_panel(formula, data, unit, time, dtype=dtype, mesh=mesh)
    panel = panel.without_short_units(degree + 2, f"css with degree={degree}")
    lags, imposed = resolve_lags(cov, lags, len(panel.periods), SANDWICHES), read_restriction(restrict, panel)
    panel, fit = run_fit(
        kernels.css, panel, degree=degree, restrict=imposed.restriction, cov=cov, lags=lags, time=panel.time
    )
    panel, no_wild = check_feedback(panel, fit.cov, degree + 1)

    statistic = Statistic(kernels.refit, kernels.by_counts, (("degree", degree),))
    schemes: dict[str, Statistic | str] = {"units": statistic, "wild": no_wild or statistic, "blocks": SMOOTH_TRENDS}
    projection = f"each unit's trend of degree {degree}"
    return CSSResult(
        degree=degree,
        _title="Polynomial trends (CSS)",
        _details=(("Projected out", projection), *imposed.details),
        _resampling=Resampling(schemes, imposed.restriction, len(panel.units) * (len(panel.names) + 1) ** 2),
        **imposed.linear_fields(panel, fit, cov=cov, lags=lags, projection=f"the units' trends of degree {degree}"),
    )
