"""The exact check: the cheap arguments first, and the search only for what they leave open."""

from __future__ import annotations

from functools import partial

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
_VANISHED = 1e-6


def _probe(block: Block, coef: Array) -> Array:
    """A random combination of the effects."""
    kernels, column = block.kernels, block.kernels.gather(coef)
    random = np.random.default_rng(len(block.rows))
    # A plain lead effect is fixed by the rest wherever a level has an interior row.
    for basis in kernels.basis if kernels.basis is not None else [] if kernels.inverse.all() else [1.0]:
        column = column + basis * kernels.spread(random.uniform(-1, 1, len(kernels.lengths)))
    return column[None]


def _left_over(block: Block, coef: Array) -> float:
    return np.max(np.abs(block.kernels.center(_probe(block, coef)[0])), initial=0)


def _probe_effects(work: Workspace, paired: bool) -> tuple[bool, bool, bool]:
    """Whether the effects are rigid, whether they alone separate nothing, and whether they were easy to solve.

    They are rigid if a random combination that vanishes on the interior rows vanishes on all rows. They also separate
    nothing if only a pair that was cut can move.
    """
    blocks, layout, projection = work.blocks, work.blocks.layout, work.projection
    if layout.lead is None or paired and not layout.terms:
        return True, True, True
    if paired and len(layout.terms) == 1:
        return False, True, False
    null, easy = np.random.default_rng(0).uniform(-1, 1, layout.size), True
    for tol in (1e-8, 1e-4):
        null = null - projection.effects(partial(_probe, coef=null), 1, tol)[0]
        easy &= projection.counts[0] <= 40
        if projection.capped:
            return False, False, False
        left = max(blocks.ask(_left_over, null))
        if left < _VANISHED:
            return True, True, easy
        if left > 1e-2:
            break
    active = active_levels(blocks)
    moving = sum(np.ptp(null[term.span][active[term.span]]) > _VANISHED for term in layout.terms) if paired else 2
    return False, bool(moving < 2), easy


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
    return np.array([len(block.rows), (block.side < 0).sum(), (block.side > 0).sum(), len(block.levels)])


def _search_all(work: Workspace) -> tuple[bool | None, bool]:
    """Search on all regressors. Also returns whether they are independent on the rows that are left."""
    work.keep_independent()
    verdict = search(work.span()) if not work.projection.capped else None
    return verdict, len(work.columns) == len(work.indices)


def _probe_first(work: Workspace, paired: bool) -> tuple[bool | None, bool]:
    """Find what vanishes on the interior rows, and search only that. Returns as :func:`_search_all` does."""
    blocks = work.blocks
    work.weigh(interior=True)
    rigid, settled, easy = _probe_effects(work, paired)
    independent = work.reduce(None, easy)
    if work.projection.capped:
        return None, False
    if independent.all():
        if settled:
            return True, True
        blocks.run(Block.park)
        verdict = search(Span(work.projection, np.zeros(0), np.zeros(0)))
        blocks.run(Block.unpark)
        return verdict, True
    (span, error), before = null_span(work, independent), blocks.count()
    complete = not len(error) or cut_regressors(blocks, error)
    if rigid and complete or settled and not len(error):
        return True, False
    return search(span) if blocks.count() == before else False, False


def exact(work: Workspace, singletons: bool) -> tuple[bool, bool]:
    """Drop every separated row.

    Returns whether that is proved, and whether the blocks are left with all regressors, demeaned and independent.
    """
    blocks, layout, direct = work.blocks, work.blocks.layout, True
    while True:
        peel(blocks, True, singletons)
        rows, lower, upper, groups = add(blocks.ask(_boundary))
        if not (rows and lower + upper):
            return True, False
        paired, active = layout.lead_constant and not (lower and upper), active_levels(blocks)
        if paired and cut_pairs(blocks, active):
            peel(blocks, True, singletons)
            if not blocks.count():
                return True, False
        # With few interior rows nearly everything vanishes on them, and that is slow to find out.
        direct &= layout.lead is not None and rows - lower - upper < 2 * (groups + active.sum())
        before = blocks.count()
        verdict, ready = _search_all(work) if direct else _probe_first(work, paired and not layout.sloped)
        if verdict or verdict is None and not direct:
            if blocks.count() < before:
                peel(blocks, True, singletons)
            return bool(verdict), ready
        direct = False
