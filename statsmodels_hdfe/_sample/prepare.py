"""The pre-pass: drop rows, choose columns, and count the absorbed parameters."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from .._solver.blocks import Block, Blocks
from .._solver.losses import Loss
from .._solver.solution import Design
from .._solver.source import pick
from ..settings import FitControl, Separation
from .exact import exact
from .methods import run_methods
from .peel import gone, peel
from .rank import Workspace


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


def _mark(block: Block, loss: Loss) -> None:
    block.side = loss.side(block.y)


def _restore(block: Block) -> None:
    """Undo what the search did to the outcome and the weights, and free its vectors."""
    if block.notes.get("searched"):
        block.y, block.prior = block.source.y[block.rows], pick(block.source.weights, block.rows)
    block.forget("eta", "mean", "score", "step", "work")
    block.notes = {name: block.notes[name] for name in ("gone", "labels", "first_level") if name in block.notes}
    block.kernels = block.kernels.unweighted()


def screen(work: Workspace, loss: Loss, separation: Separation | None, singletons: bool) -> tuple[Screening, bool]:
    """Drop separated rows and singletons. Also returns whether the regressors are known to be independent."""
    blocks, screening, ready = work.blocks, Screening(), False
    blocks.run(_mark, loss)
    if separation is None:
        peel(blocks, False, singletons)
    elif separation.methods == ("exact",):
        decided, ready = exact(work, singletons)
        screening.problem = None if decided else "neither a certificate nor a proof could be checked"
    else:
        screening.problem = run_methods(work, separation, loss, singletons, screening.relu_log)
    counts = blocks.total(lambda block: np.bincount(gone(block)[1], minlength=2))
    screening.singletons, screening.separated = map(int, counts)
    return screening, ready


def select(work: Workspace, control: FitControl, ready: bool, initial: Blocks | None) -> tuple[Selection, Design]:
    """Choose the regressors. ``initial`` has the rows as they were before separated ones went, if any did."""
    independent = np.ones(len(work.indices), bool) if ready else work.reduce(interior=False)
    selection = Selection([j for j, flag in zip(work.indices, independent) if flag])
    if not independent.all():
        before = independent if initial is None else Workspace(initial, work.indices, work.tol).reduce(interior=False)
        for j in np.flatnonzero(~independent):
            selection.omitted[work.indices[j]] = "separated" if before[j] else "collinear"
        involved = {k for j in np.flatnonzero(before & ~independent).tolist() for k in work.involved(j)}
        selection.tainted = sorted(involved & set(selection.kept))
    columns = work.columns
    columns.select(work.blocks, independent)
    columns.transform = columns.transform[:, independent]
    if not control.standardize:
        columns.combine(work.blocks, np.linalg.inv(columns.transform))
    work.blocks.run(_restore)
    return selection, Design(work.blocks, columns, work.projection.preconditioner.rung)
