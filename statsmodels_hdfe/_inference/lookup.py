"""The clusters and times that a covariance type names, on the rows used."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._arguments import Values
from .._data.complete import USED, refuse
from .._data.frame import Frame
from .._data.labels import Labels, encode
from .._data.specification import Specification
from .._data.spelling import review_labels
from .._data.tables import is_text, numeric, split_columns, to_pandas
from .._data.terms import Term
from .._estimation.sample import Sample
from .._solver.source import Effect
from .._typing import Array
from ..exceptions import DataError, HDFEError
from .clusters import Way

_FILL_IN = "Fill them in, or drop those rows before fitting."


def cluster_terms(frame: Frame, spec: Specification, items: Sequence[Any]) -> list[Term]:
    """The terms among ``items``. An absorbed effect can be named even if it came as an array."""
    effects = {term.name: Term(term.parts) for term in spec.terms}
    known = [effects.get(item, item) for item in items if isinstance(item, Term) or item in effects]
    terms = frame.terms([item for item in items if isinstance(item, str) and item not in effects], known)
    for term in terms:
        if term.slopes:
            raise HDFEError(f"Clusters cannot have slopes. Write {term.name!r} for {str(term)!r}.")
    return terms


def absorbed_as(term: Term, spec: Specification) -> int | None:
    """The position of the effect that has the same levels as ``term``."""
    return next((k for k, effect in enumerate(spec.terms) if set(effect.parts) == set(term.parts)), None)


def check_labelled(name: str, missing: Array) -> None:
    """Raise if a row that is used has no cluster."""
    refuse(missing, f"The cluster label {name!r} is missing", _FILL_IN)


def column_name(value: object, keyword: str) -> str:
    """What to call a keyword's value in an error: the column's name if it has one."""
    name = value if isinstance(value, str) else getattr(value, "name", None)
    return name if isinstance(name, str) and name else keyword


@dataclass(frozen=True)
class Lookup:
    """Finds variables for the input rows that ``mask`` flags. ``effects`` are on those rows already."""

    frame: Frame
    spec: Specification
    mask: Array
    effects: Sequence[Effect] = ()

    @classmethod
    def of(cls, sample: Sample) -> Lookup:
        """For the rows that a sample uses."""
        rows = sample.rows
        return cls(rows.frame, sample.spec, rows.status == USED, rows.source.effects)

    @cached_property
    def rows(self) -> Array:
        """The positions of those rows."""
        return np.flatnonzero(self.mask)

    def ways(self, groups: Any) -> list[Way]:
        """The ways of clustering in a ``groups`` argument."""
        if (
            isinstance(groups, list | tuple)
            and len(groups) == len(self.frame)
            and is_text(groups)
            and groups[0] not in self.frame
        ):
            groups = np.array(groups)
        items = groups if isinstance(groups, list) and groups and isinstance(groups[0], Term) else split_columns(groups)
        named, ways = [item for item in items if isinstance(item, str | Term)], []
        for term in cluster_terms(self.frame, self.spec, named):
            k = absorbed_as(term, self.spec) if self.effects else None
            if k is None:
                ways.append(self._way(term.name, self.frame.labels(term).take(self.rows)))
            else:
                ways.append(Way(term.name, self.effects[k].size, k, self.effects[k].codes, self.spec.levels[k]))
        for item in (item for item in items if not isinstance(item, str | Term)):
            name = getattr(to_pandas(item), "name", None)
            if name is None or str(name) in (way.name for way in ways):
                name = "groups" if len(items) == 1 else f"groups{len(ways) + 1}"
            labels = review_labels(name, encode(self.frame.align(item, "groups", self.rows), name))
            ways.append(self._way(str(name), labels))
        if not ways:
            raise HDFEError("groups names no clusters. Pass a column's name or its values.")
        return ways

    @staticmethod
    def _way(name: str, labels: Labels) -> Way:
        check_labelled(name, labels.codes < 0)
        return Way(name, len(labels.levels), None, labels.codes, labels.levels)

    def labels(self, value: Values, keyword: str) -> Labels:
        """A column of labels of any type."""
        name = column_name(value, keyword)
        labels = review_labels(name, encode(self.frame.align(value, keyword, self.rows), name))
        refuse(labels.codes < 0, f"{name!r} is missing", _FILL_IN)
        return labels

    def numbers(self, value: Values, keyword: str) -> Array:
        """A copy of a column of numbers."""
        name = column_name(value, keyword)
        numbers = np.array(numeric(self.frame.align(value, keyword, self.rows), name))
        refuse(np.isnan(numbers), f"{name!r} is missing", _FILL_IN)
        return numbers

    def time(self, value: Values) -> Array:
        """Whole numbers of periods."""
        column = self.frame.align(value, "time", self.rows)
        name = column_name(value, "time")
        refuse(column.isna().to_numpy(), f"{name!r} is missing", _FILL_IN)
        if isinstance(column.dtype, pd.PeriodDtype):
            return column.array.asi8
        if column.dtype.kind == "M":
            raise DataError(f"{name!r} holds dates, whose lag has no unit. Convert them, as with .dt.to_period('M').")
        time = numeric(column, name)
        refuse((time != np.rint(time)) | np.isinf(time), f"{name!r} is not a whole number", "Count time in periods.")
        return time.astype(np.int64)
