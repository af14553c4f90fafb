"""The blocks at an estimate: the demeaned regressors, the information, and how accurate these are."""

from __future__ import annotations

import operator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from .._kernels import WeightedKernels
from .._kernels.vectors import TINY, dot, largest, reciprocal
from .._typing import Array
from ..exceptions import DataError
from ..settings import Demeaning
from .alternating import projection_for
from .blocks import Block, Blocks
from .columns import Columns
from .conjugate import Solved
from .dense import invert_definite, is_definite, keeps
from .loadings import Combination, Loadings, weighted_gram
from .losses import Loss
from .newton import Newton, Start, Step
from .per_block import PerBlock, add
from .point import Point, linearise
from .preconditioner import Stage
from .projection import ROUNDING, Fit, Projection, fitted
from .working import Moments, SparseMoments, Working

# The estimated relative error that a standard error may have under the default ``Demeaning.tol``. The true error has
# been seen to come close to its estimate, so this leaves a margin below what we promise.
_ACCURACY, _PROMISED = 3e-7, 1e-6
# The first solve for the demeaned regressors is to ``Demeaning.tol`` times (rows / 10,000) ** 1.5, within these bounds
# and never beyond the last, since errors average out over rows. That is only a guess, which ``sharpened`` checks.
_USUAL_ROWS, _GUESS_POWER, _GUESS_RANGE, _LOOSEST_GUESS = 1e4, 1.5, (0.1, 100), 1e-3
#: A solve that must be repeated aims this many times further than seems needed. So does the first for sparse
#: regressors, among which some are always light.
MARGIN = 10
# Inner products lose twice the digits that their columns do. Below this eigenvalue of their correlations, they are
# formed again from orthogonal combinations. The ridge lets those be found.
_ILL_CONDITIONED, _RIDGE = 1e-5, 1e-14
# The information is a difference of sums. It is formed on the rows if below the first share of them, or for the dense
# regressors, where that costs only one pass, if below the second.
_CANCELLED, _DENSE_CANCELLED = 1e-7, 1e-2
# Scores within this multiple of their rounding error are those of a perfect fit, to about nine digits.
_PERFECT = 1e6
#: A fit of the effects alone, for given slopes, takes at most so many steps to this tolerance.
PROFILE_MAXITER, PROFILE_TOL = 200, 1e-10


@dataclass(frozen=True)
class Design:
    """Blocks with their working regressors, and the preconditioner that they have turned out to need."""

    blocks: Blocks
    columns: Columns
    stage: Stage = Stage.DIAGONAL


def _at(eta: Array, loss: Loss) -> Point:
    return Point(eta, loss.mean(eta))


def _linearise(block: Block, point: Point, loss: Loss, observed: bool) -> tuple[Array, WeightedKernels]:
    if loss.canonical:
        return linearise(block, point, loss)
    score, second = loss.derivatives(block.y, point.eta, point.mean)
    weights = second if observed else loss.information(point.eta, point.mean)
    return block.times_prior(score), block.kernels.weighted(block.times_prior(weights))


def _residual(block: Block, point: Point) -> Array:
    return block.times_prior(block.y - point.mean)


def _dense_products(weighted: WeightedKernels, x: Working, score: Array, coef: Array) -> tuple[Array, Array]:
    return weighted.products(x.dense, coef, score)


def _squares(weighted: WeightedKernels, score: Array, point: Point, loss: Loss) -> Array:
    """Σw, Σu², and Σu² if each row's linear predictor were off by its own size."""
    weights, size = weighted.weights, loss.size_of(point.eta)
    size *= weights
    return np.array([weighted.kernels.sums(weights)[1], dot(score, score), dot(size, size)])


def _column(weighted: WeightedKernels, x: Working, fit: Fit) -> Array:
    return fitted(weighted, x, np.zeros(weighted.kernels.rows), fit)


def _largest_move(change: Array, point: Point, loss: Loss) -> float:
    return largest(loss.relative(change, point.eta))


def _corrected(score: Array, weighted: WeightedKernels, change: Array) -> Array:
    return weighted.center_score(score) - weighted.weights * change


@dataclass(frozen=True)
class Information:
    """The demeaned regressors X̃, in combinations for which X̃'WX̃ is well conditioned.

    Attributes
    ----------
    demeaned : Combination
        X̃.
    transform : ndarray
        Takes the regressors as given, once demeaned, to X̃.
    matrix, bread : ndarray
        X̃'WX̃, and its inverse.
    scores : ndarray
        X̃'u, which is zero at the exact estimate.
    """

    demeaned: Combination
    transform: Array
    matrix: Array
    bread: Array
    scores: Array


def _correlations(matrix: Array) -> tuple[Array, Array]:
    diagonal = np.diag(matrix)
    if not (np.isfinite(matrix).all() and (diagonal > 0).all()):
        raise linalg.LinAlgError
    scale = diagonal**-0.5
    return matrix * scale * scale[:, None], scale


def _products(
    projection: Projection, columns: Columns, score: PerBlock[Array], solved: Solved, moments: Moments | None
) -> tuple[Array, Array]:
    """X̃'WX̃ and X̃'u: from the regressors' ``moments`` where those leave enough digits, and else from the rows."""
    weighted, x, dense, kind = projection.weighted, columns.values, columns.dense, projection.blocks.kind
    coef = solved.coef
    if moments is not None:
        matrix = moments.gram_after_effects(coef, solved.residual, kind)
    if moments is None or not keeps(matrix[:dense, :dense], moments.centered[:dense], _DENSE_CANCELLED):
        if dense == len(columns):
            return weighted.total(_dense_products, x, score, coef)
        thin = None if moments is None else moments.thin
        moments, coef = Moments.of(weighted, x, score, coef[:dense], thin), coef[dense:]
        matrix = moments.gram_after_effects(coef, solved.residual[dense:], kind)
    squares = np.r_[moments.centered[:dense], moments.squares[dense:]]
    if dense < len(columns) and not keeps(matrix, squares, _CANCELLED):
        matrix = weighted.map(Loadings, x, Combination(solved.coef, dense)).total(weighted_gram, weighted)
    return matrix, moments.scores_after_effects(coef)


def _information(
    projection: Projection, columns: Columns, score: PerBlock[Array], solved: Solved, moments: Moments | None
) -> Information:
    weighted, x = projection.weighted, columns.values
    demeaned, transform = Combination(solved.coef, columns.dense), columns.transform
    if not len(columns):
        return Information(demeaned, transform, np.zeros((0, 0)), np.zeros((0, 0)), np.zeros(0))
    matrix, scores = _products(projection, columns, score, solved, moments)
    scaled, scale = _correlations(matrix)
    if not is_definite(scaled, _ILL_CONDITIONED):
        factor = np.linalg.cholesky(scaled + _RIDGE * np.eye(len(scaled)))
        step = linalg.solve_triangular(factor, np.diag(scale), lower=True)
        demeaned, transform, scores = demeaned.mixed(step), step @ transform, step @ scores
        matrix = weighted.map(Loadings, x, demeaned).total(weighted_gram, weighted)
        scaled, scale = _correlations(matrix)
    bread = invert_definite(scaled) * scale * scale[:, None]
    return Information(demeaned, transform, matrix, bread, scores)


def _checked_information(
    projection: Projection, columns: Columns, score: PerBlock[Array], solved: Solved, moments: Moments | None = None
) -> Information:
    try:
        return _information(projection, columns, score, solved, moments)
    except linalg.LinAlgError as error:
        raise DataError(
            "The information matrix is singular: a regressor varies only where the fitted means vanish. "
            "Use separation='exact', or leave it out."
        ) from error


@dataclass(frozen=True)
class Solution:
    """A linear predictor on a design, with all that inference needs.

    By the Frisch-Waugh-Lovell theorem the slopes' block of the inverse information is (X̃'WX̃)⁻¹, where X̃ is the
    residual of the regressors on the effects under the weights W, and row i moves the slopes by (X̃'WX̃)⁻¹ x̃ᵢ uᵢ.

    Attributes
    ----------
    design, loss
        The rows with their regressors, and what was minimised.
    point, score : PerBlock
        The linear predictor with its means, and the scores u.
    projection : Projection
        Holds the weights W, the information of each row.
    solved : Solved
        The regression of each working regressor on the effects.
    information : Information
        X̃ and its inner products.
    """

    design: Design
    loss: Loss
    point: PerBlock[Point]
    score: PerBlock[Array]
    projection: Projection
    solved: Solved
    information: Information

    @classmethod
    def at(
        cls, design: Design, loss: Loss, settings: Demeaning, eta: PerBlock[Array], observed: bool = False
    ) -> Solution:
        """The solution at this linear predictor, under the expected or the ``observed`` information."""
        # With some links a row's observed information is negative, which only the default method allows.
        projection = (Projection if observed else projection_for)(design.blocks, settings, design.stage)
        point = eta.map(_at, loss)
        pairs = design.blocks.map(_linearise, point, loss, observed)
        projection.reweigh(pairs.map(operator.itemgetter(1)))
        return cls._of(design, loss, point, pairs.map(operator.itemgetter(0)), projection)

    @classmethod
    def after(cls, newton: Newton, columns: Columns, converged: bool) -> Solution:
        """The solution where an iteration has ended. If it has ``converged``, its preconditioner still serves."""
        projection, loss = newton.projection, newton.loss
        if converged and loss.quadratic:  # The weights are still those of the solve.
            score = newton.blocks.map(_residual, newton.point)
        else:
            pairs = newton.blocks.map(_linearise, newton.point, loss, False)
            projection.reweigh(pairs.map(operator.itemgetter(1)), slightly=converged and loss.proportional)
            score = pairs.map(operator.itemgetter(0))
        return cls._of(
            Design(newton.blocks, columns, projection.preconditioner.stage), loss, newton.point, score, projection
        )

    @classmethod
    def _of(
        cls, design: Design, loss: Loss, point: PerBlock[Point], score: PerBlock[Array], projection: Projection
    ) -> Solution:
        columns, tol = design.columns, first_tolerance(projection)
        thin = SparseMoments.of(projection.weighted, columns.values) if columns.dense < len(columns) else None
        if projection.settings.method == "schur" and len(columns):
            moments = Moments.of(projection.weighted, columns.values, score, thin=thin)
            solved = projection.known_effects(moments, tol)
        else:
            moments, solved = None, projection.effects(columns.values, columns.dense, tol)
        if thin is not None:
            solved = Solved.stack([solved, projection.sparse_effects(thin, tol / MARGIN)])
        information = _checked_information(projection, columns, score, solved, moments)
        return cls(design, loss, point, score, projection, solved, information)

    @property
    def blocks(self) -> Blocks:
        """The rows."""
        return self.design.blocks

    @property
    def weighted(self) -> PerBlock[WeightedKernels]:
        """The blocks' kernels under the weights W."""
        return self.projection.weighted

    @property
    def eta(self) -> PerBlock[Array]:
        """The linear predictor."""
        return self.point.map(operator.attrgetter("eta"))

    @property
    def mean(self) -> PerBlock[Array]:
        """The fitted means."""
        return self.point.map(operator.attrgetter("mean"))

    def loadings(
        self, combination: Combination | None = None, lead: PerBlock[Array] | None = None
    ) -> PerBlock[Loadings]:
        """The blocks' values of a combination; by default of X̃."""
        combination = self.information.demeaned if combination is None else combination
        return self.weighted.map(Loadings, self.design.columns.values, combination, lead)

    def slope_bread(self) -> Array:
        """What takes the scores of X̃ to moves of the slopes as given."""
        return self.information.transform.T @ self.information.bread

    def inverse_information(self) -> Array:
        """The inverse information of the slopes as given."""
        return self.slope_bread() @ self.information.transform

    def model_errors(self) -> Array:
        """The root of its diagonal."""
        return np.sqrt(np.einsum("ij,ji->i", self.slope_bread(), self.information.transform))

    def hessian(self) -> Array:
        """Minus the information of the slopes as given."""
        transform = self.information.transform
        return -np.linalg.solve(transform, np.linalg.solve(transform, self.information.matrix).T)

    def observed(self) -> Solution:
        """The same point under the observed information."""
        return Solution.at(self.design, self.loss, self.projection.settings, self.eta, observed=True)

    def _along(self, move: Array) -> tuple[Fit, PerBlock[Array]]:
        """X̃ times a vector: its coefficients and its values."""
        combination = self.information.demeaned.mixed(move[None])
        fit = Fit(np.ravel(np.asarray(combination.slopes)), -combination.coef[0])
        return fit, self.weighted.map(_column, self.design.columns.values, fit)

    def remaining_step(self) -> Step:
        """One more Newton step for the slopes. With X̃ at hand it is exact, however weakly they are identified."""
        fit, change = self._along(self.information.bread @ self.information.scores)
        return Step(fit, change, max(change.ask(_largest_move, self.point, self.loss)), 1.0, 0)

    @cached_property
    def _score_sizes(self) -> tuple[float, float]:
        """The root of φ = Σu² / Σw, and the same for the scores' rounding error."""
        weight, squares, sizes = add(self.weighted.ask(_squares, self.score, self.point, self.loss))
        return np.sqrt(squares / max(weight, TINY)), np.finfo(float).eps * np.sqrt(
            (squares + sizes) / max(weight, TINY)
        )

    @property
    def fits_exactly(self) -> bool:
        """Whether the scores are no more than what rounding and the iteration leave of a perfect fit."""
        size, rounding = self._score_sizes
        return size <= _PERFECT * rounding

    def _sensitivity(self) -> Array:
        """Slopes by working regressors: how far an error of weighted norm 1 in a regressor moves a standard error.

        An error e adds Σ uᵢeᵢ to each cluster's score. Its squares sum to about φ e'We.
        """
        slopes = self.information.demeaned.slopes
        bread = self.slope_bread() if slopes is None else self.slope_bread() @ slopes
        return np.abs(bread) * self._score_sizes[0]

    def uncertainty(self) -> Array:
        """For each slope, an estimate of how far the inexact solves may have moved a sandwich's standard error."""
        return np.linalg.norm(self._sensitivity() * self.solved.error, axis=1)

    def falls_short(self, errors: Array) -> Array:
        """Which of these standard errors of a sandwich may be less accurate than the settings promise."""
        rounding = self._score_sizes[1] * self.model_errors()
        promised = _PROMISED / _ACCURACY * accuracy(self.projection.settings)
        return self.fits_exactly | (np.hypot(self.uncertainty(), rounding) > promised * errors)

    def sharpened(self, errors: Array) -> Solution | None:
        """A solution that is accurate enough for slopes with these standard errors; None if no better one is to be had.

        A dummy that varies within one cluster has no score there. Its standard error then comes from the little that
        the effects pass on to other clusters, and can be many orders below its size, so tolerances must follow it.
        """
        allowed, solved, score = accuracy(self.projection.settings) * errors, self.solved, self.score
        short = self.uncertainty() > allowed
        # Each regressor gets an equal share of what each slope allows.
        shares = allowed[short, None] / np.sqrt(len(errors)) * reciprocal(self._sensitivity()[short])
        wanted = np.min(np.where(shares > 0, shares, np.inf), axis=0, initial=np.inf)
        chosen = np.flatnonzero((solved.error > wanted / MARGIN) & (solved.error > MARGIN * solved.floor))
        unbalanced = np.abs(self.slope_bread() @ self.information.scores) > allowed
        if solved.capped or self.fits_exactly or not (chosen.size or unbalanced.any()):
            return None
        if chosen.size:
            more = self.projection.solve(
                solved.residual[chosen], wanted[chosen] / MARGIN, solved.floor[chosen] / ROUNDING
            )
            solved = solved.improved(chosen, more)
        if unbalanced.any():  # What the iteration left of the scores would count as variance.
            score = score.map(_corrected, self.weighted, self.remaining_step().change)
        information = _checked_information(self.projection, self.design.columns, score, solved)
        return replace(self, score=score, solved=solved, information=information)

    def profile(self, change: Array) -> Newton | None:
        """The iteration that has solved the effects again for slopes that differ by ``change``, if it converged."""
        eta = self.eta.map(np.add, self._along(np.linalg.solve(self.information.transform.T, change))[1])
        projection = projection_for(self.blocks, self.projection.settings, self.design.stage)
        start = Start(eta, Fit(np.zeros(0), np.zeros(projection.size)))
        newton = Newton(self.blocks, projection, self.blocks.map(Working.none), self.loss, start, sweeps=1)
        return newton if newton.run(PROFILE_MAXITER, PROFILE_TOL) else None


def accuracy(settings: Demeaning) -> float:
    """The relative accuracy to which standard errors are checked. A looser ``Demeaning.tol`` loosens it too."""
    return _ACCURACY * max(settings.tol / Demeaning().tol, 1.0)


def first_tolerance(projection: Projection) -> float:
    """The tolerance that usually suffices for a projection behind a standard error."""
    tol, factor = (
        projection.settings.tol,
        np.clip((projection.blocks.count / _USUAL_ROWS) ** _GUESS_POWER, *_GUESS_RANGE),
    )
    return min(tol * float(factor), max(tol, _LOOSEST_GUESS))
