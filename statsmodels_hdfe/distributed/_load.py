"""From a formula and a Dask frame to blocks on the workers."""

from __future__ import annotations

import ast
import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from types import ModuleType, SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from .._data.labels import Labels, cross, encode
from .._data.terms import Term
from .._solver.source import Effect, Layout
from .._typing import Array
from ..exceptions import DataError, FormulaError, import_extra
from ..formula._build import Parts, encoder_for, planned_size
from ..formula._factors import Factor, refuse_text_numbers
from ._partitions import KEY, Recipe, Survey, build, hashed, keyed, survey
from ._remote import Journal, RemoteBlocks

# A partition of this many rows takes well under 1 GB while it is built.
_PARTITION_ROWS = 2_000_000
_SKETCH = 1024
_ROWWISE = {"C", "Q", "I", "abs", "Treatment", "Sum", "Helmert", "Diff", "Poly", "float", "int"}
_ROWWISE_METHODS = {"where", "clip", "round", "isin", "between", "isna", "notna", "fillna", "abs", "astype"}


def check_rowwise(factor: Factor) -> None:
    """Refuse a factor unless it is built from operations that are known to look at one row at a time."""

    def known(function: ast.expr) -> bool:
        if isinstance(function, ast.Name):
            return function.id in _ROWWISE or isinstance(factor.captured.get(function.id), np.ufunc)
        if not isinstance(function, ast.Attribute):
            return False
        name = getattr(function.value, "id", None)
        owner = factor.captured.get(name, np if name == "np" else None)  # type: ignore[arg-type]
        return (
            function.attr in _ROWWISE_METHODS
            or isinstance(owner, ModuleType)
            and isinstance(getattr(owner, function.attr, 0), np.ufunc)
        )

    nodes = list(ast.walk(ast.parse(factor.code)))
    functions = [node.func for node in nodes if isinstance(node, ast.Call)]
    for node in nodes:
        bad_call = isinstance(node, ast.Call) and not known(node.func)
        attribute = (
            isinstance(node, ast.Attribute) and node not in functions and node.attr in ("size", "shape", "index")
        )
        if bad_call or attribute or isinstance(node, ast.Subscript) or not factor.inputs:
            raise FormulaError(
                f"{factor.code!r} is not supported on Dask, because it may learn from the data and would do so "
                "partition by partition. Compute it as a column first."
            )


def settle_categories(column: Any, keep: bool) -> Any:
    """A column whose partitions have their own categories: with the same in all, or else as plain values."""
    delayed = import_extra("dask", "dask").delayed
    parts = [delayed(getattr)(part, "dtype") for part in column.to_delayed()[: None if keep else 1]]
    categories = pd.Index([label for dtype in delayed(parts).compute() for label in dtype.categories]).unique()
    plain = float if categories.dtype.kind in "iuf" else "string"
    dtype = pd.CategoricalDtype(categories) if keep else plain
    return column.map_partitions(pd.Series.astype, dtype, meta=pd.Series([], dtype=dtype, name=column.name))


def _sketch(data: pd.DataFrame, terms: Sequence[Term]) -> tuple[int, list[Array]]:
    """The rows, and each effect's smallest hashes: the more levels, the smaller those are."""
    return len(data), [np.sort(pd.unique(hashed(data, term).to_numpy()))[:_SKETCH].copy() for term in terms]


def _shuffled(client: Any, frame: Any, effects: Sequence[Term]) -> tuple[Any, int | None]:
    """The frame with each level of the largest effect in one partition, and which effect that is."""
    if not effects:
        return frame, None
    delayed = import_extra("dask", "dask").delayed
    counts, sketches = zip(
        *client.gather(client.compute([delayed(_sketch)(part, effects) for part in frame.to_delayed()]))
    )
    least = [np.unique(np.concatenate(parts))[:_SKETCH] for parts in zip(*sketches)]
    lead = int(np.argmax([len(h) if len(h) < _SKETCH else _SKETCH * 2.0**64 / float(h[-1]) for h in least]))
    threads = sum(client.nthreads().values()) or 1
    partitions = -(-sum(counts) // (_PARTITION_ROWS * threads)) * threads or 1
    frame = frame.map_partitions(keyed, effects[lead], meta=keyed(frame._meta, effects[lead]))
    return frame.shuffle(KEY, ignore_index=True, npartitions=partitions), lead


def _unite(levels: Sequence[pd.Index]) -> tuple[pd.Index, list[Array]]:
    """The partitions' levels as one index, and the positions in it of each partition's."""
    filled = [index for index in levels if len(index)] or levels[:1]
    table = pd.concat([index.to_frame(index=False) for index in filled], ignore_index=True)
    labels = cross([encode(table[name], name) for name in table])
    return labels.levels, np.split(labels.codes, np.cumsum([len(index) for index in levels])[:-1])


def _settle(factor: Factor, surveys: Sequence[Survey]) -> Any:
    """Give a factor its width, or the levels of all partitions. Returns its contrast."""
    found = [s.categories[factor.code] for s in surveys if factor.code in s.categories]
    factor.fitted = True
    if not found:
        factor.width = max(s.widths[factor.code] for s in surveys)
        return None
    levels, present, ordered, codings = zip(*found)
    codes, union = pd.factorize(pd.Index([label for index in levels for label in index], tupleize_cols=False))
    labels, factor.ordered = Labels(codes, union), all(ordered) and all(index.equals(levels[0]) for index in levels)
    box = codings[0] and SimpleNamespace(contrast=codings[0][0], levels=codings[0][1])
    if box is None and not any(ordered):
        refuse_text_numbers(factor.code, labels)
    factor.choose_levels(labels, box, np.concatenate(present))
    return box and box.contrast


@contextlib.contextmanager
def _partition_counts() -> Iterator[None]:
    try:
        yield
    except DataError as error:
        raise DataError(f"{error} (Rows are counted in one partition.)") from error


def load(
    client: Any, frame: Any, recipe: Recipe, parts: Parts, drop_cols: Any, limit: float
) -> tuple[RemoteBlocks, list[int], Array]:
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
    contrasts = {code: _settle(factor, surveys) for code, factor in recipe.factors.items()}
    spec.terms = effects
    rows = max(int(s.counts.sum()) for s in surveys)
    spec.encoder = encoder = encoder_for(parts, spec, recipe.factors, contrasts, rows, limit, drop_cols)
    spec.names = encoder.names
    portable = replace(recipe, spec=replace(spec))
    levels, numbers = [], []
    for k, own in enumerate(zip(*(s.levels for s in surveys))):
        united, places = _unite(own)
        if k == lead:  # Its levels are listed partition by partition, so that a partition needs only its first.
            united, places = united[np.concatenate(places)], np.cumsum([0, *map(len, own)]).tolist()
        levels.append(united)
        numbers.append(places)
    spec.levels = levels[: len(effects)]
    planned_size(encoder, {}, rows, [len(index) for index in spec.levels], limit)
    layout = Layout.of([Effect(np.zeros(0), len(index)) for index in spec.levels], lead)
    built = [
        client.submit(build, piece, portable, layout, [own[place] for own in numbers], place, pure=False)
        for place, piece in enumerate(pieces)
    ]
    return RemoteBlocks(Journal(client, built), layout), [len(index) for index in levels[len(effects) :]], counts
