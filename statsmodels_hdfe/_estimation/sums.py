"""The sums over blocks behind the measures of fit, for the fit and for the model with only a constant."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from statsmodels.genmod import families

from .._kernels.plain import dot
from .._solver.blocks import Block, Blocks
from .._solver.columns import Columns
from .._solver.solution import Design
from .._solver.source import Source
from .._typing import Array
from ..settings import Demeaning
from .estimate import Start, estimate
from .estimator import Run
from .record import Fit


def weights_of(block: Block) -> Array:
    """The weights of averages: the frequency and variance weights, but not an expectile's."""
    return np.ones(len(block.rows)) if block.source.weights is None else block.source.weights[block.rows]


def _mean(block: Block, family: Any) -> Array:
    """The fitted means, kept off zero so that 0 log 0 is 0."""
    return block.mean if isinstance(family, families.Gaussian) else np.maximum(block.mean, 1e-300)


def _loglike(block: Block, family: Any, scale: float) -> float:
    freq = block.freq()
    return family.loglike(block.y, _mean(block, family), weights_of(block) / freq, freq, scale)


def _deviance(block: Block, family: Any) -> float:
    return family.deviance(block.y, _mean(block, family), weights_of(block))


def _pearson(block: Block, family: Any) -> float:
    squares = (block.y - block.mean) ** 2
    if not isinstance(family, families.Gaussian):
        squares /= family.variance(_mean(block, family))
    return squares.sum() if block.source.weights is None else dot(weights_of(block), squares)


def _exposure(block: Block, top: float) -> Array:
    return np.exp(block.offset() - top)


def _set_null(block: Block, level: float, top: float) -> None:
    block.mean = level * _exposure(block, top)


def log_likelihood(fit: Fit, scale: float) -> float:
    """The log-likelihood at this scale."""
    return fit.solution.blocks.total(_loglike, fit.estimator.family, scale)


def deviance(fit: Fit) -> float:
    """The deviance."""
    return fit.solution.blocks.total(_deviance, fit.estimator.family)


def pearson_chi2(fit: Fit) -> float:
    """The sum of squared Pearson residuals."""
    return fit.solution.blocks.total(_pearson, fit.estimator.family)


def count_below(fit: Fit) -> float:
    """The observations that lie below their fitted value."""
    return fit.solution.blocks.total(lambda block: dot(block.freq(), block.y < block.mean))


def uncentred_squares(fit: Fit) -> float:
    """The weighted sum of squares of the outcome less the offset."""
    return fit.solution.blocks.total(lambda block: block.times_prior((block.y - block.offset()) ** 2).sum())


@dataclass(frozen=True)
class NullModel:
    """Blocks whose means are those of a constant and the offset, and the family that this fit ended with."""

    blocks: Blocks
    family: families.Family

    @classmethod
    def of(cls, fit: Fit) -> NullModel:
        """Fit the constant, in closed form where there is one."""
        estimator = fit.estimator
        if fit.loss.proportional and estimator.dispersion is None:
            blocks = fit.solution.blocks.fork()
            top = max(blocks.ask(lambda block: np.max(block.offset(), initial=-np.inf)))
            total, exposure = blocks.total(lambda b: (dot(weights_of(b), b.y), dot(weights_of(b), _exposure(b, top))))
            blocks.run(_set_null, total / exposure, top)
            return cls(blocks, estimator.family)
        source = fit.sample.rows.source
        blocks = Blocks.split(Source(source.y, source.x.select([]), [], source.offset, source.weights, source.freq))
        blocks.run(lambda block: setattr(block, "x", np.ones((1, len(block.rows)))))
        design = Design(blocks, Columns(1, 0), 0)
        found = estimate(design, replace(estimator, demeaning=Demeaning()), Run(200, 1e-9), Start(), False)
        return cls(blocks, estimator.ending_with(found.loss).family)

    def means(self) -> Array:
        """The fitted mean of each row."""
        return self.blocks.collect(lambda block: block.mean)

    def log_likelihood(self, scale: float) -> float:
        """The log-likelihood at this scale."""
        return self.blocks.total(_loglike, self.family, scale)

    def deviance(self, family: families.Family) -> float:
        """The deviance under the full model's family."""
        return self.blocks.total(_deviance, family)
