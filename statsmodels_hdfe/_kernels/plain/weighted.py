"""The passes over one block of rows under given weights."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse

from ..._typing import Array
from ..lazy import lazy
from ..vectors import dot, reciprocal

if TYPE_CHECKING:
    from .block import Kernels

#: A slope column, of root mean square 1, with less weight than this share of its level's is rounding error.
NEGLIGIBLE = 1e-24
#: A diagonal entry of S is a difference, and so is rounding error below this share of the sum that it came from.
CANCELLED = 1e-13
# A table of groups by levels may be dense with up to this many cells for each row, as in a panel with few gaps.
_DENSE_CELLS = 3


class DenseMoments(NamedTuple):
    """For dense columns X, sparse ones Z and a score u: [X'W; u']MD, X'M'u, X'WMX, [X'W; u']MZ and diag X'WX."""

    cross: Array
    scores: Array
    gram: Array
    mixed: Array
    squares: Array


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
    """A block with its weights.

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

    def residuals(self, columns: Array, coef: Array, overwrite: bool = False) -> Array:
        """M (column - D coef), for each column and its row of ``coef``. The result may ``overwrite`` the columns."""
        out = columns if overwrite else np.empty(columns.shape)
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

    def group_products(self, columns: Array, coef: Array, score: Array) -> tuple[Array, Array]:
        """The sums within groups of M' score times each column, and times D times each row of ``coef``."""
        kernels, centered = self.kernels, self.center_score(score)
        sums = [kernels.group_sum(centered * column) for column in itertools.chain(columns, map(kernels.gather, coef))]
        stacked = np.reshape(sums, (len(sums), len(kernels.lengths)))
        return stacked[: len(columns)], stacked[len(columns) :]

    def moments(
        self, columns: Array, score: Array | None, thin: sparse.csr_array | None = None, coef: Array | None = None
    ) -> DenseMoments:
        """The products of the dense columns, less D ``coef``, and of the score, also with the sparse ones ``thin``."""
        count, width = len(columns), 0 if thin is None else thin.shape[1]
        cross, mixed = np.zeros((count + 1, self.kernels.size)), np.zeros((count + 1, width))
        centered, explained = np.empty(columns.shape), np.empty(count)
        for j in range(count + (score is not None)):
            if j < count:
                column = columns[j] if coef is None else columns[j] - self.kernels.gather(coef[j])
                lead = self.lead_coefficients(self.weights * column)
                np.subtract(column, self.lead_values(lead), out=centered[j])
                explained[j] = np.sum(lead * lead * self._lead_squares)
            weighted = self.weights * centered[j] if j < count or score is None else self.center_score(score)
            cross[j] = self.kernels.scatter(weighted)
            if thin is not None:
                mixed[j] = weighted @ thin
        gram = self.kernels.gram(centered, self.weights)
        scores = np.zeros(count) if score is None else dot(centered, score)
        return DenseMoments(cross, scores, gram, mixed, np.diag(gram) + explained)

    @lazy
    def _lead_squares(self) -> Array:
        return reciprocal(self.inverse)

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
            matrix -= kernels.gram(np.sum([part.toarray(order="C") for part in transposed], axis=0), inverse)
        return matrix

    def border(self, term: int, span: slice) -> Array:
        """The columns of S for all levels but those in one term's ``span``. They are few, and nothing has slopes."""
        others = np.r_[: span.start, span.stop : self.kernels.size]
        return self.schur(1.0 * (others[:, None] == np.arange(self.kernels.size))).T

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
        entries = kernels.values**2 * self.weights
        return np.bincount(kernels.codes.ravel(), entries.ravel(), kernels.size).astype(float)

    def diagonals(self) -> tuple[Array, Array]:
        """The diagonal of S, and each level's weight."""
        kernels = self.kernels
        squares = self.squares()
        mass, diagonal = squares if kernels.values is None else kernels.tally(self.weights), squares.copy()
        for cells, inverse in self.eliminated(kernels.matrix):
            cells.data *= cells.data * np.repeat(inverse, np.diff(cells.indptr))
            diagonal -= cells.T @ np.ones(len(inverse))
        return np.where(diagonal > CANCELLED * squares + NEGLIGIBLE * mass, diagonal, 0.0), mass
