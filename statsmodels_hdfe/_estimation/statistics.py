"""Likelihoods and measures of fit. Each is computed when it is first asked for, and remembered."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._typing import Array
from . import sums
from .record import Fit


def _remembered(fit: Fit, name: str, compute: Callable[[Fit], float]) -> float:
    if name not in fit.memo.statistics:
        fit.memo.statistics[name] = float(compute(fit))
    return fit.memo.statistics[name]


def pearson_chi2(fit: Fit) -> float:
    """The sum of w (y - mu)² / V(mu)."""
    return _remembered(fit, "pearson_chi2", sums.pearson_chi2)


def deviance(fit: Fit) -> float:
    """Twice the log-likelihood of the saturated model less the fit's, at a scale of 1."""
    return _remembered(fit, "deviance", sums.deviance)


def outcome_mean(fit: Fit) -> float:
    """The weighted mean of the outcome on the rows used."""
    return _remembered(fit, "outcome_mean", sums.outcome_mean)


def negative_share(fit: Fit) -> float:
    """The share of observations that lie below their fitted value."""
    return _remembered(fit, "below", sums.count_below) / fit.sample.wnobs


def scale(fit: Fit) -> float:
    """1 if the family fixes it, and else Pearson's chi-squared over the residual degrees of freedom."""
    if fit.estimator.fixed_scale:
        return 1.0
    return pearson_chi2(fit) / fit.sample.df_resid if fit.sample.df_resid > 0 else np.nan


def log_likelihood(fit: Fit, at_scale: float | None = None) -> float:
    """The log-likelihood. By default a linear model's is at the maximum-likelihood scale, as in statsmodels."""
    if at_scale is not None and not (fit.estimator.fixed_scale and at_scale == 1):
        return float(sums.log_likelihood(fit, at_scale))
    own = pearson_chi2(fit) / fit.sample.wnobs if fit.loss.quadratic else scale(fit)
    return _remembered(fit, "llf", lambda fit: sums.log_likelihood(fit, own))


def _of_null(fit: Fit, name: str) -> float:
    known = fit.memo.statistics
    if name not in known:
        null = sums.NullModel.of(fit)
        known["llnull"] = float(null.log_likelihood(scale(fit)))
        known["null_deviance"] = float(null.deviance(fit.estimator.family))
    return known[name]


def null_means(fit: Fit) -> Array:
    """The fitted means of the model with only a constant and the offset."""
    fit.sample.require_rows()
    return sums.NullModel.of(fit).means()


def null_log_likelihood(fit: Fit) -> float:
    """The log-likelihood of the model with only a constant and the offset."""
    return _of_null(fit, "llnull")


def null_deviance(fit: Fit) -> float:
    """The deviance of the model with only a constant and the offset."""
    return _of_null(fit, "null_deviance")


def total_squares(fit: Fit) -> float:
    """A linear model's total sum of squares: about the mean if it has a constant, and else about zero."""
    return null_deviance(fit) if fit.sample.has_constant else _remembered(fit, "squares", sums.uncentred_squares)


def compute_all(fit: Fit) -> None:
    """Remember all that a summary needs, before the rows go."""
    for statistic in (log_likelihood, null_log_likelihood, deviance, pearson_chi2, negative_share, outcome_mean):
        statistic(fit)
    if fit.loss.quadratic:
        total_squares(fit)
