"""The points at which margins are evaluated, and values of regressors there. What is mostly zero stays sparse."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from .._solver.regressors import Column, Regressors, SparseColumn
from .._solver.source import Source
from .._typing import Array


@dataclass(frozen=True)
class Columns:
    """A matrix of points by the regressors at the ascending ``positions``: ``constants`` on each row, plus ``varying``.

    So a dummy that is set to 1 for everyone takes one number, and its move from the data only its nonzeros.
    """

    positions: Array
    constants: Array
    varying: sparse.csc_array | None = None

    @classmethod
    def of(cls, given: Mapping[int, Column | float], positions: Sequence[int] | Array | None = None) -> Columns:
        """From a number or a column for each regressor. Those among ``positions`` that have neither are zero."""
        places = np.asarray(sorted(given) if positions is None else positions, int)
        constants, counts, entries = np.zeros(len(places)), np.zeros(len(places) + 1, int), []
        for place, j in zip(np.searchsorted(places, sorted(given)), sorted(given)):
            column = given[j]
            if isinstance(column, np.ndarray) and column.ndim:
                column = SparseColumn(np.arange(len(column)), column, len(column))
            if isinstance(column, SparseColumn):
                entries.append(column)
                counts[place + 1] = len(column.rows)
            else:
                constants[place] = column
        if not entries:
            return cls(places, constants)
        stored = np.concatenate([c.values for c in entries], dtype=float), np.concatenate([c.rows for c in entries])
        return cls(places, constants, sparse.csc_array((*stored, np.cumsum(counts)), (len(entries[0]), len(places))))

    def times(self, slopes: Array) -> Array:
        """The matrix times its share of the slopes of all regressors; one number if nothing varies."""
        own = slopes[self.positions]
        return self.constants @ own if self.varying is None else self.varying @ own + self.constants @ own

    def transposed_times(self, values: Array) -> Array:
        """For each column, its inner product with a value for each point."""
        return self.constants * values.sum() + (0.0 if self.varying is None else self.varying.T @ values)

    def on(self, positions: Array) -> Columns:
        """The columns at other positions, where those that this matrix lacks are zero."""
        _, mine, theirs = np.intersect1d(self.positions, positions, assume_unique=True, return_indices=True)
        constants = np.zeros(len(positions))
        constants[theirs] = self.constants[mine]
        if self.varying is None or not len(mine):
            return Columns(positions, constants)
        picked = sparse.csc_array((np.ones(len(mine)), (mine, theirs)), (len(self.positions), len(positions)))
        return Columns(positions, constants, self.varying @ picked)

    def __add__(self, other: Columns) -> Columns:
        parts = [part for part in (self.varying, other.varying) if part is not None]
        return Columns(self.positions, self.constants + other.constants, sum(parts[1:], parts[0]) if parts else None)

    def __sub__(self, other: Columns) -> Columns:
        return self + Columns(other.positions, -other.constants, None if other.varying is None else -other.varying)


@dataclass(frozen=True, eq=False)
class Points:
    """Linear predictors, and what reads the regressors at some positions.

    ``rows`` are the rows behind the points, and ``reduce`` takes values on those rows to values at the points.
    """

    eta: Array
    read: Callable[[Array], Columns]
    rows: Array
    reduce: Callable[[Columns], Columns] = lambda columns: columns

    @classmethod
    def on_rows(cls, eta: Array, regressors: Callable[[], Regressors], rows: Array) -> Points:
        """A point for each row. The regressors are fetched only if a statistic reads them."""
        x = functools.cache(regressors)

        # All contrasts of a category read the same columns, one after another.
        @functools.lru_cache(maxsize=1)
        def read(positions: tuple[int, ...]) -> Columns:
            return Columns.of({j: x().column(j) for j in positions})

        return cls(eta, lambda positions: read(tuple(positions.tolist())), rows)

    @classmethod
    def at_means(cls, source: Source, eta: Array) -> Points:
        """The one point at which the regressors, the effects and the offset have their means."""
        shares = np.full(len(eta), 1 / len(eta)) if source.weights is None else source.weights / source.weights.sum()
        means = source.x.transposed_times(shares)

        def mean(columns: Columns) -> Columns:
            varying = 0.0 if columns.varying is None else columns.varying.T @ shares
            return Columns(columns.positions, columns.constants + varying)

        return cls(np.array([shares @ eta]), lambda places: Columns(places, means[places]), np.arange(len(eta)), mean)

    def column(self, j: int) -> Columns:
        """One regressor at the points."""
        return self.read(np.array([j]))

    def move_to(self, values: Columns) -> Columns:
        """How far these values are from those that the regressors have."""
        return values - self.read(values.positions)

    def moved(self, move: Columns, slopes: Array) -> Points:
        """The points once some regressors have moved."""
        return replace(self, eta=self.eta + move.times(slopes), read=lambda places: self.read(places) + move.on(places))
