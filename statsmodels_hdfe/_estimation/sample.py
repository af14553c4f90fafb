"""The estimation sample of a model: which rows and columns remain, and why."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from .._arguments import Name, Table, Vector
from .._data.complete import SEPARATED, USED
from .._data.frame import Frame
from .._data.specification import Specification
from .._sample.dof import Absorbed, count_exactly
from .._sample.prepare import Screening, Selection
from .._solver.source import Source, stack
from .._typing import Array
from ..exceptions import (
    HDFEError,
    NotKeptError,
    OmittedWarning,
    SeparationWarning,
    UndecidedSeparationWarning,
    counted,
    warn,
)


def listed(names: Sequence[object], most: int = 5) -> str:
    """A few names, and how many more there are."""
    return ", ".join(map(str, names[:most])) + (f" and {len(names) - most} more" if len(names) > most else "")


@dataclass(frozen=True)
class Counts:
    """What the small-sample factors need: observations, all free parameters, and fixest's count of them."""

    nobs: float
    #: Gives ``rank``, which most factors do not need.
    find_rank: Callable[[], int]
    fixest: int
    #: What each effect, by position, takes off fixest's count when it is nested in the clusters.
    nested: dict[int, int] = field(default_factory=dict)

    @property
    def rank(self) -> int:
        """The free parameters."""
        return self.find_rank()


@dataclass(frozen=True)
class Rows:
    """The status of each input row, the rows used, and the separated rows and singletons."""

    frame: Frame
    status: Array
    source: Source
    rest: Source
    #: The offsets and weights on the rows used, each as it was given.
    extras: dict[str, Array] = field(default_factory=dict)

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

    @property
    def labels(self) -> pd.Index:
        """The labels of the rows used."""
        return self.frame.index.take(self.used) if self.status.any() else self.frame.index

    def label(self, values: Array, positions: Array | slice = slice(None), name: str | None = None) -> Vector:
        """Values on these input rows, with their labels if the input had any."""
        return pd.Series(values, self.frame.index[positions], name=name) if self.frame.labelled else values


@dataclass(frozen=True)
class Sample:
    """All that is known before a fit. Without ``stored`` rows it still describes the model, and ``why`` says why."""

    spec: Specification
    screening: Screening
    selection: Selection
    #: The effects' parameters as the pre-pass counted them. Read ``absorbed``.
    counted: Absorbed
    #: The rows used, and the observations that they stand for.
    nobs: int
    wnobs: float
    #: How many rows were dropped for each reason.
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

    def require_rows(self) -> None:
        """Raise unless the rows were kept."""
        _ = self.rows

    @cached_property
    def absorbed(self) -> Absorbed:
        """The effects' parameters. With slopes an exact count can take longer than the fit, so it is made on demand."""
        return self.counted if self.stored is None else count_exactly(self.stored.source, self.counted)

    @property
    def names(self) -> list[Name]:
        """The names of the estimated slopes."""
        return [self.spec.names[j] for j in self.selection.kept]

    @property
    def omitted(self) -> dict[Name, str]:
        """Why each omitted regressor is."""
        return {self.spec.names[j]: why for j, why in self.selection.omitted.items()}

    @property
    def has_constant(self) -> bool:
        """Whether a regressor or an effect is an intercept."""
        return self.constant in self.selection.kept or any(term.intercept for term in self.spec.terms)

    @property
    def constant_slope(self) -> int | None:
        """The position of the constant among the estimated slopes."""
        kept = self.selection.kept
        return kept.index(self.constant) if self.constant is not None and self.constant in kept else None

    @property
    def df_resid(self) -> float:
        """Observations less slopes and absorbed parameters."""
        return self.wnobs - self.counts().rank

    def all_slopes(self, params: Array) -> Array:
        """A slope for every regressor that was given, with zero for the omitted."""
        slopes = np.zeros(len(self.spec.names))
        slopes[self.selection.kept] = params
        return slopes

    def by_parameter(self, values: Array, index: pd.Index | Sequence[Name] | None) -> Table:
        """A matrix with a column for each estimated slope, with labels if the input had any."""
        return pd.DataFrame(values, index, self.names, copy=False) if self.spec.labelled else values

    def as_params(self, given: object, argument: str = "params") -> Array:
        """A caller's value for each estimated slope, matched by name if it has the names."""
        names = self.names
        if isinstance(given, pd.Series) and set(given.index) == set(names):
            given = given[names]
        try:
            values = np.array(given, dtype=float, ndmin=1)
        except (TypeError, ValueError) as error:
            raise HDFEError(
                f"{argument} must hold numbers; got {given!r:.60}. Pass other options by keyword."
            ) from error
        if values.shape != (len(names),) or not np.isfinite(values).all():
            raise HDFEError(f"{argument} must hold a finite number for each of {names}; got the shape {values.shape}.")
        return values

    def counts(self) -> Counts:
        """The counts behind small-sample factors. fixest's ignores components, and takes one level off each effect."""
        slopes, effects = len(self.selection.kept), self.counted
        nested = {k: effects.levels[k] - 1 for k, term in enumerate(self.spec.terms) if term.intercept}
        fixest = slopes + sum(effects.parameters) - max(len(nested) - 1, 0)
        return Counts(self.wnobs, lambda: slopes + self.absorbed.rank, fixest, nested)

    def describe(self) -> str:
        """The model in a line: its outcome, a few of its regressors, its effects and its rows."""
        effects = f" | {' + '.join(map(str, self.spec.terms))}" if self.spec.terms else ""
        return f"{self.spec.outcome} ~ {listed(self.names) or 1}{effects}; {counted(self.nobs, 'row')}"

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
