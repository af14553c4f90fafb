"""One factor of a formula, such as ``np.log(x)`` or ``C(a)``: evaluated on any frame, and safe to pickle."""

from __future__ import annotations

import ast
import builtins
import contextlib
import importlib
import pickle
import pkgutil
import re
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from .._data.columns import mostly_zero, to_column
from .._data.frame import Frame, numeric
from .._data.labels import Labels, encode, match, sort_order
from .._solver.regressors import SparseColumn
from .._typing import Array
from ..exceptions import DataError, FormulaError, HDFEError, counted, suggest
from ._products import Value

# With more distinct strings than this, mostly numbers, a column is a number that was read as text.
_TEXT_NUMBERS = 20
_BOOLEANS, _SPARSE_FLAGS = pd.Index([False, True]), pd.SparseDtype(bool, False)
_PLAIN = ("code", "source", "inputs", "bare", "rowwise", "fitted", "ordered", "width", "levels")
_HANDLES_GAPS = re.compile(r"\b(\w*fill\w*|(is|not)(na|nan|null|finite)|nan_to_num|shift|interpolate|transform)\(")


def _for_numpy(column: pd.Series) -> pd.Series:
    """Numbers in NumPy's widest types: np.log fails on others, and the square of an int16 year overflows."""
    column = column.sparse.to_dense() if isinstance(column.dtype, pd.SparseDtype) else column
    column = column.infer_objects() if column.dtype == object and not _is_categorical(column) else column
    if column.dtype.kind == "b" and not column.hasnans:
        return column.astype(bool)
    if column.dtype.kind in "iu" and not column.hasnans:
        return column.astype(np.int64) if column.dtype != np.uint64 else column
    numbers = column.dtype.kind in "iuf" or column.dtype == object and not _is_categorical(column)
    return pd.Series(numeric(column, column.name), column.index) if numbers else column


def refuse_text_numbers(code: str, labels: Labels) -> None:
    """Raise if the labels are many, and mostly numbers."""
    if len(labels.levels) <= _TEXT_NUMBERS or labels.levels.inferred_type not in ("string", "mixed", "mixed-integer"):
        return
    bad = np.asarray(pd.isna(pd.to_numeric(np.asarray(labels.levels, object), errors="coerce")))
    if bad.mean() < 0.2:
        example, rows = labels.levels[int(bad.argmax())], np.append(bad, False)[labels.codes].sum()
        detail = (
            f"{example!r} is one of the values in {counted(rows, 'row')} that are not"
            if rows
            else f"such as {example!r}"
        )
        raise DataError(
            f"{code!r} holds numbers stored as text, with {len(bad):,} distinct values; {detail}. Convert it with "
            f"pd.to_numeric(..., errors='coerce'), or write C({code}) if they are categories."
        )


class Factor:
    """An expression and what it has learned from the data: transforms' statistics, and the levels of categories."""

    def __init__(self, factor: patsy.EvalFactor, frame: Frame, env: patsy.EvalEnvironment) -> None:
        self.code = self.source = factor.name()
        try:
            tree = ast.parse(self.code, mode="eval").body
        except SyntaxError as error:
            raise FormulaError(f"Cannot read {self.code!r} in the formula: {error.msg}.") from error
        calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call) and isinstance(node.func, ast.Name)]
        called = {node.func.id for node in calls}  # type: ignore[attr-defined]
        names = [node.id for node in ast.walk(tree) if isinstance(node, ast.Name)]
        quoted = [
            arg.value for call in calls for arg in call.args if _is_quoted(call) and isinstance(arg, ast.Constant)
        ]
        # A column may share its name with a function that the formula calls, as C and Q often do.
        direct = [name for name in names if name in frame and name not in called]
        self.inputs: list[Any] = list(dict.fromkeys([*direct, *quoted]))
        self.captured = {name: env.namespace[name] for name in names if name not in direct and name in env.namespace}
        for name in {"C", "Q", "I"} & called:
            if not callable(self.captured.get(name)):
                self.captured.pop(name, None)
        if isinstance(tree, ast.Name) and not direct and np.ndim(self.captured.get(tree.id, 0)) == 0:
            frame.column(tree.id)  # Raises, with the nearest name.
        self.bare = bool(self.inputs) and (isinstance(tree, ast.Name) or _is_quoted(tree))
        self.transforms: dict[str, Any] = {}
        self.lost: list[str] = []
        self.rowwise, self.fitted, self.ordered, self.width = True, False, False, 1
        self.levels: pd.Index | None = None

    def to_plain(self) -> dict[str, Any]:
        """The factor for a saved file: its attributes under their own names, but for three that hold objects.

        ``captured`` has the pickles of the user's objects, ``modules`` the names of modules, and ``transforms`` the
        name of each one's class and its attributes.
        """
        plain = {name: getattr(self, name) for name in _PLAIN}
        plain |= {"captured": {}, "modules": {}, "lost": list(self.lost)}
        # patsy's transforms refuse to be pickled, but are plain attributes.
        plain["transforms"] = {
            name: (f"{type(value).__module__}:{type(value).__qualname__}", vars(value))
            for name, value in self.transforms.items()
        }
        for name, value in self.captured.items():
            try:
                if isinstance(value, ModuleType):
                    plain["modules"][name] = value.__name__
                else:
                    plain["captured"][name] = pickle.dumps(value)
            except Exception:
                plain["lost"].append(name)
        return plain

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> Factor:
        """The inverse of :meth:`to_plain`."""
        factor = cls.__new__(cls)
        factor.__setstate__(plain)
        return factor

    def __getstate__(self) -> dict[str, Any]:
        return self.to_plain()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({name: state[name] for name in _PLAIN}, captured={}, transforms={}, lost=list(state["lost"]))
        # What another process lacks, such as a script's own function, costs only prediction on new data.
        for load, saved, target in (
            (pickle.loads, state["captured"], self.captured),
            (importlib.import_module, state["modules"], self.captured),
            (_rebuild_transform, state["transforms"], self.transforms),
        ):
            for name, value in saved.items():
                try:
                    target[name] = load(value)  # type: ignore[operator]
                except Exception:
                    self.lost.append(name)

    def _namespace(self, frame: Frame, rows: Any) -> dict[str, Any]:
        data = {name: _for_numpy(frame.column(name)).iloc[rows] for name in self.inputs}
        defaults = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__} | {"np": np}
        return {**defaults, **self.captured, **self.transforms, **data, "Q": data.__getitem__}

    def _run(self, code: str, frame: Frame, rows: Any) -> Any:
        if self.lost:
            raise FormulaError(
                f"{self.code!r} uses {self.lost[0]!r}, which could not be saved with the results. "
                "Define it in an importable module, or compute the column before fitting."
            )
        namespace = self._namespace(frame, rows)
        try:
            with np.errstate(all="ignore"):
                return eval(code, {"__builtins__": builtins, **namespace})
        except NameError as error:
            name = getattr(error, "name", None)
            raise DataError(f"The data has no column {name!r}.{suggest(name, frame.data.columns)}") from error
        except Exception as error:
            for name in self.inputs:
                if isinstance(error, TypeError | AttributeError):
                    numeric(frame.column(name), name)  # Text is the usual cause.
            raise FormulaError(f"Cannot evaluate {self.code!r}: {type(error).__name__}: {error}") from error

    def plan(self) -> dict[str, Any]:
        """patsy's plan for the passes over the data that the factor's transforms need."""
        state: dict[str, Any] = {}
        namespace = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__} | self.captured
        known = {name: value for name, value in namespace.items() if name not in self.inputs}
        patsy.EvalFactor(self.code).memorize_passes_needed(state, patsy.EvalEnvironment([known]))
        return state

    def learn(self, frame: Frame, complete: Array) -> None:
        """Let transforms such as ``center`` see the complete rows."""
        if self.bare:
            return
        state = self.plan()
        self.source, self.transforms = state["eval_code"], state["transforms"]
        for names in state["pass_bins"]:
            for name in names:
                self._run(state["memorize_code"][name], frame, complete)
                self.transforms[name].memorize_finish()

    def absent(self, frame: Frame) -> Array:
        """The rows on which an input is missing, unless the expression sees to those itself."""
        absent = np.zeros(len(frame), bool)
        for name in () if _HANDLES_GAPS.search(self.code) else self.inputs:
            absent |= frame.column(name).isna().to_numpy()
        return absent

    def values(self, frame: Frame, rows: Any = slice(None)) -> tuple[Any, Any]:
        """The factor as a Series or a matrix, and the ``C(...)`` around it if there is one."""
        if self.bare:
            return frame.column(self.inputs[0]), None
        value = self._run(self.source, frame, rows)
        box = value if type(value).__name__ == "_CategoricalBox" else None
        value, count = value if box is None else box.data, len(frame.index[rows])
        if np.ndim(value) not in (1, 2) or len(value) != count:
            raise FormulaError(
                f"{self.code!r} gives the shape {np.shape(value)}, not a value for each of {count:,} rows."
            )
        if isinstance(value, pd.Series) and not self.inputs:
            value = frame.align(value, self.code)
        return (np.asarray(value, float) if np.ndim(value) == 2 else pd.Series(value, copy=False)), box

    def evaluate(self, frame: Frame, categorical: bool | None = None, compress: bool = False) -> tuple[Value, Any]:
        """The factor as labels or as columns by rows, missing where an input is. By default its type decides which.

        With ``compress``, numbers or Booleans that are mostly zero come as a sparse column.
        """
        # A comparison turns NaN into False, so missing inputs are found here and not from the result.
        absent = np.zeros(0, bool) if self.bare else self.absent(frame)
        rows = (
            np.flatnonzero(~absent)
            if absent.any() and (self.transforms or self.rowwise and self.fitted)
            else slice(None)
        )
        value, box = self.values(frame, rows)
        if categorical is None:
            categorical = box is not None or isinstance(value, pd.Series) and _is_categorical(value)
        whole = isinstance(value, pd.Series) and not absent.any()
        if whole and compress and not categorical:
            column = to_column(value, self.code, compress)
            return column if isinstance(column, SparseColumn) else column[None], box
        if whole and categorical and box is None and value.dtype in (bool, _SPARSE_FLAGS):
            flags = np.asarray(value, bool)
            thin = mostly_zero(flags) if compress else None
            self.levels = _BOOLEANS if thin is not None and not self.fitted else self.levels
            return Labels(flags.view(np.int8), _BOOLEANS) if thin is None else thin, box
        if categorical:
            labels = encode(value, self.code)
            if compress and len(labels.levels) <= np.iinfo(np.int8).max:
                labels = Labels(labels.codes.astype(np.int8), labels.levels)
            if self.levels is None and box is None and not isinstance(value.dtype, pd.CategoricalDtype):
                refuse_text_numbers(self.code, labels)
            self.ordered = isinstance(value.dtype, pd.CategoricalDtype)
            return Labels(_fill(labels.codes, rows, absent, -1), labels.levels), box
        matrix = numeric(value, self.code)[None] if isinstance(value, pd.Series) else value.T
        return _fill(matrix, rows, absent, np.nan), box

    def check_rowwise(self, frame: Frame, result: Value) -> None:
        """Note whether a row's value depends on other rows, by evaluating some rows alone."""
        self.fitted = True
        if self.bare:
            return
        rows, self.rowwise = np.flatnonzero(~self.absent(frame)), False
        rows = rows[1 :: max(len(rows) // 20, 2)]
        with contextlib.suppress(HDFEError):
            part = self.values(frame, rows)[0]
            if isinstance(result, SparseColumn):
                self.rowwise = np.allclose(np.asarray(part, float), result.toarray()[rows], 1e-9, 0, equal_nan=True)
            elif isinstance(result, Labels):
                self.rowwise = np.array_equal(match(result.levels, [encode(part)]), result.codes[rows])
            else:
                self.rowwise = np.allclose(np.asarray(part, float).T, result[:, rows], 1e-9, 0, equal_nan=True)

    def choose_levels(self, labels: Labels, box: Any, complete: Array) -> pd.Index:
        """Fix the levels: those named in ``C(...)``, or those on complete rows, in patsy's order."""
        if box is not None and box.levels is not None:
            self.levels = pd.Index(list(box.levels), tupleize_cols=False)
            unknown = (match(self.levels, [labels]) < 0) & complete
            if unknown.any():
                raise DataError(
                    f"{self.code!r} has values outside its levels in {counted(unknown.sum(), 'row')}. Add them."
                )
        elif labels.levels.inferred_type == "boolean":
            self.levels = _BOOLEANS
        else:
            levels = labels.levels[np.bincount(labels.codes[complete], minlength=len(labels.levels)) > 0]
            self.levels = levels if self.ordered else levels[sort_order(levels)]
        return self.levels


def _rebuild_transform(saved: tuple[Any, dict[str, Any]]) -> Any:
    kind = pkgutil.resolve_name(saved[0]) if isinstance(saved[0], str) else saved[0]
    transform = kind.__new__(kind)
    vars(transform).update(saved[1])
    return transform


def _is_quoted(node: ast.AST) -> bool:
    return isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.func.id == "Q"


def _is_categorical(values: pd.Series) -> bool:
    if values.dtype == object:
        return pd.api.types.infer_dtype(values) not in (
            "integer",
            "floating",
            "mixed-integer-float",
            "decimal",
            "empty",
        )
    return values.dtype.kind not in "iufmMc"


def _fill(values: Array, rows: Any, absent: Array, blank: float) -> Array:
    """Values on all rows, given on ``rows``, with ``blank`` where ``absent``."""
    if not absent.any():
        return values
    out = np.empty((*values.shape[:-1], len(absent)), values.dtype)
    out[..., rows] = values
    out[..., absent] = blank
    return out
