"""Labels that are probably not the levels that were meant. They are reported, and never merged.

Every check reads the distinct labels only, joined into one string so that a million take no Python loop.
"""

from __future__ import annotations

import re
import string
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._arguments import Name
from .._typing import Array
from ..exceptions import DataWarning, counted, warn
from .labels import Labels

_JOINT = "\0"
_LOOKALIKES = {
    "\u2018": "'",
    "\u2019": "'",
    "\u2010": "-",
    "\u2013": "-",
}
# Tabs, line breaks and hard spaces, which may stand for a space or for nothing.
_BREAKS = "\t\n\r\v\f\x85\u00a0\u2007\u202f\u2028\u2029"
_LOOKALIKES |= dict.fromkeys(_BREAKS, " ")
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


# Two spaces as one 16-bit number, and the bit of each byte in a word that tells ASCII's lower case from its upper.
_TWO_SPACES, _CASE_BITS = 0x2020, np.uint64(0x2020202020202020)


@dataclass(frozen=True)
class _Joined:
    """Labels as stretches of bytes, with ``joints`` bytes around them and a word of padding at the end."""

    data: bytes
    starts: Array
    lengths: Array
    joints: int = 0

    @classmethod
    def of(cls, text: str) -> _Joined:
        """From text with a joint before and after each label."""
        data = text.encode("utf-8", "surrogatepass") + b"_" * _WORD
        joints = np.flatnonzero(np.frombuffer(data, np.uint8) == 0)
        return cls(data, joints[:-1] + 1, np.diff(joints) - 1, len(joints))

    @classmethod
    def of_levels(cls, levels: pd.Index) -> _Joined:
        """From strings. Arrow holds them in this form already, so none becomes a Python object."""
        if getattr(levels.dtype, "storage", None) == "pyarrow":
            strings = levels.array.__arrow_array__().cast("large_string").combine_chunks()
            _, offsets, data = strings.buffers()
            ends = np.frombuffer(offsets, np.int64, len(strings) + 1, strings.offset * np.dtype(np.int64).itemsize)
            return cls(b"".join([data or b"", b"_" * _WORD]), ends[:-1], np.diff(ends))
        return cls.of(_JOINT.join(["", *levels.to_numpy(object).tolist(), ""]))

    def is_tidy(self) -> bool:
        """Whether no label has an outer or a double space, or may end in a full stop or in ".0"."""
        data = np.frombuffer(self.data, np.uint8)
        if b" " not in self.data and b"." not in self.data:
            return True
        ends, space, stop = self.starts + self.lengths, ord(" "), ord(".")
        last = data[ends - 1]
        stray = (data[self.starts] == space) | (last == space) | (last == stop) | (data[ends - 2] == stop)
        pairs = (np.frombuffer(self.data, np.uint16, len(data) // 2 - 1, shift) for shift in (0, 1))
        return not (stray.any() or any((pair == _TWO_SPACES).any() for pair in pairs))

    def may_repeat(self) -> bool:
        """Whether two labels have the same hash, which ignores ASCII's case and takes a word of each at a time."""
        words = np.ndarray(len(self.data) - _WORD + 1, "<u8", self.data, strides=(1,))
        masks = np.array([256**size - 1 for size in range(_WORD + 1)], np.uint64)
        hashes, shortest = self.lengths.astype(np.uint64), self.lengths.min()
        for done in range(0, min(self.lengths.max(), _HASHED), _WORD):
            if done + _WORD <= shortest:
                word = words[done:][self.starts]
            else:
                word = words[self.starts + np.minimum(done, self.lengths)]
                word &= masks.take(self.lengths - done, mode="clip")
            word |= _CASE_BITS
            hashes ^= hashes >> np.uint64(29)
            hashes ^= word
            hashes *= _MIXER
        hashes.sort()
        return bool((hashes[1:] == hashes[:-1]).any())

    def is_plainly_sound(self) -> bool:
        """Whether the bytes alone show that no two labels nearly match."""
        data = self.data
        printable = data.isascii() and np.count_nonzero(np.frombuffer(data, np.uint8) < ord(" ")) == self.joints
        if not (printable and self.is_tidy()):
            return False
        both_cases = any(c.upper().encode() in data and c.encode() in data for c in string.ascii_lowercase)
        return not (both_cases and self.may_repeat())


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


def _near_matches(name: Name, labels: list[str], text: str, joined: _Joined, without: str = "") -> str | None:
    keys = _one_form(re.sub(f"[{without}]", "", text) if without else text)
    untidy = keys != text or not joined.is_tidy()
    keys = _trimmed(keys) if untidy else keys
    both_cases = not keys.isascii() or any(c in keys and c.upper() in keys for c in string.ascii_lowercase)
    keys = keys.casefold() if both_cases and not _case_matters(labels) else keys
    if not (both_cases or untidy) or not _Joined.of(keys).may_repeat():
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


def _placeholder(name: Name, labels: pd.Index, joined: _Joined) -> str | None:
    short = set(labels[joined.lengths <= max(map(len, _PLACEHOLDERS))].tolist())
    short_codes = all(len(label) <= 3 and label.isupper() for label in labels[:_GLANCE] if label != "None")
    doubtful = [mark for mark in _DOUBTFUL if len(labels) > _FEW_LEVELS and not (mark == "NA" and short_codes)]
    for mark in (*_PLACEHOLDERS, *doubtful):
        if mark in short:
            return (
                f"{name!r} has the text {mark!r}, which counts as a level like any other. If it stands for a missing "
                f"value, make it one with .replace({mark!r}, np.nan)."
            )
    return None


def _mixed_types(name: Name, labels: list[str], others: list[object]) -> str | None:
    known = set(labels)
    for other in others:
        whole = int(other) if isinstance(other, int | float | np.number) and float(other).is_integer() else None
        for twin in (str(other), *([] if whole is None else [str(whole), f"{whole}.0"])):
            if twin in known:
                return (
                    f"{name!r} mixes types: {other!r} and the text {twin!r} count as different levels. Convert the "
                    "column to one type, or read it with dtype=str."
                )
    return None


def _rounded_ids(name: Name, levels: pd.Index) -> str | None:
    values = np.abs(levels.to_numpy())
    exact = 2.0 ** (np.finfo(values.dtype).nmant + 1)
    if values[np.isfinite(values)].max(initial=0) <= exact:
        return None
    return (
        f"{name!r} holds labels as {values.dtype}, which cannot tell neighbours above {exact:,.0f} apart, so different "
        "ids may have become one level. Read the column as text or as Int64."
    )


def _text_faults(name: Name, levels: pd.Index) -> list[str | None]:
    joined = _Joined.of_levels(levels)
    if len(joined.starts) == len(levels) and joined.is_plainly_sound():
        return [_placeholder(name, levels, joined)]
    labels = levels.to_numpy(object).tolist()
    text = _JOINT.join(["", *labels, ""])
    if text.count(_JOINT) != len(labels) + 1:  # Fixed-width exports leave the joint itself in labels.
        text = _JOINT.join(["", *(label.replace(_JOINT, " ") for label in labels), ""])
        joined = _Joined.of(text)
    near = _near_matches(name, labels, text, joined)
    if near is None and any(mark in text for mark in _BREAKS):
        near = _near_matches(name, labels, text, joined, without=_BREAKS)
    return [near, _placeholder(name, levels, joined)]


def label_faults(name: Name, levels: pd.Index) -> list[str]:
    """A message for each thing that looks wrong with these distinct labels."""
    found: list[str | None] = []
    if isinstance(levels.dtype, np.dtype) and levels.dtype.kind == "f":
        found.append(_rounded_ids(name, levels))
    elif levels.dtype.kind in "OU" and not isinstance(levels.dtype, pd.PeriodDtype | pd.IntervalDtype):
        if levels.inferred_type != "string":
            values = levels.to_numpy(object).tolist()
            labels, others = [v for v in values if isinstance(v, str)], [v for v in values if not isinstance(v, str)]
            found.append(_mixed_types(name, labels, others) if labels else None)
            levels = pd.Index(labels, object)
        found += _text_faults(name, levels) if len(levels) else []
    return [message for message in found if message]


def review_labels(name: Name, labels: Labels) -> Labels:
    """Warn about what looks wrong with the labels of an effect or of clusters, and return them as they are."""
    # A categorical column may list levels that no row has.
    for message in label_faults(name, labels.levels) and label_faults(name, labels.compact().levels):
        warn(message, DataWarning)
    return labels
