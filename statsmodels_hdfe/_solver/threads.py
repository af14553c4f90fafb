"""A map over a few heavy jobs that release the GIL."""

from __future__ import annotations

import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np


def default_threads() -> int:
    """One for each core that the process may use, up to 8, beyond which memory is the limit."""
    return min(len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1, 8)


@functools.cache
def _pool(process: int, workers: int) -> ThreadPoolExecutor:
    """One pool for each process, because threads do not survive a fork."""
    return ThreadPoolExecutor(workers, "statsmodels_hdfe")


def in_threads(job: Callable[[Any], Any], items: Sequence[Any], threads: int) -> list[Any]:
    """The job's results in the order of the items. Overflow is an outcome that the caller checks, not a warning."""
    results, pending = [None] * len(items), list(range(len(items)))[::-1]

    def work() -> None:
        with np.errstate(all="ignore"):
            while True:
                try:
                    k = pending.pop()
                except IndexError:
                    return
                results[k] = job(items[k])

    helpers = [_pool(os.getpid(), threads - 1).submit(work) for _ in range(min(threads, len(items)) - 1)]
    try:
        work()
    finally:
        pending.clear()  # After an error or Ctrl-C, the others stop at their next item.
    for helper in helpers:
        if not helper.cancel():
            helper.result()
    return results
