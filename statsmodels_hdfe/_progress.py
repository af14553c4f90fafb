"""One updating line that shows a long fit to be alive, on a terminal or in a notebook."""

from __future__ import annotations

import contextlib
import shutil
import sys
import time
from collections.abc import Iterator
from contextvars import ContextVar
from typing import TextIO

# Seconds before the line appears, which most fits never reach, and between two updates.
_PATIENCE, _INTERVAL = 3.0, 0.2


class _Line:
    """The line: what it says, and how much of it stands on the screen."""

    def __init__(self, stream: TextIO) -> None:
        self.stream, self.began = stream, time.monotonic()
        self.due, self.width = self.began + _PATIENCE, 0
        self.stage, self.step = "", 0

    def draw(self) -> None:
        now = time.monotonic()
        if now >= self.due:
            text = f"{self.stage}{f', step {self.step}' if self.step else ''} ({now - self.began:.0f} s)"
            text = text[: shutil.get_terminal_size().columns - 1]  # A line that wraps cannot be overwritten.
            self._write(f"\r{text:<{self.width}}")
            self.due, self.width = now + _INTERVAL, max(len(text), self.width)

    def erase(self) -> None:
        if self.width:
            self._write(f"\r{'':<{self.width}}\r")
            self.width = 0

    def _write(self, text: str) -> None:
        with contextlib.suppress(OSError, ValueError):  # A terminal that has closed must not cost the fit.
            self.stream.write(text)
            self.stream.flush()


# Each thread has its own, so fits that run side by side do not share a line.
_current: ContextVar[_Line | None] = ContextVar("progress", default=None)


def _interactive_stream() -> TextIO | None:
    """Where a person is watching: a notebook's output, or the terminal."""
    if type(sys.stdout).__module__.startswith("ipykernel"):
        return sys.stdout
    with contextlib.suppress(AttributeError, ValueError):  # There is no stream, or it is closed.
        if sys.stdout.isatty() and sys.stderr.isatty():
            return sys.stderr
    return None


@contextlib.contextmanager
def showing(stage: str, wanted: bool = True) -> Iterator[None]:
    """Show the line while the body runs, if it is ``wanted`` and someone is watching, and erase it afterwards."""
    stream = _interactive_stream() if wanted else None
    token = _current.set(None if stream is None else _Line(stream))
    try:
        enter(stage)
        yield
    finally:
        erase()
        _current.reset(token)


def enter(stage: str) -> None:
    """Name the stage that begins."""
    if line := _current.get():
        line.stage, line.step = stage, 0


def count_step() -> None:
    """Begin the stage's next step."""
    if line := _current.get():
        line.step += 1


def tick() -> None:
    """Update the line, if that is due."""
    if line := _current.get():
        line.draw()


def erase() -> None:
    """Make room for other output. The next tick draws the line again."""
    if line := _current.get():
        line.erase()
