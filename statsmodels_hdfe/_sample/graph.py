"""Pairs of effects as graphs: their components, and the zeros that the pair separates."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from .._solver.blocks import Block, Blocks
from .._typing import Array
from .peel import discard


def _anchors(block: Block, term: int, interior: bool, groups: int | None = None) -> Array:
    """For the rows of the first ``groups``, the level of the group's first row, or of its first interior row."""
    starts = block.kernels.starts[: None if groups is None else groups + 1]
    first = starts[:-1]
    if interior:
        inside = np.flatnonzero(block.side[: starts[-1]] == 0)
        first = inside[np.searchsorted(inside, first)]
    return np.repeat(block.kernels.codes[term][first], np.diff(starts))


def _link(block: Block, term: int, other: int | None, interior: bool, sample: bool) -> tuple[Array, Array]:
    """Edges that join what the block's rows join. With ``sample``, only the leading rows of the first block."""
    kernels, size = block.kernels, block.layout.size
    wanted = kernels.rows if not sample else 16 * size * (block.key == 0)
    groups = min(int(np.searchsorted(kernels.starts, wanted)), len(kernels.lengths))
    a = kernels.codes[term, : kernels.starts[groups]]
    if not len(a):
        return a, a
    b = _anchors(block, term, interior, groups) if other is None else kernels.codes[other, : len(a)]
    labels = kernels.link(a, np.where(block.side[: len(a)] == 0, b, a) if interior else b, size)
    moved = np.flatnonzero(labels != np.arange(size, dtype=np.int32)).astype(np.int32)
    return moved, labels[moved]


def components(blocks: Blocks, active: Array, term: int, other: int | None = None, interior: bool = False) -> Array:
    """A label for each level, shared by those that rows connect between ``term`` and ``other``, by default the lead."""
    layout = blocks.layout
    # A few rows often connect every active level, and then the rest need not be read.
    for sample in (True, False)[128 * layout.size > blocks.count() :]:
        a, b = (np.concatenate(ends) for ends in zip(*blocks.ask(_link, term, other, interior, sample)))
        labels = blocks.kind.link(a, b, layout.size)
        present = np.concatenate(
            [labels[t.span][active[t.span]] for k, t in enumerate(layout.terms) if k in (term, other)]
        )
        if (present == present[:1]).all():
            break
    return labels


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
        labels, span = components(blocks, active, k, interior=True), layout.terms[k].span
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
    return blocks.total(lambda block: block.kernels.counts()) > 0
