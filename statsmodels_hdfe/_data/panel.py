"""The unit and the time of each row, and the row of the same unit some periods earlier."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._arguments import Name, PanelNames
from .._typing import Array
from ..exceptions import DataError, HDFEError, counted
from .clock import Clock, as_times, calendar_code
from .frame import Frame
from .terms import Term

# Gaps are ordinary. But if fewer than this share of a unit's later rows follow one step on another, the step is wrong.
_FEW_NEIGHBOURS = 0.25
# A table of all units by times is quicker than hashing, and is made if it has at most so many cells for each row.
_CELLS_PER_ROW = 4
# A unit of such a name, beside a time of another, was most likely given in the wrong order.
_TIME_WORDS = {"year", "yr", "date", "time", "t", "period", "wave", "quarter", "month", "week", "day", "hour"}


@dataclass(frozen=True)
class Panel:
    """The columns whose combinations are the units, the column of the time, and how that is counted."""

    unit: Term
    time: Name
    clock: Clock

    def to_plain(self) -> dict[str, Any]:
        """The attributes under their own names, for a saved file."""
        return {"unit": self.unit.to_plain(), "time": self.time, "clock": asdict(self.clock)}

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any]) -> Panel:
        """The inverse of :meth:`to_plain`."""
        return cls(Term.from_plain(plain["unit"]), plain["time"], Clock(**plain["clock"]))


def _names(given: PanelNames, frame: Frame) -> tuple[Term, Any]:
    """The unit and the time of the argument ``panel``."""
    usage = "panel must name the unit and the time, as in ('firm', 'year') or ('exporter:importer', 'year')"
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise HDFEError(f"{usage}; got {given if isinstance(given, str | tuple | list) else type(given).__name__!r}.")
    unit, time = given
    parts = tuple(unit) if isinstance(unit, tuple | list) else (unit,)
    if not parts or not all(isinstance(name, str | int) for name in (*parts, time)):
        raise HDFEError(f"{usage}. Make values a column first.")
    terms = frame.terms([unit]) if isinstance(unit, str) else [Term(parts)]
    if len(terms) != 1 or terms[0].slopes or time in terms[0].parts:
        raise HDFEError(f"{usage}; got {given!r}.")
    return terms[0], time


class PanelRows:
    """A frame's rows by unit and time. A row that lacks either has no neighbours, and is no row's neighbour.

    Attributes
    ----------
    panel : Panel
    times : Index
        The distinct times.
    ticks : ndarray
        Those as ascending whole numbers.
    rows, units, periods : ndarray
        The positions of the rows that have a unit and a time, the code of each one's unit, and its place in ``ticks``.
    cells : Index
        A number for the unit and the time of each of those rows.
    table : ndarray or None
        The row of each such number or -1, and a last -1. None if few of the numbers occur.
    found : dict
        What :meth:`earlier` has returned, which many terms and models ask for.
    """

    def __init__(self, frame: Frame, unit: Term, time: Any, clock: Clock | None = None) -> None:
        units, times = frame.labels(unit, review=clock is None), frame.labels(Term((time,)), review=False).compact()
        self.times = as_times(times.levels, time)
        self.panel = Panel(unit, time, clock or Clock.of(self.times, time))
        self.ticks, places = np.unique(self.panel.clock.ticks(self.times, time), return_inverse=True)
        self.length = len(frame)
        self.rows = np.flatnonzero((units.codes >= 0) & (times.codes >= 0))
        self.units, self.periods = units.codes[self.rows].astype(np.int64), places[times.codes[self.rows]]
        self.cells = pd.Index(self.units * len(self.ticks) + self.periods)
        self.table: Array | None = None
        if (size := len(units.levels) * len(self.ticks)) <= _CELLS_PER_ROW * len(self.rows):
            self.table = np.full(size + 1, -1)
            self.table[self.cells] = self.rows
        self.found: dict[int, Array] = {}
        if not (self.cells.is_unique if self.table is None else (self.table >= 0).sum() == len(self.rows)):
            repeated = self.rows[self.cells.duplicated()]
            first = ", ".join(f"{name} = {frame.column(name).iloc[repeated[0]]}" for name in (*unit.parts, time))
            raise DataError(
                f"The unit {unit.name!r} and the time {time!r} repeat in {counted(len(repeated), 'row')}, first at "
                f"{first}, so lags are not defined. Drop or aggregate those rows in the frame itself, since lags are "
                "taken before subset, or name a finer unit, as in panel=('a:b', 'year')."
            )

    @classmethod
    def of(cls, given: PanelNames, frame: Frame) -> PanelRows:
        """The rows of a fit, given the argument ``panel``."""
        return cls(frame, *_names(given, frame))

    @classmethod
    def of_new(cls, panel: Panel, frame: Frame, lags: Sequence[str]) -> PanelRows:
        """Other rows, in which these ``lags`` are to be taken with the step of the fit."""
        lacking = [name for name in (*panel.unit.parts, panel.time) if frame.resolve(name) is None]
        if lacking:
            raise DataError(
                f"Lags are taken within the new data, which lacks the panel's {', '.join(map(repr, lacking))}. Add "
                "the unit, the time and the rows of the periods that the lags read, or give the lags as columns "
                f"named {', '.join(map(repr, lags))}."
            )
        return cls(frame, panel.unit, panel.time, panel.clock)

    def earlier(self, periods: int) -> Array:
        """For each row the position of its unit's row so many periods earlier, or -1. A negative number looks ahead."""
        if periods in self.found:
            return self.found[periods]
        found, distance = np.full(self.length, -1), periods * self.panel.clock.step
        if len(self.rows) and abs(distance) <= int(self.ticks[-1]) - int(self.ticks[0]):
            period = pd.Index(self.ticks).get_indexer(self.ticks - distance)[self.periods]
            cells = np.where(period < 0, -1, self.units * len(self.ticks) + period)
            if self.table is None:
                found[self.rows] = np.append(self.rows, -1)[self.cells.get_indexer(cells)]
            else:
                found[self.rows] = self.table[cells]
        return self.found.setdefault(periods, found)

    def review(self, found: int) -> Iterator[str]:
        """Warnings that the time or its step is a slip. ``found`` is the most rows that any lag found."""
        time, later = self.panel.time, len(self.rows) - np.count_nonzero(np.bincount(self.units))
        unit = self.panel.unit.name
        if unit.lower() in _TIME_WORDS and _TIME_WORDS.isdisjoint(re.split(r"[\W_]", str(time).lower())):
            yield (
                f"panel has {unit!r} as the unit and {time!r} as the time. If the other way round is "
                f"meant, write panel=({time!r}, {unit!r})."
            )
        elif spelled := calendar_code(self.times):
            yield (
                f"The time {time!r} seems to spell {spelled}, as in {self.times.max():.8g}. As numbers those have "
                "uneven steps, so some lags are lost. Convert them to dates or periods."
            )
        elif found < _FEW_NEIGHBOURS * later and (self.earlier(1) >= 0).sum() < _FEW_NEIGHBOURS * later:
            yield (
                f"The step of {time!r} is {self.panel.clock}, and few rows have a neighbour at that distance, so "
                "most lags are missing. Look for stray times, or count time in periods."
            )
