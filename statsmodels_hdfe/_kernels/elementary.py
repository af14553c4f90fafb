"""The functions of which a *formula* is made.

A formula takes the outcome and the linear predictor to two results, row by row. NumPy evaluates it on whole arrays.
The compiled kernels put their own versions in place of these functions, and evaluate all of it in one pass.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from .._typing import Array

Formula: TypeAlias = Callable[[Array, Array], tuple[Array, Array]]


def exp(x: Array) -> Array:
    """The exponential."""
    return np.exp(x)


def log(x: Array) -> Array:
    """The natural logarithm."""
    return np.log(x)


def log1p(x: Array) -> Array:
    """log(1 + x) for a finite x, exact also where that is small."""
    return np.log1p(x)


def larger(a: Array, b: Array | float) -> Array:
    """The larger of the two, and NaN where the first is."""
    return np.maximum(a, b)
