"""One block of the working regressors, and their cross products with the effects."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._kernels import Kernels, WeightedKernels
from .._kernels.vectors import dot
from .._typing import Array
from .blocks import Block
from .per_block import PerBlock

#: Beyond this many combinations of the regressors, a matrix product is faster than the kernels.
FEW_COMBINATIONS = 4


@dataclass(frozen=True)
class Working:
    """The regressors that the solver iterates on: first the dense ones, and then the sparse ones.

    Attributes
    ----------
    dense : ndarray
        Columns by rows.
    sparse : scipy.sparse.csr_array or None
        Rows by columns, if there are any.
    """

    dense: Array
    sparse: sparse.csr_array | None = None

    @classmethod
    def given(cls, block: Block, columns: Array) -> Working:
        """These regressors as given. The columns must ascend."""
        x, at = block.source.x.select(columns), block.index
        dense = np.empty((len(x.dense), block.count))
        for row, column in zip(dense, x.dense):
            block.kernels.take(column, at, row)
        return cls(dense, x.sparse[at] if x.is_sparse.any() else None)

    @classmethod
    def none(cls, block: Block) -> Working:
        """No regressors."""
        return cls(np.empty((0, block.count)))

    def __len__(self) -> int:
        return len(self.dense) + (0 if self.sparse is None else self.sparse.shape[1])

    def times(self, beta: Array, kernels: Kernels) -> Array:
        """X beta, as a new array."""
        total = kernels.combine(self.dense, beta[: len(self.dense)])
        if self.sparse is not None:
            total += self.sparse @ beta[len(self.dense) :]
        return total

    def combinations(self, slopes: Array, kernels: Kernels | None = None) -> Array:
        """X beta for each row beta of ``slopes``. With ``kernels``, a few are formed without waking BLAS's threads."""
        dense = slopes[:, : len(self.dense)]
        total = (
            kernels.combine(self.dense, dense) if kernels and len(slopes) <= FEW_COMBINATIONS else dense @ self.dense
        )
        if self.sparse is not None:
            total += (self.sparse @ slopes[:, len(self.dense) :].T).T
        return total

    def transposed_times(self, v: Array) -> Array:
        """X'v."""
        return dot(self.dense, v) if self.sparse is None else np.r_[dot(self.dense, v), v @ self.sparse]

    def take(self, mask: Array) -> Working:
        """The rows in ``mask``."""
        if mask.all():
            return self
        return Working(self.dense.compress(mask, axis=1), None if self.sparse is None else self.sparse[mask])

    def select(self, chosen: Array) -> Working:
        """The columns in the mask ``chosen``."""
        dense, thin = np.split(chosen, [len(self.dense)])
        matrix = None if self.sparse is None or not thin.any() else self.sparse if thin.all() else self.sparse[:, thin]
        return Working(self.dense if dense.all() else self.dense[dense], matrix)

    def demeaned(self, weighted: WeightedKernels, coef: Array) -> Working:
        """The regressors with M (x - D coef) in place of each dense one."""
        return Working(weighted.residuals(self.dense, coef), self.sparse)


class SparseMoments(NamedTuple):
    """For the sparse regressors Z: Z'WMZ, Z'WMD, and the diagonal of Z'WZ."""

    gram: sparse.csr_array
    cross: sparse.csr_array
    squares: Array

    @classmethod
    def of(cls, weighted: PerBlock[WeightedKernels], x: PerBlock[Working]) -> SparseMoments:
        """Sum over the blocks, which must have sparse regressors."""
        return cls(*weighted.total(lambda own, columns: own.sparse_moments(columns.sparse), x))


@dataclass(frozen=True)
class Moments:
    """The normal equations of score / weights on the regressors X and the effects D, less the lead effect.

    With S = D'WMD they are ``gram`` β + C c = ``slope_scores`` and C'β + S c = ``effect_scores``.

    Attributes
    ----------
    gram : ndarray
        X'WMX.
    dense_cross : ndarray
        The rows of C = X'WMD for the dense regressors.
    thin : SparseMoments or None
        The sparse regressors' own moments, with their rows of C.
    slope_scores, effect_scores : ndarray
        X'M' score and D'M' score.
    squares : ndarray
        The regressors' weighted sums of squares before centring.
    absolute_score, weight : float
        The sums of the scores' absolute values and of the weights, if there is a score.
    """

    gram: Array
    dense_cross: Array
    thin: SparseMoments | None
    slope_scores: Array
    effect_scores: Array
    squares: Array
    absolute_score: float
    weight: float

    @classmethod
    def of(
        cls,
        weighted: PerBlock[WeightedKernels],
        x: PerBlock[Working],
        score: PerBlock[Array] | None = None,
        coef: Array | None = None,
        thin: SparseMoments | None = None,
    ) -> Moments:
        """Sum over the blocks. Without a score, its moments are zero.

        The dense regressors first lose D ``coef``. The sparse ones' own moments may be known, as ``thin``.
        """
        sizes, cross, scores, gram, mixed, squares = weighted.total(_block_moments, x, score, coef)
        if not mixed.size:
            return cls(gram, cross[:-1], None, scores, cross[-1], squares, *sizes)
        thin = thin or SparseMoments.of(weighted, x)
        gram = np.block([[gram, mixed[:-1]], [mixed[:-1].T, thin.gram.toarray()]])
        scores, squares = np.r_[scores, mixed[-1]], np.r_[squares, thin.squares]
        return cls(gram, cross[:-1], thin, scores, cross[-1], squares, *sizes)

    @property
    def centered(self) -> Array:
        """The regressors' weighted sums of squares after centring."""
        return np.maximum(np.diag(self.gram), 0)

    def gram_after_effects(self, coef: Array, residual: Array, kind: type[Kernels]) -> Array:
        """X'WMX once the last regressors have lost their fit on the effects, with the coefficients c.

        With the residual r = C - cS, the product of two remainders is G - Cc' - cr'. Unlike G - Cc', its error is of
        the second order in that of c.
        """
        gram, first, crossed = self.gram.copy(), len(self.gram) - len(coef), kind.inner(self.dense_cross, coef)
        if self.thin is not None:
            crossed = np.vstack([crossed, self.thin.cross @ coef.T])
        gram[:first, first:] -= crossed[:first]
        gram[first:, :first] = gram[:first, first:].T
        explained = crossed[first:] + kind.inner(coef, residual)
        gram[first:, first:] -= (explained + explained.T) / 2
        return gram

    def scores_after_effects(self, coef: Array) -> Array:
        """X'M' score, likewise."""
        return self.slope_scores - np.r_[np.zeros(len(self.gram) - len(coef)), dot(coef, self.effect_scores)]

    @cached_property
    def _sparse_transposed(self) -> sparse.csc_array:
        assert self.thin is not None
        return sparse.csr_array(self.thin.cross).T

    def cross_times(self, coef: Array, kind: type[Kernels]) -> Array:
        """C c, for a vector c."""
        dense = kind.dots(self.dense_cross, coef[None])
        return dense if self.thin is None else np.r_[dense, self.thin.cross @ coef]

    def times_cross(self, beta: Array, kind: type[Kernels]) -> Array:
        """C'β."""
        total = kind.combine(self.dense_cross, beta[: len(self.dense_cross)])
        return total if self.thin is None else total + self._sparse_transposed @ beta[len(self.dense_cross) :]


def _block_moments(weighted: WeightedKernels, x: Working, score: Array | None, coef: Array | None) -> tuple[Array, ...]:
    moments, sums = weighted.moments(x.dense, score, x.sparse, coef), weighted.kernels.sums
    return np.array([0, 0] if score is None else [sums(score)[1], sums(weighted.weights)[0]]), *moments
