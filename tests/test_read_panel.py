"""From frames to panels: labels, column types, missing values and limits. Nothing here is compiled."""

import tracemalloc
import unicodedata
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal
from panels import as_frame, factor_arrays

from jaxpanel import PanelError, PanelWarning
from jaxpanel.data import _memory
from jaxpanel.data._read import read_panel

N, T = 12, 10
Y, X, _ = factor_arrays(N, T)


@pytest.fixture
def frame():
    return as_frame(Y, X)


def read(data, formula="y ~ x1 + x2", unit="id", time="t", **options):
    return read_panel(formula, data, unit, time, **options)


def assert_clean(panel):
    assert_array_equal(panel.y, Y)
    assert_array_equal(panel.x, X)
    assert panel.mask is None


def assert_same(panel, other):
    for field in ("y", "x", "mask", "positions", "units", "periods", "names"):
        assert_array_equal(getattr(panel, field), getattr(other, field))


ORDERS = {
    "sorted": lambda f: f,
    "by period": lambda f: f.sort_values(["t", "id"]),
    "backwards": lambda f: f[::-1],
    "latest first": lambda f: f.sort_values(["id", "t"], ascending=[True, False]),
    "last unit reversed": lambda f: pd.concat([f[:-T], f[: -T - 1 : -1]]),
    "two rows swapped between units": lambda f: f.iloc[np.r_[:3, T + 3, 4 : T + 3, 3, T + 4 : N * T]],
    "shuffled": lambda f: f.sample(frac=1, random_state=1),
}
UNITS = {
    "numbers": np.arange(N),
    "gaps": 7 * np.arange(N) - 20,
    "long numbers": 2**60 + np.arange(N),
    "floats": np.arange(N) / 2,
    "nullable": pd.array(np.arange(N), "Int32"),
    "text": [f"u{k:02}" for k in range(N)],
    "objects": pd.Series([f"u{k:02}" for k in range(N)], dtype=object),
    "unused levels": pd.Categorical([f"u{k:02}" for k in range(N)], [f"u{k:02}" for k in range(N + 5)][::-1]),
    "tuples": pd.Series([(k // 3, k % 3) for k in range(N)]),
}


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("kind", UNITS)
def test_any_labels_in_any_order_give_the_same_grid(frame, kind, order):
    labels = pd.Series(UNITS[kind])
    data = ORDERS[order](frame.assign(id=labels[frame.id].array))
    data.index = np.arange(len(data)) % 7
    panel = read(data)
    assert_clean(panel)
    assert panel.units.tolist() == labels.tolist()
    assert (panel.units.name, panel.periods.name) == ("id", "t")
    pd.testing.assert_series_equal(panel.to_rows(panel.y, "y"), data.y)


@pytest.mark.parametrize("order", ORDERS)
def test_two_columns_name_a_unit(frame, order):
    data = ORDERS[order](frame.assign(land=np.array(list("abcd"))[frame.id // 3], firm=frame.id % 3))
    panel = read(data, unit=["land", "firm"])
    assert_clean(panel)
    assert panel.units.names == ["land", "firm"] and panel.units[4] == ("b", 1)
    with pytest.raises(PanelError, match=r"unit \(b, 1\), period 0"):
        read(pd.concat([data, data.loc[[4 * T]]]), unit=["land", "firm"])


def test_an_index_stands_in_for_the_labels(frame):
    assert_clean(read(frame.set_index(["id", "t"]), unit=None, time=None))
    assert_clean(read(frame.set_index(["id", "t"]).rename_axis([None, None]), unit=None, time=None))
    assert_clean(read(frame.set_index(["id", "t"], drop=False)))
    assert_clean(read(frame.set_index("t")))
    for names in ({"unit": None}, {"time": None}, {}):
        assert_clean(read(frame.set_index(["t", "id"]), **names))
    with pytest.raises(PanelError, match="'year', looks like time"):
        read(frame.set_index(["t", "id"]).rename_axis(["year", "id"]), unit=None, time=None)


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.Table.from_pandas], ids=["polars", "arrow"])
def test_other_frames_give_what_pandas_gives(frame, convert):
    rng = np.random.default_rng(0)
    data = frame.assign(
        id=pd.array(2**60 + frame.id, "Int64"),
        t=pd.date_range("2020-03-25", periods=T, tz="Europe/Rome")[frame.t],
        count=pd.array(rng.integers(9, size=N * T), "Int16"),
        flag=pd.array(rng.random(N * T) < 0.5, "boolean"),
        single=frame.x1.astype(np.float32),
        text=rng.choice(["b", "a", "c"], N * T),
        kind=pd.Categorical(rng.choice(["q", "p"], N * T)),
        money=[Decimal(int(k)) / 4 for k in rng.integers(99, size=N * T)],
    )
    for row, name in enumerate(["id", "t", "count", "flag", "single", "text", "kind", "money"]):
        data.loc[11 * row, name] = None
    formula = "y ~ count + flag + single + text + kind + money"
    with pytest.warns(PanelWarning):
        panel, expected = read(convert(data), formula), read(data, formula)
    assert_same(panel, expected)
    assert panel.nobs == N * T - 8 and panel.resolutions == expected.resolutions


def test_the_declared_order_of_polars_and_arrow_categories_is_time(frame):
    names = list("zyxwvutsrq")
    data = frame.assign(t=pd.Categorical.from_codes(frame.t, names, ordered=True))[::-1]
    assert_clean(read(pa.Table.from_pandas(data)))
    assert_clean(read(pl.from_pandas(data.astype({"t": str})).with_columns(pl.col("t").cast(pl.Enum(names)))))


@pytest.mark.parametrize(
    "dtype", ["int8", "uint8", "Int64", "Float32", "float16", "object", "int32[pyarrow]", "Sparse[float]"]
)
def test_numbers_of_any_dtype_are_computed_in_float64(frame, dtype):
    whole = pd.Series(np.arange(N * T) % 101)
    panel = read(frame.assign(k=whole.astype(dtype)), "y ~ I(k**10) + I(-k)")
    assert_array_equal(panel.x.reshape(-1, 2), np.c_[whole.astype(float) ** 10, -whole])


@pytest.mark.parametrize("dtype", ["bool", "boolean", "bool[pyarrow]", "object"])
def test_booleans_are_zero_and_one(frame, dtype):
    panel = read(frame.assign(b=(frame.x1 > 0).astype(dtype)), "y ~ b + b:x2")
    assert panel.names == ("b", "b:x2")
    assert_array_equal(panel.x, np.dstack([X[..., 0] > 0, (X[..., 0] > 0) * X[..., 1]]))


@pytest.mark.parametrize("name", ["real gdp", "prix_é", "gdp.pc", "a_b & <c>", "2nd", "µ", "m²", "a:b", "class", "log"])
def test_columns_can_have_any_name(frame, name):
    data = frame.rename(columns={"x1": name})
    panel = read(data, f"y ~ `{name}` + x2")
    assert_clean(panel)
    assert panel.names == (name, "x2")
    for spelt in (f"`{name}`", f"Q('{name}')"):
        assert_array_equal(read(data, f"y ~ log(abs({spelt}))").x[..., 0], np.log(np.abs(X[..., 0])))
        assert_clean(read(data, f"y ~ s({spelt}, x2)", smooth=True))


def test_accents_match_however_they_are_encoded(frame):
    assert_clean(read(frame.rename(columns={"x1": unicodedata.normalize("NFD", "é")}), "y ~ I(é) + x2"))


def test_names_that_differ_by_a_space_stay_apart(frame):
    data = frame.rename(columns={"x1": "ab", "x2": "a b"})
    assert_clean(read(data, "y ~ ab + `a b`"))
    assert_clean(read(data, "y ~ I(`ab`) + I(`a b`)"))


def test_the_frame_is_neither_changed_nor_shared(frame):
    before = frame.copy()
    panel = read(frame)
    pd.testing.assert_frame_equal(frame, before)
    assert not any(
        np.shares_memory(held, frame[name].to_numpy()) for held in (panel.y, panel.x, panel.cells) for name in frame
    )


@pytest.mark.parametrize(
    "terms",
    [
        "x1",
        "I(x1 > 0)",
        "np.where(x1 > 0, 1, 0)",
        "np.where(x2 > -9, x1 > 0, 0)",
        "C(x1 > 0)",
        "x1:g",
        *(f"{name}(x1)" for name in ("center", "scale", "standardize")),
        *(f"{name}(x1, df=4)" for name in ("bs", "cr", "cc")),
        "poly(x1, 2)",
    ],
)
@pytest.mark.parametrize("column", ["y", "x1"])
def test_a_missing_value_equals_a_deleted_row(frame, column, terms):
    data = frame.assign(g=np.where(frame.x2 > 0, "b", "c"))
    rows = [int(frame.x1.argmax()), 17]
    data.loc[17, "g"] = "a"
    holed = data.assign(**{column: data[column].drop(rows)})
    with pytest.warns(PanelWarning, match="Dropped 2 rows with a missing value"):
        panel = read(holed, f"y ~ {terms}")
    assert_same(panel, read(data.drop(rows), f"y ~ {terms}"))
    assert sorted(np.flatnonzero(panel.to_rows(panel.y, "y").isna())) == sorted(rows)


def test_a_formula_may_fill_missing_values_itself(frame):
    data = frame.assign(x1=frame.x1.where(frame.x2 > 0))
    for term in ("x1.fillna(0)", "np.where(x2 > 0, x1, 0)", "np.nan_to_num(x1)"):
        assert_array_equal(read(data, f"y ~ I({term})").x[..., 0], np.where(X[..., 1] > 0, X[..., 0], 0))


@pytest.mark.parametrize("dtype", ["object", "string", "category"])
def test_blank_text_is_missing(frame, dtype):
    data = frame.assign(g=pd.Series(np.where(frame.x2 > 0, "a", "b")).mask(frame.index == 3, " ").astype(dtype))
    with pytest.warns(PanelWarning, match=r"1 row with a missing value in g \(1\): unit 0, period 3"):
        assert read(data, "y ~ g").names == ("g[T.b]",)


def test_units_and_periods_without_a_usable_row_leave_the_grid(frame):
    data = frame.assign(y=frame.y.mask((frame.id == 2) | (frame.t == 4)))
    with pytest.warns(PanelWarning) as caught:
        panel = read(data)
    assert "Left out 1 unit with no usable row: 2." in [str(w.message) for w in caught]
    assert {w.filename for w in caught} == {__file__}
    assert_same(panel, read(data.dropna()))
    assert panel.mask is None and panel.time.tolist() == [0, 1, 2, 3, 5, 6, 7, 8, 9]
    pd.testing.assert_series_equal(panel.to_rows(panel.y, "y"), data.y)


def test_undefined_values_are_dropped_and_take_their_category_along(frame):
    data = frame.assign(z=np.where(frame.index == 5, -1, np.exp(frame.x1)), g=np.where(frame.x2 > 0, "b", "c"))
    data.loc[5, "g"] = "a"
    with pytest.warns(PanelWarning, match=r"1 row where log\(z\) is undefined.*unit 0, period 5"):
        panel = read(data, "y ~ log(z) + g")
    assert_same(panel, read(data.drop(5), "y ~ log(z) + g"))


@pytest.mark.parametrize(("column", "blank"), [("id", None), ("t", None), ("id", " "), ("t", "")])
def test_rows_without_a_label_are_dropped_and_named(frame, column, blank):
    data = frame.astype({column: float if blank is None else str})
    data.loc[[3, 40], column] = blank
    with pytest.warns(PanelWarning, match=f"Dropped 2 rows with a missing label in '{column}' .at index 3, 40"):
        panel = read(data, "y ~ x1 + lag(x2, 0)")
    assert_same(panel, read(data.drop([3, 40]), "y ~ x1 + lag(x2, 0)"))
    pd.testing.assert_series_equal(panel.to_rows(panel.y, "y"), data.y.mask(data.index.isin([3, 40])))


def test_a_whole_block_without_a_label_is_dropped(frame):
    with pytest.warns(PanelWarning, match=f"Dropped {T} rows with a missing label"):
        assert len(read(frame.assign(id=frame.id.astype(str).replace("3", ""))).units) == N - 1


@pytest.mark.parametrize("twin", ["U0", "u0 ", "\N{FULLWIDTH LATIN SMALL LETTER U}0", "\N{NO-BREAK SPACE}u0"])
@pytest.mark.parametrize("dtype", ["str", "category"])
def test_labels_that_differ_in_case_or_spaces_are_named(frame, twin, dtype):
    labels = ("u" + frame.id.astype(str)).mask(frame.index < 4, twin).astype(dtype)
    with pytest.warns(PanelWarning, match="Labels in 'id' differ only in case or spaces, and count as different units"):
        assert len(read(frame.assign(id=labels)).units) == N + 1
    with pytest.warns(PanelWarning, match="Categories of g differ only in case or spaces"):
        read(frame.assign(g=labels), "y ~ g")


def test_a_number_and_its_text_are_named_too(frame):
    with pytest.warns(PanelWarning, match="'0' and 0"):
        read(frame.assign(id=frame.id.astype(object).mask(frame.index < 4, "0")))


def test_two_spellings_of_a_period_are_one_period(frame):
    labels = "wave " + frame.t.astype(str)
    with pytest.warns(PanelWarning, match="count as the same period"):
        assert_clean(read(frame.assign(t=labels.mask(frame.id == 1, labels.str.upper()))))


@pytest.mark.parametrize(
    ("spoil", "example"),
    [
        (lambda x: x.astype(str).mask(x.index == 7, ".."), "'..'"),
        (lambda x: x.astype(object).mask(x.index == 7, "n/a"), "'n/a'"),
        (lambda x: x.astype(str).mask(x.index == 7, "..").astype("category"), "'..'"),
        (lambda x: (1e6 * x).map("{:,.0f}".format), "'-?[0-9]+,"),
        (lambda x: x.astype(str).str.replace(".", ","), "'-?[0-9]+,"),
        (lambda x: x.map("{:.0%}".format), "'-?[0-9]+%"),
        (lambda x: x.abs().map("${:.0f}".format), r"'\$"),
        (lambda x: pd.Series(np.resize(["0", "1", "..", "n/a", "-", "#N/A"], len(x))), "'..'"),
        (lambda x: x.astype(str), ""),
    ],
)
@pytest.mark.parametrize("formula", ["y ~ x1", "y ~ log(x1)", "y ~ I(x1 != 0)", "y ~ lag(x1):x2", "x1 ~ y"])
def test_numbers_read_as_text_never_become_dummies(frame, spoil, example, formula):
    with pytest.raises(PanelError, match=f"Column 'x1' looks numeric but is stored as text.*{example}"):
        read(frame.assign(x1=spoil(frame.x1)), formula)


@pytest.mark.parametrize("dtype", ["str", "category"])
def test_many_dummies_must_be_asked_for(frame, dtype):
    data = frame.assign(g=frame.x1.map("{:.5f} kg".format).astype(dtype))
    with pytest.raises(PanelError, match=r"120 distinct values.*write C\(g\)"):
        read(data, "y ~ g")
    assert len(read(data, "y ~ C(g)").names) == N * T - 1


@pytest.mark.parametrize(
    ("change", "arguments", "message"),
    [
        (lambda f: f.assign(t=f.t.mask(f.index == 13, 4)), {}, "duplicate rows.*unit 1, period 4"),
        (lambda f: f.assign(id=f.id.replace(3, 1)), {}, "duplicate rows.*unit 1, period 0.*and 7 more"),
        (lambda f: f.assign(t=f.t.astype(str).mask(f.index == 13, "04")), {}, "duplicate rows"),
        (lambda f: f.assign(x1=f.x1.mask(f.index == 13, -np.inf)), {}, r"x1 is infinite in 1 row \(unit 1, period 3"),
        (lambda f: f, {"formula": "log(t) ~ x1"}, r"log\(t\) is infinite in 12 rows"),
        (lambda f: f, {"formula": "y ~ scale(log(t))"}, "infinite"),
        (lambda f: f, {"formula": "y ~ bs(log(t), df=4)"}, "infinite"),
        (lambda f: f, {"formula": "y ~ log(-1 - t)"}, "No row is usable.*undefined"),
        (lambda f: f.assign(x1=f.x1 * 1e200), {}, r"x1 has values of size .e\+200"),
        (lambda f: f.assign(y=f.y * 1e-200), {}, "y has values of size"),
        (lambda f: f.assign(x2=np.nan), {}, r"No row is usable: x2 is missing in 120 of 120 rows\.$"),
        (lambda f: f.assign(x2=None), {}, "No row is usable: x2"),
        (lambda f: f.assign(id=None), {}, "No row has both a unit and a time label"),
        (lambda f: f.assign(x1=f.x1 * 1j), {}, "x1 holds complex128 values"),
        (lambda f: f.assign(x1=pd.Timestamp("2020")), {}, "x1 holds Timestamp values"),
        (lambda f: f.assign(x1=[[1]] * len(f)), {}, "'x1' holds lists"),
        (lambda f: f.assign(id=[[1]] * len(f)), {}, "'id' holds lists"),
        (lambda f: f[f.id == 3], {}, r"only one unit \(3\)"),
        (lambda f: f[f.id == 3].assign(id="a\nb"), {}, r"only one unit \('a\\nb'\)"),
        (lambda f: f[f.t == 3], {}, r"only one period \(3\)"),
        (lambda f: f[:1], {}, "only one unit"),
        (lambda f: f[:0], {}, "no rows"),
        (lambda f: pl.from_pandas(f[:0]), {}, "no rows"),
        (lambda f: pd.DataFrame(), {}, "no columns at all"),
        (lambda f: f, {"formula": "y ~ log(X1)"}, "no column 'X1'. Did you mean 'x1'"),
        (lambda f: f.rename(columns={"id": " id"}), {}, "no column 'id'. Did you mean ' id'.*str.strip"),
        (lambda f: f, {"time": "quarter"}, "no column 'quarter'. There are: 'id', 't', 'y'"),
        (lambda f: pd.DataFrame({"id;t;y": ["1;2;3"]}), {}, "right `sep`"),
        (lambda f: f.set_axis(["Table 1", *(f"Unnamed: {k}" for k in range(4))], axis=1), {}, "`skiprows`"),
        (lambda f: pd.concat([f, f.x1], axis=1), {}, "more than one column named 'x1'"),
        (lambda f: pa.table([[1], [2]], names=["id", "id"]), {}, "more than one column"),
        (lambda f: f.to_numpy(), {}, "pandas, polars or Arrow frame, not ndarray"),
        (lambda f: pl.from_pandas(f).lazy(), {}, r"\.collect\(\)"),
        (lambda f: f, {"unit": None, "time": None}, "Name the columns with `unit=` and `time=`"),
        (lambda f: f, {"time": "id"}, "different columns"),
        (lambda f: f, {"unit": []}, "`unit` takes"),
        (lambda f: f, {"time": ["t"]}, "`time` one column"),
        (lambda f: f, {"common": "x2"}, "x2 is listed in `common` but differs between units"),
        (lambda f: f, {"common": 3}, "`common` takes"),
        (lambda f: f, {"dtype": "half"}, "Use one of 'float64', 'float32'"),
    ],
)
def test_bad_data_are_refused_with_the_cause(frame, change, arguments, message):
    with pytest.raises(PanelError, match=message):
        read(change(frame), **arguments)


def test_common_factors_have_one_value_a_period(frame):
    def halved(values):
        return values / 2

    panel = read_panel(
        "y ~ x1", frame.assign(oil=frame.t**2).drop([0, 15])[::-1], "id", "t", common=["oil", "halved(t)"]
    )
    assert panel.common_names == ("oil", "halved(t)")
    assert_array_equal(panel.common, np.c_[np.arange(T) ** 2, np.arange(T) / 2])


def test_short_units_are_left_out_by_name(frame):
    data = frame[(frame.id != 4) | (frame.t < 2)]
    with pytest.warns(PanelWarning, match="1 unit with fewer than the 3 periods that it needs: 4"):
        panel = read(data).without_short_units(3, "it")
    assert_same(panel, read(data[data.id != 4]))
    pd.testing.assert_series_equal(panel.to_rows(panel.y, "y"), data.y.mask(data.id == 4))
    with pytest.raises(PanelError, match=r"needs at least 11 periods.*the longest has 10"):
        read(data).without_short_units(11, "it")


def test_jobs_too_large_are_refused_before_they_are_allocated(monkeypatch):
    monkeypatch.setattr(_memory, "memory_limit", lambda: 8e9)
    rows = np.arange(40_000)
    data = pd.DataFrame({"id": rows // 2, "t": rows % 2, "stamp": rows, "y": 1.0, "x": 1.0})
    tracemalloc.start()
    try:
        with pytest.raises(PanelError, match=r"20,000 units by 40,000 periods.*51\.2 GB.*has 8\.0 GB.*timestamps"):
            read(data, "y ~ x", time="stamp")
        with pytest.raises(PanelError, match=r"would take about 3\.2 GB.*fill 0\.02% of it"):
            read(data[:10_000], "y ~ x", time="stamp")
        with pytest.raises(PanelError, match=r"20,000 columns of dummies needs about 32\.0 GB"):
            read(data, "y ~ C(id)")
        assert tracemalloc.get_traced_memory()[1] < 2e7
    finally:
        tracemalloc.stop()


def test_reading_takes_little_more_memory_than_the_data():
    data = as_frame(*factor_arrays(2000, 100, missing=0.1)).sample(frac=1, random_state=0)
    tracemalloc.start()
    try:
        read(data)
        assert tracemalloc.get_traced_memory()[1] < 1.5 * data.memory_usage(index=False).sum()
    finally:
        tracemalloc.stop()
