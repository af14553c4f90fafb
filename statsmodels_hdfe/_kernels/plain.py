"""The kernels in NumPy and SciPy. These define what each pass computes.

The rows of a block are sorted into *groups*, the levels of the lead effect. L holds the lead effect's columns, D those
of all other effects, and W the weights. The lead effect is eliminated exactly by

    M = I - L (L'WL)⁻¹ L'W,

which is called *centring*, and leaves the normal equations S = D'WMD for the others (Frisch-Waugh-Lovell).
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from .._typing import Array
from .elementary import Formula
from .lazy import lazy
from .vectors import dot, ranges, reciprocal

#: A slope column, of root mean square 1, with less weight than this share of its level's is rounding error.
NEGLIGIBLE = 1e-24
#: A diagonal entry of S is a difference, and so is rounding error below this share of the sum that it came from.
CANCELLED = 1e-13
#: Once a step of a group's own slopes moves no row by more than this, the joint Newton step does the rest as well.
GROUP_SETTLED = 0.05
#: Most such steps at one time. A mean that is too large falls by a factor e a step, so this covers 1e17.
GROUP_STEPS = 40
# einsum forms the inner products of this many columns fastest, and from that many on a symmetric BLAS product does.
_EINSUM_COLUMNS, _SYMMETRIC_COLUMNS = 3, 40
# A table of groups by levels may be dense with up to this many cells for each row, as in a panel with few gaps.
_DENSE_CELLS = 3
# BLAS starts no threads of its own for a product of fewer multiplications than this.
_SERIAL_PRODUCT = 250_000


class Kernels:
    """The passes over one block of rows that need no weights.

    Attributes
    ----------
    starts : ndarray
        Where each group begins, and then the number of rows.
    codes : ndarray
        Terms by rows: the column of D. Each term has one entry in each row.
    size : int
        Columns of D.
    values : ndarray or None
        Terms by rows: the entry of D. None when all are 1.
    constant : bool
        Whether the lead effect has an intercept for each group.
    slopes : ndarray
        The lead effect's other columns within a group, by rows.
    """

    name = "numpy"

    def __init__(
        self, starts: Array, codes: Array, size: int, values: Array | None, constant: bool, slopes: Array
    ) -> None:
        self.starts, self.codes, self.size, self.values = starts, codes, size, values
        self.constant, self.slopes = constant, slopes
        self.rows: int = codes.shape[1]
        self.lengths: Array = np.diff(starts)

    @lazy
    def matrix(self) -> sparse.csr_array:
        """D."""
        data = np.ones(self.codes.size) if self.values is None else self.values.T.ravel()
        pointers = np.arange(self.rows + 1, dtype=np.int32 if self.codes.size < 2**31 else np.int64) * len(self.codes)
        return sparse.csr_array((data, self.codes.T.ravel(), pointers), shape=(self.rows, self.size))

    @lazy
    def _transposed(self) -> sparse.csc_array:
        return self.matrix.T

    @lazy
    def counts(self) -> Array:
        """The rows in each level."""
        return self.tally(np.ones(self.rows))

    def gather(self, coef: Array) -> Array:
        """D coef."""
        return self.matrix @ coef

    def scatter(self, v: Array) -> Array:
        """D'v."""
        return self._transposed @ v

    def tally(self, v: Array, term: int | None = None) -> Array:
        """The sum of ``v`` in each level, of one term or of all."""
        if term is None and self.values is None:
            return self.scatter(v)
        total = np.zeros(self.size)
        for codes in self.codes if term is None else self.codes[term : term + 1]:
            total += np.bincount(codes, v, self.size)
        return total

    def scaled(self, v: Array, term: int, factors: Array) -> Array:
        """``v`` times the factor of each row's level in one term."""
        return v * factors.take(self.codes[term])

    def group_sum(self, v: Array) -> Array:
        """The sum of ``v`` in each group."""
        return np.add.reduceat(v, self.starts[:-1], dtype=float) if self.rows else np.zeros(0)

    def group_max(self, v: Array) -> Array:
        """The greatest value of ``v`` in each group."""
        return np.maximum.reduceat(v, self.starts[:-1]) if self.rows else np.zeros(0, v.dtype)

    def spread(self, values: Array) -> Array:
        """Each group's value on its rows."""
        return np.repeat(values, self.lengths)

    def by_group(self, v: Array) -> sparse.csr_array:
        """Groups by rows: the matrix that sums within groups, with the weights ``v``."""
        layout = np.arange(self.rows, dtype=np.int32), self.starts.astype(np.int32)
        return sparse.csr_array((v, *layout), shape=(len(self.lengths), self.rows))

    def cells(self, v: Array) -> list[sparse.csr_array]:
        """For each term, groups by levels: D'v within each group. Its entries are not merged, and so cost no work."""
        starts, shape = self.starts.astype(np.int32), (len(self.lengths), self.size)
        entries = itertools.repeat(v) if self.values is None else self.values * v
        return [sparse.csr_array((data, codes, starts), shape) for data, codes in zip(entries, self.codes)]

    def merged_cells(self, v: Array, term: int, span: slice) -> sparse.csr_array:
        """Groups by the levels in one term's ``span``: the sum of ``v`` in each, with one entry for a cell."""
        codes, change = self.codes[term], np.ones(self.rows, bool)
        change[1:] = codes[1:] != codes[:-1]
        change[self.starts[:-1]] = True
        runs = np.flatnonzero(change)
        entries = (
            np.add.reduceat(v, runs),
            codes[runs] - span.start,
            np.searchsorted(runs, self.starts).astype(np.int32),
        )
        cells = sparse.csr_array(entries, (len(self.lengths), span.stop - span.start))
        cells.sum_duplicates()
        cells.eliminate_zeros()
        return cells

    def link_within(self, term: int, groups: int, joining: Array | None) -> Array:
        """As :meth:`link`, for the levels of a term that share one of the first ``groups``, on the ``joining`` rows.

        Each group must have such a row.
        """
        starts = self.starts[: groups + 1]
        codes, first = self.codes[term, : starts[-1]], starts[:-1]
        if joining is None:
            return self.link(codes, np.repeat(codes[first], np.diff(starts)), self.size)
        rows = np.flatnonzero(joining[: starts[-1]])
        codes, starts = codes[rows], np.searchsorted(rows, starts)
        return self.link(codes, np.repeat(codes[starts[:-1]], np.diff(starts)), self.size)

    def mixed_groups(self, term: int, labels: Array) -> Array:
        """The groups in which the levels of a term have several labels."""
        own = labels.take(self.codes[term])
        change = np.flatnonzero(own[1:] != own[:-1]) + 1
        groups = np.searchsorted(self.starts, change, "right") - 1
        return np.unique(groups[self.starts[groups] != change])

    def weighted(self, weights: Array) -> WeightedKernels:
        """The passes under these weights. Gram-Schmidt, twice over, makes the lead effect's columns orthogonal."""
        total = self.group_sum(weights)
        inverse = np.zeros((1 + len(self.slopes), len(total)))
        inverse[0] = reciprocal(total) * self.constant
        slopes = self.slopes.copy()
        for j, column in enumerate(slopes):
            earlier = WeightedKernels(self, weights, slopes[:j], inverse[: j + 1])
            for _ in range(2):
                column -= earlier.lead_fit(weights * column)
            inverse[j + 1] = reciprocal(self.group_sum(weights * column**2), NEGLIGIBLE * total)
        return WeightedKernels(self, weights, slopes, inverse)

    def match_totals(self, y: Array, prior: Array | None, mean: Array, eta: Array | None) -> None:
        """In place, give each group its best Poisson intercept: scale its means to the total of its outcomes.

        ``eta``, the log of the means, follows. A group of zeros has no best intercept, and stays.
        """
        observed, expected = (self.group_sum(v if prior is None else prior * v) for v in (y, mean))
        ratio = np.where(observed > 0, observed / expected, 1.0)
        mean *= self.spread(ratio)
        if eta is not None:
            eta += self.spread(np.log(ratio))

    def match_slopes(self, y: Array, prior: Array | None, mean: Array, eta: Array) -> None:
        """In place, bring each group's intercept and slopes near their best Poisson values, by Newton steps of its own.

        A step s is cut to the share log(1 + m) / m, where m is its largest rise. Since exp(ts) - 1 - ts is at most
        s² (exp(tm) - 1 - tm) / m², that share always lowers the loss.
        """
        part, rows = self, np.arange(self.rows)
        for _ in range(GROUP_STEPS):
            own_y, own_prior, own_mean, own_eta = y[rows], None if prior is None else prior[rows], mean[rows], eta[rows]
            if self.constant:
                part.match_totals(own_y, own_prior, own_mean, own_eta)
            mean[rows], eta[rows], scale = own_mean, own_eta, 1.0 if own_prior is None else own_prior
            step = part.weighted(scale * own_mean).lead_fit(scale * (own_y - own_mean))
            size, rise = part.group_max(np.abs(step)), np.maximum(part.group_max(step), np.finfo(float).eps)
            moving = np.flatnonzero((size > GROUP_SETTLED) & (size < np.inf) & (part.group_sum(own_y) > 0))
            if not moving.size:
                return
            step *= part.spread(np.log1p(rise) / rise)
            chosen = ranges(part.starts, moving)
            rows, starts = rows[chosen], np.r_[0, np.cumsum(part.lengths[moving])]
            eta[rows] += step[chosen]
            mean[rows] = np.exp(eta[rows])
            part = Kernels(starts, np.empty((0, len(rows)), np.int32), 0, None, self.constant, self.slopes[:, rows])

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
    def combine(columns: Array, beta: Array) -> Array:
        """The sum of the columns, which are given as the rows of an array, times their coefficients."""
        return np.einsum("k,kn->n", beta, columns)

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
    def neighbours(links: sparse.coo_array) -> Callable[[Array], Array]:
        """What takes each row x of an array to (links + links') x."""
        matrix = sparse.csr_array(links + links.T)
        return lambda rows: (matrix @ rows[0])[None] if len(rows) == 1 else (matrix @ rows.T).T


class DenseMoments(NamedTuple):
    """For dense columns X, sparse ones Z and a score u: [X'W; u']MD, X'M'u, X'WMX and [X'W; u']MZ."""

    cross: Array
    scores: Array
    gram: Array
    mixed: Array


@dataclass(frozen=True)
class _Pieces:
    """S as diag(mass) + sum of ``crossings`` - sum of B' diag(d) B, in matrices that share the block's arrays.

    Each B is the sum of its ``cells``, one for each term, and ``transposed`` has their transposes.
    """

    mass: Array
    crossings: list[sparse.coo_array]
    cells: list[list[sparse.csr_array]]
    transposed: list[list[sparse.csc_array]]


class WeightedKernels:
    """The passes over one block of rows under given weights.

    Attributes
    ----------
    kernels : Kernels
        The block's structure.
    weights : ndarray
        The diagonal of W.
    slopes : ndarray
        The lead effect's slope columns, made orthogonal under W to its intercept and to each other.
    inverse : ndarray
        The diagonal of (L'WL)⁻¹ by groups: a row for the intercept and one for each slope. Zero where the column is
        absent or has no weight.
    """

    def __init__(self, kernels: Kernels, weights: Array, slopes: Array, inverse: Array) -> None:
        self.kernels, self.weights, self.slopes, self.inverse = kernels, weights, slopes, inverse

    def lead_columns(self) -> list[Array | float]:
        """The columns of L within a group, in the order of ``inverse``."""
        return [1.0, *self.slopes]

    def lead_coefficients(self, score: Array) -> Array:
        """(L'WL)⁻¹ L' score, in the shape of ``inverse``."""
        return np.array([self.kernels.group_sum(v) for v in (score, *(self.slopes * score))]) * self.inverse

    def lead_values(self, coefficients: Array) -> Array:
        """L times coefficients in the shape of ``inverse``."""
        values = self.kernels.spread(coefficients[0])
        for column, slope in zip(self.slopes, coefficients[1:]):
            values += column * self.kernels.spread(slope)
        return values

    def lead_fit(self, score: Array) -> Array:
        """The fit of the lead effect alone to ``score / weights``."""
        return self.lead_values(self.lead_coefficients(score))

    def center(self, v: Array) -> Array:
        """Mv: ``v`` less its fit on the lead effect."""
        return v - self.lead_fit(self.weights * v)

    def center_score(self, score: Array) -> Array:
        """M' score: what is left of a score once the lead effect has moved to its best."""
        return score - self.weights * self.lead_fit(score)

    def residuals(self, columns: Array, coef: Array) -> Array:
        """M (column - D coef), for each column and its row of ``coef``."""
        out = np.empty(columns.shape)
        for j, column in enumerate(columns):
            out[j] = self.center(column - self.kernels.gather(coef[j]))
        return out

    def fitted(self, linear: Array, score: Array, coef: Array, max_lead_step: float = np.inf) -> Array:
        """M (linear + D coef) plus the lead effect's fit to ``score / weights``. ``linear`` may be overwritten.

        In a group where that fit exceeds ``max_lead_step``, it is scaled down to it.
        """
        linear += self.kernels.gather(coef)
        own = self.lead_coefficients(score)
        if max_lead_step < np.inf:
            size = self.kernels.group_max(np.abs(self.lead_values(own))) if len(self.slopes) else np.abs(own[0])
            own *= max_lead_step / np.maximum(size, max_lead_step)
        linear += self.lead_values(own - self.lead_coefficients(self.weights * linear))
        return linear

    def products(self, columns: Array, coef: Array, score: Array) -> tuple[Array, Array]:
        """V'WV and V' score, for the :meth:`residuals` V."""
        residuals = self.residuals(columns, coef)
        return self.kernels.gram(residuals, self.weights), dot(residuals, score)

    def moments(
        self, columns: Array, score: Array, thin: sparse.csr_array | None = None, coef: Array | None = None
    ) -> DenseMoments:
        """The products of the dense columns, less D ``coef``, and of the score, also with the sparse ones ``thin``."""
        cross, centered = np.empty((len(columns) + 1, self.kernels.size)), np.empty(columns.shape)
        mixed = np.empty((len(columns) + 1, 0 if thin is None else thin.shape[1]))
        for j in range(len(columns) + 1):
            if j < len(columns):
                centered[j] = self.center(columns[j] if coef is None else columns[j] - self.kernels.gather(coef[j]))
            weighted = self.weights * centered[j] if j < len(columns) else self.center_score(score)
            cross[j] = self.kernels.scatter(weighted)
            if thin is not None:
                mixed[j] = weighted @ thin
        return DenseMoments(cross, dot(centered, score), self.kernels.gram(centered, self.weights), mixed)

    def crossed(self, columns: Array) -> tuple[Array, Array]:
        """For the columns X: X'WMD, and their weighted sums of squares after and before centring."""
        cross, squares = np.empty((len(columns), self.kernels.size)), np.empty((2, len(columns)))
        for j, column in enumerate(columns):
            centered = self.center(column)
            weighted = self.weights * centered
            cross[j] = self.kernels.scatter(weighted)
            squares[:, j] = dot(weighted, centered), dot(self.weights * column, column)
        return cross, squares

    @lazy
    def _pieces(self) -> _Pieces:
        kernels = self.kernels
        cells = [kernels.cells(v) for v in (self.weights, *(self.slopes * self.weights))]
        transposed = [[part.T for part in parts] for parts in cells]
        pairs = itertools.permutations(kernels.codes, 2)
        crossings = [sparse.coo_array((self.weights, pair), (kernels.size, kernels.size)) for pair in pairs]
        return _Pieces(self.squares(), crossings, cells, transposed)

    def schur(self, coef: Array) -> Array:
        """S coef for each row of ``coef``."""
        kernels, out = self.kernels, np.empty(coef.shape)
        if kernels.values is not None or len(kernels.codes) > 2:
            for row, c in zip(out, coef):
                v = self.center(kernels.gather(c))
                v *= self.weights
                row[:] = kernels.scatter(v)
            return out
        # In pieces, a product needs no vector over rows, and one pass serves several columns.
        pieces, width = self._pieces, max(4 * kernels.rows // (len(kernels.lengths) + 1), 1)
        width = width if len(coef) >= 4 else 1
        for first in range(0, len(coef), width):
            c = coef[first] if width == 1 else np.ascontiguousarray(coef[first : first + width].T)
            image = sum((part @ c for part in pieces.crossings), (pieces.mass * c.T).T)
            for cells, transposed, inverse in zip(pieces.cells, pieces.transposed, self.inverse):
                lead = (sum((part @ c for part in cells[1:]), cells[0] @ c).T * inverse).T
                for part in transposed:
                    image -= part @ lead
            out[first : first + width] = image.T
        return out

    def schur_matrix(self) -> Array:
        """S as a dense matrix, for effects with few levels."""
        kernels, groups = self.kernels, len(self.kernels.lengths)
        if kernels.values is not None or groups * kernels.size > _DENSE_CELLS * kernels.rows:
            return self.schur(np.eye(kernels.size))
        pieces = self._pieces
        matrix = sum((part.toarray() for part in pieces.crossings), np.diag(pieces.mass))
        for transposed, inverse in zip(pieces.transposed, self.inverse):
            matrix -= kernels.gram(sum(part.toarray(order="C") for part in transposed), inverse)
        return matrix

    def eliminated(self, matrix: sparse.csr_array) -> list[tuple[sparse.csr_array, Array]]:
        """For a sparse A, pairs (B, d) with A'WMA = A'WA - sum of B' diag(d) B. Each B is groups by columns."""
        return [
            (self.kernels.by_group(self.weights * column) @ matrix, inverse)
            for column, inverse in zip(self.lead_columns(), self.inverse)
        ]

    def sparse_moments(self, matrix: sparse.csr_array) -> tuple[sparse.csr_array, sparse.csr_array, Array]:
        """For sparse columns Z: Z'WMZ, Z'WMD, and the diagonal of Z'WZ."""
        entries = matrix.data * np.repeat(self.weights, np.diff(matrix.indptr))
        left = sparse.csr_array((entries, matrix.indices, matrix.indptr), matrix.shape).T.tocsr()
        gram, cross = left @ matrix, left @ self.kernels.matrix
        squares = gram.diagonal()
        for (own, inverse), (effects, _) in zip(self.eliminated(matrix), self.eliminated(self.kernels.matrix)):
            left = sparse.csr_array(own.T)
            left.data *= inverse[left.indices]
            gram, cross = gram - left @ own, cross - left @ effects
        return gram, cross, squares

    def squares(self) -> Array:
        """The diagonal of D'WD."""
        kernels = self.kernels
        if kernels.values is None:
            return kernels.tally(self.weights)
        return np.bincount(kernels.codes.ravel(), (kernels.values**2 * self.weights).ravel(), kernels.size).astype(
            float
        )

    def diagonals(self) -> tuple[Array, Array]:
        """The diagonal of S, and each level's weight."""
        kernels = self.kernels
        squares = self.squares()
        mass, diagonal = squares if kernels.values is None else kernels.tally(self.weights), squares.copy()
        for cells, inverse in self.eliminated(kernels.matrix):
            cells.data *= cells.data * np.repeat(inverse, np.diff(cells.indptr))
            diagonal -= cells.T @ np.ones(len(inverse))
        return np.where(diagonal > CANCELLED * squares + NEGLIGIBLE * mass, diagonal, 0.0), mass
