"""Clustering in one way or several."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace

import numpy as np

from ..._arguments import Groups
from ..._data.terms import Term
from ..._estimation.estimator import Run
from ..._estimation.sample import Counts, Sample
from ...exceptions import HDFEError
from ..lookup import Lookup
from ..meat import Meat, require_clusters
from ..options import GROUPED, Keywords, Options
from ..request import CovarianceRequest
from ..scores import ClusterSum, Scores


@dataclass(frozen=True, eq=False)
class Grouped(CovarianceRequest):
    """A type that needs ``groups``. Binding turns them into ``ways``."""

    COLUMN_KEYWORDS = ("groups",)
    FORMULA_CLUSTERS = True

    groups: Groups | list[Term] | None = None

    @classmethod
    def parse(cls, options: Options, given: Keywords) -> CovarianceRequest:
        return cls(options, groups=given.get("groups"))

    def check_complete(self) -> None:
        if self.groups is None:
            raise HDFEError(
                f"cov_type={self.options.name!r} needs cov_kwds={{'groups': ...}}, or clusters after a second '|'."
            )

    def bind(self, sample: Sample, run: Run) -> CovarianceRequest:
        return replace(self, ways=tuple(Lookup.of(sample).ways(self.groups)), groups=None)


@dataclass(frozen=True, eq=False)
class Cluster(Grouped):
    """The meat is the sum over clusters of s s', where s is a cluster's summed score (Liang and Zeger 1986).

    With several ways, the meats of their intersections are added and subtracted in turn: V(a) + V(b) - V(a and b)
    (Cameron, Gelbach and Miller 2011). statsmodels gives each its own factor, and the others all that of the least G.
    """

    KEYWORDS = {"cluster": GROUPED}
    DISTRIBUTED = True

    def _nested(self, scores: Scores, counts: Counts, sums: list[ClusterSum]) -> set[int]:
        """The effects that fixest leaves out of K. Finding them is a pass over the rows, so only it pays for that."""
        if not (self.options.corrected and self.options.small_sample == "fixest" and counts.nested):
            return set()
        return {effect for way, own in zip(self.ways, sums) for effect in scores.nested_in(way, own.count)}

    def meat(self, scores: Scores, counts: Counts) -> Meat:
        options, ways = self.options, self.ways
        intersections = [chosen for size in range(len(ways)) for chosen in itertools.combinations(ways, size + 1)]
        sums = scores.by_cluster(intersections)
        clusters = scores.clusters or {way.name: found.count for way, found in zip(ways, sums)}
        require_clusters(clusters)
        if options.small_sample == "statsmodels":
            sizes = [*(clusters[way.name] for way in ways), *(found.count for found in sums[len(ways) :])]
            factors = [options.cluster_factor(size, counts) for size in sizes]
        else:
            nested = self._nested(scores, counts, sums)
            factors = [options.cluster_factor(min(clusters.values()), counts, nested)] * len(sums)
        signs = [(-1) ** (len(chosen) + 1) for chosen in intersections]
        terms = [sign * factor * found.matrix for sign, factor, found in zip(signs, factors, sums)]
        return Meat(np.sum(terms, axis=0), clusters)
