"""Blocks of rows that hold whole levels of the lead effect. A block never changes; dropping rows makes a new one."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from .. import _kernels
from .._kernels import Kernels, WeightedKernels
from .._kernels.lazy import lazy
from .._typing import Array
from .per_block import PerBlock, Threads
from .regressors import Regressors
from .source import Layout, Source, pick, take_rows
from .threads import default_threads, in_threads

# About this many rows keep a block's vectors in the last cache, and dwarf the cost of a call.
_BLOCK_ROWS = 240_000
# With so many blocks for each thread they grow instead, up to the second number. NumPy asks for huge pages from 4 MB
# on, and a fit of that size would otherwise spend a quarter of its time on page faults.
_ENOUGH_BLOCKS, _LARGE_BLOCK_ROWS = 6, 800_000
# That is for up to 8 dense regressors. Blocks shrink in proportion to more, until the calls would begin to cost.
_USUAL_REGRESSORS, _MOST_REGRESSORS = 8, 120
# Every block returns a vector over levels, so it should have several rows for each.
_ROWS_PER_LEVEL = 4


@dataclass(frozen=True)
class Origin:
    """How a source that is one partition of the data relates to the whole. The defaults are for all of it.

    Attributes
    ----------
    first_key : int
        The key of its first block.
    first_level : int
        What to add to its codes of the lead effect, to number them as in the whole data.
    labels : mapping
        From the name of a way of clustering to each row's cluster.
    """

    first_key: int = 0
    first_level: int = 0
    labels: Mapping[str, Array] = field(default_factory=dict)


@dataclass(frozen=True)
class Block:
    """Some rows of a source, sorted by the lead effect.

    Attributes
    ----------
    source, origin, layout
        What the rows are taken from, and where the effects' coefficients lie.
    key : int
        A number that no other block of the data has.
    index : ndarray or slice
        What takes the block's rows from an array over the source's. It is a slice if they are consecutive.
    levels : ndarray
        The lead effect's code for each group of rows.
    y, prior : ndarray
        Each row's outcome, and its prior weight if there are weights.
    kernels : Kernels
        The passes over these rows.
    """

    source: Source
    origin: Origin
    layout: Layout
    key: int
    index: Array | slice
    levels: Array
    y: Array
    prior: Array | None
    kernels: Kernels

    @classmethod
    def of(
        cls, source: Source, origin: Origin, layout: Layout, key: int, at: Array | slice, kind: type[Kernels]
    ) -> Block:
        """The block of these rows, which must be sorted by the lead effect."""
        rows = at.stop - at.start if isinstance(at, slice) else len(at)
        codes = np.empty((len(layout.terms), rows), dtype=np.int32)
        for k, term in enumerate(layout.terms):
            np.add(source.effects[term.effect].codes[at], term.span.start, out=codes[k])
        bases, values = [(source.effects[term.effect].basis, term.column) for term in layout.terms], None
        if any(basis is not None for basis, _ in bases):
            values = np.array([np.ones(rows) if basis is None else basis[k][at] for basis, k in bases])
        slopes = np.empty((0, rows))
        if layout.lead is None:
            lead = np.zeros(rows, np.int32)
        else:
            effect = source.effects[layout.lead]
            lead = effect.codes[at]
            slopes = slopes if effect.basis is None else take_rows(effect.basis[effect.intercept :], at)
        starts = _group_starts(lead)
        kernels = kind(starts, codes, layout.size, values, layout.lead_constant, slopes)
        y, prior = np.ascontiguousarray(source.y[at]), pick(source.weights, at)
        return cls(source, origin, layout, key, at, lead[starts[:-1]], y, prior, kernels)

    @property
    def count(self) -> int:
        """The number of rows."""
        return self.kernels.rows

    @lazy
    def rows(self) -> Array:
        """The position of each row in the source."""
        return np.arange(self.index.start, self.index.stop) if isinstance(self.index, slice) else self.index

    def positions(self, chosen: Array) -> Array:
        """The same for the rows at these places in the block."""
        return chosen + self.index.start if isinstance(self.index, slice) else self.index[chosen]

    def take(self, mask: Array) -> Block:
        """The block of the rows in ``mask``."""
        if mask.all():
            return self
        old, kept = self.kernels, np.flatnonzero(mask)
        starts = np.searchsorted(kept, old.starts)
        present = starts[1:] > starts[:-1]
        codes, slopes = old.codes.take(kept, axis=1), old.slopes.take(kept, axis=1)
        starts = np.append(starts[:-1][present], len(kept))
        kernels = type(old)(starts, codes, old.size, pick(old.values, kept), old.constant, slopes)
        index, levels = as_index(self.positions(kept)), self.levels[present]
        return replace(self, index=index, levels=levels, y=self.y[kept], prior=pick(self.prior, kept), kernels=kernels)

    def times_prior(self, values: Array) -> Array:
        """``values`` times the prior weights."""
        return values if self.prior is None else values * self.prior

    def prior_or_ones(self) -> Array:
        """The prior weight of each row."""
        return np.ones(self.count) if self.prior is None else self.prior

    def offset(self) -> Array:
        """The offset of each row."""
        return np.zeros(self.count) if self.source.offset is None else take_rows(self.source.offset, self.index)

    def freq(self) -> Array:
        """How many observations each row stands for."""
        return np.ones(self.count) if self.source.freq is None else take_rows(self.source.freq, self.index)

    def regressors(self, columns: Array) -> Regressors:
        """These regressors as given, on the block's rows. The columns must ascend."""
        return self.source.x.select(columns).take(self.index)

    def prior_weighted(self) -> WeightedKernels:
        """The kernels under the prior weights."""
        return self.kernels.weighted(self.prior_or_ones())

    def unweighted(self) -> WeightedKernels:
        """The kernels with a weight of 1 on every row."""
        return self.kernels.weighted(np.ones(self.count))


def as_index(rows: Array) -> Array | slice:
    """The rows, as a slice if they are consecutive, which is much faster to read."""
    consecutive = len(rows) and rows[-1] - rows[0] == len(rows) - 1 and (rows[1:] > rows[:-1]).all()
    return slice(rows[0], rows[-1] + 1) if consecutive else rows


def _group_starts(lead: Array) -> Array:
    first = np.flatnonzero(np.r_[True, lead[1:] != lead[:-1]][: len(lead)])
    return np.append(first, len(lead)).astype(np.int64)


def _block_count(rows: int, regressors: int, levels: int, threads: int) -> int:
    work = rows * int(np.clip(regressors, _USUAL_REGRESSORS, _MOST_REGRESSORS)) // _USUAL_REGRESSORS
    for_cache = min(work // _BLOCK_ROWS, max(work // _LARGE_BLOCK_ROWS, _ENOUGH_BLOCKS * threads))
    for_threads = min(6 * rows // _BLOCK_ROWS, threads)  # A sixth of a block is worth a thread.
    count = min(max(for_cache, for_threads), max(rows // (_ROWS_PER_LEVEL * levels + 1), threads)) or 1
    return count - count % threads if count > threads else count


def _cut_rows(source: Source, layout: Layout, count: int) -> Sequence[Array | slice]:
    """The rows in the order of the lead effect, cut between its levels into about ``count`` parts."""
    rows = len(source.y)
    cuts = np.arange(1, count) * rows // count
    if layout.lead is not None:
        lead = source.effects[layout.lead].codes
        if (lead[1:] < lead[:-1]).any():
            # Sorting the level and the row as one number is stable, and much faster than an argsort.
            order = np.arange(rows)
            order |= lead.astype(np.int64) << 32
            order.sort()
            cuts = np.searchsorted(order, order[cuts] >> 32 << 32)
            order &= 2**32 - 1
            return np.split(order, np.unique(cuts[cuts > 0]))
        cuts = np.searchsorted(lead, lead[cuts])
    return list(itertools.starmap(slice, itertools.pairwise([0, *np.unique(cuts[cuts > 0]).tolist(), rows])))


@dataclass(frozen=True, eq=False)
class Blocks(PerBlock[Block]):
    """All the blocks, wherever they live.

    Attributes
    ----------
    layout : Layout
        Where the effects' coefficients lie.
    count : int
        The number of rows.
    kind : type
        The kernels for work on vectors over levels, in this process.
    """

    layout: Layout
    count: int
    kind: type[Kernels]

    @classmethod
    def split(
        cls, source: Source, threads: int | None = None, layout: Layout | None = None, origin: Origin | None = None
    ) -> Blocks:
        """Sort the rows by the lead effect, and cut them between its levels."""
        rows, layout, threads = len(source.y), layout or Layout.of(source.effects), threads or default_threads()
        origin, kind = origin or Origin(), _kernels.choose(rows, sum(effect.width for effect in source.effects))
        parts = _cut_rows(source, layout, _block_count(rows, len(source.x.dense), layout.size, threads))
        keyed = list(enumerate(parts, origin.first_key))
        items = in_threads(lambda part: Block.of(source, origin, layout, part[0], part[1], kind), keyed, threads)
        return cls(Threads(len(items), threads), items, layout, rows, kind)

    @property
    def in_memory(self) -> bool:
        """Whether the blocks live in this process."""
        return isinstance(self.engine, Threads)

    @property
    def threads(self) -> int:
        """The threads that are worth starting for work on all rows in this process."""
        return min(self.engine.threads, self.engine.blocks) if isinstance(self.engine, Threads) else 1

    def replaced(self, blocks: PerBlock[Block], count: int | None = None) -> Blocks:
        """Other blocks with the same layout, and as many rows unless ``count`` says otherwise."""
        return replace(self, handle=blocks.handle, count=self.count if count is None else count)

    def collect(self, operation: Callable[..., Array], *arguments: object) -> Array:
        """The blocks' results, whose last axis runs over their rows, in the order of the source. In memory only.

        Rows that have been dropped get zero.
        """
        return self.assemble(self.map(operation, *arguments))

    def assemble(self, values: PerBlock[Array]) -> Array:
        """As :meth:`collect`, for values that exist already."""
        first, rows = values.items[0], len(self.items[0].source.y)
        whole = sum(block.count for block in self.items) == rows
        out = (np.empty if whole else np.zeros)((*first.shape[:-1], rows), first.dtype)

        def put(block: Block, own: Array) -> None:
            out[..., block.index] = own

        self.ask(put, values)
        return out

    def distribute(self, values: Array) -> PerBlock[Array]:
        """The inverse of :meth:`assemble`."""
        return self.map(lambda block: take_rows(values, block.index))
