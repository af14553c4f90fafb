"""The few rows that the effects can move while the interior ones stay, as a small problem with the same certificates.

What holds for a random combination that vanishes on the interior rows holds for all of them. So a term whose part of it
the lead effect explains can be left out, and two levels that have the same coefficient in it can be merged. A level of
the lead effect whose rows then all share their other levels constrains nothing, and none of its rows is separated.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._kernels import WeightedKernels
from .._kernels.vectors import largest, ranges
from .._solver.blocks import Block, Blocks
from .._solver.per_block import PerBlock
from .._solver.regressors import Regressors
from .._solver.source import Effect, Source
from .._typing import Array
from .null_space import left_over
from .workspace import Workspace

# Coefficients of size 1 are equal within this. A wrong merger then has a chance of one in a million for each thousand
# neighbours that differ, and a missed one only makes the problem larger.
_EQUAL = 1e-9
# A problem with more than this share of the rows is not worth setting up.
_SMALL_SHARE = 0.25


@dataclass(frozen=True)
class Moving:
    """The small problem, and for each block the rows that it was given."""

    work: Workspace
    rows: PerBlock[Array]
    #: Where each block's rows begin in the small problem, by the block's key.
    starts: dict[int, int]

    def separated(self, whole: Workspace) -> PerBlock[Array]:
        """The rows of the whole that the small problem has dropped."""
        gone = np.zeros(len(self.work.blocks.items[0].source.y), bool)
        gone[np.concatenate([dropped.rows for dropped in self.work.dropped.items])] = True
        return whole.blocks.map(_mask, self.rows, gone, self.starts)


def _mask(block: Block, rows: Array, gone: Array, starts: dict[int, int]) -> Array:
    mask = np.zeros(block.count, bool)
    mask[rows] = gone[starts[block.key] :][: len(rows)]
    return mask


def _first_in_group(block: Block, values: Array) -> Array:
    return block.kernels.spread(values[block.kernels.starts[:-1]])


def _equal_neighbours(block: Block, terms: list[int], null: Array) -> tuple[Array, Array]:
    codes = block.kernels.codes[terms].ravel()
    first = np.concatenate([_first_in_group(block, block.kernels.codes[k]) for k in terms])
    apart = np.flatnonzero(codes != first)
    equal = apart[np.abs(null[codes[apart]] - null[first[apart]]) < _EQUAL]
    return codes[equal], first[equal]


def _choose(block: Block, interior: WeightedKernels, terms: list[int], merged: Array) -> tuple[Array, int]:
    """The rows of the groups that meet several merged levels of a term, or that are free in several directions."""
    chosen = np.count_nonzero(interior.inverse == 0, axis=0) > 1
    for k in terms:
        levels = merged[block.kernels.codes[k]]
        chosen |= block.kernels.group_max(levels != _first_in_group(block, levels))
    rows = ranges(block.kernels.starts, np.flatnonzero(chosen))
    return rows, len(rows)


def _extract(
    block: Block, side: Array, rows: Array, terms: list[int], merged: Array
) -> tuple[Array, Array, Array, int]:
    kernels = block.kernels
    groups = (block.key << 32) + np.searchsorted(kernels.starts, rows, "right")
    return np.vstack([groups, merged[kernels.codes[terms][:, rows]]]), kernels.slopes[:, rows], side[rows], block.key


def _moving_terms(blocks: Blocks, null: Array) -> list[int]:
    unweighted, terms = blocks.map(Block.unweighted), blocks.layout.terms

    def moves(span: slice) -> bool:
        part = np.zeros(len(null))
        part[span] = null[span]
        return max(unweighted.ask(lambda weighted, coef: largest(left_over(weighted, coef)), part)) >= _EQUAL

    return [k for k, term in enumerate(terms) if moves(term.span)] if terms and moves(slice(None)) else []


def moving_part(work: Workspace, interior: PerBlock[WeightedKernels], null: Array) -> Moving | None:
    """The small problem, from an accurate random ``null`` vector; None if it would not be small.

    One free column of the lead effect must be known to separate nothing.
    """
    blocks, layout = work.blocks, work.blocks.layout
    terms = _moving_terms(blocks, null)
    if not layout.lead_constant or not set(terms) <= set(layout.constants):
        return None
    merged = np.zeros(0, np.int32)
    if terms:
        a, b = (np.concatenate(ends) for ends in zip(*blocks.ask(_equal_neighbours, terms, null)))
        merged = blocks.kind.link(a, b, layout.size)
    rows, counts = blocks.map_and_ask(_choose, interior, terms, merged)
    if not 0 < sum(counts) <= _SMALL_SHARE * blocks.count:
        return None
    labels, slopes, sides, keys = zip(*blocks.ask(_extract, work.side, rows, terms, merged))
    side, effects = np.concatenate(sides), []
    for k, column in enumerate(np.hstack(labels)):
        levels, codes = np.unique(column, return_inverse=True)
        effects.append(Effect.of(codes.astype(np.int32), len(levels), [] if k else list(np.hstack(slopes)), True))
    small = Blocks.split(Source(np.zeros(len(side)), Regressors.of([], len(side)), effects))
    starts = dict(zip(keys, np.cumsum([0, *counts]).tolist()))
    return Moving(Workspace(small, small.distribute(side), [], work.tolerance), rows, starts)
