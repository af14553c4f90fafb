"""Marginal effects of the data's variables, differentiated through the formula."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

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


def _rates(columns: Callable[[Array], Columns], x: Array, low: float, high: float) -> Columns:
    """Derivatives of the columns at ``x``. Steps stay within the data's range, outside which splines are undefined."""

    def estimate(step: Array) -> tuple[Columns, Array]:
        up, down = step * ((x + step <= high) | (x - step < low)), step * (x - step >= low)
        wide, narrow = (
            {j: (a - b) / ((x + share * up) - (x - share * down)) for (j, a), b in zip(above.items(), below.values())}
            for share in (1.0, 0.5)
            for above, below in [(columns(x + share * up), columns(x - share * down))]
        )
        rough = np.any([~(np.abs(narrow[j] - wide[j]) <= 1e-5 * np.abs(narrow[j])) for j in wide], axis=0)
        return {j: narrow[j] + (narrow[j] - wide[j]) / np.where(up == down, 3, 1) for j in wide}, rough

    step = np.full(len(x), 2e-5 * ((high - low) or 1.0))
    rates, rough = estimate(step)
    # A logarithm bends on the scale of x itself.
    small = rough & (x != 0) & (1e-5 * np.abs(x) < step)
    if small.any():
        finer, still = estimate(np.where(small, 1e-5 * np.abs(x), step))
        rates = {j: np.where(small & (~still | ~np.isfinite(rates[j])), finer[j], rates[j]) for j in rates}
    return rates


class FormulaVariables:
    """The formula's variables on the rows that margins average over, with some of them held at set values."""

    def __init__(self, spec: Specification, frame: Frame, rows: Array, request: Request, atexog: Any, weights: Array):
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

    def _columns(self, points: Points, name: str, value: Any) -> Columns:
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

    def _change(self, name: str, settings: Callable[[Points], Sequence[tuple[Any, float]]]) -> Statistic:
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
        few = Points(np.zeros(0), float, np.arange(0, used, max(used // 200, 1)))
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
