"""Marginal effects of the data's variables, differentiated through the formula.

For a variable v that enters the regressors x, d mu / dv = (d mu / d eta) b'(dx / dv), with dx / dv taken numerically.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import cast
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
from scipy import sparse

from .._arguments import Name
from .._data.columns import to_column
from .._data.frame import Frame
from .._data.labels import encode, sort_order
from .._data.specification import Specification
from .._data.tables import holds_numbers, numeric
from .._estimation.sample import Sample, listed
from .._solver.regressors import Column, as_dense
from .._typing import Array
from ..exceptions import HDFEError, suggest
from .delta import Piece, Question, Statistic
from .margin_request import AtExog, Request
from .points import Columns, Points

#: The regressors that depend on a variable, rows by columns, as a function of its values.
Design = Callable[[Array], sparse.csc_array]
#: The same on the rows at some positions, with a number or a label for all of them or with a number for each.
Setter = Callable[[Array, object], Columns]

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

    columns: sparse.csc_array
    rough: Array


def _by_row(matrix: sparse.csc_array, factors: Array) -> sparse.csc_array:
    """Each row times its factor. A factor of zero clears even what is not finite."""
    own = factors[matrix.indices]
    return sparse.csc_array((np.where(own == 0, 0.0, matrix.data * own), matrix.indices, matrix.indptr), matrix.shape)


def _rows_with(matrix: sparse.csc_array, flagged: Array) -> Array:
    """For each row, whether one of its stored values is flagged."""
    return np.bincount(matrix.indices[flagged], minlength=matrix.shape[0]) > 0


def _differences(design: Design, x: Array, step: Array, low: float, high: float) -> _Rates:
    """Richardson's extrapolation of the quotients D at h and h / 2.

    It is D(h/2) + (D(h/2) - D(h)) / 3 for a central difference. At the ends of the range, outside which splines are
    undefined, the difference is one-sided and its error of the first order, so the divisor is 1.
    """
    up, down = step * ((x + step <= high) | (x - step < low)), step * (x - step >= low)

    def quotients(share: float) -> sparse.csc_array:
        right, left = x + share * up, x - share * down
        return _by_row(design(right) - design(left), 1 / (right - left))

    wide, narrow = quotients(1.0), quotients(0.5)
    change = narrow - wide
    excess = abs(change) - _ROUGH * abs(narrow)
    return _Rates(narrow + _by_row(change, np.where(up == down, 1 / 3, 1)), _rows_with(excess, ~(excess.data <= 0)))


def _rates(design: Design, x: Array, low: float, high: float) -> sparse.csc_array:
    """The derivatives of the columns at ``x``, whose range is from ``low`` to ``high``."""
    step = np.full(len(x), _RANGE_STEP * ((high - low) or 1.0))
    coarse = _differences(design, x, step, low, high)
    retried = coarse.rough & (x != 0) & (_VALUE_STEP * np.abs(x) < step)
    if not retried.any():
        return coarse.columns
    fine = _differences(design, x, np.where(retried, _VALUE_STEP * np.abs(x), step), low, high)
    better = retried & (~fine.rough | _rows_with(coarse.columns, ~np.isfinite(coarse.columns.data)))
    return _by_row(fine.columns, better) + _by_row(coarse.columns, ~better)


def _probe(count: int) -> Array:
    return np.arange(0, count, max(count // _PROBE_ROWS, 1))


class FormulaVariables:
    """The formula's variables on the rows that margins average over, with some of them held at set values."""

    def __init__(
        self, spec: Specification, frame: Frame, rows: Array, request: Request, atexog: AtExog | None, weights: Array
    ) -> None:
        if spec.encoder is None:
            raise HDFEError("variables= differentiates through a formula, so it needs a model made by from_formula.")
        self.spec, self.encoder, self.request, self.uses = spec, spec.encoder, request, spec.encoder.variables()
        self.frame, self.rows = frame, rows
        #: The variables of each regressor, and the regressors of each variable.
        self.inputs = spec.encoder.inputs()
        self.dependents: dict[str, list[int]] = {name: [] for name in self.uses}
        for j, names in enumerate(self.inputs):
            for name in names:
                self.dependents[name].append(j)
        if not isinstance(atexog, Mapping | None):
            raise HDFEError("With variables=, atexog must be a dict from the variables' names to values.")
        self.held: dict[str, object] = {}
        for key, value in (atexog or {}).items():
            name = cast(str, key)
            self._check(name)
            self._check_value(name, value)
            self.held[name] = value
        for name, uses in self.uses.items():
            if request.at in ("mean", "median", "zero") and not any(uses) and name not in self.held:
                self.held[name] = request.typical(to_column(self._observed(name), name, compress=True), weights)

    def _observed(self, name: str, rows: Array | slice = slice(None)) -> pd.Series:
        return self.frame.column(name).iloc[self.rows[rows]].reset_index(drop=True)

    def _check_value(self, name: str, value: object) -> None:
        if np.ndim(value):  # type: ignore[arg-type]
            raise HDFEError(f"With variables=, atexog[{name!r}] must be a single value.")
        column = self.frame.column(name)
        if isinstance(value, str) and holds_numbers(column):
            raise HDFEError(f"atexog[{name!r}] is the text {value!r}, but {name!r} holds numbers.")
        if isinstance(value, str) and all(self.uses[name]) and column.dtype.kind not in "mM":
            levels = encode(column).levels
            if value not in levels:
                raise HDFEError(f"atexog[{name!r}] is {value!r}, which is none of its levels.{suggest(value, levels)}")

    def _check(self, name: str) -> None:
        if name not in self.uses:
            # A lag has several spellings, and the nearest text is often another lag.
            lagged = any(own in self.frame.derived for own in self.uses)
            advice = (
                f" Those are {listed([repr(own) for own in self.uses], 20)}." if lagged else suggest(name, self.uses)
            )
            raise HDFEError(f"{name!r} is not a variable of the regressors.{advice}")
        elsewhere = [*self.spec.extras.values(), *(v for term in self.spec.terms for v in (*term.parts, *term.slopes))]
        elsewhere += self.encoder.offset_inputs()
        if name in (
            v for v in elsewhere if v not in (self.spec.extras.get(w) for w in ("freq_weights", "var_weights"))
        ):
            raise HDFEError(
                f"{name!r} also enters through an absorbed effect, a varying slope or the offset, so the formula gives "
                "only a part of its effect. Use get_margeff() without variables= for that part."
            )

    def _setter(self, changed: Collection[str], name: str | None = None, constant: bool = True) -> Setter:
        """What builds the regressors of the ``changed`` variables, with a value for ``name`` and the others as held.

        If that value is ``constant``, so is a regressor that reads nothing else, and it is not built on all rows.
        """
        positions = np.unique(np.array([j for variable in changed for j in self.dependents[variable]], int))

        def is_constant(j: int) -> bool:
            return all(constant if variable == name else variable in self.held for variable in self.inputs[j])

        def builder(wanted: list[int]) -> Callable[[Array, object], dict[int, Column]]:
            build, names = self.encoder.builder(wanted, changed), {v for j in wanted for v in self.inputs[j]}

            def on(rows: Array, value: object) -> dict[int, Column]:
                data = {
                    v: value if v == name else self.held[v] if v in self.held else self._observed(v, rows)
                    for v in names
                }
                return build(Frame(pd.DataFrame(data, pd.RangeIndex(len(rows))))) if wanted else {}

            return on

        same = builder([j for j in positions.tolist() if is_constant(j)])
        varying = builder([j for j in positions.tolist() if not is_constant(j)])

        def setter(rows: Array, value: object) -> Columns:
            # Two rows, since a caller's function may take a single one for a scalar.
            numbers = {j: as_dense(column)[0] for j, column in same(np.zeros(2, int), value).items()}
            return Columns.of({**numbers, **varying(rows, value)}, positions)

        return setter

    def holder(self) -> Callable[[Points], Columns] | None:
        """What gives the regressors that the held variables change, once it is sure that they have values."""
        if not self.held:
            return None
        setter = self._setter(self.held)
        with np.errstate(all="ignore"):
            found = setter(rows := _probe(len(self.rows)), None)
            undefined = found.positions[~np.isfinite(found.transposed_times(np.ones(len(rows))))]
        for j in undefined:
            settings = listed([f"{name}={value!r}" for name, value in self.held.items() if name in self.inputs[j]])
            raise HDFEError(
                f"The regressors have no value at {settings}: that is a level that the fit never saw, or outside the "
                "domain of a transform. Pass another value in atexog."
            )
        return lambda points: points.reduce(setter(points.rows, None))

    def _current(self, points: Points, name: str) -> Array:
        if name in self.held:
            return np.full(len(points.rows), self.held[name], float)
        return numeric(self._observed(name, points.rows), name)

    @staticmethod
    def _change(setter: Setter, settings: Callable[[Points], Sequence[tuple[object, float]]]) -> Statistic:
        """The sum of the means at some values of a variable, each with its factor."""
        return lambda points: [
            Piece(points.move_to(points.reduce(setter(points.rows, value))), factor=factor)
            for value, factor in settings(points)
        ]

    def _derivative(self, name: str, low: float, high: float) -> Statistic:
        setter, positions = self._setter([name], name, constant=False), np.array(self.dependents[name], int)

        def pieces(points: Points) -> list[Piece]:
            def design(values: Array) -> sparse.csc_array:
                matrix = setter(points.rows, values).varying
                return sparse.csc_array((len(values), len(positions))) if matrix is None else matrix

            x = self._current(points, name)
            with np.errstate(all="ignore"):
                rates = _rates(design, x, low, high)
            rates = _by_row(rates, x) if self.request.method.endswith("ex") else rates
            return [Piece(rates=points.reduce(Columns(positions, np.zeros(len(positions)), rates)))]

        return pieces

    def _contrasts(self, name: str, used: int) -> dict[str, Statistic]:
        observed, setter = self._observed(name, slice(used)), self._setter([name], name)
        labels = encode(observed)
        levels = labels.levels[np.unique(labels.codes)]
        levels = levels if isinstance(observed.dtype, pd.CategoricalDtype) else levels[sort_order(levels)]
        # i() may merge levels or leave several without a column, and says itself which is the base.
        chosen = self.encoder.contrasted(name, levels)
        if chosen is None and (not all(self.uses[name]) or len(levels) > len(self.dependents[name]) + 1):
            raise HDFEError(
                f"{name!r} enters through a category that does not separate its values, or both as a number and as a "
                "category, so it has neither a derivative nor contrasts. Make the category a column of its own."
            )
        if self.request.method.endswith("ex"):
            raise HDFEError(f"{name!r} is categorical and has no elasticity. Use method='dydx' or 'eydx'.")

        def is_reference(level: object) -> bool:
            found = setter(_probe(used), level)
            return not (found.constants.any() or found.varying is not None and found.varying.count_nonzero())

        def move(points: Points, level: object) -> Columns:
            return points.move_to(points.reduce(setter(points.rows, level)))

        # All contrasts share the reference, which is built once for each block of rows and freed with it.
        references: WeakKeyDictionary[Points, Piece] = WeakKeyDictionary()

        def pieces(level: object, points: Points) -> list[Piece]:
            if points not in references:
                references[points] = Piece(move(points, base), factor=-1.0)
            return [Piece(move(points, level)), references[points]]

        base = next(filter(is_reference, levels), levels[0]) if chosen is None else next(iter(chosen.values()))
        chosen = chosen or {f"{name}[T.{level}]": level for level in levels}
        return {label: partial(pieces, level) for label, level in chosen.items() if level != base}

    def statistics(self, name: str, used: int) -> dict[str, Statistic]:
        """The effect of a numeric variable, or a categorical one's contrasts among the first ``used`` rows."""
        self._check(name)
        if any(self.uses[name]):
            return self._contrasts(name, used)
        values = numeric(self._observed(name), name)
        kind = self.request.kind(values)
        if kind == "dummy":
            return {name: self._change(self._setter([name], name), lambda points: [(1.0, 1.0), (0.0, -1.0)])}
        if kind == "count":
            setter = self._setter([name], name, constant=False)
            return {name: self._change(setter, lambda at: [(self._current(at, name) + s, s / 2) for s in (1, -1)])}
        return {name: self._derivative(name, values.min(), values.max())}


def by_variable(request: Request, atexog: AtExog | None, sample: Sample, names: Sequence[str]) -> Question:
    """One statistic for each numeric variable, and one for each contrast of a categorical one."""
    rows = sample.rows
    weights = np.ones(sample.nobs) if rows.source.weights is None else rows.source.weights
    positions = rows.screened if request.sample == "all" else rows.used
    variables = FormulaVariables(sample.spec, rows.frame, positions, request, atexog, weights)
    statistics: dict[Name, Statistic] = {
        label: found for name in names for label, found in variables.statistics(name, sample.nobs).items()
    }
    return Question(statistics, variables.holder())
