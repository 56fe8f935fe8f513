"""The long-run effects that a formula's lags imply."""

import dataclasses

import numpy as np
import pandas as pd

from jaxpanel._errors import PanelError, listing, warn
from jaxpanel.data._device import run
from jaxpanel.data._lags import lag_structure
from jaxpanel.inference._long_run import long_run_effects
from jaxpanel.results._result import Result


def long_run_table(fit: Result, level: float) -> pd.DataFrame:
    """Solve the model for its steady state, where lags equal current values and differences of levels vanish."""
    critical, names = fit._variance.critical_value(level), np.array(fit._panel.names, object)
    outcome, *columns = lag_structure(fit._panel)
    variables = np.array([column.variable for column in columns], object)
    corrects = outcome.change_of in variables
    target = outcome.change_of if corrects else outcome.variable
    own = variables == target
    vanishes = np.array([column.change_of in (target, *variables) for column in columns])
    others = ~own & ~vanishes
    if (curved := others & [column.feeds_back for column in columns]).any():
        raise PanelError(
            f"Long-run effects need a model that is linear in the lags of {target}, and {listing(names[curved])} "
            "depends on them in another way."
        )
    if not own.any() and not vanishes.any() and not any(column.steps for column in columns):
        raise PanelError("The formula has no lag, so the long-run effects are the slopes. Write lags as lag(x, k).")
    if not others.any():
        raise PanelError("The formula has no regressor but the outcome's own lags, so there is no long-run effect.")

    skipped = len(fit._names) - len(names)
    params, cov = fit.params.to_numpy()[skipped:], fit.cov.to_numpy()[skipped:, skipped:]
    adjustment = (not corrects) - own @ params
    if adjustment <= 0:
        raise PanelError(
            f"The fit has no long run: it implies a persistence of {1 - adjustment:.3f} for {target}, which is not "
            "below one."
        )
    if adjustment < critical * np.sqrt(own @ cov @ own):
        warn(
            f"The persistence of {target}, {1 - adjustment:.3f}, is not significantly below one, so the long-run "
            "effects may be unbounded and their intervals are unreliable."
        )
    groups = [variables == variable for variable in dict.fromkeys(variables[others])]
    effects, variance = run(long_run_effects, params, cov, 1.0 * np.array(groups), 1.0 * own, np.float64(not corrects))
    # A variable keeps the spelling of its column without a lag, where the formula has one.
    current = {column.variable: name for column, name in zip(columns, names, strict=True) if not column.steps}
    labels = tuple(current.get(variable, variable) for variable in dict.fromkeys(variables[others]))
    return dataclasses.replace(fit, _names=labels, _params=effects, _cov=variance).tidy(level)
