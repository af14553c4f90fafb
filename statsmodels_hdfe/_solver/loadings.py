"""Columns in the span of the regressors and the effects, such as the demeaned regressors, evaluated a tile at a time.

With hundreds of them, their values on all rows would be the dense matrix that sparse regressors are meant to avoid.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import sparse

from .._kernels import Kernels, WeightedKernels
from .._kernels.vectors import combined
from .._typing import Array
from .working import FEW_COMBINATIONS, Working

# A tile has about this many numbers, 8 MB, but enough rows for BLAS to multiply it at full speed.
_TILE_CELLS, _LEAST_TILE_ROWS = 2**20, 2048


class BlockColumns(Protocol):
    """Some columns on the rows of one block. Arrays are columns by rows, or columns by groups."""

    def __len__(self) -> int:
        """The number of columns."""

    def tiles(self) -> Iterator[tuple[slice, Array]]:
        """The values, for one stretch of rows after another. A stretch ends with a group unless that is very long."""

    def group_sums(self) -> Iterator[Array]:
        """The sums within the lead effect's levels, for one stretch of levels after another."""

    def times(self, factor: Array) -> BlockColumns:
        """The columns with each row multiplied by its factor."""

    def select(self, chosen: Array) -> BlockColumns:
        """The columns at these positions."""

    def cached(self) -> BlockColumns:
        """The same columns, in the form that is cheapest to read several times and still small."""


def values_of(columns: BlockColumns) -> Array:
    """The values on all the block's rows."""
    tiles = [values for _, values in columns.tiles()]
    return tiles[0] if len(tiles) == 1 else np.hstack(tiles)


def weighted_gram(columns: BlockColumns, weighted: WeightedKernels) -> Array:
    """The columns' inner products under the kernels' weights."""
    return gram_of(columns, weighted.kernels, weighted.weights)


def gram_of(columns: BlockColumns, kernels: Kernels, weights: Array) -> Array:
    """The columns' inner products under these weights."""
    total = np.zeros((len(columns), len(columns)))
    for rows, values in columns.tiles():
        total += kernels.gram(values, weights[rows])
    return total


@dataclass(frozen=True)
class StoredColumns:
    """Columns whose values are at hand."""

    kernels: Kernels
    values: Array

    def __len__(self) -> int:
        return len(self.values)

    def tiles(self) -> Iterator[tuple[slice, Array]]:
        yield slice(0, self.kernels.rows), self.values

    def group_sums(self) -> Iterator[Array]:
        yield np.array([self.kernels.group_sum(v) for v in self.values]).reshape(len(self), len(self.kernels.lengths))

    def times(self, factor: Array) -> StoredColumns:
        return StoredColumns(self.kernels, self.values * factor)

    def select(self, chosen: Array) -> StoredColumns:
        return StoredColumns(self.kernels, self.values[chosen])

    def cached(self) -> StoredColumns:
        return self


@dataclass(frozen=True)
class Combination:
    """The columns M (X a - D c), for each row a of ``slopes`` and c of ``coef``. X is the working regressors.

    Attributes
    ----------
    coef : ndarray
        Columns by levels.
    dense : int
        How many of the regressors are dense.
    slopes : ndarray or None
        Columns by regressors. None stands for the identity.
    """

    coef: Array
    dense: int
    slopes: Array | None = None

    def __len__(self) -> int:
        return len(self.coef)

    @cached_property
    def matrices(self) -> tuple[Array, Array]:
        """What multiplies the dense regressors, and what the sparse ones and D side by side: those by columns."""
        slopes = np.eye(len(self)) if self.slopes is None else self.slopes
        return slopes[:, : self.dense].T.copy(), np.ascontiguousarray(
            np.hstack([slopes[:, self.dense :], -self.coef]).T
        )

    def products(self, on_regressors: Array, on_effects: Array) -> Array:
        """The inner products of these columns with some vectors g, from the rows X'M'g and D'M'g."""
        return (on_regressors if self.slopes is None else on_regressors @ self.slopes.T) - on_effects @ self.coef.T

    def mixed(self, weights: Array) -> Combination:
        """The combinations of these columns that the rows of ``weights`` give."""
        slopes = weights if self.slopes is None else weights @ self.slopes
        return Combination(combined(weights, self.coef), self.dense, slopes)

    def select(self, chosen: Array) -> Combination:
        """The columns at these positions."""
        return Combination(
            self.coef[chosen], self.dense, (np.eye(len(self)) if self.slopes is None else self.slopes)[chosen]
        )


@dataclass(frozen=True)
class Loadings:
    """A combination on one block, plus a combination of the lead effect's columns, times a factor for each row.

    Attributes
    ----------
    weighted, x, combination
        The block's kernels, its regressors, and the combination.
    lead : ndarray or None
        For each column, coefficients in the shape of ``weighted.inverse``.
    factor : ndarray or None
        What each row is multiplied by.
    """

    weighted: WeightedKernels
    x: Working
    combination: Combination
    lead: Array | None = None
    factor: Array | None = None

    def __len__(self) -> int:
        return len(self.combination)

    def times(self, factor: Array) -> Loadings:
        return replace(self, factor=factor if self.factor is None else self.factor * factor)

    def select(self, chosen: Array) -> Loadings:
        return replace(
            self, combination=self.combination.select(chosen), lead=None if self.lead is None else self.lead[chosen]
        )

    def cached(self) -> BlockColumns:
        return self if self.x.sparse is not None else StoredColumns(self.weighted.kernels, values_of(self))

    @property
    def _is_small(self) -> bool:
        """Whether all values at once take little more room than the dense regressors do."""
        return self.x.sparse is None or self.combination.slopes is not None and len(self) <= FEW_COMBINATIONS

    def _whole(self) -> Array:
        slopes = self.combination.slopes
        columns = self.x.dense if slopes is None else self.x.combinations(slopes, self.weighted.kernels)
        values = self.weighted.residuals(columns, self.combination.coef, overwrite=slopes is not None)
        for row, coefficients in zip(values, () if self.lead is None else self.lead):
            row += self.weighted.lead_values(coefficients)
        if self.factor is not None:
            values *= self.factor
        return values

    def _stretches(self, ends: Array) -> Iterator[slice]:
        """Stretches up to the last of ``ends``. Each stops at one of them, if it passes any."""
        first, length = 0, max(_TILE_CELLS // max(len(self), 1), _LEAST_TILE_ROWS)
        while first < ends[-1]:
            last = int(ends[np.searchsorted(ends, first + length, "right") - 1])
            last = last if last > first else first + length
            yield slice(first, last)
            first = last

    def tiles(self) -> Iterator[tuple[slice, Array]]:
        weighted, kernels = self.weighted, self.weighted.kernels
        if self._is_small or not kernels.rows:
            yield slice(0, kernels.rows), self._whole() if kernels.rows else np.zeros((len(self), 0))
            return
        (on_dense, on_design), groups = self.combination.matrices, kernels.spread(np.arange(len(kernels.lengths)))
        centered = np.reshape([weighted.center(column) for column in self.x.dense], (-1, kernels.rows)).T
        design = sparse.csr_array(sparse.hstack([self.x.sparse, kernels.matrix], format="csr"))
        eliminated = weighted.eliminated(design)
        for rows in self._stretches(kernels.starts):
            values, own = design[rows] @ on_design, slice(groups[rows][0], groups[rows][-1] + 1)
            if len(on_dense):
                values += centered[rows] @ on_dense
            for j, (cells, inverse) in enumerate(eliminated):
                lead = cells[own] @ on_design * inverse[own, None]
                if self.lead is not None:
                    lead -= self.lead[:, j, own].T
                lead = lead.take(groups[rows] - own.start, axis=0)
                values -= lead * weighted.slopes[j - 1, rows, None] if j else lead
            if self.factor is not None:
                values *= self.factor[rows, None]
            yield rows, values.T

    def _lead_sums(self, factor: Array) -> Array | None:
        """Columns by groups: what the lead effect's own columns add to the sums."""
        if self.lead is None:
            return None
        totals = [self.weighted.kernels.group_sum(factor * column) for column in self.weighted.lead_columns()]
        return np.einsum("kjg,jg->kg", self.lead, np.array(totals))

    def group_sums(self) -> Iterator[Array]:
        """Within a group f'MA = (M'f)'A, so the sums need no value for each row."""
        kernels = self.weighted.kernels
        if not (kernels.rows and len(self)):
            yield np.zeros((len(self), len(kernels.lengths)))
            return
        factor = np.ones(kernels.rows) if self.factor is None else self.factor
        slopes, coef, lead = self.combination.slopes, self.combination.coef, self._lead_sums(factor)
        if self._is_small:
            sums, fit = self.weighted.group_products(self.x.dense, coef, factor)
            if slopes is not None:
                sums = combined(slopes[:, : len(sums)], sums)
            if slopes is not None and self.x.sparse is not None:
                thin = slopes[:, len(self.x.dense) :].T
                sums += (kernels.by_group(self.weighted.center_score(factor)) @ (self.x.sparse @ thin)).T
            sums -= fit
            yield sums if lead is None else sums + lead
            return
        centered = self.weighted.center_score(factor)
        on_dense, on_design = self.combination.matrices
        dense = np.reshape(
            [kernels.group_sum(centered * column) for column in self.x.dense], (-1, len(kernels.lengths))
        ).T
        thin, effects = kernels.by_group(centered) @ self.x.sparse, kernels.cells(centered)
        for groups in self._stretches(np.arange(len(kernels.starts))):
            sums = thin[groups] @ on_design[: thin.shape[1]]
            for cells in effects:
                sums += cells[groups] @ on_design[thin.shape[1] :]
            if len(on_dense):
                sums += dense[groups] @ on_dense
            yield sums.T if lead is None else sums.T + lead[:, groups]
