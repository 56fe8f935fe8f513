"""The front end of the mean-group estimator."""

from collections.abc import Hashable
from typing import Any

from jax.sharding import Mesh

from jaxpanel.data._device import Precision
from jaxpanel.data._index import Columns
from jaxpanel.data._read import read_panel
from jaxpanel.estimators._checks import check_intercept
from jaxpanel.estimators._dynamics import check_feedback
from jaxpanel.estimators._linear import ONLY_UNITS, linear_fields, periods_needed
from jaxpanel.estimators._run import run_fit
from jaxpanel.functional import _mean_group as kernels
from jaxpanel.functional._linear import COVARIANCES
from jaxpanel.inference._covariance import Cov
from jaxpanel.inference._resampling import Statistic
from jaxpanel.results._draws import Resampling
from jaxpanel.results._linear import LinearResult
from jaxpanel.results._variance import resolve_lags


def mean_group(
    formula: str,
    data: Any,
    *,
    unit: Columns = None,
    time: Hashable = None,
    cov: Cov = "pesaran",
    lags: int | None = None,
    dtype: Precision = "float64",
    mesh: Mesh | None = None,
) -> LinearResult:
    """The mean of each unit's own regression (Pesaran and Smith 1995), intercept first.

    Choose it when slopes differ between units and the units share no unobserved factor.

    Args:
        formula: The model, as for `cce`.
        data: A pandas, polars or Arrow frame.
        unit: The column or columns that name the unit.
        time: The column that names the period.
        cov: `"pesaran"` or `"cluster"`, which here both mean the dispersion of the units' coefficients.
        lags: Unused by these covariances; leave it out.
        dtype: `"float64"`, or `"float32"` for cards on which that is much faster.
        mesh: JAX devices to spread the units over.
    """
    panel = read_panel(formula, data, unit, time, dtype=dtype, mesh=mesh)
    check_intercept(panel, "mean_group")
    panel = panel.without_short_units(periods_needed(1, len(panel.names), "mean_group"), "the mean group")
    lags = resolve_lags(cov, lags, len(panel.periods), COVARIANCES["mean_group"])
    panel, fit = run_fit(kernels.mean_group, panel)
    panel = check_feedback(panel, fit.cov, 1.5)[0]
    schemes: dict[str, Statistic | str] = {
        "units": Statistic(kernels.refit, kernels.by_counts),
        "wild": ONLY_UNITS,
        "blocks": ONLY_UNITS,
    }
    return LinearResult(
        _title="Mean group",
        _resampling=Resampling(schemes, width=len(panel.units) * (len(panel.names) + 1) ** 2),
        **linear_fields(
            panel, fit, method="mean_group", cov=cov, lags=lags, projection="unit intercepts", intercept=True
        ),
    )
