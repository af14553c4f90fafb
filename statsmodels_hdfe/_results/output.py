"""The results' methods for summaries, tables and plots."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._arguments import FloatFormat, Name
from .._post import plots
from .._post import summary as summaries
from .._post.render import Summary, Summary2
from .._post.tables import MakeTablesAdapter
from .._post.tidy import Combination, delta_method, tidy_frame
from ..exceptions import check_keywords

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from .results import HDFEResults


def summary(
    self: HDFEResults,
    yname: str | None = None,
    xname: Sequence[str] | None = None,
    title: str | None = None,
    alpha: float = 0.05,
    *,
    eform: bool = False,
    float_format: FloatFormat | None = None,
    show_ci: bool = True,
    show_omitted: bool = True,
    **unknown: object,
) -> Summary:
    """Summarise the fit.

    Parameters
    ----------
    yname, xname, title : optional
        Other names for the outcome, the parameters and the table.
    alpha : float
        One minus the level of the intervals.
    eform : bool
        Show exp(coefficient), such as rate ratios.
    float_format : str or callable, optional
        The format of estimates, errors and limits, such as ``"%.3f"``.
    show_ci, show_omitted : bool
        Show the intervals, and a row for each omitted regressor.

    Returns
    -------
    statsmodels.iolib.summary.Summary
        It prints as text, and has ``as_latex`` and ``as_html``.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import statsmodels_hdfe.formula.api as smh
    >>> data = sm.datasets.grunfeld.load_pandas().data
    >>> results = smh.poisson("invest ~ np.log(value) | firm + year", data).fit()
    >>> print(results.summary(float_format="%.2f").tables[1])
    ==============================================================================
                             coef    std err        z    P>|z|    [0.025    0.975]
    ------------------------------------------------------------------------------
    np.log(value)            0.58       0.10    5.558    0.000      0.37      0.78
    ------------------------------------------------------------------------------
    """
    check_keywords(unknown, summary)
    style = summaries.Style(yname, xname, title, alpha, eform, float_format, show_ci, show_omitted)
    return summaries.summary(self, style)


def summary2(
    self: HDFEResults,
    yname: str | None = None,
    xname: Sequence[str] | None = None,
    title: str | None = None,
    alpha: float = 0.05,
    float_format: FloatFormat = "%.4f",
    *,
    eform: bool = False,
    show_ci: bool = True,
    show_omitted: bool = False,
    **unknown: object,
) -> Summary2:
    """As :meth:`summary`, in statsmodels' second form, whose tables are frames.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import statsmodels_hdfe.formula.api as smh
    >>> data = sm.datasets.grunfeld.load_pandas().data
    >>> results = smh.poisson("invest ~ np.log(value) | firm + year", data).fit()
    >>> results.summary2().tables[1].columns.tolist()
    ['Coef.', 'Std.Err.', 'z', 'P>|z|', '[0.025', '0.975]']
    """
    check_keywords(unknown, summary2)
    style = summaries.Style(yname, xname, title, alpha, eform, float_format, show_ci, show_omitted)
    return summaries.summary2(self, style)


def _test_df(results: HDFEResults) -> float | None:
    """The degrees of freedom of the results' t tests, or None if their tests are normal."""
    if not results.use_t:
        return None
    return results.df_resid_inference if hasattr(results, "df_resid_inference") else results.df_resid


def tidy(self: HDFEResults, alpha: float = 0.05, eform: bool = False) -> pd.DataFrame:
    """The slopes with their errors, tests and intervals, as a frame by term. Omitted regressors have no row.

    Parameters
    ----------
    alpha : float
        One minus the level of the intervals.
    eform : bool
        Give exp(b) and the exponentials of the limits, with the delta method's error exp(b) se. The test stays that of
        b = 0.

    Returns
    -------
    DataFrame
        With the columns ``estimate``, ``std_error``, ``statistic``, ``p_value``, ``conf_low`` and ``conf_high``.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import statsmodels_hdfe.formula.api as smh
    >>> data = sm.datasets.grunfeld.load_pandas().data
    >>> results = smh.poisson("invest ~ np.log(value) | firm + year", data).fit()
    >>> print(results.tidy().round(3).to_string())
                   estimate  std_error  statistic  p_value  conf_low  conf_high
    term
    np.log(value)     0.579      0.104      5.558      0.0     0.375      0.783
    """
    return tidy_frame(self.model.exog_names, self.params, self.bse, _test_df(self), alpha, eform)


def nlcom(self: HDFEResults, function: Combination, alpha: float = 0.05) -> pd.DataFrame:
    """Functions of the slopes, with errors by the delta method, in the frame of :meth:`tidy`.

    The variance of g(b) is G V G', where G is the numerical derivative of g and V the covariance of these results.
    The test is of g = 0, and the interval is symmetric. Both use t if the results do.

    Parameters
    ----------
    function : callable
        Takes the slopes as a Series by name. Returns a number, whose row is ``"nlcom"``; a dict or a Series, whose keys
        name the rows; or a list, whose rows are numbered.
    alpha : float
        One minus the level of the intervals.

    Returns
    -------
    DataFrame

    References
    ----------
    * Wooldridge, J. M. (2010). Econometric Analysis of Cross Section and Panel Data, 2nd edition. MIT Press.

    Examples
    --------
    >>> import numpy as np
    >>> import statsmodels_hdfe as hdfe
    >>> import statsmodels_hdfe.formula.api as smh
    >>> formula = "trade ~ rta + rta_lag4 + rta_lag8 | exporter:year + importer:year + pair | pair"
    >>> results = smh.poisson(formula, hdfe.datasets.gravity()).fit()
    >>> total = results.nlcom(lambda b: {"percent": 100 * (np.exp(b["rta"] + b["rta_lag4"] + b["rta_lag8"]) - 1)})
    >>> total.loc["percent", ["estimate", "std_error"]].round(1).tolist()
    [63.8, 1.9]
    """
    slopes = pd.Series(np.asarray(self.params), pd.Index(self.model.exog_names, tupleize_cols=False))
    values, errors = delta_method(function, slopes, np.asarray(self.cov_params()), getattr(self, "omitted", {}))
    return tidy_frame(values.index, values, errors, _test_df(self), alpha)


def to_maketables(self: HDFEResults) -> MakeTablesAdapter:
    """These results in the form in which ``maketables.ETable`` shows the absorbed effects.

    Examples
    --------
    >>> import maketables
    >>> import statsmodels.api as sm
    >>> import statsmodels_hdfe.formula.api as smh
    >>> data = sm.datasets.grunfeld.load_pandas().data
    >>> results = smh.poisson("invest ~ np.log(value) | firm + year", data).fit()
    >>> table = maketables.ETable([results.to_maketables()])
    """
    return MakeTablesAdapter.of(self)


def plot_coefficients(
    self: HDFEResults,
    names: str | Sequence[Name] | Mapping[Name, Name] | None = None,
    *,
    reference: Name | None = None,
    alpha: float = 0.05,
    eform: bool = False,
    ax: Axes | None = None,
) -> Figure:
    """Plot coefficients with their intervals. Needs the extra ``plot``.

    :func:`statsmodels_hdfe.plot_coefficients` draws several fits.

    Parameters
    ----------
    names : str, list or dict, optional
        Text that the names contain, the names, or a dict from names to labels. Numeric labels, and the numeric
        levels of one term, are positions on the axis, as in an event study. By default, a formula's only
        ``i()`` term is drawn along its levels, with its reference marked. Without one, or with ``""``, all are drawn.
    reference : optional
        The label of an omitted period, which is drawn at zero.
    alpha : float
        One minus the level of the intervals.
    eform : bool
        Plot exp(coefficient).
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import statsmodels_hdfe.formula.api as smh
    >>> data = sm.datasets.grunfeld.load_pandas().data
    >>> data["era"] = (data.year - 1935) // 7
    >>> results = smh.poisson("invest ~ np.log(value) + C(era) | firm", data).fit()
    >>> figure = results.plot_coefficients("era", reference=0)
    """
    return plots.plot_coefficients(self, names, reference=reference, alpha=alpha, eform=eform, ax=ax)


def plot_fixed_effects(
    self: HDFEResults, names: str | Sequence[str] | None = None, *, ax: Axes | Sequence[Axes] | None = None
) -> Figure:
    """Plot the estimated effects: up to 30 levels one by one, and more as a histogram. Needs the extra ``plot``.

    Parameters
    ----------
    names : str or list of str, optional
        Keys of :attr:`fixed_effects`; by default all.
    ax : matplotlib.axes.Axes or a list of them, optional
        Where to draw each.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import statsmodels_hdfe.formula.api as smh
    >>> data = sm.datasets.grunfeld.load_pandas().data
    >>> results = smh.poisson("invest ~ np.log(value) | firm + year", data).fit()
    >>> figure = results.plot_fixed_effects("year")
    """
    return plots.plot_fixed_effects(self.fixed_effects, names, ax)
