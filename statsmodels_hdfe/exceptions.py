"""The errors and warnings that this package raises."""

from __future__ import annotations

import difflib
import importlib
import inspect
import os
import sys
import warnings
from collections.abc import Callable, Iterable
from types import FrameType, ModuleType

from . import _progress

__all__ = [
    "CovarianceWarning",
    "DataError",
    "DataWarning",
    "DispersionWarning",
    "FormulaError",
    "FormulaWarning",
    "HDFEError",
    "HDFEWarning",
    "KeywordError",
    "NotKeptError",
    "OmittedWarning",
    "PredictionWarning",
    "SeparationWarning",
    "SizeError",
    "UndecidedSeparationWarning",
]


class HDFEError(ValueError):
    """Base class of this package's errors, and the error for a bad option."""


class DataError(HDFEError):
    """The data cannot be used as given."""


class FormulaError(HDFEError):
    """A formula or a term cannot be parsed or evaluated."""


class KeywordError(HDFEError, TypeError):
    """A keyword is unknown."""


class SizeError(HDFEError):
    """The request is above a stated size limit."""


class NotKeptError(HDFEError, AttributeError):
    """The results no longer hold what was asked for. Table packages take it for an absent attribute."""


class HDFEWarning(UserWarning):
    """Base class of this package's warnings."""


class DataWarning(HDFEWarning):
    """The data can be used, but looks untidy in a way that changes the fit."""


class FormulaWarning(HDFEWarning):
    """A term can be fitted, but probably not as it was meant."""


class SeparationWarning(HDFEWarning):
    """Rows are separated: no finite estimate fits them."""


class UndecidedSeparationWarning(SeparationWarning):
    """The separation check ended without a certificate or a proof."""


class OmittedWarning(HDFEWarning):
    """A collinear regressor was left out."""


class CovarianceWarning(HDFEWarning):
    """The covariance was repaired, or rests on very few clusters."""


class PredictionWarning(HDFEWarning):
    """Some rows could not be predicted."""


class DispersionWarning(HDFEWarning):
    """The negative binomial fit ended at the Poisson limit."""


def outside_level() -> int:
    """The stack level, seen from the caller, of the first frame outside this package."""
    package = os.path.dirname(__file__) + os.sep
    frame: FrameType | None = sys._getframe(1)
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    return level


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the line of the first caller outside this package."""
    _progress.erase()
    warnings.warn(message, category, stacklevel=outside_level())


def suggest(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the known name nearest to ``name``, or nothing."""
    names = {str(k).lower(): str(k) for k in known}
    near = difflib.get_close_matches(str(name).lower(), names, n=1, cutoff=0.5)
    return f" Did you mean {names[near[0]]!r}?" if near else ""


def check_choice(name: str, value: object, choices: Iterable[object]) -> None:
    """Raise unless ``value`` is one of ``choices``."""
    choices = list(choices)
    if not (isinstance(value, str | None) and value in choices):
        raise HDFEError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")


def check_keywords(unknown: Iterable[str], *functions: Callable[..., object]) -> None:
    """Raise for the first keyword that none of ``functions`` names."""
    for name in unknown:
        parameters = [p for function in functions for p in inspect.signature(function).parameters.values()]
        known = dict.fromkeys(p.name for p in parameters if p.default is not p.empty)
        raise KeywordError(f"Unknown keyword {name!r}.{suggest(name, known)} The keywords are {', '.join(known)}.")


def counted(count: float, noun: str) -> str:
    """``count`` with its noun: "1 row", "1,200 rows"."""
    return f"{int(count):,} {noun}{'' if count == 1 else 's'}"


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.split('.')[0]}, which the extra '{extra}' installs: statsmodels_hdfe[{extra}]. "
            f'In a checkout, run: pip install ".[{extra}]"'
        ) from error
