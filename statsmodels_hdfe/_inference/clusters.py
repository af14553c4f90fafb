"""Sums of scores within clusters, block by block."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from .._data.labels import sort_order
from .._solver.blocks import Block, Blocks
from .._solver.loadings import BlockColumns
from .._solver.per_block import PerBlock, add
from .._solver.source import Layout
from .._typing import Array
from ..exceptions import SizeError

# A table over all codes beats sorting the ones that occur, up to this many codes for each row.
_CODES_PER_ROW = 4
# Up to this many columns are summed one by one, and more by a sparse product.
_FEW_COLUMNS = 4
# The most combinations of ways that a 64-bit code can number.
_MOST_CODES = 2**62
# So many rows nearly always show that an effect is not nested in the clusters.
_GLANCE = 2000


@dataclass(frozen=True)
class Way:
    """One way of clustering: an absorbed effect, codes for the source's rows, or labels that the blocks hold."""

    name: str
    size: int
    effect: int | None = None
    codes: Array | None = None
    levels: pd.Index = None

    def source_codes(self, block: Block) -> Array:
        """The cluster of each row of the block's source."""
        if self.effect is not None:
            return block.source.effects[self.effect].codes
        return block.origin.labels[self.name] if self.codes is None else self.codes

    def totals(self, values: Array) -> tuple[Array, pd.Index]:
        """The sums of the source's rows of ``values`` in each cluster, and the clusters' labels, sorted."""
        present, sums = sum_by(np.asarray(self.codes), self.size, values.T)
        order = sort_order(self.levels[present])
        return sums.T[order], self.levels[present[order]]

    def leads(self, layout: Layout) -> bool:
        """Whether the clusters are the lead effect's levels, and so lie within blocks."""
        return self.effect is not None and self.effect == layout.lead


def _renumber(codes: Array, size: int) -> tuple[Array, Array]:
    """The codes that occur, and the position of each row's among them."""
    if size > _CODES_PER_ROW * len(codes):
        return np.unique(codes, return_inverse=True)
    occurs = np.bincount(codes, minlength=size) > 0
    return np.flatnonzero(occurs), codes if occurs.all() else (np.cumsum(occurs) - 1).take(codes)


def sum_by(codes: Array, size: int, values: Array) -> tuple[Array, Array]:
    """The codes that occur, and the sum of each row of ``values`` for each."""
    present, codes = _renumber(codes, size)
    if len(values) <= _FEW_COLUMNS or values.flags.c_contiguous:
        return present, np.reshape([np.bincount(codes, v, len(present)) for v in values], (len(values), len(present)))
    layout = codes, np.arange(len(codes) + 1)
    return present, (sparse.csc_array((np.ones(len(codes)), *layout), (len(present), len(codes))) @ values.T).T


def block_sums(block: Block, columns: BlockColumns, codes: Array, size: int) -> tuple[Array, Array]:
    """The codes that occur among the block's rows, and the sum of each column for each."""
    kernels = block.kernels
    own = codes[kernels.starts[:-1]]
    whole_groups = bool((kernels.spread(own) == codes).all())
    present, places = _renumber(own if whole_groups else codes, size)
    out, first = np.zeros((len(present), len(columns))), 0
    for values in columns.group_sums() if whole_groups else (values for _, values in columns.tiles()):
        found, sums = sum_by(places[first : first + values.shape[1]], len(present), values)
        out[found] += sums.T
        first += values.shape[1]
    return present, out.T


def merged_sums(parts: Sequence[tuple[Array, Array]], size: int) -> tuple[Array, Array]:
    """The sums of the blocks' sums."""
    if len(parts) == 1:
        return parts[0]
    return sum_by(np.concatenate([codes for codes, _ in parts]), size, np.vstack([sums.T for _, sums in parts]).T)


def combinations_of(ways: Sequence[Way]) -> float:
    """How many clusters the intersection of these ways can have."""
    return float(np.prod([float(way.size) for way in ways]))


def _codes(block: Block, ways: Sequence[Way]) -> Array:
    codes = np.zeros(block.count, np.int64)
    for way in ways:
        codes = codes * way.size + way.source_codes(block)[block.index]
    return codes


def _sums_within_groups(block: Block, columns: BlockColumns, ways: Sequence[Way]) -> Iterator[Array]:
    """The sums of the clusters of an intersection with the lead effect, as soon as each is complete."""
    if len(ways) == 1:
        yield from columns.group_sums()
        return
    codes, size = _codes(block, ways), int(combinations_of(ways))
    parts: list[tuple[Array, Array]] = []
    for rows, values in columns.tiles():
        parts = [merged_sums([*parts, sum_by(codes[rows], size, values)], size)]
        if rows.stop in block.kernels.starts:
            yield parts.pop()[1]


def _partial_sums(block: Block, columns: BlockColumns, subsets: Sequence[Sequence[Way]]) -> list[tuple[Array, Array]]:
    """For each intersection of ways, its count and meat if it lies within blocks, and else its codes and sums."""
    columns, parts = columns.cached() if len(subsets) > 1 else columns, []
    for ways in subsets:
        if any(way.leads(block.layout) for way in ways):
            sums = _sums_within_groups(block, columns, ways)
            parts.append(add((np.array(s.shape[1]), block.kernels.gram(s, np.ones(s.shape[1]))) for s in sums))
        else:
            parts.append(block_sums(block, columns, _codes(block, ways), int(combinations_of(ways))))
    return parts


def _compact(ways: Sequence[Way], blocks: Blocks) -> list[Way]:
    """The intersection of ways as one, when the product of their sizes would overflow. In memory only."""
    if not blocks.in_memory:
        raise SizeError("These ways of clustering have too many combinations. Use fewer.")
    block = blocks.items[0]
    codes = np.unique(np.column_stack([way.source_codes(block) for way in ways]), axis=0, return_inverse=True)[1]
    return [Way("", int(codes.max()) + 1, codes=codes.ravel())]


def cluster_meats(
    blocks: Blocks, scores: PerBlock[BlockColumns], subsets: Sequence[Sequence[Way]]
) -> list[tuple[int, Array]]:
    """For each intersection of ways, the number of clusters and the sum of their scores' outer products."""
    subsets = [ways if combinations_of(ways) < _MOST_CODES else _compact(ways, blocks) for ways in subsets]
    meats = []
    for ways, parts in zip(subsets, zip(*blocks.ask(_partial_sums, scores, subsets))):
        if any(way.leads(blocks.layout) for way in ways):
            count, meat = add(parts)
            meats.append((int(count), meat))
        else:
            present, sums = merged_sums(parts, int(combinations_of(ways)))
            meats.append((len(present), sums @ sums.T))
    return meats


def count_unlabelled(blocks: Blocks, way: Way) -> int:
    """The rows that have no cluster."""
    return blocks.total(lambda block: int((way.source_codes(block)[block.index] < 0).sum()))


def _cluster_range(block: Block, way: Way, term: int) -> tuple[Array, Array]:
    """The least and the greatest cluster of each of a term's levels."""
    span, codes = block.layout.terms[term].span, block.kernels.codes[term]
    # Blocks may number the lead's levels apart.
    clusters = way.source_codes(block)[block.index].astype(np.int64)
    clusters += way.leads(block.layout) * block.key << 32
    low, high = np.full(span.stop - span.start, _MOST_CODES), np.full(span.stop - span.start, -1)
    np.minimum.at(low, codes - span.start, clusters)
    np.maximum.at(high, codes - span.start, clusters)
    return low, high


def _plainly_crossed(block: Block, way: Way, term: int) -> bool:
    """Whether a glance finds one of the term's levels in two clusters."""
    codes = block.kernels.codes[term, :_GLANCE]
    order = np.argsort(codes)
    clusters = way.source_codes(block)[block.positions(order)]
    return bool(((np.diff(codes[order]) == 0) & (clusters[1:] != clusters[:-1])).any())


def _lead_is_nested(block: Block, way: Way) -> bool:
    kernels, clusters = block.kernels, way.source_codes(block)[block.index]
    return bool((kernels.spread(clusters[kernels.starts[:-1]]) == clusters).all())


def _is_nested(blocks: Blocks, way: Way, term: int) -> bool:
    if any(blocks.ask(_plainly_crossed, way, term)):
        return False
    lows, highs = zip(*blocks.ask(_cluster_range, way, term))
    return bool((np.min(lows, axis=0) >= np.max(highs, axis=0)).all())


def nested(blocks: Blocks, way: Way, clusters: int) -> set[int]:
    """The effects whose every level lies within one of so many clusters. One with fewer levels than that cannot."""
    layout = blocks.layout
    large = [(k, term.effect) for k, term in enumerate(layout.terms) if term.span.stop - term.span.start >= clusters]
    found = {effect for k, effect in large if effect == way.effect or _is_nested(blocks, way, k)}
    if layout.lead is not None and (way.leads(layout) or all(blocks.ask(_lead_is_nested, way))):
        found.add(layout.lead)
    return found
