"""Dependence between pairs that share a member, such as two flows to or from one country."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._estimation.estimator import Run
from ..._estimation.sample import Counts, Sample
from ...exceptions import DataError, HDFEError
from ..clusters import Way, sum_by
from ..meat import Meat, require_clusters
from ..options import GROUPED
from ..request import CovarianceRequest
from ..scores import Scores
from .cluster import Grouped

# With two entities all rows share one, and the meat is the square of a sum that is zero.
_LEAST_ENTITIES = 3


def _entities(ways: list[Way]) -> list[Way]:
    """Two ways in one code book, matched by value."""
    if len(ways) != 2:
        raise HDFEError(f"cov_type='dyadic' needs the two entity columns in groups, as 'a + b'; got {len(ways)}.")
    first, second = ways
    places = first.levels.get_indexer(second.levels)
    if (places < 0).all() and first.levels.inferred_type != second.levels.inferred_type:
        raise DataError(f"{first.name!r} and {second.name!r} have labels of different types. Convert them to one.")
    size = first.size + int((places < 0).sum())
    places[places < 0] = np.arange(first.size, size)
    return [Way(first.name, size, codes=first.codes), Way(second.name, size, codes=places[second.codes])]


@dataclass(frozen=True, eq=False)
class Dyadic(Grouped):
    """The meat is the sum of s_i s_j' over the rows i and j that share an entity (Aronow, Samii and Assenova 2015).

    The sums by entity count the rows that share both entities twice, so the sums by unordered pair are taken off.
    """

    KEYWORDS = {"dyadic": GROUPED}

    def bind(self, sample: Sample, run: Run) -> CovarianceRequest:
        bound = super().bind(sample, run)
        return replace(bound, ways=tuple(_entities(list(bound.ways))))

    def meat(self, scores: Scores, counts: Counts) -> Meat:
        size = self.ways[0].size
        first, second = (np.asarray(way.codes, np.int64) for way in self.ways)
        cells, values = scores.by_cell(np.minimum(first, second) * size + np.maximum(first, second), size * size)
        a, b = np.divmod(cells, size)
        pairs = values[:, a != b]
        entities, sums = sum_by(np.r_[a, b[a != b]], size, np.hstack([values, pairs]))
        clusters = scores.clusters or {" and ".join(way.name for way in self.ways): len(entities)}
        require_clusters(clusters, _LEAST_ENTITIES)
        factor = self.options.cluster_factor(min(clusters.values()), counts)
        return Meat((sums @ sums.T - pairs @ pairs.T) * factor, clusters)
