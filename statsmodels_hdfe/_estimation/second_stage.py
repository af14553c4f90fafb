"""Two-stage least squares, from the first stages and the outcome's own regression on their columns.

With the effects projected out, let A = [X, Z]. The regressors' fitted values are X̂ = AΠ, and the outcome's are Aγ.
Then b = (X̂'WX̂)⁻¹ X̂'Wy is the least-squares solution of AΠb = Aγ, which needs no further pass over the rows.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from .. import _progress
from .._solver.blocks import Block
from .._solver.loadings import values_of
from .._solver.point import Point
from .._solver.solution import Information, Solution
from .._typing import Array
from .estimator import Run
from .first_stage import Basis, inner_products
from .instrumented import Instrumented
from .least_squares import as_given, less_offset, regress
from .record import Fit, Memo
from .solution import Curvature


def _coefficients(problem: Instrumented) -> Array:
    """Π: the first stages' columns by the slopes. An exogenous regressor is its own fit."""
    first = problem.first
    exogenous = first.params.shape[1] - first.instruments
    return np.hstack([np.eye(first.params.shape[1], exogenous), first.params.T])


def _of_fitted(first: Solution, first_slopes: Array) -> Information:
    """X̂, as orthonormal combinations of a first stage's columns."""
    basis, count = Basis.of(first), first_slopes.shape[1]
    rotation, root = np.linalg.qr(basis.root @ first_slopes)
    demeaned = first.information.demeaned.mixed(rotation.T @ basis.weights)
    transform = np.linalg.inv(root).T
    return Information(demeaned, transform, np.eye(count), np.eye(count), np.zeros(count))


def _point(block: Block, fit: Fit) -> Point:
    eta = fit.eta[block.index]
    return Point(eta, eta)


def _score(block: Block, fit: Fit) -> Array:
    rows = block.index
    return block.times_prior(fit.sample.rows.source.y[rows] - fit.eta[rows])


@dataclass(frozen=True, kw_only=True)
class SecondStage(Solution):
    """The first stages' blocks, with X̂ for the demeaned regressors and the structural residuals for the scores.

    Row i moves the slopes by (X̂'WX̂)⁻¹ x̂ᵢ wᵢ eᵢ, so every sandwich of least squares applies as it stands.
    """

    first_slopes: Array

    @classmethod
    def of(cls, fit: Fit) -> SecondStage:
        """At a two-stage estimate."""
        problem = cast(Instrumented, fit.problem)
        first, first_slopes = problem.first.solution, _coefficients(problem)
        point, score = first.blocks.map(_point, fit), first.blocks.map(_score, fit)
        shared = first.design, first.loss, point, score, first.projection, first.solved
        return cls(*shared, _of_fitted(first, first_slopes), first_slopes=first_slopes)

    def observed(self) -> Solution:
        """This solution: in a linear model the observed information is the expected one."""
        return self

    def sharpened(self, errors: Array) -> Solution | None:
        """As for any solution, which solves the first stages' columns further."""
        sharper = super().sharpened(errors)
        return None if sharper is None else replace(sharper, information=_of_fitted(sharper, self.first_slopes))


def _less_first_stages(block: Block, outcome: Array, residuals: Array, slopes: Array) -> Array:
    left = block.kernels.combine(residuals, slopes)[None]
    return np.subtract(outcome, left, out=left)


def two_stage_fit(problem: Instrumented, run: Run) -> Fit:
    """The slopes, and the effects and the linear predictor that go with them and the regressors themselves."""
    _progress.enter("Fitting")
    first, source, solution = problem.first, problem.sample.rows.source, problem.first.solution
    blocks, basis = solution.blocks, Basis.of(solution)
    outcome = first.cache.reduced_form or regress(solution, [less_offset(source)])
    fitted, target = basis.root @ _coefficients(problem), basis.root @ outcome.params[0]
    rotation, root = np.linalg.qr(fitted)
    params = np.linalg.solve(root, rotation.T @ target)

    # y - Xb is the outcome's residual, less b times the first stages', plus A (γ - Πb) if that is overidentified.
    slopes = params[problem.endogenous]
    residuals = blocks.map(_less_first_stages, outcome.residuals, first.residuals, slopes)
    coef = outcome.coef[0] - slopes @ np.array([fit.coef for fit in first.fits])
    if first.instruments > len(first.fits):
        excess = solution.information.demeaned.mixed((target - fitted @ params)[None] @ basis.weights)
        residuals = residuals.map(np.add, solution.loadings(excess).map(values_of))
        coef -= as_given(solution.design.columns, excess)[1][0]

    squares, unexplained = (blocks.total(inner_products, own).item() for own in (residuals, outcome.residuals))
    inverse = np.linalg.inv(root)
    eta = blocks.assemble(residuals)[0]
    np.subtract(source.y, eta, out=eta)
    return Fit(
        problem,
        run,
        params,
        coef,
        converged=first.converged and outcome.converged,
        history=(replace(first.fits[0].history[-1], deviance=squares),),
        explained=float(unexplained + target @ target - squares),
        curvature=Curvature(-root.T @ root, inverse @ inverse.T) if run.control.keep_hessian else None,
        memo=Memo(eta=eta, statistics={"pearson_chi2": squares, "deviance": squares}),
    )
