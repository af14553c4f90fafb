"""Arrays as the loops take them."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ..._typing import Array
from ..loops import vectors
from ..loops.quads import LANES

#: An array that is absent.
NO_VECTOR, NO_MATRIX, NO_QUADS = np.empty(0), np.empty((0, 0)), np.empty((0, 0, LANES))
NO_MASK = np.empty(0, bool)


def floats(v: Array) -> Array:
    """Contiguous doubles."""
    return np.ascontiguousarray(v, dtype=float)


def in_place(columns: Array) -> Array:
    """As :func:`floats`, but a stretch of a table's columns is not copied. The loop must know where the stretch ends.

    Each column then runs on to where the next begins, which makes the array contiguous to numba.
    """
    (between, within), size = columns.strides, columns.itemsize
    if columns.dtype != float or within != size or between % size or between < columns.shape[1] * size:
        return floats(columns)
    return np.lib.stride_tricks.as_strided(columns, (len(columns), between // size), writeable=False)


def by_rows(matrix: sparse.csr_array | None) -> tuple[Array, Array, Array]:
    """The pointers, indices and data."""
    if matrix is None:
        return np.empty(0, np.int32), np.empty(0, np.int32), NO_VECTOR
    return matrix.indptr.astype(np.int32, copy=False), matrix.indices.astype(np.int32, copy=False), floats(matrix.data)


def quads_for(count: int) -> int:
    """How many quads hold so many columns."""
    return -(-count // LANES)


def _empty_quads(quads: int, levels: int) -> Array:
    """Quads that begin at a multiple of their size, so that none lies in two lines of the cache."""
    room = np.empty((quads * levels + 1) * LANES)
    first = -(room.ctypes.data // room.itemsize) % LANES
    return room[first : first - LANES].reshape(quads, levels, LANES)


def zero_quads(quads: int, levels: int) -> Array:
    """Quads of columns by levels by lanes, for sums."""
    out = _empty_quads(quads, levels)
    out.fill(0.0)
    return out


def to_quads(columns: Array) -> Array:
    """Quads of columns by levels by lanes, from columns by levels. Spare lanes are zero."""
    out = _empty_quads(quads_for(len(columns)), columns.shape[1])
    vectors.interleave(floats(columns), out)
    return out


def from_quads(quads: Array, count: int) -> Array:
    """The first columns again."""
    out = np.empty((count, quads.shape[1]))
    vectors.deinterleave(quads, out)
    return out
