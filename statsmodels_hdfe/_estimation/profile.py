"""The likelihood at any slopes, with the effects solved for them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._solver.blocks import Block
from .._solver.losses import Loss
from .._solver.per_block import PerBlock
from .._solver.solution import Design, Solution
from .._solver.working import Working
from .._typing import Array
from .estimate import at_slopes
from .problem import Problem
from .solution import demeaned_regressors


def _scores(block: Block, x: Working, eta: Array, loss: Loss) -> Array:
    return x.transposed_times(block.times_prior(loss.derivatives(block.y, eta, loss.mean(eta))[0]))


@dataclass(frozen=True)
class Profile:
    """The linear predictor at ``params``, and all but the lead's coefficients. Derivatives are at a scale of 1."""

    problem: Problem
    params: Array
    design: Design
    eta: PerBlock[Array]
    coef: Array

    @classmethod
    def at(cls, problem: Problem, params: Array) -> Profile:
        """Solve the effects for these slopes."""
        design, estimator = problem.design(), problem.estimator
        return cls(problem, params, design, *at_slopes(design, estimator.loss, estimator.demeaning, params))

    def _solution(self, observed: bool) -> Solution:
        estimator = self.problem.estimator
        return Solution.at(self.design, estimator.loss, estimator.demeaning, self.eta, observed)

    def linear_predictor(self) -> Array:
        """The linear predictor of each row used."""
        return self.design.blocks.assemble(self.eta)

    def score_obs(self) -> Array:
        """Each row's score, rows by parameters."""
        solution = self._solution(observed=True)
        return demeaned_regressors(solution) * solution.blocks.assemble(solution.score)[:, None]

    def score(self) -> Array:
        """The gradient. The effects' own scores are zero, so the regressors need no demeaning."""
        columns = self.design.columns
        total = self.design.blocks.total(_scores, columns.values, self.eta, self.problem.estimator.loss)
        return np.linalg.solve(columns.transform, total)

    def hessian(self, observed: bool) -> Array:
        """The second derivatives, or their expectation."""
        return self._solution(observed).hessian()

    def __deepcopy__(self, memo: dict[int, object]) -> None:
        """A copy of a model solves the effects again, and does not copy the blocks."""
