"""Newton's method on a barrier, which ends in a certificate of separation or in a proof that there is none.

Interior rows have the loss eta² / 2. A boundary row, at distance t = side * eta, has a loss that falls like -log t.
The Newton step δ turns each row's score s into s - wδ, and these balance every column. If they all keep their sign,
no certificate exists. A separated row instead doubles its t at each step, and keeps none of its score.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._solver.blocks import Block, Blocks, add
from .._solver.columns import Columns
from .._solver.losses import Loss
from .._solver.newton import Newton, fitted
from .._solver.projection import Projection
from .._typing import Array
from ..settings import FitControl
from .peel import discard
from .simplex import solve_sparse

_MAXITER = 40
# A row that keeps less than this share of its score is a suspect; a proof needs every row to keep the second.
_SUSPECT, _PROOF = 0.25, 0.1


class Barrier(Loss):
    """The loss above, with each row's side as y. Its "mean" is sqrt(eta² + 4)."""

    stride = reach = np.inf

    def mean(self, eta: Array) -> Array:
        return np.sqrt(eta * eta + 4)

    def value(self, y: Array, eta: Array, mean: Array) -> Array:
        t = y * eta
        score = 2 / (mean + t)
        edge = y * y
        return (1 - edge) * eta * eta / 2 + edge * np.log(score) - t * score / 2

    def derivatives(self, y: Array, eta: Array, mean: Array) -> tuple[Array, Array]:
        score = 2 / (mean + y * eta)
        inside = 1 - y * y
        return y * score - inside * eta, np.maximum(inside, score / mean)

    def room(self, y: Array, eta: Array, step: Array) -> float:
        return 1.0


@dataclass(frozen=True)
class Span:
    """The columns that a certificate may use: the effects, and the blocks' regressors with their norms and noise."""

    projection: Projection
    scale: Array
    noise: Array

    @property
    def blocks(self) -> Blocks:
        return self.projection.blocks


def _open(block: Block) -> None:
    block.note(searched=True)
    block.y, block.prior, block.eta = block.side.astype(float), None, np.zeros(len(block.rows))


def _suspect(block: Block) -> Array:
    kept = 1 - block.y * block.step / block.mean
    block.note(suspects=kept < _SUSPECT)
    return np.array([(kept < _PROOF).sum(), block.notes["suspects"].sum(), (kept < 0.75).sum()])


def suspect_outward(block: Block, least: float) -> int:
    """Suspect the boundary rows whose step goes outward by more than ``least``."""
    block.note(suspects=(block.side != 0) & (block.side * block.step > least))
    return int(block.notes["suspects"].sum())


def _hold_others(block: Block) -> None:
    block.weigh(1.0 - block.notes["suspects"])
    block.score = block.kernels.weights * block.step


def _remainder(block: Block, beta: Array, coef: Array) -> tuple[float, float]:
    z, suspects = block.step - fitted(block, beta, coef), block.notes["suspects"]
    block.note(certificate=z)
    return np.max(np.abs(z[~suspects]), initial=0), np.max(np.abs(block.step[suspects]), initial=0)


def _acquit(block: Block, error: float, margin: float) -> Array:
    """Clear the suspects whose remainder has the wrong sign, and flag those where it clearly has the right one."""
    z, suspects = block.side * block.notes["certificate"], block.notes["suspects"]
    flagged = suspects & (z > np.maximum(margin * error, 0.01 * np.abs(block.step)))
    wrong = suspects & (z < -error)
    block.note(suspects=suspects & ~wrong, flagged=flagged)
    return np.array([wrong.sum(), flagged.sum()])


def confirm(span: Span, rounds: int = 4, margin: float = 1e3) -> tuple[int, bool]:
    """Turn the blocks' step into a checked certificate on some of the suspects.

    Returns how many rows it flags, and whether the regressors are independent without them.
    """
    blocks, count = span.blocks, len(span.scale)
    for _ in range(rounds):
        blocks.run(_hold_others)
        trial = blocks.fork() if count else blocks
        projection = Projection(trial, span.projection.settings, span.projection.preconditioner.rung)
        projection.reweigh()
        columns = Columns(count, projection.size)
        if count:
            columns.select(trial, columns.reduce(projection, span.scale, lambda: span.noise))
        move = columns.back(*projection.regress(1e-12))
        error, size = np.max(blocks.run(_remainder, *move), axis=0)
        if projection.capped or not error <= 1e-5 * size:
            break
        wrong, flagged = add(blocks.run(_acquit, max(10 * error, 1e-13 * margin * size), margin))
        if not wrong:
            return int(flagged), len(columns) == count
    return 0, False


def drop_flagged(block: Block) -> int:
    """Drop the rows that :func:`confirm` flagged."""
    return discard(block, block.notes["flagged"])


def _newton(span: Span) -> Newton:
    span.blocks.run(_open)
    newton = Newton(span.projection, Barrier(), len(span.scale), FitControl())
    newton.begin(deviance=False)
    return newton


def search(span: Span) -> bool | None:
    """Drop separated rows. True: nothing more is separated. False: rows went, so look again. None: undecided."""
    blocks, newton, before = span.blocks, _newton(span), -1
    for iteration in range(_MAXITER):
        newton.linearise()
        newton.direct(1e-2)
        failing, suspects, unsettled = add(blocks.run(_suspect))
        if not failing:
            newton.direct(1e-8)
            failing, suspects, unsettled = add(blocks.run(_suspect))
            if not failing and not span.projection.capped:
                return True
        ripe = suspects and (suspects in (unsettled, before) or iteration % 4 == 3 and iteration > 8)
        before = suspects
        if not newton.advance():
            break
        flagged, independent = confirm(span) if ripe else (0, True)
        if flagged:
            blocks.run(drop_flagged)
            if not independent:
                return False
            newton.begin(deviance=False)
    found = solve_sparse(blocks)
    if found is False:
        return True
    if found and sum(blocks.run(suspect_outward, 0.5)) and confirm(span, margin=2)[0]:
        blocks.run(drop_flagged)
        return False
    return None


def certify(span: Span) -> bool:
    """Look for one certificate on all boundary rows, and leave it in the blocks' notes."""
    blocks, newton = span.blocks, _newton(span)
    wanted = blocks.total(lambda block: np.count_nonzero(block.side))

    def holds() -> bool:
        return sum(blocks.run(suspect_outward, 0.0)) == wanted and confirm(span, 1, margin=2)[0] == wanted

    for _ in range(_MAXITER):
        newton.linearise()
        newton.direct(1e-6)
        if not newton.advance():
            break
        if holds():
            return True
    return bool(solve_sparse(blocks)) and holds()
