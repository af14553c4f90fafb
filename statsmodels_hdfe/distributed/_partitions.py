"""What a worker does with one partition of the frame: key it for the shuffle, survey it, and make its blocks."""

from __future__ import annotations

import copy
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from .._data.complete import MISSING, USED, complete_rows
from .._data.frame import Frame
from .._data.labels import Labels
from .._data.specification import Specification
from .._data.tables import numeric
from .._data.terms import Term
from .._data.variables import Variables
from .._estimation.families import check_outcome
from .._solver.blocks import Blocks, Origin
from .._solver.losses import Poisson
from .._solver.source import Layout
from .._typing import Array
from ..formula._build import one_column
from ..formula._factors import Coding, Factor
from ..formula._review import is_amount
from ._remote import Partition

ORDER, KEY = "_hdfe_order", "_hdfe_key"


def hashed(data: pd.DataFrame, term: Term) -> pd.Series:
    """A hash of each row's level. Numbers hash as floats, because a gap turns one partition's integers into those."""
    columns = {name: Frame(data).column(name) for name in term.parts}
    plain = {name: numeric(v, name) + 0.0 if v.dtype.kind in "iufb" else v.array for name, v in columns.items()}
    return pd.util.hash_pandas_object(pd.DataFrame(plain), index=False).set_axis(data.index)


def keyed(data: pd.DataFrame, lead: Term, partition_info: Any = None) -> pd.DataFrame:
    """The partition with a key that is equal within the lead effect's levels, and with each row's place in the data."""
    number = max(partition_info["number"], 0) if partition_info else 0
    return data.assign(**{KEY: hashed(data, lead).to_numpy(), ORDER: (number << 36) + np.arange(len(data))})


@dataclass
class Recipe:
    """How to make a partition's variables. ``extras`` names the columns of offsets and weights."""

    spec: Specification
    outcome: Factor
    factors: dict[str, Factor]
    effects: list[Term]
    clusters: list[Term]
    extras: dict[str, Any]
    missing: str

    def variables(self, data: pd.DataFrame) -> Variables:
        """All but the regressors, with the partition's own numbering of levels."""
        # A shuffle may deliver rows in any order, and a recomputed partition must be the same to the bit.
        if ORDER in data and not data[ORDER].is_monotonic_increasing:
            data = data.iloc[np.argsort(data[ORDER].to_numpy(), kind="stable")]
        frame = Frame(data)
        variables = Variables(replace(self.spec, terms=[], levels=[], extras={}), frame)
        for term in self.effects:
            variables.absorb(term, frame.labels(term, review=False).compact())
        variables.add_extras(self.extras)
        variables.y = one_column(self.outcome, self.outcome.evaluate(frame, categorical=False))
        return variables


@dataclass(frozen=True)
class Categories:
    """A categorical factor in one partition: its levels, and which of them occur on complete rows."""

    levels: pd.Index
    present: Array
    ordered: bool
    coding: Coding | None


@dataclass
class Survey:
    """A partition's rows by status, the levels of its effects and clusters, and what its factors look like."""

    counts: Array
    levels: list[pd.Index]
    widths: dict[str, int] = field(default_factory=dict)
    rounding: dict[str, float] = field(default_factory=dict)
    amounts: set[str] = field(default_factory=set)
    categories: dict[str, Categories] = field(default_factory=dict)
    #: For each factor, the rows that it made missing; and warnings, which only the client can give.
    undefined: dict[str, int] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def survey(data: pd.DataFrame, recipe: Recipe) -> Survey:
    """Check a partition, and report what the partitions must agree on."""
    variables, factors = recipe.variables(data), copy.deepcopy(recipe.factors)
    frame = variables.frame
    evaluated = {code: factor.evaluate(frame) for code, factor in factors.items()}
    variables.stand_in({code: own.value for code, own in evaluated.items()})
    status, source = complete_rows(variables, recipe.missing, compress=False)
    check_outcome(source.y, recipe.spec.outcome, Poisson(), degenerate=True)
    levels = variables.spec.levels + [frame.labels(term, review=False).levels for term in recipe.clusters]
    found = Survey(np.bincount(status, minlength=3), levels)
    for code, own in {recipe.outcome.code: recipe.outcome.evaluate(frame, categorical=False), **evaluated}.items():
        found.undefined[code] = len(own.undefined)
        found.notes += own.notes
    for code, own in evaluated.items():
        if isinstance(own.value, Labels):
            present = np.bincount(own.value.codes[status != MISSING], minlength=len(own.value.levels)) > 0
            found.categories[code] = Categories(own.value.levels, present, own.ordered, own.coding)
        else:
            found.widths[code], found.rounding[code] = len(own.value), factors[code].rounding(frame)
            found.amounts |= {code} if is_amount(np.asarray(own.value)) else set()
    return found


def build(data: pd.DataFrame, recipe: Recipe, layout: Layout, numbers: list[Any], place: int) -> Partition:
    """A partition's blocks. ``numbers`` takes its own levels to the shared ones, or is the lead's first level."""
    variables = recipe.variables(data)
    assert recipe.spec.encoder is not None
    variables.x = list(recipe.spec.encoder.columns(variables.frame, compress=False).values())
    status, source = complete_rows(variables, recipe.missing, compress=False)
    effects = [e if k == layout.lead else replace(e, codes=numbers[k][e.codes]) for k, e in enumerate(source.effects)]
    labels = {
        term.name: np.append(shared, np.int32(-1))[variables.frame.labels(term, review=False).codes[status == USED]]
        for term, shared in zip(recipe.clusters, numbers[len(effects) :])
    }
    origin = Origin(place << 12, 0 if layout.lead is None else numbers[layout.lead], labels)
    blocks = Blocks.split(replace(source, effects=effects), 1, layout, origin)
    cells = len(source.y) * (2 * len(source.x.dense) + len(effects) + 8) + 3 * source.x.sparse.nnz
    return Partition(blocks, 8 * cells + 10**6)
