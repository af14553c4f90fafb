"""The frozen record of a fit's inference under one covariance request."""

from __future__ import annotations

from dataclasses import dataclass, replace

from .. import _progress
from .._arguments import Name
from .._estimation.record import Fit
from .._estimation.sample import listed
from .._typing import Array
from ..exceptions import CovarianceWarning, HDFEError, warn
from ..settings import check_flag
from .meat import repair, warn_of_few
from .request import CovarianceRequest
from .variance import Variance


@dataclass(frozen=True, eq=False)
class Estimates:
    """Named statistics of a fit, and their covariance if they have one."""

    names: list[Name]
    values: Array
    covariance: Array | None


@dataclass(frozen=True, eq=False)
class Inference:
    """The covariance of the slopes, the number of clusters in each way, and whether tests use t and F."""

    request: CovarianceRequest
    covariance: Array
    clusters: dict[str, int]
    use_t: bool
    #: The default marginal effects, where the rows do not stay to compute them later.
    margins: Estimates | None = None

    @property
    def df(self) -> int | None:
        """Degrees of freedom for t and F tests, if the clusters set them."""
        return min(self.clusters.values()) - 1 if self.clusters and self.request.options.cluster_df else None

    def variance(self, fit: Fit) -> Variance:
        """What gives the variance of other statistics of the fit, as accurately as that of the slopes."""
        return self.request.variance(fit).sharpened(self.covariance)

    def without_rows(self) -> Inference:
        """The record with nothing that has a value for each row."""
        return replace(self, request=self.request.without_rows())


def infer(fit: Fit, request: CovarianceRequest, use_t: bool | None, default_use_t: bool = False) -> Inference:
    """Apply a bound request to a fit. ``use_t`` is the caller's argument, which ``cov_kwds`` may hold instead."""
    in_keywords = request.options.use_t
    if use_t is not None and in_keywords is not None and use_t != in_keywords:
        raise HDFEError("use_t is given twice, with different values.")
    check_flag("use_t", use_t or False)
    chosen = next(value for value in (use_t, in_keywords, default_use_t) if value is not None)
    _progress.enter("Computing the covariance")
    sandwich = request.slopes(fit)
    if sandwich.inexact:
        names = fit.sample.names
        warn(
            f"The standard error of {listed([names[j] for j in sandwich.inexact])} is so near zero that rounding may "
            "change its first six digits, or be all of it. That happens when the rows that identify a regressor are "
            "fitted exactly, or lie in one cluster. Do not rely on its test.",
            CovarianceWarning,
        )
    if not (request.SUITS_FEW_CLUSTERS and chosen):
        warn_of_few(sandwich.clusters, " Use cov_type='jackknife' with use_t=True, or results.wild_bootstrap().")
    covariance = repair(sandwich.matrix, sandwich.units, request.INDEFINITE_REMEDY)
    return Inference(request, covariance, sandwich.clusters, bool(chosen))
