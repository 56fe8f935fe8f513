"""What a formula's terms mean, lags and differences included. Nothing here is compiled."""

import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix
from numpy.testing import assert_allclose, assert_array_equal
from panels import as_frame, factor_arrays

from jaxpanel import PanelError, PanelWarning
from jaxpanel.data._design import Evaluator
from jaxpanel.data._frames import Frame
from jaxpanel.data._read import read_panel


@pytest.fixture
def frame():
    data, rng = as_frame(*factor_arrays(12, 10)), np.random.default_rng(0)
    return data.assign(g=rng.choice(["north", "south", "west"], 120), k=rng.integers(1, 4, 120), p=np.exp(data.x1))


def read(data, formula, **options):
    return read_panel(formula, data, "id", "t", **options)


def rows(panel):
    """The regressors, aligned with the input rows."""
    return pd.concat([panel.to_rows(panel.x[..., k], name) for k, name in enumerate(panel.names)], axis=1)


@pytest.mark.parametrize(
    "terms",
    [
        "x2 + x1",
        "x1 * x2",
        "g + x1",
        "x1 + x1:g",
        "x1:g",
        "g * C(k)",
        "C(k) + k:x1 + log(k)",
        "C(k > 1)",
        "C(g, contr.treatment('west'))",
        "C(k, Treatment(reference=2))",
        "C(g, contr.sum)",
        "C(g, levels=['west', 'north', 'south'])",
        "poly(x1, 3) + x2",
        "bs(x1, df=5):x2",
        "scale(x1) + center(x2)",
        "(x1 + x2 + p)**2",
        "2:x1 + {x2 * x2}",
    ],
)
def test_terms_are_those_of_formulaic(frame, terms):
    expected = model_matrix(terms, frame).drop(columns="Intercept")
    found = rows(read(frame, f"y ~ {terms}"))
    assert sorted(found) == sorted(expected)
    assert_allclose(found, expected[found.columns].to_numpy(float), atol=1e-13)


def test_names_keep_the_order_and_spelling_of_the_formula(frame):
    panel = read(frame, 'log(p/k) ~ x1:x2 + I( x1*2 ) + I(g=="west") + log(p/p.max()):I(log(p/p.max())*2) - 1')
    assert panel.outcome == "log(p/k)" and not panel.formula.intercept
    assert panel.names == ("x1:x2", "I( x1*2 )", 'I(g=="west")', "log(p/p.max()):I(log(p/p.max())*2)")


def test_categories_keep_their_order_and_lose_unused_levels(frame):
    data = frame.assign(g=pd.Categorical(frame.g, ["east", "west", "south", "north"]))
    assert read(data, "y ~ g").names == ("g[T.south]", "g[T.north]")


def test_long_codes_stay_distinct_categories(frame):
    assert len(read(frame.assign(k=2**60 + frame.k), "y ~ C(k)").names) == 2


def test_labels_and_dates_can_be_compared(frame):
    data = frame.assign(code=frame.index.astype(str), day=pd.date_range("2020", periods=120))
    panel = read(data, "y ~ I(code == '7') + I(code.isin(['1', '2'])) + I(day >= '2020-04-01') + I(day.dt.month)")
    assert rows(panel).sum().tolist() == [1, 2, 29, data.day.dt.month.sum()]
    assert read(data, "y ~ np.where(x1 > 0, 'up', 'down')").names == ("np.where(x1 > 0, 'up', 'down')[T.up]",)


def test_a_formula_sees_the_callers_functions_and_constants_but_not_arrays(frame):
    def squash(values):
        return np.tanh(values)

    power, x3 = 3, frame.x1.to_numpy()
    panel = read_panel("y ~ squash(x1) + I(x2**power) + exp10(x1) + sqrt(p)", frame, "id", "t")
    assert_allclose(rows(panel), np.c_[squash(x3), frame.x2**power, 10**x3, frame.p**0.5])
    with pytest.raises(PanelError, match="no column 'x3'"):
        read_panel("y ~ I(x2 * x3)", frame, "id", "t")


def test_smooth_terms_carry_their_columns_and_options(frame):
    panel = read(frame, 'y ~ g + s(log(p/k), x2, kernel="gaussian", scales=[1, 2 * 3]) + s(x2)', smooth=True)
    assert panel.names == ("g[T.south]", "g[T.west]", "log(p/k)", "x2")
    options = {"kernel": "gaussian", "scales": [1, 6]}
    assert [term[1:] for term in panel.terms] == [((0, 1), None), ((2, 3), options), ((3,), {})]


@pytest.fixture
def gappy(frame):
    """Period 5 is missing for everyone, some cells for one unit, and the rows are shuffled."""
    return frame[frame.t != 5].drop([0, 1, 12, 27, 39]).sample(frac=1, random_state=0)


def shifted(data, name, steps):
    """By looking each row's earlier period up."""
    known = {(unit, time): value for unit, time, value in data[["id", "t", name]].itertuples(index=False)}
    return pd.Series(
        [known.get((unit, time - steps), np.nan) for unit, time in zip(data.id, data.t, strict=True)], data.index
    )


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("lag(x1)", lambda f: shifted(f, "x1", 1)),
        ("lag(x1, 2)", lambda f: shifted(f, "x1", 2)),
        ("lag(x1, k=-1)", lambda f: shifted(f, "x1", -1)),
        ("lag(k)", lambda f: shifted(f, "k", 1)),
        ("diff(log(p))", lambda f: f.x1 - shifted(f, "x1", 1)),
        ("diff(diff(x1))", lambda f: f.x1 - 2 * shifted(f, "x1", 1) + shifted(f, "x1", 2)),
        ("I(lag(x1) > 0)", lambda f: (np.sign(shifted(f, "x1", 1)) + 1) / 2),
        ("lag(x1 > 0)", lambda f: (np.sign(shifted(f, "x1", 1)) + 1) / 2),
        ("lag(g)", lambda f: shifted(f, "g", 1).map({"north": 0, "south": 0, "west": 1})),
    ],
)
def test_lags_never_cross_a_gap_or_a_unit(gappy, term, expected):
    with pytest.warns(PanelWarning, match="missing value"):
        panel = read(gappy, f"y ~ {term}")
    assert_allclose(rows(panel).iloc[:, -1], expected(gappy), atol=1e-14)


@pytest.mark.parametrize("steps", [2, -2])
def test_rows_at_the_ends_are_noted_without_a_warning(frame, steps):
    data = frame.drop([0, 1, 29])
    panel = read(data, f"y ~ lag(x1, {steps})")
    assert panel.notes == ("Lags and differences use up 24 rows at the ends of the units' series.",)
    assert_array_equal(rows(panel).iloc[:, 0], shifted(data, "x1", steps))


def test_a_lag_uses_a_row_whose_outcome_is_missing(frame):
    with pytest.warns(PanelWarning, match=r"Dropped 1 row with a missing value in y \(1\)"):
        panel = read(frame.assign(y=frame.y.drop(14)), "y ~ lag(x1)")
    assert rows(panel).iloc[15, 0] == frame.x1[14]


def test_first_differences_follow_true_time(gappy):
    panel = read(gappy, "y ~ x1", difference=True, common="I(t**2)")
    assert_array_equal(rows(panel).x1, gappy.x1 - shifted(gappy, "x1", 1))
    assert_array_equal(panel.to_rows(panel.y, "y"), gappy.y - shifted(gappy, "y", 1))
    assert_array_equal(panel.common[:, 0], 2 * panel.periods - 1)


def test_differences_carry_the_rounding_error_of_their_levels(frame):
    data = frame.assign(age=1000 + frame.t / 10)
    for panel in (read(data, "y ~ diff(age)"), read(data, "y ~ age", difference=True)):
        assert 0 < panel.x.std() / panel.x.mean() < panel.resolutions[0] < 1e-11


@pytest.mark.parametrize("terms", ["x1 + log(p):x2", "scale(x1) + g + C(k):x2 + bs(x2, df=4) + poly(p, 2)"])
def test_new_points_use_the_levels_and_knots_of_the_fit(frame, terms):
    panel = read(frame, f"y ~ {terms}")
    assert_allclose(at_points(panel, frame[3:5].drop(columns=["id", "t", "y"])), rows(panel)[3:5], atol=1e-14)


def at_points(panel, points):
    terms = [part for term in panel.formula.terms for part in term.parts]
    evaluator = Evaluator(Frame(points), terms, panel.formula.namespace, None)
    usable = ~np.any([evaluator.gaps(term).missing for term in terms], axis=0)
    columns = evaluator.evaluate(terms, usable, panel.spec).columns
    return np.column_stack([values for named in columns.values() for values in named.values()])


def test_new_points_with_unseen_or_missing_categories(frame):
    panel = read(frame, "y ~ g")
    assert_array_equal(at_points(panel, pd.DataFrame({"g": ["west", None]})), [[0, 1], [np.nan, np.nan]])
    with pytest.raises(PanelError, match="g has categories that the fit did not see: east"):
        at_points(panel, pd.DataFrame({"g": ["east"]}))


def test_new_points_give_a_lag_as_a_column(frame):
    panel = read(frame, "y ~ lag(x1,2)")
    assert at_points(panel, pd.DataFrame({"lag(x1,2)": [7]})).tolist() == [[7]]
    with pytest.raises(PanelError, match="Give it as a column"):
        at_points(panel, frame)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        (None, "must be a formula"),
        ("", "exactly one outcome"),
        ("x1 + x2", "exactly one outcome"),
        ("y + p ~ x1", "exactly one outcome"),
        ("1 ~ x1", "must be a variable"),
        ("g ~ x1", "outcome g must be one numeric column"),
        ("C(k > 1) ~ x1", "one numeric column"),
        ("y ~ 1", "no regressor"),
        ("y ~ x1 + y", "also a regressor"),
        ("y ~ x1 +", "could not be read"),
        ("y ~ log(x1", "could not be read"),
        ("y ~ .", "could not be read"),
        ("y ~ real gdp", "backticks"),
        ("y ~ log(gdp.pc)", "write the column 'gdp.pc' in backticks"),
        ("y ~ x1 | id", "Effects are set by the estimator"),
        ("y ~ x1 + x1**2", r"write I\(x1\*\*2\)"),
        ("y ~ log(p)^2", r"write I\(log\(p\)\*\*2\)"),
        ("y ~ I(x1^2)", r"write \*\* rather than \^"),
        ("y ~ lgo(p)", "unknown function 'lgo'. Did you mean 'log'"),
        ("y ~ I(type)", "no column 'type'"),
        ("y ~ Intercept", "cannot be named 'Intercept'"),
        ("y ~ I(x1.shift(1))", "Use lag"),
        ("y ~ np.cumsum(x1)", "order of the rows"),
        ("y ~ I(x1.mean())", "one value for each row"),
        ("y ~ I(x1.sort_values())", "in the rows' order"),
        ("y ~ I(2)", "uses no column"),
        ("y ~ lag(x1, 1.5)", "whole number of periods"),
        ("y ~ lag(x1, p)", "could not be evaluated"),
        ("y ~ lag(x1, 10)", "No row is usable.*adjacent in time"),
        ("y ~ lag(poly(x1, 2))", "take one column"),
        ("y ~ diff(x1, 2)", "diff takes one argument"),
        ("y ~ C(k > 9)", "only one value"),
        ("y ~ C(g, levels=['north', 'west'])", "categories outside"),
        ("y ~ s(x1):x2", "must stand alone"),
        ("y ~ log(s(x1))", "must stand alone"),
        ("y ~ s()", "name its variables"),
        ("y ~ s(x1, x1)", "different numeric variable"),
        ("y ~ s(C(k > 1))", "different numeric variable"),
        ("y ~ s(x1, 5)", "uses no column"),
    ],
)
def test_bad_formulas_are_refused_with_the_cause(frame, formula, message):
    with pytest.raises(PanelError, match=message):
        read(frame.assign(**{"gdp.pc": 1.0, "Intercept": 1.0}), formula, smooth=True)


def test_a_linear_estimator_refuses_smooth_terms(frame):
    with pytest.raises(PanelError, match=r"takes no s\(\.\.\.\) term such as s\(x1\)"):
        read(frame, "y ~ s(x1)")
