"""The first stages: each endogenous regressor on the exogenous ones, the instruments and the effects.

P is the endogenous regressors, Z the instruments, X the exogenous regressors and V the residuals. All stages have the
same rows and columns, so one pre-pass, one preconditioner and one set of demeaned columns serve them all.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from .._arguments import Name
from .._kernels.vectors import dot
from .._solver.blocks import Block
from .._solver.per_block import PerBlock
from .._solver.solution import Solution
from .._typing import Array
from .estimator import Run
from .fitting import record_of
from .least_squares import Regressions, as_estimate, on_blocks
from .problem import Problem
from .record import Fit
from .sample import Sample

# A residual is nothing but error below this share of the squares that X and the effects leave of its regressor.
_NO_RESIDUAL = 1e-10
# What the record of a first stage says of its iteration, though it has none: the defaults of ``fit``.
_RUN = Run(maxiter=100, tol=1e-8)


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
        """From the inner products alone. SciPy's triangular solver would wake its threads, however small these are."""
        information = solution.information
        factor = np.linalg.cholesky(information.matrix)
        rotation, root = np.linalg.qr(np.linalg.solve(information.transform, factor).T)
        return cls(np.linalg.solve(factor.T, rotation).T, root)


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


@dataclass
class OnBlocks:
    """What lies on the first stages' blocks beside their solution. It is rebuilt if it is needed again.

    Attributes
    ----------
    residuals : PerBlock of ndarray or None
        V, endogenous regressors by rows.
    reduced_form : Regressions or None
        For two-stage least squares, the regression of the model's own outcome on the same columns.
    """

    residuals: PerBlock[Array] | None = None
    reduced_form: Regressions | None = None

    def __deepcopy__(self, memo: dict[int, object]) -> OnBlocks:
        return OnBlocks()


def inner_products(block: Block, values: Array) -> Array:
    """Those of a block's columns, under the prior weights."""
    return dot(block.times_prior(values)[:, None], values)


def _with_outcome(block: Block, problem: Problem, outcome: Array) -> Block:
    return replace(block, source=problem.sample.rows.source, y=outcome[0])


def _as_fit(problem: Problem, shared: Solution, found: Regressions, began: float) -> Fit:
    blocks = shared.blocks.replaced(shared.blocks.map(_with_outcome, problem, found.outcomes))
    return record_of(problem, _RUN, as_estimate(shared, blocks, found, began))


@dataclass(frozen=True, eq=False)
class FirstStages:
    """A fit for each endogenous regressor. The last ``instruments`` slopes of each are the excluded instruments'."""

    fits: tuple[Fit, ...]
    instruments: int
    cache: OnBlocks = field(default_factory=OnBlocks, init=False, repr=False)

    @classmethod
    def of(
        cls, problems: Sequence[Problem], instruments: int, shared: Solution, found: Regressions, began: float
    ) -> FirstStages:
        """From a regression for each problem, and perhaps one more for the reduced form, begun at that time."""
        count = len(problems)
        first = cls(tuple(_as_fit(own, shared, found[j : j + 1], began) for j, own in enumerate(problems)), instruments)
        first.cache.residuals = found[:count].residuals
        first.cache.reduced_form = found[count:] if len(found.params) > count else None
        return first

    @property
    def sample(self) -> Sample:
        """The rows and the columns that all share."""
        return self.fits[0].sample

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
        return self.sample.names[-self.instruments :]

    @property
    def params(self) -> Array:
        """Endogenous regressors by the columns of X and Z."""
        return np.array([fit.params for fit in self.fits])

    @property
    def converged(self) -> bool:
        """Whether all solves met their tolerance."""
        return all(fit.converged for fit in self.fits)

    @property
    def residuals(self) -> PerBlock[Array]:
        """V, endogenous regressors by the rows of each of the solution's blocks."""
        if self.cache.residuals is None:
            self.cache.residuals = on_blocks(
                self.solution.blocks, [fit.sample.rows.source.y - fit.eta for fit in self.fits]
            )
        return self.cache.residuals

    @cached_property
    def strength(self) -> Strength:
        """How well the instruments explain the endogenous regressors."""
        explained = Basis.of(self.solution).root[-self.instruments :] @ self.params.T
        return Strength(explained, self.solution.blocks.total(inner_products, self.residuals))

    def free_blocks(self) -> None:
        """Free the blocks, and all that lies on them."""
        for fit in self.fits:
            fit.free_blocks()
        self.cache.residuals = self.cache.reduced_form = None
