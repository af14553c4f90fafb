"""Averages of the mean's derivatives and differences, with delta-method errors that include the effects."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from .._estimation.sums import weights_of
from .._inference.meat import repair
from .._inference.variance import Variance
from .._kernels import WeightedKernels
from .._kernels.vectors import TINY, dot, reciprocal
from .._solver.blocks import Block
from .._solver.losses import Loss
from .._solver.per_block import add
from .._solver.regressors import Regressors
from .._solver.solution import Solution, first_tolerance
from .._solver.working import Working
from .._typing import Array

# A separated row stands at a mean of 1e-200, and so has less information than this.
_NO_PRECISION = 1e-100


@dataclass(frozen=True)
class Points:
    """Where effects are evaluated: linear predictors, and regressors by position.

    ``rows`` are the rows behind the points, and ``reduce`` takes values on those rows to values at the points.
    """

    eta: Array
    column: Callable[[int], Array | float]
    rows: Array
    reduce: Callable[[Array], Array] = np.asarray


@dataclass(frozen=True)
class Piece:
    """The mean with some regressors set to other values, or, given their ``rates`` of change, its derivative."""

    values: Mapping[int, Array | float] = field(default_factory=dict)
    rates: Mapping[int, Array | float] | None = None
    factor: float = 1.0


Statistic = Callable[[Points], Sequence[Piece]]


@dataclass(frozen=True)
class Target:
    """Statistics of the mean, or of its log, given the slopes of all regressors; omitted ones have zero."""

    statistics: Sequence[Statistic]
    loss: Loss
    slopes: Array
    logarithm: bool

    def evaluate(self, statistic: Statistic, points: Points) -> tuple[Array, Array, dict[int, Array]]:
        """At each point the value, its derivative in the linear predictor, and its direct ones in the slopes."""
        value, derivative, direct = np.zeros(len(points.eta)), np.zeros(len(points.eta)), {}  # type: ignore[var-annotated]
        for piece in statistic(points):
            moves = {j: v - points.column(j) for j, v in piece.values.items()}
            eta = sum((self.slopes[j] * move for j, move in moves.items()), points.eta)
            first, second = self.loss.mean_derivatives(eta)
            level = self.loss.mean(eta) if self.logarithm or piece.rates is None else first
            if self.logarithm:
                level, first, second = np.log(level), first / level, second / level - (first / level) ** 2
            if piece.rates is not None:
                rate = sum(self.slopes[j] * r for j, r in piece.rates.items())
                for j, r in piece.rates.items():
                    direct[j] = direct.get(j, 0.0) + piece.factor * first * r
                level, first = first * rate, second * rate
            value, derivative = value + piece.factor * level, derivative + piece.factor * first
            for j, move in moves.items():
                direct[j] = direct.get(j, 0.0) + piece.factor * first * move
        return value, derivative, direct

    def sums(self, points: Points, weights: Array, each: Callable[[Array], None]) -> tuple[Array, Array]:
        """Weighted sums of the values and of the direct derivatives.

        ``each`` is given the weighted derivatives in the linear predictor, for one statistic after another.
        """
        values, gradient = np.zeros(len(self.statistics)), np.zeros((len(self.statistics), len(self.slopes)))
        for r, statistic in enumerate(self.statistics):
            value, derivative, direct = self.evaluate(statistic, points)
            values[r] = dot(weights, value)
            each(weights * derivative)
            for j, part in direct.items():
                gradient[r, j] = dot(weights, part)
        return values, gradient


def points_of(block: Block, eta: Array) -> Points:
    """The block's own rows."""
    x, rows = block.source.x, block.index()
    thin = functools.cache(lambda: Regressors(x.is_sparse, [], x.sparse[rows]))
    return Points(eta, lambda j: thin()[j] if x.is_sparse[j] else x[j][rows], block.rows)


def _each_row(block: Block, eta: Array, target: Target) -> Array:
    points = points_of(block, eta)
    return np.array([target.evaluate(statistic, points)[0] for statistic in target.statistics])


def at_each_row(solution: Solution, target: Target) -> Array:
    """The statistics themselves, rows by statistics."""
    return solution.blocks.collect(_each_row, solution.eta, target).T


class _Sums(NamedTuple):
    """Sums over the rows, with a row for each statistic. g is its weighted derivative in the linear predictor.

    They are its values, its direct derivatives in the slopes, X'M'g, D'M'g, and the squares of g / w once centred and
    as it is.
    """

    values: Array
    gradient: Array
    on_regressors: Array
    on_effects: Array
    squares: Array


def _block_sums(
    block: Block, weighted: WeightedKernels, x: Working, eta: Array, target: Target, at_point: Array | None
) -> tuple[Array, _Sums]:
    """The lead effect's fit of each g / w, and the sums. A statistic ``at_point`` has that derivative on every row."""
    weights, inverse, parts = weights_of(block), reciprocal(np.abs(weighted.weights), TINY), []

    def add_part(g: Array) -> None:
        centered = weighted.center_score(g)
        squares = [dot(centered * inverse, centered), dot(g * inverse, g)]
        parts.append(
            (weighted.lead_coefficients(g), x.transposed_times(centered), block.kernels.scatter(centered), squares)
        )

    if at_point is None:
        values, gradient = target.sums(points_of(block, eta), weights, add_part)
    else:
        values, gradient = np.zeros(0), np.zeros(0)
        for derivative in at_point:
            add_part(derivative * weights)
    lead, on_regressors, on_effects, squares = map(np.array, zip(*parts))
    return lead, _Sums(values, gradient, on_regressors, on_effects, squares)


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
) -> tuple[Array, Array, bool]:
    """The statistics' averages, their covariance, and whether the solves converged.

    They are taken over the sample, or at one ``point`` that moves with the mean linear predictor. ``fixed`` adds
    weighted points whose linear predictors are not estimated with the others'.

    By the delta method, row i moves a statistic by its score times its fitted value in the regression of g / w on the
    regressors and the effects, plus the direct derivatives times what it moves the slopes by.
    """
    solution, count = variance.solution, len(target.statistics)
    blocks, information, projection = solution.blocks, solution.information, solution.projection
    total = blocks.total(lambda block: weights_of(block).sum())
    single = None if point is None else _at_points(target, point, np.ones(1))
    arguments = solution.weighted, solution.design.columns.values, solution.eta, target, single and single[2]
    lead, parts = blocks.map_and_ask(_block_sums, *arguments)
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
    covariance = variance.of(solution.loadings(replace(moves, coef=moves.coef - solved.coef), lead), count)
    return values / total, repair((covariance + own) / total**2), not solved.capped


def moved(statistic: Statistic, values: Mapping[int, Array | float]) -> Statistic:
    """The statistic with these regressors set first."""

    def pieces(points: Points) -> list[Piece]:
        here = {
            j: points.reduce(v[points.rows]) if isinstance(v, np.ndarray) and v.ndim else v for j, v in values.items()
        }
        shifted = replace(points, column=lambda j: here[j] if j in here else points.column(j))
        return [replace(piece, values={**here, **piece.values}) for piece in statistic(shifted)]

    return pieces if values else statistic
