"""Pairs of effects as graphs: their components, and the zeros that the pair separates."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from .._solver.blocks import Block, Blocks
from .._typing import Array
from .peel import discard


def _anchors(block: Block, term: int, interior: bool) -> Array:
    """For each row, the level that stands for its group: that of the group's first row, or first interior row."""
    kernels, first = block.kernels, block.kernels.starts[:-1]
    if interior:
        inside = np.flatnonzero(block.side == 0)
        first = inside[np.searchsorted(inside, first)]
    return np.repeat(kernels.codes[term][first], kernels.lengths)


def _link(block: Block, term: int, other: int | None, interior: bool) -> tuple[Array, Array]:
    a, size = block.kernels.codes[term], block.layout.size
    b = _anchors(block, term, interior) if other is None else block.kernels.codes[other]
    labels = block.kernels.link(a, np.where(block.side == 0, b, a) if interior else b, size)
    moved = np.flatnonzero(labels != np.arange(size, dtype=np.int32)).astype(np.int32)
    return moved, labels[moved]


def components(blocks: Blocks, term: int, other: int | None = None, interior: bool = False) -> Array:
    """A label for each level, shared by those that rows connect between ``term`` and ``other``, by default the lead."""
    a, b = (np.concatenate(ends) for ends in zip(*blocks.ask(_link, term, other, interior)))
    return blocks.kind.link(a, b, blocks.layout.size)


def _ends(block: Block, term: int, labels: Array) -> tuple[Array, Array]:
    return labels.take(_anchors(block, term, True)), labels.take(block.kernels.codes[term])


def _arcs(block: Block, term: int, labels: Array) -> Array:
    tail, head = _ends(block, term, labels)
    cross = np.flatnonzero(tail != head)
    return np.unique(tail[cross].astype(np.int64) << 32 | head[cross])


def _cut(block: Block, term: int, labels: Array) -> int:
    tail, head = _ends(block, term, labels)
    return discard(block, tail != head)


def cut_pairs(blocks: Blocks, active: Array) -> int:
    """Drop the zeros that the lead effect separates with one other. Every lead level must have an interior row.

    Interior rows tie levels both ways and a zero one way, so a zero between strong components is separated.
    """
    layout, dropped = blocks.layout, 0
    for k in layout.constants if layout.lead_constant else ():
        labels, span = components(blocks, k, interior=True), layout.terms[k].span
        present = labels[span][active[span]]
        if not present.size or (present == present[0]).all():
            continue
        arcs = np.concatenate(blocks.ask(_arcs, k, labels))
        ends = (arcs >> 32).astype(np.int32), (arcs & 2**32 - 1).astype(np.int32)
        graph = sparse.csr_array((np.ones(len(arcs), bool), ends), (layout.size, layout.size))
        strong = csgraph.connected_components(graph, connection="strong")[1]
        if (strong[ends[0]] != strong[ends[1]]).any():
            dropped += sum(blocks.run(_cut, k, strong[labels]))
    return dropped


def active_levels(blocks: Blocks) -> Array:
    """Which levels still have rows."""
    return blocks.total(lambda block: block.kernels.tally(np.ones(len(block.rows)))) > 0
