"""The pre-pass on blocks: from complete rows to a sample and its design."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .. import _progress
from .._data.columns import is_constant
from .._data.complete import REASONS, SEPARATED, SINGLETON, USED
from .._data.specification import Specification
from .._data.variables import Variables
from .._sample.dof import count_absorbed
from .._sample.prepare import Screening, Selection, screen, select
from .._sample.workspace import Dropped, Tolerance, Workspace
from .._solver.blocks import Block, Blocks, as_index
from .._solver.losses import Loss
from .._solver.per_block import PerBlock
from .._solver.solution import Design
from .._solver.source import Source
from .._typing import Array
from ..exceptions import DataError
from ..settings import FitControl, Separation
from .estimate import Estimate
from .estimator import Estimator
from .least_squares import solve_linear
from .sample import Rows, Sample, listed


def _choose_rows(
    blocks: Blocks, spec: Specification, estimator: Estimator, control: FitControl
) -> tuple[Sample, Workspace]:
    """The sample with all its regressors, and the workspace in which to choose among them."""
    rules = (
        estimator.loss,
        estimator.separation,
        estimator.drop_singletons,
        Tolerance(control.collinear_tol, spec.rounding),
    )
    screening, work = screen(blocks, len(spec.names), *rules)
    total, nobs = blocks.count, work.blocks.count
    wnobs = work.blocks.total(lambda block: block.count if block.source.freq is None else block.freq().sum())
    if not nobs:
        levels = count_absorbed(blocks).levels
        alone = [term.name for term, size in zip(spec.terms, levels) if size == total > 1]
        cause = f"{screening.separated:,} are separated and {screening.singletons:,} are singletons. "
        cause += "Absorb coarser effects, or leave out a regressor that predicts the outcome perfectly"
        if alone:
            cause = f"the effect {alone[0]!r} has a level for every row. If it is continuous, use it as a regressor"
        raise DataError(f"No rows are left of {total:,}: {cause}.")
    dropped = {"separated": screening.separated, "singleton": screening.singletons}
    dropped, selection = {why: count for why, count in dropped.items() if count}, Selection(work.indices.tolist())
    return Sample(spec, screening, selection, count_absorbed(work.blocks), nobs, float(wnobs), dropped), work


def _choose_columns(sample: Sample, work: Workspace, initial: Blocks, control: FitControl) -> tuple[Sample, Design]:
    selection, design = select(work, control, initial if sample.screening.separated else None)
    return replace(sample, selection=selection), design


def prepare(
    blocks: Blocks, spec: Specification, estimator: Estimator, control: FitControl
) -> tuple[Sample, Design, PerBlock[Dropped]]:
    """Run the pre-pass on blocks, wherever they are. The sample holds no rows."""
    sample, work = _choose_rows(blocks, spec, estimator, control)
    return *_choose_columns(sample, work, blocks, control), work.dropped


def prepare_in_memory(
    variables: Variables, status: Array, source: Source, estimator: Estimator
) -> tuple[Sample, Design, Estimate | None]:
    """Run the pre-pass, and give the sample and the blocks a copy of the rows that remain.

    For a linear model the check for collinearity is nearly all of the fit, so it may return the estimate too.
    """
    initial = Blocks.split(source, estimator.demeaning.threads)
    sample, work = _choose_rows(initial, variables.spec, estimator, FitControl())
    keep = mark_dropped(status, work.dropped)
    used = source.take(keep, initial.threads, table=estimator.loss.quadratic)
    places = np.cumsum(keep[: len(keep) * (not keep.all())], dtype=np.int32)
    blocks = work.blocks.replaced(work.blocks.map(_renumbered, used, places))
    linear = solve_linear(blocks, estimator.demeaning) if estimator.loss.quadratic and len(work.indices) else None
    if linear is None:
        sample, design = _choose_columns(sample, work, initial, FitControl())
    else:
        design = linear.solution.design
    lost = status[status != USED]
    extras = {name: values[status == USED] for name, values in variables.extras.items()}
    sample = replace(
        sample,
        stored=Rows(variables.frame, status, used, source.take(np.flatnonzero(~keep)), extras),
        constant=next((j for j in sample.selection.kept if not used.x.is_sparse[j] and is_constant(used.x[j])), None),
        dropped={why: n for k, why in enumerate(REASONS) if (n := int(np.count_nonzero(lost == k)))},
    )
    return sample, replace(design, blocks=blocks), linear


def screen_only(
    variables: Variables, status: Array, source: Source, loss: Loss, separation: Separation
) -> tuple[Rows, Screening]:
    """Find the separated rows, and neither drop singletons nor choose regressors."""
    with _progress.showing("Sorting the rows"):
        screening, work = screen(
            Blocks.split(source), len(source.x), loss, separation, False, Tolerance(rounding=variables.spec.rounding)
        )
    keep = mark_dropped(status, work.dropped)
    return Rows(variables.frame, status, source.take(keep), source.take(~keep)), screening


def mark_dropped(status: Array, gone: PerBlock[Dropped]) -> Array:
    """Record in ``status`` the rows that the blocks have lost. Returns which of their source's rows remain."""
    complete = status == USED if status.any() else slice(None)
    outcome = status[complete]
    for dropped in gone.items:
        outcome[dropped.rows] = np.where(dropped.separated, SEPARATED, SINGLETON)
    status[complete] = outcome
    return outcome == USED


def _renumbered(block: Block, source: Source, places: Array) -> Block:
    """The block on the rows used. ``places`` counts them up to each row, and is empty if none was dropped."""
    index = as_index(np.subtract(places[block.index], 1, dtype=np.intp)) if len(places) else block.index
    # Consecutive rows have been reading the caller's own outcome.
    return replace(block, source=source, index=index, y=source.y[index] if isinstance(index, slice) else block.y)


def reselect(sample: Sample, control: FitControl, threads: int | None) -> tuple[Sample, Design]:
    """Choose the regressors again, under this control."""
    rows, indices = sample.rows, range(len(sample.spec.names))
    initial = Blocks.split(rows.everything(), threads) if sample.screening.separated else None
    work = Workspace.of_columns(
        Blocks.split(rows.source, threads), indices, Tolerance(control.collinear_tol, sample.spec.rounding)
    )
    selection, design = select(work, control, initial)
    return replace(sample, selection=selection), design


def rebuild_design(sample: Sample, threads: int | None) -> Design:
    """Blocks for the regressors that were chosen, as after loading from a file."""
    work = Workspace.of_columns(Blocks.split(sample.rows.source, threads), sample.selection.kept, Tolerance(0.0))
    selection, design = select(work, FitControl())
    if selection.omitted:
        names = [sample.spec.names[j] for j in selection.omitted]
        raise DataError(f"{listed(names)} is collinear. Fit the model again.")
    return design


def _offset_range(block: Block) -> tuple[float, float]:
    return np.max(block.offset(), initial=-np.inf), np.max(-block.offset(), initial=-np.inf)


def offset_spread(blocks: Blocks) -> float:
    """The greatest offset less the least."""
    return np.max(blocks.ask(_offset_range), axis=0).sum()
