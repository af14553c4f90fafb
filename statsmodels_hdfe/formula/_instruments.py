"""The first stages of a formula with instruments: which columns are endogenous, and which are instruments."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TypeAlias

import patsy

from ..exceptions import FormulaError
from ._encoder import FormulaEncoder
from ._factors import Factor
from ._parse import Parts

#: Some terms of an encoder, by name.
Chosen: TypeAlias = tuple[FormulaEncoder, Sequence[str]]


def check_named_once(parts: Parts) -> None:
    """Raise if an endogenous term or an instrument has a second role."""
    given = {"the outcome": [patsy.Term([parts.outcome])], "an exogenous regressor": parts.regressors}
    new = {"endogenous": parts.endogenous, "an instrument": parts.instruments}
    for (first, terms), (second, others) in itertools.combinations((given | new).items(), 2):
        for term in (term for term in others if term in terms and second in new):
            remark = " Exogenous regressors are their own instruments." * (terms is parts.regressors)
            raise FormulaError(f"{term.name()!r} is both {first} and {second}. Name it once.{remark}")


def _inputs(term: patsy.Term, factors: Mapping[str, Factor]) -> set[object]:
    """What a term is a function of, row by row. A factor that looks at other rows, as a shift does, is its own."""
    own = [factors[factor.name()] for factor in term.factors]
    own += [factors[f.request.variable_code] for f in own if f.request is not None and f.request.variable is not None]
    return {name for f in own for name in (f.inputs if f.inputs and f.rowwise else [(f.code,)])}


def check_exogenous(parts: Parts, outcome: Factor, factors: Mapping[str, Factor]) -> None:
    """Raise if a term that is taken for exogenous, such as ``p:x`` or ``I(p**2)``, holds an endogenous one."""
    for role, terms in (("exogenous regressor", parts.regressors), ("instrument", parts.instruments)):
        for term, endogenous in itertools.product(terms, parts.endogenous):
            if _inputs(endogenous, factors) <= _inputs(term, factors):
                raise FormulaError(
                    f"{endogenous.name()!r} is endogenous, and the {role} {term.name()!r} is a function of it. Leave "
                    "that out, or list it among the endogenous terms, with an instrument of its own."
                )
    for term in parts.instruments if outcome.inputs and outcome.rowwise else ():
        if set(outcome.inputs) <= _inputs(term, factors):
            raise FormulaError(f"The instrument {term.name()!r} is a function of the outcome. Leave it out.")


def _joined(*chosen: Chosen) -> FormulaEncoder:
    """The encoder of these terms, in this order, with only the factors that they use."""
    joined = replace(chosen[0][0], names=[], spans={}, products=[], indicators={})
    for encoder, terms in chosen:
        for term in terms:
            span, first = encoder.spans[term], len(joined.names)
            joined.spans[term] = range(first, first + len(span))
            joined.names += [encoder.names[j] for j in span]
            joined.products += [encoder.products[j] for j in span]
            if term in encoder.indicators:
                joined.indicators[term] = encoder.indicators[term]
    used = {code for product in joined.products for code, _ in product}
    return replace(
        joined,
        factors={code: factor for code, factor in joined.factors.items() if code in used},
        bases={code: base for code, base in joined.bases.items() if code in used},
    )


def _with_columns(terms: Iterable[patsy.Term], encoder: FormulaEncoder, role: str) -> list[str]:
    names = [term.name() for term in terms]
    for name in (name for name in names if not encoder.spans.get(name)):
        raise FormulaError(f"The {role} {name!r} has no column: it has one level, or is dropped. Leave it out.")
    return names


def stage_encoders(
    parts: Parts, structural: FormulaEncoder, reduced: FormulaEncoder
) -> tuple[FormulaEncoder, FormulaEncoder, FormulaEncoder]:
    """The encoders of the model's regressors, of the first stages' regressors, and of the instruments alone.

    ``structural`` has coded the endogenous terms beside the exogenous ones, and ``reduced`` the instruments, so that a
    category loses a level just where a regressor would. In what is returned, the exogenous columns come first.
    """
    endogenous = _with_columns(parts.endogenous, structural, "endogenous term")
    instruments = reduced, _with_columns(parts.instruments, reduced, "instrument")
    exogenous = structural, [term for term in structural.spans if term not in endogenous]
    first = replace(_joined(exogenous, instruments), offsets=())
    return _joined(exogenous, (structural, endogenous)), first, _joined(instruments)
