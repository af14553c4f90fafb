"""The likelihood at any slopes, with the effects solved for them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._solver.solution import Design, Solution
from .._typing import Array
from .estimate import at_slopes
from .problem import Problem


@dataclass(frozen=True)
class Profile:
    """Blocks at the slopes ``params``, and the coefficients of all effects but the lead. Derivatives are at scale 1."""

    problem: Problem
    params: Array
    design: Design
    coef: Array

    @classmethod
    def at(cls, problem: Problem, params: Array) -> Profile:
        """Solve the effects for these slopes."""
        design, estimator = problem.design(), problem.estimator
        return cls(problem, params, design, at_slopes(design, estimator.loss, estimator.demeaning, params))

    def _solution(self, observed: bool) -> Solution:
        estimator = self.problem.estimator
        return Solution(self.design.fork(), estimator.loss, estimator.demeaning, observed)

    def linear_predictor(self) -> Array:
        """The linear predictor of each row used."""
        return self.design.blocks.collect(lambda block: block.eta)

    def score_obs(self) -> Array:
        """Each row's score, rows by parameters."""
        solution = self._solution(observed=True)
        scores = solution.blocks.collect(lambda block: solution.demeaned(block) * block.score)
        return np.linalg.solve(solution.transform, scores).T

    def score(self) -> Array:
        """The gradient."""
        loss = self.problem.estimator.loss
        total = self.design.blocks.total(lambda b: b.x @ b.times_prior(loss.derivatives(b.y, b.eta, b.mean)[0]))
        return np.linalg.solve(self.design.columns.transform, total)

    def hessian(self, observed: bool) -> Array:
        """The second derivatives, or their expectation."""
        return self._solution(observed).hessian()

    def __deepcopy__(self, memo: dict[int, object]) -> None:
        """A copy of a model solves the effects again, and does not copy the blocks."""
