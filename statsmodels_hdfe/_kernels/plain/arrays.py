"""Work on vectors, matrices and graphs, which needs no block of rows."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ..._typing import Array
from ..elementary import Formula
from ..vectors import FEW_PRODUCTS, dot, invert_lower

# einsum forms the inner products of this many columns fastest, and from that many on a symmetric BLAS product does.
_EINSUM_COLUMNS, _SYMMETRIC_COLUMNS = 3, 40
# BLAS starts no threads of its own for a product of fewer multiplications than this.
_SERIAL_PRODUCT = 250_000
# A sample of so many integers for each of a short range often has them all.
_SAMPLED = 16


def ranked(shifted: Array, seen: Array, low: int) -> tuple[Array, Array]:
    """The result of ``short_codes``, from the integers less ``low`` and a mask of those that occur."""
    codes = shifted.astype(np.int32, copy=False) if seen.all() else (np.cumsum(seen, dtype=np.int32) - 1).take(shifted)
    return codes, np.flatnonzero(seen) + low


class ArrayKernels:
    """The functions that go with each form of the kernels."""

    @staticmethod
    def exp(x: Array) -> Array:
        """The exponential."""
        return np.exp(x)

    @staticmethod
    def log(x: Array) -> Array:
        """The natural logarithm."""
        return np.log(x)

    @staticmethod
    def evaluate(formula: Formula, y: Array, eta: Array) -> tuple[Array, Array]:
        """The formula's two results on each row."""
        return formula(y, eta)

    @staticmethod
    def sums(v: Array) -> tuple[float, float]:
        """The sum of the values, and that of their sizes."""
        return v.sum(), np.abs(v).sum()

    @staticmethod
    def take(values: Array, rows: Array | slice, out: Array) -> None:
        """Put the values on these rows into ``out``."""
        if isinstance(rows, slice) or not values.flags.c_contiguous or values.dtype != out.dtype:
            out[:] = values[rows]
        else:
            values.take(rows, out=out, mode="clip")  # The default mode goes through a buffer.

    @staticmethod
    def extremes(values: Array) -> tuple[int, int]:
        """The least and the greatest of some integers."""
        return int(values.min()), int(values.max())

    @staticmethod
    def short_codes(values: Array, low: int, length: int) -> tuple[Array, Array]:
        """For integers among the ``length`` from ``low`` on: the rank of each among the distinct ones, and those."""
        shifted, seen = values.astype(np.int64, copy=False), np.zeros(length, bool)
        shifted = shifted - low if low else shifted
        seen[shifted[:: max(len(values) // (_SAMPLED * length), 1)]] = True
        if not seen.all():
            seen[shifted] = True
        return ranked(shifted, seen, low)

    @staticmethod
    def combine(columns: Array, beta: Array) -> Array:
        """The sum of the columns, which are given as the rows of an array, times ``beta`` or each of its rows."""
        return np.einsum("...k,kn->...n", beta, columns)

    @staticmethod
    def gram(columns: Array, weights: Array) -> Array:
        """The weighted inner products of the columns, which are given as the rows of an array."""
        count, rows = columns.shape
        if count <= _EINSUM_COLUMNS:
            return np.einsum("in,jn->ij", columns * weights, columns)
        if count > _SYMMETRIC_COLUMNS:
            if weights.min(initial=0) < 0:
                return (columns * weights) @ columns.T
            scaled = columns * np.sqrt(weights)
            return scaled @ scaled.T
        total, tile = np.zeros((count, count)), _SERIAL_PRODUCT // count**2
        whole = rows - rows % tile
        for part, w in ((columns[:, :whole], weights[:whole]), (columns[:, whole:], weights[whole:])):
            if len(w):
                left, right = (v.reshape(count, -1, min(tile, len(w))) for v in (part * w, part))
                total += (left.transpose(1, 0, 2) @ right.transpose(1, 2, 0)).sum(axis=0)
        return total

    @staticmethod
    def dots(a: Array, b: Array) -> Array:
        """The inner product of each row of ``a`` with that row of ``b``, or with its only row."""
        return dot(a, b)

    @staticmethod
    def inner(a: Array, b: Array) -> Array:
        """The inner product of each row of ``a`` with each row of ``b``."""
        return np.einsum("in,jn->ij", a, b) if len(a) * len(b) <= FEW_PRODUCTS else a @ b.T

    @staticmethod
    def weighted_squares(rows: Array, weights: Array) -> Array:
        """The weighted sum of the squares of each row."""
        return dot(rows * weights, rows)

    @staticmethod
    def blend(y: Array, a: Array, x: Array, b: Array) -> None:
        """Set each row of ``y`` to its ``a`` times itself plus its ``b`` times that row of ``x``."""
        if (a != 1).any():
            y *= a[:, None]
        y += x if (b == 1).all() else b[:, None] * x

    @staticmethod
    def add_cells(a: Array, b: Array, start: Array, place: Array, v: Array, out: Array) -> None:
        """Add each value to ``out`` at start[a] + place[b], or at its last entry if that lies beyond."""
        cells = start.take(a)
        cells += place.take(b)
        np.add.at(out, np.minimum(cells, len(out) - 1, out=cells), v)

    @staticmethod
    def inverse_roots(borders: Array, corners: Array) -> Array:
        """For each B and E in two stacks, R with R'R = (E - BB')⁻¹. It is not finite unless that matrix is definite."""
        try:
            return invert_lower(np.linalg.cholesky(corners - borders @ borders.transpose(0, 2, 1)))
        except np.linalg.LinAlgError:
            return np.full(corners.shape, np.nan)

    @staticmethod
    def solve_bordered(borders: Array, roots: Array, heads: Array, tails: Array) -> None:
        """In place, multiply the rows [head, tail] by the inverse of [[I, B'], [B, E]], for each in the stacks."""
        left = tails - heads @ borders.transpose(0, 2, 1)
        tails[:] = left @ roots.transpose(0, 2, 1) @ roots
        heads -= tails @ borders

    @staticmethod
    def link(a: Array, b: Array, size: int) -> Array:
        """For each of ``size`` nodes, the least node that the edges (a, b) connect it to."""
        # Rows often repeat the edge before them, or join a level to itself.
        useful = np.flatnonzero((a != b) & np.r_[True, (a[1:] != a[:-1]) | (b[1:] != b[:-1])][: len(a)])
        order = useful[np.argsort(a[useful].astype(np.uint16) if size < 2**16 else a[useful], kind="stable")]
        pointers = np.r_[0, np.cumsum(np.bincount(a[order], minlength=size))].astype(np.int32)
        graph = sparse.csr_array((np.ones(len(order)), b[order].astype(np.int32), pointers), shape=(size, size))
        count, labels = csgraph.connected_components(graph, directed=False)
        least = np.full(count, size, np.int32)
        np.minimum.at(least, labels, np.arange(size, dtype=np.int32))
        return least[labels]

    @staticmethod
    def pair_products(cells: sparse.csr_array, scale: Array) -> sparse.csr_array:
        """What lies above the diagonal of cells' diag(scale) cells."""
        groups = np.flatnonzero(scale)
        cells = cells[groups]
        left = sparse.csr_array(cells.T)
        left.data *= scale[groups][left.indices]
        links = left @ cells
        links.data[links.indices <= np.repeat(np.arange(links.shape[0]), np.diff(links.indptr))] = 0
        links.eliminate_zeros()
        return links

    @staticmethod
    def neighbours(links: sparse.csr_array) -> Callable[[Array], Array]:
        """What takes each row x of an array to (links + links') x."""
        matrix = sparse.csr_array(links + links.T)
        return lambda rows: (matrix @ rows[0])[None] if len(rows) == 1 else (matrix @ rows.T).T
