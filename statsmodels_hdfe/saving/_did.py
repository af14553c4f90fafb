"""What the difference-in-differences classes save beyond the models and results that they derive from."""

from __future__ import annotations

from ..did import ETWFE, ETWFEResults
from ..did._cells import Cells
from ..did._effects import Averages
from ..did._model import restore
from . import _records as records
from ._records import Plain, Read


def write_model(model: ETWFE) -> Plain:
    """The problem, and the design of the cells."""
    return records.write_problem(model.problem) | {"cells": model.cells.to_plain()}


def read_model(model: ETWFE, plain: Read) -> None:
    """The inverse of ``write_model``."""
    restore(model, records.read_problem(plain), Cells.from_plain(plain["cells"]))


def write_averages(results: ETWFEResults) -> Plain:
    """The effects that have been computed, which are all that there are once the rows are removed."""
    return {"averages": {key: found.to_plain() for key, found in results.averages.items()}}


def read_averages(results: ETWFEResults, plain: Read) -> None:
    """Give constructed results those effects."""
    results.averages = {key: Averages.from_plain(found) for key, found in plain["averages"].items()}
