"""What every fit has: labelled estimates, inference, a summary and the bootstrap."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import numpy as np
import pandas as pd
from jax.sharding import Mesh
from jaxtyping import Float

from jaxpanel._errors import PanelError, check_count, check_option, warn
from jaxpanel.data._device import Placement
from jaxpanel.data._memory import check_memory
from jaxpanel.data._panel import Panel
from jaxpanel.inference._resampling import SCHEMES, Sample, Scheme, default_block_length
from jaxpanel.results._bootstrap import Bootstrap
from jaxpanel.results._dependence import dependence_test
from jaxpanel.results._draws import Resampling, make_draws
from jaxpanel.results._hypothesis import HypothesisTest, linear_restrictions, wald_test
from jaxpanel.results._maketables import Tabulated
from jaxpanel.results._plotting import plot_coefficients
from jaxpanel.results._table import Summary, estimates_summary, interval_headings
from jaxpanel.results._variance import Variance


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Result(Tabulated):
    """A fitted model. It is immutable: each member returns a fresh pandas object in float64."""

    _title: str
    _panel: Panel
    _names: tuple[str, ...]
    _params: Float[np.ndarray, "P"]
    _cov: Float[np.ndarray, "P P"]
    _resids: Float[np.ndarray, "N T"]
    _variance: Variance
    _resampling: Resampling
    _details: tuple[tuple[str, str], ...] = ()
    """The estimator's own lines for the summary."""
    _effects: str | None = "unit"
    """The additive effects that the fit removes: `"unit"`, `"time"`, `"both"` or None."""
    _removes_periods: bool = False
    """Whether the fit removes period effects, averages or factors, which ties each period's residuals together."""

    _bootstrap_class: ClassVar[type[Bootstrap]] = Bootstrap

    def _series(self, values: Float[np.ndarray, "P"], name: str) -> pd.Series:
        return pd.Series(np.array(values, np.float64), pd.Index(self._names, dtype=object), name=name)

    @property
    def params(self) -> pd.Series:
        """The coefficients, in the formula's order."""
        return self._series(self._params, "estimate")

    @property
    def cov(self) -> pd.DataFrame:
        """The coefficients' covariance."""
        return pd.DataFrame(np.array(self._cov, np.float64), self.params.index, self.params.index)

    @property
    def std_errors(self) -> pd.Series:
        """The coefficients' standard errors."""
        return self._series(np.sqrt(np.maximum(np.diagonal(self._cov), 0)), "std_error")

    @property
    def tstats(self) -> pd.Series:
        """Each coefficient over its standard error."""
        return (self.params / self.std_errors).rename("statistic")

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values for a coefficient of zero."""
        return self._series(self._variance.pvalues(self.tstats.to_numpy()), "pvalue")

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Confidence intervals, in columns `lower` and `upper`."""
        half = self._variance.critical_value(level) * self.std_errors
        return pd.DataFrame({"lower": self.params - half, "upper": self.params + half})

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._panel.nobs

    @property
    def n_units(self) -> int:
        """The number of units used."""
        return len(self._panel.units)

    @property
    def n_periods(self) -> int:
        """The number of periods in which some unit is used."""
        return len(self._panel.periods)

    @property
    def notes(self) -> tuple[str, ...]:
        """What was dropped or is doubtful, as under the summary."""
        return self._panel.notes

    @property
    def resids(self) -> pd.Series:
        """The residuals, net of effects and factors, aligned with the input rows; NaN for a dropped row."""
        return self._panel.to_rows(self._resids, "residual")

    @property
    def fitted_values(self) -> pd.Series:
        """The outcome less the residuals, aligned with the input rows; NaN for a dropped row."""
        return self._panel.to_rows(self._panel.y - self._resids, "fitted")

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """One row for each coefficient: `estimate`, `std_error`, `statistic`, `pvalue`, `lower`, `upper`."""
        return pd.concat([self.params, self.std_errors, self.tstats, self.pvalues, self.conf_int(level)], axis=1)

    def _model_facts(self) -> list[tuple[str, str]]:
        panel = self._panel
        lengths = panel.observed.sum(1)
        shape = (
            "balanced" if panel.mask is None else f"unbalanced, {lengths.min():,} to {lengths.max():,} periods a unit"
        )
        return [
            ("Outcome", panel.outcome),
            ("Panel", f"N = {self.n_units:,} units, T = {self.n_periods:,} periods, {shape}"),
            ("Rows", f"{self.nobs:,} used, {len(panel.cells) - self.nobs:,} dropped"),
            *self._details,
        ]

    def _summary_table(self, level: float) -> pd.DataFrame:
        return self.tidy(level)

    def summary(self, level: float = 0.95) -> Summary:
        """The estimates with the sample, the variance, the reference distribution and any notes."""
        facts = [
            *self._model_facts(),
            ("Variance", self._variance.description),
            ("Reference", self._variance.distribution),
        ]
        letter = "z" if np.isinf(self._variance.df) else "t"
        headings = {"estimate": "Estimate", "std_error": "Std. error", "statistic": letter, "pvalue": f"P>|{letter}|"}
        return estimates_summary(
            self._title, facts, self._summary_table(level), headings | interval_headings(level), self.notes
        )

    def wald_test(self, restriction: Any = None, value: Any = None) -> HypothesisTest:
        """Test linear restrictions on the coefficients; by default, that all slopes are zero.

        Args:
            restriction: Equations in the coefficients' names, such as `"x1 + x2 = 1, x3 = 0"`, a list of
                them, or a matrix R with a column for each coefficient.
            value: With a matrix, r in `R b = r`. Zero by default.
        """
        if not self._names:
            raise PanelError("This model has no coefficients to test.")
        if restriction is None:
            restriction = np.eye(len(self._names))[[name != "Intercept" for name in self._names]]
        matrix, values, null = linear_restrictions(restriction, value, self._names)
        return wald_test(
            self._params, self._cov, matrix, values, df=self._variance.df, null=null, scale=self._variance.scale
        )

    def cd_test(self, *, weighted: bool | None = None, lags: int | None = None, seed: int = 0) -> HypothesisTest:
        """Test the residuals for dependence across units.

        Args:
            weighted: False for Pesaran's CD, True for the weighted CD of Juodis and Reese. The default is the
                weighted one if the fit removes period effects, averages or factors, after which the plain one
                rejects too often.
            lags: The autocorrelations to allow for; by default none in the plain test, and
                floor(4 (T/100)^(2/9)) in the weighted one.
            seed: Sets the weighted test's random signs.
        """
        return dependence_test(
            self._panel,
            self._resids,
            "the residuals",
            weighted=weighted,
            lags=lags,
            seed=seed,
            removes_periods=self._removes_periods,
            df_resid=self._shared_df,
        )

    @property
    def _shared_df(self) -> float:
        """The rows less the dimensions that the projection removes from all units alike."""
        return self._variance.df_resid

    @property
    def _sample(self) -> Sample:
        """The arrays that a bootstrap resamples."""
        return self._panel.sample

    def bootstrap(
        self,
        draws: int = 999,
        seed: int = 0,
        scheme: Scheme = "units",
        *,
        block_length: int | None = None,
        batch_size: int | None = None,
        progress: bool | None = None,
        mesh: Mesh | None = None,
    ) -> Bootstrap:
        """Refit the model on resampled panels.

        Args:
            draws: How many. Draw k depends only on the seed and k.
            seed: A whole number, zero or more.
            scheme: `"units"` draws whole units with replacement. `"wild"` flips the sign of each unit's
                residuals. `"blocks"` draws moving blocks of periods, for errors that are correlated across
                units. A scheme that is not valid for the estimator is refused with the reason.
            block_length: The periods in a block; by default T^(1/3), rounded up.
            batch_size: How many draws are vectorised at once. It changes speed and memory only.
            progress: Whether to show a bar. By default one appears after a few seconds, in a terminal or
                a notebook only.
            mesh: JAX devices to spread the draws over, each with its own copy of the panel; by default the fit's.
        """
        draws, seed = check_count("draws", draws, 2), check_count("seed", seed)
        check_option("scheme", scheme, SCHEMES)
        if isinstance(reason := self._resampling.schemes[scheme], str):
            valid = [repr(name) for name, entry in self._resampling.schemes.items() if not isinstance(entry, str)]
            advice = f" Use {' or '.join(valid)}." if valid else ""
            raise PanelError(f"scheme={scheme!r} is not valid for this fit: {reason}.{advice}")
        check_memory(6.0 * draws * max(1, len(self._names)), f"Keeping {draws:,} draws", "Ask for fewer.")
        length = default_block_length(scheme, block_length, self.n_periods)
        size = None if batch_size is None else check_count("batch_size", batch_size, 1)
        make = functools.partial(
            make_draws,
            self._resampling,
            self._sample,
            self._resids,
            scheme=scheme,
            draws=draws,
            seed=seed,
            length=length,
            size=size,
            progress=progress,
            placement=self._panel.placement if mesh is None else Placement(self._panel.placement.dtype, mesh),
        )
        made = make()[1]
        kept = jax.tree.leaves((made.params, made.extra))
        valid_draws = np.logical_and.reduce([np.isfinite(leaf).all(tuple(range(1, leaf.ndim))) for leaf in kept])
        failed = int((~valid_draws).sum())
        cause = "the model could not be estimated on them, as when a regressor varies in only a few units"
        if draws - failed < 2:
            raise PanelError(f"{failed:,} of {draws:,} bootstrap draws failed: {cause}.")
        notes = (
            (warn(f"{failed:,} of {draws:,} bootstrap draws failed and are left out of the intervals: {cause}."),)
            if failed
            else ()
        )
        return self._bootstrap_class(
            fit=self, scheme=scheme, seed=seed, notes=notes, _length=length, _make=make, _draws=made, _valid=valid_draws
        )

    def plot(self, level: float = 0.95, *, ax: Any = None) -> Any:
        """Draw the coefficients with their intervals, and return the matplotlib axes."""
        return plot_coefficients({self._title: self.tidy(level)}, level, ax)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().to_html()
