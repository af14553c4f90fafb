"""The sums over blocks behind the measures of fit, for the fit and for the model with only a constant."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from statsmodels.genmod import families

from .._kernels.vectors import TINY, dot
from .._solver.blocks import Block, Blocks
from .._solver.columns import Columns
from .._solver.per_block import PerBlock
from .._solver.regressors import Regressors
from .._solver.solution import Design
from .._typing import Array
from ..settings import Demeaning
from .estimate import Start, estimate
from .estimator import Run
from .record import Fit

# The null model's cap on steps, and a tolerance well below the fit's.
_NULL_MAXITER, _NULL_TOL = 200, 1e-9


def weights_of(block: Block) -> Array:
    """The weights of averages: the frequency and variance weights, but not an expectile's."""
    return np.ones(block.count) if block.source.weights is None else block.source.weights[block.rows]


def _positive(mean: Array, family: families.Family) -> Array:
    """The fitted means, kept off zero so that 0 log 0 is 0."""
    return mean if isinstance(family, families.Gaussian) else np.maximum(mean, TINY)


def _loglike(block: Block, mean: Array, family: families.Family, scale: float) -> float:
    freq = block.freq()
    return family.loglike(block.y, _positive(mean, family), weights_of(block) / freq, freq, scale)


def _deviance(block: Block, mean: Array, family: families.Family) -> float:
    return family.deviance(block.y, _positive(mean, family), weights_of(block))


def _pearson(block: Block, mean: Array, family: families.Family) -> float:
    squares = (block.y - mean) ** 2
    if not isinstance(family, families.Gaussian):
        squares /= family.variance(_positive(mean, family))
    return float(squares.sum() if block.source.weights is None else dot(weights_of(block), squares))


def _exposure(block: Block, top: float) -> Array:
    return np.exp(block.offset() - top)


def _outcome_total(block: Block) -> tuple[float, float]:
    weights = weights_of(block)
    return float(dot(weights, block.y)), weights.sum()


def outcome_mean(fit: Fit) -> float:
    """The mean of the outcome, under the weights of averages."""
    total, weight = fit.solution.blocks.total(_outcome_total)
    return total / weight


def log_likelihood(fit: Fit, scale: float) -> float:
    """The log-likelihood at this scale."""
    return fit.solution.blocks.total(_loglike, fit.solution.mean, fit.estimator.family, scale)


def deviance(fit: Fit) -> float:
    """The deviance."""
    return fit.solution.blocks.total(_deviance, fit.solution.mean, fit.estimator.family)


def pearson_chi2(fit: Fit) -> float:
    """The sum of squared Pearson residuals."""
    return fit.solution.blocks.total(_pearson, fit.solution.mean, fit.estimator.family)


def count_below(fit: Fit) -> float:
    """The observations that lie below their fitted value."""
    return fit.solution.blocks.total(lambda block, mean: float(dot(block.freq(), block.y < mean)), fit.solution.mean)


def uncentred_squares(fit: Fit) -> float:
    """The weighted sum of squares of the outcome less the offset."""
    return fit.solution.blocks.total(lambda block: block.times_prior((block.y - block.offset()) ** 2).sum())


@dataclass(frozen=True)
class NullModel:
    """The blocks, their means under a constant and the offset, and the family that this fit ended with."""

    blocks: Blocks
    mean: PerBlock[Array]
    family: families.Family

    @classmethod
    def of(cls, fit: Fit) -> NullModel:
        """Fit the constant, in closed form where there is one."""
        estimator = fit.estimator
        if fit.loss.proportional and estimator.dispersion is None:
            blocks = fit.solution.blocks
            top = max(blocks.ask(lambda block: np.max(block.offset(), initial=-np.inf)))
            total, exposure = blocks.total(lambda b: (dot(weights_of(b), b.y), dot(weights_of(b), _exposure(b, top))))
            return cls(blocks, blocks.map(lambda block: total / exposure * _exposure(block, top)), estimator.family)
        source = fit.sample.rows.source
        blocks = Blocks.split(replace(source, x=Regressors.of([np.ones(len(source.y))], len(source.y)), effects=[]))
        design, run = Design(blocks, Columns.given(blocks, np.arange(1))), Run(_NULL_MAXITER, _NULL_TOL)
        solution = estimate(design, replace(estimator, demeaning=Demeaning()), run, Start(), False).solution
        return cls(blocks, solution.mean, estimator.ending_with(solution.loss).family)

    def means(self) -> Array:
        """The fitted mean of each row."""
        return self.blocks.assemble(self.mean)

    def log_likelihood(self, scale: float) -> float:
        """The log-likelihood at this scale."""
        return self.blocks.total(_loglike, self.mean, self.family, scale)

    def deviance(self, family: families.Family) -> float:
        """The deviance under the full model's family."""
        return self.blocks.total(_deviance, self.mean, family)
