"""The inverse of D'WD when it falls into many small components, as a preconditioner for S.

In a gravity model the lead effect is the pair, and exporter-years meet importer-years only within a year. If the
weights were a product of a pair's factor and a year's, D'WD and S would agree on every direction that S does not annul.
So few iterations are needed however uneven the pairs are, where the diagonal needs more the larger the domestic flows.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np

from .._kernels import Kernels, WeightedKernels
from .._kernels.vectors import TINY, reciprocal
from .._typing import Array
from .blocks import Block, Blocks
from .dense import PivotedFactor
from .per_block import PerBlock
from .threads import in_threads

#: Below this many levels an effect adds too few directions to slow conjugate gradients.
FEW_LEVELS = 50
# The dense components may hold this many numbers for each row, so that applying them costs about one pass. For many
# columns that is a matrix product, which allows the second number.
_CELLS_PER_ROW, _CELLS_FOR_MANY = 3, 12
# Inverting them may take this many multiplications for each row.
_WORK_PER_ROW = 1500
# That costs some passes for gathering the weights, and one more for each so many multiplications a row.
_LEAST_PASSES, _WORK_PER_PASS = 10, 20
# Components are inverted about this many numbers at a time, so that the steps between stay in the cache.
_BATCH_CELLS = 150_000
# If the lead effect typically leaves less than this share of a level's weight, D'WD is no model of S.
_LEAST_LEFT = 0.5
# This ridge only keeps an inverse finite. A component whose inverse has an entry above the second number is singular.
_RIDGE, _LARGEST_INVERSE = 1e-12, 1e7


def _links(block: Block, terms: list[int]) -> tuple[Array, Array]:
    kernels = block.kernels
    first, *others = (kernels.codes[k] for k in terms)
    a, b = (first, others[0]) if len(others) == 1 else (np.tile(first, len(others)), np.concatenate(others))
    labels = kernels.link(a, b, kernels.size)
    moved = np.flatnonzero(labels != np.arange(kernels.size))
    return moved, labels[moved]


def _table(levels: Array, component: Array, count: int, blank: int) -> Array:
    """Components by places: the levels of each, padded with ``blank``."""
    levels = levels[np.argsort(component[levels], kind="stable")]
    sizes = np.bincount(component[levels], minlength=count)
    table = np.full((count, sizes.max()), blank)
    table[np.arange(sizes.max()) < sizes[:, None]] = levels
    return table


@dataclass(frozen=True)
class Components:
    """The levels by component. Those of one term, whose part of D'WD is diagonal, stand apart from the others.

    Attributes
    ----------
    terms, spans : list
        The terms that take part, with that one first, and where their levels lie.
    first, others : ndarray
        Components by places: the levels of that term and of the others. A blank place has the number of levels.
    """

    terms: list[int]
    spans: list[slice]
    first: Array
    others: Array

    @classmethod
    def find(cls, blocks: Blocks, diagonal: Array, mass: Array, many: bool) -> Components | None:
        """The components, if they are small and likely to help, given the diagonal of S and the levels' weights."""
        layout, live = blocks.layout, diagonal > 0
        sizes = [np.count_nonzero(live[term.span]) for term in layout.terms]
        terms = sorted((k for k, size in enumerate(sizes) if size), key=lambda k: -sizes[k])
        if sum(sizes) - max(sizes, default=0) < FEW_LEVELS or not blocks.in_memory:
            return None
        if 2 * np.count_nonzero(live & (diagonal < _LEAST_LEFT * mass)) > sum(sizes):
            return None
        a, b = (np.concatenate(ends) for ends in zip(*blocks.ask(_links, terms)))
        least, leading = blocks.kind.link(a, b, layout.size), np.zeros(layout.size, bool)
        found = np.bincount(least[live], minlength=layout.size) > 0
        component, count = (np.cumsum(found) - 1).take(least), int(found.sum())
        leading[layout.terms[terms[0]].span] = True
        groups = [np.flatnonzero(live & mask) for mask in (leading, ~leading)]
        tall, wide = (float(np.bincount(component[levels]).max()) for levels in groups)
        cells = count * wide * (tall + wide)
        if (
            cells > (_CELLS_FOR_MANY if many else _CELLS_PER_ROW) * blocks.count
            or cells * wide > _WORK_PER_ROW * blocks.count
        ):
            return None
        return cls(
            terms,
            [layout.terms[k].span for k in terms],
            *(_table(levels, component, count, layout.size) for levels in groups),
        )

    def passes(self, rows: int) -> float:
        """About what inverting them costs, in passes over so many rows."""
        (count, tall), wide = self.first.shape, self.others.shape[1]
        return _LEAST_PASSES + count * (tall + wide) * wide**2 / rows / _WORK_PER_PASS

    def _products(self, weighted: PerBlock[WeightedKernels], columns: Array, terms: list[int], size: int) -> Array:
        """The entries of D'WD between the levels in ``others`` and those of these terms, which are in ``columns``."""
        shape = (*self.others.shape, columns.shape[1])
        total = int(np.prod(shape))
        # Levels that take no part are sent past the end.
        start, place = np.full(size + 1, total), np.full(size + 1, total)
        start[self.others] = np.arange(self.others.size).reshape(self.others.shape) * shape[2]
        place[columns] = np.arange(shape[2])
        out = np.zeros(total + 1)
        for own, a, b in itertools.product(weighted.items, self.terms[1:], terms):
            codes, values = own.kernels.codes, own.kernels.values
            if a != b:
                entries = own.weights if values is None else own.weights * values[a] * values[b]
                own.kernels.add_cells(codes[a], codes[b], start, place, entries, out)
        return out[:-1].reshape(shape)

    def _roots(self, borders: Array, corners: Array, others: Array, squares: Array, kind: type[Kernels]) -> Array:
        """Each term shares the constant with the first, so its heaviest level is tied to the ground.

        A component that is singular all the same gets a pivoted factor, which is slower.
        """
        diagonals = np.einsum("kii->ki", corners)
        diagonals += 1 + _RIDGE
        for span in self.spans[1:]:
            own = (others >= span.start) & (others < span.stop)
            diagonals[np.arange(len(corners)), np.argmax(squares[others] * own, axis=1)] += 1
        roots = kind.inverse_roots(borders, corners)
        for k in np.flatnonzero(~(np.einsum("kij,kij->kj", roots, roots).max(axis=1) <= _LARGEST_INVERSE)):
            roots[k] = PivotedFactor.of(corners[k] - borders[k] @ borders[k].T).root()
        return roots

    def inverse(self, blocks: Blocks, weighted: PerBlock[WeightedKernels], diagonal: Array) -> ComponentInverse:
        """Invert each component under these weights, by eliminating the first term."""
        size, (count, wide) = len(diagonal), self.others.shape
        squares = np.append(weighted.total(WeightedKernels.squares), 1.0)
        scale, live = np.sqrt(reciprocal(squares, TINY)), squares * np.append(diagonal > 0, False)
        borders = self._products(weighted, self.first, self.terms[:1], size)
        corners = self._products(weighted, self.others, self.terms[1:], size) if len(self.terms) > 2 else None

        def invert(batch: slice) -> Array:
            own, others = borders[batch], scale[self.others[batch]]
            own *= others[:, :, None]
            own *= scale[self.first[batch]][:, None]
            rest = np.zeros((len(own), wide, wide)) if corners is None else corners[batch] * others[:, :, None]
            rest *= 1 if corners is None else others[:, None]
            return self._roots(own, rest, self.others[batch], live, blocks.kind)

        # NumPy's kernels call BLAS, which has threads of its own.
        threads, step = 1 if blocks.kind is Kernels else blocks.threads, max(_BATCH_CELLS // wide**2, 1)
        batches = [slice(k, k + step) for k in range(0, count, step)]
        parts = [(batch, borders[batch], roots) for batch, roots in zip(batches, in_threads(invert, batches, threads))]
        correction = np.maximum(reciprocal(diagonal, TINY) - scale[:-1] ** 2, 0)
        return ComponentInverse(self, scale[:-1] * (diagonal > 0), parts, correction, blocks.kind, threads)


@dataclass(frozen=True)
class ComponentInverse:
    """Scaled to a unit diagonal, a component is [[I, B'], [B, E]], whose inverse follows from that of E - BB'.

    Attributes
    ----------
    components : Components
        Where the levels lie.
    scale : ndarray
        1 over the root of the diagonal of D'WD.
    batches : list of tuple
        Some components, and for each of them B, and R with R'R = (E - BB')⁻¹.
    correction : ndarray
        A diagonal that is added, for the levels of which the lead effect leaves little.
    kind, threads
        The kernels, and how many threads call them.
    """

    components: Components
    scale: Array
    batches: list[tuple[slice, Array, Array]]
    correction: Array
    kind: type[Kernels]
    threads: int

    def __call__(self, residual: Array) -> Array:
        """The inverse times each row of ``residual``."""
        first, others = self.components.first, self.components.others
        padded = np.zeros((len(residual), len(self.scale) + 1))
        np.multiply(residual, self.scale, out=padded[:, :-1])
        heads, tails = (np.ascontiguousarray(padded.take(own, axis=1).transpose(1, 0, 2)) for own in (first, others))

        def solve(batch: tuple[slice, Array, Array]) -> None:
            self.kind.solve_bordered(*batch[1:], heads[batch[0]], tails[batch[0]])

        in_threads(solve, self.batches, self.threads)
        padded[:, first], padded[:, others] = heads.transpose(1, 0, 2), tails.transpose(1, 0, 2)
        return padded[:, :-1] * self.scale + residual * self.correction
