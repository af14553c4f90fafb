"""Marginal effects of the data's variables, differentiated through the formula.

For a variable v that enters the regressors x, d mu / dv = (d mu / d eta) b'(dx / dv), with dx / dv taken numerically.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._arguments import Name
from .._data.frame import Frame
from .._data.labels import encode, sort_order
from .._data.specification import Specification
from .._data.tables import numeric
from .._estimation.sample import Sample
from .._solver.regressors import as_dense
from .._typing import Array
from ..exceptions import HDFEError, suggest
from .delta import Piece, Points, Statistic
from .margin_request import AtExog, Request

Columns = dict[int, Array]


# The step as a share of the variable's range: near the cube root of machine precision, as suits a central difference.
_RANGE_STEP = 2e-5
# Where halving that step changes a derivative by more than this share, the column bends on a finer scale,
_ROUGH = 1e-5
# as a logarithm does near zero, and the step is this share of the value itself.
_VALUE_STEP = 1e-5
# Rows that are enough to see which columns a category moves.
_PROBE_ROWS = 200


@dataclass(frozen=True)
class _Rates:
    """The derivative of each column, and the rows on which some column's is in doubt."""

    columns: Columns
    rough: Array


def _differences(columns: Callable[[Array], Columns], x: Array, step: Array, low: float, high: float) -> _Rates:
    """Richardson's extrapolation of the quotients D at h and h / 2.

    It is D(h/2) + (D(h/2) - D(h)) / 3 for a central difference. At the ends of the range, outside which splines are
    undefined, the difference is one-sided and its error of the first order, so the divisor is 1.
    """
    up, down = step * ((x + step <= high) | (x - step < low)), step * (x - step >= low)

    def quotients(share: float) -> Columns:
        right, left = x + share * up, x - share * down
        above, below = columns(right), columns(left)
        return {j: (above[j] - below[j]) / (right - left) for j in above}

    wide, narrow = quotients(1.0), quotients(0.5)
    rough = np.any([~(np.abs(narrow[j] - wide[j]) <= _ROUGH * np.abs(narrow[j])) for j in wide], axis=0)
    return _Rates({j: narrow[j] + (narrow[j] - wide[j]) / np.where(up == down, 3, 1) for j in wide}, rough)


def _rates(columns: Callable[[Array], Columns], x: Array, low: float, high: float) -> Columns:
    """The derivatives of the columns at ``x``, whose range is from ``low`` to ``high``."""
    step = np.full(len(x), _RANGE_STEP * ((high - low) or 1.0))
    coarse = _differences(columns, x, step, low, high)
    retried = coarse.rough & (x != 0) & (_VALUE_STEP * np.abs(x) < step)
    if not retried.any():
        return coarse.columns
    fine = _differences(columns, x, np.where(retried, _VALUE_STEP * np.abs(x), step), low, high)
    return {
        j: np.where(retried & (~fine.rough | ~np.isfinite(rate)), fine.columns[j], rate)
        for j, rate in coarse.columns.items()
    }


class FormulaVariables:
    """The formula's variables on the rows that margins average over, with some of them held at set values."""

    def __init__(
        self, spec: Specification, frame: Frame, rows: Array, request: Request, atexog: AtExog | None, weights: Array
    ) -> None:
        if spec.encoder is None:
            raise HDFEError("variables= differentiates through a formula, so it needs a model made by from_formula.")
        self.spec, self.encoder, self.request, self.uses = spec, spec.encoder, request, spec.encoder.variables()
        self.observed = pd.DataFrame({name: frame.column(name).iloc[rows].reset_index(drop=True) for name in self.uses})
        if not isinstance(atexog, Mapping | None):
            raise HDFEError("With variables=, atexog must be a dict from the variables' names to values.")
        self.held = dict(atexog or {})
        for name, value in self.held.items():
            self._check(name)
            if np.ndim(value):
                raise HDFEError(f"With variables=, atexog[{name!r}] must be a single value.")
        for name, uses in self.uses.items():
            if request.at in ("mean", "median", "zero") and not any(uses) and name not in self.held:
                self.held[name] = request.typical(numeric(self.observed[name], name), weights)

    def _check(self, name: str) -> None:
        if name not in self.uses:
            raise HDFEError(f"{name!r} is not a variable of the regressors.{suggest(name, self.uses)}")
        elsewhere = [*self.spec.extras.values(), *(v for term in self.spec.terms for v in (*term.parts, *term.slopes))]
        elsewhere += self.encoder.offset_inputs()
        if name in (
            v for v in elsewhere if v not in (self.spec.extras.get(w) for w in ("freq_weights", "var_weights"))
        ):
            raise HDFEError(
                f"{name!r} also enters through an absorbed effect, a varying slope or the offset, so the formula gives "
                "only a part of its effect. Use get_margeff() without variables= for that part."
            )

    def _columns(self, points: Points, name: str, value: object) -> Columns:
        """The regressors that depend on ``name``, when it has this value."""
        data = self.observed.iloc[points.rows]
        for variable, setting in {**self.held, name: value}.items():
            data = data.assign(**{variable: setting})
        return {j: as_dense(column) for j, column in self.encoder.columns(Frame(data), name).items()}

    def _base(self, points: Points) -> Columns:
        """The regressors that the held variables change."""
        return {j: v for name, value in self.held.items() for j, v in self._columns(points, name, value).items()}

    def _current(self, points: Points, name: str) -> Array:
        values = numeric(self.observed[name].iloc[points.rows], name)
        return np.full(len(values), float(self.held[name])) if name in self.held else values

    def _change(self, name: str, settings: Callable[[Points], Sequence[tuple[object, float]]]) -> Statistic:
        def pieces(points: Points) -> list[Piece]:
            base = self._base(points)
            parts = [(base | self._columns(points, name, value), factor) for value, factor in settings(points)]
            return [Piece({j: points.reduce(v) for j, v in part.items()}, factor=factor) for part, factor in parts]

        return pieces

    def _derivative(self, name: str, low: float, high: float) -> Statistic:
        def pieces(points: Points) -> list[Piece]:
            x = self._current(points, name)
            with np.errstate(all="ignore"):
                rates = _rates(lambda value: self._columns(points, name, value), x, low, high)
            scale = x if self.request.method.endswith("ex") else 1.0
            base = {j: points.reduce(v) for j, v in self._base(points).items()}
            return [Piece(base, {j: points.reduce(rate * scale) for j, rate in rates.items()})]

        return pieces

    def _contrasts(self, name: str, used: int) -> dict[str, Statistic]:
        labels = encode(self.observed[name].iloc[:used])
        levels = labels.levels[np.unique(labels.codes)]
        levels = levels if isinstance(self.observed[name].dtype, pd.CategoricalDtype) else levels[sort_order(levels)]
        few = Points(np.zeros(0), float, np.arange(0, used, max(used // _PROBE_ROWS, 1)))
        if not all(self.uses[name]) or len(levels) > len(self._columns(few, name, levels[0])) + 1:
            raise HDFEError(
                f"{name!r} enters through a category that does not separate its values, or both as a number and as a "
                "category, so it has neither a derivative nor contrasts. Make the category a column of its own."
            )
        if self.request.method.endswith("ex"):
            raise HDFEError(f"{name!r} is categorical and has no elasticity. Use method='dydx' or 'eydx'.")
        base = next((v for v in levels if not np.any(list(self._columns(few, name, v).values()))), levels[0])
        return {
            f"{name}[T.{level}]": self._change(name, lambda points, level=level: [(level, 1.0), (base, -1.0)])  # type: ignore[misc]
            for level in levels
            if level != base
        }

    def statistics(self, name: str, used: int) -> dict[str, Statistic]:
        """The effect of a numeric variable, or a categorical one's contrasts among the first ``used`` rows."""
        self._check(name)
        if any(self.uses[name]):
            return self._contrasts(name, used)
        values = numeric(self.observed[name], name)
        kind = self.request.kind(values)
        if kind == "dummy":
            return {name: self._change(name, lambda points: [(1.0, 1.0), (0.0, -1.0)])}
        if kind == "count":
            return {
                name: self._change(name, lambda points: [(self._current(points, name) + s, s / 2) for s in (1, -1)])
            }
        return {name: self._derivative(name, values.min(), values.max())}


def by_variable(request: Request, atexog: AtExog | None, sample: Sample, names: Sequence[str]) -> dict[Name, Statistic]:
    """One statistic for each numeric variable, and one for each contrast of a categorical one."""
    rows = sample.rows
    weights = np.ones(sample.nobs) if rows.source.weights is None else rows.source.weights
    positions = rows.screened if request.sample == "all" else rows.used
    variables = FormulaVariables(sample.spec, rows.frame, positions, request, atexog, weights)
    return {label: found for name in names for label, found in variables.statistics(name, sample.nobs).items()}
