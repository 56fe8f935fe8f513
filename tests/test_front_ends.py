"""Panels as people have them, through every front end: the clean panel's result, or a message with the cause.

The cases keep to one shape, so that a front end compiles four programs: balanced, masked, with a gap in time, and
its bootstrap. test_read_panel.py, test_time_labels.py and test_formulas.py go through the kinds of input in full.
"""

import functools
import inspect
import re

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from front_ends import FRONT_ENDS
from numpy.testing import assert_allclose, assert_array_equal
from panels import as_frame, factor_arrays

import jaxpanel as jp
from jaxpanel.data import _memory

N, T = 46, 30
CLEAN = as_frame(*factor_arrays(N, T))
HOLES = [3, 4, 95, 700]
NAMES = np.array([f"firm {k:02}" for k in range(N)])
MONTHS = pd.date_range("2019-01-01", periods=T, freq="ME")
QUARTERS = pd.period_range("1990Q1", periods=T, freq="Q")


def front_ends(condition=lambda end: True):
    return pytest.mark.parametrize("key", [key for key, end in FRONT_ENDS.items() if condition(end)])


def fit(key, data=CLEAN, terms=None, **options):
    """A fit, once it is sure that the summary repeats every warning."""
    result, warned = FRONT_ENDS[key].fit(data, terms, **options)
    assert set(warned) <= set(result.summary().notes)
    return result


def warned(key, pattern, data, terms=None):
    result, messages = FRONT_ENDS[key].fit(data, terms)
    assert any(re.search(pattern, message) and message in result.summary().notes for message in messages), messages
    return result


@functools.cache
def clean(key):
    return fit(key)


def estimates(result):
    """The summary's rows: slopes, and a curve's average derivatives."""
    table = result.summary().to_frame()[["estimate", "std_error"]]
    assert len(table) >= 2 and table.notna().any(axis=1).all()
    return table


def member(result, name):
    value = getattr(result, name)
    return value() if callable(value) else value


def assert_same(result, expected, rtol=1e-10):
    assert_allclose(estimates(result), estimates(expected), rtol=rtol)
    assert (result.nobs, result.n_units, result.n_periods) == (expected.nobs, expected.n_units, expected.n_periods)


def test_the_table_has_every_estimator():
    functions = inspect.getmembers(jp.estimators, inspect.isfunction)
    signatures = {name: inspect.signature(function) for name, function in functions}
    estimators = {name for name, signature in signatures.items() if {"formula", "dtype"} <= set(signature.parameters)}
    others = {name for name, signature in signatures.items() if "formula" in signature.parameters} - estimators
    assert estimators == {end.name for end in FRONT_ENDS.values()} and others <= {"balance"}


@front_ends()
def test_shuffled_rows_with_a_repeated_index(key):
    order = np.random.default_rng(0).permutation(N * T)
    data = CLEAN.iloc[order].set_axis(order % 9)
    before, result = data.copy(), fit(key, data)
    assert_same(result, clean(key))
    for name in ("resids", "fitted_values", *FRONT_ENDS[key].by_row):
        rows = member(result, name)
        assert rows.index.equals(data.index)
        assert_allclose(rows, member(clean(key), name).iloc[order], atol=1e-10)
    assert_allclose(result.fitted_values + result.resids, data.y, atol=1e-10)
    assert_array_equal(result.bootstrap(4, seed=1).draws, clean(key).bootstrap(4, seed=1).draws)
    pd.testing.assert_frame_equal(data, before)


UNITS = {
    "text": ({"id": NAMES[CLEAN.id]}, "id"),
    "unused levels": ({"id": pd.Categorical(NAMES[CLEAN.id], ["none", *NAMES[::-1]])}, "id"),
    "descending with gaps": ({"id": 5000 - 7 * CLEAN.id}, "id"),
    "two columns": ({"land": NAMES[CLEAN.id // 5], "id": CLEAN.id % 5}, ["land", "id"]),
}


@front_ends()
@pytest.mark.parametrize("kind", UNITS)
def test_unit_labels(key, kind):
    columns, unit = UNITS[kind]
    data = CLEAN.assign(**columns)
    result = fit(key, data, unit=unit)
    assert_same(result, clean(key), rtol=1e-6 if kind == "descending with gaps" else 1e-10)
    if name := FRONT_ENDS[key].by_unit:
        labels = data[::T].set_index(unit).index.tolist()
        assert_allclose(member(result, name).loc[labels], member(clean(key), name), rtol=1e-5, atol=1e-7)


TIMES = {
    "every fifth year": 1850 + 5 * np.arange(T),
    "floats": 1990 + np.arange(T) / 12,
    "encoded months": MONTHS.year * 100 + MONTHS.month,
    "numeric text": np.arange(T).astype(str),
    "month ends in a zone": MONTHS.tz_localize("Europe/Berlin"),
    "business days": pd.bdate_range("2020-01-01", periods=T),
    "periods": QUARTERS,
    "1990Q1": QUARTERS.astype(str),
    "Jan 2020": MONTHS.strftime("%b %Y"),
}


@front_ends()
@pytest.mark.parametrize("kind", TIMES)
def test_time_labels(key, kind):
    result = fit(key, CLEAN.assign(t=TIMES[kind][CLEAN.t])[::-1])
    assert_same(result, clean(key))
    assert_allclose(result.resids[::-1], clean(key).resids, atol=1e-10)


FRAMES = {
    "polars": (pl.from_pandas, None, {}),
    "arrow": (pa.Table.from_pandas, None, {}),
    "nullable": (pd.DataFrame.convert_dtypes, None, {}),
    "indexed": (lambda f: f.set_index(["id", "t"]), None, {"unit": None, "time": None}),
    "names": (lambda f: f.rename(columns={"x1": "real gdp", "x2": "é"}), {"x1": "`real gdp`", "x2": "é"}, {}),
}


@front_ends()
@pytest.mark.parametrize("kind", FRAMES)
def test_frames(key, kind):
    convert, terms, options = FRAMES[kind]
    assert_same(fit(key, convert(CLEAN), terms, **options), clean(key))


@front_ends()
def test_float32_columns_are_fitted_in_float64(key):
    single = CLEAN.astype(dict.fromkeys(["y", "x1", "x2"], np.float32))
    assert_same(fit(key, single), fit(key, single.astype(float)))


@front_ends(lambda end: not end.index)
def test_booleans_and_categories_are_dummies(key):
    high = CLEAN.x1 > CLEAN.groupby("id").x1.transform("median")
    expected = fit(key, CLEAN.assign(x1=high.astype(float)))
    text = np.where(high, "yes", "no")
    for column in (high, text, pd.Categorical(text, ["never", "no", "yes"])):
        assert_same(fit(key, CLEAN.assign(x1=column)), expected)


@front_ends(lambda end: not end.balanced_only)
def test_a_missing_value_equals_a_deleted_row(key):
    data = CLEAN.assign(y=CLEAN.y.drop(HOLES[:1]), x2=CLEAN.x2.astype("Float64").drop(HOLES[1:]))
    result, expected = warned(key, "Dropped 4 rows with a missing value", data), fit(key, CLEAN.drop(HOLES))
    assert_same(result, expected)
    assert "1,376 used, 4 dropped" in str(result.summary())
    for name in ("resids", "fitted_values", *FRONT_ENDS[key].by_row):
        assert_allclose(member(result, name), member(expected, name).reindex(CLEAN.index), atol=1e-10)


@front_ends(lambda end: end.balanced_only)
def test_holes_are_named_where_a_balanced_panel_is_needed(key):
    for data in (CLEAN.drop(HOLES), CLEAN.assign(y=CLEAN.y.drop(HOLES))):
        with pytest.raises(jp.PanelError, match=r"balanced panel.*4 cells"):
            fit(key, data)


@front_ends()
def test_a_lag_uses_a_row_whose_outcome_is_missing(key):
    data = pd.concat([CLEAN[["id", "x1"]].assign(t=CLEAN.t - 1), CLEAN.drop(columns="x1")])
    data = data.groupby(["id", "t"], as_index=False).first()
    assert data.y.isna().sum() == N
    assert_same(fit(key, data, {"x1": "lag(x1)"}), clean(key))


@front_ends()
@pytest.mark.parametrize("name", ["x1", "x2"])
@pytest.mark.parametrize(("scale", "offset"), [(1e-8, 0), (1e8, 0), (1e-2, 1e6)])
def test_the_units_of_a_regressor_do_not_matter(key, name, scale, offset):
    result = fit(key, CLEAN.assign(**{name: CLEAN[name] * scale + offset}))
    scaled = ["Intercept", *["x1", "x2"] * FRONT_ENDS[key].index]
    found, expected = (estimates(each).drop(scaled, errors="ignore") for each in (result, clean(key)))
    assert_allclose(found.estimate / found.std_error, expected.estimate / expected.std_error, rtol=1e-5)
    assert_allclose(result.resids, clean(key).resids, atol=1e-5)


def gap_options(key):
    return {"cov": "hac", "lags": 2} if FRONT_ENDS[key].hac else {}


@front_ends()
def test_lags_and_differences_do_not_cross_a_period_that_everyone_lacks(key):
    data = as_frame(*factor_arrays(N, T + 3)).query("t != 15")
    earlier = data.assign(t=data.t + 1).rename(columns={"x1": "l1", "x2": "l2"}).drop(columns="y")
    by_hand = data.merge(earlier).eval("x1 = l1").eval("x2 = x2 - l2")
    result = fit(key, data, {"x1": "lag(x1)", "x2": "diff(x2)"}, **gap_options(key))
    assert_same(result, fit(key, by_hand, **gap_options(key)))
    assert result.n_periods == T and any("No unit is observed in 2 periods" in note for note in result.notes)


@front_ends(lambda end: end.hac and not end.trends)
def test_hac_weights_count_a_gap_as_time_that_passed(key):
    def errors(shift):
        data = CLEAN.assign(t=CLEAN.t + shift * (CLEAN.t >= T // 2))
        return estimates(fit(key, data, **gap_options(key))).std_error

    # Once the window cannot reach across, neither the gap's length nor which half comes first can matter.
    apart = errors(2)
    assert_allclose(errors(10**12), apart, rtol=1e-7)
    assert_allclose(errors(-1000), apart, rtol=1e-7)
    assert not np.allclose(errors(1), apart, rtol=1e-5, atol=0)


@front_ends(lambda end: end.trends)
def test_trends_count_a_gap_as_time_that_passed(key):
    def resids(shift):
        return fit(key, CLEAN.assign(t=CLEAN.t + shift * (CLEAN.t >= T // 2)), **gap_options(key)).resids

    assert not np.allclose(resids(1), resids(9), atol=1e-6)


def spoilt(name, value):
    return CLEAN.assign(**{name: CLEAN[name].astype(type(value)).mask(CLEAN.index == 35, value)})


REFUSED = {
    "duplicate rows": (spoilt("t", 6), {}, "duplicate rows.*unit 1, period 6"),
    "day or month first": (CLEAN.assign(t=MONTHS.strftime("01/%m/%Y")[CLEAN.t]), {}, "could be swapped"),
    "log of zero": (CLEAN, {"terms": {"x2": "log(t)"}}, r"log\(t\) is infinite in 46 rows"),
    "infinite outcome": (spoilt("y", np.inf), {}, r"y is infinite in 1 row \(unit 1, period 5"),
    "dots for missing": (spoilt("x1", ".."), {}, "'x1' looks numeric.*'..'"),
    "decimal commas": (CLEAN.assign(x2=CLEAN.x2.astype(str).str.replace(".", ",")), {}, "'x2' looks numeric"),
    "one unit": (CLEAN[:T], {}, "only one unit"),
    "one period": (CLEAN[::T], {}, "only one period"),
    "no rows": (CLEAN[:0], {}, "no rows"),
    "misspelt regressor": (CLEAN, {"terms": {"x1": "xx1"}}, "Did you mean 'x1'"),
    "misspelt unit": (CLEAN, {"unit": "ID"}, "Did you mean 'id'"),
    "unknown covariance": (CLEAN, {"cov": "clustered"}, "cov='clustered' is not an option.*Use one of '"),
    "unknown precision": (CLEAN, {"dtype": "double"}, "Use one of 'float64'"),
}


@front_ends()
@pytest.mark.parametrize("case", REFUSED)
def test_bad_input_is_refused_with_the_cause(key, case):
    data, options, message = REFUSED[case]
    with pytest.raises(jp.PanelError, match=message):
        fit(key, data, **options)


@front_ends()
def test_every_option_refuses_nonsense(key):
    for name in set(inspect.signature(getattr(jp, FRONT_ENDS[key].name)).parameters) - {"formula", "data"}:
        with pytest.raises(jp.PanelError, match=f"{name}|nonsense"):
            fit(key, **{name: "nonsense"})


@front_ends()
def test_a_job_too_large_is_refused_with_its_size(key, monkeypatch):
    monkeypatch.setattr(_memory, "memory_limit", lambda: 1e8)
    with pytest.raises(jp.PanelError, match=r"1,380 units by 1,380 periods.*needs about 0\.2 GB.*has 0\.1 GB"):
        fit(key, CLEAN.assign(id=CLEAN.index, t=CLEAN.index))


@front_ends()
def test_rows_without_labels_and_twin_labels_are_named(key):
    extra = CLEAN[:2].assign(id=[None, 3], t=[3, None])
    assert_same(warned(key, "2 rows with a missing label", pd.concat([CLEAN, extra.astype(float)])), clean(key))
    twins = np.array(["FIRM 01 ", *NAMES[1:]])[CLEAN.id]
    assert_same(warned(key, "'FIRM 01 ' and 'firm 01'", CLEAN.assign(id=twins)), clean(key))


@pytest.mark.parametrize(
    ("key", "within"), [(k, word) for k, end in FRONT_ENDS.items() for word in end.absorbs.split()]
)
@pytest.mark.parametrize("name", ["x1", "x2"])
@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e-8, 0), (1e8, 0), (1, 1e7)])
def test_an_absorbed_regressor_is_named_at_any_scale(key, within, name, scale, offset):
    values = np.sin(CLEAN[{"unit": "id", "period": "t"}[within]]) * scale + offset
    # The last digit varies, as it does in a column that was computed row by row.
    noisy = values * (1 + 2e-16 * np.sign(CLEAN.y))
    with pytest.raises(jp.PanelError, match=f"{name}.*(absorbed|not identified)"):
        fit(key, CLEAN.assign(**{name: noisy}))


@front_ends()
@pytest.mark.parametrize(("scale", "dtype"), [(1, "float64"), (1e-8, "float64"), (1e8, "float64"), (1, "float32")])
def test_collinear_regressors_are_named(key, scale, dtype):
    data = CLEAN.assign(x1=(scale * (CLEAN.x2 / 3 + 1000)).astype(dtype))
    with pytest.raises(jp.PanelError, match=r"x[12].*collinear"):
        fit(key, data)


@front_ends(lambda end: "unit" in end.absorbs)
def test_the_difference_of_a_linear_trend_is_not_a_regressor(key):
    data = as_frame(*factor_arrays(N, T + 1))
    with pytest.raises(jp.PanelError, match=r"diff\(age\).*absorbed"):
        fit(key, data.assign(age=100 * np.sqrt(data.id + 1) + data.t / 10), {"x1": "diff(age)"})


@front_ends(lambda end: end.drops_single_rows and not end.balanced_only)
def test_a_unit_too_short_is_named_and_left_out(key):
    result = warned(key, "Left out 1 unit with fewer.*: 99", pd.concat([CLEAN, CLEAN[:1].assign(id=99)]))
    assert_same(result, clean(key))
    assert np.isnan(result.resids.iloc[-1])


@front_ends(lambda end: end.own_slopes)
def test_a_slope_that_is_not_identified_is_named_and_left_out_of_the_mean(key):
    result = warned(key, r"1 unit \(7\).*not identified", CLEAN.assign(x1=CLEAN.x1.mask(CLEAN.id == 7, 0.3)))
    own = result.unit_params.x1.dropna()
    assert own.index.tolist() == [unit for unit in range(N) if unit != 7]
    assert_allclose([result.params.x1, result.std_errors.x1], [own.mean(), own.sem()], rtol=1e-9)


@front_ends(lambda end: end.averages and not end.balanced_only)
def test_a_period_with_one_unit_is_named(key):
    warned(key, r"1 period \(29\).*the unit itself", CLEAN[(CLEAN.t < 29) | (CLEAN.id == 0)])


@front_ends()
def test_every_fit_goes_into_a_table(key):
    assert_array_equal(jp.compare([clean(key)]).to_frame()[["estimate", "std_error"]], estimates(clean(key)))
    assert_array_equal(clean(key).__maketables_coef_table__[["b", "se"]], estimates(clean(key)))
    assert clean(key).__maketables_fixef_string__ == FRONT_ENDS[key].effects
