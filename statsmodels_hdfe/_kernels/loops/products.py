"""Loops that form the products of regressors with the effects, with each other and with the scores."""

from __future__ import annotations

import numpy as np
from numba import types, uint32, uint64

from ..._typing import Array
from .effects import scatter
from .lead import center, center_score
from .signatures import CODES, LEAD, MATRIX, OUT, OUT_MATRIX, SPARSE, TILE, VECTOR, loop
from .vectors import gram


@loop(*LEAD, CODES, MATRIX, MATRIX, VECTOR, *SPARSE, types.int64, OUT_MATRIX, OUT, OUT_MATRIX, OUT_MATRIX)
def moments(
    starts: Array, w: Array, slopes: Array, inverse: Array, codes: Array, values: Array, columns: Array, score: Array,
    pointers: Array, indices: Array, data: Array, longest: int, cross: Array, moment: Array, products: Array,
    mixed: Array,
) -> None:  # fmt: skip
    """``pointers``, ``indices`` and ``data`` are the sparse regressors by rows, and empty if there are none."""
    count, groups = columns.shape[0], starts.size - 1
    tile, v = np.empty((count, TILE + longest)), np.empty(TILE + longest)
    first = 0
    while first < groups:
        last = first + 1
        while last < groups and starts[last] - starts[first] < TILE:
            last += 1
        base, rows = uint64(starts[first]), uint64(starts[last] - starts[first])
        for j in range(count):
            center(starts, w, slopes, inverse, first, last, columns[j], tile[j])
            total = 0.0
            for i in range(rows):
                total += score[base + i] * tile[j, i]
            for i in range(rows):
                v[i] = w[base + i] * tile[j, i]
            moment[j] += total
            scatter(codes, values, v[:rows], base, cross[j])
        center_score(starts, w, slopes, inverse, first, last, score, v)
        scatter(codes, values, v[:rows], base, cross[count])
        gram(tile, w[starts[first] :], starts[last] - starts[first], products)
        for i in range(rows if data.size else uint64(0)):
            for entry in range(uint64(pointers[base + i]), uint64(pointers[base + i + uint64(1)])):
                own, weight = mixed[uint32(indices[entry])], data[entry] * w[base + i]
                for j in range(count):
                    own[j] += weight * tile[j, i]
                own[count] += data[entry] * v[i]
        first = last


@loop(*LEAD, CODES, MATRIX, *SPARSE, OUT_MATRIX, OUT, reorder=False)
def sparse_moments(
    starts: Array, w: Array, slopes: Array, inverse: Array, codes: Array, values: Array, pointers: Array,
    indices: Array, data: Array, out: Array, squares: Array,
) -> None:  # fmt: skip
    """Z'WM [Z D] into a dense matrix. Within a group, only the columns that occur there are visited."""
    count, valued = out.shape[0], values.shape[0] > 0
    sums, seen, met = np.zeros(out.shape[1]), np.zeros(out.shape[1], np.bool_), np.empty(out.shape[1], np.uint32)
    for g in range(starts.size - 1):
        low, high = uint64(starts[g]), uint64(starts[g + 1])
        if pointers[low] == pointers[high]:
            continue
        for j in range(slopes.shape[0] + 1):
            found = 0
            for i in range(low, high):
                entries = range(uint64(pointers[i]), uint64(pointers[i + uint64(1)]))
                for entry in entries:
                    column, weight = uint32(indices[entry]), w[i] * data[entry]
                    sums[column] += weight * slopes[j - 1, i] if j else weight
                    if not seen[column]:
                        seen[column], met[found], found = True, column, found + 1
                    if not j:
                        squares[column] += weight * data[entry]
                        for other in entries:
                            out[column, uint32(indices[other])] += weight * data[other]
                        for k in range(codes.shape[0]):
                            out[column, uint32(count + codes[k, i])] += weight * values[k, i] if valued else weight
            own = found
            for k in range(codes.shape[0]):
                for i in range(low, high):
                    column = uint32(count + codes[k, i])
                    sums[column] += w[i] * (slopes[j - 1, i] if j else 1.0) * (values[k, i] if valued else 1.0)
                    if not seen[column]:
                        seen[column], met[found], found = True, column, found + 1
            for a in range(own):
                row, coefficient = out[met[a]], sums[met[a]] * inverse[j, g]
                for b in range(found):
                    row[met[b]] -= coefficient * sums[met[b]]
            for b in range(found):
                sums[met[b]], seen[met[b]] = 0.0, False


@loop(*LEAD, CODES, MATRIX, MATRIX, OUT_MATRIX, OUT_MATRIX)
def crossed(
    starts: Array, w: Array, slopes: Array, inverse: Array, codes: Array, values: Array, columns: Array, cross: Array,
    squares: Array,
) -> None:  # fmt: skip
    v = np.empty(w.size)
    for j in range(columns.shape[0]):
        center(starts, w, slopes, inverse, 0, starts.size - 1, columns[j], v)
        after = before = 0.0
        for i in range(v.size):
            after += w[i] * v[i] * v[i]
            before += w[i] * columns[j, i] * columns[j, i]
        for i in range(v.size):
            v[i] *= w[i]
        squares[0, j], squares[1, j] = after, before
        scatter(codes, values, v, uint64(0), cross[j])
