"""The estimation sample of a model: which rows and columns remain, and why."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._data.frame import Frame
from .._data.variables import REASONS, SEPARATED, SINGLETON, USED, Specification, Variables, is_constant
from .._inference.sandwich import Counts
from .._sample.dof import Absorbed, count_absorbed
from .._sample.peel import gone
from .._sample.prepare import Screening, Selection, screen, select
from .._sample.rank import Workspace
from .._solver.blocks import Block, Blocks
from .._solver.losses import Loss
from .._solver.solution import Design
from .._solver.source import Source, stack
from .._typing import Array
from ..exceptions import (
    DataError,
    NotKeptError,
    OmittedWarning,
    SeparationWarning,
    UndecidedSeparationWarning,
    counted,
    warn,
)
from ..settings import FitControl, Separation


def listed(names: Sequence[Any], most: int = 5) -> str:
    """A few names, and how many more there are."""
    return ", ".join(map(str, names[:most])) + (f" and {len(names) - most} more" if len(names) > most else "")


@dataclass
class Rows:
    """The status of each input row, the rows used, and the separated rows and singletons."""

    frame: Frame
    status: Array
    source: Source
    rest: Source

    @property
    def used(self) -> Array:
        """The positions of the rows used."""
        return np.flatnonzero(self.status == USED)

    @property
    def screened(self) -> Array:
        """The positions of the rows used, and then of the rest."""
        return np.r_[self.used, np.flatnonzero(self.status >= SEPARATED)]

    def everything(self) -> Source:
        """The rows at ``screened``."""
        return stack(self.source, self.rest)

    def label(self, values: Array, positions: Any = slice(None), name: str | None = None) -> Any:
        """Values on these input rows, with their labels if the input had any."""
        return pd.Series(values, self.frame.index[positions], name=name) if self.frame.labelled else values


@dataclass
class Sample:
    """All that is known before a fit. Without ``stored`` rows it still describes the model, and ``why`` says why."""

    spec: Specification
    screening: Screening
    selection: Selection
    absorbed: Absorbed
    nobs: int
    wnobs: float
    dropped: dict[str, int]
    #: The position among all regressors of a constant one.
    constant: int | None = None
    stored: Rows | None = None
    why: str = ""

    @property
    def rows(self) -> Rows:
        """The rows, if they were kept."""
        if self.stored is None:
            raise NotKeptError(f"This needs the rows of the data. {self.why}")
        return self.stored

    @property
    def names(self) -> list[Any]:
        """The names of the estimated slopes."""
        return [self.spec.names[j] for j in self.selection.kept]

    @property
    def omitted(self) -> dict[Any, str]:
        """Why each omitted regressor is."""
        return {self.spec.names[j]: why for j, why in self.selection.omitted.items()}

    @property
    def has_constant(self) -> bool:
        """Whether a regressor or an effect is an intercept."""
        return self.constant in self.selection.kept or any(term.intercept for term in self.spec.terms)

    def counts(self) -> Counts:
        """The counts behind small-sample factors. fixest's ignores components, and takes one level off each effect."""
        slopes, absorbed = len(self.selection.kept), self.absorbed
        nested = {k: absorbed.levels[k] - 1 for k, term in enumerate(self.spec.terms) if term.intercept}
        return Counts(
            self.wnobs, slopes + absorbed.rank, slopes + sum(absorbed.parameters) - max(len(nested) - 1, 0), nested
        )

    def tainted_note(self) -> str | None:
        """Which coefficients an omission has changed in meaning."""
        names = [self.spec.names[j] for j in self.selection.tainted]
        return (
            f"Not identified alone, and measuring a combination with what was omitted: {listed(names)}."
            if names
            else None
        )

    def undecided_note(self) -> str | None:
        """What kept the separation check from an answer."""
        problem = self.screening.problem
        return problem and f"The check could not decide whether more rows are separated: {problem}."

    def announce(self, rows: bool = True) -> None:
        """Warn once about separated rows and omitted regressors."""
        separated = self.screening.separated if rows else 0
        parts = [f"Dropped {counted(separated, 'separated row')}."] if separated else []
        for why in ("separated", "collinear"):
            names = [name for name, reason in self.omitted.items() if reason == why]
            parts += [f"Omitted as {why}: {listed(names)}."] if names else []
        undecided = self.undecided_note() if rows else None
        parts += filter(None, [self.tainted_note(), undecided])
        if parts:
            kind = SeparationWarning if separated or "separated" in self.omitted.values() else OmittedWarning
            warn(" ".join(parts), UndecidedSeparationWarning if undecided else kind)

    def reselect(self, control: FitControl, threads: int | None) -> tuple[Sample, Design]:
        """Choose the regressors again, under this control."""
        rows, indices = self.rows, range(len(self.spec.names))
        initial = Blocks.split(rows.everything(), threads) if self.screening.separated else None
        work = Workspace(Blocks.split(rows.source, threads), indices, control.collinear_tol)
        selection, design = select(work, control, False, initial)
        return replace(self, selection=selection), design

    def design(self, threads: int | None) -> Design:
        """Blocks for the regressors that were chosen, as after loading from a file."""
        work = Workspace(Blocks.split(self.rows.source, threads), self.selection.kept, 0.0)
        selection, design = select(work, FitControl(), False, None)
        if selection.omitted:
            raise DataError(
                f"{listed([self.spec.names[j] for j in selection.omitted])} is collinear. Fit the model again."
            )
        return design


def prepare(
    blocks: Blocks,
    spec: Specification,
    loss: Loss,
    separation: Separation | None,
    singletons: bool,
    control: FitControl,
) -> tuple[Sample, Design]:
    """Run the pre-pass on blocks, wherever they are."""
    initial, total = blocks.fork(), blocks.count()
    work = Workspace(blocks, range(len(spec.names)), control.collinear_tol)
    screening, ready = screen(work, loss, separation, singletons)
    nobs, wnobs = blocks.total(
        lambda block: (len(block.rows), len(block.rows) if block.source.freq is None else block.freq().sum())
    )
    if not nobs:
        levels = count_absorbed(initial).levels
        alone = [term.name for term, size in zip(spec.terms, levels) if size == total > 1]
        cause = f"{screening.separated:,} are separated and {screening.singletons:,} are singletons. "
        cause += "Absorb coarser effects, or leave out a regressor that predicts the outcome perfectly"
        if alone:
            cause = f"the effect {alone[0]!r} has a level for every row. If it is continuous, use it as a regressor"
        raise DataError(f"No rows are left of {total:,}: {cause}.")
    selection, design = select(work, control, ready, initial if screening.separated else None)
    dropped = {"separated": screening.separated, "singleton": screening.singletons}
    dropped = {why: count for why, count in dropped.items() if count}
    return Sample(spec, screening, selection, count_absorbed(blocks), nobs, float(wnobs), dropped), design


def mark_dropped(status: Array, blocks: Blocks) -> Array:
    """Record in ``status`` the rows that the blocks have lost. Returns which of their source's rows remain."""
    complete = status == USED
    outcome = status[complete]
    for rows, separated in blocks.ask(gone):
        outcome[rows] = np.where(separated, SEPARATED, SINGLETON)
    status[complete] = outcome
    return outcome == USED


def store(sample: Sample, variables: Variables, status: Array, source: Source, blocks: Blocks) -> None:
    """Give the sample, and the blocks, a copy of the rows that remain."""
    keep, kept = mark_dropped(status, blocks), sample.selection.kept
    used = source.take(keep, blocks.threads if len(blocks.items) > 1 else 1)
    sample.stored = Rows(variables.frame, status, used, source.take(np.flatnonzero(~keep)))
    sample.constant = next((j for j in kept if not used.x.is_sparse[j] and is_constant(used.x[j])), None)
    sample.dropped = {REASONS[k]: int(n) for k, n in enumerate(np.bincount(status[status > 0])) if n}
    blocks.run(_renumber, used, np.cumsum(keep[: len(keep) * (not keep.all())], dtype=np.int32))


def _renumber(block: Block, source: Source, places: Array) -> None:
    """Point the block at the rows used. ``places`` counts them up to each row, and is empty if none was dropped."""
    block.source = source
    if len(places):
        block.rows = np.subtract(places.take(block.rows), 1, dtype=np.intp)
    block.note(gone=())
