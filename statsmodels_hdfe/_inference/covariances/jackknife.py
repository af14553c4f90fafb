"""The cluster jackknife."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Literal, TypeAlias, get_args

import numpy as np

from ..._estimation.estimator import Run
from ..._estimation.record import Fit
from ..._estimation.sample import Sample, listed
from ..._typing import Array
from ...exceptions import CovarianceWarning, HDFEError, check_choice, warn
from ...settings import check_flag
from ..influence import Clusters, ClusterVariance, Influence, Remembered, covariance_of, only_way, sandwich_of
from ..leave_out import check_solves, one_step, refitted
from ..meat import Sandwich
from ..options import DEGREES, Keywords, Options
from ..request import CovarianceRequest
from ..variance import Variance
from .cluster import Grouped

Center: TypeAlias = Literal["estimate", "mean"]

_REMEDY = "With so many clusters, cov_type='cluster' is close to the jackknife."


@dataclass(frozen=True, eq=False)
class Jackknife(Grouped):
    """V = (G - 1) / G Σ (b_g - c)(b_g - c)', where b_g is the estimate without cluster g.

    c is the estimate or the mean of the b_g. Unless it is refitted, b_g is one Newton step from the full fit, which is
    exact for a linear model. These are CV3 and CV3L of MacKinnon, Nielsen and Webb (2023, 2025).
    """

    KEYWORDS = {"jackknife": ("use_t", "scaling_factor", "groups", "center", "refit", *DEGREES)}
    SUITS_FEW_CLUSTERS = True
    SUITS_INSTRUMENTS = False

    center: Center = "estimate"
    refit: bool = False
    remembered: Remembered = field(default_factory=Remembered, repr=False)

    @classmethod
    def parse(cls, options: Options, given: Keywords) -> CovarianceRequest:
        center, refit = given.get("center", "estimate"), given.get("refit", False)
        check_choice("center", center, get_args(Center))
        check_flag("refit", refit)
        return cls(options, groups=given.get("groups"), center=center, refit=bool(refit))

    def bind(self, sample: Sample, run: Run) -> CovarianceRequest:
        bound = super().bind(sample, run)
        clusters = Clusters.of(only_way(bound.ways, "The jackknife"))
        if self.refit:
            check_solves(sample.nobs, clusters, "Use refit=False.")
        return bound

    def _combine(self, moves: Array) -> Array:
        moves = moves - moves.mean(axis=0) if self.center == "mean" else moves
        return (len(moves) - 1) / len(moves) * self.options.scaling_factor * covariance_of(moves, moves)

    def _one_step(self, fit: Fit, clusters: Clusters, for_effects: bool) -> Influence:
        return one_step(fit, fit.solution, fit.sample.selection.kept, clusters, _REMEDY, for_effects)

    def _moves(self, fit: Fit, clusters: Clusters) -> Array:
        if self.refit and fit.correction is not None:
            raise HDFEError("refit=True would refit the uncorrected slopes. Use refit=False with a bias correction.")
        known = self.remembered.follow(fit.params)
        if known.moves is None:
            known.moves = refitted(fit, clusters) if self.refit else self._one_step(fit, clusters, False).moves
        return known.moves

    def slopes(self, fit: Fit) -> Sandwich:
        clusters = Clusters.of(self.ways[0])
        moves = self._moves(fit, clusters)
        lost = np.isnan(moves)
        if lost.any():
            names = [fit.sample.names[j] for j in np.flatnonzero(lost.any(axis=0))]
            warn(
                f"The jackknife's standard error of {listed(names)} is NaN, because it cannot be estimated without the "
                f"cluster {listed(list(clusters.labels[lost.any(axis=1)]))} of {clusters.name!r}. No clustered error "
                "is reliable for a slope that rests on one cluster.",
                CovarianceWarning,
            )
        return sandwich_of(fit.solution, self._combine(moves), clusters)

    def variance(self, fit: Fit) -> Variance:
        clusters, known = Clusters.of(self.ways[0]), self.remembered.follow(fit.params)
        if not known.influences:
            found = self._one_step(fit, clusters, True)
            known.influences = (replace(found, moves=self._moves(fit, clusters)) if self.refit else found,)
        return ClusterVariance(fit.solution, clusters=clusters, influences=known.influences, combine=self._combine)

    def note(self) -> str | None:
        how = "refitted" if self.refit else "one Newton step"
        return f"Jackknife: {how} without each cluster, centred on the {self.center}."

    def without_rows(self) -> CovarianceRequest:
        return replace(self, ways=(), remembered=Remembered())
