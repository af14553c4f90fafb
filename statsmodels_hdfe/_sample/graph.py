"""Pairs of effects as graphs: their components, and the zeros that the pair separates."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from .._kernels.vectors import ranges
from .._solver.blocks import Block, Blocks
from .._solver.per_block import PerBlock
from .._typing import Array
from .workspace import Workspace

# So many rows for each level, plus a number, often connect them all. They are tried first if each level has the last.
_SAMPLE_ROWS, _SAMPLE_BASE, _SAMPLE_FROM = 24, 2000, 128


def _link(block: Block, term: int, other: int | None, side: Array | None, sample: int | None) -> tuple[Array, Array]:
    """Edges that join what the block's rows join. Given a ``sample``, only so many rows of the first block."""
    kernels, size = block.kernels, block.layout.size
    wanted = kernels.rows if sample is None else sample * (block.key == 0)
    groups = min(int(np.searchsorted(kernels.starts, wanted)), len(kernels.lengths))
    rows = kernels.starts[groups]
    if not rows:
        return np.zeros(0, np.int32), np.zeros(0, np.int32)
    if other is None:
        labels = kernels.link_within(term, groups, None if side is None else side[:rows] == 0)
    else:
        labels = kernels.link(kernels.codes[term, :rows], kernels.codes[other, :rows], size)
    moved = np.flatnonzero(labels != np.arange(size, dtype=np.int32)).astype(np.int32)
    return moved, labels[moved]


def components(
    blocks: Blocks, active: Array, term: int, other: int | None = None, side: PerBlock[Array] | None = None
) -> Array:
    """A label for each level, shared by those that rows connect between ``term`` and ``other``, by default the lead.

    Given the rows' sides, only interior rows connect a term with the lead.
    """
    layout = blocks.layout
    spans = [layout.terms[k].span for k in (term, other) if k is not None]
    levels = sum(span.stop - span.start for span in spans)
    for sample in (_SAMPLE_ROWS * levels + _SAMPLE_BASE, None) if blocks.count >= _SAMPLE_FROM * levels else (None,):
        a, b = (np.concatenate(ends) for ends in zip(*blocks.ask(_link, term, other, side, sample)))
        labels = blocks.kind.link(a, b, layout.size)
        if sample is not None:
            present = np.concatenate([labels[span][active[span]] for span in spans])
            if (present == present[:1]).all():
                break
    return labels


def _lead_labels(block: Block, term: int, labels: Array) -> Array:
    return labels.take(block.kernels.codes[term].take(block.kernels.starts[:-1]))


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


def _crossing(block: Block, side: Array, term: int, labels: Array) -> tuple[Array, Array, Array]:
    """The rows whose level has another label than that of their group's first interior row, and those two labels."""
    kernels = block.kernels
    groups = kernels.mixed_groups(term, labels)
    rows, lengths = ranges(kernels.starts, groups), kernels.lengths[groups]
    head, inside = labels[kernels.codes[term][rows]], np.flatnonzero(side[rows] == 0)
    tail = np.repeat(head[inside[np.searchsorted(inside, np.cumsum(lengths) - lengths)]], lengths)
    cross = np.flatnonzero(tail != head)
    return rows[cross], tail[cross], head[cross]


def _arcs(block: Block, side: Array, term: int, labels: Array) -> Array:
    _, tail, head = _crossing(block, side, term, labels)
    return tail.astype(np.int64) << 32 | head


def _within(block: Block, side: Array, term: int, labels: Array) -> Array:
    keep = np.ones(len(side), bool)
    keep[_crossing(block, side, term, labels)[0]] = False
    return keep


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
        if not arcs.size:
            continue
        ends = (arcs >> 32).astype(np.int32), (arcs & 2**32 - 1).astype(np.int32)
        graph = sparse.csr_array((np.ones(len(arcs), bool), ends), (layout.size, layout.size))
        strong = csgraph.connected_components(graph, connection="strong")[1]
        if (strong[ends[0]] != strong[ends[1]]).any():
            dropped += work.keep(work.blocks.map(_within, work.side, k, strong[labels]))
    return dropped


def active_levels(blocks: Blocks) -> Array:
    """Which levels still have rows."""
    return blocks.total(lambda block: block.kernels.counts) > 0
