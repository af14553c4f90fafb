"""The Newton loop that every family, and the search for separation, share."""

from __future__ import annotations

import operator
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .. import _progress
from .._kernels import WeightedKernels
from .._kernels.vectors import TINY, dot, largest
from .._typing import Array
from ..exceptions import DataError
from ..settings import FitControl
from . import tempering
from .blocks import Block, Blocks
from .losses import Loss
from .per_block import PerBlock, add
from .point import Objective, Point, linearise, observed_totals, proportional_fitting, settle
from .preconditioner import Stage
from .projection import Fit, Projection, fitted
from .working import Working

#: A boundary row that moves outward by more than this in a step is running toward its boundary,
OUTWARD = 1e-2
#: which shows once no other row moves by more than this. Such a step is also too small for the loss to judge.
SETTLED = 1e-4
# A step that moves no row by more than this is safe for every loss.
_SURELY_SAFE = 0.5
# Moves of up to this in all change the weights too little to matter for a preconditioner.
_SLIGHT = 0.7
# After a step larger than this, some levels are likely to be far off, and a sweep of proportional fitting follows.
_FAR = 2.0
# The iteration is struggling once a step is cut below this share, or after so many steps.
_SHORT_STEP, _MANY_STEPS = 0.3, 10
# The relative rounding error of the total loss.
_LOSS_ROUNDING = 1e-13
# A solve need be no more accurate than this share of the error that will remain anyway.
_INNER_SHARE = 0.1
# The largest error of a solve may be this multiple of its tolerance, which bounds a norm.
_INNER_PEAK = 3
# A solve errs by a share of what it explains, so a linear fit that leaves less than this share is refined once.
_NEARLY_PERFECT = 1e-4
# What R's glm adds to the deviance in its relative stopping rule.
_DEVIANCE_OFFSET = 0.1


@dataclass(frozen=True)
class Iteration:
    """One step: the deviance after it, its largest move, the share of it taken, inner iterations and seconds."""

    deviance: float
    step: float
    length: float
    inner: int
    seconds: float


@dataclass(frozen=True)
class Start:
    """A linear predictor, and the coefficients that it is made of, but for the lead effect's and the offset."""

    eta: PerBlock[Array]
    fit: Fit


@dataclass(frozen=True)
class Step:
    """A Newton step.

    Attributes
    ----------
    fit : Fit
        The change of the coefficients.
    change : PerBlock of ndarray
        The change δ of the linear predictor.
    size : float
        The largest move of a row that is not running toward its boundary.
    safe_length : float
        The share of it that may be tried.
    outward : int
        The rows that are running toward their boundary, if those are watched.
    """

    fit: Fit
    change: PerBlock[Array]
    size: float
    safe_length: float
    outward: int


class _Extent(NamedTuple):
    size: float
    safe_length: float
    outward: int


def _change(
    block: Block, point: Point, weighted: WeightedKernels, x: Working, score: Array, fit: Fit, loss: Loss, watch: bool
) -> tuple[Array, _Extent]:
    change = fitted(weighted, x, score, fit, loss.max_lead_step)
    moves, running = loss.relative(change, point.eta), 0
    if watch:
        outward = loss.side(block.y) * change > OUTWARD
        moves, running = moves[~outward], int(outward.sum())
    size = largest(moves)
    length = loss.safe_length(block.y, point.eta, change) if size > _SURELY_SAFE or running else 1.0
    return change, _Extent(size, length, running)


def _settle_along(
    block: Block, point: Point, change: Array, length: float, loss: Loss, slopes: bool
) -> tuple[Point, tuple[float, float]]:
    return settle(block, loss, slopes, point.eta, change, length)


def _settle_shifted(
    block: Block, point: Point, coef: Array, loss: Loss, slopes: bool
) -> tuple[Point, tuple[float, float]]:
    return settle(block, loss, slopes, point.eta, block.kernels.gather(coef))


def _saturated(block: Block, loss: Loss) -> float:
    return block.times_prior(loss.saturated(block.y, block.kernels)).sum()


class Newton:
    """Newton's method on the slopes and all effects jointly, also known as iteratively reweighted least squares.

    With the scores u and the weights w of the loss at η, the step δ is the fit of u / w on the regressors and the
    effects under the weights w (McCullagh and Nelder, 1989, section 2.5). It is shortened until the loss does not rise.

    Parameters
    ----------
    blocks : Blocks
        The outcome and the prior weights.
    projection : Projection
        Solves for the steps, on the same rows.
    x : PerBlock of Working
        The regressors.
    loss : Loss
        What to minimise.
    start : Start
        Where to begin.
    control : FitControl, optional
        The stopping rule and the line search.
    watch : bool
        Whether rows may be separated. Those that run toward their boundary then do not hold up convergence.
    sweeps : int
        Sweeps of proportional fitting to begin with.
    report : callable, optional
        Is given the history after each step.

    Attributes
    ----------
    point, objective
        The current point, and the loss there.
    fit : Fit
        The coefficients at that point.
    history : list of Iteration
        The steps that :meth:`run` has made.
    size : float
        The largest move in the last step.
    stuck : bool
        Whether no share of the last step lowered the loss.
    running : int
        The rows that have been seen running toward their boundary.
    """

    def __init__(
        self,
        blocks: Blocks,
        projection: Projection,
        x: PerBlock[Working],
        loss: Loss,
        start: Start,
        control: FitControl | None = None,
        watch: bool = False,
        sweeps: int = 0,
        report: Callable[[list[Iteration]], None] | None = None,
    ) -> None:
        self.projection, self.blocks, self.x, self.loss = projection, blocks, x, loss
        self.control, self.watch, self.report = control or FitControl(), watch, report
        self.fit, self.size, self.stuck, self.running = start.fit, np.inf, False, 0
        self.history: list[Iteration] = []
        # The size that the next step should have, the saturated loss, and each level's total outcome.
        self._expected, self._clock = np.inf, time.perf_counter()
        self._saturated: float | None = None
        self._observed: Array | None = None
        # The steps on this problem so far, and the effects that have been taken out of the dense regressors since.
        self._steps = 0
        self._taken_out: Array | None = None
        # How far any row may have moved since the preconditioner last saw the weights.
        self._drift = np.inf
        # The lead effect's own slopes wait for the sweeps, or they would first take up the other effects' trends.
        self.point, self.objective = self._evaluate(start.eta, not (sweeps and self._can_balance))
        self._balance(sweeps)

    def _evaluate(self, eta: PerBlock[Array], slopes: bool = True) -> tuple[PerBlock[Point], Objective]:
        point, parts = self.blocks.map_and_ask(settle, self.loss, slopes and not self.watch, eta)
        objective = Objective(*add(parts))
        if not np.isfinite(objective.value):
            raise DataError(
                "The likelihood is not finite at the starting values. Check start_params and the link, and "
                "that the offset is on the scale of the link: a quantity such as population belongs in exposure."
            )
        return point, objective

    @property
    def eta(self) -> PerBlock[Array]:
        """The current linear predictor."""
        return self.point.map(operator.attrgetter("eta"))

    def change_problem(self, blocks: Blocks, loss: Loss) -> None:
        """Go on from the current point with other prior weights on the same rows, or with another loss."""
        self.blocks, self.loss, self._saturated, self._observed = blocks, loss, None, None
        self.point, self.objective = self._evaluate(self.eta)
        self._steps, self._drift = 0, np.inf

    def run(self, maxiter: int, tol: float) -> bool:
        """Iterate; returns whether the stopping rule was met."""
        streak = 0
        for _ in range(maxiter):
            _progress.count_step()
            before, spent = self.objective.value, self.projection.iterations
            inner = self._inner_tol(tol)
            score = self.linearise(slightly=self._drift < _SLIGHT and self._may_keep_diagonal)
            if self._is_struggling:
                self._demean_again()
            step = self.solve_step(score, inner)
            length, outward = self.line_search(step), step.outward
            del step, score  # Their vectors would outlast the next one's.
            if self.size > _FAR and not self.stuck:
                self._balance(1)
            self._record(length, inner, self.projection.iterations - spent)
            if self.stuck:
                return False
            streak = streak + 1 if self._has_converged(before, length, inner, tol) else 0
            if streak >= self.control.min_ok:
                # The deviance may settle before the steps do, and then one running row stands for all.
                self.running = max(self.running, int(outward > 0 and self.control.stop == "deviance"))
                return not self.projection.capped
        return False

    @property
    def _may_keep_diagonal(self) -> bool:
        """Running rows are not counted among the moves, and multigrid is sensitive to the weights."""
        return not self.watch and self.projection.preconditioner.stage in (Stage.DIAGONAL, Stage.COMPONENTS)

    @property
    def _is_struggling(self) -> bool:
        cut = bool(self.history) and self.history[-1].length < _SHORT_STEP
        return self._taken_out is not None or cut or self._steps > _MANY_STEPS

    def linearise(self, slightly: bool = False) -> PerBlock[Array]:
        """Give the projection the weights at the current point, and return the scores.

        If they have changed only ``slightly``, the preconditioner keeps its diagonal.
        """
        pairs = self.blocks.map(linearise, self.point, self.loss)
        self.projection.reweigh(pairs.map(operator.itemgetter(1)), slightly)
        self._drift = self._drift if slightly else 0.0
        return pairs.map(operator.itemgetter(0))

    def solve_step(self, score: PerBlock[Array], tol: float) -> Step:
        """The step for these scores, solved to the relative accuracy ``tol``."""
        limit = self.loss.max_effect_step
        fit, *cut_back = self.projection.candidates(self.x, score, tol, limit)
        step = self._step_of(fit, score)
        # Large coefficients may only cancel each other, so it is the rows' moves that decide.
        if step.size > limit and cut_back and (shorter := self._step_of(cut_back[0], score)).size < step.size:
            fit, step = cut_back[0], shorter
        if step.size > limit:
            step = self._tempered(fit, step, score)
        self.size = step.size
        # Early on, many rows move outward. Only those that go on once the others have settled are running.
        if step.size < SETTLED:
            self.running = max(self.running, step.outward)
        return step

    def _step_of(self, fit: Fit, score: PerBlock[Array]) -> Step:
        arguments = self.point, self.projection.weighted, self.x, score, fit, self.loss, self.watch
        change, extents = self.blocks.map_and_ask(_change, *arguments)
        sizes, lengths, outward = zip(*extents)
        if self._taken_out is not None:
            fit = Fit(fit.beta, fit.coef - fit.beta[: len(self._taken_out)] @ self._taken_out)
        return Step(fit, change, float(np.max(sizes)), float(np.min(lengths)), sum(outward))

    def _tempered(self, fit: Fit, step: Step, score: PerBlock[Array]) -> Step:
        """The step with the regressors' far moves shortened, if that is smaller and still descends."""
        beta, limit = fit.beta, self.loss.max_effect_step
        shares = tempering.shares(self.blocks, self.x, step.change, beta, limit, self._taken_out is not None)
        if (shares == 1).all():
            return step
        tempered = self._step_of(Fit(beta * shares, fit.coef), score)
        return tempered if tempered.size < step.size and score.total(dot, tempered.change) > 0 else step

    def _demean_again(self) -> None:
        """Demean the dense regressors under the current weights.

        They were demeaned under equal ones. That spreads a regressor that lives on a few light rows over the heavy
        ones, and its slope is then a direction that the solves can hardly see.
        """
        count = self.x.ask(lambda x: len(x.dense))[0]
        coef = self.projection.effects(self.x, count, self.projection.settings.tol).coef
        self.x = self.x.map(Working.demeaned, self.projection.weighted, coef)
        self._taken_out = coef if self._taken_out is None else self._taken_out + coef

    def _first_length(self, step: Step) -> float:
        """Other losses need their safe length. For Poisson it is a precaution, taken in the control's own cuts."""
        if not self.loss.proportional or not 0 < step.safe_length < 1:
            return step.safe_length
        cuts = np.ceil(np.log(step.safe_length) / np.log(self.control.step_factor)) if self.control.max_halvings else 0
        return self.control.step_factor ** int(cuts)

    def line_search(self, step: Step) -> float:
        """Move by the longest share of the step that does not raise the loss, and return that share."""
        length, limit = self._first_length(step), self.objective.value + _LOSS_ROUNDING * self.objective.scale
        for _ in range(self.control.max_halvings + 1):
            arguments = self.point, step.change, length, self.loss, not self.watch
            point, parts = self.blocks.map_and_ask(_settle_along, *arguments)
            objective = Objective(*add(parts))
            if np.isfinite(objective.value) and (objective.value <= limit or step.size * length < SETTLED):
                self.point, self.objective = point, objective
                self.fit = Fit(self.fit.beta + length * step.fit.beta, self.fit.coef + length * step.fit.coef)
                return length
            length *= self.control.step_factor
        self.stuck = True
        return 0.0

    @property
    def _can_balance(self) -> bool:
        layout = self.blocks.layout
        return bool(self.loss.proportional and layout.constants and (layout.lead_constant or not layout.sloped))

    def _balance(self, sweeps: int) -> None:
        """Make so many sweeps of proportional fitting, where the loss allows it."""
        if not (sweeps and self._can_balance):
            return
        if self._observed is None:
            self._observed = self.blocks.total(observed_totals)
        moved = proportional_fitting(self.blocks, self.point, self._observed, sweeps)
        self.point, parts = self.blocks.map_and_ask(_settle_shifted, self.point, moved, self.loss, not self.watch)
        self.objective, self.fit = Objective(*add(parts)), Fit(self.fit.beta, self.fit.coef + moved)

    def _inner_tol(self, tol: float) -> float:
        """An error below the next step's own is wasted, and so is one far below ``tol``."""
        settings = self.projection.settings
        if self.loss.quadratic or not self.control.tighten:
            return settings.tol
        wanted = _INNER_SHARE * max(self._expected, tol / max(self._expected, TINY))
        return max(min(wanted, settings.start_tol), settings.tol)

    def _record(self, length: float, inner: float, iterations: int) -> None:
        if self._saturated is None:
            self._saturated = self.blocks.total(_saturated, self.loss)
        deviance, seconds = max(2 * (self.objective.value - self._saturated), 0.0), time.perf_counter() - self._clock
        self._expected = self.size * max(self.size / 2, inner)
        self._steps, self._drift = self._steps + 1, self._drift + self.size
        self.history.append(Iteration(deviance, self.size, length, iterations, seconds))
        if self.report:
            self.report(self.history)

    def _has_converged(self, before: float, length: float, inner: float, tol: float) -> bool:
        """Whether the step just taken, from the loss ``before``, meets the stopping rule."""
        if self.loss.quadratic:
            return self.objective.value > _NEARLY_PERFECT * before or len(self.history) > 1
        if self.control.stop == "deviance":
            return 2 * abs(before - self.objective.value) <= tol * (_DEVIANCE_OFFSET + self.history[-1].deviance)
        # A full step on an exact Hessian leaves an error of half its own square, and that of its solve.
        left = self.size * max(self.size / 2, _INNER_PEAK * inner) if self.loss.exact and length == 1 else self.size
        return min(self.size, left) <= tol
