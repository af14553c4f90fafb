"""The frozen record of a fit. Covariances, margins, predictions and statistics are functions of it."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from .._solver.losses import Loss
from .._solver.newton import Iteration
from .._solver.solution import Solution
from .._typing import Array
from ..exceptions import NotKeptError
from .estimator import Estimator, Run
from .problem import Problem
from .sample import Sample
from .solution import Curvature, linear_predictor, restored


@dataclass(frozen=True, eq=False)
class Coefficients:
    """A value for each regressor as given, and for each effect a table of levels by columns, NaN where unseen."""

    slopes: Array
    tables: list[Array]
    #: For a free direction, how far from zero it may be on a row that the sample identifies.
    tolerance: float = 0.0

    def effects_at(self, codes: Sequence[Array], columns: Sequence[Array]) -> Array | float:
        """The sum of the effects for rows with these levels, -1 if unknown, and these columns of each effect."""
        padded = (np.vstack([table, np.full(table.shape[1], np.nan)]) for table in self.tables)
        return sum(np.einsum("nk,kn->n", table[c], v) for table, c, v in zip(padded, codes, columns))


@dataclass(frozen=True, eq=False)
class Correction:
    """Whose correction of the bias a fit's slopes have had, and what they were before it."""

    method: str
    uncorrected: Array


@dataclass
class Memo:
    """What has been computed from a fit so far. Filling it in changes no result, and only saves doing it twice."""

    #: The blocks at the estimate, and the linear predictor. Either gives the other.
    solution: Solution | None = None
    eta: Array | None = None
    #: Sums over the rows, such as the deviance, by name.
    statistics: dict[str, float] = field(default_factory=dict)
    effects: Coefficients | None = None
    #: Changes of the effects, and of the omitted regressors, that leave the sample's fit alone.
    free: Sequence[Coefficients | None] | None = None

    def __deepcopy__(self, memo: dict[int, object]) -> Memo:
        # Blocks hold factorisations that cannot be copied, and the linear predictor rebuilds them.
        eta = self.eta if self.eta is not None or self.solution is None else linear_predictor(self.solution)
        return Memo(None, *copy.deepcopy((eta, self.statistics, self.effects, self.free), memo))


@dataclass(frozen=True, eq=False)
class Fit:
    """One estimate of a problem.

    Attributes
    ----------
    problem : Problem
        What was fitted, with the family that the fit ended with.
    run : Run
        The settings of the iteration.
    params : ndarray
        The slopes of the regressors that were kept.
    coef : ndarray
        The coefficients of all effects but the lead, laid out as in the solver.
    converged : bool
        Whether the iteration and its inner solves met their tolerances.
    history : tuple of Iteration
        The Newton steps.
    explained : float
        b'Ib for the slopes b and their information I: in a linear model, the squares that the regressors explain.
    curvature : Curvature or None
        The Hessian and its inverse, if they were kept.
    correction : Correction or None
        Set if the slopes are corrected for bias, so that their scores do not sum to zero.
    """

    problem: Problem
    run: Run
    params: Array
    coef: Array
    converged: bool
    history: tuple[Iteration, ...]
    explained: float
    curvature: Curvature | None
    memo: Memo = field(default_factory=Memo, repr=False)
    correction: Correction | None = None

    @property
    def sample(self) -> Sample:
        """The rows and the columns."""
        return self.problem.sample

    @property
    def estimator(self) -> Estimator:
        """The family and the settings."""
        return self.problem.estimator

    @property
    def loss(self) -> Loss:
        """The loss that the estimate minimises."""
        return self.problem.estimator.loss

    @property
    def slopes(self) -> Array:
        """A slope for every regressor that was given, with zero for the omitted."""
        return self.sample.all_slopes(self.params)

    @property
    def solution(self) -> Solution:
        """The blocks at the estimate, rebuilt if they were freed or the fit was loaded."""
        if self.memo.solution is None:
            design, settings = self.problem.design(), self.estimator.demeaning
            self.memo.solution = restored(design, self.loss, settings, self.eta, self.run.expectile)
        return self.memo.solution

    @property
    def eta(self) -> Array:
        """The linear predictor of each row used. Do not write into it."""
        self.sample.require_rows()
        if self.memo.eta is None:
            self.memo.eta = linear_predictor(self.solution)
        return self.memo.eta

    def require(self, setting: str, what: str) -> None:
        """Raise unless this ``keep_`` setting of the control is on."""
        if not getattr(self.run.control, setting):
            raise NotKeptError(f"The results did not keep {what}. Fit with FitControl({setting}=True).")

    def free_blocks(self) -> None:
        """Free the fit's and the problem's blocks. They are rebuilt if they are needed again."""
        self.memo.eta = self.eta
        self.memo.solution = self.problem.cache.design = self.problem.cache.linear = None

    def without_rows(self, why: str) -> Fit:
        """The fit with nothing that has a value for each row. Only what the memo has by now stays available."""
        memo = Memo(None, None, dict(self.memo.statistics), self.memo.effects, self.memo.free)
        return replace(self, problem=self.problem.without_rows(why), memo=memo)
