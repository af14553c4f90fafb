"""What a fit keeps once its covariance is known."""

from __future__ import annotations

from .._estimation import statistics
from .._estimation.record import Fit
from . import effects


def without_rows(fit: Fit, why: str) -> Fit:
    """The fit without its rows, but with all that summaries, tests, the effects and prediction need."""
    statistics.compute_all(fit)
    if fit.run.control.keep_effects:
        effects.estimated(fit)
        effects.free(fit)
    return fit.without_rows(why)
