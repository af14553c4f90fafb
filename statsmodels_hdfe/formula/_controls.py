"""Units that were never treated have no date of treatment, and so vanish as missing. This notices it.

A covariate that some units lack is ordinary, and so is a lag that the first period lacks. The warning is for a column
that looks like the timing of an event, and is missing for whole units.
"""

from __future__ import annotations

import ast
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._data.tables import holds_numbers, numeric
from .._data.variables import Variables
from .._typing import Array
from ..exceptions import counted
from ._factors import Factor
from ._lags import Lags
from ._names import called

# A control group is at least this share of the units, and holds at least this share of the column's gaps.
_LOST_SHARE, _CONCENTRATED = 0.05, 0.8
# Without units to count, a date that is compared must be missing in this share of the rows.
_UNDATED_SHARE = 0.2
_CUTS = ("between", "isin", "clip", "maximum", "minimum", "where", "sign", "cut", "ge", "gt", "le", "lt", "eq")
_YEARS = 1800, 2200
# Rows that are read to see whether a column has that many gaps.
_GLANCE = 499


def _times_an_event(factor: Factor) -> bool:
    """Whether the factor cuts, bins or subtracts its inputs, as terms do that are built from a date of adoption."""
    nodes = () if factor.bare else ast.walk(factor.tree)
    return factor.levels is not None or any(isinstance(n, ast.Compare | ast.Sub) or called(n) in _CUTS for n in nodes)


def _as_numbers(column: pd.Series) -> Array | None:
    """Numbers as they are, dates as years, and None for anything else."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    if column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype):
        return numeric(column.dt.year, None)
    flags = column.dtype.kind == "b" or column.dtype == object and pd.api.types.infer_dtype(column) == "boolean"
    return numeric(column, None) if flags or holds_numbers(column) else None


def _are_years(values: Array) -> bool:
    return bool(_YEARS[0] < values.min() and values.max() < _YEARS[1])


def _is_timing(values: Array, units: Array, in_event_term: bool) -> bool:
    """Whether these values, of the units that have any, are a treatment's dummy, its date, or the time since it."""
    if np.isin(values, (0, 1)).all():  # Every remaining unit is treated at some time, and some are not always.
        return bool(values.min() == 0 and len(np.unique(units[values == 1])) >= _CONCENTRATED * len(np.unique(units)))
    if not in_event_term:
        return False
    by_unit = pd.Series(values).groupby(units)
    low, high, count = by_unit.min().to_numpy(), by_unit.max().to_numpy(), by_unit.size().to_numpy()
    whole = bool((values == np.rint(values)).all())
    if (low == high).all():
        return _are_years(values) or whole and len(np.unique(values)) > 1 and values.max() <= count.max() + 1
    steps = np.gcd.reduce(np.diff(np.unique(values)).astype(int)) if whole else 0
    return whole and values.min() <= 0 and np.median(high - low) <= steps * (count.max() - 1)


def _lost_units(values: Array, effects: Mapping[str, Array], in_event_term: bool) -> tuple[str, int] | None:
    """The first effect that loses a control group to the gaps in ``values``, and how many levels it loses."""
    gaps = np.isnan(values)
    for name, codes in effects.items():
        kept = ~gaps & (codes >= 0)
        rows = np.bincount(codes[codes >= 0])
        lost = (rows > 0) & (np.bincount(codes[kept], minlength=len(rows)) == 0)
        many = lost.sum() >= max(_LOST_SHARE * (rows > 0).sum(), 1) and rows[lost].sum() >= _CONCENTRATED * gaps.sum()
        if many and kept.any() and _is_timing(values[kept], codes[kept], in_event_term):
            return name, int(lost.sum())
    return None


def _unfilled(factor: Factor, lags: Lags) -> Iterator[Any]:
    """The columns of the data whose gaps make the factor missing, at once or through a lag."""
    for name in () if factor.handles_gaps() else factor.inputs:
        yield from _unfilled(lags.columns[name].factor, lags) if name in lags.columns else [name]


def review_controls(variables: Variables, factors: Iterable[Factor], lags: Lags) -> Iterator[str]:
    """A warning for each column whose gaps seem to take away the control group."""
    frame, terms = variables.frame, variables.spec.terms
    users: dict[Any, list[Factor]] = {}
    for factor in factors:
        for name in _unfilled(factor, lags):
            users.setdefault(name, []).append(factor)
    named = [name for term in terms for name in term.parts if name in frame]
    for name in dict.fromkeys([*users, *named]):
        column = frame.column(name)
        if not pd.isna(column.array[:: max(len(column) // _GLANCE, 1) | 1]).any():
            continue
        values = _as_numbers(column)
        if values is None or np.isnan(values).all():
            continue
        event = name in named or any(map(_times_an_event, users[name]))
        others = [(term.name, codes) for term, codes in zip(terms, variables.codes) if name not in term.parts]
        # A lagged dummy loses a whole period, so for dummies only the effect with the most levels counts as units.
        effects = dict(sorted(others, key=lambda effect: -effect[1].max(initial=0))[: None if event else 1])
        lost = _lost_units(values, effects, event) if name in users or _are_years(values[~np.isnan(values)]) else None
        compared = any(len(factor.inputs) > 1 and _times_an_event(factor) for factor in users.get(name, ()))
        dated = compared and _are_years(values[~np.isnan(values)]) and np.isnan(values).mean() >= _UNDATED_SHARE
        if lost or dated:
            where = f"every row of {counted(lost[1], 'level')} of {lost[0]!r}" if lost else "many rows"
            yield (
                f"{name!r} is missing in {where}, so they leave the sample. If those are units that were never "
                "treated, the fit has lost its control group: fill the gaps, with a date after the sample or with the "
                "reference period. If they should go, drop them first."
            )
