"""The estimated effects as tables, and the directions in which the sample leaves them free."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from .._data.labels import sort_order
from .._data.specification import Specification
from .._estimation.profile import Profile
from .._estimation.record import Coefficients, Fit
from .._estimation.sample import Sample
from .._kernels import Kernels
from .._kernels.vectors import largest
from .._sample.graph import active_levels, pair_components
from .._solver.blocks import Block, Blocks
from .._solver.per_block import PerBlock
from .._solver.projection import Projection
from .._solver.solution import Design
from .._solver.source import orthonormal
from .._typing import Array
from ..settings import Demeaning

# The tolerance of the solves behind the free directions.
_FREE_TOL = 1e-12
# A free direction is of size 1 where it is not zero. On a new row it is zero below the first number, or below the
# second multiple of what it misses zero by in the sample.
_VANISHED, _MISFIT_MULTIPLE = 1e-6, 100


def lead_levels(block: Block) -> Array:
    """The block's levels of the lead effect, numbered as in the whole data."""
    return block.levels + block.origin.first_level


def _regression(block: Block, slopes: Array) -> Array:
    used = np.flatnonzero(slopes)
    return block.regressors(used).times(slopes[used])


def _lead_table(block: Block, eta: Array | None, slopes: Array, coef: Array) -> tuple[Array, Array, float]:
    """The lead effect's levels, their coefficients that make up ``eta``, or zero if there is none, and the misfit."""
    kernels, size = block.kernels, len(block.levels)
    rest = (0.0 if eta is None else eta - block.offset()) - _regression(block, slopes) - kernels.gather(coef)
    columns = [np.ones(kernels.rows)] * kernels.constant + list(kernels.slopes)
    if not len(kernels.slopes):
        values = kernels.group_sum(rest) / kernels.lengths * kernels.constant
        return lead_levels(block), values[:, None], largest(rest - kernels.spread(values))
    groups = kernels.spread(np.arange(size))
    basis, transform, null = orthonormal(groups, size, columns)
    values = np.array([kernels.group_sum(column * rest) / kernels.lengths for column in basis])
    misfit = largest(rest - (basis * values[:, groups]).sum(axis=0))
    return block.levels, np.einsum("gij,jg->gi", transform, values) + (eta is None) * null, misfit


def coefficients(
    blocks: Blocks, sizes: Sequence[int], slopes: Array, coef: Array, eta: PerBlock[Array] | None
) -> Coefficients:
    """Complete the slopes and the other effects' coefficients with the lead effect's, and undo the levels' bases.

    Together they make the linear predictor ``eta``. Without one they make zero, and so are a free direction.
    """
    layout, tables = blocks.layout, []
    levels, values, misfit = zip(*blocks.ask(_lead_table, eta, slopes, coef))
    seen = np.where(active_levels(blocks), coef, np.nan)
    for index, size in enumerate(sizes):
        if index == layout.lead:
            table = np.full((size, values[0].shape[1]), np.nan)
            table[np.concatenate(levels)] = np.concatenate(values)
        else:
            table = np.column_stack([seen[term.span] for term in layout.terms if term.effect == index])
        effect = blocks.items[0].source.effects[index] if layout.sloped else None
        if effect is not None and effect.transform is not None and effect.null is not None:
            table = np.einsum("gij,gj->gi", effect.transform, table) + (eta is None) * effect.null
        tables.append(table)
    return Coefficients(slopes, tables, max(_VANISHED, _MISFIT_MULTIPLE * max(misfit)))


def _extremes(block: Block, indices: Array) -> Array:
    """The greatest value of each of these regressors, and minus the least."""
    return np.array([(x.max(initial=-np.inf), -x.min(initial=np.inf)) for x in block.regressors(indices)]).T


def free_directions(
    design: Design, sizes: Sequence[int], kept: Sequence[int], count: int
) -> tuple[Coefficients, Coefficients | None]:
    """Random changes of the coefficients that leave the sample's fit alone: of effects, and of omitted regressors.

    A new row is identified if they leave it alone too.
    """
    blocks, random = design.blocks, np.random.default_rng(0)
    projection = Projection(blocks, Demeaning(), design.stage)
    projection.reweigh(blocks.map(Block.unweighted))
    start, omitted = random.uniform(-1, 1, projection.size), np.setdiff1d(np.arange(count), kept)
    coef = start - projection.own_effects(start, _FREE_TOL).coef[0]
    effects, slopes = coefficients(blocks, sizes, np.zeros(count), coef, None), np.zeros(count)
    if not omitted.size:
        return effects, None
    high, low = np.max(blocks.ask(_extremes, omitted), axis=0)
    scale = np.where(high + low > _VANISHED, high + low, np.maximum(np.abs(high), 1))
    slopes[omitted] = random.uniform(1, 2, len(omitted)) / scale
    columns = design.columns
    fit = columns.as_given(projection.regress(columns.values, blocks.map(_regression, slopes.copy()), _FREE_TOL))
    slopes[list(kept)] = -fit.beta
    return effects, coefficients(blocks, sizes, slopes, -fit.coef, None)


def _pair_components(blocks: Blocks, sizes: Sequence[int], pair: tuple[int, int]) -> list[Array]:
    """For each effect of the pair, the component of each level."""
    found, lead = pair_components(blocks, active_levels(blocks), pair), blocks.layout.lead
    if lead is not None and lead in pair:
        found[lead], by_group = np.zeros(sizes[lead], int), found[lead]
        found[lead][np.concatenate(blocks.ask(lead_levels))] = by_group
    return [found[effect] for effect in pair]


def normalise(fit: Coefficients, blocks: Blocks, levels: Sequence[pd.Index]) -> None:
    """Make each later effect zero at the first level of each component that it forms with an earlier one."""
    order, sizes = blocks.layout.intercepts, [len(index) for index in levels]
    for place in range(len(order) - 1, 0, -1):
        later = order[place]
        intercepts, ranked = fit.tables[later][:, 0], sort_order(levels[later])
        ranked = ranked[~np.isnan(intercepts[ranked])]
        pairs = {earlier: _pair_components(blocks, sizes, (earlier, later)) for earlier in order[:place]}
        earlier = max(pairs, key=lambda effect: len(np.unique(pairs[effect][1][ranked])))
        theirs, ours = pairs[earlier]
        found, first = np.unique(ours[ranked], return_index=True)
        shift = np.zeros(blocks.layout.size)
        shift[found] = intercepts[ranked[first]]
        intercepts -= shift[ours]
        fit.tables[earlier][:, 0] += shift[theirs]


def _sizes(spec: Specification) -> list[int]:
    return [len(levels) for levels in spec.levels]


def estimated(fit: Fit) -> Coefficients:
    """The fit's effects, normalised."""
    fit.require("keep_effects", "the effects")
    if fit.memo.effects is None:
        spec, blocks = fit.sample.spec, fit.solution.blocks
        found = coefficients(blocks, _sizes(spec), fit.slopes, fit.coef, fit.solution.eta)
        normalise(found, blocks, spec.levels)
        fit.memo.effects = found
    return fit.memo.effects


def _free(sample: Sample, design: Design) -> Sequence[Coefficients | None]:
    return free_directions(design, _sizes(sample.spec), sample.selection.kept, len(sample.spec.names))


def free(fit: Fit) -> Sequence[Coefficients | None]:
    """The fit's free directions."""
    if fit.memo.free is None:
        fit.memo.free = _free(fit.sample, fit.solution.design)
    return fit.memo.free


def at_profile(profile: Profile) -> tuple[Coefficients, Sequence[Coefficients | None]]:
    """The effects that are best for a profile's slopes, and the free directions."""
    sample, design = profile.problem.sample, profile.design
    found = coefficients(
        design.blocks, _sizes(sample.spec), sample.all_slopes(profile.params), profile.coef, profile.eta
    )
    return found, _free(sample, design)


def as_series(fit: Coefficients, spec: Specification) -> dict[str, pd.Series]:
    """Each set of coefficients by its sorted levels."""
    series: dict[str, pd.Series] = {}
    for term, levels, table in zip(spec.terms, spec.levels, fit.tables):
        order = sort_order(levels)
        order = order[~np.isnan(table[order, 0])]
        series |= {
            name: pd.Series(column[order], levels[order], name=name) for name, column in zip(term.columns, table.T)
        }
    return series


def row_components(codes: Sequence[Array], rows: int) -> Array:
    """For each row its connected component, where rows that share any level are connected; the largest is 0."""
    if not codes:
        return np.zeros(rows, int)
    starts = np.cumsum([0, *(int(c.max()) + 1 for c in codes)])
    ends = np.concatenate([c + start for c, start in zip(codes, starts)])
    labels = Kernels.link(np.tile(codes[0], len(codes)), ends, int(starts[-1]))[codes[0]]
    _, labels, sizes = np.unique(labels, return_inverse=True, return_counts=True)
    return np.argsort(np.argsort(-sizes, kind="stable"))[labels]
