"""The terms ``l(x, k)``, ``f(x, k)`` and ``d(x, k)``: x at t - k, x at t + k, and x at t less x at t - k.

Each lag becomes a derived column of the frame, computed on all rows before ``subset``. The factor around it then reads
that column as it would any other, so it can be predicted and differentiated row by row.
"""

from __future__ import annotations

import ast
import itertools
import numbers
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import patsy

from .._data.frame import Frame
from .._data.labels import Labels
from .._data.panel import Panel, PanelRows
from .._data.size import MAX_DESIGN_SIZE, most_columns
from .._typing import Array
from ..exceptions import DataError, FormulaError, SizeError, counted
from ._calls import arguments, constant, name_called, outermost, replaced, text_of
from ._factors import Evaluated, Factor
from ._foreign import advice_on_function
from ._names import is_single, read
from ._review import review_rows

_NAMES = ("l", "f", "d")
_MAY_LAG = re.compile(r"(?<![\w.])[lfd]\(")


def _arguments(code: str, call: ast.Call) -> dict[str, ast.expr]:
    return arguments(code, call, ("x", "k"), "l(x), l(x, 2) or l(x, [0, 1, 2]), and the same with f and d")


def _periods(code: str, node: ast.expr, value: object) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not float(value).is_integer():
        raise FormulaError(f"{text_of(code, node)!r} in {code!r} must be a whole number of periods, or a list of them.")
    return int(float(value))


def spread(code: str, env: patsy.EvalEnvironment) -> list[str]:
    """A factor for each lag in its lists: ``l(x, [0, 1])`` is ``l(x, 0)`` and ``l(x, 1)``."""
    options = []
    for call in ast.walk(read(code)) if _MAY_LAG.search(code) else ():
        node = (
            _arguments(code, call).get("k") if isinstance(call, ast.Call) and name_called(call, _NAMES, env) else None
        )
        if node is None or is_single(value := constant(code, node, env)):
            continue
        if not len(value):
            raise FormulaError(f"The list of lags in {code!r} is empty. Leave the term out.")
        if len(value) > most_columns(MAX_DESIGN_SIZE):
            raise SizeError(f"{code!r} lists {len(value):,} lags, and each is a regressor. Take fewer.")
        options.append([(node, str(k)) for k in dict.fromkeys(_periods(code, node, k) for k in value)])
    return [replaced(code, changes) for changes in itertools.product(*options)]


def _moved(column: pd.Series, rows: Array) -> pd.Series:
    """The values at the positions ``rows``, missing at -1. Whole numbers and Booleans stay what they are."""
    column = column.sparse.to_dense() if isinstance(column.dtype, pd.SparseDtype) else column
    values = column.array
    if isinstance(column.dtype, np.dtype):
        values = pd.array(column.to_numpy()) if column.dtype.kind in "iub" else column.to_numpy()
    return pd.Series(pd.api.extensions.take(values, rows, allow_fill=True), column.index, dtype=values.dtype)


@dataclass(frozen=True)
class Lag:
    """A factor's value so many periods earlier."""

    factor: Factor
    periods: int

    def column(self, frame: Frame, rows: Array, found: Evaluated | None = None) -> pd.Series:
        """The factor on a frame, moved to the rows that read it. ``found`` is its value, if that is known."""
        factor = self.factor
        if factor.bare:
            return _moved(frame.column(factor.inputs[0]), rows)
        value = factor.on_new_rows(frame) if found is None else found.value
        if not isinstance(value, Labels):
            return _moved(pd.Series(np.asarray(value)[0], frame.index), rows)
        labels = pd.Series(pd.Categorical.from_codes(value.codes, value.levels), frame.index)
        if factor.ordered:
            return _moved(labels, rows)
        return _moved(labels.astype("boolean" if value.levels.inferred_type == "boolean" else object), rows)


@dataclass
class Lags:
    """A formula's lags by the names of their derived columns. One that another reads comes before it."""

    panel: Panel | None = None
    columns: dict[str, Lag] = field(default_factory=dict)

    def to_plain(self) -> dict[str, Any]:
        """The attributes under their own names, for a saved file."""
        return {
            "panel": None if self.panel is None else self.panel.to_plain(),
            "columns": {n: {"factor": v.factor.to_plain(), "periods": v.periods} for n, v in self.columns.items()},
        }

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any]) -> Lags:
        """The inverse of :meth:`to_plain`."""
        return cls(
            None if plain["panel"] is None else Panel.from_plain(plain["panel"]),
            {name: Lag(Factor.from_plain(v["factor"]), v["periods"]) for name, v in plain["columns"].items()},
        )

    def reads(self, names: Iterable[Any], periods: int = 0) -> Iterator[tuple[Any, int]]:
        """These columns and all that they are derived from, each with how many periods earlier it is read."""
        for name in names:
            yield name, periods
            if name in self.columns:
                yield from self.reads(self.columns[name].factor.inputs, periods + self.columns[name].periods)

    def supply(self, frame: Frame, names: Iterable[Any]) -> None:
        """Give new data the lags among these columns, from its own rows, unless it has columns so named."""
        needed = set(names) if self.columns else set()
        for name, lag in reversed(self.columns.items()):
            needed.update(lag.factor.inputs if name in needed and name not in frame else ())
        lacking = {name: lag for name, lag in self.columns.items() if name in needed and name not in frame}
        if lacking and self.panel is not None:
            rows = PanelRows.of_new(self.panel, frame, list(lacking))
            for name, lag in lacking.items():
                frame.derived[name] = lag.column(frame, rows.earlier(lag.periods))

    def check_apart(self, names: Iterable[Any], changed: Iterable[Any]) -> None:
        """Raise if one of the variables ``names`` reads the same column at the same time as another that is changed."""
        if not self.columns:
            return
        sources = {name: {at for at in self.reads([name]) if at[0] not in self.columns} for name in names}
        for other, name in itertools.product(changed, sources):
            if other != name and sources[name] & sources.get(other, set()):
                raise FormulaError(
                    f"{name!r} moves with {other!r}, so one cannot be held while the other changes. Use get_margeff() "
                    "without variables=, or put the lags innermost, as in log(l(x))."
                )


@dataclass
class LagReader:
    """Finds the lags in a formula's factors, and derives their columns.

    ``frame`` has the model's rows, and ``whole`` those before ``subset``. They may be one object.
    """

    frame: Frame
    whole: Frame
    rows: PanelRows | None
    env: patsy.EvalEnvironment
    lags: Lags = field(default_factory=Lags)
    #: The name of each lag by its factor's code and its periods, so that ``l(x)`` and ``l(x, 1)`` are one variable.
    names: dict[tuple[str, int], str] = field(default_factory=dict)
    #: Each lagged factor, and its value on the whole frame unless it is a column there.
    factors: dict[str, tuple[Factor, Evaluated | None]] = field(default_factory=dict)
    #: For each lag, the rows of the model on which it exists, and those on which its factor is undefined.
    found: dict[str, int] = field(default_factory=dict)
    undefined: dict[str, int] = field(default_factory=dict)

    def rewrite(self, code: str) -> str:
        """The code with a derived column in place of each lag."""
        calls = outermost(read(code), _NAMES, self.env) if _MAY_LAG.search(code) else ()
        return replaced(code, [(call, self._call(code, call)) for call in calls])

    def _call(self, code: str, call: ast.Call) -> str:
        kind, text, given = name_called(call, _NAMES, self.env), text_of(code, call), _arguments(code, call)
        if self.rows is None:
            raise FormulaError(f"{text!r} needs to know the panel. {advice_on_function('l')}")
        inner = text_of(code, given["x"])
        k = _periods(code, given["k"], constant(code, given["k"], self.env)) if "k" in given else 1
        if kind != "d":
            return self._at(inner, -k if kind == "f" else k, text)
        earlier = f"l({inner})" if k == 1 else f"l({inner}, {k})"
        return f"({self._at(inner, 0, f'l({inner}, 0)')} - {self._at(inner, k, earlier)})"

    def _at(self, code: str, periods: int, name: str) -> str:
        """The code for a factor so many periods earlier."""
        factor, value = self._factor(code)
        # Today's value stays a function of the columns where it can, so that marginal effects see it.
        if periods == 0 and factor.is_plainly_rowwise() and not factor.handles_gaps():
            return f"({self.rewrite(code)})"
        if (code, periods) not in self.names:
            while name in self.whole:
                name += "'"
            self.names[code, periods] = name
            self._derive(name, Lag(factor, periods), value)
        return f"Q({self.names[code, periods]!r})"

    def _factor(self, code: str) -> tuple[Factor, Evaluated | None]:
        if code not in self.factors:
            factor, value = Factor(code, self.whole, self.env, self.rewrite(code)), None
            if not factor.bare:
                factor.freeze(self.whole)
                if factor.expression.learns():
                    factor.expression.learn(self.whole, ~factor.absent(self.whole))
                value = factor.evaluate(self.whole)
                factor.settle(self.whole, value)
                if value.coding is not None or factor.width != 1:
                    raise FormulaError(f"{code!r} makes several columns. Put the lag inside it, as in C(l(x)).")
                factor.levels = value.value.levels if isinstance(value.value, Labels) else None
            self.factors[code] = factor, value
        return self.factors[code]

    def _derive(self, name: str, lag: Lag, value: Evaluated | None) -> None:
        assert self.rows is not None
        panel, rows = self.rows.panel, self.rows.earlier(lag.periods)
        if len(rows) and rows.max() < 0:
            raise DataError(
                f"{name!r} is missing in every row: no {panel.unit.name!r} has two rows that are "
                f"{counted(abs(lag.periods), 'step')} apart, where a step of {panel.time!r} is {panel.clock}. Take a "
                "shorter lag, or count time in periods, as with date.dt.to_period('Y')."
            )
        own = slice(None) if self.frame.chosen is None else self.frame.chosen
        self.whole.derived[name] = column = lag.column(self.whole, rows, value).rename(name)
        self.frame.derived[name] = column.iloc[own]
        self.lags.panel, self.lags.columns[name] = panel, lag
        self.found[name] = int((rows >= 0).sum())
        self.undefined[name] = 0 if value is None else int(np.isin(rows[own], value.undefined).sum())

    def notes(self) -> Iterator[str]:
        """Warnings about the text of what is lagged."""
        for factor, value in self.factors.values():
            yield from (*factor.notes, *(() if value is None else value.notes))

    def review(self) -> Iterator[str]:
        """Warnings about rows that the lags lose."""
        if self.rows is not None and self.found:
            yield from self.rows.review(max(self.found.values()))
        for name, count in self.undefined.items():
            yield from review_rows(name, count)

    def rounding(self, factor: Factor) -> float:
        """The relative error from single precision that lags of expressions bring in, which their type hides."""
        lagged = [self.lags.columns[name].factor for name, _ in self.lags.reads(factor.inputs) if name in self.found]
        return sum(own.rounding(self.whole) for own in lagged if not own.bare and own.levels is None)
