"""The products of sparse regressors, or of a few levels' dummies, with each other and with the effects."""

from __future__ import annotations

import numpy as np
from numba import types, uint32, uint64

from ..._typing import Array
from .quads import LANES, add_to, load, repeat
from .signatures import CODES, LEAD, MATRIX, OUT, OUT_MATRIX, OUT_QUADS, SPARSE, STARTS, VECTOR, loop

# Adjacent entries are updated this many times as fast as scattered ones.
_ADJACENT = 4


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
                if sums.size < _ADJACENT * found:
                    for b in range(sums.size):
                        row[b] -= coefficient * sums[b]
                else:
                    for b in range(found):
                        row[met[b]] -= coefficient * sums[met[b]]
            for b in range(found):
                sums[met[b]], seen[met[b]] = 0.0, False


@loop(STARTS, VECTOR, VECTOR, CODES, types.int64, types.int64, types.int64, OUT_QUADS, reorder=False)
def border(starts: Array, w: Array, scale: Array, codes: Array, term: int, first: int, levels: int, out: Array) -> None:
    """Levels by quads of the *few*, which are all but so many ``levels`` of one term from the ``first`` on.

    ``scale`` is 1 over each group's weight. A group adds its own D'WD, less the outer product of its cells times that.
    """
    quads, large = uint64(out.shape[1]), codes[term]
    few, cells, table = out.shape[0] - levels, np.empty(LANES * quads), out.reshape(out.shape[0], -1)
    for g in range(starts.size - 1):
        low, high, moves = uint64(starts[g]), uint64(starts[g + 1]), 0
        cells[:] = 0.0
        for i in range(low, high):
            moves |= large[i] ^ large[low]
        for k in range(codes.shape[0]):
            shift = levels * (k > term)
            for i in range(low, high if k != term else low):
                cells[uint32(codes[k, i] - shift)] += w[i]
            # The lead effect takes up the level of a group that stays in one.
            for other in range(codes.shape[0] if k != term else 0):
                for i in range(low, high if moves or other != term else low):
                    table[uint32(codes[other, i]), uint32(codes[k, i] - shift)] += w[i]
        for j in range(few):
            row, share = uint64(j + levels * (j >= first)) * quads, repeat(-cells[j] * scale[g])
            for q in range(quads if cells[j] else 0):
                add_to(out, row + q, share * load(cells, q))
        cell = 0.0
        for i in range(low, high if moves else low):
            cell += w[i]
            if i + uint64(1) == high or large[i + uint64(1)] != large[i]:
                row, share, cell = uint64(large[i]) * quads, repeat(-cell * scale[g]), 0.0
                for q in range(quads):
                    add_to(out, row + q, share * load(cells, q))
