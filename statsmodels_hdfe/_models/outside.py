"""The refusal of statsmodels' functions that would compute as if nothing were absorbed.

They take any results, read ``model.exog`` or ``model.score_obs`` and go on by themselves, so they offer no method to
override. Users need those two members, which therefore look at who is asking.
"""

from __future__ import annotations

import sys
from types import FrameType

from .._estimation.instrumented import first_stages_of
from .._estimation.problem import Problem

_RESET = "Use results.reset()."
_COVARIANCE = "Use results.get_robustcov_results()."
_INSTRUMENTS = "Use results.diagnostics, results.wald_test or results.get_robustcov_results()."
_SANDWICHES = "statsmodels.stats.sandwich_covariance"
# The modules that regress on ``exog`` or count its columns, and what to do instead.
_MODULES = {
    "statsmodels.stats.diagnostic": "Add the terms in doubt to the formula, and use results.wald_test.",
    "statsmodels.stats.outliers_influence": "Use results.get_hat_matrix_diag and the residuals.",
    "statsmodels.stats.anova": "Use results.wald_test_terms.",
    "statsmodels.graphics.regressionplots": "Plot results.resid_working against a column of results.demeaned.",
    "statsmodels.sandbox.regression.predstd": "Use results.get_prediction, or pass vlines=False to plot_fit.",
    _SANDWICHES: _COVARIANCE,
}
# Their functions that only draw a regressor against what the results give.
_HARMLESS = {"plot_fit", "plot_ccpr", "plot_ccpr_grid", "plot_partial_residuals", "partial_resids"}


def _module(frame: FrameType | None) -> str:
    return "" if frame is None else frame.f_globals.get("__name__", "")


def _refusal(frame: FrameType, cause: str, remedy: str) -> NotImplementedError:
    """The error, which names the function that the user called."""
    while frame.f_back is not None and _module(frame.f_back) in _MODULES:
        frame = frame.f_back
    name = frame.f_code.co_qualname if sys.version_info >= (3, 11) else frame.f_code.co_name
    return NotImplementedError(f"statsmodels' {name.removesuffix('.__init__')} {cause}. {remedy}")


def check_reader_of_exog(problem: Problem, rebuildable: bool) -> None:
    """Raise if the caller's caller would take ``exog`` for the whole design.

    A model is ``rebuildable`` if its class gives it again from the outcome and the regressors alone.
    """
    frame = sys._getframe(2)
    name = frame.f_code.co_name
    if _module(frame) not in _MODULES or name in _HARMLESS:
        return
    if first_stages_of(problem) is not None:
        raise _refusal(frame, "would take the endogenous regressors for exogenous", _INSTRUMENTS)
    if problem.sample.spec.terms:
        remedy = _RESET if "reset" in name else _MODULES[_module(frame)]
        raise _refusal(frame, "would leave out the absorbed effects", remedy)
    if name == "linear_reset" and not rebuildable:
        raise _refusal(frame, "would refit without the model's family, offsets, weights or clusters", _RESET)


def check_reader_of_scores(problem: Problem) -> None:
    """Raise if the caller's caller is a sandwich of statsmodels for which the profile scores are not enough."""
    frame = sys._getframe(2)
    if _module(frame) != _SANDWICHES or frame.f_back is None:
        return
    if getattr(frame.f_locals.get("results"), "expectile", None) is not None:
        raise _refusal(frame, "would use the scores of the mean, and not those of the expectile", _COVARIANCE)
    if first_stages_of(problem) is not None:
        raise _refusal(frame, "would leave out the first stages", _COVARIANCE)
    if problem.sample.spec.terms and frame.f_back.f_locals.get("use_correction"):
        cause = "would not count the absorbed effects in its small-sample factor"
        raise _refusal(frame, cause, f"{_COVARIANCE} Or pass use_correction=False.")
