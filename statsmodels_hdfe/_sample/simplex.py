"""Linear programs: a small one over the regressors alone, and a sparse one over regressors and effects."""

from __future__ import annotations

import numpy as np
from scipy import optimize, sparse

from .._kernels.plain import reciprocal
from .._solver.blocks import Block, Blocks, add
from .._typing import Array
from .peel import discard

# Rows that each block adds to the small program in one round.
_CUTS = 100
# The sparse program is tried up to this many rows.
_SPARSE_ROWS = 200_000


def _directions(block: Block, error: Array, basis: Array | None) -> Array:
    """Keep, for the rows on which the regressors are not all zero, their direction and its uncertainty."""
    rows = np.flatnonzero((block.x != 0).any(axis=0) & (block.side != 0))
    points = block.x[:, rows] * block.side[rows]
    slack = error @ (points != 0)
    if basis is not None:
        points, slack = basis @ points, np.linalg.norm(np.abs(basis) @ ((points != 0) * error[:, None]), axis=0)
    length = np.linalg.norm(points, axis=0)
    block.note(cone=(rows, points / length, np.clip(slack / length, 1e-9, 1e-5)))
    return block.notes["cone"][1] @ block.notes["cone"][1].T


def _violations(block: Block, slopes: Array) -> tuple[Array, Array]:
    _, points, slack = block.notes["cone"]
    margin = slopes @ points + slack
    worst = np.flatnonzero(margin < -2e-9)
    worst = worst[np.unique(margin[worst], return_index=True)[1]]
    worst = worst[np.unique(np.geomspace(1, len(worst), _CUTS).astype(int) - 1)] if len(worst) > _CUTS else worst
    return points[:, worst].T, slack[worst]


def _drop_positive(block: Block, slopes: Array) -> int:
    rows, points, slack = block.notes["cone"]
    mask = np.zeros(len(block.rows), bool)
    mask[rows] = slopes @ points > np.maximum(300 * slack, 1e-6)
    return discard(block, mask)


def cut_regressors(blocks: Blocks, error: Array, maxiter: int | None = None) -> bool:
    """Drop the rows that the blocks' regressors separate, given that these vanish on interior rows.

    ``error`` is the rounding error of each one's entries. The program has a variable for each regressor, and takes on
    rows only as they are violated. Returns whether it ended at an optimum that shows nothing more.
    """
    options = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}
    spent, count = 0, len(error)
    while True:
        products = add(blocks.run(_directions, error, None))
        scale = np.sqrt(reciprocal(np.diag(products)))
        values, vectors = np.linalg.eigh(products * scale * scale[:, None])
        if (values[values > 1e-12] < 1e-4).any():  # Nearly parallel columns would make a cone too thin to see.
            blocks.run(_directions, error, (vectors / np.sqrt(np.maximum(values, 1e-12))).T * scale)
        gain = blocks.total(lambda block: block.notes["cone"][1].sum(axis=1))
        if not gain.any():
            return True
        rows, slack = np.zeros((0, count)), np.zeros(0)
        for _ in range(100 + 20 * count):
            limit = {} if maxiter is None else {"maxiter": max(maxiter - spent, 0), "presolve": False}
            solution = optimize.linprog(
                -gain / np.abs(gain).max(), -rows, slack, bounds=(-1, 1), method="highs-ds", options=options | limit
            )
            spent += solution.nit
            if not solution.success:
                return False
            more, allowed = (np.concatenate(part) for part in zip(*blocks.ask(_violations, solution.x)))
            if not len(more):
                break
            rows, slack = np.concatenate([rows, more]), np.concatenate([slack, allowed])
        else:
            return False
        if not sum(blocks.run(_drop_positive, solution.x)):
            return True


def _design(block: Block) -> tuple[object, object, Array]:
    kernels, rows = block.kernels, np.arange(len(block.rows))
    groups = np.repeat(np.arange(len(kernels.lengths)), kernels.lengths)
    basis = np.ones((1, len(rows))) if kernels.basis is None else kernels.basis
    shape = (len(rows), len(kernels.lengths))
    lead = [sparse.csr_array((len(rows), 1)), *(sparse.csr_array((column, (rows, groups)), shape) for column in basis)]
    return sparse.hstack([sparse.csr_array(block.x.T), kernels.matrix()]), sparse.hstack(lead), block.side


def _set_step(block: Block, steps: dict[int, Array]) -> None:
    block.step = steps[block.key]


def solve_sparse(blocks: Blocks) -> bool | None:
    """Put the widest certificate on the blocks as their step.

    Returns whether it is positive anywhere; None if the program is too large, fails, or its dual is no proof.
    """
    if blocks.count() > _SPARSE_ROWS:
        return None
    shared, own, sides = zip(*blocks.ask(_design))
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
        options={"time_limit": 300.0},
    )
    if not solution.success:
        return None
    if solution.fun < -0.5:
        steps = np.split(design @ solution.x[:free], np.cumsum([len(part) for part in sides])[:-1])
        blocks.run(_set_step, dict(zip(blocks.ask(lambda block: block.key), steps)))
        return True
    # Nothing is separated if weights that are positive on the boundary balance every column.
    on_edge, inside = -solution.ineqlin.marginals, solution.eqlin.marginals
    imbalance = np.abs(edge.T @ on_edge + inner.T @ inside)
    size = abs(edge.T) @ np.abs(on_edge) + abs(inner.T) @ np.abs(inside)
    return False if on_edge.min() > 0.5 and (imbalance <= 1e-9 * (size + 1)).all() else None
