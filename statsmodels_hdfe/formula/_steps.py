"""One formula with ``sw``, ``sw0``, ``csw`` or ``csw0`` as the several formulas that it stands for.

It is done on the text, so each model's formula is one that could have been typed.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass

import patsy

from ..exceptions import FormulaError
from ._calls import is_ours
from ._parse import cut

# R's c(y1, y2) means several models only if it is the whole outcome.
_STEPWISE = re.compile(r"(?<![\w.])(c?sw0?)\s*\(|^\s*(c)\s*\((?=[^~]*\)\s*~)")
_QUOTED = re.compile(r""""(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'|`[^`]+`""")
_BRACKETED = re.compile(r"\([^()\[\]{}]*\)|\[[^()\[\]{}]*\]|\{[^()\[\]{}]*\}")
_OPEN_CALL = re.compile(r"\w\(")


def _blank(found: re.Match[str]) -> str:
    return "_" * len(found[0])


def _flat(text: str) -> str:
    """The text with underscores in place of quotes and of closed brackets, so that only the outer signs are left."""
    text, count = _QUOTED.sub(_blank, text), 1
    while count:
        text, count = _BRACKETED.subn(_blank, text)
    return text


@dataclass(frozen=True)
class Step:
    """A call of one of the four ``name``s, and the text of the formula around it."""

    name: str
    arguments: list[str]
    before: str
    after: str

    @classmethod
    def first(cls, formula: str, env: patsy.EvalEnvironment) -> Step | None:
        """The leftmost call, if there is any."""
        for found in _STEPWISE.finditer(_QUOTED.sub(_blank, formula)):
            name, start = found[1] or found[2], found.end()
            if not is_ours(name, env):
                continue
            inside, closed, _ = _flat(formula[start:]).partition(")")
            arguments = [text.strip() for text in cut(formula[start : start + len(inside)], ",")]
            if not closed or not all(arguments):
                raise FormulaError(f"Cannot read {name}(...) in {formula!r}. List terms in it, as in {name}(a, b + c).")
            return cls(name, arguments, formula[: found.start()], formula[start + len(inside) + 1 :])
        return None

    def __str__(self) -> str:
        return f"{self.name}({', '.join(self.arguments)})"

    @property
    def in_function(self) -> bool:
        """Whether it is in a function's argument, where + is arithmetic."""
        return bool(_OPEN_CALL.search(_flat(self.before)))

    @property
    def is_term(self) -> bool:
        """Whether it is a whole term of a sum, and no part of an interaction or of a function's argument."""
        return (
            not self.in_function
            and self.before.rstrip()[-1:] in ("", *"~+|[(")
            and self.after.lstrip()[:1] in ("", *"~+-|])")
        )

    def _with(self, terms: str) -> str:
        """The formula with these terms in place of the call."""
        is_argument = self.before.rstrip()[-1:] in ("(", ",", "=") and self.after.lstrip()[:1] in (")", ",")
        binds_tightly = re.fullmatch(r"[\w.:]+", _flat(terms))
        return self.before + (terms if self.is_term or is_argument or binds_tightly else f"({terms})") + self.after

    def _without(self) -> str:
        """The formula without the call."""
        before, after = self.before.rstrip(), self.after.lstrip()
        if before.endswith("+"):
            return before[:-1].rstrip() + self.after
        if after.startswith("+"):
            return self.before + after[1:].lstrip()
        if before.endswith("|") and not after:
            return before[:-1].rstrip()
        return self.before + ("0" if "|" in _flat(before) else "1") + self.after

    def formulas(self) -> list[str]:
        """The formula at each step."""
        cumulative, from_nothing = self.name.startswith("csw"), self.name.endswith("0")
        if (cumulative or from_nothing) and "~" not in _flat(self.before):
            raise FormulaError(f"A model has one outcome, so {str(self)!r} cannot stand before '~'. Write sw(...).")
        if cumulative and self.in_function or from_nothing and not self.is_term:
            raise FormulaError(
                f"{str(self)!r} adds whole terms, and cannot be a part of one. Put the terms inside it, as in "
                f"{self.name}(log(a), x:b)."
            )
        steps = [" + ".join(self.arguments[: k + 1]) if cumulative else own for k, own in enumerate(self.arguments)]
        return [self._without()] * from_nothing + [self._with(terms) for terms in steps]


def expand(formula: str, env: patsy.EvalEnvironment) -> Iterator[str]:
    """The formula for each combination of steps. The last call varies fastest."""
    step = Step.first(formula, env)
    if step is None:
        outcome, *rest = _flat(formula).split("~")
        if rest and "+" in outcome:
            raise FormulaError(f"{formula!r} has several outcomes. For a model of each, write sw(y1, y2) before '~'.")
        yield formula.strip()
        return
    for text in step.formulas():
        yield from expand(text, env)


def refuse_steps(formula: str, env: patsy.EvalEnvironment) -> None:
    """Raise if the formula of a single model stands for several."""
    step = Step.first(formula, env) if isinstance(formula, str) and _STEPWISE.search(formula) else None
    if step is not None:
        raise FormulaError(f"{str(step)!r} asks for several models at once. Pass the formula to smh.fit_many.")
