"""The fit without each cluster in turn: by one Newton step from the full fit, or to convergence.

With the information J and the clusters' parts J_g and scores s_g, the step is δ = -(J - J_g)⁻ s_g. It is also -J⁻ times
the cluster's *jackknifed* score, whose rows are u - w Aδ. So one score for each row holds all G steps.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .. import _progress
from .._estimation.estimate import Start, estimate, warn_capped
from .._estimation.record import Fit
from .._kernels import WeightedKernels
from .._sample.prepare import Selection, screen, select
from .._sample.workspace import Tolerance, Workspace
from .._solver.blocks import Block, Blocks
from .._solver.columns import Columns
from .._solver.per_block import PerBlock
from .._solver.projection import Projection, fitted
from .._solver.regressors import Regressors, SparseColumn
from .._solver.solution import Design, Solution, first_tolerance
from .._solver.source import Effect, Source
from .._typing import Array
from ..exceptions import DataError, HDFEWarning, SizeError
from ..settings import FitControl
from . import variance
from .influence import Clusters, Influence
from .woodbury import Woodbury

# Nanoseconds, roughly, that a solve without one cluster takes: for each row, and in any case.
_ROW_COST, _SOLVE_COST = 100, 3e6


def design_of(blocks: Blocks, columns: Sequence[int]) -> Design:
    """The blocks with these of the source's regressors, which are known to be independent."""
    return select(Workspace.of_columns(blocks, columns, Tolerance(0.0)), FitControl())[1]


def _tolerance(fit: Fit) -> Tolerance:
    return Tolerance(fit.run.control.collinear_tol, fit.sample.spec.rounding)


def _without(blocks: Blocks, clusters: Clusters, gone: Array) -> Blocks:
    """The blocks without the clusters at these positions."""
    stays = np.ones(len(clusters), bool)
    stays[gone] = False
    rest = blocks.map(lambda block: block.take(stays[clusters.codes[block.index]]))
    return blocks.replaced(rest, rest.total(lambda block: block.count))


def _is_lost(kept: Sequence[int], selection: Selection) -> Array:
    return ~np.isin(kept, selection.kept) | np.isin(kept, selection.tainted)


def _balanced(weighted: WeightedKernels, score: Array, step: Array) -> Array:
    return weighted.center_score(score) - weighted.weights * step


def balanced_scores(solution: Solution) -> PerBlock[Array]:
    """The scores less what the iteration left of their sums, which would pass for every cluster's influence."""
    if not len(solution.design.columns):
        return solution.weighted.map(lambda weighted, score: weighted.center_score(score), solution.score)
    return solution.weighted.map(_balanced, solution.score, solution.remaining_step().change)


def _reweighted(weighted: WeightedKernels, inside: Array) -> WeightedKernels:
    return weighted.kernels.weighted(np.where(inside, 0.0, weighted.weights)) if inside.any() else weighted


def _own_levels(effect: Effect, codes: Array) -> Effect | None:
    """The effect on only those levels that lie within one cluster, if it has any."""
    cluster = np.zeros(effect.size, codes.dtype)
    cluster[effect.codes] = codes
    own = (np.bincount(effect.codes, cluster[effect.codes] != codes, effect.size) == 0)[effect.codes]
    if own.all() or not own.any():
        return effect if own.all() else None
    return Effect(effect.codes, effect.size, False, own * (np.ones((1, 1)) if effect.basis is None else effect.basis))


@dataclass(frozen=True)
class _Solves:
    """One solve for each cluster, with its weights at zero. ``kept`` are the solution's regressors in the source."""

    solution: Solution
    clusters: Clusters
    kept: Sequence[int]
    tolerance: Tolerance

    def _losses(self, suspects: Array) -> Iterator[tuple[int, Selection]]:
        """The clusters without which a regressor is collinear. One check clears half of the suspects at a time."""
        blocks = self.solution.blocks
        for half in np.array_split(suspects, 2) if self.kept else ():
            work = Workspace.of_columns(_without(blocks, self.clusters, half), self.kept, self.tolerance)
            selection = select(work, FitControl(), blocks if len(half) == 1 else None)[0]
            if selection.omitted:
                yield from [(int(half[0]), selection)] if len(half) == 1 else self._losses(half)

    def _regress(
        self, projection: Projection, columns: Columns, score: PerBlock[Array], inside: PerBlock[Array]
    ) -> tuple[Array, Array]:
        """Regress score / weights outside a cluster. Returns the slopes, and the cluster's weighted fitted values."""
        score = score.map(lambda own, mask: np.where(mask, 0.0, own), inside)
        found = projection.regress(columns.values, score, first_tolerance(projection))
        parts = inside.ask(
            lambda mask, full, *own: full.weights[mask] * fitted(*own)[mask] if mask.any() else np.zeros(0),
            *(self.solution.weighted, projection.weighted, columns.values, score, found),
        )
        return columns.as_given(found).beta, np.concatenate(parts)

    def influence(self, score: PerBlock[Array], for_effects: bool) -> Influence:
        solution, blocks, kept = self.solution, self.solution.blocks, self.kept
        losses, codes = dict(self._losses(np.arange(len(self.clusters)))), blocks.distribute(self.clusters.codes)
        projection, capped = Projection(blocks, solution.projection.settings, solution.design.stage), False
        scores, moves, directions = blocks.assemble(score), np.zeros((len(self.clusters), len(kept))), []
        weights = blocks.collect(lambda _, weighted: weighted.weights, solution.weighted)
        for g in range(len(self.clusters)):
            inside, selection = codes.map(np.equal, g), losses.get(g, Selection(list(kept)))
            rows = np.concatenate(blocks.ask(lambda block, mask: block.rows[mask], inside))
            columns = (design_of(blocks, selection.kept) if selection.omitted else solution.design).columns
            projection.reweigh(solution.weighted.map(_reweighted, inside))
            step, change = self._regress(projection, columns, score, inside)
            capped |= projection.capped
            scores[rows] -= change
            moves[g, np.isin(kept, selection.kept)] = -step
            moves[g, _is_lost(kept, selection)] = np.nan
            for j in selection.omitted if for_effects else ():
                weighted = weights * blocks.items[0].source.x[j]
                rest = weighted[rows] - self._regress(projection, columns, blocks.distribute(weighted), inside)[1]
                order = np.argsort(rows)
                directions.append(SparseColumn(rows[order], (rest / weights[rows])[order], len(scores)))
        if capped:
            warn_capped(projection.settings)
        return Influence(self._with_own_effects(scores, weights, directions) if for_effects else scores, moves)

    def _with_own_effects(self, scores: Array, weights: Array, directions: list[SparseColumn]) -> Array:
        """Fit what only one cluster determines to that cluster: its own levels, and these ``directions``.

        The solves leave those arbitrary. No slope that is defined depends on them, but margins and predictions do.
        """
        source, settings = self.solution.blocks.items[0].source, self.solution.projection.settings
        effects = [own for effect in source.effects if (own := _own_levels(effect, self.clusters.codes)) is not None]
        if not (effects or directions):
            return scores
        x = Regressors.of(directions, len(scores))
        blocks = Blocks.split(Source(source.y, x, effects, weights=weights), settings.threads)
        projection, score = Projection(blocks, settings), blocks.distribute(scores)
        projection.reweigh(blocks.map(Block.prior_weighted))
        columns = Columns.given(blocks, np.arange(len(x))).values
        found = projection.regress(columns, score, settings.tol)
        return scores - weights * blocks.assemble(projection.weighted.map(fitted, columns, score, found))


def check_solves(rows: int, clusters: Clusters, remedy: str) -> None:
    """Raise if a solve or a fit for each cluster would take too long."""
    if rows * len(clusters) > variance.MAX_WORK:
        raise SizeError(
            f"Solving again without each cluster of {clusters.name!r} is limited to {variance.MAX_WORK:,} rows times "
            f"clusters (here {rows:,} times {len(clusters):,}). {remedy}"
        )


def one_step(
    fit: Fit, solution: Solution, kept: Sequence[int], clusters: Clusters, remedy: str, for_effects: bool = False
) -> Influence:
    """The jackknifed scores, and b - b_g, by whichever method is quicker.

    ``solution`` is on the fit's rows, with the regressors ``kept``. Only ``for_effects`` are the scores fit to serve
    statistics that depend on the effects. ``remedy`` ends the error about a problem that is too large.
    """
    rows, score = solution.blocks.count, balanced_scores(solution)
    plan = Woodbury.plan(solution, clusters)
    if plan is not None and plan.cost() < len(clusters) * (_ROW_COST * rows + _SOLVE_COST):
        return plan.influence(solution.blocks.assemble(score))
    del plan
    check_solves(rows, clusters, remedy)
    return _Solves(solution, clusters, kept, _tolerance(fit)).influence(score, for_effects)


def _refit(fit: Fit, blocks: Blocks, everything: Blocks) -> Array | None:
    """The slopes on some of the blocks' rows, NaN where they are not identified. None if the fit did not converge."""
    estimator, kept, slopes = fit.estimator, fit.sample.selection.kept, np.full(len(fit.slopes), np.nan)
    rules = estimator.loss, estimator.separation, estimator.drop_singletons, _tolerance(fit)
    screening, work = screen(blocks, len(slopes), *rules)
    if not work.blocks.count:
        return slopes[kept]
    selection, design = select(work, fit.run.control, everything)
    watch = not fit.problem.proved or bool(screening.problem)
    found = estimate(design, estimator, replace(fit.run, disp=False), Start(eta=fit.eta), watch)
    slopes[selection.kept] = found.params
    return np.where(_is_lost(kept, selection), np.nan, slopes[kept]) if found.converged else None


def refitted(fit: Fit, clusters: Clusters) -> Array:
    """b - b_g, clusters by slopes, where each b_g is a fit with its own check for separation."""
    blocks, moves = fit.problem.design().blocks, np.empty((len(clusters), len(fit.params)))
    for g, label in enumerate(clusters.labels):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", HDFEWarning)
            warnings.simplefilter("ignore", ConvergenceWarning)
            slopes = _refit(fit, _without(blocks, clusters, np.array([g])), blocks)
        if slopes is None:
            raise DataError(
                f"The fit without the cluster {label} of {clusters.name!r} did not converge. "
                "Raise maxiter, use separation='exact', or use refit=False."
            )
        moves[g] = fit.params - slopes
    _progress.enter("Computing the covariance")
    return moves
