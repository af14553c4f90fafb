"""How a loop is compiled: cached, free of the GIL, and with one fixed signature, so that it compiles once."""

from __future__ import annotations

from collections.abc import Callable

import numba
from numba import types

Loop = Callable[..., None]

VECTOR, MATRIX = (types.Array(types.float64, ndim, "C", readonly=True) for ndim in (1, 2))
OUT, OUT_MATRIX = types.float64[::1], types.float64[:, ::1]
STARTS = types.Array(types.int64, 1, "C", readonly=True)
NODES, CODES = (types.Array(types.int32, ndim, "C", readonly=True) for ndim in (1, 2))
# starts, weights, slopes and inverse: all that centring needs.
LEAD = (STARTS, VECTOR, MATRIX, MATRIX)
# A sparse matrix by rows: its pointers, indices and data.
SPARSE = (NODES, NODES, VECTOR)
# Rows handled together, so that a second pass finds them in the cache.
TILE = 512


def loop(*arguments: types.Type, reorder: bool = True) -> Callable[[Loop], Loop]:
    def compile_(function: Loop) -> Loop:
        options = {
            "nogil": True,
            "fastmath": {"reassoc", "contract"} if reorder else {"contract"},
            "error_model": "numpy",
        }
        try:
            return numba.njit(types.void(*arguments), cache=True, **options)(function)
        except (RuntimeError, OSError):  # Nowhere to write the cache.
            return numba.njit(types.void(*arguments), **options)(function)

    return compile_
