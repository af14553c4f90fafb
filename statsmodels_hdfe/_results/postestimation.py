"""The results' methods for prediction, margins and scores. Each hands its arguments and the records down."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from .._arguments import Groups, Name, NewData, Table, Values, Vector, Which
from .._estimation.instrumented import is_two_stage
from .._inference.lookup import Lookup
from .._inference.two_step import as_second_stage
from .._inference.variance import leverage, row_scores, solution_under
from .._post import prediction
from .._post.margin_request import At, AtExog, Method, Request
from .._post.marginal_effects import marginal_effects
from .._post.margins import Margins
from .._post.new_rows import Where
from .._typing import Array
from ..exceptions import HDFEError, check_keywords
from .unsupported import refuse_instruments, require_likelihood

if TYPE_CHECKING:
    from .results import HDFEResults


def predict(
    self: HDFEResults,
    exog: NewData | None = None,
    transform: bool = True,
    *,
    absorb: Groups | None = None,
    offset: Values | None = None,
    exposure: Values | None = None,
    which: Which = "mean",
    linear: bool | None = None,
    **unknown: object,
) -> Vector:
    """Predict the sample's rows, or new ones.

    A row with a missing value, an unseen level, or a combination of levels that the sample does not identify,
    is NaN, with one warning.

    Parameters
    ----------
    exog : DataFrame or array_like, optional
        New data with the formula's columns, or new regressors.
    transform : bool
        Pass ``exog`` through the formula.
    absorb : frame, Series, array or list of them, optional
        The new rows' effects, unless ``exog`` has columns of their names.
    offset, exposure : str or array_like, optional
        By default the column that the model named. If the model was given values, they are required.
    which : {"mean", "linear", "var_unscaled"}
        The mean, the linear predictor, or the family's variance at the mean.
    linear : bool, optional
        statsmodels' older spelling of ``which="linear"``.

    Returns
    -------
    Series or ndarray

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import statsmodels_hdfe.formula.api as smh
    >>> data = sm.datasets.grunfeld.load_pandas().data
    >>> results = smh.poisson("invest ~ np.log(value) | firm + year", data).fit()
    >>> new = {"value": [500.0, 1000.0], "firm": ["IBM", "IBM"], "year": [1950, 1950]}
    >>> results.predict(new).round(1).tolist()
    [64.8, 96.8]
    """
    check_keywords(unknown, predict)
    found = prediction.linear_prediction(self.record, Where(exog, absorb, transform, offset, exposure))
    values = prediction.on_scale(self.record.estimator, found.eta, which, linear)
    return values if found.labels is None else pd.Series(values, found.labels)


def get_prediction(
    self: HDFEResults,
    exog: NewData | None = None,
    exposure: Values | None = None,
    offset: Values | None = None,
    transform: bool = True,
    which: Literal["mean", "linear"] | None = None,
    average: bool = False,
    agg_weights: Values | None = None,
    row_labels: Sequence[Name] | None = None,
    *,
    absorb: Groups | None = None,
    **unknown: object,
) -> prediction.Prediction:
    """Predict with standard errors that include the effects' uncertainty, under the fit's covariance type.

    Up to 5,000 levels outside the largest effect, and 2e9 rows used times predictions.

    Parameters
    ----------
    exog, exposure, offset, transform, absorb
        As for :meth:`predict`.
    which : {None, "mean", "linear"}
        What to predict; None is the mean.
    average : bool
        Predict the average over the rows.
    agg_weights : array_like, optional
        The weights of that average.
    row_labels : sequence, optional
        Labels for the summary frame.

    Returns
    -------
    Prediction

    References
    ----------
    * Wooldridge, J. M. (2010). Econometric Analysis of Cross Section and Panel Data, 2nd edition. MIT Press.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import statsmodels_hdfe.formula.api as smh
    >>> data = sm.datasets.grunfeld.load_pandas().data
    >>> results = smh.poisson("invest ~ np.log(value) | firm + year", data).fit()
    >>> average = results.get_prediction(data[data.year == 1950], average=True)
    >>> print(f"{average.predicted[0]:.1f} ({average.se[0]:.1f})")
    137.8 (3.3)
    """
    check_keywords(unknown, get_prediction)
    where = Where(exog, absorb, transform, offset, exposure)
    df = getattr(self, "df_resid_inference", self.df_resid) if self.use_t else None
    return prediction.with_errors(self.record, self.inference, where, which, df, row_labels, average, agg_weights)


def get_distribution(
    self: HDFEResults,
    exog: NewData | None = None,
    exposure: Values | None = None,
    offset: Values | None = None,
    var_weights: Values = 1.0,
    n_trials: Values = 1.0,
    *,
    absorb: Groups | None = None,
) -> Any:
    """The family's distribution at the means of :meth:`predict`, as a frozen SciPy distribution.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import statsmodels_hdfe.formula.api as smh
    >>> data = sm.datasets.grunfeld.load_pandas().data
    >>> results = smh.poisson("invest ~ np.log(value) | firm + year", data).fit()
    >>> results.get_distribution(data.head(1)).ppf([0.05, 0.95]).tolist()
    [283.0, 341.0]
    """
    require_likelihood(self.record.problem)
    mean = np.asarray(self.predict(exog, offset=offset, exposure=exposure, absorb=absorb))
    trials = {"n_trials": n_trials} if np.any(n_trials != 1) else {}
    return self.family.get_distribution(mean, self.scale, var_weights=var_weights, **trials)


def get_margeff(
    self: HDFEResults,
    at: At = "overall",
    method: Method = "dydx",
    atexog: AtExog | None = None,
    dummy: bool = False,
    count: bool = False,
    *,
    sample: Literal["used", "all"] = "used",
    variables: str | Sequence[str] | None = None,
    **unknown: object,
) -> Margins:
    """Marginal effects, with standard errors that include the effects' uncertainty.

    By default each is the average over the rows of d mu / dx = b d mu / d eta. Its variance is the delta method's, in
    the slopes and the effects together, under the fit's covariance type.

    Parameters
    ----------
    at : {"overall", "mean", "median", "zero", "all"}
        The weighted average over rows; one point, with the effects and the offset at their means; or every row.
    method : {"dydx", "eyex", "dyex", "eydx"}
        The derivative, the elasticity, or a semi-elasticity.
    atexog : dict or array_like, optional
        Values at which to hold regressors, by name or position.
    dummy, count : bool
        Take the change from 0 to 1 for binary regressors, and half that from -1 to +1 for counts.
    sample : {"used", "all"}
        ``"all"`` also counts separated rows and singletons, at their limiting means.
    variables : str or list of str, optional
        Differentiate through the formula by these columns of the data. A categorical one gives contrasts.

    Returns
    -------
    Margins

    References
    ----------
    * Wooldridge, J. M. (2010). Econometric Analysis of Cross Section and Panel Data, 2nd edition. MIT Press.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import statsmodels_hdfe.formula.api as smh
    >>> data = sm.datasets.grunfeld.load_pandas().data
    >>> results = smh.poisson("invest ~ np.log(value) | firm + year", data).fit()
    >>> margins = results.get_margeff(variables="value")
    >>> print(f"{margins.margeff[0]:.4f} ({margins.margeff_se[0]:.4f})")
    0.0832 (0.0145)
    """
    check_keywords(unknown, get_margeff)
    request = Request(str(at).lower(), str(method).lower(), dummy, count, sample)
    found = marginal_effects(self.record, self.inference, request, atexog, variables)
    return Margins(self, {"at": request.at, "method": request.method, "sample": request.sample}, found)


def numerical_scores(self: HDFEResults, groups: Groups | None = None) -> Table:
    """Differentiate the profile log-likelihood, solving the effects again at each step.

    Parameters
    ----------
    groups : str or array_like, optional
        Sum the rows' scores within these groups.

    Returns
    -------
    DataFrame or ndarray
        Rows, or sorted groups, by parameters.

    References
    ----------
    * Ridders, C. J. F. (1982). Accurate computation of F'(x) and F'(x)F''(x). Advances in Engineering Software 4,
      75-76.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import statsmodels_hdfe.formula.api as smh
    >>> data = sm.datasets.grunfeld.load_pandas().data
    >>> results = smh.poisson("invest ~ np.log(value) | firm + year", data).fit()
    >>> results.numerical_scores(groups="firm").shape
    (11, 1)
    """
    refuse_instruments(self.record.problem, "numerical_scores", "no one likelihood holds both steps.")
    sample = self.record.sample
    labels, ways = sample.rows.labels, [] if groups is None else Lookup.of(sample).ways(groups)
    if len(ways) > 1:
        raise HDFEError("groups must be one variable. Write 'a:b' for the combinations of two.")
    scores = row_scores(self.record) / self.scale
    return sample.by_parameter(*ways[0].totals(scores)) if ways else sample.by_parameter(scores, labels)


def get_hat_matrix_diag(self: HDFEResults, observed: bool = True) -> Array:
    """Each row's leverage, the effects included, under the ``observed`` or else the expected information.

    With instruments it is that of the second step, whose regressors in a linear model are the first stages' fits.

    References
    ----------
    * McCullagh, P. and J. A. Nelder (1989). Generalized Linear Models, 2nd edition. Chapman and Hall.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import statsmodels_hdfe.formula.api as smh
    >>> data = sm.datasets.grunfeld.load_pandas().data
    >>> results = smh.poisson("invest ~ np.log(value) | firm + year", data).fit()
    >>> print(f"{results.get_hat_matrix_diag().sum():.1f}")
    31.0
    """
    fit = as_second_stage(self.record) if is_two_stage(self.record.problem) else self.record
    return leverage(solution_under(fit, observed))
