"""The covariance of a gravity model, clustered by pair and corrected for leverage."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from ..._estimation.profile import Profile
from ..._estimation.record import Fit
from ..._estimation.sample import listed
from ..._solver.solution import Solution
from ..._typing import Array
from ...exceptions import CovarianceWarning, warn
from ..influence import Clusters, ClusterVariance, Influence, Remembered, covariance_of, sandwich_of
from ..leave_out import balanced_scores, one_step
from ..meat import Sandwich
from ..request import CovarianceRequest
from ..variance import Variance


def _combine(plain: Array, jackknifed: Array) -> Array:
    return len(plain) / (len(plain) - 1) * covariance_of(plain, jackknifed)


@dataclass(frozen=True, eq=False)
class Pairs(CovarianceRequest):
    """The meat is P / (P - 1) times the sum over pairs of the score times the jackknifed score, made symmetric.

    It is evaluated at the uncorrected estimate (Weidner and Zylkin 2021). Only ``bias_corrected`` makes this request.
    """

    KEYWORDS = {"weidner-zylkin": ()}
    FORMULA_CLUSTERS = True
    INDEFINITE_REMEDY = "some slope rests on very few pairs"

    remembered: Remembered = field(default_factory=Remembered, repr=False)

    def influences(self, fit: Fit) -> tuple[Influence, ...]:
        """The pairs' plain and jackknifed influence at the uncorrected estimate."""
        known = self.remembered.follow(fit.params if fit.correction is None else fit.correction.uncorrected)
        if not known.influences:
            solution, clusters = fit.solution, Clusters.of(self.ways[0])
            if fit.correction is not None:
                at = Profile.at(fit.problem, fit.correction.uncorrected)
                solution = Solution.at(at.design, fit.loss, fit.estimator.demeaning, at.eta)
            remedy = "The correction is of the order of 1 over the number of countries, so with so many it is small."
            jackknifed = one_step(fit, solution, fit.sample.selection.kept, clusters, remedy, for_effects=True)
            score = balanced_scores(solution)
            moves = clusters.sums(solution, solution.loadings(), score) @ solution.slope_bread().T
            known.influences = Influence(solution.blocks.assemble(score), moves), jackknifed
        return known.influences

    def slopes(self, fit: Fit) -> Sandwich:
        covariance = _combine(*(found.moves for found in self.influences(fit)))
        lost = [name for name, variance in zip(fit.sample.names, np.diag(covariance)) if np.isnan(variance)]
        if lost:
            warn(f"The standard error of {listed(lost)} is NaN, because it rests on one pair.", CovarianceWarning)
        return sandwich_of(fit.solution, covariance, Clusters.of(self.ways[0]))

    def variance(self, fit: Fit) -> Variance:
        clusters = Clusters.of(self.ways[0])
        return ClusterVariance(fit.solution, clusters=clusters, influences=self.influences(fit), combine=_combine)

    def note(self) -> str | None:
        return "The standard errors are corrected for the pairs' leverage (Weidner and Zylkin)."

    def without_rows(self) -> CovarianceRequest:
        return replace(self, ways=(), remembered=Remembered())
