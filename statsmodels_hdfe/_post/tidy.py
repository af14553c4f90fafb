"""Estimates as a frame by term, and functions of them by the delta method."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial
from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy import stats

from .._arguments import Name, Values
from .._inference.numerical import extrapolate
from .._typing import Array
from ..exceptions import CovarianceWarning, HDFEError, suggest, warn
from ..settings import check_flag, check_fraction

#: From the slopes by name to one number, or to several, which may have names.
Combination: TypeAlias = Callable[[pd.Series], float | Values | Mapping[Name, float]]

COLUMNS = ["estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"]

# The first step of a derivative is this share of the slope's error, over which the delta method takes the function to
# be linear. It is at least the second share of the slope itself, so that it stays above rounding error.
_STEP_IN_ERRORS, _LEAST_STEP = 0.01, 1e-6
# A change of the function below this share of its value is compared with that floor, and not with itself.
_FLOOR = 1e-8
# A derivative with a larger relative error than this would show in the digits of a standard error.
_UNRELIABLE = 1e-4


def tidy_frame(
    names: Sequence[Name], estimates: Values, errors: Values, df: float | None, alpha: float, eform: bool = False
) -> pd.DataFrame:
    """Tests against zero and intervals, from t with ``df`` degrees of freedom or, without them, the normal."""
    check_fraction("alpha", alpha)
    check_flag("eform", eform)
    b, se = np.asarray(estimates, float), np.asarray(errors, float)
    distribution = stats.norm() if df is None else stats.t(df)
    statistic, margin = b / np.where(se > 0, se, np.nan), distribution.isf(alpha / 2) * se
    low, high = b - margin, b + margin
    if eform:
        with np.errstate(over="ignore", invalid="ignore"):
            b, se, low, high = np.exp(b), np.exp(b) * se, np.exp(low), np.exp(high)
    values = np.column_stack([b, se, statistic, 2 * distribution.sf(np.abs(statistic)), low, high])
    return pd.DataFrame(values, pd.Index(list(names), name="term", tupleize_cols=False), COLUMNS)


def _evaluate(function: Combination, slopes: Array, names: pd.Index) -> tuple[Array, pd.Index | list[Name] | None]:
    """The function's values, and their names if it gives any. It gets a copy of the slopes, which it may change."""
    with np.errstate(all="ignore"):
        found = function(pd.Series(slopes, names, copy=True))
    values = np.asarray(list(found.values()) if isinstance(found, Mapping) else found)
    if values.dtype.kind not in "fiu" or values.ndim > 1 or not values.size:
        raise HDFEError(f"function must return a number, or a list, dict or Series of numbers; got {found!r}.")
    own = found.index if isinstance(found, pd.Series) else list(found) if isinstance(found, Mapping) else None
    return values.astype(float), own


def _at_estimates(function: Combination, slopes: pd.Series, omitted: Mapping[Name, str]) -> pd.Series:
    """The function's values by name. One without a name is "nlcom", and several are numbered."""
    if not callable(function):
        raise HDFEError(f"Pass a function of the slopes, such as lambda b: np.exp(b['x']) - 1; got {function!r}.")
    try:
        values, names = _evaluate(function, slopes.to_numpy(), slopes.index)
    except (KeyError, AttributeError) as error:
        if isinstance(error, AttributeError) and not isinstance(error.obj, pd.Series):
            raise
        name = error.name if isinstance(error, AttributeError) else next(iter(error.args), None)
        # For a list of names, pandas quotes the missing ones in a sentence.
        for lost in (lost for lost in omitted if lost == name or repr(lost) in str(name)):
            raise HDFEError(f"function reads {lost!r}, which was omitted as {omitted[lost]}.") from error
        raise HDFEError(f"function reads what is not a slope: {name}.{suggest(name, slopes.index)}") from error
    if names is None:
        names = list(range(len(values))) if values.ndim else ["nlcom"]
    found = pd.Series(np.atleast_1d(values), pd.Index(list(names), tupleize_cols=False))
    if not np.isfinite(found).all():
        raise HDFEError(f"function is not finite at the estimates: {found[~np.isfinite(found)].to_dict()}.")
    return found


def _derivatives(function: Combination, slopes: pd.Series, centre: Array, j: int, step: float) -> Array:
    """The derivative of each value with respect to slope j; NaN where the difference quotients do not settle."""

    @cache
    def change(move: float) -> Array:
        moved = slopes.to_numpy(copy=True)
        moved[j] += move
        try:
            return _evaluate(function, moved, slopes.index)[0] - centre
        except (ArithmeticError, ValueError):  # The step left the function's domain.
            return np.full(len(centre), np.nan)

    def quotient(k: int, share: float) -> Array:
        with np.errstate(invalid="ignore"):
            return (change(share * step)[[k]] - change(-share * step)[[k]]) / (2 * share * step)

    derivatives = np.zeros(len(centre))
    # Values differ in their units, so each has its own limit. Most do not depend on this slope at all.
    for k in np.flatnonzero((change(step) != 0) | (change(-step) != 0)).tolist():
        limit = extrapolate(partial(quotient, k), _FLOOR * abs(centre[k]) / step)
        derivatives[k] = limit.value[0] if limit.error <= _UNRELIABLE else np.nan
    return derivatives


def delta_method(
    function: Combination, slopes: pd.Series, covariance: Array, omitted: Mapping[Name, str]
) -> tuple[pd.Series, Array]:
    """The values g(b), and their errors: the roots of the diagonal of G V G', for the Jacobian G of g at b."""
    values = _at_estimates(function, slopes, omitted)
    errors = np.sqrt(np.diag(covariance))
    steps = np.fmax(_STEP_IN_ERRORS * errors, _LEAST_STEP * np.abs(slopes.to_numpy()))
    jacobian = np.zeros((len(values), len(slopes)))
    for j, step in enumerate(steps):
        jacobian[:, j] = _derivatives(function, slopes, values.to_numpy(), j, step or _LEAST_STEP)
    if not jacobian.any():
        raise HDFEError("function does not change with any slope. Check the names that it selects.")
    rough = np.isnan(jacobian).any(axis=1)
    if rough.any():
        names = ", ".join(map(str, values.index[rough]))
        warn(f"The function is not smooth at the estimates, so {names} has no standard error.", CovarianceWarning)
    # A slope whose error is NaN, as the jackknife can leave it, spoils only the values that depend on it.
    variances = np.maximum((jacobian @ np.nan_to_num(covariance) * jacobian).sum(axis=1), 0)
    return values, np.where(jacobian[:, np.isnan(errors)].any(axis=1), np.nan, np.sqrt(variances))
