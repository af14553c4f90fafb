"""The one sandwich: from each row's score to the variance of their sum."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from statsmodels.stats.sandwich_covariance import kernel_dict

from .._kernels.plain import reciprocal
from .._solver.blocks import Block, Blocks, Pick
from .._typing import Array
from ..exceptions import CovarianceWarning, DataError, HDFEError, check_choice, counted, warn
from .clusters import Way, cluster_meats, nested, sum_by
from .options import HAC, Options

# With fewer clusters than this, the usual tests reject far too often.
FEW_CLUSTERS = 10


@dataclass(frozen=True)
class Counts:
    """What the small-sample factors need: observations, all free parameters, and fixest's count of them."""

    nobs: float
    rank: int
    fixest: int
    #: What each effect, by position, takes off fixest's count when it is nested in the clusters.
    nested: dict[int, int] = field(default_factory=dict)


def _outer(block: Block, scores: Pick) -> Array:
    # A row that stands for f observations has f times their score, and f of their squares.
    return block.kernels.gram(scores(block), 1 / block.freq())


@dataclass
class Sandwich:
    """A covariance type with its variables. ``sizes`` counts the clusters once a meat has been formed."""

    options: Options
    counts: Counts
    ways: Sequence[Way] = ()
    time: Array | None = None
    sizes: dict[str, int] = field(default_factory=dict)
    kernel: Array | None = None

    @property
    def df(self) -> int | None:
        """Degrees of freedom for t and F tests, if the clusters set them."""
        wanted = self.options.get("df_correction", True) and self.options.get("adjust_df", True)
        return min(self.sizes.values()) - 1 if self.sizes and wanted else None

    def meat(self, blocks: Blocks, scores: Pick) -> Array:
        """The variance of the summed scores, with its small-sample factor."""
        kind = self.options.kind
        if kind == "cluster":
            meat = self._clustered(blocks, scores)
        elif kind == "dyadic":
            meat = self._dyadic(blocks, scores)
        elif kind in HAC:
            meat = self._lagged(blocks, blocks.collect(scores))
        else:
            meat = blocks.total(_outer, scores) * self._plain_factor()
        return meat * self.options.get("scaling_factor", 1.0)

    def residual(self, parameters: float) -> float:
        """Observations less so many parameters."""
        if self.counts.nobs <= parameters:
            raise DataError(
                f"The small-sample factor is undefined, with {counted(parameters, 'parameter')} for "
                f"{counted(self.counts.nobs, 'observation')}. Use fewer effects, or use_correction=False."
            )
        return self.counts.nobs - parameters

    def _parameters(self, blocks: Blocks | None = None) -> int:
        if self.options.small_sample == "statsmodels":
            return self.counts.rank
        inside = set().union(*(nested(blocks, way) for way in self.ways)) if blocks and self.counts.nested else set()
        return self.counts.fixest - sum(self.counts.nested.get(effect, 0) for effect in inside)

    def _plain_factor(self) -> float:
        kind, style = self.options.kind, self.options.small_sample
        if kind not in ("robust", "HC1") or not self.options.get("use_correction", True):
            return 1.0
        if kind == "robust" and style != "fixest":
            return self.counts.nobs / self.residual(1) if style == "ppmlhdfe" else 1.0
        return self.counts.nobs / self.residual(self._parameters())

    def _grouped_factor(self, groups: int, blocks: Blocks | None) -> float:
        if not self.options.get("use_correction", True):
            return 1.0
        if self.options.small_sample == "ppmlhdfe":
            return groups / (groups - 1)
        return groups / (groups - 1) * (self.counts.nobs - 1) / self.residual(self._parameters(blocks))

    def _count(self, sizes: dict[str, int], least: int = 2) -> None:
        name = min(sizes, key=sizes.__getitem__)
        if sizes[name] < least:
            raise DataError(
                f"{name!r} has {counted(sizes[name], 'cluster')} in the rows used, and at least {least} are needed. "
                "Cluster on something finer, or use cov_type='robust'."
            )
        if sizes[name] < FEW_CLUSTERS and not self.sizes:
            warn(f"{name!r} has only {sizes[name]} clusters; the standard errors are unreliable.", CovarianceWarning)
        self.sizes = sizes

    def _clustered(self, blocks: Blocks, scores: Pick) -> Array:
        subsets = [s for size in range(len(self.ways)) for s in itertools.combinations(self.ways, size + 1)]
        meats = cluster_meats(blocks, scores, subsets)
        self._count({way.name: count for way, (count, _) in zip(self.ways, meats)})
        common = self._grouped_factor(min(self.sizes.values()), blocks)
        own = self.options.small_sample == "statsmodels"
        factors = [self._grouped_factor(count, None) if own else common for count, _ in meats]
        terms = [(-1) ** (len(ways) + 1) * factor * meat for ways, factor, (_, meat) in zip(subsets, factors, meats)]
        return np.sum(terms, axis=0)

    def _dyadic(self, blocks: Blocks, scores: Pick) -> Array:
        """Pairs of rows that share an entity. The sums by entity count those that share both twice."""
        values, size = blocks.collect(scores), self.ways[0].size
        a, b = (way.source_codes(blocks.items[0]).astype(np.int64) for way in self.ways)
        apart = a != b
        entities, sums = sum_by(np.r_[a, b[apart]], size, np.hstack([values, values[:, apart]]))
        pairs = sum_by((np.minimum(a, b) * size + np.maximum(a, b))[apart], size * size, values[:, apart])[1]
        self._count({" and ".join(way.name for way in self.ways): len(entities)}, 3)
        return (sums @ sums.T - pairs @ pairs.T) * self._grouped_factor(len(entities), None)

    def _lagged(self, blocks: Blocks, values: Array) -> Array:
        """Scores are summed in each cell of unit and time, and cells of a unit are paired by their distance in time."""
        options, time = self.options, np.asarray(self.time)
        lags = options.get("maxlags", int(4 * (len(time) / 100) ** (2 / 9)))
        kernel = options.get("kernel", options.get("weights_func", "bartlett"))
        if not (callable(kernel) or isinstance(kernel, np.ndarray)):
            check_choice("kernel", kernel, kernel_dict)
            kernel = kernel_dict[kernel]
        self.kernel = weights = np.asarray(kernel(lags) if callable(kernel) else kernel, float)
        if weights.shape != (lags + 1,):
            raise HDFEError(f"The kernel must return {lags + 1} weights, for lags 0 to {lags}; got {weights.shape}.")
        unit = self.ways[0].source_codes(blocks.items[0]).astype(np.int64) if self.ways else np.zeros(len(time), int)
        time = time - time.min()
        span = int(time.max()) + lags + 1
        cells, sums = sum_by(unit * span + time, (int(unit.max()) + 1) * span, values)
        meat = weights[0] * sums @ sums.T
        for lag in range(1, min(lags, int(time.max())) + 1):
            later = np.minimum(np.searchsorted(cells, cells + lag), len(cells) - 1)
            paired = cells[later] == cells + lag
            product = sums[:, paired] @ sums[:, later[paired]].T
            meat += weights[lag] * (product + product.T)
        if options.kind != "HAC":
            self._count({self.ways[0].name: len(np.unique(unit))} if self.ways else {"time": len(cells)})
        default = {"HAC": False, "hac-panel": "hac", "hac-groupsum": "cluster"}[options.kind]
        correction = options.get("use_correction", default)
        if not correction:
            return meat
        residual = self.residual(self.counts.fixest if options.small_sample == "fixest" else self.counts.rank)
        if (correction if isinstance(correction, str) else default) != "cluster":
            return meat * self.counts.nobs / residual
        groups = min(self.sizes.values(), default=len(cells))
        return meat * groups / (groups - 1) * (self.counts.nobs - 1) / residual


def repair(covariance: Array, scale: Array | None = None) -> Array:
    """Set negative eigenvalues to zero, with a warning. Dividing by ``scale`` first makes that free of units."""
    covariance = (covariance + covariance.T) / 2
    scale = np.sqrt(np.abs(np.diag(covariance))) if scale is None else scale
    values, vectors = np.linalg.eigh(covariance * reciprocal(scale) * reciprocal(scale)[:, None])
    if values.min(initial=0) >= -1e-9 * values.max(initial=0) and (np.diag(covariance) >= 0).all():
        return covariance
    warn(
        "The covariance was not positive semi-definite, so its negative eigenvalues were set to zero. "
        "The standard errors are unreliable: use fewer ways of clustering, or more clusters.",
        CovarianceWarning,
    )
    root = vectors * np.sqrt(np.maximum(values, 0)) * scale[:, None]
    return root @ root.T
