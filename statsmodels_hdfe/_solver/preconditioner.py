"""The preconditioners for S, from its diagonal to a factor, and the choice among them by the pace of the iteration.

Costs are counted in *passes*: products of S with one vector.
"""

from __future__ import annotations

import enum
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._kernels import WeightedKernels
from .._kernels.vectors import TINY, reciprocal
from .._typing import Array
from . import reduced
from .blocks import Block, Blocks
from .components import FEW_LEVELS, Components
from .dense import PivotedFactor
from .factor import Inverse, factorise
from .multigrid import multigrid, strongest
from .per_block import PerBlock
from .system import CALL_ROWS, System


class Stage(enum.Enum):
    """A preconditioner. Each solve starts at the stage that the last one ended on."""

    #: The diagonal of S.
    DIAGONAL = enum.auto()
    #: The inverse of D'WD, where that falls into small components.
    COMPONENTS = enum.auto()
    #: Multigrid on the strongest links between each effect's levels.
    STRONG_LINKS = enum.auto()
    #: Multigrid on all of those links.
    MULTIGRID = enum.auto()
    #: A factor of S.
    DIRECT = enum.auto()
    #: The diagonal again, because multigrid did no better.
    FALLBACK = enum.auto()


# Iterations that each gain fewer digits than this are slow.
_SLOW = 0.14
# Under the diagonal, a solve that has only begun is expected to take at least this many iterations.
_LEAST_ITERATIONS = 6
# Building anything costs about this many passes, so it does not pay when fewer remain.
_BUILD_PASSES = 25
# Most passes come late, in the tightest solves, so the components save about this multiple of those in sight.
_COMPONENTS_SAVE = 2
# From this many right-hand sides on, the components pay from the first iteration.
_MANY_COLUMNS = 8
# A solve that is still slow after so many iterations looks for the next stage.
_PATIENCE = 48
# A multigrid cycle costs as much for each level as a pass does for this many rows.
_CYCLE_ROWS = 25
# Multigrid waits this many iterations for each pass that its cycle would add.
_WAIT = 12
# Links count as strong from this share of a level's diagonal. They are thinned if there are more than half as many
# as rows, beyond a number that is always cheap.
_STRONG_SHARE, _CHEAP_LINKS = 0.02, 50_000
# Multigrid ends in an exact solve once that takes so many multiplications for each row, plus a number.
_COARSE_WORK, _COARSE_BASE = 5.0, 1e6
# S is formed only with at most so many multiplications for each row, plus a number, and only if so many passes remain.
_FORM_WORK, _FORM_BASE, _DIRECT_PASSES = 100, 1e7, 100
# A factor may cost this multiple of the passes made so far, counting a fixed overhead in rows, up to a few minutes.
_FACTOR_MULTIPLE, _FACTOR_OVERHEAD, _FACTOR_WORK = 3, 300_000, 2e11
# The factor is dense up to so many levels, if S has this share of entries. LAPACK then does so many multiplications in
# the time that a sparse factor does one.
_DENSE_LEVELS, _DENSE_SHARE, _DENSE_SPEED = 6_000, 0.05, 20
# S is singular. A ridge keeps a sparse factor positive, and conjugate gradients undo it.
_RIDGE = 1e-8
# What was built is dropped when the log of the diagonal has changed by this much on average, or by that much anywhere.
_MEAN_DRIFT, _LARGEST_DRIFT = 0.3, 2.0


@dataclass(frozen=True)
class Pace:
    """How a solve is going.

    Attributes
    ----------
    iterations, columns : int
        The iterations made, and the right-hand sides that are left.
    digits : float
        The digits that an iteration gains; NaN before the first.
    remaining : float
        The passes that remain at that rate.
    """

    iterations: int
    columns: int
    digits: float
    remaining: float


class Preconditioner:
    """An approximate inverse of S that gets stronger, and dearer, only when iterations are slow.

    Attributes
    ----------
    stage : Stage
        Which preconditioner is in use.
    diagonal, inverse : ndarray
        The diagonal of S and its reciprocal. Both are zero for a level that is absent or that the lead effect explains.
    mass, share : ndarray
        Each level's weight, and its reciprocal where ``inverse`` is not zero.
    """

    def __init__(self, blocks: Blocks, stage: Stage = Stage.DIAGONAL) -> None:
        self.blocks, self.stage = blocks, stage
        self.diagonal = self.inverse = self.mass = self.share = np.empty(0)
        self._system: System | None = None
        # The inverses that replace the diagonal on their spans of levels, and the diagonal that they were built for.
        self._parts: list[tuple[slice, Inverse]] = []
        self._built_for: Array | None = None
        self._components: Components | None = None
        # Whether components have been sought for one column and for many, and whether multigrid has been tried.
        self._components_tried: set[bool] = set()
        self._multigrid_tried = False
        # The pace at which this solve left the diagonal for multigrid, and whether that dropped weak links.
        self._trial: Pace | None = None
        self._thinned = False
        # Passes: made under the diagonal, made before the last factor was worth building, and needed for the next try.
        self._spent, self._earned, self._retry = 0, _DIRECT_PASSES, 0

    @property
    def system(self) -> System:
        """S under the current weights, which are 1 until others are set."""
        if self._system is None:
            self._system = System(self.blocks, self.blocks.map(Block.unweighted))
        return self._system

    def update(self, weighted: PerBlock[WeightedKernels], diagonals: tuple[Array, Array] | None) -> None:
        """Follow new weights. What was built is kept while they stay close to the ones it was built for."""
        self._system = System(self.blocks, weighted)
        if diagonals is None:
            return
        self.diagonal, self.mass = diagonals
        self.inverse = reciprocal(self.diagonal, TINY)
        self.share = reciprocal(self.mass, TINY) * (self.inverse > 0)
        if self._parts and self._built_for is not None:
            with np.errstate(all="ignore"):
                drift = np.abs(np.log(self.diagonal / self._built_for))[(self.diagonal > 0) | (self._built_for > 0)]
            if not drift.size or drift.mean() > _MEAN_DRIFT or drift.max() > _LARGEST_DRIFT:
                self._parts = []

    def review(self, pace: Pace) -> bool:
        """Change the stage if the pace calls for it. Returns whether anything changed."""
        least = _LEAST_ITERATIONS if self.stage is Stage.DIAGONAL else 1
        self.system.expect(pace.remaining if pace.iterations else least * pace.columns, self.diagonal, self.mass)
        if self._try_components(pace):
            return True
        if not pace.iterations:
            return False
        trial, self._trial = self._trial, None
        stale = bool(self._parts) and self._built_for is not self.diagonal
        if pace.remaining < _BUILD_PASSES or pace.digits > _SLOW * (1 + stale):
            return False
        # What an iteration costs with multigrid, against one without.
        price = 1 + _CYCLE_ROWS * np.count_nonzero(self.inverse) / (self.blocks.count + CALL_ROWS)
        if stale:
            self._parts = []
        elif trial and trial.iterations < pace.iterations and pace.digits < trial.digits and self._may_fall_back:
            self._enter(Stage.FALLBACK if self._components is None else Stage.COMPONENTS)
        elif pace.digits * price > _SLOW or pace.iterations < _WAIT * (price - 1):
            return False
        elif self.stage is Stage.DIAGONAL:
            self._try_multigrid(pace)
        elif pace.iterations % _PATIENCE:
            return False
        elif self.stage is Stage.STRONG_LINKS and self._thinned:
            self._enter(Stage.MULTIGRID)
        elif self.stage is Stage.DIRECT or pace.remaining <= _DIRECT_PASSES:
            return False
        elif not self._factorise(pace.iterations * pace.columns):
            if self.stage is not Stage.COMPONENTS or self._multigrid_tried:
                return False
            self._try_multigrid(pace)
        return True

    @property
    def _may_fall_back(self) -> bool:
        """Multigrid on thinned links is not judged before it has had all of them, unless there are components."""
        return not self._thinned or self._components is not None

    def _try_multigrid(self, pace: Pace) -> None:
        self._enter(Stage.STRONG_LINKS)
        self._trial, self._multigrid_tried = pace, True

    def _enter(self, stage: Stage) -> None:
        self.stage, self._parts, self._built_for = stage, [], None

    def _try_components(self, pace: Pace) -> bool:
        """Take the components once the passes made and to come outweigh building them. They are sought only once."""
        many = pace.columns >= _MANY_COLUMNS
        if not (self.stage is Stage.DIAGONAL or many and self.stage not in (Stage.COMPONENTS, Stage.DIRECT)):
            return False
        passes = np.inf if many else self._spent + pace.remaining
        if self._components is None and passes > _BUILD_PASSES and many not in self._components_tried:
            self._components_tried.add(many)
            self._components = Components.find(self.blocks, self.diagonal, self.mass, many)
        if self._components is not None and (
            passes * _COMPONENTS_SAVE > self._components.passes(self.blocks.count)
            or pace.digits < _SLOW
            and passes > _BUILD_PASSES
        ):
            self._enter(Stage.COMPONENTS)
        return self.stage is Stage.COMPONENTS

    def _factorise(self, passes: int) -> bool:
        """Factorise S, if that costs no more than some multiple of so many passes."""
        rows = self.blocks.count
        if passes < self._retry or self.blocks.total(reduced.products) > _FORM_WORK * rows + _FORM_BASE:
            return False
        scale = np.sqrt(self.inverse)
        scaling = sparse.diags_array(scale)
        matrix = sparse.csr_array(scaling @ self.system.weighted.total(reduced.reduced) @ scaling)
        size, budget = len(scale), min(_FACTOR_MULTIPLE * passes * float(rows + _FACTOR_OVERHEAD), _FACTOR_WORK)
        if size <= _DENSE_LEVELS and matrix.nnz >= _DENSE_SHARE * size**2 and size**3 / 3 / _DENSE_SPEED <= budget:
            solve: Inverse | None = PivotedFactor.of(matrix.toarray())
        else:
            solve = factorise(sparse.triu(matrix, 1), matrix.diagonal() + np.where(scale > 0, _RIDGE, 1.0), budget)
        if solve is None:
            self._retry = _FACTOR_MULTIPLE * passes
            return False
        self._parts = [(slice(None), lambda rhs: scale * solve(scale * rhs))]
        self.stage, self._built_for, self._earned = Stage.DIRECT, self.diagonal, passes
        return True

    def _build_multigrid(self) -> None:
        layout, rows, self._thinned = self.blocks.layout, self.blocks.count, False
        for k in layout.constants if layout.lead_constant else ():
            span = layout.terms[k].span
            if span.stop - span.start >= FEW_LEVELS:
                links = self.system.links(k)
                if self.stage is Stage.STRONG_LINKS and 2 * links.nnz > rows / 2 + _CHEAP_LINKS:
                    links, self._thinned = strongest(links, self.diagonal[span], _STRONG_SHARE), True
                budget = _COARSE_WORK * rows + _COARSE_BASE
                self._parts.append((span, multigrid(links, self.diagonal[span], budget, self.blocks.kind)))

    def _build(self) -> None:
        self._built_for = self.diagonal
        if self.stage is Stage.COMPONENTS:
            self._components = self._components or Components.find(self.blocks, self.diagonal, self.mass, True)
            if self._components is None:
                self.stage = Stage.DIAGONAL
            else:
                self._parts = [
                    (slice(None), self._components.inverse(self.blocks, self.system.weighted, self.diagonal))
                ]
        elif self.stage is not Stage.DIRECT:
            self._build_multigrid()
        elif not self._factorise(2 * self._earned):
            self.stage = Stage.MULTIGRID
            self._build_multigrid()

    def __call__(self, residual: Array) -> Array:
        """The preconditioned rows of ``residual``."""
        if self.stage in (Stage.DIAGONAL, Stage.FALLBACK):
            self._spent += len(residual)
        elif not self._parts and self._built_for is not self.diagonal:
            self._build()
        if self._parts and self._parts[0][0] == slice(None):
            return self._parts[0][1](residual)
        out = residual * self.inverse
        for span, solve in self._parts:
            out[:, span] = solve(residual[:, span])
        return out
