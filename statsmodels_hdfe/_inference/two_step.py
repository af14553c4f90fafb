"""Variances of a fit with instruments: of its slopes, and of any statistic of its linear predictor.

Without instruments, row i moves a statistic by its score uᵢ times a *loading* ℓᵢ, which lies in the span of the
regressors and the effects. Both estimators start from that loading, so margins and predictions need no code of their
own, and both end in the covariance type's own meat.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from .._data.complete import USED
from .._estimation.estimator import Run
from .._estimation.instrumented import Instrumented, is_two_stage
from .._estimation.least_squares import weighted_row
from .._estimation.problem import Problem
from .._estimation.record import Fit
from .._estimation.second_stage import SecondStage
from .._solver.loadings import BlockColumns, Loadings, values_of
from .._solver.per_block import PerBlock
from .._solver.solution import Solution
from .._solver.working import Working
from .._typing import Array
from ..exceptions import HDFEError
from .meat import Meat, Sandwich
from .request import CovarianceRequest
from .two_samples import Summed, Transfer, products, shifted
from .variance import Gradient, Variance, at_given_slopes


def bind(request: CovarianceRequest, problem: Problem, run: Run) -> CovarianceRequest:
    """The request with its columns looked up. With instruments that is on the first stages' rows, which are more."""
    if not isinstance(problem, Instrumented):
        return request.bind(problem.sample, run)
    if not request.SUITS_INSTRUMENTS:
        raise HDFEError(
            f"cov_type={request.options.name!r} is not available with instruments, because it would hold the first "
            "stages fixed. Use cov_type='cluster'."
        )
    if request.options.numerical:
        raise HDFEError("scores='numerical' is not available with instruments: no one likelihood holds both steps.")
    return request.bind(problem.first.sample, run)


def for_first_stages(request: CovarianceRequest) -> CovarianceRequest:
    """The request for a linear model, whose observed information is the expected one."""
    return replace(request, options=replace(request.options, observed=False))


def as_second_stage(fit: Fit) -> Fit:
    """A two-stage fit with the solution that the covariance of its slopes is a sandwich of."""
    return replace(fit, memo=replace(fit.memo, solution=SecondStage.of(fit)))


def slope_loadings(solution: Solution, slopes: Sequence[int]) -> PerBlock[Array]:
    """What each row's score moves a few slopes by, slopes by rows."""
    combination = solution.information.demeaned.mixed(solution.slope_bread()[list(slopes)])
    return solution.loadings(combination).map(values_of)


def _products(solution: Solution, loadings: PerBlock[BlockColumns], x: PerBlock[Working]) -> Array:
    return loadings.total(lambda columns, own, weighted: products(columns, own, weighted.weights), x, solution.weighted)


def _coefficients(solution: Solution, loadings: PerBlock[BlockColumns], slopes: Sequence[int]) -> Array:
    """Loadings by slopes: how much of each of these regressors the loadings hold."""
    return _products(solution, loadings, slope_loadings(solution, slopes).map(Working))


@dataclass(frozen=True, kw_only=True)
class TwoStageVariance(Variance):
    """The variance under two-stage least squares. Its ``solution`` has the regressors themselves.

    A loading that holds the amounts a of the endogenous regressors gains (K V'WV - V) a, where V is the first stages'
    residuals and K the loadings of the endogenous slopes in the second stage. That puts X̂ (X̂'WX̂)⁻¹ in the place of
    X̃ (X̃'WX̃)⁻¹, since X̃ = X̂ + V.

    Attributes
    ----------
    endogenous : sequence of int
        The places of those slopes.
    shift : PerBlock of ndarray
        K V'WV - V, endogenous regressors by rows.
    """

    endogenous: Sequence[int]
    shift: PerBlock[Array]

    def of(self, loadings: PerBlock[BlockColumns], count: int, gradient: Gradient | None = None) -> Array:
        amounts = _coefficients(self.solution, loadings, self.endogenous)
        moved = self.solution.blocks.map(
            lambda block, columns, own: shifted(columns, own, amounts, block.kernels), loadings, self.shift
        )
        return super().of(moved, count)


@dataclass(frozen=True, kw_only=True)
class ControlVariance(Variance):
    """The variance of a control function, whose second step's ``solution`` has estimated residuals as regressors.

    Let a statistic have the derivative g in the rows' linear predictors, and let its loading ℓ hold the amount c of the
    residual v = p - Aπ, whose slope is ρ. A change of π moves the statistic by t'A times that change, where
    t = ρ (Hℓ - g) - c u, for the second step's information H and scores u. So row i moves it by

        ℓᵢ uᵢ + t'A (A'WA)⁻¹ aᵢ wᵢ vᵢ,

    with a second term for each residual (Murphy and Topel 1985; Wooldridge 2010, section 12.4). The effects are in both
    steps, which makes t orthogonal to them, and so only the first stages' demeaned columns are needed. For a
    regressor that is in both, t'x is ρ times the statistic's direct derivative in its slope. Under the model the two
    terms are uncorrelated.

    Attributes
    ----------
    problem : Instrumented
        Holds the first stages.
    params : ndarray
        The second step's slopes.
    first : Variance
        The same covariance type in a first stage, for its leverages. Its scale takes V'WV to the residuals' covariance.
    clusters : dict
        The second step's numbers of clusters, which set the small-sample factor.
    """

    problem: Instrumented
    params: Array
    first: Variance
    clusters: dict[str, int]

    def _transfer(self, to_first: bool) -> Transfer:
        first = self.first.solution.blocks, self.problem.first.sample.rows.status == USED
        second = self.solution.blocks, self.problem.sample.rows.status == USED
        return Transfer.between(*second, *first) if to_first else Transfer.between(*first, *second)

    @cached_property
    def _in_second_step(self) -> tuple[Array, Array]:
        """Which working columns of the first stages are made of the second step's regressors, and their weights."""
        first, second = self.problem.first, self.problem.sample
        shared = np.array([[name == other for other in second.names] for name in first.sample.names])
        transform = self.first.solution.design.columns.transform
        made = np.count_nonzero(transform[:, ~shared.any(axis=1)], axis=1) == 0
        return made, transform[made] @ shared

    @cached_property
    def instruments(self) -> PerBlock[Working] | None:
        """The other working columns, on the second step's blocks. The dense ones are demeaned."""
        first, others = self.first.solution, ~self._in_second_step[0]
        coef = first.solved.coef[others & ~first.design.columns.is_sparse]
        columns = first.design.columns.values.map(Working.select, others).map(Working.demeaned, first.weighted, coef)
        return self._transfer(to_first=False).regressors(columns)

    def _first_moves(self, loadings: PerBlock[BlockColumns], amounts: Array, gradient: Gradient) -> list[Array]:
        """For each residual, statistics by the first stages' demeaned columns: t'A (A'WA)⁻¹. ``amounts`` is c."""
        solution, information, instruments = self.solution, self.first.solution.information, self.instruments
        assert instruments is not None
        made, weights = self._in_second_step
        through_means, on_scores = np.empty((len(amounts), len(made))), np.zeros(len(made))
        through_means[:, made] = gradient.slopes @ weights.T
        through_means[:, ~made] = _products(solution, loadings, instruments) - gradient.instruments
        on_scores[~made] = instruments.total(Working.transposed_times, solution.score)
        on_effects, slopes = np.zeros(solution.blocks.layout.size), self.params[list(self.problem.controls.values())]
        return [
            information.demeaned.products(slope * through_means - np.outer(own, on_scores), on_effects)
            @ information.bread
            for slope, own in zip(slopes, amounts.T)
        ]

    def _stacked(self, loadings: PerBlock[BlockColumns], amounts: Array, gradient: Gradient) -> Meat:
        first, stages, count = self.first.solution, list(self.problem.controls), len(amounts)
        moves = self._first_moves(loadings, amounts, gradient)
        if self.meat is None:
            spread = self.problem.first.strength.left[np.ix_(stages, stages)] * self.first.scale
            mixed = np.einsum("jk,kam->jam", spread, np.array(moves) @ first.information.matrix)
            return Meat(self._of(loadings, count).matrix + sum(a @ b.T for a, b in zip(moves, mixed)))
        parts = [self._transfer(to_first=True).columns(self.scores_of(loadings))]
        for stage, move in zip(stages, moves):
            score = first.blocks.map(weighted_row, self.problem.first.residuals, stage)
            variance = replace(self.first, solution=replace(first, score=score))
            parts.append(variance.scores_of(first.loadings(first.information.demeaned.mixed(move))))
        return self.meat_of(first.blocks, parts[0].map(lambda *own: Summed(own), *parts[1:]), count, self.clusters)

    def of(self, loadings: PerBlock[BlockColumns], count: int, gradient: Gradient | None = None) -> Array:
        assert gradient is not None
        loadings = loadings.map(lambda columns: columns.cached())
        amounts = _coefficients(self.solution, loadings, list(self.problem.controls.values()))
        return self._stacked(loadings, amounts, gradient).matrix

    def of_slopes(self) -> Array:
        """The covariance of the slopes."""
        solution = self.solution
        loadings = solution.loadings(solution.information.demeaned.mixed(solution.slope_bread()))
        amounts = solution.inverse_information()[:, list(self.problem.controls.values())]
        gradient = Gradient(np.eye(len(amounts)), np.zeros(1))
        return self._sandwich(self._stacked(loadings.map(Loadings.cached), amounts, gradient), None).matrix


def _on_second_step(request: CovarianceRequest, problem: Instrumented) -> CovarianceRequest:
    """The request on those of the first stages' rows that the second step uses."""
    used = (problem.sample.rows.status == USED)[problem.first.sample.rows.status == USED]
    if used.all():
        return request
    ways = tuple(replace(way, codes=np.asarray(way.codes)[used]) for way in request.ways)
    return replace(request, ways=ways, columns={name: values[used] for name, values in request.columns.items()})


def variance_of(fit: Fit, request: CovarianceRequest, clusters: dict[str, int]) -> Variance:
    """What gives the variance of a fit's statistics, given the numbers of clusters behind that of its slopes."""
    problem = fit.problem
    if not isinstance(problem, Instrumented):
        return request.variance(fit)
    if not is_two_stage(problem):
        return _control_variance(fit, request, second_step_alone(fit, request), clusters)
    second = request.variance(as_second_stage(fit))
    loadings, left = slope_loadings(second.solution, problem.endogenous), problem.first.strength.left
    shift = second.solution.blocks.assemble(loadings.map(lambda k, v: left @ k - v, problem.first.residuals))
    shared = at_given_slopes(fit.solution), second.meat, second.scale, second.inflation
    return TwoStageVariance(*shared, endogenous=problem.endogenous, shift=fit.solution.blocks.distribute(shift))


def _control_variance(fit: Fit, request: CovarianceRequest, own: Variance, clusters: dict[str, int]) -> ControlVariance:
    """From the second step's ``own`` variance."""
    problem, counts = cast(Instrumented, fit.problem), fit.sample.counts()
    first = for_first_stages(request).variance(problem.first.fits[0])
    if first.meat is None:
        first = replace(first, scale=request.options.scaling_factor / problem.first.sample.df_resid)
    meat = None if own.meat is None else lambda scores: request.scaled_meat(scores, counts)
    shared = own.solution, meat, own.scale, own.inflation
    return ControlVariance(*shared, problem=problem, params=fit.params, first=first, clusters=clusters)


def second_step_alone(fit: Fit, request: CovarianceRequest) -> Variance:
    """The variance of a control function if its residuals were data."""
    return _on_second_step(request, cast(Instrumented, fit.problem)).variance(fit)


def sandwich_with_instruments(fit: Fit, request: CovarianceRequest) -> Sandwich:
    """The covariance of the slopes."""
    if is_two_stage(fit.problem):
        return request.slopes(as_second_stage(fit))
    own = second_step_alone(fit, request)
    alone = own.slopes()
    stacked = _control_variance(fit, request, own.sharpened(alone.matrix), alone.clusters)
    return replace(alone, matrix=stacked.of_slopes())
