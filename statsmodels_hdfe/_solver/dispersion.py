"""The negative binomial's dispersion: a loop that alternates a Newton step with the best θ = 1 / α for its means.

The score of θ is the sum of ψ(y + θ) - ψ(θ) - log(1 + μ / θ) - (y - μ) / (θ + μ), where ψ is the digamma function
(Lawless, 1987).
"""

from __future__ import annotations

import numpy as np
from scipy import optimize, special

from .._kernels.vectors import dot
from .._typing import Array
from .blocks import Block
from .losses import NegativeBinomial, Poisson
from .newton import Newton
from .point import Point

# Beyond this θ, relative to the mean outcome, the variance is Poisson's to rounding error.
_POISSON_LIMIT = 1e9
# From this θ on the difference of digammas cancels, and four terms of their series are exact to rounding error.
_SERIES_FROM = 100
# The search for a bracket of log θ: its least, first and largest width, and how fast that grows.
_LEAST_WIDTH, _FIRST_WIDTH, _LARGEST_WIDTH, _GROWTH = 1e-6, 1.0, 3.0, 4
# The accuracy of log θ.
_ROOT_TOL = 1e-12


def _theta_score(block: Block, point: Point, theta: float) -> float:
    y, total = block.y, block.y + theta
    if theta < _SERIES_FROM:
        gap = special.digamma(total) - special.digamma(theta) - np.log1p(y / theta)
    else:
        share = y / (theta * total)
        gap = (
            share / 2
            + share * (1 / theta + 1 / total) / 12
            - (theta**-4 - total**-4) / 120
            + (theta**-6 - total**-6) / 252
        )
    excess = (y - point.mean) / (theta + point.mean)
    return block.times_prior(gap + np.log1p(excess) - excess).sum()


def _best_theta(newton: Newton, guess: float, width: float, ceiling: float) -> float:
    """The θ that is best for the current means; infinite if that is the Poisson."""

    def score(log_theta: float) -> float:
        return newton.blocks.total(_theta_score, newton.point, np.exp(log_theta))

    near = np.log(guess)
    sign = np.sign(score(near))
    while sign:
        far = near + sign * width
        if np.sign(score(far)) != sign:
            return float(np.exp(optimize.brentq(score, near, far, xtol=_ROOT_TOL)))
        if far > np.log(ceiling):
            return np.inf
        near, width = far, min(_GROWTH * width, _LARGEST_WIDTH)
    return guess


def _moments(block: Block, point: Point) -> Array:
    weights, excess = block.prior_or_ones(), (block.y - point.mean) ** 2 - block.y
    return np.array([dot(weights, excess), dot(weights, point.mean**2), dot(weights, block.y), weights.sum()])


def fit_dispersion(newton: Newton, init_theta: float | None, maxiter: int, tol: float) -> bool:
    """From the Poisson fit, alternate a Newton step with the best θ, which ``newton.loss`` ends with."""
    excess, squares, total, count = newton.blocks.total(_moments, newton.point)
    average, width = total / count, _FIRST_WIDTH
    ceiling = _POISSON_LIMIT * average
    # The method of moments, from E[(y - μ)² - y] = μ² / θ, gives the first guess.
    theta = init_theta or _best_theta(newton, squares / excess if excess > 0 else 1.0, width, ceiling)
    for _ in range(maxiter):
        newton.change_problem(newton.blocks, Poisson() if theta == np.inf else NegativeBinomial(1 / theta))
        if theta == np.inf:
            return newton.run(maxiter, tol)
        converged = newton.run(1, tol)
        before, theta = theta, _best_theta(newton, theta, width, ceiling)
        width = min(max(abs(np.log(theta / before)), _LEAST_WIDTH), _FIRST_WIDTH)
        settled = abs(np.log(theta / before)) * min(1.0, average / before) <= tol
        if newton.stuck or settled and (converged or newton.size <= tol and not newton.projection.capped):
            return not newton.stuck
    return False
