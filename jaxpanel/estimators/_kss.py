"""The front end of KSS."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any, Literal, TypeAlias

import numpy as np
from jax.sharding import Mesh
from scipy import special

from jaxpanel._errors import PanelError, check_count, check_flag, check_option, check_positive, counted, warn
from jaxpanel.data._device import Precision
from jaxpanel.data._index import Columns
from jaxpanel.data._memory import check_memory
from jaxpanel.data._panel import Panel
from jaxpanel.data._read import read_panel
from jaxpanel.estimators._balance import check_balanced
from jaxpanel.estimators._checks import check_inference
from jaxpanel.estimators._dynamics import check_feedback
from jaxpanel.estimators._frontier import SMOOTH_TRENDS, read_restriction
from jaxpanel.estimators._run import run_fit
from jaxpanel.functional import _kss as kernels
from jaxpanel.functional import _kss_draws as draws
from jaxpanel.functional._kss_selection import SELECTIONS, default_selection
from jaxpanel.functional._kss_steps import FACTOR_CRITERIA
from jaxpanel.inference._covariance import SANDWICHES, Cov
from jaxpanel.inference._resampling import Statistic
from jaxpanel.results._draws import Resampling
from jaxpanel.results._kss import SELECTION_WORDS, KSSResult
from jaxpanel.results._variance import resolve_lags

Criterion: TypeAlias = Literal["test", "pc1", "pc2", "pc3", "ic1", "ic2", "ic3"]


def kss(
    formula: str,
    data: Any,
    *,
    unit: Columns = None,
    time: Hashable = None,
    cov: Cov = "cluster",
    lags: int | None = None,
    kappa: float | Sequence[float] | None = None,
    n_factors: int | None = None,
    update: bool = True,
    selection: Literal["cv", "gcv"] | None = None,
    criterion: Criterion = "test",
    max_factors: int | None = None,
    alpha: float = 0.01,
    order: int = 2,
    restrict: Any = None,
    dof_correction: bool = True,
    dtype: Precision = "float64",
    mesh: Mesh | None = None,
) -> KSSResult:
    """Slopes beside smooth, unit-specific time trends that share a few factors (Kneip, Sickles and Song 2012).

    Choose it when the units' effects drift in ways that no polynomial describes, above all to measure
    efficiency over time. It needs a balanced panel, and regressors that are rougher than the effects.

    Args:
        formula: The model, as for `cce`. Each period has its own intercept.
        data: A pandas, polars or Arrow frame.
        unit: The column or columns that name the unit.
        time: The column that names the period.
        cov: `"cluster"`, which allows for the factors being estimated, or `"classical"` (the paper's),
            `"robust"`, `"hac"` or `"driscoll_kraay"`, which take them as known.
        lags: The Bartlett window of `"hac"` and `"driscoll_kraay"`.
        kappa: The spline's penalty, or a list of candidates. By default a wide grid is searched.
        n_factors: The number of factors, which may be zero. By default `criterion` chooses it.
        update: Whether to estimate the slopes again with the factors projected out.
        selection: How candidates for kappa are scored: `"cv"` leaves out one unit at a time, and `"gcv"`
            approximates that at almost no cost. By default `"cv"`, unless the panel is very large.
        criterion: `"test"` for the paper's test (26), or Bai and Ng's `"pc1"` to `"pc3"` and `"ic1"` to `"ic3"`.
        max_factors: The most that it may choose; min(8, N // 2, T // 2) by default.
        alpha: The level of that test.
        order: The derivative that the spline penalises. Two gives the cubic smoothing spline.
        restrict: Linear restrictions on the slopes, as for `fixed_effects`.
        dof_correction: Whether the errors' variance allows for the loadings and slopes. The paper's does not.
        dtype: `"float64"`, or `"float32"` for cards on which that is much faster.
        mesh: JAX devices to spread the units over.

    Examples:
        >>> import jaxpanel as jp
        >>> formula, cigar = "log(sales) ~ log(price/cpi) + log(ndi/cpi)", jp.datasets.cigar()
        >>> jp.kss(formula, cigar, unit="state", time="year", kappa=1, update=False).params.round(4).tolist()
        [-0.3505, 0.135]
    """
    check_option("criterion", criterion, FACTOR_CRITERIA)
    check_option("selection", selection, (None, *SELECTIONS))
    update, order, kappas = check_flag("update", update), check_count("order", order, 1), _kappas(kappa)
    if not check_positive("alpha", alpha) < 1:
        raise PanelError(f"alpha must lie between 0 and 1, such as 0.01, not {alpha!r}.")
    searched = kappas is None or kappas.ndim > 0
    if selection is not None and not searched:
        raise PanelError("selection says how kappa is chosen, and has no effect when kappa is one number.")
    if n_factors is not None and (max_factors is not None or criterion != "test"):
        raise PanelError("criterion and max_factors choose the number of factors, and have no effect with n_factors.")
    panel = read_panel(formula, data, unit, time, dtype=dtype, mesh=mesh)
    check_balanced(panel, "kss")
    cap = _check_size(panel, order, n_factors, max_factors)
    lags, imposed = resolve_lags(cov, lags, len(panel.periods), SANDWICHES), read_restriction(restrict, panel)
    selection = (
        (selection or default_selection(len(panel.units), len(panel.periods), len(imposed.free))) if searched else None
    )
    panel, fit = run_fit(
        kernels.kss,
        panel,
        _effort=40 if selection == "cv" else 2,
        kappa=kappas,
        n_factors=None if n_factors is None else int(n_factors),
        update=update,
        selection=selection,
        criterion=criterion,
        max_factors=cap,
        alpha=np.array(float(alpha)),
        order=order,
        restrict=imposed.restriction,
        cov=cov,
        lags=lags,
        dof_correction=check_flag("dof_correction", dof_correction),
        time=panel.time,
    )

    count = int(fit.n_factors)
    imposed.check_regressors(fit.status, panel, "period means and each unit's smooth trend")
    panel, variance = check_inference(
        panel, [fit.params, fit.cov], fit.resids, cov=cov, lags=lags, df_resid=float(fit.df_resid)
    )
    if n_factors is None and count == cap:
        panel = _check_cap(panel, fit, criterion, alpha)
    if kappas is not None and kappas.size > 1 and np.isclose(fit.kappa, [kappas.min(), kappas.max()], 1e-6, 0).any():
        panel = panel.noting("The chosen kappa is at an end of its candidates. A wider range may score better.")
    panel, no_wild = check_feedback(panel, fit.cov, count if update else np.trace(fit.smoother))

    retained = min(np.min(fit.status.signal) ** 2, np.sum(fit.resids**2) / (panel.y.var(0).sum() * len(panel.y)))
    subtract = bool(retained > panel.placement.least_retained)
    options = {"n_factors": count, "update": update, "order": order, "subtract": subtract}
    statistic = Statistic(draws.refit, draws.by_counts, tuple(options.items()))
    chosen = f"the dimension test at {100 * alpha:g}%" if criterion == "test" else repr(criterion)
    scored = f"by {SELECTION_WORDS[selection]} among {len(fit.path.kappas)}" if selection else "as given"
    return KSSResult(
        selection=selection,
        _title="Smooth time trends (KSS)",
        _panel=panel,
        _names=panel.names,
        _params=fit.params,
        _cov=fit.cov,
        _resids=fit.resids,
        _variance=variance,
        _resampling=Resampling(
            {"units": statistic, "wild": no_wild or statistic, "blocks": SMOOTH_TRENDS},
            draws.Tuning(np.array(fit.kappa), imposed.restriction),
            width=panel.y.size // 2 if subtract else 4 * panel.x.size,
            held_fixed="kappa and the number of factors",
        ),
        _details=(
            ("Kappa", f"{fit.kappa:.4g}, {scored}; {np.trace(fit.smoother):.1f} degrees of freedom a unit"),
            ("Factors", f"{count}, " + (f"by {chosen} from 0 to {cap}" if n_factors is None else "as given")),
            ("Slopes", "updated, with the factors projected out" if update else "from the first step"),
            *imposed.details,
        ),
        _effects="time",
        _removes_periods=True,
        _factors=fit.factors[:, :count],
        _loadings=fit.loadings[:, :count],
        _eigenvalues=fit.eigenvalues,
        _fit=fit,
    )


def _kappas(kappa: Any) -> np.ndarray | None:
    kappa = kappa.tolist() if hasattr(kappa, "tolist") else kappa
    if kappa is None:
        return None
    if isinstance(kappa, str) or not isinstance(kappa, Iterable):
        return np.array(check_positive("kappa", kappa))
    if not (values := [check_positive("Each kappa", value) for value in kappa]):
        raise PanelError("kappa lists no candidate.")
    return np.array(values)


def _check_size(panel: Panel, order: int, n_factors: int | None, max_factors: int | None) -> int:
    """Refuse a panel that is too small or too large for the model, and return the cap on the number of factors."""
    n_units, n_periods = panel.y.shape
    if n_periods < order + 2 or n_units < 4:
        raise PanelError(
            f"kss with order={order} needs at least {order + 2} periods and 4 units, and there are {n_periods} and "
            f"{n_units}. Use fixed_effects."
        )
    room = min(n_periods - 1, n_units - 3)  # Centring and cross-validation each cost a unit.
    for name, value in (("n_factors", n_factors), ("max_factors", max_factors)):
        if value is not None and check_count(name, value) > room:
            raise PanelError(
                f"{name}={value} leaves no residual in a panel of {n_units} units and {n_periods} periods. It can be "
                f"at most {room}."
            )
    check_memory(
        (4.0 * (len(panel.names) + 1) ** 2 + 60) * n_periods**2,
        f"kss with {counted(len(panel.names), 'regressor')} and {n_periods:,} periods",
        "Use fewer of either, or cce.",
    )
    return min(kernels.default_max_factors(n_units, n_periods), room) if max_factors is None else int(max_factors)


def _check_cap(panel: Panel, fit: kernels.KSSFit, criterion: str, alpha: float) -> Panel:
    """Warn that the number of factors is the cap, unless the test accepts that number."""
    if criterion == "test" and (fit.path or fit).dimension[-1, 0] <= -special.ndtri(alpha):
        return panel
    found = "The test rejects every number of factors up to" if criterion == "test" else f"{criterion!r} chose"
    return panel.noting(
        warn(
            f"{found} the most allowed, {int(fit.n_factors)}, which the fit uses. There may be more: raise "
            "max_factors. Serially correlated errors also pass for factors; look at `criteria` and plot_scree()."
        )
    )
