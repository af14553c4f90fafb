"""A model to subclass, for a likelihood with one term for each group."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal, TypeVar, cast

import numpy as np
import pandas as pd
from scipy import optimize
from statsmodels.base.data import ModelData
from statsmodels.base.model import GenericLikelihoodModel, LikelihoodModel
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .._arguments import Data, Groups, Matrix, Missing, Values
from .._data.arrays import from_arrays
from .._data.complete import USED, complete_rows, explain_empty
from .._data.labels import sort_order
from .._data.size import MAX_DESIGN_SIZE
from .._data.variables import Variables
from .._estimation.sample import listed
from .._inference.clusters import Way
from .._inference.covariances.cluster import Cluster
from .._inference.lookup import Lookup
from .._inference.numerical import Terms
from .._inference.options import Keywords
from .._inference.registry import parse_request
from .._inference.request import CovarianceRequest
from .._saved import Saved
from .._solver.source import Source
from .._typing import Array
from ..exceptions import DataError, FormulaError, HDFEError, KeywordError, check_keywords, counted, warn
from ..settings import check_count
from .covariance import Derivatives
from .results import GroupFit, GroupLikelihoodResults, GroupResultsWrapper

Model = TypeVar("Model", bound="GroupLikelihoodModel")

# BFGS sees the log-likelihood in percent of its size, where this gradient is near the noise of central differences,
_PERCENT, _GRADIENT_TOL = 100, 1e-8
# and this loss, far above any real one, turns its line search back from outside the domain.
_OUTSIDE_DOMAIN = 1e10
# Newton steps then polish the maximum. Each doubles the digits, so a few are enough.
_POLISH_STEPS = 3
# Distances from the maximum, in standard errors: below the first a step is noise, beyond the second it is not trusted,
_EXACT, _NEWTON_REGION = 1e-9, 0.1
# and within this the fit has converged, since no reported digit would change.
_CONVERGED = 1e-5
# Extra parameters start here, as in statsmodels, because a variance cannot start at zero.
_EXTRA_START = 0.1


def _grouped_rows(variables: Variables, missing: str) -> tuple[Array, Source]:
    """The complete rows of variables whose one effect is the groups."""
    if len(variables.codes) != 1 or variables.slopes[0]:
        raise HDFEError("groups is required, and must be one variable. Write 'a:b' for the combinations of two.")
    status, source = complete_rows(variables, missing)
    if not len(source.y):
        raise DataError(explain_empty(variables))
    return status, source


def _refuse_weights(unknown: Iterable[str]) -> None:
    for name in (name for name in unknown if "weight" in name):
        raise KeywordError(
            f"Unknown keyword {name!r}. This model has no var_weights or freq_weights: weigh the terms in your "
            "loglikeobs or loglike_group."
        )


class GroupLikelihoodModel(Saved, GenericLikelihoodModel):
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
    max_design_size : float
        The most cells of eight bytes that the regressors may need.

    Attributes
    ----------
    groups, group_labels, n_groups
        Each row's group as a number from 0, the sorted labels in that order, and their count.

    References
    ----------
    * White, H. (1982). Maximum likelihood estimation of misspecified models. Econometrica 50, 1-25.

    Examples
    --------
    >>> import numpy as np
    >>> import statsmodels_hdfe as hdfe
    >>> class Exponential(hdfe.GroupLikelihoodModel):
    ...     def loglike_group(self, params, endog, exog):
    ...         return -np.sum(exog @ params + endog * np.exp(-exog @ params))
    >>> y, groups = np.array([1.0, 2, 4, 1, 3, 7]), [0, 0, 1, 1, 2, 2]
    >>> results = Exponential(y, np.ones((6, 1)), groups).fit()
    >>> print(f"{np.exp(results.params[0]):.3f} ({results.bse[0]:.3f})")
    3.000 (0.347)
    """

    data: ModelData

    def __init__(
        self,
        endog: Values,
        exog: Matrix | None = None,
        groups: Groups | None = None,
        extra_params_names: Sequence[str] | None = None,
        missing: Missing = "none",
        max_design_size: float = MAX_DESIGN_SIZE,
        **unknown: object,
    ) -> None:
        _refuse_weights(unknown)
        check_keywords(unknown, GroupLikelihoodModel.__init__)
        variables = from_arrays(endog, exog, groups, {}, max_design_size)
        status, source = _grouped_rows(variables, missing)
        spec, codes = variables.spec, source.effects[0].codes
        #: Where the rows came from, to look up clusters. It is not part of the stable interface.
        self.row_lookup = Lookup(variables.frame, spec, status == USED)
        order = sort_order(spec.levels[0])
        order = order[np.isin(order, codes)]
        numbers = np.zeros(len(spec.levels[0]), np.intp)
        numbers[order] = np.arange(len(order))
        self.groups, self.group_labels, self.n_groups = numbers[codes], spec.levels[0][order], len(order)
        y, x = source.y.copy(), source.x.toarray() if source.x else None
        if spec.labelled:
            y = pd.Series(y, variables.frame.index[status == USED], name=spec.outcome)
            x = x if x is None else pd.DataFrame(x, y.index, spec.names)
        super().__init__(y, x, extra_params_names=list(extra_params_names) if extra_params_names else None)
        if x is None and not extra_params_names:
            raise HDFEError("The model has no parameters. Pass exog or extra_params_names.")
        self.df_model = len(source.x) - self.k_constant

    def __setattr__(self, name: str, value: object) -> None:
        if name in ("endog", "exog", "groups"):  # The likelihood must see the new rows.
            self.__dict__.pop("_pieces", None)
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        if "data" not in vars(self):  # A subclass's constructor has not called this one yet.
            return super().__repr__()
        described = f"{self.endog_names} ~ {listed(self.exog_names)}; {counted(self.n_groups, 'group')}"
        return f"<{type(self).__name__}: {described}>"

    @classmethod
    def from_formula(
        cls: type[Model],
        formula: str,
        data: Data,
        subset: Values | None = None,
        drop_cols: Sequence[str] | None = None,
        *,
        missing: Missing = "drop",
        **kwargs: Any,
    ) -> Model:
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

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> import statsmodels_hdfe as hdfe
        >>> class Normal(hdfe.GroupLikelihoodModel):
        ...     def loglike_group(self, params, endog, exog):
        ...         return -((endog - exog @ params) ** 2).sum() / 2
        >>> data = sm.datasets.grunfeld.load_pandas().data
        >>> Normal.from_formula("invest ~ value", data, groups="firm").n_groups
        11
        """
        from ..formula._build import from_formula  # That layer is above this one.

        own = {name: kwargs.pop(name) for name in ("eval_env", "max_design_size", "panel") if name in kwargs}
        variables = from_formula(formula, data, subset, drop_cols, None, {}, **own)
        if variables.instruments is not None:
            raise FormulaError("This model takes no instruments. Use formula.api.ols, poisson or glm.")
        if variables.codes:
            raise FormulaError("This model absorbs no effects. Pass the groups as groups=.")
        groups = kwargs.pop("groups", None)
        variables.add_effects(groups)
        status, source = _grouped_rows(variables, missing)
        # A subclass's constructor gets plain pandas objects, as statsmodels would give it.
        rows = status == USED
        index, spec = variables.frame.index[rows], variables.spec
        labels = pd.Series(spec.levels[0].to_flat_index()[source.effects[0].codes], index, name=spec.terms[0].name)
        exog = pd.DataFrame(dict(zip(spec.names, source.x)), index)
        model = cls(pd.Series(source.y, index, name=spec.outcome), exog, groups=labels, **kwargs)
        model.formula, model.row_lookup = formula, Lookup(variables.frame, spec, rows)
        return model

    def loglike_group(self, params: Array, endog: Array, exog: Array) -> float:
        """One group's log-likelihood, from its rows in their input order. Override this or :meth:`loglikeobs`."""
        raise NotImplementedError("Override loglike_group(params, endog, exog), or loglikeobs(params).")

    @cached_property
    def _pieces(self) -> list[tuple[Array, Any]]:
        members = np.split(np.argsort(self.groups, kind="stable"), np.cumsum(np.bincount(self.groups))[:-1])
        return [(self.endog[rows], None if self.exog is None else self.exog[rows]) for rows in members]

    def loglikeobs(self, params: Values) -> Array:
        """One value for each group, in the order of ``group_labels``. Override this or :meth:`loglike_group`."""
        params = np.asarray(params, float)
        return np.array([self.loglike_group(params, *piece) for piece in self._pieces], float)

    def _terms(self, params: Values) -> Terms:
        terms = Terms(self.loglikeobs, params)
        if len(terms.centre) != self.n_groups:
            raise HDFEError(
                f"The likelihood has {len(terms.centre):,} terms, not one for each of {self.n_groups:,} groups."
            )
        return terms

    def score_obs(self, params: Values) -> Array:
        """Numerical scores, groups by parameters."""
        return self._terms(params).scores()

    def score(self, params: Values) -> Array:
        """The numerical gradient."""
        return self.score_obs(params).sum(axis=0)

    def hessian(self, params: Values) -> Array:
        """The numerical Hessian."""
        return self._terms(params).hessian()

    def _cluster_ways(self, clusters: Any) -> list[Way]:
        """Each group's cluster."""
        ways = []
        for way in self.row_lookup.ways(clusters):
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

    def _request(self, cov_type: str | None, cov_kwds: Keywords | None) -> CovarianceRequest:
        request = parse_request(cov_type, cov_kwds, self.row_lookup.spec.clusters)
        offered = request.options.name in ("nonrobust", "robust", "HC0", "cluster")
        if not offered or {"scores", "information"} & set(cov_kwds or ()):
            raise HDFEError(
                "This model offers cov_type 'nonrobust', 'robust' and 'cluster', always with numerical scores."
            )
        if isinstance(request, Cluster):
            return replace(request, ways=tuple(self._cluster_ways(request.groups)), groups=None)
        return request

    def _name_extra_params(self, count: int) -> None:
        """As in statsmodels, starting values beyond the slopes are further parameters."""
        self.data.xnames = [*self.exog_names, *(f"par{k}" for k in range(count))]
        self.k_extra, self.nparams = count, len(self.data.xnames)
        self.df_resid -= count

    def _polish(self, params: Array) -> tuple[Terms, Derivatives]:
        """Newton steps from near the maximum. Returns the likelihood and its derivatives where they end."""
        for taken in range(_POLISH_STEPS + 1):
            terms = self._terms(params)
            derivatives = Derivatives.of(terms)
            worthwhile = taken < _POLISH_STEPS and _EXACT < derivatives.distance < _NEWTON_REGION
            if not (worthwhile and np.isfinite(terms.change(derivatives.step)).all()):
                break
            params = params + derivatives.step
        return terms, derivatives

    def _maximise(self, start: Array, maxiter: int) -> Array:
        """BFGS, in units in which the parameters are of like importance."""
        terms = self._terms(start)

        def loss(move: Array) -> float:
            value = -terms.change(move * terms.steps).sum() / (np.abs(terms.centre).sum() or 1.0) * _PERCENT
            return value if np.isfinite(value) else _OUTSIDE_DOMAIN

        with np.errstate(all="ignore"):
            found = optimize.minimize(
                loss, np.zeros(len(start)), jac="3-point", options={"maxiter": maxiter, "gtol": _GRADIENT_TOL}
            )
        return start + found.x * terms.steps

    def fit(
        self,
        start_params: Values | None = None,
        method: str | None = None,
        maxiter: int = 500,
        disp: bool = False,
        cov_type: Literal["robust", "nonrobust", "cluster", "HC0"] | None = None,
        cov_kwds: Keywords | None = None,
        use_t: bool | None = None,
        **unknown: object,
    ) -> GroupLikelihoodResults:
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

        Examples
        --------
        >>> import numpy as np
        >>> import statsmodels_hdfe as hdfe
        >>> class Exponential(hdfe.GroupLikelihoodModel):
        ...     def loglike_group(self, params, endog, exog):
        ...         return -np.sum(exog @ params + endog * np.exp(-exog @ params))
        >>> y, groups = np.array([1.0, 2, 4, 1, 3, 7]), [0, 0, 1, 1, 2, 2]
        >>> results = Exponential(y, np.ones((6, 1)), groups).fit(cov_type="nonrobust")
        >>> print(f"{np.exp(results.params[0]):.3f} ({results.bse[0]:.3f})")
        3.000 (0.408)
        """
        _refuse_weights(unknown)
        check_keywords(unknown, self.fit)
        self.__dict__.pop("_pieces", None)  # The rows may have been edited in place.
        check_count("maxiter", maxiter)
        request = self._request(cov_type, cov_kwds)
        slopes, extra = len(self.row_lookup.spec.names), len(self.exog_names) - len(self.row_lookup.spec.names)
        default = getattr(self, "start_params", np.r_[np.zeros(slopes), np.full(extra, _EXTRA_START)])
        params = np.array(default if start_params is None else start_params, float)
        if params.size > slopes and not extra:
            self._name_extra_params(params.size - slopes)
        if params.shape != (len(self.exog_names),):
            raise HDFEError(
                f"start_params must have a value for each of {self.exog_names}; got the shape {params.shape}."
            )
        if method is None:
            params = self._maximise(params, maxiter)
        else:
            quiet = {"disp": False, "skip_hessian": True, "warn_convergence": False}
            params = LikelihoodModel.fit(self, params, method, maxiter, **quiet).params
        terms, derivatives = self._polish(params)
        converged = derivatives.distance < _CONVERGED
        if not converged:
            warn(f"The fit did not converge in maxiter={maxiter}. Raise it, or pass start_params.", ConvergenceWarning)
        if disp:
            print(f"Log-likelihood {terms.centre.sum():.6f}; converged: {converged}")
        found, name = derivatives.infer(request), request.options.name
        record = GroupFit(
            terms.params,
            derivatives.bread,
            converged,
            name,
            found.covariance,
            found.clusters,
            df=None if name == "nonrobust" else found.df or self.n_groups - 1,
            llf=self.loglike(terms.params),
            use_t=bool(use_t if request.options.use_t is None else request.options.use_t),
        )
        return cast(GroupLikelihoodResults, GroupResultsWrapper(GroupLikelihoodResults(self, record)))
