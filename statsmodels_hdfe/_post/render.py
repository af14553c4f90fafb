"""Tables as text, HTML and LaTeX. statsmodels' own writers pass labels through as markup, so these escape them."""

from __future__ import annotations

import csv
import html
import io
import itertools
from collections.abc import Callable, Container, Iterable, Mapping, Sequence

import numpy as np
import pandas as pd
from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import SimpleTable

from .._arguments import FloatFormat, Name
from .._saved import Saved
from .._typing import Array
from ..exceptions import HDFEError
from .latex import booktabs_tabular, floating_table, latex, latex_table

#: The width of statsmodels' own summaries.
WIDTH = 78
# From this size on, fixed decimals would overflow a column.
_LARGE = 1e6
# The most rows that are shown at the prompt.
_BRIEF_ROWS = 20


def _html(text: object) -> str:
    return html.escape(str(text).strip(), quote=False)


def html_table(rows: Sequence[Sequence[object]], header: bool, title: str | None = None) -> str:
    """Rows whose first cell is a label."""
    lines = ['<table class="simpletable">', *([f"<caption>{_html(title)}</caption>"] if title else [])]
    for r, row in enumerate(rows):
        tags = ("th" if header and r == 0 or c == 0 else "td" for c in range(len(row)))
        lines.append("<tr>" + "".join(f"<{tag}>{_html(cell)}</{tag}>" for tag, cell in zip(tags, row)) + "</tr>")
    return "\n".join([*lines, "</table>"])


def csv_lines(rows: Iterable[Sequence[object]]) -> str:
    """Rows as CSV. statsmodels quotes nothing, so a comma in a label or in 1,200 would start a new cell."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([str(cell).strip() for cell in row] for row in rows)
    return text.getvalue().removesuffix("\n")


def brief(title: str, columns: Mapping[str, Array], labels: pd.Index | Sequence[Name] | None) -> str:
    """What an object shows at the prompt: a title, and the first and last rows of its numbers."""
    frame = pd.DataFrame({name: np.asarray(values) for name, values in columns.items()}, labels)
    table = frame.to_string(max_rows=_BRIEF_ROWS, float_format=formatter(None))
    return f"<{title}>\n{table}" if len(frame) else f"<{title}>"


class Table(SimpleTable):
    """A table of strings, at least as wide as statsmodels' summaries."""

    def __init__(self, rows: Sequence[Sequence[str]], header: bool, title: str | None = None, align: str = "") -> None:
        self.cells, self.header, self.align = (
            [list(row) for row in rows],
            header,
            align or "l" + "r" * (len(rows[0]) - 1),
        )
        widths = [max(len(row[c]) for row in rows) + (c > 0) for c in range(len(rows[0]))]
        spare, rest = divmod(max(WIDTH - sum(widths) - len(widths) + 1, 0), len(widths))
        widths = [width + spare + rest * (c == 0) for c, width in enumerate(widths)]
        style = {
            "colwidths": widths,
            "data_aligns": self.align,
            "header_align": "r",
            "colsep": " ",
            "data_fmts": ["%s"],
        }
        body = [[cell.ljust(w) if a == "l" else cell for cell, w, a in zip(row, widths, self.align)] for row in rows]
        super().__init__(body[header:], body[0] if header else None, title=title or "", txt_fmt=style)

    # A list cannot be copied by its attributes, so a copy is made as a file is.
    __getstate__, __reduce_ex__ = Saved.__getstate__, Saved.__reduce_ex__

    def as_csv(self, **_: object) -> str:
        """The table as CSV."""
        return csv_lines([*[[self.title]] * bool(self.title), *self.cells])

    def as_html(self, **_: object) -> str:
        """The table as HTML."""
        return html_table(self.cells, self.header, self.title)

    def as_latex_tabular(self, center: bool = True, **_: object) -> str:
        """The table as LaTeX."""
        table = latex_table(self.cells, self.header, self.align)
        return f"\\begin{{center}}\n{table}\n\\end{{center}}" if center else table


def _html_notes(notes: Sequence[str]) -> str:
    return "".join(f"<br/>\n{_html(line)}" for line in notes)


def _latex_notes(notes: Sequence[str]) -> str:
    return "\n\n" * bool(notes) + " \\newline\n".join(map(latex, notes))


class Summary(Saved, summary.Summary):
    """statsmodels' summary of tables and notes."""

    def __init__(self, tables: list[Table], notes: Sequence[str] = ()) -> None:
        self.tables, self.extra_txt = tables, "\n".join(notes) or None

    def as_csv(self) -> str:
        """The summary as CSV, with each line of its notes in one cell."""
        notes = ["", csv_lines([line] for line in self.extra_txt.splitlines())] if self.extra_txt else []
        return "\n".join([*(table.as_csv() for table in self.tables), *notes])

    def as_html(self) -> str:
        """The summary as HTML."""
        return "\n".join(table.as_html() for table in self.tables) + _html_notes((self.extra_txt or "").splitlines())

    def as_latex(self) -> str:
        """The summary as LaTeX."""
        tables = "\n".join(table.as_latex_tabular() for table in self.tables)
        return tables + _latex_notes((self.extra_txt or "").splitlines())


class Summary2(Saved, summary2.Summary):
    """statsmodels' summary of frames and notes.

    ``summary_col`` adds ``"sections"`` to its frame's settings: the rows of coefficients, of effects and of the foot.
    """

    def _rows(self) -> list[tuple[list[list[str]], bool]]:
        tables = []
        for frame, settings in zip(self.tables, self.settings):
            number = formatter(settings["float_format"])
            rows = [[v if isinstance(v, str) else number(v) for v in row] for row in frame.to_numpy(object)]
            labels = [""] * settings["header"] + list(frame.index)
            rows = [list(frame.columns)] * settings["header"] + rows
            tables.append(([[label] * settings["index"] + row for label, row in zip(labels, rows)], settings["header"]))
        return tables

    def as_html(self) -> str:
        """The summary as HTML."""
        titles = itertools.chain([self.title], itertools.repeat(None))
        return "\n".join(html_table(*table, next(titles)) for table in self._rows()) + _html_notes(self.extra_txt)

    def _sections(self) -> list[int] | None:
        return self.settings[0].get("sections") if len(self.tables) == 1 else None

    def as_latex_tabular(self) -> str:
        """The cells alone as LaTeX, for a float and notes of your own."""
        if sections := self._sections():
            return booktabs_tabular(self._rows()[0][0], sections)
        return "\n\n".join(latex_table(*table) for table in self._rows())

    def as_latex(self, label: str = "") -> str:
        """The summary as a LaTeX table with this label."""
        if self._sections():
            return floating_table(self.as_latex_tabular(), self.title, label, self.extra_txt)
        head = [r"\begin{table}", rf"\caption{{{latex(self.title or '')}}}", rf"\label{{{label}}}", r"\centering"]
        return "\n".join([*head, self.as_latex_tabular() + _latex_notes(self.extra_txt), r"\end{table}"])


def formatter(float_format: FloatFormat | None, digits: int = 4) -> Callable[[float], str]:
    """A function from "%.3f", "{:,.3f}" or a function. By default fixed decimals, unless they would hide the number."""
    if float_format is None:
        return lambda v: f"{v:.{digits}f}" if v == 0 or 10.0 ** (1 - digits) <= abs(v) < _LARGE else f"{v:.3g}"
    if isinstance(float_format, str):
        chosen: Callable[[float], str] = float_format.format if "{" in float_format else float_format.__mod__
    else:
        chosen = float_format
    try:
        chosen(1.0)
    except (TypeError, ValueError, KeyError, IndexError) as error:
        raise HDFEError(
            f"float_format must be like '%.3f' or '{{:.3f}}', or a function; got {float_format!r}."
        ) from error
    return chosen


def two_column_table(left: Sequence[tuple[str, object]], right: Sequence[tuple[str, object]], title: str) -> Table:
    """Labelled values in two columns."""
    pairs = itertools.zip_longest(left, right, fillvalue=("", ""))
    return Table([[a, str(x), " " + b, str(y)] for (a, x), (b, y) in pairs], False, title, "lrlr")


def coefficient_headers(first: str, test: str, alpha: float) -> list[str]:
    """statsmodels' headers for estimates, errors, tests and intervals."""
    return [first, "std err", test, f"P>|{test}|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]


def coefficient_table(
    frame: pd.DataFrame,
    first: str,
    test: str,
    alpha: float,
    float_format: FloatFormat | None = None,
    omitted: Container[Name] = (),
) -> Table:
    """Estimates, errors, tests and, if the frame has them, intervals. Rows named in ``omitted`` say just that."""
    number, other = formatter(float_format), formatter(float_format, 3)
    formats = [number, other, "{:.3f}".format, "{:.3f}".format, other, other]
    rows = [["", *coefficient_headers(first, test, alpha)[: frame.shape[1]]]]
    for name, values in zip(frame.index, np.asarray(frame, float)):
        blank = name in omitted and np.isnan(values[0])
        cells = ["(omitted)", *[""] * (len(values) - 1)] if blank else [f(v) for f, v in zip(formats, values)]
        rows.append([str(name), *cells])
    return Table(rows, True)
