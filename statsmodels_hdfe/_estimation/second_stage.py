"""Two-stage least squares, from the first stages and the outcome's own regression on their columns.

With the effects projected out, let A = [X, Z]. The regressors' fitted values are X̂ = AΠ, and the outcome's are Aγ.
Then b = (X̂'WX̂)⁻¹ X̂'Wy is the least-squares solution of AΠb = Aγ, which needs no further pass over the rows.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from scipy import linalg

from .. import _progress
from .._solver.loadings import values_of
from .._solver.point import Point
from .._solver.projection import Fit as Coefficients
from .._solver.solution import Information, Solution
from .._typing import Array
from .estimator import Run
from .first_stage import Basis, regress
from .instrumented import Instrumented
from .record import Fit, Memo
from .solution import Curvature


def _reduced_form(problem: Instrumented) -> Array:
    """Π: the first stages' columns by the slopes. An exogenous regressor is its own fit."""
    first = problem.first
    exogenous = first.params.shape[1] - first.instruments
    return np.hstack([np.eye(first.params.shape[1], exogenous), first.params.T])


def _of_fitted(first: Solution, reduced_form: Array) -> Information:
    """X̂, as orthonormal combinations of a first stage's columns."""
    basis, count = Basis.of(first), reduced_form.shape[1]
    rotation, root = np.linalg.qr(basis.root @ reduced_form)
    demeaned = first.information.demeaned.mixed(rotation.T @ basis.weights)
    transform = linalg.solve_triangular(root, np.eye(count)).T
    return Information(demeaned, transform, np.eye(count), np.eye(count), np.zeros(count))


@dataclass(frozen=True, kw_only=True)
class SecondStage(Solution):
    """The first stages' blocks, with X̂ for the demeaned regressors and the structural residuals for the scores.

    Row i moves the slopes by (X̂'WX̂)⁻¹ x̂ᵢ wᵢ eᵢ, so every sandwich of least squares applies as it stands.
    """

    reduced_form: Array

    @classmethod
    def of(cls, fit: Fit) -> SecondStage:
        """At a two-stage estimate."""
        problem = cast(Instrumented, fit.problem)
        first, reduced_form = problem.first.solution, _reduced_form(problem)
        point = first.blocks.distribute(fit.eta).map(lambda eta: Point(eta, eta))
        score = first.blocks.distribute(problem.first.weighted(fit.sample.rows.source.y - fit.eta))
        shared = first.design, first.loss, point, score, first.projection, first.solved
        return cls(*shared, _of_fitted(first, reduced_form), reduced_form=reduced_form)

    def observed(self) -> Solution:
        """This solution: in a linear model the observed information is the expected one."""
        return self

    def sharpened(self, errors: Array) -> Solution | None:
        """As for any solution, which solves the first stages' columns further."""
        sharper = super().sharpened(errors)
        return None if sharper is None else replace(sharper, information=_of_fitted(sharper, self.reduced_form))


def two_stage_fit(problem: Instrumented, run: Run) -> Fit:
    """The slopes, and the effects and the linear predictor that go with them and the regressors themselves."""
    _progress.enter("Fitting")
    first, source = problem.first, problem.sample.rows.source
    solution, reduced_form = first.solution, _reduced_form(problem)
    outcome = regress(solution, source.y if source.offset is None else source.y - source.offset)
    basis = Basis.of(solution)
    fitted, target = basis.root @ reduced_form, basis.root @ outcome.params
    rotation, root = np.linalg.qr(fitted)
    params = linalg.solve_triangular(root, rotation.T @ target)

    # y - Xb is the outcome's residual, less b times the first stages', plus A (γ - Πb) if that is overidentified.
    excess = solution.information.demeaned.mixed((target - fitted @ params)[None] @ basis.weights)
    slopes = params[problem.endogenous]
    residuals = outcome.residuals - slopes @ first.residuals()
    residuals += solution.blocks.assemble(solution.loadings(excess).map(values_of))[0]
    in_excess = solution.design.columns.as_given(Coefficients(np.ravel(np.asarray(excess.slopes)), -excess.coef[0]))
    coef = outcome.coef - slopes @ np.array([fit.coef for fit in first.fits]) - in_excess.coef

    squares = float(first.weighted(residuals) @ residuals)
    within = float(first.weighted(outcome.residuals) @ outcome.residuals + target @ target)
    inverse = linalg.solve_triangular(root, np.eye(len(root)))
    return Fit(
        problem,
        run,
        params,
        coef,
        converged=first.converged and outcome.converged,
        history=(replace(first.fits[0].history[-1], deviance=squares),),
        explained=within - squares,
        curvature=Curvature(-root.T @ root, inverse @ inverse.T) if run.control.keep_hessian else None,
        memo=Memo(eta=source.y - residuals, statistics={"pearson_chi2": squares, "deviance": squares}),
    )
