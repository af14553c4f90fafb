"""The working regressors: demeaned, and made orthogonal where they are nearly collinear."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import linalg

from .._typing import Array
from .blocks import Block, Blocks
from .projection import Projection, regressors


def _demean(block: Block, coef: Array) -> None:
    block.x = block.kernels.residuals(block.x, coef)


def _combine(block: Block, changed: Array, step: Array) -> None:
    x = block.x.copy()
    x[changed] = step[changed] @ block.x
    block.x = x


def _select(block: Block, chosen: Array) -> None:
    block.x = block.x[chosen]


def gram(block: Block) -> Array:
    """The weighted inner products of the working regressors."""
    return block.kernels.gram(block.x, block.kernels.weights)


def _reductions(products: Array, transform: Array, noise: Array) -> tuple[Array, Array]:
    """One round of Gram-Schmidt. Returns which columns stand, and the step that reduces the doubtful ones.

    Inner products resolve only half the digits, so a column close to those before it is replaced by its remainder,
    and judged in the next round.
    """
    count = len(products)
    kept, step, factor, rank = np.zeros(count, bool), np.eye(count), np.zeros((count, count)), 0
    for j in range(count):
        lower, square = factor[:rank, :rank], products[j, j]
        part = linalg.solve_triangular(lower, products[kept, j], lower=True) if rank else np.zeros(0)
        slopes = linalg.solve_triangular(lower, part, lower=True, trans="T") if rank else part
        left, limit = square - part @ part, (np.abs(transform[j] - slopes @ transform[kept]) @ noise) ** 2
        if left > max(1e-5 * square, limit):
            factor[rank, :rank], factor[rank, rank], kept[j] = part, np.sqrt(left), True
            rank += 1
        elif left < 0.25 * square and square > 1e-8 * limit:
            step[j, kept] = -slopes
    return kept, step


class Columns:
    """The blocks' regressors, which are ``transform`` @ X less D ``coef``, up to the lead effect."""

    def __init__(self, count: int, size: int) -> None:
        self.transform, self.coef = np.eye(count), np.zeros((count, size))

    def __len__(self) -> int:
        return len(self.transform)

    def demean(self, projection: Projection, tol: float) -> None:
        """Project the effects out."""
        coef = projection.effects(regressors, len(self), tol)
        if projection.blocks.layout.lead is not None:
            projection.blocks.run(_demean, coef)
        self.coef = self.coef + coef

    def combine(self, blocks: Blocks, step: Array) -> bool:
        """Replace the regressors by ``step`` times them. Returns whether that changes any."""
        changed = np.flatnonzero((step != np.eye(len(step))).any(axis=1))
        if changed.size:
            blocks.run(_combine, changed, step)
            self.transform, self.coef = step @ self.transform, step @ self.coef
        return bool(changed.size)

    def select(self, blocks: Blocks, chosen: Array) -> None:
        """Keep only some of the regressors."""
        if not chosen.all():
            blocks.run(_select, chosen)
            self.transform, self.coef = self.transform[chosen], self.coef[chosen]

    def reduce(self, projection: Projection, scale: Array, noise: Callable[[], Array], easy: bool = False) -> Array:
        """Demean, and flag the columns that add more than ``noise()`` to the effects and to those before them.

        The others are left as their remainders. Columns that clearly exceed a thousandth of ``scale`` are judged on a
        loose solve, and on a looser one still if the effects are known to be ``easy`` to solve.
        """
        blocks = projection.blocks
        for tol, least in [(1e-3, 2e-2), (1e-6, 1e-5)][not easy :]:
            self.demean(projection, tol)
            if not len(self) or np.linalg.eigvalsh(blocks.total(gram) / scale / scale[:, None])[0] > least:
                return np.ones(len(self), bool)
        self.demean(projection, 1e-13)
        level = noise()
        for _ in range(2 * len(self) + 2):
            kept, step = _reductions(blocks.total(gram), self.transform, level)
            if not self.combine(blocks, step):
                break
        return kept

    def back(self, beta: Array, coef: Array) -> tuple[Array, Array]:
        """Coefficients of the working regressors and the effects, as those of the original ones."""
        return beta @ self.transform, coef - beta @ self.coef
