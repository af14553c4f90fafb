"""The text of a formula, cut into its parts and parsed. No data is seen here."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import patsy
from patsy.infix_parser import ParseNode
from patsy.parse_formula import parse_formula

from .._data.size import MAX_DESIGN_SIZE, most_columns
from .._data.terms import Term, parse
from ..exceptions import FormulaError, SizeError
from ._foreign import advice_on_text

_QUOTED = re.compile(r""""(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'|`([^`]+)`""")
_FACTOR = "PYTHON_EXPR"
# The count of terms before patsy lists them is an upper bound, so it may pass the limit on columns by this much.
_SLACK = 2
_INSTRUMENTS = "Write 'y ~ x + [p ~ z] | effects | clusters' or 'y ~ x | effects | p ~ z | clusters'."


@dataclass(frozen=True)
class Parts:
    """``outcome ~ regressors + [endogenous ~ instruments] | effects | clusters``."""

    outcome: patsy.EvalFactor
    regressors: list[patsy.Term]
    effects: list[Term]
    clusters: list[Term]
    #: Warnings about operators that do nothing.
    notes: Sequence[str] = ()
    #: The factors on both sides of each ``a / b``, which nests and does not divide.
    nested: Sequence[tuple[str, str]] = ()
    #: The regressors that are instrumented, which are not among ``regressors``, and the excluded instruments.
    endogenous: Sequence[patsy.Term] = ()
    instruments: Sequence[patsy.Term] = ()

    def terms(self, constant: bool) -> list[tuple[str, ...]]:
        """The factors of each term. An absorbed constant counts, so that categories lose their first level."""
        terms = [tuple(factor.name() for factor in term.factors) for term in (*self.regressors, *self.endogenous)]
        return [(), *terms] if constant and () not in terms else terms

    def reduced_form(self) -> Parts:
        """The parts with the instruments in place of the endogenous terms."""
        return replace(self, regressors=[*self.regressors, *self.instruments], endogenous=(), instruments=())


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


def outside(text: str) -> Iterator[tuple[int, str]]:
    """The places and characters outside quotes and brackets, with the outermost brackets themselves."""
    depth, quote = 0, ""
    for place, char in enumerate(text):
        if quote or char in "'\"`":
            quote = "" if char == quote else quote or char
            continue
        depth -= char in ")]}"
        if not depth:
            yield place, char
        depth += char in "([{"


def cut(text: str, sign: str = "|") -> list[str]:
    """The text between the signs that lie outside brackets and quotes."""
    places = [-1, *(place for place, char in outside(text) if char == sign), len(text)]
    return [text[start + 1 : stop] for start, stop in itertools.pairwise(places)]


def _sides(text: str) -> tuple[str, str] | None:
    """Both sides of ``endogenous ~ instruments``, or None if the text is something else, such as a negation."""
    left, *right = cut(text, "~")
    return (left, "~".join(right)) if right and re.search(r"""[\w)\]'"`]\s*$""", left) else None


def _bracketed(text: str) -> Iterator[tuple[int, int, tuple[str, str]]]:
    """Where each outermost bracket with two sides in it starts and stops, and those sides."""
    marks = [place for place, char in outside(text) if char in "([)]"]
    for start, stop in zip(marks[::2], marks[1::2]):
        is_call = text[start] == "(" and text[:start][-1:].isalnum()
        if not is_call and (sides := _sides(text[start + 1 : stop])):
            yield start, stop + 1, sides


def _take_instruments(formula: str) -> tuple[list[str], tuple[str, str] | None]:
    """The parts of the formula without its instruments, and the text of the endogenous terms and the instruments."""
    main, *others = cut(formula)
    found = []
    for start, stop, sides in reversed(list(_bracketed(main))):
        before, after = main[:start].rstrip(), main[stop:].lstrip()
        if main[start] != "[" or not before.endswith(("~", "+")) or after[:1] not in ("", "+", "-"):
            raise FormulaError(f"{main[start:stop]!r} must be a term of its own, in square brackets. {_INSTRUMENTS}")
        main = f"{before[:-1]} {after}" if before.endswith("+") else f"{before} 1 {after}"
        found.append(sides)
    for place, part in reversed(list(enumerate(others))):
        whole = [sides for start, stop, sides in _bracketed(part) if part[start:stop] == part.strip()]
        if not (own := whole[0] if whole else _sides(part)):
            continue
        if place > 1:
            raise FormulaError(f"The instruments stand before the clusters in a formula. {_INSTRUMENTS}")
        if not place and len(others) > 1:
            raise FormulaError(
                f"{others[1].strip()!r} after the instruments could be effects or clusters. {_INSTRUMENTS} "
                "Write 0 for no effects."
            )
        del others[place]
        found.append(own)
    if len(found) > 1:
        raise FormulaError(f"{formula!r} has instruments twice. List all together, as in [p + q ~ z1 + z2].")
    return [main, *others], found[0] if found else None


def _read(text: str, max_design_size: float) -> tuple[patsy.ModelDesc, ParseNode]:
    """patsy's terms of ``left ~ right``, and the tree that they come from."""
    text = _QUOTED.sub(lambda found: f"Q({found[1]!r})" if found[1] else found[0], text)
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
    return main, tree


def _with_instruments(parts: Parts, sides: tuple[str, str], max_design_size: float) -> tuple[Parts, list[ParseNode]]:
    """The parts with the endogenous terms and the instruments of this text, and the trees of both."""
    (left, left_tree), (right, right_tree) = (_read(f"~ {' + '.join(cut(s))}", max_design_size) for s in sides)
    if patsy.INTERCEPT not in left.rhs_termlist or patsy.INTERCEPT not in right.rhs_termlist:
        raise FormulaError("Remove the intercept among the exogenous regressors, as in 'y ~ 0 + x + [p ~ z]'.")
    endogenous, instruments = ([term for term in side.rhs_termlist if term.factors] for side in (left, right))
    if not endogenous:
        raise FormulaError(f"{sides[0].strip()!r} names no endogenous regressor. {_INSTRUMENTS}")
    if not instruments:
        raise FormulaError(f"{sides[0].strip()!r} has no instruments. {_INSTRUMENTS}")
    for code in (factor.name() for term in (*endogenous, *instruments) for factor in term.factors):
        if code.startswith("offset("):
            raise FormulaError(f"{code!r} has no slope to instrument. Put it among the exogenous regressors.")
    return replace(parts, endogenous=endogenous, instruments=instruments), [left_tree, right_tree]


def split(formula: str, max_design_size: float = MAX_DESIGN_SIZE) -> Parts:
    """Cut the formula at each ``|`` outside brackets and quotes, and parse the parts."""
    if not isinstance(formula, str):
        raise FormulaError(f"The formula must be a string such as 'y ~ x | a + b'; got {type(formula).__name__}.")
    texts, sides = _take_instruments(formula)
    if len(texts) > 3 or "~" not in texts[0]:
        raise FormulaError(f"Cannot read {formula!r}. Write 'outcome ~ regressors | effects | clusters'.")
    main, tree = _read(texts[0], max_design_size)
    if len(main.lhs_termlist) != 1 or len(main.lhs_termlist[0].factors) != 1:
        raise FormulaError(f"{formula!r} must have exactly one outcome before '~'. Arithmetic goes inside I(...).")
    effects = parse(texts[1]) if len(texts) > 1 and (texts[1].strip() or len(texts) == 2 and not sides) else []
    parts = Parts(main.lhs_termlist[0].factors[0], main.rhs_termlist, effects, parse(texts[2]) if texts[2:] else [])
    parts, trees = _with_instruments(parts, sides, max_design_size) if sides else (parts, [])
    nodes = [node for own in (tree, *trees) for node in _walk(own)]
    slashes = [[_code(arg) for arg in node.args] for node in nodes if node.type == "/"]
    return replace(
        parts,
        notes=[note for note in map(_idle_operator, nodes) if note],
        nested=[(left, right) for left, right in slashes if left and right],
    )
