"""The seam: blocks of rows that hold whole levels of the lead effect, and a map over them."""

from __future__ import annotations

import copy
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from .. import _kernels
from .._typing import Array
from .source import Layout, Source, pick
from .threads import default_threads, in_threads

# About this many rows keep a block's vectors in the cache, and still dwarf the cost of a call.
_BLOCK_ROWS = 120_000

Pick = Callable[["Block"], Array]


class Block:
    """Some rows of a source, sorted by the lead effect.

    Operations rebind attributes and never write into an array that they found, so a shallow copy is independent.
    """

    # Set by the operations that need them; their last axis runs over rows.
    x: Array
    eta: Array
    mean: Array
    score: Array
    step: Array
    side: Array
    work: Array
    parked: Array
    _CARRIED = ("x", "side", "prior", "eta", "parked")

    def __init__(self, source: Source, layout: Layout, rows: Array, key: int, kind: type[_kernels.Kernels]) -> None:
        self.source, self.layout, self.rows, self.kind, self.key = source, layout, rows, kind, key
        self.notes: dict[str, Any] = {}
        self.ascending = bool((rows[1:] > rows[:-1]).all())
        at = self._index()
        codes = np.empty((len(layout.terms), len(rows)), dtype=np.int32)
        for k, term in enumerate(layout.terms):
            np.add(source.effects[term.effect].codes[at], term.span.start, out=codes[k])
        lead = np.zeros(len(rows), np.int32) if layout.lead is None else source.effects[layout.lead].codes[at]
        self._arrange(lead, codes, np.array(source.y[at]))
        self.prior = pick(source.weights, rows)

    def _index(self) -> Array | slice:
        """The rows, as a slice if they are consecutive, which is much faster to read."""
        rows = self.rows
        return slice(rows[0], rows[-1] + 1) if self.ascending and len(rows) and rows[-1] - rows[0] < len(rows) else rows

    def _arrange(self, lead: Array, codes: Array, y: Array) -> None:
        source, layout, rows = self.source, self.layout, self.rows
        first = np.flatnonzero(np.r_[True, lead[1:] != lead[:-1]][: len(rows)])
        basis = np.empty((0, len(rows))) if layout.lead is None else pick(source.effects[layout.lead].basis, rows)
        bases = [(source.effects[term.effect].basis, term.column) for term in layout.terms]
        values = None
        if any(b is not None for b, _ in bases):
            values = np.array([np.ones(len(rows)) if b is None else b[column][rows] for b, column in bases])
        self.kernels = self.kind(np.append(first, len(rows)).astype(np.int64), codes, layout.size, values, basis)
        self.levels, self.y = lead[first], y

    def keep(self, mask: Array) -> None:
        """Drop the other rows."""
        if mask.all():
            return
        kept = np.flatnonzero(mask)
        lead, self.rows = np.repeat(self.levels, self.kernels.lengths)[kept], self.rows[kept]
        self._arrange(lead, np.take(self.kernels.codes, kept, axis=1), self.y[kept])
        for name in self._CARRIED:
            if hasattr(self, name):
                setattr(self, name, pick(getattr(self, name), kept))

    def weigh(self, weights: Array) -> None:
        """Set the weights of the projections."""
        self.kernels = self.kernels.weighted(weights)

    def times_prior(self, values: Array) -> Array:
        """``values`` times the prior weights."""
        return values if self.prior is None else values * self.prior

    def prior_or_ones(self) -> Array:
        """The prior weight of each row."""
        return self.times_prior(np.ones(len(self.rows)))

    def offset(self) -> Array:
        """The offset of each row."""
        return np.zeros(len(self.rows)) if self.source.offset is None else self.source.offset[self.rows]

    def freq(self) -> Array:
        """How many observations each row stands for."""
        return np.ones(len(self.rows)) if self.source.freq is None else self.source.freq[self.rows]

    def raw(self, columns: Sequence[int]) -> Array:
        """Regressors as given."""
        out, at = np.empty((len(columns), len(self.rows))), self._index()
        for row, j in zip(out, columns):
            row[:] = self.source.x[j][at]
        return out

    def park(self) -> None:
        """Set the regressors aside."""
        self.parked, self.x = self.x, self.x[:0]

    def unpark(self) -> None:
        """Bring the regressors back."""
        self.x = self.__dict__.pop("parked")

    def forget(self, *names: str) -> None:
        """Free working vectors."""
        for name in names:
            self.__dict__.pop(name, None)

    def note(self, **values: Any) -> None:
        """Keep an operation's private state."""
        self.notes = {**self.notes, **values}


def _accumulate(total: Any, part: Any, own: bool) -> Any:
    if isinstance(total, tuple):
        return tuple(_accumulate(a, b, own) for a, b in zip(total, part))
    return operator.iadd(total, part) if own else total + part


def add(parts: Iterable[Any]) -> Any:
    """The sum of the blocks' results, item by item if they are tuples."""
    parts = iter(parts)
    total = next(parts)
    for k, part in enumerate(parts):
        total = _accumulate(total, part, own=k > 0)
    return total


class Blocks:
    """Blocks in this process, mapped over by threads. Results come in block order, so sums repeat to the bit."""

    def __init__(self, items: list[Block], layout: Layout, threads: int = 1) -> None:
        self.items, self.layout, self.threads = items, layout, threads

    @classmethod
    def split(cls, source: Source, threads: int | None = None, layout: Layout | None = None, first: int = 0) -> Blocks:
        """Sort the rows by the lead effect, and cut them between its levels. The blocks' keys run from ``first``."""
        rows, layout, threads = len(source.y), layout or Layout.of(source.effects), threads or default_threads()
        # Every block returns a vector over levels, so many levels call for few blocks.
        count = max(
            rows * int(np.clip(len(source.x), 8, 120)) // (8 * _BLOCK_ROWS), min(3 * rows // _BLOCK_ROWS, threads)
        )
        count = min(count, max(rows // (4 * layout.size + 1), threads)) or 1
        count -= count % threads if count > threads else 0
        order, cuts = np.arange(rows), np.arange(1, count) * rows // count
        if layout.lead is not None:
            lead = source.effects[layout.lead].codes
            if (lead[1:] < lead[:-1]).any():
                order |= lead.astype(np.int64) << 32
                order.sort()
                cuts = np.searchsorted(order, order[cuts] >> 32 << 32)
                order &= 2**32 - 1
            else:
                cuts = np.searchsorted(lead, lead[cuts])
        kind = _kernels.choose(rows)
        parts = list(enumerate(np.split(order, np.unique(cuts[cuts > 0])), first))
        return cls(
            in_threads(lambda part: Block(source, layout, part[1], part[0], kind), parts, threads), layout, threads
        )

    def ask(self, operation: Callable[..., Any], *arguments: Any) -> list[Any]:
        """Each block's result of an operation that leaves it unchanged."""
        return in_threads(lambda block: operation(block, *arguments), self.items, self.threads)

    def run(self, operation: Callable[..., Any], *arguments: Any) -> list[Any]:
        """Each block's result of an operation that changes it."""
        return self.ask(operation, *arguments)

    def total(self, operation: Callable[..., Any], *arguments: Any) -> Any:
        """The sum over blocks of an operation that leaves them unchanged."""
        # Each thread sums a fixed share as it goes, so that few vectors over levels exist at once.
        count, threads = len(self.items), min(self.threads, len(self.items))
        shares = [self.items[k * count // threads : (k + 1) * count // threads] for k in range(threads)]
        return add(in_threads(lambda share: add(operation(block, *arguments) for block in share), shares, threads))

    def fork(self) -> Blocks:
        """Blocks that share these arrays, and change independently."""
        return Blocks([copy.copy(block) for block in self.items], self.layout, self.threads)

    @property
    def kind(self) -> type[_kernels.Kernels]:
        """The kernels for work in this process."""
        return self.items[0].kind if self.items else _kernels.Kernels

    def count(self) -> int:
        """The number of rows."""
        return self.total(lambda block: len(block.rows))

    def collect(self, values: Pick) -> Array:
        """The blocks' values in the order of the source, and zero on rows that have left. In memory only."""
        first = in_threads(values, self.items[:1], 1)[0]
        out = np.zeros((*first.shape[:-1], len(self.items[0].source.y)), first.dtype)

        def put(block: Block) -> None:
            out[..., block.rows] = first if block is self.items[0] else values(block)

        self.ask(put)
        return out
