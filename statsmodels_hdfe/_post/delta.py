"""Averages of the mean's derivatives and differences, with delta-method errors that include the effects."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from .._estimation.sums import weights_of
from .._inference.meat import repair
from .._inference.variance import Variance
from .._kernels.plain import dot, reciprocal
from .._solver.blocks import Block
from .._solver.losses import Loss
from .._solver.solution import Demeaned, Solution
from .._typing import Array


@dataclass(frozen=True)
class Points:
    """Where effects are evaluated: linear predictors, and regressors by position.

    ``rows`` are the rows behind the points, and ``reduce`` takes values on those rows to values at the points.
    """

    eta: Array
    column: Callable[[int], Any]
    rows: Array
    reduce: Callable[[Array], Any] = np.asarray


@dataclass(frozen=True)
class Piece:
    """The mean with some regressors set to other values, or, given their ``rates`` of change, its derivative."""

    values: Mapping[int, Any] = field(default_factory=dict)
    rates: Mapping[int, Any] | None = None
    factor: Any = 1.0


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
        value, bend, direct = np.zeros(len(points.eta)), np.zeros(len(points.eta)), {}  # type: ignore[var-annotated]
        for piece in statistic(points):
            moves = {j: v - points.column(j) for j, v in piece.values.items()}
            eta = sum((self.slopes[j] * move for j, move in moves.items()), points.eta)
            first, second = self.loss.slopes(eta)
            level = self.loss.mean(eta) if self.logarithm or piece.rates is None else first
            if self.logarithm:
                level, first, second = np.log(level), first / level, second / level - (first / level) ** 2
            if piece.rates is not None:
                rate = sum(self.slopes[j] * r for j, r in piece.rates.items())
                for j, r in piece.rates.items():
                    direct[j] = direct.get(j, 0.0) + piece.factor * first * r
                level, first = first * rate, second * rate
            value, bend = value + piece.factor * level, bend + piece.factor * first
            for j, move in moves.items():
                direct[j] = direct.get(j, 0.0) + piece.factor * first * move
        return value, bend, direct

    def sums(self, points: Points, weights: Array) -> tuple[Array, Array, Array]:
        """Weighted sums of the values and of the direct derivatives, and the weighted derivatives at each point."""
        values, gradient = np.zeros(len(self.statistics)), np.zeros((len(self.statistics), len(self.slopes)))
        bends = np.empty((len(self.statistics), len(weights)))
        for r, statistic in enumerate(self.statistics):
            value, bend, direct = self.evaluate(statistic, points)
            values[r], bends[r] = dot(weights, value), weights * bend
            for j, part in direct.items():
                gradient[r, j] = dot(weights, part)
        return values, gradient, bends


def points_of(block: Block) -> Points:
    """The block's own rows."""
    return Points(block.eta, lambda j: block.raw([j])[0], block.rows)


def at_each_row(solution: Solution, target: Target) -> Array:
    """The statistics themselves, rows by statistics."""
    return solution.blocks.collect(
        lambda block: np.array([target.evaluate(statistic, points_of(block))[0] for statistic in target.statistics])
    ).T


def _overall(block: Block, target: Target) -> tuple[Array, Array]:
    values, gradient, bends = target.sums(points_of(block), weights_of(block))
    block.note(bends=bends)
    return values, gradient


def _through_mean(block: Block, bends: Array) -> None:
    block.note(bends=bends * weights_of(block))


def _ratios(block: Block) -> Array:
    weights = block.kernels.weights
    return block.notes["bends"] * (np.sign(weights) * reciprocal(np.abs(weights), 1e-300))


def _loadings(block: Block, coef: Array, demeaned: Demeaned, slopes: Array, total: float) -> Array:
    ratios = _ratios(block)
    return (ratios - block.kernels.residuals(ratios, coef) + slopes @ demeaned(block)) / total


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
    """
    solution = variance.solution
    blocks, total = solution.blocks, solution.blocks.total(lambda block: weights_of(block).sum())
    try:
        if point is None:
            values, gradient = (np.sum(part, axis=0) for part in zip(*blocks.run(_overall, target)))
        else:
            with np.errstate(all="ignore"):
                values, gradient, bends = target.sums(point, np.ones(1))
            values, gradient = values * total, gradient * total
            blocks.run(_through_mean, bends)
        own = np.zeros((len(values), len(values)))
        if fixed is not None:
            with np.errstate(all="ignore"):
                more, direct, bends = target.sums(*fixed)
            values, gradient, total = values + more, gradient + direct, total + fixed[1].sum()
            if variance.meat is None:  # Only the model gives an exactly fitted row a variance.
                eta = fixed[0].eta
                precision = fixed[1] * target.loss.information(eta, target.loss.mean(eta))
                own = bends * reciprocal(precision, 1e-100) @ bends.T * variance.scale / total**2
        coef = solution.projection.effects(_ratios, len(values), solution.tol)
        through = blocks.total(lambda block, demeaned: block.notes["bends"] @ demeaned(block).T, solution.demeaned)
        slopes = (gradient[:, list(kept)] @ solution.transform.T + through) @ solution.bread
        covariance = variance.of(partial(_loadings, coef=coef, demeaned=solution.demeaned, slopes=slopes, total=total))
    finally:
        blocks.run(lambda block: block.note(bends=None))
    return values / total, repair(covariance + own), not solution.projection.capped


def moved(statistic: Statistic, values: Mapping[int, Any]) -> Statistic:
    """The statistic with these regressors set first."""

    def pieces(points: Points) -> list[Piece]:
        here = {j: points.reduce(v[points.rows]) if np.ndim(v) else v for j, v in values.items()}
        shifted = replace(points, column=lambda j: here[j] if j in here else points.column(j))
        return [replace(piece, values={**here, **piece.values}) for piece in statistic(shifted)]

    return pieces if values else statistic
