"""From a parsed formula to its factors, with lists of lags spread out and each ``i(...)`` taken apart."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace

import patsy

from .._data.frame import Frame
from ..exceptions import FormulaError
from ._factors import Factor
from ._indicators import read_request
from ._instruments import check_named_once
from ._lags import spread
from ._parse import Parts


def _spread_terms(terms: Sequence[patsy.Term], env: patsy.EvalEnvironment) -> list[patsy.Term]:
    """A term for each combination of the lags in its factors' lists."""
    spread_out = []
    for term in terms:
        choices = [spread(factor.name(), env) for factor in term.factors]
        if choices == [[factor.name()] for factor in term.factors]:
            spread_out.append(term)
            continue
        if any(len(codes) > 1 and codes[0].startswith("offset(") for codes in choices):
            raise FormulaError(f"The offset {term.name()!r} must be one column. Take one lag.")
        spread_out += [patsy.Term(map(patsy.EvalFactor, codes)) for codes in itertools.product(*choices)]
    return list(dict.fromkeys(spread_out))


def _no_lags(code: str) -> str:
    return code


def read_terms(
    parts: Parts, frame: Frame, env: patsy.EvalEnvironment, lagged: Callable[[str], str] = _no_lags
) -> tuple[Parts, Factor, dict[str, Factor]]:
    """The parts with single lags, the outcome, and the other factors by their text.

    ``lagged`` puts derived columns in place of the lags in a factor's code.
    """

    def factor(code: str, text: str, categorical: bool | None = None) -> Factor:
        made = Factor(code, frame, env, lagged(text))
        made.categorical = categorical
        return made

    outcome, *more = spread(parts.outcome.name(), env)
    if more:
        raise FormulaError(
            f"The outcome {parts.outcome.name()!r} must be one column. For a model of each, pass smh.fit_many the "
            f"outcome sw({outcome}, {more[0]})."
        )
    left, factors = factor(outcome, outcome), {}
    regressors, endogenous, instruments = (
        _spread_terms(terms, env) for terms in (parts.regressors, parts.endogenous, parts.instruments)
    )
    parts = replace(parts, regressors=regressors, endogenous=endogenous, instruments=instruments)
    check_named_once(parts)
    for code in dict.fromkeys(own.name() for term in (*regressors, *endogenous, *instruments) for own in term.factors):
        request = read_request(code, frame, env)
        factors[code] = factor(code, code) if request is None else factor(code, request.factor, categorical=True)
        factors[code].request = request
        if request is not None and request.variable is not None:
            factors[request.variable_code] = factor(request.variable_code, request.variable, categorical=False)
    return parts, left, factors
