"""The results' members for instruments, and the refusal of what does not hold with them."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from .._arguments import Name
from .._estimation.instrumented import first_stages_of
from ..exceptions import NotKeptError

if TYPE_CHECKING:
    from .families import OLSHDFEResults
    from .results import HDFEResults

_NO_INSTRUMENTS = "The model has no instruments. Name them as in 'y ~ x + [p ~ z] | effects'."


def first_stage(self: HDFEResults) -> dict[Name, OLSHDFEResults]:
    """From each endogenous regressor to its regression on the exogenous ones, the instruments and the effects.

    These are the results of least squares, under the covariance type and the small-sample factor of this fit. They use
    all complete rows but singletons, also those that the second step finds separated.

    References
    ----------
    * Lin, W. and J. M. Wooldridge (2019). Testing and correcting for endogeneity in nonlinear unobserved effects
      models. In Panel Data Econometrics: Theory, 21-43. Academic Press.
    * Murphy, K. M. and R. H. Topel (1985). Estimation and inference in two-step econometric models. Journal of Business
      & Economic Statistics 3, 370-379.

    Examples
    --------
    >>> import numpy as np
    >>> import statsmodels_hdfe.formula.api as smh
    >>> z, shock, noise = np.random.default_rng(0).normal(size=(3, 1000))
    >>> data = {"y": shock + noise - z, "p": z + shock, "z": z, "firm": np.arange(1000) % 20}
    >>> results = smh.ols("y ~ [p ~ z] | firm", data).fit()
    >>> print(f"{results.first_stage['p'].params['z']:.2f}")
    1.06
    """
    from .._models.families import OLSHDFE  # That layer is above this one.
    from .families import OLSHDFEResults
    from .results import wrapped

    first = first_stages_of(self.record.problem)
    if first is None:
        raise NotKeptError(_NO_INSTRUMENTS)
    inferences = self.inference.with_first_stages(self.record).first_stages
    return {
        name: wrapped(OLSHDFEResults(OLSHDFE(fit.problem), fit, inference))
        for name, fit, inference in zip(first.names, first.fits, inferences)
    }


def diagnostics(self: HDFEResults) -> pd.DataFrame:
    """Tests of the instruments under this fit's covariance type, with the columns ``statistic``, ``df`` and ``pvalue``.

    ``first_stage_f[p]``
        The Wald statistic of the excluded instruments in the first stage of p, over their number.
    ``kleibergen_paap_f``
        The rk Wald F, which is Cragg and Donald's under ``"nonrobust"``. Below 10 the fit warns of weak instruments.
        ``df`` and ``pvalue`` are those of the test that the model is not identified.
    ``hansen_j``
        For two-stage least squares with more instruments than it needs, the chi-squared test that all are valid. It is
        Sargan's under ``"nonrobust"``.
    ``exogeneity``
        The chi-squared test that the first stages' residuals have no slopes, so that no instrument was needed.

    A statistic is NaN if its covariance is singular, as with fewer clusters than instruments.

    References
    ----------
    * Hansen, L. P. (1982). Large sample properties of generalized method of moments estimators. Econometrica 50,
      1029-1054.
    * Kleibergen, F. and R. Paap (2006). Generalized reduced rank tests using the singular value decomposition. Journal
      of Econometrics 133, 97-126.
    * Staiger, D. and J. H. Stock (1997). Instrumental variables regression with weak instruments. Econometrica 65,
      557-586.

    Examples
    --------
    >>> import numpy as np
    >>> import statsmodels_hdfe.formula.api as smh
    >>> z, shock, noise = np.random.default_rng(0).normal(size=(3, 1000))
    >>> data = {"y": shock + noise - z, "p": z + shock, "z": z, "firm": np.arange(1000) % 20}
    >>> results = smh.ols("y ~ [p ~ z] | firm", data).fit()
    >>> results.diagnostics.statistic.round().to_dict()
    {'first_stage_f[p]': 1026.0, 'kleibergen_paap_f': 1026.0, 'exogeneity': 1971.0}
    """
    self.inference = self.inference.with_diagnostics(self.record)
    if self.inference.diagnostics is None:
        raise NotKeptError(_NO_INSTRUMENTS)
    return self.inference.diagnostics.copy()
