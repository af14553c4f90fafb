"""Times as whole numbers of ticks, so that "one period earlier" is a subtraction."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from .._arguments import Name
from .._typing import Array
from ..exceptions import DataError, counted
from .tables import EXACT_INTEGERS

#: What a tick is. Dates take the first unit of the calendar that fits them all.
Unit = Literal["number", "period", "month", "business day", "day", "nanosecond", "elapsed nanosecond"]
_CALENDAR: tuple[Unit, ...] = ("month", "business day", "day", "nanosecond")
# Fractional times count in parts of 1, down to the days of a leap year. Single precision holds 2020 + 1/12 to 1e-4.
_MOST_PARTS, _DOUBLE_SLACK, _SINGLE_SLACK = 366, 1e-7, 2e-4
# Codes such as 202012, 20204 and 2020.4: what they multiply the year by, the largest remainder, and what they spell.
_CODES = ((100, 12, "year and month"), (10, 4, "year and quarter"), (10_000, 1231, "year, month and day"))
# A code with a decimal point is this close to whole once it is moved, even in single precision.
_CODE_SLACK = 0.02
_YEARS = 1800, 2200


def as_times(levels: pd.Index, name: Name) -> pd.Index:
    """Distinct times as numbers, periods, dates or durations."""
    if levels.dtype == object and levels.inferred_type in ("date", "datetime"):
        return pd.DatetimeIndex(levels)
    if levels.dtype == object and levels.inferred_type in ("integer", "floating", "mixed-integer-float", "decimal"):
        return levels.astype(np.int64 if levels.inferred_type == "integer" else float)
    if levels.dtype.kind == "M":
        return pd.DatetimeIndex(levels)
    if levels.dtype.kind in "iufbm" or isinstance(levels, pd.PeriodIndex) or not len(levels):
        return levels
    raise DataError(
        f"The time {name!r} holds values such as {levels[0]!r}, which have no distance from each other. Convert them "
        "to numbers, or with pd.to_datetime or pd.PeriodIndex."
    )


def _numbers(times: pd.Index, parts: int) -> Array | None:
    if times.dtype.kind in "iub":
        return times.to_numpy(np.int64) * parts
    scaled = times.to_numpy(float) * parts
    slack = parts * (_SINGLE_SLACK if times.dtype == np.float32 else _DOUBLE_SLACK)
    whole = (np.abs(scaled) < EXACT_INTEGERS).all() and (np.abs(scaled - np.rint(scaled)) <= slack).all()
    return np.rint(scaled).astype(np.int64) if whole else None


def _is_monthly(dates: pd.DatetimeIndex) -> bool:
    """Whether all dates are the same day of their month, as far as it is long, or its first or last working day."""
    day, length, weekday = (np.asarray(part) for part in (dates.day, dates.days_in_month, dates.day_of_week))
    first = (day == 1) | (weekday == 0) & (day <= 3)
    last = (day == length) | (weekday == 4) & (day >= length - 2)
    return bool((day == np.minimum(day.max(), length)).all() or first.all() or last.all())


def _dates(dates: pd.DatetimeIndex, unit: Unit) -> Array | None:
    if unit == "nanosecond":
        return dates.as_unit("ns").asi8
    local = dates.tz_localize(None)  # On the wall clock a day is a day, also when summer time begins.
    days = local.to_numpy().astype("datetime64[D]")
    if unit == "month":
        ticks, fits = days.astype("datetime64[M]").astype(np.int64), _is_monthly(local)
    elif unit == "business day":
        ticks, fits = np.busday_count(np.datetime64(0, "D"), days), bool(np.is_busday(days).all())
    else:
        ticks, fits = days.astype(np.int64), True
    return ticks if fits and len(np.unique(ticks)) == len(ticks) else None


def _common_step(ticks: Array) -> int:
    return int(np.gcd.reduce(np.diff(np.unique(ticks)))) or 1


@dataclass(frozen=True)
class Clock:
    """How a panel counts time: a period is ``step`` ticks."""

    unit: Unit
    step: int = 1
    #: The ticks in 1 if times are numbers, and pandas' frequency if they are periods.
    parts: int = 1
    frequency: str = ""

    @classmethod
    def _candidates(cls, times: pd.Index) -> Iterator[Clock]:
        if isinstance(times, pd.PeriodIndex):
            yield cls("period", frequency=times.freqstr)
        elif isinstance(times, pd.DatetimeIndex):
            yield from map(cls, _CALENDAR)
        elif times.dtype.kind == "m":
            yield cls("elapsed nanosecond")
        else:
            yield from (cls("number", parts=parts) for parts in range(1, _MOST_PARTS + 1))

    @classmethod
    def of(cls, times: pd.Index, name: Name) -> Clock:
        """The clock whose step is the greatest common divisor of the differences between these distinct times."""
        for clock in cls._candidates(times):
            ticks = clock._ticks(times)
            # Dates that skip weekends by chance, as weekly ones do, go by the day.
            if ticks is not None and (clock.unit != "business day" or _common_step(ticks) == 1):
                return cls(clock.unit, _common_step(ticks), clock.parts, clock.frequency)
        raise DataError(f"The times in {name!r} are infinite or have no common step. Count time in whole periods.")

    def _ticks(self, times: pd.Index) -> Array | None:
        if not len(times):
            return np.zeros(0, np.int64)
        if isinstance(times, pd.PeriodIndex):
            return times.asi8 if times.freqstr == self.frequency else None
        if isinstance(times, pd.DatetimeIndex):
            return _dates(times, self.unit) if self.unit in _CALENDAR else None
        if times.dtype.kind == "m":
            return pd.TimedeltaIndex(times).as_unit("ns").asi8 if self.unit == "elapsed nanosecond" else None
        return _numbers(times, self.parts) if self.unit == "number" else None

    def ticks(self, times: pd.Index, name: Name) -> Array:
        """The tick of each of these distinct times, which may be those of new data."""
        ticks = self._ticks(times)
        if ticks is None:
            raise DataError(
                f"The times in {name!r} ({times.dtype}) do not go by the fit's step of {self}. Give them the type and "
                "the frequency that they had in the fit."
            )
        return ticks

    def __str__(self) -> str:
        if self.unit == "number":
            return f"{self.step / self.parts:.12g}"
        if self.unit == "period":
            return f"{counted(self.step, 'period')} of frequency {self.frequency}"
        return str(pd.Timedelta(self.step)) if "nanosecond" in self.unit else counted(self.step, self.unit)


def calendar_code(times: pd.Index) -> str | None:
    """What the times seem to spell if they are codes such as 202012, whose differences jump at the turn of a year."""
    if times.dtype.kind not in "iuf" or len(times) < 2:
        return None
    values = times.to_numpy(float)
    for base, periods, spelled in _CODES:
        codes = values if (values == np.rint(values)).all() else values * base
        if np.abs(codes - np.rint(codes)).max() > _CODE_SLACK:
            continue
        year, within = np.divmod(np.rint(codes), base)
        dated = (_YEARS[0] < year) & (year < _YEARS[1]) & (within >= 1) & (within <= periods)
        # One period of each year, as in 201912 and 202012, has an even step.
        if dated.all() and np.ptp(within) > 0 and (np.ptp(year) > 0 or np.ptp(within // 100) > 0):
            return spelled
    return None
