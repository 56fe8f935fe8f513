"""Technical efficiency from a fit's effects, and bootstrap intervals for its average."""

from __future__ import annotations

import numbers
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxpanel._errors import PanelError, check_flag, check_level, check_option, warn
from jaxpanel.data._device import run
from jaxpanel.inference._efficiency_draws import efficiency_errors
from jaxpanel.ops._efficiency import FRONTIERS, technical_efficiency
from jaxpanel.results._bootstrap import Bootstrap, interval
from jaxpanel.results._draws import seed_key
from jaxpanel.results._effects import EffectsResult
from jaxpanel.results._plotting import axes_for, style, time_axis

Frontier: TypeAlias = Literal["production", "cost"]

_NOISY = 0.25
"""The share of noise in the effects' variance above which the intervals cover less than they claim."""


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class FrontierBootstrap(Bootstrap):
    """Bootstrap draws of a fit that measures efficiency."""

    fit: FrontierResult

    def average_efficiency(
        self, frontier: Frontier | None = None, *, trim: float = 0.0, level: float = 0.95, by_period: bool = True
    ) -> pd.DataFrame:
        """Intervals for the average efficiency of the sample's units, in each period or over all rows.

        The columns are `estimate`, `corrected` (less its bootstrap bias), `std_error`, `lower` and `upper`.
        Noise makes the best estimated effect too good, so an interval can lie wholly above `estimate`.
        `frontier` and `trim` are those of `efficiency`.
        """
        fit, level = self.fit, check_level(level)
        estimate = fit._averages(frontier, trim)
        draws = np.minimum(fit._average_draws(self, estimate, frontier, trim), 1)
        lower, upper = interval(estimate, draws, level, "percentile")
        columns = {
            "estimate": estimate,
            "corrected": fit._corrected(estimate, draws),
            "std_error": draws.std(0, ddof=1),
        }
        table = pd.DataFrame(columns | {"lower": lower, "upper": upper})
        if check_flag("by_period", by_period):
            fit._warn_of_turnover()
            return table.iloc[:-1].set_axis(fit._panel.periods)
        return table.iloc[-1:].set_axis(["all rows"])

    def plot_efficiency(
        self, frontier: Frontier | None = None, *, trim: float = 0.0, level: float = 0.95, ax: Any = None
    ) -> Any:
        """Draw average efficiency over time with its pointwise intervals, and return the axes."""
        table = self.average_efficiency(frontier, trim=trim, level=level)
        (axes,) = axes_for(ax)
        periods = time_axis(axes, table.index)
        axes.fill_between(periods, table["lower"], table["upper"], color="0.85", label=f"{100 * level:g}% interval")
        axes.plot(periods, table["estimate"].to_numpy(), label="Estimate", **style(0))
        axes.plot(periods, table["corrected"].to_numpy(), label="Less its bias", **style(1))
        axes.set_ylabel("Average efficiency")
        axes.legend(frameon=False, fontsize="small", loc="lower left", bbox_to_anchor=(0, 1), ncols=3)
        return axes


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class FrontierResult(EffectsResult):
    """A fit whose effects measure technical efficiency, if the outcome is the log of output or of cost."""

    _bootstrap_class: ClassVar[type[Bootstrap]] = FrontierBootstrap
    _constant_effects: ClassVar[bool] = False

    def _effect_basis(self) -> Float[np.ndarray, "L T"]:
        """Rows that span each unit's effect."""
        return np.ones((1, self.n_periods))

    def _polynomials(self, degree: int) -> Float[np.ndarray, "T q"]:
        places = self._panel.positions - self._panel.positions[0]
        return np.polynomial.legendre.legvander(2 * places / places[-1] - 1, degree)

    def _slopes_removed(self) -> Float[np.ndarray, "N T"]:
        """The outcome less the regressors' part."""
        return self._panel.y - self._panel.x @ self._params[-len(self._panel.names) :]

    def _effect_grid(self) -> Float[np.ndarray, "N T"]:
        return self._slopes_removed() - self._resids

    def _scores(self, frontier: Frontier | None, trim: float) -> Float[np.ndarray, "N T"]:
        """Efficiency on the grid, and anything in masked cells."""
        effects, mask = self._effect_grid(), self._panel.mask
        if self._constant_effects:
            effects, mask = np.take_along_axis(effects, self._panel.observed.argmax(1)[:, None], 1), None
        scores = run(technical_efficiency, effects, mask, **checked_frontier(frontier, trim))
        if np.isfinite(scores).any(1).sum() < 2:
            raise PanelError(f"trim={trim} leaves fewer than two units: nearly all are extreme in some period.")
        return np.broadcast_to(scores, self._panel.y.shape)

    def _warn_of_turnover(self) -> None:
        if (mask := self._panel.mask) is not None:
            counts = mask.sum(0)
            warn(
                f"The units differ between periods ({counts.min():,} to {counts.max():,} are observed), so efficiency "
                "over time also reflects which units enter and leave. jaxpanel.balance() keeps one set."
            )

    def _averages(self, frontier: Frontier | None, trim: float) -> Float[np.ndarray, "T+1"]:
        scores = np.ma.masked_invalid(np.where(self._panel.observed, self._scores(frontier, trim), np.nan))
        return np.append(scores.mean(0).filled(np.nan), scores.mean())

    def _average_draws(
        self, draws: Bootstrap, estimate: Float[np.ndarray, "A"], frontier: Frontier | None, trim: float
    ) -> Float[np.ndarray, "B A"]:
        """Values of the true averages that are as plausible as each other."""
        panel, made = self._panel, draws._draws
        errors, noise_share = run(
            efficiency_errors,
            seed_key(draws.seed) ^ np.uint32(2**31),  # Not the key behind the draws themselves.
            self._effect_grid() + self._resids,
            panel.x,
            panel.mask,
            self._effect_basis(),
            np.sqrt(np.sum(self._resids**2) / self._variance.df_resid),
            (made.params - self._params)[draws._valid, -len(panel.names) :],
            None if made.extra is None else made.extra[draws._valid],
            constant=self._constant_effects,
            **checked_frontier(frontier, trim),
        )
        if noise_share > _NOISY:
            warn(
                f"Noise makes up {noise_share:.0%} of the variance of the estimated effects, so the best unit is hard "
                "to tell and these intervals may cover less than they claim. battese_coelli models that noise."
            )
        return estimate * np.exp(-np.where(np.isfinite(errors), errors, np.nan))

    def _corrected(self, estimate: Float[np.ndarray, "A"], draws: Float[np.ndarray, "B A"]) -> Float[np.ndarray, "A"]:
        return draws.mean(0)

    def efficiency(self, frontier: Frontier | None = None, *, trim: float = 0.0) -> pd.Series:
        """Technical efficiency between zero and one, aligned with the input rows.

        It is exp(effect - best effect), against the best unit of the period, or of all units where effects do
        not vary over time. For `battese_coelli` it is the expectation of exp(-inefficiency).

        Args:
            frontier: `"production"`, where a larger outcome is better, or `"cost"`. The default is production,
                or what `battese_coelli` was fitted with.
            trim: Leave out, as NaN, each unit whose effect is in this top or bottom share in any period, and
                take the best of the rest. Kneip, Sickles and Song (2012) use 0.05.
        """
        return self._panel.to_rows(self._scores(frontier, trim), "efficiency")

    def average_efficiency(self, frontier: Frontier | None = None, *, trim: float = 0.0) -> pd.Series:
        """The mean of `efficiency` in each period. `bootstrap().average_efficiency()` adds intervals."""
        self._warn_of_turnover()
        return pd.Series(self._averages(frontier, trim)[:-1], self._panel.periods, name="average_efficiency")

    def plot_efficiency(
        self, frontier: Frontier | None = None, *, trim: float = 0.0, units: Sequence[Hashable] = (), ax: Any = None
    ) -> Any:
        """Draw the units' efficiency and its average over time, name those in `units`, and return the axes."""
        self._warn_of_turnover()
        return self._plot_paths(self._scores(frontier, trim), "Technical efficiency", units, ax, average=True)

    def _summary_table(self, level: float) -> pd.DataFrame:
        table = self.tidy(level)
        table.loc[table["std_error"] == 0, ["statistic", "pvalue"]] = np.nan  # Fixed by a restriction.
        return table


def checked_frontier(frontier: Frontier | None, trim: float) -> dict[str, Any]:
    """The two arguments as `technical_efficiency` takes them."""
    check_option("frontier", frontier, (*FRONTIERS, None))
    if isinstance(trim, bool) or not isinstance(trim, numbers.Real) or not 0 <= float(trim) < 0.5:
        raise PanelError(f"trim must be a share from 0 to under 0.5, such as 0.05, not {trim!r}.")
    return {"frontier": frontier or "production", "trim": float(trim)}
