"""Weighted least squares on the effects: the interface, and the default method."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._kernels import WeightedKernels
from .._kernels.vectors import dot
from .._typing import Array
from ..settings import Demeaning
from . import conjugate
from .blocks import Blocks
from .conjugate import Goal, Solved
from .dense import invert
from .per_block import PerBlock
from .preconditioner import Preconditioner, Stage
from .system import Operator
from .working import Moments, SparseMoments, Working

#: The relative error of a sum over a level's rows.
ROUNDING = 1e-15
# A level's mean residual may exceed the tolerance by these factors, in a regression and in a projection, because the
# largest of many falls more slowly than their norm. Below the third, as a share of a typical one, it is rounding error.
_STEP_PEAK, _COLUMN_PEAK, _LEAST_PEAK = 4, 10, 1e-13
# With at most this many levels for each column, forming S takes fewer passes than iterating.
_LEVELS_PER_COLUMN = 3
# An effect's step stands out beyond this many times the root mean square of all.
_OUTLYING = 3
# A step that was cut back must keep this share of the decrease that the full one promises.
_STILL_DESCENDS = 0.2
# Right-hand sides are solved this many at a time if their vectors then fit the cache, at the second number of entries.
# If not, they are solved together up to the third number, which is 64 MB.
_BATCH_COLUMNS, _CACHED_ENTRIES, _BATCH_ENTRIES = 48, 2**18, 2**23


@dataclass(frozen=True)
class Fit:
    """Coefficients of the working regressors and of all effects but the lead, whose own follow from them."""

    beta: Array
    coef: Array


def fitted(weighted: WeightedKernels, x: Working, score: Array, fit: Fit, max_lead_step: float = np.inf) -> Array:
    """A block's fitted values in the regression of score / weights."""
    return weighted.fitted(x.times(fit.beta, weighted.kernels), score, fit.coef, max_lead_step)


def _crossed(weighted: WeightedKernels, columns: Working) -> tuple[Array, Array]:
    return weighted.crossed(columns.dense)


def _diagonals(weighted: WeightedKernels) -> tuple[Array, Array]:
    return weighted.diagonals()


class Projection:
    """Conjugate gradients on S = D'WMD, the normal equations of the other effects once the lead is eliminated.

    Attributes
    ----------
    blocks, settings
        The rows, and how to solve.
    preconditioner : Preconditioner
        It holds the weights, which :meth:`reweigh` sets before any solve.
    iterations : int
        The iterations of all solves so far.
    capped : bool
        Whether the last solve reached ``settings.maxiter``.
    """

    def __init__(self, blocks: Blocks, settings: Demeaning, stage: Stage = Stage.DIAGONAL) -> None:
        self.blocks, self.settings, self.size = blocks, settings, blocks.layout.size
        self.preconditioner = Preconditioner(blocks, stage)
        self.iterations, self.capped = 0, False

    @property
    def weighted(self) -> PerBlock[WeightedKernels]:
        """The blocks' kernels under the current weights."""
        return self.preconditioner.system.weighted

    def reweigh(self, weighted: PerBlock[WeightedKernels], slightly: bool = False) -> None:
        """Take new weights. If they differ only ``slightly`` from the last, the old diagonal serves."""
        stale = self.size and not (slightly and self.preconditioner.mass.size)
        self.preconditioner.update(weighted, weighted.total(_diagonals) if stale else None)

    def fresh(self) -> Projection:
        """A projection under the same weights that shares no state with this one."""
        other, own = Projection(self.blocks, self.settings, self.preconditioner.stage), self.preconditioner
        other.preconditioner.update(self.weighted, (own.diagonal, own.mass))
        return other

    def effects(
        self,
        columns: PerBlock[Working],
        count: int,
        tol: float | Array,
        norms: Array | None = None,
        evenly: bool = False,
    ) -> Solved:
        """Regress each of ``count`` dense columns on the effects.

        The tolerance is relative to the columns' norms once centred, or to ``norms``. ``evenly`` holds light levels
        to it too.
        """
        if not (self.size and count):
            return Solved.zero(count, self.size)
        rhs, (centered, squares) = self.weighted.total(_crossed, columns)
        mass = self.preconditioner.mass.sum()
        peak = _COLUMN_PEAK * tol * np.sqrt(centered / mass) if evenly and mass else None
        return self.solve(rhs, tol * (np.sqrt(centered) if norms is None else norms), np.sqrt(squares), peak)

    def known_effects(self, moments: Moments, tol: float) -> Solved:
        """Regress each dense regressor on the effects as :meth:`effects` does, but from moments that are at hand."""
        count = len(moments.dense_cross)
        allowed, norms = tol * np.sqrt(moments.centered[:count]), np.sqrt(np.abs(moments.squares[:count]))
        return self.solve(moments.dense_cross, allowed, norms)

    def own_effects(self, coef: Array, tol: float) -> Solved:
        """Regress D ``coef`` on the effects. That recovers ``coef`` but for its part in the null space of S."""
        if not self.size:
            return Solved.zero(1, 0)
        rhs, preconditioner = self.apply(coef[None]), self.preconditioner
        terms = len(self.blocks.layout.terms)
        # Near the null space c'Sc is lost to rounding, and the energy bounds it from below.
        centered = np.maximum(dot(rhs, coef), dot(rhs * preconditioner.inverse, rhs) / terms)
        return self.solve(rhs, tol * np.sqrt(centered), np.sqrt(terms * dot(preconditioner.mass, coef**2))[None])

    def sparse_effects(self, thin: SparseMoments, tol: float) -> Solved:
        """Regress each sparse regressor on the effects, to a tolerance relative to its norm once centred."""
        if not self.size:
            return Solved.zero(len(thin.squares), 0)
        centered = np.maximum(thin.gram.diagonal(), 0)
        return self.solve(thin.cross.toarray(), tol * np.sqrt(centered), np.sqrt(thin.squares))

    def solve(self, rhs: Array, allowed: Array, norms: Array, peak: Array | None = None) -> Solved:
        """Solve S c = b for each row b = D'WMv of ``rhs``, until the error of MDc has the weighted norm ``allowed``.

        ``norms`` are those of the columns v. One that the lead effect explains leaves only their rounding error, which
        no solve should chase.
        """
        count, floor = len(rhs), (ROUNDING * norms) ** 2
        if not (self.size and count):
            return Solved.zero(count, self.size)
        apply: Operator = self.apply
        if self.size <= _LEVELS_PER_COLUMN * count:
            apply = self.weighted.total(WeightedKernels.schur_matrix).__rmatmul__
        goal, parts = np.maximum(allowed**2, floor), []
        width = _BATCH_COLUMNS if _BATCH_COLUMNS * self.size <= _CACHED_ENTRIES else max(_BATCH_ENTRIES // self.size, 1)
        for batch in (slice(first, first + width) for first in range(0, count, width)):
            own = Goal(goal[batch], floor[batch], None if peak is None else peak[batch])
            parts.append(self._iterate(apply, rhs[batch], own))
        solved = Solved.stack(parts)
        self.capped = solved.capped
        return solved

    def regress(self, x: PerBlock[Working], score: PerBlock[Array], tol: float) -> Fit:
        """The regression of score / weights on the regressors and the effects."""
        return self.candidates(x, score, tol, np.inf)[0]

    def candidates(self, x: PerBlock[Working], score: PerBlock[Array], tol: float, max_effect: float) -> list[Fit]:
        """That regression and, if some effects stand out beyond ``max_effect``, a fit with those cut back.

        In the notation of :class:`Moments`, β is eliminated too, which leaves one system, (S - C'G⁻¹C) c = b - C'G⁻¹m,
        however many regressors there are.
        """
        moments, kind = Moments.of(self.weighted, x, score), self.blocks.kind
        inverse = invert(moments.gram)
        alone = dot(inverse, moments.slope_scores)
        if not self.size:
            return [Fit(alone, np.zeros(0))]

        def apply(coef: Array) -> Array:
            image = self.apply(coef)
            if len(inverse):
                image[0] -= moments.times_cross(dot(inverse, moments.cross_times(coef[0], kind)), kind)
            return image

        preconditioner = self.preconditioner
        rhs = (moments.effect_scores - moments.times_cross(alone, kind))[None] * (preconditioner.inverse > 0)
        typical = moments.absolute_score / moments.weight if moments.weight else 0.0
        floor = np.array([ROUNDING**2 * moments.absolute_score * typical])
        energy = dot(rhs * preconditioner.inverse, rhs) + moments.slope_scores @ alone
        peak = np.maximum(_STEP_PEAK * tol * conjugate.peak_of(rhs, preconditioner.share), _LEAST_PEAK * typical)
        coef = self._iterate(apply, rhs, Goal(np.maximum(tol**2 * energy, floor), floor, peak)).coef[0]
        chosen, mass = [coef], preconditioner.mass
        if np.abs(coef).max() > max_effect:
            limit = max(max_effect, _OUTLYING * np.sqrt(dot(mass, coef**2) / mass.sum()))
            cut = np.clip(coef, -limit, limit)
            if np.abs(coef).max() > limit and dot(rhs[0], cut) > _STILL_DESCENDS * dot(rhs[0], coef):
                chosen.append(cut)
        return [Fit(dot(inverse, moments.slope_scores - moments.cross_times(own, kind)), own) for own in chosen]

    def apply(self, coef: Array) -> Array:
        """S times each row of ``coef``."""
        return self.preconditioner.system(coef)

    def _iterate(self, apply: Operator, rhs: Array, goal: Goal) -> Solved:
        solved = conjugate.solve(apply, rhs, self.preconditioner, goal, self.settings.maxiter)
        self.iterations, self.capped = self.iterations + int(solved.counts.max()), solved.capped
        return solved
