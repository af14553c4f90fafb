"""What a model says about its variables, without any rows."""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import pandas as pd

from .._solver.regressors import Column
from .._typing import Array
from .frame import Frame
from .indicator import Indicator
from .terms import Term


class Encoder(Protocol):
    """What the formula layer leaves with a model, to build its regressors from other data."""

    names: list[str]
    #: The columns of each term.
    spans: dict[str, range]
    #: The terms that are one ``i(...)``, by their text.
    indicators: dict[str, Indicator]

    def columns(self, frame: Frame, compress: bool = True) -> dict[int, Column]:
        """All regressors by position.

        A row with a missing value or a new category is NaN in at least one column of each term that it spoils.
        Without ``compress``, the values have no say in which columns are sparse.
        """

    def builder(self, wanted: Sequence[int], changed: Collection[str]) -> Callable[[Frame], dict[int, Column]]:
        """What builds some regressors from data with other values of ``changed``. It may leave out columns of zeros."""

    def inputs(self) -> list[set[str]]:
        """The columns of the data that each regressor uses."""

    def variables(self) -> dict[str, list[bool]]:
        """The columns of the data that the regressors use, and for each use whether it is categorical."""

    def contrasted(self, name: str, levels: pd.Index) -> dict[str, Hashable] | None:
        """If a column enters only as the f of ``i(...)``: by name, its base and the levels that differ from it."""

    def coding(self, term: str) -> tuple[pd.Index, Array]:
        """The levels of a categorical term, and its contrast matrix."""

    def offset(self, frame: Frame) -> Array | None:
        """The sum of the formula's ``offset(...)`` terms, or None if it has none."""

    def offset_inputs(self) -> list[str]:
        """The columns of the data that those terms use."""

    def to_plain(self) -> dict[str, Any]:
        """The encoder as data for a saved file."""


@dataclass
class Specification:
    """The names of a model's variables, the levels of its effects, and how its formula makes regressors."""

    outcome: Any
    #: All regressors as given, with those that are later omitted.
    names: list[Any]
    #: The absorbed effects, and the labels of each.
    terms: list[Term] = field(default_factory=list)
    levels: list[pd.Index] = field(default_factory=list)
    #: For each offset or weight that was given, the name of its column, or None if it came as values.
    #: The formula's own offset is there by its text.
    extras: dict[str, str | None] = field(default_factory=dict)
    formula: str | None = None
    encoder: Encoder | None = None
    #: The clusters that the formula names.
    clusters: list[Term] = field(default_factory=list)
    #: Whether the input was pandas, so that the output is too.
    labelled: bool = True
    #: For each regressor, the norm of the error that it has from inputs in single precision, relative to its own norm.
    #: Empty if none is known.
    rounding: Sequence[float] = ()
    #: How many of the last regressors are the first stages' residuals, which no encoder builds.
    controls: int = 0

    @property
    def control_positions(self) -> range:
        """Where those residuals stand among the regressors."""
        return range(len(self.names) - self.controls, len(self.names))

    def extra_on(self, frame: Frame, name: str) -> str | Array | None:
        """An offset or a weight for other rows: its column's name, the formula's offset there, or None."""
        values = self.encoder.offset(frame) if name == "offset" and self.encoder is not None else None
        return self.extras.get(name) if values is None else values

    def to_plain(self) -> dict[str, Any]:
        """The attributes under their own names, with the terms and the encoder as plain data too."""
        return {
            "outcome": self.outcome,
            "names": list(self.names),
            "terms": [term.to_plain() for term in self.terms],
            "levels": list(self.levels),
            "extras": dict(self.extras),
            "formula": self.formula,
            "encoder": None if self.encoder is None else self.encoder.to_plain(),
            "clusters": [term.to_plain() for term in self.clusters],
            "labelled": self.labelled,
            "rounding": list(self.rounding),
            "controls": self.controls,
        }

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any]) -> Specification:
        """The inverse of :meth:`to_plain`."""
        from ..formula._encoder import FormulaEncoder  # That layer is above this one.

        return cls(
            outcome=plain["outcome"],
            names=list(plain["names"]),
            terms=[Term.from_plain(term) for term in plain["terms"]],
            levels=list(plain["levels"]),
            extras=dict(plain["extras"]),
            formula=plain["formula"],
            encoder=None if plain["encoder"] is None else FormulaEncoder.from_plain(plain["encoder"]),
            clusters=[Term.from_plain(term) for term in plain["clusters"]],
            labelled=plain["labelled"],
            rounding=list(plain.get("rounding", ())),
            controls=plain.get("controls", 0),
        )
