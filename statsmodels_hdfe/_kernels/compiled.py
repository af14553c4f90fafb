"""The kernels in numba: cached, free of the GIL, and with fixed signatures so that each compiles once."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba import types, uint32, uint64

from .._typing import Array
from .plain import Kernels

_VECTOR, _MATRIX = (types.Array(types.float64, ndim, "C", readonly=True) for ndim in (1, 2))
_OUT, _OUT_MATRIX = types.float64[::1], types.float64[:, ::1]
_STARTS = types.Array(types.int64, 1, "C", readonly=True)
_NODES, _CODES = (types.Array(types.int32, ndim, "C", readonly=True) for ndim in (1, 2))
# Rows handled together, so that a second pass finds them in the cache.
_TILE = 512
# With more columns than this BLAS forms their inner products faster.
_NARROW = 48

# Indices are cast to unsigned types throughout, which spares numba's test for negative ones.


def _kernel(*arguments: Any) -> Callable[[Callable[..., None]], Callable[..., None]]:
    def compile_(function: Callable[..., None]) -> Callable[..., None]:
        options = {"nogil": True, "fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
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
    scaled = np.empty(_TILE)
    for start in range(0, rows, _TILE):
        low, count = uint64(start), uint64(min(_TILE, rows - start))
        for j in range(columns.shape[0]):
            for i in range(count):
                scaled[i] = w[low + i] * columns[j, low + i]
            for k in range(j + 1):
                total = 0.0
                for i in range(count):
                    total += scaled[i] * columns[k, low + i]
                out[j, k] += total


@_kernel(_STARTS, _CODES, _VECTOR, _VECTOR, _MATRIX, types.int64, _OUT_MATRIX, _OUT_MATRIX)
def _moments(
    starts: Array, codes: Array, w: Array, inverse: Array, columns: Array, longest: int, cross: Array, gram: Array
) -> None:
    tile = np.empty((columns.shape[0], _TILE + longest))
    first = 0
    while first < inverse.size:
        last = first + 1
        while last < inverse.size and starts[last] - starts[first] < _TILE:
            last += 1
        base, count = uint64(starts[first]), uint64(starts[last] - starts[first])
        for j in range(columns.shape[0]):
            for g in range(first, last):
                low, high = uint64(starts[g]), uint64(starts[g + 1])
                mean = 0.0
                for i in range(low, high):
                    mean += w[i] * columns[j, i]
                mean *= inverse[g]
                for i in range(low, high):
                    tile[j, i - base] = columns[j, i] - mean
            for k in range(codes.shape[0]):
                for i in range(count):
                    cross[j, uint32(codes[k, base + i])] += w[base + i] * tile[j, i]
        _gram(tile, w[starts[first] :], starts[last] - starts[first], gram)
        first = last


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
            v[i] *= w[i]
        squares[0, j], squares[1, j] = after, before
        _scatter(codes, v, cross[j])


@_kernel(_STARTS, _CODES, _VECTOR, _VECTOR, _VECTOR, types.int64, _OUT)
def _schur(starts: Array, codes: Array, w: Array, inverse: Array, coef: Array, longest: int, out: Array) -> None:
    terms, u = codes.shape[0], np.empty(longest)
    a, b = codes[0], codes[min(1, terms - 1)]
    for g in range(inverse.size):
        low, high = uint64(starts[g]), uint64(starts[g + 1])
        mean = 0.0
        for i in range(low, high):
            value = coef[uint32(a[i])]
            if terms > 1:
                value += coef[uint32(b[i])]
                for k in range(2, terms):
                    value += coef[uint32(codes[k, i])]
            u[i - low] = value
            mean += w[i] * value
        mean *= inverse[g]
        for i in range(low, high):
            value = w[i] * (u[i - low] - mean)
            out[uint32(a[i])] += value
            if terms > 1:
                out[uint32(b[i])] += value
                for k in range(2, terms):
                    out[uint32(codes[k, i])] += value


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


class CompiledKernels(Kernels):
    """Fused passes for plain effects. With slopes, the inherited passes are composed of the simple ones here."""

    name = "numba"

    def __init__(self, starts: Array, codes: Array, size: int, values: Array | None, basis: Array | None) -> None:
        super().__init__(starts, codes, size, values, basis)
        self._fused = values is None and basis is None
        self._longest = int(self.lengths.max(initial=0))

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
        _residuals(self.starts, self.codes, self.weights, self.inverse, _floats(columns), _floats(coef), out)
        return out

    def moments(self, columns: Array) -> tuple[Array, Array]:
        count = len(columns)
        if not self._fused or count > _NARROW:
            return super().moments(columns)
        cross, gram = np.zeros((count, self.size)), np.zeros((count, count))
        _moments(self.starts, self.codes, self.weights, self.inverse, _floats(columns), self._longest, cross, gram)
        return cross, gram + np.tril(gram, -1).T

    def crossed(self, columns: Array) -> tuple[Array, Array]:
        if not self._fused:
            return super().crossed(columns)
        cross, squares = np.zeros((len(columns), self.size)), np.empty((2, len(columns)))
        _crossed(self.starts, self.codes, self.weights, self.inverse, _floats(columns), cross, squares)
        return cross, squares

    def schur(self, coef: Array) -> Array:
        if not self._fused:
            return super().schur(coef)
        out = np.zeros(coef.shape)
        for c, o in zip(_floats(coef), out):
            _schur(self.starts, self.codes, self.weights, self.inverse, c, self._longest, o)
        return out

    def diagonals(self) -> tuple[Array, Array]:
        if not self._fused:
            return super().diagonals()
        diagonal, mass = np.zeros(self.size), np.zeros(self.size)
        _diagonals(self.starts, self.codes, self.weights, self.inverse, diagonal, mass)
        return np.where(diagonal > 1e-13 * mass, diagonal, 0.0), mass

    @staticmethod
    def gram(columns: Array, weights: Array) -> Array:
        if len(columns) > _NARROW:
            return Kernels.gram(columns, weights)
        out = np.zeros((len(columns), len(columns)))
        _gram(_floats(columns), _floats(weights), columns.shape[1], out)
        return out + np.tril(out, -1).T

    @staticmethod
    def link(a: Array, b: Array, size: int) -> Array:
        parent = np.arange(size, dtype=np.int32)
        _link(np.ascontiguousarray(a, dtype=np.int32), np.ascontiguousarray(b, dtype=np.int32), parent)
        return parent
