"""Running a factor's code, with arithmetic that neither wraps around nor mixes up rows.

Each operator and each call in the code goes through :class:`Arithmetic`, which sees its operands.
"""

from __future__ import annotations

import ast
import builtins
import contextlib
import functools
import operator
from collections.abc import Callable, Mapping, Sequence
from types import CodeType, FunctionType
from typing import Any

import numpy as np
import pandas as pd

from .._data.tables import EXACT_INTEGERS

_OPERATORS: dict[type, str] = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Pow: "pow", ast.Div: "truediv"}
_OPERATORS |= {ast.FloorDiv: "floordiv", ast.Mod: "mod", ast.BitAnd: "and_", ast.BitOr: "or_", ast.Invert: "invert"}
# For the operators that can overflow, the largest result from operands of these sizes.
_BOUNDS: dict[str, Callable[[Any, Any], Any]] = {"add": np.add, "sub": np.add, "mul": np.multiply, "pow": np.power}
_GROWING = (np.add, np.subtract, np.multiply, np.power, np.square, np.prod, np.cumprod, np.sum, np.cumsum, pow)
_GROWING_METHODS = {"add", "sub", "subtract", "mul", "rmul", "multiply", "pow", "rpow", "prod", "cumprod"}
_BY_POSITION = (np.where, np.clip)
_LIBRARIES = ("numpy", "pandas", "scipy", "patsy", "statsmodels_hdfe")
_INT64 = 2.0**63
# The caller's own function is checked for overflow if it is given integers whose fourth power would overflow.
_LARGE = 2**15


def on_rows(value: Any, index: pd.Index, trim: bool) -> Any:
    """A Series or frame in the order of ``index``, if its labels allow. With ``trim`` it may have more rows."""
    if not isinstance(value, pd.Series | pd.DataFrame) or value.index.equals(index):
        return value
    # Methods of groups put the group's label before the row's.
    own = value.index.droplevel(list(range(value.index.nlevels - index.nlevels)))
    if own.nlevels == index.nlevels and own.is_unique and index.is_unique and (trim or len(own) == len(index)):
        places = own.get_indexer(index)
        if (places >= 0).all():
            return value.iloc[places].set_axis(index)
    return value


def _kind(value: Any) -> str:
    """NumPy's letter for the type of an array's values. Frames count if all their columns agree."""
    if isinstance(value, pd.DataFrame):
        kinds = {dtype.kind for dtype in value.dtypes}
        return kinds.pop() if len(kinds) == 1 else "O"
    return value.dtype.kind if isinstance(value, pd.Series | pd.Index | np.ndarray | np.generic) else "O"


def _size(value: Any) -> float:
    """The largest absolute value."""
    if _kind(value) not in "iu":
        return 1.0 if _kind(value) == "b" else abs(float(value)) if isinstance(value, int) else np.inf
    values = value.dropna() if isinstance(value, pd.Series) and value.hasnans else value
    values = np.asarray(values)
    return max(float(values.max(initial=0)), -float(values.min(initial=0)))


def _wide(value: Any) -> Any:
    """Integers as signed ones of 64 bits, if they fit."""
    dtype = getattr(value, "dtype", None)
    if _kind(value) not in "iu" or dtype == np.int64 or _kind(value) == "u" and _size(value) >= _INT64:
        return value
    return value.astype("Int64" if isinstance(dtype, pd.api.extensions.ExtensionDtype) else np.int64)


def _floats(value: Any) -> Any:
    if _kind(value) in "iub":
        return value.astype(float)
    return float(value) if isinstance(value, int) and abs(value) >= _INT64 else value


def _is_zero_one(value: Any) -> bool:
    if isinstance(value, pd.Series) and value.dtype == object:
        return pd.api.types.infer_dtype(value) == "boolean"
    return _kind(value) in "iu" and _size(value) == 1


class Arithmetic:
    """One run of a factor's code on the rows ``index``.

    Attributes
    ----------
    notes : list of str
        Warnings, which are looked for only while ``fitting``.
    overflowed : bool
        Whether integers had to become floats.
    invalid : bool
        Whether NumPy met an argument outside a function's domain.
    """

    def __init__(self, code: str, index: pd.Index, fitting: bool) -> None:
        self.code, self.index, self.fitting = code, index, fitting
        self.notes: list[str] = []
        self.overflowed = self.invalid = False

    def run(self, source: str, names: Mapping[str, Any]) -> Any:
        """The value of an expression."""
        with np.errstate(all="ignore", invalid="call", call=self._note_invalid):
            return eval(_compiled(source), {"__builtins__": builtins, **names, "_arithmetic": self})

    def _note_invalid(self, *_: object) -> None:
        self.invalid = True

    def _exact(self, function: Callable[..., Any], operands: Sequence[Any], bound: Any = None) -> Any:
        """The function's result: in integers if they can hold it, and else in floats."""
        if not any(_kind(operand) in "iub" for operand in operands):
            return function(*operands)
        try:
            result = function(*map(_wide, operands))
        except (TypeError, ValueError, OverflowError, NotImplementedError):  # Negative powers, Booleans subtracted.
            return function(*map(_floats, operands))
        if _kind(result) not in "iu" or bound and bound(*map(_size, operands)) < _INT64:
            return result
        real = function(*map(_floats, operands))
        if not np.any(np.abs(np.asarray(real, float)) >= _INT64):
            return result
        self.overflowed = True
        return real

    def operate(self, name: str, *operands: Any) -> Any:
        """Apply the operator with this name."""
        function = getattr(operator, name)
        if all(type(operand) in (int, float, str) for operand in operands):
            return function(*operands)
        result = self._exact(function, operands, _BOUNDS[name]) if name in _BOUNDS else function(*operands)
        if self.fitting and name == "add" and _kind(result) == "b" and np.any(operands[0] & operands[1]):
            self.notes.append(
                f"+ between Booleans in {self.code!r} is a logical or, so True + True is 1. To count them, convert "
                "one with .astype(int); write | if 'or' is meant."
            )
        if self.fitting and name == "invert" and _is_zero_one(operands[0]):
            self.notes.append(f"~ in {self.code!r} turns 0 and 1 into -1 and -2. Write a == 0, or use .astype(bool).")
        # pandas sorts the result if its operands have their rows in different orders.
        ours = any(isinstance(v, pd.Series | pd.DataFrame) and v.index.equals(self.index) for v in operands)
        return on_rows(result, self.index, self.fitting) if ours else result

    def guard(self, function: Any) -> Any:
        """The function that is about to be called, or one that calls it with care."""
        owner, name = getattr(function, "__self__", None), getattr(function, "__name__", "")
        if isinstance(owner, pd.Series) and name in _GROWING_METHODS:
            return lambda *args, **kw: self._exact(lambda v, *rest: getattr(v, name)(*rest, **kw), (owner, *args))
        if any(function is known for known in _GROWING):
            return lambda *args, **kw: self._exact(functools.partial(function, **kw), args)
        if any(function is known for known in _BY_POSITION):
            return lambda *args, **kw: function(*(on_rows(arg, self.index, self.fitting) for arg in args), **kw)
        if self.fitting and isinstance(function, FunctionType) and not str(function.__module__).startswith(_LIBRARIES):
            return functools.partial(self._call_own, function)
        return function

    def _call_own(self, function: Callable[..., Any], /, *args: Any, **keywords: Any) -> Any:
        """Call the user's function. What it does inside shows only in whether floats give another result."""
        result = function(*args, **keywords)
        sizes = [_size(arg) for arg in args if _kind(arg) in "iu" and np.ndim(arg)]
        if _kind(result) in "iuf" and _LARGE < max(sizes, default=0) < EXACT_INTEGERS:
            with contextlib.suppress(Exception):
                real = function(*map(_floats, args), **keywords)
                if not np.allclose(result, real, rtol=1e-6, equal_nan=True):
                    self.notes.append(
                        f"{self.code!r} gives other values for floats than for integers, which probably overflow "
                        "inside the function. Convert its arguments with .astype(float)."
                    )
        return result


class _Instrument(ast.NodeTransformer):
    @staticmethod
    def _through(method: str, *args: ast.expr) -> ast.expr:
        return ast.Call(ast.Attribute(ast.Name("_arithmetic", ast.Load()), method, ast.Load()), list(args), [])

    def visit(self, node: ast.AST) -> ast.AST:
        node = self.generic_visit(node)
        if isinstance(node, ast.Call):
            node.func = self._through("guard", node.func)
        elif isinstance(node, ast.BinOp | ast.UnaryOp) and type(node.op) in _OPERATORS:
            operands = [node.left, node.right] if isinstance(node, ast.BinOp) else [node.operand]
            return self._through("operate", ast.Constant(_OPERATORS[type(node.op)]), *operands)
        return node


@functools.lru_cache(maxsize=256)
def _compiled(source: str) -> CodeType:
    tree: Any = _Instrument().visit(ast.parse(source, mode="eval"))
    return compile(ast.fix_missing_locations(tree), "<formula>", "eval")
