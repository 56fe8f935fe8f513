"""The front end of the single index."""

import dataclasses
from collections.abc import Hashable, Sequence
from typing import Any, Literal

import numpy as np
from jax.sharding import Mesh
from scipy import special

from jaxpanel._errors import PanelError, check_flag, check_option, counted, warn
from jaxpanel.data._device import Precision
from jaxpanel.data._index import Columns
from jaxpanel.data._panel import Panel
from jaxpanel.data._read import read_panel
from jaxpanel.estimators._checks import check_averages, check_inference, check_regressors
from jaxpanel.estimators._curves import MOST_HELD
from jaxpanel.estimators._dynamics import check_feedback
from jaxpanel.estimators._linear import n_observed, proxy_words
from jaxpanel.estimators._run import run_fit
from jaxpanel.functional import _index_draws as draws
from jaxpanel.functional import _single_index as kernels
from jaxpanel.functional._index_order import default_max_order
from jaxpanel.functional._index_solve import STRONG
from jaxpanel.inference._covariance import Cov
from jaxpanel.inference._resampling import Statistic
from jaxpanel.ops._hermite import count_terms
from jaxpanel.results._draws import Resampling
from jaxpanel.results._single_index import SingleIndexResult, check_order
from jaxpanel.results._variance import resolve_lags

_FAR = 3.0
"""The distance from zero, in standard deviations, at which unstandardised coefficients say little of the data."""

_OUTLYING = 2.0
"""How far beyond the farthest of as many normal rows a row may lie, in standard deviations."""


def single_index(
    formula: str,
    data: Any,
    *,
    unit: Columns = None,
    time: Hashable = None,
    cov: Cov | Literal["paper"] = "driscoll_kraay",
    lags: int | None = None,
    order: int | None = None,
    method: Literal["closed_form", "profile"] = "closed_form",
    standardize: bool = True,
    max_order: int | None = None,
    degree: int | None = None,
    leverage: bool = True,
    averages: bool = False,
    common: str | Sequence[str] = (),
    trend: bool = False,
    dtype: Precision = "float64",
    mesh: Mesh | None = None,
) -> SingleIndexResult:
    """An unknown function of one linear index, with unit effects (Dong, Gao and Peng 2015).

    Choose it when several continuous regressors act through one nonlinear channel. A curve in all of them at
    once would need far more data.

    Args:
        formula: The outcome and the index's regressors, as for `cce`.
        data: A pandas, polars or Arrow frame.
        unit: The column or columns that name the unit.
        time: The column that names the period.
        cov: `"driscoll_kraay"`, `"cluster"`, `"hac"`, `"robust"` or `"classical"`, by the delta method. `"paper"`
            gives the errors of the paper's table 4, which ignore that the index has length one.
        lags: The Bartlett window of `"hac"` and `"driscoll_kraay"`.
        order: The paper's k: the link is a polynomial of degree k - 1. By default GCV chooses it.
        method: `"closed_form"`, or `"profile"` to minimise the squared residuals from there. Only that takes
            regressors with few values, such as dummies.
        standardize: Whether to centre and whiten the regressors. False is the paper's form.
        max_order: The highest order that GCV compares.
        degree: The paper's m0, the degree of the terms that the index is read from. A symmetric link needs 2.
            By default the lowest that is strong, or without `standardize` the first.
        leverage: Whether the covariance inflates each residual by its leverage, as HC3 does.
        averages: Whether to project out the cross-section averages too, against common factors.
        common: Observed common factors.
        trend: Whether each unit has its own linear trend.
        dtype: `"float64"`, or `"float32"` for cards on which that is much faster.
        mesh: JAX devices to spread the units over.

    Examples:
        >>> import jaxpanel as jp
        >>> formula, cigar = "log(sales) ~ log(price/cpi) + log(ndi/cpi)", jp.datasets.cigar()
        >>> fit = jp.single_index(formula, cigar, unit="state", time="year", order=3)
        >>> round(float((fit.params**2).sum()), 10)
        1.0
    """
    check_option("method", method, kernels.METHODS)
    allowed = [name for name in kernels.COVARIANCES if name != "paper" or method != "profile"]
    standardize, averages = check_flag("standardize", standardize), check_flag("averages", averages)
    space = {"averages": averages, "trend": check_flag("trend", trend)}
    panel = read_panel(formula, data, unit, time, common=common, dtype=dtype, mesh=mesh)
    proxies = 1 + (len(panel.names) + 1) * averages + n_observed(panel, space["trend"])
    panel = panel.without_short_units(proxies + 1, "the single index")
    panel = check_averages(panel) if averages else panel
    lags = resolve_lags(cov, lags, len(panel.periods), allowed)
    orders = kernels.candidate_orders(order, max_order, degree, len(panel.names), panel.nobs)
    size, highest = check_order(panel, orders[-1]), orders[-1]
    panel, fit = run_fit(
        kernels.single_index,
        panel,
        _effort=size / 4,
        **({"max_order": highest} if order is None else {"order": highest}),
        method=method,
        standardize=standardize,
        degree=None if degree is None else int(degree),
        common=panel.common,
        cov=cov,
        lags=lags,
        leverage=check_flag("leverage", leverage),
        time=panel.time,
        **space,
    )

    projection = proxy_words(panel, space["trend"], "cross-section averages" * averages)
    check_regressors(fit.status, panel.names, panel.resolutions, projection)
    panel = _check_orders(panel, fit, orders, method)
    plain = {"cov": "robust" if cov == "paper" else cov, "lags": lags, "df_resid": float(fit.df_resid)}
    panel, variance = check_inference(panel, [fit.params, fit.cov], fit.resids, **plain)  # type: ignore[arg-type]
    words = variance.description + ", leverage-adjusted" * (leverage and cov != "classical") + ", by the delta method"
    words = "the paper's: HC0, without the index's unit length" if cov == "paper" else words
    panel = _check_fit(_check_index(panel, fit, method, standardize), fit, method).noting(
        "The coefficients are the index's weights, of length one. The average derivatives are the marginal effects."
    )
    panel, no_wild = check_feedback(panel, fit.first_order_cov, 1)

    how = {"method": method, "standardize": standardize, "order": int(fit.order), "degree": int(fit.degree)}
    state = f"{'converged' if fit.converged else 'not converged'} after {counted(int(fit.iterations), 'step')}"
    read = f"terms of degree {fit.degree} in the {'whitened' if standardize else 'raw'} regressors"
    chosen = f"by GCV from {orders[0]} to {highest}" if order is None else "as given"
    fit = _trimmed(fit, len(panel.names))
    return SingleIndexResult(
        _title=f"Single index, {method.replace('_', ' ')}",
        _panel=panel,
        _names=panel.names,
        _params=fit.params,
        _cov=fit.cov,
        _resids=fit.resids,
        _variance=variance._replace(description=words),
        _resampling=_resampling(panel, fit, space | how, no_wild),
        _details=(
            ("Projected out", projection),
            (
                "Order",
                f"{fit.order}, {chosen}" + f"; {fit.link_order} for the link" * bool(fit.link_order != fit.order),
            ),
            ("Index", f"profile least squares, {state}" if method == "profile" else f"from the {read}"),
        ),
        _removes_periods=averages,
        _curve=fit.curve,
        _fit=fit,
        _options=space
        | {"max_order": max(highest, default_max_order(len(panel.names), panel.nobs) * (order is not None))},
    )


def _check_orders(panel: Panel, fit: kernels.SingleIndexFit, orders: range, method: str) -> Panel:
    """Report the orders that the data cannot support, and a choice at the end of the range."""
    usable = [order for order, complete in zip(orders, fit.complete, strict=True) if complete or method == "profile"]
    cause = "some of its terms are collinear, as when a regressor is a dummy or takes few values"
    if not usable:
        raise PanelError(f"The closed form cannot use order {orders[0]}: {cause}. Use method='profile'.")
    if fit.order == usable[-1] < orders[-1]:
        note = f"The closed form stops at order {fit.order}, since at the next {cause}."
        return panel.noting(warn(f"{note} method='profile' can go higher."))
    if fit.order == orders[-1] > orders[0]:
        return panel.noting(f"GCV chose the highest order that it compared, {fit.order}. max_order raises that limit.")
    return panel


def _check_index(panel: Panel, fit: kernels.SingleIndexFit, method: str, standardize: bool) -> Panel:
    """Warn where the direction cannot be trusted."""
    basis = fit.curve.basis
    if not fit.converged:
        note = f"Profile least squares did not converge in {counted(int(fit.iterations), 'step')}"
        return panel.noting(warn(f"{note}, so the index cannot be trusted. Try a lower order, or the closed form."))
    if method != "profile" and not standardize and (gap := np.linalg.norm(basis.whitening @ basis.mean)) > _FAR:
        return panel.noting(
            warn(
                f"With standardize=False the index is read from the polynomial's slope around zero, {gap:.0f} standard "
                "deviations from the data, and may say little about them. The default reads it where the data are."
            )
        )
    if fit.strength >= STRONG:
        return panel
    advice = "The regressors may have no effect"
    if method != "profile" and (fit.degree == 1 and (fit.order == 2 or not standardize)):
        advice += ". If the link is symmetric, so that c1 = 0, pass degree=2 and an order of 3 or more"
    elif method != "profile" and not standardize:
        advice += f". This form also needs {panel.names[0]} to be in the index: reorder, or use standardize=True"
    return panel.noting(
        warn(
            f"The index is weakly identified (strength {fit.strength:.1f}, where {STRONG:.0f} is needed), so its "
            f"direction is mostly noise and its errors are not valid. {advice}."
        )
    )


def _check_fit(panel: Panel, fit: kernels.SingleIndexFit, method: str) -> Panel:
    """Warn where a polynomial link is a poor approximation, whose error then biases the index."""
    basis, (ratio, count) = fit.curve.basis, np.asarray(fit.lack_of_fit)
    if fit.link_order > 2 and (fit.complete.all() or method != "profile"):
        white = (panel.x - basis.mean) @ basis.whitening.T
        farthest = np.sqrt(np.einsum("itk,itk->it", white, white).max(where=panel.observed, initial=0))
        if farthest > np.sqrt(len(panel.names)) + np.sqrt(2 * np.log(panel.nobs)) + _OUTLYING:
            note = f"Some rows lie up to {farthest:.0f} standard deviations from the rest and dominate the polynomial"
            advice = "Transform skewed regressors, as by a log, or trim them."
            return panel.noting(warn(f"{note}, so the index may be far off and its errors too small. {advice}"))
    if method == "profile" and count >= 1 and ratio > 2 and special.fdtrc(count, float(fit.df_resid), ratio) < 1e-4:
        note = f"The link fits much worse than the unrestricted polynomial (F = {ratio:.1f})"
        causes = "The data may not have a single index, the order may be too low, or the minimum may be a local one."
        return panel.noting(warn(f"{note}, so the errors are not valid. {causes}"))
    return panel


def _trimmed(fit: kernels.SingleIndexFit, n_regressors: int) -> Any:
    """Without the terms that only the orders that were not chosen had."""
    order = int(fit.link_order)

    def cut(curve: Any, size: int) -> Any:
        vectors = {name: getattr(curve, name)[:size] for name in ("coefficients", "centre")}
        loose = None if curve.unidentified is None else curve.unidentified[:size, :size]
        basis = dataclasses.replace(curve.basis, order=order)
        return curve._replace(basis=basis, cov=curve.cov[:size, :size], unidentified=loose, **vectors)

    size = count_terms(n_regressors, order)
    return fit._replace(curve=cut(fit.curve, size), link=cut(fit.link, order), unrestricted=cut(fit.unrestricted, size))


def _resampling(panel: Panel, fit: kernels.SingleIndexFit, options: dict[str, Any], no_wild: str) -> Resampling:
    size = len(fit.curve.centre)
    summed = not options["averages"] and size * max(panel.y.size, size * len(panel.units)) < MOST_HELD

    def statistic(cov: str) -> Statistic:
        return Statistic(draws.refit, draws.by_counts, (*options.items(), ("cov", cov), ("summed", summed)))

    schemes: dict[str, Statistic | str] = {
        "units": statistic("cluster"),
        "wild": no_wild or statistic("cluster"),
        "blocks": "blocks of periods break the trend" if options["trend"] else statistic("driscoll_kraay"),
    }
    spread = np.array(1 / fit.link.basis.whitening[0, 0])
    held = draws.Held(fit.curve.basis, fit.curve.centre, fit.params, spread)  # type: ignore[arg-type]
    width = max(len(panel.units), size**2) * len(panel.names) if summed else None
    return Resampling(schemes, held, width, "the orders and the degree", n_features=size)
