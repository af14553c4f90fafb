"""What all models with absorbed effects share."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, Generic, TypeVar, cast

import numpy as np
import pandas as pd
from statsmodels.genmod.families import Family
from statsmodels.genmod.generalized_linear_model import GLM

from .. import _progress
from .._arguments import Data, Groups, Matrix, Missing, Name, SeparationLike, Values
from .._data.arrays import from_arrays
from .._data.size import MAX_DESIGN_SIZE
from .._data.variables import EXTRAS, Variables
from .._estimation.estimator import Estimator, Run
from .._estimation.fitting import StartParams, fit_problem
from .._estimation.instrumented import Instrumented, first_stages_of, instrumented, is_two_stage
from .._estimation.problem import Problem
from .._estimation.profile import Profile
from .._estimation.record import Fit
from .._estimation.sample import Sample
from .._estimation.second_stage import two_stage_fit
from .._inference.inference import infer
from .._inference.options import Keywords, SmallSample
from .._inference.registry import CovType, parse_request
from .._inference.two_step import bind
from .._post.retention import without_rows
from .._results.results import HDFEResults, Results, wrapped
from .._results.unsupported import refuse_instruments, unsupported
from .._saved import Saved
from .._solver.solution import Design
from .._typing import Array
from ..exceptions import HDFEError, check_keywords
from ..settings import Demeaning, FitControl, Separation
from . import likelihood
from .data import model_data, read_only
from .outside import check_reader_of_exog

Model = TypeVar("Model", bound="HDFEModel[Any]")

# What statsmodels' GLM reads anew at each fit. Here the rows and columns were chosen from them once and for all.
_FIXED = frozenset({"endog", "exog", "family", "iweights", "n_trials", "nobs", "wnobs", "data", *EXTRAS})


def _is_same(new: object, old: object) -> bool:
    return new is old or isinstance(new, int | float) and isinstance(old, int | float) and new == old


def _estimate(problem: Problem, run: Run, start_params: StartParams | None) -> Fit:
    if not isinstance(problem, Instrumented):
        return fit_problem(problem, run, start_params)
    if not is_two_stage(problem):
        fit = fit_problem(problem, run, start_params)
        return replace(fit, converged=fit.converged and problem.first.converged)
    if start_params is not None:
        raise HDFEError("start_params would have no effect: two-stage least squares does not iterate.")
    return two_stage_fit(problem, run)


class HDFEModel(Saved, GLM, Generic[Results]):
    """A GLM whose effects are absorbed. The subclasses document the arguments.

    Within the package ``endog`` may also be a formula's ``Variables``, or a ``Problem`` that is prepared already.
    """

    results_class: ClassVar[type[HDFEResults]] = HDFEResults
    default_small_sample: ClassVar[SmallSample] = "ppmlhdfe"
    default_use_t: ClassVar[bool] = False
    #: Whether the class alone says what the family is.
    implies_family: ClassVar[bool] = False
    #: Whether instruments mean two-stage least squares, and not a control function.
    two_stage: ClassVar[bool] = False

    def __init__(
        self,
        endog: Values | Variables | Problem,
        exog: Matrix | None = None,
        family: Family | None = None,
        *,
        absorb: Groups | None = None,
        offset: Values | None = None,
        exposure: Values | None = None,
        freq_weights: Values | None = None,
        var_weights: Values | None = None,
        missing: Missing = "none",
        separation: SeparationLike = "exact",
        drop_singletons: bool = True,
        demeaning: Demeaning | None = None,
        max_design_size: float = MAX_DESIGN_SIZE,
        endogenous: Matrix | None = None,
        instruments: Matrix | None = None,
        **unknown: object,
    ) -> None:
        check_keywords(unknown, type(self).__init__)
        if isinstance(endog, Problem):
            problem = endog
        else:
            estimator = Estimator.of(family, separation, drop_singletons, demeaning)
            extras = dict(zip(EXTRAS, (offset, exposure, freq_weights, var_weights)))
            if not isinstance(endog, Variables):
                endog = from_arrays(endog, exog, absorb, extras, max_design_size, endogenous, instruments)
            elif endogenous is not None or instruments is not None:
                raise HDFEError("endogenous and instruments are for arrays. In a formula, write 'y ~ x + [p ~ z]'.")
            if endog.instruments is None:
                problem = Problem.of(endog, estimator, missing)
            else:
                problem = instrumented(endog, estimator, missing, self.two_stage)
        self._built = False
        #: The frozen record of which every member is a function. It is not part of the stable interface.
        self.problem = problem
        self._profile: Profile | None = None
        sample, rows = problem.sample, problem.sample.stored

        # GLM's constructor would copy the regressors and make several vectors of ones. So it is shown one empty row,
        # with the names of the offsets and weights, and its public attributes are then set from the sample.
        named = {name: pd.Series([np.nan], name=column or name) for name, column in sample.spec.extras.items()}
        super().__init__(np.zeros(1), None, problem.estimator.family, hasconst=False, **named)
        self.data = model_data(sample)
        self.endog: Any = self.data.endog
        self.nobs, self.k_constant = sample.nobs, self.data.k_constant
        given = {} if rows is None else {name: read_only(values) for name, values in rows.extras.items()}
        ones = None if rows is None else np.broadcast_to(1.0, sample.nobs)
        self.offset = given.get("offset")
        self.exposure = read_only(np.log(given["exposure"])) if "exposure" in given else None
        self.freq_weights, self.var_weights = given.get("freq_weights", ones), given.get("var_weights", ones)
        self.iweights = ones if rows is None or rows.source.weights is None else read_only(rows.source.weights)
        self.n_trials = ones
        if sample.spec.formula is not None:
            self.formula = sample.spec.formula
        self._built = True

    def __setattr__(self, name: str, value: object) -> None:
        if name in _FIXED and vars(self).get("_built") and not _is_same(value, getattr(self, name)):
            raise HDFEError(
                f"model.{name} cannot be replaced, because the rows and regressors that can be estimated were chosen "
                "when the model was built. Build a new model."
            )
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self._sample.describe()}>"

    def initialize(self) -> None:
        """Count the observations, and forget the degrees of freedom of an earlier record."""
        self.wnobs = self._sample.wnobs
        self.df_model = self.df_resid = np.nan
        del self.df_model, self.df_resid

    @cached_property
    def df_model(self) -> float:
        """The slopes and the absorbed parameters, less one."""
        return self._sample.counts().rank - 1

    @cached_property
    def df_resid(self) -> float:
        """The observations less the slopes and the absorbed parameters."""
        return self._sample.df_resid

    @property
    def _sample(self) -> Sample:
        return self.problem.sample

    @property
    def _design(self) -> Design:
        return self.problem.design()

    @property
    def exog(self) -> Array | None:
        """The estimated regressors as a dense array, which is built when it is first asked for. No fit needs it."""
        spec = self._sample.spec
        check_reader_of_exog(self.problem, self.implies_family and not (spec.extras or spec.clusters))
        return self.data.exog

    @exog.setter
    def exog(self, value: Array | None) -> None:
        self.data.exog = value

    @property
    def exog_names(self) -> list[Name]:
        """The names of the estimated slopes."""
        return self.data.xnames or []

    @property
    def endogenous_names(self) -> list[Name]:
        """The regressors that are instrumented."""
        first = first_stages_of(self.problem)
        return [] if first is None else first.names

    @property
    def instrument_names(self) -> list[Name]:
        """The excluded instruments."""
        first = first_stages_of(self.problem)
        return [] if first is None else first.instrument_names

    @property
    def separation(self) -> Separation | None:
        """How separated rows were found."""
        return self.problem.estimator.separation

    @property
    def drop_singletons(self) -> bool:
        """Whether singletons were dropped."""
        return self.problem.estimator.drop_singletons

    @property
    def demeaning(self) -> Demeaning:
        """How the effects are projected out."""
        return self.problem.estimator.demeaning

    @demeaning.setter
    def demeaning(self, value: Demeaning) -> None:
        reason = "the first stages were estimated when the model was built. Pass demeaning= to a new model."
        refuse_instruments(self.problem, "Setting demeaning", reason)
        self.problem = self.problem.with_estimator(demeaning=value)

    @classmethod
    def from_formula(
        cls: type[Model],
        formula: str,
        data: Data,
        subset: Values | None = None,
        drop_cols: Sequence[str] | None = None,
        *,
        absorb: Groups | None = None,
        missing: Missing = "drop",
        **kwargs: Any,
    ) -> Model:
        """Make a model from a formula.

        Parameters
        ----------
        formula : str
            ``"y ~ x | a + b:c | cluster"``: a patsy formula, then the absorbed effects, then default clusters.
            ``"y ~ x + [p ~ z] | a"`` and ``"y ~ x | a | p ~ z"`` instrument ``p`` by ``z``.
        data : DataFrame
            A pandas or polars frame, or a dict of columns. Levels of the index can be named too.
        subset : array_like, optional
            The rows to use, as for ``data.loc``.
        drop_cols : sequence of str, optional
            Regressors to leave out.
        absorb : str, list of str or array_like, optional
            More effects.
        missing : {"drop", "none", "raise"}
            Drop rows with missing values, or raise.
        **kwargs
            The constructor's keywords, where offsets and weights may be column names; ``eval_env``, the depth above
            the caller or the dict in which to look up names; ``max_design_size``, the most cells that the
            design may store, 2**29 by default; and ``panel``, the names of the unit and the time, as in
            ``("firm", "year")``, which the terms ``l(x)``, ``f(x)`` and ``d(x)`` need.

        Returns
        -------
        model

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> import statsmodels_hdfe as hdfe
        >>> data = sm.datasets.grunfeld.load_pandas().data
        >>> model = hdfe.PoissonHDFE.from_formula("invest ~ np.log(value) | firm", data, exposure="capital")
        >>> model.exog_names
        ['np.log(value)']
        """
        from ..formula._build import from_formula  # That layer is above this one.

        own = {name: kwargs.pop(name) for name in ("eval_env", "max_design_size", "panel") if name in kwargs}
        extras = {name: kwargs.pop(name, None) for name in EXTRAS}
        variables = from_formula(
            formula, data, subset, drop_cols, absorb, extras, demeaning=kwargs.get("demeaning"), **own
        )
        return cls(variables, missing=missing, **kwargs)

    def with_problem(self: Model, problem: Problem) -> Model:
        """This model, or a copy of it on another record: one without rows, with other columns or another family."""
        if problem is self.problem:
            return self
        model = copy.copy(self)
        HDFEModel.__init__(model, problem)
        return model

    def problem_at(self, params: Values) -> Profile:
        """The record with the effects solved for these slopes. The last one is remembered."""
        dispersion = self.problem.estimator.dispersion
        if dispersion is not None and not dispersion.known:
            raise HDFEError("The likelihood needs the dispersion. Use results.model after a fit, or fix alpha.")
        slopes = self._sample.as_params(params)
        if self._profile is None or not np.array_equal(self._profile.params, slopes):
            self._profile = Profile.at(self.problem, slopes)
        return self._profile

    def fit(
        self,
        start_params: StartParams | None = None,
        maxiter: int = 100,
        tol: float = 1e-8,
        cov_type: CovType | None = None,
        cov_kwds: Keywords | None = None,
        use_t: bool | None = None,
        disp: bool | None = None,
        control: FitControl | None = None,
        **unknown: object,
    ) -> Results:
        """Estimate the model.

        Parameters
        ----------
        start_params : array_like or results, optional
            Starting slopes. Earlier results on the same rows start the effects too.
        maxiter : int
            Most Newton steps.
        tol : float
            Stop when a step moves no linear predictor by more than this.
        cov_type : str, optional
            ``"nonrobust"``, ``"robust"``, ``"HC0"`` to ``"HC3"``, ``"cluster"``, ``"dyadic"``, ``"HAC"``,
            ``"hac-panel"``, ``"hac-groupsum"``, ``"jackknife"`` or ``"conley"``. By default ``"cluster"`` if the
            formula names clusters, else ``"robust"``.
        cov_kwds : dict, optional
            The keywords of :meth:`HDFEResults.get_robustcov_results`.
        use_t : bool, optional
            Use t and F distributions.
        disp : bool, optional
            True prints each iteration, and False nothing. By default a long fit on a terminal or in a notebook shows
            one line of progress.
        control : FitControl, optional
            How to iterate, and what to keep.

        Returns
        -------
        HDFEResults

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> import statsmodels_hdfe.formula.api as smh
        >>> data = sm.datasets.grunfeld.load_pandas().data
        >>> model = smh.ols("invest ~ value + capital | firm", data)
        >>> results = model.fit(cov_type="cluster", cov_kwds={"groups": "firm"})
        >>> print(f"{results.params.iloc[0]:.3f} ({results.bse.iloc[0]:.3f})")
        0.110 (0.015)
        """
        check_keywords(unknown, HDFEModel.fit, self.fit)
        run = Run(maxiter, tol, disp, FitControl() if control is None else control)
        return self._fit(run, start_params, cov_type, cov_kwds, use_t)

    def _fit(
        self,
        run: Run,
        start_params: StartParams | None,
        cov_type: CovType | None,
        cov_kwds: Keywords | None,
        use_t: bool | None,
    ) -> Results:
        request = parse_request(cov_type, cov_kwds, self._sample.spec.clusters, self.default_small_sample)
        run.check_against(self.problem.estimator)
        problem = self.problem.under(run.control)
        if run.expectile is not None:
            refuse_instruments(problem, "An expectile", "a control function is derived for the mean.")
        request = bind(request, problem, run)
        with _progress.showing("Fitting", run.disp is None):
            record = _estimate(problem, run, start_params)
            inference = infer(record, request, use_t, self.default_use_t)
        if not run.control.keep_data:
            inference = inference.with_diagnostics(record).with_first_stages(record).without_rows()
            record = without_rows(record, "Fit with FitControl(keep_data=True).")
        results = self.results_class(self.with_problem(record.problem), record, inference)
        if run.control.keep_data and not run.control.keep_demeaned:
            record.free_blocks()
            if isinstance(problem, Instrumented):
                problem.first.free_blocks()
        return cast(Results, wrapped(results))

    predict = likelihood.predict
    loglikeobs = likelihood.loglikeobs
    loglike = likelihood.loglike
    score_obs = likelihood.score_obs
    score = likelihood.score
    hessian = likelihood.hessian

    # statsmodels' functions rebuild a model from these keywords, which would lose the effects without a word.
    _get_init_kwds = unsupported("Rebuilding the model", "Build a new model with the columns that you need.")
    fit_constrained = unsupported("fit_constrained", "Put the constrained part in the offset, or use results.t_test.")
    fit_regularized = unsupported("fit_regularized", "Use statsmodels' GLM with explicit dummies.")
    score_test = unsupported("score_test", "Fit the larger model and use results.wald_test.")
    estimate_tweedie_power = unsupported("estimate_tweedie_power", "Use statsmodels' GLM with the Tweedie family.")
