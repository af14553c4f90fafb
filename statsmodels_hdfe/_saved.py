"""How public objects pickle and copy: a file gets plain data, and a copy gets everything."""

from __future__ import annotations

import copy
from typing import Any, TypeVar

#: The version of the saved format.
FORMAT = 2

_Self = TypeVar("_Self", bound="Saved")


class Saved:
    """An object that is pickled as plain data. The package ``saving`` knows every class, so it is imported late."""

    #: The format of the file that the object came from, and else the one that this release writes.
    format_version = FORMAT

    def __getstate__(self) -> dict[str, Any]:
        from .saving._loader import to_plain

        return to_plain(self)

    def __reduce_ex__(self, protocol: object) -> tuple[Any, ...]:
        from .saving import from_plain

        # A user's own attributes may refer back to the object, so they are set once it exists.
        plain = self.__getstate__()
        attributes = plain.pop("attributes", None)
        return from_plain, (plain,), {"attributes": attributes} if attributes else None

    def __setstate__(self, state: dict[str, Any]) -> None:
        from .saving._loader import fill

        fill(self, state)

    def __copy__(self: _Self) -> _Self:
        new = type(self).__new__(type(self))
        # statsmodels caches p-values and the like, which must follow each copy's own settings.
        vars(new).update({name: {} if name == "_cache" else value for name, value in vars(self).items()})
        return new

    def __deepcopy__(self: _Self, memo: dict[int, object]) -> _Self:
        new = memo[id(self)] = type(self).__new__(type(self))
        vars(new).update(copy.deepcopy(vars(self), memo))
        return new
