"""The other families: any supported GLM, least squares, and the negative binomial."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from statsmodels.genmod import families

from .._solver import losses
from .._solver.newton import Newton
from .._solver.outer import fit_dispersion
from .._solver.solution import Design
from .._typing import Array
from ..exceptions import DispersionWarning, HDFEError, check_keywords, warn
from ..settings import check_positive
from .estimate import Driver
from .model import HDFEModel
from .poisson import PoissonHDFE
from .results import HDFEResults


def _shared(keywords: dict[str, Any], *constructors: Any) -> dict[str, Any]:
    """The keywords, once it is sure that ``PoissonHDFE`` has them too."""
    known = PoissonHDFE.__init__.__kwdefaults__ or {}
    check_keywords([name for name in keywords if name not in known], *constructors, PoissonHDFE.__init__)
    return keywords


class GLMHDFE(HDFEModel):
    """A generalised linear model with absorbed fixed effects.

    Parameters
    ----------
    endog, exog : array_like
        The outcome and the regressors. A binomial outcome is 0 or 1, or a share.
    family : statsmodels family, optional
        Binomial with the logit, probit or cloglog link; Gaussian (the default), gamma or inverse Gaussian with the
        log or a power link; Poisson or negative binomial with the log link.
    absorb, offset, exposure, freq_weights, var_weights, missing, separation, drop_singletons, demeaning
        As for :class:`PoissonHDFE`.
    """


class OLSHDFEResults(HDFEResults):
    """The results of :class:`OLSHDFE`: those of :class:`HDFEResults`, and a linear model's measures of fit."""

    @property
    def resid(self) -> Array:
        """The residuals."""
        return self.resid_response

    @property
    def ssr(self) -> float:
        """The weighted sum of squared residuals."""
        return self.deviance

    def _complete_statistics(self) -> None:
        super()._complete_statistics()
        self._total_squares()

    def _total_squares(self) -> float:
        if self._sample.has_constant:
            return self.null_deviance
        return self._total("squares", lambda block: block.times_prior((block.y - block.offset()) ** 2).sum())

    @property
    def rsquared(self) -> float:
        """R², with the effects' share."""
        return 1 - self.ssr / (self._total_squares() or np.nan)

    @property
    def rsquared_adj(self) -> float:
        """R² adjusted for the slopes and the effects."""
        return 1 - (1 - self.rsquared) * (self._model.wnobs - self._sample.has_constant) / (self.df_resid or np.nan)

    @property
    def rsquared_within(self) -> float:
        """The share of what the effects leave that the regressors explain; :attr:`rsquared` if there are none."""
        explained = self._kept["explained"]
        return explained / (explained + self.ssr or np.nan) if self._sample.spec.terms else self.rsquared

    @property
    def fvalue(self) -> float:
        """The F statistic that all slopes are zero, under the fit's covariance."""
        return self.wald_statistic / (1 if self.use_t else self.wald_df or np.nan)

    @property
    def f_pvalue(self) -> float:
        """The p-value of that test."""
        return self.wald_pvalue

    def _fit_lines(self) -> list[tuple[str, str]]:
        values = {
            "R-squared:": self.rsquared,
            "Adj. R-squared:": self.rsquared_adj,
            "Within R-squared:": self.rsquared_within,
        }
        return [(label, f"{value:.4f}") for label, value in values.items()]


class OLSHDFE(HDFEModel):
    """Weighted least squares with absorbed fixed effects.

    By default it uses t and F tests, and the small-sample factors of reghdfe and fixest.

    Parameters
    ----------
    endog, exog : array_like
        The outcome and the regressors.
    **kwargs
        ``absorb``, ``offset``, ``freq_weights``, ``var_weights``, ``missing``, ``drop_singletons`` and ``demeaning``,
        as for :class:`PoissonHDFE`.
    """

    _results_class, _small_sample, _use_t = OLSHDFEResults, "fixest", True

    def __init__(self, endog: Any, exog: Any = None, **kwargs: Any) -> None:
        super().__init__(endog, exog, families.Gaussian(), **_shared(kwargs))


class NegativeBinomialHDFEResults(HDFEResults):
    """The results of :class:`NegativeBinomialHDFE`: those of :class:`HDFEResults`, and the dispersion."""

    @property
    def alpha(self) -> float:
        """The dispersion in statsmodels' terms: the variance is mu + alpha mu². Zero at the Poisson limit."""
        return getattr(self._fit.loss, "alpha", 0.0)

    @property
    def theta(self) -> float:
        """The dispersion in R's terms, 1 / alpha."""
        return 1 / self.alpha if self.alpha else np.inf

    def _fit_lines(self) -> list[tuple[str, str]]:
        return [*super()._fit_lines(), ("alpha:", f"{self.alpha:#.5g}"), ("theta (1/alpha):", f"{self.theta:#.5g}")]


def _estimate_dispersion(newton: Newton, maxiter: int, tol: float, init_theta: float | None = None) -> bool:
    newton.run(maxiter, max(tol, 1e-2))
    return fit_dispersion(newton, init_theta, maxiter, tol)


class NegativeBinomialHDFE(HDFEModel):
    """The NB2 model, whose variance is mu + alpha mu², with absorbed fixed effects.

    Parameters
    ----------
    endog, exog : array_like
        The outcome and the regressors.
    alpha, theta : float, optional
        Fix the dispersion, as alpha or as theta = 1 / alpha. By default it is estimated.
    init_theta : float, optional
        Where its estimation starts.
    **kwargs
        The keywords of :class:`PoissonHDFE`.
    """

    _results_class = NegativeBinomialHDFEResults

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        alpha: float | None = None,
        theta: float | None = None,
        init_theta: float | None = None,
        **kwargs: Any,
    ) -> None:
        given = {
            name: v for name, v in {"alpha": alpha, "theta": theta, "init_theta": init_theta}.items() if v is not None
        }
        if len(given) > 1:
            raise HDFEError(f"Pass only one of {' and '.join(given)}.")
        for name, value in given.items():
            check_positive(name, value)
        alpha = 1 / theta if theta else alpha
        self.init_theta, self._extra_params, self._pending = init_theta, int(not alpha), not alpha
        # Until its dispersion is estimated the model is the Poisson one, from which the fit starts.
        family = families.NegativeBinomial(alpha=alpha) if alpha else families.Poisson()
        super().__init__(endog, exog, family, **_shared(kwargs, NegativeBinomialHDFE.__init__))

    def fit(self, *args: Any, init_theta: float | None = None, **kwargs: Any) -> Any:
        """Estimate the model.

        Parameters
        ----------
        *args, **kwargs
            As for :meth:`GLMHDFE.fit`.
        init_theta : float, optional
            Where the estimation of theta starts, in place of the constructor's.

        Returns
        -------
        NegativeBinomialHDFEResults
        """
        if init_theta is None:
            return super().fit(*args, **kwargs)
        check_positive("init_theta", init_theta)
        if not self._extra_params:
            raise HDFEError("init_theta would have no effect, because the dispersion is fixed.")
        return self._altered(init_theta=init_theta).fit(*args, **kwargs)

    def _driver(self) -> Driver:
        return partial(_estimate_dispersion, init_theta=self.init_theta) if self._extra_params else Newton.run

    def _family_for(self, loss: losses.Loss) -> Any:
        return (
            families.NegativeBinomial(alpha=loss.alpha)
            if isinstance(loss, losses.NegativeBinomial)
            else families.Poisson()
        )

    def _fitted(self, loss: losses.Loss) -> HDFEModel:
        if not self._extra_params:
            return self
        if loss.proportional:
            warn("The data is not overdispersed, so alpha is 0 and the fit is the Poisson one.", DispersionWarning)
        return self._altered(_family=self._family_for(loss), _loss=loss, _pending=False, _profiled=None)

    def _at(self, params: Any) -> tuple[Design, Array]:
        if self._pending:
            raise HDFEError("The likelihood needs the dispersion. Use results.model after a fit, or fix alpha.")
        return super()._at(params)
