"""The term ``i(f, x, ref=, keep=, bin=)``: a sparse column for each chosen level of f, times x if there is one."""

from __future__ import annotations

import ast
import datetime
import numbers
import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy

from .._data.frame import Frame
from .._data.indicator import Indicator
from .._typing import Array
from ..exceptions import FormulaError
from ._calls import arguments, constant, name_called, text_of
from ._foreign import advice_on_argument
from ._names import bind, is_column, is_single, read
from ._products import Product, SparseContrast

_PARAMETERS = ("factor_var", "var", "ref", "keep", "bin")
_USAGE = "i(f, x, ref=, keep=, bin=), where only f is required"
# An error lists up to this many levels.
_LISTED = 8

#: Each new level with the levels that it replaces, or the width of bins of numbers.
Bins = dict[Hashable, list[Hashable]] | int


def label(level: Hashable) -> str:
    """A level as a name spells it. A gap turns whole numbers into floats, which must not change the names."""
    if isinstance(level, float | np.floating) and float(level).is_integer():
        return str(int(level))
    if isinstance(level, datetime.datetime | np.datetime64):
        stamp = pd.Timestamp(level)
        return str(stamp.date() if stamp is not pd.NaT and stamp == stamp.normalize() else stamp)
    return str(level)


def as_typed(levels: pd.Index) -> list[Hashable]:
    """The levels as Python's values. 0.1 in single precision is 0.10000000149 in double, which nobody types."""
    return (levels.to_numpy().astype(str).astype(float) if levels.dtype == np.float32 else levels).tolist()


def _key(level: Hashable) -> Hashable:
    """What a level is matched by: numbers by their value, and dates, periods and intervals by their text."""
    return level if isinstance(level, numbers.Number | np.bool_) else label(level)


def _as_list(value: Any) -> list[Hashable]:
    return [value] if is_single(value) else list(value)


def _read_bins(code: str, value: Any) -> Bins:
    if isinstance(value, Mapping):
        return {new: _as_list(old) for new, old in value.items()}
    if isinstance(value, str) and (width := re.fullmatch(r"bin::([1-9]\d*)", value)):
        return int(width[1])
    if not is_single(value) and len(value) and all(map(is_single, value)):
        return {list(value)[0]: list(value)}
    raise FormulaError(
        f"bin= in {code!r} must be a dict from each new level to the levels that it replaces, a list of levels to "
        "merge into its first, or 'bin::5' for bins of that width. For other cuts use pd.cut in the data."
    )


@dataclass(frozen=True)
class Request:
    """The arguments of one ``i(...)``."""

    code: str
    #: The code of f and of x, and f as the regressors' names spell it.
    factor: str
    variable: str | None
    title: str
    ref: list[Hashable] | None = None
    keep: list[Hashable] | None = None
    bins: Bins | None = None

    @property
    def variable_code(self) -> str:
        """The name of x among the factors. There it is a number, even if the same Boolean is a category elsewhere."""
        return f"{self.variable} in {self.code}"


def _spelled(code: str) -> str:
    """A column's own name in place of ``Q("its name")``."""
    tree: Any = read(code)
    return str(tree.args[0].value) if is_column(tree) and isinstance(tree.args[0], ast.Constant) else code


def _is_reference(code: str, node: ast.expr, frame: Frame, env: patsy.EvalEnvironment) -> bool:
    """Whether the second argument is a level or several, as in fixest's ``i(year, 2005)``, and no variable."""
    if any(isinstance(part, ast.Call) for part in ast.walk(node)) or bind(text_of(code, node), frame, env).inputs:
        return False
    value = constant(code, node, env)
    return is_single(value) or isinstance(value, list | tuple | set | range) and len(value) != len(frame.full)


def _is_marked_as_category(node: ast.expr, frame: Frame, env: patsy.EvalEnvironment) -> bool:
    """Whether the second argument is fixest's ``i.g`` or another ``i(g)``."""
    if isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name) and node.value.id == "i":
        return node.attr in frame and ast.unparse(node) not in frame and not hasattr(env.namespace.get("i"), node.attr)
    return name_called(node, ["i"], env) is not None


def read_request(code: str, frame: Frame, env: patsy.EvalEnvironment) -> Request | None:
    """The arguments, if the factor is ``i(...)``."""
    call = read(code) if re.match(r"i\(", code) else None
    if not isinstance(call, ast.Call) or not name_called(call, ["i"], env):
        return None
    given = arguments(code, call, _PARAMETERS, _USAGE)
    if "var" in given and _is_marked_as_category(given["var"], frame, env):
        raise _category_as_slope(f"{text_of(code, given['var'])} in {code}")
    if len(call.args) == 2 and "ref" not in given and _is_reference(code, given["var"], frame, env):
        given["ref"] = given.pop("var")
    factor, variable = text_of(code, given["factor_var"]), text_of(code, given["var"]) if "var" in given else None
    ref, keep, bins = (constant(code, given[name], env) if name in given else None for name in _PARAMETERS[2:])
    return Request(
        code,
        factor,
        variable,
        _spelled(factor),
        None if ref is None else _as_list(ref),
        None if keep is None else _as_list(keep),
        None if bins is None else _read_bins(code, bins),
    )


def _category_as_slope(what: str) -> FormulaError:
    return FormulaError(f"{what} is a category, and must be numbers or Booleans. {advice_on_argument('ref2')}")


def check_slope(code: str, values: pd.Series | Array, declared: bool) -> None:
    """Raise unless the x of ``i(f, x)`` is one column of amounts. It is a category also if ``declared`` by C(...)."""
    if not isinstance(values, pd.Series):
        if values.shape[1] != 1:
            raise FormulaError(f"{code} has {values.shape[1]} columns. For a product with each, write C(f):x.")
    elif declared or isinstance(values.dtype, pd.CategoricalDtype) or pd.api.types.infer_dtype(values) == "string":
        raise _category_as_slope(code)


def _absent(request: Request, what: str, levels: Sequence[Hashable], advice: str = "") -> FormulaError:
    shown = [repr(_key(level)) if isinstance(level, str) else label(level) for level in levels]
    shown = shown if len(shown) <= _LISTED else [*shown[: _LISTED - 2], "...", shown[-1]]
    return FormulaError(
        f"{what} in {request.code!r} is no level of {request.title!r} on the complete rows. Levels go by value, and "
        f"are {', '.join(shown)}.{advice}"
    )


def _new_levels(request: Request, observed: Sequence[Hashable]) -> dict[Hashable, Hashable]:
    """By the key of each level that a bin holds, the bin's level."""
    if isinstance(request.bins, int):
        if not all(isinstance(level, numbers.Real) and np.isfinite(float(level)) for level in observed):
            raise FormulaError(f"Bins of a width need finite numbers. In {request.code!r} pass bin= a dict.")
        values: list[Any] = sorted(observed)  # type: ignore[type-var]
        least = {value // request.bins: value for value in reversed(values)}
        return {value: least[value // request.bins] for value in values}
    found: dict[Hashable, Hashable] = {}
    own = {_key(level): level for level in observed}
    for new, members in (request.bins or {}).items():
        if own.keys().isdisjoint(map(_key, members)):
            raise _absent(request, f"What bin= puts in {new!r}", observed)
        for member in members:
            if _key(found.setdefault(_key(member), own.get(_key(new), new))) != _key(new):
                raise FormulaError(f"bin= in {request.code!r} puts {member!r} in two bins. Keep it in one.")
    return found


def _with_unseen(levels: pd.Index, request: Request) -> pd.Index:
    """The levels, and after them the numbers or words that a bin lists and only new data may have."""
    kind = numbers.Real if levels.dtype.kind in "iuf" else str if levels.inferred_type == "string" else None
    if kind is None or not isinstance(request.bins, dict):
        return levels
    listed = pd.Index([old for members in request.bins.values() for old in members if isinstance(old, kind)])
    listed = listed.astype(levels.dtype) if levels.dtype == np.float32 else listed
    unseen = listed.dropna().unique().difference(levels)
    return levels.append(unseen) if len(unseen) else levels


@dataclass(frozen=True)
class Choice:
    """A request on the levels that the data has."""

    request: Request
    #: The factor's own levels. For each level after binning, the positions among them of those that it stands for.
    originals: pd.Index
    members: dict[Hashable, list[int]]
    #: Of the levels after binning, those that ``ref=`` names and those that get a column.
    references: list[Hashable]
    kept: list[Hashable]

    @classmethod
    def of(cls, request: Request, observed: pd.Index) -> Choice:
        """Bin the levels, which are in order, and then look up ``ref`` and ``keep``."""
        originals = _with_unseen(observed, request)
        levels = as_typed(originals)
        binned = _new_levels(request, levels[: len(observed)])
        members: dict[Hashable, list[int]] = {}
        for place, level in enumerate(levels):
            members.setdefault(binned.get(_key(level), level) if binned else level, []).append(place)
        by_key = {_key(level): level for level in members}

        def find(name: str, values: Iterable[Hashable]) -> Iterable[Hashable]:
            for value in values:
                # To Python True is 1, and to fixest it is the first level.
                flag = isinstance(value, bool) and observed.inferred_type != "boolean"
                if flag or _key(value) not in by_key:
                    advice = " They are binned first." if _key(value) in binned else ""
                    raise _absent(request, f"{name}={value!r}", list(members), advice)
                yield by_key[_key(value)]

        references = list(dict.fromkeys(find("ref", request.ref or ())))
        chosen = set(members if request.keep is None else find("keep", request.keep)) - set(references)
        return cls(request, originals, members, references, [level for level in members if level in chosen])

    def with_column(self, spanned: bool) -> list[Hashable]:
        """The levels that get a column. If the model has ``spanned`` their sum, by default the first goes."""
        request = self.request
        default = spanned and request.variable is None and request.ref is None and request.keep is None
        levels = self.kept[default:]
        if not levels:
            raise FormulaError(
                f"{request.code!r} makes no column, since every level on the complete rows is a reference or is not "
                "kept. Leave the term out."
            )
        return levels

    def name(self, level: Hashable) -> str:
        """The name of a level's regressor."""
        request = self.request
        return f"{request.title}::{label(level)}" + (f":{_spelled(request.variable)}" if request.variable else "")

    def product(self, level: Hashable) -> Product:
        """What makes a level's regressor."""
        request, places = self.request, np.array(self.members[level])
        dummy: Product = [(request.code, SparseContrast(places, np.ones(len(places))))]
        return dummy if request.variable is None else [*dummy, (request.variable_code, 0)]

    def base(self) -> Hashable:
        """The factor's own level that marginal effects are measured from: one without a column, if there is any."""
        kept = set(self.kept)
        level = [*self.references, *(level for level in self.members if level not in kept), *self.kept][0]
        own = self.originals[self.members[level]].tolist()
        return level if level in own else own[0]

    def record(self, spanned: bool) -> Indicator:
        """What the model keeps of the term."""
        request, levels = self.request, self.with_column(spanned)
        return Indicator(
            request.title,
            request.variable and _spelled(request.variable),
            list(self.members),
            [label(level) for level in self.members],
            self.references or self.kept[: len(self.kept) - len(levels)],
            {level: self.name(level) for level in levels},
        )
