"""The kernels in numba: cached, free of the GIL, and with fixed signatures so that each compiles once."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba import types, uint32, uint64

from .._typing import Array
from .plain import Kernels, dot

_VECTOR, _MATRIX = (types.Array(types.float64, ndim, "C", readonly=True) for ndim in (1, 2))
_OUT, _OUT_MATRIX = types.float64[::1], types.float64[:, ::1]
_STARTS = types.Array(types.int64, 1, "C", readonly=True)
_NODES, _CODES = (types.Array(types.int32, ndim, "C", readonly=True) for ndim in (1, 2))
# Rows handled together, so that a second pass finds them in the cache.
_TILE = 512
# With more columns than this BLAS forms their inner products faster.
_NARROW = 64

# Indices are cast to unsigned types throughout, which spares numba's test for negative ones.
# A loop that both stores and sums is vectorised or not according to where its arrays lie in memory. So that the bits
# repeat, no kernel that may reorder its sums has such a loop.


def _kernel(*arguments: Any, reorder: bool = True) -> Callable[[Callable[..., None]], Callable[..., None]]:
    def compile_(function: Callable[..., None]) -> Callable[..., None]:
        options = {"nogil": True, "fastmath": {"reassoc", "contract"} if reorder else False, "error_model": "numpy"}
        try:
            return numba.njit(types.void(*arguments), cache=True, **options)(function)
        except (RuntimeError, OSError):  # Nowhere to write the cache.
            return numba.njit(types.void(*arguments), **options)(function)

    return compile_


@_kernel(_CODES, _VECTOR, _OUT)
def _gather(codes: Array, coef: Array, out: Array) -> None:
    for k in range(codes.shape[0]):
        for i in range(codes.shape[1]):
            out[i] += coef[uint32(codes[k, i])]


@_kernel(_CODES, _VECTOR, _OUT)
def _scatter(codes: Array, v: Array, out: Array) -> None:
    for k in range(codes.shape[0]):
        for i in range(codes.shape[1]):
            out[uint32(codes[k, i])] += v[i]


@_kernel(_STARTS, _VECTOR, _OUT)
def _group_sum(starts: Array, v: Array, out: Array) -> None:
    for g in range(out.size):
        total = 0.0
        for i in range(uint64(starts[g]), uint64(starts[g + 1])):
            total += v[i]
        out[g] = total


@_kernel(_STARTS, _VECTOR, _OUT)
def _spread(starts: Array, values: Array, out: Array) -> None:
    for g in range(values.size):
        for i in range(uint64(starts[g]), uint64(starts[g + 1])):
            out[i] = values[g]


@_kernel(_STARTS, _VECTOR, _VECTOR, _OUT, _OUT)
def _rescale(starts: Array, ratio: Array, shift: Array, mean: Array, eta: Array) -> None:
    for g in range(ratio.size):
        for i in range(uint64(starts[g]), uint64(starts[g + 1])):
            mean[i] *= ratio[g]
    for g in range(shift.size):
        for i in range(uint64(starts[g]), uint64(starts[g + 1])):
            eta[i] += shift[g]


@_kernel(_STARTS, _VECTOR, _VECTOR, _VECTOR, _OUT)
def _center(starts: Array, w: Array, inverse: Array, v: Array, out: Array) -> None:
    for g in range(inverse.size):
        low, high = uint64(starts[g]), uint64(starts[g + 1])
        mean = 0.0
        for i in range(low, high):
            mean += w[i] * v[i]
        mean *= inverse[g]
        for i in range(low, high):
            out[i] = v[i] - mean


@_kernel(_STARTS, _CODES, _VECTOR, _VECTOR, _MATRIX, _MATRIX, _OUT_MATRIX)
def _residuals(starts: Array, codes: Array, w: Array, inverse: Array, columns: Array, coef: Array, out: Array) -> None:
    for j in range(columns.shape[0]):
        v = out[j]
        for i in range(v.size):
            v[i] = columns[j, i]
        for k in range(codes.shape[0]):
            for i in range(v.size):
                v[i] -= coef[j, uint32(codes[k, i])]
        _center(starts, w, inverse, v, v)


@_kernel(_MATRIX, _VECTOR, types.int64, _OUT_MATRIX)
def _gram(columns: Array, w: Array, rows: int, out: Array) -> None:
    """Adds to the lower triangle, and to some entries above it. Eight sums at a time keep the loads from limiting."""
    last = columns.shape[0] - 1
    for start in range(0, rows, _TILE):
        low, high = uint64(start), uint64(min(start + _TILE, rows))
        for j in range(0, last + 1, 2):
            p, q = columns[j], columns[min(j + 1, last)]
            for k in range(0, j + 2, 4):
                a, b, c, d = columns[k], columns[min(k + 1, last)], columns[min(k + 2, last)], columns[min(k + 3, last)]
                pa = pb = pc = pd = qa = qb = qc = qd = 0.0
                for i in range(low, high):
                    u, v = w[i] * p[i], w[i] * q[i]
                    pa, pb, pc, pd = pa + u * a[i], pb + u * b[i], pc + u * c[i], pd + u * d[i]
                    qa, qb, qc, qd = qa + v * a[i], qb + v * b[i], qc + v * c[i], qd + v * d[i]
                for place, total in enumerate((pa, pb, pc, pd, qa, qb, qc, qd)):
                    out[j + place // 4, k + place % 4] += total


@_kernel(_STARTS, _CODES, _VECTOR, _VECTOR, _MATRIX, _VECTOR, types.int64, _OUT_MATRIX, _OUT, _OUT_MATRIX)
def _moments(
    starts: Array, codes: Array, w: Array, inverse: Array, columns: Array, score: Array, longest: int, cross: Array,
    moment: Array, gram: Array,
) -> None:  # fmt: skip
    count = columns.shape[0]
    tile, v = np.empty((count, _TILE + longest)), np.empty(_TILE + longest)
    first = 0
    while first < inverse.size:
        last = first + 1
        while last < inverse.size and starts[last] - starts[first] < _TILE:
            last += 1
        base, rows = uint64(starts[first]), uint64(starts[last] - starts[first])
        for j in range(count + 1):
            for g in range(first, last):
                low, high = uint64(starts[g]), uint64(starts[g + 1])
                mean = 0.0
                if j < count:
                    for i in range(low, high):
                        mean += w[i] * columns[j, i]
                    for i in range(low, high):
                        tile[j, i - base] = columns[j, i] - mean * inverse[g]
                else:
                    for i in range(low, high):
                        mean += score[i]
                    for i in range(low, high):
                        v[i - base] = score[i] - w[i] * (mean * inverse[g])
            if j < count:
                total = 0.0
                for i in range(rows):
                    total += score[base + i] * tile[j, i]
                for i in range(rows):
                    v[i] = w[base + i] * tile[j, i]
                moment[j] += total
            for k in range(codes.shape[0]):
                for i in range(rows):
                    cross[j, uint32(codes[k, base + i])] += v[i]
        _gram(tile, w[starts[first] :], starts[last] - starts[first], gram)
        first = last


@_kernel(_STARTS, _CODES, _VECTOR, _VECTOR, _MATRIX, _VECTOR, _VECTOR, _VECTOR, types.float64, _OUT)
def _fitted(
    starts: Array, codes: Array, w: Array, inverse: Array, columns: Array, score: Array, beta: Array, coef: Array,
    stride: float, out: Array,
) -> None:  # fmt: skip
    for j in range(columns.shape[0]):
        for i in range(out.size):
            out[i] += beta[j] * columns[j, i]
    _gather(codes, coef, out)
    for g in range(inverse.size):
        low, high = uint64(starts[g]), uint64(starts[g + 1])
        mean = lead = 0.0
        for i in range(low, high):
            mean += w[i] * out[i]
            lead += score[i]
        shift = min(max(lead * inverse[g], -stride), stride) - mean * inverse[g]
        for i in range(low, high):
            out[i] += shift


@_kernel(_STARTS, _CODES, _VECTOR, _VECTOR, _MATRIX, _OUT_MATRIX, _OUT_MATRIX)
def _crossed(
    starts: Array, codes: Array, w: Array, inverse: Array, columns: Array, cross: Array, squares: Array
) -> None:
    v = np.empty(w.size)
    for j in range(columns.shape[0]):
        _center(starts, w, inverse, columns[j], v)
        after = before = 0.0
        for i in range(v.size):
            after += w[i] * v[i] * v[i]
            before += w[i] * columns[j, i] * columns[j, i]
        for i in range(v.size):
            v[i] *= w[i]
        squares[0, j], squares[1, j] = after, before
        _scatter(codes, v, cross[j])


@_kernel(_STARTS, _CODES, _VECTOR, _VECTOR, _VECTOR, types.int64, _OUT, reorder=False)
def _schur(starts: Array, codes: Array, w: Array, inverse: Array, coef: Array, longest: int, out: Array) -> None:
    # Two-way and three-way models get loops of their own, which are half again as fast.
    terms, u = codes.shape[0], np.empty(longest)
    a, b = codes[0], codes[terms - 1]
    if terms <= 2:
        for g in range(inverse.size):
            low, high = uint64(starts[g]), uint64(starts[g + 1])
            mean = 0.0
            if terms == 1:
                for i in range(low, high):
                    mean += w[i] * coef[uint32(a[i])]
                for i in range(low, high):
                    out[uint32(a[i])] += w[i] * (coef[uint32(a[i])] - mean * inverse[g])
                continue
            for i in range(low, high):
                value = coef[uint32(a[i])] + coef[uint32(b[i])]
                u[i - low] = value
                mean += w[i] * value
            mean *= inverse[g]
            for i in range(low, high):
                value = w[i] * (u[i - low] - mean)
                out[uint32(a[i])] += value
                out[uint32(b[i])] += value
    else:
        v = np.zeros(w.size)
        _gather(codes, coef, v)
        _center(starts, w, inverse, v, v)
        for i in range(v.size):
            v[i] *= w[i]
        _scatter(codes, v, out)


@_kernel(_STARTS, _CODES, _VECTOR, _VECTOR, _OUT, _OUT)
def _diagonals(starts: Array, codes: Array, w: Array, inverse: Array, diagonal: Array, mass: Array) -> None:
    cell = np.zeros(mass.size)
    for k in range(codes.shape[0]):
        for g in range(inverse.size):
            low, high = uint64(starts[g]), uint64(starts[g + 1])
            for i in range(low, high):
                cell[uint32(codes[k, i])] += w[i]
            for i in range(low, high):
                level = uint32(codes[k, i])
                weight, cell[level] = cell[level], 0.0
                mass[level] += weight
                diagonal[level] += weight * (1.0 - weight * inverse[g])


@_kernel(_MATRIX, _MATRIX, _OUT)
def _dots(a: Array, b: Array, out: Array) -> None:
    for j in range(a.shape[0]):
        u, v, total = a[j], b[min(j, b.shape[0] - 1)], 0.0
        for i in range(u.size):
            total += u[i] * v[i]
        out[j] = total


@_kernel(_OUT_MATRIX, _VECTOR, _MATRIX, _VECTOR, reorder=False)
def _blend(y: Array, a: Array, x: Array, b: Array) -> None:
    for j in range(y.shape[0]):
        u, v, p, q = y[j], x[j], a[j], b[j]
        for i in range(u.size):
            u[i] = p * u[i] + q * v[i]


@_kernel(_NODES, _NODES, types.int32[::1])
def _link(a: Array, b: Array, parent: Array) -> None:
    for i in range(a.size):
        p, q = parent[uint32(a[i])], parent[uint32(b[i])]
        if p != q:
            while parent[p] != p:
                parent[p] = parent[parent[p]]
                p = parent[p]
            while parent[q] != q:
                parent[q] = parent[parent[q]]
                q = parent[q]
            parent[max(p, q)] = parent[a[i]] = parent[b[i]] = min(p, q)
    for i in range(parent.size):
        parent[i] = parent[parent[i]]


def _floats(v: Array) -> Array:
    return np.ascontiguousarray(v, dtype=float)


def _mirrored(padded: Array) -> Array:
    """The symmetric matrix from what ``_gram`` leaves, which has a spare row and three spare columns."""
    lower = np.tril(padded[:-1, :-3])
    return lower + np.tril(lower, -1).T


class CompiledKernels(Kernels):
    """Fused passes for plain effects. With slopes, the inherited passes are composed of the simple ones here."""

    name = "numba"

    def __init__(self, starts: Array, codes: Array, size: int, values: Array | None, basis: Array | None) -> None:
        super().__init__(starts, codes, size, values, basis)
        self._fused = values is None and basis is None
        self._longest = int(self.lengths.max(initial=0))

    def _weighted(self) -> tuple[Array, Array, Array, Array]:
        return self.starts, self.codes, self.weights, self.inverse

    def gather(self, coef: Array) -> Array:
        if self.values is not None:
            return super().gather(coef)
        out = np.zeros(self.rows)
        _gather(self.codes, _floats(coef), out)
        return out

    def scatter(self, v: Array) -> Array:
        return self.tally(v) if self.values is None else super().scatter(v)

    def tally(self, v: Array, term: int | None = None) -> Array:
        out = np.zeros(self.size)
        _scatter(self.codes if term is None else self.codes[term : term + 1], _floats(v), out)
        return out

    def group_sum(self, v: Array) -> Array:
        out = np.empty(len(self.lengths))
        _group_sum(self.starts, _floats(v), out)
        return out

    def spread(self, values: Array) -> Array:
        if values.dtype != float:
            return super().spread(values)
        out = np.empty(self.rows)
        _spread(self.starts, _floats(values), out)
        return out

    def rescale(self, ratio: Array, mean: Array, eta: Array | None) -> None:
        _rescale(self.starts, ratio, ratio[:0] if eta is None else np.log(ratio), mean, mean if eta is None else eta)

    def center(self, v: Array) -> Array:
        if self.basis is not None:
            return super().center(v)
        out = np.empty(self.rows)
        _center(self.starts, self.weights, self.inverse, _floats(v), out)
        return out

    def residuals(self, columns: Array, coef: Array) -> Array:
        if not self._fused:
            return super().residuals(columns, coef)
        out = np.empty(columns.shape)
        _residuals(*self._weighted(), _floats(columns), _floats(coef), out)
        return out

    def moments(self, columns: Array, score: Array) -> tuple[Array, Array, Array]:
        count = len(columns)
        if not self._fused:
            return super().moments(columns, score)
        if count > _NARROW:
            centered = self.residuals(columns, np.zeros((count, self.size)))
            cross = np.vstack([self.crossed(centered)[0], self.moments(columns[:0], score)[0]])
            return cross, dot(centered, score), self.gram(centered, self.weights)
        cross, moment, gram = np.zeros((count + 1, self.size)), np.zeros(count), np.zeros((count + 1, count + 3))
        _moments(*self._weighted(), _floats(columns), _floats(score), self._longest, cross, moment, gram)
        return cross, moment, _mirrored(gram)

    def fitted(self, columns: Array, score: Array, beta: Array, coef: Array, stride: float = np.inf) -> Array:
        if not self._fused:
            return super().fitted(columns, score, beta, coef, stride)
        out = np.zeros(self.rows)
        _fitted(*self._weighted(), _floats(columns), _floats(score), _floats(beta), _floats(coef), stride, out)
        return out

    def crossed(self, columns: Array) -> tuple[Array, Array]:
        if not self._fused:
            return super().crossed(columns)
        cross, squares = np.zeros((len(columns), self.size)), np.empty((2, len(columns)))
        _crossed(*self._weighted(), _floats(columns), cross, squares)
        return cross, squares

    def schur(self, coef: Array) -> Array:
        if not self._fused:
            return super().schur(coef)
        out = np.zeros(coef.shape)
        for c, o in zip(_floats(coef), out):
            _schur(*self._weighted(), c, self._longest, o)
        return out

    def diagonals(self) -> tuple[Array, Array]:
        if not self._fused:
            return super().diagonals()
        diagonal, mass = np.zeros(self.size), np.zeros(self.size)
        _diagonals(*self._weighted(), diagonal, mass)
        return np.where(diagonal > 1e-13 * mass, diagonal, 0.0), mass

    @staticmethod
    def gram(columns: Array, weights: Array) -> Array:
        if len(columns) > _NARROW:
            return Kernels.gram(columns, weights)
        out = np.zeros((len(columns) + 1, len(columns) + 3))
        _gram(_floats(columns), _floats(weights), columns.shape[1], out)
        return _mirrored(out)

    @staticmethod
    def dots(a: Array, b: Array) -> Array:
        out = np.empty(len(a))
        _dots(_floats(a), _floats(b), out)
        return out

    @staticmethod
    def blend(y: Array, a: Array, x: Array, b: Array) -> None:
        _blend(y, _floats(a), _floats(x), _floats(b))

    @staticmethod
    def link(a: Array, b: Array, size: int) -> Array:
        parent = np.arange(size, dtype=np.int32)
        _link(np.ascontiguousarray(a, dtype=np.int32), np.ascontiguousarray(b, dtype=np.int32), parent)
        return parent
