"""The results of a model with absorbed effects."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base import wrapper
from statsmodels.genmod.generalized_linear_model import GLMResults, GLMResultsWrapper

from .._data.variables import MISSING, REASONS, USED
from .._inference.options import HAC, Options
from .._inference.sandwich import Sandwich
from .._inference.variables import Lookup
from .._inference.variance import Variance, leverage, profile_scores
from .._post import plots, summary
from .._post.tables import MakeTablesAdapter
from .._solver.blocks import Block
from .._solver.outer import tilt
from .._solver.solution import Design, Solution
from .._typing import Array
from ..exceptions import HDFEError, NotKeptError, check_keywords
from ..settings import check_flag, check_fraction
from .estimate import Estimate, Run, warn_capped
from .hypotheses import Hypotheses
from .postestimation import PostEstimation
from .separation import SeparationResults
from .statistics import FitStatistics
from .stored import Stored, unsupported

_DEMEANED = "Plot results.resid_working against a column of results.demeaned."


def _place(block: Block, eta: Array) -> None:
    block.eta = eta[block.rows]


class HDFEResults(FitStatistics, Hypotheses, PostEstimation, Stored, GLMResults):
    """A fit with absorbed effects. Every number is that of the model with explicit dummies.

    Attributes
    ----------
    params, bse, tvalues, pvalues
        The slopes and their inference, as in statsmodels.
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
    """

    _transient: tuple[str, ...] = ("_state", "_separation")
    _state: Any = None
    _separation: Any = None

    def __init__(self, model: Any, fit: Estimate, design: Design, sandwich: Sandwich, use_t: bool | None) -> None:
        solution, control = Solution(design, fit.loss, model.demeaning, settled=fit.converged), fit.run.control
        if solution.capped and fit.converged:
            warn_capped(model.demeaning)
            fit.converged = False
        self._model, self._fit, self._state = model, fit, solution
        self._eta: Array | None = None
        self._kept: dict[str, Any] = {}
        if control.keep_hessian:
            self._kept |= {
                "hessian": solution.hessian(),
                "bread": solution.transform.T @ solution.bread @ solution.transform,
            }
        self._kept["explained"] = float(-fit.params @ solution.hessian() @ fit.params)
        self._infer(sandwich, use_t)
        if not control.keep_data and model._sample.stored is not None:
            self._drop_rows("Fit with FitControl(keep_data=True).")
        elif not control.keep_demeaned and model._sample.stored is not None:
            self._linear_predictor()
            self._state = model._design = None

    @staticmethod
    def _sandwich_for(model: Any, options: Options, run: Run) -> Sandwich:
        """Look up the covariance's variables. That comes before the fit, so that a mistake costs no time."""
        rows = model._sample.rows
        if options.kind in HAC and rows.source.freq is not None:
            raise HDFEError(f"cov_type={options.kind!r} has no meaning with freq_weights. Use cov_type='cluster'.")
        if options.kind == "nonrobust" and run.expectile not in (None, 0.5):
            raise HDFEError("An expectile has no likelihood, so it has no 'nonrobust' covariance. Use 'robust'.")
        ways, time = [], None  # type: ignore[var-annotated]
        if options.kind in ("cluster", "dyadic", *HAC):
            lookup = Lookup(rows.frame, model._sample.spec, rows.status == USED, rows.source.effects)
            ways, time = lookup.resolve(options, rows.status != MISSING)
        return Sandwich(options.without_variables(), model._sample.counts(), ways, time)

    def _infer(self, sandwich: Sandwich, use_t: bool | None) -> None:
        chosen = sandwich.options.get("use_t")
        if use_t is not None and chosen is not None and use_t != chosen:
            raise HDFEError("use_t is given twice, with different values.")
        check_flag("use_t", use_t or False)
        self._sandwich, self._t = sandwich, bool(next(v for v in (use_t, chosen, self._model._use_t) if v is not None))
        self._covariance = self._variance().slopes()
        self._derive()

    def _variance(self) -> Variance:
        solution, options, counts = self._solution, self._sandwich.options, self._sandwich.counts
        scale = self._dispersion() if options.kind == "nonrobust" else 1.0
        if options.kind == "nonrobust" and options.small_sample == "fixest" and self._fixed_scale:
            scale = (counts.nobs - 1) / self._sandwich.residual(counts.fixest)
        return Variance(solution.observed() if options.observed else solution, self._sandwich, scale)

    def _attach(self) -> None:
        model, fit, sandwich = self._model, self._fit, self._sandwich
        stand_in = copy.copy(model.__dict__)
        # GLMResults reads the number of rows from endog, which thin results lack.
        stand_in["endog"] = np.broadcast_to(0.0, model.nobs) if model.endog is None else model.endog
        shell = object.__new__(type(model))
        shell.__dict__ = stand_in
        GLMResults.__init__(self, shell, fit.params.copy(), self._kept.get("bread"), self._dispersion(), use_t=self._t)
        self.model, self.cov_params_default, self.cov_type = model, self._covariance, sandwich.options.kind
        self.cov_kwds = {**sandwich.options.given, "description": f"Standard errors of the type {self.cov_type!r}."}
        self.clusters, self.omitted = dict(sandwich.sizes), model._sample.omitted
        if sandwich.sizes:
            sizes = tuple(sandwich.sizes.values())
            self.n_groups = sizes if len(sizes) > 1 else sizes[0]
        if sandwich.df is not None:
            self.df_resid_inference = sandwich.df
        self.converged, self.expectile, self.method = fit.converged, fit.run.expectile, "Newton"
        self.mle_settings = {"optimizer": "newton", "maxiter": fit.run.maxiter, "tol": fit.run.tol}
        steps = [asdict(step) for step in fit.history]
        self.fit_history = {"iteration": len(steps)} | {key: [step[key] for step in steps] for key in steps[0]}

    @property
    def _solution(self) -> Solution:
        """The blocks at the estimate, rebuilt if they were freed or the results were loaded."""
        if self._state is None:
            design = self._model._blocks()
            design.blocks.run(_place, self._eta)
            if self._fit.run.expectile is not None:
                design.blocks.run(tilt, self._fit.run.expectile)
            self._state = Solution(design, self._fit.loss, self._model.demeaning)
        return self._state

    def _linear_predictor(self) -> Array:
        if self._model._sample.rows and self._eta is None:
            self._eta = self._solution.blocks.collect(lambda block: block.eta)
        return self._eta  # type: ignore[return-value]

    def __getstate__(self) -> dict[str, Any]:
        if self._model._sample.stored is not None:
            self._linear_predictor()
        state, given = super().__getstate__(), self._sandwich.options.given
        # A kernel may be a lambda, so its weights are saved in its place.
        fixed = {key: self._sandwich.kernel for key in ("kernel", "weights_func") if callable(given.get(key))}
        options = replace(self._sandwich.options, given={**given, **fixed})
        return state | {"_sandwich": replace(self._sandwich, options=options), "_t": self.use_t}

    def _drop_rows(self, why: str) -> None:
        self._complete_statistics()
        if self._fit.run.control.keep_effects:
            self._effects(), self._free()
        self._sandwich = replace(self._sandwich, ways=(), time=None)
        self._model, self._eta, self._t = self._model._stripped(why), None, self.use_t
        self._state = self._separation = None
        self._derive()

    def remove_data(self) -> None:
        """Free everything that has a value for each row. Summaries, tests, effects and prediction still work."""
        if self._model._sample.stored is not None:
            self._drop_rows("They were removed by remove_data(); fit again, with FitControl(keep_data=True).")

    def get_robustcov_results(self, cov_type: str | None = None, use_t: bool | None = None, **cov_kwds: Any) -> Any:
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
            ``scaling_factor``; ``scores="numerical"``; ``information="observed"``.

        Returns
        -------
        HDFEResults
        """
        sandwich = self._sandwich_for(self._model, self._model._options(cov_type, cov_kwds), self._fit.run)
        new = self._altered(_kept=dict(self._kept))
        new._infer(sandwich, self.use_t if use_t is None else use_t)
        return HDFEResultsWrapper(new)

    def _require(self, setting: str, what: str) -> None:
        if not getattr(self._fit.run.control, setting):
            raise NotKeptError(f"The results did not keep {what}. Fit with FitControl({setting}=True).")

    @property
    def mu(self) -> Array:
        """The fitted means."""
        return self._fit.loss.mean(self._linear_predictor()).copy()

    @property
    def sample(self) -> Any:
        """For each input row, whether it was used."""
        rows = self._model._sample.rows
        return rows.label(rows.status == USED, name="sample")

    @property
    def dropped(self) -> pd.Series:
        """From the label of each row that was dropped to the reason."""
        rows = self._model._sample.rows
        mask = rows.status != USED
        return pd.Series(np.array(REASONS, object)[rows.status[mask]], rows.frame.index[mask], name="reason")

    @property
    def absorbed(self) -> pd.DataFrame:
        """Each effect's levels, its redundant parameters and the parameters that it adds."""
        sample = self._model._sample
        counts = sample.absorbed
        columns = {
            "levels": counts.levels,
            "redundant": counts.redundant,
            "parameters": np.subtract(counts.parameters, counts.redundant),
        }
        return pd.DataFrame(columns, [str(term) for term in sample.spec.terms], dtype=int)

    @property
    def separation(self) -> SeparationResults:
        """What the separation check found."""
        if self._separation is None:
            model, sample = self._model, self._model._sample
            self._separation = SeparationResults(
                sample.spec, sample.rows, model._loss, model.separation, sample.screening, sample.tainted_note()
            )
        return self._separation

    def _by_parameter(self, values: Array, index: Any = None) -> Any:
        labelled = self._model._sample.spec.labelled
        return pd.DataFrame(values, index, self._model.exog_names) if labelled else values

    @property
    def hessian(self) -> Any:
        """The expected Hessian of the profile log-likelihood, at a scale of 1."""
        self._require("keep_hessian", "the Hessian")
        return self._by_parameter(self._kept["hessian"].copy(), self._model.exog_names)

    @property
    def demeaned(self) -> Any:
        """The regressors with the effects projected out, under the final weights."""
        self._require("keep_demeaned", "the demeaned regressors")
        rows, solution = self._model._sample.rows, self._solution
        values = np.linalg.solve(solution.transform, solution.blocks.collect(solution.demeaned))
        return self._by_parameter(values.T, rows.frame.index[rows.used])

    def numerical_scores(self, groups: Any = None) -> Any:
        """Differentiate the profile log-likelihood, solving the effects again at each step.

        Parameters
        ----------
        groups : str or array_like, optional
            Sum the rows' scores within these groups.

        Returns
        -------
        DataFrame or ndarray
            Rows, or sorted groups, by parameters.
        """
        rows, solution = self._model._sample.rows, self._solution
        ways = (
            []
            if groups is None
            else Lookup(rows.frame, self._model._sample.spec, rows.status == USED, rows.source.effects).ways(groups)
        )
        if len(ways) > 1:
            raise HDFEError("groups must be one variable. Write 'a:b' for the combinations of two.")
        scores = np.linalg.solve(solution.transform, profile_scores(solution)).T / self.scale
        if not ways:
            return self._by_parameter(scores, rows.frame.index[rows.used])
        return self._by_parameter(*ways[0].totals(scores))

    def get_hat_matrix_diag(self, observed: bool = True) -> Array:
        """Each row's leverage, the effects included, under the ``observed`` or else the expected information."""
        return leverage(self._solution.observed() if observed else self._solution)

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        *,
        eform: bool = False,
        float_format: Any = None,
        show_ci: bool = True,
        show_omitted: bool = True,
        **unknown: Any,
    ) -> Any:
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
        """
        check_keywords(unknown, self.summary)
        return summary.summary(self, yname, xname, title, alpha, eform, float_format, show_ci, show_omitted)

    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: Any = "%.4f",
        *,
        eform: bool = False,
        show_ci: bool = True,
        show_omitted: bool = False,
        **unknown: Any,
    ) -> Any:
        """As :meth:`summary`, in statsmodels' second form, whose tables are frames."""
        check_keywords(unknown, self.summary2)
        return summary.summary2(self, yname, xname, title, alpha, eform, float_format, show_ci, show_omitted)

    def to_maketables(self) -> MakeTablesAdapter:
        """These results in the form in which ``maketables.ETable`` shows the absorbed effects."""
        return MakeTablesAdapter(self)

    def plot_coefficients(
        self, names: Any = None, *, reference: Any = None, alpha: float = 0.05, eform: bool = False, ax: Any = None
    ) -> Any:
        """Plot coefficients with their intervals. Needs the extra ``plot``.

        Parameters
        ----------
        names : str, list or dict, optional
            Text that the names contain, the names, or a dict from names to labels. Numeric labels, and the numeric
            levels of one term, are positions on the axis, as in an event study.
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
        """
        check_fraction("alpha", alpha)
        table = pd.DataFrame(np.column_stack([self.params, self.conf_int(alpha)]), self.model.exog_names)
        return plots.plot_coefficients(table, names, reference, eform, alpha, ax)

    def plot_fixed_effects(self, names: Any = None, *, ax: Any = None) -> Any:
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
        """
        return plots.plot_fixed_effects(self.fixed_effects, names, ax)

    get_influence = unsupported("get_influence", "Use get_hat_matrix_diag and the residuals.")
    score_test = unsupported("score_test", "Fit the larger model and use wald_test.")
    plot_added_variable = unsupported("plot_added_variable", _DEMEANED)
    plot_ceres_residuals = unsupported("plot_ceres_residuals", "Use plot_partial_residuals.")


class HDFEResultsWrapper(GLMResultsWrapper):
    """Gives the results' arrays the input's labels."""

    _wrap_attrs = wrapper.union_dicts(
        GLMResultsWrapper._wrap_attrs, {"resid_anscombe_scaled": "rows", "resid_anscombe_unscaled": "rows"}
    )


wrapper.populate_wrapper(HDFEResultsWrapper, HDFEResults)
