"""Why a frame lacks a column, or has its columns in the wrong place: most often, a file that was read wrongly."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import pandas as pd

from ..exceptions import suggest
from .spelling import simplified

# How many of the columns a message shows, and how many rows are searched for a header that was read as data.
_SHOWN, _TITLE_ROWS = 8, 12
_SEPARATORS = {";": "sep=';'", "\t": "sep='\\t'", "|": "sep='|'", ",": "sep=','", " ": "sep=r'\\s+'"}


def _separator(name: str, line: str) -> str | None:
    """The argument of ``read_csv`` that would cut ``name`` out of this line."""
    for mark, argument in _SEPARATORS.items():
        fields = [field.strip(" \"'\ufeff") for field in line.split(mark)]
        if len(fields) > 1 and name in fields:
            return argument
    return None


def _first_lines(data: pd.DataFrame) -> list[list[str]]:
    """The text in the first rows. Fields beyond the header's end up in the index, so that counts too."""
    head = data.iloc[:_TITLE_ROWS, :50]
    return [
        [cell for cell in (*(label if isinstance(label, tuple) else [label]), *row) if isinstance(cell, str)]
        for label, row in zip(head.index, head.to_numpy(object))
    ]


def _likely_cause(name: str, data: pd.DataFrame) -> str | None:
    headers = [str(column) for column in data.columns]
    for header in headers:
        if header != name and simplified(header) == simplified(name):
            return f"Did you mean {header!r}? It differs in case, spaces or Unicode form."
    for header in headers if len(headers) <= 2 else ():
        argument = _separator(name, header)
        if argument and (len(headers) == 1 or argument != _SEPARATORS[" "]):
            return f"The file seems to have another separator. Read it with {argument}."
    for cells in _first_lines(data):
        if name in map(str.strip, cells) or len(headers) <= 2 and any(_separator(name, cell) for cell in cells):
            return "The header seems to lie below a title. Skip the lines above it with skiprows=, and check sep=."
    if (
        headers
        and sum(bool(re.fullmatch(r"-?\d+\.\d+(\.\d+)?|-?\d{1,3}", text)) for text in headers) > len(headers) / 2
    ):
        return "The columns seem to have no names. If the file has no header, read it with header=None and names=."
    return None


def no_such_column(name: Any, data: pd.DataFrame) -> str:
    """The message for a missing column, with the columns that were found and the likely cause."""
    known: Sequence[Any] = [*data.columns, *filter(None, data.index.names)]
    if not known:
        return f"The data has no column {name!r}. Names need a model made from a formula; pass the values."
    cause = _likely_cause(str(name), data)
    shown = ", ".join(repr(column)[:60] for column in known[:_SHOWN])
    more = f" and {len(known) - _SHOWN:,} more" if len(known) > _SHOWN else ""
    return f"The data has no column {name!r}.{f' {cause}' if cause else suggest(name, known)} It has {shown}{more}."


def shifted_columns(data: pd.DataFrame) -> str | None:
    """A warning if the frame looks like a file whose rows, but not its header, end in a separator.

    pandas then takes the first column as the index and puts every other under its left neighbour's name.
    """
    index = data.index
    if isinstance(index, pd.RangeIndex) or any(index.names) or not data.size or data.iloc[:1, -1].notna().all():
        return None
    if (index.dtype.kind in "iuM" and index.is_unique) or not data.iloc[:, -1].isna().all():
        return None
    if index.dtype.kind in "iu" and len(index) > 1 and (index[1:] - index[:-1] == 1).mean() > 0.9:
        return None  # Frames that were stacked, each with its own row numbers.
    return (
        f"The last column, {data.columns[-1]!r}, is empty, and the index looks like data. If the file's rows end in a "
        "separator, every column is under the wrong name: read it with index_col=False."
    )
