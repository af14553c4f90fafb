"""The projection alone."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._data.frame import to_pandas
from .._data.variables import complete_rows, from_arrays, refuse
from .._solver.alternating import projection
from .._solver.blocks import Block, Blocks
from .._solver.projection import regressors
from ..exceptions import DataError, HDFEError
from ..settings import Demeaning
from .estimate import warn_capped


@dataclass(frozen=True)
class DemeanResults:
    """Values with the effects projected out. ``np.asarray`` gives the values.

    Attributes
    ----------
    values : ndarray, Series or DataFrame
        The residuals, in the form of the input.
    iterations : ndarray
        The iterations that each column took.
    converged : bool
        Whether all met the tolerance.
    """

    values: Any
    iterations: Any
    converged: bool

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        return np.array(self.values, dtype)


def _load(block: Block) -> None:
    block.x = block.raw(range(len(block.source.x)))
    block.weigh(block.prior_or_ones())


def demean(values: Any, absorb: Any, weights: Any = None, demeaning: Demeaning | None = None) -> DemeanResults:
    """Project the effects out of some columns. No row is dropped.

    Parameters
    ----------
    values : array_like
        One column or several.
    absorb : frame, Series, array or list of them
        A column of labels for each effect.
    weights : array_like, optional
        Positive weights.
    demeaning : Demeaning, optional
        The method and its tolerance.

    Returns
    -------
    DemeanResults
    """
    values, settings = to_pandas(values), Demeaning() if demeaning is None else demeaning
    if not isinstance(settings, Demeaning):
        raise HDFEError(f"demeaning must be like Demeaning(method='cg'); got {demeaning!r}.")
    if absorb is None or 0 in np.shape(values):
        raise DataError("demean needs values, and at least one effect in absorb.")
    variables = from_arrays(np.zeros(np.shape(values)[0]), values, absorb, {"var_weights": weights}, np.inf)
    for name, mask in variables.gaps():
        refuse(mask, f"{name} is missing", "Drop those rows first.")
    status, source = complete_rows(variables, "raise")
    refuse(status > 0, "weights is zero", "Drop those rows first.")
    blocks = Blocks.split(source, settings.threads)
    blocks.run(_load)
    solver = projection(blocks, settings)
    solver.reweigh()
    coef = solver.effects(regressors, len(source.x), settings.tol, evenly=True)
    if solver.capped:
        warn_capped(settings)
    out: Any = blocks.collect(lambda block: block.kernels.residuals(block.x, coef)).T.reshape(np.shape(values))
    if isinstance(values, pd.DataFrame):
        out = pd.DataFrame(out, values.index, values.columns)
    elif isinstance(values, pd.Series):
        out = pd.Series(out, values.index, name=values.name)
    return DemeanResults(out, solver.counts, not solver.capped)
