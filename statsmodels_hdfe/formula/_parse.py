"""The text of a formula, cut into its parts and parsed. No data is seen here."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import patsy
from patsy.infix_parser import ParseNode
from patsy.parse_formula import parse_formula

from .._data.frame import Frame
from .._data.size import MAX_DESIGN_SIZE, most_columns
from .._data.terms import Term, parse
from ..exceptions import FormulaError, SizeError
from ._factors import Factor
from ._foreign import advice_on_text

_QUOTED = re.compile(r""""(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'|`([^`]+)`""")
_FACTOR = "PYTHON_EXPR"
# The count of terms before patsy lists them is an upper bound, so it may pass the limit on columns by this much.
_SLACK = 2


@dataclass(frozen=True)
class Parts:
    """``outcome ~ regressors | effects | clusters``."""

    outcome: patsy.EvalFactor
    regressors: list[patsy.Term]
    effects: list[Term]
    clusters: list[Term]
    #: Warnings about operators that do nothing.
    notes: Sequence[str] = ()
    #: The factors on both sides of each ``a / b``, which nests and does not divide.
    nested: Sequence[tuple[str, str]] = ()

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
    for free, nodes in itertools.groupby(steps[::-1], lambda step: step.type in (_FACTOR, ":", "*", "/", "**")):
        shallow = [_shallow(step) for step in nodes]
        for step in [_balanced_sum(shallow)] if free else shallow:
            node = ParseNode("+", None, [node, step], node.origin)
    return node


def _walk(tree: ParseNode) -> Iterator[ParseNode]:
    pending = [tree]
    while pending:
        node = pending.pop()
        pending += node.args[::-1]
        yield node


def _code(node: ParseNode) -> str | None:
    """The text of a single factor."""
    return patsy.EvalFactor(node.token.extra).name() if node.type == _FACTOR else None


def _codes(tree: ParseNode) -> set[str | None]:
    return {_code(node) for node in _walk(tree) if node.type == _FACTOR}


def _most_terms(node: ParseNode) -> int:
    """An upper bound on the terms that patsy would list for this part of a formula."""
    if len(node.args) < 2:
        return int(node.type == _FACTOR) + sum(map(_most_terms, node.args))
    left, right = map(_most_terms, node.args)
    if node.type == "**":
        text = node.args[1].token.extra if node.args[1].type == "NUMBER" else ""
        count = sum(math.comb(left, k) for k in range(1, min(int(text) if text.isdigit() else 1, left, 64) + 1))
    elif node.type in (":", "*"):
        count = left * right + (left + right) * (node.type == "*")
    else:
        return left + right * (node.type != "-")
    return min(count, 2 ** len(_codes(node)))


def _idle_operator(node: ParseNode) -> str | None:
    """A warning if the operator changes nothing, because arithmetic was meant."""
    if len(node.args) != 2 or node.type not in ("**", "*", ":", "-"):
        return None
    left, right = map(_code, node.args)
    if left and node.type == "**" and node.args[1].type == "NUMBER":
        power = f"{left}**{node.args[1].token.extra}"
        return f"{power} in a formula is just {left}, since ** forms interactions. Write I({power}) for the power."
    if left and left == right and node.type != "-":
        return f"{left}{node.type}{left} in a formula is just {left}. Write I({left}**2) for its square."
    if right and node.type == "-" and right not in _codes(node.args[0]):
        return (
            f"'- {right}' removes a term from the formula, and there is no such term before it. "
            f"Write I(a - {right}) for a difference."
        )
    return None


def _cut(formula: str) -> list[str]:
    """The text between the bars that lie outside brackets and quotes."""
    parts, depth, quote, start = [], 0, "", 0
    for place, char in enumerate(formula):
        if quote or char in "'\"`":
            quote = "" if char == quote else quote or char
        else:
            depth += (char in "([{") - (char in ")]}")
        if char == "|" and not (depth or quote):
            parts.append(formula[start:place])
            start = place + 1
    return [*parts, formula[start:]]


def split(formula: str, max_design_size: float = MAX_DESIGN_SIZE) -> Parts:
    """Cut the formula at each ``|`` outside brackets and quotes, and parse the parts."""
    if not isinstance(formula, str):
        raise FormulaError(f"The formula must be a string such as 'y ~ x | a + b'; got {type(formula).__name__}.")
    parts = _cut(formula)
    if "~" in parts[0] and any(re.search(r"\w\s*~", _QUOTED.sub("_", part)) for part in parts[1:]):
        raise FormulaError(f"{formula!r} has a second '~', as for instruments. Those are not estimated.")
    if len(parts) > 3 or "~" not in parts[0]:
        raise FormulaError(f"Cannot read {formula!r}. Write 'outcome ~ regressors | effects | clusters'.")
    text = _QUOTED.sub(lambda found: f"Q({found[1]!r})" if found[1] else found[0], parts[0])
    try:
        tree = _shallow(parse_formula(text + "1" * text.rstrip().endswith("~")))
        count = _most_terms(tree)
        main = (
            patsy.ModelDesc.from_formula(tree)
            if count <= _SLACK * most_columns(max(max_design_size, MAX_DESIGN_SIZE))
            else None
        )
    except Exception as error:  # patsy lets the tokenizer's own errors through.
        raise FormulaError(f"Cannot read the formula: {error}{advice_on_text(_QUOTED.sub('_', text))}") from error
    if main is None:
        raise SizeError(
            f"The formula makes up to {count - 1:,} terms. Join regressors by + and not by *, limit the order of "
            "interactions as in (a + b + c)**2, or raise max_design_size."
        )
    if len(main.lhs_termlist) != 1 or len(main.lhs_termlist[0].factors) != 1:
        raise FormulaError(f"{formula!r} must have exactly one outcome before '~'. Arithmetic goes inside I(...).")
    effects = parse(parts[1]) if len(parts) > 1 and (parts[1].strip() or len(parts) == 2) else []
    slashes = [[_code(arg) for arg in node.args] for node in _walk(tree) if node.type == "/"]
    return Parts(
        main.lhs_termlist[0].factors[0],
        main.rhs_termlist,
        effects,
        parse(parts[2]) if parts[2:] else [],
        notes=[note for note in map(_idle_operator, _walk(tree)) if note],
        nested=[(left, right) for left, right in slashes if left and right],
    )
