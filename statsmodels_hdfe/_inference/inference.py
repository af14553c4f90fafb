"""The frozen record of a fit's inference under one covariance request."""

from __future__ import annotations

from dataclasses import dataclass, replace

import pandas as pd

from .. import _progress
from .._arguments import Name
from .._estimation.instrumented import first_stages_of
from .._estimation.record import Fit
from .._estimation.sample import listed
from .._typing import Array
from ..exceptions import CovarianceWarning, HDFEError, warn
from ..settings import check_flag
from .diagnostics import diagnose, warn_if_weak
from .meat import repair, warn_of_few
from .request import CovarianceRequest
from .two_step import for_first_stages, sandwich_with_instruments, variance_of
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
    #: The tests of any instruments, and the inference of each first stage, once they have been asked for.
    diagnostics: pd.DataFrame | None = None
    first_stages: tuple[Inference, ...] = ()

    @property
    def df(self) -> int | None:
        """Degrees of freedom for t and F tests, if the clusters set them."""
        return min(self.clusters.values()) - 1 if self.clusters and self.request.options.cluster_df else None

    def variance(self, fit: Fit) -> Variance:
        """What gives the variance of other statistics of the fit, as accurately as that of the slopes."""
        return variance_of(fit, self.request, self.clusters).sharpened(self.covariance)

    def with_diagnostics(self, fit: Fit) -> Inference:
        """The record with the tests of the fit's instruments, which need its rows."""
        if first_stages_of(fit.problem) is None or self.diagnostics is not None:
            return self
        return replace(self, diagnostics=diagnose(fit, self.request))

    def with_first_stages(self, fit: Fit) -> Inference:
        """The record with its request applied to each of the fit's first stages too, which needs their rows."""
        first = first_stages_of(fit.problem)
        if first is None or self.first_stages:
            return self
        request, stages = for_first_stages(self.request), []
        remedy = f"they are a first stage's; {request.INDEFINITE_REMEDY}"
        for sandwich in map(request.slopes, first.fits):
            covariance = repair(sandwich.matrix, sandwich.units, remedy)
            stages.append(Inference(request, covariance, sandwich.clusters, self.use_t))
        return replace(self, first_stages=tuple(stages))

    def without_rows(self) -> Inference:
        """The record with nothing that has a value for each row."""
        stages = tuple(own.without_rows() for own in self.first_stages)
        return replace(self, request=self.request.without_rows(), first_stages=stages)


def infer(fit: Fit, request: CovarianceRequest, use_t: bool | None, default_use_t: bool = False) -> Inference:
    """Apply a bound request to a fit. ``use_t`` is the caller's argument, which ``cov_kwds`` may hold instead."""
    in_keywords = request.options.use_t
    if use_t is not None and in_keywords is not None and use_t != in_keywords:
        raise HDFEError("use_t is given twice, with different values.")
    check_flag("use_t", use_t or False)
    chosen = next(value for value in (use_t, in_keywords, default_use_t) if value is not None)
    _progress.enter("Computing the covariance")
    first = first_stages_of(fit.problem)
    sandwich = request.slopes(fit) if first is None else sandwich_with_instruments(fit, request)
    if first is not None:
        warn_if_weak(first, request)
    if sandwich.inexact:
        names = fit.sample.names
        warn(
            f"The standard error of {listed([names[j] for j in sandwich.inexact])} is so near zero that rounding may "
            "change its first six digits, or be all of it. That happens when the rows that identify a regressor are "
            "fitted exactly, or lie in one cluster. Do not rely on its test.",
            CovarianceWarning,
        )
    if not (request.SUITS_FEW_CLUSTERS and chosen):
        remedy = " Use cov_type='jackknife' with use_t=True, or results.wild_bootstrap()."
        warn_of_few(sandwich.clusters, remedy if first is None else "")
    covariance = repair(sandwich.matrix, sandwich.units, request.INDEFINITE_REMEDY)
    return Inference(request, covariance, sandwich.clusters, bool(chosen))
