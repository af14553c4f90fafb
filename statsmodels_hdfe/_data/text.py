"""Numbers and dates that arrive as text or as objects, and so would be taken for categories."""

from __future__ import annotations

import datetime
import numbers
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import DataError, counted
from .labels import Labels

# With more distinct strings than this, mostly plain numbers, a column is a number that was read as text.
_PLAIN_NUMBERS = 20
# With no more than this, "5%" and "10 mg" are likely the arms of an experiment.
_FEW_AMOUNTS = 6
# The share of labels that must look like numbers or dates.
_MOSTLY = 0.8
# Labels that are read to see what kind they are.
_GLANCE = 500
_AMOUNT = re.compile(
    r"[\s'(]*[-+\u2212]?\s*(?P<before>[A-Z]{0,2}[$€£¥₹₩₽]|(?:USD|EUR|GBP|CHF|JPY|Rs\.?)\s?)?\s*[-\u2212]?"
    r"(?P<digits>[.,]?\d(?:[\d.,'\u2019\s]*\d)?)\s*(?P<after>[^\d\s()-][^\d()]{0,11}?)?[\s)-]*"
)
_DATE = re.compile(r"\s*(\d{4}[-/]\d\d?[-/]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4}|\d\d?/\d\d?/\d\d)([ T][\d:.+Z-]+)?\s*")


def conversion(examples: Iterable[Any]) -> str:
    """How to turn text like this into numbers. Coercion alone would lose every value that has a mark in it."""
    for example in examples:
        found = _AMOUNT.fullmatch(example) if isinstance(example, str) else None
        if found and (found["before"] or found["after"]):
            return "Strip the symbol or unit with .str.replace, and convert it with pd.to_numeric"
        if found and not re.fullmatch(r"\s*[-+]?[\d.]+\s*", example):
            return "Read the file with thousands= or decimal=, or strip the marks and convert it with pd.to_numeric"
    return "Convert it with pd.to_numeric(..., errors='coerce')"


def _unreadable(labels: Any) -> np.ndarray:
    return np.asarray(pd.isna(pd.to_numeric(np.asarray(labels, object), errors="coerce")))


def text_in_numbers(name: Any, text: list[str | bytes], rows: int) -> DataError:
    """The error for a column that must be numeric, and has these distinct strings."""
    examples = [value for value, bad in zip(text, _unreadable(text)) if bad][:_GLANCE] or text[:1]
    return DataError(f"{name!r} holds text in {counted(rows, 'row')}, such as {examples[0]!r}. {conversion(examples)}.")


def refuse_text_numbers(code: str, labels: Labels) -> None:
    """Raise if the labels are many, and mostly plain numbers."""
    if len(labels.levels) <= _PLAIN_NUMBERS or labels.levels.inferred_type not in ("string", "mixed", "mixed-integer"):
        return
    bad = _unreadable(labels.levels)
    if 1 - bad.mean() > _MOSTLY:
        example, rows = labels.levels[int(bad.argmax())], np.append(bad, False)[labels.codes].sum()
        detail = f"{example!r} is one of the values in {counted(rows, 'row')} that are not"
        raise DataError(
            f"{code!r} holds numbers stored as text, with {len(bad):,} distinct values; "
            f"{detail if rows else f'such as {example!r}'}. {conversion(labels.levels[bad][:_GLANCE])}, "
            f"or write C({code}) if they are categories."
        )


def _is_date(label: Any) -> bool:
    kinds = datetime.date | datetime.time | datetime.timedelta | np.datetime64
    return isinstance(label, kinds) or isinstance(label, str) and bool(_DATE.fullmatch(label))


def _amount(labels: list[Any]) -> Any:
    """One of the labels if they are amounts, and not just codes in digits. Otherwise None."""
    typed = [label for label in labels if isinstance(label, numbers.Number) and not isinstance(label, bool)]
    found = [m for m in (_AMOUNT.fullmatch(label) for label in labels if isinstance(label, str)) if m]
    units = {m["after"].strip(" .").lower().removesuffix("s") for m in found if m["after"]}
    # "1st" and "12b" are no amounts: those have one or two units, or abbreviate their size.
    if len(typed) + len(found) < _MOSTLY * len(labels) or len(units - {"k", "m", "bn", ""}) > 2 or units & {"a", "th"}:
        return None
    marked = [m.string for m in found if not m.string.strip().lstrip("-").isdigit()]
    decimals = any(re.search(r"\d[.,]\d", label) and not label.endswith("%") for label in marked)
    if (marked or typed) and (len(labels) > _FEW_AMOUNTS or decimals and not units):
        return [*marked, *typed][0]
    return None


def not_categories(code: str, levels: pd.Index) -> str | None:
    """A warning if a regressor that nobody declared categorical has dates or amounts for its levels."""
    labels = levels[:: max(len(levels) // _GLANCE, 1)].tolist()
    outcome = f"so it makes a dummy for each of its {len(levels):,} values"
    if labels and sum(map(_is_date, labels)) >= _MOSTLY * len(labels):
        return (
            f"{code!r} holds dates, such as {labels[0]!r}, {outcome}. For a trend, convert it to numbers such as "
            f"years or days. Write C({code}) if the dummies are meant."
        )
    example = _amount(labels)
    if example is None:
        return None
    return (
        f"{code!r} holds numbers among text, such as {example!r}, {outcome}. {conversion([example])}, "
        f"or write C({code}) if they are categories."
    )
