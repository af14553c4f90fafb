"""Pickling for models and results: only what cannot be derived is saved, under a format version."""

from __future__ import annotations

from typing import Any

from ..exceptions import HDFEError

#: The version of the saved format.
FORMAT = 1


class Stored:
    """An object that rebuilds statsmodels' attributes from its own, so that files do not depend on their layout."""

    #: Attributes that are recomputed on demand.
    _transient: tuple[str, ...] = ()
    format_version = FORMAT

    def _attach(self) -> None:
        raise NotImplementedError

    def _derive(self) -> None:
        """Set statsmodels' attributes, and remember which they are."""
        for name in self.__dict__.pop("_derived", ()):
            self.__dict__.pop(name, None)
        before = set(self.__dict__)
        self._attach()
        self._derived = set(self.__dict__) - before

    def __getstate__(self) -> dict[str, Any]:
        skipped = {*self._derived, *self._transient, "_derived"}
        return {name: value for name, value in self.__dict__.items() if name not in skipped} | {
            "format_version": FORMAT
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["format_version"] > FORMAT:
            raise HDFEError(
                f"These results were saved in format {state['format_version']}, and this release reads up to {FORMAT}. "
                "Upgrade statsmodels_hdfe."
            )
        self.__dict__.update(state)
        self._derive()

    def _altered(self, **attributes: Any) -> Any:
        """A copy with some of its own attributes replaced."""
        new = object.__new__(type(self))
        new.__dict__.update(self.__dict__, **attributes)
        new._derive()
        return new


def unsupported(name: str, alternative: str) -> Any:
    """A method that would be wrong with absorbed effects, and says what to use."""

    def method(self: Any, *args: Any, **kwargs: Any) -> Any:
        raise NotImplementedError(f"{name} is not available with absorbed effects. {alternative}")

    method.__name__, method.__doc__ = name, f"Not available. {alternative}"
    return method
