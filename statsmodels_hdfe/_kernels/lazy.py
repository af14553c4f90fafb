"""An attribute that is computed when it is first read."""

from __future__ import annotations

from collections.abc import Callable
from typing import Generic, TypeVar, cast

Owner = TypeVar("Owner")
T = TypeVar("T")


class lazy(Generic[Owner, T]):
    """As ``functools.cached_property``, which before Python 3.12 makes all blocks' threads wait for one lock."""

    def __init__(self, compute: Callable[[Owner], T]) -> None:
        self.compute, self.__doc__ = compute, compute.__doc__

    def __get__(self, instance: Owner, owner: type | None = None) -> T:
        if instance is None:
            return cast(T, self)
        value = vars(instance)[self.compute.__name__] = self.compute(instance)
        return value
