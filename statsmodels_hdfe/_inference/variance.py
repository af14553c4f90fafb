"""Variances of a fit's slopes, and of any statistic that depends on its linear predictor."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._estimation.record import Fit
from .._sample.graph import active_levels
from .._solver.blocks import Block, Pick
from .._solver.reduced import inverse_root
from .._solver.solution import Demeaned, Solution
from .._typing import Array
from ..exceptions import HDFEError, SizeError
from .meat import Meat, Sandwich
from .numerical import numerical_scores
from .scores import Scores

#: Exact leverages and prediction intervals allow this many levels outside the largest effect,
MAX_LEVELS = 5_000
#: and this many rows times levels, or rows times predictions.
MAX_WORK = 2 * 10**9


def dense_root(solution: Solution, purpose: str, remedy: str, columns: int | None = None) -> Array:
    """The root of the inverse of S, unless the work with ``columns``, by default its levels, is above the limits."""
    rows = solution.blocks.count()
    levels = int(active_levels(solution.blocks).sum())
    columns = levels if columns is None else columns
    if levels > MAX_LEVELS or rows * columns > MAX_WORK:
        raise SizeError(
            f"{purpose} is limited to {MAX_LEVELS:,} levels outside the largest effect (here {levels:,}) and to "
            f"{MAX_WORK:,} products (here {rows:,} rows times {columns:,}). {remedy}"
        )
    return inverse_root(solution.blocks)


def _leverage(block: Block, demeaned: Demeaned, bread: Array, root: Array) -> Array:
    kernels, x = block.kernels, demeaned(block)
    total = np.einsum("kn,kn->n", bread @ x, x)
    if kernels.basis is None:
        total += kernels.spread(kernels.inverse)
    for column, inverse in zip(kernels.orthogonal, kernels.inverse):
        total += column**2 * kernels.spread(inverse)
    for coef in root:
        total += kernels.center(kernels.gather(coef)) ** 2
    return total * kernels.weights


def leverage(solution: Solution) -> Array:
    """The diagonal of the hat matrix of regressors and effects."""
    root = dense_root(solution, "Exact leverage", "Use cov_type='HC1' or 'cluster'.")
    return solution.blocks.collect(partial(_leverage, demeaned=solution.demeaned, bread=solution.bread, root=root))


def profile_losses(solution: Solution, change: Array) -> Array:
    """Each row's log-likelihood, up to a constant and the scale, with slopes moved and the effects solved again."""
    blocks, converged = solution.profile(change)
    losses = blocks.collect(lambda block: block.times_prior(solution.loss.value(block.y, block.eta, block.mean)))
    return -losses if converged else np.full(len(losses), np.nan)


def profile_scores(solution: Solution) -> Array:
    """Each row's score for the demeaned regressors, by differentiating the profile likelihood. Regressors by rows."""
    count = len(solution.transform)
    mass = solution.blocks.total(lambda block: block.kernels.weights.sum())
    size = solution.blocks.total(lambda block: np.abs(block.score).sum()) / mass
    # In these units a step of 1 moves the linear predictor about as much as a typical residual would.
    units = np.sqrt(mass / np.diag(solution.information)) * (size or 1.0)
    centre = profile_losses(solution, np.zeros(count))

    def losses(move: Array) -> Array:
        return profile_losses(solution, (move * units) @ solution.transform) - centre

    scores = numerical_scores(
        losses, np.zeros(count), steps=np.full(count, 0.05 if solution.loss.quadratic else 0.02 / max(size, 0.2))
    )
    return scores.T / units[:, None]


def _influence(block: Block, loadings: Pick, inflation: Array | None) -> Array:
    values = loadings(block)
    values *= block.score if inflation is None else block.score * inflation[block.rows]
    return values


def _model_based(block: Block, loadings: Pick) -> Array:
    return block.kernels.gram(loadings(block), block.kernels.weights)


def solution_under(fit: Fit, observed: bool) -> Solution:
    """The fit's blocks, weighted by the observed or the expected information."""
    return fit.solution.observed() if observed else fit.solution


def row_scores(fit: Fit) -> Array:
    """Each row's numerical score at a scale of 1, rows by parameters."""
    return np.linalg.solve(fit.solution.transform, profile_scores(fit.solution)).T


@dataclass(frozen=True)
class Variance:
    """A covariance type at a solution: a sandwich with this ``meat``, or without one the model's own at ``scale``."""

    solution: Solution
    meat: Callable[[Scores], Meat] | None = None
    scale: float = 1.0
    #: What each row's score is multiplied by.
    inflation: Array | None = None

    def _of(self, loadings: Pick) -> Meat:
        blocks = self.solution.blocks
        if self.meat is None:
            return Meat(blocks.total(_model_based, loadings) * self.scale)
        return self.meat(Scores(blocks, partial(_influence, loadings=loadings, inflation=self.inflation)))

    def of(self, loadings: Pick) -> Array:
        """The covariance of statistics that move by the rows' scores times ``loadings``, which makes new arrays."""
        return self._of(loadings).matrix

    def slopes(self, numerical: bool = False) -> Sandwich:
        """The covariance of the slopes."""
        solution = self.solution
        if numerical and self.meat is not None:
            scores = profile_scores(solution) * (1.0 if self.inflation is None else self.inflation)
            meat = self.meat(Scores(solution.blocks, lambda block: scores[:, block.rows]))
        else:
            meat = self._of(solution.demeaned)
        bread = solution.transform.T @ solution.bread
        if not np.isfinite(meat.matrix).all():
            raise HDFEError("The covariance overflows. Rescale the outcome or the weights.")
        units = np.sqrt(np.einsum("ij,ji->i", bread, solution.transform))
        return Sandwich(bread @ meat.matrix @ bread.T, units, meat.clusters)
