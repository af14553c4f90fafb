"""Pairs of effects as graphs: their components, and the zeros that the pair separates."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from .._solver.blocks import Block, Blocks
from .._solver.per_block import PerBlock
from .._typing import Array
from .workspace import Workspace

# So many rows for each level often connect them all. They are tried first if each level has the second number.
_SAMPLE_ROWS, _SAMPLE_FROM = 16, 128


def _anchors(block: Block, term: int, side: Array | None, groups: int | None = None) -> Array:
    """For the rows of the first ``groups``, the level of the group's first row, or given sides first interior row."""
    starts = block.kernels.starts[: None if groups is None else groups + 1]
    first = starts[:-1]
    if side is not None:
        inside = np.flatnonzero(side[: starts[-1]] == 0)
        first = inside[np.searchsorted(inside, first)]
    return np.repeat(block.kernels.codes[term][first], np.diff(starts))


def _link(block: Block, term: int, other: int | None, side: Array | None, sample: bool) -> tuple[Array, Array]:
    """Edges that join what the block's rows join. With ``sample``, only the leading rows of the first block."""
    kernels, size = block.kernels, block.layout.size
    wanted = kernels.rows if not sample else _SAMPLE_ROWS * size * (block.key == 0)
    groups = min(int(np.searchsorted(kernels.starts, wanted)), len(kernels.lengths))
    a = kernels.codes[term, : kernels.starts[groups]]
    if not len(a):
        return a, a
    b = _anchors(block, term, side, groups) if other is None else kernels.codes[other, : len(a)]
    labels = kernels.link(a, b if side is None else np.where(side[: len(a)] == 0, b, a), size)
    moved = np.flatnonzero(labels != np.arange(size, dtype=np.int32)).astype(np.int32)
    return moved, labels[moved]


def components(
    blocks: Blocks, active: Array, term: int, other: int | None = None, side: PerBlock[Array] | None = None
) -> Array:
    """A label for each level, shared by those that rows connect between ``term`` and ``other``, by default the lead.

    Given the rows' sides, only interior rows connect.
    """
    layout = blocks.layout
    for sample in (True, False) if blocks.count >= _SAMPLE_FROM * layout.size else (False,):
        a, b = (np.concatenate(ends) for ends in zip(*blocks.ask(_link, term, other, side, sample)))
        labels = blocks.kind.link(a, b, layout.size)
        present = np.concatenate(
            [labels[t.span][active[t.span]] for k, t in enumerate(layout.terms) if k in (term, other)]
        )
        if (present == present[:1]).all():
            break
    return labels


def _lead_labels(block: Block, term: int, labels: Array) -> Array:
    return labels[block.kernels.codes[term][block.kernels.starts[:-1]]]


def pair_components(blocks: Blocks, active: Array, pair: tuple[int, int]) -> dict[int, Array]:
    """For each of two effects, the component of each level in the graph that the two make.

    The lead effect's levels come in the order of the blocks' groups, and another's in the order of its codes.
    """
    layout = blocks.layout
    term, *other = (layout.first_term(effect) for effect in pair if effect != layout.lead)
    labels = components(blocks, active, term, other[0] if other else None)
    return {
        effect: np.concatenate(blocks.ask(_lead_labels, term, labels))
        if effect == layout.lead
        else labels[layout.terms[layout.first_term(effect)].span]
        for effect in pair
    }


def _ends(block: Block, side: Array, term: int, labels: Array) -> tuple[Array, Array]:
    return labels.take(_anchors(block, term, side)), labels.take(block.kernels.codes[term])


def _arcs(block: Block, side: Array, term: int, labels: Array) -> Array:
    tail, head = _ends(block, side, term, labels)
    cross = np.flatnonzero(tail != head)
    return np.unique(tail[cross].astype(np.int64) << 32 | head[cross])


def _within(block: Block, side: Array, term: int, labels: Array) -> Array:
    return np.equal(*_ends(block, side, term, labels))


def cut_pairs(work: Workspace, active: Array) -> int:
    """Drop the zeros that the lead effect separates with one other. Every lead level must have an interior row.

    Interior rows tie levels both ways and a zero one way, so a zero between strong components is separated.
    """
    layout, dropped = work.blocks.layout, 0
    for k in layout.constants if layout.lead_constant else ():
        labels, span = components(work.blocks, active, k, side=work.side), layout.terms[k].span
        present = labels[span][active[span]]
        if not present.size or (present == present[0]).all():
            continue
        arcs = np.concatenate(work.blocks.ask(_arcs, work.side, k, labels))
        ends = (arcs >> 32).astype(np.int32), (arcs & 2**32 - 1).astype(np.int32)
        graph = sparse.csr_array((np.ones(len(arcs), bool), ends), (layout.size, layout.size))
        strong = csgraph.connected_components(graph, connection="strong")[1]
        if (strong[ends[0]] != strong[ends[1]]).any():
            dropped += work.keep(work.blocks.map(_within, work.side, k, strong[labels]))
    return dropped


def active_levels(blocks: Blocks) -> Array:
    """Which levels still have rows."""
    return blocks.total(lambda block: block.kernels.counts) > 0
