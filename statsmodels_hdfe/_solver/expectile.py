"""Expectiles by asymmetric Poisson likelihood (Efron, 1992): a loop that reweights the rows around the Newton one."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .. import _progress
from .._kernels.vectors import largest
from .._typing import Array
from .blocks import Block, Blocks
from .newton import Newton
from .per_block import PerBlock
from .source import pick


def _reweighted(block: Block, eta: Array, expectile: float) -> tuple[Block, int]:
    below, given = block.y < np.exp(eta), pick(block.source.weights, block.index)
    weights = 2 * np.where(below, 1 - expectile, expectile)
    return replace(block, prior=weights if given is None else given * weights), int(below.sum())


def asymmetric_weights(blocks: Blocks, eta: PerBlock[Array], expectile: float) -> tuple[Blocks, int]:
    """Blocks whose rows below their mean weigh 2 (1 - τ) and the others 2τ, and how many are below."""
    weighted, below = blocks.map_and_ask(_reweighted, eta, expectile)
    return blocks.replaced(weighted), sum(below)


def fit_expectile(newton: Newton, expectile: float, maxiter: int, tol: float) -> bool:
    """From the Poisson fit, reweight and refit until a reweighting moves nothing."""
    control = newton.control
    for turn in range(1, control.expectile_maxiter + 1):
        before = newton.eta
        blocks, below = asymmetric_weights(newton.blocks, before, expectile)
        newton.change_problem(blocks, newton.loss)
        converged = newton.run(control.expectile_inner or maxiter, tol)
        moved = max(newton.point.ask(lambda point, eta: largest(point.eta - eta), before))
        if control.expectile_trace:
            _progress.erase()
            print(f"Reweighting {turn:3d}  largest move {moved:9.3e}  rows below their mean {below:,}", flush=True)
        if newton.stuck or newton.projection.capped:
            return False
        if moved <= control.expectile_tol:
            return converged or control.expectile_inner is not None
    return False
