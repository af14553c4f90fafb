"""The ladder of preconditioners for S: its diagonal, multigrid on each effect, and a sparse factor."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from .._kernels.plain import reciprocal
from .._typing import Array
from . import reduced
from .blocks import Blocks
from .multigrid import Inverse, factorise, multigrid

DIAGONAL, MULTIGRID, DIRECT = range(3)
# Below this many levels an effect adds too few directions to slow conjugate gradients.
_FEW_LEVELS = 50


class Preconditioner:
    """An approximate inverse of S that gets stronger, and dearer, only when iterations pile up."""

    def __init__(self, blocks: Blocks, rung: int = DIAGONAL) -> None:
        self.blocks, self.rung = blocks, rung
        self.parts: list[tuple[slice, Inverse]] = []
        self.diagonal = self.inverse = self.built_for = np.empty(0)
        self.too_dear, self.earned = 0, 100

    def update(self, diagonal: Array) -> None:
        """Follow new weights. What was built is kept while they stay close to the ones it was built for."""
        self.diagonal, self.inverse = diagonal, reciprocal(diagonal, 1e-300)
        if self.parts:
            with np.errstate(all="ignore"):
                change = np.abs(np.log(diagonal / self.built_for))[(diagonal > 0) | (self.built_for > 0)]
            if not change.size or change.mean() > 0.5 or change.max() > 4:
                self.parts = []

    def patience(self) -> int:
        """Iterations to go before :meth:`strengthen` is worth its cost."""
        return 25 if self.rung == DIAGONAL else 60

    def strengthen(self, iterations: int) -> bool:
        """Rebuild or climb the ladder, after so many iterations of one solve. Returns whether anything changed."""
        if self.rung == DIAGONAL:
            self.rung = MULTIGRID
        elif not (self.rung == MULTIGRID and self._direct(iterations)):
            if self.built_for is self.diagonal:
                return False
            self.parts = []
        return True

    def _direct(self, iterations: int) -> bool:
        """Factorise S, if that costs no more than some multiple of the iterations made so far."""
        rows = self.blocks.count()
        if self.blocks.total(reduced.products) > 100 * rows + 1e7 or iterations < self.too_dear:
            return False
        scale = np.sqrt(self.inverse)
        scaling = sparse.diags_array(scale)
        # S is singular. The ridge keeps its factor positive, and conjugate gradients undo it.
        ridge = sparse.diags_array(np.where(scale > 0, 1e-8, 1.0))
        solve = factorise(
            sparse.csr_array(scaling @ self.blocks.total(reduced.reduced) @ scaling + ridge),
            min(20.0 * iterations * (rows + 50_000), 2e11),
        )
        if solve is None:
            self.too_dear = 3 * iterations
            return False
        self.parts = [(slice(None), lambda rhs: scale * solve(scale * rhs))]
        self.rung, self.built_for, self.earned = DIRECT, self.diagonal, iterations
        return True

    def _build(self) -> None:
        layout = self.blocks.layout
        if self.rung == DIRECT and self._direct(2 * self.earned):
            return
        self.rung, self.built_for = MULTIGRID, self.diagonal
        budget = 20.0 * self.blocks.count() + 1e6
        for k in layout.constants if layout.lead_constant else ():
            span = layout.terms[k].span
            if span.stop - span.start >= _FEW_LEVELS:
                self.parts.append(
                    (span, multigrid(self.blocks.total(reduced.laplacian, k), self.diagonal[span], budget))
                )

    def __call__(self, residual: Array) -> Array:
        """The preconditioned rows of ``residual``."""
        if self.rung > DIAGONAL and not self.parts and self.built_for is not self.diagonal:
            self._build()
        out = residual * self.inverse
        for span, solve in self.parts:
            for row, rhs in zip(out, residual):
                row[span] = solve(rhs[span])
        return out
