"""Shortening the far moves of single regressors in a Newton step.

A dummy whose means are r times too small gets the step r - 1 where log r is right. Among hundreds there is always such
a one, and shortening the whole step for its sake would hold up all the others.
"""

from __future__ import annotations

import numpy as np

from .._typing import Array
from .blocks import Block, Blocks
from .per_block import PerBlock
from .working import Working


def _extents(block: Block, x: Working, change: Array, dense: bool) -> Array:
    """For each regressor its largest entry, and the largest move in a group of rows that it touches."""
    out, first = np.zeros((2, len(x))), len(x.dense)
    if dense:
        out[0, :first], out[1, :first] = np.abs(x.dense).max(axis=1, initial=0), np.abs(change).max(initial=0)
    if x.sparse is not None:
        moves = block.kernels.spread(block.kernels.group_max(np.abs(change)))
        np.maximum.at(out[0, first:], x.sparse.indices, np.abs(x.sparse.data))
        np.maximum.at(out[1, first:], x.sparse.indices, np.repeat(moves, np.diff(x.sparse.indptr)))
    return out


def shares(
    blocks: Blocks, x: PerBlock[Working], change: PerBlock[Array], beta: Array, limit: float, dense: bool
) -> Array:
    """The share of each slope's step that takes a move m beyond ``limit`` to limit + log(m / limit).

    A regressor counts as moving no farther than the rows near it do, so those that cancel each other are shortened
    alike. The dense ones keep their whole step unless ``dense``.
    """
    entries, nearby = np.max(blocks.ask(_extents, x, change, dense), axis=0)
    moves = np.maximum(np.minimum(np.abs(beta) * entries, nearby), limit)
    return (limit + np.log(moves / limit)) / moves
