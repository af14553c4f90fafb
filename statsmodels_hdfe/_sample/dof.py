"""How many parameters the effects absorb."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._solver.blocks import Blocks
from .._solver.reduced import inverse_root
from .._solver.source import orthonormal
from .graph import active_levels, components
from .rank import weigh_all

# With slopes, the rank is exact up to this many parameters beside the lead effect's.
_EXACT_SLOPES = 3000


@dataclass(frozen=True)
class Absorbed:
    """For each effect its levels, parameters and redundant parameters. If not ``exact``, more may be redundant."""

    levels: tuple[int, ...]
    parameters: tuple[int, ...]
    redundant: tuple[int, ...]
    exact: bool

    @property
    def rank(self) -> int:
        """The absorbed degrees of freedom."""
        return sum(self.parameters) - sum(self.redundant)


def count_absorbed(blocks: Blocks) -> Absorbed:
    """Each effect loses as many levels as it has components with the earlier effect that gives the most."""
    layout = blocks.layout
    if layout.lead is None:
        return Absorbed((), (), (), True)
    active, first = active_levels(blocks), {t.effect: k for k, t in enumerate(layout.terms) if t.column == 0}
    levels = [0] * (len(first) + 1)
    levels[layout.lead] = blocks.total(lambda block: len(block.levels))
    for index, k in first.items():
        levels[index] = int(active[layout.terms[k].span].sum())
    redundant = [0] * len(levels)
    for place, later in enumerate(layout.intercepts):
        for earlier in layout.intercepts[:place]:
            term, *other = (first[effect] for effect in (earlier, later) if effect != layout.lead)
            span = layout.terms[term].span
            found = len(np.unique(components(blocks, active, term, other[0] if other else None)[span][active[span]]))
            redundant[later] = max(redundant[later], found)
    if not layout.sloped:
        return Absorbed(tuple(levels), tuple(levels), tuple(redundant), len(levels) < 3)

    effects, rows = blocks.items[0].source.effects, np.concatenate([block.rows for block in blocks.items])
    parameters, ranks = [count * effect.width for count, effect in zip(levels, effects)], list(levels)
    for index, effect in enumerate(effects):
        if effect.basis is not None:
            transform = orthonormal(effect.codes[rows], effect.size, list(effect.basis[:, rows]))[1]
            ranks[index], last = int(np.count_nonzero(np.diagonal(transform, axis1=1, axis2=2))), index
            redundant[index] += parameters[index] - ranks[index]
    exact = active.sum() <= _EXACT_SLOPES
    if exact:
        unit = blocks.fork()
        unit.run(weigh_all)
        redundant[last] += sum(parameters) - sum(redundant) - ranks[layout.lead] - len(inverse_root(unit))
    return Absorbed(tuple(levels), tuple(parameters), tuple(redundant), bool(exact))
