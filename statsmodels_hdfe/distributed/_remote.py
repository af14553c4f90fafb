"""The seam on Dask: blocks that live on the workers.

Dask takes a task's result for constant, but blocks change. So every change is a numbered entry in a journal, and a
partition that was recomputed, moved or spilled out of date replays what it lacks.
"""

from __future__ import annotations

import itertools
import pickle
import weakref
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from typing import Any

from .._solver.blocks import Blocks, add
from .._solver.source import Layout
from ..exceptions import HDFEError, import_extra

# Larger messages go to the workers directly, and not inside the scheduler's graph.
_INLINE_BYTES = 500_000
_ATTEMPTS = 10


class Partition:
    """One partition's blocks as they were built, and the forks of them after ``version`` entries of the journal."""

    def __init__(self, blocks: Blocks, size: int) -> None:
        self.built, self.size = blocks, size
        self.forks: dict[int, Blocks] = {}
        self.version = -1

    def __sizeof__(self) -> int:
        return self.size  # The scheduler brings tasks to large data, and not the reverse.


def _perform(partition: Partition, message: bytes) -> tuple[bool, Any]:
    """Apply journal entries and then a question, if there is one. Returns False if earlier entries are missing."""
    first, entries, question = pickle.loads(message)
    if first == 0:
        partition.forks = {0: partition.built.fork()}
    elif partition.version != first:
        return False, None
    partition.version, result = -1, None
    for entry in entries:
        action, fork, *rest = pickle.loads(entry)
        if action == "fork":
            partition.forks[rest[0]] = partition.forks[fork].fork()
        elif action == "drop":
            del partition.forks[fork]
        else:
            result = partition.forks[fork].run(rest[0], *rest[1])
    partition.version = first + len(entries)
    if question is not None:
        fork, operation, arguments, summed = pickle.loads(question)
        blocks = partition.forks[fork]
        result = [blocks.total(operation, *arguments)] if summed else blocks.ask(operation, *arguments)
    return True, result


class Journal:
    """The partitions of one fit, and all that has been done to them."""

    def __init__(self, client: Any, futures: Sequence[Any]) -> None:
        self.client, self.futures = client, list(futures)
        self.dumps = import_extra("cloudpickle", "dask").dumps
        self.entries: list[bytes] = []
        self.sent, self.numbers = 0, itertools.count(1)
        #: Forks that were garbage collected, which may happen at any moment.
        self.unused: list[int] = []

    def record(self, *entry: Any) -> None:
        """Add an entry, which the next exchange applies."""
        while self.unused:
            self.entries.append(self.dumps(("drop", self.unused.pop())))
        self.entries.append(self.dumps(entry))

    def exchange(self, question: tuple[Any, ...] | None = None) -> list[Any]:
        """Bring every partition up to date, and return the blocks' answers, or their results of the last entry."""
        asked, first = question and self.dumps(question), self.sent
        answers: dict[int, Any] = {}
        for _ in range(_ATTEMPTS):
            waiting = [k for k in range(len(self.futures)) if k not in answers]
            message = pickle.dumps((first, self.entries[first:], asked))
            try:
                sent = (
                    self.client.scatter(message, hash=False) if len(message) * len(waiting) > _INLINE_BYTES else message
                )
                tasks = self.client.map(_perform, [self.futures[k] for k in waiting], [sent] * len(waiting), pure=False)
                answers |= {k: result for k, (done, result) in zip(waiting, self.client.gather(tasks)) if done}
            except (CancelledError, OSError, KeyError):  # The worker that held the message has gone.
                if any(future.cancelled() for future in self.futures):
                    raise
            if len(answers) == len(self.futures):
                self.sent = len(self.entries)
                return [result for k in sorted(answers) for result in answers[k]]
            first = 0
        raise HDFEError("Workers keep losing their rows. Give them more memory, or use more of them.")


class RemoteBlocks(Blocks):
    """Blocks on Dask workers. Only an operation's arguments and its results travel."""

    def __init__(self, journal: Journal, layout: Layout, number: int = 0) -> None:
        super().__init__([], layout)
        self.journal, self.number = journal, number
        weakref.finalize(self, journal.unused.append, number)

    def ask(self, operation: Callable[..., Any], *arguments: Any) -> list[Any]:
        return self.journal.exchange((self.number, operation, arguments, False))

    def total(self, operation: Callable[..., Any], *arguments: Any) -> Any:
        return add(self.journal.exchange((self.number, operation, arguments, True)))

    def run(self, operation: Callable[..., Any], *arguments: Any) -> list[Any]:
        self.journal.record("run", self.number, operation, arguments)
        return self.journal.exchange()

    def fork(self) -> RemoteBlocks:
        fork = RemoteBlocks(self.journal, self.layout, next(self.journal.numbers))
        self.journal.record("fork", self.number, fork.number)
        return fork
