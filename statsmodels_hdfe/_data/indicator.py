"""What a model remembers of a term ``i(...)``."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass


@dataclass(frozen=True)
class Indicator:
    """The levels of ``i(f)`` or ``i(f, x)``, and the regressor of each."""

    #: The text of f, and of x if there is one.
    factor: str
    variable: str | None
    #: All levels in order, after binning, and each as the regressors' names spell it.
    levels: list[Hashable]
    labels: list[str]
    #: The levels in ``ref=``, or the first if it was left out by default. Not those that only ``keep=`` leaves out.
    references: list[Hashable]
    #: The name of the regressor of each level that has one. The fit may have omitted it.
    columns: dict[Hashable, str]
