"""The regressors of extended two-way fixed effects: a dummy for each cohort and period, and their interactions."""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from .._data.frame import Frame
from .._data.labels import Labels, encode, positions
from .._data.tables import numeric
from .._solver.regressors import Column, Regressors, SparseColumn
from .._typing import Array
from ..exceptions import HDFEError
from ..formula._encoder import FormulaEncoder
from ._timeline import Timeline, plain_labels

Control: TypeAlias = Literal["notyet", "never"]
By: TypeAlias = Literal["overall", "event", "cohort", "period", "cell"]
#: From each covariate's name to its levels, or to None if it is a number.
Covariates: TypeAlias = Mapping[Hashable, "pd.Index | None"]

NEVER = "never"
# Event times that are fractions are equal if they agree to so many decimals.
_EVENT_DECIMALS = 9


def covariate_values(covariates: Covariates, frame: Frame) -> dict[str, Array]:
    """Each number as it is, and a dummy for each level but the first. NaN where a value is missing or new."""
    values = {}
    for name, levels in covariates.items():
        if levels is None:
            values[str(name)] = numeric(frame.column(name), name)
        else:
            codes = positions(levels, encode(frame.column(name), name))
            values |= {f"{name}::{v}": np.where(codes < 0, np.nan, codes == k) for k, v in enumerate(levels) if k}
    return values


def places_in(known: Array, values: Array) -> Array:
    """The place of each value among the sorted ``known`` ones, or -1."""
    places = np.searchsorted(known, values)
    return np.where(known.take(places, mode="clip") == values, places, -1)


def _rows_by_code(codes: Array, size: int) -> list[Array]:
    """The ascending rows of each code from 0 to ``size`` - 1."""
    small = codes.astype(np.min_scalar_type(-size - 1))  # Short integers sort in linear time.
    order = np.argsort(small, kind="stable")
    return np.split(order, np.searchsorted(small[order], np.arange(size)))[1:]


def _times(members: Sequence[Array], values: Array) -> Iterator[SparseColumn]:
    """A column times the dummy of each group of rows."""
    for rows in members:
        nonzero = rows[values[rows] != 0]
        yield SparseColumn(nonzero, values[nonzero], len(values))


@dataclass(frozen=True, eq=False)
class Cells:
    """The design of Wooldridge (2021, 2023).

    With D_g the dummy of cohort g, f_t that of period t and c a covariate, the regressors after the formula's are

        D_g c,   f_t c,   and the treatment terms   D_g f_t,   D_g f_t (c - mean of c in cohort g).

    The treatment terms come last, so that it is they that are omitted if they cannot be told from the rest.

    Attributes
    ----------
    timeline, control
        The panel's periods, and which rows are the controls.
    times : ndarray
        The positions of the periods that have controls.
    starts, cohorts : ndarray, Index
        The positions and the labels of the treated cohorts. The never treated are numbered after them.
    cohort_of, period_of : ndarray
        For each cell, its place among those cohorts and among those periods.
    references : ndarray
        With never-treated controls, the position of each cohort's last untreated period; else empty.
    covariates, names, means
        The covariates, the names of their columns, and those columns' means: by cohort, and in a last row overall.
    first : int
        How many regressors of the formula come before these.
    """

    timeline: Timeline
    control: Control
    times: Array
    starts: Array
    cohorts: pd.Index
    cohort_of: Array
    period_of: Array
    references: Array
    covariates: Covariates
    names: Sequence[str]
    means: Array
    first: int

    def to_plain(self) -> dict[str, Any]:
        """The attributes under their own names, for a saved file."""
        return {own.name: getattr(self, own.name) for own in fields(self)} | {"timeline": self.timeline.to_plain()}

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any]) -> Cells:
        """The inverse of :meth:`to_plain`."""
        return cls(**{**plain, "timeline": Timeline.from_plain(plain["timeline"])})

    def __len__(self) -> int:
        return len(self.cohort_of)

    @property
    def inputs(self) -> list[Hashable]:
        """The columns of the data that these regressors are made of."""
        return [self.timeline.cohort, self.timeline.time, *self.covariates]

    @cached_property
    def periods(self) -> pd.Index:
        """The labels of the periods that have controls."""
        return self.timeline.periods[np.searchsorted(self.timeline.positions, self.times)]

    @property
    def events(self) -> Array:
        """Each cell's time since adoption, which is negative before it."""
        return np.round(self.times[self.period_of] - self.starts[self.cohort_of], _EVENT_DECIMALS)

    @property
    def reference_events(self) -> Array:
        """The event times of the periods that the cohorts are compared with."""
        return np.round(self.references - self.starts[: len(self.references)], _EVENT_DECIMALS)

    def pairs(self) -> list[tuple[str, str]]:
        """Each cell's cohort and period as text."""
        return list(zip(self.cohorts.astype(str)[self.cohort_of], self.periods.astype(str)[self.period_of]))

    @cached_property
    def terms(self) -> dict[str, list[str]]:
        """The names of the regressors, by term."""
        cohort, time = self.timeline.cohort, self.timeline.time
        cohorts = [f"{cohort}::{label}" for label in (*self.cohorts.astype(str), NEVER)]
        periods = [f"{time}::{label}" for label in self.periods.astype(str)[1:]]
        cells = [f"{cohort}::{g}:{time}::{t}" for g, t in self.pairs()]

        def interacted(term: object, dummies: list[str]) -> dict[str, list[str]]:
            return {f"{term}:{name}": [f"{dummy}:{name}" for dummy in dummies] for name in self.names}

        both = f"{cohort}:{time}"
        return interacted(cohort, cohorts) | interacted(time, periods) | {both: cells} | interacted(both, cells)

    @property
    def treatment(self) -> range:
        """The positions of the treatment terms among all regressors: the dummies, and then their interactions."""
        start = self.first + len(self.names) * (len(self.starts) + len(self.times))
        return range(start, start + len(self) * (1 + len(self.names)))

    def treatment_slopes(self, slopes: Array) -> Array:
        """The slopes of all regressors, with zero for all but the treatment terms."""
        return np.where(np.arange(len(slopes)) >= self.treatment.start, slopes, 0.0)

    def of_rows(self, x: Regressors) -> Array:
        """Each row's cell, or -1, from the regressors themselves."""
        numbers = np.zeros(len(x))
        numbers[self.treatment[: len(self)]] = 1 + np.arange(len(self))
        return x.times(numbers).astype(np.intp) - 1

    def groups(self, by: By) -> tuple[pd.Index, Array]:
        """The sorted groups of cells, and each cell's group. Only event times and cells include the untreated ones."""
        timeline, events = self.timeline, self.events
        if by == "cell":
            labels = self.cohorts[self.cohort_of], self.periods[self.period_of]
            return pd.MultiIndex.from_arrays(labels, names=[timeline.cohort, timeline.time]), np.arange(len(self))
        if by == "event":
            distinct, group = np.unique(events, return_inverse=True)
            return plain_labels(distinct.tolist()).rename("event"), group
        index, codes = {
            "overall": (pd.Index(["overall"]), np.zeros(len(self), int)),
            "cohort": (self.cohorts.rename(timeline.cohort), self.cohort_of),
            "period": (self.periods.rename(timeline.time), self.period_of),
        }[by]
        distinct = np.unique(codes[events >= 0])
        return index[distinct], np.where(events >= 0, places_in(distinct, codes), -1)

    def cohort_labels(self, starts: Array) -> Labels:
        """The cohorts of rows that are first treated at these positions, with one level for all the never treated."""
        codes = np.where(starts > self.times[-1], len(self.starts), places_in(self.starts, starts))
        return Labels(codes.astype(np.int32), pd.Index([*self.cohorts, NEVER], object, name=self.timeline.cohort))

    def columns(self, starts: Array, times: Array, values: Mapping[str, Array]) -> list[Column]:
        """The regressors of rows with these positions and covariates. A row outside the design has a NaN."""
        cohort, period = self.cohort_labels(starts).codes, places_in(self.times, times)
        table = np.full((len(self.starts) + 2, len(self.times) + 1), -1)  # Its last row and column answer for -1.
        table[self.cohort_of, self.period_of] = np.arange(len(self))
        cell = table[cohort, period]
        uncovered = (cohort < 0) | (period < 0) | (cell < 0) & (times >= starts)
        if len(self.references):  # The untreated rows of a treated cohort have cells too, except in one period.
            uncovered |= (cell < 0) & (cohort < len(self.starts)) & (times != self.references.take(cohort, mode="clip"))
        in_cell = _rows_by_code(np.where(uncovered, 0, cell), len(self))
        columns: list[Column] = []
        if values:
            for members in _rows_by_code(cohort, len(self.starts) + 1), _rows_by_code(period, len(self.times))[1:]:
                for own, means in zip(values.values(), self.means.T):
                    columns += _times(members, own - means[-1])
        columns += _times(in_cell, np.where(uncovered, np.nan, 1.0))
        for own, means in zip(values.values(), self.means.T):
            columns += _times(in_cell, own - means[cohort])
        return columns


@dataclass(kw_only=True)
class CellEncoder(FormulaEncoder):
    """A formula's encoder that also builds the regressors of the cells, for prediction on new data."""

    cells: Cells

    @classmethod
    def around(cls, encoder: FormulaEncoder, cells: Cells) -> CellEncoder:
        """The formula's encoder with the cells' terms after its own."""
        spans, start = dict(encoder.spans), cells.first
        for term, names in cells.terms.items():
            spans[term], start = range(start, start + len(names)), start + len(names)
        inherited = {own.name: getattr(encoder, own.name) for own in fields(FormulaEncoder) if own.init}
        return replace(cls(**inherited, cells=cells), spans=spans)

    def columns(self, frame: Frame, compress: bool = True) -> dict[int, Column]:
        """All regressors by position. The frame, which is the prediction's own, gets the cohorts' absorbed labels."""
        cells, timeline, formula = self.cells, self.cells.timeline, super().columns(frame, compress)
        starts = timeline.cohorts_of(frame.column(timeline.cohort))
        times = timeline.periods_of(frame.column(timeline.time))
        own = cells.columns(starts, times, covariate_values(cells.covariates, frame))
        labels = cells.cohort_labels(starts)
        frame.data = frame.data.copy(deep=False)
        frame.data[timeline.cohort] = pd.Categorical.from_codes(labels.codes, labels.levels)
        return formula | dict(enumerate(own, cells.first))

    def builder(self, wanted: Sequence[int], changed: Collection[str]) -> Callable[[Frame], dict[int, Column]]:
        """As for a formula, but not for a column that the cells are made of."""
        for name in (name for name in changed if name in self.cells.inputs):
            raise HDFEError(
                f"{name!r} also enters through the cohorts, the periods and their cells, so the formula gives only a "
                "part of its effect. Use att() for the effects of the treatment."
            )
        return super().builder(wanted, changed)
