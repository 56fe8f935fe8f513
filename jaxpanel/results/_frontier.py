"""Results of the frontier models with effects of a known form."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import special

from jaxpanel._errors import PanelError, check_option, warn
from jaxpanel.data._device import run
from jaxpanel.functional._fixed_effects import period_effects
from jaxpanel.functional._random_effects import hausman
from jaxpanel.results._bootstrap import Bootstrap
from jaxpanel.results._efficiency import Frontier, FrontierResult, checked_frontier
from jaxpanel.results._hypothesis import HypothesisTest
from jaxpanel.results._linear import LinearResult


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class FixedEffectsResult(LinearResult, FrontierResult):
    """A fit with additive effects. `effects` holds the unit effects; beside period effects they average zero."""

    _constant_effects: ClassVar[bool] = True

    def _effect_grid(self) -> Float[np.ndarray, "N T"]:
        if self._effects == "time":
            raise PanelError("This fit has no unit effects. Fit with effects='unit' or 'both'.")
        levels = super()._effect_grid()
        if self._effects == "unit":
            return levels
        periods, connected = run(period_effects, levels, self._panel.mask)
        if not connected:
            raise PanelError(
                "Some groups of units share no period with the rest, so unit effects cannot be told from period "
                "effects. Fit each group alone, or use effects='unit'."
            )
        return levels - periods - (levels - periods)[self._panel.observed].mean()


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class CSSResult(LinearResult, FrontierResult):
    """A fit with a polynomial trend for each unit, which `effects` holds."""

    degree: int

    def _effect_basis(self) -> Float[np.ndarray, "L T"]:
        return self._polynomials(self.degree).T


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class RandomEffectsResult(FrontierResult):
    """A random-effects fit. `effects` holds each unit's mean residual, as in Schmidt and Sickles (1984)."""

    sigma2: float
    """The variance of the errors."""
    effect_variance: float
    """The variance of the unit effects."""
    _constant_effects: ClassVar[bool] = True

    def _effect_grid(self) -> Float[np.ndarray, "N T"]:
        return super()._effect_grid() - self._params[0]

    @property
    def theta(self) -> pd.Series:
        """The share of each unit's mean that GLS subtracts: zero is pooled least squares, one fixed effects."""
        ratio = self._panel.observed.sum(1) * self.effect_variance / self.sigma2
        return pd.Series(1 - (1 + ratio) ** -0.5, self._panel.units, name="theta")

    def hausman_test(self, cov: Literal["classical", "cluster"] = "classical") -> HypothesisTest:
        """Test that the effects are uncorrelated with the regressors. A rejection speaks for fixed effects.

        Args:
            cov: `"classical"` for Hausman's (1978) contrast, which needs errors that are independent and of
                one variance. `"cluster"` for Arellano's (1993) form, which does not.
        """
        check_option("cov", cov, ("classical", "cluster"))
        panel = self._panel
        test = run(hausman, panel.y, panel.x, mask=panel.mask, restrict=self._resampling.tuning, cov=cov)
        if not test.df:
            raise PanelError("The Hausman test needs a regressor that varies both within units and between them.")
        if not test.definite:
            warn(
                "The difference of the two covariances is not positive definite, so the classical Hausman statistic "
                "is unreliable. Use hausman_test(cov='cluster')."
            )
        return HypothesisTest(
            "Hausman test" + " (clustered by unit)" * (cov == "cluster"),
            "the unit effects are uncorrelated with the regressors",
            float(test.statistic),
            float(special.chdtrc(test.df, test.statistic)),
            f"chi-square({test.df})",
        )


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class BatteseCoelliResult(FrontierResult):
    """A stochastic frontier. `effects` holds the expected inefficiency, negative on a production frontier."""

    frontier: str
    loglik: float
    converged: bool
    at_boundary: bool
    """Whether the likelihood is highest without inefficiency. The fit is then pooled least squares."""
    _pooled_loglik: float
    _efficiency: Float[np.ndarray, "N T"]
    _frontier_params: pd.DataFrame

    @property
    def frontier_params(self) -> pd.DataFrame:
        """`estimate` and `std_error` of sigma2 (both squared scales summed), gamma (inefficiency's share), eta, mu."""
        return self._frontier_params.copy()

    def inefficiency_test(self) -> HypothesisTest:
        """The likelihood-ratio test against pooled least squares.

        The null lies on the boundary, so the reference is Kodde and Palm's (1986) mixture of two chi-squares.
        """
        statistic, count = max(2 * (self.loglik - self._pooled_loglik), 0), len(self._frontier_params) - 1
        fewer = special.chdtrc(count - 1, statistic) if count > 1 else 0
        pvalue = 1.0 if self.at_boundary else float(special.chdtrc(count, statistic) + fewer) / 2
        reference = f"equal mixture of chi-square({count - 1}) and chi-square({count})"
        return HypothesisTest("Likelihood-ratio test", "there is no inefficiency", statistic, pvalue, reference)

    def _effect_grid(self) -> Float[np.ndarray, "N T"]:
        return super()._effect_grid() - self._params[0]

    def _scores(self, frontier: Frontier | None, trim: float) -> Float[np.ndarray, "N T"]:
        if checked_frontier(frontier, trim)["trim"]:
            raise PanelError("battese_coelli measures no unit against the best one, so it has nothing to trim.")
        if frontier not in (None, self.frontier):
            raise PanelError(f"This is a {self.frontier} frontier. Fit again with frontier={frontier!r}.")
        return self._efficiency

    def _average_draws(self, draws: Bootstrap, estimate: Any, frontier: Any, trim: Any) -> Float[np.ndarray, "B A"]:
        averages = draws._draws.extra[draws._valid]
        return np.where(averages > 0, averages, np.nan)  # Zero stands for a period with none of the drawn units.

    def _corrected(self, estimate: Float[np.ndarray, "A"], draws: Float[np.ndarray, "B A"]) -> Float[np.ndarray, "A"]:
        return np.minimum(2 * estimate - draws.mean(0), 1)
