"""Time labels of every kind land on the right places of the grid, or are refused."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from jaxpanel import PanelError
from jaxpanel.data._read import read_panel

T = 60
STEPS = np.arange(T)
MONTHS = pd.date_range("1997-01-01", periods=T, freq="MS")
ENDS = pd.date_range("1997-01-01", periods=T, freq="ME")
QUARTERS = pd.period_range("1990Q1", periods=T, freq="Q")
DAYS = pd.date_range("2019-12-01", periods=T)
WORKDAYS = pd.bdate_range("2019-12-02", periods=T)
WEEKS = pd.date_range("2020-03-02", periods=T, freq="7D")  # ISO's 2020 has a week 53.
LONDON = pd.date_range("2021-03-01", periods=T, tz="Europe/London")
HOURS = pd.date_range("2021-10-30", periods=T, freq="h", tz="Europe/Paris")
NAMES = [f"{a}{b}" for a in "zyxwvu" for b in "jihgfedcba"]

FREQUENCIES = "YS YE 5YS BYE QS QE BQE QE-NOV 6MS MS ME BMS BME 2ME SMS SME W 2W 4W WOM-3FRI D 2D 10D 30D B h 15min"
LABELS = {
    "years": 1960 + STEPS,
    "two-digit years": 30 + STEPS,
    "negative": STEPS - 30,
    "every fifth year": 1700 + 5 * STEPS,
    "unsigned": STEPS.astype(np.uint8),
    "small signed": (4 * STEPS - 120).astype(np.int8),
    "nullable": pd.array(STEPS, "Int64"),
    "whole floats": 1960.0 + STEPS,
    "mid-years": 1960.5 + STEPS,
    "tenths": STEPS * 0.1,
    "year fractions": 1990 + STEPS / 4,
    "twelfths": 1990 + STEPS / 12,
    "rounded twelfths": (1990 + STEPS / 12).round(2),
    "float32 twelfths": (1990 + STEPS / 12).astype(np.float32),
    "decimals": [Decimal(int(k)) / 4 for k in STEPS],
    "1990.1": QUARTERS.year + QUARTERS.quarter / 10,
    "1990.01": MONTHS.year + MONTHS.month / 100,
    "19901": QUARTERS.year * 10 + QUARTERS.quarter,
    "half-years": (1990 + STEPS // 2) * 10 + STEPS % 2 + 1,
    "199001": MONTHS.year * 100 + MONTHS.month,
    "199003": QUARTERS.year * 100 + 3 * QUARTERS.quarter,
    "ISO weeks": WEEKS.strftime("%G%V").astype(int),
    "Stata weeks": (2020 + STEPS // 52) * 100 + STEPS % 52 + 1,
    "a week 53 outside ISO": (2018 + STEPS // 53) * 100 + STEPS % 53 + 1,
    "19900131": ENDS.strftime("%Y%m%d").astype(int),
    "workdays as integers": WORKDAYS.strftime("%Y%m%d").astype(int),
    "Unix seconds": MONTHS.as_unit("s").asi8,
    "Unix milliseconds": ENDS.as_unit("ms").asi8,
    "spreadsheet days": (ENDS - pd.Timestamp("1899-12-30")).days,
    "Stata days": (MONTHS - pd.Timestamp("1960-01-01")).days,
    "numeric text": STEPS.astype(str),
    "padded text": [f" {k} " for k in STEPS],
    "text 1990.10": [f"{d.year}.{d.month}" for d in MONTHS],
    **{f"every {freq}": pd.date_range("1900-01-01", periods=T, freq=freq) for freq in FREQUENCIES.split()},
    "Sunday to Thursday": pd.bdate_range("2020-01-05", periods=T, freq="C", weekmask="Sun Mon Tue Wed Thu"),
    "Fridays, one moved": WEEKS + pd.to_timedelta(4 - (STEPS == 9), unit="D"),
    "days in a zone": LONDON,
    "days of a zone in UTC": LONDON.tz_convert("UTC"),
    "months in a zone": MONTHS.tz_localize("America/New_York"),
    "months of a zone in UTC": MONTHS.tz_localize("Europe/London").tz_convert("UTC"),
    "hours across a clock change": HOURS,
    "date objects": ENDS.date,
    "datetime objects": pd.Series([datetime.datetime(1000 + int(k), 1, 1) for k in STEPS], dtype=object),
    "Arrow dates": pd.Series(ENDS.date).astype("date32[pyarrow]"),
    "Arrow timestamps": pd.Series(ENDS).astype("timestamp[s][pyarrow]"),
    "durations": pd.to_timedelta(STEPS, unit="D"),
    "quarterly periods": QUARTERS,
    "monthly periods": MONTHS.to_period("M"),
    "weekly periods": WEEKS.to_period("W"),
    "workdays as periods": WORKDAYS.to_period("D"),
    **{form: QUARTERS.strftime(form) for form in ("%YQ%q", "%Yq%q", "%Y-Q%q", "%Y Q%q", "Q%q %Y", "%qQ%Y", "%Y:%q")},
    "1Q60": (QUARTERS - 120).strftime("%qQ%y"),
    "1990m1": [f"{d.year}m{d.month}" for d in MONTHS],
    **{form: MONTHS.strftime(form) for form in ("%YM%m", "%Y-%m", "%m/%Y", "%b %Y", "%B %Y", "%b-%y", "%b. %Y")},
    "2020 Jan": MONTHS.strftime("%Y %b"),
    "Sept 2020": MONTHS.strftime("%b %Y").str.replace("Sep", "Sept"),
    **{form: ENDS.strftime(form) for form in ("%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%d%b%Y")},
    **{form: DAYS.strftime(form) for form in ("%d-%b-%y", "%B %d, %Y", "%d %B %Y", "%m/%d/%Y 0:00", "%d-%m-%Y")},
    "2020-W10": WEEKS.strftime("%G-W%V"),
    "ISO text with offsets": [d.isoformat() for d in LONDON],
    "ISO hours with offsets": [d.isoformat() for d in HOURS],
    "1990/91": [f"{year}/{(year + 1) % 100:02}" for year in 1960 + STEPS],
    "wave 2": [f"wave {k}" for k in STEPS],
    "FY1990": [f"FY{year}" for year in 1960 + STEPS],
    "categorical text": pd.Categorical(MONTHS.strftime("%b %Y")),
    "alphabetically ordered categorical": pd.Categorical(STEPS.astype(str), ordered=True),
    "categorical dates": pd.Categorical(ENDS.tz_localize("Asia/Tokyo")),
    "ordered names": pd.Categorical(NAMES, NAMES, ordered=True),
    "intervals": pd.cut(STEPS + 0.5, np.arange(T + 1)),
}  # fmt: skip


def panel_with(labels, kept=None):
    """Two units with these periods, shuffled. The outcome is the period's true place."""
    kept = np.arange(len(labels)) if kept is None else kept
    steps = np.tile(kept, 2)
    frame = pd.DataFrame({"id": np.repeat([0, 1], len(kept)), "y": steps, "x": 1.0})
    frame["t"] = pd.Series(labels).iloc[steps].reset_index(drop=True)
    return read_panel("y ~ x", frame.sample(frac=1, random_state=0), "id", "t")


@pytest.mark.parametrize("absent", [[], [7, 20, 21]], ids=["whole", "gaps"])
@pytest.mark.parametrize("kind", LABELS)
def test_periods_are_in_true_order_and_keep_their_gaps(kind, absent):
    kept = np.delete(STEPS, absent)
    panel = panel_with(LABELS[kind], kept)
    assert panel.y[0].tolist() == panel.positions.tolist() == kept.tolist()
    assert panel.periods.tolist() == pd.Series(LABELS[kind]).iloc[kept].tolist()
    assert any("No unit is observed in 3 periods" in note for note in panel.notes) == bool(absent)


@pytest.mark.parametrize(
    ("kind", "period"),
    [
        ("every fifth year", "steps of 5"),
        ("every YE", "years"),
        ("every 5YS", "steps of 60 months"),
        ("199003", "quarters"),
        ("every W", "weeks"),
        ("every 2W", "steps of 2 weeks"),
        ("every B", "business days"),
        ("every D", "days"),
        ("years", None),
        ("mid-years", "years"),
    ],
)
def test_a_note_says_what_one_period_is(kind, period):
    assert panel_with(LABELS[kind]).notes == ((f"Time is counted in {period}.",) if period else ())


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (MONTHS.strftime("%d/%m/%Y"), "day and month.* could be swapped"),
        (DAYS.strftime("%y-%m-%d"), "day and year, could be swapped"),
        (["spring", "summer", "autumn"], "order is not clear"),
        (pd.Categorical(["spring", "summer", "autumn"]), "order is not clear"),
        (["t-3", "t-2", "t-1"], "order is not clear"),
        (["2 years ago", "3 years ago"], "order is not clear"),
        (["1990Q1", "1990Q5"], "order is not clear"),
        ([*QUARTERS.astype(str), "Total"], "not clear: 'Total'\\. "),
        (["1990", "1991", "1992", "year"], "not clear: 'year'\\. "),
        ([97, 98, 99, 0, 1], "two-digit years"),
        (["FY98", "FY99", "FY00", "FY01"], "two-digit years"),
        (["4Q98", "4Q99", "4Q00", "4Q01"], "two-digit years"),
        (["Jan-50", "Jul-60", "Jan-70"], "century is not clear"),
        (pd.Categorical(["day 3", "day 2", "day 1"], ["day 3", "day 2", "day 1"], True), "not that of their text"),
        ([1.0, 2.0, np.inf], "infinite"),
        ([1.0, 2.0, 1e300], "too large"),
        (np.sqrt([1, 2, 3, 5, 7, 11, 13, 17, 19]), "no regular step"),
    ],
)
def test_labels_that_could_be_misread_are_refused(labels, message):
    with pytest.raises(PanelError, match=f"The time column 't' .*{message}"):
        panel_with(labels)


def test_a_wide_sparse_range_takes_no_room():
    panel = panel_with([0, 1, 2, 10**15, 10**15 + 1])
    assert panel.y.shape == (2, 5)
    assert panel.time.tolist() == [0, 1, 2, 10**15, 10**15 + 1]


def test_four_weekly_dates_are_not_months():
    kept = np.array([0, 2, 3, 4])  # January, February, March and April, but with one period skipped.
    assert panel_with(pd.date_range("2021-01-01", periods=5, freq="28D"), kept).positions.tolist() == kept.tolist()


def test_one_missing_day_in_a_short_daily_panel_is_not_a_weekend():
    kept = np.delete(np.arange(10), 3)
    assert panel_with(DAYS, kept).positions.tolist() == kept.tolist()
