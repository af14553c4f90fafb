"""A point of the iteration, and the moves that have a closed form for Poisson."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._kernels import WeightedKernels
from .._kernels.vectors import moved, reciprocal
from .._typing import Array
from .blocks import Block, Blocks
from .losses import Loss
from .per_block import PerBlock, add


@dataclass(frozen=True)
class Point:
    """One block's linear predictor η and its means μ(η)."""

    eta: Array
    mean: Array


class Objective(NamedTuple):
    """The total loss, and the sum of its terms' sizes, against which its rounding error is measured."""

    value: float
    scale: float


def settle(
    block: Block, loss: Loss, slopes: bool, eta: Array, change: Array | None = None, length: float = 1.0
) -> tuple[Point, tuple[float, float]]:
    """The point at η + ``length`` times ``change``, and its objective.

    For Poisson the lead effect's intercepts are first set to their best values, and with ``slopes`` its slopes too.
    """
    kernels = block.kernels
    slopes = slopes and len(kernels.slopes) > 0
    if loss.proportional and kernels.constant and not slopes:
        eta, mean, means, product = kernels.profiled(block.y, block.prior, eta, change, length)
        return Point(eta, mean), (means - product, means + abs(product))
    eta = moved(eta, change, length)
    if loss.formulas:
        mean, value = kernels.evaluate(loss.formulas[0], block.y, eta)
        return Point(eta, mean), kernels.sums(block.times_prior(value))
    mean = kernels.exp(eta) if loss.proportional else loss.mean(eta)
    if loss.proportional and slopes:
        kernels.match_slopes(block.y, block.prior, mean, eta)
    return Point(eta, mean), loss.total(block.y, eta, mean, block.prior)


def linearise(block: Block, point: Point, loss: Loss) -> tuple[Array, WeightedKernels]:
    """The scores at the point, and the kernels under the weights of a Newton step."""
    if loss.formulas:
        score, weights = block.kernels.evaluate(loss.formulas[1], block.y, point.eta)
    else:
        score, weights = loss.curvature(block.y, point.eta, point.mean)
    return block.times_prior(score), block.kernels.weighted(block.times_prior(weights))


def observed_totals(block: Block) -> Array:
    """The sum of the outcome in each level."""
    return block.kernels.tally(block.times_prior(block.y))


def _expected_totals(block: Block, point: Point, term: int) -> tuple[Array, Array]:
    return point.mean, block.kernels.tally(block.times_prior(point.mean), term)


def _rescale(block: Block, mean: Array, term: int, ratio: Array, following: int) -> tuple[Array, Array]:
    """Scale the means by one term's ratios, and at the end of a sweep by the lead's. Sum them by the following term."""
    mean = block.kernels.scaled(mean, term, ratio)
    if block.kernels.constant and following <= term:
        block.kernels.match_totals(block.y, block.prior, mean)
    return mean, block.kernels.tally(block.times_prior(mean), following)


def proportional_fitting(blocks: Blocks, point: PerBlock[Point], observed: Array, sweeps: int) -> Array:
    """The change of the effects' coefficients in so many sweeps of iterative proportional fitting.

    Each effect's intercepts in turn move by log(sum of y / sum of μ), their best value for Poisson given the rest
    (Deming and Stephan, 1940). Unlike a Newton step, this mends a level however far off and however light it is.
    """
    order, shift = blocks.layout.constants * sweeps, np.zeros(blocks.layout.size)
    mean, expected = blocks.map_and_ask(_expected_totals, point, order[0])
    for term, following in zip(order, [*order[1:], None]):
        with np.errstate(over="ignore", invalid="ignore"):
            ratio = observed * reciprocal(add(expected))
        ratio[~((ratio > 0) & (ratio < np.inf))] = 1.0
        shift += np.log(ratio)
        if following is not None:
            mean, expected = blocks.map_and_ask(_rescale, mean, term, ratio, following)
    return shift
