"""Arrays as the loops take them."""

from __future__ import annotations

from collections.abc import Callable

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


def empty_quads(quads: int, levels: int, lanes: int = LANES) -> Array:
    """Quads of columns by levels by lanes. They begin at a multiple of their size, so none lies in two cache lines."""
    room = np.empty((quads * levels + 1) * lanes)
    first = -(room.ctypes.data // room.itemsize) % lanes
    return room[first : first - lanes].reshape(quads, levels, lanes)


def zero_quads(quads: int, levels: int, lanes: int = LANES) -> Array:
    """The same, for sums."""
    out = empty_quads(quads, levels, lanes)
    out.fill(0.0)
    return out


def to_quads(columns: Array, lanes: int = LANES) -> Array:
    """The same, from columns by levels. Spare lanes are zero."""
    out = empty_quads(-(-len(columns) // lanes), columns.shape[1], lanes)
    vectors.interleave(floats(columns), out)
    return out


def from_quads(quads: Array, count: int) -> Array:
    """The first columns again."""
    out = np.empty((count, quads.shape[1]))
    vectors.deinterleave(quads, out)
    return out


def in_quads(add_product: Callable[[Array, Array], None], columns: Array) -> Array:
    """A square matrix times each column, given what adds its product with one quad, single or double, to another."""
    out = np.empty(columns.shape)
    for own in (slice(first, first + 2 * LANES) for first in range(0, len(columns), 2 * LANES)):
        given = to_quads(columns[own], LANES if len(columns[own]) <= LANES else 2 * LANES)
        image = zero_quads(*given.shape)
        add_product(given[0], image[0])
        vectors.deinterleave(image, out[own])
    return out
