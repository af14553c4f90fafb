"""What each cluster does to the slopes, and through them and the effects to any other statistic of a fit."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from .._data.labels import sort_order
from .._estimation.least_squares import demeaned_times
from .._solver.loadings import BlockColumns, values_of
from .._solver.per_block import PerBlock
from .._solver.solution import Solution
from .._typing import Array
from ..exceptions import HDFEError
from .clusters import Way
from .meat import Meat, Sandwich, require_clusters
from .scores import Scores
from .variance import Gradient, Variance

# A statistic depends on a slope if that slope's error alone would give it this share of its model-based error.
_DEPENDS = 1e-6


@dataclass(frozen=True)
class Clusters:
    """One way of clustering, numbered from 0 in the order of the labels that the rows used have."""

    name: str
    codes: Array
    labels: pd.Index

    @classmethod
    def of(cls, way: Way) -> Clusters:
        """Raises if there is only one cluster."""
        codes = np.asarray(way.codes)
        present = np.flatnonzero(np.bincount(codes, minlength=way.size))
        require_clusters({way.name: len(present)})
        present, numbers = present[sort_order(way.levels[present])], np.zeros(way.size, np.int32)
        numbers[present] = np.arange(len(present))
        return cls(way.name, numbers.take(codes), way.levels[present])

    def __len__(self) -> int:
        return len(self.labels)

    def sums(self, solution: Solution, columns: PerBlock[BlockColumns], factor: PerBlock[Array]) -> Array:
        """The sums of the columns times a factor for each row, clusters by columns."""
        values = columns.map(lambda own, each: own.times(each), factor)
        return Scores(solution.blocks, values).by_cell(self.codes, len(self))[1].T


def only_way(ways: list[Way] | tuple[Way, ...], method: str) -> Way:
    """The one way of clustering that a method allows."""
    if len(ways) > 1:
        names = " and ".join(repr(way.name) for way in ways)
        raise HDFEError(f"{method} takes one way of clustering; got {names}. Name one in groups.")
    return ways[0]


def _column(columns: BlockColumns, position: int) -> Array:
    return values_of(columns.select(np.array([position])))[0]


def _slope_gradient(solution: Solution, loadings: PerBlock[BlockColumns], count: int) -> tuple[Array, Array]:
    """Statistics by slopes: their derivatives when the effects follow the slopes, and whether those are not zero."""
    gradient, squares = np.zeros((count, len(solution.design.columns))), np.zeros(count)
    for position in range(count):
        column = loadings.map(_column, position)
        weighted = solution.weighted.map(lambda own, values: own.weights * values, column)
        gradient[position], squares[position] = demeaned_times(solution, weighted), weighted.total(np.dot, column)
    as_given = np.linalg.solve(solution.information.transform, gradient.T).T
    return as_given, np.abs(as_given) * solution.model_errors() > _DEPENDS * np.sqrt(squares)[:, None]


@dataclass(frozen=True)
class Influence:
    """Each row's score, and each cluster's move of the slopes: clusters by slopes, NaN where that is not defined."""

    scores: Array
    moves: Array


@dataclass
class Remembered:
    """Influences that took long to find, and the array of slopes of the fit that they belong to."""

    params: Array | None = None
    moves: Array | None = None
    influences: tuple[Influence, ...] = ()

    def follow(self, params: Array) -> Remembered:
        """Forget what belongs to another fit."""
        if self.params is not params:
            self.params, self.moves, self.influences = params, None, ()
        return self


def covariance_of(left: Array, right: Array) -> Array:
    """The symmetric part of the sum over clusters of two moves' products. A statistic with a NaN move gets NaN."""
    lost = np.isnan(left.sum(axis=0) + right.sum(axis=0))
    product = np.where(lost, 0.0, left).T @ np.where(lost, 0.0, right)
    return np.where(lost | lost[:, None], np.nan, (product + product.T) / 2)


def _no_meat(scores: Scores) -> Meat:
    """Marks a variance as not the model's own, though no meat of the fit's scores gives it."""
    raise NotImplementedError


def sandwich_of(solution: Solution, covariance: Array, clusters: Clusters) -> Sandwich:
    """The record of a covariance of the slopes that was formed from the clusters' moves."""
    return Sandwich(covariance, solution.model_errors(), {clusters.name: len(clusters)})


@dataclass(frozen=True, kw_only=True)
class ClusterVariance(Variance):
    """A variance that is a function, ``combine``, of the clusters' moves under one or more influences.

    A cluster moves a statistic by the derivative in the slopes times its move of those, plus what its scores do to the
    effects at given slopes. So a statistic that is a slope gets that slope's own variance.
    """

    meat: Callable[[Scores], Meat] | None = field(default=_no_meat)
    clusters: Clusters
    influences: tuple[Influence, ...]
    combine: Callable[..., Array]
    #: Statistics by slopes: true where a statistic is known to be defined even if that slope is not.
    apart: Array | None = None

    def of(self, loadings: PerBlock[BlockColumns], count: int, gradient: Gradient | None = None) -> Array:
        solution, moves = self.solution, []
        in_slopes, depends = _slope_gradient(solution, loadings, count)
        if self.apart is not None:
            depends &= ~self.apart
        for influence in self.influences:
            scores, lost = solution.blocks.distribute(influence.scores), np.isnan(influence.moves)
            own = self.clusters.sums(solution, loadings, scores)
            if lost.size:
                implied = self.clusters.sums(solution, solution.loadings(), scores) @ solution.slope_bread().T
                own += np.where(lost, 0.0, influence.moves - implied) @ in_slopes.T
            moves.append(np.where(depends[:, lost.any(axis=0)].any(axis=1), np.nan, own))
        return self.combine(*moves)

    def sharpened(self, covariance: Array) -> Variance:
        """This variance: the slopes' moves were solved for, and do not rest on the accuracy of X̃."""
        return self
