"""Columns that were stored in single precision, whose rounding error can pass for variation."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from .._typing import Array

#: The relative error of a float32 that came out of a few operations: four times that of one rounding.
SINGLE_ROUNDING = 2.0**-22
# A value that needs no more bits than this, such as 2001.25, is taken to be exact.
_SHORT_BITS = 18
# Rows that are read.
_GLANCE = 256


def was_rounded(column: pd.Series | Array, dtype: object = None) -> bool:
    """Whether the values fit a float32 and fill it. ``dtype`` is the type that they came in, if it was another."""
    if column.dtype.kind != "f":
        return False
    some = getattr(column, "array", column)[:: max(len(column) // _GLANCE, 1)]
    values = np.asarray(some, float) if isinstance(some, np.ndarray) else some.to_numpy(float, na_value=np.nan)
    values = values[np.abs(values) < np.finfo(np.float32).max]
    if (values.astype(np.float32) != values).any():
        return False
    # Large whole numbers in double precision may fit by chance, as the seconds of whole days do.
    single = re.search(r"(?i)float(32|16|\[)", str(column.dtype if dtype is None else dtype))
    inexact = values[(values != np.rint(values)) | (np.abs(values) > (2**24 if single else np.inf))]
    return bool((np.frexp(inexact)[0] * 2**_SHORT_BITS % 1).any())
