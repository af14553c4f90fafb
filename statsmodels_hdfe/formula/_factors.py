"""One factor of a formula, such as ``np.log(x)`` or ``C(a)``, and what the fit has learned about it."""

from __future__ import annotations

import ast
import copy
import hashlib
import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy

from .._data.columns import mostly_zero, to_column
from .._data.frame import Frame
from .._data.labels import Labels, encode, match, sort_order
from .._data.precision import SINGLE_ROUNDING, was_rounded
from .._data.tables import holds_numbers, numeric
from .._data.terms import Term
from .._data.text import refuse_text_numbers
from .._solver.regressors import SparseColumn
from .._typing import Array
from ..exceptions import DataError, FormulaError, HDFEError, counted
from ._arithmetic import Arithmetic
from ._expression import UNUSED_LABELS, Columns, Expression
from ._indicators import Request, check_slope
from ._names import KNOWN, bind, called, is_column, is_single, lookup, read, without_quoted
from ._operators import read_operators
from ._products import Value
from ._rowwise import is_rowwise

_BOOLEANS, _SPARSE_FLAGS = pd.Index([False, True]), pd.SparseDtype(bool, False)
# Code that sees to missing inputs itself, code that asks for NaN, and code whose first rows are NaN by nature.
_HANDLES_GAPS = re.compile(r"\b(\w*fill\w*|(is|not)(na|nan|null|finite)|nan_to_num|shift|interpolate|transform)\(")
_ASKS_FOR_GAPS = re.compile(r"\b(nan|NA|None)\b|(?<!\bnp)\.(where|mask|replace|reindex)\(|\bto_numeric\(")
_LEAVES_GAPS = re.compile(r"\.(diff|pct_change|rolling|expanding|ewm|groupby|apply)\(")
# Rows that are evaluated apart, to see whether they depend on the others, and to see how rounding spreads.
_ROWS_APART, _ROWS_PERTURBED = 20, 256


@dataclass(frozen=True)
class Coding:
    """The arguments of ``C(...)``."""

    contrast: Any = None
    levels: Any = None


@dataclass(frozen=True)
class Evaluated:
    """A factor on the rows of a frame."""

    value: Value
    coding: Coding | None = None
    #: Whether the labels come in an order of their own, as those of a categorical column do.
    ordered: bool = False
    #: The rows on which the inputs are there and the result is not.
    undefined: Array = field(default_factory=lambda: np.zeros(0, int))
    notes: list[str] = field(default_factory=list)


class Distinct(NamedTuple):
    """The combinations of a factor's inputs that occur: their digest, a row for each, and each row's combination."""

    digest: str
    rows: Array
    #: -1 where an input is missing.
    places: Array


@dataclass(init=False, eq=False)
class Factor:
    """An expression, and the levels or the width that it had in the fit."""

    expression: Expression
    #: Whether it is one column as it stands.
    bare: bool
    #: Whether a row's value depends on that row alone, so that new data can be evaluated.
    rowwise: bool = True
    #: Whether it holds statistics of the fit's data, such as ``year.min()``.
    frozen: bool = False
    #: If it depends only on which values occur, as ``pd.cut(year, 3)`` does, the digest of those in the fit.
    digest: str | None = None
    fitted: bool = False
    #: The columns of a numeric factor, and the levels of a categorical one.
    width: int = 1
    levels: pd.Index | None = None
    ordered: bool = False
    #: Warnings about its text.
    notes: tuple[str, ...] = ()
    #: Whether it is categorical, if its place says so and not its type: in ``i(f, x)``, f is and x is not.
    categorical: bool | None = None
    #: Its own code, if that is not the formula's text: without the ``i(...)`` around it or the lags in it.
    text: str | None = None
    #: The arguments of that ``i(...)``. Only making the encoder needs them, so they are not saved.
    request: Request | None = None

    def __init__(self, code: str, frame: Frame, env: patsy.EvalEnvironment, text: str | None = None) -> None:
        meant = text = text or code
        self.text = None if text == code else text

        def peek(node: ast.expr) -> Any:
            part = Expression.of(code, bind(ast.get_source_segment(text, node) or "", frame, env))
            try:
                return part.run(part.source, part.columns(frame), Arithmetic(code, frame.index, False))
            except HDFEError:
                return None

        if re.search(r"[|&^]", text):
            meant, notes = read_operators(text, read(text), peek)
            self.notes = tuple(notes)
        binding = bind(meant, frame, env)
        if text.isidentifier() and not binding.inputs and all(map(is_single, binding.captured.values())):
            frame.column(text)  # Raises: a function or a number of that name is not what was meant.
        self.expression = Expression.of(code, binding, len(frame))
        self.bare = bool(binding.inputs) and (isinstance(binding.tree, ast.Name) or is_column(binding.tree))

    @property
    def code(self) -> str:
        """The factor as the formula has it."""
        return self.expression.code

    @property
    def inputs(self) -> list[Any]:
        """The columns that it reads."""
        return self.expression.inputs

    @property
    def tree(self) -> ast.expr:
        """The syntax tree of the code that is run."""
        return read(self.expression.source)

    def is_offset(self) -> bool:
        """Whether it is ``offset(...)``, and the caller has no function of that name."""
        if self.bare or called(self.tree) != "offset":
            return False
        return lookup(self.tree.func, self.expression.captured) is KNOWN["offset"]  # type: ignore[attr-defined]

    def is_plainly_rowwise(self) -> bool:
        """Whether the text alone shows that a row's value depends on that row only."""
        return self.bare or is_rowwise(self.tree, self.inputs, self.expression.captured)

    def to_plain(self) -> dict[str, Any]:
        """The attributes under their own names, and beside them those of :meth:`Expression.to_plain`."""
        names = ("bare", "rowwise", "frozen", "digest", "fitted", "width", "levels", "ordered", "categorical", "text")
        return self.expression.to_plain(self.rowwise or self.digest is not None) | {
            name: getattr(self, name) for name in names
        }

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any]) -> Factor:
        """The inverse of :meth:`to_plain`."""
        factor = cls.__new__(cls)
        factor.__setstate__(plain)
        return factor

    def __getstate__(self) -> dict[str, Any]:
        return self.to_plain()

    def __setstate__(self, plain: Mapping[str, Any]) -> None:
        self.expression, self.bare = Expression.from_plain(plain), plain["bare"]
        self.rowwise, self.frozen, self.fitted = plain["rowwise"], plain.get("frozen", False), plain["fitted"]
        self.width, self.levels, self.ordered = plain["width"], plain["levels"], plain["ordered"]
        self.digest, self.categorical, self.text = plain.get("digest"), plain.get("categorical"), plain.get("text")

    def __deepcopy__(self, memo: dict[int, Any]) -> Factor:
        """A copy is no saved file, so it loses none of the caller's objects."""
        new = Factor.__new__(Factor)
        vars(new).update(vars(self), expression=copy.copy(self.expression))
        return new

    def handles_gaps(self) -> bool:
        """Whether the code sees to missing inputs itself."""
        return not self.bare and bool(_HANDLES_GAPS.search(without_quoted(self.text or self.code)))

    def absent(self, frame: Frame) -> Array:
        """The rows on which an input is missing, unless the expression sees to those itself."""
        absent = np.zeros(len(frame), bool)
        for name in () if self.handles_gaps() else self.inputs:
            absent |= frame.column(name).isna().to_numpy()
        return absent

    def _values(self, frame: Frame, rows: Array | slice, arithmetic: Arithmetic) -> tuple[Any, Coding | None]:
        """The expression as a Series or a matrix of rows by columns, and the ``C(...)`` around it if there is one."""
        value, box = self.expression.values(self.expression.columns(frame, rows), arithmetic)
        count = len(arithmetic.index)
        outside = not self.inputs and np.ndim(value) in (1, 2)
        if outside and (isinstance(value, pd.Series | pd.DataFrame) or len(value) == len(frame.full) != count):
            labelled = isinstance(value, pd.Series | pd.DataFrame)
            order = pd.Series(np.arange(len(value)), value.index) if labelled else np.arange(len(value))
            places = frame.align(order, self.code).to_numpy()[rows]
            value = value.iloc[places] if labelled else np.asarray(value)[places]
        if np.ndim(value) not in (1, 2) or len(value) != count:
            raise FormulaError(
                f"{self.code!r} gives the shape {np.shape(value)}, not a value for each of {count:,} rows."
            )
        value = np.asarray(value, float) if np.ndim(value) == 2 else pd.Series(value, copy=False)
        return value, None if box is None else Coding(box.contrast, box.levels)

    def _convert(
        self, value: Any, coding: Coding | None, categorical: bool | None, compress: bool, frame: Frame | None = None
    ) -> Value:
        """A Series or a matrix as labels, as columns by rows, or as one sparse column. It may be a frame's column."""
        if self.categorical is False and not self.fitted:
            check_slope(self.code, value, coding is not None)
        if not isinstance(value, pd.Series):
            if categorical or coding is not None:
                raise FormulaError(f"{self.code!r} must be one column of labels; it has {value.shape[1]}.")
            return value.T
        if categorical is None:
            categorical = coding is not None or not (holds_numbers(value) or value.dtype.kind in "mMc")
        if not categorical:
            column = to_column(value, self.code, compress)
            return column if isinstance(column, SparseColumn) else column[None]
        if coding is None and value.dtype in (bool, _SPARSE_FLAGS):
            flags = np.asarray(value, bool)
            thin = mostly_zero(flags) if compress else None
            self.levels = self.levels if self.fitted else _BOOLEANS
            return Labels(flags.view(np.int8), _BOOLEANS) if thin is None else thin
        if frame is None or frame.coded is None or self.inputs[0] in frame.derived:
            labels = encode(value, self.code)
        else:
            labels = frame.labels(Term((self.inputs[0],)), review=False)
            labels = Labels(labels.codes, labels.levels.rename(self.code))
        if not self.fitted and coding is None and not isinstance(value.dtype, pd.CategoricalDtype):
            refuse_text_numbers(self.code, labels)
        few = compress and len(labels.levels) <= np.iinfo(np.int8).max
        return Labels(labels.codes.astype(np.int8), labels.levels) if few else labels

    def evaluate(
        self, frame: Frame, categorical: bool | None = None, compress: bool = False, skip: Array | None = None
    ) -> Evaluated:
        """The factor on the rows of a frame. It is missing where an input is, and on the rows in the mask ``skip``.

        By default its type decides whether it is categorical. With ``compress``, numbers or Booleans that are mostly
        zero come as a sparse column.
        """
        categorical = self.categorical if categorical is None else categorical
        declared = Coding() if self.categorical else None
        if self.bare:
            column = frame.column(self.inputs[0])
            ordered = isinstance(column.dtype, pd.CategoricalDtype)
            return Evaluated(self._convert(column, declared, categorical, compress, frame), declared, ordered)
        # A comparison turns NaN into False, so missing inputs are found here and not from the result.
        absent = self.absent(frame) if skip is None else self.absent(frame) | skip
        gaps = bool(absent.any())
        apart = gaps and (self.expression.transforms or self.rowwise and self.fitted)
        rows: Array | slice = np.flatnonzero(~absent) if apart else slice(None)
        arithmetic = Arithmetic(self.code, frame.index[rows], fitting=not self.fitted)
        raw, coding = self._values(frame, rows, arithmetic)
        coding = coding or declared
        value = self._convert(raw, coding, categorical, compress and not gaps)
        if gaps and isinstance(value, Labels):
            value = Labels(_fill(value.codes, rows, absent, -1), value.levels)
        elif gaps and isinstance(value, np.ndarray):
            value = _fill(value, rows, absent, np.nan)
        if self.fitted and isinstance(value, np.ndarray) and len(value) != self.width:
            raise FormulaError(
                f"{self.code!r} gives {counted(len(value), 'column')} here, and {self.width} in the fit. "
                "Write C(...) for categories, or compute the columns before fitting."
            )
        if self.fitted:
            return Evaluated(value, coding)
        if arithmetic.overflowed and isinstance(value, Labels) and value.levels.dtype.kind == "f":
            arithmetic.notes.append(
                f"The integers in {self.code!r} overflow, and as floats some of its levels may merge. "
                "Write C(a):C(b) to combine labels."
            )
        ordered = isinstance(raw.dtype, pd.CategoricalDtype)
        return Evaluated(value, coding, ordered, self._undefined(value, absent, arithmetic), arithmetic.notes)

    def _distinct(self, frame: Frame) -> Distinct:
        present, places = np.flatnonzero(~self.absent(frame)), np.full(len(frame), -1)
        inputs = pd.DataFrame({k: v.array for k, v in enumerate(self.expression.columns(frame, present).values())})
        keys = pd.util.hash_pandas_object(inputs, index=False).to_numpy()
        keys, first, places[present] = np.unique(keys, return_index=True, return_inverse=True)
        return Distinct(hashlib.sha256(keys.astype("<u8").tobytes()).hexdigest(), present[first], places)

    def _alone(self, frame: Frame, rows: Array) -> tuple[Any, Coding | None]:
        """The expression on some rows under new labels, so that nothing from outside can be matched with them."""
        labels = pd.RangeIndex(UNUSED_LABELS, UNUSED_LABELS + len(rows))
        apart = Frame(pd.DataFrame({name: frame.column(name).array[rows] for name in self.inputs}, labels))
        return self._values(apart, slice(None), Arithmetic(self.code, labels, False))

    def on_same_values(self, frame: Frame) -> Value | None:
        """The factor as in the fit, if it has a digest and the frame's inputs take the same set of values."""
        if self.digest is None or (distinct := self._distinct(frame)).digest != self.digest:
            return None
        raw, coding = self._alone(frame, distinct.rows)
        value, absent = self._convert(raw, coding, self.levels is not None, False), distinct.places < 0
        if isinstance(value, Labels):
            return Labels(np.where(absent, -1, value.codes[distinct.places]), value.levels)
        return np.where(absent, np.nan, np.asarray(value)[:, distinct.places])

    def on_new_rows(self, frame: Frame, changed: Collection[str] = (), compress: bool = False) -> Value:
        """The factor as it was fitted, on other rows or with other values in the columns ``changed``."""
        moved = any(name in changed for name in self.inputs)
        value = None if moved else self.on_same_values(frame)
        if value is not None:
            return value
        # A statistic keeps its value for new rows. Whether it should when the whole column moves, nobody has said.
        if not self.rowwise or self.frozen and moved:
            raise FormulaError(
                f"A row's value of {self.code!r} depends on other rows, so it cannot be computed on "
                f"{'changed' if self.rowwise else 'new or changed'} data. Compute it as a column before fitting, or "
                "use center() or standardize()."
            )
        return self.evaluate(frame, self.levels is not None, compress).value

    def freeze(self, frame: Frame) -> None:
        """Fix the statistics that it takes from the data, such as ``year.min()``."""
        if not self.is_plainly_rowwise():
            self.frozen = self.expression.freeze_statistics(frame)

    def _undefined(self, value: Value, absent: Array, arithmetic: Arithmetic) -> Array:
        """The rows that the expression made missing, unless it was written to."""
        missing = missing_rows(value)
        missing = missing[~absent[missing]]
        if not len(missing) or _ASKS_FOR_GAPS.search(self.code):
            return missing[:0]
        opaque = any(callable(v) or isinstance(v, pd.Series | pd.DataFrame | np.ndarray) for v in self._own_objects())
        natural = opaque or self.handles_gaps() or _LEAVES_GAPS.search(self.code)
        return missing if arithmetic.invalid or not natural else missing[:0]

    def _own_objects(self) -> Iterator[Any]:
        return (value for value in self.expression.captured.values() if not isinstance(value, np.ufunc))

    def settle(self, frame: Frame, found: Evaluated) -> None:
        """Note what the fit's rows show: the width, the inputs' types, and whether new data can be evaluated."""
        self.fitted, self.ordered = True, found.ordered
        self.width = len(found.value) if isinstance(found.value, np.ndarray) else 1
        if not self.bare:
            self.expression.kinds = {name: frame.column(name).dtype.kind for name in self.inputs}
            self.rowwise = self.is_plainly_rowwise() or self._same_apart(frame, found.value)

    def _same_apart(self, frame: Frame, value: Value) -> bool:
        """Whether rows keep their values without the others: a spread of rows together, and the extreme ones alone.

        If not, ``digest`` is set where one row for each combination of the inputs still gives the fit's values.
        """
        for outside in self._own_objects():
            if isinstance(outside, pd.Series | pd.DataFrame) and outside.index.equals(frame.full):
                return False  # It is matched by the labels of the fit's rows, which mean nothing in new data.
        if not self.inputs:
            return False
        usable = ~self.absent(frame)
        usable[missing_rows(value)] = False
        rows = np.flatnonzero(usable)
        whole = value.toarray()[None] if isinstance(value, SparseColumn) else value
        numbers = [whole.codes if isinstance(whole, Labels) else whole[0]]
        numbers += [numeric(c, None) for c in map(frame.column, self.inputs) if c.dtype.kind in "iuf"]
        extremes = {rows[pick(v[rows])] for v in numbers for pick in (np.argmin, np.argmax) if len(rows)}

        def same(some: Array, relabel: bool) -> bool:
            arithmetic = Arithmetic(self.code, frame.index[some], False)
            part = (self._alone(frame, some) if relabel else self._values(frame, some, arithmetic))[0]
            if isinstance(whole, Labels):
                return np.array_equal(match(whole.levels, [encode(part)]), whole.codes[some])
            part = np.atleast_2d(np.asarray(part, float).T)
            if len(part) != len(whole):  # New data is refused if it does that too.
                return len(some) == 1
            return np.allclose(part, whole[:, some], 1e-9, 0, equal_nan=True)

        def fails(some: Array, on_error: bool, relabel: bool = False) -> bool:
            try:
                return not same(some, relabel)
            except (ValueError, TypeError):
                return on_error

        # A function that cannot take a single row shows nothing by that.
        apart = not fails(rows[1 :: max(len(rows) // _ROWS_APART, 2)], True)
        if apart and not any(fails(np.array([row]), False) for row in extremes):
            return True
        if apart or not _LEAVES_GAPS.search(self.code):  # Windows and groups depend on more than that.
            distinct, table = self._distinct(frame), whole.codes if isinstance(whole, Labels) else whole
            alike = np.array_equal(table[..., rows], table[..., distinct.rows[distinct.places[rows]]])
            self.digest = distinct.digest if alike and not fails(distinct.rows, True, relabel=True) else None
        return False

    def rounding(self, frame: Frame) -> float:
        """The root mean square error that inputs in single precision put in a numeric factor, relative to its own.

        It is measured by moving those inputs by their rounding error. Rows where the result jumps do not count.
        """
        rounded = [name for name in self.inputs if was_rounded(frame.column(name))]
        if not rounded or self.bare:
            return SINGLE_ROUNDING * bool(rounded)
        rows = np.flatnonzero(~self.absent(frame))
        rows = rows[:: max(len(rows) // _ROWS_PERTURBED, 1)]
        columns = self.expression.columns(frame, rows)
        signs = dict(zip(rounded, np.random.default_rng(0).choice([-1.0, 1.0], (len(rounded), len(rows)))))

        def moved(steps: int) -> Array:
            given: Columns = {name: columns[name] * (1 + steps * SINGLE_ROUNDING * signs[name]) for name in rounded}
            arithmetic = Arithmetic(self.code, frame.index[rows], False)
            return np.asarray(self.expression.values(columns | given, arithmetic)[0], float)

        try:
            base, once, twice = map(moved, range(3))
        except (ValueError, TypeError):  # A spline at its last knot, or values from outside the frame.
            return SINGLE_ROUNDING
        with np.errstate(all="ignore"):
            smooth = np.abs((twice - once) - (once - base)) <= 0.1 * np.abs(once - base)
            ratio = np.linalg.norm((once - base)[smooth]) / np.linalg.norm(base[smooth])
        return float(ratio) if np.isfinite(ratio) else 0.0

    def choose_levels(self, labels: Labels, coding: Coding | None, complete: Array) -> pd.Index:
        """Fix the levels: those named in ``C(...)``, or those on complete rows, in patsy's order."""
        if coding is not None and coding.levels is not None:
            self.levels = pd.Index(list(coding.levels), tupleize_cols=False)
            unknown = (match(self.levels, [labels]) < 0) & complete
            if unknown.any():
                raise DataError(
                    f"{self.code!r} has values outside its levels in {counted(unknown.sum(), 'row')}. Add them."
                )
            if self.categorical:
                self.levels = self.levels[np.unique(match(self.levels, [labels])[complete])]
        elif labels.levels.inferred_type == "boolean" and not self.categorical:
            self.levels = _BOOLEANS
        else:
            levels = labels.levels[np.bincount(labels.codes[complete], minlength=len(labels.levels)) > 0]
            self.levels = levels if self.ordered else levels[sort_order(levels)]
        return self.levels


def missing_rows(value: Value) -> Array:
    """The positions of the rows on which a factor is missing."""
    if isinstance(value, Labels):
        return np.flatnonzero(value.codes < 0) if value.codes.min(initial=0) < 0 else np.zeros(0, int)
    if isinstance(value, SparseColumn):
        return value.rows[np.isnan(value.values)]
    return np.flatnonzero(np.isnan(value).any(axis=0)) if np.isnan(value.min(initial=0)) else np.zeros(0, int)


def _fill(values: Array, rows: Array | slice, absent: Array, blank: float) -> Array:
    """Values on all rows, given on ``rows``, with ``blank`` where ``absent``."""
    out = np.empty((*values.shape[:-1], len(absent)), values.dtype)
    out[..., rows] = values
    out[..., absent] = blank
    return out
