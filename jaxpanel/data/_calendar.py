"""Count periods on the calendar: dates, and numbers that spell a date."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

_PER_YEAR = {"years": 1, "half-years": 2, "quarters": 4, "months": 12}
_HOUR = np.timedelta64(1, "h")
# Unix time in several resolutions, then the day counts of R, Stata and spreadsheets.
_EPOCHS = (
    *(("1970-01-01", 86_400 * 1000**power) for power in range(4)),
    *((origin, 1) for origin in ("1970-01-01", "1960-01-01", "1899-12-30")),
)


class Clock(NamedTuple):
    """Distinct time labels as whole numbers."""

    ticks: Int[np.ndarray, "L"]
    unit: str | None = ""
    """What one tick is: a calendar unit, "" for the labels' own unit, or None if it has no name."""

    @property
    def step(self) -> int:
        """The largest step that all ticks keep to, which is one period."""
        return max(1, int(np.gcd.reduce(self.ticks - self.ticks.min())))

    @property
    def positions(self) -> Int[np.ndarray, "L"]:
        """Each label's number of periods since the first."""
        return (self.ticks - self.ticks.min()) // self.step

    @property
    def period(self) -> str:
        """What the periods are in words, or nothing if that goes without saying."""
        step, unit = self.step, self.unit
        if unit is None or step == 1:
            return unit or ""
        if unit in _PER_YEAR:
            for name, count in _PER_YEAR.items():
                if count * step == _PER_YEAR[unit]:
                    return name
        return "weeks" if (step, unit) == (7, "days") else f"steps of {step:,} {unit}".strip()


def year_and_part(years: Int[np.ndarray, "L"], parts: Int[np.ndarray, "L"], unit: str) -> Clock | None:
    """Half-years, quarters, months or weeks within years, or None if a part is out of range."""
    if parts.min() < 1 or parts.max() > _PER_YEAR.get(unit, 53):
        return None
    if unit != "weeks":
        return Clock(years * _PER_YEAR[unit] + parts, unit)
    # Without a week 53 this is Stata's calendar of 52 weeks. With one, ISO's long years have it too.
    span = np.arange(years.min(), years.max() + 1)
    iso_long = np.array([pd.Timestamp(year, 12, 28).week == 53 for year in span.clip(1)])
    lengths = 52 + (np.isin(span, years[parts == 53]) | (iso_long & (parts.max() == 53)))
    return Clock((np.cumsum(lengths) - lengths)[years - span[0]] + parts, unit)


def encoded_dates(values: Int[np.ndarray, "L"]) -> Clock | None:
    """Integers such as 19901 (a quarter), 199001 (a month or week) and 19900131 (a day), if all fit."""
    for scale, units in ((10, ("quarters",)), (100, ("months", "weeks"))):
        years, parts = np.divmod(values, scale)
        if 1500 <= years.min() < years.max() <= 2500:
            if parts.min() == parts.max():
                return Clock(years, "years")
            halves = scale == 10 and parts.max() == 2
            clocks = (year_and_part(years, parts, "half-years" if halves else unit) for unit in units)
            return next(filter(None, clocks), None)
    if values.min() >= 1500_00_00 and values.max() <= 2500_00_00:
        dates = pd.to_datetime(values.astype(str), format="%Y%m%d", errors="coerce")
        return None if dates.hasnans else date_clock(dates)
    return None


def epoch_dates(values: Int[np.ndarray, "L"]) -> Clock | None:
    """Month starts or ends counted in days or seconds since some origin, if all fit."""
    if len(values) < 3 or np.diff(np.sort(values)).min() < 28:
        return None
    for origin, per_day in _EPOCHS:
        days, rest = np.divmod(values, per_day)
        if not rest.any() and np.abs(days).max() < 80_000:
            dates = pd.DatetimeIndex(np.datetime64(origin) + days)
            if dates.is_month_start.all() or dates.is_month_end.all():
                return date_clock(dates)
    return None


def date_clock(dates: pd.DatetimeIndex) -> Clock:
    """Count in the coarsest calendar unit that the dates keep to."""
    local = dates.tz_localize(None).to_numpy()
    if set((local - local.astype("datetime64[D]")) / _HOUR) == {0, 23}:
        local = local + _HOUR  # Midnight in a zone with summer time, stored in another zone.
    calendar = local.astype("datetime64[D]")
    days = calendar.astype(np.int64)
    if len(np.unique(days)) < len(np.unique(local)):
        return Clock(dates.asi8, None)
    if len(gaps := np.diff(np.unique(days))) == 0:
        return Clock(days, None)
    in_days = Clock(days, "days")

    def fits(clock: Clock) -> bool:
        """No two days share a tick, and where the days keep to a long step of their own, the unit agrees."""
        if in_days.step > 7:
            return np.array_equal(clock.positions, in_days.positions)
        return len(np.unique(clock.ticks)) == len(gaps) + 1 and clock.positions.max() <= in_days.positions.max()

    first_days = calendar.astype("datetime64[M]")
    months, day_of_month = first_days.astype(np.int64), (calendar - first_days).astype(np.int64) + 1
    second_half = day_of_month > (15 if day_of_month.min() > 5 else 10)
    candidates = (
        (gaps.min() >= 25, Clock(months, "months")),
        (gaps.min() >= 12 and (gaps % 7).any(), Clock(2 * months + second_half, "half-months")),
        (np.median(gaps) % 7 == 0, Clock((days + 3) // 7, "weeks")),
        (np.gcd.reduce(gaps) == 1, _working_days(calendar)),
    )
    return next((clock for plausible, clock in candidates if plausible and fits(clock)), in_days)


def _working_days(calendar: np.ndarray) -> Clock:
    """Days without the weekend: Saturday and Sunday, or one or two others that are absent week after week."""
    counts = np.bincount((calendar.astype(np.int64) + 3) % 7, minlength=7)
    week = np.arange(7) < 5 if not counts[5:].any() else (counts > 0) | ((counts >= 4).sum() < 5)
    ticks = np.busday_count(calendar.min(), calendar, weekmask=week)
    return Clock(ticks.astype(np.int64), "days" if week.all() else "business days")
