"""All that a covariance type may ask about the rows' scores."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._solver.blocks import Block, Blocks
from .._solver.loadings import BlockColumns, StoredColumns, gram_of, values_of
from .._solver.per_block import PerBlock
from .._solver.regressors import Regressors
from .._solver.source import Source, take_rows
from .._typing import Array
from .clusters import Way, block_sums, cluster_meats, combinations_of, merged_sums, nested

# The sums of the scores of sparse regressors may take this many numbers, 512 MB. Each block has its own until they are
# merged.
_MOST_SUMS = 2**26
# Fewer columns at a time than this would take too long to be of use.
_LEAST_WIDTH = 16


class TooManySums(Exception):
    """The scores have too many columns for sums by so many cells. The variance then takes ``width`` at a time."""

    def __init__(self, width: int) -> None:
        super().__init__(width)
        self.width = width


@dataclass(frozen=True)
class ClusterSum:
    """The number of clusters, and the sum over them of s s', where s is a cluster's summed score."""

    count: int
    matrix: Array


def _outer(block: Block, scores: BlockColumns) -> Array:
    # A row that stands for f observations has f times their score, and f of their squares.
    return gram_of(scores, block.kernels, 1 / block.freq())


def _sums(block: Block, scores: BlockColumns, codes: Array, size: int) -> tuple[Array, Array]:
    return block_sums(block, scores, codes[block.index], size)


def stored(blocks: Blocks, values: Array) -> PerBlock[BlockColumns]:
    """Columns that are given for all the source's rows, as columns by rows."""
    return blocks.map(lambda block: StoredColumns(block.kernels, take_rows(values, block.index)))


@dataclass(frozen=True)
class Scores:
    """Each row's contribution to some statistics, wherever the rows are.

    Attributes
    ----------
    blocks, values
        The rows, and their scores.
    width : int
        How many statistics there are, if their scores are too many to hold for each row; else zero.
    clusters : dict or None
        The numbers of clusters to report and to correct for, if those are not these rows' own. A control function has
        scores on rows that its second step drops.
    """

    blocks: Blocks
    values: PerBlock[BlockColumns]
    width: int = 0
    clusters: dict[str, int] | None = None

    @classmethod
    def of_array(cls, scores: Array) -> Scores:
        """Scores that are given as rows by statistics."""
        rows = len(scores)
        blocks = Blocks.split(Source(np.zeros(rows), Regressors.of([], rows), []))
        return cls(blocks, stored(blocks, scores.T))

    def _require_room(self, cells: float) -> None:
        if self.width <= _LEAST_WIDTH:
            return
        sums = self.blocks.total(lambda block: min(cells, block.count))
        width = max(int(_MOST_SUMS / sums), _LEAST_WIDTH)
        if self.width > width:
            raise TooManySums(width)

    def by_row(self) -> Array:
        """The sum over observations of s s'."""
        return self.blocks.total(_outer, self.values)

    def by_cluster(self, intersections: Sequence[Sequence[Way]]) -> list[ClusterSum]:
        """The sum over clusters, for each intersection of ways."""
        for ways in intersections:
            if not any(way.leads(self.blocks.layout) for way in ways):
                self._require_room(combinations_of(ways))
        return [ClusterSum(*found) for found in cluster_meats(self.blocks, self.values, intersections)]

    def by_cell(self, codes: Array, size: int) -> tuple[Array, Array]:
        """The codes below ``size`` that the rows used have, and their sums, statistics by codes. In memory only."""
        self._require_room(size)
        return merged_sums(self.blocks.ask(_sums, self.values, codes, size), size)

    def collect(self) -> Array:
        """All scores, statistics by rows used. In memory only."""
        self._require_room(self.blocks.count)
        return self.blocks.assemble(self.values.map(values_of))

    def nested_in(self, way: Way, clusters: int) -> set[int]:
        """The absorbed effects whose every level lies within one cluster, of which there are at least so many."""
        return nested(self.blocks, way, clusters)
