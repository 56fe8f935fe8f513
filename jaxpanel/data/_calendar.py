"""Count periods on the calendar: dates, pandas periods, and numbers that spell a date."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

_PER_YEAR = {"half-years": 2, "quarters": 4, "months": 12}


class Clock(NamedTuple):
    """Distinct time labels as whole numbers, and what one step of those numbers is."""

    ticks: Int[np.ndarray, "L"]
    unit: str = ""


def year_and_part(years: Int[np.ndarray, "L"], parts: Int[np.ndarray, "L"], unit: str) -> Clock | None:
    """Half-years, quarters, months or weeks within years, or None if a part is out of range."""
    if parts.min() < 1 or parts.max() > _PER_YEAR.get(unit, 53):
        return None
    if unit != "weeks":
        return Clock(years * _PER_YEAR[unit] + parts, unit)
    if parts.max() < 53:  # Stata's calendar, in which every year has 52 weeks.
        return Clock(years * 52 + parts, unit)
    week_one = (years - 1970).astype("datetime64[Y]").astype("datetime64[D]").astype(np.int64) + 3
    return Clock((week_one + 3) // 7 + parts, unit)


def encoded_dates(values: Int[np.ndarray, "L"]) -> Clock | None:
    """Integers such as 19901 (a quarter), 199001 (a month or week) and 19900131 (a day), if all fit."""
    for scale, units in ((10, ("quarters",)), (100, ("months", "weeks"))):
        years, parts = np.divmod(values, scale)
        if years.min() >= 1500 and years.max() <= 2500 and years.min() < years.max():
            halves = scale == 10 and set(parts) == {1, 2}
            clocks = (year_and_part(years, parts, "half-years" if halves else unit) for unit in units)
            return next((clock for clock in clocks if clock is not None), None)
    if values.min() >= 1500_00_00 and values.max() <= 2500_00_00:
        dates = pd.to_datetime(values.astype(str), format="%Y%m%d", errors="coerce")
        return None if dates.hasnans else date_clock(dates)
    return None


def date_clock(dates: pd.DatetimeIndex) -> Clock:
    """Count in the coarsest calendar unit that the dates keep to."""
    local = dates.tz_localize(None).to_numpy()
    days = local.astype("datetime64[D]").astype(np.int64)
    if len(np.unique(days)) < len(days):
        return Clock(dates.asi8, "instants")
    gaps = np.diff(np.sort(days))
    shortest = gaps.min(initial=31)
    first_days = local.astype("datetime64[M]")
    months, day_of_month = (first_days.astype(np.int64), days - first_days.astype("datetime64[D]").astype(np.int64))
    in_weeks = shortest % 7 == 0 and not (gaps % shortest).any()
    if not in_weeks:
        for ticks, least, unit in (
            (months, 25, "months"),
            (2 * months + (day_of_month >= 14 + (day_of_month.min() > 5)), 12, "half-months"),
        ):
            if shortest >= least and len(np.unique(ticks)) == len(ticks) and _dense(ticks, days):
                return Clock(ticks, unit)
    if in_weeks or np.gcd.reduce(gaps) > 1:
        return Clock(days, "days")
    weeks = (days + 3) // 7
    if np.median(gaps) >= 7 and len(np.unique(weeks)) == len(weeks):
        return Clock(weeks, "weeks")
    calendar = days.astype("datetime64[D]")
    if np.is_busday(calendar).all():
        return Clock(np.busday_count(calendar.min(), calendar), "business days")
    return Clock(days, "days")


def _dense(ticks: Int[np.ndarray, "L"], days: Int[np.ndarray, "L"]) -> bool:
    """Whether this unit leaves no more gaps than counting in days would."""
    return grid_length(ticks) <= grid_length(days)


def grid_length(ticks: Int[np.ndarray, "L"]) -> int:
    """The number of steps from the first label to the last."""
    return int(positions(ticks).max())


def positions(ticks: Int[np.ndarray, "L"]) -> Int[np.ndarray, "L"]:
    """Ticks counted from the first, in the largest step that they share."""
    offsets = ticks.astype(np.int64) - ticks.min()
    return offsets // max(1, np.gcd.reduce(offsets))
