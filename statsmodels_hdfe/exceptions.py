"""The errors and warnings that this package raises."""

from __future__ import annotations

import difflib
import importlib
import inspect
import os
import sys
import warnings
from collections.abc import Callable, Iterable
from contextvars import ContextVar
from types import FrameType, ModuleType

from . import _progress

__all__ = [
    "CovarianceWarning",
    "DataError",
    "DataWarning",
    "DispersionWarning",
    "FormulaError",
    "FormulaWarning",
    "HDFEError",
    "HDFEWarning",
    "KeywordError",
    "NotKeptError",
    "OmittedWarning",
    "PredictionWarning",
    "SeparationWarning",
    "SizeError",
    "UndecidedSeparationWarning",
    "WeakInstrumentWarning",
]


class HDFEError(ValueError):
    """Base class of this package's errors, and the error for a bad option."""


class DataError(HDFEError):
    """The data cannot be used as given."""


class FormulaError(HDFEError):
    """A formula or a term cannot be parsed or evaluated."""


class KeywordError(HDFEError, TypeError):
    """A keyword is unknown."""


class SizeError(HDFEError):
    """The request is above a stated size limit."""


class NotKeptError(HDFEError, AttributeError):
    """The results no longer hold what was asked for, or never had it. Table packages take it for an absent one."""


class HDFEWarning(UserWarning):
    """Base class of this package's warnings."""


class DataWarning(HDFEWarning):
    """The data can be used, but looks untidy in a way that changes the fit."""


class FormulaWarning(HDFEWarning):
    """A term can be fitted, but probably not as it was meant."""


class SeparationWarning(HDFEWarning):
    """Rows are separated: no finite estimate fits them."""


class UndecidedSeparationWarning(SeparationWarning):
    """The separation check ended without a certificate or a proof."""


class OmittedWarning(HDFEWarning):
    """A collinear regressor was left out."""


class CovarianceWarning(HDFEWarning):
    """The covariance was repaired, or rests on very few clusters."""


class PredictionWarning(HDFEWarning):
    """Some rows could not be predicted."""


class WeakInstrumentWarning(HDFEWarning):
    """The instruments explain too little of the endogenous regressors for the usual inference."""


class DispersionWarning(HDFEWarning):
    """The negative binomial fit ended at the Poisson limit."""


#: Which of several models is being fitted, as the start of a message.
SUBJECT: ContextVar[str] = ContextVar("subject", default="")


def outside_level() -> int:
    """The stack level, seen from the caller, of the first frame outside this package."""
    package = os.path.dirname(__file__) + os.sep
    frame: FrameType | None = sys._getframe(1)
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    return level


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the line of the first caller outside this package."""
    _progress.erase()
    warnings.warn(SUBJECT.get() + message, category, stacklevel=outside_level())


def suggest(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the known name nearest to ``name``, or nothing."""
    names = {str(k).lower(): str(k) for k in known}
    near = difflib.get_close_matches(str(name).lower(), names, n=1, cutoff=0.5)
    return f" Did you mean {names[near[0]]!r}?" if near else ""


def check_choice(name: str, value: object, choices: Iterable[object]) -> None:
    """Raise unless ``value`` is one of ``choices``."""
    choices = list(choices)
    if not (isinstance(value, str | None) and value in choices):
        raise HDFEError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")


_CLUSTERS = (
    "Name clusters after a second bar, as in 'y ~ x | a | c', or use fit(cov_type='cluster', cov_kwds={'groups': ...})."
)
_SAMPLING_WEIGHTS = "Pass var_weights= to the model for sampling or precision weights, or freq_weights= for counts."
# What R, Stata, pyfixest and linearmodels call the arguments of a model or of its fit, and how to write them here.
_FOREIGN_TO_MODELS = {
    "cluster clusters clustervar cluster_var clusterby cluster_entity cluster_time groups": _CLUSTERS,
    "vcov vce se robust se_type cov covariance vcov_kwargs": "Use fit(cov_type=...), such as 'nonrobust', 'robust' or "
    f"'HC1'. {_CLUSTERS}",
    "ssc dof small debiased": "Use fit(cov_kwds={'small_sample': ...}), or 'use_correction' there.",
    "weights weight wt w sample_weight weights_type pweight pweights pw aweight aweights aw iweight": _SAMPLING_WEIGHTS,
    "fweight fweights fw": "Pass freq_weights= to the model.",
    "fe fixef fixed_effects effects entity_effects time_effects other_effects": "Name the effects after a bar, as in "
    "'y ~ x | a + b', or pass absorb= to the model.",
    "fixef_rm keepsingletons keep_singletons singletons": "Pass drop_singletons= to the model.",
    "fixef_tol fixef_maxiter": "Pass demeaning=Demeaning(tol=..., maxiter=...) to the model.",
    "separation_check sep": "Pass separation= to the model.",
    "iwls_tol iwls_maxiter glm_tol glm_iter maxit iterate tolerance": "Use fit(tol=..., maxiter=...).",
    "collin_tol": "Use fit(control=FitControl(collinear_tol=...)).",
    "lean store_data": "Use fit(control=FitControl(keep_data=False)).",
    "na_action na_rm dropna": "Pass missing= to the model.",
    "split fsplit by": "Use formula.api.fit_many with split=.",
    "panel panel_id": "Pass panel=(unit, time) to a model made from a formula.",
    "irr eform": "Use results.summary(eform=True).",
    "family link": "Use formula.api.glm or GLMHDFE, with family=.",
    "cov_type cov_kwds use_t maxiter tol start_params disp control": "It is an argument of fit().",
    "absorb offset exposure freq_weights var_weights subset missing separation drop_singletons demeaning": "Where a "
    "model takes it, it is an argument of the model and not of fit().",
}
# And those of what follows a fit.
_FOREIGN_TO_RESULTS = {
    "newdata new_data": "Pass new rows to predict as its first argument, and values for margins as atexog=.",
    "type": "Pass which='mean' or which='linear' to predict.",
    "se_fit interval": "Use results.get_prediction.",
    "atmeans": "Pass at='mean' to get_margeff.",
    "dydx": "Pass variables= to get_margeff.",
    "vcov vce se cluster": "Choose the covariance first, with results.get_robustcov_results(cov_type, groups=...).",
    "irr exponentiate": "Pass eform=True to summary.",
}


def _advice_on_keyword(name: str, of_model: bool) -> str:
    spelled = name.lower().replace(".", "_")
    table = _FOREIGN_TO_MODELS if of_model else _FOREIGN_TO_RESULTS
    return next((f" {advice}" for names, advice in table.items() if spelled in names.split()), "")


def check_keywords(unknown: Iterable[str], *functions: Callable[..., object]) -> None:
    """Raise for the first keyword that none of ``functions`` names, and give our spelling if it is another tool's."""
    for name in unknown:
        parameters = [p for function in functions for p in inspect.signature(function).parameters.values()]
        known = dict.fromkeys(p.name for p in parameters if p.default is not p.empty)
        of_model = functions[0].__name__ in ("__init__", "fit")
        advice = "" if name.lower() in known else _advice_on_keyword(name, of_model)
        raise KeywordError(
            f"Unknown keyword {name!r}.{advice or suggest(name, known)} The keywords are {', '.join(known)}."
        )


def counted(count: float, noun: str) -> str:
    """``count`` with its noun: "1 row", "1,200 rows"."""
    return f"{int(count):,} {noun}{'' if count == 1 else 's'}"


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.split('.')[0]}, which the extra '{extra}' installs: statsmodels_hdfe[{extra}]. "
            f'In a checkout, run: pip install ".[{extra}]"'
        ) from error
