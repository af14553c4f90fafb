"""The estimated effects as tables, and the directions in which the sample leaves them free."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from .._data.labels import sort_order
from .._data.specification import Specification
from .._estimation.profile import Profile
from .._estimation.record import Coefficients, Fit
from .._estimation.sample import Sample
from .._kernels import Kernels
from .._sample.graph import active_levels, components
from .._sample.rank import weigh_all
from .._solver.blocks import Block, Blocks, Pick
from .._solver.projection import Projection
from .._solver.solution import Design
from .._solver.source import orthonormal
from .._typing import Array
from ..settings import Demeaning


def lead_levels(block: Block) -> Array:
    """The block's levels of the lead effect, numbered as in the whole data."""
    return block.levels + block.notes.get("first_level", 0)


def _linear(block: Block, slopes: Array, coef: Array) -> Array:
    total = block.kernels.gather(coef)
    for j in np.flatnonzero(slopes).tolist():
        total += slopes[j] * block.raw([j])[0]
    return total


def _lead_table(block: Block, slopes: Array, coef: Array, free: bool) -> tuple[Array, Array, float]:
    """The lead effect's coefficients that make up the linear predictor, or zero if ``free``; and the misfit."""
    kernels = block.kernels
    rest = (0.0 if free else block.eta - block.offset()) - _linear(block, slopes, coef)
    groups, size = np.repeat(np.arange(len(kernels.lengths)), kernels.lengths), len(kernels.lengths)
    if kernels.basis is None:
        values = kernels.group_sum(rest) / kernels.lengths
        return lead_levels(block), values[:, None], np.max(np.abs(rest - values[groups]), initial=0)
    if not len(kernels.basis):
        return block.levels, np.zeros((size, 0)), np.max(np.abs(rest), initial=0)
    basis, transform, null = orthonormal(groups, size, list(kernels.basis))
    values = np.array([kernels.group_sum(column * rest) / kernels.lengths for column in basis])
    misfit = np.max(np.abs(rest - (basis * values[:, groups]).sum(axis=0)), initial=0)
    return block.levels, np.einsum("gij,jg->gi", transform, values) + free * null, misfit


def coefficients(blocks: Blocks, sizes: Sequence[int], slopes: Array, coef: Array, free: bool = False) -> Coefficients:
    """Complete the slopes and the other effects' coefficients with the lead effect's, and undo the levels' bases."""
    layout, tables = blocks.layout, []
    levels, values, misfit = zip(*blocks.ask(_lead_table, slopes, coef, free))
    seen = np.where(active_levels(blocks), coef, np.nan)
    for index, size in enumerate(sizes):
        if index == layout.lead:
            table = np.full((size, values[0].shape[1]), np.nan)
            table[np.concatenate(levels)] = np.concatenate(values)
        else:
            table = np.column_stack([seen[term.span] for term in layout.terms if term.effect == index])
        effect = blocks.items[0].source.effects[index] if layout.sloped else None
        if effect is not None and effect.transform is not None and effect.null is not None:
            table = np.einsum("gij,gj->gi", effect.transform, table) + free * effect.null
        tables.append(table)
    return Coefficients(slopes, tables, max(1e-6, 100 * max(misfit)))


def _spreads(block: Block, indices: Sequence[int]) -> Array:
    x = block.raw(indices)
    return np.array([x.max(axis=1, initial=-np.inf), -x.min(axis=1, initial=np.inf)])


def _set_score(block: Block, values: Pick) -> None:
    block.score = values(block)


def free_directions(
    design: Design, sizes: Sequence[int], kept: Sequence[int], count: int
) -> tuple[Coefficients, Coefficients | None]:
    """Random changes of the coefficients that leave the sample's fit alone: of effects, and of omitted regressors.

    A new row is identified if they leave it alone too.
    """
    blocks, random = design.blocks.fork(), np.random.default_rng(0)
    blocks.run(weigh_all)
    projection = Projection(blocks, Demeaning(), design.rung)
    projection.reweigh()
    start, slopes = random.uniform(-1, 1, projection.size), np.zeros(count)
    coef = start - projection.effects(lambda block: block.kernels.gather(start)[None], 1, 1e-12)[0]
    effects, omitted = coefficients(blocks, sizes, slopes, coef, free=True), np.setdiff1d(np.arange(count), kept)
    if not omitted.size:
        return effects, None
    high, low = np.max(blocks.ask(_spreads, omitted), axis=0)
    slopes = slopes.copy()
    slopes[omitted] = random.uniform(1, 2, len(omitted)) / np.where(
        high + low > 1e-6, high + low, np.maximum(np.abs(high), 1)
    )
    blocks.run(_set_score, partial(_linear, slopes=slopes.copy(), coef=np.zeros(projection.size)))
    beta, coef = design.columns.back(*projection.regress(1e-12))
    slopes[list(kept)] = -beta
    return effects, coefficients(blocks, sizes, slopes, -coef, free=True)


def _lead_labels(block: Block, term: int, labels: Array) -> tuple[Array, Array]:
    return lead_levels(block), labels[block.kernels.codes[term][block.kernels.starts[:-1]]]


def _pair_components(blocks: Blocks, sizes: Sequence[int], pair: tuple[int, int]) -> list[Array]:
    """For each effect of the pair, the component of each level."""
    layout = blocks.layout
    first = {term.effect: k for k, term in enumerate(layout.terms) if term.column == 0}
    term, *other = (first[effect] for effect in pair if effect != layout.lead)
    labels, found = components(blocks, active_levels(blocks), term, other[0] if other else None), []
    for effect in pair:
        if effect == layout.lead:
            found.append(np.zeros(sizes[effect], int))
            for levels, own in blocks.ask(_lead_labels, term, labels):
                found[-1][levels] = own
        else:
            found.append(labels[layout.terms[first[effect]].span])
    return found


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
        found = coefficients(blocks, _sizes(spec), fit.slopes, fit.coef)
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
    found = coefficients(design.blocks, _sizes(sample.spec), sample.all_slopes(profile.params), profile.coef)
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
