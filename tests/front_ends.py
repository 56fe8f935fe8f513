"""Every front end, with what test_front_ends.py needs to know to run it. A new estimator adds a row."""

import re
import warnings
from typing import NamedTuple

from panels import IDS

import jaxpanel as jp

LINEAR, CURVED = "y ~ x1 + x2", "y ~ x1 + s(x2)"
KERNEL = "y ~ x1 + s(x2, lengthscale=2)"  # The search for a lengthscale is slow to compile.


class FrontEnd(NamedTuple):
    name: str
    formula: str = LINEAR
    options: dict = {}  # noqa: RUF012
    absorbs: str = "unit"
    """The regressors that it cannot identify: constant within a "unit", within a "period", or either."""
    effects: str | None = "id"
    """The columns whose additive effects a table should list."""
    by_unit: str | None = "unit_params"
    """A member or method with a row for each unit."""
    by_row: tuple[str, ...] = ()
    """Members or methods, beside the residuals and fitted values, with a row for each input row."""
    averages: bool = False
    """Whether it uses cross-section averages."""
    own_slopes: bool = False
    """Whether its estimate is a mean of the units' own."""
    balanced_only: bool = False
    drops_single_rows: bool = True
    hac: bool = True
    """Whether it takes cov="hac"."""
    trends: bool = False
    """Whether the model itself depends on the periods' places in time."""
    index: bool = False
    """Whether its coefficients are a unit vector, of which only the average derivatives follow a regressor's units."""

    def fit(self, data, terms=None, **options):
        """The fit and its warnings. `terms` gives what to write in place of y, x1 or x2."""
        formula = re.sub(r"\b(y|x1|x2)\b", lambda name: (terms or {}).get(name[0], name[0]), self.formula)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", jp.PanelWarning)
            fit = getattr(jp, self.name)(formula, data, **IDS | self.options | options)
        return fit, [str(each.message) for each in caught if each.category is jp.PanelWarning]


PROXIES = {"absorbs": "unit period", "averages": True}
MEAN = {"own_slopes": True, "hac": False}
FRONTIER = {"absorbs": "", "effects": None, "by_row": ("effects", "efficiency"), "drops_single_rows": False}

FRONT_ENDS = {
    "cce": FrontEnd("cce", **PROXIES),
    "cce-mean-group": FrontEnd("cce", options={"method": "mean_group"}, **PROXIES, **MEAN),
    "scce": FrontEnd("scce", options={"knots": 1}, **PROXIES),
    "fixed-effects": FrontEnd("fixed_effects"),
    "two-way": FrontEnd("fixed_effects", options={"effects": "both"}, absorbs="unit period", effects="id+t"),
    "mean-group": FrontEnd("mean_group", **MEAN),
    "sieve": FrontEnd("sieve_cce", CURVED, {"knots": 1}, by_unit=None, by_row=("curve",), **PROXIES),
    "sieve-heterogeneous": FrontEnd(
        "sieve_cce", CURVED, {"knots": 1, "heterogeneous": True}, by_row=("curve",), **PROXIES, **MEAN
    ),
    "kernel-ridge": FrontEnd("kernel_ridge", KERNEL, by_unit=None, by_row=("curve",), **PROXIES),
    "kernel-ridge-heterogeneous": FrontEnd(
        "kernel_ridge", KERNEL, {"heterogeneous": True}, by_row=("curve",), **PROXIES, **MEAN
    ),
    "single-index": FrontEnd("single_index", options={"order": 3}, by_unit=None, by_row=("curve", "index"), index=True),
    "kss": FrontEnd(
        "kss",
        options={"kappa": [1, 10], "n_factors": 2},
        absorbs="unit period",
        effects="t",
        by_unit="loadings",
        by_row=("effects", "efficiency"),
        balanced_only=True,
        trends=True,
    ),
    "css": FrontEnd("css", by_row=("effects", "efficiency"), trends=True),
    "random-effects": FrontEnd("random_effects", by_unit="theta", **FRONTIER),
    "battese-coelli": FrontEnd("battese_coelli", by_unit=None, hac=False, trends=True, **FRONTIER),
    "interactive-effects": FrontEnd(
        "interactive_effects",
        options={"n_factors": 2},
        absorbs="unit period",
        effects="id+t",
        by_unit="loadings",
        by_row=("effects",),
        balanced_only=True,
    ),
}
