"""The front end of fixed effects."""

from collections.abc import Hashable
from typing import Any, Literal, TypeAlias

from jax.sharding import Mesh

from jaxpanel._errors import check_option
from jaxpanel.data._device import Precision
from jaxpanel.data._index import Columns
from jaxpanel.data._read import read_panel
from jaxpanel.estimators._dynamics import check_feedback
from jaxpanel.estimators._frontier import read_restriction
from jaxpanel.estimators._run import run_fit
from jaxpanel.functional import _fixed_effects as kernels
from jaxpanel.inference._covariance import SANDWICHES, Cov
from jaxpanel.inference._resampling import Statistic
from jaxpanel.results._draws import Resampling
from jaxpanel.results._frontier import FixedEffectsResult
from jaxpanel.results._variance import resolve_lags

Effects: TypeAlias = Literal["unit", "time", "both"]

EFFECT_WORDS = {"unit": "unit effects", "time": "period effects", "both": "unit and period effects"}


def fixed_effects(
    formula: str,
    data: Any,
    *,
    unit: Columns = None,
    time: Hashable = None,
    cov: Cov = "cluster",
    lags: int | None = None,
    effects: Effects = "unit",
    restrict: Any = None,
    dtype: Precision = "float64",
    mesh: Mesh | None = None,
) -> FixedEffectsResult:
    """Least squares with additive effects, exact on unbalanced panels.

    Choose it as a baseline, or when all units respond alike to common shocks.

    Args:
        formula: The model, as for `cce`.
        data: A pandas, polars or Arrow frame.
        unit: The column or columns that name the unit.
        time: The column that names the period.
        cov: `"cluster"`, `"hac"`, `"driscoll_kraay"`, `"robust"` or `"classical"`.
        lags: The Bartlett window of `"hac"` and `"driscoll_kraay"`.
        effects: `"unit"`, `"time"` or `"both"`.
        restrict: Linear restrictions on the slopes: equations such as `"log(k) + log(l) = 1"`, or a pair
            (R, r) for `R b = r`.
        dtype: `"float64"`, or `"float32"` for cards on which that is much faster.
        mesh: JAX devices to spread the units over.
    """
    check_option("effects", effects, kernels.EFFECTS)
    panel = read_panel(formula, data, unit, time, dtype=dtype, mesh=mesh)
    if effects != "time":
        panel = panel.without_short_units(2, "a model with unit effects")
    lags = resolve_lags(cov, lags, len(panel.periods), SANDWICHES)
    imposed = read_restriction(restrict, panel)
    options: dict[str, Any] = {"effects": effects, "restrict": imposed.restriction, "cov": cov, "lags": lags}
    panel, fit = run_fit(kernels.fixed_effects, panel, time=panel.time, **options)
    panel, no_wild = check_feedback(panel, fit.cov, 0 if effects == "time" else 1)

    by_unit = Statistic(kernels.refit, kernels.by_counts, (("effects", effects), ("cov", "cluster")))
    by_period = Statistic(kernels.refit, None, (("effects", effects), ("cov", "driscoll_kraay")))
    width = len(panel.units) * (len(panel.names) + 1) ** 2 if effects == "unit" else 4 * panel.x.size
    return FixedEffectsResult(
        _effects=effects,
        _title="Fixed effects",
        _details=(("Projected out", EFFECT_WORDS[effects]), *imposed.details),
        _resampling=Resampling(
            {"units": by_unit, "wild": no_wild or by_unit, "blocks": by_period},
            imposed.restriction,
            width=width,
            overlap=effects == "unit",
        ),
        _removes_periods=effects != "unit",
        **imposed.linear_fields(panel, fit, cov=cov, lags=lags, projection=EFFECT_WORDS[effects]),
    )
