"""The front end of the CD test on a variable."""

from collections.abc import Hashable
from typing import Any

from jaxpanel._errors import PanelError
from jaxpanel.data._formula import parse_formula
from jaxpanel.data._frames import Frame
from jaxpanel.data._index import Columns
from jaxpanel.data._read import read_panel
from jaxpanel.results._dependence import dependence_test
from jaxpanel.results._hypothesis import HypothesisTest


def cd_test(
    variable: str,
    data: Any,
    *,
    unit: Columns = None,
    time: Hashable = None,
    weighted: bool = False,
    lags: int | None = None,
    seed: int = 0,
) -> HypothesisTest:
    """Test a variable for dependence across units (Pesaran 2004, 2015). For residuals, use `fit.cd_test()`.

    Args:
        variable: A column's name, or one term of a formula such as `"diff(log(sales))"`. It is run as Python code.
        data: A pandas, polars or Arrow frame.
        unit: The column or columns that name the unit.
        time: The column that names the period.
        weighted: Whether to give each unit a random sign (Juodis and Reese 2022). Choose it for a variable
            from which period means were removed.
        lags: The autocorrelations to allow for; by default none in the plain test, and
            floor(4 (T/100)^(2/9)) in the weighted one.
        seed: Sets the weighted test's signs.

    Examples:
        >>> import jaxpanel as jp
        >>> jp.cd_test("diff(log(sales))", jp.datasets.cigar(), unit="state", time="year").pvalue < 0.001
        True
    """
    if isinstance(variable, str) and not variable.isidentifier() and variable in Frame(data):
        variable = f"`{variable}`"
    elif not isinstance(variable, str) or "~" in variable or len(parse_formula(f"_ ~ {variable}").terms) != 1:
        raise PanelError(
            'The first argument must be text that names one variable, such as "log(y)". '
            "To test a model's residuals, fit it and call the result's cd_test()."
        )
    panel = read_panel(f"{variable} ~ 1", data, unit, time, regressors=False)
    return dependence_test(panel, panel.y, f"the values of {panel.outcome}", weighted=weighted, lags=lags, seed=seed)
