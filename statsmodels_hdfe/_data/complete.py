"""The checks on a model's values, and the rows that are complete."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._solver.regressors import Regressors, as_dense
from .._solver.source import Effect, Source
from .._typing import Array
from ..exceptions import DataError, check_choice, counted
from .columns import dense_if_full
from .variables import EXTRAS, Variables

#: The status of an input row, and the word for each.
USED, MISSING, ZERO_WEIGHT, SEPARATED, SINGLETON = range(5)
REASONS = ("used", "missing", "zero weight", "separated", "singleton")


def refuse(mask: Array, problem: str, remedy: str) -> None:
    """Raise if any row has the problem."""
    if mask.any():
        raise DataError(f"{problem} in {counted(mask.sum(), 'row')}. {remedy}")


def complete_rows(variables: Variables, missing: str, compress: bool = True) -> tuple[Array, Source]:
    """Check the values. Returns each input row's status, and the rows that are complete and have weight.

    Without ``compress``, the values have no say in which regressors are stored as sparse.
    """
    check_choice("missing", missing, ("none", "drop", "raise"))
    status, extras = np.zeros(len(variables.y), np.int8), variables.extras
    unfinite = variables.unfinite()
    for name, mask in variables.gaps(unfinite):
        if missing != "drop":
            refuse(mask, f"{name} is missing", "Fill them in, or pass missing='drop'.")
        status[mask] = MISSING
    for name in (name for name in EXTRAS[2:] if name in extras):
        refuse(
            (extras[name] < 0) & (status != MISSING), f"{variables.describe(name)} is negative", "Drop or mend them."
        )
        status[(extras[name] == 0) & (status == USED)] = ZERO_WEIGHT
    rows: Any = np.flatnonzero(status == USED) if status.any() else slice(None)
    for name, values in unfinite:
        infinite = np.isinf(as_dense(values)[rows])
        refuse(infinite, f"{name} is infinite", "log(0) does this. Drop them, or transform it otherwise.")
    extras = {name: values[rows] for name, values in extras.items()}
    offset, freq, weights = extras.get("offset"), extras.get("freq_weights"), extras.get("var_weights")
    if "exposure" in extras:
        refuse(
            extras["exposure"] <= 0, f"{variables.describe('exposure')} is not positive", "Drop them; do not log it."
        )
        offset = np.log(extras["exposure"]) + (0.0 if offset is None else offset)
    if freq is not None:
        refuse(freq != np.rint(freq), f"{variables.describe('freq_weights')} is not whole", "Use var_weights instead.")
        weights = freq if weights is None else freq * weights
    effects = [
        Effect.of(codes[rows], len(levels), [values[rows] for values in slopes], term.intercept)
        for term, levels, codes, slopes in zip(
            variables.spec.terms, variables.spec.levels, variables.codes, variables.slopes
        )
    ]
    columns = [dense_if_full(column) for column in variables.x] if compress else variables.x
    x = Regressors.of(columns, len(status), compress, variables.threads)
    return status, Source(variables.y[rows], x.take(rows) if status.any() else x, effects, offset, weights, freq)


def explain_empty(variables: Variables) -> str:
    """Why no row is complete."""
    if not len(variables.y):
        return "The data has no rows. Check the frame and subset."
    gaps = sorted(((mask.sum(), name) for name, mask in variables.gaps()), reverse=True)
    cause = f"{gaps[0][1]} is missing in {counted(gaps[0][0], 'row')}" if gaps else "every weight is zero"
    return f"No rows are left of {len(variables.y):,}: {cause}. Mend that column, or leave it out."
