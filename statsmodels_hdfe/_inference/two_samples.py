"""Columns that span two steps whose rows differ, or are cut into other blocks."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from .._kernels import Kernels
from .._kernels.vectors import dot
from .._solver.blocks import Blocks
from .._solver.loadings import BlockColumns, Loadings, StoredColumns, values_of
from .._solver.per_block import PerBlock
from .._solver.working import Working
from .._typing import Array

# Sums by group need no value for each row. For this many products they are cheaper than evaluating the tiles once.
_FEW_COLUMNS = 4


def are_tiled(columns: BlockColumns) -> bool:
    """Whether the columns may be too many to hold on all rows, as those made of sparse regressors are."""
    return isinstance(columns, Loadings) and columns.x.sparse is not None


@dataclass(frozen=True)
class Transfer:
    """Takes values from the rows of some blocks to the same rows of others. Rows that only the others have get zero.

    ``index`` is the place of each of the target's rows among the origin's, taken one block after another.
    """

    origin: Blocks
    target: Blocks
    index: PerBlock[Array]

    @classmethod
    def between(cls, origin: Blocks, origin_rows: Array, target: Blocks, target_rows: Array) -> Transfer:
        """Given the masks of the input rows that each side has."""
        ordered = np.flatnonzero(origin_rows)[np.concatenate([block.rows for block in origin.items])]
        places = np.full(len(origin_rows), len(ordered))
        places[ordered] = np.arange(len(ordered))
        return cls(origin, target, target.distribute(places[target_rows]))

    def values(self, values: PerBlock[Array]) -> PerBlock[Array]:
        """Arrays whose last axis runs over rows."""
        joined = np.concatenate([*values.items, np.zeros((*values.items[0].shape[:-1], 1))], axis=-1)
        return self.index.map(lambda own: joined.take(own, axis=-1))

    def regressors(self, x: PerBlock[Working]) -> PerBlock[Working]:
        """Dense and sparse columns."""
        dense, parts = self.values(x.map(lambda own: own.dense)), [own.sparse for own in x.items]
        if parts[0] is None:
            return dense.map(Working)
        joined = sparse.csr_array(sparse.vstack([*parts, sparse.csr_array((1, parts[0].shape[1]))], format="csr"))
        return dense.map(lambda own, index: Working(own, joined[index]), self.index)

    def _by_level(self, lead: Sequence[Array]) -> PerBlock[Array]:
        """Arrays whose last axis runs over the levels of the lead effect."""
        levels, size = np.concatenate([block.levels for block in self.origin.items]), self._lead_size()
        table = np.zeros((*lead[0].shape[:-1], size))
        table[..., levels] = np.concatenate(lead, axis=-1)
        return self.target.map(lambda block: table[..., block.levels])

    def _lead_size(self) -> int:
        return 1 + max(int(block.levels.max(initial=0)) for block in (*self.origin.items, *self.target.items))

    def columns(self, columns: PerBlock[BlockColumns]) -> PerBlock[BlockColumns]:
        """Any columns. Tiled ones stay so: with no weight on the rows that they lack, their centring is the same."""
        model = columns.items[0]
        if not (isinstance(model, Loadings) and are_tiled(model)):
            return self.target.map(
                lambda block, own: StoredColumns(block.kernels, own), self.values(columns.map(values_of))
            )
        weights = self.values(columns.map(lambda own: own.weighted.weights))
        factor = self.values(
            columns.map(lambda own: np.ones(own.weighted.kernels.rows) if own.factor is None else own.factor)
        )
        lead = None if model.lead is None else self._by_level(columns.ask(lambda own: own.lead))
        return self.target.map(
            lambda block, own, x, lead, factor: Loadings(
                block.kernels.weighted(own), x, model.combination, lead, factor
            ),
            *(weights, self.regressors(columns.map(lambda own: own.x)), lead, factor),
        )


def _added(streams: Sequence[Iterator[Array]]) -> Iterator[Array]:
    """The sum of matrices that each come in stretches of their last axis, which need not be the same."""
    heads = [next(stream, None) for stream in streams]
    while len(present := [head for head in heads if head is not None]) == len(streams):
        length = min(head.shape[1] for head in present)
        yield sum((head[:, :length] for head in present[1:]), present[0][:, :length])
        heads = [head[:, length:] if head.shape[1] > length else next(own, None) for head, own in zip(present, streams)]


@dataclass(frozen=True)
class Summed:
    """The sum of several sets of columns on one block."""

    parts: Sequence[BlockColumns]

    def __len__(self) -> int:
        return len(self.parts[0])

    def tiles(self) -> Iterator[tuple[slice, Array]]:
        first = 0
        for values in _added([(values for _, values in part.tiles()) for part in self.parts]):
            yield slice(first, first + values.shape[1]), values
            first += values.shape[1]

    def group_sums(self) -> Iterator[Array]:
        return _added([part.group_sums() for part in self.parts])

    def times(self, factor: Array) -> Summed:
        return Summed([part.times(factor) for part in self.parts])

    def select(self, chosen: Array) -> Summed:
        return Summed([part.select(chosen) for part in self.parts])

    def cached(self) -> Summed:
        return Summed([part.cached() for part in self.parts])


def products(columns: BlockColumns, x: Working, weights: Array) -> Array:
    """The columns by the regressors ``x``: their inner products under the weights."""
    if are_tiled(columns) and x.sparse is None and len(x) <= _FEW_COLUMNS:
        sums = (sum(part.sum(axis=1) for part in columns.times(weights * own).group_sums()) for own in x.dense)
        return np.column_stack(list(sums))
    total = np.zeros((len(columns), len(x)))
    for rows, values in columns.tiles():
        weighted = values * weights[rows]
        total[:, : len(x.dense)] += dot(weighted[:, None], x.dense[:, rows])
        if x.sparse is not None:
            total[:, len(x.dense) :] += (x.sparse[rows].T @ weighted.T).T
    return total


def shifted(columns: BlockColumns, others: Array, amounts: Array, kernels: Kernels) -> BlockColumns:
    """The columns plus ``amounts`` times a few ``others``, which are orthogonal to the effects."""
    if not (isinstance(columns, Loadings) and are_tiled(columns)):
        return StoredColumns(kernels, values_of(columns) + amounts @ others)
    old, x = columns.combination, columns.x
    slopes = np.eye(len(old)) if old.slopes is None else old.slopes
    combination = replace(old, dense=old.dense + len(others), slopes=np.hstack([amounts, slopes]))
    return replace(columns, x=Working(np.vstack([others, x.dense]), x.sparse), combination=combination)
