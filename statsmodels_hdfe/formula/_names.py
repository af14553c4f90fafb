"""What each name in a factor stands for: a column, an object of the caller's, or a function that formulas know."""

from __future__ import annotations

import ast
import builtins
import contextlib
import math
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
import patsy
import patsy.builtins

from .._data.frame import Frame
from ..exceptions import FormulaError, counted, suggest
from ._foreign import advice_on_constant, advice_on_function, advice_on_prefix, advice_on_text


def offset(values: Any) -> Any:
    """Marks a term whose coefficient is 1. The term is taken out of the regressors before it is evaluated."""
    return values


_NUMPY = ("log", "log2", "log10", "log1p", "exp", "expm1", "sqrt", "floor", "ceil", "sign", "sin", "cos", "tanh")
#: The names that need no import. The caller's own functions come first.
KNOWN: dict[str, Any] = {
    **{name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__},
    **{name: getattr(np, name) for name in _NUMPY},
    **{"np": np, "ln": np.log, "asinh": np.arcsinh, "factor": patsy.builtins.C, "offset": offset},
}

_QUOTED_COLUMN = re.compile(r"""\bQ\(("(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')\)""")


def without_quoted(code: str) -> str:
    """The code without the names in ``Q("...")``, which may look like calls, as that of the lag ``l(x)`` does."""
    return _QUOTED_COLUMN.sub("Q()", code)


def read(code: str) -> ast.expr:
    """The syntax tree of a factor."""
    try:
        return ast.parse(code, mode="eval").body
    except SyntaxError as error:
        raise FormulaError(f"Cannot read {code!r} in the formula: {error.msg}.{advice_on_text(code)}") from error


def called(node: ast.AST) -> str | None:
    """The name of the function or method that a node calls."""
    if not isinstance(node, ast.Call):
        return None
    return node.func.id if isinstance(node.func, ast.Name) else getattr(node.func, "attr", None)


def is_column(node: ast.AST) -> bool:
    """Whether the node is ``Q(...)``."""
    return isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.func.id == "Q"


def is_single(value: object) -> bool:
    """Whether an object is one value, or a function, and so cannot have a value for each row."""
    return isinstance(value, str | Mapping) or not hasattr(value, "__len__") or getattr(value, "ndim", None) == 0


def names_in(tree: ast.AST) -> Iterator[str]:
    """Every plain name in an expression."""
    return (node.id for node in ast.walk(tree) if isinstance(node, ast.Name))


def lookup(node: ast.AST, captured: Mapping[str, Any]) -> Any:
    """The object that a name, or an attribute of a module, stands for. None for anything else."""
    if isinstance(node, ast.Name):
        return captured.get(node.id, KNOWN.get(node.id, getattr(builtins, node.id, None)))
    owner = lookup(node.value, captured) if isinstance(node, ast.Attribute) else None
    return getattr(owner, node.attr, None) if isinstance(owner, ModuleType) else None  # type: ignore[attr-defined]


def _dotted(node: ast.AST) -> str | None:
    if isinstance(node, ast.Attribute):
        owner = _dotted(node.value)
        return owner and f"{owner}.{node.attr}"
    return node.id if isinstance(node, ast.Name) else None


@dataclass
class Binding:
    """An expression with its names resolved."""

    tree: ast.expr
    #: The columns that it reads.
    inputs: list[Any]
    #: The caller's objects by name.
    captured: dict[str, Any]

    def precompute(self, wanted: Callable[[ast.expr], bool], evaluate: Callable[[ast.expr], Any]) -> bool:
        """Replace the largest wanted parts by captured values, unless they raise. Returns whether any was."""
        before, binding = ast.dump(self.tree), self

        class Replace(ast.NodeTransformer):
            def visit(self, node: ast.AST) -> ast.AST:
                if isinstance(node, ast.expr) and wanted(node):
                    with contextlib.suppress(Exception):
                        name = next(f"_value{k}" for k in range(2**20) if f"_value{k}" not in binding.captured)
                        binding.captured[name] = evaluate(node)
                        return ast.Name(name, ast.Load())
                if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute):
                    # A method holds its whole object, so it is never captured alone.
                    node.func.value = self.visit(node.func.value)  # type: ignore[assignment]
                    node.args = [self.visit(arg) for arg in node.args]  # type: ignore[misc]
                    node.keywords = [self.visit(keyword) for keyword in node.keywords]  # type: ignore[misc]
                    return node
                return (
                    node if isinstance(node, ast.Lambda | ast.GeneratorExp | ast.ListComp) else self.generic_visit(node)
                )

        self.tree = Replace().visit(self.tree)  # type: ignore[assignment]
        used = set(names_in(self.tree))
        self.captured = {name: value for name, value in self.captured.items() if name in used}
        return ast.dump(self.tree) != before


class _Binder(ast.NodeTransformer):
    """Notes what each name stands for. A column that a plain name cannot reach becomes ``Q("its name")``."""

    def __init__(self, code: str, tree: ast.expr, frame: Frame, env: patsy.EvalEnvironment) -> None:
        self.code, self.frame, self.namespace = code, frame, env.namespace
        self.inputs: dict[Any, None] = {}
        self.captured: dict[str, Any] = {}
        nodes = list(ast.walk(tree))
        self.functions = {n.func.id for n in nodes if isinstance(n, ast.Call) and isinstance(n.func, ast.Name)} | {"Q"}
        #: The arguments of lambdas and the variables of comprehensions.
        self.local = {n.arg for n in nodes if isinstance(n, ast.arg)}
        self.local |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}

    def _quoted(self, name: Any) -> ast.expr:
        self.frame.column(name)
        self.inputs[name] = None
        return ast.Call(ast.Name("Q", ast.Load()), [ast.Constant(name)], [])

    def _typed(self, node: ast.Name) -> str:
        """The name as it was typed. Python reads a micro sign as the Greek letter, and the data may have either."""
        return node.id if self.code.isascii() else ast.get_source_segment(self.code, node) or node.id

    def visit_Name(self, node: ast.Name) -> ast.expr:
        column = self.frame.resolve(self._typed(node))
        if column is not None:
            if node.id not in self.local and (column != node.id or column in self.functions):
                return self._quoted(column)
            self.inputs[column] = None
        elif node.id in self.namespace and node.id not in self.local:
            self.captured[node.id] = self.namespace[node.id]
        elif not (node.id in self.local or node.id in KNOWN or hasattr(builtins, node.id)):
            if advice := advice_on_constant(node.id):
                raise FormulaError(f"{node.id} in {self.code!r} is no column of the data, but R's constant. {advice}")
            self.frame.column(self._typed(node))  # Raises, with the likely cause.
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        dotted = _dotted(node)
        if dotted is not None and dotted in self.frame:  # R's names have dots.
            return self._quoted(dotted)
        if isinstance(node.value, ast.Name) and node.attr in self.frame:
            prefix = node.value.id
            owner = self.frame.column(prefix) if prefix in self.frame else self.namespace.get(prefix)
            advice = None if prefix in self.local else advice_on_prefix(prefix, node.attr)
            if advice and not hasattr(owner, node.attr):
                raise FormulaError(f"{dotted!r} is Stata's notation. {advice}")
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if is_column(node):
            return self._quoted(self._column_name(node))
        if isinstance(node.func, ast.Name):
            self._function(node.func.id)
        elif isinstance(node.func, ast.Attribute):
            node.func.value = self.visit(node.func.value)
        else:
            node.func = self.visit(node.func)
        self._check_arguments(node)
        node.args = [self.visit(arg) for arg in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        return node

    def _check_arguments(self, node: ast.Call) -> None:
        """Raise for ``log(x, base)``. NumPy would take the extra argument for a place to write the result to."""
        function = lookup(node.func, self.captured)
        if isinstance(function, np.ufunc) and (
            len(node.args) > function.nin or any(keyword.arg == "base" for keyword in node.keywords)
        ):
            advice = " For another base, write I(log(x) / log(base))." if function is np.log else ""
            raise FormulaError(f"{called(node)}() in {self.code!r} takes {counted(function.nin, 'argument')}.{advice}")

    def _column_name(self, node: ast.Call) -> Any:
        try:
            (argument,) = node.args
            known = {name: self.namespace[name] for name in names_in(argument) if name in self.namespace}
            name = eval(ast.unparse(argument), known)
            column = self.frame.resolve(name)
        except Exception as error:
            raise FormulaError(f"Q(...) in {self.code!r} takes the name of one column, in quotes.") from error
        return name if column is None else column

    def _function(self, name: str) -> None:
        own = self.namespace.get(name)
        # math's functions take one number, so NumPy's stand in for them.
        if callable(own) and not (name in KNOWN and own is getattr(math, name, None)):
            self.captured[name] = own
        elif not (name in self.local or name in KNOWN or hasattr(builtins, name)):
            advice = advice_on_function(name) or (f"Write np.{name}." if hasattr(np, name) else None)
            raise FormulaError(
                f"{self.code!r} calls {name}(), which is not a function here."
                + (f" {advice}" if advice else f"{suggest(name, KNOWN)} Define or import it before the call.")
            )


def _only_outside(node: ast.expr, binding: Binding) -> bool:
    """Whether the node reads a part of one of the caller's objects, as ``frame.z`` does, and no column."""
    root: ast.expr = node
    while isinstance(root, ast.Attribute | ast.Subscript | ast.Call):
        root = root.func if isinstance(root, ast.Call) else root.value
    if root is node or not isinstance(root, ast.Name) or getattr(node, "attr", None) in ("loc", "iloc", "at", "iat"):
        return False
    owner = binding.captured.get(root.id, np)
    plain = not any(name == "Q" or name in binding.inputs for name in names_in(node))
    return plain and not (isinstance(owner, ModuleType) or callable(owner))


def bind(code: str, frame: Frame, env: patsy.EvalEnvironment) -> Binding:
    """Resolve the names of an expression. Of the caller's objects, only the parts that it reads are kept."""
    tree = read(code)
    binder = _Binder(code, tree, frame, env)
    binding = Binding(binder.visit(tree), list(binder.inputs), binder.captured)
    if binding.captured:
        binding.precompute(
            lambda node: _only_outside(node, binding), lambda node: eval(ast.unparse(node), KNOWN | binding.captured)
        )
    return binding
