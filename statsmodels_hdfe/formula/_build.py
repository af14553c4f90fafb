"""From the text of a formula and a frame to a model's variables."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import patsy

from .._data.frame import Frame, to_frame
from .._data.labels import Labels
from .._data.terms import Term, parse
from .._data.variables import Specification, Variables, explain_empty, threads_for
from .._typing import Array
from ..exceptions import DataError, FormulaError, HDFEError, outside_level
from ..settings import check_positive
from ._encoder import MAX_DESIGN_SIZE, FormulaEncoder, check_size
from ._factors import Factor


@dataclass(frozen=True)
class Parts:
    """``outcome ~ regressors | effects | clusters``."""

    outcome: patsy.EvalFactor
    regressors: list[patsy.Term]
    effects: list[Term]
    clusters: list[Term]

    def terms(self, constant: bool) -> list[tuple[str, ...]]:
        """The factors of each term. An absorbed constant counts, so that categories lose their first level."""
        terms = [tuple(factor.name() for factor in term.factors) for term in self.regressors]
        return [(), *terms] if constant and () not in terms else terms

    def factors(self, frame: Frame, env: patsy.EvalEnvironment) -> dict[str, Factor]:
        """The regressors' factors by their text."""
        distinct = {factor.name(): factor for term in self.regressors for factor in term.factors}
        return {code: Factor(factor, frame, env) for code, factor in distinct.items()}


def split(formula: str) -> Parts:
    """Cut the formula at each ``|`` outside brackets and quotes, and parse the parts."""
    if not isinstance(formula, str):
        raise FormulaError(f"The formula must be a string such as 'y ~ x | a + b'; got {type(formula).__name__}.")
    parts, depth, quote = [""], 0, ""
    for char in formula:
        if quote or char in "'\"`":
            quote = "" if char == quote else quote or char
        else:
            depth += (char in "([{") - (char in ")]}")
        if char == "|" and not (depth or quote):
            parts.append("")
        else:
            parts[-1] += char
    if len(parts) > 3 or "~" not in parts[0]:
        raise FormulaError(f"Cannot read {formula!r}. Write 'outcome ~ regressors | effects | clusters'.")
    try:
        main = patsy.ModelDesc.from_formula(parts[0] + "1" * parts[0].rstrip().endswith("~"))
    except Exception as error:  # patsy lets the tokenizer's own errors through.
        raise FormulaError(f"Cannot read the formula: {error}") from error
    if len(main.lhs_termlist) != 1 or len(main.lhs_termlist[0].factors) != 1:
        raise FormulaError(f"{formula!r} must have exactly one outcome before '~'.")
    effects = parse(parts[1]) if len(parts) > 1 and (parts[1].strip() or len(parts) == 2) else []
    return Parts(main.lhs_termlist[0].factors[0], main.rhs_termlist, effects, parse(parts[2]) if parts[2:] else [])


def environment(eval_env: Any) -> patsy.EvalEnvironment:
    """The namespace of the caller, of a frame so many above it, or the one given. -1 is empty."""
    if isinstance(eval_env, patsy.EvalEnvironment):
        return eval_env
    if isinstance(eval_env, dict) or eval_env == -1:
        return patsy.EvalEnvironment([eval_env if eval_env != -1 else {}])
    if not isinstance(eval_env, int) or eval_env < 0:
        raise HDFEError(f"eval_env must be a depth, a dict or a patsy EvalEnvironment; got {eval_env!r}.")
    frame = sys._getframe(outside_level() - 1 + eval_env)
    return patsy.EvalEnvironment([frame.f_locals, frame.f_globals])


def evaluate(factor: Factor, frame: Frame, categorical: bool | None = None) -> tuple[Array | Labels, Any]:
    """Evaluate a factor for a fit, and note its shape."""
    result, box = factor.evaluate(frame, categorical)
    factor.check_rowwise(frame, result)
    factor.width = 1 if isinstance(result, Labels) else len(result)
    return result, box


def outcome(factor: Factor, frame: Frame) -> Array:
    """The outcome; Booleans count as 0 and 1."""
    result = evaluate(factor, frame, False)[0]
    if isinstance(result, Labels) or len(result) != 1:
        raise FormulaError(f"The outcome {factor.code!r} must be one numeric column.")
    return result[0]


def encoder_for(
    parts: Parts,
    spec: Specification,
    factors: dict[str, Factor],
    contrasts: dict[str, Any],
    rows: int,
    limit: float,
    drop_cols: Any,
) -> FormulaEncoder:
    """The encoder, once the factors know their levels."""
    check_positive("max_design_size", min(limit, 1e300) if isinstance(limit, float) else limit)
    constant = any(term.intercept for term in spec.terms)
    check_size(parts.terms(constant), factors, rows, limit)
    encoder = FormulaEncoder(parts.terms(constant), factors, contrasts)
    dropped = [drop_cols] if isinstance(drop_cols, str) else [] if drop_cols is None else drop_cols
    encoder.drop(dict.fromkeys([*["Intercept"] * constant, *dropped]))
    return encoder


def from_formula(
    formula: str,
    data: Any,
    subset: Any,
    drop_cols: Sequence[str] | None,
    absorb: Any,
    extras: dict[str, Any],
    eval_env: Any = 0,
    max_design_size: float = MAX_DESIGN_SIZE,
    demeaning: Any = None,
) -> Variables:
    """The variables that a formula names."""
    parts, frame, env = split(formula), Frame(to_frame(data), subset=subset), environment(eval_env)
    left, factors = Factor(parts.outcome, frame, env), parts.factors(frame, env)
    spec = Specification(left.inputs[0] if left.bare else left.code, [], formula=formula, clusters=parts.clusters)
    variables = Variables(spec, frame, threads=threads_for(len(frame), demeaning))
    variables.add_effects(absorb, parts.effects)
    variables.add_extras(extras)
    for name in (name for term in parts.clusters for name in term.parts):
        frame.column(name)

    complete = np.ones(len(frame), bool)
    if any(not factor.bare and factor.plan()["transforms"] for factor in (left, *factors.values())):
        for _, mask in variables.gaps():
            complete &= ~mask
        for factor in (left, *factors.values()):
            complete &= ~factor.absent(frame)
        for factor in (left, *factors.values()):
            factor.learn(frame, complete)
    variables.y = outcome(left, frame)
    evaluated = {code: evaluate(factor, frame) for code, factor in factors.items()}
    values, contrasts = {code: value for code, (value, _) in evaluated.items()}, {}
    if any(isinstance(value, Labels) for value in values.values()):
        variables.stand_in(values)
        for _, mask in variables.gaps():
            complete &= ~mask
        if not complete.any():
            raise DataError(explain_empty(variables))
    for code, (value, box) in evaluated.items():
        if isinstance(value, Labels):
            factors[code].choose_levels(value, box, complete)
            contrasts[code] = getattr(box, "contrast", None)

    encoder = encoder_for(parts, spec, factors, contrasts, len(frame), max_design_size, drop_cols)
    spec.encoder, spec.names = encoder, encoder.names
    variables.x = list(encoder.assemble(values, len(frame), range(len(encoder.names))).values())
    if not (variables.x or variables.codes):
        raise FormulaError(f"{formula!r} has neither regressors nor effects. Add one, or an intercept.")
    return variables
