"""Alternating projections and LSMR, behind the interface of the default method.

A sweep of projections over the rows is a Gauss-Seidel or Jacobi sweep over the coefficients, which is how it runs here.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsmr

from .._kernels.plain import reciprocal
from .._typing import Array
from ..settings import Demeaning
from .blocks import Block, Blocks, Pick
from .projection import Projection, invert


class _Problem:
    """The normal equations of one column on all effects, with each effect's columns at a span of the coefficients."""

    def __init__(self, parts: list[Any], weights: Array, column: Array, settings: Demeaning) -> None:
        self.parts, self.weights, self.column, self.settings = parts, weights, column, settings
        ends = np.cumsum([part.shape[1] for part in parts])
        self.spans = [slice(end - part.shape[1], end) for part, end in zip(parts, ends)]
        self.inverse = np.concatenate([reciprocal(part.power(2).T @ weights, 1e-300) for part in parts])
        self.everything = range(len(parts))

    def fitted(self, coef: Array) -> Any:
        return sum(part @ coef[span] for part, span in zip(self.parts, self.spans))

    def gradient(self, residual: Array) -> Array:
        return np.concatenate([part.T @ (self.weights * residual) for part in self.parts])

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
    """The Irons-Tuck form of Aitken's extrapolation from three successive points."""
    change, bend = (third - second)[span], (third - 2 * second + first)[span]
    weighted = bend * reciprocal(problem.inverse[span])
    return third - (weighted @ change) / ((weighted @ bend) or np.inf) * (third - second)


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
            if energy <= max(1e-4 * first, 1e-28 * problem.product(problem.column, problem.column)):
                break
    yield from _accelerated(problem, coef, problem.everything)


_METHODS = {"none": _plain, "sd": _descent, "cg": _descent, "aitken": _aitken, "irons-tuck": _irons_tuck}


def _working(block: Block) -> Array:
    return np.vstack([block.score * reciprocal(block.kernels.weights, 1e-300), block.x])


def _demeaned_products(block: Block, coef: Array) -> tuple[Array, Array]:
    demeaned = block.kernels.residuals(block.x, coef[1:])
    rest = block.score - block.kernels.weights * block.kernels.gather(coef[0])
    return block.kernels.gram(demeaned, block.kernels.weights), demeaned @ rest


class Alternating(Projection):
    """The methods of ppmlhdfe, fixest and capybara. As there, every Newton step demeans every regressor."""

    def reweigh(self, slightly: bool = False) -> None:
        """Follow a change of the blocks' weights."""
        blocks = self.blocks.items
        self.weights = np.concatenate([block.kernels.weights for block in blocks])
        lengths = np.concatenate([block.kernels.lengths for block in blocks])
        rows, groups = np.arange(len(self.weights)), np.repeat(np.arange(len(lengths)), lengths)
        bases = [np.ones((1, b.kernels.rows)) if b.kernels.basis is None else b.kernels.orthogonal for b in blocks]
        lead = [sparse.csr_array((column, (rows, groups))) for column in np.hstack(bases)]
        others = sparse.vstack([block.kernels.matrix() for block in blocks], format="csc")
        if self.size:
            terms = self.blocks.layout.terms
            self.parts = [sparse.hstack(lead, format="csr"), *(sparse.csr_array(others[:, t.span]) for t in terms)]

    def effects(self, columns: Pick, count: int, tol: float | Array, evenly: bool = False) -> Array:
        """Coefficients of the effects for each of ``count`` columns."""
        out, self.counts, self.capped = np.zeros((count, self.size)), np.zeros(count, int), False
        if self.size and count:
            values = np.hstack(
                self.blocks.ask(lambda block: np.array([block.kernels.center(c) for c in columns(block)]))
            )
            for j, (column, accuracy) in enumerate(zip(values, np.broadcast_to(tol, count))):
                coef, self.counts[j] = self._iterate(
                    _Problem(self.parts, self.weights, column, self.settings), accuracy
                )
                out[j] = coef[-self.size :]
            self.iterations += int(self.counts.max())
        return out

    def _iterate(self, problem: _Problem, tol: float) -> tuple[Array, int]:
        coef, maxiter = np.zeros(len(problem.inverse)), self.settings.maxiter
        if self.settings.method == "lsmr":
            root, scale = np.sqrt(self.weights), np.sqrt(problem.inverse)
            design = sparse.diags_array(root) @ sparse.hstack(self.parts) @ sparse.diags_array(scale)
            accuracy = tol / np.sqrt(len(coef))  # LSMR measures against the Frobenius norm.
            coef, stop, count = lsmr(design, root * problem.column, 0, accuracy, accuracy, 0, maxiter)[:3]
            self.capped |= stop == 7
            return coef * scale, count
        target = max(tol, 1e-14) ** 2 * problem.product(problem.column, problem.column)
        points = _METHODS[self.settings.method](problem, coef)
        for count in range(maxiter + 1):
            if np.sum(problem.gradient(problem.column - problem.fitted(coef)) ** 2 * problem.inverse) <= target:
                return coef, count
            coef = next(points)
        self.capped = True
        return coef, maxiter

    def regress(self, tol: float, reach: float = np.inf) -> tuple[Array, Array]:
        """Coefficients of the regressors and of the effects in the regression of score / weights on both."""
        count, gradient = len(self.blocks.items[0].x), 1.0
        if self.size:
            # The working outcome is mostly noise that no effect explains, so measure against the part that they do.
            column = np.hstack(self.blocks.ask(lambda block: block.kernels.center(_working(block)[0])))
            problem = _Problem(self.parts, self.weights, column, self.settings)
            explained = np.sum(problem.gradient(column) ** 2 * problem.inverse)
            gradient = np.sqrt(explained / (problem.product(column, column) or 1.0))
        coef = self.effects(_working, count + 1, np.r_[tol * gradient, np.full(count, tol)])
        gram, moment = self.blocks.total(_demeaned_products, coef)
        beta = invert(gram) @ moment
        return beta, coef[0] - beta @ coef[1:]


def projection(blocks: Blocks, settings: Demeaning, rung: int = 0) -> Projection:
    """The projection that the settings ask for."""
    return (Projection if settings.method == "schur" else Alternating)(blocks, settings, rung)
