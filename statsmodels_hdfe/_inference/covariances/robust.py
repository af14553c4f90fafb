"""Heteroskedasticity-robust covariances."""

from __future__ import annotations

from dataclasses import dataclass

from ..._estimation.sample import Counts
from ..meat import Meat
from ..options import CORRECTED, SANDWICH, residual_df
from ..request import CovarianceRequest
from ..scores import Scores


@dataclass(frozen=True, eq=False)
class Robust(CovarianceRequest):
    """The meat is the sum over observations of s s' (White 1980).

    HC0 has no factor, and HC1 has N / (N - K). "robust" has that of the tool that ``small_sample`` names:
    N / (N - 1) for ppmlhdfe, N / (N - K) for fixest, and none for statsmodels.
    """

    KEYWORDS = {"robust": CORRECTED, "HC0": SANDWICH, "HC1": CORRECTED}
    DISTRIBUTED = True

    def _factor(self, counts: Counts) -> float:
        options = self.options
        if options.name == "HC0" or not options.corrected:
            return 1.0
        if options.name == "HC1" or options.small_sample == "fixest":
            return counts.nobs / residual_df(counts, options.parameters(counts))
        return counts.nobs / residual_df(counts, 1) if options.small_sample == "ppmlhdfe" else 1.0

    def meat(self, scores: Scores, counts: Counts) -> Meat:
        return Meat(scores.by_row() * self._factor(counts))
