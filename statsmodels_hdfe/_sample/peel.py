"""Drop singletons, and levels whose rows all lie on one boundary, until none is left."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._kernels.vectors import ranges
from .._solver.blocks import Block
from .._solver.per_block import add
from .._typing import Array
from .workspace import Workspace

# After so many rounds, an index from levels to rows beats a pass over all rows.
_INDEX_AFTER = 8
# With this many levels for each row that goes, sorting those rows' levels beats a vector over all levels.
_SORT_BELOW = 8
# If one row in so many goes, a pass over all rows counts their levels faster than picking them out does.
_PASS_FROM = 8


@dataclass(frozen=True)
class _Rule:
    """Which levels go: those that lie wholly on one boundary, and those with one row."""

    boundaries: bool
    singletons: bool

    def applies(self, tallies: Array) -> Array:
        """To which levels, given their tallies: the rows, a repeated one counting twice, and the sum of their sides."""
        size, sides = tallies
        goes = size == 1 if self.singletons else np.zeros(len(size), bool)
        if self.boundaries and sides.any():
            goes |= (size > 0) & (np.abs(sides) == size)
        return goes


class _Peeler:
    """One block's part of the peeling. It changes in place, and so is used once.

    Attributes
    ----------
    alive : ndarray
        The rows that remain.
    groups : ndarray or None
        The tallies of the lead effect's levels, if it has intercepts.
    """

    def __init__(self, block: Block, side: Array, rule: _Rule) -> None:
        self.kernels, self.side, self.rule, self.rounds = block.kernels, side, rule, 0
        self.size = None if block.source.freq is None else 1.0 + (block.freq() > 1)
        self.codes = [block.kernels.codes[k] for k in block.layout.constants]
        self.sloped = [term.span for k, term in enumerate(block.layout.terms) if k not in block.layout.constants]
        self.alive = np.ones(block.count, bool)
        self.groups: Array | None = None
        # For each term, its rows in the order of their levels, and where each level begins.
        self.index: list[tuple[Array, Array]] = []

    @classmethod
    def open(cls, block: Block, side: Array, rule: _Rule) -> tuple[_Peeler, Array]:
        """The block's peeler, and its tallies of the other effects' levels."""
        peeler = cls(block, side, rule)
        peeler.groups, tallies = peeler._count(peeler.size)
        return peeler, tallies

    def _count(self, size: Array | None) -> tuple[Array | None, Array]:
        """The tallies of the lead effect's levels and of the others, for rows of these sizes, by default 1."""
        kernels, side, groups = self.kernels, self.side, None
        sides = None if not side.any() else side.astype(float) if size is None else size * side
        if kernels.constant:
            sizes = kernels.lengths if size is None else kernels.group_sum(size)
            groups = np.array([sizes, np.zeros(len(sizes)) if sides is None else kernels.group_sum(sides)])
        counts = kernels.counts if size is None else kernels.tally(size)
        tallies = np.array([counts, 0 * counts if sides is None else kernels.tally(sides)])
        for span in self.sloped:
            tallies[:, span] = 0
        return groups, tallies

    def _count_rows(self, rows: Array) -> tuple[Array | None, Array]:
        size = np.zeros(len(self.alive))
        size[rows] = 1.0 if self.size is None else self.size[rows]
        return self._count(size)

    def _tallies(self, rows: Array) -> tuple[Array, Array]:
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
        rows = np.unique(np.concatenate([order[ranges(starts, levels)] for order, starts in self.index]))
        return rows[self.alive[rows]]

    def _are_many(self, rows: Array) -> bool:
        return len(rows) > len(self.alive) // _PASS_FROM

    def _groups_that_go(self, groups: Array, rows: Array) -> Array:
        """Take these rows off the lead effect's tallies, and return the levels to which the rule then applies."""
        if self._are_many(rows):
            groups -= self._count_rows(rows)[0]
            return np.flatnonzero(self.rule.applies(groups))
        touched = np.searchsorted(self.kernels.starts, rows, "right") - 1
        for tally, counts in zip(groups, self._tallies(rows)):
            np.subtract.at(tally, touched, counts)
        if self.rounds == 1:
            return np.flatnonzero(self.rule.applies(groups))
        return np.unique(touched[self.rule.applies(groups[:, touched])])

    def round(self, levels: Array) -> tuple[_Peeler, tuple[Array, Array]]:
        """Drop these levels' rows and the lead levels that then must go. Reports other levels' losses."""
        self.rounds += 1
        rows, starts = self._rows_of(levels), self.kernels.starts
        self.alive[rows] = False
        if self.groups is not None:
            more = ranges(starts, self._groups_that_go(self.groups, rows))
            more = more[self.alive[more]]
            rows, self.alive[more] = np.concatenate([rows, more]), False
        if self._are_many(rows):
            losses = self._count_rows(rows)[1]
            touched = np.flatnonzero(losses[0] > 0)
            return self, (touched, losses.take(touched, axis=1))
        codes = np.concatenate([np.zeros(0, np.int32), *(codes[rows] for codes in self.codes)])
        if len(codes) < self.kernels.size // _SORT_BELOW:
            touched, codes = np.unique(codes, return_inverse=True)
        else:
            touched = np.arange(self.kernels.size)
        losses = np.array([np.bincount(codes, np.tile(v, len(self.codes)), len(touched)) for v in self._tallies(rows)])
        hit = np.flatnonzero(losses[0] > 0)
        return self, (touched[hit], losses.take(hit, axis=1))


def peel(work: Workspace, boundaries: bool, singletons: bool) -> int:
    """Peel to a fixed point, and return the number of rows dropped."""
    if not (work.blocks.layout.intercepts and (boundaries or singletons)):
        return 0
    rule = _Rule(boundaries, singletons)
    peelers, shares = work.blocks.map_and_ask(_Peeler.open, work.side, rule)
    tallies = add(shares)
    levels = np.flatnonzero(rule.applies(tallies))
    while True:
        peelers, parts = peelers.map_and_ask(_Peeler.round, levels)
        for touched, losses in parts:
            for tally, lost in zip(tallies, losses):
                tally[touched] -= lost
        levels = np.concatenate([touched for touched, _ in parts])
        levels = np.unique(levels[rule.applies(tallies.take(levels, axis=1))])
        if not levels.size:
            return work.keep(peelers.map(lambda peeler: peeler.alive))
