"""Marginal effects as results."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.discrete.discrete_margins import DiscreteMargins

from .._estimation.sample import listed
from .._inference.inference import Estimates
from .._saved import Saved
from .._typing import Array
from ..exceptions import NotKeptError, counted
from ..settings import check_fraction
from .render import Summary, brief, coefficient_table, two_column_table
from .tidy import tidy_frame

if TYPE_CHECKING:
    from .._results.results import HDFEResults

_NAMES = {"dydx": "dy/dx", "eyex": "d(lny)/d(lnx)", "dyex": "dy/d(lnx)", "eydx": "d(lny)/dx"}


class Margins(Saved, DiscreteMargins):
    """Marginal effects, with statsmodels' interface. Inference is normal.

    Attributes
    ----------
    margeff : ndarray
        The effects; with ``at="all"`` a row for each observation, and no inference.
    margeff_se, margeff_cov, tvalues, pvalues : ndarray
        Their standard errors, covariance, z statistics and p-values.
    names : list
        What each effect is of.
    results : HDFEResults
        The fit.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import statsmodels_hdfe.formula.api as smh
    >>> data = sm.datasets.grunfeld.load_pandas().data
    >>> results = smh.poisson("invest ~ np.log(value) | firm + year", data).fit()
    >>> margins = results.get_margeff()
    >>> margins.names, margins.margeff.round(1).tolist()
    (['np.log(value)'], [77.1])
    """

    def __init__(self, results: HDFEResults, options: dict[str, str], record: Estimates) -> None:
        self.results, self.margeff_options, self.record = results, options, record
        self.names, self.margeff = record.names, record.values

    def __repr__(self) -> str:
        method, at = _NAMES[self.margeff_options["method"]], self.margeff_options["at"]
        title = f"Margins of {self.results.model.endog_names}: {method}, at={at!r}"
        if self.record.covariance is None:
            return f"<{title}; {listed(self.names)} on {counted(len(self.margeff), 'row')}>"
        return brief(title, {method: self.margeff, "std err": self.margeff_se, "p": self.pvalues}, self.names)

    @property
    def margeff_cov(self) -> Array:
        """The covariance of the effects."""
        if self.record.covariance is None:
            raise NotKeptError("at='all' has no inference. Use margeff, or another value of at.")
        return self.record.covariance

    @property
    def margeff_se(self) -> Array:
        """The standard errors."""
        return np.sqrt(np.diag(self.margeff_cov))

    @property
    def tvalues(self) -> Array:
        """The z statistics."""
        return self.margeff / np.where(self.margeff_se > 0, self.margeff_se, np.nan)

    @property
    def pvalues(self) -> Array:
        """The two-sided p-values."""
        return 2 * stats.norm.sf(np.abs(self.tvalues))

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Lower and upper limits at the level ``1 - alpha``, a row for each effect.

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> import statsmodels_hdfe.formula.api as smh
        >>> data = sm.datasets.grunfeld.load_pandas().data
        >>> results = smh.poisson("invest ~ np.log(value) | firm + year", data).fit()
        >>> margins = results.get_margeff()
        >>> margins.conf_int().round(1).tolist()
        [[50.5, 103.8]]
        """
        check_fraction("alpha", alpha)
        return self.margeff_se[:, None] * stats.norm.ppf([alpha / 2, 1 - alpha / 2]) + self.margeff[:, None]

    def get_margeff(self, *args: Any, **kwargs: Any) -> None:
        """Replace these effects with those for other arguments of the results' ``get_margeff``.

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> import statsmodels_hdfe.formula.api as smh
        >>> data = sm.datasets.grunfeld.load_pandas().data
        >>> results = smh.poisson("invest ~ np.log(value) | firm + year", data).fit()
        >>> margins = results.get_margeff()
        >>> margins.get_margeff(method="eydx")
        >>> print(f"{margins.margeff[0]:.3f}")
        0.579
        """
        other = self.results.get_margeff(*args, **kwargs)
        Margins.__init__(self, other.results, other.margeff_options, other.record)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The effects with their tests and intervals, under statsmodels' column names.

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> import statsmodels_hdfe.formula.api as smh
        >>> data = sm.datasets.grunfeld.load_pandas().data
        >>> results = smh.poisson("invest ~ np.log(value) | firm + year", data).fit()
        >>> margins = results.get_margeff()
        >>> margins.summary_frame().columns.tolist()
        ['dy/dx', 'Std. Err.', 'z', 'Pr(>|z|)', 'Conf. Int. Low', 'Cont. Int. Hi.']
        """
        tests = self.tvalues, self.pvalues, self.conf_int(alpha)
        columns = [
            _NAMES[self.margeff_options["method"]],
            "Std. Err.",
            "z",
            "Pr(>|z|)",
            "Conf. Int. Low",
            "Cont. Int. Hi.",
        ]
        return pd.DataFrame(np.column_stack([self.margeff, self.margeff_se, *tests]), self.names, columns)

    def tidy(self, alpha: float = 0.05, eform: bool = False) -> pd.DataFrame:
        """The effects in the frame of :meth:`HDFEResults.tidy`. ``eform`` suits effects on a log, as of ``"eydx"``.

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> import statsmodels_hdfe.formula.api as smh
        >>> data = sm.datasets.grunfeld.load_pandas().data
        >>> results = smh.poisson("invest ~ np.log(value) | firm + year", data).fit()
        >>> results.get_margeff().tidy().estimate.round(1).to_dict()
        {'np.log(value)': 77.1}
        """
        return tidy_frame(self.names, self.margeff, self.margeff_se, None, alpha, eform)

    def summary(self, alpha: float = 0.05) -> Summary:
        """The effects as a table, with intervals at the level ``1 - alpha``.

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> import statsmodels_hdfe.formula.api as smh
        >>> data = sm.datasets.grunfeld.load_pandas().data
        >>> results = smh.poisson("invest ~ np.log(value) | firm + year", data).fit()
        >>> margins = results.get_margeff()
        >>> print(margins.summary().tables[0].title)
        PoissonHDFE Marginal Effects
        """
        model, options = self.results.model, self.margeff_options
        left = [("Dep. Variable:", model.endog_names), ("Method:", options["method"]), ("At:", options["at"])]
        right = [("Covariance Type:", self.results.cov_type), ("Rows:", options["sample"])]
        top = two_column_table(left, right, f"{type(model).__name__} Marginal Effects")
        return Summary([top, coefficient_table(self.summary_frame(alpha), _NAMES[options["method"]], "z", alpha)])
