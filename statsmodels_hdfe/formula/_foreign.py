"""How to write here what R, fixest and Stata write otherwise."""

from __future__ import annotations

import re

_LAGS = (
    "Pass panel=(unit, time) to the model, and write l(x, 2) for a lag, f(x) for a lead and d(x) for a difference. On "
    "Dask, compute the column first."
)
_SEVERAL = "It asks for several models at once. Pass the formula to smh.fit_many."
_FUNCTIONS = {
    "i": "i(...) is a whole term among the regressors. Put lags and arithmetic inside it, as in i(l(f), x / 100).",
    "relevel": "Write C(f, Treatment(level)) to choose the reference.",
    "interaction": "Write C(a):C(b).",
    "poly": "Write x + I(x**2), or bs(x, df=4) for a spline.",
    "ns": "Write cr(x, df=4) for a natural spline.",
    "ifelse": "Write np.where(condition, a, b).",
    "cond": "Write np.where(condition, a, b).",
    "pmax": "Write np.maximum(a, b).",
    "pmin": "Write np.minimum(a, b).",
    "c": "Write a list as [a, b].",
    "cbind": "The outcome is one column. For a binomial model pass the share, and the trials as var_weights.",
    "absorb": "Absorbed effects stand after a bar: y ~ x | a + b.",
    "fe": "Absorbed effects stand after a bar: y ~ x | a + b.",
    "cluster": "Clusters stand after a second bar: y ~ x | a + b | c.",
    "exposure": "Pass the column's name as exposure=, or write offset(log(name)).",
    **dict.fromkeys(("l", "f", "d", "L", "F", "D", "lag", "lead", "diff"), _LAGS),
    **dict.fromkeys(("sw", "sw0", "csw", "csw0"), _SEVERAL),
    "sunab": "For effects by cohort and period, use statsmodels_hdfe.did.etwfe.",
    "mvsw": "Write sw0(a) + sw0(b) for all combinations, and pass the formula to smh.fit_many.",
}
_ARGUMENTS = {
    **dict.fromkeys(("ref2", "keep2", "bin2"), "To cross two categories write i(f, ref=...):i(g, ref=...)."),
    "fill": "Write l(x).fillna(value).",
}
_TEXT = {
    "#": "Write a:b for Stata's a#b, a*b for a##b, C(a) for i.a, and I(x**2) for c.x#c.x.",
    r"\| ?\|": "Random effects are not estimated; absorb the groups after a bar. For 'or', write (a) | (b).",
    r"\)\s*\^": "Write (a + b)**2 for all pairs of interactions, or I((a + b)**2) for a square.",
    r"\bas\.(factor|character)": "Write C(a) for categories.",
    r"\bas\.\w|\bis\.na": "Write a.astype(float) to convert, and a.isna() to find missing values.",
    "% ?%": "Write a % b for the remainder.",
    "%in%": "Write a.isin([...]).",
    "&&": "Write (a) & (b).",
    r"!(?!=)": "Write ~a for the opposite of a Boolean, or a == 0.",
    r"\b[ilfd]\(.*\d\s*:\s*-?\d": "Write [0, 1, 2] or range(3) for R's 0:2.",
    r"^\s*\.\s*$": "A dot for all other columns is not available. Name them.",
    r"\b\d+\.[A-Za-z_]{2}|\bib\(": "Write C(a, Treatment(level)) for categories, or I(a == level) for one of them.",
    r"[-+*/]\s*\d|\d\s*[*/]|\*\*": "Arithmetic goes inside I(...), as in I(x / 100).",
    r"\w\s+\w": "Join terms by +, and write Q('a name') for a name with spaces.",
}
_CONSTANTS = {
    "TRUE": "Write True.",
    "FALSE": "Write False.",
    "Inf": "Write np.inf.",
    **dict.fromkeys(("NA", "NaN", "NULL"), "Write a.isna() to find missing values, and np.nan to make one."),
}
# Code that is valid Python, but fails on columns.
_FAILURES = {
    r"\b(C|factor)\(.*\b(ref|base|reference)\s*=": "Write C(f, Treatment(level)) to choose the reference.",
    r"(?<![\w.])(max|min)\([^()]*,": "Write np.maximum(a, b) or np.minimum(a, b) to compare row by row.",
    r"\b(and|or|not)\b": "Write (a) & (b), (a) | (b) and ~(a) for conditions on columns.",
    r"\bif\b.*\belse\b": "Write np.where(condition, a, b).",
    r"[<>]=?[^()&|,<>]+[<>]": "Write (a < x) & (x < b), or x.between(a, b).",
}


def advice_on_argument(name: str) -> str | None:
    """What to write for an argument that fixest's terms have and ours lack."""
    return _ARGUMENTS.get(name)


def advice_on_constant(name: str) -> str | None:
    """What to write for a constant of R."""
    return _CONSTANTS.get(name)


def advice_on_failure(code: str) -> str | None:
    """What to write for code that has raised."""
    return next((advice for pattern, advice in _FAILURES.items() if re.search(pattern, code)), None)


def advice_on_text(text: str) -> str:
    """A sentence on text that cannot be parsed, or nothing."""
    return next((f"\n{advice}" for pattern, advice in _TEXT.items() if re.search(pattern, text)), "")


def advice_on_function(name: str) -> str | None:
    """What to write for a function of another tool."""
    return _FUNCTIONS.get(name)


def advice_on_prefix(prefix: str, column: str) -> str | None:
    """What to write for Stata's ``prefix.column``."""
    base = re.fullmatch(r"i?b(\d+)", prefix)
    if base:
        return f"Write C({column}, Treatment({base[1]}))."
    if prefix in ("i", "ibn"):
        return f"Write C({column})."
    if prefix == "c":
        return f"Write {column}: numbers are continuous unless they stand in C(...)."
    if prefix.upper() == "D2":
        return f"Pass panel=(unit, time) to the model, and write d(d({column})) for the second difference."
    return _LAGS if re.fullmatch(r"([LFDS]\d*)+", prefix.upper()) else None
