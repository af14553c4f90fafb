"""Certificates of one column: a trend within one level of the lead effect, or one sparse regressor."""

from __future__ import annotations

import enum

import numpy as np

from .._kernels.vectors import ranges
from .._solver.blocks import Block
from .._typing import Array
from .workspace import Workspace, weigh_interior

# A slope column has a root mean square of 1, so what is left of it is zero below this.
_VANISHED = 1e-9
# One row in so many mostly shows that no sparse regressor separates. A prime misses no period of a panel.
_GLANCE_STRIDE = 53


class Freedom(enum.IntEnum):
    """How far the lead effect can move on its own while its interior rows stay. The whole has the most of any level."""

    #: Not at all.
    NONE = 0
    #: In one direction, such as a trend about a level's only positive row, which takes boundary rows both ways.
    HARMLESS = 1
    #: In several directions, which may separate rows together.
    OPEN = 2


def _free_columns(block: Block, side: Array) -> tuple[Array, tuple[int, Freedom]]:
    """The rows that one free column of the lead effect separates, how many they are, and the freedom of the block."""
    weighted, separated = weigh_interior(block, side), np.zeros(len(side), bool)
    kernels, directions = block.kernels, np.zeros(len(block.levels), int)
    # Orthogonal columns without weight on the interior rows are the ones that vanish there.
    for j in range(0 if kernels.constant else 1, len(weighted.inverse)):
        groups = np.flatnonzero(weighted.inverse[j] == 0)
        if not groups.size:
            continue
        rows, lengths = ranges(kernels.starts, groups), kernels.lengths[groups]
        outward, first = side[rows] * (weighted.slopes[j - 1, rows] if j else 1.0), np.cumsum(lengths) - lengths
        out, back = (np.maximum.reduceat(sign * outward, first) > _VANISHED for sign in (1, -1))
        separated[rows] |= np.repeat(out != back, lengths) & (np.abs(outward) > _VANISHED)
        directions[groups] += out & back
    return separated, (int(separated.sum()), Freedom(min(directions.max(initial=0), Freedom.OPEN)))


def cut_within_lead(work: Workspace) -> Freedom | None:
    """Drop the rows that a level of the lead effect separates with one free column. If there is none, its freedom."""
    separated, reports = work.blocks.map_and_ask(_free_columns, work.side)
    counts, freedoms = zip(*reports)
    return None if sum(counts) and work.drop(separated) else max(freedoms)


def _signs(block: Block, side: Array, stride: int) -> Array:
    """For each sparse regressor, its entries that take a row inward, that lie on an interior row, and outward."""
    matrix = block.source.x.sparse[block.index if stride == 1 else block.rows[::stride]]
    signs = np.sign(matrix.data).astype(int) * np.repeat(side[::stride], np.diff(matrix.indptr))
    places = (signs + 1) * matrix.shape[1] + matrix.indices
    return np.bincount(places[matrix.data != 0], minlength=3 * matrix.shape[1]).reshape(3, -1)


def _touched(block: Block, columns: Array) -> Array:
    return abs(block.source.x.sparse[block.index]) @ columns.astype(float) > 0


def cut_sparse_columns(work: Workspace) -> int:
    """Drop the rows of the sparse regressors that are zero on interior rows and take all their others one way."""
    for stride in (_GLANCE_STRIDE, 1):
        inward, interior, outward = work.blocks.total(_signs, work.side, stride) > 0
        if (interior | inward & outward).all():
            return 0
    separating = ~interior & (inward != outward)
    return work.drop(work.blocks.map(_touched, separating)) if separating.any() else 0
