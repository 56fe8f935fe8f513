"""The front end of kernel ridge."""

import dataclasses
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from jax.sharding import Mesh

from jaxpanel._errors import PanelError, check_count, check_flag, check_positive, warn
from jaxpanel.data._compile import SMALL
from jaxpanel.data._device import Placement, Precision
from jaxpanel.data._index import Columns
from jaxpanel.data._memory import check_memory
from jaxpanel.data._panel import Panel, Term
from jaxpanel.data._read import read_panel
from jaxpanel.estimators._checks import check_averages
from jaxpanel.estimators._curves import fit_identified, heterogeneous_fields, pooled_fields, read_terms, watch_curve
from jaxpanel.estimators._kernel_checks import check_pooled, note_tuning, tuned_fields, tuning_words
from jaxpanel.estimators._linear import n_observed, proxy_words
from jaxpanel.estimators._run import run_fit
from jaxpanel.functional._curve_draws import Held
from jaxpanel.functional._kernel_ridge import MOST_OWN_PERIODS, allows_for_bias, ridge_on_basis
from jaxpanel.functional._kernel_search import choose_basis
from jaxpanel.functional._unit_curves import HeterogeneousFit
from jaxpanel.inference._covariance import SANDWICHES, UNIT_COVARIANCES, Cov
from jaxpanel.ops._rkhs import Kernel
from jaxpanel.results._kernel_ridge import HeterogeneousKernelRidgeResult, KernelRidgeResult, shrinkage_doubt
from jaxpanel.results._variance import resolve_lags

_OWN_OPTION = {"degree": "polynomial", "order": "sobolev", "nu": "matern"}
_MOST_SWEPT = 32
"""Above this rank, bootstrap draws are faster by Cholesky."""


def kernel_ridge(
    formula: str,
    data: Any,
    *,
    unit: Columns = None,
    time: Hashable = None,
    cov: Cov | None = None,
    lags: int | None = None,
    heterogeneous: bool = False,
    penalty: float | None = None,
    undersmooth: float | bool = False,
    smoothing_bias: bool | None = None,
    rank: int | None = None,
    standardize: bool = True,
    common: str | Sequence[str] = (),
    trend: bool = False,
    dtype: Precision = "float64",
    mesh: Mesh | None = None,
) -> KernelRidgeResult | HeterogeneousKernelRidgeResult:
    """Nonparametric curves under common factors, by kernel ridge regression (Zhao, Liu and Shang 2021).

    Choose it over `sieve_cce` when the curve may have sharp features, when each unit has few periods for a
    curve of its own, or for prediction intervals. Nothing needs tuning or scaling by hand.

    Args:
        formula: Terms such as `x1 + s(x2) + s(x3, x4, kernel="matern")`. Bare terms are linear and not
            penalised. `kernel` is `"gaussian"`, `"polynomial"` (with `degree`), `"linear"`, `"sobolev"` (with
            `order`), `"matern"` (with `nu`) or a JAX function of two vectors. Without a `lengthscale`, that of
            a Gaussian or Matern kernel is chosen by GCV.
        data: A pandas, polars or Arrow frame.
        unit: The column or columns that name the unit.
        time: The column that names the period.
        cov: As for `sieve_cce`. The paper's intervals are `"classical"`.
        lags: The Bartlett window.
        heterogeneous: Whether each unit has its own curve and penalty.
        penalty: The paper's eta; by GCV if None.
        undersmooth: A number to divide GCV's penalty by, for intervals with less bias. True is 10.
        smoothing_bias: Whether to allow for the penalty's bias. A pooled curve's intervals then widen where it
            bends, and means over units come from lightly penalised curves. It is on unless `cov` or `penalty`
            is given.
        rank: The number of kernel features. By default as many as reproduce the kernel to about 12 digits.
        standardize: Whether the kernels see each regressor centred and in standard deviations.
        common: Observed common factors.
        trend: Whether each unit has its own linear trend.
        dtype: `"float64"`, or `"float32"` for cards on which that is much faster.
        mesh: JAX devices to spread the units over.

    Examples:
        >>> import jaxpanel as jp
        >>> fit = jp.kernel_ridge("log(sales) ~ s(log(price/cpi))", jp.datasets.cigar(), unit="state", time="year")
        >>> list(fit.derivative(points=[0.0]).columns)
        ['estimate', 'std_error', 'lower', 'upper']
    """
    heterogeneous, trend = check_flag("heterogeneous", heterogeneous), check_flag("trend", trend)
    penalty = None if penalty is None else check_positive("penalty", penalty)
    divisor = (
        (10.0 if undersmooth else 1.0) if isinstance(undersmooth, bool) else check_positive("undersmooth", undersmooth)
    )
    if penalty is not None and divisor != 1:
        raise PanelError("undersmooth divides the penalty that GCV chooses. With your own penalty, pass a smaller one.")
    allowance = allows_for_bias(smoothing_bias, cov, penalty)
    panel = read_panel(formula, data, unit, time, common=common, smooth=True, dtype=dtype, mesh=mesh)
    terms, smooth = read_terms(panel, "kernel_ridge", ["kernel", "lengthscale", *_OWN_OPTION])
    kernels, lengthscales = zip(*map(_kernel_of, terms), strict=True)
    n_linear = len(panel.names) - len({k for group in smooth for k in group})
    needed = 2 + len(panel.names) + n_observed(panel, trend) + (n_linear + 2) * heterogeneous
    panel = panel.without_short_units(
        needed, "a kernel ridge for each unit" if heterogeneous else "pooled kernel ridge"
    )
    allowed: Any = UNIT_COVARIANCES if heterogeneous else SANDWICHES
    variance = allowed[0] if cov is None else cov
    lags, projection = (
        resolve_lags(variance, lags, len(panel.periods), allowed),
        proxy_words(panel, trend, "the regressors' averages"),
    )

    # More features than this would make a pass over a large panel take minutes.
    most = int(np.clip((2e11 / panel.y.size) ** 0.5, 256, 1024)) if rank is None else check_count("rank", rank, 1)
    check_memory(16.0 * most * max(most, 512), f"A kernel of rank {most:,}", "Use a lower rank.")
    options = {"heterogeneous": heterogeneous, "penalty": penalty, "trend": trend}
    own = heterogeneous and rank is None and len(panel.periods) <= MOST_OWN_PERIODS
    most = len(panel.periods) if own else most
    model = {
        "smooth": smooth,
        "kernels": kernels,
        "lengthscale": lengthscales,
        "standardize": check_flag("standardize", standardize),
    }
    exact = dataclasses.replace(panel, placement=Placement(mesh=mesh))
    choice = run_fit(
        choose_basis, exact, _effort=50, most=most, common=panel.common, time=panel.time, **model, **options
    )[1]
    if not choice.rank:
        raise PanelError(
            "The kernel is zero or not finite at every row. Check the regressors, and any kernel of your own."
        )
    # Widths come in steps so that similar fits share a compiled program, unless the padding would cost more.
    step = 16 if panel.y.size < SMALL else 1
    points = None if own and choice.rank >= most else choice.points[: -(-choice.rank // step) * step]
    held = {
        "basis": choice.kernel,
        "points": points,
        "rank": choice.rank,
        "undersmooth": divisor,
        "penalty": options.pop("penalty"),
    }

    def fit(part: Panel, **changes: Any) -> tuple[Panel, Any]:
        given = held | options | {"common": part.common, "time": part.time, "cov": variance, "lags": lags} | changes
        given["smoothing_bias"] = allowance and not heterogeneous
        return run_fit(ridge_on_basis, check_averages(part), _effort=choice.rank, _watch=watch_curve, **given)

    panel, result = fit_identified(panel, fit, projection) if heterogeneous else fit(panel)
    capped = rank is None and points is not None and choice.rank >= most and most < panel.nobs
    panel = note_tuning(
        panel if heterogeneous else check_pooled(panel, result, projection, capped, rank), choice, result.tuning, terms
    )
    tuned = tuned_fields(choice, result.tuning, terms, None if points is None else int(choice.rank))
    details = [("Projected out", projection), *tuning_words(terms, choice, result.tuning, penalty, divisor)]
    if heterogeneous:
        if capped:
            panel = panel.noting(
                warn(f"The kernel was cut off at rank {most}, short of its tolerance. Pass a higher `rank`.")
            )
        light = _light_penalty(result)
        if n_linear and (
            doubt := shrinkage_doubt(result.unit_params, fit(panel, penalty=light)[1].unit_params, "a slope")
        ):
            panel = panel.noting(warn(doubt))
        if allowance:
            details.append(("Means over units", f"of the curves refitted at a penalty of {light:.3g}"))
        else:
            panel = panel.noting(
                "The penalty shrinks each unit's curve, so means over units are biased towards zero and their "
                "intervals can be far too short. smoothing_bias=True takes them from lightly penalised curves."
            )
        fields, line = heterogeneous_fields(panel, result, ridge_on_basis, held, options, cov=variance, lags=lags)
        fields["_resampling"] = fields["_resampling"]._replace(held_fixed="the kernels and their scaling")
        return HeterogeneousKernelRidgeResult(
            _title="Kernel ridge, heterogeneous",
            _details=(*details, (line[0], line[1] + ", and the penalty's bias" * (variance == "hac_leverage"))),
            mean_penalty=light if allowance else None,
            _trend=trend,
            _df_resid=result.df_resid,
            **tuned,
            **fields,
        )
    if not allowance:
        panel = panel.noting(
            "The intervals ignore the penalty's bias, and can cover far less than they claim where the curve bends "
            "sharply. smoothing_bias=True allows for it."
        )
    penalised = np.arange(len(result.curve.coefficients)) >= n_linear
    kept = Held(result.curve.basis, penalised * result.tuning.penalty, ~penalised)  # type: ignore[arg-type]
    details.append(("Features", f"rank {choice.rank}, {result.effective_df:.1f} effective degrees of freedom"))
    # The least penalty on GCV's grid is the one that rounding would swamp.
    definite = (
        n_linear if choice.rank > _MOST_SWEPT and result.tuning.penalty > 10 * result.tuning.penalties[0] else None
    )
    draws: dict[str, Any] = {
        "trend": trend,
        "outcome": False,
        "fixed": "the penalty and the kernels",
        "definite": definite,
    }
    fields = pooled_fields(panel, result, kept, cov=variance, lags=lags, **draws)
    words = fields["_variance"].description + ", and the penalty's bias" * allowance
    return KernelRidgeResult(
        _title="Kernel ridge, pooled",
        _details=tuple(details),
        _bias=result.bias,
        effective_df=float(result.effective_df),
        rank_error=max(float(result.rank_error), 0),
        **tuned,
        **fields | {"_variance": fields["_variance"]._replace(description=words)},
    )


def _light_penalty(fit: HeterogeneousFit) -> float:
    """The penalty for a mean of N curves: about 1/N of one curve's, as in Zhang, Duchi and Wainwright (2015)."""
    usual = min(np.median(fit.tuning.penalty), fit.curves.shared.typical)
    return float(max(usual / max(len(fit.resids), 100), min(usual, np.median(fit.tuning.penalties[:, 0]))))


def _kernel_of(term: Term) -> tuple[Kernel, float | None]:
    options = dict(term.options or {})
    name, lengthscale = options.pop("kernel", "gaussian"), options.pop("lengthscale", None)
    kernel = Kernel("sobolev" if name == "spline" else name, **options).checked()
    for option in options:
        if kernel.name != _OWN_OPTION[option]:
            raise PanelError(f"In {term.label}, {option} goes with kernel={_OWN_OPTION[option]!r}.")
    return kernel, None if lengthscale is None else check_positive("lengthscale", lengthscale)
