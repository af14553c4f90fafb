"""Labels that are probably not the levels that were meant. They are reported, and never merged.

Every check reads the distinct labels only, joined into one string so that a million take no Python loop.
"""

from __future__ import annotations

import re
import string
import unicodedata
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import DataWarning, counted, warn
from .labels import Labels

_JOINT = "\0"
_LOOKALIKES = {"\u2018": "'", "\u2019": "'", "\u2010": "-", "\u2013": "-", "\t": " ", "\n": " ", "\r": " "}
_LOOKALIKES |= dict.fromkeys("\u00ad\u200b\u200c\u200d\u200e\u200f\u2060\ufeff", "")
# How pandas, R, Stata and spreadsheets write a missing value as text.
_PLACEHOLDERS = ("nan", "NaN", "NAN", "<NA>", "NaT", "#N/A", "N/A", "n/a", "NULL", "null", "", " ", ".", "..")
# These are real labels among a few categories, or among codes: "NA" is Namibia.
_DOUBTFUL = ("None", "NA", "-", "?")
_FEW_LEVELS = 20
# Labels that are read to see what kind they are.
_GLANCE = 200
# The bytes that are hashed at once, and in all; and an odd multiplier that mixes them, 2**64 over the golden ratio.
_WORD, _HASHED, _MIXER = 8, 96, np.uint64(0x9E3779B97F4A7C15)


class _Joined:
    """Labels as the bytes of one string, with a joint before and after each."""

    def __init__(self, text: str) -> None:
        self.bytes = np.frombuffer(text.encode("utf-8", "surrogatepass") + b" " * _WORD, np.uint8)
        joints = np.flatnonzero(self.bytes == 0)
        self.starts, self.lengths = joints[:-1] + 1, np.diff(joints) - 1

    def is_tidy(self) -> bool:
        """Whether no label has an outer or a double space, or may end in a full stop or in ".0"."""
        ends, space, stop = self.starts + self.lengths, ord(" "), ord(".")
        first, last, spaces = self.bytes[self.starts], self.bytes[ends - 1], self.bytes[:-_WORD] == space
        stray = (first == space) | (last == space) | (last == stop) | (self.bytes[ends - 2] == stop)
        return not (stray.any() or (spaces[1:] & spaces[:-1]).any())

    def may_repeat(self) -> bool:
        """Whether two labels have the same hash, which is built from a word of each at a time."""
        words = np.ndarray(len(self.bytes) - _WORD + 1, "<u8", self.bytes, strides=(1,))
        masks = np.array([256**size - 1 for size in range(_WORD + 1)], np.uint64)
        hashes = self.lengths.astype(np.uint64)
        for done in range(0, min(self.lengths.max(), _HASHED), _WORD):
            word = words[self.starts + np.minimum(done, self.lengths)] & masks[np.clip(self.lengths - done, 0, _WORD)]
            hashes = (hashes ^ (hashes >> np.uint64(29)) ^ word) * _MIXER
        hashes.sort()
        return bool((hashes[1:] == hashes[:-1]).any())


def _one_form(text: str) -> str:
    """Text without differences of Unicode form, and with plain marks for those that look alike."""
    text = text if text.isascii() else unicodedata.normalize("NFKC", text)
    for mark, plain in _LOOKALIKES.items():
        text = text.replace(mark, plain) if mark in text else text
    return text


def _trimmed(text: str) -> str:
    """Joined labels without outer or double spaces, a last full stop, or the ".0" of ids that were floats."""
    for stray, plain in (("  ", " "), ("\0 ", "\0"), (" \0", "\0"), (".\0", "\0"), (" \0", "\0")):
        while stray in text:
            text = text.replace(stray, plain)
    return re.sub(r"(?<=\0)(-?\d+)\.0(?=\0)", r"\1", text) if ".0\0" in text else text


def simplified(label: str) -> str:
    """A label without differences of case, Unicode form, spaces, or a last full stop."""
    return _trimmed(_one_form(_JOINT + label + _JOINT)).casefold()[1:-1]


def _case_matters(labels: Sequence[str]) -> bool:
    """Whether the labels are random codes in both cases, of which some differ only in case by chance."""
    some = labels[:: max(len(labels) // _GLANCE, 1)]
    patterns = {re.sub("[^A-Z]", "a", re.sub("[A-Z]", "A", label)) for label in some}
    codes = all(re.fullmatch(r"[\w+/=-]+", label, re.ASCII) for label in some) and len(set(map(len, some))) == 1
    return codes and (len(some[0]) == 1 or len(patterns) > _FEW_LEVELS / 2)


def _near_matches(name: Any, labels: list[str], text: str, joined: _Joined) -> str | None:
    keys = _one_form(text)
    untidy = keys != text or not joined.is_tidy()
    keys = _trimmed(keys) if untidy else keys
    both_cases = not keys.isascii() or any(c in keys and c.upper() in keys for c in string.ascii_lowercase)
    keys = keys.casefold() if both_cases and not _case_matters(labels) else keys
    if not (both_cases or untidy) or not _Joined(keys).may_repeat():
        return None
    simple = keys.split(_JOINT)[1:-1]
    if len(set(simple)) == len(simple):
        return None
    repeated = [key for key, count in Counter(simple).items() if count > 1]
    first, second = [label for label, key in zip(labels, simple) if key == repeated[0]][:2]
    show = ascii if unicodedata.normalize("NFKC", first) == unicodedata.normalize("NFKC", second) else repr
    return (
        f"{name!r} spells {counted(len(repeated), 'label')} in several ways that differ only in case, spaces, "
        f"punctuation or Unicode form, such as {show(first)} and {show(second)}. They count as different levels. "
        "If they are the same, clean the text, as with .str.strip()."
    )


def _placeholder(name: Any, labels: list[str], joined: _Joined) -> str | None:
    short = {labels[k] for k in np.flatnonzero(joined.lengths <= max(map(len, _PLACEHOLDERS))).tolist()}
    short_codes = all(len(label) <= 3 and label.isupper() for label in labels[:_GLANCE] if label != "None")
    doubtful = [mark for mark in _DOUBTFUL if len(labels) > _FEW_LEVELS and not (mark == "NA" and short_codes)]
    for mark in (*_PLACEHOLDERS, *doubtful):
        if mark in short:
            return (
                f"{name!r} has the text {mark!r}, which counts as a level like any other. If it stands for a missing "
                f"value, make it one with .replace({mark!r}, np.nan)."
            )
    return None


def _mixed_types(name: Any, labels: list[str], others: list[Any]) -> str | None:
    known = set(labels)
    for other in others:
        whole = isinstance(other, int | float | np.number) and float(other).is_integer()
        for twin in (str(other), *([str(int(other)), f"{int(other)}.0"] if whole else [])):
            if twin in known:
                return (
                    f"{name!r} mixes types: {other!r} and the text {twin!r} count as different levels. Convert the "
                    "column to one type, or read it with dtype=str."
                )
    return None


def _rounded_ids(name: Any, levels: pd.Index) -> str | None:
    values = np.abs(levels.to_numpy())
    exact = 2.0 ** (np.finfo(values.dtype).nmant + 1)
    if values[np.isfinite(values)].max(initial=0) <= exact:
        return None
    return (
        f"{name!r} holds labels as {values.dtype}, which cannot tell neighbours above {exact:,.0f} apart, so different "
        "ids may have become one level. Read the column as text or as Int64."
    )


def label_faults(name: Any, levels: pd.Index) -> list[str]:
    """A message for each thing that looks wrong with these distinct labels."""
    found: list[str | None] = []
    if isinstance(levels.dtype, np.dtype) and levels.dtype.kind == "f":
        found.append(_rounded_ids(name, levels))
    elif levels.dtype.kind in "OU" and not isinstance(levels.dtype, pd.PeriodDtype | pd.IntervalDtype):
        labels = levels.to_numpy(object).tolist()
        if levels.inferred_type != "string":
            others = [label for label in labels if not isinstance(label, str)]
            labels = [label for label in labels if isinstance(label, str)]
            found.append(_mixed_types(name, labels, others) if labels else None)
        if labels:
            text = _JOINT + _JOINT.join(labels) + _JOINT
            joined = _Joined(text)
            if len(joined.starts) != len(labels):  # Fixed-width exports leave the joint itself in labels.
                text = _JOINT + _JOINT.join(label.replace(_JOINT, " ") for label in labels) + _JOINT
                joined = _Joined(text)
            found += [_near_matches(name, labels, text, joined), _placeholder(name, labels, joined)]
    return [message for message in found if message]


def review_labels(name: Any, labels: Labels) -> Labels:
    """Warn about what looks wrong with the labels of an effect or of clusters, and return them as they are."""
    # A categorical column may list levels that no row has.
    for message in label_faults(name, labels.levels) and label_faults(name, labels.compact().levels):
        warn(message, DataWarning)
    return labels
