"""Variances of a fit's slopes, and of any statistic that depends on its linear predictor."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass, fields, replace

import numpy as np

from .._estimation.record import Fit
from .._kernels import WeightedKernels
from .._sample.graph import active_levels
from .._solver.blocks import Blocks
from .._solver.loadings import BlockColumns, weighted_gram
from .._solver.losses import Power
from .._solver.per_block import PerBlock
from .._solver.reduced import inverse_root
from .._solver.solution import Solution
from .._solver.working import Working
from .._typing import Array
from ..exceptions import HDFEError, SizeError
from .meat import Meat, Sandwich
from .numerical import numerical_scores
from .scores import Scores, TooManySums, stored

#: Exact leverages and prediction intervals allow this many levels outside the largest effect,
MAX_LEVELS = 5_000
#: and this many rows times levels, or rows times predictions.
MAX_WORK = 2 * 10**9
# A solution is sharpened at most this often. Once nearly always does, unless the first errors were mostly noise.
_SHARPENINGS = 3
# A variance below this share of the terms that it is summed from has lost too many digits.
_CANCELLED = 1e-7
# The largest step of a numerical score, in typical residuals: for a linear model, and for the others. With those, a
# typical residual counts as at least the third number, in the units of the linear predictor.
_LINEAR_STEP, _STEP, _LEAST_RESIDUAL = 0.05, 0.02, 0.2


def dense_root(solution: Solution, purpose: str, remedy: str, columns: int | None = None) -> Array:
    """The root of the inverse of S, unless the work with ``columns``, by default its levels, is above the limits."""
    rows = solution.blocks.count
    levels = int(active_levels(solution.blocks).sum())
    columns = levels if columns is None else columns
    if levels > MAX_LEVELS or rows * columns > MAX_WORK:
        raise SizeError(
            f"{purpose} is limited to {MAX_LEVELS:,} levels outside the largest effect (here {levels:,}) and to "
            f"{MAX_WORK:,} products (here {rows:,} rows times {columns:,}). {remedy}"
        )
    return inverse_root(solution.weighted, solution.blocks.layout.size)


def _leverage(weighted: WeightedKernels, demeaned: BlockColumns, bread: Array, root: Array) -> Array:
    kernels = weighted.kernels
    total = np.concatenate([np.einsum("kn,kn->n", bread @ x, x) for _, x in demeaned.tiles()])
    for column, inverse in zip(weighted.lead_columns(), weighted.inverse):
        total += column**2 * kernels.spread(inverse)
    for coef in root:
        total += weighted.center(kernels.gather(coef)) ** 2
    return total * weighted.weights


def leverage(solution: Solution) -> Array:
    """The diagonal of the hat matrix W^½ A (A'WA)⁻¹ A'W^½ of regressors and effects.

    It is the sum of those of the lead effect, of the other effects once centred, and of the demeaned regressors.
    """
    root = dense_root(solution, "Exact leverage", "Use cov_type='HC1' or 'cluster'.")
    values = solution.weighted.map(_leverage, solution.loadings(), solution.information.bread, root)
    return solution.blocks.assemble(values)


def profile_losses(solution: Solution, change: Array) -> Array:
    """Each row's log-likelihood, up to a constant and the scale, with slopes moved and the effects solved again."""
    newton, loss = solution.profile(change), solution.loss
    if newton is None:
        return np.full(solution.blocks.count, np.nan)
    return -solution.blocks.collect(
        lambda block, at: block.times_prior(loss.value(block.y, at.eta, at.mean)), newton.point
    )


def profile_scores(solution: Solution) -> Array:
    """Each row's score for the demeaned regressors, by differentiating the profile likelihood. Regressors by rows."""
    information = solution.information
    count, mass = len(information.transform), solution.weighted.total(lambda weighted: weighted.weights.sum())
    size = solution.score.total(lambda score: np.abs(score).sum()) / mass
    # In these units a step of 1 moves the linear predictor about as much as a typical residual would.
    units = np.sqrt(mass / np.diag(information.matrix)) * (size or 1.0)
    centre = profile_losses(solution, np.zeros(count))

    def losses(move: Array) -> Array:
        return profile_losses(solution, (move * units) @ information.transform) - centre

    step = _LINEAR_STEP if solution.loss.quadratic else _STEP / max(size, _LEAST_RESIDUAL)
    return numerical_scores(losses, np.zeros(count), steps=np.full(count, step)).T / units[:, None]


def _in_pairs(meat: Callable[[Scores], Meat], scores: Scores, width: int) -> Meat:
    """The meat, from those of at most ``width`` columns at a time: of every two stretches of half as many."""
    stretches = np.split(np.arange(scores.width), range(width // 2, scores.width, width // 2))
    matrix = np.empty((scores.width, scores.width))
    for chosen in map(np.concatenate, itertools.combinations(stretches, 2)):
        part = meat(
            replace(scores, values=scores.values.map(lambda columns, own: columns.select(own), chosen), width=0)
        )
        matrix[np.ix_(chosen, chosen)] = part.matrix
    return replace(part, matrix=matrix)


class _AtGivenSlopes(Solution):
    """A solution at slopes that are not the maximum. The sum of their scores is then no error to be mended."""

    def sharpened(self, errors: Array) -> Solution | None:
        information = replace(self.information, scores=np.zeros(len(errors)))
        return Solution.sharpened(replace(self, information=information), errors)


def at_given_slopes(solution: Solution) -> Solution:
    """The solution, marked as one at slopes that do not minimise its loss."""
    return _AtGivenSlopes(*(getattr(solution, own.name) for own in fields(solution)))


def solution_under(fit: Fit, observed: bool) -> Solution:
    """The fit's blocks, weighted by the observed or the expected information."""
    solution = fit.solution.observed() if observed else fit.solution
    return solution if fit.correction is None else at_given_slopes(solution)


def row_scores(fit: Fit) -> Array:
    """Each row's numerical score at a scale of 1, rows by parameters."""
    return np.linalg.solve(fit.solution.information.transform, profile_scores(fit.solution)).T


@dataclass(frozen=True)
class Gradient:
    """The derivatives of some statistics, a row for each.

    Attributes
    ----------
    slopes : ndarray
        Those in the slopes, at a given linear predictor.
    instruments : ndarray
        Those in the rows' linear predictors, times the columns of :attr:`Variance.instruments`.
    """

    slopes: Array
    instruments: Array


@dataclass(frozen=True)
class Variance:
    """A covariance type at a solution: a sandwich with this ``meat``, or without one the model's own at ``scale``."""

    solution: Solution
    meat: Callable[[Scores], Meat] | None = None
    scale: float = 1.0
    #: What each row's score is multiplied by.
    inflation: Array | None = None

    @property
    def instruments(self) -> PerBlock[Working] | None:
        """The columns of earlier steps, if the linear predictor depends on their estimates."""
        return None

    def scores_of(self, loadings: PerBlock[BlockColumns]) -> PerBlock[BlockColumns]:
        """What each row moves the statistics by."""
        factor = self.solution.score
        if self.inflation is not None:
            factor = factor.map(np.multiply, self.solution.blocks.distribute(self.inflation))
        return loadings.map(lambda columns, own: columns.times(own), factor)

    def meat_of(
        self, blocks: Blocks, values: PerBlock[BlockColumns], count: int, clusters: dict[str, int] | None = None
    ) -> Meat:
        """The sandwich's meat of such moves, for so many statistics. ``clusters`` is as for ``Scores``."""
        assert self.meat is not None
        scores = Scores(blocks, values, count if self.solution.design.columns.is_sparse.any() else 0, clusters)
        try:
            return self.meat(scores)
        except TooManySums as limit:
            return _in_pairs(self.meat, scores, limit.width)

    def _of(self, loadings: PerBlock[BlockColumns], count: int) -> Meat:
        if self.meat is None:
            return Meat(loadings.total(weighted_gram, self.solution.weighted) * self.scale)
        return self.meat_of(self.solution.blocks, self.scores_of(loadings), count)

    def of(self, loadings: PerBlock[BlockColumns], count: int, gradient: Gradient | None = None) -> Array:
        """The covariance of so many statistics, which move by the rows' scores times ``loadings``.

        Only a variance with ``instruments`` needs their ``gradient`` too.
        """
        return self._of(loadings, count).matrix

    def _sandwich(self, meat: Meat, bread: Array | None) -> Sandwich:
        if not np.isfinite(meat.matrix).all():
            raise HDFEError("The covariance overflows. Rescale the outcome or the weights.")
        matrix = meat.matrix if bread is None else bread @ meat.matrix @ bread.T
        return Sandwich(matrix, self.solution.model_errors(), meat.clusters)

    def _of_slopes(self) -> Sandwich:
        """B (meat of X̃) B', or where that product would cancel, the meat of X̃B' itself."""
        solution = self.solution
        bread, count = solution.slope_bread(), len(solution.information.bread)
        if self.meat is None or not solution.design.columns.is_sparse.any():  # Else the second way costs no more.
            meat = self._of(solution.loadings(), count)
            sandwich, terms = self._sandwich(meat, bread), np.abs(bread) @ np.sqrt(np.abs(np.diag(meat.matrix)))
            if self.meat is None or (np.abs(np.diag(sandwich.matrix)) >= _CANCELLED * terms**2).all():
                return sandwich
        return self._sandwich(self._of(solution.loadings(solution.information.demeaned.mixed(bread)), count), None)

    def sharpened(self, covariance: Array) -> Variance:
        """This variance, on a solution that is accurate enough for slopes with this covariance.

        Only a sandwich can need more than the solution has: the model's own variance errs in the second order.
        """
        sharper = None if self.meat is None else self.solution.sharpened(np.sqrt(np.abs(np.diag(covariance))))
        return self if sharper is None else replace(self, solution=sharper)

    def slopes(self, numerical: bool = False) -> Sandwich:
        """The covariance of the slopes. The accuracy of each standard error is checked, and mended where possible."""
        solution, count = self.solution, len(self.solution.information.bread)
        if numerical and self.meat is not None:
            scores = profile_scores(solution) * (1.0 if self.inflation is None else self.inflation)
            return self._sandwich(
                self.meat(Scores(solution.blocks, stored(solution.blocks, scores))), solution.slope_bread()
            )
        variance = self
        for turn in itertools.count():
            sandwich = variance._of_slopes()
            sharper = variance.sharpened(sandwich.matrix) if turn < _SHARPENINGS else variance
            if sharper is variance:
                break
            variance = sharper
        if solution.solved.capped:  # The fit has warned of that.
            return sandwich
        if self.meat is None:  # The scores enter the model's own variance only through a scale that they estimate.
            short = np.full(count, isinstance(solution.loss, Power) and solution.fits_exactly)
        else:
            short = variance.solution.falls_short(np.sqrt(np.abs(np.diag(sandwich.matrix))))
        return replace(sandwich, inexact=np.flatnonzero(short).tolist())
