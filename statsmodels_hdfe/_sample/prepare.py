"""The pre-pass: drop rows, and choose columns."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from .. import _progress
from .._solver.blocks import Block, Blocks
from .._solver.columns import Columns
from .._solver.losses import Loss
from .._solver.solution import Design
from .._typing import Array
from ..settings import FitControl, Separation
from .collinearity import Relations
from .exact import exact
from .methods import run_methods
from .null_space import failing
from .peel import peel
from .search import Verdict
from .workspace import Tolerance, Workspace

# A regressor is involved in a relation if its part is this share of the largest.
_INVOLVED = 1e-6


@dataclass
class Screening:
    """What became of the rows. ``problem`` says why the check is undecided, if it is."""

    separated: int = 0
    singletons: int = 0
    problem: str | None = None
    relu_log: list[dict[str, float]] = field(default_factory=list)


@dataclass
class Selection:
    """The regressors that can be estimated, why the others cannot, and which ones an omission changes in meaning."""

    kept: list[int]
    omitted: dict[int, str] = field(default_factory=dict)
    tainted: list[int] = field(default_factory=list)


def screen(
    blocks: Blocks, regressors: int, loss: Loss, separation: Separation | None, singletons: bool, tolerance: Tolerance
) -> tuple[Screening, Workspace]:
    """Drop separated rows and singletons."""
    _progress.enter("Checking for separation")
    work = Workspace(blocks, blocks.map(lambda block: loss.side(block.y)), range(regressors), tolerance)
    problem, log = None, list[dict[str, float]]()
    if separation is None:
        peel(work, False, singletons)
    elif separation.methods == ("exact",):
        if exact(work, singletons) is not Verdict.PROVED:
            problem, work.reduced = "neither a certificate nor a proof could be checked", None
    else:
        problem = run_methods(work, separation, loss, singletons, log)
    alone, separated = work.dropped.total(lambda dropped: np.bincount(dropped.separated, minlength=2))
    return Screening(int(separated), int(alone), problem, log), work


def _independent(work: Workspace, relations: Relations) -> Array:
    """Which regressors are independent on the workspace's rows, given their relations on some of those.

    What is independent on some rows is so on all, and so only the relations need another look.
    """
    chosen = failing(work, work.blocks.map(Block.unweighted), relations) if len(relations) else np.zeros(0, int)
    if chosen is None:
        return work.reduce(work.on_all_rows())[1].independent
    independent = relations.independent.copy()
    independent[np.flatnonzero(~independent)[chosen]] = True
    return independent


def select(work: Workspace, control: FitControl, initial: Blocks | None = None) -> tuple[Selection, Design]:
    """Choose the regressors. ``initial`` has the rows as they were before separated ones went, if any did."""
    if not len(work.indices):
        return Selection([]), Design(work.blocks, Columns.given(work.blocks, work.indices), work.stage)
    _progress.enter("Checking for collinearity")
    if work.reduced is not None and (_independent(work, work.reduced[1]) != work.reduced[1].independent).any():
        work.reduced = None
    (columns, relations), indices = work.reduced or work.reduce(work.on_all_rows()), work.indices
    earlier = (
        relations.independent if initial is None or not len(relations) else _independent(work.on(initial), relations)
    )
    omitted, involved = {}, np.zeros(len(indices), bool)
    for j, relation in zip(np.flatnonzero(~relations.independent), relations.slopes):
        omitted[int(indices[j])] = "separated" if earlier[j] else "collinear"
        involved |= earlier[j] & (work.shares(relation) > _INVOLVED * work.shares(relation).max())
    kept, tainted = (indices[mask & relations.independent].tolist() for mask in (True, involved))
    selection = Selection(kept, omitted, tainted)
    columns.forget_omitted()
    if not control.standardize:
        columns.undo_combinations()
    return selection, Design(work.blocks, columns, work.stage)
