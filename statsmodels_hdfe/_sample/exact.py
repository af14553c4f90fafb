"""The exact check: the cheap arguments first, and the search only for what they leave open.

With A = [X, D, L], a row is separated if some z = Aγ is zero on all interior rows, has the sign of the side or zero on
all boundary rows, and is not zero on that row (Correia, Guimarães and Zylkin, 2019). Such a z is a *certificate*.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._solver.blocks import Block
from .._solver.per_block import add
from .._typing import Array
from .graph import active_levels, cut_pairs
from .moving import moving_part
from .null_space import Rigidity, null_span, probe_effects
from .peel import peel
from .search import Verdict, search
from .simplex import cut_regressors
from .single import Freedom, cut_sparse_columns, cut_within_lead
from .workspace import Workspace

# With fewer interior rows than this for each level, nearly everything vanishes on them, and that is slow to find out.
_SCARCE = 2


class _Census(NamedTuple):
    """The rows on the lower and on the upper boundary, the lead effect's levels, and the sparse regressors."""

    lower: int
    upper: int
    groups: int
    sparse: int


def _census(block: Block, side: Array) -> Array:
    lower, upper = np.count_nonzero(side < 0), np.count_nonzero(side > 0)
    return np.array([lower, upper, len(block.levels), block.source.x.is_sparse.sum()])


def _search_all(work: Workspace) -> Verdict:
    """Search on all regressors."""
    columns, relations = work.reduce(work.on_all_rows())
    return Verdict.UNDECIDED if relations.capped else search(work, work.span(columns))


def _probe_first(work: Workspace, freedom: Freedom, paired: bool) -> Verdict:
    """Find what vanishes on the interior rows, and search only that."""
    interior = work.on_interior()
    weighted, probe = interior.weighted, probe_effects(work, interior, freedom, paired)
    relations = work.reduce(interior, probe.easy)[1]
    if relations.capped:
        return Verdict.UNDECIDED
    null, before = null_span(work, weighted, relations), work.blocks.count
    if null is None:
        return _search_all(work)
    if not len(null.span):
        if probe.rigidity is not Rigidity.OPEN:
            return Verdict.PROVED
        moving = None if probe.null is None else moving_part(work, weighted, probe.null)
        if moving is None or exact(moving.work, singletons=False) is not Verdict.PROVED:
            return search(work, null.span)
        work.drop(moving.separated(work))
        return Verdict.PROVED
    if cut_regressors(work, null.span.x, null.error) and probe.rigidity is Rigidity.RIGID:
        return Verdict.PROVED
    return search(work, null.span) if work.blocks.count == before else Verdict.AGAIN


def exact(work: Workspace, singletons: bool) -> Verdict:
    """Drop every separated row, and the singletons if asked. The verdict is PROVED or UNDECIDED."""
    layout, may_search_all = work.blocks.layout, True
    while True:
        work.reduced = None
        peel(work, True, singletons)
        census = _Census(*add(work.blocks.ask(_census, work.side)))
        if not census.lower + census.upper:
            return Verdict.PROVED
        # If all boundary rows lie on one side, peeling has left an interior row in each level that has an intercept.
        anchored = layout.lead_constant and not (census.lower and census.upper)
        freedom = Freedom.NONE if layout.lead is None or anchored and not layout.sloped else cut_within_lead(work)
        if freedom is None or census.sparse and cut_sparse_columns(work):
            continue
        active, interior = active_levels(work.blocks), work.blocks.count - census.lower - census.upper
        if anchored and cut_pairs(work, active):
            if layout.sloped:
                continue
            peel(work, True, singletons)
            if not work.blocks.count:
                return Verdict.PROVED
        scarce = may_search_all and layout.lead is not None and interior < _SCARCE * (census.groups + active.sum())
        before = work.blocks.count
        verdict = _search_all(work) if scarce else _probe_first(work, freedom, anchored and not layout.sloped)
        if verdict is Verdict.PROVED or verdict is Verdict.UNDECIDED and not scarce:
            if work.blocks.count < before:
                peel(work, True, singletons)
            return verdict
        may_search_all = False
