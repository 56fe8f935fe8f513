"""The sample that CCE can fit given its lags and its jackknife, and the warning of a lagged outcome's bias."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxpanel._errors import PanelError, counted, listing, warn
from jaxpanel.data._lags import Lagged, lag_structure
from jaxpanel.data._panel import Panel
from jaxpanel.estimators._linear import METHOD_WORDS, n_observed, periods_needed
from jaxpanel.functional._dynamics import lags_in_halves, lags_of_each
from jaxpanel.functional._linear import LinearFit

ONE_SERIES = "lags of the averages and the jackknife rest on each unit's series as it was observed, in its order"
"""Why a fit with either has no wild or block bootstrap."""

FEEDBACK = "flipping the residuals changes the outcome but not its lag among the regressors"
"""Why a fit with a lagged outcome has no wild bootstrap."""


class DynamicSample(NamedTuple):
    """The units that are long enough, and the periods that are fitted."""

    panel: Panel
    fitted: Bool[np.ndarray, "T"]
    """False for a period that only supplies lags of the averages."""
    option: int | str | tuple[int, ...]
    """`average_lags` for the kernel; zero if there are none."""
    lags: tuple[int, ...]
    columns: int
    """The series projected out, the constant included."""
    half_lags: tuple[int, ...] | None
    """None without the jackknife."""

    @property
    def n_periods(self) -> int:
        """The number of periods that are fitted."""
        return int(self.fitted.sum())

    @property
    def words(self) -> str:
        """The averages, for the summary."""
        if len(set(self.lags)) > 1:
            return f"cross-section averages with ({listing(self.lags, 12)}) lags"
        return "cross-section averages" + f" with {counted(self.lags[0], 'lag')}" * bool(self.option)

    @property
    def details(self) -> tuple[tuple[str, str], ...]:
        """The summary's line on the jackknife."""
        if self.half_lags is None:
            return ()
        fewer = f", {counted(self.half_lags[0], 'lag')} of the averages in each half" * (self.half_lags != self.lags)
        return (("Bias correction", f"half-panel jackknife{fewer}"),)

    def fitted_part(self, whole: Panel, fit: LinearFit) -> tuple[Panel, LinearFit]:
        """The panel and the residuals without the periods that only supply lags."""
        if not self.option:
            return whole, fit
        panel = whole.keep(self.fitted[None])
        note = (
            f"Lags of the averages use up {counted(whole.nobs - panel.nobs, 'row')} in "
            f"{counted((~self.fitted).sum(), 'period')} ({listing(whole.periods[~self.fitted])})."
        )
        return panel.noting(note), fit._replace(resids=fit.resids[:, self.fitted])


def _columns(panel: Panel, structure: Sequence[Lagged], lags: Sequence[int], trend: bool) -> int:
    """In a balanced panel the average of a lag is a lag of the average, and counts once."""
    pairs = zip(structure, lags, strict=True)
    series = [(column.variable, column.steps + step) for column, last in pairs for step in range(last + 1)]
    return 1 + len(set(series) if panel.mask is None and panel.time is None else series) + n_observed(panel, trend)


def dynamic_sample(
    panel: Panel,
    structure: Sequence[Lagged],
    average_lags: int | str | Sequence[int],
    *,
    method: str,
    trend: bool,
    jackknife: bool,
) -> DynamicSample:
    """Leave out the units that are too short. That can empty a period and so cost more lags, hence the loop."""
    model, n_regressors = f"{METHOD_WORDS[method]} CCE", len(panel.names)
    while True:
        shape, places = (n_regressors + 1, len(panel.periods)), panel.positions
        lags = lags_of_each(average_lags, *shape)
        half_lags = lags_in_halves(average_lags, *shape) if jackknife else None
        lost, columns = max(lags), _columns(panel, structure, lags, trend)
        fitted = np.concatenate([np.zeros(lost, bool), places[lost:] - places[: len(places) - lost] == lost])
        needed, option = periods_needed(columns, n_regressors, method), "auto" if average_lags == "auto" else lags
        if not lost and half_lags is None:
            panel = panel.without_short_units(needed, model)
            return DynamicSample(panel, np.ones(len(panel.periods), bool), 0, lags, columns, None)

        plan = DynamicSample(panel, fitted, option if lost else 0, lags, columns, half_lags)
        lengths = np.full(len(panel.units), plan.n_periods) if panel.mask is None else panel.mask[:, fitted].sum(1)
        needs = f"{needed} periods"
        if half_lags is not None:
            each = periods_needed(_columns(panel, structure, half_lags, trend), n_regressors, method)
            needed, needs = (
                max(needed, 2 * each),
                f"{max(needed, 2 * each)} periods, {each} in each half of the jackknife",
            )
        needs = f"{needs}, after those that lags of the averages use up" if lost else needs
        if not (short := lengths < needed).any():
            return plan
        if (~short).sum() < 2:
            remedies = ["fewer regressors", *["a lower average_lags"] * bool(lost)]
            remedies += ["method='pooled'"] * (method != "pooled") + ["no bias_correction"] * jackknife
            raise PanelError(
                f"The panel is too short for {model} as specified. It needs {needs}, in two or more units, and the "
                f"second longest has {np.sort(lengths)[-2]}. Use {' or '.join(remedies)}."
            )
        note = f"Left out {counted(short.sum(), 'unit')} ({listing(panel.units[short])}): {model} needs {needs}."
        panel = panel.keep(~short[:, None]).noting(warn(note))


def warn_of_lag_bias(
    panel: Panel, structure: Sequence[Lagged], cov: Float[np.ndarray, "P P"], bias: float, advice: str
) -> Panel:
    """Warn if `bias` in a lagged outcome's coefficient exceeds half a standard error, where coverage falls to 92%."""
    own = [k for k, column in enumerate(structure[1:]) if column.feeds_back]
    if not own or bias <= (error := float(np.sqrt(cov[own[0], own[0]]))) / 2:
        return panel
    return panel.noting(
        warn(
            f"With {len(panel.periods)} periods, the coefficient of a lagged outcome ({panel.names[own[0]]}) has a "
            f"bias of the order of {bias:.1g}, against a standard error of {error:.2g}, so intervals will cover less "
            f"than they claim. {advice}"
        )
    )


def expected_bias(length: float, columns: int, *, jackknife: bool) -> float:
    """The order of the bias in a lagged outcome's coefficient, a rule of thumb from `simulate.dynamic_cce_design`.

    It is 2 over a unit's degrees of freedom. The jackknife leaves the share of that which the projection
    takes of a half's periods.
    """
    return 2 / max(length - columns, 1) * (min(2 * columns / length, 1) if jackknife else 1)


def check_dynamic_bias(
    panel: Panel, structure: Sequence[Lagged], plan: DynamicSample, cov: Float[np.ndarray, "P P"], *, method: str
) -> Panel:
    """Say what a lagged outcome does to CCE."""
    if not any(column.feeds_back for column in structure):
        return panel
    jackknife = plan.half_lags is not None
    bias = expected_bias(panel.nobs / len(panel.units), plan.columns, jackknife=jackknife)
    advice = (
        "That is after the jackknife, which needs longer halves." if jackknife else "Use bias_correction='jackknife'."
    )
    if not plan.option:
        panel = panel.noting("With a lagged outcome, the averages need lags to span the factors: see average_lags.")
    if method == "pooled":
        panel = panel.noting(
            "With a lagged outcome, pooling is inconsistent if slopes differ between units: see "
            "slope_homogeneity_test() and method='mean_group'."
        )
    return warn_of_lag_bias(panel, structure, cov, bias, advice)


def check_feedback(panel: Panel, cov: Float[np.ndarray, "P P"], own_terms: float) -> tuple[Panel, str]:
    """Warn of Nickell's (1981) bias, about 1.5 / T for each of a unit's `own_terms`, if the outcome has a lag.

    Also returns why the wild bootstrap is then not valid, or nothing.
    """
    structure, slopes = lag_structure(panel), slice(-len(panel.names), None)
    bias, advice = 1.5 * own_terms * len(panel.units) / panel.nobs, "Only cce corrects for that, with its jackknife."
    panel = warn_of_lag_bias(panel, structure, cov[slopes, slopes], bias, advice)
    return panel, FEEDBACK * any(column.feeds_back for column in structure)
