"""The results of a model with absorbed effects."""

from __future__ import annotations

import copy
from dataclasses import fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numpy as np
import pandas as pd
from statsmodels.base import wrapper
from statsmodels.genmod.generalized_linear_model import GLMResultsWrapper

from .._arguments import Name, Table, Vector
from .._data.complete import REASONS, USED
from .._estimation import statistics
from .._estimation.instrumented import first_stages_of, is_two_stage
from .._estimation.record import Fit
from .._estimation.solution import demeaned_regressors
from .._inference.inference import Inference, infer
from .._inference.registry import CovType, parse_request
from .._inference.two_step import bind
from .._post import effects
from .._post.render import brief
from .._post.retention import without_rows
from .._saved import Saved
from .._solver.newton import Iteration
from .._typing import Array
from ..exceptions import NotKeptError
from . import hypotheses, instruments, output, postestimation, remedies
from .measures import MeasuresOfFit
from .reset import reset
from .separation import Findings, SeparationResults
from .unsupported import require_likelihood, unsupported

if TYPE_CHECKING:
    from .._models.model import HDFEModel

Results = TypeVar("Results", bound="HDFEResults")

_REMOVED = "They were removed by remove_data(); fit again, with FitControl(keep_data=True)."


class HDFEResults(Saved, MeasuresOfFit):
    """A fit with absorbed effects. Every number is that of the model with explicit dummies.

    Attributes
    ----------
    params : Series or ndarray
        The slopes. ``bse``, ``tvalues`` and ``pvalues`` go with them, as in statsmodels.
    nobs : int
        The rows used. ``model.wnobs`` counts frequency weights.
    df_model, df_resid : float
        Degrees of freedom, which count the absorbed effects.
    converged : bool
        Whether the iteration and its inner solves met their tolerances.
    fit_history : dict
        ``iteration``, and for each one its ``deviance``, ``step``, ``length``, ``inner`` iterations and ``seconds``.
    omitted : dict
        From the name of each regressor that was left out to ``"collinear"`` or ``"separated"``.
    clusters : dict
        The number of clusters in each way.
    expectile : float or None
        The expectile that was fitted.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import statsmodels_hdfe.formula.api as smh
    >>> data = sm.datasets.grunfeld.load_pandas().data
    >>> results = smh.poisson("invest ~ np.log(value) | firm + year", data).fit()
    >>> print(f"{results.params.iloc[0]:.3f} ({results.bse.iloc[0]:.3f})")
    0.579 (0.104)
    >>> results.nobs, results.converged
    (220, True)
    >>> list(results.fixed_effects)
    ['firm', 'year']
    """

    model: HDFEModel[Any]
    params: Vector
    bse: Vector
    pvalues: Vector
    use_t: bool
    scale: float
    nobs: int

    def __init__(self, model: HDFEModel[Any], record: Fit, inference: Inference) -> None:
        #: The frozen records of which every member is a function. They are not part of the stable interface.
        self.record, self.inference = record, inference
        bread = None if record.curvature is None else record.curvature.bread
        super().__init__(_lent(model), record.params.copy(), bread, statistics.scale(record), use_t=inference.use_t)
        self.model = model
        del self.df_model, self.df_resid

        options = inference.request.options
        self.cov_params_default, self.cov_type = inference.covariance, options.name
        self.cov_kwds = {**options.echo, "description": f"Standard errors of the type {options.name!r}."}
        self.clusters: dict[str, int] = dict(inference.clusters)
        if self.clusters:
            sizes = tuple(self.clusters.values())
            self.n_groups = sizes if len(sizes) > 1 else sizes[0]
        if inference.df is not None:
            self.df_resid_inference = inference.df

        self.omitted: dict[Name, str] = record.sample.omitted
        self.converged, self.expectile, self.method = record.converged, record.run.expectile, "Newton"
        if first_stages_of(record.problem) is not None:
            self.method = "2SLS" if is_two_stage(record.problem) else "Control function"
        self.mle_settings = {"optimizer": "newton", "maxiter": record.run.maxiter, "tol": record.run.tol}
        self.fit_history: dict[str, Any] = {"iteration": len(record.history)}
        self.fit_history |= {
            key.name: [getattr(step, key.name) for step in record.history] for key in fields(Iteration)
        }
        self._separation: SeparationResults | None = None

    def __repr__(self) -> str:
        notes = f"{self.cov_type} errors" + ("" if self.converged else "; NOT CONVERGED")
        title = f"{type(self).__name__}: {self.record.sample.describe()}; {notes}"
        return brief(title, {"coef": self.params, "std err": self.bse, "p": self.pvalues}, self.model.exog_names)

    # The longer methods stand in a module for each topic.
    predict = postestimation.predict
    get_prediction = postestimation.get_prediction
    get_distribution = postestimation.get_distribution
    get_margeff = postestimation.get_margeff
    numerical_scores = postestimation.numerical_scores
    get_hat_matrix_diag = postestimation.get_hat_matrix_diag

    wild_bootstrap = remedies.wild_bootstrap
    bias_corrected = remedies.bias_corrected

    first_stage = cached_property(instruments.first_stage)
    diagnostics = property(instruments.diagnostics)

    cov_params = hypotheses.cov_params
    wald_test = hypotheses.wald_test
    wald_test_terms = hypotheses.wald_test_terms
    t_test_pairwise = hypotheses.t_test_pairwise
    reset = reset

    summary = output.summary
    summary2 = output.summary2
    tidy = output.tidy
    nlcom = output.nlcom
    to_maketables = output.to_maketables
    plot_coefficients = output.plot_coefficients
    plot_fixed_effects = output.plot_fixed_effects

    get_influence = unsupported("get_influence", "Use get_hat_matrix_diag and the residuals.")
    score_test = unsupported("score_test", "Fit the larger model and use wald_test.")
    plot_added_variable = unsupported(
        "plot_added_variable", "Plot results.resid_working against a column of results.demeaned."
    )
    plot_ceres_residuals = unsupported("plot_ceres_residuals", "Use plot_partial_residuals.")

    def remove_data(self) -> None:
        """Free everything that has a value for each row. Summaries, tests, effects and prediction still work.

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> import statsmodels_hdfe.formula.api as smh
        >>> data = sm.datasets.grunfeld.load_pandas().data
        >>> results = smh.poisson("invest ~ np.log(value) | firm + year", data).fit()
        >>> results.remove_data()
        >>> results.model.exog is None
        True
        >>> print(f"{results.predict(data.head(1)).iloc[0]:.1f}")
        311.3
        """
        if self.record.sample.stored is not None:
            record = without_rows(self.record, _REMOVED)
            inference = self.inference.with_diagnostics(self.record).with_first_stages(self.record)
            inference = replace(inference.without_rows(), use_t=self.use_t)
            self.__dict__.pop("first_stage", None)
            HDFEResults.__init__(self, self.model.with_problem(record.problem), record, inference)

    def get_robustcov_results(
        self: Results, cov_type: CovType | None = None, use_t: bool | None = None, **cov_kwds: object
    ) -> Results:
        """The same fit with another covariance.

        Parameters
        ----------
        cov_type : str, optional
            As for ``fit``.
        use_t : bool, optional
            Use t and F distributions. By default as these results do.
        **cov_kwds
            ``groups`` and ``time``, as names or values; ``maxlags`` and ``kernel``; ``small_sample``, one of
            ``"ppmlhdfe"``, ``"fixest"`` and ``"statsmodels"``; ``use_correction``; ``df_correction``;
            ``scaling_factor``; ``scores="numerical"``; ``information="observed"``. For ``"jackknife"``, ``center``
            and ``refit``. For ``"conley"``, ``lat``, ``lon``, ``cutoff`` in kilometres, and ``radius``.

        Returns
        -------
        HDFEResults

        References
        ----------
        * White, H. (1980). A heteroskedasticity-consistent covariance matrix estimator and a direct test for
          heteroskedasticity. Econometrica 48, 817-838.
        * MacKinnon, J. G. and H. White (1985). Some heteroskedasticity-consistent covariance matrix estimators with
          improved finite sample properties. Journal of Econometrics 29, 305-325.
        * Liang, K.-Y. and S. L. Zeger (1986). Longitudinal data analysis using generalized linear models. Biometrika
          73, 13-22.
        * Cameron, A. C., J. B. Gelbach and D. L. Miller (2011). Robust inference with multiway clustering. Journal of
          Business & Economic Statistics 29, 238-249.
        * Aronow, P. M., C. Samii and V. A. Assenova (2015). Cluster-robust variance estimation for dyadic data.
          Political Analysis 23, 564-577.
        * Newey, W. K. and K. D. West (1987). A simple, positive semi-definite, heteroskedasticity and autocorrelation
          consistent covariance matrix. Econometrica 55, 703-708.
        * Driscoll, J. C. and A. C. Kraay (1998). Consistent covariance matrix estimation with spatially dependent panel
          data. Review of Economics and Statistics 80, 549-560.

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> import statsmodels_hdfe.formula.api as smh
        >>> data = sm.datasets.grunfeld.load_pandas().data
        >>> results = smh.poisson("invest ~ np.log(value) | firm + year", data).fit()
        >>> clustered = results.get_robustcov_results("cluster", groups="firm + year")
        >>> clustered.clusters
        {'firm': 11, 'year': 20}
        >>> print(f"{clustered.bse.iloc[0]:.3f}")
        0.209
        """
        record = self.record
        request = parse_request(cov_type, cov_kwds, record.sample.spec.clusters, self.model.default_small_sample)
        record.sample.require_rows()
        inference = infer(record, bind(request, record.problem, record.run), self.use_t if use_t is None else use_t)
        return wrapped(type(self)(self.model, record, inference))

    @cached_property
    def df_model(self) -> float:
        """The slopes and the absorbed parameters, less one."""
        return self.model.df_model

    @cached_property
    def df_resid(self) -> float:
        """The observations less the slopes and the absorbed parameters."""
        return self.model.df_resid

    # Inference on the slopes.

    @property
    def tvalues(self) -> Vector:
        """Each slope over its standard error; NaN where a repaired covariance left that zero."""
        return self.params / np.where(self.bse > 0, self.bse, np.nan)

    def conf_int(self, alpha: float = 0.05) -> Table:
        """Lower and upper limits at the level ``1 - alpha``, a row for each slope.

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> import statsmodels_hdfe.formula.api as smh
        >>> data = sm.datasets.grunfeld.load_pandas().data
        >>> results = smh.poisson("invest ~ np.log(value) | firm + year", data).fit()
        >>> results.conf_int(alpha=0.1).round(3).values.tolist()
        [[0.407, 0.75]]
        """
        return np.reshape(super().conf_int(alpha), (-1, 2))

    @property
    def wald_df(self) -> int:
        """The number of slopes, without a constant."""
        return len(self.params) - (self.record.sample.constant_slope is not None)

    @property
    def wald_statistic(self) -> float:
        """The Wald test that these slopes are zero: chi-squared, or F with ``use_t``. NaN if it is singular."""
        return hypotheses.joint_statistic(self)

    @property
    def wald_pvalue(self) -> float:
        """The p-value of :attr:`wald_statistic`."""
        return hypotheses.joint_pvalue(self, self.wald_statistic)

    @property
    def hessian(self) -> Table:
        """The expected Hessian of the profile log-likelihood, at a scale of 1."""
        require_likelihood(self.record.problem)
        if self.record.curvature is None:
            raise NotKeptError("The results did not keep the Hessian. Fit with FitControl(keep_hessian=True).")
        return self.record.sample.by_parameter(self.record.curvature.hessian.copy(), self.model.exog_names)

    # The rows.

    @property
    def mu(self) -> Array:
        """The fitted means."""
        return self.record.loss.mean(self.record.eta).copy()

    @property
    def sample(self) -> Vector:
        """For each input row, whether it was used."""
        rows = self.record.sample.rows
        return rows.label(rows.status == USED, name="sample")

    @property
    def dropped(self) -> pd.Series:
        """From the label of each row that was dropped to the reason."""
        rows = self.record.sample.rows
        mask = rows.status != USED
        return pd.Series(np.array(REASONS, object)[rows.status[mask]], rows.frame.index[mask], name="reason")

    @property
    def separation(self) -> SeparationResults:
        """What the separation check found."""
        if self._separation is None:
            sample, estimator = self.record.sample, self.record.estimator
            methods = () if estimator.separation is None else tuple(estimator.separation.methods)
            findings = Findings(
                sample.spec, sample.rows, estimator.family, methods, sample.screening, sample.tainted_note()
            )
            self._separation = SeparationResults(findings)
        return self._separation

    @property
    def demeaned(self) -> Table:
        """The regressors with the effects projected out, under the final weights."""
        self.record.require("keep_demeaned", "the demeaned regressors")
        sample = self.record.sample
        return sample.by_parameter(demeaned_regressors(self.record.solution), sample.rows.labels)

    # The effects.

    @property
    def absorbed(self) -> pd.DataFrame:
        """Each effect's levels, its redundant parameters and the parameters that it adds."""
        sample = self.record.sample
        counts = sample.absorbed
        columns = {
            "levels": counts.levels,
            "redundant": counts.redundant,
            "parameters": np.subtract(counts.parameters, counts.redundant),
        }
        return pd.DataFrame(columns, [str(term) for term in sample.spec.terms], dtype=int)

    @property
    def fixed_effects(self) -> dict[str, pd.Series]:
        """From each effect's name, and ``"a[t]"`` for each varying slope, to its values by level.

        The first effect carries the constant. Each later one is zero at the first level, in sorted order, of each
        connected component that it forms with an earlier one.

        References
        ----------
        * Abowd, J. M., R. H. Creecy and F. Kramarz (2002). Computing person and firm effects using linked longitudinal
          employer-employee data. Technical Paper 2002-06, U.S. Census Bureau.

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> import statsmodels_hdfe.formula.api as smh
        >>> data = sm.datasets.grunfeld.load_pandas().data
        >>> results = smh.poisson("invest ~ np.log(value) | firm + year", data).fit()
        >>> results.fixed_effects["year"].head(3).round(2).tolist()
        [0.0, 0.12, 0.18]
        """
        return effects.as_series(effects.estimated(self.record), self.record.sample.spec)

    @property
    def fixed_effects_sum(self) -> Vector:
        """Each row's sum of effects, which needs no normalisation."""
        self.record.require("keep_effects", "the effects")
        rows = self.record.sample.rows
        offset = 0.0 if rows.source.offset is None else rows.source.offset
        return rows.label(self.record.eta - offset - rows.source.x.times(self.record.slopes), rows.used, "effects")

    @property
    def components(self) -> Vector:
        """Each row's connected component, numbered from the largest. Effects compare only within one."""
        rows = self.record.sample.rows
        labels = effects.row_components([effect.codes for effect in rows.source.effects], self.nobs)
        return rows.label(labels, rows.used, "component")


def _lent(model: HDFEModel[Any]) -> HDFEModel[Any]:
    """The model as the constructor of GLMResults needs it.

    That counts the rows of ``endog``, which a model may have lost, and copies the degrees of freedom, which can wait.
    """
    lent = copy.copy(model)
    lent.df_model = lent.df_resid = np.nan
    if model.endog is None:
        vars(lent).update(dict.fromkeys(("endog", "n_trials"), np.broadcast_to(np.nan, model.nobs)))
    return lent


class HDFEResultsWrapper(Saved, GLMResultsWrapper):
    """Gives the results' arrays the input's labels."""

    _wrap_attrs = wrapper.union_dicts(
        GLMResultsWrapper._wrap_attrs, {"resid_anscombe_scaled": "rows", "resid_anscombe_unscaled": "rows"}
    )

    def __repr__(self) -> str:
        return repr(self._results)

    @property
    def unwrapped(self) -> HDFEResults:
        """The results, whose arrays have no labels."""
        return self._results


wrapper.populate_wrapper(HDFEResultsWrapper, HDFEResults)


def wrapped(results: Results) -> Results:
    """The results in their wrapper, which has all their members and so passes for them."""
    return cast(Results, HDFEResultsWrapper(results))
