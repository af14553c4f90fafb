"""How many parameters the effects absorb.

What is constant on each component of the graph that two effects make lies in the span of both. So an effect has at
least as many redundant levels as the span of its components with each earlier effect has dimensions. For the third
effect that is c(ac) + c(bc) - c(abc), where c counts components, and three-way gravity has T + 2N - 1 in all.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._kernels import Kernels
from .._solver import reduced
from .._solver.blocks import Block, Blocks
from .._solver.regressors import Regressors
from .._solver.source import Effect, Layout, Source, orthonormal
from .graph import active_levels, pair_components

# A rank is found from a dense matrix up to this many parameters beside the lead effect's, which takes about a second.
_EXACT_LEVELS = 3000


@dataclass(frozen=True)
class Absorbed:
    """The parameters of the effects.

    Attributes
    ----------
    levels, parameters, redundant : tuple of int
        For each effect its levels, its parameters, and those of them that are known to be redundant.
    exact : bool
        Whether no more can be redundant.
    """

    levels: tuple[int, ...]
    parameters: tuple[int, ...]
    redundant: tuple[int, ...]
    exact: bool

    @property
    def rank(self) -> int:
        """The absorbed degrees of freedom."""
        return sum(self.parameters) - sum(self.redundant)


def _pair_rank(first: Effect, second: Effect, kind: type[Kernels]) -> int:
    size = first.size + second.size
    return int(np.count_nonzero(kind.link(first.codes, first.size + second.codes, size) != np.arange(size)))


def _joint_rank(partitions: Sequence[Effect], kind: type[Kernels]) -> int:
    """The rank of the dummies of several partitions of the same items, or a lower bound if they have too many parts."""
    largest = max((partition.size for partition in partitions), default=0)
    partitions = [partition for partition in partitions if partition.size > 1]
    if len(partitions) < 2:
        return largest
    if len(partitions) == 2 or sum(partition.size for partition in partitions) - largest > _EXACT_LEVELS:
        return max(_pair_rank(*pair, kind) for pair in itertools.combinations(partitions, 2))
    items = len(partitions[0].codes)
    blocks = Blocks.split(Source(np.zeros(items), Regressors.of([], items), partitions))
    return largest + reduced.rank(blocks.map(Block.unweighted), blocks.layout.size)


def _own_rank(blocks: Blocks, index: int) -> int:
    """The rank of one effect with slopes, some of whose levels may have too few distinct values."""
    layout = blocks.layout
    if index == layout.lead:
        return blocks.total(lambda block: int(np.count_nonzero(block.unweighted().inverse)))
    effect, rows = blocks.items[0].source.effects[index], np.concatenate([block.rows for block in blocks.items])
    transform = orthonormal(effect.codes[rows], effect.size, list(np.asarray(effect.basis)[:, rows]))[1]
    return int(np.count_nonzero(np.diagonal(transform, axis1=1, axis2=2)))


def count_absorbed(blocks: Blocks) -> Absorbed:
    """Count by components, and for each effect with slopes what it lacks within its own levels."""
    layout = blocks.layout
    if layout.lead is None:
        return Absorbed((), (), (), True)
    active, groups = active_levels(blocks), blocks.total(lambda block: len(block.levels))
    present = {term.effect: active[term.span] for term in layout.terms} | {layout.lead: np.ones(groups, bool)}
    levels = [int(present[index].sum()) for index in range(len(present))]
    redundant = [0] * len(levels)
    for place, later in enumerate(layout.intercepts):
        partitions = []
        for earlier in layout.intercepts[:place]:
            labels = pair_components(blocks, active, (earlier, later))[later][present[later]]
            codes, components = blocks.kind.short_codes(labels, 0, layout.size)
            partitions.append(Effect(codes, len(components)))
        redundant[later] = _joint_rank(partitions, blocks.kind)
    parameters = list(levels)
    for index, effect in enumerate(blocks.items[0].source.effects if layout.sloped else ()):
        if effect.basis is not None:
            parameters[index] *= effect.width
            redundant[index] += parameters[index] - _own_rank(blocks, index)
    exact = len(levels) < (2 if layout.sloped else 3)
    return Absorbed(tuple(levels), tuple(parameters), tuple(redundant), exact)


def count_exactly(source: Source, counted: Absorbed) -> Absorbed:
    """With slopes, components say little. So find the rank of S on the rows used, unless it is too large.

    What that adds to the redundant parameters goes to the last effect with slopes.
    """
    layout = Layout.of(source.effects)
    levels = sum(counted.levels[term.effect] for term in layout.terms)
    if counted.exact or not layout.sloped or layout.lead is None or levels > _EXACT_LEVELS:
        return counted
    blocks = Blocks.split(source)
    rank = _own_rank(blocks, layout.lead) + reduced.rank(blocks.map(Block.unweighted), layout.size)
    last = max(k for k, effect in enumerate(source.effects) if effect.basis is not None)
    redundant = tuple(count + (counted.rank - rank) * (k == last) for k, count in enumerate(counted.redundant))
    return replace(counted, redundant=redundant, exact=True)
