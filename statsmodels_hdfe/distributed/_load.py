"""From a formula and a Dask frame to blocks on the workers."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._data.frame import Frame
from .._data.labels import Labels, cross, encode
from .._data.spelling import label_faults
from .._data.terms import Term
from .._data.text import refuse_text_numbers
from .._solver.blocks import Blocks
from .._solver.source import Effect, Layout
from .._typing import Array
from ..exceptions import DataError, DataWarning, FormulaError, FormulaWarning, import_extra
from ..formula._build import announce, encoder_for, planned_size
from ..formula._factors import Coding, Factor
from ..formula._parse import Parts
from ..formula._review import Design, review_levels, review_rows
from ._partitions import KEY, Recipe, Survey, build, hashed, keyed, survey
from ._remote import Journal

# A partition of this many rows takes about 1 GB while it is built. Each costs a task in every exchange.
_PARTITION_ROWS = 4_000_000
# Up to this many partitions in and out, plain tasks shuffle in one stage, and faster than Dask's peer-to-peer method.
_FEW_PARTITIONS = 32
# The hashes that estimate the number of levels, to about 3%.
_SKETCH = 1024


def check_rowwise(factor: Factor) -> None:
    """Refuse a factor unless it is built from operations that are known to look at one row at a time."""
    if factor.is_offset():
        raise FormulaError(f"{factor.code!r} is not supported on Dask. Make it a column, and pass its name as offset=.")
    if not factor.is_plainly_rowwise():
        raise FormulaError(
            f"{factor.code!r} is not supported on Dask, because it may learn from the data and would do so "
            "partition by partition. Compute it as a column first."
        )


def _plain_type(categories: pd.Index) -> Any:
    """A type that holds these labels exactly, and missing ones too."""
    kind = categories.dtype.kind
    if kind in "iub":
        return {"i": "Int64", "u": "UInt64", "b": "boolean"}[kind]
    return "string" if categories.inferred_type in ("string", "empty") else categories.dtype


def _plain_values(column: pd.Series, dtype: Any) -> pd.Series:
    """The labels of a categorical column. ``astype`` would take integers through floats."""
    labels = pd.array(column.cat.categories, dtype)
    return pd.Series(labels.take(column.cat.codes.to_numpy(), allow_fill=True), column.index, name=column.name)


def settle_categories(column: Any, keep: bool) -> Any:
    """A column whose partitions have their own categories: with the same in all, or else as plain values."""
    delayed = import_extra("dask", "dask").delayed
    parts = [delayed(getattr)(part, "dtype") for part in column.to_delayed()]
    found = [dtype.categories for dtype in delayed(parts[: None if keep else 1]).compute()]
    if not keep and not len(found[0]):  # An empty partition does not show the labels' type.
        found = [dtype.categories for dtype in delayed(parts).compute()]
    categories = pd.Index([label for index in found for label in index]).unique()
    dtype = pd.CategoricalDtype(categories) if keep else _plain_type(categories)
    meta = pd.Series([], dtype=dtype, name=column.name)
    return column.map_partitions(pd.Series.astype if keep else _plain_values, dtype, meta=meta)


def _smallest_hashes(data: pd.DataFrame, term: Term) -> Array:
    labels = Frame(data).labels(term, review=False)
    # Hashing is slow, so one row stands for each level. The last place takes the rows without one.
    rows = np.full(len(labels.levels) + 1, -1)
    rows[labels.codes] = np.arange(len(data))
    hashes = hashed(data[list(term.parts)].iloc[rows[rows >= 0]], term).to_numpy()
    return np.sort(np.partition(hashes, _SKETCH)[:_SKETCH] if len(hashes) > _SKETCH else hashes)


def _sketch(data: pd.DataFrame, terms: Sequence[Term]) -> tuple[int, list[Array]]:
    """The rows, and each effect's smallest hashes: the more levels, the smaller those are."""
    return len(data), [_smallest_hashes(data, term) for term in terms]


def _shuffled(client: Any, frame: Any, effects: Sequence[Term]) -> tuple[Any, int | None]:
    """The frame with each level of the largest effect in one partition, and which effect that is."""
    if not effects:
        return frame, None
    dask = import_extra("dask", "dask")
    labels = frame[[name for name in frame.columns if any(name in term.parts for term in effects)]]
    sketching = [dask.delayed(_sketch)(part, effects) for part in labels.to_delayed()]
    counts, sketches = zip(*client.gather(client.compute(sketching)))
    least = [np.unique(np.concatenate(parts))[:_SKETCH] for parts in zip(*sketches)]
    lead = int(np.argmax([len(h) if len(h) < _SKETCH else _SKETCH * 2.0**64 / float(h[-1]) for h in least]))
    threads = sum(client.nthreads().values()) or 1
    partitions = -(-sum(counts) // (_PARTITION_ROWS * threads)) * threads or 1
    few = max(partitions, frame.npartitions) <= _FEW_PARTITIONS
    method = dask.config.get("dataframe.shuffle.method", None) or ("tasks" if few else None)
    frame = frame.map_partitions(keyed, effects[lead], meta=keyed(frame._meta, effects[lead]))
    return frame.shuffle(KEY, ignore_index=True, npartitions=partitions, shuffle_method=method), lead


def _unite(levels: Sequence[pd.Index]) -> tuple[pd.Index, list[Array]]:
    """The partitions' levels as one index, and the positions in it of each partition's."""
    filled = [index for index in levels if len(index)] or levels[:1]
    table = pd.concat([index.to_frame(index=False) for index in filled], ignore_index=True)
    labels = cross([encode(table[name], name) for name in table])
    return labels.levels, np.split(labels.codes, np.cumsum([len(index) for index in levels])[:-1])


def _settle(factor: Factor, surveys: Sequence[Survey]) -> Coding | None:
    """Give a factor its width, or the levels of all partitions. Returns the arguments of its ``C(...)``."""
    found = [s.categories[factor.code] for s in surveys if factor.code in s.categories]
    factor.fitted = True
    if not found:
        factor.width = max(s.widths[factor.code] for s in surveys)
        return None
    levels = [own.levels for own in found]
    codes, union = pd.factorize(pd.Index([label for index in levels for label in index], tupleize_cols=False))
    labels, coding = Labels(codes, union), found[0].coding
    factor.ordered = all(own.ordered and own.levels.equals(levels[0]) for own in found)
    declared = coding is not None or any(own.ordered for own in found)
    if not declared:
        refuse_text_numbers(factor.code, labels)
    factor.choose_levels(labels, coding, np.concatenate([own.present for own in found]))
    announce(review_levels(factor, coding or (Coding() if declared else None)), DataWarning)
    return coding


def _announce(recipe: Recipe, parts: Parts, surveys: Sequence[Survey]) -> None:
    """Give the warnings about the formula's text, and those that the workers found."""
    factors = [recipe.outcome, *recipe.factors.values()]
    notes = [*parts.notes, *(note for f in factors for note in f.notes), *(note for s in surveys for note in s.notes)]
    announce(notes, FormulaWarning)
    for factor in factors:
        announce(review_rows(factor.code, sum(s.undefined[factor.code] for s in surveys)), DataWarning)


@contextlib.contextmanager
def _partition_counts() -> Iterator[None]:
    try:
        yield
    except DataError as error:
        raise DataError(f"{error} (Rows are counted in one partition.)") from error


def load(
    client: Any, frame: Any, recipe: Recipe, parts: Parts, drop_cols: Any, limit: float
) -> tuple[Blocks, list[int], Array]:
    """Shuffle the rows and make their blocks. Completes ``recipe.spec``; also returns the clusters' sizes and counts of
    the rows by status."""
    spec, effects = recipe.spec, recipe.effects
    frame, lead = _shuffled(client, frame, effects)
    pieces = client.compute(frame.to_delayed())
    with _partition_counts():
        surveys = client.gather(client.map(survey, pieces, recipe=recipe, pure=False))
    counts = np.sum([s.counts for s in surveys], axis=0)
    if not counts[0]:
        raise DataError(
            f"No rows are left of {counts.sum():,}: each has a missing value or no weight. Check the frame."
        )
    _announce(recipe, parts, surveys)
    codings = {code: _settle(factor, surveys) for code, factor in recipe.factors.items()}
    rows, terms = max(int(s.counts.sum()) for s in surveys), parts.terms(bool(effects))
    spec.terms = effects
    spec.encoder = encoder = encoder_for(terms, bool(effects), recipe.factors, codings, rows, limit, drop_cols)
    spec.names = encoder.names
    spec.rounding = encoder.rounding({code: max(s.rounding.get(code, 0.0) for s in surveys) for code in codings})
    amounts = {code for s in surveys for code in s.amounts}
    announce(Design(encoder, terms, codings, amounts=amounts).review(parts.nested), FormulaWarning)
    portable = replace(recipe, spec=replace(spec))
    levels, numbers = [], []
    for k, own in enumerate(zip(*(s.levels for s in surveys))):
        united, places = _unite(own)
        if k == lead:  # Its levels are listed partition by partition, so that a partition needs only its first.
            united, places = united[np.concatenate(places)], np.cumsum([0, *map(len, own)]).tolist()
        levels.append(united)
        numbers.append(places)
    columns = [index.levels if isinstance(index, pd.MultiIndex) else [index] for index in levels]
    announce((fault for own in columns for index in own for fault in label_faults(index.name, index)), DataWarning)
    spec.levels = levels[: len(effects)]
    planned_size(encoder, {}, rows, [len(index) for index in spec.levels], limit)
    layout = Layout.of([Effect(np.zeros(0), len(index)) for index in spec.levels], lead)
    built = [
        client.submit(build, piece, portable, layout, [own[place] for own in numbers], place, pure=False)
        for place, piece in enumerate(pieces)
    ]
    return (
        Journal(client, built).blocks(layout, int(counts[0])),
        [len(index) for index in levels[len(effects) :]],
        counts,
    )
