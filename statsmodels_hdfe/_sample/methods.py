"""ppmlhdfe's methods (Correia, Guimarães and Zylkin, 2019), which are quick to explain and can each miss rows."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from .. import _progress
from .._kernels import WeightedKernels
from .._solver.blocks import Block
from .._solver.losses import Binomial, Loss
from .._solver.newton import OUTWARD, SETTLED
from .._solver.per_block import add
from .._solver.point import Point
from .._solver.projection import fitted
from .._solver.start import begin
from .._typing import Array
from ..exceptions import HDFEError
from ..settings import FitControl, Separation
from .null_space import null_span
from .peel import peel
from .search import confirm, outward
from .simplex import cut_regressors
from .workspace import Workspace

T = TypeVar("T")

# Interior rows weigh this much more than the others, which holds their fitted values near zero.
_HEAVY = 1e6
# With acceleration, the weight of a row that stays negative grows by this factor an iteration.
_ACCELERATION = 4
# The tolerance of the rectifier's regressions, and the most rounds in which its result is checked.
_RELU_TOL, _RELU_ROUNDS = 1e-11, 20
# The fit behind "mu": its most steps and its tolerance. Below this log mean of a positive row, the threshold falls too.
_MU_MAXITER, _MU_TOL, _MU_SMALL = 200, 1e-8, -5


def _set(value: T | None) -> T:
    """An option of a method that was chosen, which the settings have filled in."""
    assert value is not None
    return value


def _simplex(work: Workspace, settings: Separation) -> str | None:
    interior = work.on_interior()
    weighted, relations = interior.weighted, work.reduce(interior)[1]
    null = null_span(work, weighted, relations, _set(settings.simplex_tol))
    if null is None:
        return "too many regressors vanish on the positive rows for the simplex method"
    if len(null.span) and not cut_regressors(work, null.span.x, null.error, settings.simplex_maxiter):
        return f"the simplex method stopped at simplex_maxiter={settings.simplex_maxiter}"
    return None


class _ReluCounts(NamedTuple):
    """Fitted values that are positive and negative, boundary rows without a positive residual, and the squares."""

    positive: float
    negative: float
    unproved: float
    squares: float


@dataclass(frozen=True)
class _Rectifier:
    """One block's state: what is regressed, the weights, and the rows whose last fitted value was negative."""

    target: Array
    weights: Array
    negative: Array

    @classmethod
    def start(cls, side: Array) -> _Rectifier:
        return cls(side.astype(float), np.where(side == 0, _HEAVY, 1.0), np.zeros(len(side), bool))

    def weigh(self, block: Block) -> WeightedKernels:
        return block.kernels.weighted(self.weights)

    def score(self) -> Array:
        return self.weights * self.target

    def rectify(self, side: Array, fit: Array, settings: Separation) -> tuple[_Rectifier, tuple[Array, float]]:
        """The next state, with the counts and the least fitted value."""
        zero, weights = _set(settings.relu_zero_tol), self.weights
        z = side * np.where(np.abs(fit) < zero, 0.0, fit)
        residual, negative = side * self.target - z, z < -_set(settings.relu_tol)
        counts = [(z > 0).sum(), negative.sum(), ((residual <= zero) & (side != 0)).sum(), residual @ residual]
        if settings.relu_accelerate:
            weights = np.where(negative & self.negative, np.minimum(_ACCELERATION * weights, _HEAVY), weights)
        return _Rectifier(side * np.maximum(z, 0), weights, negative), (np.array(counts), np.min(z, initial=0))


def _relu(work: Workspace, settings: Separation, log: list[dict[str, float]]) -> str | None:
    """The iterative rectifier: regress an indicator of the zeros, clip the fit at zero, and repeat."""
    projection = work.on_all_rows()
    columns, state = work.reduce(projection)[0], work.side.map(_Rectifier.start)
    for iteration in range(1, _set(settings.relu_maxiter) + 1):
        if iteration == 1 or settings.relu_accelerate:
            projection.reweigh(state.map(_Rectifier.weigh, work.blocks))
        score = state.map(_Rectifier.score)
        fit = projection.weighted.map(
            fitted, columns.values, score, projection.regress(columns.values, score, _RELU_TOL)
        )
        state, reports = state.map_and_ask(_Rectifier.rectify, work.side, fit, settings)
        counts, least = _ReluCounts(*add(sums for sums, _ in reports)), min(least for _, least in reports)
        log.append(
            dict(positive=int(counts.positive), negative=int(counts.negative), least=least, squares=counts.squares)
        )
        if settings.relu_trace:
            _progress.erase()
            print(f"ReLU {iteration:3d}  " + "  ".join(f"{name} {value:.6g}" for name, value in log[-1].items()))
        if not counts.unproved:  # Residuals that are positive on every zero prove that none is separated.
            return None
        if not counts.negative:
            suspects = work.side.map(outward, fit, settings.relu_tol)
            if suspects.total(np.count_nonzero) and (
                found := confirm(work, work.span(columns), fit, suspects, _RELU_ROUNDS)
            ):
                work.drop(found.flagged)
            return None
    problem = f"the ReLU method stopped at relu_maxiter={settings.relu_maxiter}"
    if settings.relu_strict:
        raise HDFEError(f"Separation is undecided: {problem}. Raise it, or use separation='exact'.")
    return problem


def _vanishing(side: Array, point: Point, limit: float) -> Array:
    return (side != 0) & (point.eta < limit)


def _falling(side: Array, point: Point, before: Point, limit: float) -> int:
    return int(np.sum((side * (point.eta - before.eta) > OUTWARD) & ~_vanishing(side, point, limit)))


def _mu(work: Workspace, settings: Separation, loss: Loss) -> str | None:
    """Fit, and call separated the zeros whose means become tiny."""
    if isinstance(loss, Binomial):
        raise HDFEError("The separation method 'mu' is for counts. Use separation='exact' for a binary outcome.")
    projection, rows = work.on_all_rows(), work.blocks.count
    columns = work.reduce(projection)[0]
    total, squares = work.blocks.total(lambda block: (block.y.sum(), block.y @ block.y))
    unit = np.log(np.sqrt(max(squares / rows - (total / rows) ** 2, 0)) or 1.0)
    newton = begin(projection, columns.values, len(columns), loss, FitControl(), watch=True)
    for _ in range(_MU_MAXITER):
        before = newton.point
        newton.run(1, _MU_TOL)
        lowest = (
            min(work.side.ask(lambda side, point: np.min(point.eta[side == 0], initial=np.inf), newton.point)) - unit
        )
        limit = unit + np.log(_set(settings.mu_tol)) + min(lowest - _MU_SMALL, 0)
        if newton.stuck or newton.size < SETTLED and not work.side.total(_falling, newton.point, before, limit):
            work.drop(work.side.map(_vanishing, newton.point, limit))
            break
    return "the fit behind the method 'mu' did not converge" if newton.size >= SETTLED else None


def run_methods(
    work: Workspace, settings: Separation, loss: Loss, singletons: bool, log: list[dict[str, float]]
) -> str | None:
    """Run the chosen methods in order. Returns what stopped one of them short, if anything."""
    problem, fe = None, "fe" in settings.methods
    peel(work, fe, singletons)
    for method in settings.methods[fe:]:
        if not work.side.total(np.count_nonzero):
            break
        if method == "relu":
            problem = _relu(work, settings, log) or problem
        else:
            problem = (_simplex(work, settings) if method == "simplex" else _mu(work, settings, loss)) or problem
        work.reduced = None
        peel(work, fe, singletons)
    return problem
