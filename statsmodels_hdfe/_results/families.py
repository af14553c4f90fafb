"""The results of the models that have a class of their own."""

from __future__ import annotations

import numpy as np

from .._estimation import statistics
from .._typing import Array
from .results import HDFEResults


class PoissonHDFEResults(HDFEResults):
    """The results of :class:`PoissonHDFE`. :class:`HDFEResults` documents the members.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import statsmodels_hdfe.formula.api as smh
    >>> data = sm.datasets.grunfeld.load_pandas().data
    >>> results = smh.poisson("invest ~ np.log(value) | firm + year", data).fit()
    >>> print(f"{results.prsquared:.3f}")
    0.957
    """


class OLSHDFEResults(HDFEResults):
    """The results of :class:`OLSHDFE`: those of :class:`HDFEResults`, and a linear model's measures of fit.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import statsmodels_hdfe.formula.api as smh
    >>> data = sm.datasets.grunfeld.load_pandas().data
    >>> results = smh.ols("invest ~ value + capital | firm", data).fit()
    >>> print(f"{results.rsquared_within:.3f}")
    0.767
    """

    @property
    def resid(self) -> Array:
        """The residuals."""
        return self.resid_response

    @property
    def ssr(self) -> float:
        """The weighted sum of squared residuals."""
        return self.deviance

    @property
    def rsquared(self) -> float:
        """R², with the effects' share."""
        return 1 - self.ssr / (statistics.total_squares(self.record) or np.nan)

    @property
    def rsquared_adj(self) -> float:
        """R² adjusted for the slopes and the effects."""
        sample = self.record.sample
        return 1 - (1 - self.rsquared) * (sample.wnobs - sample.has_constant) / (self.df_resid or np.nan)

    @property
    def rsquared_within(self) -> float:
        """The share of what the effects leave that the regressors explain; :attr:`rsquared` if there are none."""
        explained = self.record.explained
        return explained / (explained + self.ssr or np.nan) if self.record.sample.spec.terms else self.rsquared

    @property
    def fvalue(self) -> float:
        """The F statistic that all slopes are zero, under the fit's covariance."""
        return self.wald_statistic / (1 if self.use_t else self.wald_df or np.nan)

    @property
    def f_pvalue(self) -> float:
        """The p-value of that test."""
        return self.wald_pvalue

    def measures_of_fit(self) -> dict[str, str]:
        """The three R²."""
        return {
            "R-squared:": f"{self.rsquared:.4f}",
            "Adj. R-squared:": f"{self.rsquared_adj:.4f}",
            "Within R-squared:": f"{self.rsquared_within:.4f}",
        }


class NegativeBinomialHDFEResults(HDFEResults):
    """The results of :class:`NegativeBinomialHDFE`: those of :class:`HDFEResults`, and the dispersion.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import statsmodels_hdfe.formula.api as smh
    >>> data = sm.datasets.grunfeld.load_pandas().data
    >>> results = smh.negativebinomial("np.round(invest) ~ np.log(value) | firm + year", data).fit()
    >>> print(f"{results.theta:.1f}")
    45.3
    """

    @property
    def alpha(self) -> float:
        """The dispersion in statsmodels' terms: the variance is mu + alpha mu². Zero at the Poisson limit."""
        return getattr(self.record.loss, "alpha", 0.0)

    @property
    def theta(self) -> float:
        """The dispersion in R's terms, 1 / alpha."""
        return 1 / self.alpha if self.alpha else np.inf

    def measures_of_fit(self) -> dict[str, str]:
        """The pseudo R² and the dispersion."""
        return super().measures_of_fit() | {"alpha:": f"{self.alpha:#.5g}", "theta (1/alpha):": f"{self.theta:#.5g}"}
