"""A map over a few heavy jobs that release the GIL."""

from __future__ import annotations

import contextlib
import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np

T = TypeVar("T")
R = TypeVar("R")

# More threads than this only wait for memory.
_MOST_THREADS = 8


def default_threads() -> int:
    """One for each core that the process may use, up to a limit."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, _MOST_THREADS)


@functools.cache
def _pool(process: int, workers: int) -> ThreadPoolExecutor:
    """One pool for each process, because threads do not survive a fork."""
    return ThreadPoolExecutor(workers, "statsmodels_hdfe")


def in_threads(job: Callable[[T], R], items: Sequence[T], threads: int) -> list[R]:
    """The job's results in the order of the items. Overflow is an outcome that the caller checks, not a warning."""
    results: dict[int, R] = {}
    pending = list(range(len(items)))[::-1]

    def work() -> None:
        with np.errstate(all="ignore"):
            while True:
                try:
                    k = pending.pop()
                except IndexError:
                    return
                results[k] = job(items[k])

    helpers = []
    # Once the main thread has ended a pool takes no more work, and this thread does it all.
    with contextlib.suppress(RuntimeError):
        for _ in range(min(threads, len(items)) - 1):
            helpers.append(_pool(os.getpid(), threads - 1).submit(work))
    try:
        work()
    finally:
        pending.clear()  # After an error or Ctrl-C, the others stop at their next item.
    for helper in helpers:
        if not helper.cancel():
            helper.result()
    return [results[k] for k in range(len(items))]
