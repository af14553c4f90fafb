"""The kernels in numba. Each method computes what its namesake in :mod:`.plain` does, by the loops in :mod:`.loops`."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from .._typing import Array
from . import loops
from .plain import CANCELLED, NEGLIGIBLE, DenseMoments, Kernels, WeightedKernels

# With more columns than this BLAS forms their inner products faster.
_NARROW = 64
# From this many right-hand sides on, one pass for all beats a pass for each,
_MANY = 8
# and it takes this many at a time, so that the levels in use stay in the cache,
_AT_ONCE = 64
# as do the values of this many rows of a group.
_BUFFERED_ROWS = 256
# What the loops take for an array that is absent.
_NO_VECTOR, _NO_MATRIX = np.empty(0), np.empty((0, 0))


def _floats(v: Array) -> Array:
    return np.ascontiguousarray(v, dtype=float)


def _mirrored(padded: Array) -> Array:
    """The symmetric matrix from what ``loops.gram`` leaves, which has a spare row and three spare columns."""
    lower = np.tril(padded[:-1, :-3])
    return lower + np.tril(lower, -1).T


def _observed(y: Array, prior: Array | None) -> tuple[Array, Array]:
    return (_floats(y), _NO_VECTOR) if prior is None else (prior * y, _floats(prior))


def _by_rows(matrix: sparse.csr_array | None) -> tuple[Array, Array, Array]:
    if matrix is None:
        return np.empty(0, np.int32), np.empty(0, np.int32), _NO_VECTOR
    return matrix.indptr.astype(np.int32, copy=False), matrix.indices.astype(np.int32, copy=False), _floats(matrix.data)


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

    def gather(self, coef: Array) -> Array:
        out = np.zeros(self.rows)
        loops.gather(*self.entries, _floats(coef), out)
        return out

    def scatter(self, v: Array) -> Array:
        out = np.zeros(self.size)
        loops.scatter(*self.entries, _floats(v), 0, out)
        return out

    def tally(self, v: Array, term: int | None = None) -> Array:
        out = np.zeros(self.size)
        loops.scatter(self.codes if term is None else self.codes[term : term + 1], _NO_MATRIX, _floats(v), 0, out)
        return out

    def group_sum(self, v: Array) -> Array:
        out = np.empty(len(self.lengths))
        loops.group_sum(self.starts, _floats(v), out)
        return out

    def spread(self, values: Array) -> Array:
        if values.dtype != float:
            return super().spread(values)
        out = np.empty(self.rows)
        loops.spread(self.starts, _floats(values), out)
        return out

    def weighted(self, weights: Array) -> WeightedKernels:
        weights = _floats(weights)
        if not len(self.slopes):
            return CompiledWeightedKernels(self, weights, self.slopes, super().weighted(weights).inverse)
        slopes, inverse = np.empty(self.slopes.shape), np.empty((1 + len(self.slopes), len(self.lengths)))
        loops.orthogonalise(self.starts, weights, self.constant, self.slopes, slopes, inverse)
        return CompiledWeightedKernels(self, weights, slopes, inverse)

    def match_totals(self, y: Array, prior: Array | None, mean: Array, eta: Array | None) -> None:
        loops.match_totals(self.starts, *_observed(y, prior), mean, _NO_VECTOR if eta is None else eta)

    def match_slopes(self, y: Array, prior: Array | None, mean: Array, eta: Array) -> None:
        loops.match_slopes(self.starts, *_observed(y, prior), self.constant, self.slopes, mean, eta)

    @staticmethod
    def exp(x: Array) -> Array:
        out = np.empty(len(x))
        loops.exp(_floats(x), out)
        return out

    @staticmethod
    def combine(columns: Array, beta: Array) -> Array:
        out = np.empty(columns.shape[1])
        loops.combine(_floats(columns), _floats(beta), out)
        return out

    @staticmethod
    def gram(columns: Array, weights: Array) -> Array:
        if len(columns) > _NARROW:
            return Kernels.gram(columns, weights)
        out = np.zeros((len(columns) + 1, len(columns) + 3))
        loops.gram(_floats(columns), _floats(weights), columns.shape[1], out)
        return _mirrored(out)

    @staticmethod
    def dots(a: Array, b: Array) -> Array:
        out = np.empty(len(a))
        loops.dots(_floats(a), _floats(b), out)
        return out

    @staticmethod
    def blend(y: Array, a: Array, x: Array, b: Array) -> None:
        loops.blend(y, _floats(a), _floats(x), _floats(b))

    @staticmethod
    def link(a: Array, b: Array, size: int) -> Array:
        parent = np.arange(size, dtype=np.int32)
        loops.link(np.ascontiguousarray(a, dtype=np.int32), np.ascontiguousarray(b, dtype=np.int32), parent)
        return parent


class CompiledWeightedKernels(WeightedKernels):
    """The passes under given weights."""

    kernels: CompiledKernels

    @property
    def _lead(self) -> tuple[Array, Array, Array, Array]:
        return self.kernels.starts, self.weights, self.slopes, self.inverse

    def _center_in_place(self, v: Array) -> None:
        loops.center(*self._lead, 0, len(self.kernels.lengths), v, v)

    def center(self, v: Array) -> Array:
        out = np.empty(self.kernels.rows)
        loops.center(*self._lead, 0, len(self.kernels.lengths), _floats(v), out)
        return out

    def center_score(self, score: Array) -> Array:
        out = np.empty(self.kernels.rows)
        loops.center_score(*self._lead, 0, len(self.kernels.lengths), _floats(score), out)
        return out

    def residuals(self, columns: Array, coef: Array) -> Array:
        out = np.empty(columns.shape)
        for v, column, c in zip(out, columns, coef):
            v[:] = column
            loops.gather(*self.kernels.entries, -c, v)
            self._center_in_place(v)
        return out

    def fitted(self, linear: Array, score: Array, coef: Array, max_lead_step: float = np.inf) -> Array:
        loops.gather(*self.kernels.entries, _floats(coef), linear)
        loops.complete_fit(*self._lead, _floats(score), max_lead_step, linear)
        return linear

    def moments(self, columns: Array, score: Array, thin: sparse.csr_array | None = None) -> DenseMoments:
        kernels, count = self.kernels, len(columns)
        if count > _NARROW or thin is not None and thin.nnz >= 2**31:
            return super().moments(columns, score, thin)
        cross, scores, gram = np.zeros((count + 1, kernels.size)), np.zeros(count), np.zeros((count + 1, count + 3))
        mixed = np.zeros((0 if thin is None else thin.shape[1], count + 1))
        given = _floats(columns), _floats(score), *_by_rows(thin), kernels.longest
        loops.moments(*self._lead, *kernels.entries, *given, cross, scores, gram, mixed)
        return DenseMoments(cross, scores, _mirrored(gram), mixed.T)

    def sparse_moments(self, matrix: sparse.csr_array) -> tuple[sparse.csr_array, sparse.csr_array, Array]:
        count = matrix.shape[1]
        if count * (count + self.kernels.size) > self.kernels.rows or matrix.nnz >= 2**31:
            return super().sparse_moments(matrix)  # A dense result would cost more than the rows do.
        out, squares = np.zeros((count, count + self.kernels.size)), np.zeros(count)
        loops.sparse_moments(*self._lead, *self.kernels.entries, *_by_rows(matrix), out, squares)
        return sparse.csr_array(out[:, :count]), sparse.csr_array(out[:, count:]), squares

    def crossed(self, columns: Array) -> tuple[Array, Array]:
        cross, squares = np.zeros((len(columns), self.kernels.size)), np.empty((2, len(columns)))
        loops.crossed(*self._lead, *self.kernels.entries, _floats(columns), cross, squares)
        return cross, squares

    def schur(self, coef: Array) -> Array:
        kernels, out = self.kernels, np.zeros(coef.shape)
        if len(coef) >= _MANY:
            for first in range(0, len(coef), _AT_ONCE):
                by_level = _floats(coef[first : first + _AT_ONCE].T)
                image, buffered = np.zeros(by_level.shape), min(kernels.longest, _BUFFERED_ROWS)
                loops.schur_many(*self._lead, *kernels.entries, by_level, buffered, image)
                out[first : first + _AT_ONCE] = image.T
        elif kernels.values is None and len(kernels.codes) <= 2 and len(self.slopes) <= 1:
            for c, image in zip(_floats(coef), out):
                loops.schur(*self._lead, kernels.codes, c, kernels.longest, image)
        else:
            for c, image in zip(coef, out):
                v = kernels.gather(c)
                self._center_in_place(v)
                v *= self.weights
                loops.scatter(*kernels.entries, v, 0, image)
        return out

    def diagonals(self) -> tuple[Array, Array]:
        explained, mass = np.zeros(self.kernels.size), np.zeros(self.kernels.size)
        squares = mass if self.kernels.values is None else np.zeros(self.kernels.size)
        loops.diagonals(*self._lead, *self.kernels.entries, explained, squares, mass)
        diagonal = squares - explained
        return np.where(diagonal > CANCELLED * squares + NEGLIGIBLE * mass, diagonal, 0.0), mass
