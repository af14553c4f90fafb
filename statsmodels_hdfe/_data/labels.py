"""Labels of any type as integer codes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._kernels import Kernels
from .._typing import Array
from ..exceptions import DataError


@dataclass(frozen=True)
class Labels:
    """A code for each row, -1 where the label is missing, and the label of each code."""

    codes: Array
    levels: pd.Index

    def compact(self) -> Labels:
        """The same labels without the levels that no row has."""
        present = np.bincount(self.codes[self.codes >= 0], minlength=len(self.levels)) > 0
        return Labels(np.append(np.cumsum(present) - 1, -1).astype(np.int32)[self.codes], self.levels[present])

    def take(self, rows: Array) -> Labels:
        """The labels of some rows, with the levels as before."""
        return Labels(self.codes[rows], self.levels)


def _compress(values: Array, kind: type[Kernels]) -> tuple[Array, Array]:
    """Codes and distinct values of integers. A table beats hashing when their range is short."""
    if len(values):
        low, high = kind.extremes(values)
        if high - low < 4 * len(values) and high < 2**62:
            return kind.short_codes(values, low, high - low + 1)
    codes, levels = pd.factorize(values)
    return codes.astype(np.int32), levels


def _plain(levels: Any) -> pd.Index:
    """Levels in a dtype that compares by value with other numbers."""
    levels = pd.Index(levels, tupleize_cols=False)
    if isinstance(levels.dtype, pd.api.extensions.ExtensionDtype) and levels.dtype.kind in "iufb":
        return pd.Index(levels.to_numpy(getattr(levels.dtype, "numpy_dtype", None)))
    return levels


def encode(values: pd.Series, name: Any = None, kind: type[Kernels] = Kernels) -> Labels:
    """The labels of one column."""
    if isinstance(values.dtype, pd.SparseDtype):
        values = values.sparse.to_dense()
    if isinstance(values.dtype, pd.CategoricalDtype):
        codes, levels = values.cat.codes.to_numpy(np.int32, copy=True), values.cat.categories
    elif isinstance(values.dtype, np.dtype) and values.dtype.kind in "iu":
        codes, levels = _compress(values.to_numpy(), kind)
    else:
        try:
            codes, levels = pd.factorize(values)
        except (TypeError, NotImplementedError) as error:
            raise DataError(f"{name!r} holds values that cannot be labels ({error}). Convert them to text.") from error
    return Labels(codes.astype(np.int32, copy=False), _plain(levels).rename(name))


def cross(parts: Sequence[Labels], kind: type[Kernels] = Kernels) -> Labels:
    """One label for each combination that occurs."""
    if len(parts) == 1:
        return parts[0]
    gaps = any(part.codes.min(initial=0) < 0 for part in parts)
    present = np.flatnonzero(np.all([part.codes >= 0 for part in parts], axis=0)) if gaps else slice(None)
    codes, members = parts[0].codes[present], [np.arange(len(parts[0].levels))]
    for part in parts[1:]:
        size = max(len(part.levels), 1)
        combined = codes * np.int64(size)
        combined += part.codes[present]
        codes, pairs = _compress(combined, kind)
        members = [*(member[pairs // size] for member in members), pairs % size]
    if gaps:
        codes, found = np.full(len(parts[0].codes), -1, np.int32), codes
        codes[present] = found
    levels = [part.levels for part in parts]
    return Labels(codes, pd.MultiIndex(levels, members, names=[v.name for v in levels], verify_integrity=False))


def positions(levels: pd.Index, labels: Labels) -> Array:
    """For each row the position of its label in ``levels``, or -1."""
    own = labels.levels
    if (levels.inferred_type == "boolean") != (own.inferred_type == "boolean"):  # True is 1, but not to pandas.
        levels, own = (index.astype(int) if index.inferred_type == "boolean" else index for index in (levels, own))
    places = levels.get_indexer(own)
    return labels.codes if np.array_equal(places, np.arange(len(places))) else np.append(places, -1)[labels.codes]


def match(levels: pd.Index, parts: Sequence[Labels]) -> Array:
    """For each row its position in ``levels``, matched by value, or -1."""
    if len(parts) == 1:
        return positions(levels, parts[0])
    known = pd.MultiIndex.from_arrays(levels.codes)
    return known.get_indexer(pd.MultiIndex.from_arrays([positions(*pair) for pair in zip(levels.levels, parts)]))


def sort_order(levels: pd.Index) -> Array:
    """The order of the levels; labels of mixed types are ordered by type and then as text."""
    if isinstance(levels, pd.MultiIndex):
        ranks = [np.argsort(sort_order(level))[codes] for level, codes in zip(levels.levels, levels.codes)]
        return np.lexsort(ranks[::-1])
    try:
        return np.asarray(levels.argsort())
    except TypeError:
        return np.array(sorted(range(len(levels)), key=lambda k: (type(levels[k]).__name__, str(levels[k]))), int)
