"""Making the blocks at an estimate, and reading arrays off them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._solver.blocks import Block
from .._solver.losses import Loss
from .._solver.outer import tilt
from .._solver.solution import Design, Solution
from .._typing import Array
from ..settings import Demeaning


@dataclass(frozen=True)
class Curvature:
    """The expected Hessian of the profile log-likelihood at a scale of 1, and the inverse of its negative."""

    hessian: Array
    bread: Array


@dataclass(frozen=True)
class Solved:
    """The blocks where the iteration ended, their curvature, and whether the solves behind that met their tolerance."""

    solution: Solution
    curvature: Curvature
    accurate: bool


def solved(design: Design, loss: Loss, settings: Demeaning, converged: bool) -> Solved:
    """Demean the regressors on the blocks that an iteration has just left."""
    solution = Solution(design, loss, settings, settled=converged)
    bread = solution.transform.T @ solution.bread @ solution.transform
    return Solved(solution, Curvature(solution.hessian(), bread), not solution.capped)


def _place(block: Block, eta: Array) -> None:
    block.eta = eta[block.rows]


def restored(design: Design, loss: Loss, settings: Demeaning, eta: Array, expectile: float | None) -> Solution:
    """The solution at a linear predictor that was kept or saved."""
    design.blocks.run(_place, eta)
    if expectile is not None:
        design.blocks.run(tilt, expectile)
    return Solution(design, loss, settings)


def linear_predictor(solution: Solution) -> Array:
    """The linear predictor of each row used."""
    return solution.blocks.collect(lambda block: block.eta)


def demeaned_regressors(solution: Solution) -> Array:
    """The regressors with the effects projected out, rows by parameters."""
    return np.linalg.solve(solution.transform, solution.blocks.collect(solution.demeaned)).T
