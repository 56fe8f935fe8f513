"""The front end of interactive fixed effects."""

from collections.abc import Hashable
from typing import Any, Literal

import numpy as np
from jax.sharding import Mesh

from jaxpanel._errors import PanelError, check_count, check_option, counted, warn
from jaxpanel.data._device import Precision
from jaxpanel.data._index import Columns
from jaxpanel.data._lags import lag_structure
from jaxpanel.data._memory import check_memory
from jaxpanel.data._panel import Panel
from jaxpanel.data._read import read_panel
from jaxpanel.estimators._balance import check_balanced
from jaxpanel.estimators._checks import check_inference, check_regressors
from jaxpanel.estimators._dynamics import FEEDBACK
from jaxpanel.estimators._fixed_effects import EFFECT_WORDS
from jaxpanel.estimators._interactive_checks import bias_doubt, factor_doubt, search_doubt, search_words
from jaxpanel.estimators._run import run_fit
from jaxpanel.functional import _interactive as kernels
from jaxpanel.inference._covariance import SANDWICHES, Cov
from jaxpanel.inference._factor_number import CRITERIA
from jaxpanel.inference._resampling import Statistic
from jaxpanel.results._draws import Resampling
from jaxpanel.results._interactive import InteractiveEffectsResult
from jaxpanel.results._variance import resolve_lags


def interactive_effects(
    formula: str,
    data: Any,
    *,
    unit: Columns = None,
    time: Hashable = None,
    cov: Cov = "cluster",
    lags: int | None = None,
    n_factors: int | None = None,
    effects: Literal["both", "unit", "time", "none"] = "both",
    criterion: Literal["pc1", "pc2", "pc3", "ic1", "ic2", "ic3", "er"] = "ic2",
    max_factors: int | None = None,
    starts: int = 8,
    bias_correction: Literal["analytic"] | None = None,
    dtype: Precision = "float64",
    mesh: Mesh | None = None,
) -> InteractiveEffectsResult:
    """Least squares with interactive fixed effects (Bai 2009), on a balanced panel.

    Choose it over `cce` when you want the factors and loadings themselves, or when there may be more factors
    than cross-section averages. It needs common slopes, and both N and T large.

    Args:
        formula: The model, as for `cce`.
        data: A pandas, polars or Arrow frame.
        unit: The column or columns that name the unit.
        time: The column that names the period.
        cov: `"cluster"`, `"hac"`, `"driscoll_kraay"`, `"robust"` or `"classical"`. Each allows for the
            estimated factors and loadings.
        lags: The Bartlett window of `"hac"` and `"driscoll_kraay"`.
        n_factors: The number of factors. By default `criterion` chooses it.
        effects: The additive effects beside the factors: `"both"`, `"unit"`, `"time"`, or `"none"`, which
            has no intercept either.
        criterion: One of Bai and Ng's, `"pc1"` to `"pc3"` and `"ic1"` to `"ic3"`, or `"er"` for Ahn and
            Horenstein's eigenvalue ratio.
        max_factors: The most that it may choose; min(8, N // 3, T // 3) by default.
        starts: The number of starting points. The sum of squares can have several minima.
        bias_correction: `"analytic"` subtracts the estimated bias from heteroskedasticity, serial correlation
            and lagged outcomes (Bai 2009; Moon and Weidner 2017).
        dtype: `"float64"`, or `"float32"` for cards on which that is much faster.
        mesh: JAX devices to spread the units over.

    Examples:
        >>> import jaxpanel as jp
        >>> fit = jp.interactive_effects("sales ~ price", jp.datasets.cigar(), unit="state", time="year", n_factors=2)
        >>> fit.params.round(5).tolist()
        [-0.52416]
    """
    check_option("effects", effects, kernels.EFFECTS)
    check_option("criterion", criterion, CRITERIA)
    check_option("bias_correction", bias_correction, (None, "analytic"))
    starts = check_count("starts", starts, 1)
    panel = read_panel(formula, data, unit, time, dtype=dtype, mesh=mesh)
    check_balanced(panel, "interactive_effects")
    lags = resolve_lags(cov, lags, len(panel.periods), SANDWICHES)
    most = _most_factors(panel, n_factors, max_factors, effects)
    check_memory(
        4.0 * (min(panel.y.shape) * (len(panel.names) + 1)) ** 2,
        f"Interactive effects with {len(panel.names):,} regressors on {panel.y.shape[0]:,} x {panel.y.shape[1]:,}",
        "Use fewer regressors, or cce.",
    )
    panel, fit = run_fit(
        kernels.fit_up_to,
        panel,
        _effort=5,
        n_factors=np.array(-1 if n_factors is None else n_factors, np.int32),
        most=most,
        effects=effects,
        criterion=criterion,
        starts=starts,
        corrected=np.array(bool(bias_correction)),
        cov=cov,
        lags=lags,
        time=panel.time,
    )

    count = int(fit.n_factors)
    projection = "" if effects == "none" else f"{EFFECT_WORDS[effects]} and "
    check_regressors(fit.status, panel.names, panel.resolutions, projection + counted(count, "factor"))
    panel, variance = check_inference(
        panel, [fit.params, fit.cov], fit.resids, cov=cov, lags=lags, df_resid=float(fit.df_resid)
    )
    feedback = any(column.feeds_back for column in lag_structure(panel))
    doubts = (
        search_doubt(fit),
        factor_doubt(fit, criterion if n_factors is None else None, most),
        bias_doubt(fit, panel.names, corrected=bool(bias_correction), feedback=feedback),
    )
    panel = panel.noting(*(warn(doubt) for doubt in doubts if doubt))

    def statistic(cov: str) -> Statistic:
        options = {"n_factors": count, "effects": effects, "starts": starts, "bias_correction": bias_correction}
        return Statistic(kernels.refit, kernels.by_counts, (*options.items(), ("cov", cov)))

    schemes: dict[str, Statistic | str] = {
        "units": statistic("cluster"),
        "wild": FEEDBACK if feedback else statistic("cluster"),
        "blocks": statistic("driscoll_kraay"),
    }
    chosen = "" if n_factors is not None else f", chosen by {criterion!r} from 0 to {most}"
    details = [("Additive effects", EFFECT_WORDS.get(effects, "none, and no intercept"))]
    details += [("Factors", f"{count}{chosen}"), ("Search", search_words(fit))]
    return InteractiveEffectsResult(
        converged=bool(fit.converged),
        _title="Interactive fixed effects",
        _effects=effects,
        _panel=panel,
        _names=panel.names,
        _params=fit.params,
        _cov=fit.cov,
        _resids=fit.resids,
        _variance=variance,
        _resampling=Resampling(schemes, held_fixed="the number of factors"),
        _details=(*details, *[("Bias correction", "analytic")] * bool(bias_correction)),
        _removes_periods=count > 0 or effects in ("time", "both"),
        _factors=fit.factors[:, :count],
        _loadings=fit.loadings[:, :count],
        _eigenvalues=fit.eigenvalues,
        _starts=fit.starts,
        _criteria=fit.criteria if n_factors is None else None,
        _bias=fit.bias,
        _corrected=bool(bias_correction),
    )


def _most_factors(panel: Panel, n_factors: int | None, max_factors: int | None, effects: str) -> int:
    """The most factors that may be chosen. Fits with a given number up to the default share its compiled program."""
    n_units, n_periods = panel.y.shape
    if n_factors is not None and max_factors is not None:
        raise PanelError("max_factors bounds the number of factors that is chosen, and has no effect with n_factors.")
    name, given = ("max_factors", max_factors) if n_factors is None else ("n_factors", n_factors)
    most = kernels.default_max_factors(n_units, n_periods) if given is None else check_count(name, given)
    room = min(kernels.factor_room(n_units, n_periods, effects), n_units - 1)
    if most >= room:
        raise PanelError(
            f"{name}={most} leaves no residual in a panel of {n_units} units and {n_periods} periods with "
            f"effects={effects!r}. It can be at most {room - 1}."
        )
    return most if n_factors is None else max(most, min(kernels.default_max_factors(n_units, n_periods), room - 1))
