"""Preconditioned conjugate gradients on the reduced system, for several right-hand sides at once."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._kernels.vectors import dot, reciprocal, zeros
from .._typing import Array
from .preconditioner import Pace, Preconditioner
from .system import Operator

# Iterations between two looks at how fast they converge.
_REVIEW = 6
# The least gain in digits an iteration that a forecast assumes, so that it stays finite.
_LEAST_DIGITS = 1e-3
# S is singular, so near rounding error the iteration turns and diverges. It has done so once the energy has come
# within the first factor of its floor and then grown by the second.
_NEAR_FLOOR, _TURNED = 1e8, 100
# The solve for light levels: its ridge as a share of the diagonal, the share of energy at which it ends, and its cap.
_LIGHT_RIDGE, _LIGHT_ENERGY, _LIGHT_ITERATIONS = 1e-4, 1e-6, 50


@dataclass(frozen=True)
class Goal:
    """When a solve ends, for each right-hand side. The *energy* of a residual r is r'P⁻¹r, for the preconditioner P.

    Attributes
    ----------
    target : ndarray
        The energy that suffices.
    floor : ndarray
        The energy of rounding error, below which there is nothing to gain.
    peak : ndarray or None
        The largest mean residual that any level may keep. The energy says little about levels with little weight.
    """

    target: Array
    floor: Array
    peak: Array | None = None


@dataclass(frozen=True)
class Solved:
    """The solutions c of S c = b, a row for each right-hand side.

    Attributes
    ----------
    coef, residual : ndarray
        c, and b - S c.
    error, floor : ndarray
        An estimate of the error's norm in S, which is the weighted norm of the fitted values' error, and the part of
        that which is due to rounding.
    counts : ndarray
        The iterations that each took.
    capped : bool
        Whether some reached the cap on iterations.
    """

    coef: Array
    residual: Array
    error: Array
    floor: Array
    counts: Array
    capped: bool = False

    @classmethod
    def zero(cls, count: int, size: int) -> Solved:
        """The solution when there is nothing to solve."""
        coef, residual = np.zeros((count, size)), np.zeros((count, size))
        return cls(coef, residual, np.zeros(count), np.zeros(count), np.zeros(count, int))

    def _arrays(self) -> tuple[Array, Array, Array, Array, Array]:
        return self.coef, self.residual, self.error, self.floor, self.counts

    @classmethod
    def stack(cls, parts: Sequence[Solved]) -> Solved:
        """The solutions of all the parts, in order."""
        if len(parts) == 1:
            return parts[0]
        coef, residual, error, floor, counts = map(np.concatenate, zip(*(part._arrays() for part in parts)))
        return cls(coef, residual, error, floor, counts, any(part.capped for part in parts))

    def improved(self, chosen: Array, more: Solved) -> Solved:
        """These solutions once ``more`` has solved for the residuals of those at the positions ``chosen``."""
        coef, residual, error, floor, counts = (array.copy() for array in self._arrays())
        coef[chosen] += more.coef
        counts[chosen] += more.counts
        residual[chosen], error[chosen] = more.residual, more.error
        return Solved(coef, residual, error, floor, counts, self.capped or more.capped)


def peak_of(residual: Array, share: Array) -> Array:
    """The largest mean residual of a level, where ``share`` is 1 over each level's weight."""
    return np.max(np.abs(residual) * share, axis=1)


def _pace(iteration: int, earlier: Array, now: Array, target: Array) -> Pace:
    """From the energies under the diagonal at the last review and now. Energies are squares, hence the halves."""
    with np.errstate(all="ignore"):
        digits = max(np.median(np.log10(earlier / now)) / 2 / _REVIEW, _LEAST_DIGITS) if iteration else np.nan
        return Pace(iteration, len(now), digits, np.sum(np.maximum(np.log10(now / target), 0)) / 2 / digits)


def solve(apply: Operator, rhs: Array, precondition: Preconditioner, goal: Goal, maxiter: int) -> Solved:
    """Solve S c = b for each row b of ``rhs``, by the method of Hestenes and Stiefel (1952).

    With z = P⁻¹r, each iteration sets the direction p = z + (r'z / its last value) p, moves c by αp and r by -αSp,
    where α = r'z / p'Sp. The error e has e'Se = r'S⁻¹r, and the α estimate how much larger than P⁻¹ that inverse is.
    A right-hand side leaves the iteration when it meets the goal.
    """
    count, kind, capped = len(rhs), precondition.blocks.kind, False
    live, coef, residual, direction = np.arange(count), zeros(rhs.shape), rhs.copy(), rhs
    # The iteration works on the arrays of the result until some right-hand sides leave it.
    out = Solved(coef, residual, np.zeros(count), np.sqrt(np.abs(goal.floor)), np.zeros(count, int))
    # For each right-hand side: the last energy, the least, the least under the diagonal, and the largest α.
    last, least, reviewed, longest = (np.full(count, value) for value in (np.inf, np.inf, np.nan, 1.0))
    flat = np.zeros(count, bool)
    for iteration in range(maxiter + 1):
        if iteration % _REVIEW == 0:
            now = kind.weighted_squares(residual, precondition.inverse)
            if precondition.review(_pace(iteration, reviewed[live], now, goal.target[live])):
                last[:], least[:], longest[:] = np.inf, np.inf, 1.0
            reviewed[live] = np.fmin(reviewed[live], now)
        guess = precondition(residual)
        energy, floor = kind.dots(guess, residual), goal.floor[live]
        done = ~(energy > goal.target[live])
        if goal.peak is not None and done.any():
            done &= ~(energy > floor) | (peak_of(residual, precondition.share) <= goal.peak[live])
        least[live] = np.minimum(least[live], energy)
        done |= flat[live] | (energy > _TURNED * least[live]) & (least[live] < _NEAR_FLOOR * floor)
        if iteration == maxiter:
            capped, done = not done.all(), np.ones(len(live), bool)
        if done.any():
            ended = live[done]
            if len(live) < count:
                out.coef[ended], out.residual[ended] = coef[done], residual[done]
            out.counts[ended] = iteration
            out.error[ended] = np.sqrt(np.abs(energy[done]) * longest[ended] + np.abs(floor[done]))
            if done.all():
                break
            live, energy = live[~done], energy[~done]
            coef, residual, direction, guess = (values[~done] for values in (coef, residual, direction, guess))
        ones = np.ones(len(live))
        if iteration:
            kind.blend(direction, energy / last[live], guess, ones)
        else:
            direction = np.ascontiguousarray(guess)
        image = apply(direction)
        length = energy * reciprocal(kind.dots(direction, image))
        kind.blend(coef, ones, direction, length)
        kind.blend(residual, ones, image, -length)
        # A length of zero says that no curvature is left but rounding error.
        last[live], flat[live], longest[live] = energy, length == 0, np.maximum(longest[live], length)
    if goal.peak is not None and not capped:
        for j in np.flatnonzero(peak_of(out.residual, precondition.share) > goal.peak):
            light = np.where(np.abs(out.residual[j]) * precondition.share > goal.peak[j], out.residual[j], 0.0)
            change, iterations = _solve_light_levels(apply, light, precondition, min(_LIGHT_ITERATIONS, maxiter))
            out.coef[j] += change
            out.counts[j] += iterations
    return replace(out, capped=capped)


def _solve_light_levels(apply: Operator, rhs: Array, precondition: Preconditioner, maxiter: int) -> tuple[Array, int]:
    """Solve for levels so light that the heavy ones' rounding error hid them. A ridge keeps this well posed."""
    diagonal, inverse = precondition.diagonal, precondition.inverse
    coef, direction, last = np.zeros(len(rhs)), np.zeros(len(rhs)), np.inf
    target = _LIGHT_ENERGY * dot(rhs * inverse, rhs)
    for iteration in range(maxiter):
        energy = float(dot(rhs * inverse, rhs))
        if not energy > target:
            return coef, iteration
        direction = rhs * inverse + energy / last * direction
        image = apply(direction[None])[0] + _LIGHT_RIDGE * diagonal * direction
        length = energy / dot(direction, image)
        coef, rhs, last = coef + length * direction, rhs - length * image, energy
    return coef, maxiter
