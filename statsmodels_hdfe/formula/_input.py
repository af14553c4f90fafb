"""The rows that a formula is read on, prepared once for one model or for several."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from .._arguments import PanelNames
from .._data.frame import Frame
from .._data.headers import shifted_columns
from .._data.panel import PanelRows
from .._data.tables import to_frame
from ..exceptions import DataWarning, warn


@dataclass(frozen=True)
class Input:
    """The model's rows, the ``whole`` table before ``subset``, and that table's rows by unit and time."""

    frame: Frame
    whole: Frame
    panel: PanelRows | None

    @classmethod
    def of(cls, data: Any, subset: Any, panel: PanelNames | None, shared: bool = False) -> Input:
        """Read the caller's arguments. If they are ``shared`` by several models, the frame remembers its labels."""
        table = to_frame(data)
        if message := shifted_columns(table):
            warn(message, DataWarning)
        frame = Frame(table, subset=subset)
        frame.coded = {} if shared else None
        whole = frame if subset is None else Frame(table)
        whole.reviewed = frame.reviewed
        return cls(frame, whole, None if panel is None else PanelRows.of(panel, whole))

    def for_another_model(self) -> Input:
        """The same rows, without the columns that an earlier model has read or derived."""
        frame = self.frame.for_another_model()
        return replace(self, frame=frame, whole=frame if self.whole is self.frame else self.whole.for_another_model())
