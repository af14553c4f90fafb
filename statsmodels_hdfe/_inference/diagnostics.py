"""Tests of the instruments: their strength, the overidentifying restrictions, and whether they were needed at all."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np
import pandas as pd
from scipy import stats

from .._estimation.first_stage import Basis, FirstStages, Strength
from .._estimation.instrumented import Instrumented
from .._estimation.record import Fit
from .._estimation.sample import Counts, listed
from .._solver.loadings import BlockColumns
from .._solver.per_block import PerBlock
from .._solver.solution import Solution
from .._typing import Array
from ..exceptions import WeakInstrumentWarning, warn
from .covariances.leverage import Leverage
from .influence import demeaned_times
from .meat import Meat, Sandwich
from .request import CovarianceRequest
from .scores import stored
from .two_step import for_first_stages, slope_loadings
from .variance import Variance, leverage

#: Below this F, the instruments count as weak (Staiger and Stock 1997).
WEAK = 10
# A variance below this share of the largest, or of the model's own, is rounding error. Few clusters make such ones.
_SINGULAR = 1e-10


class Test(NamedTuple):
    """A row of the diagnostics."""

    statistic: float
    df: int
    pvalue: float

    @classmethod
    def chi2(cls, statistic: float, df: int) -> Test:
        """With the chi-squared distribution."""
        return cls(statistic, df, float(stats.chi2.sf(statistic, df)))


def _whitening(covariance: Array, usual: float) -> Array | None:
    """R with R V R' = I, or None unless V is positive definite. ``usual`` is a variance of the size to be expected."""
    values, vectors = np.linalg.eigh((covariance + covariance.T) / 2)
    return (vectors / np.sqrt(values)).T if values[0] > _SINGULAR * max(values[-1], usual) else None


def _wald(estimates: Array, covariance: Array, usual: float = 0.0) -> float:
    """b'V⁻¹b for estimates that are in like units; NaN if V is singular."""
    whitening = _whitening(covariance, usual)
    return np.nan if whitening is None else float(np.sum((whitening @ estimates) ** 2))


@dataclass(frozen=True)
class _Linear:
    """The covariance type in regressions on the first stages' rows, whatever their residuals."""

    first: FirstStages
    request: CovarianceRequest
    #: The request applied to the first of them.
    variance: Variance

    @cached_property
    def basis(self) -> Array:
        """Takes the solution's demeaned columns to Q, the orthonormal basis of what the instruments add."""
        return Basis.of(self.variance.solution).weights[-self.first.instruments :]

    def columns(self, weights: Array) -> PerBlock[BlockColumns]:
        """These combinations of Q."""
        solution = self.variance.solution
        return solution.loadings(solution.information.demeaned.mixed(weights @ self.basis))

    def mean_square(self, residuals: Array) -> float:
        """Their weighted squares over the observations."""
        return float(self.first.weighted(residuals) @ residuals) / self.first.fits[0].sample.wnobs

    def meat(self, columns: PerBlock[BlockColumns], residuals: Array, counts: Counts, inflation: Array | None) -> Meat:
        """The variance of the columns' weighted products with the residuals of a regression that has these counts."""
        solution, request, count = self.variance.solution, self.request, len(columns.items[0])
        solution = replace(solution, score=solution.blocks.distribute(self.first.weighted(residuals)))
        if self.variance.meat is not None:
            variance = Variance(solution, lambda scores: request.scaled_meat(scores, counts), inflation=inflation)
            return variance.meat_of(solution.blocks, variance.scores_of(columns), count)
        df = counts.nobs - counts.rank if request.options.corrected else counts.nobs
        scale = self.mean_square(residuals) * counts.nobs / df if df > 0 else np.nan
        return Meat(Variance(solution, scale=scale * request.options.scaling_factor).of(columns, count))

    def relevance(self, weights: Array, explained: Array, residuals: Array) -> Test:
        """The F test that some combinations of Q explain nothing of an outcome.

        As in ivreg2, the Wald statistic is shown over the number of instruments, even if fewer combinations are tested.
        """
        sample, df, usual = self.first.fits[0].sample, len(weights), self.mean_square(residuals)
        meat = self.meat(self.columns(weights), residuals, sample.counts(), self.variance.inflation)
        if sample.df_resid <= 0:
            return Test(np.nan, df, np.nan)
        wald = _wald(weights @ explained, meat.matrix, usual) if usual else np.inf
        by_clusters = meat.clusters and self.request.options.cluster_df
        denominator = min(meat.clusters.values()) - 1 if by_clusters else sample.df_resid
        return Test(wald / self.first.instruments, df, float(stats.f.sf(wald / df, df, denominator)))


def _strength_tests(linear: _Linear, strength: Strength) -> dict[str, Test]:
    """Each first stage's F, and Kleibergen and Paap's.

    Theirs is the first-stage test of the combination of endogenous regressors that is explained least, on the
    combinations of instruments that the others do not need. For one regressor the two are the same.
    """
    first, residuals = linear.first, linear.first.residuals()
    every = np.eye(first.instruments)
    tests = [linear.relevance(every, *own) for own in zip(strength.explained.T, residuals)]
    _, weakest, spare = strength.weakest()
    joint = tests[0] if len(tests) == 1 else linear.relevance(spare, strength.explained @ weakest, weakest @ residuals)
    return {f"first_stage_f[{name}]": test for name, test in zip(first.names, tests)} | {"kleibergen_paap_f": joint}


def _hansen(linear: _Linear, strength: Strength, residuals: Array) -> Test:
    """The least value of the efficient GMM criterion, whose weights come from the residuals with no factor."""
    first, solution = linear.first, linear.variance.solution
    options = replace(linear.request.options, corrected=False, scaling_factor=1.0)
    plain = replace(linear, request=replace(linear.request, options=options))
    meat = plain.meat(linear.columns(np.eye(first.instruments)), residuals, first.fits[0].sample.counts(), None)
    whitening, df = _whitening(meat.matrix, linear.mean_square(residuals)), first.instruments - len(first.fits)
    if whitening is None:
        return Test(np.nan, df, np.nan)
    moments = linear.basis @ demeaned_times(solution, solution.blocks.distribute(first.weighted(residuals)))
    unexplained = np.linalg.qr(whitening @ strength.explained, mode="complete")[0][:, -df:]
    return Test.chi2(float(np.sum((whitening @ moments @ unexplained) ** 2)), df)


def _linear_exogeneity(linear: _Linear, strength: Strength, fit: Fit, second: Solution, residuals: Array) -> Test:
    """The Wald test of V in the regression of the outcome on the regressors and V, which the second stage implies.

    V is orthogonal to X̂. So for an orthonormal basis U of V its slopes are U'We, its residuals e less their fit, and a
    row moves them by U less V'WU times what it moves the endogenous slopes by.
    """
    first, stages, every = linear.first, strength.independent(), linear.first.residuals()
    if not stages:
        return Test(np.nan, 0, np.nan)
    root = np.linalg.cholesky(strength.left[np.ix_(stages, stages)])
    basis, shares = (np.linalg.inv(root) @ own[stages] for own in (every, strength.left))
    endogenous = cast(Instrumented, fit.problem).endogenous
    loadings = basis - shares @ second.blocks.assemble(slope_loadings(second, endogenous))
    slopes = basis @ first.weighted(residuals)
    residuals, counts, inflation = residuals - slopes @ basis, fit.sample.counts(), None
    counts = replace(
        counts, find_rank=lambda: fit.sample.counts().rank + len(stages), fixest=counts.fixest + len(stages)
    )
    if isinstance(linear.request, Leverage):
        inflation = linear.request.inflation(fit, leverage(second) + first.weighted(basis**2).sum(axis=0))
    # In units in which the model's own covariance is the identity times the residuals' variance.
    units = np.linalg.inv(np.linalg.cholesky(first.weighted(loadings) @ loadings.T))
    meat = linear.meat(stored(second.blocks, units @ loadings), residuals, counts, inflation)
    return Test.chi2(_wald(units @ slopes, meat.matrix, linear.mean_square(residuals)), len(stages))


def _warn_if_weak(first: FirstStages, strength: Strength, statistic: float) -> None:
    name = "Kleibergen and Paap's F" if len(first.fits) > 1 else "The first-stage F"
    if np.isnan(statistic):  # The clusters are too few for it. Cragg and Donald's needs none.
        squared, name = strength.weakest()[0] ** 2, "The F that assumes independent errors"
        statistic = first.fits[0].sample.df_resid / first.instruments * squared / max(1 - squared, _SINGULAR)
    if statistic < WEAK:
        warn(
            f"The instruments are weak for {listed(first.names)}. {name} is {statistic:.3g}, which is below {WEAK}, "
            "so the slopes may be biased and their tests unreliable. See results.diagnostics.",
            WeakInstrumentWarning,
        )


def diagnose(fit: Fit, request: CovarianceRequest, alone: Sandwich | None = None) -> pd.DataFrame:
    """The tests, with a warning if the instruments are weak.

    A control function passes the covariance of its second step ``alone``. Else the fit has its second stage's solution.
    """
    problem = cast(Instrumented, fit.problem)
    first, strength = problem.first, problem.first.strength()
    request = for_first_stages(request)
    linear = _Linear(first, request, request.variance(first.fits[0]))
    tests = _strength_tests(linear, strength)
    _warn_if_weak(first, strength, tests["kleibergen_paap_f"].statistic)
    if alone is None:
        residuals = fit.sample.rows.source.y - fit.eta
        if first.instruments > len(first.fits):
            tests["hansen_j"] = _hansen(linear, strength, residuals)
        tests["exogeneity"] = _linear_exogeneity(linear, strength, fit, fit.solution, residuals)
    else:
        places = list(problem.controls.values())
        units = alone.units[places]
        covariance = alone.matrix[np.ix_(places, places)] / units / units[:, None]
        tests["exogeneity"] = Test.chi2(_wald(fit.params[places] / units, covariance), len(places))
    return pd.DataFrame(list(tests.values()), list(tests), Test._fields)
