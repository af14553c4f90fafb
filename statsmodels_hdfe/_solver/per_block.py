"""The seam: a value for each block of rows, and operations that are mapped over the blocks.

An *operation* is a function of one block's values. It writes into no array that it is given, and returns either a
result that is small enough to send to the caller, or a new value that stays with the block.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar, cast

from .. import _progress
from .threads import in_threads

T = TypeVar("T", covariant=True)
U = TypeVar("U")
R = TypeVar("R")


def _accumulate(total: R, part: R, own: bool) -> R:
    if isinstance(total, tuple):
        return cast(R, tuple(_accumulate(a, b, own) for a, b in zip(total, cast(tuple[object, ...], part))))
    return operator.iadd(total, part) if own else operator.add(total, part)


def add(parts: Iterable[R]) -> R:
    """The sum of the blocks' results, item by item if they are tuples."""
    parts = iter(parts)
    total = next(parts)
    for k, part in enumerate(parts):
        total = _accumulate(total, part, own=k > 0)
    return total


class Engine(Protocol):
    """Where the blocks live. Among an operation's arguments, each ``PerBlock`` stands for the block's own value."""

    def ask(self, operation: Callable[..., R], arguments: Sequence[object]) -> list[R]:
        """Each block's result, in block order."""

    def total(self, operation: Callable[..., R], arguments: Sequence[object]) -> R:
        """The sum of the blocks' results, in an order that repeats."""

    def keep(self, operation: Callable[..., object], arguments: Sequence[object]) -> object:
        """Leave the results with the blocks, and return a handle for them."""

    def keep_and_ask(
        self, operation: Callable[..., tuple[object, R]], arguments: Sequence[object]
    ) -> tuple[object, list[R]]:
        """Keep the first of each block's two results, and return the second."""

    def replace(self, handle: object, operation: Callable[..., object], arguments: Sequence[object]) -> None:
        """Put the results in place of a handle's values."""


@dataclass(frozen=True, eq=False)
class PerBlock(Generic[T]):
    """A value of the type T for each block. It is the first argument of every operation that is mapped over it."""

    engine: Engine
    handle: object

    def ask(self, operation: Callable[..., R], *arguments: object) -> list[R]:
        """Each block's result."""
        _progress.tick()
        return self.engine.ask(operation, (self, *arguments))

    def total(self, operation: Callable[..., R], *arguments: object) -> R:
        """The sum of the blocks' results."""
        _progress.tick()
        return self.engine.total(operation, (self, *arguments))

    def map(self, operation: Callable[..., U], *arguments: object) -> PerBlock[U]:
        """The blocks' results, which stay with them."""
        return PerBlock(self.engine, self.engine.keep(operation, (self, *arguments)))

    def map_and_ask(self, operation: Callable[..., tuple[U, R]], *arguments: object) -> tuple[PerBlock[U], list[R]]:
        """For an operation with two results: the first, which stay with the blocks, and the second."""
        _progress.tick()
        handle, results = self.engine.keep_and_ask(operation, (self, *arguments))
        return PerBlock(self.engine, handle), results

    def update(self, operation: Callable[..., T], *arguments: object) -> None:
        """Replace the values one block at a time, so that large ones never exist twice. Only for their sole owner."""
        self.engine.replace(self.handle, operation, (self, *arguments))

    @property
    def items(self) -> list[T]:
        """The values themselves. In memory only."""
        return cast(list[T], self.handle)


@dataclass(frozen=True)
class Threads:
    """The engine for blocks in this process. A handle is the list of the values."""

    blocks: int
    threads: int

    @staticmethod
    def _call(operation: Callable[..., R], arguments: Sequence[object], k: int) -> R:
        return operation(*[value.items[k] if isinstance(value, PerBlock) else value for value in arguments])

    def ask(self, operation: Callable[..., R], arguments: Sequence[object]) -> list[R]:
        return in_threads(lambda k: self._call(operation, arguments, k), range(self.blocks), self.threads)

    def total(self, operation: Callable[..., R], arguments: Sequence[object]) -> R:
        # Each thread sums a fixed share as it goes, so that few vectors over levels exist at once.
        count = min(self.threads, self.blocks)
        shares = [range(k * self.blocks // count, (k + 1) * self.blocks // count) for k in range(count)]
        return add(in_threads(lambda share: add(self._call(operation, arguments, k) for k in share), shares, count))

    def keep(self, operation: Callable[..., object], arguments: Sequence[object]) -> object:
        return self.ask(operation, arguments)

    def keep_and_ask(
        self, operation: Callable[..., tuple[object, R]], arguments: Sequence[object]
    ) -> tuple[object, list[R]]:
        pairs = self.ask(operation, arguments)
        return [value for value, _ in pairs], [result for _, result in pairs]

    def replace(self, handle: object, operation: Callable[..., object], arguments: Sequence[object]) -> None:
        def put(k: int) -> None:
            cast(list[object], handle)[k] = self._call(operation, arguments, k)

        in_threads(put, range(self.blocks), self.threads)
