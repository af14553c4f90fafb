"""A panel's periods, and the dates of adoption among them, as positions whose differences are event times."""

from __future__ import annotations

import contextlib
import datetime
import numbers
import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from .._data.clock import calendar_code
from .._data.labels import Labels, encode
from .._typing import Array
from ..exceptions import DataError, DataWarning, warn

#: What the periods are: numbers, dates without or with a time zone, or the levels of an ordered categorical.
Kind: TypeAlias = Literal["numbers", "dates", "dates with a time zone", "ordered labels"]

# Fractional times, such as 2005 + 1/12 in single precision, are equal if they differ by this share of a step.
_ROUNDING = 0.01
# Months differ in length, so a date inside a gap of the panel may miss an even grid by this share of a step.
_UNEVEN = 0.1
# Text that can be read in only one way: a number, or a full date that starts with the year.
_NUMBER, _DATE = re.compile(r"[-+]?(\d+(\.\d*)?|inf)"), re.compile(r"\d{4}-\d\d-\d\d([ t][\d:.]+)?")
_TEXT_FOR_NEVER = ("never", "never treated", "")


def _spelled(value: object) -> object:
    """The number or the date that text spells, as CSV files and R's factors hold them. Anything else stays."""
    if not isinstance(value, str):
        return value
    text = value.strip().lower()
    if _DATE.fullmatch(text):
        with contextlib.suppress(ValueError):  # No such day.
            return pd.Timestamp(text.upper())
    return float(text) if _NUMBER.fullmatch(text) else np.inf if text in _TEXT_FOR_NEVER else value


def _kind(value: object) -> Kind | None:
    if isinstance(value, datetime.date | np.datetime64 | pd.Period):
        return "dates" if getattr(value, "tzinfo", None) is None else "dates with a time zone"
    return "numbers" if isinstance(value, numbers.Real | Decimal) and not isinstance(value, bool) else None


def _as_date(value: Any) -> pd.Timestamp:
    """A date, or the start of a period. It is read in parts, as pandas 2 has no ``start_time`` in the year 9999."""
    if not isinstance(value, pd.Period):
        return pd.Timestamp(value)
    start = value.asfreq("s", "start")
    return pd.Timestamp(start.year, start.month, start.day, start.hour, start.minute, start.second)


def _instant(value: Any) -> float:
    """A number as it is, and a date in seconds."""
    return float(value) if _kind(value) == "numbers" else _as_date(value).timestamp()


def _steps_of_dates(dates: list[pd.Timestamp]) -> Array:
    """Sorted dates as whole steps from the first, in the unit of the calendar that leaves the fewest gaps.

    So the last trading days of months are one step apart, and so are Mondays, every fourth New Year's Day, and a Friday
    and a Monday if no date is on a weekend.
    """
    months, days = np.array([(12 * date.year + date.month - 1, date.toordinal()) for date in dates]).T
    seconds = np.rint([date.timestamp() for date in dates]).astype(np.int64)
    weeks, weekday = np.divmod(days - 1, 7)
    working_days = 5 * weeks + weekday if weekday.max() < 5 else days
    counts = [count - count[0] for count in (months // 12, months // 3, months, weeks, working_days, days, seconds)]
    distinct = [count // max(np.gcd.reduce(count), 1) for count in counts if np.diff(count).all()]
    return min(distinct, key=lambda steps: steps[-1], default=np.arange(len(dates))).astype(float)


def _on_even_grid(times: Array) -> Array:
    """Sorted numbers without their rounding errors, if they are fractions that lie on an even grid."""
    if len(times) < 2 or (times == np.rint(times)).all():
        return times
    span = times[-1] - times[0]
    step = span / np.rint(span / np.diff(times).min())
    parts = max(np.rint(1 / step), 1)
    if abs(step * parts - 1) * span <= _ROUNDING * step:  # Such as months, of which the rounding has hidden the 1/12.
        step = 1 / parts
    grid = times[0] + step * np.rint((times - times[0]) / step)
    return grid if np.abs(grid - times).max() <= _ROUNDING * step else times


def _review_numbers(name: Hashable, periods: pd.Index) -> None:
    """Warn if the numbers spell dates, as 200512 and 200601 do, which are 89 apart."""
    if spelled := calendar_code(periods):
        warn(
            f"{name!r} seems to spell the {spelled}, as in {periods[0]}, so its differences are no event times. "
            "Convert it and the cohorts to dates, or count the periods, as 12 * year + month does.",
            DataWarning,
        )


def plain_labels(values: list[Any]) -> pd.Index:
    """Labels as an index of their common type, with whole numbers as integers."""
    if all(_kind(value) == "numbers" for value in values):
        floats = np.array(values, float)
        return pd.Index(floats.astype(np.int64) if (floats == np.rint(floats)).all() else floats)
    return pd.Index(values)


@dataclass(frozen=True, eq=False)
class Timeline:
    """The periods of a panel.

    Attributes
    ----------
    time, cohort
        The names of the two columns.
    kind
        What they hold.
    periods : Index
        The labels of the periods that occur, in order.
    positions : ndarray
        Where each lies: a number is its own position, and dates and ordered labels are counted in steps.
    categories : Index or None
        For ordered labels, all of them.
    """

    time: Hashable
    cohort: Hashable
    kind: Kind
    periods: pd.Index
    positions: Array
    categories: pd.Index | None = None

    @classmethod
    def of(cls, column: pd.Series, rows: Array, time: Hashable, cohort: Hashable) -> Timeline:
        """From the column of times, on the rows in this mask, none of which is missing."""
        labels = encode(column, time)
        present = np.flatnonzero(np.bincount(labels.codes[rows]))
        values = [_spelled(value) for value in labels.levels[present].tolist()]
        kinds = {_kind(value) for value in values}
        if None in kinds and getattr(column.dtype, "ordered", False):
            return cls(time, cohort, "ordered labels", labels.levels[present], present.astype(float), labels.levels)
        kind = _kind(values[0])
        if kind is None or len(kinds) > 1:
            odd = next(value for value in values if kind is None or _kind(value) != kind)
            raise DataError(
                f"{time!r} must hold numbers, or dates, or be an ordered categorical, and has {odd!r}. Convert it and "
                f"{cohort!r}, as with pd.to_numeric, pd.to_datetime or pd.PeriodIndex."
            )
        instants, order = np.unique([_instant(value) for value in values], return_index=True)
        if not np.isfinite(instants).all():
            raise DataError(f"{time!r} is infinite in some rows. Drop or mend them.")
        if len(instants) < len(values):
            raise DataError(f"{time!r} spells one time in several ways, as '2004.1' and '2004.10' do. Recode it.")
        periods = plain_labels([values[k] for k in order])
        if kind != "numbers":
            return cls(time, cohort, kind, periods, _steps_of_dates([_as_date(period) for period in periods]))
        _review_numbers(time, periods)
        return cls(time, cohort, kind, periods, _on_even_grid(instants))

    def to_plain(self) -> dict[str, Any]:
        """The attributes under their own names, for a saved file."""
        return dict(vars(self))

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any]) -> Timeline:
        """The inverse of :meth:`to_plain`."""
        return cls(**plain)

    def _as_period(self, label: object) -> object:
        """A label in the form that the periods have. Among pandas' periods a date stands for the one it lies in."""
        if self.categories is not None:
            return label
        value = _spelled(label)
        if isinstance(self.periods, pd.PeriodIndex) and _kind(value) == "dates":
            return pd.Period(_as_date(value), self.periods.freq)
        return value

    def _instants(self, values: pd.Index, name: Hashable) -> Array:
        """Labels as numbers that compare as they do. Among cohorts, 0 and infinity are infinite whatever the kind."""
        instants = np.empty(len(values))
        for k, label in enumerate(values.tolist()):
            value = _spelled(label)
            if name == self.cohort and _kind(value) == "numbers" and value in (0, np.inf):
                instants[k] = np.inf
            elif self.categories is not None and label in self.categories:
                instants[k] = self.categories.get_loc(label)
            elif _kind(value) == self.kind:
                instants[k] = _instant(self._as_period(value))
            else:
                raise DataError(
                    f"{name!r} holds {label!r}, but the periods in {self.time!r} are {self.kind}, such as "
                    f"{self.periods[0]}. Give the first treated period in the same form, and a missing value for never."
                )
        return instants

    def _nearest(self, instants: Array) -> tuple[Array, Array]:
        """For each instant the first period that is not before it, and whether it is that period."""
        own = self._instants(self.periods, self.time)
        fractional = self.kind == "numbers" and len(own) > 1 and (own != np.rint(own)).any()
        slack = _ROUNDING * np.diff(own).min() if fractional else 0.0
        following = np.searchsorted(own, instants - slack)
        return following, np.append(own, np.nan)[following] <= instants + slack

    def periods_of(self, column: pd.Series) -> Array:
        """Each row's position, and NaN if its time is missing or none of the periods."""
        labels = encode(column, self.time).compact()
        following, exact = self._nearest(self._instants(labels.levels, self.time))
        return np.append(np.where(exact, np.append(self.positions, np.nan)[following], np.nan), np.nan)[labels.codes]

    def starts_of(self, labels: Labels) -> Array:
        """The position of each level of the cohorts: infinite for never, and the first period's for always.

        A number between two periods stays as it is. A date moves up to the next step, and so shares its cohort.
        """
        instants, positions = self._instants(labels.levels, self.cohort), self.positions
        following, exact = self._nearest(instants)
        starts = np.append(positions, np.inf)[following]
        between = ~exact & (following > 0) & (following < len(positions))
        if self.kind in ("numbers", "ordered labels"):
            starts[between] = instants[between]
        else:
            steps = np.interp(instants[between], self._instants(self.periods, self.time), positions)
            starts[between] = np.maximum(np.ceil(steps - _UNEVEN), positions[following[between] - 1] + 1)
        return starts

    def cohorts_of(self, column: pd.Series) -> Array:
        """The position at which each row's unit is first treated. A missing value means never."""
        labels = encode(column, self.cohort).compact()
        return np.append(self.starts_of(labels), np.inf)[labels.codes]

    def label_cohorts(self, starts: Array, column: pd.Series) -> pd.Index:
        """A label for each of these positions: the period's, or in a gap the earliest that the column has there."""
        labels = encode(column, self.cohort).compact()
        order = np.argsort(self._instants(labels.levels, self.cohort))[::-1]
        known = dict(zip(self.starts_of(labels)[order], map(self._as_period, labels.levels[order])))
        known |= dict(zip(self.positions, self.periods))
        return plain_labels([known[start] for start in starts])
