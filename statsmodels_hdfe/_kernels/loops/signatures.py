"""How a loop is compiled: cached, free of the GIL, and with one fixed signature, so that it compiles once."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TypeVar

import numba
from numba import types

from ..._typing import Array

R = TypeVar("R")

VECTOR, MATRIX, QUADS = (types.Array(types.float64, ndim, "C", readonly=True) for ndim in (1, 2, 3))
OUT, OUT_MATRIX, OUT_QUADS = (types.Array(types.float64, ndim, "C") for ndim in (1, 2, 3))
STACK, OUT_STACK = QUADS, OUT_QUADS
STARTS = types.Array(types.int64, 1, "C", readonly=True)
MASK = types.Array(types.boolean, 1, "C", readonly=True)
OUT_NODES, OUT_CODES = types.int32[::1], types.int32[:, ::1]
NODES, CODES = (types.Array(types.int32, ndim, "C", readonly=True) for ndim in (1, 2))
# starts, weights, slopes and inverse: all that centring needs.
LEAD = (STARTS, VECTOR, MATRIX, MATRIX)
# A sparse matrix by rows: its pointers, indices and data.
SPARSE = (NODES, NODES, VECTOR)
# Rows handled together, so that a second pass finds them in the cache.
TILE = 512
# The same for quads. So many double ones, or two arrays of single ones, fill half of the first cache.
QUAD_TILE = 256


def loop(*arguments: types.Type, reorder: bool = True) -> Callable[[Callable[..., R]], Callable[..., R]]:
    """Compile at the first call, so that a fit waits only for the loops that it uses."""
    options = {"nogil": True, "fastmath": {"reassoc", "contract"} if reorder else {"contract"}, "error_model": "numpy"}

    def deferred(function: Callable[..., R]) -> Callable[..., R]:
        @functools.cache
        def compiled() -> Callable[..., R]:
            try:
                return numba.njit(arguments, cache=True, **options)(function)
            except (RuntimeError, OSError):  # Nowhere to write the cache.
                return numba.njit(arguments, **options)(function)

        return functools.wraps(function)(lambda *given: compiled()(*given))

    return deferred


def step(function: Callable[..., R]) -> Callable[..., R]:
    """A part of a loop, which is compiled with it."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    return numba.njit(fastmath={"contract"}, error_model="numpy", **options)(function)


@numba.njit(inline="always")
def tile_end(starts: Array, first: int, rows: int) -> int:
    """The group after a *tile*: the fewest whole groups from ``first`` on that have so many rows."""
    last = first + 1
    while last < starts.size - 1 and starts[last] - starts[first] < rows:
        last += 1
    return last
