"""Dense symmetric matrices that may be singular."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from .._kernels.vectors import TINY, invert_lower, reciprocal
from .._typing import Array

# An eigenvalue of a Gram matrix with a unit diagonal is rounding error below this.
_SINGULAR = 1e-14
# So is a pivot of the effects' normal equations, which are sums over many rows, below this.
_SINGULAR_PIVOT = 1e-10


def _cholesky(matrix: Array) -> Array | None:
    """The factor, if the matrix is positive definite.

    SciPy's LAPACK has a pool of threads apart from NumPy's, and idle ones spin. So what runs often keeps to NumPy's.
    """
    try:
        return np.linalg.cholesky(matrix) if np.isfinite(matrix).all() else None
    except np.linalg.LinAlgError:
        return None


def invert(gram: Array) -> Array:
    """A generalised inverse of a Gram matrix that does not depend on the scale of its columns."""
    scale = np.sqrt(reciprocal(np.diag(gram), TINY))
    scaled = gram * scale * scale[:, None]
    factor = _cholesky(scaled)
    if factor is not None and np.diag(factor).min(initial=1) ** 2 > len(gram) * _SINGULAR:
        root = invert_lower(factor) * scale
        return root.T @ root
    values, vectors = np.linalg.eigh(scaled)
    vectors = vectors * scale[:, None]
    return vectors * reciprocal(values, _SINGULAR) @ vectors.T


def invert_definite(matrix: Array) -> Array:
    """The inverse of a positive definite matrix. Raises ``LinAlgError`` for any other."""
    root = invert_lower(np.linalg.cholesky(matrix))
    return root.T @ root


def is_definite(matrix: Array, least: float) -> bool:
    """Whether every eigenvalue of a symmetric matrix exceeds ``least``."""
    return _cholesky(matrix - least * np.eye(len(matrix))) is not None


def keeps(gram: Array, squares: Array, share: float) -> bool:
    """Whether every combination of some columns keeps this share of the ``squares`` that they had before."""
    scale = np.sqrt(reciprocal(squares))
    return is_definite(gram * scale * scale[:, None], share)


@dataclass(frozen=True)
class PivotedFactor:
    """The Cholesky factor of a semi-definite matrix, of a diagonal up to 1, on some columns that span the others.

    As a preconditioner it is the inverse on those columns and the identity on the rest. A ridge would instead magnify
    the rounding error that lies along the null space, and so keep a solve from its last digits.

    Attributes
    ----------
    columns : ndarray
        Those columns. There are as many as the matrix has rank.
    lower : ndarray
        The factor, in its lower triangle.
    size : int
        All columns.
    """

    columns: Array
    lower: Array
    size: int

    @classmethod
    def of(cls, matrix: Array) -> PivotedFactor:
        """Factorise, with the largest pivot first. The matrix is overwritten."""
        if not np.diag(matrix).max(initial=0) > _SINGULAR_PIVOT:
            return cls(np.zeros(0, int), np.zeros((0, 0)), len(matrix))
        factor, pivots, rank, _ = linalg.lapack.dpstrf(matrix.T, tol=_SINGULAR_PIVOT, lower=True, overwrite_a=True)
        return cls(pivots[:rank] - 1, np.asfortranarray(factor[:rank, :rank]), len(matrix))

    def __call__(self, rhs: Array) -> Array:
        """The preconditioner times each row of ``rhs``."""
        out = rhs.copy()
        if self.columns.size:
            out[:, self.columns] = linalg.cho_solve((self.lower, True), rhs[:, self.columns].T, check_finite=False).T
        return out

    def root(self) -> Array:
        """R, such that the preconditioner is R'R."""
        out = np.eye(self.size)
        if self.columns.size:
            out[np.ix_(self.columns, self.columns)] = invert_lower(np.tril(self.lower))
        return out
