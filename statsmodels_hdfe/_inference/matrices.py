"""A solution's effects as sparse matrices, for methods that need the hat matrix within or between clusters.

With L the lead effect's columns, orthonormal under the weights W, and D the other effects', the inverse information
J⁻ of all columns A gives A J⁻ A' = LL' + MD S⁻ D'M' + X̃ (X̃'WX̃)⁻¹ X̃', where MD = D - LL'WD and S = D'WMD.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from .._estimation.estimate import warn_capped
from .._kernels import WeightedKernels
from .._kernels.vectors import TINY, reciprocal
from .._solver import reduced
from .._solver.per_block import PerBlock
from .._solver.solution import Solution, first_tolerance
from .._typing import Array
from . import variance
from .influence import Clusters

# A pivot of S, scaled to a unit diagonal, is rounding error below this.
_SINGULAR = 1e-10
# Nanoseconds, roughly: for a multiplication that forms S, and for each cubed level in its inverse.
_FORM_COST, _INVERSE_COST = 10, 0.03
# And for each row in the iterative solve of one right-hand side among many.
_SOLVE_COST = 20
# Right-hand sides are dense, and so are formed about this many numbers at a time, 64 MB.
_SOLVED_AT_ONCE = 2**23


def by_row(values: Array, columns: Array, width: int) -> sparse.csr_array:
    """The matrix of ``width`` columns whose row i has ``values[:, i]`` in ``columns[:, i]``."""
    count, rows = values.shape
    return sparse.csr_array((values.T.ravel(), columns.T.ravel(), np.arange(rows + 1) * count), (rows, width))


def _lead_columns(weighted: WeightedKernels) -> Array:
    pairs = zip(weighted.lead_columns(), weighted.inverse)
    return np.array([column * weighted.kernels.spread(np.sqrt(inverse)) for column, inverse in pairs])


@dataclass(frozen=True)
class Matrices:
    """The rows of all blocks, one block after another. In memory only.

    Attributes
    ----------
    order : ndarray
        The position of each row in the source.
    weights, groups : ndarray
        Each row's weight, and its level of the lead effect.
    lead_values : ndarray
        The entries of L, columns of a level by rows.
    lead, effects, cells : scipy.sparse.csr_array
        L, D and L'WD.
    """

    order: Array
    weights: Array
    groups: Array
    lead_values: Array
    lead: sparse.csr_array
    effects: sparse.csr_array
    cells: sparse.csr_array

    @classmethod
    def of(cls, solution: Solution) -> Matrices:
        """Under the solution's weights."""
        blocks, weighted = solution.blocks.items, solution.weighted.items
        lengths = np.concatenate([block.kernels.lengths for block in blocks])
        groups, values = np.repeat(np.arange(len(lengths)), lengths), np.hstack(solution.weighted.ask(_lead_columns))
        width, weights = len(values), np.concatenate([own.weights for own in weighted])
        lead = by_row(values, groups * width + np.arange(width)[:, None], len(lengths) * width)
        effects = sparse.csr_array(sparse.vstack([block.kernels.matrix for block in blocks], "csr"))
        cells = _weighted_transpose(lead, weights) @ effects
        return cls(np.concatenate([block.rows for block in blocks]), weights, groups, values, lead, effects, cells)

    def on_lead(self, columns: sparse.csr_array) -> sparse.csr_array:
        """L'W times these columns."""
        return _weighted_transpose(self.lead, self.weights) @ columns


def _weighted_transpose(matrix: sparse.csr_array, weights: Array) -> sparse.csr_array:
    entries = matrix.data * np.repeat(weights, np.diff(matrix.indptr))
    return sparse.csr_array((entries, matrix.indices, matrix.indptr), matrix.shape).T.tocsr()


def inverse_cost(solution: Solution) -> float:
    """About how many nanoseconds :func:`reduced_inverse` takes."""
    return _FORM_COST * solution.blocks.total(reduced.products) + _INVERSE_COST * solution.blocks.layout.size**3


def reduced_inverse(solution: Solution) -> Array:
    """A generalised inverse of S, levels by levels, from its pivoted Cholesky factor."""
    size = solution.blocks.layout.size
    scale = np.sqrt(reciprocal(solution.weighted.total(lambda own: own.diagonals()[0]))) if size else np.zeros(0)
    if not scale.any():
        return np.zeros((size, size))
    scaling = sparse.diags_array(scale)
    matrix = (scaling @ solution.weighted.total(reduced.reduced) @ scaling).toarray(order="F")
    factor, pivots, rank, _ = linalg.lapack.dpstrf(matrix, tol=_SINGULAR, lower=True, overwrite_a=True)
    # The levels that the others span get a unit pivot, and then a scale of zero.
    factor[rank:] = 0.0
    factor[np.arange(rank, size), np.arange(rank, size)] = 1.0
    scale[pivots[rank:] - 1] = 0.0
    upper = linalg.lapack.dpotri(factor, lower=True, overwrite_c=True)[0].T
    for row in range(1, size):
        upper[row, :row] = upper[:row, row]
    places = np.argsort(pivots)
    inverse = upper.take(places, axis=0).take(places, axis=1)
    inverse *= scale
    inverse *= scale[:, None]
    return inverse


def between_clusters(solution: Solution, clusters: Clusters, left: PerBlock[Array], right: PerBlock[Array]) -> Array:
    """Clusters by clusters: u_g' A J⁻ A' v_h, for the parts of ``left`` in cluster g and of ``right`` in cluster h."""
    demeaned, size, count = (
        solution.loadings().map(lambda own: own.cached()),
        solution.blocks.layout.size,
        len(clusters),
    )
    sums = [clusters.sums(solution, demeaned, side) for side in (left, right)]
    total = sums[0] @ solution.information.bread @ sums[1].T
    codes = solution.blocks.distribute(clusters.codes)
    on_lead, ours, theirs = solution.weighted.total(_cluster_products, codes, count, left, right)
    total += on_lead.toarray()
    if not size:
        return total
    weights = solution.blocks.collect(lambda _, own: np.abs(own.weights), solution.weighted)
    squares = solution.blocks.assemble(right) ** 2 * reciprocal(weights, TINY)
    norms, projection = np.sqrt(np.bincount(clusters.codes, squares, count)), solution.projection
    direct = size <= variance.MAX_LEVELS and inverse_cost(solution) < _SOLVE_COST * count * solution.blocks.count
    inverse, step = reduced_inverse(solution) if direct else None, max(_SOLVED_AT_ONCE // size, 1)
    for part in (slice(first, first + step) for first in range(0, count, step)):
        if inverse is not None:
            coef = theirs[part] @ inverse
        else:
            rhs = theirs[part].toarray() * (projection.preconditioner.inverse > 0)
            energy = np.einsum("gl,gl,l->g", rhs, rhs, projection.preconditioner.inverse)
            solved = projection.solve(rhs, first_tolerance(projection) * np.sqrt(energy), norms[part])
            if solved.capped:
                warn_capped(projection.settings)
            coef = solved.coef
        total[:, part] += ours @ coef.T
    return total


def _cluster_products(
    weighted: WeightedKernels, codes: Array, count: int, left: Array, right: Array
) -> tuple[sparse.csr_array, sparse.csr_array, sparse.csr_array]:
    """For U and V that have a column for each cluster: U'LL'V, U'MD and V'MD."""
    kernels = weighted.kernels
    if not kernels.rows:
        nothing = sparse.csr_array((count, kernels.size))
        return sparse.csr_array((count, count)), nothing, nothing
    groups, values = kernels.spread(np.arange(len(kernels.lengths))), _lead_columns(weighted)
    lead = by_row(values, groups * len(values) + np.arange(len(values))[:, None], len(kernels.lengths) * len(values))
    cells = _weighted_transpose(lead, weighted.weights) @ kernels.matrix
    sides = [by_row(side[None], codes[None], count).T.tocsr() for side in (left, right)]
    on_lead = [side @ lead for side in sides]
    ours, theirs = (side @ kernels.matrix - own @ cells for side, own in zip(sides, on_lead))
    return on_lead[0] @ on_lead[1].T, ours, theirs
