"""Methods of statsmodels that would be wrong with absorbed effects, and ours that would be with instruments."""

from __future__ import annotations

from collections.abc import Callable
from typing import NoReturn

from .._estimation.instrumented import first_stages_of, is_two_stage
from .._estimation.problem import Problem
from ..exceptions import HDFEError, NotKeptError


def unsupported(name: str, alternative: str) -> Callable[..., NoReturn]:
    """A method that refuses, and says what to use."""

    def method(self: object, *args: object, **kwargs: object) -> NoReturn:
        raise NotImplementedError(f"{name} is not available with absorbed effects. {alternative}")

    method.__name__, method.__doc__ = name, f"Not available. {alternative}"
    return method


def refuse_instruments(problem: Problem, name: str, reason: str) -> None:
    """Raise if the model has instruments."""
    if first_stages_of(problem) is not None:
        raise HDFEError(f"{name} is not available with instruments: {reason}")


def require_likelihood(problem: Problem) -> None:
    """Raise for two-stage least squares."""
    if is_two_stage(problem):
        raise NotKeptError(
            "Two-stage least squares maximises no likelihood, so it has none, nor what is derived from one. Compare "
            "models with wald_test."
        )
