"""The middle of a sandwich, and what is checked on the way to a covariance."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from .._kernels.vectors import reciprocal
from .._typing import Array
from ..exceptions import CovarianceWarning, DataError, counted, warn

# With fewer clusters than this, the usual tests reject far too often.
FEW_CLUSTERS = 10
# A negative eigenvalue below this share of the largest is rounding error.
_ROUNDING = 1e-9
FEWER_WAYS = "use fewer ways of clustering, or more clusters"


@dataclass(frozen=True)
class Meat:
    """The variance of summed scores with its small-sample factor, and the number of clusters in each way."""

    matrix: Array
    clusters: dict[str, int] = field(default_factory=dict)


@dataclass(frozen=True)
class Sandwich:
    """A covariance of the slopes that may not be positive semi-definite, and their model-based standard errors."""

    matrix: Array
    units: Array
    clusters: dict[str, int]
    #: The slopes whose standard errors could not be computed to the promised accuracy.
    inexact: list[int] = field(default_factory=list)


def require_clusters(clusters: dict[str, int], least: int = 2) -> None:
    """Raise if a way has fewer clusters than the formula needs."""
    name = min(clusters, key=clusters.__getitem__)
    if clusters[name] < least:
        raise DataError(
            f"{name!r} has {counted(clusters[name], 'cluster')} in the rows used, and at least {least} are needed. "
            "Cluster on something finer, or use cov_type='robust'."
        )


def warn_of_few(clusters: dict[str, int], remedy: str = "") -> None:
    """Warn if a way has too few clusters for the usual tests."""
    name = min(clusters, key=clusters.__getitem__, default=None)
    if name is not None and clusters[name] < FEW_CLUSTERS:
        warn(
            f"{name!r} has only {clusters[name]} clusters; the standard errors are unreliable.{remedy}",
            CovarianceWarning,
        )


def repair(covariance: Array, scale: Array | None = None, remedy: str = FEWER_WAYS) -> Array:
    """Set negative eigenvalues to zero, with a warning. Dividing by ``scale`` first makes that free of units."""
    lost = np.isnan(np.diag(covariance))
    if lost.any():  # What the jackknife could not estimate stays NaN.
        blank = lost | lost[:, None]
        rest = repair(np.where(blank, 0.0, covariance), scale, remedy)
        return np.where(blank, np.nan, rest)
    covariance = (covariance + covariance.T) / 2
    scale = np.sqrt(np.abs(np.diag(covariance))) if scale is None else scale
    values, vectors = np.linalg.eigh(covariance * reciprocal(scale) * reciprocal(scale)[:, None])
    if values.min(initial=0) >= -_ROUNDING * values.max(initial=0) and (np.diag(covariance) >= 0).all():
        return covariance
    warn(
        "The covariance was not positive semi-definite, so its negative eigenvalues were set to zero. "
        f"The standard errors are unreliable: {remedy}.",
        CovarianceWarning,
    )
    root = vectors * np.sqrt(np.maximum(values, 0)) * scale[:, None]
    return root @ root.T
