"""Methods of statsmodels that would be wrong with absorbed effects."""

from __future__ import annotations

from collections.abc import Callable
from typing import NoReturn


def unsupported(name: str, alternative: str) -> Callable[..., NoReturn]:
    """A method that refuses, and says what to use."""

    def method(self: object, *args: object, **kwargs: object) -> NoReturn:
        raise NotImplementedError(f"{name} is not available with absorbed effects. {alternative}")

    method.__name__, method.__doc__ = name, f"Not available. {alternative}"
    return method
