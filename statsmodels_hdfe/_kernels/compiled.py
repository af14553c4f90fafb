"""The kernels in numba. Each method computes what its namesake in :mod:`.plain` does, by the loops in :mod:`.loops`."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._typing import Array
from .elementary import Formula
from .lazy import lazy
from .loops import effects, graphs, lead, products, rowwise, strips, sweep, vectors
from .loops.quads import LANES
from .plain import CANCELLED, NEGLIGIBLE, DenseMoments, Kernels, WeightedKernels

# With more columns than this BLAS forms their inner products faster.
_NARROW = 64
# From this many right-hand sides on, one pass for all beats a pass for each,
_MANY = 12
# and it takes this many at a time, so that the levels in use stay in the cache,
_AT_ONCE = 64
# as do the values of this many rows of a group.
_BUFFERED_ROWS = 256
# What the loops take for an array that is absent.
_NO_VECTOR, _NO_MATRIX, _NO_QUADS = np.empty(0), np.empty((0, 0)), np.empty((0, 0, LANES))
_NO_MASK = np.empty(0, bool)


def _floats(v: Array) -> Array:
    return np.ascontiguousarray(v, dtype=float)


def _mirrored(padded: Array) -> Array:
    """The symmetric matrix from what ``vectors.gram`` leaves, which has a spare row and three spare columns."""
    lower = np.tril(padded[:-1, :-3])
    return lower + np.tril(lower, -1).T


def _gram_and_scores(swept: Array, count: int) -> tuple[Array, Array]:
    """V'WV and V'u, from the upper triangle that a sweep leaves for so many columns and a score."""
    upper = np.triu(swept.reshape(len(swept), -1)[:count])
    return upper[:, :count] + np.triu(upper[:, :count], 1).T, upper[:, count]


def _observed(y: Array, prior: Array | None) -> tuple[Array, Array]:
    return (_floats(y), _NO_VECTOR) if prior is None else (prior * y, _floats(prior))


def _by_rows(matrix: sparse.csr_array | None) -> tuple[Array, Array, Array]:
    if matrix is None:
        return np.empty(0, np.int32), np.empty(0, np.int32), _NO_VECTOR
    return matrix.indptr.astype(np.int32, copy=False), matrix.indices.astype(np.int32, copy=False), _floats(matrix.data)


def _quads(count: int) -> int:
    return -(-count // LANES)


def _to_quads(columns: Array) -> Array:
    """Quads of columns by levels by lanes, from columns by levels."""
    out = np.zeros((_quads(len(columns)), columns.shape[1], LANES))
    vectors.interleave(_floats(columns), out)
    return out


def _from_quads(quads: Array, count: int) -> Array:
    """The first columns again."""
    out = np.empty((count, quads.shape[1]))
    vectors.deinterleave(quads, out)
    return out


class _Strips(NamedTuple):
    """A block's rows as :mod:`.loops.strips` lays them out."""

    slots: Array
    order: Array
    shapes: Array
    heads: Array
    manner: int


class CompiledKernels(Kernels):
    """The passes that need no weights."""

    name = "numba"

    def __init__(
        self, starts: Array, codes: Array, size: int, values: Array | None, constant: bool, slopes: Array
    ) -> None:
        super().__init__(starts, codes, size, values, constant, _floats(slopes))
        #: D as the loops take it.
        self.entries = codes, _NO_MATRIX if values is None else _floats(values)
        self.longest = int(self.lengths.max(initial=0))

    @property
    def is_plain(self) -> bool:
        """Whether there are one or two terms, and no slopes anywhere. That commonest case has loops of its own."""
        return self.values is None and 0 < len(self.codes) <= 2 and not len(self.slopes)

    @lazy
    def strips(self) -> _Strips | None:
        """The rows in strips, if they lie that way."""
        if not (self.is_plain and self.constant and 0 < self.rows < 2**29):
            return None
        a, b = self.codes[0], self.codes[-1]
        slots, firsts = np.empty(self.rows, np.int32), np.empty(len(self.starts), np.int32)
        heads, shapes = (
            np.empty((int(self.rows / strips.LEAST_ROWS), 2), np.int32),
            np.empty(len(self.lengths), np.int32),
        )
        ways = [(a, b, strips.KEEPS_STEP), (b, a, strips.STAYS), (a, b, strips.STAYS)]
        for time, other, manner in ways if len(self.codes) == 2 else [(a, a, strips.ABSENT)]:
            if strips.find(self.starts, time, other, manner, self.size, slots, heads, firsts, shapes):
                order = np.argsort(shapes.astype(np.min_scalar_type(shapes.max())), kind="stable").astype(np.int32)
                arranged = np.empty((firsts[-1], 2), np.int32)
                strips.arrange(self.starts, order, firsts, heads, slots, arranged)
                return _Strips(slots, order, shapes.take(order), arranged, manner)
        return None

    def gather(self, coef: Array) -> Array:
        out = np.zeros(self.rows)
        effects.gather(*self.entries, _floats(coef), out)
        return out

    def scatter(self, v: Array) -> Array:
        out = np.zeros(self.size)
        effects.scatter(*self.entries, _floats(v), out)
        return out

    def tally(self, v: Array, term: int | None = None) -> Array:
        out = np.zeros(self.size)
        effects.scatter(self.codes if term is None else self.codes[term : term + 1], _NO_MATRIX, _floats(v), out)
        return out

    def scaled(self, v: Array, term: int, factors: Array) -> Array:
        out = np.empty(self.rows)
        effects.scale(self.codes[term], _floats(factors), _floats(v), out)
        return out

    def group_sum(self, v: Array) -> Array:
        out = np.empty(len(self.lengths))
        lead.group_sum(self.starts, _floats(v), out)
        return out

    def group_max(self, v: Array) -> Array:
        if v.dtype != float:
            return super().group_max(v)
        out = np.empty(len(self.lengths))
        lead.group_max(self.starts, _floats(v), out)
        return out

    def spread(self, values: Array) -> Array:
        if values.dtype != float:
            return super().spread(values)
        out = np.empty(self.rows)
        lead.spread(self.starts, _floats(values), out)
        return out

    def merged_cells(self, v: Array, term: int, span: slice) -> sparse.csr_array:
        pointers, indices, data = (
            np.empty(len(self.starts), np.int32),
            np.empty(self.rows, np.int32),
            np.empty(self.rows),
        )
        graphs.merge_cells(self.starts, self.codes[term], _floats(v), self.size, pointers, indices, data)
        entries = data[: pointers[-1]], indices[: pointers[-1]] - span.start, pointers
        return sparse.csr_array(entries, (len(self.lengths), span.stop - span.start))

    def link_within(self, term: int, groups: int, joining: Array | None) -> Array:
        parent = np.arange(self.size, dtype=np.int32)
        graphs.link_within(
            self.starts[: groups + 1], self.codes[term], _NO_MASK if joining is None else joining, parent
        )
        return parent

    def mixed_groups(self, term: int, labels: Array) -> Array:
        out = np.empty(len(self.lengths), bool)
        graphs.mixed_groups(self.starts, self.codes[term], labels.astype(np.int32, copy=False), out)
        return np.flatnonzero(out)

    def weighted(self, weights: Array) -> WeightedKernels:
        weights = _floats(weights)
        if not len(self.slopes):
            return CompiledWeightedKernels(self, weights, self.slopes, super().weighted(weights).inverse)
        slopes, inverse = np.empty(self.slopes.shape), np.empty((1 + len(self.slopes), len(self.lengths)))
        lead.orthogonalise(self.starts, weights, self.constant, self.slopes, slopes, inverse)
        return CompiledWeightedKernels(self, weights, slopes, inverse)

    def match_totals(self, y: Array, prior: Array | None, mean: Array, eta: Array | None) -> None:
        ratios = np.empty(len(self.lengths))
        lead.match_totals(self.starts, *_observed(y, prior), mean, ratios)
        if eta is not None:
            lead.add_spread(self.starts, self.log(ratios), eta)

    def match_slopes(self, y: Array, prior: Array | None, mean: Array, eta: Array) -> None:
        lead.match_slopes(self.starts, *_observed(y, prior), self.constant, self.slopes, mean, eta)

    @staticmethod
    def exp(x: Array) -> Array:
        out = np.empty(len(x))
        rowwise.exp(_floats(x), out)
        return out

    @staticmethod
    def log(x: Array) -> Array:
        out = np.empty(len(x))
        rowwise.log(_floats(x), out)
        return out

    @staticmethod
    def evaluate(formula: Formula, y: Array, eta: Array) -> tuple[Array, Array]:
        first, second = np.empty(len(y)), np.empty(len(y))
        rowwise.loop_of(formula)(_floats(y), _floats(eta), first, second)
        return first, second

    @staticmethod
    def sums(v: Array) -> tuple[float, float]:
        return vectors.sums(_floats(v))

    @staticmethod
    def take(values: Array, rows: Array | slice, out: Array) -> None:
        if isinstance(rows, slice) or not values.flags.c_contiguous or values.dtype != float:
            Kernels.take(values, rows, out)
        else:
            vectors.take(values, np.ascontiguousarray(rows, np.int64), out)

    @staticmethod
    def combine(columns: Array, beta: Array) -> Array:
        out = np.empty(columns.shape[1])
        vectors.combine(_floats(columns), _floats(beta), out)
        return out

    @staticmethod
    def gram(columns: Array, weights: Array) -> Array:
        if len(columns) > _NARROW:
            return Kernels.gram(columns, weights)
        out = np.zeros((len(columns) + 1, len(columns) + 3))
        vectors.gram(_floats(columns), _floats(weights), columns.shape[1], out)
        return _mirrored(out)

    @staticmethod
    def dots(a: Array, b: Array) -> Array:
        out = np.empty(len(a))
        vectors.dots(_floats(a), _floats(b), out)
        return out

    @staticmethod
    def blend(y: Array, a: Array, x: Array, b: Array) -> None:
        vectors.blend(y, _floats(a), _floats(x), _floats(b))

    @staticmethod
    def link(a: Array, b: Array, size: int) -> Array:
        parent = np.arange(size, dtype=np.int32)
        graphs.link(np.ascontiguousarray(a, dtype=np.int32), np.ascontiguousarray(b, dtype=np.int32), parent)
        return parent

    @staticmethod
    def pair_products(cells: sparse.csr_array, scale: Array) -> sparse.csr_array:
        widths, size = np.diff(cells.indptr) * (scale != 0), cells.shape[1]
        most = min(int(np.sum(widths * (widths - 1.0))), size**2) // 2
        pointers, indices, data = np.empty(size + 1, np.int32), np.empty(most, np.int32), np.empty(most)
        graphs.pair_products(*_by_rows(cells), _floats(scale), pointers, indices, data)
        return sparse.csr_array((data[: pointers[-1]], indices[: pointers[-1]], pointers), (size, size))

    @staticmethod
    def neighbours(links: sparse.coo_array) -> Callable[[Array], Array]:
        ends = links.row.astype(np.int32, copy=False), links.col.astype(np.int32, copy=False)

        def times(rows: Array) -> Array:
            out = np.zeros(rows.shape)
            for x, image in zip(_floats(rows), out):
                graphs.neighbours(*ends, links.data, x, image)
            return out

        return times


class CompiledWeightedKernels(WeightedKernels):
    """The passes under given weights."""

    kernels: CompiledKernels

    @property
    def _lead(self) -> tuple[Array, Array, Array, Array]:
        return self.kernels.starts, self.weights, self.slopes, self.inverse

    def _center_in_place(self, v: Array) -> None:
        lead.center(*self._lead, v, v)

    def center(self, v: Array) -> Array:
        out = np.empty(self.kernels.rows)
        lead.center(*self._lead, _floats(v), out)
        return out

    def center_score(self, score: Array) -> Array:
        out = np.empty(self.kernels.rows)
        lead.center_score(*self._lead, _floats(score), out)
        return out

    def _sweep(
        self,
        columns: Array,
        score: Array = _NO_VECTOR,
        coef: Array | None = None,
        thin: sparse.csr_array | None = None,
        *,
        out: Array = _NO_MATRIX,
        cross: Array = _NO_QUADS,
        gram: Array = _NO_QUADS,
        mixed: Array = _NO_QUADS,
        squares: Array = _NO_QUADS,
    ) -> None:
        kernels = self.kernels
        given = _floats(columns), _floats(score), _NO_QUADS if coef is None else _to_quads(coef), *_by_rows(thin)
        sweep.sweep(*self._lead, *kernels.entries, kernels.longest, *given, out, cross, gram, mixed, squares)

    def residuals(self, columns: Array, coef: Array) -> Array:
        out = np.empty(columns.shape)
        if len(columns) > 1:
            self._sweep(columns, coef=coef, out=out)
        elif len(columns):
            out[:] = columns
            effects.gather(*self.kernels.entries, -coef[0], out[0])
            self._center_in_place(out[0])
        return out

    def products(self, columns: Array, coef: Array, score: Array) -> tuple[Array, Array]:
        count, quads = len(columns), _quads(len(columns) + 1)
        gram = np.zeros((quads * LANES, quads, LANES))
        self._sweep(columns, score, coef, gram=gram)
        return _gram_and_scores(gram, count)

    def fitted(self, linear: Array, score: Array, coef: Array, max_lead_step: float = np.inf) -> Array:
        if self.kernels.is_plain:
            lead.complete_plain_fit(
                *self._lead, self.kernels.codes, _floats(coef), _floats(score), max_lead_step, linear
            )
        else:
            effects.gather(*self.kernels.entries, _floats(coef), linear)
            lead.complete_fit(*self._lead, _floats(score), max_lead_step, linear)
        return linear

    def moments(
        self, columns: Array, score: Array, thin: sparse.csr_array | None = None, coef: Array | None = None
    ) -> DenseMoments:
        if thin is not None and thin.nnz >= 2**31:
            return super().moments(columns, score, thin, coef)
        count, quads, width = len(columns), _quads(len(columns) + 1), 0 if thin is None else thin.shape[1]
        cross, gram = np.zeros((quads, self.kernels.size, LANES)), np.zeros((quads * LANES, quads, LANES))
        mixed = np.zeros((width, quads, LANES))
        self._sweep(columns, score, coef, thin, cross=cross, gram=gram, mixed=mixed)
        gram, scores = _gram_and_scores(gram, count)
        return DenseMoments(
            _from_quads(cross, count + 1), scores, gram, mixed.reshape(width, quads * LANES).T[: count + 1]
        )

    def sparse_moments(self, matrix: sparse.csr_array) -> tuple[sparse.csr_array, sparse.csr_array, Array]:
        count = matrix.shape[1]
        if count * (count + self.kernels.size) > self.kernels.rows or matrix.nnz >= 2**31:
            return super().sparse_moments(matrix)  # A dense result would cost more than the rows do.
        out, squares = np.zeros((count, count + self.kernels.size)), np.zeros(count)
        products.sparse_moments(*self._lead, *self.kernels.entries, *_by_rows(matrix), out, squares)
        return sparse.csr_array(out[:, :count]), sparse.csr_array(out[:, count:]), squares

    def crossed(self, columns: Array) -> tuple[Array, Array]:
        count, quads = len(columns), _quads(len(columns))
        cross, squares = np.zeros((quads, self.kernels.size, LANES)), np.zeros((2, quads, LANES))
        self._sweep(columns, cross=cross, squares=squares)
        explained, left = squares.reshape(2, -1)[:, :count]
        return _from_quads(cross, count), np.array([left, left + explained])

    @lazy
    def _is_positive(self) -> bool:
        """Otherwise a group may have weights and no inverse, and then does not take up its level as strips assume."""
        return bool(self.inverse.all() or self.weights.min() >= 0)

    @lazy
    def _in_strips(self) -> tuple[Array, Array]:
        """The weights of the strips' lanes, and ``inverse`` in the strips' order."""
        found = self.kernels.strips
        assert found is not None
        weights = np.zeros(LANES * len(found.heads))
        effects.scatter(found.slots[None], _NO_MATRIX, self.weights, weights)
        return weights, self.inverse[0].take(found.order)

    def _schur_strips(self, found: _Strips, coef: Array) -> Array:
        margin, out = np.zeros(strips.MARGIN), np.zeros((len(coef), coef.shape[1] + 2 * strips.MARGIN))
        for c, image in zip(coef, out):
            padded = np.concatenate([margin, c, margin])
            strips.schur(found.shapes, found.heads, found.manner, *self._in_strips, padded, image)
        return out[:, strips.MARGIN : -strips.MARGIN]

    def schur(self, coef: Array) -> Array:
        kernels, count = self.kernels, len(coef)
        if count >= _MANY:
            return np.vstack([self._schur_many(coef[first : first + _AT_ONCE]) for first in range(0, count, _AT_ONCE)])
        if count < LANES and kernels.strips and self._is_positive:
            return self._schur_strips(kernels.strips, coef)
        if count > 1 and kernels.is_plain:
            by_level = _to_quads(coef)
            images = np.zeros(by_level.shape)
            for c, image in zip(by_level, images):
                effects.schur_quad(*self._lead, kernels.codes, c, kernels.longest, image)
            return _from_quads(images, count)
        out = np.zeros(coef.shape)
        for c, image in zip(_floats(coef), out):
            if kernels.values is None and len(kernels.codes) <= 2 and len(self.slopes) <= 1:
                effects.schur(*self._lead, kernels.codes, c, kernels.longest, image)
            else:
                v = kernels.gather(c)
                self._center_in_place(v)
                v *= self.weights
                effects.scatter(*kernels.entries, v, image)
        return out

    def _schur_many(self, coef: Array) -> Array:
        kernels, by_level = self.kernels, _floats(coef.T)
        image = np.zeros(by_level.shape)
        effects.schur_many(*self._lead, *kernels.entries, by_level, min(kernels.longest, _BUFFERED_ROWS), image)
        return image.T

    def diagonals(self) -> tuple[Array, Array]:
        explained, mass = np.zeros(self.kernels.size), np.zeros(self.kernels.size)
        squares = mass if self.kernels.values is None else np.zeros(self.kernels.size)
        effects.diagonals(*self._lead, *self.kernels.entries, explained, squares, mass)
        diagonal = squares - explained
        return np.where(diagonal > CANCELLED * squares + NEGLIGIBLE * mass, diagonal, 0.0), mass
