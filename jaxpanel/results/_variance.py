"""Which variance a fit reports, and the reference distribution that goes with it."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from jaxpanel._errors import PanelError, check_count, check_level, check_option
from jaxpanel.inference._covariance import default_lags, fixed_b

_WINDOWED = ("hac", "hac_leverage", "driscoll_kraay")
_DESCRIPTIONS = {
    "cluster": "clustered by unit",
    "pesaran": "Pesaran's nonparametric",
    "hac": "HAC within units (Bartlett, {lags} lags)",
    "hac_leverage": "HAC with leverage-adjusted residuals (Bartlett, {lags} lags)",
    "driscoll_kraay": "Driscoll-Kraay (Bartlett, {lags} lags)",
    "robust": "heteroskedasticity-robust",
    "classical": "classical",
}


def critical_values(df: Float[np.ndarray, "..."] | float, level: float) -> Float[np.ndarray, "..."]:
    """Two-sided critical values of t distributions; of the normal where `df` is infinite."""
    upper = (1 + check_level(level)) / 2
    return np.where(np.isinf(df), special.ndtri(upper), special.stdtrit(df, upper))


class Variance(NamedTuple):
    """A variance in words, and the degrees of freedom of its t distribution (infinite for the normal)."""

    description: str
    df: float
    df_resid: float = np.nan
    """The rows less everything that the fit estimates."""
    scale: float = 1.0
    """The reference distribution is this multiple of the t."""

    @property
    def distribution(self) -> str:
        """The reference distribution in words."""
        if self.scale != 1:
            return f"fixed-b, as {self.scale:.3f} times t with {self.df:,.1f} degrees of freedom"
        return "standard normal" if np.isinf(self.df) else f"t with {self.df:,.0f} degrees of freedom"

    def critical_value(self, level: float) -> float:
        """The multiple of the standard error in a two-sided interval."""
        return self.scale * float(critical_values(self.df, level))

    def pvalues(self, statistics: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
        """Two-sided p-values of t statistics."""
        below = -np.abs(statistics) / self.scale
        return 2 * (special.ndtr(below) if np.isinf(self.df) else special.stdtr(self.df, below))


def resolve_lags(cov: str, lags: int | None, n_periods: int, allowed: Collection[str]) -> int | None:
    """Check `cov` and `lags` together, and return the window to use, if `cov` has one."""
    check_option("cov", cov, allowed)
    if cov not in _WINDOWED:
        if lags is not None:
            raise PanelError(
                f"lags sets the window of cov='hac' and 'driscoll_kraay', and has no effect with cov={cov!r}."
            )
        return None
    return default_lags(n_periods) if lags is None else check_count("lags", lags)


def describe_variance(cov: str, lags: int | None, *, n_units: int, n_periods: int, df_resid: float) -> Variance:
    """The words and the reference distribution for a covariance."""
    words = _DESCRIPTIONS[cov].format(lags=lags)
    if cov == "driscoll_kraay":
        df, scale = fixed_b(lags or 0, n_periods)
        return Variance(words, df, float(df_resid), scale)
    degrees = {"cluster": n_units - 1, "pesaran": n_units - 1, "hac": np.inf}
    return Variance(words, float(degrees.get(cov, df_resid)), float(df_resid))
