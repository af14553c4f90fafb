"""Linear regressions on the same rows and columns, which share one set-up of the effects.

By the Frisch-Waugh-Lovell theorem each outcome's slopes are (X̃'WX̃)⁻¹ X̃'Wỹ, where a tilde marks what the effects leave.
"""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from statsmodels.genmod.families import Gaussian

from .._kernels import WeightedKernels
from .._kernels.vectors import combined, dot, largest
from .._solver.blocks import Block, Blocks
from .._solver.columns import Columns
from .._solver.conjugate import Solved
from .._solver.dense import invert, keeps
from .._solver.loadings import Combination, Loadings, values_of
from .._solver.newton import Iteration
from .._solver.per_block import PerBlock
from .._solver.point import Point
from .._solver.projection import Projection
from .._solver.regressors import Regressors
from .._solver.solution import MARGIN, Design, Information, Solution, first_tolerance
from .._solver.source import Source, side_by_side
from .._solver.working import Moments, Working
from .._typing import Array
from ..settings import Demeaning
from .estimate import Estimate, warn_capped
from .families import loss_of

_LOSS = loss_of(Gaussian())
# Columns are clearly independent if, scaled, their remainders' inner products have no eigenvalue below this. Those are
# differences of sums, and then keep eleven digits. The pre-pass has the same bound for a loose solve.
_CLEARLY_INDEPENDENT = 1e-5
# The scale of a dense column's squares is what the lead effect leaves, but at least this share of all. So a column that
# passes is well above the rounding error of single precision.
_LEAST_SCALE = 1e-6
# A level's mean residual may exceed the tolerance by this factor: the largest of many falls more slowly than the norm.
_PEAK = 10
# Among more regressors than this some are usually collinear, and a solve for all at once would be made in vain.
_LIKELY_INDEPENDENT = 64


@dataclass(frozen=True)
class Regressions:
    """The regressions of some outcomes. Each array has a row for each.

    Attributes
    ----------
    params, coef : ndarray
        The slopes, and the coefficients of all effects but the lead.
    outcomes, residuals : PerBlock of ndarray
        Their values on each block's rows.
    converged : bool
        Whether the solves met their tolerance.
    """

    params: Array
    coef: Array
    outcomes: PerBlock[Array]
    residuals: PerBlock[Array]
    converged: bool = True

    def __getitem__(self, chosen: slice) -> Regressions:
        outcomes, residuals = (values.map(lambda own: own[chosen]) for values in (self.outcomes, self.residuals))
        return Regressions(self.params[chosen], self.coef[chosen], outcomes, residuals, self.converged)


def on_blocks(blocks: Blocks, columns: Sequence[Array]) -> PerBlock[Array]:
    """Columns of the source's rows, as columns by rows of each block."""
    return blocks.map(lambda block: np.array([column[block.index] for column in columns]))


def less_offset(source: Source) -> Array:
    """What a linear model's regressors and effects are to explain."""
    return source.y if source.offset is None else source.y - source.offset


def _products(weighted: WeightedKernels, x: Working, values: Array) -> tuple[Array, Array]:
    centered = weighted.center_score(values)
    return x.transposed_times(centered), weighted.kernels.scatter(centered)


def demeaned_times(solution: Solution, values: PerBlock[Array]) -> Array:
    """X̃'v, without forming X̃."""
    sums = solution.weighted.total(_products, solution.design.columns.values, values)
    return solution.information.demeaned.products(*sums)


def as_given(columns: Columns, combination: Combination) -> tuple[Array, Array]:
    """The slopes of the regressors as given, and the effects' coefficients, that make a combination of X̃."""
    slopes = np.asarray(combination.slopes)
    return slopes @ columns.transform, -combination.coef - slopes[:, : columns.dense] @ columns.coef


def regress(solution: Solution, outcomes: Sequence[Array]) -> Regressions:
    """Regress outcomes on the columns of a linear model's solution.

    A solve errs by a share of what it explains, so the residuals are regressed once more.
    """
    projection, information, count = solution.projection, solution.information, len(outcomes)
    left = given = on_blocks(solution.blocks, outcomes)
    params, coef, capped = np.zeros((count, len(information.bread))), np.zeros((count, projection.size)), False
    for _ in range(2):
        solved = projection.effects(left.map(Working), count, projection.settings.tol, evenly=True)
        left = solution.weighted.map(lambda own, values, found: own.residuals(values, found), left, solved.coef)
        scores = (solution.blocks.map(lambda block, own, j: block.times_prior(own[j]), left, j) for j in range(count))
        fitted = information.demeaned.mixed(np.array([demeaned_times(solution, u) for u in scores]) @ information.bread)
        left = left.map(np.subtract, solution.loadings(fitted).map(values_of))
        slopes, effects = as_given(solution.design.columns, fitted)
        params, coef, capped = params + slopes, coef + solved.coef + effects, capped or solved.capped
    if capped := capped or solution.solved.capped:
        warn_capped(projection.settings)
    return Regressions(params, coef, given, left, not capped)


def one_by_one(design: Design, outcomes: Sequence[Array], settings: Demeaning) -> tuple[Solution, Regressions]:
    """Demean the regressors that the pre-pass has chosen, and then regress the outcomes on them.

    The solution is that of no outcome: its scores are zero.
    """
    solution = Solution.at(design, _LOSS, settings, design.blocks.map(lambda block: block.y))
    return solution, regress(solution, outcomes)


def _load(block: Block, outcomes: Sequence[Array]) -> Working:
    """The regressors, with the outcomes as the last of the dense ones. Rows that came sorted need no copy."""
    x, at, table = block.source.x, block.index, side_by_side([*block.source.x.dense, *outcomes])
    if table is not None and isinstance(at, slice):
        return Working(table[:, at], x.sparse[at] if x.is_sparse.any() else None)
    every = Regressors(np.append(x.is_sparse, [False] * len(outcomes)), [*x.dense, *outcomes], x.sparse)
    return Working.given(replace(block, source=replace(block.source, x=every)), np.arange(len(every)))


@dataclass(frozen=True)
class _Demeaned:
    """The regression of some columns on the effects. The dense ones come first.

    Attributes
    ----------
    solved : Solved
        Their coefficients c, and the solves' residuals r.
    products : ndarray
        The inner products of what the effects leave.
    centered, squares : ndarray
        Each column's weighted squares after the lead effect, and as it is.
    dense : int
        How many are dense.
    """

    solved: Solved
    products: Array
    centered: Array
    squares: Array
    dense: int

    @classmethod
    def of(cls, projection: Projection, columns: PerBlock[Working]) -> _Demeaned:
        """By one pass for the moments, and one solve for all."""
        moments = Moments.of(projection.weighted, columns)
        thin, dense = moments.thin, len(moments.dense_cross)
        cross = moments.dense_cross if thin is None else np.vstack([moments.dense_cross, thin.cross.toarray()])
        allowed = first_tolerance(projection) * np.sqrt(moments.centered)
        allowed[dense:] /= MARGIN
        solved = projection.solve(cross, allowed, np.sqrt(moments.squares))
        products = moments.gram_after_effects(solved.coef, solved.residual, projection.blocks.kind)
        return cls(solved, products, moments.centered, moments.squares, dense)

    def are_independent(self, chosen: Array) -> bool:
        """Whether these columns clearly add something to the effects and to each other."""
        scale = np.where(chosen < self.dense, self.centered[chosen], self.squares[chosen])
        scale = np.maximum(scale, _LEAST_SCALE * self.squares[chosen])
        return keeps(self.products[np.ix_(chosen, chosen)], scale, _CLEARLY_INDEPENDENT)

    def regress(self, projection: Projection, x: Array, y: Array, bread: Array) -> Combination | None:
        """The residuals of the columns at ``y`` on those at ``x``; None if their solve does not converge.

        Slopes err in the second order of the solve's error, but residuals in the first. So these alone are solved on
        to the full tolerance. That changes their products with X̃ by r times the further coefficients, which the slopes
        then follow.
        """
        solved, slopes = self.solved, np.eye(len(self.squares))[y]
        slopes[:, x] = -self.products[np.ix_(y, x)] @ bread
        allowed = projection.settings.tol * np.sqrt(self.centered[y])
        peak = _PEAK * allowed / np.sqrt(projection.preconditioner.mass.sum() or 1.0)
        rhs = combined(slopes, solved.residual)
        more = projection.solve(rhs, allowed, np.abs(slopes) @ np.sqrt(self.squares), peak)
        slopes[:, x] += projection.blocks.kind.inner(more.coef, solved.residual)[:, x] @ bread
        coef = combined(slopes, solved.coef) + more.coef
        return None if more.capped else Combination(coef, self.dense, slopes)

    def only(self, chosen: Array) -> Solved:
        """The solves of these columns."""
        own = self.solved
        return Solved(own.coef[chosen], own.residual[chosen], own.error[chosen], own.floor[chosen], own.counts[chosen])


def all_at_once(blocks: Blocks, outcomes: Sequence[Array], settings: Demeaning) -> tuple[Solution, Regressions] | None:
    """Demean all the source's regressors and the outcomes in one solve, with no pre-pass for collinearity.

    That takes about half the passes of :func:`one_by_one`. It gives up, and returns None, unless the regressors are
    clearly independent and fit no outcome almost perfectly. A loose solve could not show that.
    """
    if settings.method != "schur" or settings.tol > Demeaning().tol:
        return None
    every, projection = blocks.map(_load, outcomes), Projection(blocks, settings)
    projection.reweigh(blocks.map(Block.prior_weighted))
    with np.errstate(over="ignore", invalid="ignore"):  # The pre-pass explains an overflow.
        demeaned = _Demeaned.of(projection, every)
        dense, count = demeaned.dense - len(outcomes), len(demeaned.squares)
        x, y = np.r_[:dense, demeaned.dense : count], np.arange(dense, demeaned.dense)
        if demeaned.solved.capped or not all(demeaned.are_independent(np.append(x, j)) for j in y):
            return None
    matrix, solved = demeaned.products[np.ix_(x, x)], demeaned.only(x)
    bread = invert(matrix)
    left = demeaned.regress(projection, x, y, bread)
    if left is None:
        return None

    regressors = every.map(lambda own: Working(own.dense[:dense], own.sparse))
    columns = Columns(regressors, blocks.items[0].source.x.is_sparse, projection.size)
    given, residuals = every.map(lambda own: own.dense[dense:]), projection.weighted.map(Loadings, every, left)
    found = Regressions(-np.asarray(left.slopes)[:, x] @ columns.transform, left.coef, given, residuals.map(values_of))
    information = Information(Combination(solved.coef, dense), columns.transform, matrix, bread, np.zeros(len(x)))
    design = Design(blocks, columns, projection.preconditioner.stage)
    point = blocks.map(lambda block: Point(block.y, block.y))
    score = blocks.map(lambda block: np.broadcast_to(0.0, block.count))
    return Solution(design, _LOSS, point, score, projection, solved, information), found


def _fitted(block: Block, residuals: Array) -> Point:
    eta = block.y - residuals[0]
    return Point(eta, eta)


def weighted_row(block: Block, values: Array, row: int) -> Array:
    """One of a block's columns, times the prior weights."""
    return block.times_prior(values[row])


def as_estimate(shared: Solution, blocks: Blocks, found: Regressions, began: float) -> Estimate:
    """The single regression of these blocks' outcome on the columns of a ``shared`` solution, begun at that time."""
    point, score = blocks.map(_fitted, found.residuals), blocks.map(weighted_row, found.residuals, 0)
    solution = replace(shared, design=replace(shared.design, blocks=blocks), point=point, score=score)
    squares, step = float(score.total(dot, found.residuals)[0]), max(solution.eta.ask(largest))
    history = (Iteration(squares, step, 1.0, shared.projection.iterations, time.perf_counter() - began),)
    return Estimate(found.params[0], found.coef[0], solution, found.converged, history)


def solve_linear(blocks: Blocks, settings: Demeaning) -> Estimate | None:
    """A linear model's estimate, if the solve that shows its regressors to be independent gives that as well."""
    source, began = blocks.items[0].source, time.perf_counter()
    if len(source.x) > _LIKELY_INDEPENDENT:
        return None
    solved = all_at_once(blocks, [less_offset(source)], settings)
    return None if solved is None else as_estimate(solved[0], blocks, solved[1], began)
