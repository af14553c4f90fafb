"""The one parser of effects, clusters and panel ids."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NoReturn

from ..exceptions import FormulaError

_TOKEN = re.compile(r"""\s*("(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'|`[^`]+`|[^\W\d][\w.]*|\S)""")
_DEPTH = 20


@dataclass(frozen=True)
class Term:
    """One level for each combination of ``parts``, with an intercept, slopes, or both."""

    parts: tuple[str, ...]
    slopes: tuple[str, ...] = ()
    intercept: bool = True

    @property
    def name(self) -> str:
        """The name of the levels."""
        return ":".join(map(str, self.parts))

    @property
    def columns(self) -> list[str]:
        """The name of each set of coefficients."""
        return [self.name] * self.intercept + [f"{self.name}[{slope}]" for slope in self.slopes]

    def to_plain(self) -> dict[str, Any]:
        """The attributes under their own names, for a saved file."""
        return {"parts": self.parts, "slopes": self.slopes, "intercept": self.intercept}

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any]) -> Term:
        """The inverse of :meth:`to_plain`."""
        return cls(tuple(plain["parts"]), tuple(plain["slopes"]), plain["intercept"])

    def __str__(self) -> str:
        slopes = ", ".join(self.slopes)
        return self.name + ("" if not slopes else f"[{slopes}]" if self.intercept else f"[[{slopes}]]")


class _Parser:
    def __init__(self, text: str) -> None:
        self.text, self.tokens = text, [*_TOKEN.findall(text), ""][::-1]

    def fail(self, expected: str) -> NoReturn:
        found = repr(self.tokens[-1]) if self.tokens[-1] else "the end"
        raise FormulaError(
            f"Cannot read {self.text!r}: expected {expected}, but found {found}. Terms look like a, a:b, a[t], a[[t]] "
            'or Q("odd name"), joined by +. Compute anything else as a column first.'
        )

    def accept(self, *tokens: str) -> bool:
        return self.tokens[-1] in tokens and bool(self.tokens.pop())

    def expect(self, token: str) -> None:
        if not self.accept(token):
            self.fail(repr(token))

    def quoted(self) -> str:
        token = self.tokens[-1]
        if len(token) < 2 or token[0] not in "'\"":
            self.fail("a name in quotes")
        return re.sub(r"""\\(['"\\])""", r"\1", self.tokens.pop()[1:-1])

    def name(self, depth: int = 0) -> str:
        token = self.tokens[-1]
        if len(token) > 2 and token[0] == "`":
            return self.tokens.pop()[1:-1]
        if not re.match(r"[^\W\d]", token) or depth > _DEPTH:
            self.fail("a column name")
        self.tokens.pop()
        if token in ("C", "factor", "Q") and self.accept("("):
            token = self.quoted() if token == "Q" else self.name(depth + 1)
            self.expect(")")
        return token

    def names(self, *separators: str) -> tuple[str, ...]:
        names = [self.name()]
        while self.accept(*separators):
            names.append(self.name())
        return tuple(dict.fromkeys(names))

    def term(self) -> Term:
        parts = self.names(":", "^", "#")
        if not self.accept("["):
            return Term(parts)
        alone, slopes = self.accept("["), self.names(",")
        for _ in range(1 + alone):
            self.expect("]")
        return Term(parts, slopes, not alone)

    def terms(self) -> list[Term]:
        terms = [self.term()]
        while self.accept("+"):
            terms.append(self.term())
        if self.tokens[-1]:
            self.fail("'+'")
        return terms


def merge(terms: Iterable[Term]) -> list[Term]:
    """One term for each set of levels, with all the slopes that were named for it."""
    merged: dict[frozenset[str], Term] = {}
    for term in terms:
        old = merged.get(frozenset(term.parts), term)
        slopes = tuple(dict.fromkeys(old.slopes + term.slopes))
        merged[frozenset(term.parts)] = Term(old.parts, slopes, old.intercept or term.intercept)
    return list(merged.values())


def parse(text: str) -> list[Term]:
    """The terms of ``text``. "0" and "1" stand for none."""
    return [] if text.strip() in ("0", "1") else merge(_Parser(text).terms())
