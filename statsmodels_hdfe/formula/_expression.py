"""The code of a factor with all that it needs but the data: evaluated on any frame, and safe to save."""

from __future__ import annotations

import ast
import contextlib
import importlib
import io
import pickle
import pkgutil
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy

from .._data.frame import Frame
from .._data.tables import EXACT_INTEGERS, holds_numbers, numeric, to_pandas
from .._typing import Array
from ..exceptions import FormulaError, HDFEError
from ._arithmetic import Arithmetic, on_rows
from ._foreign import advice_on_failure
from ._names import KNOWN, Binding, called, names_in, read, without_quoted

#: Columns by name, all on the same rows.
Columns = dict[Any, pd.Series]
#: Row labels from here on are none of a caller's.
UNUSED_LABELS = 2**40
_STATISTICS = {"min", "max", "mean", "median", "std", "var", "sum", "quantile", "percentile", "average", "ptp"}


def _for_numpy(column: pd.Series, kind: str | None) -> pd.Series:
    """Numbers in NumPy's widest types, on which np.log works. ``kind`` is "b" if the fit saw Booleans here."""
    column = column.sparse.to_dense() if isinstance(column.dtype, pd.SparseDtype) else column
    column = column.infer_objects() if column.dtype == object and holds_numbers(column) else column
    if kind == "b" and column.dtype.kind in "iuf" and column.dropna().isin([0, 1]).all():
        column = column.astype("boolean")
    elif kind in ("i", "u", "f") and column.dtype.kind == "b":
        column = column.astype("Int64")
    if column.dtype.kind == "b" and not column.hasnans:
        return column.astype(bool)
    if column.dtype.kind in "iu" and not column.hasnans:
        return column if column.dtype in (np.int64, np.uint64) else column.astype(np.int64)
    if column.dtype.kind in "iu" and (column.abs() > EXACT_INTEGERS).any():  # Long ids, which floats would merge.
        return column
    return pd.Series(numeric(column, column.name), column.index, name=column.name) if holds_numbers(column) else column


def unbox(value: Any) -> tuple[Any, Any]:
    """The values, and the ``C(...)`` around them or None."""
    return (value.data, value) if type(value).__name__ == "_CategoricalBox" else (value, None)


class _Pickler(pickle.Pickler):
    """Refuses a frame as long as the data, whose other columns do not belong in a saved model."""

    def __init__(self, file: io.BytesIO, rows: float) -> None:
        super().__init__(file)
        self.rows = rows

    def persistent_id(self, value: Any) -> None:
        if type(value).__name__ == "DataFrame" and len(value) >= self.rows:
            raise pickle.PicklingError("a whole frame")


def _rebuild_transform(saved: tuple[str | type, dict[str, Any]]) -> Any:
    kind: Any = pkgutil.resolve_name(saved[0]) if isinstance(saved[0], str) else saved[0]
    transform = kind.__new__(kind)
    vars(transform).update(saved[1])
    return transform


@dataclass
class Expression:
    """Python code over columns."""

    #: As the formula has it, and as it is run.
    code: str
    source: str
    #: The columns that it reads, and NumPy's letter for the type of each in the fit.
    inputs: list[Any]
    kinds: dict[Any, str] = field(default_factory=dict)
    #: The caller's objects, and patsy's transforms with what they have learned, by their names in ``source``.
    captured: dict[str, Any] = field(default_factory=dict)
    transforms: dict[str, Any] = field(default_factory=dict)
    #: The names that did not survive saving.
    lost: list[str] = field(default_factory=list)
    #: The rows of the fit, if they are known.
    rows: int = 0

    @classmethod
    def of(cls, code: str, binding: Binding, rows: int = 0) -> Expression:
        """The expression whose names are resolved so."""
        return cls(code, ast.unparse(binding.tree), binding.inputs, captured=binding.captured, rows=rows)

    def to_plain(self, runnable: bool) -> dict[str, Any]:
        """The attributes under their own names, but for those that hold objects.

        ``captured`` has the pickles of the user's objects, unless the code will not be run again; ``modules`` has the
        names of modules; and ``transforms`` the name of each one's class with its attributes.
        """
        captured, modules, lost = {}, {}, list(self.lost)
        for name, value in self.captured.items() if runnable else ():
            if isinstance(value, ModuleType):
                modules[name] = value.__name__
                continue
            try:
                file = io.BytesIO()
                _Pickler(file, self.rows or np.inf).dump(value)
                captured[name] = file.getvalue()
            except Exception:
                lost.append(name)
        # patsy's transforms refuse to be pickled, but are plain attributes.
        transforms = {
            name: (f"{type(value).__module__}:{type(value).__qualname__}", vars(value))
            for name, value in self.transforms.items()
        }
        plain = {name: getattr(self, name) for name in ("code", "source", "inputs", "kinds", "rows")}
        return plain | {"captured": captured, "modules": modules, "lost": lost, "transforms": transforms}

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any]) -> Expression:
        """The inverse of :meth:`to_plain`. What this process lacks, such as a script's function, is noted as lost."""
        new = cls(plain["code"], plain["source"], list(plain["inputs"]), dict(plain.get("kinds", {})))
        new.lost, new.rows = list(plain["lost"]), plain.get("rows", 0)
        loaders: list[tuple[str, Callable[[Any], Any], dict[str, Any]]] = [
            ("captured", pickle.loads, new.captured),
            ("modules", importlib.import_module, new.captured),
            ("transforms", _rebuild_transform, new.transforms),
        ]
        for key, load, target in loaders:
            for name, value in plain[key].items():
                try:
                    target[name] = load(value)
                except Exception:
                    new.lost.append(name)
        return new

    def columns(self, frame: Frame, rows: Array | slice = slice(None)) -> Columns:
        """The inputs on some rows."""
        columns = {name: _for_numpy(frame.column(name), self.kinds.get(name)) for name in self.inputs}
        return {name: column.iloc[rows] for name, column in columns.items()}

    def run(self, source: str, columns: Columns, arithmetic: Arithmetic) -> Any:
        """The value of some code over this expression's names."""
        if self.lost:
            raise FormulaError(
                f"{self.code!r} uses {self.lost[0]!r}, which could not be saved with the results. "
                "Define it in an importable module, or compute the column before fitting."
            )
        # A column that shares its name with a function is read by Q(...).
        functions = re.findall(r"(?<![\w.])(\w+)\(", without_quoted(source))
        direct = {name: column for name, column in columns.items() if name not in functions}
        try:
            return arithmetic.run(source, KNOWN | self.captured | self.transforms | direct | {"Q": columns.__getitem__})
        except Exception as error:
            advice = advice_on_failure(self.code)
            mistyped = "truth value" in str(error) or "unexpected keyword" in str(error)
            if advice and mistyped:
                raise FormulaError(f"Cannot evaluate {self.code!r}. {advice}") from error
            for name, column in columns.items() if isinstance(error, TypeError | AttributeError) else ():
                numeric(column, name)  # Text is the usual cause.
            raise FormulaError(f"Cannot evaluate {self.code!r}: {type(error).__name__}: {error}") from error

    def values(self, columns: Columns, arithmetic: Arithmetic) -> tuple[Any, Any]:
        """The expression's values, in the order of the rows if they have labels, and the ``C(...)`` around them."""
        value, box = unbox(self.run(self.source, columns, arithmetic))
        if self.inputs and isinstance(value, pd.Series | pd.DataFrame) and not value.index.equals(arithmetic.index):
            value = self._in_order(value, columns, arithmetic)
        return to_pandas(value).to_numpy() if to_pandas(value) is not value else value, box

    def _in_order(self, value: Any, columns: Columns, arithmetic: Arithmetic) -> Any:
        """A result whose index is not the data's, in the data's order.

        The index may hold the rows' labels in another order, as after ``groupby(...).rolling``, or something else, as
        after ``table[id]``. Running the code again on rows with new labels tells which.
        """
        index, matched = arithmetic.index, on_rows(value, arithmetic.index, arithmetic.fitting)
        with contextlib.suppress(HDFEError):
            labels = pd.RangeIndex(UNUSED_LABELS, UNUSED_LABELS + len(index))
            relabelled = {name: column.set_axis(labels) for name, column in columns.items()}
            again = unbox(self.run(self.source, relabelled, Arithmetic(self.code, labels, False)))[0]
            followed = on_rows(again, labels, False)
            if followed.index.equals(labels) and not (matched is not value and np.all(followed.isna())):
                return followed
            if again.equals(value) and len(value) == len(index):
                if matched is not value:
                    arithmetic.notes.append(
                        f"{self.code!r} gives a result whose index is not the data's, and it is read by position. "
                        "Return an array if that is meant, or else a Series with the index of the columns."
                    )
                return value
        if matched is value and len(value) == len(index):
            raise FormulaError(
                f"{self.code!r} gives a result whose index cannot be matched with the data's. Compute it as a column."
            )
        return matched

    def freeze_statistics(self, frame: Frame) -> bool:
        """Replace each statistic of the data, such as ``year.min()``, by its value. Returns whether there was any."""

        def statistic(node: ast.expr) -> bool:
            return (called(node) or "").removeprefix("nan") in _STATISTICS and "groupby" not in ast.unparse(node)

        def number(node: ast.expr) -> Any:
            value = self.run(ast.unparse(node), self.columns(frame), Arithmetic(self.code, frame.index, True))
            if np.ndim(value):
                raise FormulaError(f"{ast.unparse(node)!r} is not one number.")
            return value

        binding = Binding(read(self.source), self.inputs, self.captured)
        frozen = binding.precompute(
            lambda node: statistic(node) and any(name == "Q" or name in self.inputs for name in names_in(node)), number
        )
        self.source, self.captured = ast.unparse(binding.tree), binding.captured
        return frozen

    def plan(self) -> dict[str, Any]:
        """patsy's plan for the passes over the data that transforms such as ``center`` need."""
        state: dict[str, Any] = {}
        patsy.EvalFactor(self.source).memorize_passes_needed(state, patsy.EvalEnvironment([KNOWN | self.captured]))
        return state

    def learns(self) -> bool:
        """Whether it calls such a transform."""
        names = KNOWN | self.captured
        calls = (called(node) for node in ast.walk(read(self.source)))
        return any(hasattr(names.get(name or ""), "__patsy_stateful_transform__") for name in calls)

    def learn(self, frame: Frame, complete: Array) -> None:
        """Let the transforms see the complete rows."""
        state, columns = self.plan(), self.columns(frame, complete)
        self.source, self.transforms = state["eval_code"], state["transforms"]
        for names in state["pass_bins"]:
            for name in names:
                self.run(state["memorize_code"][name], columns, Arithmetic(self.code, frame.index[complete], True))
                self.transforms[name].memorize_finish()
