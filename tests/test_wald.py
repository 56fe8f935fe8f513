"""Wald tests of linear restrictions, against the textbook formula and the F test of two regressions."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from panels import CIGAR, IDS, STATES, as_frame, factor_arrays
from scipy import stats

import jaxpanel as jp
from jaxpanel.results._hypothesis import linear_restrictions, wald_test

NAMES = ("x", "x1", "log(a/b)", "lag(x, 2)", "x:g[T.b]", "a_b & <c>")


@pytest.mark.parametrize(
    ("text", "rows", "values"),
    [
        ("x", [{0: 1}], [0]),
        ("x1 = 1", [{1: 1}], [1]),
        ("x == -2.5e-3", [{0: 1}], [-0.0025]),
        ("2*x - x1/4 + 1 = 3 + x", [{0: 1, 1: -0.25}], [2]),
        ("-(x + x1) = 0", [{0: -1, 1: -1}], [0]),
        ("x = -x1", [{0: 1, 1: 1}], [0]),
        ("x + -1 * x1 = .5", [{0: 1, 1: -1}], [0.5]),
        ("log( a / b ) + lag(x,2) = 1", [{2: 1, 3: 1}], [1]),
        ("x:g[T.b] = x, `a_b & <c>` = 2", [{4: 1, 0: -1}, {5: 1}], [0, 2]),
        (["x = 1", "lag(x, 2) = 0"], [{0: 1}, {3: 1}], [1, 0]),
        ("x = x1 = 1", [{0: 1, 1: -1}, {1: 1}], [0, 1]),
        (pd.Series({"x1": 2, "x": 3}), [{0: 3, 1: 2}], [0]),
        (pd.DataFrame({"log(a/b)": [1, 0], "x": [0, 1]}), [{2: 1}, {0: 1}], [0, 0]),
    ],
)
def test_restrictions_are_read_in_the_coefficients_names(text, rows, values):
    matrix, found, _ = linear_restrictions(text, None, NAMES)
    assert matrix.tolist() == [[row.get(k, 0) for k in range(len(NAMES))] for row in rows]
    assert found.tolist() == values


@pytest.mark.parametrize(
    "restriction",
    [
        *("", "x =", "z = 0", "x * x1 = 0", "x / x1 = 1", "x > 0", "x >= 0", "x != 0", "log(x) = 0", "x / 0 = 1"),
        *("x**2 = 1", "x x1", [1, 0], [np.nan] * 6, {"x": 1}, pd.Series({"z": 1}), [[1], [1, 2]]),
    ],
)
def test_other_restrictions_are_refused(restriction):
    with pytest.raises(jp.PanelError, match=r"restriction|linear equations"):
        linear_restrictions(restriction, None, NAMES)


def test_a_value_goes_with_a_matrix_only():
    assert linear_restrictions([[1, -2], [0, 1]], [3, 0], ["a", "b"])[2] == "a + -2 * b = 3, b = 0"
    for restriction, value in (("a = 0", 1), ([[1, 0]], [1, 2])):
        with pytest.raises(jp.PanelError, match="value"):
            linear_restrictions(restriction, value, ["a", "b"])


@pytest.mark.parametrize("scale", [1, 1e-12])
def test_the_statistic_is_the_textbook_one_at_any_scale(scale):
    units = np.array([1, scale])
    params, cov, values = np.array([1.0, 2.0]), np.array([[2.0, 0.5], [0.5, 1.0]]), np.array([0.5, 0.0])
    expected = (params - values) @ np.linalg.solve(cov, params - values)
    test = wald_test(params * units, cov * np.outer(units, units), np.eye(2), values * units, df=np.inf, null="")
    assert_allclose([test.statistic, test.pvalue], [expected, stats.chi2.sf(expected, 2)], rtol=1e-12)


def test_the_classical_test_is_the_f_test_of_two_regressions():
    y, x, _ = factor_arrays()
    fit = jp.fixed_effects("y ~ x1 + x2", as_frame(y, x), **IDS, cov="classical")
    null = y - x @ [1.2, -0.3]
    restricted, free, df = null.var(1).sum() * 30, (fit.resids**2).sum(), 46 * 29 - 2
    f = (restricted - free) / 2 / (free / df)
    test = fit.wald_test("x1 = 1.2, x2 = -0.3")
    assert_allclose([test.statistic, test.pvalue], [2 * f, stats.f.sf(f, 2, df)], rtol=1e-9)
    assert "H0: x1 = 1.2, x2 = -0.3" in repr(test)


def test_one_restriction_is_the_t_test_and_the_default_spares_the_intercept():
    fit = jp.mean_group(CIGAR, jp.datasets.cigar(), **STATES)
    test = fit.wald_test("log(ndi/cpi)")
    assert_allclose([test.statistic, test.pvalue], [fit.tstats.iloc[2] ** 2, fit.pvalues.iloc[2]], rtol=1e-10)
    assert fit.wald_test() == fit.wald_test("log(price/cpi) = 0, log(ndi/cpi) = 0")
    with pytest.raises(jp.PanelError, match="Only 1 of the 2 restrictions"):
        fit.wald_test("Intercept = 1, 3 * Intercept = 3")
