"""All that a covariance type may ask about the rows' scores."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._solver.blocks import Block, Blocks, Pick
from .._solver.regressors import Regressors
from .._solver.source import Source
from .._typing import Array
from .clusters import Way, cluster_meats, nested


@dataclass(frozen=True)
class ClusterSum:
    """The number of clusters, and the sum over them of s s', where s is a cluster's summed score."""

    count: int
    matrix: Array


def _outer(block: Block, scores: Pick) -> Array:
    # A row that stands for f observations has f times their score, and f of their squares.
    return block.kernels.gram(scores(block), 1 / block.freq())


@dataclass(frozen=True)
class Scores:
    """Each row's contribution to some statistics, wherever the rows are."""

    blocks: Blocks
    #: A block's scores, statistics by rows.
    values: Pick

    @classmethod
    def of_array(cls, scores: Array) -> Scores:
        """Scores that are given as rows by statistics."""
        rows = len(scores)
        blocks = Blocks.split(Source(np.zeros(rows), Regressors.of([], rows), []))
        return cls(blocks, lambda block: scores.T[:, block.rows])

    def by_row(self) -> Array:
        """The sum over observations of s s'."""
        return self.blocks.total(_outer, self.values)

    def by_cluster(self, intersections: Sequence[Sequence[Way]]) -> list[ClusterSum]:
        """The sum over clusters, for each intersection of ways."""
        return [ClusterSum(*found) for found in cluster_meats(self.blocks, self.values, intersections)]

    def collect(self) -> Array:
        """All scores, statistics by rows used. In memory only."""
        return self.blocks.collect(self.values)

    def nested_in(self, way: Way) -> set[int]:
        """The absorbed effects whose every level lies within one cluster."""
        return nested(self.blocks, way)
