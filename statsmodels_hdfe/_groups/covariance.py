"""The sandwich of a likelihood with one term for each group, from numerical derivatives."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import linalg
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .._arguments import Groups, Table, Values
from .._data.arrays import from_arrays
from .._data.tables import split_columns
from .._estimation.fitting import HasParams
from .._estimation.sample import Counts
from .._inference.covariances.nonrobust import Nonrobust
from .._inference.inference import Inference
from .._inference.lookup import Lookup
from .._inference.meat import repair, warn_of_few
from .._inference.numerical import Terms
from .._inference.registry import parse_request
from .._inference.request import CovarianceRequest
from .._inference.scores import Scores
from .._typing import Array
from ..exceptions import DataError, warn

# The numerical Hessian has about nine digits, so on a unit diagonal a smaller eigenvalue may be zero.
_LEAST_EIGENVALUE = 1e-9
# Another package's estimate is a maximum if it is within this many standard errors of one.
_NEAR_MAXIMUM = 0.05


def _bread(hessian: Array) -> Array:
    """The inverse of minus the Hessian."""
    diagonal = -np.diag(hessian)
    if np.isfinite(hessian).all() and (diagonal > 0).all():
        scale = np.outer(diagonal, diagonal) ** -0.5
        if np.linalg.eigvalsh(-hessian * scale)[0] > _LEAST_EIGENVALUE:
            return linalg.inv(-hessian * scale) * scale
    raise DataError(
        "The Hessian is singular or not negative definite, so a parameter is not identified or this is no maximum. "
        "A likelihood that conditions on the groups can have no intercept: write '0 +' in the formula."
    )


@dataclass(frozen=True)
class Derivatives:
    """The inverse W of minus the Hessian, and the scores, groups by parameters. g is their sum."""

    bread: Array
    scores: Array

    @classmethod
    def of(cls, terms: Terms) -> Derivatives:
        """Differentiate numerically."""
        return cls(_bread(terms.hessian()), terms.scores())

    @property
    def step(self) -> Array:
        """The Newton step W g."""
        return self.bread @ self.scores.sum(axis=0)

    @property
    def distance(self) -> float:
        """(g' W g)^½: how many model-based standard errors that step would move."""
        return float(np.sqrt(self.scores.sum(axis=0) @ self.step))

    def infer(self, request: CovarianceRequest, use_t: bool = False) -> Inference:
        """The covariance that a bound request asks for, with each group as an observation."""
        groups, count = self.scores.shape
        if groups < 2:
            raise DataError("loglike has one term, and a sandwich needs several. Return one value for each group.")
        if isinstance(request, Nonrobust):
            return Inference(request, self.bread * request.options.scaling_factor, {}, use_t)
        meat = request.scaled_meat(Scores.of_array(self.scores), Counts(groups, lambda: count, count))
        warn_of_few(meat.clusters)
        covariance = repair(self.bread @ meat.matrix @ self.bread, np.sqrt(np.diag(self.bread)))
        return Inference(request, covariance, meat.clusters, use_t)


def _by_cluster(clusters: Groups, groups: int) -> CovarianceRequest:
    for column in split_columns(clusters):
        if np.size(column) != groups:
            raise DataError(f"clusters has {np.size(column):,} labels, but needs one for each of {groups:,} groups.")
    variables = from_arrays(np.zeros(groups), None, None, {})
    ways = Lookup(variables.frame, variables.spec, np.ones(groups, bool)).ways(clusters)
    return replace(parse_request("cluster", {"groups": clusters}), ways=tuple(ways))


def robust_covariance(
    results: HasParams | Values, loglike: Callable[[Array], Values], clusters: Groups | None = None
) -> Table:
    """The sandwich covariance of a model with one likelihood term for each group.

    It is W (G / (G - 1) sum u'u) W, where u is a group's or a cluster's score and W the inverse of minus the Hessian.
    Both are numerical.

    Parameters
    ----------
    results : results or array_like
        A fit with ``params``, or the estimates.
    loglike : callable
        Takes the parameters and returns one value for each group. The groups must be independent.
    clusters : array_like, optional
        The cluster of each group, in the order of ``loglike``. Several columns are several ways.

    Returns
    -------
    DataFrame or ndarray
        Labelled if ``params`` is.

    References
    ----------
    * White, H. (1982). Maximum likelihood estimation of misspecified models. Econometrica 50, 1-25.

    Examples
    --------
    >>> import numpy as np
    >>> import statsmodels_hdfe as hdfe
    >>> y = np.array([1.0, 2.0, 6.0])
    >>> hdfe.robust_covariance([y.mean()], lambda b: -((y - b[0]) ** 2) / 2).round(4).tolist()
    [[2.3333]]
    """
    params = getattr(results, "params", results)
    derivatives = Derivatives.of(Terms(loglike, params))
    if derivatives.distance > _NEAR_MAXIMUM:
        warn(
            "params is not at the maximum of loglike. Check that it is the model's own likelihood.", ConvergenceWarning
        )
    request = parse_request("robust", None) if clusters is None else _by_cluster(clusters, len(derivatives.scores))
    covariance = derivatives.infer(request).covariance
    return pd.DataFrame(covariance, params.index, params.index) if isinstance(params, pd.Series) else covariance
