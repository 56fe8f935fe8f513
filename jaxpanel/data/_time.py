"""Place time labels of any kind on a regular grid. Labels are never put in alphabetical order."""

import re
import warnings

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxpanel._errors import PanelError, listing
from jaxpanel.data._calendar import Clock, date_clock, encoded_dates, positions, year_and_part

_PARTS = {"h": "half-years", "s": "half-years", "q": "quarters", "m": "months", "w": "weeks"}
_YEAR_FIRST = re.compile(r"(?P<year>\d{4})[-:/_. ]?(?P<letter>[hsqmw])[ ]?(?P<part>\d{1,2})")
_YEAR_LAST = re.compile(r"(?P<letter>[hsqmw])(?P<part>\d{1,2})[-:/_. ](?P<year>\d{4})")
_YEAR_PART = re.compile(r"(?P<year>\d{4})[-:/_](?P<part>\d{1,2})")
_YEAR_SPAN = re.compile(r"(\d{4})[-/\u2013](\d{2}|\d{4})")
_NUMBERED = re.compile(r"(\D*)(\d+)(\D*)")
_NUMERIC_DATE = re.compile(r"\d{1,2}([-/.])\d{1,2}\1(\d{2}|\d{4})")
_MONTH_FORMATS = ("%m/%Y", "%m-%Y", *(f"{m}{s}{y}" for y in ("%Y", "%y") for m in ("%b", "%B") for s in (" ", "-", "")))


def time_clock(labels: pd.Index, name: object) -> Clock:
    """Each distinct label's position on the time grid, from zero, and the calendar unit that was used."""
    clock = _clock(labels, name)
    return clock._replace(ticks=positions(clock.ticks))


def _clock(labels: pd.Index, name: object) -> Clock:
    if isinstance(labels, pd.CategoricalIndex):
        try:
            return _clock(pd.Index(np.asarray(labels)), name)
        except PanelError:
            if not labels.ordered:
                raise
            return Clock(np.asarray(labels.codes, np.int64))
    if isinstance(labels, pd.PeriodIndex):
        return date_clock(labels.to_timestamp()) if labels.freqstr == "D" else Clock(labels.asi8)
    if isinstance(labels, pd.DatetimeIndex):
        return date_clock(labels)
    if isinstance(labels, pd.TimedeltaIndex):
        return Clock(labels.asi8)
    values = pd.Index(labels.tolist()) if labels.dtype.kind not in "iuf" else labels
    if isinstance(values, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex):
        return _clock(values, name)
    if values.dtype.kind in "iub":
        whole = values.to_numpy(np.int64)
        return encoded_dates(whole) or _epoch_dates(whole) or Clock(whole)
    if values.dtype.kind == "f" or values.inferred_type in ("decimal", "mixed-integer-float"):
        return _float_clock(values.to_numpy(np.float64), name)
    if values.inferred_type in ("date", "datetime"):
        return date_clock(pd.DatetimeIndex([pd.Timestamp(value).tz_localize(None) for value in values]))
    return _text_clock([str(value).strip() for value in values], name)


def _epoch_dates(values: np.ndarray) -> Clock | None:
    """Month starts or ends counted in days or seconds, as spreadsheets, Stata and Unix store them."""
    if len(values) < 3 or np.diff(np.sort(values)).min() < 28:
        return None
    for origin, per_day in (("1970-01-01", 86_400), ("1970-01-01", 1), ("1960-01-01", 1), ("1899-12-30", 1)):
        days, rest = np.divmod(values, per_day)
        if not rest.any() and np.abs(days).max() < 80_000:
            dates = pd.DatetimeIndex(np.datetime64(origin) + days)
            if dates.is_month_start.all() or dates.is_month_end.all():
                return date_clock(dates)
    return None


def _float_clock(values: Float[np.ndarray, "L"], name: object) -> Clock:
    if not np.isfinite(values).all():
        raise PanelError(f"The time column {name!r} holds an infinite value.")
    if (values == np.round(values)).all():
        return _clock(pd.Index(values.astype(np.int64)), name)
    for scale in (10, 100):  # 1990.1 to 1990.4 for quarters, 1990.01 to 1990.12 for months.
        scaled = np.round(values * scale)
        if np.abs(values * scale - scaled).max() < 0.02 and (clock := encoded_dates(scaled.astype(np.int64))):
            return clock
    # Fractions such as twelfths are stored rounded, so accept a step that every gap nearly keeps to.
    order = np.argsort(values)
    gaps = np.diff(values[order])
    real = gaps[gaps > 1e-12 * np.abs(values).max()]
    if not len(real):
        return Clock(np.zeros(len(values), np.int64))
    for parts in range(1, 13):
        step = real[real < 1.2 * real.min()].mean() / parts
        counts = np.round(gaps / step)
        if np.abs(gaps / step - counts).max() < 0.12 / parts:
            ticks = np.empty(len(values), np.int64)
            ticks[order] = np.concatenate([[0], np.cumsum(counts)])
            return Clock(ticks)
    raise PanelError(
        f"The values of the time column {name!r} keep to no regular step: {listing(values[order])}. "
        "Number the periods with integers."
    )


def _text_clock(text: list[str], name: object) -> Clock:
    numbers = pd.to_numeric(pd.Series(text), errors="coerce")
    if numbers.notna().all():
        if numbers.nunique() < len(set(text)) and any("." in label for label in text):  # "1990.1" and "1990.10".
            return _text_clock([label.replace(".", "-") for label in text], name)
        return _clock(pd.Index(numbers), name)
    lower = [label.casefold() for label in text]
    clock = _calendar_text(lower) or _numbered(lower) or _date_text(text, name)
    if clock is not None:
        return clock
    odd = numbers.isna() if numbers.notna().mean() > 0.5 else np.ones(len(text), bool)
    raise PanelError(
        f"The time column {name!r} holds text whose order is not clear: "
        f"{listing(map(repr, np.array(text, object)[odd]))}. Convert it to numbers, dates or an ordered categorical."
    )


def _matches(pattern: re.Pattern[str], text: list[str]) -> list[re.Match[str]]:
    """The match of every label, or an empty list if one does not match."""
    found = [match for label in text if (match := pattern.fullmatch(label))]
    return found if len(found) == len(text) else []


def _integers(found: list[re.Match[str]], group: int | str) -> np.ndarray:
    return np.array([int(match[group]) for match in found], np.int64)


def _calendar_text(text: list[str]) -> Clock | None:
    """Labels such as 1990Q1, Q1 1990, 1990m1, 1990-01 and 1990/91."""
    found = _matches(_YEAR_FIRST, text) or _matches(_YEAR_LAST, text)
    if found and len(letters := {match["letter"] for match in found}) == 1:
        return year_and_part(_integers(found, "year"), _integers(found, "part"), _PARTS[letters.pop()])
    found = _matches(_YEAR_SPAN, text)
    if found and len(set((_integers(found, 2) - _integers(found, 1)) % 100)) == 1:
        return Clock(_integers(found, 1), "years")
    if found := _matches(_YEAR_PART, text):
        years, parts = _integers(found, "year"), _integers(found, "part")
        quarterly = parts.max() == 4 and all(len(match["part"]) == 1 for match in found)
        return year_and_part(years, parts, "quarters" if quarterly else "months" if parts.max() <= 12 else "weeks")
    return None


def _numbered(text: list[str]) -> Clock | None:
    """Labels such as "wave 2" and "wave 10"."""
    found = _matches(_NUMBERED, text)
    if found and len({(match[1], match[3]) for match in found}) == 1:
        return _clock(pd.Index(_integers(found, 2)), "")
    return None


def _date_text(text: list[str], name: object) -> Clock | None:
    if found := _matches(_NUMERIC_DATE, text):
        mark, year = found[0][1], "%Y" if len(found[0][2]) == 4 else "%y"
        readings = [
            dates
            for order in (("%d", "%m"), ("%m", "%d"))
            if (dates := _dates(text, mark.join((*order, year)))) is not None
        ]
        if len(readings) == 2 and not readings[0].equals(readings[1]):
            example = text[int(np.argmax(readings[0] != readings[1]))]
            raise PanelError(
                f"In the time column {name!r}, day and month could be swapped: {example!r} reads both ways. "
                "Convert the column with pandas.to_datetime and an explicit `format`."
            )
        return _unwrapped(readings[0], name) if readings else None
    for form in (
        "ISO8601",
        *_MONTH_FORMATS,
        "%Y %b",
        "%Y-%b",
        "%Y %B",
        "%d%b%Y",
        "%d %b %Y",
        "%d-%b-%Y",
        "%d-%b-%y",
        "%d %B %Y",
        "%b %d, %Y",
        "%B %d, %Y",
    ):
        # An offset that changes with the season would stop pandas; the local date is what counts.
        dates = _dates([re.sub(r"(?<=:\d\d)(Z|[-+]\d\d:?\d\d)$", "", label) for label in text], form)
        if dates is not None:
            return _unwrapped(dates, name) if "%y" in form else date_clock(dates)
    return None


def _unwrapped(dates: pd.DatetimeIndex, name: object) -> Clock:
    """Refuse two-digit years on both sides of 68/69, which parsers put a century apart."""
    if dates.year.min() < 1975 and dates.year.max() > 2062:
        raise PanelError(f"The time column {name!r} has two-digit years whose century is not clear. Use four digits.")
    return date_clock(dates)


def _dates(text: list[str], form: str) -> pd.DatetimeIndex | None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            dates = pd.to_datetime(text, format=form)
        except (ValueError, TypeError):
            return None
    return dates if isinstance(dates, pd.DatetimeIndex) and not dates.hasnans else None
