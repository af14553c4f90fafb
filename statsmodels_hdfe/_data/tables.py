"""The caller's tables and columns, of whatever library and type, as pandas objects and as floats."""

from __future__ import annotations

import decimal
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._typing import Array
from ..exceptions import DataError
from .text import text_in_numbers

#: Floats tell whole numbers apart up to here.
EXACT_INTEGERS = 2**53
# A longer list of strings is a column of labels, and not of names.
_MOST_NAMES = 16


def _from_polars(column: Any) -> pd.Series:
    """A polars series, with what NumPy would lose: long integers beside nulls, time zones, the order of an Enum."""
    dtype, name = column.dtype, column.name or None
    if type(dtype).__name__ == "Enum":
        return pd.Series(pd.Categorical(column.to_numpy(), dtype.categories.to_list()), name=name)
    if dtype.is_nested() or str(dtype).endswith("Int128"):
        return pd.Series(column.to_list(), dtype=object, name=name)
    if dtype.is_integer() and column.null_count() and max(column.max() or 0, -(column.min() or 0)) > EXACT_INTEGERS:
        return pd.Series(pd.arrays.IntegerArray(column.fill_null(0).to_numpy(), column.is_null().to_numpy()), name=name)
    values, zone = pd.Series(column.to_numpy(), name=name), getattr(dtype, "time_zone", None)
    return values.dt.tz_localize("UTC").dt.tz_convert(zone) if zone else values


def to_pandas(value: Any) -> Any:
    """A polars frame or series as a pandas one; anything else unchanged."""
    if type(value).__module__.split(".")[0] != "polars":
        return value
    if hasattr(value, "collect"):
        raise DataError("A polars LazyFrame has no rows yet. Call its collect().")
    if hasattr(value, "columns"):
        return pd.DataFrame({name: _from_polars(value[name]) for name in value.columns}, copy=False)
    return _from_polars(value)


def holds_numbers(values: pd.Series) -> bool:
    """Whether a column is of numbers, in whatever type. Booleans are not."""
    if values.dtype == object:
        kinds = ("integer", "floating", "mixed-integer-float", "decimal", "empty")
        return pd.api.types.infer_dtype(values) in kinds
    return values.dtype.kind in "iuf" or values.dtype.type is decimal.Decimal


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
    if isinstance(values.dtype, pd.CategoricalDtype) or values.dtype.type is decimal.Decimal:
        values = values.astype(object)
    if values.dtype.kind in "iufb":
        return values.to_numpy(float, na_value=np.nan) if values.hasnans else values.to_numpy(float)
    if values.dtype.kind in "mMc" or isinstance(values.dtype, pd.PeriodDtype):
        raise DataError(f"{name!r} has the type {values.dtype}. Convert it to real numbers, such as years or days.")
    present = values.dropna()
    try:
        text = [value for value in present.unique() if isinstance(value, str | bytes)]
    except TypeError:  # Lists and dicts, which the conversion below reports.
        text = []
    if text:
        raise text_in_numbers(name, text, present.isin(text).sum())
    try:
        return values.where(values.notna(), np.nan).to_numpy(float)
    except (TypeError, ValueError) as error:
        raise DataError(f"{name!r} is not numeric ({error}). Convert it to numbers.") from error


def is_text(value: Any) -> bool:
    """Whether ``value`` is a string or a short list of them, and so names columns."""
    return isinstance(value, str) or (
        isinstance(value, list | tuple)
        and 0 < len(value) <= _MOST_NAMES
        and all(isinstance(item, str) for item in value)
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
    if isinstance(value, list | tuple) and (
        is_text(value) or not value or any(np.ndim(item) for item in value[:_MOST_NAMES])
    ):
        return [column for item in value for column in split_columns(item)]
    return [value]
