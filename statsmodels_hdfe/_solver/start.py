"""Starting values."""

from __future__ import annotations

from functools import partial

import numpy as np

from .._kernels.plain import reciprocal
from .._typing import Array
from .blocks import Block, Pick
from .losses import Loss
from .newton import Newton


def _begin(block: Block, beta: Array) -> tuple[float, float]:
    block.eta = block.offset() + np.einsum("k,kn->n", beta, block.x) if beta.any() else block.offset()
    return block.times_prior(block.y).sum(), len(block.y) if block.prior is None else block.prior.sum()


def _level_means(block: Block, loss: Loss, average: float) -> None:
    kernels, weights = block.kernels, block.prior_or_ones()
    if loss.proportional and kernels.rows:
        # The first sweep finds the level. This only keeps the exponential in range.
        block.eta = block.eta - kernels.spread(np.maximum.reduceat(block.eta, kernels.starts[:-1]) - np.log(average))
        return
    share = reciprocal(kernels.group_sum(weights))
    target = loss.link(loss.shrink(kernels.group_sum(weights * block.y) * share, average))
    block.eta = block.eta + kernels.spread(target - kernels.group_sum(weights * block.eta) * share)


def _target(block: Block, loss: Loss, average: float, flat: bool) -> Array:
    return loss.link(loss.shrink(np.full(len(block.rows), average) if flat else block.y, average))


def start(newton: Newton, beta: Array | None = None, earlier: Pick | None = None, frozen: bool = False) -> None:
    """Place the linear predictor: at ``earlier`` if given, else from ``beta`` and the way that the control names.

    With ``frozen`` the regressors are parked, so that only the effects move from there.
    """
    loss, blocks, tol = newton.loss, newton.blocks, newton.projection.settings.start_tol
    newton.beta = np.zeros(len(newton.beta)) if beta is None else beta
    totals = np.sum(blocks.run(_begin, newton.beta), axis=0)
    if frozen:
        blocks.run(Block.park)
        newton.beta = np.zeros(0)
    average = totals[0] / totals[1]
    if loss.quadratic:
        pass
    elif earlier is not None:
        # Only what this model spans is taken over.
        newton.approach(earlier, Block.prior_or_ones, newton.projection.settings.tol)
    elif newton.control.start == "ols" and beta is None:
        newton.approach(partial(_target, loss=loss, average=average, flat=False), Block.prior_or_ones, tol)
    elif blocks.layout.lead_constant:
        blocks.run(_level_means, loss, average)
    elif beta is None or blocks.layout.lead is not None:
        newton.approach(partial(_target, loss=loss, average=average, flat=True), Block.prior_or_ones, tol)
    newton.begin(sweeps=0 if earlier else 2)
