"""Making the blocks at an estimate, and reading arrays off them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._solver.expectile import asymmetric_weights
from .._solver.loadings import values_of
from .._solver.losses import Loss
from .._solver.solution import Design, Solution
from .._typing import Array
from ..settings import Demeaning


@dataclass(frozen=True)
class Curvature:
    """The expected Hessian of the profile log-likelihood at a scale of 1, and the inverse of its negative."""

    hessian: Array
    bread: Array


def restored(design: Design, loss: Loss, settings: Demeaning, eta: Array, expectile: float | None) -> Solution:
    """The solution at a linear predictor that was kept or saved."""
    own = design.blocks.distribute(eta)
    if expectile is not None:
        design = replace(design, blocks=asymmetric_weights(design.blocks, own, expectile)[0])
    return Solution.at(design, loss, settings, own)


def linear_predictor(solution: Solution) -> Array:
    """The linear predictor of each row used."""
    return solution.blocks.assemble(solution.eta)


def demeaned_regressors(solution: Solution) -> Array:
    """The regressors with the effects projected out, rows by parameters."""
    values = solution.blocks.assemble(solution.loadings().map(values_of))
    return np.linalg.solve(solution.information.transform, values).T
