"""Robust covariances that correct each row's score for its leverage."""

from __future__ import annotations

from dataclasses import dataclass, replace

from ..._estimation.record import Fit
from ..._estimation.sample import Counts
from ..._kernels.vectors import reciprocal
from ..._typing import Array
from ..meat import Meat
from ..options import SANDWICH
from ..request import CovarianceRequest
from ..scores import Scores
from ..variance import Variance, leverage

# A row whose leverage is within this of 1 is fitted exactly by its effects, and has no score.
_FULL_LEVERAGE = 1e-9


@dataclass(frozen=True, eq=False)
class Leverage(CovarianceRequest):
    """Each score is divided by (1 - h)^½ for HC2 and by 1 - h for HC3 (MacKinnon and White 1985).

    h is an observation's leverage, with the effects.
    """

    KEYWORDS = {"HC2": SANDWICH, "HC3": SANDWICH}

    def meat(self, scores: Scores, counts: Counts) -> Meat:
        return Meat(scores.by_row())

    def inflation(self, fit: Fit, leverages: Array) -> Array:
        """What the score of each of the fit's rows is multiplied by."""
        freq, power = fit.sample.rows.source.freq, 0.5 if self.options.name == "HC2" else 1.0
        return reciprocal(1 - leverages / (1.0 if freq is None else freq), _FULL_LEVERAGE) ** power

    def variance(self, fit: Fit) -> Variance:
        variance = super().variance(fit)
        return replace(variance, inflation=self.inflation(fit, leverage(variance.solution)))
