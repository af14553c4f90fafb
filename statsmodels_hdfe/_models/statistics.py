"""Likelihoods and measures of fit, computed on the blocks when first asked for."""

from __future__ import annotations

from typing import Any

import numpy as np
from statsmodels.genmod import families

from .._kernels.plain import dot
from .._post.delta import weights_of
from .._solver.blocks import Block, Blocks
from .._solver.columns import Columns
from .._solver.losses import Power
from .._solver.solution import Design, Solution
from .._solver.source import Source
from .._typing import Array
from ..exceptions import HDFEError
from ..settings import Demeaning, FitControl
from .estimate import Estimate, Run, estimate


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


class FitStatistics:
    """The members of ``GLMResults`` that depend on the effects, and their relatives."""

    _model: Any
    _fit: Estimate
    _kept: dict[str, Any]
    family: Any
    scale: float
    nobs: int
    df_model: float
    df_resid: float

    @property
    def _solution(self) -> Solution:
        raise NotImplementedError

    def _total(self, name: str, operation: Any, *arguments: Any) -> float:
        if name not in self._kept:
            self._kept[name] = float(self._solution.blocks.total(operation, *arguments))
        return self._kept[name]

    def _complete_statistics(self) -> None:
        """Compute all that a summary needs, before the rows go."""
        for name in ("llf", "llnull", "deviance", "pearson_chi2", "negative_share"):
            getattr(self, name)

    @property
    def _fixed_scale(self) -> bool:
        return not isinstance(self._fit.loss, Power)

    def _dispersion(self) -> float:
        if self._fixed_scale:
            return 1.0
        return self.pearson_chi2 / self._model.df_resid if self._model.df_resid > 0 else np.nan

    @property
    def pearson_chi2(self) -> float:
        """The sum of squared Pearson residuals."""
        return self._total("pearson_chi2", _pearson, self._model.family)

    @property
    def deviance(self) -> float:
        """The deviance."""
        return self._total("deviance", _deviance, self.family)

    @property
    def negative_share(self) -> float:
        """The share of observations that lie below their fitted value."""
        return self._total("below", lambda block: dot(block.freq(), block.y < block.mean)) / self._model.wnobs

    def llf_scaled(self, scale: float | None = None) -> float:
        """The log-likelihood at this scale; by default :attr:`llf`."""
        if scale is None or self._fixed_scale and scale == 1:
            return self.llf
        return float(self._solution.blocks.total(_loglike, self.family, scale))

    @property
    def llf(self) -> float:
        """The log-likelihood. A linear model's is at the maximum-likelihood scale, as in statsmodels."""
        scale = self.pearson_chi2 / self._model.wnobs if self._fit.loss.quadratic else self.scale
        return self._total("llf", _loglike, self.family, scale)

    def _null(self) -> tuple[Blocks, Any]:
        """Blocks whose means are those of a constant and the offset, and the family of that fit."""
        model = self._model
        if self._fit.loss.proportional and not model._extra_params:
            blocks = self._solution.blocks.fork()
            top = max(blocks.ask(lambda block: np.max(block.offset(), initial=-np.inf)))
            total, exposure = blocks.total(lambda b: (dot(weights_of(b), b.y), dot(weights_of(b), _exposure(b, top))))
            blocks.run(_set_null, total / exposure, top)
            return blocks, self.family
        source = model._sample.rows.source
        blocks = Blocks.split(Source(source.y, source.x.select([]), [], source.offset, source.weights, source.freq))
        blocks.run(lambda block: setattr(block, "x", np.ones((1, len(block.rows)))))
        design, run = Design(blocks, Columns(1, 0), 0), Run(200, 1e-9, False, FitControl())
        fit = estimate(design, model._loss, Demeaning(), run, model._driver(), False)
        return blocks, model._family_for(fit.loss)

    def _null_statistic(self, name: str) -> float:
        if name not in self._kept:
            blocks, family = self._null()
            self._kept["llnull"] = float(blocks.total(_loglike, family, self.scale))
            self._kept["null_deviance"] = float(blocks.total(_deviance, self.family))
        return self._kept[name]

    @property
    def null(self) -> Array:
        """The fitted means of the model with only a constant and the offset."""
        return self._model._sample.rows and self._null()[0].collect(lambda block: block.mean)

    @property
    def llnull(self) -> float:
        """The log-likelihood of the model with only a constant and the offset."""
        return self._null_statistic("llnull")

    @property
    def null_deviance(self) -> float:
        """The deviance of the model with only a constant and the offset."""
        return self._null_statistic("null_deviance")

    @property
    def prsquared(self) -> float:
        """McFadden's pseudo R², which ppmlhdfe reports."""
        return self.pseudo_rsquared("mcf")

    def pseudo_rsquared(self, kind: str = "cs") -> float:
        """Cox and Snell's pseudo R² (``"cs"``) or McFadden's (``"mcf"``)."""
        if kind.lower().startswith("mcf"):
            return 1 - self.llf / self.llnull
        if kind.lower().startswith("cox") or kind.lower() in ("cs", "lr"):
            return -float(np.expm1((self.llnull - self.llf) * 2 / self._model.wnobs))
        raise HDFEError(f"kind must be 'cs' or 'mcf'; got {kind!r}.")

    def info_criteria(self, crit: str, scale: float | None = None, dk_params: int = 0) -> float:
        """``"aic"``, ``"bic"``, or ``"qaic"`` at ``scale``, counting the effects and ``dk_params`` more parameters."""
        if crit.lower() not in ("aic", "bic", "qaic") or (scale is None) == (crit.lower() == "qaic"):
            raise HDFEError(f"crit must be 'aic' or 'bic', or 'qaic' with a scale; got {crit!r} and scale={scale!r}.")
        return super().info_criteria(crit, scale, dk_params + self._model._extra_params)  # type: ignore[misc]

    @property
    def bic(self) -> float:
        """The Bayes information criterion, from the log-likelihood."""
        return self.info_criteria("bic")

    def _fit_lines(self) -> list[tuple[str, str]]:
        """The summary's measures of fit."""
        return [("Pseudo R-squ. (McF.):", f"{self.prsquared:.4f}")]
