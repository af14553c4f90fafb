"""Sums of scores within clusters, block by block."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from .._data.labels import sort_order
from .._solver.blocks import Block, Blocks, Pick, add
from .._typing import Array
from ..exceptions import SizeError


@dataclass(frozen=True)
class Way:
    """One way of clustering: an absorbed effect, codes for the source's rows, or labels that the blocks hold."""

    name: str
    size: int
    effect: int | None = None
    codes: Array | None = None
    levels: Any = None

    def source_codes(self, block: Block) -> Array:
        """The cluster of each row of the block's source."""
        if self.effect is not None:
            return block.source.effects[self.effect].codes
        return block.notes["labels"][self.name] if self.codes is None else self.codes

    def totals(self, values: Array) -> tuple[Array, Any]:
        """The sums of the source's rows of ``values`` in each cluster, and the clusters' labels, sorted."""
        present, sums = sum_by(np.asarray(self.codes), self.size, values.T)
        order = sort_order(self.levels[present])
        return sums.T[order], self.levels[present[order]]

    def leads(self, block: Block) -> bool:
        """Whether the clusters are the lead effect's levels, and so lie within blocks."""
        return self.effect is not None and self.effect == block.layout.lead


def sum_by(codes: Array, size: int, values: Array) -> tuple[Array, Array]:
    """The codes that occur, and the sum of each row of ``values`` for each."""
    if size <= 4 * len(codes):
        present = np.flatnonzero(np.bincount(codes, minlength=size))
        return present, np.array([np.bincount(codes, v, size)[present] for v in values]).reshape(
            len(values), len(present)
        )
    present, codes = np.unique(codes, return_inverse=True)
    rows = np.arange(len(codes) + 1)
    return present, (sparse.csc_array((np.ones(len(codes)), codes, rows), (len(present), len(codes))) @ values.T).T


def _partial_sums(block: Block, scores: Pick, subsets: Sequence[Sequence[Way]]) -> list[tuple[Any, Array]]:
    """For each intersection of ways, its count and meat if it lies within blocks, and else its codes and sums."""
    values, parts = scores(block), []
    for ways in subsets:
        local = any(way.leads(block) for way in ways)
        if local and len(ways) == 1:
            present = block.levels
            sums = np.array([block.kernels.group_sum(v) for v in values]).reshape(len(values), len(present))
        else:
            codes, size = np.zeros(len(block.rows), np.int64), 1
            for way in ways:
                codes, size = codes * way.size + way.source_codes(block)[block.rows], size * way.size
            present, sums = sum_by(codes, size, values)
        parts.append((len(present), np.einsum("ig,jg->ij", sums, sums)) if local else (present, sums))
    return parts


def _compact(ways: Sequence[Way], block: Block) -> list[Way]:
    """The intersection of ways as one, when the product of their sizes would overflow. In memory only."""
    if any(way.codes is None and way.effect is None for way in ways):
        raise SizeError("These ways of clustering have too many combinations. Use fewer.")
    codes = np.unique(np.column_stack([way.source_codes(block) for way in ways]), axis=0, return_inverse=True)[1]
    return [Way("", int(codes.max()) + 1, codes=codes.ravel())]


def cluster_meats(blocks: Blocks, scores: Pick, subsets: Sequence[Sequence[Way]]) -> list[tuple[int, Array]]:
    """For each intersection of ways, the number of clusters and the sum of their scores' outer products."""
    subsets = [s if np.prod([float(way.size) for way in s]) < 2**62 else _compact(s, blocks.items[0]) for s in subsets]
    meats = []
    for ways, parts in zip(subsets, zip(*blocks.ask(_partial_sums, scores, subsets))):
        if isinstance(parts[0][0], int):
            meats.append(add(parts))
            continue
        present, sums = parts[0]
        if len(parts) > 1:
            size = int(np.prod([way.size for way in ways]))
            present, sums = sum_by(np.concatenate([p for p, _ in parts]), size, np.hstack([s for _, s in parts]))
        meats.append((len(present), sums @ sums.T))
    return meats


def count_unlabelled(blocks: Blocks, way: Way) -> int:
    """The rows that have no cluster."""
    return blocks.total(lambda block, way: int((way.source_codes(block)[block.rows] < 0).sum()), way)


def _cluster_range(block: Block, way: Way) -> tuple[bool, Array, Array]:
    """Whether each lead level has one cluster, and the least and greatest cluster of every other level."""
    kernels, clusters = block.kernels, way.source_codes(block)[block.rows].astype(np.int64)
    within = bool((kernels.spread(clusters[kernels.starts[:-1]]) == clusters).all())
    clusters += way.leads(block) * block.key << 32  # Blocks may number the lead's levels apart.
    low, high = np.full(kernels.size, 2**62), np.full(kernels.size, -1)
    for codes in kernels.codes:
        # A few rows nearly always show that an effect is not nested.
        for rows in (slice(2000), slice(None)):
            np.minimum.at(low, codes[rows], clusters[rows])
            np.maximum.at(high, codes[rows], clusters[rows])
            if (low[codes[rows]] < high[codes[rows]]).any():
                break
    return within, low, high


def nested(blocks: Blocks, way: Way) -> set[int]:
    """The effects whose every level lies within one cluster."""
    within, lows, highs = zip(*blocks.ask(_cluster_range, way))
    single = np.min(lows, axis=0) >= np.max(highs, axis=0)
    found = {term.effect for term in blocks.layout.terms if single[term.span].all()}
    return found | ({blocks.layout.lead} if all(within) and blocks.layout.lead is not None else set())
