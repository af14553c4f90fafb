"""The model's methods that take ``params``: its likelihood in the slopes alone, with the effects solved for them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from .._arguments import Groups, Matrix, Values, Which
from .._post.new_rows import Where
from .._post.prediction import on_scale, profile_prediction
from .._results.unsupported import require_likelihood
from .._typing import Array
from ..exceptions import check_keywords
from .outside import check_reader_of_scores

if TYPE_CHECKING:
    from .model import HDFEModel

# Where the outcome may be zero, means are kept above this so that 0 log 0 is 0.
_LEAST_MEAN = 1e-300


def predict(
    self: HDFEModel[Any],
    params: Values,
    exog: Matrix | None = None,
    exposure: Values | None = None,
    offset: Values | None = None,
    which: Which = "mean",
    linear: bool | None = None,
    *,
    absorb: Groups | None = None,
    **unknown: object,
) -> Array:
    """Predict at any slopes, with the effects that are best for them.

    Parameters
    ----------
    params : array_like
        The slopes.
    exog, exposure, offset, which, linear, absorb
        As for :meth:`HDFEResults.predict`, but ``exog`` holds the regressors themselves.

    Returns
    -------
    ndarray

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import statsmodels_hdfe.formula.api as smh
    >>> data = sm.datasets.grunfeld.load_pandas().data
    >>> model = smh.poisson("invest ~ np.log(value) | firm + year", data)
    >>> model.predict([0.5]).shape
    (220,)
    """
    check_keywords(unknown, predict)
    eta = profile_prediction(self.problem_at(params), Where(exog, absorb, False, offset, exposure))
    return on_scale(self.problem.estimator, eta, which, linear)


def _scale(model: HDFEModel[Any], params: Values, scale: float | None) -> float:
    require_likelihood(model.problem)
    return float(model.estimate_scale(model.predict(params)) if scale is None else scale)


def loglikeobs(self: HDFEModel[Any], params: Values, scale: float | None = None) -> Array:
    """Each row's term of the profile log-likelihood at ``params``, with the scale estimated unless given.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import statsmodels_hdfe.formula.api as smh
    >>> data = sm.datasets.grunfeld.load_pandas().data
    >>> model = smh.poisson("invest ~ np.log(value) | firm + year", data)
    >>> model.loglikeobs([0.5]).shape
    (220,)
    """
    mean = self.predict(params)
    if self.problem.estimator.loss.side(np.zeros(1))[0]:
        mean = np.maximum(mean, _LEAST_MEAN)
    return self.freq_weights * self.family.loglike_obs(self.endog, mean, self.var_weights, _scale(self, params, scale))


def loglike(self: HDFEModel[Any], params: Values, scale: float | None = None) -> float:
    """The profile log-likelihood at ``params``, with the scale estimated unless given.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import statsmodels_hdfe.formula.api as smh
    >>> data = sm.datasets.grunfeld.load_pandas().data
    >>> model = smh.poisson("invest ~ np.log(value) | firm + year", data)
    >>> model.loglike(model.fit().params) > model.loglike([0.5])
    True
    """
    return float(self.loglikeobs(params, scale).sum())


def score_obs(self: HDFEModel[Any], params: Values, scale: float | None = None) -> Array:
    """The derivatives of :meth:`loglikeobs` at a fixed scale, rows by parameters.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import statsmodels_hdfe.formula.api as smh
    >>> data = sm.datasets.grunfeld.load_pandas().data
    >>> model = smh.poisson("invest ~ np.log(value) | firm + year", data)
    >>> model.score_obs([0.5]).shape
    (220, 1)
    """
    check_reader_of_scores(self.problem)
    return self.problem_at(params).score_obs() / _scale(self, params, scale)


def score(self: HDFEModel[Any], params: Values, scale: float | None = None) -> Array:
    """The gradient of :meth:`loglike` at a fixed scale.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import statsmodels_hdfe.formula.api as smh
    >>> data = sm.datasets.grunfeld.load_pandas().data
    >>> model = smh.poisson("invest ~ np.log(value) | firm + year", data)
    >>> print(f"{model.score([0.5])[0]:.1f}")
    42.7
    """
    return self.problem_at(params).score() / _scale(self, params, scale)


def hessian(self: HDFEModel[Any], params: Values, scale: float | None = None, observed: bool | None = None) -> Array:
    """The second derivatives of :meth:`loglike` at a fixed scale; their expectation if ``observed`` is false.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import statsmodels_hdfe.formula.api as smh
    >>> data = sm.datasets.grunfeld.load_pandas().data
    >>> model = smh.poisson("invest ~ np.log(value) | firm + year", data)
    >>> print(f"{model.hessian([0.5])[0, 0]:.1f}")
    -544.5
    """
    return self.problem_at(params).hessian(observed is None or observed) / _scale(self, params, scale)
