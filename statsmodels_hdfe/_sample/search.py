"""Newton's method on a barrier, which ends in a certificate of separation or in a proof that there is none.

Interior rows have the loss η² / 2. A boundary row, at the distance t = side * η, has a loss that falls like -log t.
The Newton step δ turns each row's score s into s - wδ, and these balance every column. If they all keep their sign,
no certificate exists, by Stiemke's lemma. A separated row instead doubles its t at each step, and keeps none of its
score.
"""

from __future__ import annotations

import enum
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._kernels import WeightedKernels
from .._kernels.elementary import larger, log
from .._kernels.vectors import largest
from .._solver.blocks import Block
from .._solver.columns import Columns
from .._solver.losses import Loss
from .._solver.newton import Newton, Start, Step
from .._solver.per_block import PerBlock, add
from .._solver.point import Point
from .._solver.projection import Fit, Projection, fitted
from .._solver.working import Working
from .._typing import Array
from .collinearity import Span, reduce
from .simplex import Program, solve_sparse
from .workspace import Workspace

# A separated row doubles its distance at each step, so beyond this many the linear program is the better bet.
_MAXITER = 40
# The shares of its score that a row keeps: a proof needs every row to keep the first, a row below the second is a
# suspect, and one above the third has settled.
_PROOF, _SUSPECT, _SETTLED = 0.1, 0.25, 0.75
# The tolerances of a step that only moves on, of one that may be a certificate, of a proof, and of a check.
_STEP_TOL, _CANDIDATE_TOL, _PROOF_TOL, _CERTIFICATE_TOL = 1e-2, 1e-6, 1e-8, 1e-12
# Suspects are tried once they stand apart or stay the same, and from this step on also at every so many steps.
_TRY_FROM, _TRY_EVERY = 8, 4
# A certificate must vanish on the other rows to this share of its size. Its error is taken to be this multiple of what
# is left there, and at least the third share of its size times the margin.
_MISFIT, _ERROR_MULTIPLE, _LEAST_ERROR = 1e-5, 10, 1e-13
# A row is flagged if its certificate exceeds that error by a margin: the first for a step of the search, the second
# for a candidate that is known to be good. It must also keep the third share of the candidate.
_WIDE_MARGIN, _NARROW_MARGIN, _SURVIVING = 1e3, 2.0, 0.01
# The linear program's certificate is at least 1 on the separated rows and 0 elsewhere.
_PROGRAM_THRESHOLD = 0.5


class Verdict(enum.Enum):
    """How a step of the exact check has ended."""

    #: No row that remains is separated.
    PROVED = enum.auto()
    #: Rows were dropped, and the check must look again.
    AGAIN = enum.auto()
    #: Neither a certificate nor a proof could be checked.
    UNDECIDED = enum.auto()


def _barrier_point(y: Array, eta: Array) -> tuple[Array, Array]:
    mean, t, edge = np.sqrt(eta * eta + 4), y * eta, y * y
    score = 2 / (mean + t)
    return mean, (1 - edge) * eta * eta / 2 + edge * log(score) - t * score / 2


def _barrier_derivatives(y: Array, eta: Array) -> tuple[Array, Array]:
    mean, inside = np.sqrt(eta * eta + 4), 1 - y * y
    score = 2 / (mean + y * eta)
    return y * score - inside * eta, larger(score / mean, inside)


class Barrier(Loss):
    """The loss above, with each row's side as y. Its "mean" is m = sqrt(η² + 4).

    A boundary row has the score s = 2 / (m + t), which solves s² + ts = 1, and the loss log s - ts / 2.
    """

    formulas = _barrier_point, _barrier_derivatives

    @property
    def max_lead_step(self) -> float:
        return np.inf

    @property
    def max_effect_step(self) -> float:
        return np.inf

    def mean(self, eta: Array) -> Array:
        return np.sqrt(eta * eta + 4)

    def value(self, y: Array, eta: Array, mean: Array) -> Array:
        return _barrier_point(y, eta)[1]

    def derivatives(self, y: Array, eta: Array, mean: Array) -> tuple[Array, Array]:
        return _barrier_derivatives(y, eta)

    def safe_length(self, y: Array, eta: Array, step: Array) -> float:
        return 1.0


@dataclass(frozen=True)
class Confirmed:
    """A checked certificate.

    Attributes
    ----------
    certificate, flagged : PerBlock of ndarray
        Its values, with the sign of the rows' sides, and the rows that it shows to be separated.
    count : int
        How many those are.
    independent : bool
        Whether the span's columns are independent without the suspects.
    """

    certificate: PerBlock[Array]
    flagged: PerBlock[Array]
    count: int
    independent: bool


class _Tally(NamedTuple):
    """The rows that keep too little of their score for a proof, that are suspects, and that have not settled."""

    failing: int
    suspects: int
    unsettled: int


def _suspects(side: Array, point: Point, change: Array) -> tuple[Array, Array]:
    lost = side * change
    lost /= point.mean
    return lost > 1 - _SUSPECT, np.array([np.count_nonzero(lost > 1 - share) for share in (_PROOF, _SUSPECT, _SETTLED)])


def outward(side: Array, candidate: Array, least: float) -> Array:
    """The boundary rows that a candidate takes outward by more than ``least``."""
    return (side != 0) & (side * candidate > least)


def _weigh_others(block: Block, suspects: Array) -> WeightedKernels:
    return block.kernels.weighted(1.0 - suspects)


def _remainder(
    weighted: WeightedKernels, x: Working, score: Array, fit: Fit, candidate: Array, suspects: Array
) -> tuple[Array, tuple[float, float]]:
    z = candidate - fitted(weighted, x, score, fit)
    return z, (largest(z[~suspects]), largest(candidate[suspects]))


def _flag(side: Array, z: Array, candidate: Array, suspects: Array, error: float, margin: float) -> tuple[Array, Array]:
    """The suspects whose remainder clearly has the right sign; and how many do, and how many have the wrong one."""
    flagged = suspects & (side * z > np.maximum(margin * error, _SURVIVING * np.abs(candidate)))
    return flagged, np.array([flagged.sum(), (suspects & (side * z < -error)).sum()])


def confirm(
    work: Workspace,
    span: Span,
    candidate: PerBlock[Array],
    suspects: PerBlock[Array],
    rounds: int = 4,
    margin: float = _WIDE_MARGIN,
) -> Confirmed | None:
    """Turn a candidate in the span into a checked certificate on some of the suspects.

    Its fit on all other rows is taken off, so that it vanishes on them. Suspects on which it then has the wrong sign
    are cleared, for at most so many ``rounds``.
    """
    for _ in range(rounds):
        projection = Projection(work.blocks, work.projection().settings, work.stage)
        projection.reweigh(work.blocks.map(_weigh_others, suspects))
        columns = Columns(span.x.map(lambda x: x), span.is_sparse, projection.size)
        if len(span):
            reduce(columns, projection, span.scale, lambda: span.noise)
        score = candidate.map(lambda values, own: values * ~own, suspects)
        fit = columns.as_given(projection.regress(columns.values, score, _CERTIFICATE_TOL))
        z, sizes = projection.weighted.map_and_ask(_remainder, span.x, score, fit, candidate, suspects)
        misfit, size = np.max(sizes, axis=0)
        if projection.capped or not misfit <= _MISFIT * size:
            return None
        error = max(_ERROR_MULTIPLE * misfit, _LEAST_ERROR * margin * size)
        flagged, counts = work.side.map_and_ask(_flag, z, candidate, suspects, error, margin)
        count, wrong = add(counts)
        if not wrong:
            return Confirmed(z, flagged, int(count), len(columns) == len(span)) if count else None
        suspects = suspects.map(lambda own, side, values, least: own & (side * values >= least), work.side, z, -error)
    return None


def _newton(work: Workspace, span: Span, eta: PerBlock[Array] | None = None) -> Newton:
    """The iteration on the barrier, from ``eta`` or from zero."""
    projection, blocks = work.projection(), work.blocks
    eta = work.side.map(lambda side: np.zeros(len(side))) if eta is None else eta
    sides = blocks.replaced(blocks.map(lambda block, side: replace(block, y=side.astype(float), prior=None), work.side))
    start = Start(eta, Fit(np.zeros(len(span)), np.zeros(projection.size)))
    return Newton(sides, projection, span.x, Barrier(), start)


def _examine(
    work: Workspace, newton: Newton, score: PerBlock[Array], tol: float
) -> tuple[Step, PerBlock[Array], _Tally]:
    step = newton.solve_step(score, tol)
    suspects, counts = work.side.map_and_ask(_suspects, newton.point, step.change)
    return step, suspects, _Tally(*add(counts))


def search(work: Workspace, span: Span) -> Verdict:
    """Drop the rows that the effects and the span's columns separate."""
    newton, before = _newton(work, span), -1
    for iteration in range(_MAXITER):
        score = newton.linearise()
        step, suspects, tally = _examine(work, newton, score, _STEP_TOL)
        if not tally.failing:
            step, suspects, tally = _examine(work, newton, score, _PROOF_TOL)
            if not tally.failing and not newton.projection.capped:
                return Verdict.PROVED
        overdue = iteration > _TRY_FROM and iteration % _TRY_EVERY == _TRY_EVERY - 1
        ripe, before = tally.suspects and (tally.suspects in (tally.unsettled, before) or overdue), tally.suspects
        if not newton.line_search(step):
            break
        found = confirm(work, span, step.change, suspects) if ripe else None
        if found:
            keep = found.flagged.map(np.logical_not)
            work.keep(keep)
            if not found.independent:
                return Verdict.AGAIN
            span = span.on_rows(keep)
            newton = _newton(work, span, keep.map(np.compress, newton.eta))
    program = solve_sparse(Program(work.blocks, work.side, span.x))
    if program is None or program.certificate is None:
        return Verdict.UNDECIDED if program is None else Verdict.PROVED
    suspects = work.side.map(outward, program.certificate, _PROGRAM_THRESHOLD)
    found = confirm(work, span, program.certificate, suspects, margin=_NARROW_MARGIN)
    return Verdict.AGAIN if found and work.drop(found.flagged) else Verdict.UNDECIDED


def certify(work: Workspace, span: Span) -> PerBlock[Array] | None:
    """One certificate for all boundary rows, with the sign of their sides, if one is found."""
    newton, wanted = _newton(work, span), work.side.total(np.count_nonzero)

    def checked(candidate: PerBlock[Array]) -> PerBlock[Array] | None:
        suspects = work.side.map(outward, candidate, 0.0)
        complete = suspects.total(np.count_nonzero) == wanted
        found = confirm(work, span, candidate, suspects, 1, _NARROW_MARGIN) if complete else None
        return found.certificate if found and found.count == wanted else None

    for _ in range(_MAXITER):
        step = newton.solve_step(newton.linearise(), _CANDIDATE_TOL)
        if not newton.line_search(step):
            break
        if certificate := checked(step.change):
            return certificate
    program = solve_sparse(Program(work.blocks, work.side, span.x))
    return None if program is None or program.certificate is None else checked(program.certificate)
