"""The model's own covariance."""

from __future__ import annotations

from dataclasses import dataclass

from ..._estimation import statistics
from ..._estimation.estimator import Run
from ..._estimation.record import Fit
from ..._estimation.sample import Sample
from ...exceptions import HDFEError
from ..options import COMMON, residual_df
from ..request import CovarianceRequest
from ..variance import Variance, solution_under


@dataclass(frozen=True, eq=False)
class Nonrobust(CovarianceRequest):
    """The scale times the inverse of the information. Where the scale is fixed, fixest's is (N - 1) / (N - K)."""

    KEYWORDS = {"nonrobust": (*COMMON, "small_sample")}
    ALIASES = {"eim": "nonrobust"}
    DISTRIBUTED = True

    def bind(self, sample: Sample, run: Run) -> CovarianceRequest:
        if run.expectile not in (None, 0.5):
            raise HDFEError("An expectile has no likelihood, so it has no 'nonrobust' covariance. Use 'robust'.")
        return self

    def variance(self, fit: Fit) -> Variance:
        scale, counts = statistics.scale(fit), fit.sample.counts()
        if self.options.small_sample == "fixest" and fit.estimator.fixed_scale:
            scale = (counts.nobs - 1) / residual_df(counts, counts.fixest)
        return Variance(solution_under(fit, self.options.observed), scale=scale * self.options.scaling_factor)
