"""Regressors from the caller's columns and matrices. What is mostly zero never becomes dense floats."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._solver.regressors import SPARSE_FROM, SPARSE_SHARE, Column, SparseColumn
from .._typing import Array
from ..exceptions import DataError
from .tables import numeric, split_columns, to_pandas, to_series

# Rows that are read to see whether a column may be mostly zero.
_GLANCE = 512


def stored_values(column: Column) -> Array:
    """All values of a dense column, or the nonzeros of a sparse one."""
    return column.values if isinstance(column, SparseColumn) else column


def rows_where(column: Column, flagged: Array) -> Array:
    """The rows of the flagged ones among a column's stored values."""
    return column.rows[flagged] if isinstance(column, SparseColumn) else np.flatnonzero(flagged)


def dense_if_full(column: Column) -> Column:
    """A sparse column as a dense one, if it has too many nonzeros to gain from its storage."""
    if isinstance(column, SparseColumn) and len(column.rows) > SPARSE_SHARE * len(column):
        return column.toarray()
    return column


def mostly_zero(values: Array) -> SparseColumn | None:
    """Numbers or Booleans as a sparse column, or None if they have too many nonzeros."""
    glance = values[:: max(len(values) // _GLANCE, 1)]
    if np.count_nonzero(glance) > 2 * SPARSE_SHARE * len(glance):
        return None
    rows = np.flatnonzero(values if values.dtype == bool else values != 0)
    if len(rows) > SPARSE_SHARE * len(values):
        return None
    return SparseColumn(rows, values[rows].astype(float, copy=False), len(values))


def _nonzeros(rows: Array, values: Array, length: int) -> SparseColumn:
    nonzero = values != 0
    return SparseColumn(rows[nonzero], values[nonzero].astype(float, copy=False), length)


def _is_zero(value: object) -> bool:
    return bool(pd.notna(value) and value == 0)


def to_column(values: pd.Series, name: Any, compress: bool) -> Column:
    """A numeric column with NaN where it is missing. With ``compress``, it is sparse if it is mostly zero."""
    dtype = values.dtype
    if not compress:
        return numeric(values, name)
    if isinstance(dtype, pd.SparseDtype) and dtype.subtype.kind in "iufb" and _is_zero(dtype.fill_value):
        return _nonzeros(values.array.sp_index.to_int_index().indices, values.array.sp_values, len(values))
    numbers = values.to_numpy() if isinstance(dtype, np.dtype) and dtype.kind in "iufb" else numeric(values, name)
    thin = mostly_zero(numbers)
    return numbers.astype(float, copy=False) if thin is None else thin


def _from_scipy(matrix: sparse.sparray | sparse.spmatrix) -> list[Column]:
    if matrix.dtype.kind not in "iufb" or matrix.ndim > 2:
        raise DataError(f"exog must be a matrix of real numbers; got {matrix.dtype} of the shape {matrix.shape}.")
    by_column = sparse.csc_array(matrix if matrix.ndim == 2 else matrix.reshape((-1, 1)), dtype=float, copy=True)
    by_column.sum_duplicates()
    spans = [slice(start, stop) for start, stop in zip(by_column.indptr, by_column.indptr[1:])]
    return [_nonzeros(by_column.indices[span], by_column.data[span], by_column.shape[0]) for span in spans]


def exog_columns(exog: Any) -> list[Column]:
    """The columns of an array, a SciPy sparse matrix, a Series or a frame, by position. One dimension is one column."""
    exog = to_pandas(exog)
    if sparse.issparse(exog):
        return _from_scipy(exog)
    given = split_columns(exog if isinstance(exog, pd.Series | pd.DataFrame) else np.asarray(exog))
    compress = len(given) >= SPARSE_FROM
    return [to_column(to_series(column, "exog"), getattr(column, "name", None) or "exog", compress) for column in given]


def is_constant(column: Column) -> bool:
    """Whether all values equal one nonzero number."""
    values = stored_values(column)
    if len(values) < len(column):
        return False
    return bool(len(values) and values[0] and (values[:64] == values[0]).all() and (values == values[0]).all())
