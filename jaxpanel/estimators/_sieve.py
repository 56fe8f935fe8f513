"""The front end of sieve CCE."""

import math
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
from jax.sharding import Mesh

from jaxpanel._errors import PanelError, check_count, check_flag, check_option, counted, listing, warn
from jaxpanel.data._device import Precision
from jaxpanel.data._index import Columns
from jaxpanel.data._memory import check_memory
from jaxpanel.data._panel import Panel, Term
from jaxpanel.data._read import read_panel
from jaxpanel.estimators._checks import check_averages, check_regressors
from jaxpanel.estimators._curves import fit_identified, heterogeneous_fields, pooled_fields, read_terms, watch_curve
from jaxpanel.estimators._linear import n_observed, proxy_words
from jaxpanel.estimators._run import run_fit
from jaxpanel.functional._curve_draws import Held
from jaxpanel.functional._sieve import SieveFit
from jaxpanel.functional._sieve import sieve_cce as kernel
from jaxpanel.functional._sieve_basis import BASES, TermKnots, candidates, rule_of_thumb, term_knots
from jaxpanel.inference._covariance import SANDWICHES, UNIT_COVARIANCES, Cov
from jaxpanel.results._sieve import HeterogeneousSieveResult, SieveResult
from jaxpanel.results._variance import resolve_lags


def sieve_cce(
    formula: str,
    data: Any,
    *,
    unit: Columns = None,
    time: Hashable = None,
    cov: Cov | None = None,
    lags: int | None = None,
    heterogeneous: bool = False,
    knots: int | Literal["cv"] | None = None,
    basis: Literal["spline", "hermite"] = "spline",
    common: str | Sequence[str] = (),
    trend: bool = False,
    dtype: Precision = "float64",
    mesh: Mesh | None = None,
) -> SieveResult | HeterogeneousSieveResult:
    """Nonparametric curves under common factors, by series regression (Su and Jin 2012).

    Choose it over `cce` when a regressor's effect may be nonlinear, and over `kernel_ridge` when you want
    tests of linearity or no penalty.

    Args:
        formula: Terms such as `x1 + s(x2) + s(x3, x4)`. Bare terms are linear. A smooth term can have its
            own number of knots or their positions: `s(x, knots=3)`, `s(x, knots=[0, 1.5])`.
        data: A pandas, polars or Arrow frame.
        unit: The column or columns that name the unit.
        time: The column that names the period.
        cov: Pooled: `"cluster"` (the default, the paper's fixed-T form), `"hac"`, `"driscoll_kraay"`, `"robust"`
            or `"classical"`. For each unit's own curve: `"hac_leverage"` (the default), `"hac"` (the paper's),
            `"robust"` or `"classical"`.
        lags: The Bartlett window; floor(4 (T/100)^(2/9)) by default.
        heterogeneous: Whether each unit has its own curve.
        knots: The knots for each variable, at equally spaced quantiles. The default is floor(n^(1/5)), where n
            is the number of rows if pooled and of periods otherwise. `"cv"` chooses by leaving out one unit at a time.
        basis: `"spline"` for cubic splines, or `"hermite"` for polynomials of degree 3 + knots.
        common: Observed common factors.
        trend: Whether each unit has its own linear trend.
        dtype: `"float64"`, or `"float32"` for cards on which that is much faster.
        mesh: JAX devices to spread the units over.

    Examples:
        >>> import jaxpanel as jp
        >>> fit = jp.sieve_cce("log(sales) ~ s(log(price/cpi))", jp.datasets.cigar(), unit="state", time="year")
        >>> fit.curve([-0.2, 0.0, 0.2]).shape
        (3, 4)
    """
    check_option("basis", basis, BASES)
    heterogeneous, trend = check_flag("heterogeneous", heterogeneous), check_flag("trend", trend)
    panel = read_panel(formula, data, unit, time, common=common, smooth=True, dtype=dtype, mesh=mesh)
    terms, smooth = read_terms(panel, "sieve_cce", ["knots"])
    if shared := [name for k, name in enumerate(panel.names) if sum(k in group for group in smooth) > 1]:
        raise PanelError(f"{shared[0]} is in two smooth terms. A joint term already holds each variable's own curve.")
    proxies = 2 + len(panel.names) + n_observed(panel, trend)
    if not heterogeneous:
        panel = panel.without_short_units(proxies + 1, "pooled sieve CCE")
    rule = rule_of_thumb(len(panel.periods) if heterogeneous else panel.nobs)
    settings = term_knots(tuple(_setting(term, knots, rule) for term in terms), smooth, basis)
    columns = len(panel.names) + sum(
        _size(panel, *pair) - len(pair[0].columns) for pair in zip(terms, settings, strict=True)
    )
    if heterogeneous:
        panel = panel.without_short_units(proxies + columns + 1, f"a sieve of {columns} columns for each unit")
    if columns >= (room := panel.nobs - proxies * len(panel.units)):
        raise PanelError(
            f"The sieve has {columns:,} columns, and the data leave {room:,} degrees of freedom. Use fewer knots, or "
            "additive terms in place of joint ones."
        )
    squares = 12 + 2 * len(panel.units) * heterogeneous
    check_memory(float(squares * columns**2), f"A sieve of {columns:,} columns", "Use fewer knots.")

    allowed: Any = UNIT_COVARIANCES if heterogeneous else SANDWICHES
    variance = allowed[0] if cov is None else cov
    lags = resolve_lags(variance, lags, len(panel.periods), allowed)
    options = {"smooth": smooth, "heterogeneous": heterogeneous, "knots": settings, "basis": basis, "trend": trend}
    projection, effort = proxy_words(panel, trend, "cross-section averages"), columns * (1 + 7 * ("cv" in settings))

    def fit(part: Panel) -> tuple[Panel, Any]:
        arrays = {"common": part.common, "time": part.time, "cov": variance, "lags": lags}
        return run_fit(kernel, check_averages(part), _effort=effort / 4, _watch=watch_curve, **options, **arrays)

    if not heterogeneous:
        return _pooled(*fit(panel), terms, settings, projection, basis=basis, cov=variance, lags=lags, trend=trend)
    panel, result = fit_identified(panel, fit, projection)
    if (fewer := ~np.concatenate(result.tuning, axis=1).all(1)).any():
        panel = panel.noting(
            f"Tied values leave {counted(fewer.sum(), 'unit')} with fewer knots: {listing(panel.units[fewer])}."
        )
    fields, own = heterogeneous_fields(panel, result, kernel, {}, options, cov=variance, lags=lags)
    sizes = [active.shape[1] for active in result.tuning]
    return HeterogeneousSieveResult(
        _title="Sieve CCE, heterogeneous",
        _details=(("Projected out", projection), *_words(terms, sizes, basis), own),
        **fields,
    )


def _setting(term: Term, knots: Any, rule: int) -> TermKnots:
    own = (term.options or {}).get("knots")
    if isinstance(own, Iterable) and not isinstance(own, str):
        try:
            if np.isfinite(positions := tuple(map(float, own))).all():
                return positions
        except (TypeError, ValueError):
            pass
        raise PanelError(f"In {term.label}, the knots' positions must be finite numbers.")
    setting = knots if own is None else own
    if isinstance(setting, str):
        check_option("knots", setting, ["cv"])
        return setting
    return rule if setting is None else check_count("knots", setting)


def _size(panel: Panel, term: Term, setting: Any) -> int:
    """The most columns that a term can have."""
    count = candidates(panel.y.size)[-1] if setting == "cv" else len(setting) if isinstance(setting, tuple) else setting
    return (count + 4) ** len(term.columns) - 1


def _words(terms: list[Term], sizes: Iterable[int], basis: str) -> list[tuple[str, str]]:
    lines = []
    for term, size in zip(terms, sizes, strict=True):
        side = math.pow(size + 1, 1 / len(term.columns))
        family = (
            f"cubic spline, {counted(round(side) - 4, 'knot')}" if basis == "spline" else f"degree {round(side) - 1}"
        )
        even = round(side) ** len(term.columns) == size + 1
        lines.append((term.label, f"{family}, {size} columns" if even else f"{size} columns"))
    return lines


def _check_terms(panel: Panel, fit: SieveFit, terms: list[Term], sizes: list[int], projection: str) -> Panel:
    """Refuse a curve that is not identified, and note where ties or empty regions left fewer columns."""
    start = len(fit.params)
    for term, active, size in zip(terms, map(np.asarray, fit.active), sizes, strict=True):
        lost = int((active & ~np.asarray(fit.kept)[start : start + len(active)]).sum())
        start += len(active)
        if lost or active.sum() < size:
            for column in term.columns:
                if (count := len(pd.unique(panel.x[:, :, column][panel.observed]))) < 4:
                    name = panel.names[column]
                    raise PanelError(
                        f"{name} takes only {count} values, too few for a curve. Write {name} or C({name})."
                    )
        if lost and len(term.columns) == 1:
            raise PanelError(
                f"The curve {term.label} is not identified once {projection} and the other terms are removed: part of "
                "it is collinear with them. Use fewer knots, or remove a term that is a function of the same variable."
            )
        if lost:
            note = (
                f"The data do not determine {counted(lost, 'column')} of {term.label}, as where its variables never "
                "meet."
            )
            panel = panel.noting(warn(f"{note} The curve is NaN where it depends on those."))
        if active.sum() < size:
            panel = panel.noting(
                f"Tied values leave {term.label} with fewer knots: {active.sum()} of its {size} columns."
            )
    return panel


def _pooled(
    panel: Panel, fit: SieveFit, terms: list[Term], settings: Any, projection: str, *, basis: str, **variance: Any
) -> SieveResult:
    check_regressors(fit.status, panel.names, panel.resolutions, projection)
    path, details = None, [("Projected out", projection)]
    if fit.cv is not None:
        path = pd.Series(np.asarray(fit.cv), pd.Index(candidates(panel.y.size), name="knots"), name="cv")
        settings = [int(path.idxmin()) if setting == "cv" else setting for setting in settings]
        details.append(("Knots", "chosen by leaving out one unit at a time"))
        if path.idxmin() == path.index[-1]:
            panel = panel.noting(
                warn(f"Cross-validation chose the most knots it tried, {path.idxmin()}. More may fit better.")
            )
    sizes = [_size(panel, *pair) for pair in zip(terms, settings, strict=True)]
    panel = _check_terms(panel, fit, terms, sizes, projection)
    active, kept = tuple(map(np.asarray, fit.active)), np.asarray(fit.kept)
    single = np.repeat([True, *(len(term.columns) == 1 for term in terms)], [len(fit.params), *map(len, active)])
    held = Held(fit.curve.basis, np.zeros(len(kept)), kept & single)  # type: ignore[arg-type]
    return SieveResult(
        _title="Sieve CCE, pooled",
        _details=(*details, *_words(terms, (int(each.sum()) for each in active), basis)),
        _active=active,
        _kept=kept,
        _lines=np.asarray(fit.lines),
        _cv=path,
        _clustered=variance["cov"] == "cluster",
        **pooled_fields(panel, fit, held, outcome=True, fixed="the knots' number and positions", **variance),
    )
