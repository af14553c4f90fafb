"""What vanishes on the interior rows: a random such combination of the effects, and all those of the regressors.

Only these can make a certificate, and usually there are none that do not vanish on the boundary rows as well.
"""

from __future__ import annotations

import enum
from dataclasses import dataclass

import numpy as np

from .._kernels import WeightedKernels
from .._kernels.vectors import largest
from .._solver.blocks import Block
from .._solver.columns import Columns
from .._solver.per_block import PerBlock
from .._solver.projection import Projection
from .._solver.working import Working
from .._typing import Array
from .collinearity import BATCH_CELLS, Relations, Span, reduce
from .graph import active_levels
from .single import Freedom
from .workspace import Workspace

# A random null vector is of size 1 where it is not zero, so below this it has vanished.
_VANISHED = 1e-6
# The tolerances of the probe's solve, and of a second one for what that left.
_PROBE_TOLS = (1e-8, 1e-4)
# Effects that the probe solves within this many iterations are well conditioned: conjugate gradients take about
# ten times the root of the condition number for eight digits, so that is below 100.
_EASY_ITERATIONS = 100
# The error of a combination's entries is taken to be this multiple of its largest one on the interior rows.
_ERROR_MULTIPLE = 4


class Rigidity(enum.Enum):
    """What the combinations of the effects that vanish on the interior rows do on the others."""

    #: They vanish there too.
    RIGID = enum.auto()
    #: They do not, but separate nothing without a regressor.
    HARMLESS = enum.auto()
    #: They may separate rows.
    OPEN = enum.auto()


@dataclass(frozen=True)
class Probe:
    """What a random combination of the effects has shown.

    Attributes
    ----------
    rigidity : Rigidity
        The verdict. It is wrong only if the combination is nearly zero by chance, about once in a million.
    easy : bool
        Whether the effects were quick to solve.
    null : ndarray or None
        The combination's coefficients, if it was solved for.
    """

    rigidity: Rigidity
    easy: bool = False
    null: Array | None = None


def left_over(weighted: WeightedKernels, coef: Array) -> Array:
    """What the lead effect leaves of a combination of the others."""
    return weighted.center(weighted.kernels.gather(coef))


def probe_effects(work: Workspace, interior: Projection, freedom: Freedom, paired: bool) -> Probe:
    """Project a random combination of the effects on those that vanish on the interior rows, and look at the others.

    ``paired`` says that whatever the lead effect separates with one other has been dropped.
    """
    layout = work.blocks.layout
    at_best = {Freedom.NONE: Rigidity.RIGID, Freedom.HARMLESS: Rigidity.HARMLESS, Freedom.OPEN: Rigidity.OPEN}[freedom]
    if not layout.terms:
        return Probe(at_best, True, np.zeros(0))
    if paired and len(layout.terms) == 1:
        return Probe(Rigidity.HARMLESS)
    # Where the lead effect is free, its own moves must not count as the others'.
    judge = interior.weighted if freedom is Freedom.NONE else work.blocks.map(Block.unweighted)
    null, easy = np.random.default_rng(0).uniform(-1, 1, layout.size), True
    for tol in _PROBE_TOLS:
        solved = interior.own_effects(null, tol)
        if solved.capped:
            return Probe(Rigidity.OPEN)
        null, easy = null - solved.coef[0], easy and bool(solved.counts[0] <= _EASY_ITERATIONS)
        if (
            max(judge.ask(lambda weighted, coef: largest(left_over(weighted, coef)), null)) < _VANISHED
            and freedom < Freedom.OPEN
        ):
            return Probe(at_best, easy, null)
        if paired:
            active = active_levels(work.blocks)
            if sum(np.ptp(null[term.span][active[term.span]]) > _VANISHED for term in layout.terms) < 2:
                return Probe(Rigidity.HARMLESS, easy, null)
    return Probe(Rigidity.OPEN, easy, null)


def _remainders(block: Block, weighted: WeightedKernels, indices: Array, slopes: Array, coef: Array) -> Working:
    x = block.regressors(indices)
    return Working(weighted.residuals(np.array([x.times(row) for row in slopes]), coef))


def _extremes(x: Working, side: Array) -> Array:
    """Each column's largest entry on the interior rows, and on all."""
    return np.array([np.max(np.abs(values), axis=1, initial=0) for values in (x.dense[:, side == 0], x.dense)])


def _cleaned(x: Working, side: Array, threshold: Array, scale: Array) -> Working:
    return Working(np.where((np.abs(x.dense) > threshold[:, None]) & (side != 0), x.dense, 0.0) * scale[:, None])


@dataclass(frozen=True)
class NullSpan:
    """The combinations of regressors that vanish on the interior rows but add to the effects, and their entries' error.

    Each is scaled to a largest entry of 1, and entries within that error are zero.
    """

    span: Span
    error: Array


def _values(
    work: Workspace, weighted: PerBlock[WeightedKernels], relations: Relations, chosen: Array
) -> PerBlock[Working]:
    return work.blocks.map(_remainders, weighted, work.indices, relations.slopes[chosen], relations.coef[chosen])


def failing(work: Workspace, weighted: PerBlock[WeightedKernels], relations: Relations) -> Array | None:
    """The positions of the relations that add something, on all the workspace's rows, to the effects and to each other.

    They were found on some of the rows, and ``weighted`` centres them. Returns None if sparse regressors make so many
    that they cannot be held as dense columns.
    """
    chosen, blocks = np.arange(len(relations)), work.blocks
    if not chosen.size:
        return chosen
    noise, scale = np.abs(relations.slopes) @ work.noise(), np.abs(relations.slopes) @ work.scale()
    batch = max(BATCH_CELLS // blocks.count, blocks.ask(lambda block: len(block.source.x.dense))[0], 1)
    parts = (_values(work, weighted, relations, part) for part in np.split(chosen, range(batch, len(chosen), batch)))
    sizes = np.concatenate([np.max(x.ask(_extremes, work.side), axis=0)[1] for x in parts])
    chosen = chosen[sizes > work.noise_per_row(noise)]
    if not 0 < len(chosen) <= batch:
        return None if chosen.size else chosen
    columns = Columns(_values(work, weighted, relations, chosen), np.zeros(len(chosen), bool), blocks.layout.size)
    return chosen[reduce(columns, work.on_all_rows(), scale[chosen], lambda: noise[chosen]).independent]


def null_span(
    work: Workspace, interior: PerBlock[WeightedKernels], relations: Relations, least: float = 0.0
) -> NullSpan | None:
    """The null span, from the relations on the interior rows; None as for :func:`failing`.

    Entries below the share ``least`` of their column's largest are zero too.
    """
    chosen = failing(work, interior, relations)
    if chosen is None or not chosen.size:
        return None if chosen is None else NullSpan(Span.empty(work.blocks), np.zeros(0))
    x, weights = _values(work, interior, relations, chosen), np.abs(relations.slopes[chosen])
    (inside, size), noise = np.max(x.ask(_extremes, work.side), axis=0), weights @ work.noise()
    threshold = np.max([_ERROR_MULTIPLE * inside, work.noise_per_row(noise), least * size], axis=0)
    x = x.map(_cleaned, work.side, threshold, 1 / size)
    span = Span(x, np.zeros(len(size), bool), weights @ work.scale() / size, noise / size)
    return NullSpan(span, _ERROR_MULTIPLE * inside / size)
