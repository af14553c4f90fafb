"""What a fit keeps once its covariance is known."""

from __future__ import annotations

from .._estimation import statistics
from .._estimation.instrumented import first_stages_of
from .._estimation.record import Fit
from . import effects


def without_rows(fit: Fit, why: str) -> Fit:
    """The fit without its rows, but with all that summaries, tests, the effects and prediction need."""
    first = first_stages_of(fit.problem)
    for own in (fit, *(() if first is None else first.fits)):
        statistics.compute_all(own)
        if fit.run.control.keep_effects:
            effects.estimated(own)
            effects.free(own)
    return fit.without_rows(why)
