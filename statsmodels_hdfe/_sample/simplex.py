"""Linear programs: a small one over the regressors alone, and a sparse one over regressors and effects."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import optimize, sparse

from .._kernels.vectors import reciprocal
from .._solver.blocks import Block, Blocks
from .._solver.per_block import PerBlock, add
from .._solver.working import Working
from .._typing import Array
from .workspace import Workspace

# Rows that each block adds to the small program in one round, and its most rounds: a base, and some a variable.
_CUTS, _ROUNDS, _ROUNDS_PER_VARIABLE = 100, 100, 20
# The solver's tolerance, and so the least slack of a row. Rounding error never earns a row more than the second.
_FEASIBILITY, _MOST_SLACK = 1e-9, 1e-5
# A row is separated if it is positive by this multiple of its slack, and by the second number.
_CLEAR_MULTIPLE, _CLEARLY_POSITIVE = 300, 1e-6
# An eigenvalue of the directions' correlations is zero below the first, and hides a thin cone below the second.
_NULL, _THIN = 1e-12, 1e-4
# The sparse program is tried up to this many rows, for so many seconds.
_SPARSE_ROWS, _SECONDS = 200_000, 300.0
# Its optimum counts rows, and its dual gives boundary rows a weight of at least 1, so half tells either from zero.
_HALF = 0.5


@dataclass(frozen=True)
class _Cone:
    """A block's boundary rows on which the columns are not all zero, their outward directions, and the errors."""

    rows: Array
    points: Array
    slack: Array

    @classmethod
    def of(cls, x: Working, side: Array, error: Array, basis: Array | None) -> tuple[_Cone, Array]:
        """The cone, in another ``basis`` if there is one, and the inner products of its coordinates."""
        rows = np.flatnonzero((x.dense != 0).any(axis=0) & (side != 0))
        points = x.dense[:, rows] * side[rows]
        slack = error @ (points != 0)
        if basis is not None:
            points, slack = basis @ points, np.linalg.norm(np.abs(basis) @ ((points != 0) * error[:, None]), axis=0)
        length = np.linalg.norm(points, axis=0)
        cone = cls(rows, points / length, np.clip(slack / length, _FEASIBILITY, _MOST_SLACK))
        return cone, cone.points @ cone.points.T

    def violations(self, slopes: Array) -> tuple[Array, Array]:
        """A spread of the rows on which this combination is negative, from the worst on, with their slack."""
        margin = slopes @ self.points + self.slack
        worst = np.flatnonzero(margin < -2 * _FEASIBILITY)
        worst = worst[np.unique(margin[worst], return_index=True)[1]]
        if len(worst) > _CUTS:
            worst = worst[np.unique(np.geomspace(1, len(worst), _CUTS).astype(int) - 1)]
        return self.points[:, worst].T, self.slack[worst]

    def not_positive(self, side: Array, slopes: Array) -> Array:
        """The block's rows on which this combination is not clearly positive."""
        mask = np.ones(len(side), bool)
        mask[self.rows] = slopes @ self.points <= np.maximum(_CLEAR_MULTIPLE * self.slack, _CLEARLY_POSITIVE)
        return mask


def _cones(work: Workspace, x: PerBlock[Working], error: Array) -> PerBlock[_Cone]:
    cones, parts = x.map_and_ask(_Cone.of, work.side, error, None)
    products = add(parts)
    scale = np.sqrt(reciprocal(np.diag(products)))
    values, vectors = np.linalg.eigh(products * scale * scale[:, None])
    if (values[values > _NULL] < _THIN).any():
        return x.map_and_ask(_Cone.of, work.side, error, (vectors / np.sqrt(np.maximum(values, _NULL))).T * scale)[0]
    return cones


def cut_regressors(work: Workspace, x: PerBlock[Working], error: Array, maxiter: int | None = None) -> bool:
    """Drop the rows that these dense columns separate, given that they vanish on interior rows.

    The program maximises the sum of z = Xγ over the boundary rows, subject to z ≥ 0 on each and |γ| ≤ 1. It takes on
    rows only as they are violated. ``error`` is the rounding error of each column's entries. Returns whether it ended
    at an optimum that shows nothing more.
    """
    options = {"primal_feasibility_tolerance": _FEASIBILITY, "dual_feasibility_tolerance": _FEASIBILITY}
    spent, count = 0, len(error)
    while True:
        cones = _cones(work, x, error)
        gain = cones.total(lambda cone: cone.points.sum(axis=1))
        if not gain.any():
            return True
        rows, slack = np.zeros((0, count)), np.zeros(0)
        for _ in range(_ROUNDS + _ROUNDS_PER_VARIABLE * count):
            limit = {} if maxiter is None else {"maxiter": max(maxiter - spent, 0), "presolve": False}
            solution = optimize.linprog(
                -gain / np.abs(gain).max(), -rows, slack, bounds=(-1, 1), method="highs-ds", options=options | limit
            )
            spent += solution.nit
            if not solution.success:
                return False
            more, allowed = (np.concatenate(part) for part in zip(*cones.ask(_Cone.violations, solution.x)))
            if not len(more):
                break
            rows, slack = np.concatenate([rows, more]), np.concatenate([slack, allowed])
        else:
            return False
        keep = cones.map(_Cone.not_positive, work.side, solution.x)
        if not work.keep(keep):
            return True
        x = x.map(Working.take, keep)


@dataclass(frozen=True)
class Program:
    """The rows, their sides, and the columns beside the effects."""

    blocks: Blocks
    side: PerBlock[Array]
    x: PerBlock[Working]


@dataclass(frozen=True)
class Optimum:
    """The widest certificate, with the sign of the rows' sides; None if the dual proves that there is none."""

    certificate: PerBlock[Array] | None


def _design(block: Block, side: Array, x: Working) -> tuple[sparse.sparray, sparse.sparray, Array, int]:
    """The block's columns that all blocks share, those of its own lead levels, its sides and its key."""
    kernels = block.kernels
    columns = [np.ones(kernels.rows)] * kernels.constant + list(kernels.slopes)
    lead = [sparse.csr_array((kernels.rows, 1)), *(kernels.by_group(column).T for column in columns)]
    shared = [sparse.csr_array(x.dense.T), *([] if x.sparse is None else [x.sparse]), kernels.matrix]
    return sparse.hstack(shared), sparse.hstack(lead), side, block.key


def solve_sparse(program: Program) -> Optimum | None:
    """Maximise the sum of min(z, 1) over the boundary rows, for z in the span that is zero on the interior ones and
    nowhere negative.

    Returns None if the program is too large, fails, or its dual is no proof.
    """
    if program.blocks.count > _SPARSE_ROWS:
        return None
    shared, own, sides, keys = zip(*program.blocks.ask(_design, program.side, program.x))
    design, side = sparse.hstack([sparse.vstack(shared), sparse.block_diag(own)], format="csr"), np.concatenate(sides)
    edge = sparse.diags_array(side[side != 0].astype(float)) @ design[np.flatnonzero(side)]
    inner, (count, free) = design[np.flatnonzero(side == 0)], edge.shape
    solution = optimize.linprog(
        np.r_[np.zeros(free), -np.ones(count)],
        sparse.hstack([-edge, sparse.eye_array(count)]),
        np.zeros(count),
        sparse.hstack([inner, sparse.csr_array((inner.shape[0], count))]),
        np.zeros(inner.shape[0]),
        bounds=[(None, None)] * free + [(0, 1)] * count,
        options={"time_limit": _SECONDS},
    )
    if not solution.success:
        return None
    if solution.fun < -_HALF:
        parts = dict(zip(keys, np.split(design @ solution.x[:free], np.cumsum([len(part) for part in sides])[:-1])))
        return Optimum(program.blocks.map(lambda block: parts[block.key]))
    # Nothing is separated if weights that are positive on the boundary balance every column.
    on_edge, inside = -solution.ineqlin.marginals, solution.eqlin.marginals
    imbalance = np.abs(edge.T @ on_edge + inner.T @ inside)
    size = abs(edge.T) @ np.abs(on_edge) + abs(inner.T) @ np.abs(inside)
    return Optimum(None) if on_edge.min() > _HALF and (imbalance <= _FEASIBILITY * (size + 1)).all() else None
