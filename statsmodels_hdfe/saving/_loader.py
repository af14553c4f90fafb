"""Between any saved object and its plain data: the version, the class, and the user's own attributes."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

from .._saved import FORMAT
from ..exceptions import HDFEError
from . import _format1
from ._objects import KINDS, Kind
from ._records import Plain

# Begins the class of a model with instruments, so that a release without them refuses the file and does not misread it.
_INSTRUMENTED = "Instrumented"


def _kind_of(saved: object) -> tuple[str, Kind]:
    """The nearest of this package's classes among an object's bases."""
    names = {kind.cls: name for name, kind in KINDS.items()}
    name = next(names[base] for base in type(saved).__mro__ if base in names)
    return name, KINDS[name]


def _check_version(version: int) -> None:
    if version > FORMAT:
        raise HDFEError(
            f"These results were saved in format {version}, and this release reads up to {FORMAT}. "
            "Upgrade statsmodels_hdfe."
        )


def _users_attributes(saved: object, rebuilt: object) -> dict[str, object]:
    """What a caller or a subclass has added: the attributes that rebuilding does not give, and that are no cache."""
    return {
        name: value
        for name, value in vars(saved).items()
        if name not in vars(rebuilt)
        and name not in ("_cache", "format_version")
        and not isinstance(getattr(type(saved), name, None), cached_property)
    }


def to_plain(saved: object) -> Plain:
    """The plain data of an object."""
    name, kind = _kind_of(saved)
    plain = {"format_version": FORMAT, "class": name, **kind.write(saved)}
    if plain.get("first_stages"):
        plain["class"] = _INSTRUMENTED + name
    attributes = _users_attributes(saved, build(plain))
    if type(saved) is not kind.cls:
        plain["subclass"] = type(saved)
    return plain | {"attributes": attributes} if attributes else plain


def build(plain: Mapping[str, Any]) -> object:
    """A new object from its plain data."""
    _check_version(plain["format_version"])
    name = plain["class"].removeprefix(_INSTRUMENTED)
    if name not in KINDS:
        raise HDFEError(f"The file holds a {plain['class']}, which this release lacks. Upgrade statsmodels_hdfe.")
    kind = KINDS[name]
    if kind.make is not None:
        return kind.make(plain)
    # The base's constructor runs on the new object, because a subclass's may want arguments that no file has.
    cls = plain.get("subclass", kind.cls)
    saved = cls.__new__(cls)
    fill(saved, plain)
    return saved


def fill(saved: object, state: Mapping[str, Any]) -> None:
    """Construct a blank object from plain data or a state of format 1, or give an object its user's attributes."""
    if set(state) != {"attributes"}:
        name, kind = _kind_of(saved)
        version = state.get("format_version", 1)
        _check_version(version)
        state = _format1.upgrade(name, state) if version == 1 else state
        kind.read(saved, state)
        if version != FORMAT:
            vars(saved)["format_version"] = version
    vars(saved).update(state.get("attributes", {}))
