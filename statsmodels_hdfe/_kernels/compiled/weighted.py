"""The passes under given weights."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from ..._typing import Array
from ..lazy import lazy
from ..loops import effects, lead, products, sweep
from ..loops.quads import LANES
from ..loops.signatures import QUAD_TILE
from ..plain.weighted import CANCELLED, NEGLIGIBLE, DenseMoments, WeightedKernels
from ..vectors import zeros
from .arguments import (
    NO_MATRIX,
    NO_QUADS,
    NO_VECTOR,
    by_rows,
    empty_quads,
    floats,
    from_quads,
    in_place,
    in_quads,
    quads_for,
    to_quads,
    zero_quads,
)

if TYPE_CHECKING:
    from .block import CompiledKernels

# Up to this many columns lose their effects faster one by one than in a quad.
_SINGLY = 2
# Up to this many columns in strips cost less than a quad.
_IN_STRIPS = 3


def _gram_and_scores(swept: Array, count: int, scored: bool = True) -> tuple[Array, Array]:
    """V'WV and V'u, from the upper triangle that a sweep leaves for so many columns and a score."""
    upper = np.triu(swept.reshape(len(swept), -1)[:count])
    return upper[:, :count] + np.triu(upper[:, :count], 1).T, upper[:, count] if scored else np.zeros(count)


class CompiledWeightedKernels(WeightedKernels):
    """A block with its weights."""

    kernels: CompiledKernels

    @property
    def _lead(self) -> tuple[Array, Array, Array, Array]:
        return self.kernels.starts, self.weights, self.slopes, self.inverse

    def _center_in_place(self, v: Array) -> None:
        lead.center(*self._lead, v, v)

    def center(self, v: Array) -> Array:
        out = np.empty(self.kernels.rows)
        lead.center(*self._lead, floats(v), out)
        return out

    def center_score(self, score: Array) -> Array:
        out = np.empty(self.kernels.rows)
        lead.center_score(*self._lead, floats(score), out)
        return out

    def _sweep(
        self,
        columns: Array,
        score: Array = NO_VECTOR,
        coef: Array | None = None,
        thin: sparse.csr_array | None = None,
        *,
        out: Array = NO_MATRIX,
        cross: Array = NO_QUADS,
        gram: Array = NO_QUADS,
        mixed: Array = NO_QUADS,
        squares: Array = NO_QUADS,
    ) -> None:
        kernels = self.kernels
        given = in_place(columns), floats(score), NO_QUADS if coef is None else to_quads(coef), *by_rows(thin)
        sweep.sweep(*self._lead, *kernels.entries, kernels.longest, *given, out, cross, gram, mixed, squares)

    def residuals(self, columns: Array, coef: Array, overwrite: bool = False) -> Array:
        out = floats(columns) if overwrite else np.empty(columns.shape)
        if len(columns) > _SINGLY:
            self._sweep(columns, coef=coef, out=out)
            return out
        if not overwrite:
            out[:] = columns
        for column, own in zip(out, coef):
            if self.kernels.is_plain:
                lead.complete_plain_fit(*self._lead, self.kernels.codes, -own, NO_VECTOR, np.inf, column)
            else:
                effects.gather(*self.kernels.entries, -own, column)
                self._center_in_place(column)
        return out

    def products(self, columns: Array, coef: Array, score: Array) -> tuple[Array, Array]:
        count, quads = len(columns), quads_for(len(columns) + 1)
        gram = np.zeros((quads * LANES, quads, LANES))
        self._sweep(columns, score, coef, gram=gram)
        return _gram_and_scores(gram, count)

    def group_products(self, columns: Array, coef: Array, score: Array) -> tuple[Array, Array]:
        kernels = self.kernels
        if not (len(coef) and len(kernels.codes)):
            return super().group_products(columns, coef, score)
        score, inverse = (self.center_score(score), 0 * self.inverse) if len(self.slopes) else (score, self.inverse)
        of_columns, of_effects = (np.empty((len(own), len(kernels.lengths))) for own in (columns, coef))
        given = in_place(columns), to_quads(coef), floats(score)
        sweep.group_products(*self._lead[:3], inverse, *kernels.entries, *given, of_columns, of_effects)
        return of_columns, of_effects

    def fitted(self, linear: Array, score: Array, coef: Array, max_lead_step: float = np.inf) -> Array:
        if self.kernels.is_plain:
            lead.complete_plain_fit(*self._lead, self.kernels.codes, floats(coef), floats(score), max_lead_step, linear)
        else:
            effects.gather(*self.kernels.entries, floats(coef), linear)
            lead.complete_fit(*self._lead, floats(score), max_lead_step, linear)
        return linear

    def moments(
        self, columns: Array, score: Array | None, thin: sparse.csr_array | None = None, coef: Array | None = None
    ) -> DenseMoments:
        count, width = len(columns), 0 if thin is None else thin.shape[1]
        if thin is not None and thin.nnz >= 2**31 or score is None and not count:
            return super().moments(columns, score, thin, coef)
        quads = quads_for(count + 1)
        # The lanes that a sweep fills. A score that is absent saves a quad, if it would have one of its own.
        used = quads if score is not None else quads_for(count)
        cross, gram = zero_quads(quads, self.kernels.size), np.zeros((used * LANES, used, LANES))
        mixed, explained = np.zeros((width, used, LANES)), np.zeros((1, used, LANES))
        given = columns, NO_VECTOR if score is None else score, coef, thin
        self._sweep(*given, cross=cross, gram=gram, mixed=mixed, squares=explained)
        crossed, with_thin = from_quads(cross, count + 1), mixed.reshape(width, used * LANES).T
        gram, scores = _gram_and_scores(gram, count, score is not None)
        if score is None:
            crossed[count], with_thin = 0.0, np.vstack([with_thin[:count], np.zeros(width)])
        return DenseMoments(crossed, scores, gram, with_thin[: count + 1], np.diag(gram) + explained.ravel()[:count])

    def sparse_moments(self, matrix: sparse.csr_array) -> tuple[sparse.csr_array, sparse.csr_array, Array]:
        count = matrix.shape[1]
        if count * (count + self.kernels.size) > self.kernels.rows or matrix.nnz >= 2**31:
            return super().sparse_moments(matrix)  # A dense result would cost more than the rows do.
        out, squares = zeros((count, count + self.kernels.size)), np.zeros(count)
        products.sparse_moments(*self._lead, *self.kernels.entries, *by_rows(matrix), out, squares)
        return sparse.csr_array(out[:, :count]), sparse.csr_array(out[:, count:]), squares

    def crossed(self, columns: Array) -> tuple[Array, Array]:
        count, quads = len(columns), quads_for(len(columns))
        cross, squares = zero_quads(quads, self.kernels.size), np.zeros((2, quads, LANES))
        self._sweep(columns, cross=cross, squares=squares)
        explained, left = squares.reshape(2, -1)[:, :count]
        return from_quads(cross, count), np.array([left, left + explained])

    @lazy
    def _times_in_strips(self) -> Callable[[Array], Array] | None:
        found = self.kernels.strips
        # With negative weights a group may have no inverse, and then does not take up its level as strips assume.
        if found is None or not (self.inverse.all() or self.weights.min() >= 0):
            return None
        return found.schur(self.weights, self.inverse[0])

    def schur(self, coef: Array) -> Array:
        if len(coef) <= _IN_STRIPS and self._times_in_strips:
            return self._times_in_strips(coef)
        return self._schur_one(floats(coef[0]))[None] if len(coef) == 1 else in_quads(self._add_schur_quad, coef)

    def _schur_one(self, coef: Array) -> Array:
        kernels, image = self.kernels, zeros(len(coef))
        if kernels.values is None and len(kernels.codes) <= 2 and len(self.slopes) <= 1:
            effects.schur(*self._lead, kernels.codes, coef, kernels.longest, image)
        else:
            v = kernels.gather(coef)
            self._center_in_place(v)
            v *= self.weights
            effects.scatter(*kernels.entries, v, image)
        return image

    def _add_schur_quad(self, coef: Array, image: Array) -> None:
        kernels = self.kernels
        room = empty_quads(1, QUAD_TILE + kernels.longest, coef.shape[1])[0]
        if kernels.is_plain:
            effects.plain_schur_quad(kernels.starts, self.weights, self.inverse[0], kernels.codes, coef, room, image)
        else:
            effects.schur_quad(*self._lead, *kernels.entries, coef, room, image)

    def border(self, term: int, span: slice) -> Array:
        kernels, levels = self.kernels, span.stop - span.start
        few = kernels.size - levels
        out = zero_quads(kernels.size, quads_for(few))
        if few:
            given = kernels.starts, self.weights, self.inverse[0], kernels.codes
            products.border(*given, term, span.start, levels, out)
        return out.reshape(kernels.size, -1)[:, :few]

    def diagonals(self) -> tuple[Array, Array]:
        explained, mass = zeros(self.kernels.size), zeros(self.kernels.size)
        squares = mass if self.kernels.values is None else zeros(self.kernels.size)
        effects.diagonals(*self._lead, *self.kernels.entries, explained, squares, mass)
        diagonal = squares - explained
        return np.where(diagonal > CANCELLED * squares + NEGLIGIBLE * mass, diagonal, 0.0), mass
