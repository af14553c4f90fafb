"""From the text of a formula and a frame to a model's variables."""

from __future__ import annotations

import itertools
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import patsy
from patsy.infix_parser import ParseNode
from patsy.parse_formula import parse_formula

from .._data.frame import Frame, to_frame
from .._data.labels import Labels
from .._data.size import MAX_DESIGN_SIZE, DesignSize
from .._data.specification import Specification
from .._data.terms import Term, parse
from .._data.variables import Variables, explain_empty, threads_for
from .._solver.regressors import SPARSE_FROM, Column, SparseColumn
from .._typing import Array
from ..exceptions import DataError, FormulaError, HDFEError, outside_level
from ..settings import check_positive
from ._encoder import FormulaEncoder, check_size, widest_codings
from ._factors import Factor
from ._products import Value, is_sparse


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


def _balanced_sum(nodes: Sequence[ParseNode]) -> ParseNode:
    if len(nodes) == 1:
        return nodes[0]
    halves = [_balanced_sum(nodes[: len(nodes) // 2]), _balanced_sum(nodes[len(nodes) // 2 :])]
    return ParseNode("+", None, halves, nodes[0].origin)


def _shallow(node: ParseNode) -> ParseNode:
    """The same formula with long sums as balanced trees. patsy recurses once for each term of a plain sum."""
    steps = []
    while node.type == "+" and len(node.args) == 2:
        steps.append(node.args[1])
        node = node.args[0]
    node = ParseNode(node.type, node.token, [_shallow(arg) for arg in node.args], node.origin)
    # What adds or removes the intercept depends on its place, and stays there.
    for free, nodes in itertools.groupby(steps[::-1], lambda step: step.type in ("PYTHON_EXPR", ":", "*", "/", "**")):
        shallow = [_shallow(step) for step in nodes]
        for step in [_balanced_sum(shallow)] if free else shallow:
            node = ParseNode("+", None, [node, step], node.origin)
    return node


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
        tree = parse_formula(parts[0] + "1" * parts[0].rstrip().endswith("~"))
        main = patsy.ModelDesc.from_formula(_shallow(tree))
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


def evaluate(
    factor: Factor, frame: Frame, categorical: bool | None = None, compress: bool = False
) -> tuple[Value, Any]:
    """Evaluate a factor for a fit, and note its shape."""
    result, box = factor.evaluate(frame, categorical, compress)
    factor.check_rowwise(frame, result)
    factor.width = len(result) if isinstance(result, np.ndarray) else 1
    return result, box


def outcome(factor: Factor, frame: Frame) -> Array:
    """The outcome; Booleans count as 0 and 1."""
    result = evaluate(factor, frame, False)[0]
    if not isinstance(result, np.ndarray) or len(result) != 1:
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
    widths = widest_codings(parts.terms(constant), factors)
    check_size(DesignSize(rows, sum(widths.values())), widths, limit)
    encoder = FormulaEncoder.of(parts.terms(constant), factors, contrasts)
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


def _regressors(
    encoder: FormulaEncoder, values: Mapping[str, Value], variables: Variables, limit: float
) -> list[Column]:
    """Build the columns, and stop as soon as their nonzeros pass the limit."""
    size = planned_size(encoder, values, len(variables.frame), variables.effect_sizes(), limit)
    columns, widths = [], {term: len(span) for term, span in encoder.spans.items()}
    for column in encoder.assemble(values, size.rows, range(size.columns)):
        if isinstance(column, SparseColumn):
            size = replace(size, nonzeros=size.nonzeros + len(column.rows))
            check_size(size, widths, limit)
        columns.append(column)
    return columns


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
    evaluated = {
        code: evaluate(factor, frame, compress=len(factors) >= SPARSE_FROM) for code, factor in factors.items()
    }
    values, contrasts = {code: value for code, (value, _) in evaluated.items()}, {}
    if any(isinstance(value, Labels) or factors[code].levels is not None for code, value in values.items()):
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
    variables.x = _regressors(encoder, values, variables, max_design_size)
    if not (variables.x or variables.codes):
        raise FormulaError(f"{formula!r} has neither regressors nor effects. Add one, or an intercept.")
    return variables
