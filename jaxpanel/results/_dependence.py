"""The CD test on a grid of values, with its checks and its words."""

import numpy as np
from jaxtyping import Float

from jaxpanel._errors import PanelError, check_count, check_flag, counted, listing, warn
from jaxpanel.data._device import run
from jaxpanel.data._panel import Panel
from jaxpanel.functional._dependence import cd_test
from jaxpanel.results._draws import seed_key
from jaxpanel.results._hypothesis import HypothesisTest

_LONG = 1 / 6
"""Estimation leaves correlations of order 1/N in residuals, which pass for dependence once T / N^2 exceeds this."""


def dependence_test(
    panel: Panel,
    values: Float[np.ndarray, "N T"],
    what: str,
    *,
    weighted: bool | None,
    lags: int | None,
    seed: int,
    removes_periods: bool = False,
    df_resid: float = np.nan,
) -> HypothesisTest:
    """Test `values`, which `what` names, for dependence across units. A unit whose values are NaN is left out."""
    weighted = removes_periods if weighted is None else check_flag("weighted", weighted)
    seed, lags = check_count("seed", seed), None if lags is None else check_count("lags", lags)
    # Residuals of a unit that is fitted exactly are rounding noise, which standardising would blow up.
    usable = np.abs(values).max(1) > 1e-13 * np.abs(panel.y).max(1)
    test = run(
        cd_test,
        values if usable.all() else np.where(usable[:, None], values, 0),
        mask=panel.mask,
        key=seed_key(seed) if weighted else None,
        lags=lags,
        df_resid=np.float64(df_resid) if weighted and np.isfinite(df_resid) else None,
        time=panel.time,
    )
    if np.isnan(test.statistic):
        raise PanelError(f"The CD test needs two units in which {what} vary over shared periods, and there are none.")
    if not test.varies.all():
        constant = panel.units[~test.varies]
        warn(
            f"The CD test leaves out {counted(len(constant), 'unit')} in which {what} do not vary: {listing(constant)}."
        )
    if test.left_out:
        warn(
            f"The CD test leaves out {counted(int(test.left_out), 'pair')} of units that share fewer than two periods, "
            "or do not vary in those they share."
        )
    n_units, n_periods = values.shape
    if removes_periods and not weighted:
        warn(
            "The plain CD test rejects too often once period effects, averages or factors are removed, since that "
            "alone correlates the residuals (Juodis and Reese 2022). Use weighted=True."
        )
    elif removes_periods and n_periods > _LONG * n_units**2:
        warn(f"With only {n_units} units for {n_periods:,} periods, the weighted CD test rejects too often.")
    return HypothesisTest(
        f"Weighted CD test (Juodis and Reese), seed {seed}" if weighted else "CD test (Pesaran)",
        f"{what} are at most weakly dependent across units",
        float(test.statistic),
        float(test.pvalue),
        "standard normal",
    )
