"""The first stages: each endogenous regressor on the exogenous ones, the instruments and the effects.

P is the endogenous regressors, Z the instruments, X the exogenous regressors and V the residuals. All stages have the
same rows and columns, so one pre-pass, one preconditioner and one set of demeaned columns serve them all.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from .._arguments import Name
from .._kernels.vectors import dot
from .._solver.projection import fitted
from .._solver.solution import Solution
from .._typing import Array
from .estimate import warn_capped
from .estimator import Run
from .fitting import fit_problem
from .problem import DesignCache, Problem
from .record import Fit, Memo

# A solve errs by a share of what it explains, so one that leaves less than this share of the squares is refined once.
_NEARLY_PERFECT = 1e-4
# A residual is nothing but error below this share of the squares that X and the effects leave of its regressor.
_NO_RESIDUAL = 1e-10
# A linear model takes one solve, and perhaps a refinement, whatever these allow.
_RUN = Run(maxiter=100, tol=1e-8)


@dataclass(frozen=True)
class Regression:
    """The slopes, the coefficients of all effects but the lead, each row's residual, and whether the solve ended."""

    params: Array
    coef: Array
    residuals: Array
    converged: bool


def regress(solution: Solution, outcome: Array) -> Regression:
    """Regress another outcome on the columns of a linear model's solution."""
    blocks, columns, projection = solution.blocks, solution.design.columns, solution.projection
    params, coef, left = np.zeros(len(columns)), np.zeros(projection.size), blocks.distribute(outcome)
    for _ in range(2):
        score = blocks.map(lambda block, own: block.times_prior(own), left)
        before, found = score.total(dot, left), projection.regress(columns.values, score, projection.settings.tol)
        left = left.map(np.subtract, projection.weighted.map(fitted, columns.values, score, found))
        given = columns.as_given(found)
        params, coef = params + given.beta, coef + given.coef
        if blocks.total(lambda block, own: dot(block.times_prior(own), own), left) >= _NEARLY_PERFECT * before:
            break
    if projection.capped:
        warn_capped(projection.settings)
    return Regression(params, coef, blocks.assemble(left), not projection.capped)


@dataclass(frozen=True)
class Basis:
    """Orthonormal columns Q that span a solution's demeaned regressors, by Gram-Schmidt in their given order.

    Q is ``weights`` times the solution's own combinations, and the regressors as given are Q times the upper triangular
    ``root``. In a first stage the last columns of Q thus span what the instruments add to X.
    """

    weights: Array
    root: Array

    @classmethod
    def of(cls, solution: Solution) -> Basis:
        """From the inner products alone."""
        information = solution.information
        factor = np.linalg.cholesky(information.matrix)
        rotation, root = np.linalg.qr(np.linalg.solve(information.transform, factor).T)
        return cls(linalg.solve_triangular(factor.T, rotation).T, root)


@dataclass(frozen=True)
class Strength:
    """What the instruments explain of the endogenous regressors, beyond X and the effects, and what they leave.

    Attributes
    ----------
    explained : ndarray
        Instruments by endogenous regressors: Q'WP, for an orthonormal basis Q of what the instruments add.
    left : ndarray
        V'WV.
    """

    explained: Array
    left: Array

    @property
    def total(self) -> Array:
        """The inner products of what X and the effects leave of P."""
        return self.explained.T @ self.explained + self.left

    def weakest(self) -> tuple[float, Array, Array]:
        """The least canonical correlation of P and Z, and the combination of P that has it.

        Last come the combinations of Q, one in each row, that the stronger correlations do not take up.
        """
        whitening = np.linalg.inv(np.linalg.cholesky(self.total))
        left, correlations, right = np.linalg.svd(self.explained @ whitening.T)
        return float(correlations[-1]), right[-1] @ whitening, left.T[len(correlations) - 1 :]

    def independent(self) -> list[int]:
        """The stages whose residuals are no combination of those before.

        Those of schooling and of experience are each other's negative, if age is an instrument and is their sum.
        """
        scale = np.sqrt(np.diag(self.total))
        products, chosen = self.left / scale / scale[:, None], []
        for j in range(len(products)):
            if products[j, j] > _NO_RESIDUAL:
                chosen.append(j)
                products = products - np.outer(products[j], products[j]) / products[j, j]
        return chosen


@dataclass(frozen=True, eq=False)
class FirstStages:
    """A fit for each endogenous regressor. The last ``instruments`` slopes of each are the excluded instruments'."""

    fits: tuple[Fit, ...]
    instruments: int

    @classmethod
    def of(cls, problems: Sequence[Problem], instruments: int) -> FirstStages:
        """Fit problems that differ only in their outcome. Only the first needs to have its blocks."""
        first = fit_problem(problems[0], _RUN)
        return cls((first, *(_like(first, problem) for problem in problems[1:])), instruments)

    @property
    def solution(self) -> Solution:
        """The blocks and the demeaned columns that all share."""
        return self.fits[0].solution

    @property
    def names(self) -> list[Name]:
        """The endogenous regressors."""
        return [fit.sample.spec.outcome for fit in self.fits]

    @property
    def instrument_names(self) -> list[Name]:
        """The excluded instruments."""
        return self.fits[0].sample.names[-self.instruments :]

    @property
    def params(self) -> Array:
        """Endogenous regressors by the columns of X and Z."""
        return np.array([fit.params for fit in self.fits])

    @property
    def converged(self) -> bool:
        """Whether all solves met their tolerance."""
        return all(fit.converged for fit in self.fits)

    def residuals(self) -> Array:
        """V, endogenous regressors by rows."""
        return np.array([fit.sample.rows.source.y - fit.eta for fit in self.fits])

    def weighted(self, values: Array) -> Array:
        """Values on the rows, times the weights."""
        weights = self.fits[0].sample.rows.source.weights
        return values if weights is None else values * weights

    def strength(self) -> Strength:
        """How well the instruments explain the endogenous regressors."""
        residuals, root = self.residuals(), Basis.of(self.solution).root
        return Strength(root[-self.instruments :] @ self.params.T, self.weighted(residuals) @ residuals.T)


def _like(first: Fit, problem: Problem) -> Fit:
    """The fit of another outcome, on the first one's blocks."""
    source, solution = problem.sample.rows.source, first.solution
    found = regress(solution, source.y)
    blocks = solution.blocks.map(lambda block: replace(block, source=source, y=source.y[block.rows]))
    design = replace(solution.design, blocks=solution.blocks.replaced(blocks))
    return replace(
        first,
        problem=replace(problem, cache=DesignCache(design)),
        params=found.params,
        coef=found.coef,
        converged=found.converged,
        explained=float(-found.params @ solution.hessian() @ found.params),
        memo=Memo(eta=source.y - found.residuals),
    )
