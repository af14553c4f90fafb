"""The rows to predict, read from the arguments of ``predict``."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._arguments import Groups, NewData, Values
from .._data.columns import exog_columns, to_column
from .._data.complete import refuse
from .._data.frame import Frame
from .._data.labels import encode, match
from .._data.specification import Specification
from .._data.tables import numeric, split_columns, to_frame, to_pandas
from .._data.variables import vector
from .._estimation.record import Coefficients
from .._solver.regressors import SPARSE_FROM, Column, SparseColumn
from .._typing import Array
from ..exceptions import DataError, counted


@dataclass(frozen=True)
class Where:
    """The arguments of ``predict`` that say which rows are meant. With neither of the first two, the sample's."""

    exog: NewData | None = None
    absorb: Groups | None = None
    transform: bool = True
    offset: Values | None = None
    exposure: Values | None = None

    @property
    def in_sample(self) -> bool:
        """Whether the rows are the sample's."""
        return self.exog is None and self.absorb is None

    @property
    def offsets(self) -> dict[str, Values | None]:
        """The offset and the exposure by name."""
        return {"offset": self.offset, "exposure": self.exposure}


@dataclass(frozen=True)
class NewRows:
    """Regressors by position, and for each effect the rows' levels, -1 if unknown, and its columns."""

    index: pd.Index | None
    x: dict[int, Column]
    codes: list[Array]
    columns: list[Array]
    offset: Array
    #: The rows that lack a label of some effect.
    unlabelled: Array

    def linear(self, coefficients: Coefficients) -> Array:
        """Regressors and effects times these coefficients."""
        total = np.zeros(len(self.offset)) + coefficients.effects_at(self.codes, self.columns)
        with np.errstate(invalid="ignore"):
            for j, column in self.x.items():
                rows, values = _stored(column)
                total[rows] += coefficients.slopes[j] * values
        return total

    def incomplete(self) -> Array:
        """The rows that lack a label or a finite number."""
        lacking = self.unlabelled.copy()
        for column in (self.offset, *self.x.values(), *(column for columns in self.columns for column in columns)):
            rows, values = _stored(column)
            lacking[rows] |= ~np.isfinite(values)
        return lacking


def _stored(column: Column) -> tuple[Array | slice, Array]:
    """The rows on which a column may be nonzero, and its values there."""
    return (column.rows, column.values) if isinstance(column, SparseColumn) else (slice(None), column)


def _is_table(value: object) -> bool:
    return isinstance(value, pd.DataFrame | dict) or bool(getattr(getattr(value, "dtype", None), "names", None))


def _by_position(spec: Specification, kept: Sequence[int], exog: Any) -> tuple[Frame, dict[int, Column]]:
    """Regressors from a matrix with all the model's columns, or with those that it kept."""
    if sparse.issparse(exog):
        rows, given = exog.shape[0], exog_columns(exog)
    else:
        values = np.asarray(exog, float)
        values = values if values.ndim == 2 else values.reshape((-1, 1) if len(spec.names) == 1 else (1, -1))
        rows, given = len(values), list(values.T)
    if len(given) not in (len(spec.names), len(kept)):
        raise DataError(f"exog has {counted(len(given), 'column')}, but the model was given {len(spec.names)}.")
    labelled = isinstance(exog, pd.DataFrame)
    frame = Frame(pd.DataFrame(index=exog.index if labelled else range(rows)), labelled)
    return frame, dict(zip(range(len(given)) if len(given) == len(spec.names) else kept, given))


def _regressors(
    spec: Specification, kept: Sequence[int], exog: Any, transform: bool
) -> tuple[Frame | None, dict[int, Column]]:
    if exog is None:
        if kept and spec.names != ["const"]:
            raise DataError("Prediction for other rows needs their regressors too. Pass them as exog.")
        return None, {}
    one_row = isinstance(exog, pd.Series) and not isinstance(exog.index, pd.RangeIndex) and exog.name not in spec.names
    if spec.encoder is not None and transform:
        if not (_is_table(exog) or isinstance(exog, pd.Series)):
            raise DataError("This model has a formula, so pass new data as a frame that holds its columns and effects.")
        frame = Frame(
            exog.to_frame() if isinstance(exog, pd.Series) and exog.name in spec.encoder.variables() else to_frame(exog)
        )
        return frame, spec.encoder.columns(frame)
    if _is_table(exog) or isinstance(exog, pd.Series) and spec.labelled:
        frame = Frame(
            to_frame(exog) if one_row and len(kept) > 1 or not isinstance(exog, pd.Series) else exog.to_frame()
        )
        if spec.labelled or all(spec.names[j] in frame for j in kept):
            wanted = range(len(spec.names)) if all(name in frame for name in spec.names) else kept
            compress = len(wanted) >= SPARSE_FROM
            return frame, {j: to_column(frame.column(spec.names[j]), spec.names[j], compress) for j in wanted}
    return _by_position(spec, kept, exog)


def offset_values(frame: Frame, value: Values, name: str, rows: Array | None = None) -> Array:
    """What an ``offset`` or an ``exposure`` argument adds to the linear predictor."""
    values = vector(frame, value, name, rows)
    if name == "offset":
        return values
    refuse(values <= 0, "exposure is not positive", "Drop them; do not log it.")
    return np.log(values)


def _offset(spec: Specification, frame: Frame, where: Where) -> Array:
    total = np.zeros(len(frame))
    for name, value in where.offsets.items():
        value = spec.extra_on(frame, name) if value is None else value
        if value is None and name in spec.extras:
            raise DataError(f"The model's {name} was given as values, so pass {name}= for the new rows too.")
        if value is not None:
            total = total + offset_values(frame, value, name)
    return total


def read_rows(spec: Specification, kept: Sequence[int], where: Where) -> NewRows:
    """The new rows, for a model that estimates the regressors at ``kept``."""
    frame, x = _regressors(spec, kept, to_pandas(where.exog), where.transform)
    labels = [] if where.absorb is None else split_columns(where.absorb)
    if frame is None:
        indexed = isinstance(labels[0], pd.Series)
        frame = Frame(pd.DataFrame(index=labels[0].index if indexed else range(len(labels[0]))), indexed)
    names = list(dict.fromkeys(name for term in spec.terms for name in (*term.parts, *term.slopes)))
    by_name = {getattr(column, "name", None): column for column in labels}
    if labels and not set(names) <= set(by_name):
        if len(labels) != len(names):
            raise DataError(f"absorb must hold {counted(len(names), 'column')}: {names}; got {len(labels)}.")
        by_name = dict(zip(names, labels))
    lacking = [name for name in names if name not in by_name and name not in frame]
    if lacking:
        raise DataError(
            f"Prediction needs the absorbed effects, but the new data lacks {', '.join(map(repr, lacking))}. "
            "Add these columns, or pass their labels as absorb=."
        )
    data = {name: frame.align(by_name[name], name) if name in by_name else frame.column(name) for name in names}
    codes, columns, unlabelled = [], [], np.zeros(len(frame), bool)
    for term, levels in zip(spec.terms, spec.levels):
        parts = [encode(data[name], name) for name in term.parts]
        codes.append(match(levels, parts))
        unlabelled |= np.any([part.codes < 0 for part in parts], axis=0)
        columns.append(np.array([np.ones(len(frame))] * term.intercept + [numeric(data[v], v) for v in term.slopes]))
    return NewRows(frame.index if frame.labelled else None, x, codes, columns, _offset(spec, frame, where), unlabelled)
