"""The state of the pre-pass: the rows that remain, those that have gone, and the regressors' rounding error."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._kernels import WeightedKernels
from .._kernels.vectors import dot
from .._solver.blocks import Block, Blocks
from .._solver.columns import Columns
from .._solver.per_block import PerBlock, add
from .._solver.preconditioner import Stage
from .._solver.projection import Projection
from .._solver.working import Working
from .._typing import Array
from ..exceptions import DataError
from ..settings import Demeaning, FitControl
from .collinearity import Relations, Span, reduce

# The relative rounding error of a regressor that has been through a few operations, in double and in single precision.
_DOUBLE_NOISE, _SINGLE_NOISE = 1e-13, 2.4e-7
# A remainder is judged against the regressor's spread, but at least against this share of its norm, and against this
# multiple of what the tolerance for collinearity allows. The last number keeps a column of zeros from dividing by zero.
_LEAST_SPREAD, _TOLERANCE_MULTIPLE, _LEAST_SCALE = 1e-3, 1e4, 1e-150


@dataclass(frozen=True)
class Tolerance:
    """What a regressor must add to the effects and to those before it.

    Attributes
    ----------
    spread : float
        The least share of its spread.
    rounding : sequence of float
        If known, each of the source's regressors' rounding error as a share of its norm. Values cannot show that they
        were computed from single precision.
    """

    spread: float = FitControl().collinear_tol
    rounding: Sequence[float] = ()


@dataclass(frozen=True)
class Dropped:
    """The rows that one block has lost, by position in the source, and which of them are separated."""

    rows: Array
    separated: Array

    @classmethod
    def none(cls, block: Block) -> Dropped:
        """No rows."""
        return cls(np.zeros(0, np.int64), np.zeros(0, bool))

    def extended(self, block: Block, side: Array, keep: Array) -> Dropped:
        """These and the rows outside ``keep``. Those on a boundary are separated, and the others singletons."""
        rows = np.flatnonzero(~keep)
        return Dropped(np.r_[self.rows, block.positions(rows)], np.r_[self.separated, side[rows] != 0])


def _sums(x: Working) -> Array:
    """Each column's sum and its sum of squares."""
    sums = np.array([x.dense.sum(axis=1), dot(x.dense, x.dense)])
    if x.sparse is None:
        return sums
    data, width = x.sparse.data, x.sparse.shape[1]
    return np.hstack([sums, [np.bincount(x.sparse.indices, values, width) for values in (data, data * data)]])


def _moments(block: Block, x: Working, dropped: Dropped, indices: Array) -> tuple[int, Array]:
    gone = block.source.x.select(indices).take(dropped.rows)
    rest = Working(np.reshape(gone.dense, (len(gone.dense), gone.rows)), None if x.sparse is None else gone.sparse)
    return block.count + gone.rows, _sums(x) + _sums(rest)


def _precision(block: Block, indices: Array) -> Array:
    """For each regressor, how many values need double precision, and how many are not whole."""
    x, counts = block.regressors(indices), np.zeros((2, len(indices)))
    for count, differs in zip(counts, (lambda v: v.astype(np.float32) != v, lambda v: np.rint(v) != v)):
        count[~x.is_sparse] = [np.count_nonzero(differs(column)) for column in x.dense]
        count[x.is_sparse] = np.bincount(x.sparse.indices, differs(x.sparse.data), x.sparse.shape[1])
    return counts


def weigh_interior(block: Block, side: Array) -> WeightedKernels:
    """The kernels with a weight of 1 on interior rows, and none on the others."""
    return block.kernels.weighted((side == 0).astype(float))


class Workspace:
    """What the steps of the pre-pass share.

    Attributes
    ----------
    blocks : Blocks
        The rows that remain.
    side : PerBlock of ndarray
        Their sides, as in :meth:`Loss.side`: zero on interior rows.
    dropped : PerBlock of Dropped
        The rows that have gone.
    indices : ndarray
        The source's regressors that take part.
    tolerance : Tolerance
        What a regressor must add to those before it.
    reduced : tuple of Columns and Relations, or None
        What the last :meth:`reduce` has found, as long as its columns are independent on the rows that remain.
    """

    def __init__(self, blocks: Blocks, side: PerBlock[Array], indices: Sequence[int], tolerance: Tolerance) -> None:
        self.blocks, self.side, self.dropped = blocks, side, blocks.map(Dropped.none)
        self.indices, self.tolerance = np.array(indices, int), tolerance
        self.reduced: tuple[Columns, Relations] | None = None
        # The regressors' norms, as they are and about their means, over so many rows: all, the dropped ones too.
        self._norm, self._spread, self._rows = np.zeros(0), np.zeros(0), 0
        self._projection = Projection(blocks, Demeaning())

    @classmethod
    def of_columns(cls, blocks: Blocks, indices: Sequence[int], tolerance: Tolerance) -> Workspace:
        """A workspace in which only the regressors are in question."""
        return cls(blocks, blocks.map(lambda block: np.zeros(block.count, np.int8)), indices, tolerance)

    @property
    def stage(self) -> Stage:
        """The preconditioner that the solves so far have needed."""
        return self._projection.preconditioner.stage

    def projection(self, weighted: PerBlock[WeightedKernels] | None = None) -> Projection:
        """A projection on the rows that remain, under these weights if there are any yet.

        It always takes the default method, since the verdicts of the pre-pass rest on solves to near rounding error.
        """
        if self._projection.blocks is not self.blocks:
            self._projection = Projection(self.blocks, Demeaning(), self.stage)
        if weighted is not None:
            self._projection.reweigh(weighted)
        return self._projection

    def on_all_rows(self) -> Projection:
        """The projection with equal weights."""
        return self.projection(self.blocks.map(Block.unweighted))

    def on_interior(self) -> Projection:
        """The projection with equal weights on the interior rows alone."""
        return self.projection(self.blocks.map(weigh_interior, self.side))

    def keep(self, mask: PerBlock[Array]) -> int:
        """Drop the other rows, and return how many those are."""
        count = int(mask.total(np.count_nonzero))
        gone = self.blocks.count - count
        if gone:
            self.dropped = self.dropped.map(Dropped.extended, self.blocks, self.side, mask)
            self.blocks = self.blocks.replaced(self.blocks.map(Block.take, mask), count)
            self.side = mask.map(np.compress, self.side)
            if self.reduced is not None:
                self.reduced[0].keep_rows(mask)
        return gone

    def drop(self, mask: PerBlock[Array]) -> int:
        """Drop these rows, and return how many they are."""
        return self.keep(mask.map(np.logical_not))

    def reduce(self, projection: Projection, easy: bool = False) -> tuple[Columns, Relations]:
        """Load the regressors, and keep those that are independent under the projection's weights."""
        self.reduced = None  # Frees the old ones first.
        columns = Columns.given(self.blocks, self.indices)
        if not self._rows:
            self._measure(columns)
        self.reduced = columns, reduce(columns, projection, self.scale(), self.noise, easy)
        return self.reduced

    def on(self, blocks: Blocks) -> Workspace:
        """A workspace for the same regressors on other rows of the source."""
        other = Workspace.of_columns(blocks, self.indices.tolist(), self.tolerance)
        other._norm, other._spread, other._rows = self._norm, self._spread, self._rows
        return other

    def _measure(self, columns: Columns) -> None:
        self._rows, sums = add(self.blocks.ask(_moments, columns.values, self.dropped, self.indices))
        total, squares = sums[:, np.argsort(columns.position)]
        if not np.isfinite(squares).all():
            raise DataError("A regressor is so large that its square overflows. Rescale it.")
        self._norm, self._spread = np.sqrt(squares), np.sqrt(np.maximum(squares - total**2 / self._rows, 0))

    def noise(self) -> Array:
        """The norm below which a remainder of each regressor means nothing."""
        double, fraction = self.blocks.total(_precision, self.indices) > 0
        relative = np.where(fraction & ~double, _SINGLE_NOISE, _DOUBLE_NOISE)
        if len(self.tolerance.rounding):
            relative = np.maximum(relative, np.take(self.tolerance.rounding, self.indices))
        return np.maximum(self.tolerance.spread * self._spread, relative * self._norm)

    def noise_per_row(self, noise: Array) -> Array:
        """The size of a row's entry in columns of these norms."""
        return noise / np.sqrt(self._rows)

    def scale(self) -> Array:
        """The norm against which a remainder of each regressor is clearly large."""
        spread = max(1.0, _TOLERANCE_MULTIPLE * self.tolerance.spread) * self._spread
        return np.maximum(spread, _LEAST_SPREAD * self._norm) + _LEAST_SCALE

    def span(self, columns: Columns) -> Span:
        """These working regressors, with their scale and their noise."""
        weights = np.abs(columns.transform)
        noise = weights @ self.noise() if len(weights) else np.zeros(0)
        return Span(columns.values, columns.is_sparse, weights @ self.scale(), noise)

    def shares(self, relation: Array) -> Array:
        """The size of each regressor's part in a combination of them."""
        return np.abs(relation) * self._norm
