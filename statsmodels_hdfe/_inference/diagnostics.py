"""Tests of the instruments: their strength, the overidentifying restrictions, and whether they were needed at all."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np
import pandas as pd
from scipy import stats

from .._estimation.first_stage import Basis, FirstStages, inner_products
from .._estimation.instrumented import Instrumented, is_two_stage
from .._estimation.least_squares import demeaned_times
from .._estimation.record import Fit
from .._estimation.sample import Counts, listed
from .._kernels.vectors import dot
from .._solver.blocks import Block
from .._solver.loadings import BlockColumns, StoredColumns
from .._solver.per_block import PerBlock
from .._typing import Array
from ..exceptions import WeakInstrumentWarning, warn
from .covariances.leverage import Leverage
from .meat import Meat
from .request import CovarianceRequest
from .two_step import as_second_stage, for_first_stages, second_step_alone, slope_loadings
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
    if not np.isfinite(covariance).all():
        return None
    values, vectors = np.linalg.eigh((covariance + covariance.T) / 2)
    return (vectors / np.sqrt(values)).T if values[0] > _SINGULAR * max(values[-1], usual) else None


def _wald(estimates: Array, covariance: Array, usual: float = 0.0) -> float:
    """b'V⁻¹b for estimates that are in like units; NaN if V is singular."""
    whitening = _whitening(covariance, usual)
    return np.nan if whitening is None else float(np.sum((whitening @ estimates) ** 2))


class _Relevance(NamedTuple):
    """A Wald statistic of ``df`` constraints, and the least number of clusters if that sets the degrees of freedom.

    As in ivreg2 the statistic is divided by the number of instruments, even if the constraints are fewer.
    """

    statistic: float
    df: int
    clusters: int | None

    def test(self, first: FirstStages) -> Test:
        """With the F distribution."""
        denominator = first.sample.df_resid if self.clusters is None else self.clusters - 1
        pvalue = stats.f.sf(self.statistic * first.instruments / self.df, self.df, denominator)
        return Test(self.statistic if first.sample.df_resid > 0 else np.nan, self.df, float(pvalue))


@dataclass(frozen=True)
class _Linear:
    """A covariance type in regressions on the first stages' rows, whatever their residuals.

    Q is an orthonormal basis of what the instruments add to the exogenous regressors and the effects.
    """

    first: FirstStages
    request: CovarianceRequest

    @cached_property
    def variance(self) -> Variance:
        """The request applied to the first of the stages."""
        return self.request.variance(self.first.fits[0])

    @cached_property
    def basis(self) -> Array:
        """Takes the solution's demeaned columns to Q."""
        return Basis.of(self.first.solution).weights[-self.first.instruments :]

    def columns(self, weights: Array) -> PerBlock[BlockColumns]:
        """These combinations of Q."""
        solution = self.first.solution
        return solution.loadings(solution.information.demeaned.mixed(weights @ self.basis))

    def weighted(self, residuals: PerBlock[Array]) -> PerBlock[Array]:
        """The residuals times the weights."""
        return self.first.solution.blocks.map(Block.times_prior, residuals)

    def mean_square(self, residuals: PerBlock[Array]) -> float:
        """Their weighted squares over the observations."""
        return float(self.weighted(residuals).total(dot, residuals)) / self.first.sample.wnobs

    def meat(
        self, columns: PerBlock[BlockColumns], residuals: PerBlock[Array], counts: Counts, inflation: Array | None
    ) -> Meat:
        """The variance of the columns' weighted products with the residuals of a regression that has these counts."""
        request, count = self.request, len(columns.items[0])
        solution = replace(self.first.solution, score=self.weighted(residuals))
        if self.variance.meat is not None:
            variance = Variance(solution, lambda scores: request.scaled_meat(scores, counts), inflation=inflation)
            return variance.meat_of(solution.blocks, variance.scores_of(columns), count)
        df = counts.nobs - counts.rank if request.options.corrected else counts.nobs
        scale = self.mean_square(residuals) * counts.nobs / df if df > 0 else np.nan
        return Meat(Variance(solution, scale=scale * request.options.scaling_factor).of(columns, count))

    def relevance(self, of_instruments: Array, of_endogenous: Array) -> _Relevance:
        """Test that some combinations of Q explain nothing of one combination of P."""
        first, blocks = self.first, self.first.solution.blocks
        residuals = blocks.map(lambda block, own: block.kernels.combine(own, of_endogenous), first.residuals)
        usual = of_endogenous @ first.strength.left @ of_endogenous / first.sample.wnobs
        meat = self.meat(self.columns(of_instruments), residuals, first.sample.counts(), self.variance.inflation)
        estimates = of_instruments @ first.strength.explained @ of_endogenous
        wald = _wald(estimates, meat.matrix, usual) if usual > 0 else np.inf
        clusters = min(meat.clusters.values()) if meat.clusters and self.request.options.cluster_df else None
        return _Relevance(wald / first.instruments, len(estimates), clusters)

    def least_relevance(self) -> _Relevance:
        """Kleibergen and Paap's rk Wald test.

        It is the first-stage test of the combination of endogenous regressors that is explained least, on the
        combinations of instruments that the others do not need. For one regressor the two are the same.
        """
        _, weakest, spare = self.first.strength.weakest()
        return self.relevance(spare, weakest)


def _hansen(linear: _Linear, residuals: PerBlock[Array]) -> Test:
    """The least value of the efficient GMM criterion, whose weights come from the residuals with no factor."""
    first, options = linear.first, replace(linear.request.options, corrected=False, scaling_factor=1.0)
    plain = _Linear(first, replace(linear.request, options=options))
    meat = plain.meat(linear.columns(np.eye(first.instruments)), residuals, first.sample.counts(), None)
    whitening, df = _whitening(meat.matrix, linear.mean_square(residuals)), first.instruments - len(first.fits)
    if whitening is None:
        return Test(np.nan, df, np.nan)
    moments = linear.basis @ demeaned_times(first.solution, linear.weighted(residuals))
    unexplained = np.linalg.qr(whitening @ first.strength.explained, mode="complete")[0][:, -df:]
    return Test.chi2(float(np.sum((whitening @ moments @ unexplained) ** 2)), df)


def _linear_exogeneity(linear: _Linear, fit: Fit, residuals: PerBlock[Array]) -> Test:
    """The Wald test of V in the regression of the outcome on the regressors and V, which the second stage implies.

    V is orthogonal to X̂. So for an orthonormal basis U of V its slopes are U'We, its residuals e less their fit, and a
    row moves them by U less U'WV times what it moves the endogenous slopes by.
    """
    first, second, stages = linear.first, as_second_stage(fit).solution, linear.first.strength.independent()
    if not stages:
        return Test(np.nan, 0, np.nan)
    blocks, left = second.blocks, first.strength.left[stages]
    whitening = np.linalg.inv(np.linalg.cholesky(left[:, stages]))
    basis = first.residuals.map(lambda v: whitening @ v[stages])
    on_slopes = slope_loadings(second, cast(Instrumented, fit.problem).endogenous)
    loadings = basis.map(lambda u, own: u - whitening @ left @ own, on_slopes)
    slopes = basis.total(dot, linear.weighted(residuals))
    residuals = residuals.map(lambda e, u: e - slopes @ u, basis)

    short, inflation = fit.sample.counts(), None
    counts = replace(short, find_rank=lambda: short.rank + len(stages), fixest=short.fixest + len(stages))
    if isinstance(linear.request, Leverage):
        more = blocks.collect(lambda block, u: block.times_prior((u**2).sum(axis=0)), basis)
        inflation = linear.request.inflation(fit, leverage(second) + more)
    # In these units the model's own covariance is the identity times the residuals' variance.
    units = np.linalg.inv(np.linalg.cholesky(blocks.total(inner_products, loadings)))
    columns = blocks.map(lambda block, own: StoredColumns(block.kernels, units @ own), loadings)
    meat = linear.meat(columns, residuals, counts, inflation)
    return Test.chi2(_wald(units @ slopes, meat.matrix, linear.mean_square(residuals)), len(stages))


def _control_exogeneity(fit: Fit, request: CovarianceRequest) -> Test:
    """The Wald test of the residuals' slopes. If those are zero, the first stages add nothing to their covariance."""
    alone, places = second_step_alone(fit, request).slopes(), list(cast(Instrumented, fit.problem).controls.values())
    units = alone.units[places]
    covariance = alone.matrix[np.ix_(places, places)] / units / units[:, None]
    return Test.chi2(_wald(fit.params[places] / units, covariance), len(places))


def warn_if_weak(first: FirstStages, request: CovarianceRequest) -> None:
    """Warn if Kleibergen and Paap's F is too low."""
    statistic = _Linear(first, for_first_stages(request)).least_relevance().statistic
    name = "Kleibergen and Paap's F" if len(first.fits) > 1 else "The first-stage F"
    if np.isnan(statistic):  # The clusters are too few for it. Cragg and Donald's needs none.
        squared, name = first.strength.weakest()[0] ** 2, "The F that assumes independent errors"
        statistic = first.sample.df_resid / first.instruments * squared / max(1 - squared, _SINGULAR)
    if statistic < WEAK:
        warn(
            f"The instruments are weak for {listed(first.names)}. {name} is {statistic:.3g}, which is below {WEAK}, "
            "so the slopes may be biased and their tests unreliable. See results.diagnostics.",
            WeakInstrumentWarning,
        )


def diagnose(fit: Fit, request: CovarianceRequest) -> pd.DataFrame:
    """All tests of a fit's instruments."""
    first = cast(Instrumented, fit.problem).first
    linear, every = _Linear(first, for_first_stages(request)), np.eye(first.instruments)
    stages = zip(first.names, np.eye(len(first.fits)))
    tests = {f"first_stage_f[{name}]": linear.relevance(every, own).test(first) for name, own in stages}
    tests["kleibergen_paap_f"] = linear.least_relevance().test(first)
    if is_two_stage(fit.problem):
        residuals = first.solution.blocks.distribute(fit.sample.rows.source.y - fit.eta)
        if first.instruments > len(first.fits):
            tests["hansen_j"] = _hansen(linear, residuals)
        tests["exogeneity"] = _linear_exogeneity(linear, fit, residuals)
    else:
        tests["exogeneity"] = _control_exogeneity(fit, request)
    return pd.DataFrame(list(tests.values()), list(tests), Test._fields)
