"""The Newton step without each of many small clusters, from one inverse of the reduced system.

By Woodbury's identity, the residuals e = u / √w of cluster g become (I - H)⁺ e once the cluster is left out, where H is
its block of the hat matrix. An eigenvalue of 1 in H is a direction that only this cluster determines.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._kernels.vectors import TINY, reciprocal
from .._solver.solution import Solution
from .._solver.working import Working
from .._typing import Array
from . import variance
from .influence import Clusters, Influence
from .matrices import Matrices, by_row, inverse_cost, reduced_inverse

# An eigenvalue of I - H below this is rounding error.
_FULL_LEVERAGE = 1e-9
# A slope is lost if such a direction, of norm 1, moves it by this share of its model-based error.
_LOST = 1e-6
# The arrays of a batch of clusters have about the first number of entries, 4 MB, and those of one cluster at most the
# second, 128 MB.
_BATCH_CELLS, _CLUSTER_CELLS = 2**19, 2**24
# The clusters of a batch are padded to one size, so their sizes differ by at most this ratio.
_SIZE_RATIO = 1.2
# Nanoseconds, roughly: for each entry of a cluster's arrays, and for a multiplication in their products.
_CELL_COST, _PRODUCT_COST = 30, 0.3


def _as_sparse(x: Working) -> sparse.csr_array:
    dense = by_row(x.dense, np.broadcast_to(np.arange(len(x.dense))[:, None], x.dense.shape), len(x.dense))
    return dense if x.sparse is None else sparse.hstack([dense, x.sparse], "csr")


def _local(matrix: sparse.csr_array, filled: Array) -> tuple[Array, Array]:
    """Each cluster's rows on only the levels that it touches, clusters by rows by levels, and those levels."""
    lengths, (count, height) = np.diff(matrix.indptr), filled.shape
    owners, places = np.nonzero(filled)
    keys = np.repeat(owners * matrix.shape[1], lengths) + matrix.indices
    touched = np.zeros((count, matrix.shape[1]), bool)
    touched.ravel()[keys] = True
    position, width = np.cumsum(touched, axis=1, dtype=np.int32) - 1, int(touched.sum(axis=1).max())
    values, levels = np.zeros((count, height, width)), np.zeros((count, width), np.intp)
    values.ravel()[np.repeat((owners * height + places) * width, lengths) + position.take(keys)] = matrix.data
    cluster, level = np.nonzero(touched)
    levels[cluster, position[cluster, level]] = level
    return values, levels


def _inflation(hat: Array, residuals: Array) -> tuple[Array, Array]:
    """(I - H)⁺ H e for each cluster, and the null vectors of I - H among columns of zeros."""
    identity, fitted = np.eye(hat.shape[1]), hat @ residuals
    try:
        np.linalg.cholesky((1 - _FULL_LEVERAGE) * identity - hat)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(identity - hat)
        scaled = vectors * reciprocal(values, _FULL_LEVERAGE)[:, None]
        null = values <= _FULL_LEVERAGE
        return scaled @ (_flip(vectors) @ fitted), (vectors * null[:, None])[:, :, : null.sum(axis=1).max()]
    return np.linalg.solve(identity - hat, fitted), hat[:, :, :0]


def _flip(stack: Array) -> Array:
    return stack.transpose(0, 2, 1)


@dataclass(frozen=True)
class Woodbury:
    """The shapes of the clusters' blocks.

    Attributes
    ----------
    solution, matrices
        The rows.
    codes, sizes : ndarray
        Each row's cluster, in the order of the matrices, and the rows in each cluster.
    widths : ndarray
        A bound on the levels that each cluster touches.
    nested : bool
        Whether each level of the lead effect lies in one cluster. Its part of H then acts on nothing.
    with_lead : bool
        Whether the inverse covers the lead effect too. If that crosses the clusters, each row of MD touches many
        levels, and one of [L, D] only a few.
    """

    solution: Solution
    matrices: Matrices
    codes: Array
    sizes: Array
    widths: Array
    nested: bool
    with_lead: bool

    @classmethod
    def plan(cls, solution: Solution, clusters: Clusters) -> Woodbury | None:
        """None if the effects have too many levels."""
        size = solution.blocks.layout.size
        if size > variance.MAX_LEVELS:
            return None
        matrices = Matrices.of(solution)
        codes, groups, (rows, leads) = clusters.codes[matrices.order], matrices.groups, matrices.lead.shape
        nested = solution.blocks.layout.lead is None or not ((np.diff(codes) != 0) & (np.diff(groups) == 0)).any()
        with_lead = not nested and 0 < size <= variance.MAX_LEVELS - leads
        members = by_row(np.ones((1, rows)), codes[None], len(clusters)).T.tocsr()

        def touched(matrix: sparse.csr_array) -> Array:
            return np.diff((members @ abs(matrix)).indptr)

        widths = touched(matrices.effects)
        if with_lead:
            widths = widths + touched(matrices.lead)
        elif not nested:
            links = np.diff(matrices.cells.indptr)[matrices.lead.indices].reshape(rows, -1).sum(axis=1)
            widths = np.minimum(members @ links + widths, size)
        return cls(solution, matrices, codes, np.diff(members.indptr), widths, nested, with_lead)

    def _cells(self) -> tuple[Array, Array]:
        """For each cluster, the entries of its arrays, and the order of the system that it solves."""
        width = self.widths + float(len(self.solution.design.columns))
        order = np.minimum(self.sizes, width) if self.nested else self.sizes.astype(float)
        return self.sizes * width + self.widths**2.0 + order**2, order

    def cost(self) -> float:
        """About how many nanoseconds :meth:`influence` takes. Infinite if a cluster is too large."""
        cells, order = self._cells()
        if cells.max() > _CLUSTER_CELLS:
            return np.inf
        return inverse_cost(self.solution) + float(cells @ (_CELL_COST + _PRODUCT_COST * order))

    def _batches(self, levels: int) -> Iterator[Array]:
        classes, cells = (np.log(self.sizes) / np.log(_SIZE_RATIO)).astype(int), self._cells()[0]
        for alike in (np.flatnonzero(classes == value) for value in np.unique(classes)):
            step = max(int(_BATCH_CELLS / (cells[alike].max() + levels + 1)), 1)
            yield from np.split(alike, range(step, len(alike), step))

    def _whitened(self, inverse: Array) -> tuple[sparse.csr_array, Array, Array, Array]:
        """X, and a, c and F such that the columns M(Xa - Dc) = X̃F are orthonormal under W.

        H must be right to rounding error for its eigenvalues of 1 to show, so c is refined with the inverse.
        """
        solution, matrices = self.solution, self.matrices
        x = sparse.csr_array(sparse.vstack(solution.design.columns.values.ask(_as_sparse), "csr"))
        demeaned, factor = solution.information.demeaned, np.linalg.cholesky(solution.information.bread)
        slopes, coef = factor if demeaned.slopes is None else demeaned.slopes.T @ factor, demeaned.coef.T @ factor
        if coef.size:
            cross = matrices.effects.T @ (sparse.diags_array(matrices.weights) @ x)
            cross = (cross - matrices.cells.T @ matrices.on_lead(x)) @ slopes
            coef = coef + inverse @ (cross - solution.projection.apply(np.ascontiguousarray(coef.T)).T)
        return x, slopes, coef, factor

    def _lead_block(self, rows: Array, root: Array) -> Array:
        """The lead effect's part of H."""
        values = self.matrices.lead_values[:, rows].transpose(1, 2, 0) * root
        groups = self.matrices.groups[rows]
        return (values @ _flip(values)) * (groups[:, :, None] == groups[:, None])

    def influence(self, scores: Array) -> Influence:
        """The jackknifed form of these scores, which are given on the source's rows, and the slopes' moves."""
        solution, matrices = self.solution, self.matrices
        inverse = reduced_inverse(solution)
        x, slopes, coef, factor = self._whitened(inverse)
        x_cells, to_slopes = matrices.on_lead(x), solution.information.transform.T @ factor
        if self.with_lead:
            side = -(matrices.cells @ inverse)
            inverse = np.block([[-(matrices.cells @ side.T), side], [side.T, inverse]])
        by_cluster, starts = np.argsort(self.codes, kind="stable"), np.cumsum(self.sizes) - self.sizes
        out, moves = np.empty(len(scores)), np.empty((len(self.sizes), len(factor)))
        least_move = _LOST * solution.model_errors()

        for batch in self._batches(len(inverse)):
            places = np.arange(self.sizes[batch].max())
            filled = places < self.sizes[batch, None]
            rows = by_cluster[starts[batch, None] + places * filled]
            flat, root = rows[filled], (np.sqrt(matrices.weights[rows]) * filled)[:, :, None]
            lead, effects = matrices.lead[flat], matrices.effects[flat]
            centered = effects - lead @ matrices.cells
            demeaned = np.zeros((*rows.shape, len(factor)))
            demeaned[filled] = (x[flat] - lead @ x_cells) @ slopes - centered @ coef
            design, levels = _local(sparse.hstack([lead, effects], "csr") if self.with_lead else centered, filled)
            score = (scores[matrices.order[rows]] * filled)[:, :, None]
            columns, residuals = np.concatenate([design, demeaned], axis=2) * root, score * reciprocal(root, TINY)

            basis = None
            if self.nested and 0 < columns.shape[2] < columns.shape[1]:  # H has the rank of the columns at most.
                basis, columns = np.linalg.qr(columns)
                residuals = _flip(basis) @ residuals
            design, regressors = np.split(columns, [levels.shape[1]], axis=2)
            own = inverse.take(levels[:, :, None] * len(inverse) + levels[:, None])
            hat = np.concatenate([design @ own, regressors], axis=2) @ _flip(columns)
            extra, null = _inflation(hat if self.nested else hat + self._lead_block(rows, root), residuals)
            score += root * (extra if basis is None else basis @ extra)

            out[matrices.order[flat]] = score[filled, 0]
            lost = np.linalg.norm(to_slopes @ (_flip(regressors) @ null), axis=2) > least_move
            moves[batch] = np.where(lost, np.nan, (_flip(score) @ demeaned)[:, 0] @ to_slopes.T)
        return Influence(out, moves)
