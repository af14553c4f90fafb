"""The results' measures of fit."""

from __future__ import annotations

from typing import Literal

import numpy as np
from statsmodels.genmod.generalized_linear_model import GLMResults

from .._estimation import statistics
from .._estimation.record import Fit
from .._typing import Array
from ..exceptions import HDFEError
from .unsupported import require_likelihood


class MeasuresOfFit(GLMResults):
    """statsmodels' measures of fit, as functions of the record, so that they count the effects and need no rows."""

    record: Fit

    @property
    def pearson_chi2(self) -> float:
        """The sum of squared Pearson residuals."""
        return statistics.pearson_chi2(self.record)

    @property
    def deviance(self) -> float:
        """The deviance."""
        return statistics.deviance(self.record)

    @property
    def negative_share(self) -> float:
        """The share of observations that lie below their fitted value."""
        return statistics.negative_share(self.record)

    @property
    def llf(self) -> float:
        """The log-likelihood. A linear model's is at the maximum-likelihood scale, as in statsmodels."""
        require_likelihood(self.record.problem)
        return statistics.log_likelihood(self.record)

    def llf_scaled(self, scale: float | None = None) -> float:
        """The log-likelihood at this scale; by default :attr:`llf`.

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> import statsmodels_hdfe.formula.api as smh
        >>> data = sm.datasets.grunfeld.load_pandas().data
        >>> results = smh.poisson("invest ~ np.log(value) | firm + year", data).fit()
        >>> results.llf_scaled() == results.llf
        True
        """
        require_likelihood(self.record.problem)
        return statistics.log_likelihood(self.record, scale)

    @property
    def null(self) -> Array:
        """The fitted means of the model with only a constant and the offset."""
        return statistics.null_means(self.record)

    @property
    def llnull(self) -> float:
        """The log-likelihood of the model with only a constant and the offset."""
        require_likelihood(self.record.problem)
        return statistics.null_log_likelihood(self.record)

    @property
    def null_deviance(self) -> float:
        """The deviance of the model with only a constant and the offset."""
        return statistics.null_deviance(self.record)

    @property
    def prsquared(self) -> float:
        """McFadden's pseudo R², which ppmlhdfe reports."""
        return self.pseudo_rsquared("mcf")

    def pseudo_rsquared(self, kind: Literal["cs", "mcf"] = "cs") -> float:
        """Cox and Snell's pseudo R², 1 - exp(2 (llnull - llf) / N), or McFadden's, 1 - llf / llnull.

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> import statsmodels_hdfe.formula.api as smh
        >>> data = sm.datasets.grunfeld.load_pandas().data
        >>> results = smh.poisson("invest ~ np.log(value) | firm + year", data).fit()
        >>> print(f"{results.pseudo_rsquared('mcf'):.3f}")
        0.957
        """
        if kind.lower().startswith("mcf"):
            return 1 - self.llf / self.llnull
        if kind.lower().startswith("cox") or kind.lower() in ("cs", "lr"):
            return -float(np.expm1((self.llnull - self.llf) * 2 / self.model.wnobs))
        raise HDFEError(f"kind must be 'cs' or 'mcf'; got {kind!r}.")

    def info_criteria(
        self, crit: Literal["aic", "bic", "qaic"], scale: float | None = None, dk_params: int = 0
    ) -> float:
        """``"aic"``, ``"bic"``, or ``"qaic"`` at ``scale``, counting the effects and ``dk_params`` more parameters.

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> import statsmodels_hdfe.formula.api as smh
        >>> data = sm.datasets.grunfeld.load_pandas().data
        >>> results = smh.poisson("invest ~ np.log(value) | firm + year", data).fit()
        >>> print(f"{results.info_criteria('aic'):.1f}")
        2130.3
        """
        if crit.lower() not in ("aic", "bic", "qaic") or (scale is None) == (crit.lower() == "qaic"):
            raise HDFEError(f"crit must be 'aic' or 'bic', or 'qaic' with a scale; got {crit!r} and scale={scale!r}.")
        return super().info_criteria(crit, scale, dk_params + (self.record.estimator.dispersion is not None))

    @property
    def bic(self) -> float:
        """The Bayes information criterion, from the log-likelihood."""
        return self.info_criteria("bic")

    @property
    def bic_deviance(self) -> float:
        """The Bayes information criterion, from the deviance."""
        require_likelihood(self.record.problem)
        return self.deviance - self.df_resid * np.log(self.model.wnobs)

    def measures_of_fit(self) -> dict[str, str]:
        """The lines of the summary that differ between families, by label."""
        return {"Pseudo R-squ. (McF.):": f"{self.prsquared:.4f}"}
