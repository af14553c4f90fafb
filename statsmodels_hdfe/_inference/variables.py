"""The clusters and times that a covariance type names, on the rows used."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._data.frame import Frame, is_text, numeric, split_columns, to_pandas
from .._data.labels import Labels, encode
from .._data.terms import Term
from .._data.variables import Specification, refuse
from .._solver.source import Effect
from .._typing import Array
from ..exceptions import DataError, HDFEError
from .clusters import Way
from .options import HAC, Options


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
    refuse(missing, f"The cluster label {name!r} is missing", "Fill them in, or drop those rows before fitting.")


@dataclass
class Lookup:
    """Finds variables for the input rows that ``mask`` flags. ``effects`` are on those rows already."""

    frame: Frame
    spec: Specification
    mask: Array
    effects: Sequence[Effect] = ()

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
            ways.append(self._way(str(name), encode(self.frame.align(item, "groups", self.rows), name)))
        if not ways:
            raise HDFEError("groups names no clusters. Pass a column's name or its values.")
        return ways

    @staticmethod
    def _way(name: str, labels: Labels) -> Way:
        check_labelled(name, labels.codes < 0)
        return Way(name, len(labels.levels), None, labels.codes, labels.levels)

    def time(self, value: Any) -> Array:
        """Whole numbers of periods."""
        column = self.frame.align(value, "time", self.rows)
        name = value if isinstance(value, str) else "time"
        refuse(column.isna().to_numpy(), f"{name!r} is missing", "Fill them in, or drop those rows before fitting.")
        if isinstance(column.dtype, pd.PeriodDtype):
            return column.array.asi8
        if column.dtype.kind == "M":
            raise DataError(f"{name!r} holds dates, whose lag has no unit. Convert them, as with .dt.to_period('M').")
        time = numeric(column, name)
        refuse((time != np.rint(time)) | np.isinf(time), f"{name!r} is not a whole number", "Count time in periods.")
        return time.astype(np.int64)

    def _panel_positions(self, groups: Any, complete: Array) -> Array:
        """Each row's place among its unit's complete rows, so that dropped rows still count as periods."""
        try:
            units = Lookup(self.frame, self.spec, complete).ways(groups)[0].codes
        except DataError:
            complete, units = self.mask, self.ways(groups)[0].codes
        return pd.Series(units).groupby(units).cumcount().to_numpy()[self.mask[complete]]

    def resolve(self, options: Options, complete: Array) -> tuple[list[Way], Array | None]:
        """The ways and the times for these options. ``complete`` flags the input rows with nothing missing."""
        kind, groups = options.kind, options.get("groups")
        ways = [] if groups is None else self.ways(groups)
        if kind == "dyadic":
            return _entities(ways), None
        if kind not in HAC:
            return ways, None
        if len(ways) > 1:
            raise HDFEError("hac-panel takes one variable in groups. Write 'a:b' for the combinations of two.")
        if options.get("time") is None:
            return ways, self._panel_positions(groups, complete) if ways else np.flatnonzero(self.mask[complete])
        time = self.time(options.get("time"))
        if kind == "hac-panel" and not ways:
            # As in statsmodels, a unit ends where time steps back. Dropped rows must not hide such a step.
            try:
                every = Lookup(self.frame, self.spec, complete).time(options.get("time"))
            except DataError:
                complete, every = self.mask, time
            units = np.cumsum(np.r_[False, np.diff(every) <= 0])[self.mask[complete]]
            ways = [Way("units", int(units.max()) + 1, codes=units)]
        return ways, time


def _entities(ways: list[Way]) -> list[Way]:
    """Two ways in one code book, matched by value."""
    if len(ways) != 2:
        raise HDFEError(f"cov_type='dyadic' needs the two entity columns in groups, as 'a + b'; got {len(ways)}.")
    first, second = ways
    places = first.levels.get_indexer(second.levels)
    if (places < 0).all() and first.levels.inferred_type != second.levels.inferred_type:
        raise DataError(f"{first.name!r} and {second.name!r} have labels of different types. Convert them to one.")
    size = first.size + int((places < 0).sum())
    places[places < 0] = np.arange(first.size, size)
    return [Way(first.name, size, codes=first.codes), Way(second.name, size, codes=places[second.codes])]
