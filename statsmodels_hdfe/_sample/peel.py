"""Drop singletons, and levels whose rows all lie on one boundary, until none is left."""

from __future__ import annotations

import numpy as np

from .._solver.blocks import Block, Blocks, add
from .._typing import Array

# After so many rounds, an index from levels to rows beats a pass over all rows.
_INDEX_AFTER = 8


def discard(block: Block, mask: Array) -> int:
    """Drop these rows and remember them: those on a boundary as separated, the others as singletons."""
    if mask.any():
        block.note(gone=(*block.notes.get("gone", ()), (block.rows[mask], block.side[mask] != 0)))
        block.keep(~mask)
    return int(mask.sum())


def gone(block: Block) -> tuple[Array, Array]:
    """The rows dropped so far, and which of them are separated."""
    rows, separated = zip((np.zeros(0, np.int64), np.zeros(0, bool)), *block.notes.get("gone", ()))
    return np.concatenate(rows), np.concatenate(separated)


def _ranges(starts: Array, chosen: Array) -> Array:
    """All positions from starts[k] up to starts[k + 1], for the chosen k."""
    lengths = starts[chosen + 1] - starts[chosen]
    return np.arange(lengths.sum()) + np.repeat(starts[chosen] - np.cumsum(lengths) + lengths, lengths)


def _doomed(tallies: Array, boundaries: bool, singletons: bool) -> Array:
    size, tilt = tallies
    return (size > 0) & (boundaries & (np.abs(tilt) == size) | singletons & (size == 1))


class _Peeler:
    """One block's part. A level's tallies are its rows, a repeated row counting twice, and the sum of their sides."""

    def __init__(self, block: Block, rule: tuple[bool, bool]) -> None:
        self.kernels, self.rule, self.rounds = block.kernels, rule, 0
        self.side, self.size = block.side, None if block.source.freq is None else 1.0 + (block.freq() > 1)
        tilt = (
            None if not block.side.any() else block.side.astype(float) if self.size is None else self.size * block.side
        )
        self.codes = [block.kernels.codes[k] for k in block.layout.constants]
        self.alive = np.ones(len(block.rows), bool)
        sizes = self.kernels.lengths if self.size is None else self.kernels.group_sum(self.size)
        self.groups = (
            np.array([sizes, 0.0 * sizes if tilt is None else self.kernels.group_sum(tilt)])
            if block.layout.lead_constant
            else None
        )
        counts = self.kernels.counts() if self.size is None else self.kernels.tally(self.size)
        self.tallies = np.array([counts, 0 * counts if tilt is None else self.kernels.tally(tilt)])
        self.index: list[tuple[Array, Array]] = []

    def _counts(self, rows: Array) -> tuple[Array, Array]:
        size = np.ones(len(rows)) if self.size is None else self.size[rows]
        return size, size * self.side[rows]

    def _rows_of(self, levels: Array) -> Array:
        if not levels.size:
            return levels
        if self.rounds <= _INDEX_AFTER:
            flags, hit = np.zeros(self.kernels.size, bool), np.zeros(len(self.alive), bool)
            flags[levels] = True
            for codes in self.codes:
                hit |= flags.take(codes)
            return np.flatnonzero(hit & self.alive)
        if not self.index:
            self.index = [
                (np.argsort(codes), np.r_[0, np.cumsum(np.bincount(codes, minlength=self.kernels.size))])
                for codes in self.codes
            ]
        rows = np.unique(np.concatenate([order[_ranges(starts, levels)] for order, starts in self.index]))
        return rows[self.alive[rows]]

    def round(self, levels: Array) -> tuple[Array, Array]:
        """Drop these levels' rows and the lead levels that this dooms. Returns the levels touched and their losses."""
        self.rounds += 1
        rows, starts = self._rows_of(levels), self.kernels.starts
        self.alive[rows] = False
        if self.groups is not None:
            touched = np.searchsorted(starts, rows, "right") - 1
            for tally, counts in zip(self.groups, self._counts(rows)):
                np.subtract.at(tally, touched, counts)
            if self.rounds == 1:
                doomed = np.flatnonzero(_doomed(self.groups, *self.rule))
            else:
                doomed = np.unique(touched[_doomed(self.groups[:, touched], *self.rule)])
            more = _ranges(starts, doomed)
            rows = np.concatenate([rows, more[self.alive[more]]])
            self.alive[more] = False
        codes = np.concatenate([np.zeros(0, np.int32), *(codes[rows] for codes in self.codes)])
        if len(codes) < self.kernels.size // 8:
            touched, codes = np.unique(codes, return_inverse=True)
        else:
            touched = np.arange(self.kernels.size)
        losses = [np.bincount(codes, np.tile(v, len(self.codes)), len(touched)) for v in self._counts(rows)]
        hit = losses[0] > 0
        return touched[hit], np.array(losses)[:, hit]


def _open(block: Block, rule: tuple[bool, bool]) -> Array:
    block.note(peeler=_Peeler(block, rule))
    tallies = block.notes["peeler"].tallies.copy()
    for k, term in enumerate(block.layout.terms):
        tallies[:, term.span] *= k in block.layout.constants
    return tallies


def _round(block: Block, levels: Array) -> tuple[Array, Array]:
    return block.notes["peeler"].round(levels)


def _close(block: Block) -> int:
    alive = block.notes["peeler"].alive
    block.note(peeler=None)
    return discard(block, ~alive)


def peel(blocks: Blocks, boundaries: bool, singletons: bool) -> int:
    """Peel to a fixed point, and return the number of rows dropped."""
    if not (blocks.layout.intercepts and (boundaries or singletons)):
        return 0
    tallies = add(blocks.run(_open, (boundaries, singletons)))
    levels = np.flatnonzero(_doomed(tallies, boundaries, singletons))
    while True:
        parts = blocks.run(_round, levels)
        for touched, losses in parts:
            tallies[:, touched] -= losses
        levels = np.unique(np.concatenate([touched for touched, _ in parts]))
        levels = levels[_doomed(tallies[:, levels], boundaries, singletons)]
        if not levels.size:
            return sum(blocks.run(_close))
