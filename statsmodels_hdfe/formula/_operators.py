"""Operators that mean one thing to Python and another to R and Stata: ``^``, ``|`` and ``&``."""

from __future__ import annotations

import ast
import re
from collections.abc import Callable
from enum import Enum, auto
from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import FormulaError

#: Gives the value of a part of a factor, or None if it has none.
Peek = Callable[[ast.expr], Any]


class _Kind(Enum):
    BOOLEAN = auto()
    ZERO_ONE = auto()
    INTEGER = auto()
    REAL = auto()
    LABEL = auto()


_LOGICAL, _WHOLE = {_Kind.BOOLEAN, _Kind.ZERO_ONE}, {_Kind.BOOLEAN, _Kind.ZERO_ONE, _Kind.INTEGER}


def _kind(value: Any) -> _Kind:
    if value is None:  # It holds another caret between floats.
        return _Kind.REAL
    values = value if isinstance(value, pd.Series) else pd.Series(np.ravel(value))
    if values.dtype.kind == "b" or values.dtype == object and pd.api.types.infer_dtype(values) == "boolean":
        return _Kind.BOOLEAN
    if values.dtype.kind in "iu":
        return _Kind.ZERO_ONE if values.between(0, 1).all() else _Kind.INTEGER
    return _Kind.REAL if values.dtype.kind == "f" else _Kind.LABEL


def _is(node: ast.AST, *operators: type) -> bool:
    return isinstance(node, ast.BinOp) and isinstance(node.op, operators)


def _is_power(code: str, node: ast.BinOp, after: bytes, whole_factor: bool, peek: Peek, notes: list[str]) -> bool:
    """Whether a caret is a power, and not an exclusive or. ``after`` is the text that follows it."""
    left, right = peek(node.left), peek(node.right)
    kinds, literal = {_kind(left), _kind(right)}, re.match(rb"\s*-?(\d[\d.]*|\.\d)", after)
    if not (literal and literal[1] not in (b"0", b"1")):
        advice = "Write I(a**b) for a power, or C(a):C(b) for an interaction."
        if kinds <= _LOGICAL:
            notes += [f"^ in {code!r} is an exclusive or. {advice} Put it in I(...) if it is meant."] * whole_factor
            return False
        if _Kind.LABEL in kinds or whole_factor and np.ndim(right):
            raise FormulaError(f"^ in {code!r} joins effects only after the bar. {advice}")
        if kinds <= _WHOLE and np.ndim(right):
            notes.append(f"^ in {code!r} is a bitwise exclusive or. Write ** for a power, or np.bitwise_xor.")
            return False
    if kinds <= _WHOLE:
        notes.append(f"^ in {code!r} is read as a power, though to Python it is bitwise. Write ** inside I(...).")
    return True


def _with_powers(code: str, tree: ast.expr, peek: Peek, notes: list[str]) -> str:
    """The text with ``**`` for each caret that is a power. Editing the text gives it a power's precedence."""
    text, places = code.encode(), []
    for node in ast.walk(tree):
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor):
            place = text.index(b"^", node.left.end_col_offset)
            if _is_power(code, node, text[place + 1 :], node is tree, peek, notes):
                places.append(place)
    for place in sorted(places, reverse=True):
        text = text[:place] + b"**" + text[place + 1 :]
    return text.decode()


def _refuse_random_effect(code: str, node: ast.BinOp, peek: Peek) -> None:
    """``(1 | id)`` and ``(x | id)`` reach here without their brackets. Only conditions may be joined so."""
    if isinstance(node.left, ast.Constant) or not {_kind(peek(node.left)), _kind(peek(node.right))} <= _LOGICAL:
        group, slope = ast.unparse(node.right), "" if isinstance(node.left, ast.Constant) else ast.unparse(node.left)
        raise FormulaError(
            f"({code}) is the notation for a random effect, which is not estimated here. Absorb fixed effects with "
            f"'y ~ x | {group}{f'[{slope}]' if slope else ''}', or use statsmodels' mixed models."
        )


def _check_precedence(code: str, node: ast.Compare, notes: list[str]) -> None:
    """Python reads ``a > 0 & b`` as ``a > (0 & b)``."""
    text = code.encode()
    for operand in (node.left, *node.comparators):
        before, after = text[: operand.col_offset].rstrip(), text[operand.end_col_offset :].lstrip()
        if _is(operand, ast.BitAnd, ast.BitOr) and not (before.endswith(b"(") and after.startswith(b")")):
            message = (
                f"In {code!r}, & and | act before the comparison, unlike in R and Stata. Put each comparison in "
                "brackets, as in (a > 0) & (b == 1)."
            )
            if len(node.ops) > 1:
                raise FormulaError(message)
            notes.append(message)


def read_operators(code: str, tree: ast.expr, peek: Peek) -> tuple[str, list[str]]:
    """The text of a factor as it was meant, and warnings. What has no plain meaning is refused."""
    notes: list[str] = []
    if isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.BitOr):
        _refuse_random_effect(code, tree, peek)
    for node in ast.walk(tree):
        if isinstance(node, ast.Compare):
            _check_precedence(code, node, notes)
    return _with_powers(code, tree, peek, notes), notes
