"""The result of KSS: its tuning, its tests and its plots."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import special

from jaxpanel._errors import PanelError, check_count, check_option, listing
from jaxpanel.data._device import run
from jaxpanel.data._traits import read_traits
from jaxpanel.functional._kss import KSSFit, kss_specification
from jaxpanel.functional._traits import regress_on_traits
from jaxpanel.inference._factor_number import BAI_NG
from jaxpanel.results._efficiency import FrontierResult
from jaxpanel.results._factors import FactorResult
from jaxpanel.results._hypothesis import HypothesisTest
from jaxpanel.results._plotting import axes_for, style
from jaxpanel.results._variance import Variance

SELECTION_WORDS = {"cv": "leave-one-unit-out cross-validation", "gcv": "generalised cross-validation (GCV)"}

_DEGREES = {"constant": 0, "linear": 1, "quadratic": 2, "cubic": 3}


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class KSSResult(FactorResult, FrontierResult):
    """A fit with smooth time trends. Effects and loadings sum to zero over the units."""

    selection: str | None
    """How kappa was chosen, `"cv"` or `"gcv"`; None if it was given."""
    _fit: KSSFit

    @property
    def kappa(self) -> float:
        """The spline's penalty."""
        return float(self._fit.kappa)

    @property
    def sigma2(self) -> float:
        """The variance of the errors."""
        return float(self._fit.sigma2)

    @property
    def loading_std_errors(self) -> pd.DataFrame:
        """The loadings' standard errors, for errors that are independent and of one variance."""
        return self._by_factor(np.asarray(self._fit.loading_errors)[:, : self.n_factors], self._panel.units)

    @property
    def kappa_path(self) -> pd.Series:
        """The score of each candidate for kappa."""
        if (path := self._fit.path) is None:
            raise PanelError("This fit was given its kappa. Fit with kappa=None or a list to see the scores.")
        return pd.Series(np.array(path.scores), pd.Index(np.array(path.kappas), name="kappa"), name=self.selection)

    @property
    def criteria(self) -> pd.DataFrame:
        """For each number of factors: the `statistic` (26) at the fit's kappa, its `pvalue`, and Bai and Ng's six.

        If kappa was searched for, `grid_statistic` is the one that decides: the largest over the candidates.
        """
        own, path = np.array(self._fit.dimension), self._fit.path
        columns = {"statistic": own[:, 0], "pvalue": special.ndtr(-own[:, 0])}
        if path is not None:
            own = np.array(path.dimension)
            columns["grid_statistic"] = own[:, 0]
        columns |= dict(zip(BAI_NG, own[:, 1:].T, strict=True))
        return pd.DataFrame(columns, pd.RangeIndex(len(own), name="n_factors"))

    def _effect_basis(self) -> Float[np.ndarray, "L T"]:
        return self._factors.T

    def mean_function(self, method: Literal["means", "spline", "factors"] = "means") -> pd.Series:
        """What all units share in each period, beyond the regressors' part.

        Args:
            method: `"means"` for the period means themselves, which `fitted_values` includes. `"spline"`
                smooths them with the fit's kappa, and `"factors"` regresses them on the factors.
        """
        check_option("method", method, ("means", "spline", "factors"))
        values = np.array(self._fit.mean_function)
        if method != "means":
            values = values @ (
                self._fit.smoother if method == "spline" else self._factors @ self._factors.T / len(values)
            )
        return pd.Series(values, self._panel.periods, name="mean_function")

    def specification_test(self, basis: Any = "constant") -> HypothesisTest:
        """Test that every unit's effect is a combination of known functions of time: the test (27).

        Args:
            basis: `"constant"`, `"linear"`, `"quadratic"`, `"cubic"` or a polynomial's degree; or the functions'
                values, a row for each period. A pandas object is matched to the periods by its index. No
                constant is added to those.
        """
        values, null = self._null_basis(basis)
        if np.linalg.matrix_rank(values) >= self.n_periods:
            raise PanelError(f"That basis spans all {self.n_periods} periods, which leaves nothing to test.")
        fit = self._fit._replace(resids=None, loadings=None, loading_errors=None)  # type: ignore[arg-type]
        statistic = float(run(kss_specification, fit, values))
        reference = "standard normal, upper tail"
        return HypothesisTest("KSS specification test", null, statistic, float(special.ndtr(-statistic)), reference)

    def _null_basis(self, basis: Any) -> tuple[Float[np.ndarray, "T q"], str]:
        periods = self._panel.periods
        if isinstance(basis, str):
            check_option("basis", basis, _DEGREES)
            basis = _DEGREES[basis]
        if np.isscalar(basis):
            degree = check_count("A polynomial's degree", basis)
            words = f"a polynomial of degree {degree} in time" if degree else "constant over time"
            return self._polynomials(min(degree, self.n_periods)), f"each unit's effect is {words}"
        if isinstance(basis, pd.Series | pd.DataFrame):
            if not basis.index.is_unique or not periods.isin(basis.index).all():
                raise PanelError(f"The index of basis must hold each period once: {listing(periods)}.")
            basis = basis.loc[periods]
        try:
            values = np.array(basis, np.float64)
        except (TypeError, ValueError):
            values = np.empty(0)
        if values.ndim not in (1, 2) or len(values) != len(periods) or not np.isfinite(values).all() or not values.size:
            raise PanelError(f"basis must hold finite numbers, in one row for each of the {len(periods)} periods.")
        return values.reshape(len(periods), -1), "each unit's effect is a combination of the given functions"

    def regress_loadings(self, traits: str, data: Any, level: float = 0.95) -> pd.DataFrame:
        """Regress each factor's loadings on traits of the units that do not vary over time.

        Args:
            traits: The right-hand side of a formula, such as `"region + log(age)"`. An intercept is added.
            data: A frame with those columns and the unit's, such as the fitted one or one row for each unit.
            level: The coverage of the intervals.

        Returns:
            The columns of `tidy`, indexed by `factor` and `term`, with heteroskedasticity-robust errors.
        """
        if not self.n_factors:
            raise PanelError("This fit has no factors, and so no loadings to regress.")
        names, values, known = read_traits(traits, data, self._panel.units)
        if known.sum() <= len(names) + 1:
            raise PanelError(f"{known.sum():,} units are too few for {len(names)} traits and an intercept.")
        params, errors, kept = run(regress_on_traits, self._loadings[known], values[known])
        if not kept.all():
            raise PanelError(f"{listing(np.array(names)[~kept])} is constant, or collinear with the traits before it.")
        variance = Variance("", float(known.sum() - len(names) - 1))
        index = pd.MultiIndex.from_product([self.loadings.columns, ["Intercept", *names]], names=["factor", "term"])
        params, errors = params.ravel(), errors.ravel()
        half = variance.critical_value(level) * errors
        columns = {"estimate": params, "std_error": errors, "statistic": params / errors}
        columns |= {"pvalue": variance.pvalues(params / errors), "lower": params - half, "upper": params + half}
        return pd.DataFrame(columns, index)

    def plot_kappa(self, *, ax: Any = None) -> Any:
        """Draw the score of each candidate for kappa, mark the chosen one, and return the axes."""
        scores = self.kappa_path.sort_index()
        (axes,) = axes_for(ax)
        axes.plot(scores.index, scores.to_numpy(), **style(0, marker=True))
        axes.axvline(self.kappa, label=f"Chosen: {self.kappa:.3g}", **style(1))
        axes.set(xscale="log", xlabel="Penalty kappa", ylabel=f"{str(self.selection).upper()} mean squared error")
        axes.legend(frameon=False)
        return axes
