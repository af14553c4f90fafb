"""Averages of the mean's derivatives and differences, with delta-method errors that include the effects."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._arguments import Name
from .._estimation.sums import weights_of
from .._inference.meat import repair
from .._inference.variance import Gradient, Variance
from .._kernels import WeightedKernels
from .._kernels.vectors import TINY, dot, reciprocal
from .._solver.blocks import Block
from .._solver.losses import Loss
from .._solver.per_block import add
from .._solver.solution import Solution, first_tolerance
from .._solver.working import Working
from .._typing import Array
from .points import Columns, Points

# A separated row stands at a mean of 1e-200, and so has less information than this.
_NO_PRECISION = 1e-100


@dataclass(frozen=True)
class Piece:
    """The mean after a ``move`` of some regressors, or, given their ``rates`` of change, its derivative."""

    move: Columns | None = None
    rates: Columns | None = None
    factor: float = 1.0


#: A statistic is the sum of its pieces.
Statistic = Callable[[Points], Sequence[Piece]]


@dataclass(frozen=True)
class Question:
    """Named statistics, and what gives the values at which some regressors are ``held`` for all of them."""

    statistics: dict[Name, Statistic]
    held: Callable[[Points], Columns] | None = None

    def hold(self, points: Points, slopes: Array) -> tuple[Points, Columns | None]:
        """The points with those regressors set, and the move that takes them there."""
        if self.held is None:
            return points, None
        move = points.move_to(self.held(points))
        return points.moved(move, slopes), move


class Evaluated(NamedTuple):
    """A statistic at each point, and its derivative in the linear predictor.

    Its direct derivative in the slopes is the sum of the matrices in ``direct``, each with a factor for each point.
    """

    value: Array
    derivative: Array
    direct: list[tuple[Columns, Array]]


@dataclass(frozen=True)
class Target:
    """Statistics of the mean, or of its log, given the slopes of all regressors; omitted ones have zero."""

    question: Question
    loss: Loss
    slopes: Array
    logarithm: bool

    def __len__(self) -> int:
        return len(self.question.statistics)

    def _evaluate(self, pieces: Sequence[Piece], start: Array) -> Evaluated:
        value, derivative, direct = np.zeros(len(start)), np.zeros(len(start)), []
        for piece in pieces:
            eta = start if piece.move is None else start + piece.move.times(self.slopes)
            first, second = self.loss.mean_derivatives(eta)
            level = self.loss.mean(eta) if self.logarithm or piece.rates is None else first
            if self.logarithm:
                level, first, second = np.log(level), first / level, second / level - (first / level) ** 2
            if piece.rates is not None:
                direct.append((piece.rates, piece.factor * first))
                rate = piece.rates.times(self.slopes)
                level, first = first * rate, second * rate
            value += piece.factor * level
            derivative += piece.factor * first
            if piece.move is not None:
                direct.append((piece.move, piece.factor * first))
        return Evaluated(value, derivative, direct)

    def evaluate(self, points: Points) -> Iterator[Evaluated]:
        """One statistic after another, so that only one has values on the rows at a time."""
        points, held = self.question.hold(points, self.slopes)
        for statistic in self.question.statistics.values():
            found = self._evaluate(statistic(points), points.eta)
            yield found if held is None else found._replace(direct=[*found.direct, (held, found.derivative)])

    def sums(self, points: Points, weights: Array, each: Callable[[Array], None]) -> tuple[Array, Array]:
        """Weighted sums of the values and of the direct derivatives.

        ``each`` is given the weighted derivatives in the linear predictor, for one statistic after another.
        """
        values, gradient = np.zeros(len(self)), np.zeros((len(self), len(self.slopes)))
        for r, found in enumerate(self.evaluate(points)):
            values[r] = dot(weights, found.value)
            each(weights * found.derivative)
            for columns, factors in found.direct:
                gradient[r, columns.positions] += columns.transposed_times(weights * factors)
        return values, gradient


def points_of(block: Block, eta: Array) -> Points:
    """The block's own rows."""
    return Points.on_rows(eta, lambda: block.source.x.take(block.index), block.rows)


def _each_row(block: Block, eta: Array, target: Target) -> Array:
    return np.array([found.value for found in target.evaluate(points_of(block, eta))])


def at_each_row(solution: Solution, target: Target) -> Array:
    """The statistics themselves, rows by statistics."""
    return solution.blocks.collect(_each_row, solution.eta, target).T


class _Sums(NamedTuple):
    """Sums over the rows, with a row for each statistic. g is its weighted derivative in the linear predictor.

    They are its values, its direct derivatives in the slopes, X'M'g, D'M'g, the squares of g / w once centred and as
    it is, and the products of g with the first stages' columns, if the linear predictor holds their residuals.
    """

    values: Array
    gradient: Array
    on_regressors: Array
    on_effects: Array
    squares: Array
    on_instruments: Array


def _block_sums(
    block: Block,
    weighted: WeightedKernels,
    x: Working,
    eta: Array,
    target: Target,
    at_point: Array | None,
    z: Working | None,
) -> tuple[Array, _Sums]:
    """The lead effect's fit of each g / w, and the sums. A statistic ``at_point`` has that derivative on every row."""
    weights, inverse = weights_of(block), reciprocal(np.abs(weighted.weights), TINY)
    parts: list[tuple[ArrayLike, ...]] = []

    def add_part(g: Array) -> None:
        centered = weighted.center_score(g)
        squares = [dot(centered * inverse, centered), dot(g * inverse, g)]
        products = x.transposed_times(centered), block.kernels.scatter(centered)
        parts.append((weighted.lead_coefficients(g), *products, squares, [] if z is None else z.transposed_times(g)))

    if at_point is None:
        values, gradient = target.sums(points_of(block, eta), weights, add_part)
    else:
        values, gradient = np.zeros(0), np.zeros(0)
        for derivative in at_point:
            add_part(derivative * weights)
    lead, *sums = map(np.array, zip(*parts))
    return lead, _Sums(values, gradient, *sums)


def _at_points(target: Target, points: Points, weights: Array) -> tuple[Array, Array, Array]:
    """The sums over a few points, and the weighted derivatives at each."""
    derivatives: list[Array] = []
    with np.errstate(all="ignore"):
        return *target.sums(points, weights, derivatives.append), np.array(derivatives)


def averages(
    variance: Variance,
    target: Target,
    kept: Sequence[int],
    point: Points | None = None,
    fixed: tuple[Points, Array] | None = None,
    repaired: bool = True,
) -> tuple[Array, Array, bool]:
    """The statistics' averages, their covariance, and whether the solves converged.

    They are taken over the sample, or at one ``point`` that moves with the mean linear predictor. ``fixed`` adds
    weighted points whose linear predictors are not estimated with the others'. Unless it is ``repaired``, the
    covariance may have negative eigenvalues.

    By the delta method, row i moves a statistic by its score times its fitted value in the regression of g / w on the
    regressors and the effects, plus the direct derivatives times what it moves the slopes by.
    """
    solution, count = variance.solution, len(target)
    blocks, information, projection = solution.blocks, solution.information, solution.projection
    total = blocks.total(lambda block: weights_of(block).sum())
    single = None if point is None else _at_points(target, point, np.ones(1))
    arguments = solution.weighted, solution.design.columns.values, solution.eta, target, single and single[2]
    lead, parts = blocks.map_and_ask(_block_sums, *arguments, variance.instruments)
    sums = _Sums(*add(parts))
    values, gradient = (sums.values, sums.gradient) if single is None else (single[0] * total, single[1] * total)
    own = np.zeros((count, count))
    if fixed is not None:
        more, direct, derivatives = _at_points(target, *fixed)
        values, gradient, total = values + more, gradient + direct, total + fixed[1].sum()
        if variance.meat is None:  # Only the model gives an exactly fitted row a variance.
            eta = fixed[0].eta
            precision = fixed[1] * target.loss.information(eta, target.loss.mean(eta))
            own = derivatives * reciprocal(precision, _NO_PRECISION) @ derivatives.T * variance.scale
    centered, norms = np.sqrt(sums.squares.T)
    solved = projection.solve(
        sums.on_effects, min(first_tolerance(projection), projection.settings.tol) * centered, norms
    )
    demeaned = information.demeaned
    through = demeaned.products(sums.on_regressors, sums.on_effects)
    moves = demeaned.mixed((gradient[:, list(kept)] @ information.transform.T + through) @ information.bread)
    loadings = solution.loadings(replace(moves, coef=moves.coef - solved.coef), lead)
    covariance = variance.of(loadings, count, Gradient(gradient[:, list(kept)], sums.on_instruments))
    covariance = (covariance + own) / total**2
    return values / total, repair(covariance) if repaired else covariance, not solved.capped
