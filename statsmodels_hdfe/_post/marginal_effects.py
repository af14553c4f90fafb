"""The marginal effects of a fit."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from .._estimation.estimate import warn_capped
from .._estimation.record import Fit
from .._estimation.sample import listed
from .._inference.inference import Estimates, Inference
from .._solver.losses import Binomial, Logit
from .._typing import Array
from ..exceptions import HDFEError, PredictionWarning, warn
from . import effects
from .delta import Question, Target, at_each_row, averages
from .formula_margins import by_variable
from .margin_request import AtExog, Request, by_column
from .points import Columns, Points

# The means that stand for 0 and for 1 on separated rows: as near as keeps their logs and squares finite.
_NEAR_ZERO, _NEAR_ONE = 1e-200, 1 - 1e-16
# A move of the linear predictor below this, along a free direction whose scale is 1, is rounding error.
_NO_MOVE = 1e-9


def _dropped_points(fit: Fit, request: Request) -> tuple[Points, Array] | None:
    """Separated rows and singletons at the means that they have in the limit, and their weights."""
    rest, loss = fit.sample.rows.rest, fit.loss
    if not len(rest.y):
        return None
    on_boundary = loss.side(rest.y) != 0
    if isinstance(loss, Binomial) and not isinstance(loss, Logit) and request.of_log and on_boundary.any():
        raise HDFEError("With this link the log of the mean has no limit on separated rows. Use sample='used'.")
    eta = loss.link(np.where(on_boundary, np.clip(rest.y, _NEAR_ZERO, _NEAR_ONE), rest.y))
    points = Points.on_rows(eta, lambda: rest.x, fit.sample.nobs + np.arange(len(eta)))
    return points, np.ones(len(eta)) if rest.weights is None else rest.weights


def _identified(fit: Fit, question: Question) -> Iterator[bool]:
    """For each statistic, whether it moves omitted regressors only in ways that the sample knows about."""
    free, sample = effects.free(fit)[1], fit.sample
    assert free is not None
    omitted = np.where(np.isin(np.arange(len(free.slopes)), sample.selection.kept), 0.0, free.slopes)
    rows = Points.on_rows(np.zeros(sample.nobs), lambda: sample.rows.source.x, np.arange(sample.nobs))
    points, held = question.hold(rows, free.slopes)

    def is_known(*moves: Columns | None) -> bool:
        def size(slopes: Array) -> float:
            return np.max(np.abs(sum(move.times(slopes) for move in moves if move is not None)))

        return not (size(omitted) > _NO_MOVE and size(free.slopes) > free.tolerance)

    for statistic in question.statistics.values():
        yield all(is_known(held, piece.move) and is_known(piece.rates) for piece in statistic(points))


def _blank_unidentified(fit: Fit, found: Estimates, question: Question) -> Estimates:
    identified = np.array(list(_identified(fit, question)))
    if identified.all():
        return found
    names = listed([name for name, known in zip(found.names, identified) if not known])
    warn(f"The effect of {names} is NaN, because it needs an omitted regressor.", PredictionWarning)
    blank = np.where(identified, 1.0, np.nan)
    covariance = None if found.covariance is None else found.covariance * blank * blank[:, None]
    return Estimates(found.names, found.values * blank, covariance)


def evaluate(fit: Fit, inference: Inference, request: Request, question: Question) -> Estimates:
    """Named statistics of the fitted means, where the request says, with their delta-method covariance."""
    names, target = list(question.statistics), Target(question, fit.loss, fit.slopes, request.of_log)
    if request.at == "all":
        return Estimates(names, at_each_row(fit.solution, target), None)
    point = None if request.at == "overall" else Points.at_means(fit.sample.rows.source, fit.eta)
    fixed = _dropped_points(fit, request) if request.sample == "all" else None
    variance = inference.variance(fit)
    values, covariance, converged = averages(variance, target, fit.sample.selection.kept, point, fixed)
    if not converged:
        warn_capped(fit.estimator.demeaning)
    return Estimates(names, values, covariance)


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
        question = by_column(request, atexog, fit.sample)
    else:
        question = by_variable(request, atexog, fit.sample, [variables] if isinstance(variables, str) else variables)
    if not question.statistics:
        raise HDFEError("There is no regressor to take the marginal effect of.")
    found = evaluate(fit, inference, request, question)
    if variables is not None and fit.sample.omitted:
        return _blank_unidentified(fit, found, question)
    return found
