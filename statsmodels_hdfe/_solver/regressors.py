"""The regressors as given: dense columns, and one sparse matrix for those that are mostly zero."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from .._kernels import Kernels
from .._typing import Array
from .threads import in_threads

#: Fewer sparse columns than this are solved faster as dense ones, and take little memory so.
SPARSE_FROM = 8
#: A column with a larger share of nonzeros than this gains nothing from sparse storage.
SPARSE_SHARE = 0.25
# Rows that are read to see whether a dense column may be mostly zero.
_GLANCE = 512


@dataclass(frozen=True)
class SparseColumn:
    """A column of ``length`` rows that is zero but for ``values`` at the ascending positions ``rows``."""

    rows: Array
    values: Array
    length: int

    @classmethod
    def of(cls, values: Array) -> SparseColumn:
        """The nonzeros of a dense column."""
        rows = np.flatnonzero(values != 0)
        return cls(rows, values[rows], len(values))

    def __len__(self) -> int:
        return self.length

    def toarray(self) -> Array:
        """The column with its zeros."""
        out = np.zeros(self.length)
        out[self.rows] = self.values
        return out


Column = Array | SparseColumn


def as_dense(column: Column) -> Array:
    """A column of either kind as an array."""
    return column.toarray() if isinstance(column, SparseColumn) else column


def take_columns(columns: Sequence[Array], rows: Array | slice, out: Sequence[Array] | Array, threads: int) -> None:
    """Put these rows of each column into its place in ``out``."""
    in_threads(lambda j: Kernels.take(columns[j], rows, out[j]), range(len(columns)), threads)


def _compressed(column: Column) -> Column:
    """The column as a sparse one, if it is mostly zero."""
    if isinstance(column, SparseColumn):
        return column
    glance = column[:: max(len(column) // _GLANCE, 1)]
    if np.count_nonzero(glance) > 2 * SPARSE_SHARE * len(glance):
        return column
    compressed = SparseColumn.of(column)
    return compressed if len(compressed.rows) <= SPARSE_SHARE * len(column) else column


@dataclass(frozen=True)
class Regressors:
    """The matrix X. ``x[j]`` is its column j as a dense array, however it is stored.

    Attributes
    ----------
    is_sparse : ndarray
        For each column, whether it is stored in ``sparse``.
    dense : sequence of ndarray
        The other columns, in order.
    sparse : scipy.sparse.csr_array
        Rows by sparse columns, in order.
    """

    is_sparse: Array
    dense: Sequence[Array]
    sparse: sparse.csr_array

    @classmethod
    def of(cls, columns: Sequence[Column], rows: int, compress: bool = True, threads: int = 1) -> Regressors:
        """Store these columns. With ``compress``, dense ones that are mostly zero become sparse too.

        Without it the storage does not depend on the values, so that all partitions of a frame agree on it.
        """
        chosen = in_threads(_compressed, columns, threads) if compress and len(columns) >= SPARSE_FROM else columns
        thin = [column for column in chosen if isinstance(column, SparseColumn)]
        if len(thin) < SPARSE_FROM:
            return cls(np.zeros(len(columns), bool), [as_dense(c) for c in columns], sparse.csr_array((rows, 0)))
        pointers = np.cumsum([0, *(len(column.rows) for column in thin)])
        index = np.int32 if max(pointers[-1], rows) < 2**31 else np.int64
        entries = np.concatenate([c.values for c in thin], dtype=float), np.concatenate([c.rows for c in thin])
        matrix = sparse.csc_array((entries[0], entries[1].astype(index), pointers.astype(index)), (rows, len(thin)))
        return cls(
            np.array([isinstance(column, SparseColumn) for column in chosen]),
            [column for column in chosen if not isinstance(column, SparseColumn)],
            matrix.tocsr(),
        )

    @property
    def rows(self) -> int:
        """The number of rows."""
        return self.sparse.shape[0]

    @cached_property
    def places(self) -> Array:
        """Each column's position within ``dense`` or within ``sparse``."""
        return np.where(self.is_sparse, np.cumsum(self.is_sparse), np.cumsum(~self.is_sparse)) - 1

    @cached_property
    def _by_column(self) -> sparse.csc_array:
        return self.sparse.tocsc()

    def __len__(self) -> int:
        return len(self.is_sparse)

    def column(self, j: int) -> Column:
        """Column j as it is stored."""
        if not self.is_sparse[j]:
            return self.dense[self.places[j]]
        matrix = self._by_column
        span = slice(*matrix.indptr[self.places[j] : self.places[j] + 2])
        return SparseColumn(matrix.indices[span], matrix.data[span], self.rows)

    def __getitem__(self, j: int) -> Array:
        return as_dense(self.column(j))

    def __iter__(self) -> Iterator[Array]:
        return (self[j] for j in range(len(self)))

    def select(self, columns: Sequence[int] | Array) -> Regressors:
        """These columns, which must ascend. Nothing dense is copied."""
        columns = np.asarray(columns, int)
        if len(columns) == len(self):
            return self
        is_sparse, places = self.is_sparse[columns], self.places[columns]
        matrix = self.sparse
        if self.is_sparse.any():
            matrix = matrix[:, places[is_sparse]] if is_sparse.any() else sparse.csr_array((self.rows, 0))
        return Regressors(is_sparse, [self.dense[k] for k in places[~is_sparse]], matrix)

    def _count(self, rows: Array | slice) -> int:
        return len(range(self.rows)[rows]) if isinstance(rows, slice) else len(rows)

    def take(self, rows: Array | slice, threads: int = 1) -> Regressors:
        """A copy of the rows at these positions or in this slice."""
        dense = [np.empty(self._count(rows)) for _ in self.dense]
        take_columns(self.dense, rows, dense, threads)
        return self.with_dense(dense, rows)

    def with_dense(self, dense: Sequence[Array], rows: Array | slice) -> Regressors:
        """The same, if the dense columns on these rows are at hand."""
        count, width = self._count(rows), self.sparse.shape[1]
        return Regressors(
            self.is_sparse, dense, self.sparse[rows] if width and count else sparse.csr_array((count, width))
        )

    def stack(self, below: Regressors) -> Regressors:
        """These rows, and then those of the same columns ``below``."""
        dense = [np.concatenate(pair) for pair in zip(self.dense, below.dense)]
        return Regressors(self.is_sparse, dense, sparse.csr_array(sparse.vstack([self.sparse, below.sparse], "csr")))

    def times(self, beta: Array) -> Array:
        """X beta."""
        total = self.sparse @ beta[self.is_sparse] if self.is_sparse.any() else np.zeros(self.rows)
        for slope, column in zip(beta[~self.is_sparse], self.dense):
            if slope:
                total += slope * column
        return total

    def transposed_times(self, values: Array) -> Array:
        """X' values, for a vector or for a matrix of rows by columns."""
        out = np.empty((len(self), *values.shape[1:]))
        out[self.is_sparse] = self.sparse.T @ values
        for j, column in zip(np.flatnonzero(~self.is_sparse), self.dense):
            out[j] = np.einsum("n,n...->...", column, values)
        return out

    def mixed(self, weights: sparse.csr_array) -> Array:
        """The combinations of X's rows that the rows of ``weights`` give."""
        out = np.empty((weights.shape[0], len(self)))
        out[:, self.is_sparse] = (weights @ self.sparse).toarray()
        for j, column in zip(np.flatnonzero(~self.is_sparse), self.dense):
            out[:, j] = weights @ column
        return out

    def toarray(self) -> Array:
        """X in full, rows by columns. Only for a caller who asks for that, as with ``model.exog``."""
        out = np.empty((len(self), self.rows))
        for j in range(len(self)):
            out[j] = self[j]
        return out.T
