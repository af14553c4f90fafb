"""Work on vectors, matrices and graphs."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np
from scipy import sparse

from ..._typing import Array
from ..elementary import Formula
from ..loops import bordered, graphs, rowwise, vectors
from ..plain.arrays import ArrayKernels, ranked
from ..vectors import FEW_PRODUCTS
from .arguments import by_rows, floats, in_place, in_quads

# With more columns than this BLAS forms their inner products faster.
_NARROW = 64
# BLAS is also faster on bordered matrices with a corner beyond the first size, or for so many right-hand sides.
_SMALL_CORNER, _MANY = 600, 8


def _mirrored(padded: Array) -> Array:
    """The symmetric matrix from what ``vectors.gram`` leaves, which has a spare row and three spare columns."""
    lower = np.tril(padded[:-1, :-3])
    return lower + np.tril(lower, -1).T


class CompiledArrayKernels(ArrayKernels):
    """The functions that go with the compiled kernels."""

    @staticmethod
    def exp(x: Array) -> Array:
        out = np.empty(len(x))
        rowwise.exp(floats(x), out)
        return out

    @staticmethod
    def log(x: Array) -> Array:
        out = np.empty(len(x))
        rowwise.log(floats(x), out)
        return out

    @staticmethod
    def evaluate(formula: Formula, y: Array, eta: Array) -> tuple[Array, Array]:
        first, second = np.empty(len(y)), np.empty(len(y))
        rowwise.loop_of(formula)(floats(y), floats(eta), first, second)
        return first, second

    @staticmethod
    def sums(v: Array) -> tuple[float, float]:
        return vectors.sums(floats(v))

    @staticmethod
    def take(values: Array, rows: Array | slice, out: Array) -> None:
        if isinstance(rows, slice) or not values.flags.c_contiguous or values.dtype != float:
            ArrayKernels.take(values, rows, out)
        else:
            vectors.take(values, np.ascontiguousarray(rows, np.int64), out)

    @staticmethod
    def extremes(values: Array) -> tuple[int, int]:
        usual = values.dtype == np.int64 and values.flags.c_contiguous
        return vectors.extremes(values) if usual else ArrayKernels.extremes(values)

    @staticmethod
    def short_codes(values: Array, low: int, length: int) -> tuple[Array, Array]:
        if length >= 2**31:
            return ArrayKernels.short_codes(values, low, length)
        shifted, seen = np.empty(len(values), np.int32), np.zeros(length, bool)
        vectors.shift_and_mark(np.ascontiguousarray(values, np.int64), low, shifted, seen)
        return ranked(shifted, seen, low)

    @staticmethod
    def combine(columns: Array, beta: Array) -> Array:
        out = np.empty((*beta.shape[:-1], columns.shape[1]))
        vectors.combine(in_place(columns), floats(np.atleast_2d(beta)), np.atleast_2d(out))
        return out

    @staticmethod
    def gram(columns: Array, weights: Array) -> Array:
        if len(columns) > _NARROW:
            return ArrayKernels.gram(columns, weights)
        out = np.zeros((len(columns) + 1, len(columns) + 3))
        vectors.gram(floats(columns), floats(weights), columns.shape[1], out)
        return _mirrored(out)

    @staticmethod
    def dots(a: Array, b: Array) -> Array:
        out = np.empty(len(a))
        vectors.dots(floats(a), floats(b), out)
        return out

    @staticmethod
    def inner(a: Array, b: Array) -> Array:
        if len(a) * len(b) > FEW_PRODUCTS:
            return ArrayKernels.inner(a, b)
        out = np.zeros((len(a), len(b)))
        vectors.inner(floats(a), floats(b), out)
        return out

    @staticmethod
    def weighted_squares(rows: Array, weights: Array) -> Array:
        out = np.empty(len(rows))
        vectors.weighted_squares(floats(rows), floats(weights), out)
        return out

    @staticmethod
    def blend(y: Array, a: Array, x: Array, b: Array) -> None:
        vectors.blend(y, floats(a), floats(x), floats(b))

    @staticmethod
    def add_cells(a: Array, b: Array, start: Array, place: Array, v: Array, out: Array) -> None:
        bordered.add_cells(a, b, start, place, floats(v), out)

    @staticmethod
    def inverse_roots(borders: Array, corners: Array) -> Array:
        if corners.shape[1] > _SMALL_CORNER:
            return ArrayKernels.inverse_roots(borders, corners)
        roots = np.empty(corners.shape)
        bordered.inverse_roots(borders, corners, roots)
        return roots

    @staticmethod
    def solve_bordered(borders: Array, roots: Array, heads: Array, tails: Array) -> None:
        (bordered.solve if heads.shape[1] < _MANY else ArrayKernels.solve_bordered)(borders, roots, heads, tails)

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
        graphs.pair_products(*by_rows(cells), floats(scale), pointers, indices, data)
        return sparse.csr_array((data[: pointers[-1]], indices[: pointers[-1]], pointers), (size, size))

    @staticmethod
    def neighbours(links: sparse.csr_array) -> Callable[[Array], Array]:
        entries = by_rows(links)

        def times(rows: Array) -> Array:
            if len(rows) > 1:
                return in_quads(functools.partial(graphs.neighbours_quad, *entries), rows)
            out = np.zeros(rows.shape)
            graphs.neighbours(*entries, floats(rows[0]), out[0])
            return out

        return times
