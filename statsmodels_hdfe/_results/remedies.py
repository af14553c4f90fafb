"""The results' remedies for few clusters and for short panels."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from .. import _progress
from .._arguments import Groups, Name, Values
from .._estimation.record import Fit
from .._inference.bias import Gravity, binary_bias, corrected_fit
from .._inference.bootstrap import Plan, Variant, Weights
from .._inference.covariances.pairs import Pairs
from .._inference.inference import infer
from .._inference.options import Options
from .._inference.request import CovarianceRequest
from .._post.wild import Nulls, WildBootstrap, bootstrap
from .._solver.losses import Binomial, Poisson
from ..exceptions import HDFEError, counted
from ..settings import check_count
from .unsupported import refuse_instruments

if TYPE_CHECKING:
    from .results import HDFEResults

Results = TypeVar("Results", bound="HDFEResults")

# A seed that is drawn for the caller is below this, so that it is short enough to write down.
_SEEDS = 2**32


def wild_bootstrap(
    self: HDFEResults,
    names: Name | Sequence[Name] | None = None,
    value: Nulls = 0.0,
    groups: Groups | None = None,
    reps: int = 9999,
    weights: Weights = "rademacher",
    variant: Variant = "S",
    alpha: float = 0.05,
    seed: int | np.random.Generator | None = None,
) -> WildBootstrap:
    """Test slopes, one at a time, by the restricted wild cluster bootstrap.

    The model is fitted once with the slope held at ``value``. Each draw multiplies every cluster's score by a weight,
    takes one Newton step, and divides it by its clustered error. For OLS this is the usual wild cluster bootstrap.

    Parameters
    ----------
    names : str or list of str, optional
        The slopes to test; by default all.
    value : float, array_like or dict
        Their values under the null.
    groups : str or array_like, optional
        One way of clustering; by default that of these results, or else the formula's.
    reps : int
        The number of draws. If G clusters have no more than ``reps`` patterns of signs, each is taken once.
    weights : {"rademacher", "webb"}
        Two points, or six. Take Webb's with fewer than about 10 clusters.
    variant : {"S", "C"}
        ``"S"`` first replaces each cluster's score by its jackknifed one, which is more reliable and slower.
    alpha : float
        The level of the intervals.
    seed : int or numpy.random.Generator, optional
        Makes the draws repeatable.

    Returns
    -------
    WildBootstrap

    References
    ----------
    * Cameron, A. C., J. B. Gelbach and D. L. Miller (2008). Bootstrap-based improvements for inference with clustered
      errors. Review of Economics and Statistics 90, 414-427.
    * MacKinnon, J. G., M. Ø. Nielsen and M. D. Webb (2023). Fast and reliable jackknife and bootstrap methods for
      cluster-robust inference. Journal of Applied Econometrics 38, 671-694.
    * MacKinnon, J. G., M. Ø. Nielsen and M. D. Webb (2025). Cluster-robust jackknife and bootstrap inference for
      logistic regression models. arXiv:2406.00650.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import statsmodels_hdfe.formula.api as smh
    >>> data = sm.datasets.grunfeld.load_pandas().data
    >>> results = smh.poisson("invest ~ np.log(value) | firm + year | firm", data).fit()
    >>> print(f"{results.pvalues.iloc[0]:.3f} {results.wild_bootstrap().pvalues.iloc[0]:.3f}")
    0.010 0.195
    """
    refuse_instruments(
        self.record.problem,
        "The wild bootstrap",
        "its draws would hold the first stages fixed. To test that the endogenous regressors have no effect, bootstrap "
        "the instrument's slope in the regression of the outcome on it.",
    )
    if self.record.correction is not None:
        raise HDFEError(
            "The wild bootstrap tests the uncorrected slopes. Call it on the results before the correction."
        )
    if seed is None or isinstance(seed, np.random.Generator):
        seed = int(np.random.default_rng(seed).integers(_SEEDS))
    return WildBootstrap(self, bootstrap(self, names, value, groups, Plan(reps, weights, variant, alpha, seed)))


def _gravity(results: HDFEResults, exporter: Values, importer: Values, time: Values) -> tuple[Fit, CovarianceRequest]:
    fit = results.record
    panel = Gravity.of(fit, exporter, importer, time)
    request = Pairs(Options("weidner-zylkin", results.inference.request.options.small_sample), (panel.pairs,))
    request.influences(fit)  # Now, while the blocks at the uncorrected estimate are at hand.
    return corrected_fit(fit, panel.bias(fit), "Weidner and Zylkin") if panel.pair_effects else fit, request


def bias_corrected(
    self: Results,
    *,
    exporter: Values | None = None,
    importer: Values | None = None,
    time: Values | None = None,
    lags: int = 0,
    unit: Values | None = None,
) -> Results:
    """New results, corrected for the bias that estimating many effects causes. The effects are estimated again.

    **Poisson** takes ``exporter``, ``importer`` and ``time``. With exporter-time, importer-time and pair effects the
    slopes lose their estimated bias, and the errors are clustered by directed pair and corrected for leverage. Without
    pair effects only the errors change.

    **Binomial** models get corrected slopes, and the covariance of these results' type at those slopes.

    Parameters
    ----------
    exporter, importer : str or array_like
        The two sides of each flow.
    time : str or array_like
        The period. With ``lags`` it orders each unit's rows.
    lags : int
        For a binomial model with predetermined regressors, such as a lagged outcome: over how many of a unit's rows
        a shock reaches later regressors. From 1 to 4 is usual.
    unit : str or array_like
        With ``lags``, the absorbed effect whose levels are the individuals.

    Returns
    -------
    HDFEResults

    References
    ----------
    * Fernández-Val, I. and M. Weidner (2016). Individual and time effects in nonlinear panel models with large N, T.
      Journal of Econometrics 192, 291-312.
    * Weidner, M. and T. Zylkin (2021). Bias and consistency in three-way gravity models. Journal of International
      Economics 132, 103513.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import statsmodels_hdfe.formula.api as smh
    >>> data = sm.datasets.grunfeld.load_pandas().data
    >>> data["high"] = data.invest > data.groupby("firm").invest.transform("median")
    >>> results = smh.logit("high ~ np.log(value) | firm", data).fit()
    >>> print(f"{results.params.iloc[0]:.2f} {results.bias_corrected().params.iloc[0]:.2f}")
    3.79 3.59
    """
    from .results import wrapped  # That module binds this method.

    fit = self.record
    refuse_instruments(fit.problem, "bias_corrected", "the corrections are derived for regressors that are exogenous.")
    fit.sample.require_rows()
    check_count("lags", lags, 0)
    if fit.correction is not None:
        raise HDFEError("These results are corrected already.")
    if not (fit.converged and len(fit.params)):
        raise HDFEError("There is no estimate to correct: the fit has no slopes, or did not converge.")
    with _progress.showing("Correcting the bias"):
        if isinstance(fit.loss, Poisson) and fit.estimator.dispersion is None:
            if lags or unit is not None:
                raise HDFEError("lags and unit would have no effect with Poisson. They are for binary outcomes.")
            if exporter is None or importer is None or time is None:
                raise HDFEError("For Poisson, bias_corrected is for gravity, and needs exporter, importer and time.")
            fit, request = _gravity(self, exporter, importer, time)
        elif isinstance(fit.loss, Binomial):
            if exporter is not None or importer is not None:
                raise HDFEError(
                    "exporter and importer would have no effect with a binary outcome. They are for Poisson."
                )
            if (unit is None, time is None) != (not lags,) * 2:
                raise HDFEError("lags needs unit and time, and those would have no effect without lags.")
            method = "Fernández-Val and Weidner" + (f", {counted(lags, 'lag')}" if lags else "")
            fit, request = corrected_fit(fit, binary_bias(fit, lags, unit, time), method), self.inference.request
        else:
            raise HDFEError(
                "Bias corrections are derived for Poisson gravity and for binary outcomes, not this family."
            )
        inference = infer(fit, request, self.use_t)
    return wrapped(type(self)(self.model, fit, inference))
