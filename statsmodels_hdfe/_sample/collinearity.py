"""Which regressors add something to the effects and to those before them, beyond their own rounding error."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._kernels import WeightedKernels
from .._solver.blocks import Blocks
from .._solver.columns import Columns
from .._solver.conjugate import Solved
from .._solver.dense import is_definite
from .._solver.per_block import PerBlock
from .._solver.projection import Projection
from .._solver.working import Moments, SparseMoments, Working
from .._typing import Array
from ..exceptions import SizeError

# A solve to the first tolerance shows independence if the scaled remainders have no eigenvalue below the second number.
# The rough one will do only for effects that are easy to solve, where a small residual means a small error.
_ROUGH, _LOOSE = (1e-3, 2e-2), (1e-6, 1e-5)
# Otherwise the dense columns are solved to this share of their scale, which is near rounding error.
_TIGHT = 1e-14
# Sparse columns are solved once, to this tolerance. Their inner products then resolve the second share of their norms,
# and the third multiple of the solve's estimated error.
_SPARSE_TOL, _SPARSE_RESOLUTION, _ERROR_MULTIPLE = 3e-6, 1e-4, 30
# Inner products resolve only half the digits, so a remainder below this share of a dense column's square is formed.
_DENSE_RESOLUTION = 1e-5
# A column that keeps this share of its square is its own remainder already,
_REDUCED = 0.25
# and one whose square is this share of its noise's is not worth reducing.
_NEGLIGIBLE = 1e-8
# Gram-Schmidt takes this many columns at a time, so that most of its work is in matrix products.
_PANEL = 64
#: Remainders of sparse columns are formed about this many numbers at a time, 256 MB,
BATCH_CELLS = 2**25
# and those that turn out to matter may take this many in all, 4 GB.
_DENSE_CELLS = 2**29


@dataclass(frozen=True)
class Span:
    """Some columns that a certificate may use beside the effects.

    Attributes
    ----------
    x : PerBlock of Working
        The columns.
    is_sparse : ndarray
        Which of them are sparse.
    scale, noise : ndarray
        The norms above which a remainder of each is clearly large, and below which it means nothing.
    """

    x: PerBlock[Working]
    is_sparse: Array
    scale: Array
    noise: Array

    @classmethod
    def empty(cls, blocks: Blocks) -> Span:
        """No columns."""
        return cls(blocks.map(Working.none), np.zeros(0, bool), np.zeros(0), np.zeros(0))

    def __len__(self) -> int:
        return len(self.scale)

    def on_rows(self, mask: PerBlock[Array]) -> Span:
        """The columns on the rows in this mask."""
        return replace(self, x=self.x.map(Working.take, mask))


@dataclass(frozen=True)
class Relations:
    """For each regressor that adds nothing, a combination Xa - Dc that vanishes but for the lead effect.

    Attributes
    ----------
    independent : ndarray
        Which regressors do add something.
    slopes, coef : ndarray
        A row a and a row c for each of the others, in order.
    capped : bool
        Whether a solve stopped short, so that this is not certain.
    """

    independent: Array
    slopes: Array
    coef: Array
    capped: bool

    def __len__(self) -> int:
        return len(self.slopes)


@dataclass(frozen=True)
class _Round:
    """Which columns stand and which are in doubt; the rest are dependent. Each row of ``steps`` makes a remainder."""

    kept: Array
    doubtful: Array
    steps: Array


def _gram_schmidt(products: Array, transform: Array, noise: Array, resolution: Array, is_sparse: Array) -> _Round:
    """Reduce each column by the ones before it that stand, using only their inner products.

    A remainder stands if it exceeds both the ``noise`` of the regressors that it is made of, and what the inner
    products resolve. If they cannot tell, it is in doubt, and is to be formed on the rows and judged in the next round.
    """
    count, rank = len(products), 0
    kept, doubtful, steps, basis = np.zeros(count, bool), np.zeros(count, bool), np.eye(count), np.zeros((count, count))
    for first in range(0, count, _PANEL):
        panel = slice(first, first + _PANEL)
        parts = basis[:rank] @ products[:, panel]
        combos, left = steps[panel], products[panel, panel] - parts.T @ parts
        combos -= parts.T @ basis[:rank]
        given = combos @ transform
        for i, j in enumerate(range(first, first + len(combos))):
            square, limit = products[j, j], (np.abs(given[i]) @ noise) ** 2
            reduced = not is_sparse[j] and left[i, i] >= _REDUCED * square
            resolved = max(np.sum((combos[i] * resolution) ** 2), 0.0 if is_sparse[j] else _DENSE_RESOLUTION * square)
            kept[j] = left[i, i] > limit and (reduced or left[i, i] > resolved)
            if kept[j]:
                basis[rank], rank, ratios = (
                    combos[i] / np.sqrt(left[i, i]),
                    rank + 1,
                    left[i + 1 :, i, None] / left[i, i],
                )
                for rows in (combos, given, left):
                    rows[i + 1 :] -= ratios * rows[i]
            else:
                doubtful[j] = resolution[j] > 0 if is_sparse[j] else not reduced and square > _NEGLIGIBLE * limit
    return _Round(kept, doubtful, steps)


def _dense_gram(weighted: WeightedKernels, x: Working) -> Array:
    return weighted.kernels.gram(x.dense, weighted.weights)


class _Products:
    """The inner products of the working regressors after the effects. The sparse ones are solved for only once."""

    def __init__(self, columns: Columns, projection: Projection) -> None:
        self.columns, self.weighted, self.thin = columns, projection.weighted, columns.position[columns.is_sparse]
        self.norms, self.solved = (
            np.zeros(0),
            projection.solve(np.zeros((0, projection.size)), np.zeros(0), np.zeros(0)),
        )
        self.kind = projection.blocks.kind
        self.moments = SparseMoments.of(self.weighted, columns.values) if self.thin.size else None
        if self.moments is not None:
            self.norms, self.solved = (
                np.sqrt(self.moments.squares),
                projection.sparse_effects(self.moments, _SPARSE_TOL),
            )

    def _still_sparse(self) -> Array:
        return np.searchsorted(self.thin, self.columns.position[self.columns.is_sparse])

    def matrix(self) -> Array:
        """The inner products."""
        rows = self._still_sparse()
        if not rows.size:
            return self.weighted.total(_dense_gram, self.columns.values)
        moments = Moments.of(
            self.weighted, self.columns.values, thin=self.moments if len(rows) == len(self.thin) else None
        )
        return moments.gram_after_effects(self.solved.coef[rows], self.solved.residual[rows], self.kind)

    def resolution(self) -> Array:
        """The norm below which they say nothing about each sparse column; zero for the dense ones."""
        resolution = np.maximum(_SPARSE_RESOLUTION * self.norms, _ERROR_MULTIPLE * self.solved.error)
        return np.r_[np.zeros(self.columns.dense), resolution[self._still_sparse()]]


def _clearly_independent(products: _Products, projection: Projection, scale: Array, tol: float, least: float) -> bool:
    """Judge the columns by a solve to ``tol``. The dense ones then lose their fit, unless they are fine as they are."""
    columns, dense = products.columns, products.columns.dense
    moments = Moments.of(projection.weighted, columns.values, thin=products.moments)
    solved = Solved.stack([projection.known_effects(moments, tol), products.solved])
    matrix = moments.gram_after_effects(solved.coef, solved.residual, products.kind)
    scaled = matrix / scale / scale[:, None]
    clear = is_definite(scaled, least + np.sum((products.resolution() / scale) ** 2))
    little_explained = (np.diag(matrix) >= _REDUCED * moments.centered)[:dense].all()
    if not (clear and little_explained and is_definite(scaled[:dense, :dense], _ROUGH[1])):
        columns.subtract(projection, solved.coef[:dense])
    return clear


def _judge(products: _Products, noise: Array) -> _Round:
    """One round of Gram-Schmidt in the order in which the regressors were given."""
    columns = products.columns
    order = np.argsort(columns.position)
    back, arrays = np.argsort(order), (products.resolution()[order], columns.is_sparse[order])
    found = _gram_schmidt(products.matrix()[np.ix_(order, order)], columns.transform[order], noise, *arrays)
    return _Round(found.kept[back], found.doubtful[back], found.steps[np.ix_(back, back)])


def _form_remainders(columns: Columns, projection: Projection, doubtful: Array, steps: Array, scale: Array) -> None:
    """Replace the doubtful dense columns, and a batch of the sparse ones, by their remainders."""
    waiting = np.cumsum(doubtful & columns.is_sparse) > max(BATCH_CELLS // projection.blocks.count, 1)
    chosen, mixed = doubtful & ~waiting, columns.dense < len(columns)
    if (chosen & columns.is_sparse).any():
        order = columns.densify(chosen & columns.is_sparse)
        chosen, steps = chosen[order], steps[np.ix_(order, order)]
    columns.combine(np.flatnonzero(chosen), steps[chosen])
    if mixed:  # Sparse columns bring in their part of the effects.
        norms = scale[columns.position[: columns.dense]]
        columns.demean(projection, np.where(chosen[: columns.dense], _TIGHT, 1.0), norms)


def reduce(
    columns: Columns, projection: Projection, scale: Array, noise: Callable[[], Array], easy: bool = False
) -> Relations:
    """Demean the columns, and keep those that add more than ``noise()`` to the effects and to the ones before them.

    Columns whose remainders are clearly large against ``scale`` are judged on a loose solve, and on a rough one if the
    effects are known to be ``easy``. Those that are close to the ones before them are replaced by their remainders.
    """
    count, given_dense, products = len(columns), columns.dense, _Products(columns, projection)
    relations: dict[int, tuple[Array, Array]] = {}

    def result() -> Relations:
        order = sorted(relations)
        slopes = np.reshape([relations[j][0] for j in order], (len(order), count))
        coef = np.reshape([relations[j][1] for j in order], (len(order), projection.size))
        return Relations(~np.isin(np.arange(count), order), slopes, coef, projection.capped or products.solved.capped)

    for tol, least in [_ROUGH, _LOOSE] if easy and given_dense == count else [_LOOSE]:
        if not count or _clearly_independent(products, projection, scale[columns.position], tol, least):
            return result()
    columns.demean(projection, _TIGHT, scale[columns.position[: columns.dense]])
    level, rounds = noise(), 2 * count + 2
    for turn in range(rounds):
        found = _judge(products, level)
        doubtful = found.doubtful & (turn < rounds - 1)
        stay = found.kept | doubtful
        for j in np.flatnonzero(~stay):
            coef = columns.coef[j] if j < columns.dense else np.zeros(projection.size)
            relations[columns.position[j]] = columns.transform[j].copy(), coef.copy()
        columns.select(stay)
        if not doubtful.any():
            break
        if (columns.dense - given_dense) * projection.blocks.count > _DENSE_CELLS:
            raise SizeError(
                f"Over {columns.dense - given_dense:,} sparse regressors are so nearly collinear that they must be "
                "held dense, and they are too many for that. Centre the numbers, such as years, that they multiply."
            )
        _form_remainders(columns, projection, doubtful[stay], found.steps[np.ix_(stay, stay)], scale)
    return result()
