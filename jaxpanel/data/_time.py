"""Place time labels of any kind on a regular grid. Labels are never put in alphabetical order."""

import re

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxpanel._errors import PanelError, listing
from jaxpanel.data._calendar import Clock, date_clock, encoded_dates, epoch_dates, year_and_part

_PARTS = {"h": "half-years", "s": "half-years", "q": "quarters", "m": "months", "w": "weeks"}
_LETTERED = (
    r"(?P<year>\d{4}|\d\d)[-:/_. ]?(?P<letter>[hsqmw]) ?(?P<part>\d\d?)",
    r"(?P<letter>[hsqmw])(?P<part>\d\d?)[-:/_. ']+(?P<year>\d{4}|\d\d)",
    r"(?P<part>\d)(?P<letter>[hq])[-:/_. ']?(?P<year>\d{4}|\d\d)",
)
_MONTHS = [f"{month} {year}" for year in ("%Y", "%y") for month in ("%b", "%B")]
# Dates whose parts cannot be mistaken for one another, with one space between parts.
_DATE_FORMATS = (*_MONTHS, *(f"%d {form}" for form in _MONTHS), "%m %Y", "%Y %b", "%Y %B", "%b %d %Y", "%B %d %Y")
_LARGEST = 2**62


class _Unreadable(PanelError):
    """What is wrong with a time column, worded to follow its name."""


def time_clock(labels: pd.Index) -> Clock:
    """Where each of the distinct labels of a time column lies in time."""
    try:
        return _clock(labels)
    except _Unreadable as error:
        raise PanelError(f"The time column {labels.name!r} {error}") from None


def _clock(labels: pd.Index) -> Clock:
    if isinstance(labels, pd.CategoricalIndex):
        return _category_clock(labels)
    if not isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex) and labels.dtype.kind not in "iuf":
        labels = pd.Index(labels.tolist(), tupleize_cols=False)
    if isinstance(labels, pd.PeriodIndex):
        return date_clock(labels.to_timestamp()) if labels.freqstr == "D" else Clock(labels.asi8, None)
    if isinstance(labels, pd.DatetimeIndex):
        return date_clock(labels)
    if isinstance(labels, pd.TimedeltaIndex):
        return Clock(labels.asi8, None)
    if labels.dtype.kind in "iufb" or labels.inferred_type in ("decimal", "mixed-integer-float", "integer"):
        values = labels.to_numpy(np.float64)
        if not (sound := np.abs(values) < _LARGEST).all():
            raise _Unreadable(f"holds {values[~sound][0]}, which is infinite or too large to count periods with.")
        return _whole_clock(labels.to_numpy(np.int64)) if (values % 1 == 0).all() else _fraction_clock(values)
    if labels.inferred_type in ("date", "datetime"):
        return date_clock(pd.DatetimeIndex([pd.Timestamp(value).tz_localize(None) for value in labels]))
    return _text_clock([str(value).strip() for value in labels])


def _category_clock(labels: pd.CategoricalIndex) -> Clock:
    """What the labels say; or their declared order, where they say nothing or it was chosen against them."""
    plain, declared = labels.categories[labels.codes], Clock(labels.codes.astype(np.int64), None)
    try:
        clock = _clock(plain)
    except _Unreadable:
        if labels.ordered:
            return declared
        raise
    agree = (np.diff(clock.ticks[np.argsort(declared.ticks)]) >= 0).all()
    chosen = labels.ordered and plain.inferred_type == "string" and not labels.categories.is_monotonic_increasing
    if chosen and not agree:
        raise _Unreadable(
            f"has ordered categories whose order is not that of their text: {listing(labels.sort_values())}. "
            "Number the periods, or drop the order."
        )
    return clock


def _whole_clock(values: Int[np.ndarray, "L"]) -> Clock:
    return encoded_dates(values) or epoch_dates(values) or Clock(_within_a_century(values))


def _within_a_century(years: Int[np.ndarray, "L"]) -> Int[np.ndarray, "L"]:
    """Refuse a run such as 98, 99, 0, 1, which would put the last years first."""
    gaps = np.diff(np.unique(years))
    if len(gaps) > 1 and years.min() >= 0 and years.max() <= 99:
        turn = years.min() + 100 - years.max()
        if turn <= np.median(gaps) and gaps.max() > max(20, 2 * np.sort(gaps)[-2]):
            raise _Unreadable("seems to hold two-digit years on both sides of the turn of a century. Use four digits.")
    return years


def _fraction_clock(values: Float[np.ndarray, "L"]) -> Clock:
    order = np.argsort(values)
    gaps = np.diff(values[order])
    real = gaps[gaps > 1e-12 * np.abs(values).max()]
    if not len(real):
        return Clock(np.zeros(len(values), np.int64))
    for scale in (10, 100):  # 1990.1 to 1990.4 for quarters, 1990.01 to 1990.12 for months.
        scaled = np.round(values * scale)
        spelt = np.abs(values * scale - scaled).max() < 0.02 and (scaled % 25).any()
        if spelt and values.max() < 2501 and (clock := encoded_dates(scaled.astype(np.int64))):
            return clock
    # Fractions such as twelfths are stored rounded, so accept a step that every gap nearly keeps to.
    for parts in range(1, 13):
        step = real[real < 1.2 * real.min()].mean() / parts
        counts = np.round(gaps / step)
        if np.abs(gaps / step - counts).max() < 0.12 / parts:
            ticks = np.empty(len(values), np.int64)
            ticks[order] = np.concatenate([[0], np.cumsum(counts)])
            return Clock(ticks, None)
    raise _Unreadable(f"keeps to no regular step: {listing(values[order])}. Number the periods with integers.")


def _text_clock(text: list[str]) -> Clock:
    numbers = pd.to_numeric(pd.Series(text), errors="coerce")
    if numbers.notna().all():
        # As numbers, January and October in "1990.1" and "1990.10" would be one.
        months = _matches(r"\d{4}\.([1-9]|1[0-2])", text) and any(len(label) == 7 for label in text)
        if not months:
            return _clock(pd.Index(numbers))
    lower = [label.casefold() for label in text]
    if clock := _calendar_text(lower) or _numbered(lower) or _date_text(text):
        return clock
    # Show the labels that are shaped unlike most, since one stray label is the usual cause.
    shapes = pd.Series([re.sub(r"[^\W\d]+", "a", re.sub(r"\d+", "0", label)) for label in text])
    odd = shapes.map(shapes.value_counts()).argsort(kind="stable")[: (shapes != shapes.mode()[0]).sum() or None]
    raise _Unreadable(
        f"holds text whose order is not clear: {listing(repr(text[k]) for k in odd)}. Convert it to numbers, dates or "
        "an ordered categorical."
    )


def _matches(pattern: str, text: list[str]) -> list[re.Match[str]]:
    """The match of every label, or an empty list if one does not match."""
    found = [match for label in text if (match := re.fullmatch(pattern, label))]
    return found if len(found) == len(text) else []


def _integers(found: list[re.Match[str]], group: int | str) -> Int[np.ndarray, "L"]:
    return np.array([int(match[group]) for match in found], np.int64)


def _calendar_text(text: list[str]) -> Clock | None:
    """Labels such as 1990Q1, Q1 1990, 1Q90, 1990m1, 1990-01 and 1990/91."""
    for pattern in _LETTERED:
        found = _matches(pattern, text)
        if len({(match["letter"], len(match["year"])) for match in found}) == 1:
            years = _within_a_century(_integers(found, "year"))
            return year_and_part(years, _integers(found, "part"), _PARTS[found[0]["letter"]])
    found = _matches(r"(\d{4})[-/\u2013](\d{2}|\d{4})", text)
    if found and len(set((_integers(found, 2) - _integers(found, 1)) % 100)) == 1:
        return Clock(_integers(found, 1), "years")
    if found := _matches(r"(\d{4})[-:/_.](\d\d?)", text):
        years, parts = _integers(found, 1), _integers(found, 2)
        quarterly = parts.max() == 4 and all(len(match[2]) == 1 for match in found)
        return year_and_part(years, parts, "quarters" if quarterly else "months" if parts.max() <= 12 else "weeks")
    return None


def _numbered(text: list[str]) -> Clock | None:
    """Labels such as "wave 2" and "wave 10". Those that may count backwards, as "t-2" does, are not read."""
    found = _matches(r"(\D*)(\d{1,18})(\D*)", text)
    if len({(match[1], match[3]) for match in found}) != 1:
        return None
    backwards = re.search(r"\bt ?-|\u2212|\b(?:ago|before|prior|pre|lag|bce?)(?![a-z])", f"{found[0][1]} {found[0][3]}")
    return None if backwards else _whole_clock(_integers(found, 2))


def _date_text(text: list[str]) -> Clock | None:
    # An offset that changes with the season would stop pandas. Instants keep it; for days the local date counts.
    local = [re.sub(r"(?<=:\d\d)(\.\d+)?(Z|[-+]\d\d:?\d\d)$", r"\1", label) for label in text]
    if _matches(r"\d{4}\D.*", text) and (dates := _dates(local, "ISO8601")) is not None:
        clock = date_clock(dates)
        return clock if clock.unit else date_clock(pd.to_datetime(text, format="ISO8601", utc=True))
    days = [re.sub(r" (0?0:00(:00)?|12:00(:00)? AM)$", "", label) for label in text]
    parts = [" ".join(re.findall(r"\d+|[^\W\d_]+", re.sub(r"(?i)\bsept\b", "Sep", label))) for label in days]
    if found := _matches(r"\d\d?([-/.])\d\d?\1(\d\d|\d{4})", days):
        year = "%Y" if len(found[0][2]) == 4 else "%y"
        forms: tuple[str, ...] = (f"%d %m {year}", f"%m %d {year}", *["%y %m %d"] * (found[0][1] == "-"))
    else:
        forms = _DATE_FORMATS
    readings = {form: dates for form in forms if (dates := _dates(parts, form)) is not None}
    if not readings:
        return None
    (form, dates), *others = readings.items()
    for _, other in others if found else ():
        if (differs := dates != other).any():
            raise _Unreadable(
                f"has dates in which day and month, or day and year, could be swapped: {text[differs.argmax()]!r} "
                "reads both ways. Convert the column with pandas.to_datetime and an explicit `format`."
            )
    if "%y" in form and dates.year.min() < 2000 and dates.year.max() > 2045:  # Parsers put 68 and 69 a century apart.
        raise _Unreadable("has two-digit years whose century is not clear. Use four digits.")
    return date_clock(dates)


def _dates(text: list[str], form: str) -> pd.DatetimeIndex | None:
    try:
        dates = pd.to_datetime(text, format=form)
    except (ValueError, TypeError):
        return None
    return dates if isinstance(dates, pd.DatetimeIndex) and not dates.hasnans else None
