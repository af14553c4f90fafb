"""What all models with absorbed effects share."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod.generalized_linear_model import GLM

from .._data.variables import EXTRAS, MISSING, USED, Variables, complete_rows, explain_empty, from_arrays
from .._inference.options import Options, parse_options
from .._solver.blocks import Blocks, Pick
from .._solver.losses import Power
from .._solver.newton import Newton
from .._solver.solution import Design
from .._solver.source import Source
from .._typing import Array
from ..exceptions import DataError, HDFEError, check_keywords
from ..settings import Demeaning, FitControl, Separation, check_flag
from .estimate import Driver, Run, estimate
from .outcomes import check_outcome, loss_of, own_family
from .profile import ProfileLikelihood
from .results import HDFEResults, HDFEResultsWrapper
from .sample import Sample, listed, prepare, store
from .stored import Stored, unsupported

_REFIT = "Build a new model with the columns that you need."
# A log-link offset that spans more than this cannot be a logarithm.
_OFFSET_RANGE = 500


def check_offset(spread: float, name: str) -> None:
    """Raise if an offset that varies so much must be a quantity that was not logged."""
    if spread > _OFFSET_RANGE:
        raise DataError(
            f"The {name} spans {spread:,.0f}, and is added to the log of the mean. "
            "Pass a quantity such as population as exposure, which is logged."
        )


class HDFEModel(ProfileLikelihood, Stored, GLM):
    """A GLM whose effects are absorbed. The subclasses document the arguments."""

    _results_class: type[HDFEResults] = HDFEResults
    _transient = ("_design", "_profiled")
    _small_sample, _use_t, _extra_params = "ppmlhdfe", False, 0

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        family: Any = None,
        *,
        absorb: Any = None,
        offset: Any = None,
        exposure: Any = None,
        freq_weights: Any = None,
        var_weights: Any = None,
        missing: str = "none",
        separation: Any = "exact",
        drop_singletons: bool = True,
        demeaning: Demeaning | None = None,
        **unknown: Any,
    ) -> None:
        check_keywords(unknown, type(self).__init__)
        self._configure(family, separation, drop_singletons, demeaning)
        extras = dict(zip(EXTRAS, (offset, exposure, freq_weights, var_weights)))
        variables = endog if isinstance(endog, Variables) else from_arrays(endog, exog, absorb, extras)
        status, source = complete_rows(variables, missing)
        self._check(variables, source)
        blocks = Blocks.split(source, self.demeaning.threads)
        self._sample, design = prepare(
            blocks, variables.spec, self._loss, self.separation, drop_singletons, FitControl()
        )
        store(self._sample, variables, status, source, blocks)
        self._extras = {name: values[status == USED] for name, values in variables.extras.items()}
        self._design: Design | None = design
        self._derive()
        self._sample.announce()

    def _configure(self, family: Any, separation: Any, drop_singletons: bool, demeaning: Demeaning | None) -> None:
        check_flag("drop_singletons", drop_singletons)
        if not isinstance(demeaning, Demeaning | None):
            raise HDFEError(f"demeaning must be like Demeaning(method='cg'); got {demeaning!r}.")
        self._family = own_family(family)
        self._loss = loss_of(self._family)
        self.separation, self.drop_singletons = Separation.of(separation), drop_singletons
        self.demeaning = demeaning or Demeaning()
        if isinstance(self._loss, Power) and self.separation not in (None, Separation()):
            raise HDFEError("separation would have no effect: this family has no rows on a boundary.")

    def _check(self, variables: Variables, source: Source) -> None:
        if not len(source.y):
            raise DataError(explain_empty(variables))
        check_outcome(source.y, variables.spec.outcome, self._loss)
        logged = type(self._family.link).__name__.lower() == "log"
        if "exposure" in variables.extras and not logged:
            raise HDFEError("exposure needs the log link. Use offset.")
        if "offset" in variables.extras and logged and source.offset is not None:
            check_offset(np.ptp(source.offset), variables.describe("offset"))

    def _attach(self) -> None:
        sample, rows = self._sample, self._sample.stored
        kept = sample.selection.kept
        endog: Any = np.zeros(1) if rows is None else rows.source.y
        exog: Any = np.zeros((1, len(kept))) if rows is None else rows.source.x.select(kept).toarray()
        if sample.spec.labelled:
            index = (
                None
                if rows is None
                else rows.frame.index[rows.status == USED]
                if rows.status.any()
                else rows.frame.index
            )
            endog = pd.Series(endog, index, name=sample.spec.outcome, copy=False)
            exog = pd.DataFrame(exog, endog.index, sample.names, copy=False)
        GLM.__init__(self, endog, exog, self._family, hasconst=False, **self._extras)
        self.__dict__.pop("_tmp_like_exog", None)
        self.k_constant = self.data.k_constant = int(sample.has_constant)
        self.data.const_idx = kept.index(sample.constant) if sample.constant in kept else None
        self.data.xnames, self.data.ynames, self.nobs = sample.names, sample.spec.outcome, sample.nobs
        for name in EXTRAS:
            self.__dict__.setdefault(name, None)
            self.__dict__[f"_{name}_name"] = (
                sample.spec.extras.get(name) or name if name in sample.spec.extras else None
            )
        if sample.spec.formula is not None:
            self.formula = sample.spec.formula
        if rows is None:
            for name in ("endog", "exog", "freq_weights", "var_weights", "iweights", "n_trials"):
                self.__dict__[name] = None
        elif sample.spec.formula is not None:
            self.data.frame, self.data.missing_row_idx = rows.frame.data, np.flatnonzero(rows.status == MISSING)

    def _check_inputs(self, family: Any, *_: Any) -> None:
        """What GLM's sets, for input that is checked already. Absent weights are constants that take no memory."""
        self.family, ones = family, np.broadcast_to(1.0, len(self.endog))
        self._has_freq_weights, self._has_var_weights = (name in self._extras for name in EXTRAS[2:])
        self.freq_weights, self.var_weights = (self._extras.get(name, ones) for name in EXTRAS[2:])
        weighted = self._has_freq_weights or self._has_var_weights
        self.iweights = self.freq_weights * self.var_weights if weighted else ones

    def initialize(self) -> None:
        """Set the degrees of freedom, which count the absorbed effects."""
        counts = self._sample.counts()
        self.wnobs, self.df_model, self.df_resid = counts.nobs, counts.rank - 1, counts.nobs - counts.rank

    @property
    def exog_names(self) -> list[Any]:
        """The names of the estimated slopes."""
        return self.data.xnames or []

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        drop_cols: Sequence[str] | None = None,
        *,
        absorb: Any = None,
        missing: str = "drop",
        **kwargs: Any,
    ) -> Any:
        """Make a model from a formula.

        Parameters
        ----------
        formula : str
            ``"y ~ x | a + b:c | cluster"``: a patsy formula, then the absorbed effects, then default clusters.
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
            the caller or the dict in which to look up names; and ``max_design_size``, the most cells in the dense
            design, 2**29 by default.

        Returns
        -------
        model
        """
        from ..formula._build import from_formula  # That layer is above this one.

        own = {name: kwargs.pop(name) for name in ("eval_env", "max_design_size") if name in kwargs}
        extras = {name: kwargs.pop(name, None) for name in EXTRAS}
        return cls(
            from_formula(formula, data, subset, drop_cols, absorb, extras, demeaning=kwargs.get("demeaning"), **own),
            missing=missing,
            **kwargs,
        )

    def _blocks(self) -> Design:
        """Blocks for one fit."""
        if getattr(self, "_design", None) is None:
            self._design = self._sample.design(self.demeaning.threads)
        return self._design.fork()  # type: ignore[union-attr]

    def _under(self, control: FitControl) -> HDFEModel:
        """This model, or a copy whose regressors are chosen as the control says."""
        model = self
        if {"collinear_tol", "standardize"} & set(control.changed()):
            sample, design = self._sample.reselect(control, self.demeaning.threads)
            model = self._altered(_sample=sample, _design=design, _profiled=None)
            if sample.selection != self._sample.selection:
                sample.announce(rows=False)
        model._refuse_collinear(control)
        return model

    def _refuse_collinear(self, control: FitControl) -> None:
        names = list(self._sample.omitted)
        if names and not control.drop_collinear:
            raise DataError(f"Cannot estimate {listed(names)}. Leave that out, or use drop_collinear=True.")

    def _options(self, cov_type: Any, cov_kwds: Any) -> Options:
        return parse_options(cov_type, cov_kwds, self._sample.spec.clusters, self._small_sample)

    @property
    def _proved(self) -> bool:
        """Whether it is certain that no row is separated."""
        return self.separation == Separation() and not self._sample.screening.problem

    def _start(self, given: Any, control: FitControl) -> tuple[Array | None, Pick | None]:
        """Starting slopes, and the linear predictor of earlier results on the same rows."""
        if given is None:
            return None, None
        if "start" in control.changed():
            raise HDFEError("FitControl(start=...) would have no effect beside start_params. Pass one of them.")
        names, earlier = self._sample.names, getattr(given, "_results", given)
        if isinstance(earlier, HDFEResults):
            mine, theirs = self._sample.stored, earlier.model._sample.stored
            if mine and theirs and np.array_equal(mine.source.y, theirs.source.y):
                eta = earlier._linear_predictor() if type(earlier.family.link) is type(self.family.link) else None
                if eta is not None:
                    return None, lambda block: eta[block.rows]
            return pd.Series(earlier.params, earlier.model.exog_names).reindex(names, fill_value=0.0).to_numpy(), None
        given = getattr(given, "params", given)
        if isinstance(given, pd.Series | dict) and set(names) <= set(given.keys()):
            given = [given[name] for name in names]
        elif np.shape(given) == (len(self._sample.spec.names),):
            given = np.asarray(given)[self._sample.selection.kept]
        return self._vector(given, "start_params"), None

    def _fit(self, start_params: Any, run: Run, options: Options, use_t: bool | None, driver: Driver) -> Any:
        unused = {"start", "stop", "step_factor", "max_halvings", "tighten"} & set(run.control.changed())
        if self._loss.quadratic and unused:
            raise HDFEError(f"{unused.pop()} would have no effect: a linear model takes one solve.")
        model = self._under(run.control)
        sandwich, design = model._results_class._sandwich_for(model, options, run), model._blocks()
        start = model._start(start_params, run.control)
        fit = estimate(design, model._loss, model.demeaning, run, driver, not model._proved, *start)
        return HDFEResultsWrapper(model._results_class(model._fitted(fit.loss), fit, design, sandwich, use_t))

    def _driver(self) -> Driver:
        """What runs the iteration."""
        return Newton.run

    def _family_for(self, loss: Any) -> Any:
        """The family of a fit that ended with this loss."""
        return self.family

    def _fitted(self, loss: Any) -> HDFEModel:
        """The model that results refer to, once the fit has ended with this loss."""
        return self

    def fit(
        self,
        start_params: Any = None,
        maxiter: int = 100,
        tol: float = 1e-8,
        cov_type: str | None = None,
        cov_kwds: dict[str, Any] | None = None,
        use_t: bool | None = None,
        disp: bool = False,
        control: FitControl | None = None,
        **unknown: Any,
    ) -> Any:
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
            ``"hac-panel"`` or ``"hac-groupsum"``. By default ``"cluster"`` if the formula names clusters, else
            ``"robust"``.
        cov_kwds : dict, optional
            The keywords of :meth:`HDFEResults.get_robustcov_results`.
        use_t : bool, optional
            Use t and F distributions.
        disp : bool
            Print each iteration.
        control : FitControl, optional
            How to iterate, and what to keep.

        Returns
        -------
        HDFEResults
        """
        check_keywords(unknown, self.fit)
        run = Run(maxiter, tol, disp, FitControl() if control is None else control)
        return self._fit(start_params, run, self._options(cov_type, cov_kwds), use_t, self._driver())

    def _stripped(self, why: str) -> HDFEModel:
        """A copy that holds no rows."""
        sample: Sample = replace(self._sample, stored=None, why=why)
        return self._altered(_sample=sample, _extras={}, _design=None, _profiled=None)

    _get_init_kwds = unsupported("Rebuilding the model", _REFIT)
    fit_constrained = unsupported("fit_constrained", "Put the constrained part in the offset, or use results.t_test.")
    fit_regularized = unsupported("fit_regularized", "Use statsmodels' GLM with explicit dummies.")
    score_test = unsupported("score_test", "Fit the larger model and use results.wald_test.")
    estimate_tweedie_power = unsupported("estimate_tweedie_power", "Use statsmodels' GLM with the Tweedie family.")
