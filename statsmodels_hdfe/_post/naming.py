"""Which coefficients a table shows, in what order, and under what labels."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

from .._arguments import Name
from ..exceptions import HDFEError, suggest

#: Regular expressions or plain text, which a name must contain.
Patterns: TypeAlias = str | Sequence[str]

# A level of a category, as in "C(g, Treatment('a'))[T.b]" or "g[b]", and the variable inside such a call.
_LEVEL = re.compile(r"(?P<factor>.*\)|[^\[(]+)\[(?:T\.)?(?P<level>.*)\]")
_CATEGORY = re.compile(r"(?:C|factor)\((\w+)\s*[,)].*")


def as_texts(option: str, texts: str | Iterable[str] | None) -> list[str]:
    """An argument that takes one text or several."""
    if texts is None:
        return []
    found = list(texts) if isinstance(texts, Iterable) and not isinstance(texts, str) else [texts]
    if not all(isinstance(text, str) for text in found):
        raise HDFEError(f"{option} must be text or a list of texts; got {texts!r}.")
    return found


def _matches(pattern: str, names: Sequence[Name]) -> list[Name]:
    """The names that contain the pattern as plain text or, if none does, as a regular expression.

    As regular expressions, "log(x)" would not match itself, and "[2005]" would match any name with one of its digits.
    """
    if plain := [name for name in names if pattern in str(name)]:
        return plain
    try:
        # Python warns of "[[", which may come to mean a nested set.
        return [] if "[[" in pattern else [name for name in names if re.search(pattern, str(name))]
    except re.error:
        return []


def matching(option: str, patterns: Patterns | None, names: Sequence[Name]) -> dict[Name, int]:
    """For each name that matches, the position of the pattern that equals it, or else of the first that matches."""
    texts, found = as_texts(option, patterns), dict[Name, int]()
    for position, pattern in enumerate(texts):
        matches = _matches(pattern, names)
        if not matches:
            raise HDFEError(f"{option} has {pattern!r}, which matches no coefficient's name.{suggest(pattern, names)}")
        found |= {name: position for name in matches if name not in found or str(name) == pattern}
    return found


def select(names: Sequence[Name], keep: Patterns | None, drop: Patterns | None, order: Patterns | None) -> list[Name]:
    """The names that match ``keep`` and not ``drop``, with those that match ``order`` first."""
    kept = names if keep is None else matching("keep", keep, names)
    dropped, rank = matching("drop", drop, names), matching("order", order, names)
    chosen = [name for name in names if name in kept and name not in dropped]
    return sorted(chosen, key=lambda name: (name not in rank, rank.get(name, 0)))


def _factors(name: str) -> list[str]:
    """The parts of an interaction. A colon does not part it inside brackets, or as one of i()'s two."""
    parts, depth = [""], 0
    for token in re.findall(r"::|.", name, re.DOTALL):
        depth += (token in "([") - (token in ")]")
        if token == ":" and not depth:
            parts.append("")
        else:
            parts[-1] += token
    return parts


def level_of(factor: str) -> tuple[str, str] | None:
    """The variable and the level of a dummy's name, such as "g::b" or "C(g)[T.b]"."""
    if found := _LEVEL.fullmatch(factor):
        inner = _CATEGORY.fullmatch(found["factor"])
        return inner[1] if inner else found["factor"], found["level"]
    variable, colons, level = factor.partition("::")
    return (variable, level) if colons else None


@dataclass
class Labels:
    """A user's labels by name, and which of them were used."""

    given: Mapping[Name, object]
    used: set[Name] = field(default_factory=set)

    @classmethod
    def of(cls, labels: Mapping[Name, str] | None) -> Labels:
        """Check the argument."""
        if labels is not None and not hasattr(labels, "items"):
            raise HDFEError(f"labels must be a dict from names to labels; got {labels!r}.")
        return cls({} if labels is None else dict(labels.items()))

    def whole(self, *names: Name) -> str:
        """The label of the first of these names that has one, and else the last name."""
        for name in names:
            if name in self.given:
                self.used.add(name)
                return str(self.given[name])
        return str(names[-1])

    def _factor(self, factor: str) -> str:
        level = level_of(factor)
        if factor not in self.given and level and level[0] in self.given:
            return f"{self.whole(level[0])} = {level[1]}"
        return self.whole(factor)

    def __call__(self, name: Name) -> str:
        """The label of a name. A level or an interaction without its own is made of its variables' labels."""
        if name in self.given or not isinstance(name, str):
            return self.whole(name)
        factors = _factors(name)
        labelled = [self._factor(factor) for factor in factors]
        return name if labelled == factors else " × ".join(labelled)

    def effect(self, name: Name) -> str:
        """The label of an absorbed effect. There "a[t]" is a slope on t for each level of a, and no level."""
        if name not in self.given and (found := re.fullmatch(r"(.+)\[(.+)\]", str(name))):
            return f"{self(found[1])}[{self(found[2])}]"
        return self(name)

    def require_use(self, names: Iterable[Name]) -> None:
        """One dict may serve a whole paper, so spare keys are allowed. One that labels nothing is a mistake."""
        if self.given and not self.used:
            first = next(iter(self.given))
            raise HDFEError(f"No key of labels, such as {first!r}, is a name in these results.{suggest(first, names)}")
