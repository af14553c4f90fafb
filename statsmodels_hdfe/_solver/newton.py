"""The Newton loop that every family, and the search for separation, share."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._kernels.plain import reciprocal
from .._typing import Array
from ..exceptions import DataError
from ..settings import FitControl
from .blocks import Block, Pick, add
from .losses import Loss
from .projection import Projection


@dataclass(frozen=True)
class Iteration:
    """One step: the deviance after it, its largest move, the share of it taken, inner iterations and seconds."""

    deviance: float
    step: float
    length: float
    inner: int
    seconds: float


def _match_lead(block: Block, mean: Array, eta: Array | None) -> None:
    """Match each lead level's means to its outcomes, in place. A level of zeros has no such factor."""
    observed, expected = (block.kernels.group_sum(block.times_prior(v)) for v in (block.y, mean))
    block.kernels.rescale(np.where(observed > 0, observed / expected, 1.0), mean, eta)


def _settle(block: Block, loss: Loss, eta: Array) -> tuple[float, float]:
    """Move to the new array ``eta``, with the lead effect at its best if that has a closed form.

    Returns the loss and its scale.
    """
    block.eta, block.mean = eta, loss.mean(eta)
    if loss.proportional and block.layout.lead_constant:
        _match_lead(block, block.mean, eta)
    return loss.total(block.y, eta, block.mean, block.prior)


def _try(block: Block, loss: Loss, length: float) -> tuple[float, float]:
    return _settle(block, loss, block.work + (block.step if length == 1 else length * block.step))


def _rescale(block: Block, term: int, ratio: Array, lead: bool, following: int) -> Array:
    """Scale the means by one effect's ratios, and then by the lead's. Returns their sums by the following effect."""
    block.mean = block.mean * ratio.take(block.kernels.codes[term])
    if lead:
        _match_lead(block, block.mean, None)
    return block.kernels.tally(block.times_prior(block.mean), following)


def _shift(block: Block, loss: Loss, coef: Array) -> tuple[float, float]:
    return _settle(block, loss, block.eta + block.kernels.gather(coef))


def _linearise(block: Block, loss: Loss) -> None:
    score, weights = loss.curvature(block.y, block.eta, block.mean)
    block.score = block.times_prior(score)
    block.weigh(block.times_prior(weights))


def fitted(block: Block, beta: Array, coef: Array, stride: float = np.inf) -> Array:
    """The fitted values of a regression of score / weights, whose lead effect is implied by the rest."""
    return block.kernels.fitted(block.x, block.score, beta, coef, stride)


def _direct(block: Block, loss: Loss, beta: Array, coef: Array, watch: bool) -> tuple[float, float, int]:
    """Set the step. Returns its size, the share that is safe, and how many rows run toward their boundary."""
    block.forget("step")
    block.work, block.step = block.eta, fitted(block, beta, coef, loss.stride)
    moves, running = loss.relative(block.step, block.eta), 0
    if watch:
        outward = loss.side(block.y) * block.step > 1e-2
        moves, running = moves[~outward], int(outward.sum())
    size = np.maximum(moves.max(initial=0), -moves.min(initial=0))
    return size, loss.room(block.y, block.eta, block.step) if size > 0.5 or running else 1.0, running


def _aim(block: Block, target: Pick, weights: Pick) -> None:
    block.weigh(weights(block))
    block.score = block.kernels.weights * (target(block) - block.eta)


def _place(block: Block, beta: Array, coef: Array) -> None:
    block.eta = block.eta + fitted(block, beta, coef)


def _saturated(block: Block, loss: Loss) -> float:
    return block.times_prior(loss.least(block.y)).sum()


class Newton:
    """Joint Newton steps on regressors and effects, from the linear predictor that the blocks hold.

    ``beta`` and ``coef`` add up the moves of the working regressors and of all effects but the lead. With ``watch``,
    rows that run toward their boundary do not hold up convergence, and are counted in ``running``.
    """

    def __init__(self, projection: Projection, loss: Loss, count: int, control: FitControl, watch: bool = False):
        self.projection, self.blocks, self.loss = projection, projection.blocks, loss
        self.control, self.watch = control, watch
        self.beta, self.coef = np.zeros(count), np.zeros(projection.size)
        self.history: list[Iteration] = []
        self.report: Callable[[Iteration], None] | None = None
        self.running, self.stuck, self.size = 0, False, np.inf
        self._expected, self._clock = np.inf, time.perf_counter()

    def approach(self, target: Pick, weights: Pick, tol: float) -> None:
        """Move to the weighted least-squares fit of ``target``, as a start."""
        self.blocks.run(_aim, target, weights)
        self.projection.reweigh()
        beta, coef = self.projection.regress(tol)
        self.blocks.run(_place, beta, coef)
        self.beta, self.coef = self.beta + beta, self.coef + coef

    def begin(self, sweeps: int = 0, deviance: bool = True) -> None:
        """Evaluate the loss afresh, as at the start or after it or the weights have changed."""
        self._evaluate()
        if not np.isfinite(self.value):
            raise DataError(
                "The likelihood is not finite at the starting values. Check start_params and the link, and "
                "that the offset is on the scale of the link: a quantity such as population belongs in exposure."
            )
        self.least = self.blocks.total(_saturated, self.loss) if deviance else 0.0
        self._observed = None
        self._balance(sweeps)

    def _evaluate(self) -> None:
        self.value, self.scale = add(
            self.blocks.run(
                lambda block, loss: _settle(block, loss, block.eta.copy() if loss.proportional else block.eta),
                self.loss,
            )
        )

    def _balance(self, sweeps: int) -> None:
        """Match each effect's means to its outcomes in turn. This mends levels that are far off, however light."""
        layout = self.blocks.layout
        if not (self.loss.proportional and layout.constants and sweeps) or layout.sloped and not layout.lead_constant:
            return
        if self._observed is None:
            self._observed = self.blocks.total(lambda block: block.kernels.tally(block.times_prior(block.y)))
        order, moved = layout.constants * sweeps, np.zeros(layout.size)
        expected = self.blocks.total(lambda block, k: block.kernels.tally(block.times_prior(block.mean), k), order[0])
        for k, following in zip(order, [*order[1:], None]):
            with np.errstate(over="ignore", invalid="ignore"):
                ratio = self._observed * reciprocal(expected)
            ratio[~((ratio > 0) & (ratio < np.inf))] = 1.0
            moved += np.log(ratio)
            if following is not None:
                expected = add(self.blocks.run(_rescale, k, ratio, layout.lead_constant and following <= k, following))
        self.value, self.scale = add(self.blocks.run(_shift, self.loss, moved))
        self.coef = self.coef + moved

    def linearise(self) -> None:
        """Set the scores and the weights at the current point."""
        self.blocks.run(_linearise, self.loss)
        self.projection.reweigh()

    def direct(self, tol: float) -> None:
        """Solve for the step."""
        self._move = self.projection.regress(tol, self.loss.reach)
        sizes, rooms, running = zip(*self.blocks.run(_direct, self.loss, *self._move, self.watch))
        self.size, self._room = float(np.max(sizes)), float(np.min(rooms))
        # Early on, many rows move outward. Only those that go on once the others have settled are running.
        if self.size < 1e-4:
            self.running = max(self.running, sum(running))
        self._outward = sum(running) > 0

    def advance(self) -> float:
        """Take the longest share of the step that does not raise the loss, and return that share."""
        length, limit = self._room, self.value + 1e-13 * self.scale
        for _ in range(self.control.max_halvings + 1):
            value, scale = add(self.blocks.run(_try, self.loss, length))
            if -np.inf < value <= limit or self.size * length < 1e-4 and np.isfinite(value):
                break
            length *= self.control.step_factor
        else:
            self.blocks.run(lambda block: setattr(block, "eta", block.work))
            self._evaluate()
            self.stuck = True
            return 0.0
        self.value, self.scale = value, scale
        self.beta, self.coef = self.beta + length * self._move[0], self.coef + length * self._move[1]
        return length

    def _inner_tol(self, tol: float) -> float:
        """An error below the next step's own is wasted, and so is one far below ``tol``."""
        settings = self.projection.settings
        if self.loss.quadratic or not self.control.tighten:
            return settings.tol
        wanted = max(0.1 * self._expected, 0.1 * tol / max(self._expected, 1e-300))
        return max(min(wanted, settings.start_tol), settings.tol)

    def run(self, maxiter: int, tol: float) -> bool:
        """Iterate; returns whether the stopping rule was met."""
        streak = 0
        for _ in range(maxiter):
            inner, before, spent = self._inner_tol(tol), self.value, self.projection.iterations
            self.linearise()
            self.direct(inner)
            length = self.advance()
            if self.size > 2 and not self.stuck:
                self._balance(1)
            self._expected = self.size * max(self.size / 2, inner)
            deviance, seconds = max(2 * (self.value - self.least), 0.0), time.perf_counter() - self._clock
            self.history.append(Iteration(deviance, self.size, length, self.projection.iterations - spent, seconds))
            if self.report:
                self.report(self.history[-1])
            if self.stuck:
                return False
            if self.loss.quadratic:
                # A solve is accurate relative to what it explains, so a nearly perfect fit is refined once.
                met = self.value > 1e-4 * before or len(self.history) > 1
            elif self.control.stop == "deviance":
                met = 2 * abs(before - self.value) <= tol * (0.1 + deviance)
            else:
                # A full step on an exact Hessian leaves an error of its own square, and that of its solve.
                left = self.size * max(self.size, 3 * inner) if self.loss.exact and length == 1 else self.size
                met = min(self.size, left) <= tol
            streak = streak + 1 if met else 0
            if streak >= self.control.min_ok:
                self.running = max(self.running, int(self._outward and self.control.stop == "deviance"))
                return not self.projection.capped
        return False
