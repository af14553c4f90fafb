"""Derivatives of a log-likelihood with one term for each group, by central differences and extrapolation."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .._typing import Array
from ..exceptions import CovarianceWarning, HDFEError, counted, warn

Loglike = Callable[[Any], Any]
# Halvings of the step: always the first number, and up to the second while the error is large.
_LEVELS, _MOST_LEVELS = 6, 30


class Terms:
    """A log-likelihood around one point, with a step for each parameter that suits its scale."""

    def __init__(self, loglike: Loglike, params: Any, steps: Any = None) -> None:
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
        """A step that changes the terms that depend on it by about a twentieth of their size."""
        target, step = 0.05 * (np.abs(self.centre).mean() or 1.0), 1e-3 * abs(self.params[j]) or 1e-3
        good, bad = 0.0, np.inf
        for trial in range(40):
            change = np.abs([self.change(sign * step * self.axes[j]) for sign in (1, -1)]).mean(axis=0)
            size = change.sum() / max(np.count_nonzero(change), 1)
            good, bad = (step, bad) if size <= 4 * target else (good, step)
            if trial >= 2 and (target / 4 <= size <= 4 * target or bad < 4 * good):
                break
            if trial >= 10 and bad == np.inf:  # The terms are flat or bounded, and never change so much.
                return abs(self.params[j]) or 1.0
            step *= np.clip(target / size if size else np.inf, 1e-3, 1e3) if np.isfinite(size) else 1e-2
            if good and bad < np.inf and not good / 4 < step < bad:
                step = np.sqrt(good * bad)
        return good or step

    def _extrapolate(self, quotient: Callable[[float], Array], floor: float) -> tuple[Array, float]:
        """Richardson's limit of a quotient whose error is even in the step, and its error over it plus ``floor``."""
        above: list[Array] = []
        best, least = quotient(1.0), np.inf
        for level in range(_MOST_LEVELS):
            row = [quotient(0.5**level) if level else best]
            if level and np.any(above) and not np.any(row[0]) and np.isfinite(least):
                break  # The step no longer changes the terms.
            for order, earlier in enumerate(above[:4], 1):
                row.append(row[-1] + (row[-1] - earlier) / (4**order - 1))
                error = np.abs(row[-1] - earlier).max() / (np.abs(row[-1]).max() + floor or 1.0)
                if error < least:
                    best, least = row[-1], error
            above = row if np.isfinite(row[0]).all() else []
            # Rounding error doubles with each level, so ask for less and less.
            if level + 1 >= _LEVELS and least < min(1e-8 * 2 ** (level + 1 - _LEVELS), 1e-5):
                break
        return best, least

    def _slope(self, j: int) -> Array:
        step = self.steps[j]

        def quotient(share: float) -> Array:
            move = share * step * self.axes[j]
            return (self.change(move) - self.change(-move)) / (2 * share * step)

        slope, error = self._extrapolate(quotient, 1e-7 * np.abs(self.centre).max(initial=0) / step)
        if not np.isfinite(error):
            raise HDFEError("loglike is not finite on both sides of params. Reparametrise away from the boundary.")
        if error > 1e-4:
            warn(f"The scores of parameter {j} are accurate only to {error:.0e}. Is loglike smooth?", CovarianceWarning)
        return slope

    def scores(self) -> Array:
        """Groups by parameters."""
        return np.array([self._slope(j) for j in range(len(self.params))]).reshape(-1, len(self.centre)).T

    def _bend(self, move: Array, floor: float) -> float:
        def quotient(share: float) -> Array:
            return np.sum(self.change(share * move) + self.change(-share * move), keepdims=True) / share**2

        bend, error = self._extrapolate(quotient, floor)
        # Along a parameter that has no effect there is only rounding error, which must not pass for curvature.
        return float(bend[0]) if error < 1e-4 and abs(bend[0]) > 1e-3 * floor else np.nan

    def hessian(self) -> Array:
        """The second derivatives of the sum; NaN where they do not settle."""
        moves = self.axes * self.steps
        bends = np.diag([self._bend(move, 1e-8 * np.abs(self.centre).sum()) for move in moves])
        for j, k in zip(*np.triu_indices(len(moves), 1)):
            alone = bends[j, j] + bends[k, k]
            bends[j, k] = bends[k, j] = (4 * self._bend((moves[j] + moves[k]) / 2, abs(alone) / 4) - alone) / 2
        return bends / self.steps / self.steps[:, None]


def numerical_scores(loglike: Loglike, params: Any, steps: Any = None) -> Array:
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
    """
    return Terms(loglike, params, steps).scores()
