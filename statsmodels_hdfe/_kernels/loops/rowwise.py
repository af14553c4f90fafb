"""Formulas in one pass over the rows.

The exponential and the logarithm here have no call and no branch. So they run on several rows at once, some four times
as fast as the C library's, and are exact to the last place or two.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from fractions import Fraction

import numpy as np
from numba import types, uint64
from numba.extending import overload, register_jitable

from ..._typing import Array
from .. import elementary
from .signatures import OUT, STARTS, TILE, VECTOR, loop, tile_end

_INLINED = {"fastmath": {"contract"}, "error_model": "numpy", "forceinline": True}
# Adding the first rounds a number to a whole one, which is then in the sum's lowest bits. log(2) is split so that a
# whole number times its first part is exact.
_ROUNDER, _LOG2_E, _LOG_2_HIGH = 1.5 * 2.0**52, 1 / math.log(2), round(math.log(2) * 2**32) / 2**32
_LOG_2_LOW = float(Fraction("0.6931471805599453094172321214581766") - Fraction(_LOG_2_HIGH))
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(13, -1, -1))
_ATANH_SERIES = tuple(2 / k for k in range(21, 1, -2))
# Beyond this the exponential leaves the range of normal numbers.
_EXP_RANGE = 708.0
# A double has so many bits below its exponent, which is stored plus the second number.
_FRACTION_BITS, _BIAS = 52, 1023
_ROOT_HALF_BITS, _ROUNDER_BITS = (int(np.float64(x).view(np.int64)) for x in (math.sqrt(0.5), _ROUNDER))
_LEAST_NORMAL = float(np.finfo(float).tiny)


def _exp(x: float) -> float:
    """exp(x) = 2ⁿ exp(r), with |r| ≤ log(2) / 2 and Taylor's series."""
    rounded = x * _LOG2_E + _ROUNDER
    n = rounded - _ROUNDER
    r, series = x - n * _LOG_2_HIGH - n * _LOG_2_LOW, 0.0
    for coefficient in _EXP_SERIES:
        series = series * r + coefficient
    power = np.int64((np.float64(rounded).view(np.int64) + _BIAS) << _FRACTION_BITS).view(np.float64)
    return 0.0 if x < -_EXP_RANGE else np.inf if x > _EXP_RANGE else series * power


def _log(x: float) -> float:
    """log(2ⁿ m) = n log(2) + 2 atanh(f), with m within a factor √2 of 1, f = (m - 1) / (m + 1), and atanh's series."""
    small = x < _LEAST_NORMAL
    bits = np.float64(x * 2.0**_FRACTION_BITS if small else x).view(np.int64)
    biased = np.int64(np.uint64(bits - _ROOT_HALF_BITS + (_BIAS << _FRACTION_BITS)) >> np.uint64(_FRACTION_BITS))
    m = np.int64(bits - ((biased - _BIAS) << _FRACTION_BITS)).view(np.float64)
    n = np.int64(_ROUNDER_BITS + biased).view(np.float64) - (_ROUNDER + _BIAS) - (_FRACTION_BITS if small else 0.0)
    f, series = (m - 1) / (m + 1), 0.0
    for coefficient in _ATANH_SERIES:
        series = (series + coefficient) * (f * f)
    value = n * _LOG_2_HIGH + (2 * f + (f * series + n * _LOG_2_LOW))
    return x if x == np.inf else value if x > 0 else -np.inf if x == 0 else np.nan


def _log1p(x: Array) -> Array:
    """The second term makes up for the rounding of 1 + x."""
    rounded = 1 + x
    return elementary.log(rounded) + (x - (rounded - 1)) / rounded


def _larger(a: float, b: float) -> float:
    return b if a < b else a


overload(elementary.exp, jit_options=_INLINED, strict=False)(lambda x: _exp)
overload(elementary.log, jit_options=_INLINED, strict=False)(lambda x: _log)
overload(elementary.log1p, jit_options=_INLINED, strict=False)(lambda x: _log1p)
overload(elementary.larger, jit_options=_INLINED, strict=False)(lambda a, b: _larger)


@loop(VECTOR, OUT, reorder=False)
def exp(x: Array, out: Array) -> None:
    for i in range(x.size):
        out[i] = elementary.exp(x[i])


@loop(VECTOR, OUT, reorder=False)
def log(x: Array, out: Array) -> None:
    for i in range(x.size):
        out[i] = elementary.log(x[i])


@loop(STARTS, VECTOR, VECTOR, VECTOR, VECTOR, types.float64, OUT, OUT, reorder=False)
def profiled(
    starts: Array, observed: Array, prior: Array, eta: Array, change: Array, length: float, moved: Array, mean: Array
) -> tuple[float, float]:
    """A tile at a time, so that the rows come from memory once. ``prior`` and ``change`` may be empty."""
    totals, ratios, shifts = np.empty(TILE), np.empty(TILE), np.empty(TILE)
    first, means, product = 0, 0.0, 0.0
    while first < starts.size - 1:
        last, own_means, own_product = tile_end(starts, first, TILE), 0.0, 0.0
        for i in range(uint64(starts[first]), uint64(starts[last])):
            moved[i] = eta[i] + length * change[i] if change.size else eta[i]
            mean[i] = elementary.exp(moved[i])
        for g in range(first, last):
            total = expected = own = 0.0
            for i in range(uint64(starts[g]), uint64(starts[g + 1])):
                total += observed[i]
                expected += prior[i] * mean[i] if prior.size else mean[i]
                own += observed[i] * moved[i]
            ratio = total / expected if total > 0 else 1.0
            totals[g - first], ratios[g - first] = total, ratio
            own_means, own_product = own_means + ratio * expected, own_product + own
        for k in range(uint64(last - first)):
            shifts[k] = elementary.log(ratios[k])
        for g in range(first, last):
            ratio, shift = ratios[g - first], shifts[g - first]
            own_product += totals[g - first] * shift
            for i in range(uint64(starts[g]), uint64(starts[g + 1])):
                mean[i] *= ratio
                moved[i] += shift
        first, means, product = last, means + own_means, product + own_product
    return means, product


@functools.cache
def loop_of(formula: elementary.Formula) -> Callable[..., None]:
    """The loop that evaluates a formula."""
    register_jitable(**_INLINED)(formula)

    @loop(VECTOR, VECTOR, OUT, OUT, reorder=False)
    def evaluate(y: Array, eta: Array, first: Array, second: Array) -> None:
        for i in range(y.size):
            first[i], second[i] = formula(y[i], eta[i])

    return evaluate
