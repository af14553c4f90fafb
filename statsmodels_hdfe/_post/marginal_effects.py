"""The marginal effects of a fit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from .._arguments import Name
from .._estimation.estimate import warn_capped
from .._estimation.record import Fit
from .._estimation.sample import listed
from .._inference.inference import Estimates, Inference
from .._solver.losses import Binomial, Logit
from .._solver.source import Source
from .._typing import Array
from ..exceptions import HDFEError, PredictionWarning, warn
from . import effects
from .delta import Points, Statistic, Target, at_each_row, averages
from .formula_margins import by_variable
from .margin_request import AtExog, Request, by_column

# The means that stand for 0 and for 1 on separated rows: as near as keeps their logs and squares finite.
_NEAR_ZERO, _NEAR_ONE = 1e-200, 1 - 1e-16
# A move of the linear predictor below this, along a free direction whose scale is 1, is rounding error.
_NO_MOVE = 1e-9


def mean_point(source: Source, eta: Array) -> Points:
    """The one point at which the regressors, the effects and the offset have their means."""

    def mean(values: Array) -> Array:
        return np.atleast_1d(np.average(values, weights=source.weights))

    weights = np.ones(len(eta)) if source.weights is None else source.weights
    means = source.x.transposed_times(weights) / weights.sum()
    return Points(mean(eta), lambda j: means[j : j + 1], np.arange(len(eta)), mean)


def _dropped_points(fit: Fit, request: Request) -> tuple[Points, Array] | None:
    """Separated rows and singletons at the means that they have in the limit, and their weights."""
    rest, loss = fit.sample.rows.rest, fit.loss
    if not len(rest.y):
        return None
    on_boundary = loss.side(rest.y) != 0
    if isinstance(loss, Binomial) and not isinstance(loss, Logit) and request.of_log and on_boundary.any():
        raise HDFEError("With this link the log of the mean has no limit on separated rows. Use sample='used'.")
    eta = loss.link(np.where(on_boundary, np.clip(rest.y, _NEAR_ZERO, _NEAR_ONE), rest.y))
    points = Points(eta, lambda j: rest.x[j], fit.sample.nobs + np.arange(len(eta)))
    return points, np.ones(len(eta)) if rest.weights is None else rest.weights


def _is_identified(fit: Fit, statistic: Statistic) -> bool:
    """Whether the statistic moves omitted regressors only in ways that the sample knows about."""
    free, omitted, source = effects.free(fit)[1], fit.sample.selection.omitted, fit.sample.rows.source
    if free is None:
        return True
    points = Points(np.zeros(0), lambda j: source.x[j], np.arange(fit.sample.nobs))
    for piece in statistic(points):
        for moves in ({j: value - points.column(j) for j, value in piece.values.items()}, piece.rates or {}):
            touched = any(j in omitted and np.any(np.abs(moves[j] * free.slopes[j]) > _NO_MOVE) for j in moves)
            if touched and np.max(np.abs(sum(free.slopes[j] * move for j, move in moves.items()))) > free.tolerance:
                return False
    return True


def _blank_unidentified(fit: Fit, found: Estimates, statistics: Sequence[Statistic]) -> Estimates:
    identified = np.array([_is_identified(fit, statistic) for statistic in statistics])
    if identified.all():
        return found
    names = listed([name for name, known in zip(found.names, identified) if not known])
    warn(f"The effect of {names} is NaN, because it needs an omitted regressor.", PredictionWarning)
    blank = np.where(identified, 1.0, np.nan)
    covariance = None if found.covariance is None else found.covariance * blank * blank[:, None]
    return Estimates(found.names, found.values * blank, covariance)


def evaluate(fit: Fit, inference: Inference, request: Request, statistics: Mapping[Name, Statistic]) -> Estimates:
    """Named statistics of the fitted means, where the request says, with their delta-method covariance."""
    target = Target(list(statistics.values()), fit.loss, fit.slopes, request.of_log)
    if request.at == "all":
        return Estimates(list(statistics), at_each_row(fit.solution, target), None)
    point = None if request.at == "overall" else mean_point(fit.sample.rows.source, fit.eta)
    fixed = _dropped_points(fit, request) if request.sample == "all" else None
    variance = inference.variance(fit)
    values, covariance, converged = averages(variance, target, fit.sample.selection.kept, point, fixed)
    if not converged:
        warn_capped(fit.estimator.demeaning)
    return Estimates(list(statistics), values, covariance)


def marginal_effects(
    fit: Fit,
    inference: Inference,
    request: Request,
    atexog: AtExog | None = None,
    variables: str | Sequence[str] | None = None,
) -> Estimates:
    """The effects of the regressors, or through the formula those of the data's ``variables``."""
    if request == Request() and atexog is None and variables is None:
        if inference.margins is not None:
            return inference.margins
    else:
        fit.sample.require_rows()
    if variables is None:
        statistics = by_column(request, atexog, fit.sample)
    else:
        statistics = by_variable(request, atexog, fit.sample, [variables] if isinstance(variables, str) else variables)
    if not statistics:
        raise HDFEError("There is no regressor to take the marginal effect of.")
    found = evaluate(fit, inference, request, statistics)
    if variables is not None and fit.sample.omitted:
        return _blank_unidentified(fit, found, list(statistics.values()))
    return found
