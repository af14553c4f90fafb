"""The ladder of preconditioners for S: its diagonal, multigrid on each effect, and a sparse factor."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from .._kernels.plain import reciprocal
from .._typing import Array
from . import reduced
from .blocks import Blocks
from .multigrid import Inverse, factorise, multigrid, strongest

# STRONG is multigrid on the strongest links alone. USELESS is the diagonal, once multigrid has done no better.
DIAGONAL, STRONG, MULTIGRID, DIRECT, USELESS = range(5)
# Below this many levels an effect adds too few directions to slow conjugate gradients.
_FEW_LEVELS = 50
# Iterations that each gain fewer digits than this are slow.
_SLOW = 0.14
# A solve that is still slow after so many iterations looks for the next rung.
_PATIENCE = 48


class Preconditioner:
    """An approximate inverse of S that gets stronger, and dearer, only when iterations are slow."""

    def __init__(self, blocks: Blocks, rung: int = DIAGONAL) -> None:
        self.blocks, self.rung = blocks, rung
        self.parts: list[tuple[slice, Inverse]] = []
        self.diagonal = self.inverse = self.built_for = np.empty(0)
        self.thinned, self.earned, self.too_dear = False, 100, 0
        #: When this solve left the diagonal, and how fast that was.
        self.trial: tuple[int, float] | None = None

    def update(self, diagonal: Array) -> None:
        """Follow new weights. What was built is kept while they stay close to the ones it was built for."""
        self.diagonal, self.inverse = diagonal, reciprocal(diagonal, 1e-300)
        if self.parts:
            with np.errstate(all="ignore"):
                change = np.abs(np.log(diagonal / self.built_for))[(diagonal > 0) | (self.built_for > 0)]
            if not change.size or change.mean() > 0.3 or change.max() > 2:
                self.parts = []

    def review(self, iterations: int, digits: float, remaining: float) -> bool:
        """Change rung, given the ``digits`` that an iteration gains and the work that remains at that rate.

        Returns whether anything changed.
        """
        trial, self.trial = self.trial, None
        stale = bool(self.parts) and self.built_for is not self.diagonal
        if remaining < 25 or digits > _SLOW * (1 + stale):
            return False
        # What an iteration costs with multigrid, against one without.
        price = 1 + 25 * np.count_nonzero(self.inverse) / (self.blocks.count() + 20_000)
        if stale:
            self.parts = []
        elif trial and trial[0] < iterations and digits < trial[1] and not self.thinned:
            self.rung, self.parts = USELESS, []
        elif digits * price > _SLOW or iterations < 12 * (price - 1):
            return False
        elif self.rung == DIAGONAL:
            self.rung, self.trial = STRONG, (iterations, digits)
        elif iterations % _PATIENCE:
            return False
        elif self.rung == STRONG and self.thinned:
            self.rung, self.parts, self.built_for = MULTIGRID, [], np.empty(0)
        else:
            return self.rung != DIRECT and remaining > 100 and self._direct(iterations)
        return True

    def _direct(self, iterations: int) -> bool:
        """Factorise S, if that costs no more than some multiple of the iterations made so far."""
        rows = self.blocks.count()
        if iterations < self.too_dear or self.blocks.total(reduced.products) > 100 * rows + 1e7:
            return False
        scale = np.sqrt(self.inverse)
        scaling = sparse.diags_array(scale)
        # S is singular. The ridge keeps its factor positive, and conjugate gradients undo it.
        ridge = sparse.diags_array(np.where(scale > 0, 1e-8, 1.0))
        matrix = sparse.csr_array(scaling @ self.blocks.total(reduced.reduced) @ scaling + ridge)
        solve = factorise(matrix, min(3.0 * iterations * (rows + 300_000), 2e11))
        if solve is None:
            self.too_dear = 3 * iterations
            return False
        self.parts = [(slice(None), lambda rhs: scale * solve(scale * rhs))]
        self.rung, self.built_for, self.earned = DIRECT, self.diagonal, iterations
        return True

    def _build(self) -> None:
        layout, rows = self.blocks.layout, self.blocks.count()
        if self.rung == DIRECT and self._direct(2 * self.earned):
            return
        self.rung, self.built_for, self.thinned = min(self.rung, MULTIGRID), self.diagonal, False
        for k in layout.constants if layout.lead_constant else ():
            span = layout.terms[k].span
            if span.stop - span.start >= _FEW_LEVELS:
                links = self.blocks.total(reduced.laplacian, k)
                if self.rung == STRONG and links.nnz > rows / 2 + 50_000:  # A cycle would cost many passes.
                    links, self.thinned = strongest(links, self.diagonal[span], 0.02), True
                self.parts.append((span, multigrid(links, self.diagonal[span], 5.0 * rows + 1e6)))

    def __call__(self, residual: Array) -> Array:
        """The preconditioned rows of ``residual``."""
        if DIAGONAL < self.rung < USELESS and not self.parts and self.built_for is not self.diagonal:
            self._build()
        out = residual * self.inverse
        for span, solve in self.parts:
            for row, rhs in zip(out, residual):
                row[span] = solve(rhs[span])
        return out
