"""Loops over plain vectors."""

from __future__ import annotations

import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np
from numba import types, uint32, uint64
from numba.extending import intrinsic

from ..._typing import Array
from .quads import LANES
from .signatures import MATRIX, NODES, OUT, OUT_MATRIX, OUT_QUADS, QUADS, TILE, VECTOR, loop

# Adding the first rounds a number to a whole one. log(2) is split so that n times its first part is exact.
_ROUNDER, _LOG2_E, _LOG_2_HIGH = 1.5 * 2.0**52, 1 / math.log(2), round(math.log(2) * 2**32) / 2**32
_LOG_2_LOW = float(Fraction("0.6931471805599453094172321214581766") - Fraction(_LOG_2_HIGH))
_TAYLOR = tuple(1 / math.factorial(k) for k in range(13, -1, -1))
# Beyond this the exponential leaves the range of normal numbers.
_EXP_RANGE = 708.0


@intrinsic
def _power_of_two(context: object, rounded: types.Float) -> tuple[object, Callable[..., object]]:
    """2 ** n, from n + ``_ROUNDER``, whose lowest bits are n."""

    def generate(context: Any, builder: Any, signature: object, arguments: list[Any]) -> object:
        whole = context.get_value_type(types.int64)
        exponent = builder.add(builder.bitcast(arguments[0], whole), whole(1023))
        return builder.bitcast(builder.shl(exponent, whole(52)), arguments[0].type)

    return types.float64(types.float64), generate


@loop(VECTOR, OUT, reorder=False)
def exp(x: Array, out: Array) -> None:
    """exp(x) = 2ⁿ exp(r), with |r| ≤ log(2) / 2 and a Taylor series that is exact to the last place or two.

    Without a call or a branch this runs on several rows at once, four times as fast as the C library's.
    """
    for i in range(x.size):
        rounded = x[i] * _LOG2_E + _ROUNDER
        n = rounded - _ROUNDER
        r, series = x[i] - n * _LOG_2_HIGH - n * _LOG_2_LOW, 0.0
        for coefficient in _TAYLOR:
            series = series * r + coefficient
        value = series * _power_of_two(rounded)
        out[i] = 0.0 if x[i] < -_EXP_RANGE else np.inf if x[i] > _EXP_RANGE else value


@loop(MATRIX, VECTOR, OUT, reorder=False)
def combine(columns: Array, beta: Array, out: Array) -> None:
    for start in range(0, out.size, TILE):
        low, high = uint64(start), uint64(min(start + TILE, out.size))
        for i in range(low, high):
            out[i] = 0.0
        for j in range(beta.size):
            column, slope = columns[j], beta[j]
            for i in range(low, high):
                out[i] += slope * column[i]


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


@loop(OUT_MATRIX, VECTOR, MATRIX, VECTOR, reorder=False)
def blend(y: Array, a: Array, x: Array, b: Array) -> None:
    for j in range(y.shape[0]):
        u, v, p, q = y[j], x[j], a[j], b[j]
        for i in range(u.size):
            u[i] = p * u[i] + q * v[i]


@loop(MATRIX, OUT_QUADS)
def interleave(columns: Array, quads: Array) -> None:
    for j in range(columns.shape[0]):
        column, quad, lane = columns[j], quads[j // LANES], uint64(j % LANES)
        for i in range(column.size):
            quad[i, lane] = column[i]


@loop(QUADS, OUT_MATRIX)
def deinterleave(quads: Array, columns: Array) -> None:
    for j in range(columns.shape[0]):
        column, quad, lane = columns[j], quads[j // LANES], uint64(j % LANES)
        for i in range(column.size):
            column[i] = quad[i, lane]
