"""The other families: any supported GLM, least squares, and the negative binomial."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any

from statsmodels.genmod import families

from .._arguments import Matrix, Values
from .._estimation.estimator import Dispersion
from .._estimation.problem import Problem
from .._results.families import NegativeBinomialHDFEResults, OLSHDFEResults
from .._results.results import HDFEResults
from ..exceptions import HDFEError, check_keywords
from ..settings import check_positive
from .model import HDFEModel
from .poisson import PoissonHDFE


def _shared(keywords: dict[str, Any], *constructors: Any) -> dict[str, Any]:
    """The keywords, once it is sure that ``PoissonHDFE`` has them too."""
    known = PoissonHDFE.__init__.__kwdefaults__ or {}
    check_keywords([name for name in keywords if name not in known], *constructors, PoissonHDFE.__init__)
    return keywords


class GLMHDFE(HDFEModel[HDFEResults]):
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
    endogenous, instruments : array_like, optional
        For a control function, as there.

    References
    ----------
    * McCullagh, P. and J. A. Nelder (1989). Generalized Linear Models, 2nd edition. Chapman and Hall.

    Examples
    --------
    >>> import numpy as np
    >>> import statsmodels.api as sm
    >>> import statsmodels_hdfe as hdfe
    >>> data = sm.datasets.grunfeld.load_pandas().data
    >>> x, effects = np.log(data[["value"]]), data[["firm", "year"]]
    >>> gamma = sm.families.Gamma(sm.families.links.Log())
    >>> results = hdfe.GLMHDFE(data.invest, x, gamma, absorb=effects).fit()
    >>> print(f"{results.params.iloc[0]:.3f} ({results.bse.iloc[0]:.3f})")
    0.495 (0.088)
    """


class OLSHDFE(HDFEModel[OLSHDFEResults]):
    """Weighted least squares with absorbed fixed effects.

    By default it uses t and F tests, and the small-sample factors of reghdfe and fixest.

    Parameters
    ----------
    endog, exog : array_like
        The outcome and the regressors.
    **kwargs
        ``absorb``, ``offset``, ``freq_weights``, ``var_weights``, ``missing``, ``drop_singletons`` and ``demeaning``,
        as for :class:`PoissonHDFE`. With ``endogenous`` regressors and their excluded ``instruments`` the fit is
        two-stage least squares.

    References
    ----------
    * Gaure, S. (2013). OLS with multiple high dimensional category variables. Computational Statistics & Data Analysis
      66, 8-18.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import statsmodels_hdfe as hdfe
    >>> data = sm.datasets.grunfeld.load_pandas().data
    >>> results = hdfe.OLSHDFE(data.invest, data[["value", "capital"]], absorb=data.firm).fit()
    >>> print(f"{results.params.iloc[0]:.3f} ({results.bse.iloc[0]:.3f})")
    0.110 (0.019)
    """

    results_class = OLSHDFEResults
    default_small_sample = "fixest"
    default_use_t = True
    implies_family = True
    two_stage = True

    def __init__(self, endog: Values | Problem, exog: Matrix | None = None, **kwargs: Any) -> None:
        super().__init__(endog, exog, families.Gaussian(), **_shared(kwargs))


class NegativeBinomialHDFE(HDFEModel[NegativeBinomialHDFEResults]):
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

    References
    ----------
    * Cameron, A. C. and P. K. Trivedi (2013). Regression Analysis of Count Data, 2nd edition. Cambridge University
      Press.

    Examples
    --------
    >>> import numpy as np
    >>> import statsmodels.api as sm
    >>> import statsmodels_hdfe as hdfe
    >>> data = sm.datasets.grunfeld.load_pandas().data
    >>> x, effects = np.log(data[["value"]]), data[["firm", "year"]]
    >>> results = hdfe.NegativeBinomialHDFE(data.invest.round(), x, absorb=effects, alpha=0.1).fit()
    >>> print(f"{results.params.iloc[0]:.3f} ({results.bse.iloc[0]:.3f})")
    0.448 (0.079)
    """

    results_class = NegativeBinomialHDFEResults

    def __init__(
        self,
        endog: Values,
        exog: Matrix | None = None,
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
        # Until its dispersion is estimated the model is the Poisson one, from which the fit starts.
        family = families.NegativeBinomial(alpha=alpha) if alpha else families.Poisson()
        super().__init__(endog, exog, family, **_shared(kwargs, NegativeBinomialHDFE.__init__))
        if not alpha:
            self.problem = self.problem.with_estimator(dispersion=Dispersion(init_theta))

    @property
    def init_theta(self) -> float | None:
        """Where the estimation of theta starts."""
        dispersion = self.problem.estimator.dispersion
        return None if dispersion is None else dispersion.init_theta

    @init_theta.setter
    def init_theta(self, value: float | None) -> None:
        if value is not None:
            check_positive("init_theta", value)
        dispersion = self.problem.estimator.dispersion
        if dispersion is not None:
            self.problem = self.problem.with_estimator(dispersion=replace(dispersion, init_theta=value))
        elif value is not None:
            raise HDFEError("init_theta would have no effect, because the dispersion is fixed.")

    def fit(self, *args: Any, init_theta: float | None = None, **kwargs: Any) -> NegativeBinomialHDFEResults:  # type: ignore[override]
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

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> import statsmodels_hdfe.formula.api as smh
        >>> data = sm.datasets.grunfeld.load_pandas().data
        >>> model = smh.negativebinomial("np.round(invest) ~ np.log(value) | firm + year", data)
        >>> print(f"{model.fit(init_theta=10.0).alpha:.3f}")
        0.022
        """
        if init_theta is None:
            return super().fit(*args, **kwargs)
        model = copy.copy(self)
        model.init_theta = init_theta
        return model.fit(*args, **kwargs)
