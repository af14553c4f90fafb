"""Starting values."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._kernels.vectors import reciprocal
from .._typing import Array
from ..settings import FitControl
from .blocks import Block
from .losses import Loss
from .newton import Iteration, Newton, Start
from .per_block import PerBlock, add
from .projection import Fit, Projection, fitted
from .working import Working

# Sweeps of proportional fitting before the first step. More gain less than a Newton step does in the same time.
_SWEEPS = 2


def _linear(block: Block, x: Working, beta: Array) -> tuple[Array, tuple[float, float]]:
    eta = block.offset() + x.times(beta, block.kernels) if beta.any() else block.offset()
    return eta, (block.times_prior(block.y).sum(), len(block.y) if block.prior is None else block.prior.sum())


def _level_means(block: Block, eta: Array, loss: Loss, average: float) -> Array:
    kernels = block.kernels
    if loss.proportional:
        # The first sweep finds the level. This only keeps the exponential in range.
        return eta - kernels.spread(kernels.group_max(eta) - np.log(average))
    weights = block.prior_or_ones()
    share = reciprocal(kernels.group_sum(weights))
    target = loss.link(loss.starting_mean(kernels.group_sum(weights * block.y) * share, average))
    return eta + kernels.spread(target - kernels.group_sum(weights * eta) * share)


def _target(block: Block, loss: Loss, average: float, flat: bool) -> Array:
    return loss.link(loss.starting_mean(np.full(block.count, average) if flat else block.y, average))


def _approach(projection: Projection, x: PerBlock[Working], start: Start, target: PerBlock[Array], tol: float) -> Start:
    """Move to the least-squares fit of ``target``, under the prior weights."""
    blocks = projection.blocks
    projection.reweigh(blocks.map(Block.prior_weighted))
    score = blocks.map(lambda block, wanted, eta: block.times_prior(wanted - eta), target, start.eta)
    fit = projection.regress(x, score, tol)
    eta = start.eta.map(np.add, projection.weighted.map(fitted, x, score, fit))
    return Start(eta, Fit(start.fit.beta + fit.beta, start.fit.coef + fit.coef))


def begin(
    projection: Projection,
    x: PerBlock[Working],
    count: int,
    loss: Loss,
    control: FitControl,
    *,
    beta: Array | None = None,
    earlier: PerBlock[Array] | None = None,
    fixed: bool = False,
    watch: bool = False,
    report: Callable[[list[Iteration]], None] | None = None,
) -> Newton:
    """A Newton iteration on ``count`` regressors, at its start.

    That is the fit of an ``earlier`` linear predictor if there is one, and else comes from the slopes ``beta`` and the
    way that the control names. With ``fixed`` the slopes stay, and the iteration is on the effects alone.
    """
    blocks, tol = projection.blocks, projection.settings.start_tol
    slopes = np.zeros(count) if beta is None else beta
    eta, totals = blocks.map_and_ask(_linear, x, slopes)
    average = float(np.divide(*add(totals)))
    if fixed:
        x, slopes = blocks.map(Working.none), np.zeros(0)
    start = Start(eta, Fit(slopes, np.zeros(projection.size)))
    if loss.quadratic:
        pass
    elif earlier is not None:  # Only what this model spans is taken over.
        start = _approach(projection, x, start, earlier, projection.settings.tol)
    elif control.start == "ols" and beta is None:
        start = _approach(projection, x, start, blocks.map(_target, loss, average, False), tol)
    elif blocks.layout.lead_constant:
        start = Start(blocks.map(_level_means, eta, loss, average), start.fit)
    elif beta is None or blocks.layout.lead is not None:
        start = _approach(projection, x, start, blocks.map(_target, loss, average, True), tol)
    return Newton(blocks, projection, x, loss, start, control, watch, _SWEEPS * (earlier is None), report)
