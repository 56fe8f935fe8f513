"""The plug-in protocol of the maketables package, which is never imported."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, ClassVar, cast

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from jaxpanel.results._bootstrap import Bootstrap
    from jaxpanel.results._result import Result


class Tabulated:
    """Lets a `Result` or a `Bootstrap` stand in `maketables.ETable`, beside other packages' models."""

    __maketables_default_stat_keys__: ClassVar[list[str]] = ["N", "Units", "Periods", "Estimator", "se_type"]

    @property
    def _tabulated_fit(self) -> Result:
        return cast("Result", getattr(self, "fit", self))

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        model = cast("Result | Bootstrap", self)
        rows, narrower = (model.summary(level).to_frame() for level in (0.95, 0.9))
        pvalues = rows["pvalue"] if "pvalue" in rows else _percentile_pvalues(cast("Bootstrap", self).draws.dropna())
        columns = {"b": rows["estimate"], "se": rows["std_error"], "t": rows["estimate"] / rows["std_error"]}
        columns |= {"p": pvalues, "ci95l": rows["lower"], "ci95u": rows["upper"]}
        table = pd.DataFrame(columns | {"ci90l": narrower["lower"], "ci90u": narrower["upper"]}, rows.index)
        return table.rename_axis("Coefficient")

    @property
    def __maketables_depvar__(self) -> str:
        return self._tabulated_fit._panel.outcome

    @property
    def __maketables_fixef_string__(self) -> str | None:
        """The columns whose additive effects the fit removes, so that they share rows with pyfixest's."""
        fit = self._tabulated_fit
        unit = "^".join(str(name or "unit") for name in fit._panel.units.names)
        period = str(fit._panel.periods.name or "period")
        return {"unit": unit, "time": period, "both": f"{unit}+{period}"}.get(fit._effects or "")

    def __maketables_stat__(self, key: str) -> Any:
        fit = self._tabulated_fit
        variance = fit._variance.description if fit is self else cast("Bootstrap", self)._description()
        stats = {"N": fit.nobs, "Units": fit.n_units, "Periods": fit.n_periods, "Estimator": fit._title}
        return (stats | {"se_type": variance}).get(key)


def _percentile_pvalues(draws: pd.DataFrame) -> pd.Series:
    """Twice the share of draws beyond zero, counting one more draw there so that it is never zero."""
    beyond = np.minimum((draws <= 0).sum(), (draws >= 0).sum())
    return np.minimum(2 * (beyond + 1) / (len(draws) + 1), 1.0)
