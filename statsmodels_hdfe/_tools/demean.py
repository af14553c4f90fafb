"""The projection alone."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import DTypeLike

from .._arguments import Groups, Matrix, Table, Values
from .._data.arrays import from_arrays
from .._data.complete import complete_rows, refuse
from .._data.tables import to_pandas
from .._estimation.estimate import warn_capped
from .._estimation.within import within
from .._saved import Saved
from .._typing import Array
from ..exceptions import DataError, HDFEError
from ..settings import Demeaning


@dataclass(frozen=True)
class DemeanResults(Saved):
    """Values with the effects projected out. ``np.asarray`` gives the values.

    Attributes
    ----------
    values : ndarray, Series or DataFrame
        The residuals, in the form of the input.
    iterations : ndarray
        The iterations that each column took.
    converged : bool
        Whether all met the tolerance.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import statsmodels_hdfe as hdfe
    >>> data = sm.datasets.grunfeld.load_pandas().data
    >>> within = hdfe.demean(data[["invest", "value"]], data[["firm", "year"]])
    >>> within.values.shape, within.converged
    ((220, 2), True)
    """

    values: Table | pd.Series
    iterations: Array
    converged: bool

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        return np.array(self.values, dtype)


def demean(
    values: Matrix, absorb: Groups, weights: Values | None = None, demeaning: Demeaning | None = None
) -> DemeanResults:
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

    References
    ----------
    * Gaure, S. (2013). OLS with multiple high dimensional category variables. Computational Statistics & Data Analysis
      66, 8-18.

    Examples
    --------
    >>> import statsmodels_hdfe as hdfe
    >>> hdfe.demean([1.0, 3.0, 10.0, 20.0], absorb=["a", "a", "b", "b"]).values.round(6).tolist()
    [-1.0, 1.0, -5.0, 5.0]
    """
    given, settings = to_pandas(values), Demeaning() if demeaning is None else demeaning
    if not isinstance(settings, Demeaning):
        raise HDFEError(f"demeaning must be like Demeaning(method='cg'); got {demeaning!r}.")
    if absorb is None or 0 in np.shape(given):
        raise DataError("demean needs values, and at least one effect in absorb.")
    variables = from_arrays(np.zeros(np.shape(given)[0]), given, absorb, {"var_weights": weights}, np.inf)
    for name, mask in variables.gaps():
        refuse(mask, f"{name} is missing", "Drop those rows first.")
    status, source = complete_rows(variables, "raise")
    refuse(status > 0, "weights is zero", "Drop those rows first.")
    found = within(source, settings)
    if not found.converged:
        warn_capped(settings)
    out = found.values.reshape(np.shape(given))
    if isinstance(given, pd.DataFrame):
        out = pd.DataFrame(out, given.index, given.columns)
    elif isinstance(given, pd.Series):
        out = pd.Series(out, given.index, name=given.name)
    return DemeanResults(out, found.iterations, found.converged)
