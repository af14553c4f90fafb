"""The variables of a model that is given as arrays or pandas objects, without a formula."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._solver.regressors import Column, SparseColumn
from ..exceptions import DataError, HDFEError, SizeError, counted
from .columns import exog_columns, is_constant, stored_values
from .frame import Frame
from .precision import SINGLE_ROUNDING, was_rounded
from .size import MAX_DESIGN_SIZE, DesignSize, check_limit
from .specification import Specification
from .tables import is_text, numeric, to_pandas, to_series
from .variables import Instruments, Variables


def _default_names(columns: list[Column]) -> list[str]:
    """statsmodels' names for unlabelled columns."""
    constant = next((j for j, x in enumerate(columns) if is_constant(x)), None)
    names = [f"x{j + 1}" for j in range(len(columns) - (constant is not None))]
    return names if constant is None else [*names[:constant], "const", *names[constant:]]


def _read_exog(exog: Any, frame: Frame, argument: str = "exog") -> tuple[list[Any], list[Column]]:
    """The names and the columns of a matrix, on the rows of ``frame``. Errors call it ``argument``."""
    if exog is None:
        return [], []
    names = getattr(getattr(exog, "design_info", None), "column_names", None)  # patsy's matrices have these.
    if isinstance(exog, pd.Series | pd.DataFrame):
        names = [exog.name] if isinstance(exog, pd.Series) else list(exog.columns)
        if names and not (exog.index.equals(frame.index) if frame.labelled else len(exog) == len(frame)):
            exog = exog.iloc[frame.align(pd.Series(np.arange(len(exog)), exog.index), argument).to_numpy()]
    columns = exog_columns(exog)
    if columns and len(columns[0]) != len(frame):
        raise DataError(f"{argument} has {counted(len(columns[0]), 'row')}, but the data has {len(frame):,}.")
    if names is None or None in names:
        stem = {"endogenous": "p", "instruments": "z"}.get(argument)
        names = _default_names(columns) if stem is None else [f"{stem}{j + 1}" for j in range(len(columns))]
    if len(set(names)) < len(names):
        raise DataError(f"{argument} has two columns named {max(names, key=names.count)!r}. Rename one.")
    return list(names), columns


def _rounding(matrix: Any, columns: list[Column]) -> list[float]:
    """The relative error of each column that came in single precision."""
    types = matrix.dtypes if isinstance(matrix, pd.DataFrame) else [getattr(matrix, "dtype", None)] * len(columns)
    return [SINGLE_ROUNDING * was_rounded(stored_values(column), dtype) for column, dtype in zip(columns, types)]


def _add_instruments(variables: Variables, endogenous: Any, instruments: Any, max_design_size: float) -> None:
    """Put the endogenous regressors after the others, and add their instruments."""
    spec, given = variables.spec, {"endogenous": to_pandas(endogenous), "instruments": to_pandas(instruments)}
    taken = dict.fromkeys(spec.names, "exog") | {spec.outcome: "endog"}
    read = []
    for argument, matrix in given.items():
        if is_text(matrix):
            raise HDFEError(f"{argument} names columns. Pass their values, or write 'y ~ x + [p ~ z]' in a formula.")
        names, columns = _read_exog(matrix, variables.frame, argument)
        if not columns:
            raise HDFEError(f"endogenous and instruments go together, and {argument} has no columns. Pass both.")
        for name in (name for name in names if name in taken):
            raise DataError(f"{name!r} is in both {taken[name]} and {argument}. Pass it once, or rename one.")
        taken |= dict.fromkeys(names, argument)
        read.append((names, columns, _rounding(matrix, columns)))
    (names, columns, rounding), excluded = read
    spec.names, spec.rounding, variables.x = [*spec.names, *names], [*spec.rounding, *rounding], variables.x + columns
    variables.instruments = Instruments(len(names), *excluded)
    variables.check_first_stages(max_design_size)


def _check_size(size: DesignSize, limit: float) -> None:
    if size.cells > limit:
        raise SizeError(
            f"exog has {size.columns:,} columns of {size.rows:,} rows. If they are dummies, pass their labels as "
            f"absorb; or raise max_design_size above {size.cells:,}."
        )


def from_arrays(
    endog: Any,
    exog: Any,
    absorb: Any,
    extras: dict[str, Any],
    max_design_size: float = MAX_DESIGN_SIZE,
    endogenous: Any = None,
    instruments: Any = None,
) -> Variables:
    """The variables of a model that is given as arrays or pandas objects."""
    check_limit(max_design_size)
    endog, exog = to_pandas(endog), to_pandas(exog)
    if absorb is not None and is_text(absorb) and (isinstance(absorb, str) or len(absorb) != len(endog)):
        raise HDFEError("absorb names columns, which needs from_formula. With arrays, pass the labels themselves.")
    if np.ndim(endog) == 2 and np.shape(endog)[1] == 2:
        raise DataError("endog has two columns. Pass the share of successes, and the trials as var_weights.")
    labelled = [value for value in (endog, exog, to_pandas(endogenous)) if isinstance(value, pd.Series | pd.DataFrame)]
    y = to_series(endog, "endog")
    frame = Frame(
        pd.DataFrame(index=labelled[0].index if labelled and len(labelled[0]) == len(y) else y.index), bool(labelled)
    )
    outcome = "y" if y.name is None else y.name
    shape = exog.shape if sparse.issparse(exog) else np.shape(exog)
    types = exog.dtypes if isinstance(exog, pd.DataFrame) else [getattr(exog, "dtype", None)]
    if len(shape) == 2 and shape[0] == len(y):
        # A tall dense matrix is larger than any square one of the fit, and the caller has built it on purpose.
        in_full = not (sparse.issparse(exog) or any(isinstance(dtype, pd.SparseDtype) for dtype in types))
        if in_full and shape[1] <= shape[0] and max_design_size == MAX_DESIGN_SIZE:
            max_design_size = np.inf
        _check_size(DesignSize(*shape), max_design_size)
    names, x = _read_exog(exog, frame)
    variables = Variables(Specification(outcome, names, labelled=bool(labelled)), frame, numeric(y, outcome), x)
    variables.spec.rounding = _rounding(exog, x)
    variables.add_effects(np.array(absorb) if is_text(absorb) else absorb)
    variables.add_extras(extras)
    if endogenous is not None or instruments is not None:
        _add_instruments(variables, endogenous, instruments, max_design_size)
    x = variables.x + ([] if variables.instruments is None else variables.instruments.columns)
    # The caller holds the columns already, so only what the fit adds to them counts.
    thin = sum(isinstance(column, SparseColumn) for column in x)
    _check_size(DesignSize(len(y), len(x), sparse=thin, levels=variables.effect_sizes()), max_design_size)
    if not (variables.x or variables.codes):
        variables.spec.names, variables.x = ["const"], [np.ones(len(y))]
    return variables
