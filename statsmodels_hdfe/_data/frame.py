"""The caller's rows: columns by name, and other vectors aligned with them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._typing import Array
from ..exceptions import DataError, counted, suggest
from .labels import Labels, cross, encode
from .terms import Term, merge, parse


def to_pandas(value: Any) -> Any:
    """A polars frame or series as a pandas one; anything else unchanged."""
    if type(value).__module__.split(".")[0] != "polars":
        return value
    if hasattr(value, "columns"):
        return pd.DataFrame({name: to_pandas(value[name]) for name in value.columns}, copy=False)
    if type(value.dtype).__name__ == "Enum":
        return pd.Series(pd.Categorical(value.to_numpy(), value.dtype.categories.to_list()), name=value.name)
    return pd.Series(value.to_numpy(), name=value.name or None)


def to_frame(data: Any, name: str = "data") -> pd.DataFrame:
    """A table as a pandas frame that later changes to the caller's do not reorder."""
    data = to_pandas(data)
    if isinstance(data, pd.DataFrame):
        return data.copy(deep=False)
    if isinstance(data, pd.Series):  # One row.
        return data.to_frame().T.infer_objects()
    if isinstance(data, Mapping) or getattr(getattr(data, "dtype", None), "names", None):
        try:
            scalars = isinstance(data, Mapping) and not any(np.ndim(value) for value in data.values())
            return pd.DataFrame(data, index=[0] if scalars else None)
        except ValueError as error:
            raise DataError(f"{name} cannot be read as a table: {error}.") from error
    hint = " For a Dask frame use statsmodels_hdfe.distributed." if hasattr(data, "npartitions") else ""
    raise DataError(f"{name} must be a pandas or polars frame, or a dict of columns; got {type(data).__name__}.{hint}")


def to_series(value: Any, name: Any) -> pd.Series:
    """One column, from anything that holds exactly one."""
    value = to_pandas(value)
    if isinstance(value, pd.DataFrame) and value.shape[1] == 1:
        return value.iloc[:, 0]
    if isinstance(value, pd.Series):
        return value
    if isinstance(value, np.ndarray) and value.shape[1:] == (1,):
        value = value[:, 0]
    if not isinstance(value, pd.Index) and (np.ndim(value) != 1):
        raise DataError(f"{name} must be one column of values; got the shape {np.shape(value)}.")
    return pd.Series(value, copy=False)


def numeric(values: pd.Series, name: Any) -> Array:
    """A column as floats, with NaN where it is missing."""
    if isinstance(values.dtype, pd.SparseDtype):
        values = pd.Series(np.asarray(values))
    if values.dtype == float:
        return values.to_numpy()
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.astype(object)
    if values.dtype.kind in "iufb":
        return values.to_numpy(float, na_value=np.nan) if values.hasnans else values.to_numpy(float)
    if values.dtype.kind in "mMc" or isinstance(values.dtype, pd.PeriodDtype):
        raise DataError(f"{name!r} has the type {values.dtype}. Convert it to real numbers, such as years or days.")
    present = values.dropna()
    text = [value for value in present.unique() if isinstance(value, str | bytes)]
    if text:
        bad = pd.Series(text)[pd.to_numeric(pd.Series(text), errors="coerce").isna()]
        raise DataError(
            f"{name!r} holds text in {counted(present.isin(text).sum(), 'row')}, such as {[*bad, *text][0]!r}. "
            "Convert it with pd.to_numeric(..., errors='coerce')."
        )
    try:
        return values.where(values.notna(), np.nan).to_numpy(float)
    except (TypeError, ValueError) as error:
        raise DataError(f"{name!r} is not numeric ({error}). Convert it to numbers.") from error


def is_text(value: Any) -> bool:
    """Whether ``value`` is a string or a short list of them, and so names columns."""
    return isinstance(value, str) or (
        isinstance(value, list | tuple) and 0 < len(value) <= 16 and all(isinstance(item, str) for item in value)
    )


def split_columns(value: Any) -> list[Any]:
    """The columns in a frame, a two-dimensional array, a single column, or a list of any of these or of names."""
    value = to_pandas(value)
    if isinstance(value, pd.DataFrame):
        return [value.iloc[:, j] for j in range(value.shape[1])]
    if isinstance(value, Mapping):
        return [to_series(column, name).rename(name) for name, column in value.items()]
    if isinstance(value, np.ndarray) and value.ndim == 2:
        return list(value.T)
    if isinstance(value, list | tuple) and (is_text(value) or not value or any(np.ndim(item) for item in value[:16])):
        return [column for item in value for column in split_columns(item)]
    return [value]


class Frame:
    """The input rows, after ``subset``.

    Parameters
    ----------
    data : DataFrame
        The columns that can be named; it may have none.
    labelled : bool
        Whether the index is the caller's.
    subset : array_like, optional
        Booleans or labels, as for ``data.loc``.
    """

    def __init__(self, data: pd.DataFrame, labelled: bool = True, subset: Any = None) -> None:
        self.full, self.labelled, self.chosen = data.index, labelled, None
        if subset is not None:
            try:
                self.chosen = np.atleast_1d(pd.Series(np.arange(len(data)), data.index).loc[to_pandas(subset)])
            except Exception as error:
                raise DataError(f"subset must be one Boolean a row, or labels of the index: {error}") from error
            data = data.iloc[self.chosen]
        self.data, self.index = data, data.index
        self.used: set[Any] = set()

    def __len__(self) -> int:
        return len(self.index)

    def __contains__(self, name: Any) -> bool:
        return name in self.data.columns or name is not None and name in self.index.names

    def to_plain(self, columns: Iterable[Any] = ()) -> dict[str, Any]:
        """The frame for a saved file, with only the columns that were read and these ``columns``.

        ``data`` has the rows after ``subset``, ``full`` is the index before it, and ``chosen`` their positions in that.
        """
        data = self.data.loc[:, self.data.columns.isin({*self.used, *columns})]
        data.attrs = {}
        return {"data": data, "full": self.full, "chosen": self.chosen, "labelled": self.labelled}

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any]) -> Frame:
        """The inverse of :meth:`to_plain`."""
        frame = cls(plain["data"], plain["labelled"])
        frame.full, frame.chosen, frame.used = plain["full"], plain["chosen"], set(frame.data.columns)
        return frame

    def __getstate__(self) -> dict[str, Any]:
        return self.to_plain()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(vars(self.from_plain(state)))

    def __deepcopy__(self, memo: dict[int, Any]) -> Frame:
        """A copy is no saved file, and keeps every column. Nothing writes to them, so they are shared."""
        frame = Frame(self.data.copy(deep=False), self.labelled)
        frame.full, frame.chosen, frame.used = self.full, self.chosen, set(self.used)
        return frame

    def column(self, name: Any) -> pd.Series:
        """The column, or the level of the index, with this name."""
        if name not in self:
            known = [*self.data.columns, *filter(None, self.index.names)]
            advice = suggest(name, known) if known else " Names need a model made from a formula; pass the values."
            raise DataError(f"The data has no column {name!r}.{advice}")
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

    def labels(self, term: Term) -> Labels:
        """The levels of a term."""
        return cross([encode(self.column(part), part) for part in term.parts])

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
