"""Stacks of small dense matrices [[I, B'], [B, E]].

BLAS would start its own threads on each. They gain nothing at this size, and then spin beside ours for a while.
"""

from __future__ import annotations

import numba
import numpy as np
from numba import uint32, uint64

from ..._typing import Array
from .signatures import NODES, OUT, OUT_STACK, STACK, STARTS, VECTOR, loop


@loop(NODES, NODES, STARTS, STARTS, VECTOR, OUT, reorder=False)
def add_cells(a: Array, b: Array, start: Array, place: Array, v: Array, out: Array) -> None:
    last = uint64(out.size - 1)
    for i in range(v.size):
        out[min(uint64(start[uint32(a[i])] + place[uint32(b[i])]), last)] += v[i]


@numba.njit(inline="always")
def _subtract_products(rows: Array, first: int, length: int, out: Array) -> None:
    """Take from the lower triangle of ``out`` the products of the rows' first entries, for its next four columns.

    Eight sums at a time keep the loads from limiting.
    """
    last = rows.shape[0] - 1
    a, b, c, d = rows[first], rows[min(first + 1, last)], rows[min(first + 2, last)], rows[min(first + 3, last)]
    for j in range(first, last + 1, 2):
        p, q = rows[j], rows[min(j + 1, last)]
        pa = pb = pc = pd = qa = qb = qc = qd = 0.0
        for i in range(uint64(length)):
            pa, pb, pc, pd = pa + p[i] * a[i], pb + p[i] * b[i], pc + p[i] * c[i], pd + p[i] * d[i]
            qa, qb, qc, qd = qa + q[i] * a[i], qb + q[i] * b[i], qc + q[i] * c[i], qd + q[i] * d[i]
        for place, total in enumerate((pa, pb, pc, pd, qa, qb, qc, qd)):
            if first + place % 4 <= j + place // 4 <= last:
                out[j + place // 4, first + place % 4] -= total


@loop(STACK, STACK, OUT_STACK)
def inverse_roots(borders: Array, corners: Array, roots: Array) -> None:
    """Cholesky's factor L of E - BB', four columns at a time, and then its inverse, row by row."""
    size = corners.shape[1]
    for k in range(corners.shape[0]):
        lower, root = corners[k].copy(), roots[k]
        for first in range(0, size, 4):
            _subtract_products(borders[k], first, borders.shape[2], lower)
            _subtract_products(lower, first, first, lower)
            for j in range(first, min(first + 4, size)):
                scale = 1 / np.sqrt(lower[j, j])
                for i in range(j, size):
                    lower[i, j] *= scale
                for later in range(j + 1, min(first + 4, size)):
                    for i in range(later, size):
                        lower[i, later] -= lower[i, j] * lower[later, j]
        root[:] = 0.0
        for j in range(size):
            row, own, scale = root[j], lower[j], 1 / lower[j, j]
            for m in range(0, j - j % 4, 4):
                a, b, c, d = root[m], root[m + 1], root[m + 2], root[m + 3]
                p, q, r, s = own[m] * scale, own[m + 1] * scale, own[m + 2] * scale, own[m + 3] * scale
                for i in range(uint64(m + 4)):
                    row[i] -= p * a[i] + q * b[i] + r * c[i] + s * d[i]
            for m in range(j - j % 4, j):
                for i in range(uint64(m + 1)):
                    row[i] -= own[m] * scale * root[m, i]
            row[j] = scale


@numba.njit(inline="always")
def _dot(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(a.size):
        total += a[i] * b[i]
    return total


@numba.njit(inline="always")
def _add_multiple(out: Array, factor: float, v: Array) -> None:
    for i in range(v.size):
        out[i] += factor * v[i]


@loop(STACK, STACK, OUT_STACK, OUT_STACK)
def solve(borders: Array, roots: Array, heads: Array, tails: Array) -> None:
    """Each row of a matrix serves all right-hand sides while it is in the cache."""
    count, size = tails.shape[1:]
    left = np.empty((count, size))
    for k in range(roots.shape[0]):
        border, root, head, tail = borders[k], roots[k], heads[k], tails[k]
        for j in range(size):
            for c in range(count):
                left[c, j], tail[c, j] = tail[c, j] - _dot(border[j], head[c]), 0.0
        for j in range(size):
            for c in range(count):
                _add_multiple(tail[c], _dot(root[j], left[c]), root[j])
        for j in range(size):
            for c in range(count):
                _add_multiple(head[c], -tail[c, j], border[j])
