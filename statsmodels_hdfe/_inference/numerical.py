"""Derivatives of a log-likelihood with one term for each group, by central differences and extrapolation."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from .._arguments import Values
from .._typing import Array
from ..exceptions import CovarianceWarning, HDFEError, counted, warn

#: From the parameters to one value for each group.
Loglike: TypeAlias = Callable[[Array], Values]

# The first step is large, because extrapolation removes its error and nothing removes rounding error: it changes the
# terms by about this share of their size, give or take this factor.
_TARGET_CHANGE, _TARGET_FACTOR = 0.05, 4
# The search for it starts from this share of the parameter, and rescales by at most this factor at a time,
_FIRST_TRIAL, _MOST_RESCALING = 1e-3, 1e3
# or by this one after a trial that left the domain.
_BACK_OFF = 1e-2
# It makes the first number of trials at least. After the second with no step too large, the terms are flat or bounded.
_LEAST_TRIALS, _FLAT_TRIALS, _MOST_TRIALS = 3, 11, 40

# Halvings of the step: always the first number, and up to the second while the error is large.
_LEVELS, _MOST_LEVELS = 6, 30
# Powers of the step that extrapolation removes. Higher ones would only amplify rounding error.
_ORDERS = 4
# The relative error at which it stops. Rounding error doubles with each level, and so does this, up to the second.
_GOAL, _LOOSEST_GOAL = 1e-8, 1e-5
# A derivative with a larger relative error than this would show in the digits of a standard error.
_UNRELIABLE = 1e-4
# First and second differences below these shares of the terms are compared with that floor, and not with themselves,
_FIRST_FLOOR, _SECOND_FLOOR = 1e-7, 1e-8
# and a second difference below this share of its floor is rounding error.
_NO_CURVATURE = 1e-3


@dataclass(frozen=True)
class _Limit:
    """The limit of a difference quotient, and its estimated relative error."""

    value: Array
    error: float


def extrapolate(quotient: Callable[[float], Array], floor: float) -> _Limit:
    """Richardson's limit of a quotient D(h) whose error is even in the step h (Ridders 1982).

    With T[i, 0] = D(2^-i), the entry T[i, k] = T[i, k-1] + (T[i, k-1] - T[i-1, k-1]) / (4^k - 1) has an error of the
    order h^(2k + 2). The entry that differs least from T[i-1, k-1], relative to its size plus ``floor``, is taken.
    """
    above: list[Array] = []
    best = _Limit(quotient(1.0), np.inf)
    for level in range(_MOST_LEVELS):
        row = [quotient(0.5**level) if level else best.value]
        if level and np.any(above) and not np.any(row[0]) and np.isfinite(best.error):
            break  # The step no longer changes the terms.
        for order, earlier in enumerate(above[:_ORDERS], 1):
            row.append(row[-1] + (row[-1] - earlier) / (4**order - 1))
            error = np.abs(row[-1] - earlier).max() / (np.abs(row[-1]).max() + floor or 1.0)
            if error < best.error:
                best = _Limit(row[-1], error)
        above = row if np.isfinite(row[0]).all() else []
        if level + 1 >= _LEVELS and best.error < min(_GOAL * 2 ** (level + 1 - _LEVELS), _LOOSEST_GOAL):
            break
    return best


class Terms:
    """A log-likelihood around the point ``params``, where its terms are ``centre``, with a step for each parameter."""

    def __init__(self, loglike: Loglike, params: Values, steps: Values | None = None) -> None:
        self.loglike, self.params = loglike, np.array(params, dtype=float)
        if self.params.ndim != 1 or not np.isfinite(self.params).all():
            raise HDFEError(f"params must be a vector of finite numbers; got {params!r}.")
        self.centre = np.array(loglike(self.params.copy()), dtype=float)
        if self.centre.ndim != 1:
            raise HDFEError(f"loglike must return one value for each group, not the shape {self.centre.shape}.")
        if not np.isfinite(self.centre).all():
            count = counted((~np.isfinite(self.centre)).sum(), "group")
            raise HDFEError(f"loglike is not finite at params for {count}. Check their data and the parameters.")
        self.axes = np.eye(len(self.params))
        self.steps = np.array([self._step(j) for j in range(len(self.axes))] if steps is None else steps, dtype=float)
        if self.steps.shape != self.params.shape or not (self.steps > 0).all():
            raise HDFEError(f"steps must hold one positive number for each parameter; got {steps!r}.")

    def change(self, move: Array) -> Array:
        """How much each term changes. A trial step may leave the domain, which gives NaN."""
        with np.errstate(all="ignore"):
            try:
                return np.asarray(self.loglike(self.params + move), dtype=float) - self.centre
            except (ArithmeticError, ValueError):
                return np.full(len(self.centre), np.nan)

    def _step(self, j: int) -> float:
        """A step that suits parameter j's scale, by bracketing between one that is safe and one that is too large."""
        target = _TARGET_CHANGE * (np.abs(self.centre).mean() or 1.0)
        step, safe, too_large = _FIRST_TRIAL * abs(self.params[j]) or _FIRST_TRIAL, 0.0, np.inf
        for trials in range(1, _MOST_TRIALS + 1):
            change = np.abs([self.change(sign * step * self.axes[j]) for sign in (1, -1)]).mean(axis=0)
            size = change.sum() / max(np.count_nonzero(change), 1)  # Among the terms that depend on the parameter.
            safe, too_large = (step, too_large) if size <= _TARGET_FACTOR * target else (safe, step)
            on_target = target / _TARGET_FACTOR <= size <= _TARGET_FACTOR * target
            if trials >= _LEAST_TRIALS and (on_target or too_large < _TARGET_FACTOR * safe):
                break
            if trials >= _FLAT_TRIALS and too_large == np.inf:
                return abs(self.params[j]) or 1.0
            wanted = target / size if size else np.inf
            step *= np.clip(wanted, 1 / _MOST_RESCALING, _MOST_RESCALING) if np.isfinite(size) else _BACK_OFF
            if safe and too_large < np.inf and not safe / _TARGET_FACTOR < step < too_large:
                step = np.sqrt(safe * too_large)
        return safe or step

    def _first_derivative(self, j: int) -> Array:
        """The limit of (l(b + h) - l(b - h)) / 2h along parameter j, for each term l."""
        step = self.steps[j]

        def quotient(share: float) -> Array:
            move = share * step * self.axes[j]
            return (self.change(move) - self.change(-move)) / (2 * share * step)

        limit = extrapolate(quotient, _FIRST_FLOOR * np.abs(self.centre).max(initial=0) / step)
        if not np.isfinite(limit.error):
            raise HDFEError("loglike is not finite on both sides of params. Reparametrise away from the boundary.")
        if limit.error > _UNRELIABLE:
            warn(
                f"The scores of parameter {j} are accurate only to {limit.error:.0e}. Is loglike smooth?",
                CovarianceWarning,
            )
        return limit.value

    def scores(self) -> Array:
        """Groups by parameters."""
        return np.array([self._first_derivative(j) for j in range(len(self.params))]).reshape(-1, len(self.centre)).T

    def _curvature(self, move: Array, floor: float) -> float:
        """Q(d) = d'Hd for the move d, as the limit of (L(b + hd) - 2 L(b) + L(b - hd)) / h² for the sum L."""

        def quotient(share: float) -> Array:
            return np.sum(self.change(share * move) + self.change(-share * move), keepdims=True) / share**2

        limit = extrapolate(quotient, floor)
        settled = limit.error < _UNRELIABLE and abs(limit.value[0]) > _NO_CURVATURE * floor
        return float(limit.value[0]) if settled else np.nan

    def hessian(self) -> Array:
        """The second derivatives H of the sum; NaN where they do not settle.

        Those off the diagonal follow from 2 d'He = 4 Q((d + e) / 2) - Q(d) - Q(e).
        """
        moves = self.axes * self.steps
        forms = np.diag([self._curvature(move, _SECOND_FLOOR * np.abs(self.centre).sum()) for move in moves])
        for j, k in zip(*np.triu_indices(len(moves), 1)):
            alone = forms[j, j] + forms[k, k]
            forms[j, k] = forms[k, j] = (4 * self._curvature((moves[j] + moves[k]) / 2, abs(alone) / 4) - alone) / 2
        return forms / self.steps / self.steps[:, None]


def numerical_scores(loglike: Loglike, params: Values, steps: Values | None = None) -> Array:
    """Differentiate each group's term of a log-likelihood.

    Parameters
    ----------
    loglike : callable
        Takes a vector of parameters and returns one value for each group. It is called about 20 times a parameter,
        however many groups there are.
    params : array_like
        Where to differentiate.
    steps : array_like, optional
        The largest step for each parameter. By default they are found from how the terms respond.

    Returns
    -------
    ndarray
        Groups by parameters.

    References
    ----------
    * Ridders, C. J. F. (1982). Accurate computation of F'(x) and F'(x)F''(x). Advances in Engineering Software 4,
      75-76.

    Examples
    --------
    >>> import numpy as np
    >>> import statsmodels_hdfe as hdfe
    >>> y = np.array([1.0, 2.0, 6.0])
    >>> hdfe.numerical_scores(lambda b: y * b[0] - np.exp(b[0]), [np.log(3)]).round(6).tolist()
    [[-2.0], [-1.0], [3.0]]
    """
    return Terms(loglike, params, steps).scores()
