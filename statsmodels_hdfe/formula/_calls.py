"""Calls of the names that only formulas know, such as ``i`` and ``l``: finding them and reading their arguments."""

from __future__ import annotations

import ast
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import Any

import patsy

from ..exceptions import FormulaError
from ._foreign import advice_on_argument, advice_on_constant, advice_on_function
from ._names import KNOWN, names_in


def is_ours(name: str, env: patsy.EvalEnvironment) -> bool:
    """Whether a call of this name is the formula's own. The caller's function wins, but no other object does."""
    return not callable(env.namespace.get(name))


def name_called(node: ast.AST, names: Collection[str], env: patsy.EvalEnvironment) -> str | None:
    """Which of the formula's own ``names`` the node calls, if any."""
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.func.id in names:
        return node.func.id if is_ours(node.func.id, env) else None
    return None


def outermost(tree: ast.AST, names: Collection[str], env: patsy.EvalEnvironment) -> Iterator[ast.Call]:
    """The calls of these names that lie in no other such call."""
    if isinstance(tree, ast.Call) and name_called(tree, names, env):
        yield tree
    else:
        for child in ast.iter_child_nodes(tree):
            yield from outermost(child, names, env)


def text_of(code: str, node: ast.expr) -> str:
    """A part of a factor as it was typed."""
    return ast.get_source_segment(code, node) or ""


def replaced(code: str, changes: Iterable[tuple[ast.expr, str]]) -> str:
    """A factor's text with other text for some nodes. Editing the text keeps the brackets that the user wrote."""
    text = code.encode()
    for node, new in sorted(changes, key=lambda change: -change[0].col_offset):
        text = text[: node.col_offset] + new.encode() + text[node.end_col_offset :]
    return text.decode()


def arguments(code: str, call: ast.Call, parameters: Sequence[str], usage: str) -> dict[str, ast.expr]:
    """A call's arguments by parameter. The first is required."""
    given = dict(zip(parameters, call.args))
    for keyword in call.keywords:
        if keyword.arg is None or keyword.arg not in parameters or keyword.arg in given:
            problem = "twice" if keyword.arg in given else "which it does not take"
            advice = advice_on_argument(keyword.arg or "") or f"Write {usage}."
            raise FormulaError(f"{text_of(code, call)!r} is given {keyword.arg or '**'}=, {problem}. {advice}")
        given[keyword.arg] = keyword.value
    starred = any(isinstance(argument, ast.Starred) for argument in call.args)
    if starred or len(call.args) > len(parameters) or parameters[0] not in given:
        raise FormulaError(f"Cannot read the arguments of {text_of(code, call)!r}. Write {usage}.")
    return given


def constant(code: str, node: ast.expr, env: patsy.EvalEnvironment) -> Any:
    """The value of an argument that is no column. It may name the caller's objects."""
    own = {name: env.namespace[name] for name in names_in(node) if name in env.namespace}
    try:
        return eval(ast.unparse(node), KNOWN | own)
    except Exception as error:
        name = getattr(error, "name", None) if isinstance(error, NameError) else None
        advice = name and (advice_on_constant(name) or name == "c" and advice_on_function(name))
        raise FormulaError(
            f"Cannot evaluate {text_of(code, node)!r} in {code!r}: {error}. "
            + (advice or "It takes values or your own variables, and no column; text goes in quotes.")
        ) from error
