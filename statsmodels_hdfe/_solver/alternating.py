"""Alternating projections and LSMR, behind the interface of the default method.

A sweep of projections over the rows is a Gauss-Seidel or Jacobi sweep over the coefficients, which is how it runs here.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsmr

from .._kernels import WeightedKernels
from .._kernels.vectors import TINY, reciprocal
from .._typing import Array
from ..settings import Demeaning
from .blocks import Blocks
from .conjugate import Solved
from .dense import invert
from .per_block import PerBlock, add
from .preconditioner import Stage
from .projection import ROUNDING, Fit, Projection
from .working import Moments, Working

# No sweep resolves a smaller share of a column than this.
_RESOLUTION = 1e-14
# Irons-Tuck leaves the two largest effects once their gradient's energy has fallen to this share.
_PAIR_SOLVED = 1e-4
# LSMR's code for having reached its cap on iterations.
_LSMR_CAPPED = 7


class _Problem:
    """The normal equations of one column on all effects, with each effect's columns at a span of the coefficients."""

    def __init__(self, parts: list[sparse.csr_array], weights: Array, column: Array, settings: Demeaning) -> None:
        self.parts, self.weights, self.column, self.settings = parts, weights, column, settings
        ends = np.cumsum([part.shape[1] for part in parts])
        self.spans = [slice(end - part.shape[1], end) for part, end in zip(parts, ends)]
        self.inverse = np.concatenate([reciprocal(part.power(2).T @ weights, TINY) for part in parts])
        self.everything = range(len(parts))

    def fitted(self, coef: Array) -> Array:
        return add(part @ coef[span] for part, span in zip(self.parts, self.spans))

    def gradient(self, residual: Array) -> Array:
        return np.concatenate([part.T @ (self.weights * residual) for part in self.parts])

    def error(self, coef: Array) -> float:
        """The norm of the gradient at ``coef``, scaled by the diagonal."""
        return float(np.sqrt(np.sum(self.gradient(self.column - self.fitted(coef)) ** 2 * self.inverse)))

    def kaczmarz(self, residual: Array, order: Sequence[int]) -> Array:
        """What projecting ``residual`` off these effects in turn adds to the coefficients."""
        change = np.zeros(len(self.inverse))
        for k in order:
            move = self.inverse[self.spans[k]] * (self.parts[k].T @ (self.weights * residual))
            change[self.spans[k]] += move
            residual = residual - self.parts[k] @ move
        return change

    def transform(self, residual: Array) -> Array:
        """What the chosen transform of ``residual`` adds to the coefficients."""
        if self.settings.transform == "cimmino":
            return self.inverse * self.gradient(residual) / len(self.parts)
        back = self.everything[-2::-1] if self.settings.transform == "symmetric-kaczmarz" else ()
        return self.kaczmarz(residual, [*self.everything, *back])

    def sweep(self, coef: Array, order: Sequence[int] | None = None) -> Array:
        residual = self.column - self.fitted(coef)
        return coef + (self.transform(residual) if order is None else self.kaczmarz(residual, order))

    def product(self, a: Array, b: Array) -> float:
        return float(np.sum(self.weights * a * b))


def _plain(problem: _Problem, coef: Array) -> Iterator[Array]:
    while True:
        yield (coef := problem.sweep(coef))


def _descent(problem: _Problem, coef: Array) -> Iterator[Array]:
    """Exact line searches along the transform's moves, which "cg" makes conjugate."""
    residual, direction, before = problem.column - problem.fitted(coef), np.zeros(len(coef)), np.inf
    while True:
        move = problem.transform(residual)
        energy = problem.product(residual, problem.fitted(move))
        direction = move + energy / before * direction
        image = problem.fitted(direction)
        length = problem.product(residual, image) / (problem.product(image, image) or np.inf)
        coef, residual = coef + length * direction, residual - length * image
        before = energy if problem.settings.method == "cg" and energy > 0 else np.inf
        yield coef


def _extrapolate(problem: _Problem, first: Array, second: Array, third: Array, span: slice = slice(None)) -> Array:
    """Aitken's extrapolation from three successive points, in the form of Irons and Tuck (1969).

    It is x₃ - (Δ'Δ² / Δ²'Δ²) Δ, with the last difference Δ = x₃ - x₂ and the second difference Δ² = x₃ - 2x₂ + x₁.
    """
    change, curvature = (third - second)[span], (third - 2 * second + first)[span]
    weighted = curvature * reciprocal(problem.inverse[span])
    return third - (weighted @ change) / ((weighted @ curvature) or np.inf) * (third - second)


def _aitken(problem: _Problem, coef: Array) -> Iterator[Array]:
    while True:
        yield (second := problem.sweep(coef))
        yield (third := problem.sweep(second))
        leap = _extrapolate(problem, coef, second, third)
        # A leap that raises the sum of squares is not taken.
        move, residual = problem.fitted(leap - third), problem.column - problem.fitted(third)
        coef = problem.sweep(leap if problem.product(move, 2 * residual - move) >= 0 else third)
        yield coef


def _accelerated(problem: _Problem, coef: Array, order: Sequence[int]) -> Iterator[Array]:
    settings, step, path = problem.settings, 0, []
    # The largest effect is swept first, so the others determine it; Berge's form extrapolates on them alone.
    span = slice(problem.spans[0].stop if settings.centering == "berge" else 0, None)
    while True:
        step += 1
        for _ in range(3 * (settings.extra_projections or 0)):
            coef = problem.sweep(coef, order)
        second = problem.sweep(coef, order)
        coef = _extrapolate(problem, coef, second, problem.sweep(second, order), span)
        if step >= (settings.project_after or 0):
            coef = problem.sweep(coef, order)
        if settings.grand_period and step % settings.grand_period == 0:
            path.append(coef)
            if len(path) == 3:
                coef, path = problem.sweep(_extrapolate(problem, path[0], path[1], path[2], span), order), []
        yield coef


def _irons_tuck(problem: _Problem, coef: Array) -> Iterator[Array]:
    if len(problem.parts) > 2:
        warmup = _accelerated(problem, coef, problem.everything)
        for _ in range(problem.settings.warmup or 0):
            yield (coef := next(warmup))
        pair = (0, 1 + int(np.argmax([part.shape[1] for part in problem.parts[1:]])))
        first = None
        for point in _accelerated(problem, coef, pair):
            yield (coef := point)
            gradient = problem.gradient(problem.column - problem.fitted(coef))
            energy = sum(np.sum((gradient**2 * problem.inverse)[problem.spans[k]]) for k in pair)
            first = first or energy
            if energy <= max(_PAIR_SOLVED * first, _RESOLUTION**2 * problem.product(problem.column, problem.column)):
                break
    yield from _accelerated(problem, coef, problem.everything)


_METHODS = {"none": _plain, "sd": _descent, "cg": _descent, "aitken": _aitken, "irons-tuck": _irons_tuck}


def _centered(weighted: WeightedKernels, x: Working, j: int) -> Array:
    return weighted.center(x.dense[j] if j < len(x.dense) else x.times(np.eye(1, len(x), j)[0], weighted.kernels))


def _working_outcome(weighted: WeightedKernels, score: Array) -> Array:
    return weighted.center(score * reciprocal(weighted.weights, TINY))


def _score_left(weighted: WeightedKernels, score: Array, coef: Array) -> Array:
    return score - weighted.weights * weighted.kernels.gather(coef)


class Alternating(Projection):
    """The methods of ppmlhdfe, fixest and capybara. As there, every Newton step demeans every regressor.

    Only what those tools would do is done their way. Solves that they do not make, such as for marginal effects or to
    sharpen a standard error, take the default method.
    """

    def __init__(self, blocks: Blocks, settings: Demeaning, stage: Stage = Stage.DIAGONAL) -> None:
        super().__init__(blocks, settings, stage)
        # The columns of each effect, the lead first, and the weights, on all rows in block order.
        self._parts: list[sparse.csr_array] = []
        self._weights = np.zeros(0)

    def reweigh(self, weighted: PerBlock[WeightedKernels], slightly: bool = False) -> None:
        """Take new weights."""
        super().reweigh(weighted, slightly)
        if not self.size:
            return
        blocks, layout = weighted.items, self.blocks.layout
        self._weights = np.concatenate([block.weights for block in blocks])
        lengths = np.concatenate([block.kernels.lengths for block in blocks])
        rows, groups = np.arange(len(self._weights)), np.repeat(np.arange(len(lengths)), lengths)
        columns = [np.ones(len(rows))] * layout.lead_constant + list(np.hstack([block.slopes for block in blocks]))
        lead = sparse.hstack([sparse.csr_array((column, (rows, groups))) for column in columns], format="csr")
        others = sparse.vstack([block.kernels.matrix for block in blocks], format="csc")
        self._parts = [lead, *(sparse.csr_array(others[:, term.span]) for term in layout.terms)]

    def _problem(self, column: PerBlock[Array]) -> _Problem:
        return _Problem(self._parts, self._weights, np.concatenate(column.items), self.settings)

    def effects(
        self,
        columns: PerBlock[Working],
        count: int,
        tol: float | Array,
        norms: Array | None = None,
        evenly: bool = False,
    ) -> Solved:
        """Regress each of the first ``count`` columns on the effects, to a tolerance relative to its norm."""
        if not (self.size and count):
            return Solved.zero(count, self.size)
        problems = (self._problem(self.weighted.map(_centered, columns, j)) for j in range(count))
        solved = Solved.stack([self._sweep(*pair) for pair in zip(problems, np.broadcast_to(tol, count))])
        self.iterations, self.capped = self.iterations + int(solved.counts.max()), solved.capped
        return solved

    def _sweep(self, problem: _Problem, tol: float) -> Solved:
        coef, maxiter, count = np.zeros(len(problem.inverse)), self.settings.maxiter, 0
        norm = np.sqrt(problem.product(problem.column, problem.column))
        if self.settings.method == "lsmr":
            root, scale = np.sqrt(self._weights), np.sqrt(problem.inverse)
            design = sparse.diags_array(root) @ sparse.hstack(self._parts) @ sparse.diags_array(scale)
            accuracy = tol / np.sqrt(len(coef))  # LSMR measures against the Frobenius norm.
            coef, stop, count = lsmr(design, root * problem.column, 0, accuracy, accuracy, 0, maxiter)[:3]
            coef, capped = coef * scale, stop == _LSMR_CAPPED
        else:
            points, allowed = _METHODS[self.settings.method](problem, coef), max(tol, _RESOLUTION) * norm
            while (capped := problem.error(coef) > allowed) and count < maxiter:
                coef, count = next(points), count + 1
        own = coef[-self.size :]
        # Against S the lead effect is at its best, so its part of the gradient is passed on to the others.
        left = problem.column - problem.fitted(coef)
        left = left - self._parts[0] @ problem.kaczmarz(left, [0])[problem.spans[0]]
        residual, error = problem.gradient(left)[-self.size :], np.array([problem.error(coef)])
        return Solved(own[None], residual[None], error, np.array([ROUNDING * norm]), np.array([count]), bool(capped))

    def candidates(self, x: PerBlock[Working], score: PerBlock[Array], tol: float, max_effect: float) -> list[Fit]:
        """The regression of score / weights on the regressors and the effects, by demeaning each of them."""
        if not self.size:
            return super().candidates(x, score, tol, max_effect)
        # The working outcome is mostly noise that no effect explains, so measure against the part that they do.
        problem, spent = self._problem(self.weighted.map(_working_outcome, score)), self.iterations
        share = problem.error(np.zeros(len(problem.inverse))) / (np.sqrt(problem.product(*[problem.column] * 2)) or 1.0)
        outcome, solved = self._sweep(problem, tol * share), self.effects(x, len(x.items[0]), tol)
        self.iterations, self.capped = (
            max(self.iterations, spent + int(outcome.counts[0])),
            outcome.capped or solved.capped,
        )
        dense, weighted = len(x.items[0].dense), self.weighted
        remainders, left = (
            x.map(Working.demeaned, weighted, solved.coef[:dense]),
            weighted.map(_score_left, score, outcome.coef[0]),
        )
        moments = Moments.of(weighted, remainders, left)
        gram = moments.gram_after_effects(solved.coef[dense:], solved.residual[dense:], self.blocks.kind)
        beta = invert(gram) @ moments.scores_after_effects(solved.coef[dense:])
        return [Fit(beta, outcome.coef[0] - beta @ solved.coef)]


def projection_for(blocks: Blocks, settings: Demeaning, stage: Stage = Stage.DIAGONAL) -> Projection:
    """The projection that the settings ask for."""
    return (Projection if settings.method == "schur" else Alternating)(blocks, settings, stage)
