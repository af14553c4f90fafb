"""Weighted least squares on the effects: the interface, and the default method."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .._kernels.plain import dot, reciprocal
from .._typing import Array
from ..settings import Demeaning
from .blocks import Block, Blocks, Pick
from .preconditioner import Preconditioner

# The relative error of a sum over a level's rows.
_ROUNDING = 1e-15
# Iterations between two looks at how fast they converge.
_REVIEW = 6


def regressors(block: Block) -> Array:
    """The block's working regressors."""
    return block.x


def invert(gram: Array) -> Array:
    """A generalised inverse of a Gram matrix that does not depend on the scale of its columns."""
    scale = np.sqrt(reciprocal(np.diag(gram), 1e-300))
    values, vectors = np.linalg.eigh(gram * scale * scale[:, None])
    vectors = vectors * scale[:, None]
    return vectors * reciprocal(values, 1e-14) @ vectors.T


def _column_sums(block: Block, columns: Pick) -> tuple[Array, Array]:
    return block.kernels.crossed(columns(block))


def _normal_equations(block: Block) -> tuple[Any, ...]:
    """The sums that the regression of score / weights on regressors and effects needs, less the lead effect."""
    sizes = np.array([np.abs(block.score).sum(), block.kernels.weights.sum()])
    return sizes, *block.kernels.moments(block.x, block.score)


def _schur(block: Block, coef: Array) -> Array:
    return block.kernels.schur(coef)


def _diagonals(block: Block) -> tuple[Array, Array]:
    return block.kernels.diagonals()


class Projection:
    """Conjugate gradients on S, the normal equations of the other effects once the lead effect is eliminated.

    The weights are those that the blocks' kernels hold. ``iterations`` adds up, ``counts`` has those of the last
    solve by column, and ``capped`` says whether that solve hit ``maxiter``.
    """

    def __init__(self, blocks: Blocks, settings: Demeaning, rung: int = 0) -> None:
        self.blocks, self.settings, self.size = blocks, settings, blocks.layout.size
        self.preconditioner = Preconditioner(blocks, rung)
        self.mass = self.share = self.counts = np.zeros(0)
        self.iterations, self.capped = 0, False

    def reweigh(self, slightly: bool = False) -> None:
        """Follow a change of the blocks' weights. After a slight one the old diagonal serves."""
        if self.size and not (slightly and self.mass.size):
            diagonal, self.mass = self.blocks.total(_diagonals)
            self.preconditioner.update(diagonal)
            self.share = reciprocal(self.mass, 1e-300) * (self.preconditioner.inverse > 0)

    def effects(self, columns: Pick, count: int, tol: float | Array, evenly: bool = False) -> Array:
        """Coefficients of the effects for each of ``count`` columns. ``evenly`` holds light levels to ``tol`` too."""
        if not (self.size and count):
            self.counts = np.zeros(count, int)
            return np.zeros((count, self.size))
        rhs, squares = self.blocks.total(_column_sums, columns)
        # A column that the lead effect explains leaves only rounding error, which no solve should chase.
        floor = _ROUNDING**2 * squares[1]
        peak = tol * np.sqrt(squares[0] / self.mass.sum()) * 10 if evenly and self.mass.any() else None
        apply: Callable[[Array], Array] = self._apply
        if self.size <= 3 * count:  # With few levels and many columns, S itself takes fewer passes than iterating.
            apply = self._apply(np.eye(self.size)).__rmatmul__
        return self._solve(rhs, apply, np.maximum(tol**2 * squares[0], floor), floor, peak)

    def regress(self, tol: float, reach: float = np.inf) -> tuple[Array, Array]:
        """Coefficients of the regressors and of the effects in the regression of score / weights on both.

        Effects that stand out beyond ``reach`` are cut back, as long as the result still points the same way.
        """
        (scores, weights), cross, moment, gram = self.blocks.total(_normal_equations)
        cross, rhs, inverse = cross[:-1], cross[-1], invert(gram)
        if not self.size:
            return inverse @ moment, rhs

        kind = self.blocks.kind

        def apply(coef: Array) -> Array:
            image = self._apply(coef)
            for part, column in zip(inverse @ kind.dots(cross, coef), cross):
                kind.blend(image, np.ones(1), column[None], np.array([-part]))
            return image

        rhs = (rhs - np.einsum("k,kl->l", inverse @ moment, cross))[None]
        rhs *= self.preconditioner.inverse > 0
        typical = scores / weights if weights else 0.0
        floor = np.array([_ROUNDING**2 * scores * typical])
        energy = dot(rhs * self.preconditioner.inverse, rhs) + moment @ inverse @ moment
        peak = np.maximum(4 * tol * self._peak(rhs), 1e-13 * typical)
        coef = self._solve(rhs, apply, np.maximum(tol**2 * energy, floor), floor, peak)[0]
        if np.abs(coef).max() > reach:
            limit = max(reach, 3 * np.sqrt(dot(self.mass, coef**2) / self.mass.sum()))
            cut = np.clip(coef, -limit, limit)
            coef = cut if dot(rhs[0], cut) > 0.2 * dot(rhs[0], coef) else coef
        return inverse @ (moment - dot(cross, coef)), coef

    def _apply(self, coef: Array) -> Array:
        return self.blocks.total(_schur, coef)

    def _peak(self, residual: Array) -> Array:
        """The largest mean residual of a level."""
        return np.max(np.abs(residual) * self.share, axis=1)

    def _solve(
        self, rhs: Array, apply: Callable[[Array], Array], target: Array, floor: Array, peak: Array | None
    ) -> Array:
        """Iterate until each row's energy is below ``floor``, or below ``target`` with its peak below ``peak``."""
        precondition, count, kind = self.preconditioner, len(rhs), self.blocks.kind
        out, left = np.zeros(rhs.shape), rhs.copy()
        self.counts, self.capped = np.zeros(count, int), False
        live: Any = np.arange(count)
        coef, residual = np.zeros(rhs.shape), rhs.copy()
        direction, before = np.zeros(rhs.shape), np.full(count, np.inf)
        best, marked = np.full(count, np.inf), np.full(count, np.nan)
        for iteration in range(self.settings.maxiter + 1):
            if iteration % _REVIEW == 0:
                now = kind.dots(residual * precondition.inverse, residual)
                with np.errstate(all="ignore"):
                    digits = max(np.median(np.log10(marked[live] / now)) / 2 / _REVIEW, 1e-3)
                    remaining = np.sum(np.maximum(np.log10(now / target[live]), 0)) / 2 / digits
                marked[live] = np.fmin(marked[live], now)
                if iteration and precondition.review(iteration, digits, remaining):
                    before[:] = best[:] = np.inf
            guess = precondition(residual)
            energy = kind.dots(guess, residual)
            done = ~(energy > target[live])
            if peak is not None and done.any():
                done &= ~(energy > floor[live]) | (self._peak(residual) <= peak[live])
            # S is singular, so near rounding error the iteration turns and diverges.
            best[live] = np.minimum(best[live], energy)
            done |= (energy > 100 * best[live]) & (best[live] < 1e8 * floor[live])
            if iteration == self.settings.maxiter:
                self.capped, done = not done.all(), np.ones(len(live), bool)
            if done.any():
                out[live[done]], left[live[done]], self.counts[live[done]] = coef[done], residual[done], iteration
                if done.all():
                    break
                live, before, energy = live[~done], before[~done], energy[~done]
                coef, residual, direction, guess = (values[~done] for values in (coef, residual, direction, guess))
            ones = np.ones(len(live))
            kind.blend(direction, energy / before, guess, ones)
            image = apply(direction)
            length = energy * reciprocal(kind.dots(direction, image))
            if not length.all():  # No curvature is left but rounding error.
                target, floor = target.copy(), floor.copy()
                target[live[length == 0]] = floor[live[length == 0]] = np.inf
            kind.blend(coef, ones, direction, length)
            kind.blend(residual, ones, image, -length)
            before = energy
        self.iterations += int(self.counts.max())
        if peak is not None and not self.capped:
            for j in np.flatnonzero(self._peak(left) > peak):
                out[j] += self._polish(np.where(np.abs(left[j]) * self.share > peak[j], left[j], 0.0), apply)
        return out

    def _polish(self, rhs: Array, apply: Callable[[Array], Array]) -> Array:
        """Solve for levels so light that the heavy ones' rounding error hid them. A ridge keeps this well posed."""
        diagonal, inverse = self.preconditioner.diagonal, self.preconditioner.inverse
        coef, direction, before = np.zeros(self.size), np.zeros(self.size), np.inf
        target = 1e-6 * dot(rhs * inverse, rhs)
        for _ in range(min(50, self.settings.maxiter)):
            energy = dot(rhs * inverse, rhs)
            if not energy > target:
                break
            direction = rhs * inverse + energy / before * direction
            image = apply(direction[None])[0] + 1e-4 * diagonal * direction
            length = energy / dot(direction, image)
            coef, rhs, before = coef + length * direction, rhs - length * image, energy
            self.iterations += 1
        return coef
