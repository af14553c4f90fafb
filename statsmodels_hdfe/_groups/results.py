"""The results of a likelihood with one term for each group."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NoReturn

import numpy as np
import pandas as pd
from statsmodels.base.model import GenericLikelihoodModelResults, LikelihoodModelResults, LikelihoodResultsWrapper
from statsmodels.stats.contrast import MultiCompResult, WaldTestResults

from .._post.render import Summary, brief, coefficient_table, two_column_table
from .._results import output
from .._results.hypotheses import Constraints, pairwise_tests, term_matrices, term_tests
from .._saved import Saved
from .._typing import Array
from ..exceptions import counted

if TYPE_CHECKING:
    from .model import GroupLikelihoodModel


@dataclass(frozen=True, eq=False)
class GroupFit:
    """A maximum, the inverse of minus the Hessian there, and its covariance. ``df`` is that of t and F tests."""

    params: Array
    bread: Array
    converged: bool
    cov_type: str
    covariance: Array
    clusters: dict[str, int]
    df: int | None
    use_t: bool
    #: The log-likelihood. An old file may lack it, and then the model computes it.
    llf: float | None


class GroupLikelihoodResults(Saved, GenericLikelihoodModelResults):
    """The results of a :class:`GroupLikelihoodModel`, with statsmodels' members.

    Attributes
    ----------
    converged : bool
        Whether the estimate is a maximum.
    n_groups : int
        The number of likelihood terms.
    clusters : dict
        The number of clusters in each way.

    Examples
    --------
    >>> import numpy as np
    >>> import statsmodels_hdfe as hdfe
    >>> class Exponential(hdfe.GroupLikelihoodModel):
    ...     def loglike_group(self, params, endog, exog):
    ...         return -np.sum(exog @ params + endog * np.exp(-exog @ params))
    >>> y, groups = np.array([1.0, 2, 4, 1, 3, 7]), [0, 0, 1, 1, 2, 2]
    >>> results = Exponential(y, np.ones((6, 1)), groups).fit()
    >>> results.converged, results.n_groups
    (True, 3)
    """

    # statsmodels' wrapper would pass this method off as its own, and its copy would lose the labels.
    __deepcopy__ = None  # type: ignore[assignment]

    def __init__(self, model: GroupLikelihoodModel, record: GroupFit) -> None:
        LikelihoodModelResults.__init__(self, model, record.params, record.bread)
        self.record = record
        self._cache: dict[str, object] = {}  # statsmodels' remove_data expects it.
        self.endog, self.exog, self.nobs, self.n_groups = model.endog, model.exog, len(model.groups), model.n_groups
        self.df_model, self.df_resid = model.df_model, self.nobs - len(record.params)
        self.cov_params_default, self.cov_type, self.use_t = record.covariance, record.cov_type, record.use_t
        self.cov_kwds = {"description": f"Standard errors of the type {self.cov_type!r}."}
        self.converged, self.mle_retvals = record.converged, {"converged": record.converged}
        self.clusters = dict(record.clusters)
        if record.df is not None:
            self.df_resid_inference = record.df

    @property
    def llf(self) -> float:
        """The log-likelihood."""
        return self.model.loglike(self.params) if self.record.llf is None else self.record.llf

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return -2 * self.llf + 2 * len(self.params)

    @property
    def bic(self) -> float:
        """The Bayes information criterion, on the number of rows."""
        return -2 * self.llf + np.log(self.nobs) * len(self.params)

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Summary:
        """Summarise the fit, with statsmodels' arguments.

        Examples
        --------
        >>> import numpy as np
        >>> import statsmodels_hdfe as hdfe
        >>> class Exponential(hdfe.GroupLikelihoodModel):
        ...     def loglike_group(self, params, endog, exog):
        ...         return -np.sum(exog @ params + endog * np.exp(-exog @ params))
        >>> y, groups = np.array([1.0, 2, 4, 1, 3, 7]), [0, 0, 1, 1, 2, 2]
        >>> results = Exponential(y, np.ones((6, 1)), groups).fit()
        >>> print(results.summary().tables[0].title)
        Exponential Results
        """
        model = self.model
        left = [("Dep. Variable:", yname or model.endog_names), ("Model:", type(model).__name__)]
        left += [("Converged:", self.converged), ("Covariance Type:", self.cov_type)]
        right: list[tuple[str, object]] = [("No. Observations:", self.nobs), ("No. Groups:", self.n_groups)]
        right += [("Log-Likelihood:", f"{self.llf:#.7g}"), ("AIC:", f"{self.aic:#.7g}")]
        values = np.column_stack([self.params, self.bse, self.tvalues, self.pvalues, self.conf_int(alpha)])
        table = coefficient_table(pd.DataFrame(values, xname or model.exog_names), "coef", "zt"[self.use_t], alpha)
        top = two_column_table(left, right, title or f"{type(model).__name__} Results")
        return Summary([top, table], [f"Clusters: {name} ({size:,})." for name, size in self.clusters.items()])

    def __repr__(self) -> str:
        notes = f"{self.cov_type} errors" + ("" if self.converged else "; NOT CONVERGED")
        title = f"{type(self.model).__name__} results: {self.model.endog_names}; {counted(self.n_groups, 'group')}"
        return brief(
            f"{title}; {notes}", {"coef": self.params, "std err": self.bse, "p": self.pvalues}, self.model.exog_names
        )

    tidy = output.tidy
    nlcom = output.nlcom

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Constraints]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """A Wald test for each term of the formula and each further parameter, with statsmodels' arguments.

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> import statsmodels_hdfe as hdfe
        >>> class Normal(hdfe.GroupLikelihoodModel):
        ...     def loglike_group(self, params, endog, exog):
        ...         return -((endog - exog @ params) ** 2).sum() / 2
        >>> data = sm.datasets.grunfeld.load_pandas().data
        >>> data["era"] = (data.year.astype(int) - 1935) // 7
        >>> results = Normal.from_formula("invest ~ C(era)", data, groups="firm").fit()
        >>> results.wald_test_terms().table.df_constraint.to_dict()
        {'Intercept': 1, 'C(era)': 2}
        """
        terms = term_matrices(self.model.row_lookup.spec, self.model.exog_names)
        return term_tests(self, terms, skip_single, extra_constraints, combine_terms, scalar)

    def t_test_pairwise(
        self,
        term_name: str,
        method: str | Sequence[str] = "hs",
        alpha: float = 0.05,
        factor_labels: Sequence[str] | None = None,
    ) -> MultiCompResult:
        """Compare all pairs of a categorical term's levels, with statsmodels' arguments.

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> import statsmodels_hdfe as hdfe
        >>> class Normal(hdfe.GroupLikelihoodModel):
        ...     def loglike_group(self, params, endog, exog):
        ...         return -((endog - exog @ params) ** 2).sum() / 2
        >>> data = sm.datasets.grunfeld.load_pandas().data
        >>> data["era"] = (data.year.astype(int) - 1935) // 7
        >>> results = Normal.from_formula("invest ~ C(era)", data, groups="firm").fit()
        >>> results.t_test_pairwise("C(era)").contrast_labels
        ['1-0', '2-0', '2-1']
        """
        model = self.model
        return pairwise_tests(self, model.row_lookup.spec, model.exog_names, term_name, method, alpha, factor_labels)

    def bootstrap(self, *args: object, **kwargs: object) -> NoReturn:
        """Not available, because it would resample rows and not groups."""
        raise NotImplementedError("bootstrap would resample rows and not groups. Use cov_type='robust'.")


class GroupResultsWrapper(Saved, LikelihoodResultsWrapper):
    """Gives the results' arrays the input's labels."""

    @property
    def unwrapped(self) -> GroupLikelihoodResults:
        """The results, whose arrays have no labels."""
        return self._results

    def __repr__(self) -> str:
        return repr(self._results)
