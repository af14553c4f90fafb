"""Loops around the Newton iteration: expectiles reweight the rows, and the negative binomial updates its dispersion."""

from __future__ import annotations

import numpy as np
from scipy import optimize, special

from .._kernels.plain import dot
from .blocks import Block
from .losses import NegativeBinomial, Poisson
from .newton import Newton
from .source import pick

# Beyond this theta, relative to the mean outcome, the variance is Poisson's to rounding error.
_POISSON_LIMIT = 1e9


def tilt(block: Block, expectile: float) -> int:
    """Weigh rows below their mean by 1 - expectile and the others by expectile, doubled. Returns how many are below."""
    below = block.y < np.exp(block.eta)
    block.prior = pick(block.source.weights, block.rows)
    block.prior = block.times_prior(2 * np.where(below, 1 - expectile, expectile))
    return int(below.sum())


def fit_expectile(newton: Newton, expectile: float, maxiter: int, tol: float) -> bool:
    """From the Poisson fit, reweight and refit until a reweighting moves nothing."""
    control, blocks = newton.control, newton.blocks
    for turn in range(1, control.expectile_maxiter + 1):
        below = sum(blocks.run(tilt, expectile))
        blocks.run(lambda block: block.note(before=block.eta))
        newton.begin()
        converged = newton.run(control.expectile_inner or maxiter, tol)
        moved = max(blocks.ask(lambda block: np.abs(block.eta - block.notes["before"]).max(initial=0)))
        if control.expectile_trace:
            print(f"Reweighting {turn:3d}  largest move {moved:9.3e}  rows below their mean {below:,}", flush=True)
        if newton.stuck or newton.projection.capped:
            return False
        if moved <= control.expectile_tol:
            return converged or control.expectile_inner is not None
    return False


def _theta_score(block: Block, theta: float) -> float:
    y, total = block.y, block.y + theta
    if theta < 100:
        gap = special.digamma(total) - special.digamma(theta) - np.log1p(y / theta)
    else:  # The difference of digammas cancels, but their series does not.
        share = y / (theta * total)
        gap = (
            share / 2
            + share * (1 / theta + 1 / total) / 12
            - (theta**-4 - total**-4) / 120
            + (theta**-6 - total**-6) / 252
        )
    excess = (y - block.mean) / (theta + block.mean)
    return block.times_prior(gap + np.log1p(excess) - excess).sum()


def _best_theta(newton: Newton, guess: float, width: float, ceiling: float) -> float:
    """The theta that is best for the current means; infinite if that is the Poisson."""

    def score(log_theta: float) -> float:
        return newton.blocks.total(_theta_score, np.exp(log_theta))

    near = np.log(guess)
    sign = np.sign(score(near))
    while sign:
        far = near + sign * width
        if np.sign(score(far)) != sign:
            return float(np.exp(optimize.brentq(score, near, far, xtol=1e-12)))
        if far > np.log(ceiling):
            return np.inf
        near, width = far, min(4 * width, 3.0)
    return guess


def _moments(block: Block) -> tuple[float, float, float, float]:
    weights = block.prior_or_ones()
    excess = (block.y - block.mean) ** 2 - block.y
    return dot(weights, excess), dot(weights, block.mean**2), dot(weights, block.y), weights.sum()


def fit_dispersion(newton: Newton, init_theta: float | None, maxiter: int, tol: float) -> bool:
    """From the Poisson fit, alternate a Newton step with the best theta, which ``newton.loss`` ends with."""
    excess, squares, total, count = newton.blocks.total(_moments)
    average, width = total / count, 1.0
    theta = init_theta or _best_theta(newton, squares / excess if excess > 0 else 1.0, 1.0, _POISSON_LIMIT * average)
    for _ in range(maxiter):
        newton.loss = Poisson() if theta == np.inf else NegativeBinomial(1 / theta)
        newton.begin()
        if theta == np.inf:
            return newton.run(maxiter, tol)
        converged = newton.run(1, tol)
        before, theta = theta, _best_theta(newton, theta, width, _POISSON_LIMIT * average)
        width = min(max(abs(np.log(theta / before)), 1e-6), 1.0)
        settled = abs(np.log(theta / before)) * min(1.0, average / before) <= tol
        if newton.stuck or settled and (converged or newton.size <= tol and not newton.projection.capped):
            return not newton.stuck
    return False
