"""Likelihoods with one term for each group: a model to subclass, and a sandwich for models fitted elsewhere."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, optimize
from statsmodels.base.model import (
    GenericLikelihoodModel,
    GenericLikelihoodModelResults,
    LikelihoodModelResults,
    LikelihoodResultsWrapper,
)
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .._data.frame import split_columns
from .._data.labels import sort_order
from .._data.variables import Variables, complete_rows, explain_empty, from_arrays
from .._inference.clusters import Way
from .._inference.numerical import Terms
from .._inference.options import Options, parse_options
from .._inference.sandwich import Counts, Sandwich, repair
from .._inference.variables import Lookup
from .._post.render import Summary, coefficient_table, two_column_table
from .._solver.blocks import Blocks
from .._solver.regressors import Regressors
from .._solver.source import Source
from .._typing import Array
from ..exceptions import DataError, FormulaError, HDFEError, check_keywords, counted, warn
from ..settings import check_count


def _bread(hessian: Array) -> Array:
    """The inverse of minus the Hessian."""
    diagonal = -np.diag(hessian)
    if np.isfinite(hessian).all() and (diagonal > 0).all():
        scale = np.outer(diagonal, diagonal) ** -0.5
        if np.linalg.eigvalsh(-hessian * scale)[0] > 1e-9:
            return linalg.inv(-hessian * scale) * scale
    raise DataError(
        "The Hessian is singular or not negative definite, so a parameter is not identified or this is no maximum. "
        "A likelihood that conditions on the groups can have no intercept: write '0 +' in the formula."
    )


def _covariance(scores: Array, bread: Array, options: Options, ways: Sequence[Way]) -> tuple[Array, Sandwich]:
    """The sandwich with each group as an observation."""
    groups, count = scores.shape
    if groups < 2:
        raise DataError("loglike has one term, and a sandwich needs several. Return one value for each group.")
    sandwich = Sandwich(options, Counts(groups, count, count), ways)
    if options.kind == "nonrobust":
        return bread * options.get("scaling_factor", 1.0), sandwich
    meat = sandwich.meat(
        Blocks.split(Source(np.zeros(groups), Regressors.of([], groups), [])), lambda block: scores.T[:, block.rows]
    )
    return repair(bread @ meat @ bread, np.sqrt(np.diag(bread))), sandwich


def _distance(scores: Array, bread: Array) -> float:
    """How many model-based standard errors a Newton step would move."""
    return float(np.sqrt(scores.sum(axis=0) @ bread @ scores.sum(axis=0)))


def _grouped_rows(variables: Variables, missing: str) -> tuple[Array, Source]:
    """The complete rows of variables whose one effect is the groups."""
    if len(variables.codes) != 1 or variables.slopes[0]:
        raise HDFEError("groups is required, and must be one variable. Write 'a:b' for the combinations of two.")
    status, source = complete_rows(variables, missing)
    if not len(source.y):
        raise DataError(explain_empty(variables))
    return status, source


def robust_covariance(results: Any, loglike: Callable[[Any], Any], clusters: Any = None) -> Any:
    """The sandwich covariance of a model with one likelihood term for each group.

    It is W (G / (G - 1) sum u'u) W, where u is a group's or a cluster's score and W the inverse of minus the Hessian.
    Both are numerical.

    Parameters
    ----------
    results : results or array_like
        A fit with ``params``, or the estimates.
    loglike : callable
        Takes the parameters and returns one value for each group. The groups must be independent.
    clusters : array_like, optional
        The cluster of each group, in the order of ``loglike``. Several columns are several ways.

    Returns
    -------
    DataFrame or ndarray
        Labelled if ``params`` is.
    """
    params = getattr(results, "params", results)
    terms = Terms(loglike, params)
    bread, scores, groups = _bread(terms.hessian()), terms.scores(), len(terms.centre)
    if _distance(scores, bread) > 0.05:
        warn(
            "params is not at the maximum of loglike. Check that it is the model's own likelihood.", ConvergenceWarning
        )
    ways: list[Way] = []
    if clusters is not None:
        for column in split_columns(clusters):
            if np.size(column) != groups:
                raise DataError(
                    f"clusters has {np.size(column):,} labels, but needs one for each of {groups:,} groups."
                )
        variables = from_arrays(np.zeros(groups), None, None, {})
        ways = Lookup(variables.frame, variables.spec, np.ones(groups, bool)).ways(clusters)
    covariance = _covariance(scores, bread, Options("cluster" if ways else "robust", "ppmlhdfe"), ways)[0]
    return pd.DataFrame(covariance, params.index, params.index) if isinstance(params, pd.Series) else covariance


class GroupLikelihoodResults(GenericLikelihoodModelResults):
    """The results of a :class:`GroupLikelihoodModel`, with statsmodels' members.

    Attributes
    ----------
    converged : bool
        Whether the estimate is a maximum.
    n_groups : int
        The number of likelihood terms.
    clusters : dict
        The number of clusters in each way.
    """

    def __init__(
        self,
        model: Any,
        params: Array,
        bread: Array,
        covariance: Array,
        sandwich: Sandwich,
        converged: bool,
        use_t: Any,
    ) -> None:
        LikelihoodModelResults.__init__(self, model, params, bread)
        self._cache: dict[str, Any] = {}
        self.endog, self.exog, self.nobs, self.n_groups = model.endog, model.exog, len(model.endog), model.n_groups
        self.df_model, self.df_resid = model.df_model, self.nobs - len(params)
        self.cov_params_default, self.cov_type, self.use_t = covariance, sandwich.options.kind, bool(use_t)
        self.cov_kwds = {"description": f"Standard errors of the type {self.cov_type!r}."}
        self.converged, self.mle_retvals, self.clusters = converged, {"converged": converged}, dict(sandwich.sizes)
        if self.cov_type != "nonrobust":
            self.df_resid_inference = sandwich.df or self.n_groups - 1

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return -2 * self.llf + 2 * len(self.params)

    @property
    def bic(self) -> float:
        """The Bayes information criterion, on the number of rows."""
        return -2 * self.llf + np.log(self.nobs) * len(self.params)

    def summary(self, yname: Any = None, xname: Any = None, title: Any = None, alpha: float = 0.05) -> Summary:
        """Summarise the fit, with statsmodels' arguments."""
        model = self.model
        left = [("Dep. Variable:", yname or model.endog_names), ("Model:", type(model).__name__)]
        left += [("Converged:", self.converged), ("Covariance Type:", self.cov_type)]
        right = [("No. Observations:", self.nobs), ("No. Groups:", self.n_groups)]
        right += [("Log-Likelihood:", f"{self.llf:#.7g}"), ("AIC:", f"{self.aic:#.7g}")]
        values = np.column_stack([self.params, self.bse, self.tvalues, self.pvalues, self.conf_int(alpha)])
        table = coefficient_table(pd.DataFrame(values, xname or model.exog_names), "coef", "zt"[self.use_t], alpha)
        top = two_column_table(left, right, title or f"{type(model).__name__} Results")
        return Summary([top, table], [f"Clusters: {name} ({size:,})." for name, size in self.clusters.items()])

    def bootstrap(self, *args: Any, **kwargs: Any) -> Any:
        """Not available, because it would resample rows and not groups."""
        raise NotImplementedError("bootstrap would resample rows and not groups. Use cov_type='robust'.")


class GroupLikelihoodModel(GenericLikelihoodModel):
    """A likelihood with one term for each group, with robust errors from numerical scores.

    Override either :meth:`loglike_group` or :meth:`loglikeobs`. The groups must be independent.

    Parameters
    ----------
    endog, exog : array_like
        The outcome and the regressors, with rows in any order.
    groups : array_like
        Each row's group.
    extra_params_names : list of str, optional
        Parameters that follow the slopes.
    missing : {"none", "drop", "raise"}
        Missing values are an error unless this is ``"drop"``.

    Attributes
    ----------
    groups, group_labels, n_groups
        Each row's group as a number from 0, the sorted labels in that order, and their count.
    """

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        groups: Any = None,
        extra_params_names: Sequence[str] | None = None,
        missing: str = "none",
        **unknown: Any,
    ) -> None:
        check_keywords(unknown, GroupLikelihoodModel.__init__)
        variables = from_arrays(endog, exog, groups, {})
        status, source = _grouped_rows(variables, missing)
        self._spec, self._frame, self._rows = variables.spec, variables.frame, status == 0
        order = sort_order(self._spec.levels[0])
        order = order[np.isin(order, source.effects[0].codes)]
        numbers = np.zeros(len(self._spec.levels[0]), np.intp)
        numbers[order] = np.arange(len(order))
        self.groups, self.group_labels, self.n_groups = (
            numbers[source.effects[0].codes],
            self._spec.levels[0][order],
            len(order),
        )
        y, x = source.y.copy(), source.x.toarray() if source.x else None
        if self._spec.labelled:
            y = pd.Series(y, self._frame.index[self._rows], name=self._spec.outcome)
            x = x if x is None else pd.DataFrame(x, y.index, self._spec.names)
        super().__init__(y, x, extra_params_names=list(extra_params_names) if extra_params_names else None)
        if x is None and not extra_params_names:
            raise HDFEError("The model has no parameters. Pass exog or extra_params_names.")
        self.df_model = len(source.x) - self.k_constant

    @classmethod
    def from_formula(
        cls, formula: str, data: Any, subset: Any = None, drop_cols: Any = None, *, missing: str = "drop", **kwargs: Any
    ) -> Any:
        """Make the model from a patsy formula.

        Parameters
        ----------
        formula, data, subset, drop_cols, missing
            As for :meth:`PoissonHDFE.from_formula`, but with no effects after ``|``.
        **kwargs
            The constructor's keywords. ``groups`` may be a column's name.

        Returns
        -------
        GroupLikelihoodModel
        """
        from ..formula._build import from_formula  # That layer is above this one.

        own = {name: kwargs.pop(name) for name in ("eval_env", "max_design_size") if name in kwargs}
        variables = from_formula(formula, data, subset, drop_cols, None, {}, **own)
        if variables.codes:
            raise FormulaError("This model absorbs no effects. Pass the groups as groups=.")
        groups = kwargs.pop("groups", None)
        variables.add_effects(groups)
        status, source = _grouped_rows(variables, missing)
        # A subclass's constructor gets plain pandas objects, as statsmodels would give it.
        rows = status == 0
        index, spec = variables.frame.index[rows], variables.spec
        labels = pd.Series(spec.levels[0].to_flat_index()[source.effects[0].codes], index, name=spec.terms[0].name)
        exog = pd.DataFrame(dict(zip(spec.names, source.x)), index)
        model = cls(pd.Series(source.y, index, name=spec.outcome), exog, groups=labels, **kwargs)
        model.formula, model._spec, model._frame, model._rows = formula, spec, variables.frame, rows
        return model

    def loglike_group(self, params: Array, endog: Array, exog: Array) -> float:
        """One group's log-likelihood, from its rows in their input order. Override this or :meth:`loglikeobs`."""
        raise NotImplementedError("Override loglike_group(params, endog, exog), or loglikeobs(params).")

    @cached_property
    def _pieces(self) -> list[tuple[Array, Any]]:
        members = np.split(np.argsort(self.groups, kind="stable"), np.cumsum(np.bincount(self.groups))[:-1])
        return [(self.endog[rows], None if self.exog is None else self.exog[rows]) for rows in members]

    def loglikeobs(self, params: Any) -> Array:
        """One value for each group, in the order of ``group_labels``. Override this or :meth:`loglike_group`."""
        params = np.asarray(params, float)
        return np.array([self.loglike_group(params, *piece) for piece in self._pieces], float)

    def _terms(self, params: Any) -> Terms:
        terms = Terms(self.loglikeobs, params)
        if len(terms.centre) != self.n_groups:
            raise HDFEError(
                f"The likelihood has {len(terms.centre):,} terms, not one for each of {self.n_groups:,} groups."
            )
        return terms

    def score_obs(self, params: Any) -> Array:
        """Numerical scores, groups by parameters."""
        return self._terms(params).scores()

    def score(self, params: Any) -> Array:
        """The numerical gradient."""
        return self.score_obs(params).sum(axis=0)

    def hessian(self, params: Any) -> Array:
        """The numerical Hessian."""
        return self._terms(params).hessian()

    def _cluster_ways(self, clusters: Any) -> list[Way]:
        """Each group's cluster."""
        ways = []
        for way in Lookup(self._frame, self._spec, self._rows).ways(clusters):
            codes = np.zeros(self.n_groups, np.int32)
            codes[self.groups] = np.asarray(way.codes)
            split = np.unique(self.groups[codes[self.groups] != way.codes])
            if split.size:
                raise DataError(
                    f"{counted(split.size, 'group')}, such as {self.group_labels[split[0]]!r}, straddle "
                    f"{way.name!r}. Cluster on something that is constant within each group."
                )
            ways.append(Way(way.name, way.size, codes=codes))
        return ways

    def _maximise(self, start: Array, maxiter: int) -> Array:
        """BFGS, in units in which the parameters are of like importance."""
        terms = self._terms(start)

        def loss(move: Array) -> float:
            value = -terms.change(move * terms.steps).sum() / (np.abs(terms.centre).sum() or 1.0) * 100
            return value if np.isfinite(value) else 1e10

        with np.errstate(all="ignore"):
            found = optimize.minimize(
                loss, np.zeros(len(start)), jac="3-point", options={"maxiter": maxiter, "gtol": 1e-8}
            )
        return start + found.x * terms.steps

    def fit(
        self,
        start_params: Any = None,
        method: str | None = None,
        maxiter: int = 500,
        disp: bool = False,
        cov_type: str | None = None,
        cov_kwds: dict[str, Any] | None = None,
        use_t: bool | None = None,
        **unknown: Any,
    ) -> Any:
        """Maximise the likelihood.

        Parameters
        ----------
        start_params : array_like, optional
            By default zero for slopes, and 0.1 for extra parameters.
        method : str, optional
            One of statsmodels' optimisers. By default BFGS on rescaled parameters. Either is polished to the maximum.
        maxiter : int
            Most iterations of that optimiser.
        disp : bool
            Print the outcome.
        cov_type : {"robust", "nonrobust", "cluster"}, optional
            ``"robust"``, the default, treats each group as an observation.
        cov_kwds : dict, optional
            ``groups``, each row's cluster; ``use_correction``; ``small_sample``.
        use_t : bool, optional
            Use t and F distributions.

        Returns
        -------
        GroupLikelihoodResults
        """
        check_keywords(unknown, self.fit)
        check_count("maxiter", maxiter)
        options = parse_options(cov_type, cov_kwds, self._spec.clusters)
        if options.kind not in ("nonrobust", "robust", "HC0", "cluster") or {"scores", "information"} & set(
            options.given
        ):
            raise HDFEError(
                "This model offers cov_type 'nonrobust', 'robust' and 'cluster', always with numerical scores."
            )
        ways = self._cluster_ways(options.get("groups")) if options.kind == "cluster" else []
        slopes, extra = len(self._spec.names), len(self.exog_names) - len(self._spec.names)
        default = getattr(self, "start_params", np.r_[np.zeros(slopes), np.full(extra, 0.1)])
        params = np.array(default if start_params is None else start_params, float)
        if params.size > slopes and not extra:
            self._set_extra_params_names([f"par{k}" for k in range(params.size - slopes)])
        if params.shape != (len(self.exog_names),):
            raise HDFEError(
                f"start_params must have a value for each of {self.exog_names}; got the shape {params.shape}."
            )
        if method is None:
            params = self._maximise(params, maxiter)
        else:
            params = (
                super(GenericLikelihoodModel, self)
                .fit(params, method, maxiter, disp=False, skip_hessian=True, warn_convergence=False)
                .params
            )
        for polish in range(4):
            terms = self._terms(params)
            bread, scores = _bread(terms.hessian()), terms.scores()
            distance, step = _distance(scores, bread), bread @ scores.sum(axis=0)
            if not 1e-9 < distance < 0.1 or polish == 3 or not np.isfinite(terms.change(step)).all():
                break
            params = params + step
        converged = distance < 1e-5
        if not converged:
            warn(f"The fit did not converge in maxiter={maxiter}. Raise it, or pass start_params.", ConvergenceWarning)
        if disp:
            print(f"Log-likelihood {terms.centre.sum():.6f}; converged: {converged}")
        covariance, sandwich = _covariance(scores, bread, options, ways)
        use_t = options.get("use_t", use_t)
        return LikelihoodResultsWrapper(
            GroupLikelihoodResults(self, params, bread, covariance, sandwich, converged, use_t)
        )
