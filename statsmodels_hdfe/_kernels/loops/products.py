"""The products of sparse regressors with each other and with the effects."""

from __future__ import annotations

import numpy as np
from numba import uint32, uint64

from ..._typing import Array
from .signatures import CODES, LEAD, MATRIX, OUT, OUT_MATRIX, SPARSE, loop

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
