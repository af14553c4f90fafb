"""The kernels in NumPy and SciPy."""

from __future__ import annotations

import copy
import itertools
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from .._typing import Array

# A slope column, of root mean square 1, with less weight than this share of its level's is rounding error.
NEGLIGIBLE = 1e-24


def dot(a: Array, b: Array) -> Any:
    """Inner products along the last axis. BLAS would wake its own threads, which then compete with ours."""
    return np.einsum("...i,...i->...", a, b)


def reciprocal(values: Array, floor: Any = 0.0) -> Array:
    """1 / values, and zero where they do not exceed ``floor``."""
    return np.divide(1.0, values, out=np.zeros(values.shape), where=values > floor)


class Kernels:
    """Passes over one block of rows, sorted into the groups of the first effect.

    The first effect is eliminated exactly. The others form a matrix D with one entry a row for each term.

    Parameters
    ----------
    starts : ndarray
        Where each group begins, and then the number of rows.
    codes : ndarray
        Terms by rows: the column of D.
    size : int
        Columns of D.
    values : ndarray or None
        Terms by rows: the entry of D. None when all are 1.
    basis : ndarray or None
        The first effect's columns within a group, by rows. None for the constant alone.
    """

    name = "numpy"

    def __init__(self, starts: Array, codes: Array, size: int, values: Array | None, basis: Array | None) -> None:
        self.starts, self.codes, self.size, self.values, self.basis = starts, codes, size, values, basis
        self.rows = codes.shape[1]
        self.lengths = np.diff(starts)
        self.weights: Array = np.empty(0)
        self.orthogonal: Any = np.empty(0)
        self.inverse: Any = np.empty(0)
        # Shared with every reweighted copy.
        self._built: dict[str, Any] = {}
        self._weighted_forms: dict[str, Any] = {}

    def matrix(self) -> Any:
        """D, sparse."""
        if "D" not in self._built:
            terms = len(self.codes)
            data = np.ones(self.codes.size) if self.values is None else self.values.T.ravel()
            pointers = np.arange(self.rows + 1, dtype=np.int32 if self.codes.size < 2**31 else np.int64) * terms
            matrix = sparse.csr_array((data, self.codes.T.ravel(), pointers), shape=(self.rows, self.size))
            self._built.update(transposed=matrix.T, D=matrix)
        return self._built["D"]

    def gather(self, coef: Array) -> Array:
        """D coef."""
        return self.matrix() @ coef

    def scatter(self, v: Array) -> Array:
        """D'v."""
        self.matrix()
        return self._built["transposed"] @ v

    def tally(self, v: Array, term: int | None = None) -> Array:
        """The sum of ``v`` in each level, of one term or of all."""
        if term is None and self.values is None:
            return self.scatter(v)
        total = np.zeros(self.size)
        for codes in self.codes if term is None else self.codes[term : term + 1]:
            total += np.bincount(codes, v, self.size)
        return total

    def counts(self) -> Array:
        """The rows in each level."""
        if "counts" not in self._built:
            self._built["counts"] = self.tally(np.ones(self.rows))
        return self._built["counts"]

    def group_sum(self, v: Array) -> Array:
        """The sum of ``v`` in each group."""
        return np.add.reduceat(v, self.starts[:-1], dtype=float) if self.rows else np.zeros(0)

    def spread(self, values: Array) -> Array:
        """Each group's value on its rows."""
        return np.repeat(values, self.lengths)

    def rescale(self, ratio: Array, mean: Array, eta: Array | None) -> None:
        """In place, multiply ``mean`` by each group's ratio, and move its log ``eta`` likewise."""
        mean *= self.spread(ratio)
        if eta is not None:
            eta += self.spread(np.log(ratio))

    def weighted(self, weights: Array) -> Kernels:
        """These kernels with the weights that the passes below use."""
        new = copy.copy(self)
        new.weights, new._weighted_forms = weights, {}
        total = self.group_sum(weights)
        if self.basis is None:
            new.inverse = reciprocal(total)
            return new
        new.orthogonal, new.inverse = self.basis.copy(), np.zeros((len(self.basis), len(total)))
        for j, column in enumerate(new.orthogonal):
            for _ in range(2 if j else 0):
                column -= new.lead(weights * column)
            new.inverse[j] = reciprocal(self.group_sum(weights * column**2), NEGLIGIBLE * total)
        return new

    def unweighted(self) -> Kernels:
        """These kernels without the memory that weights take."""
        new = copy.copy(self)
        new.weights = new.inverse = new.orthogonal = np.empty(0)
        new._weighted_forms = {}
        return new

    def lead(self, score: Array) -> Array:
        """The fit of the first effect alone to ``score / weights``."""
        if self.basis is None:
            return self.spread(self.group_sum(score) * self.inverse)
        fitted = np.zeros(self.rows)
        for column, inverse in zip(self.orthogonal, self.inverse):
            fitted += column * self.spread(self.group_sum(score * column) * inverse)
        return fitted

    def center(self, v: Array) -> Array:
        """``v`` less its fit on the first effect."""
        return v - self.lead(self.weights * v)

    def residuals(self, columns: Array, coef: Array) -> Array:
        """Each column less D coef, centred."""
        out = np.empty(columns.shape)
        for j, column in enumerate(columns):
            out[j] = self.center(column - self.gather(coef[j]))
        return out

    def fitted(self, columns: Array, score: Array, beta: Array, coef: Array, stride: float = np.inf) -> Array:
        """The fit of score / weights with these coefficients. The first effect's own part is cut to ``stride``."""
        rest = self.gather(coef)
        if len(columns):
            rest += np.einsum("k,kn->n", beta, columns)
        if self.basis is not None:
            return rest + self.lead(score - self.weights * rest)
        own = np.clip(self.group_sum(score) * self.inverse, -stride, stride)
        rest += self.spread(own - self.group_sum(self.weights * rest) * self.inverse)
        return rest

    def moments(self, columns: Array, score: Array) -> tuple[Array, Array, Array]:
        """For the centred columns C: C'WD, with D' times the centred score as a last row; C' score; and C'WC."""
        cross, centered = np.empty((len(columns) + 1, self.size)), np.empty(columns.shape)
        for j, column in enumerate(columns):
            np.subtract(column, self.lead(self.weights * column), out=centered[j])
            cross[j] = self.scatter(self.weights * centered[j])
        cross[-1] = self.scatter(score - self.weights * self.lead(score))
        return cross, dot(centered, score), self.gram(centered, self.weights)

    def crossed(self, columns: Array) -> tuple[Array, Array]:
        """C'WD for the centred columns C, and their sums of squares after and before centring."""
        cross, squares = np.empty((len(columns), self.size)), np.empty((2, len(columns)))
        for j, column in enumerate(columns):
            centered = self.center(column)
            weighted = self.weights * centered
            cross[j] = self.scatter(weighted)
            squares[:, j] = dot(weighted, centered), dot(self.weights * column, column)
        return cross, squares

    def _pieces(self) -> tuple[list[Any], list[Any], list[Any], Array]:
        """S in sparse pieces that share the block's arrays, so that a product needs no vector over rows."""
        if not self._weighted_forms:
            starts, shape = self.starts.astype(np.int32), (len(self.lengths), self.size)
            cells = [sparse.csr_array((self.weights, c, starts), shape) for c in self.codes]
            transposed = [part.T for part in cells]
            pairs = itertools.permutations(self.codes, 2)
            crossings = [sparse.coo_array((self.weights, pair), (self.size, self.size)) for pair in pairs]
            mass = sum(part @ np.ones(shape[0]) for part in transposed)
            self._weighted_forms["pieces"] = cells, transposed, crossings, mass
        return self._weighted_forms["pieces"]

    def schur(self, coef: Array) -> Array:
        """S coef for each row of ``coef``, where S is D'WD after centring."""
        out = np.empty(coef.shape)
        if self.values is None and self.basis is None and len(self.codes) <= 2:
            cells, transposed, crossings, mass = self._pieces()
            for row, c in zip(out, coef):
                means = sum(part @ c for part in cells) * self.inverse
                row[:] = mass * c + sum(part @ c for part in crossings) - sum(part @ means for part in transposed)
            return out
        for row, c in zip(out, coef):
            v = self.gather(c)
            v -= self.lead(self.weights * v)
            v *= self.weights
            row[:] = self.scatter(v)
        return out

    def cells(self, v: Array) -> Any:
        """Sparse groups by levels: D'v within each group."""
        by_group = sparse.csr_array(
            (v, np.arange(self.rows, dtype=np.int32), self.starts.astype(np.int32)),
            shape=(len(self.lengths), self.rows),
        )
        return by_group @ self.matrix()

    def eliminated(self) -> list[tuple[Any, Array]]:
        """Pairs (B, d) such that S = D'WD - sum of B' diag(d) B."""
        if self.basis is None:
            return [(self.cells(self.weights), self.inverse)]
        return [(self.cells(self.weights * q), inverse) for q, inverse in zip(self.orthogonal, self.inverse)]

    def diagonals(self) -> tuple[Array, Array]:
        """The diagonal of S, and each level's weight."""
        if self.values is None:
            mass = self.scatter(self.weights)
            diagonal = mass.copy()
        else:
            mass = self.tally(self.weights)
            diagonal = np.bincount(self.codes.ravel(), (self.values**2 * self.weights).ravel(), self.size).astype(float)
        noise = 1e-13 * diagonal + NEGLIGIBLE * mass
        for cells, inverse in self.eliminated():
            cells.data *= cells.data * np.repeat(inverse, np.diff(cells.indptr))
            diagonal -= cells.T @ np.ones(len(inverse))
        return np.where(diagonal > noise, diagonal, 0.0), mass

    @staticmethod
    def gram(columns: Array, weights: Array) -> Array:
        """The weighted inner products of the columns."""
        count, rows = columns.shape
        if count <= 3:
            return np.einsum("in,jn->ij", columns * weights, columns)
        if count > 40 and weights.min(initial=0) >= 0:  # A product with its own transpose takes half the work.
            scaled = columns * np.sqrt(weights)
            return scaled @ scaled.T
        # BLAS starts no threads of its own for products this small.
        total, tile = np.zeros((count, count)), max(250_000 // count**2, 128)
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
    def blend(y: Array, a: Array, x: Array, b: Array) -> None:
        """Set each row of ``y`` to its ``a`` times itself plus its ``b`` times that row of ``x``."""
        if (a != 1).any():
            y *= a[:, None]
        y += x if (b == 1).all() else b[:, None] * x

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
