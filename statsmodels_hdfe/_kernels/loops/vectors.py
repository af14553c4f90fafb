"""Loops over plain vectors."""

from __future__ import annotations

from numba import types, uint64

from ..._typing import Array
from .signatures import MATRIX, OUT, OUT_MATRIX, OUT_NODES, OUT_QUADS, QUAD_TILE, QUADS, STARTS, TILE, VECTOR, loop


@loop(VECTOR, STARTS, OUT)
def take(values: Array, rows: Array, out: Array) -> None:
    for i in range(rows.size):
        out[i] = values[uint64(rows[i])]


@loop(STARTS)
def extremes(values: Array) -> tuple[int, int]:
    low = high = values[0]
    for i in range(values.size):
        low, high = min(low, values[i]), max(high, values[i])
    return low, high


@loop(STARTS, types.int64, OUT_NODES, types.boolean[::1])
def shift_and_mark(values: Array, low: int, shifted: Array, seen: Array) -> None:
    for i in range(values.size):
        shifted[i], seen[uint64(values[i] - low)] = values[i] - low, True


@loop(VECTOR)
def sums(v: Array) -> tuple[float, float]:
    total = absolute = 0.0
    for i in range(v.size):
        total += v[i]
        absolute += abs(v[i])
    return total, absolute


@loop(MATRIX, MATRIX, OUT_MATRIX, reorder=False)
def combine(columns: Array, slopes: Array, sums: Array) -> None:
    for start in range(0, sums.shape[1], TILE):
        low, high = uint64(start), uint64(min(start + TILE, sums.shape[1]))
        for k in range(slopes.shape[0]):
            beta, out = slopes[k], sums[k]
            for i in range(low, high):
                out[i] = beta[0] * columns[0, i] if beta.size % 2 else 0.0
            for j in range(beta.size % 2, beta.size, 2):
                one, other, a, b = columns[j], columns[j + 1], beta[j], beta[j + 1]
                for i in range(low, high):
                    out[i] += a * one[i] + b * other[i]


@loop(MATRIX, VECTOR, types.int64, OUT_MATRIX)
def gram(columns: Array, w: Array, rows: int, out: Array) -> None:
    """Adds to the lower triangle, and to some entries above it. Eight sums at a time keep the loads from limiting."""
    last = columns.shape[0] - 1
    for start in range(0, rows, TILE):
        low, high = uint64(start), uint64(min(start + TILE, rows))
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


@loop(MATRIX, MATRIX, OUT)
def dots(a: Array, b: Array, out: Array) -> None:
    for j in range(a.shape[0]):
        u, v, total = a[j], b[min(j, b.shape[0] - 1)], 0.0
        for i in range(u.size):
            total += u[i] * v[i]
        out[j] = total


@loop(MATRIX, MATRIX, OUT_MATRIX)
def inner(a: Array, b: Array, out: Array) -> None:
    for start in range(0, a.shape[1], TILE):
        low, high = uint64(start), uint64(min(start + TILE, a.shape[1]))
        for j in range(a.shape[0]):
            for k in range(b.shape[0]):
                total = 0.0
                for i in range(low, high):
                    total += a[j, i] * b[k, i]
                out[j, k] += total


@loop(MATRIX, VECTOR, OUT)
def weighted_squares(rows: Array, w: Array, out: Array) -> None:
    for j in range(rows.shape[0]):
        v, total = rows[j], 0.0
        for i in range(v.size):
            total += w[i] * v[i] * v[i]
        out[j] = total


@loop(OUT_MATRIX, VECTOR, MATRIX, VECTOR, reorder=False)
def blend(y: Array, a: Array, x: Array, b: Array) -> None:
    for j in range(y.shape[0]):
        u, v, p, q = y[j], x[j], a[j], b[j]
        for i in range(u.size):
            u[i] = p * u[i] + q * v[i]


@loop(MATRIX, OUT_QUADS)
def interleave(columns: Array, quads: Array) -> None:
    lanes = uint64(quads.shape[2])
    for start in range(0, columns.shape[1], QUAD_TILE):
        low, high = uint64(start), uint64(min(start + QUAD_TILE, columns.shape[1]))
        for j in range(uint64(quads.shape[0]) * lanes):
            q, lane = j // lanes, j % lanes
            for i in range(low, high):
                quads[q, i, lane] = columns[j, i] if j < columns.shape[0] else 0.0


@loop(QUADS, OUT_MATRIX)
def deinterleave(quads: Array, columns: Array) -> None:
    lanes = uint64(quads.shape[2])
    for start in range(0, columns.shape[1], QUAD_TILE):
        low, high = uint64(start), uint64(min(start + QUAD_TILE, columns.shape[1]))
        for j in range(uint64(columns.shape[0])):
            q, lane = j // lanes, j % lanes
            for i in range(low, high):
                columns[j, i] = quads[q, i, lane]
