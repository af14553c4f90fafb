"""The columns of a design, each a product of numeric factors and of contrasts that are looked up by level.

The rows are sorted by level once for a term, after which a sparse column costs only its nonzeros.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._data.columns import rows_where, stored_values
from .._data.labels import Labels, positions
from .._solver.regressors import SPARSE_SHARE, Column, SparseColumn, as_dense
from .._typing import Array

# With no more cells than this, a comparison for each is quicker than sorting the rows.
_FEW_CELLS = 4


class SparseContrast(NamedTuple):
    """A column of a contrast matrix that is zero but for ``values`` on the levels at the positions ``levels``."""

    levels: Array
    values: Array


#: What a factor gives to a product: its column of this number, or a contrast with a value for each level.
Part = int | Array | SparseContrast
Product = list[tuple[str, Part]]
#: A factor on some rows: labels, or numbers as columns by rows. One sparse column holds numbers, or the True rows
#: of a Boolean factor.
Value = Array | Labels | SparseColumn


def contrast_columns(matrix: Array) -> list[Part]:
    """The columns of a contrast matrix. They are sparse if the coding is, as Treatment is and Helmert is not."""
    thin = np.count_nonzero(matrix, axis=0) <= max(1, SPARSE_SHARE * len(matrix))
    if 2 * thin.sum() <= len(thin):
        return list(np.array(matrix.T, float))
    levels, columns = np.nonzero(matrix)
    by_column = np.split(levels[np.argsort(columns, kind="stable")], np.cumsum(np.bincount(columns, None, len(thin))))
    return [
        SparseContrast(own, matrix[own, j].astype(float)) if thin[j] else matrix[:, j].astype(float)
        for j, own in enumerate(by_column[:-1])
    ]


def dense_contrast(part: Part, levels: int) -> Array:
    """A contrast's value for each level."""
    if isinstance(part, SparseContrast):
        return SparseColumn(part.levels, part.values, levels).toarray()
    return np.asarray(part)


def is_sparse(product: Product, values: Mapping[str, Value]) -> bool:
    """Whether the product is built as a sparse column."""
    return any(
        isinstance(part, SparseContrast) or isinstance(part, int) and isinstance(values.get(code), SparseColumn)
        for code, part in product
    )


class _Cells:
    """The rows of each combination of the levels of some factors."""

    def __init__(self, codes: Sequence[Array], sizes: Sequence[int]) -> None:
        self.sizes, self.cell, count = sizes, codes[0], math.prod(sizes)
        for other, size in zip(codes[1:], sizes[1:]):
            self.cell = np.where((self.cell < 0) | (other < 0), -1, self.cell.astype(np.int64) * size + other)
        self.order: Array | None = None
        self.starts = np.zeros(0, int)
        if count > _FEW_CELLS:
            # NumPy sorts 16-bit integers by counting, in linear time.
            self.order = np.argsort(self.cell.astype(np.int16) if count < 2**15 else self.cell, kind="stable")
            self.starts = np.cumsum(np.bincount(self.cell.astype(np.intp) + 1, minlength=count + 1))

    def rows(self, levels: Sequence[int]) -> Array:
        """The ascending rows that have these levels."""
        cell = 0
        for level, size in zip(levels, self.sizes):
            cell = cell * size + int(level)
        if self.order is None:
            return np.flatnonzero(self.cell == cell)
        return self.order[self.starts[cell] : self.starts[cell + 1]]

    def nonzeros(self, contrasts: Sequence[SparseContrast]) -> tuple[Array, Array]:
        """The ascending rows on which a product of contrasts is not zero, and its values there."""
        pieces = [self.rows(levels) for levels in itertools.product(*(c.levels for c in contrasts))]
        weights = [math.prod(values) for values in itertools.product(*(c.values for c in contrasts))]
        values = np.repeat(np.array(weights, float), [len(piece) for piece in pieces])
        if len(pieces) == 1:
            return pieces[0], values
        rows = np.concatenate([np.zeros(0, np.intp), *pieces])
        order = np.argsort(rows, kind="stable")
        return rows[order], values[order]


def _at(column: Column, rows: Array) -> Array:
    """A column's values on some ascending rows."""
    if not isinstance(column, SparseColumn):
        return column[rows]
    if not len(column.rows):
        return np.zeros(len(rows))
    places = np.minimum(np.searchsorted(column.rows, rows), len(column.rows) - 1)
    return np.where(column.rows[places] == rows, column.values[places], 0.0)


class _Run:
    """Consecutive products that differ only in their contrasts, and so share the look-ups of levels."""

    def __init__(
        self, first: Product, values: Mapping[str, Value], levels: Mapping[str, pd.Index | None], rows: int
    ) -> None:
        self.rows = rows
        self.numbers: dict[str, Column] = {}
        #: For each categorical factor, the position of each row's label among its levels, or -1.
        self.codes: dict[str, Array] = {}
        self.sizes: dict[str, int] = {}
        self.cells: dict[tuple[str, ...], _Cells] = {}
        for code, part in first:
            value, known = values[code], levels[code]
            if known is None:
                assert not isinstance(value, Labels)
                self.numbers[code] = value if isinstance(value, SparseColumn) else value[part]
                continue
            self.sizes[code] = len(known)
            if isinstance(value, SparseColumn):
                flags = np.zeros(rows, np.int8)
                flags[value.rows] = 1
                value = Labels(flags, pd.Index([False, True]))
            assert isinstance(value, Labels)
            self.codes[code] = positions(known, value)

    def dense(self, product: Product) -> Array:
        """A product that has no sparse part."""
        parts = [
            as_dense(self.numbers[code]) if isinstance(part, int) else np.append(part, np.nan).take(self.codes[code])
            for code, part in product
        ]
        return math.prod(parts[1:], start=parts[0]) if parts else np.ones(self.rows)

    def sparse(self, product: Product) -> SparseColumn:
        """A product, computed only on the rows where its sparse parts are not zero."""
        contrasts = {code: part for code, part in product if isinstance(part, SparseContrast)}
        if contrasts:
            key = tuple(contrasts)
            if key not in self.cells:
                self.cells[key] = _Cells([self.codes[code] for code in key], [self.sizes[code] for code in key])
            rows, values = self.cells[key].nonzeros(list(contrasts.values()))
        else:
            rows = min((v.rows for v in self.numbers.values() if isinstance(v, SparseColumn)), key=len)
            values = np.ones(len(rows))
        if len(contrasts) == len(product):
            return SparseColumn(rows, values, self.rows)
        for code, part in product:
            if isinstance(part, int):
                values = values * _at(self.numbers[code], rows)
            elif code not in contrasts:
                values = values * np.append(part, np.nan).take(self.codes[code][rows])
        nonzero = values != 0
        return SparseColumn(rows[nonzero], values[nonzero], self.rows)

    def with_gaps(self, column: SparseColumn, alone: bool) -> SparseColumn:
        """The column with NaN on every row where a factor is missing, new or infinite: zero times that is undefined.

        A column that is ``alone`` in its run keeps its own infinite values, as the dense product would.
        """
        found = [np.flatnonzero(codes < 0) for codes in self.codes.values() if codes.min(initial=0) < 0]
        for numbers in self.numbers.values():
            if not np.isfinite(stored_values(numbers).sum()):
                found.append(rows_where(numbers, ~np.isfinite(stored_values(numbers))))
        if not found:
            return column
        gaps = np.unique(np.concatenate(found))
        if alone:
            gaps = np.setdiff1d(gaps, column.rows[np.isinf(column.values)], assume_unique=True)
        rows = np.union1d(column.rows, gaps)
        values = _at(column, rows)
        values[np.searchsorted(rows, gaps)] = np.nan
        return SparseColumn(rows, values, self.rows)


def _shape(product: Product) -> list[tuple[str, int | None]]:
    return [(code, part if isinstance(part, int) else None) for code, part in product]


def multiply(
    products: Iterable[Product], values: Mapping[str, Value], levels: Mapping[str, pd.Index | None], rows: int
) -> Iterator[Column]:
    """The column of each product. Among sparse columns that share their factors, the first holds the NaNs for all."""
    for _, grouped in itertools.groupby(products, _shape):
        members = list(grouped)
        run, marked = _Run(members[0], values, levels, rows), False
        if len(members[0]) == len(run.numbers) == 1:  # A number alone is its own column.
            yield from list(run.numbers.values()) * len(members)
            continue
        for product in members:
            with np.errstate(invalid="ignore", over="ignore"):
                column = run.sparse(product) if is_sparse(product, values) else run.dense(product)
                if isinstance(column, SparseColumn) and not marked:
                    column, marked = run.with_gaps(column, len(members) == 1), True
            yield column
