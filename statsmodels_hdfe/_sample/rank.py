"""Which regressors add something to the effects, beyond their own rounding error."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._kernels.plain import dot
from .._solver.blocks import Block, Blocks, add
from .._solver.columns import Columns
from .._solver.projection import Projection
from .._typing import Array
from ..exceptions import DataError
from ..settings import Demeaning
from .peel import gone
from .search import Span


def _load(block: Block, indices: Sequence[int]) -> tuple[int, Array, Array]:
    block.x = block.raw(indices)
    rows = gone(block)[0]
    rest = np.array([block.source.x[j][rows] for j in indices]).reshape(len(indices), len(rows))
    return len(block.rows) + len(rows), block.x.sum(axis=1) + rest.sum(axis=1), dot(block.x, block.x) + dot(rest, rest)


def _precision(block: Block, indices: Sequence[int]) -> Array:
    """For each regressor, whether it has values that need double precision, and values that are not whole."""
    columns = (block.source.x[j][block.rows] for j in indices)
    return np.array([[(x.astype(np.float32) != x).any(), (np.rint(x) != x).any()] for x in columns], int)


def weigh_all(block: Block) -> None:
    """Give every row weight 1."""
    block.weigh(np.ones(len(block.rows)))


def weigh_interior(block: Block) -> None:
    """Give interior rows weight 1 and the others none."""
    block.weigh((block.side == 0).astype(float))


class Workspace:
    """The blocks of the pre-pass, with the size and the rounding error of their regressors."""

    def __init__(self, blocks: Blocks, indices: Sequence[int], tol: float) -> None:
        self.blocks, self.indices, self.tol = blocks, list(indices), tol
        # The pre-pass always takes the default method: its verdicts rest on solves to near rounding error.
        self.projection = Projection(blocks, Demeaning())
        self.columns = Columns(0, blocks.layout.size)
        self.rows, self.raw, self.spread = 0, np.zeros(0), np.zeros(0)

    def load(self) -> None:
        """Put the regressors, as given, on the blocks."""
        self.rows, total, squares = add(self.blocks.run(_load, self.indices))
        if not np.isfinite(squares).all():
            raise DataError("A regressor is so large that its square overflows. Rescale it.")
        self.raw, self.spread = np.sqrt(squares), np.sqrt(np.maximum(squares - total**2 / self.rows, 0))
        self.columns = Columns(len(self.indices), self.blocks.layout.size)

    def noise(self) -> Array:
        """The norm below which a remainder of each regressor means nothing."""
        double, fraction = self.blocks.total(_precision, self.indices).T > 0
        return np.maximum(self.tol * self.spread, np.where(fraction & ~double, 2.4e-7, 1e-13) * self.raw)

    def scale(self) -> Array:
        """The norm against which a remainder of each regressor is clearly large."""
        return np.maximum(max(1.0, 1e4 * self.tol) * self.spread, 1e-3 * self.raw) + 1e-150

    def weigh(self, interior: bool) -> None:
        """Weigh all rows equally, or only the interior ones."""
        self.blocks.run(weigh_interior if interior else weigh_all)
        self.projection.reweigh()

    def reduce(self, interior: bool | None, easy: bool = False) -> Array:
        """Load and demean the regressors, and flag those that are independent on all rows or on the interior ones.

        With ``interior`` None, the weights stay as they are.
        """
        self.load()
        if interior is not None:
            self.weigh(interior)
        return self.columns.reduce(self.projection, self.scale(), self.noise, easy)

    def keep_independent(self) -> None:
        """Leave on the blocks the regressors that are independent on all rows, demeaned."""
        independent = self.reduce(interior=False)
        self.columns.select(self.blocks, independent)

    def span(self) -> Span:
        """The effects and the regressors that are on the blocks."""
        weights = np.abs(self.columns.transform)
        return Span(self.projection, weights @ self.scale(), weights @ self.noise() if len(weights) else np.zeros(0))

    def involved(self, column: int) -> list[int]:
        """The other regressors in the relation that leaves nothing of this one."""
        parts = np.abs(self.columns.transform[column]) * self.raw
        return [self.indices[j] for j in np.flatnonzero(parts > 1e-6 * parts.max()) if j != column]
