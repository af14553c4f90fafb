"""From the text of a formula and a frame to a model's variables."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import patsy

from .._arguments import PanelNames
from .._data.columns import stored_values
from .._data.complete import explain_empty
from .._data.frame import Frame
from .._data.labels import Labels
from .._data.size import MAX_DESIGN_SIZE, DesignSize, check_limit
from .._data.specification import Specification
from .._data.variables import Instruments, Variables, threads_for
from .._solver.regressors import SPARSE_FROM, Column, SparseColumn
from .._typing import Array
from ..exceptions import DataError, DataWarning, FormulaError, FormulaWarning, HDFEError, counted, outside_level, warn
from ..settings import Demeaning
from ._controls import review_controls
from ._encoder import FormulaEncoder, check_size, widest_codings
from ._factors import Coding, Evaluated, Factor, missing_rows
from ._indicators import Choice
from ._input import Input
from ._instruments import check_exogenous, stage_encoders
from ._lags import LagReader
from ._parse import Parts, split
from ._products import Value, is_sparse
from ._review import Design, review_levels, review_rows
from ._steps import refuse_steps
from ._terms import read_terms


def environment(eval_env: int | dict[str, Any] | patsy.EvalEnvironment) -> patsy.EvalEnvironment:
    """The namespace of the caller, of a frame so many above it, or the one given. -1 is empty."""
    if isinstance(eval_env, patsy.EvalEnvironment):
        return eval_env
    if isinstance(eval_env, dict) or eval_env == -1:
        return patsy.EvalEnvironment([eval_env if eval_env != -1 else {}])
    if not isinstance(eval_env, int) or eval_env < 0:
        raise HDFEError(f"eval_env must be a depth, a dict or a patsy EvalEnvironment; got {eval_env!r}.")
    frame = sys._getframe(outside_level() - 1 + eval_env)
    return patsy.EvalEnvironment([frame.f_locals, frame.f_globals])


def announce(messages: Iterable[str], category: type[Warning]) -> None:
    """Warn once with each distinct message."""
    for message in dict.fromkeys(messages):
        warn(message, category)


def one_column(factor: Factor, found: Evaluated, role: str = "outcome") -> Array:
    """The values of an outcome or an offset."""
    if not isinstance(found.value, np.ndarray) or len(found.value) != 1:
        raise FormulaError(f"The {role} {factor.code!r} must be one numeric column.")
    return found.value[0]


def encoder_for(
    terms: list[tuple[str, ...]],
    constant: bool,
    factors: dict[str, Factor],
    codings: Mapping[str, Coding | None],
    rows: int,
    limit: float,
    drop_cols: str | Sequence[str] | None,
) -> FormulaEncoder:
    """The encoder, once the factors know their levels. ``constant`` says whether the effects absorb the intercept."""
    check_limit(limit)
    choices = {}
    for code, factor in factors.items():
        if factor.request is not None:
            if getattr(codings.get(code), "contrast", None) is not None:
                raise FormulaError(f"{code!r} makes dummies, and takes no contrast. Use ref=, or C(...) alone.")
            choices[code] = Choice.of(factor.request, factor.levels)
            factor.levels = choices[code].originals
    widths = widest_codings(terms, factors, choices)
    check_size(DesignSize(rows, sum(widths.values())), widths, limit)
    encoder = FormulaEncoder.of(terms, factors, codings, choices)
    dropped = [drop_cols] if isinstance(drop_cols, str) else [] if drop_cols is None else drop_cols
    encoder.drop(dict.fromkeys([*["Intercept"] * constant, *dropped]))
    return encoder


def planned_size(
    encoder: FormulaEncoder, values: Mapping[str, Value], rows: int, levels: Sequence[int], limit: float
) -> DesignSize:
    """The size of the design but for its nonzeros, which is refused before any column is built."""
    thin, columns = sum(is_sparse(product, values) for product in encoder.products), len(encoder.names)
    size = DesignSize(rows, columns, dense=columns - thin, sparse=thin, levels=levels)
    check_size(size, {term: len(span) for term, span in encoder.spans.items()}, limit)
    return size


def _columns(encoder: FormulaEncoder, values: Mapping[str, Value], variables: Variables, limit: float) -> list[Column]:
    """Build the regressors, and stop as soon as their nonzeros pass the limit."""
    size = planned_size(encoder, values, len(variables.frame), variables.effect_sizes(), limit)
    columns, widths = [], {term: len(span) for term, span in encoder.spans.items()}
    for column in encoder.assemble({code: values[code] for code in encoder.factors}, size.rows, range(size.columns)):
        if isinstance(column, SparseColumn):
            size = replace(size, nonzeros=size.nonzeros + len(column.rows))
            check_size(size, widths, limit)
        columns.append(column)
    return columns


def _take_offsets(parts: Parts, factors: dict[str, Factor], extras: Mapping[str, Any]) -> tuple[Parts, list[Factor]]:
    """Take the terms ``offset(...)`` out of the regressors."""
    offsets = {code: factors.pop(code) for code in [code for code, factor in factors.items() if factor.is_offset()]}
    kept = [term for term in parts.regressors if not any(factor.name() in offsets for factor in term.factors)]
    for code in offsets:
        if any(len(term.factors) > 1 for term in parts.regressors if term not in kept):
            raise FormulaError(f"{code!r} cannot be part of an interaction. Multiply inside its brackets.")
        if "offset" not in extras:
            raise FormulaError(f"This model takes no offset, so {code!r} cannot be used.")
        if extras["offset"] is not None:
            raise FormulaError(f"The formula has {code!r}, and offset= is given too. Add them up in one of the two.")
    return replace(parts, regressors=kept), list(offsets.values())


def _complete(variables: Variables) -> Array:
    """The rows on which nothing is missing of what has been read so far."""
    complete = np.ones(len(variables.frame), bool)
    for _, mask in variables.gaps():
        complete &= ~mask
    return complete


def _learn(factors: Sequence[Factor], variables: Variables) -> Array | None:
    """Fix what the factors take from the data as a whole. Returns the rows that transforms saw, if there are any."""
    frame = variables.frame
    for factor in factors:
        factor.freeze(frame)
    learners = [factor for factor in factors if not factor.bare and factor.expression.learns()]
    if not learners:
        return None
    complete = _complete(variables)
    for factor in factors:
        complete &= ~factor.absent(frame)
    for factor in learners:
        factor.expression.learn(frame, complete)
    return complete


def _evaluate(factor: Factor, frame: Frame, seen: Array | None, categorical: bool | None, compress: bool) -> Evaluated:
    try:
        found = factor.evaluate(frame, categorical, compress)
    except FormulaError:
        if seen is None or not factor.expression.transforms:
            raise
        # A spline refuses values beyond the rows that it has seen, which only rows that are dropped anyway can have.
        found = factor.evaluate(frame, categorical, compress, skip=~seen)
    factor.settle(frame, found)
    return found


def _lost_rows(variables: Variables, found: Mapping[str, Evaluated], terms: Sequence[tuple[str, ...]]) -> Iterable[str]:
    """Warnings about rows that only a transform has made missing."""
    for code, evaluated in found.items():
        if len(evaluated.undefined):
            counts = _complete(variables)
            for other in found.values():  # Rows that are missing in the data as well would go anyway.
                counts[np.setdiff1d(missing_rows(other.value), other.undefined, assume_unique=True)] = False
            yield from review_rows(code, int(counts[evaluated.undefined].sum()))
    for code in dict.fromkeys(code for term in terms if len(term) > 1 for code in term):
        value = found[code].value
        infinite = 0 if isinstance(value, Labels) else np.isinf(stored_values(value)).sum()
        if infinite:
            yield (
                f"{code!r} is infinite in {counted(infinite, 'row')}, as log(0) is. Where an interaction multiplies "
                "that by zero, the row counts as missing. Transform it otherwise, or leave them out by subset=."
            )


def _read_factors(
    left: Factor, offsets: Sequence[Factor], factors: Mapping[str, Factor], parts: Parts, variables: Variables
) -> dict[str, Evaluated]:
    """Evaluate every factor. The outcome and the offsets go into ``variables``, and the others are returned."""
    frame, every = variables.frame, [left, *offsets, *factors.values()]
    seen = _learn(every, variables)
    fixed = {factor.code: _evaluate(factor, frame, seen, False, False) for factor in (left, *offsets)}
    found = {code: _evaluate(f, frame, seen, None, len(factors) >= SPARSE_FROM) for code, f in factors.items()}
    evaluated = fixed | found
    announce([*parts.notes, *(note for f in every for note in (*f.notes, *evaluated[f.code].notes))], FormulaWarning)
    terms = parts.terms(False)
    # l(y, 0) is the outcome too, under another name.
    copies = [code for code, f in factors.items() if f.bare and left.bare and f.inputs == left.inputs and not f.request]
    if any((code,) in terms for code in (left.code, *copies)):
        warn(f"The outcome {left.code!r} is among the regressors too. Leave it out there.", FormulaWarning)
    slopes = [(code, f.request.variable_code) for code, f in factors.items() if f.request and f.request.variable]
    announce(_lost_rows(variables, evaluated, [*terms, *parts.reduced_form().terms(False), *slopes]), DataWarning)
    variables.y = one_column(left, fixed[left.code])
    if offsets:
        variables.spec.extras["offset"] = " + ".join(factor.code for factor in offsets)
        variables.extras["offset"] = np.sum([one_column(f, fixed[f.code], "offset") for f in offsets], axis=0)
    return found


def _choose_levels(factors: Mapping[str, Factor], found: Mapping[str, Evaluated], variables: Variables) -> None:
    """Give each categorical factor the levels that occur on complete rows."""
    if not any(isinstance(own.value, Labels) or factors[code].levels is not None for code, own in found.items()):
        return
    variables.stand_in({code: own.value for code, own in found.items()})
    complete = _complete(variables)
    if not complete.any():
        raise DataError(explain_empty(variables))
    for code, own in found.items():
        if isinstance(own.value, Labels):
            factors[code].choose_levels(own.value, own.coding, complete)
            announce(review_levels(factors[code], own.coding), DataWarning)


def from_formula(
    formula: str,
    data: Any,
    subset: Any,
    drop_cols: Sequence[str] | None,
    absorb: Any,
    extras: dict[str, Any],
    eval_env: int | dict[str, Any] | patsy.EvalEnvironment = 0,
    max_design_size: float = MAX_DESIGN_SIZE,
    demeaning: Demeaning | None = None,
    panel: PanelNames | None = None,
) -> Variables:
    """The variables that a formula names. ``extras`` has a key for each offset or weight that the model takes.

    ``data`` may be an ``Input`` that several models share, which has the subset and the panel already.
    """
    check_limit(max_design_size)
    env = environment(eval_env)
    refuse_steps(formula, env)
    parts = split(formula, max_design_size)
    given = data.for_another_model() if isinstance(data, Input) else Input.of(data, subset, panel)
    frame, reader = given.frame, LagReader(given.frame, given.whole, given.panel, env)
    parts, left, factors = read_terms(parts, frame, env, reader.rewrite)
    announce(reader.notes(), FormulaWarning)
    announce(reader.review(), DataWarning)
    parts, offsets = _take_offsets(parts, factors, extras)
    outcome = left.inputs[0] if left.bare and left.text is None else left.code
    spec = Specification(outcome, [], formula=formula, clusters=parts.clusters)
    variables = Variables(spec, frame, threads=threads_for(len(frame), demeaning))
    variables.add_effects(absorb, parts.effects)
    variables.add_extras(extras)
    for name in (name for term in parts.clusters for name in term.parts):
        frame.column(name)

    found = _read_factors(left, offsets, factors, parts, variables)
    _choose_levels(factors, found, variables)
    announce(review_controls(variables, factors.values(), reader.lags), DataWarning)

    values = {code: own.value for code, own in found.items()}
    codings = {code: own.coding for code, own in found.items()}
    constant = any(term.intercept for term in spec.terms)
    terms = parts.terms(constant)
    encoder = coded = encoder_for(terms, constant, factors, codings, len(frame), max_design_size, drop_cols)
    encoder.offsets, encoder.lags = offsets, reader.lags
    numbers = {code: factor for code, factor in factors.items() if factor.levels is None}
    rounding = {code: f.rounding(frame) + reader.rounding(f) for code, f in numbers.items()}
    if parts.endogenous:
        check_exogenous(parts, left, factors)
        reduced = parts.reduced_form().terms(constant), constant, factors, codings, len(frame), max_design_size, None
        encoder, first, excluded = stage_encoders(parts, coded, encoder_for(*reduced))
        count = sum(len(encoder.spans[term.name()]) for term in parts.endogenous)
        columns = _columns(excluded, values, variables, max_design_size)
        variables.instruments = Instruments(count, excluded.names, columns, excluded.rounding(rounding), first)
    spec.encoder, spec.names, spec.rounding = encoder, encoder.names, encoder.rounding(rounding)
    variables.check_first_stages(max_design_size)
    variables.x = _columns(encoder, values, variables, max_design_size)
    if not (variables.x or variables.codes):
        raise FormulaError(f"{formula!r} has neither regressors nor effects. Add one, or an intercept.")
    announce(Design(coded, terms, codings, values, variables.codes).review(parts.nested), FormulaWarning)
    thin = {f.inputs[0]: own for code, f in factors.items() if f.bare and isinstance(own := values[code], SparseColumn)}
    frame.detach((name for factor in factors.values() for name in factor.inputs), thin)
    return variables
