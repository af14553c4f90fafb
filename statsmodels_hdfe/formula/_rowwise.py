"""Whether a factor's text alone shows that each row's value depends on that row only."""

from __future__ import annotations

import ast
from collections.abc import Collection, Mapping
from types import ModuleType
from typing import Any

import numpy as np

from ._names import KNOWN, called, is_column, is_single, lookup, names_in

_CONTRASTS = ("Treatment", "Sum", "Helmert", "Diff", "Poly")
_FUNCTIONS = (abs, float, int, np.where, np.clip, np.round, np.isin, *(KNOWN[name] for name in ("C", "I", *_CONTRASTS)))
_METHODS = {"where", "mask", "clip", "round", "isin", "between", "isna", "notna", "fillna", "abs", "astype"}
_ATTRIBUTES = {"dt", "values", "array", "real", "T", "left", "right"}
# Methods that read their argument as a whole, and not row by row.
_WHOLE_ARGUMENT = {"isin", "astype", "round"}


def is_rowwise(tree: ast.expr, inputs: Collection[Any], captured: Mapping[str, Any]) -> bool:
    """Whether every operation is known to look at one row at a time, and nothing else has a value for each row."""

    def reads_data(node: ast.AST) -> bool:
        return any(name == "Q" or name in inputs for name in names_in(node))

    def all_sound(nodes: Collection[ast.AST]) -> bool:
        return all(map(sound, nodes))

    def sound_call(node: ast.Call) -> bool:
        function, keywords = lookup(node.func, captured), [keyword.value for keyword in node.keywords]
        if isinstance(function, np.ufunc):
            return function.signature is None and all_sound([*node.args, *keywords])
        if function is KNOWN["C"] or function is np.isin:
            return all_sound(node.args[:1]) and not any(map(reads_data, [*node.args[1:], *keywords]))
        if any(function is known for known in _FUNCTIONS):
            return all_sound([*node.args, *keywords])
        if not isinstance(node.func, ast.Attribute) or called(node) not in _METHODS or not sound(node.func.value):
            return False
        if called(node) in _WHOLE_ARGUMENT:
            return not any(map(reads_data, [*node.args, *keywords]))
        return all(k.arg not in ("method", "limit") for k in node.keywords) and all_sound([*node.args, *keywords])

    def sound(node: ast.AST) -> bool:
        if is_column(node):
            return True
        if isinstance(node, ast.Call):
            return sound_call(node)
        if isinstance(node, ast.Name):
            return node.id in inputs or is_single(captured.get(node.id))
        if isinstance(node, ast.Attribute):
            owner = node.value
            if getattr(owner, "attr", None) == "cat":  # Only a column's own categories are the same for all rows.
                return isinstance(owner.value, ast.Name) or is_column(owner.value)  # type: ignore[attr-defined]
            known = node.attr in _ATTRIBUTES or getattr(owner, "attr", None) == "dt" and node.attr != "freq"
            return isinstance(lookup(owner, captured), ModuleType) or known and sound(owner)
        if isinstance(node, ast.MatMult | ast.In | ast.NotIn | ast.Subscript | ast.Lambda | ast.comprehension):
            return False
        return all_sound(list(ast.iter_child_nodes(node)))

    return bool(inputs) and sound(tree)
