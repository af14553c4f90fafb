"""The Poisson model of a Dask frame, and its results."""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd
from statsmodels.genmod import families

from .. import _progress
from .._arguments import Missing, NewData, Vector
from .._data.complete import MISSING, REASONS, USED, ZERO_WEIGHT
from .._data.frame import Frame
from .._data.size import MAX_DESIGN_SIZE
from .._data.specification import Specification
from .._data.tables import is_text, split_columns
from .._data.terms import Term
from .._data.variables import EXTRAS
from .._estimation.estimator import Estimator, Run
from .._estimation.fitting import StartParams, fit_problem
from .._estimation.prepass import offset_spread, prepare
from .._estimation.problem import DesignCache, Problem, check_offset
from .._estimation.record import Fit
from .._inference.clusters import Way, count_unlabelled
from .._inference.covariances.cluster import Cluster
from .._inference.inference import Inference, infer
from .._inference.lookup import absorbed_as, cluster_terms
from .._inference.options import Keywords
from .._inference.registry import parse_request
from .._inference.request import CovarianceRequest
from .._models.model import HDFEModel
from .._models.poisson import PoissonHDFE
from .._post.margin_request import Request
from .._post.marginal_effects import marginal_effects
from .._post.new_rows import Where
from .._post.prediction import linear_prediction, on_scale
from .._post.retention import without_rows
from .._results.families import PoissonHDFEResults
from .._results.results import wrapped
from .._solver.blocks import Blocks
from .._typing import Array
from ..exceptions import (
    DataError,
    FormulaError,
    HDFEError,
    check_choice,
    check_keywords,
    counted,
    import_extra,
)
from ..formula._build import environment
from ..formula._parse import split
from ..formula._terms import read_terms
from ..settings import Demeaning, FitControl, Separation
from ._load import check_rowwise, load, settle_categories
from ._partitions import Recipe

if TYPE_CHECKING:
    import dask.dataframe as dd

_WHY = (
    "A Dask fit leaves them on the workers. It supports summaries, tests, fixed_effects, predict and the default "
    "get_margeff(); for another covariance, fit again."
)


def _refuse(what: str, remedy: str = "Fit in memory if you need it.") -> HDFEError:
    return HDFEError(f"{what} is not supported on Dask. {remedy}")


@contextlib.contextmanager
def _client() -> Iterator[Any]:
    """The current client, or one on a cluster of threads that lasts for this fit."""
    distributed = import_extra("distributed", "dask")
    with contextlib.ExitStack() as stack:
        try:
            client = distributed.get_client()
        except ValueError:
            # Threads need no main guard in the caller's script, and the kernels release the GIL.
            options = {"protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
            cluster = distributed.LocalCluster(
                n_workers=1, processes=False, scheduler_kwargs={"dashboard": False}, **options
            )
            client = stack.enter_context(distributed.Client(stack.enter_context(cluster)))
        yield client


def _predict(data: pd.DataFrame, results: PoissonHDFEResults, keywords: dict[str, Any]) -> pd.Series:
    # A worker's warning would come once for each partition, and not to the caller.
    where = Where(data, offset=keywords.get("offset"), exposure=keywords.get("exposure"))
    eta = linear_prediction(results.record, where, quiet=True).eta
    values = on_scale(results.record.estimator, eta, keywords.get("which", "mean"), keywords.get("linear"))
    return pd.Series(values, data.index, name="predicted")


class DistributedResults(PoissonHDFEResults):
    """The results of a Dask fit: those of ``PoissonHDFE`` without rows, and a lazy ``predict``.

    Examples
    --------
    >>> import dask.dataframe as dd
    >>> import statsmodels.api as sm
    >>> from statsmodels_hdfe import distributed
    >>> frame = dd.from_pandas(sm.datasets.grunfeld.load_pandas().data, npartitions=2)
    >>> results = distributed.poisson("invest ~ np.log(value) | firm + year", frame).fit()
    >>> results.nobs, list(results.fixed_effects)
    (220, ['firm', 'year'])
    """

    def __init__(
        self, model: HDFEModel[Any], record: Fit, inference: Inference, data: dd.DataFrame | None = None
    ) -> None:
        super().__init__(model, record, inference)
        # The frame that was fitted, which a saved file does not keep.
        self._data = data

    def predict(
        self, exog: dd.DataFrame | NewData | None = None, transform: bool = True, **kwargs: Any
    ) -> dd.Series | Vector:
        """Predict a Dask frame lazily, by default the one that was fitted, or a pandas frame at once.

        Rows that the fit does not identify, such as separated ones, are NaN. The keywords are those of
        :meth:`statsmodels_hdfe.HDFEResults.predict`; offsets must be column names.

        Examples
        --------
        >>> import dask.dataframe as dd
        >>> import statsmodels.api as sm
        >>> from statsmodels_hdfe import distributed
        >>> frame = dd.from_pandas(sm.datasets.grunfeld.load_pandas().data, npartitions=2)
        >>> results = distributed.poisson("invest ~ np.log(value) | firm + year", frame).fit()
        >>> print(f"{results.predict().sum().compute():.0f}")
        29329
        """
        data: Any = self._data if exog is None else exog
        if not hasattr(data, "npartitions"):
            return super().predict(exog, transform, **kwargs)
        super().predict(data._meta, transform, **kwargs)  # Mistakes show now, and not on a worker.
        shared = import_extra("dask", "dask").delayed(copy.copy(self), pure=False)
        return data.map_partitions(_predict, shared, kwargs, meta=("predicted", float))


class DistributedPoisson:
    """A Poisson model of a Dask frame. Nothing is computed until :meth:`fit`.

    Parameters
    ----------
    formula : str
        As for ``PoissonHDFE.from_formula``, without varying slopes or transforms that learn from the data.
    data : dask.dataframe.DataFrame
        The rows, partitioned in any way.
    drop_cols, absorb, missing, drop_singletons, eval_env, max_design_size
        As for ``PoissonHDFE.from_formula``. The size limit is for one partition.
    offset, exposure, freq_weights, var_weights : str, optional
        Column names.
    separation : {"exact", None}
        The separation check.
    demeaning : Demeaning, optional
        The tolerances and the cap of the default method.

    Examples
    --------
    >>> import dask.dataframe as dd
    >>> import statsmodels.api as sm
    >>> from statsmodels_hdfe import distributed
    >>> frame = dd.from_pandas(sm.datasets.grunfeld.load_pandas().data, npartitions=2)
    >>> results = distributed.poisson("invest ~ np.log(value) | firm + year", frame).fit()
    >>> print(f"{results.params.iloc[0]:.3f} ({results.bse.iloc[0]:.3f})")
    0.579 (0.104)
    """

    def __init__(
        self,
        formula: str,
        data: dd.DataFrame,
        *,
        drop_cols: Sequence[str] | None = None,
        absorb: str | Sequence[str] | None = None,
        offset: str | None = None,
        exposure: str | None = None,
        freq_weights: str | None = None,
        var_weights: str | None = None,
        missing: Missing = "drop",
        separation: Literal["exact"] | Separation | None = "exact",
        drop_singletons: bool = True,
        demeaning: Demeaning | None = None,
        eval_env: Any = 0,
        max_design_size: float = MAX_DESIGN_SIZE,
        **unknown: object,
    ) -> None:
        if unknown.pop("subset", None) is not None:
            raise _refuse("subset", "Filter the frame first.")
        if unknown.pop("panel", None) is not None:
            raise _refuse("panel", "A unit's rows may lie in several partitions. Compute the lags as columns first.")
        check_keywords(unknown, DistributedPoisson.__init__)
        check_choice("missing", missing, ("none", "drop", "raise"))
        if not isinstance(data, import_extra("dask.dataframe", "dask").DataFrame):
            raise DataError(f"data must be a Dask frame; got {type(data).__name__}. Use formula.api.poisson in memory.")
        self._estimator = Estimator.of(families.Poisson(), separation, drop_singletons, demeaning)
        if self._estimator.separation not in (None, Separation()):
            raise _refuse("A separation method other than 'exact'")
        if self._estimator.demeaning.method != "schur" or self._estimator.demeaning.threads:
            raise _refuse(
                "Demeaning with threads, or with a method other than 'schur',", "The cluster sets the threads."
            )
        extras = {name: v for name, v in zip(EXTRAS, (offset, exposure, freq_weights, var_weights)) if v is not None}
        for name, value in (*extras.items(), ("absorb", absorb)):
            if value is not None and not is_text(value):
                raise _refuse(f"{name} as values", "Make it a column, and pass its name.")
        self._formula, self.data, parts = formula, data, split(formula)
        if parts.endogenous:
            raise _refuse("A formula with instruments")
        self._frame, env = Frame(data._meta), environment(eval_env)
        self._parts, left, factors = read_terms(parts, self._frame, env)
        effects = self._frame.terms(split_columns(absorb or []), self._parts.effects)
        for term in (term for term in effects if term.slopes):
            raise _refuse(f"The varying slope {str(term)!r}")
        for factor in (left, *factors.values()):
            check_rowwise(factor)
        if not (effects or self._parts.regressors):
            raise FormulaError(f"{formula!r} has neither regressors nor effects. Add one, or an intercept.")
        inputs = [name for factor in (left, *factors.values()) for name in factor.inputs]
        for name in (*inputs, *extras.values(), *(name for term in effects for name in term.parts)):
            self._frame.column(name)
        outcome = left.inputs[0] if left.bare else left.code
        spec = Specification(outcome, [], extras=dict(extras), formula=formula, clusters=self._parts.clusters)
        self._recipe, self._design = (
            Recipe(spec, left, factors, effects, [], extras, missing),
            (drop_cols, max_design_size),
        )

    @property
    def formula(self) -> str:
        """The formula. It was read when the model was built, so it cannot be replaced."""
        return self._formula

    def __repr__(self) -> str:
        return f"<DistributedPoisson: {self.formula}; {counted(self.data.npartitions, 'partition')}>"

    def _clusters(self, request: CovarianceRequest) -> list[Term]:
        if not request.DISTRIBUTED:
            raise _refuse(f"cov_type={request.options.name!r}")
        if request.options.numerical:
            raise _refuse("scores='numerical'")
        groups: Any = request.groups if isinstance(request, Cluster) else []
        if not (is_text(groups) or isinstance(groups, list) and all(isinstance(term, Term) for term in groups)):
            raise _refuse("groups as values", "Make it a column, and pass its name.")
        terms = cluster_terms(self._frame, self._recipe.spec, [groups] if isinstance(groups, str) else groups)
        for name in (name for term in terms for name in term.parts):
            self._frame.column(name)
        return terms

    def _columns(self) -> Any:
        """The columns that are used. Partitions must agree on categories, and only regressors need to keep them."""
        data = self.data if self._frame.used <= set(self.data.columns) else self.data.reset_index()
        data = data[[name for name in data.columns if name in self._frame.used]]
        regressors = {name for factor in self._recipe.factors.values() for name in factor.inputs}
        for name, dtype in data.dtypes.items():
            if isinstance(dtype, pd.CategoricalDtype) and not data[name].cat.known:
                data = data.assign(**{name: settle_categories(data[name], keep=name in regressors)})
        return data

    def _problem(self, blocks: Blocks, spec: Specification, counts: Array, control: FitControl) -> Problem:
        """Run the pre-pass on the workers. ``counts`` has the rows by status as they were read."""
        if "offset" in spec.extras:
            check_offset(offset_spread(blocks), f"offset {spec.extras['offset']!r}")
        sample, design, _ = prepare(blocks, spec, self._estimator, control)
        sample = replace(
            sample,
            dropped={REASONS[k]: int(counts[k]) for k in (MISSING, ZERO_WEIGHT) if counts[k]} | sample.dropped,
            constant=spec.names.index("Intercept") if "Intercept" in spec.names else None,
            why=_WHY,
        )
        sample.announce()
        problem = Problem(self._estimator, sample, DesignCache(design))
        problem.refuse_collinear(control)
        return problem

    @staticmethod
    def _ways(blocks: Blocks, spec: Specification, clusters: Sequence[Term], sizes: dict[Term, int]) -> list[Way]:
        ways = []
        for term in clusters:
            effect = absorbed_as(term, spec)
            way = Way(term.name, sizes[term] if effect is None else len(spec.levels[effect]), effect)
            gaps = count_unlabelled(blocks, way)
            if gaps:
                raise DataError(f"The cluster label {term.name!r} is missing in {counted(gaps, 'row')}. Fill them in.")
            ways.append(way)
        return ways

    def fit(
        self,
        start_params: StartParams | None = None,
        maxiter: int = 100,
        tol: float = 1e-8,
        cov_type: Literal["robust", "cluster", "nonrobust", "HC0", "HC1"] | None = None,
        cov_kwds: Keywords | None = None,
        use_t: bool | None = None,
        disp: bool | None = None,
        control: FitControl | None = None,
        **unknown: object,
    ) -> DistributedResults:
        """Estimate the model on the current ``distributed.Client``, or on a local cluster that lasts for this fit.

        Parameters
        ----------
        start_params, maxiter, tol, use_t, disp, control
            As for ``PoissonHDFE.fit``.
        cov_type : {"robust", "cluster", "nonrobust", "HC0", "HC1"}, optional
            By default ``"cluster"`` if the formula names clusters, else ``"robust"``.
        cov_kwds : dict, optional
            As for ``PoissonHDFE.fit``, with ``groups`` by name.

        Returns
        -------
        DistributedResults

        Examples
        --------
        >>> import dask.dataframe as dd
        >>> import statsmodels.api as sm
        >>> from statsmodels_hdfe import distributed
        >>> frame = dd.from_pandas(sm.datasets.grunfeld.load_pandas().data, npartitions=2)
        >>> model = distributed.poisson("invest ~ np.log(value) | firm + year", frame)
        >>> results = model.fit(cov_type="cluster", cov_kwds={"groups": "firm"})
        >>> print(f"{results.params.iloc[0]:.3f} ({results.bse.iloc[0]:.3f})")
        0.579 (0.224)
        """
        if unknown.pop("expectile", None) is not None:
            raise _refuse("expectile")
        check_keywords(unknown, self.fit)
        run = Run(maxiter, tol, disp, FitControl() if control is None else control)
        request = parse_request(cov_type, cov_kwds, self._parts.clusters)
        clusters, recipe = self._clusters(request), copy.deepcopy(self._recipe)
        recipe.clusters = [
            term for term in clusters if not any(set(term.parts) == set(e.parts) for e in recipe.effects)
        ]
        say = (lambda text: print(text, flush=True)) if disp else str
        with _client() as client, _progress.showing("Reading the partitions", disp is None):
            say(f"Reading and shuffling {counted(self.data.npartitions, 'partition')}")
            blocks, sizes, counts = load(client, self._columns(), recipe, self._parts, *self._design)
            say(f"Checking {counted(counts[USED], 'row')} for separation, singletons and collinearity")
            problem = self._problem(blocks, recipe.spec, counts, run.control)
            ways = self._ways(blocks, recipe.spec, clusters, dict(zip(recipe.clusters, sizes)))
            record = fit_problem(problem, run, start_params)
            say("Computing the covariance, the effects and the marginal effects")
            inference = infer(record, replace(request, ways=tuple(ways)), use_t)
            if set(problem.sample.selection.kept) - {problem.sample.constant}:
                inference = replace(inference, margins=marginal_effects(record, inference, Request()))
            record = without_rows(record, _WHY)
        return wrapped(DistributedResults(PoissonHDFE(record.problem), record, inference.without_rows(), self.data))


poisson = DistributedPoisson
