"""Plain text as LaTeX, and tables of it."""

from __future__ import annotations

import itertools
import re
import unicodedata
from collections.abc import Sequence

from ..exceptions import HDFEError

# pdfLaTeX stops at Greek letters and mathematical signs, which labels often have.
_GREEK = """alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon phi chi
psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"""
_SIGNS = dict(zip("αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ", _GREEK.split(), strict=True))
_SIGNS |= {"×": "times", "≤": "leq", "≥": "geq", "≠": "neq", "≈": "approx", "∞": "infty", "∆": "Delta", "∈": "in"}
_ESCAPES = str.maketrans(
    {char: "\\" + char for char in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "`": r"\textasciigrave{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "*": "{*}", "−": r"\ensuremath{-}"}
    | {sign: rf"\ensuremath{{\{name}}}" for sign, name in _SIGNS.items()}
    | {chr(ord("₀") + digit): rf"\textsubscript{{{digit}}}" for digit in range(10)}
)


def latex(text: object) -> str:
    """``text`` as LaTeX that prints it, on one line."""
    # An accent that follows its letter, as in text from macOS, must join it. Two hyphens would become a dash.
    line = re.sub(r"[\s\x00-\x1f]+", " ", unicodedata.normalize("NFC", str(text))).strip()
    return re.sub("-(?=-)", "-{}", line.translate(_ESCAPES))


def latex_table(rows: Sequence[Sequence[object]], header: bool, align: str | None = None) -> str:
    """Rows whose first cell is a label."""
    lines = [" & ".join(map(latex, row)) + r" \\" for row in rows]
    lines[1:1] = [r"\hline"] * header
    align = align or "l" + "r" * (len(rows[0]) - 1)
    return "\n".join([rf"\begin{{tabular}}{{{align}}}", r"\hline", *lines, r"\hline", r"\end{tabular}"])


def _number(cell: object) -> str:
    """A cell of numbers, with true minus signs and raised stars."""
    text = str(cell).strip()
    value = text.rstrip("*")
    stars = text[len(value) :]
    return latex(re.sub(r"(?<![\w-])-(?=\.?\d|inf)", "−", value)) + (rf"\(^{{{stars}}}\)" if stars else "")


def booktabs_tabular(rows: Sequence[Sequence[object]], sections: Sequence[int]) -> str:
    """A header and rows of numbers, with a rule above each section of these lengths."""
    # The lengths no longer hold once the caller has added or removed rows.
    starts = set(itertools.accumulate(sections[:-1], initial=0)) if sum(sections) == len(rows) - 1 else {0}
    lines = [
        rf"\begin{{tabular}}{{l{'c' * (len(rows[0]) - 1)}}}",
        r"\toprule",
        " & ".join(map(latex, rows[0])) + r" \\",
    ]
    for r, (title, *cells) in enumerate(rows[1:]):
        if r in starts:
            lines.append(r"\midrule")
        lines.append(" & ".join([latex(title), *map(_number, cells)]) + r" \\")
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}"])


def floating_table(tabular: str, caption: str | None, label: str, notes: Sequence[str]) -> str:
    """A float with the caption above the table, and notes below that are as wide as it."""
    if re.search(r"[%#\n]", label):
        raise HDFEError(f"label is a key for \\ref, such as 'tab:main'; got {label!r}.")
    lines = [r"\begin{table}[htbp]", r"\centering"]
    if caption or label:  # Only a caption gives the table a number to refer to.
        lines.append(rf"\caption{{{latex(caption or '')}}}" + (rf"\label{{{label}}}" if label else "") + r"\smallskip")
    # The table is set in a box first, which gives the notes its width with no further package.
    lines += [rf"\sbox0{{{tabular}}}", r"\usebox0\par\smallskip", r"\begin{minipage}{\wd0}\footnotesize\raggedright"]
    return "\n".join([*lines, *(latex(note) + r"\par" for note in notes), r"\end{minipage}", r"\end{table}"])
