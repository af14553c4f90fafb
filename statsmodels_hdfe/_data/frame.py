"""The caller's rows: columns by name, and other vectors aligned with them."""

from __future__ import annotations

import copy
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._arguments import Name
from .._kernels import Kernels
from .._solver.regressors import SparseColumn
from .._solver.threads import in_threads
from .._typing import Array
from ..exceptions import DataError, counted
from .headers import no_such_column
from .labels import Labels, cross, encode
from .spelling import review_labels
from .tables import to_pandas, to_series
from .terms import Term, merge, parse


def _as_mask(subset: Any, rows: int) -> Any:
    """A 0 or a 1 for each row as Booleans, since nobody means the rows with those two labels. Others unchanged."""
    if isinstance(subset, pd.Index | slice | tuple) or np.ndim(subset) != 1 or len(subset) <= 2:
        return subset
    values = to_series(subset, "subset")
    if values.dtype == bool or not (len(values) == rows or isinstance(subset, pd.Series)):
        return subset
    if values.isna().all() or not (values.isin([0, 1, False, True]) | values.isna()).all():
        return subset
    mask = values.isin([1, True]).astype(bool)
    return mask if isinstance(subset, pd.Series) else mask.to_numpy()


def _chosen_rows(data: pd.DataFrame, subset: Any) -> Array:
    """The positions of the rows that ``subset`` picks."""
    try:
        if isinstance(subset, str) and subset in data.columns and subset not in data.index:
            subset = data[subset]
        subset = subset(data) if callable(subset) else subset
        picked = to_pandas(subset)
        picked = _as_mask(picked if picked is subset else picked.to_numpy(), len(data))  # polars has no index.
        return np.atleast_1d(pd.Series(np.arange(len(data)), data.index).loc[picked])
    except Exception as error:
        hint = " For a condition in text, pass data.eval(...)." if isinstance(subset, str) else ""
        raise DataError(f"subset must be one Boolean a row, or labels of the index: {error}.{hint}") from error


def _copied(column: pd.Series, thin: SparseColumn | None) -> pd.api.extensions.ExtensionArray:
    dtype = column.dtype
    if thin is None or not (isinstance(dtype, np.dtype) and dtype.kind in "iufb" and dtype != np.float16):
        return column.array.copy()
    values = column.to_numpy()[thin.rows].astype(np.int8 if dtype.kind == "b" else dtype)
    matrix = sparse.csc_matrix((values, thin.rows, [0, len(values)]), (len(column), 1))
    return pd.arrays.SparseArray.from_spmatrix(matrix).astype(pd.SparseDtype(dtype, dtype.type(0).item()))


class Frame:
    """The input rows, after ``subset``.

    Parameters
    ----------
    data : DataFrame
        The columns that can be named; it may have none.
    labelled : bool
        Whether the index is the caller's.
    subset : array_like or callable, optional
        Booleans or labels, as for ``data.loc``; a 0 or a 1 for each row; or the name of such a column.

    Attributes
    ----------
    data, index
        The rows after ``subset``, and their labels.
    full, chosen
        The labels before it, and the positions that it chose, or None.
    used, reviewed : set
        The columns that have been read, and those whose labels have been checked.
    derived : dict
        Columns that were computed from others, as lags are. They are read by name like those of ``data``.
    coded : dict or None
        The labels of combinations of columns, if several models share them.
    """

    def __init__(self, data: pd.DataFrame, labelled: bool = True, subset: Any = None) -> None:
        self.full: pd.Index = data.index
        self.labelled = labelled
        self.chosen: Array | None = None if subset is None else _chosen_rows(data, subset)
        self.data: pd.DataFrame = data if self.chosen is None else data.iloc[self.chosen]
        self.index: pd.Index = self.data.index
        self.used: set[Any] = set()
        self.reviewed: set[Any] = set()
        self.derived: dict[str, pd.Series] = {}
        self.coded: dict[tuple[Any, ...], Labels] | None = None

    def __len__(self) -> int:
        return len(self.index)

    def __contains__(self, name: Any) -> bool:
        return name in self.data.columns or name in self.derived or name is not None and name in self.index.names

    def to_plain(self, columns: Iterable[Any] = ()) -> dict[str, Any]:
        """The frame for a saved file, with only the columns that were read and these ``columns``.

        ``data`` has the rows after ``subset``, ``full`` is the index before it, and ``chosen`` their positions in that.
        """
        data = self.data.loc[:, self.data.columns.isin({*self.used, *columns})]
        data.attrs = {}
        plain = {"data": data, "full": self.full, "chosen": self.chosen, "labelled": self.labelled}
        return plain | {"derived": dict(self.derived)} if self.derived else plain

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any]) -> Frame:
        """The inverse of :meth:`to_plain`."""
        frame = cls(plain["data"], plain["labelled"])
        frame.full, frame.chosen, frame.used = plain["full"], plain["chosen"], set(frame.data.columns)
        frame.derived = dict(plain.get("derived", {}))
        return frame

    def __deepcopy__(self, memo: dict[int, Any]) -> Frame:
        """A copy is no saved file, and keeps every column. Nothing writes to them, so they are shared."""
        frame = Frame(self.data.copy(deep=False), self.labelled)
        frame.full, frame.chosen, frame.used = self.full, self.chosen, set(self.used)
        frame.reviewed, frame.derived = set(self.reviewed), dict(self.derived)
        return frame

    def for_another_model(self) -> Frame:
        """The same rows with no column read yet. Labels that are ``coded`` or ``reviewed`` for one are so for both."""
        frame = copy.copy(self)
        frame.data, frame.used, frame.derived = self.data.copy(deep=False), set(), {}
        return frame

    def take(self, rows: Array) -> Frame:
        """The rows at these positions, as if ``subset`` had chosen them."""
        frame = Frame(self.data.iloc[rows], self.labelled)
        frame.full, frame.chosen = self.full, rows if self.chosen is None else self.chosen[rows]
        return frame

    def detach(self, names: Iterable[Name], thin: Mapping[Name, SparseColumn]) -> None:
        """Copy these columns, unless pandas will: before version 3, the caller's later edits would reach them.

        ``thin`` has the nonzeros of those that are mostly zero, which are all that is copied of them.
        """
        if int(pd.__version__.split(".")[0]) < 3 and self.chosen is None and pd.options.mode.copy_on_write is not True:
            with pd.option_context("mode.chained_assignment", None):
                for name in {name for name in names if name in self.data.columns}:
                    self.data[name] = _copied(self.data[name], thin.get(name))

    def resolve(self, name: Any) -> Any:
        """The column with this name, or the only one whose name differs from it just in Unicode form. Else None."""
        if name in self:
            return name
        if not isinstance(name, str) or name.isascii():
            return None
        known = [column for column in (*self.data.columns, *self.index.names) if isinstance(column, str)]
        alike = [c for c in known if unicodedata.normalize("NFKC", c) == unicodedata.normalize("NFKC", name)]
        return alike[0] if len(alike) == 1 else None

    def column(self, name: Any) -> pd.Series:
        """The column, or the level of the index, with this name."""
        if name not in self:
            if self.resolve(name) is None:
                raise DataError(no_such_column(name, self.data))
            name = self.resolve(name)
        if name in self.derived:
            return self.derived[name]
        self.used.add(name)
        if name not in self.data.columns:
            return pd.Series(self.index.get_level_values(name), self.index, name=name)
        column = self.data[name]
        if isinstance(column, pd.DataFrame):
            raise DataError(f"The data has {column.shape[1]} columns named {name!r}. Rename them.")
        return column

    def terms(self, items: Iterable[str], earlier: Iterable[Term] = ()) -> list[Term]:
        """Parse effects or clusters. A string that is a column's whole name needs no quoting."""
        parsed = [term for item in items for term in ([Term((item,))] if item in self else parse(item))]
        return merge([*earlier, *parsed])

    def review(self, name: Any, labels: Labels) -> Labels:
        """Warn, once for each column, about labels that look misspelled."""
        if name not in self.reviewed:
            review_labels(name, labels)
            self.reviewed.add(name)
        return labels

    def labels(self, term: Term, review: bool = True) -> Labels:
        """The levels of a term."""
        return self.labels_of([term], review=review)[0]

    def labels_of(
        self, terms: Sequence[Term], threads: int = 1, review: bool = True, kind: type[Kernels] = Kernels
    ) -> list[Labels]:
        """The levels of several terms. A column that they share is coded once."""
        coded = {} if self.coded is None else self.coded
        columns = {name: self.column(name) for term in terms for name in term.parts}
        new = [name for name in columns if (name,) not in coded]
        coded.update(in_threads(lambda name: ((name,), encode(columns[name], name, kind)), new, threads))
        for name in columns if review else ():
            self.review(name, coded[name,])
        crossed = [term.parts for term in terms if term.parts not in coded]
        coded.update(in_threads(lambda parts: (parts, cross([coded[name,] for name in parts], kind)), crossed, threads))
        return [coded[term.parts] for term in terms]

    def align(self, value: Any, name: Any, rows: Array | None = None) -> pd.Series:
        """A named column, an array or a Series, on all rows or on those at the positions ``rows``.

        A Series is matched by its index. An array may be as long as the input, the subset or ``rows``.
        """
        if isinstance(value, str):
            return self.column(value) if rows is None else self.column(value).iloc[rows]
        indexed = self.labelled and isinstance(value, pd.Series | pd.DataFrame)
        value, wanted = to_series(value, name), self.index if rows is None else self.index[rows]
        within = self.chosen if rows is None else rows if self.chosen is None else self.chosen[rows]
        for index, positions in ((self.full, within), (self.index, rows), (wanted, None)):
            if value.index.equals(index) if indexed else len(value) == len(index):
                return value if positions is None else value.iloc[positions]
        if not indexed:
            raise DataError(f"{name} has {counted(len(value), 'row')}, but the data has {len(self.full):,}.")
        remedy = "Give it the data's index, or pass an array as long as the data."
        if not (value.index.is_unique and self.full.is_unique):
            raise DataError(f"{name} has another index than the data, and duplicate labels prevent a match. {remedy}")
        positions = value.index.get_indexer(wanted)
        if (positions < 0).any():
            raise DataError(f"The index of {name} lacks {counted((positions < 0).sum(), 'row')} of the data. {remedy}")
        return value.iloc[positions]
