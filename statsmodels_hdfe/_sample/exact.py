"""The exact check: the cheap arguments first, and the search only for what they leave open."""

from __future__ import annotations

import numpy as np

from .._solver.blocks import Block, add
from .._solver.columns import Columns
from .._solver.projection import Projection
from .._typing import Array
from .graph import active_levels, cut_pairs
from .peel import peel
from .rank import Workspace, weigh_all
from .search import Span, search
from .simplex import cut_regressors

# A random null vector is of size 1 where it is not zero.
_VANISHED = 1e-7


def _probe(block: Block, coef: Array) -> Array:
    """A random combination of the effects."""
    kernels, column = block.kernels, block.kernels.gather(coef)
    random = np.random.default_rng(len(block.rows))
    for basis in [1.0] if kernels.basis is None else kernels.basis:
        column = column + basis * kernels.spread(random.uniform(-1, 1, len(kernels.lengths)))
    return column[None]


def _left_over(block: Block, coef: Array) -> float:
    return np.max(np.abs(block.kernels.center(_probe(block, coef)[0])), initial=0)


def _effects_settled(work: Workspace, paired: bool) -> bool:
    """Whether the effects alone separate nothing: either they are rigid, or only a pair that was cut can move.

    They are rigid if a random combination that vanishes on the interior rows vanishes on all rows.
    """
    blocks, layout, projection = work.blocks, work.blocks.layout, work.projection
    if layout.lead is None or paired and len(layout.terms) < 2:
        return True
    coef = np.random.default_rng(0).uniform(-1, 1, layout.size)
    null = coef - projection.effects(lambda block: _probe(block, coef), 1, 1e-10)[0]
    if projection.capped:
        return False
    if max(blocks.ask(_left_over, null)) < _VANISHED:
        return True
    if not paired:
        return False
    active = active_levels(blocks)
    return sum(np.ptp(null[term.span][active[term.span]]) > _VANISHED for term in layout.terms) < 2


def _extremes(block: Block) -> Array:
    return np.array([np.max(np.abs(x), axis=1, initial=0) for x in (block.x[:, block.side == 0], block.x)])


def _clean(block: Block, threshold: Array, scale: Array) -> None:
    block.x = np.where((np.abs(block.x) > threshold[:, None]) & (block.side != 0), block.x, 0.0) * scale[:, None]


def null_span(work: Workspace, independent: Array, least: float = 0.0) -> tuple[Span, Array]:
    """Leave on the blocks the combinations of regressors that vanish on interior rows but add to the effects.

    No other regressor can enter a certificate. Each is scaled to a largest entry of 1, and entries within rounding
    error, or below ``least``, become zero. Also returns the error of the entries.
    """
    blocks, columns = work.blocks, work.columns
    columns.select(blocks, ~independent)
    if not len(columns):
        return Span(work.projection, np.zeros(0), np.zeros(0)), np.zeros(0)
    noise, scale = np.abs(columns.transform) @ work.noise(), np.abs(columns.transform) @ work.scale()
    trial = blocks.fork()
    trial.run(weigh_all)
    projection = Projection(trial, work.projection.settings, work.projection.preconditioner.rung)
    projection.reweigh()
    useful = Columns(len(columns), projection.size).reduce(projection, scale, lambda: noise)
    columns.select(blocks, useful)
    noise, scale = noise[useful], scale[useful]
    error, largest = np.max(blocks.ask(_extremes), axis=0)
    blocks.run(_clean, np.maximum(np.maximum(4 * error, noise / np.sqrt(work.rows)), least * largest), 1 / largest)
    return Span(work.projection, scale / largest, noise / largest), 4 * error / largest


def _boundary(block: Block) -> Array:
    return np.array([len(block.rows), (block.side < 0).sum(), (block.side > 0).sum()])


def exact(work: Workspace, singletons: bool) -> tuple[bool, bool]:
    """Drop every separated row.

    Returns whether that is proved, and whether the blocks are left with all regressors, demeaned and independent.
    """
    blocks, layout = work.blocks, work.blocks.layout
    while True:
        peel(blocks, True, singletons)
        rows, lower, upper = add(blocks.ask(_boundary))
        if not (rows and lower + upper):
            return True, False
        paired = layout.lead_constant and not (lower and upper)
        if paired and cut_pairs(blocks, active_levels(blocks)):
            peel(blocks, True, singletons)
            if not blocks.count():
                return True, False
        independent = work.reduce(interior=True)
        solved = not work.projection.capped
        if independent.all():
            if _effects_settled(work, paired and not layout.sloped):
                return solved, True
            # The search needs no regressor, so they wait on the rows that remain.
            blocks.run(Block.park)
            verdict = search(Span(work.projection, np.zeros(0), np.zeros(0)))
            blocks.run(Block.unpark)
            if verdict is not False:
                peel(blocks, True, singletons)
                return solved and bool(verdict), True
            continue
        rigid = _effects_settled(work, False)
        span, error = null_span(work, independent)
        before = blocks.count()
        complete = not len(error) or cut_regressors(blocks, error)
        if rigid and complete:
            verdict = True
        else:
            verdict = search(span) if blocks.count() == before else False
        if verdict is not False:
            peel(blocks, True, singletons)
            return solved and bool(verdict), False
