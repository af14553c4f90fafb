"""Which statistics the arguments of ``get_margeff`` ask for, regressor by regressor."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias, cast, get_args

import numpy as np
import pandas as pd

from .._arguments import Matrix, Name
from .._estimation.sample import Sample
from .._solver.regressors import Column, SparseColumn
from .._typing import Array
from ..exceptions import HDFEError, check_choice, suggest
from ..settings import check_flag
from .delta import Piece, Question, Statistic
from .points import Columns, Points

At: TypeAlias = Literal["overall", "mean", "median", "zero", "all"]
Method: TypeAlias = Literal["dydx", "eyex", "dyex", "eydx"]
#: Values at which to hold regressors or variables, by name or position.
AtExog: TypeAlias = Mapping[str, object] | Mapping[int, object] | Mapping[Name, object] | Matrix
#: How a variable changes.
Kind: TypeAlias = Literal["dummy", "count", "continuous"]


@dataclass(frozen=True)
class Request:
    """The arguments of ``get_margeff``."""

    at: str = "overall"
    method: str = "dydx"
    dummy: bool = False
    count: bool = False
    sample: str = "used"

    def __post_init__(self) -> None:
        check_choice("at", self.at, get_args(At))
        check_choice("method", self.method, get_args(Method))
        check_choice("sample", self.sample, ("used", "all"))
        check_flag("dummy", self.dummy)
        check_flag("count", self.count)
        if (self.dummy or self.count) and (self.method.endswith("ex") or self.at in ("median", "zero")):
            raise HDFEError("dummy and count need method 'dydx' or 'eydx', and at 'overall', 'mean' or 'all'.")
        if self.sample == "all" and self.at != "overall":
            raise HDFEError("sample='all' needs at='overall', because separated rows have no finite linear predictor.")

    @property
    def of_log(self) -> bool:
        """Whether the effects are on the log of the mean."""
        return self.method.startswith("ey")

    def kind(self, column: Column) -> Kind:
        """How a variable with these values changes."""
        if not (self.dummy or self.count):
            return "continuous"
        values = column
        if isinstance(values, SparseColumn):
            values = np.append(values.values, [0.0] * (len(values.rows) < len(values)))
        whole = values.min() >= 0 and values.min() < values.max() and (values == np.rint(values)).all()
        if whole and values.max() == 1:
            return "dummy" if self.dummy else "continuous"
        return "count" if whole and self.count else "continuous"

    def typical(self, column: Column, weights: Array) -> float:
        """The value at which a variable is held."""
        if self.at == "zero":
            return 0.0
        if isinstance(column, SparseColumn):  # All its zeros count as one value, with their weights together.
            own = weights[column.rows]
            column, weights = np.append(column.values, 0.0), np.append(own, max(weights.sum() - own.sum(), 0.0))
        if self.at == "mean":
            return float(np.average(column, weights=weights))
        order = np.argsort(column)
        cumulative = np.cumsum(weights[order])
        half = cumulative[-1] / 2
        middle = [np.searchsorted(cumulative, half, "left"), np.searchsorted(cumulative, half, "right")]
        return float(column[order[middle]].mean())


def _statistic(j: int, kind: Kind, elasticity: bool) -> Statistic:
    def at(value: float) -> Columns:
        return Columns(np.array([j]), np.array([value]))

    if kind == "dummy":
        return lambda points: [Piece(points.move_to(at(1.0))), Piece(points.move_to(at(0.0)), factor=-1.0)]
    if kind == "count":
        return lambda points: [Piece(at(step), factor=step / 2) for step in (1.0, -1.0)]
    return lambda points: [Piece(rates=points.column(j) if elasticity else at(1.0))]


def _fixed_values(atexog: AtExog | None, names: Sequence[Name], kept: Sequence[int], rows: int) -> dict[int, Array]:
    """``atexog`` as values by the position of the regressor."""
    if atexog is None:
        return {}
    if isinstance(atexog, pd.Series | pd.DataFrame) and not isinstance(atexog.keys(), pd.RangeIndex):
        atexog = dict(atexog.items())
    if not isinstance(atexog, Mapping):
        table = np.atleast_2d(np.asarray(atexog, float))
        if table.shape[1:] != (len(kept),):
            raise HDFEError(f"atexog must have a column for each of {len(kept)} parameters; got {table.shape}.")
        atexog = dict(enumerate(table.T))
    values, places = {}, dict(zip(names, kept))
    for key, value in atexog.items():
        if key not in places and not (isinstance(key, int | np.integer) and -len(kept) <= key < len(kept)):
            raise HDFEError(
                f"atexog has the key {key!r}, which is no parameter's name or position.{suggest(key, names)}"
            )
        try:
            value = np.squeeze(np.asarray(value, float))
        except (TypeError, ValueError) as error:
            raise HDFEError(f"atexog[{key!r}] must be a number. To set a category's level, pass variables=.") from error
        if value.shape not in ((), (rows,)) or not np.isfinite(value).all():
            raise HDFEError(f"atexog[{key!r}] must be one finite number, or one for each of the {rows:,} rows used.")
        values[places[key] if key in places else kept[cast(int, key)]] = value
    return values


def by_column(request: Request, atexog: AtExog | None, sample: Sample) -> Question:
    """One statistic for each regressor but the constant, as in statsmodels. Plain averages read no rows here."""
    names, kept = sample.names, sample.selection.kept
    values = _fixed_values(atexog, names, kept, sample.nobs)
    if request.sample == "all" and any(np.ndim(value) for value in values.values()):
        raise HDFEError("With sample='all', atexog must hold one number for each regressor.")
    # A first stage's residual stands for what is not observed. Like the effects, it is averaged over and never moved.
    controls = sample.spec.control_positions
    for j in (j for j in values if j in controls):
        raise HDFEError(
            f"{sample.spec.names[j]!r} is averaged over and cannot be set. Pass atexog as a dict without it."
        )
    varying = {name: j for name, j in zip(names, kept) if j != sample.constant and j not in controls}
    if request.at in ("median", "zero"):
        source = sample.rows.source
        weights = np.ones(sample.nobs) if source.weights is None else source.weights
        for j in varying.values():
            column = values[j] if j in values else source.x.column(j)
            if isinstance(column, SparseColumn) or column.ndim:
                values[j] = np.array(request.typical(column, weights))
    discrete, elasticity = request.dummy or request.count, request.method.endswith("ex")
    statistics = {
        name: _statistic(j, request.kind(sample.rows.source.x.column(j)) if discrete else "continuous", elasticity)
        for name, j in varying.items()
    }

    def held(points: Points) -> Columns:
        return points.reduce(Columns.of({j: v[points.rows] if v.ndim else v for j, v in values.items()}))

    return Question(statistics, held if values else None)
