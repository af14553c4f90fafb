"""The seam on Dask: blocks that live on the workers.

Dask takes a task's result for constant, but a partition gains and loses values as the fit goes on. So every change is a
numbered entry in a journal, and a partition that was recomputed, moved or spilled out of date replays what it lacks.
"""

from __future__ import annotations

import itertools
import pickle
import weakref
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, TypeVar, cast

from .._kernels import Kernels
from .._solver.blocks import Blocks
from .._solver.per_block import PerBlock, add
from .._solver.source import Layout
from ..exceptions import HDFEError, import_extra

if TYPE_CHECKING:
    from distributed import Client, Future

R = TypeVar("R")

# Larger messages go to the workers directly, and not inside the scheduler's graph.
_INLINE_BYTES = 500_000
# An exchange is tried this often before the workers count as failing.
_ATTEMPTS = 10


@dataclass(frozen=True)
class _Handle:
    """The number under which every partition holds a value. The blocks themselves are 0."""

    number: int


@dataclass(frozen=True)
class _Call:
    """A method of the partition's own engine, with handles for values. ``target`` is what it sets or drops."""

    method: Literal["ask", "total", "keep", "keep_and_ask", "replace", "drop"]
    operation: Callable[..., object] | None = None
    arguments: Sequence[object] = ()
    target: int = 0


class Partition:
    """One partition's blocks, and its other values after ``version`` entries of the journal."""

    def __init__(self, blocks: Blocks, size: int) -> None:
        self.blocks, self.size = blocks, size
        self.values: dict[int, PerBlock[object]] = {}
        self.version = -1

    def __sizeof__(self) -> int:
        return self.size  # The scheduler brings tasks to large data, and not the reverse.

    def perform(self, call: _Call) -> list[object]:
        """Make the call, and return the blocks' results if it has any."""
        engine, operation, results = self.blocks.engine, call.operation, []
        arguments = [self.values[value.number] if isinstance(value, _Handle) else value for value in call.arguments]
        if operation is None:
            del self.values[call.target]
        elif call.method in ("ask", "total"):
            results = engine.ask(operation, arguments) if call.method == "ask" else [engine.total(operation, arguments)]
        elif call.method == "replace":
            engine.replace(self.values[call.target].handle, operation, arguments)
        elif call.method == "keep":
            self.values[call.target] = PerBlock(engine, engine.keep(operation, arguments))
        else:
            handle, results = engine.keep_and_ask(cast(Callable[..., tuple[object, object]], operation), arguments)
            self.values[call.target] = PerBlock(engine, handle)
        return results


def _catch_up(partition: Partition, message: bytes) -> list[object] | None:
    """Apply journal entries and then a question, if there is one. Returns None if earlier entries are missing."""
    first, entries, question = pickle.loads(message)
    if first == 0:
        partition.values = {0: partition.blocks}
    elif partition.version != first:
        return None
    partition.version, results = -1, []
    for entry in entries:
        results = partition.perform(pickle.loads(entry))
    partition.version = first + len(entries)
    return results if question is None else partition.perform(pickle.loads(question))


class Journal:
    """The engine for blocks on Dask workers. Only an operation's arguments and its results travel.

    An operation without results waits in the journal for the next one that has some.
    """

    def __init__(self, client: Client, futures: Sequence[Future]) -> None:
        self.client, self.futures = client, list(futures)
        self.dumps: Callable[[object], bytes] = import_extra("cloudpickle", "dask").dumps
        self.entries: list[bytes] = []
        self.sent, self.numbers = 0, itertools.count(1)
        #: Values whose handles were garbage collected, which may happen at any moment.
        self.unused: list[int] = []

    def blocks(self, layout: Layout, rows: int) -> Blocks:
        """The partitions' blocks."""
        return Blocks(self, _Handle(0), layout, rows, Kernels)

    def _message(self, call: _Call) -> bytes:
        while self.unused:
            self.entries.append(self.dumps(_Call("drop", target=self.unused.pop())))
        arguments = [value.handle if isinstance(value, PerBlock) else value for value in call.arguments]
        return self.dumps(_Call(call.method, call.operation, arguments, call.target))

    def _record(self, call: _Call) -> None:
        message = self._message(call)
        self.entries.append(message)

    def _new_handle(self) -> _Handle:
        handle = _Handle(next(self.numbers))
        weakref.finalize(handle, self.unused.append, handle.number)
        return handle

    def ask(self, operation: Callable[..., R], arguments: Sequence[object]) -> list[R]:
        return cast(list[R], self.exchange(self._message(_Call("ask", operation, arguments))))

    def total(self, operation: Callable[..., R], arguments: Sequence[object]) -> R:
        return add(cast(list[R], self.exchange(self._message(_Call("total", operation, arguments)))))

    def keep(self, operation: Callable[..., object], arguments: Sequence[object]) -> object:
        handle = self._new_handle()
        self._record(_Call("keep", operation, arguments, handle.number))
        return handle

    def keep_and_ask(
        self, operation: Callable[..., tuple[object, R]], arguments: Sequence[object]
    ) -> tuple[object, list[R]]:
        handle = self._new_handle()
        self._record(_Call("keep_and_ask", operation, arguments, handle.number))
        return handle, cast(list[R], self.exchange())

    def replace(self, handle: object, operation: Callable[..., object], arguments: Sequence[object]) -> None:
        self._record(_Call("replace", operation, arguments, cast(_Handle, handle).number))

    def exchange(self, question: bytes | None = None) -> list[object]:
        """Bring every partition up to date, and return the blocks' answers, or their results of the last entry."""
        first = self.sent
        answers: dict[int, list[object]] = {}
        for _ in range(_ATTEMPTS):
            waiting = [k for k in range(len(self.futures)) if k not in answers]
            message = pickle.dumps((first, self.entries[first:], question))
            try:
                sent = (
                    self.client.scatter(message, hash=False) if len(message) * len(waiting) > _INLINE_BYTES else message
                )
                tasks = self.client.map(
                    _catch_up, [self.futures[k] for k in waiting], [sent] * len(waiting), pure=False
                )
                answers |= {k: results for k, results in zip(waiting, self.client.gather(tasks)) if results is not None}
            except (CancelledError, OSError, KeyError):  # The worker that held the message has gone.
                if any(future.cancelled() for future in self.futures):
                    raise
            if len(answers) == len(self.futures):
                self.sent = len(self.entries)
                return [result for k in sorted(answers) for result in answers[k]]
            first = 0
        raise HDFEError("Workers keep losing their rows. Give them more memory, or use more of them.")
