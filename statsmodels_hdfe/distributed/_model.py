"""The Poisson model of a Dask frame, and its results."""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod import families

from .._data.frame import Frame, is_text, split_columns
from .._data.terms import Term
from .._data.variables import EXTRAS, REASONS, Specification
from .._inference.clusters import Way
from .._inference.options import Options, parse_options
from .._inference.sandwich import Sandwich
from .._inference.variables import absorbed_as, cluster_terms
from .._models.estimate import Run, estimate
from .._models.model import check_offset
from .._models.poisson import PoissonHDFE, PoissonHDFEResults
from .._models.results import HDFEResultsWrapper
from .._models.sample import prepare
from .._solver.blocks import Block, Blocks
from .._solver.newton import Newton
from ..exceptions import (
    DataError,
    FormulaError,
    HDFEError,
    check_choice,
    check_keywords,
    counted,
    import_extra,
)
from ..formula._build import environment, split
from ..formula._encoder import MAX_DESIGN_SIZE
from ..formula._factors import Factor
from ..settings import Demeaning, FitControl, Separation
from ._load import check_rowwise, load, settle_categories
from ._partitions import Recipe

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
    _, eta, _ = results._new_rows(data, True, None, {name: keywords.get(name) for name in EXTRAS[:2]}, quiet=True)
    values = results._model._predict(eta, keywords.get("which", "mean"), keywords.get("linear"))
    return pd.Series(values, data.index, name="predicted")


class DistributedResults(PoissonHDFEResults):
    """The results of a Dask fit: those of ``PoissonHDFE`` without rows, and a lazy ``predict``."""

    _transient = (*PoissonHDFEResults._transient, "_data")
    _data: Any = None

    def predict(self, exog: Any = None, transform: bool = True, **kwargs: Any) -> Any:  # type: ignore[override]
        """Predict a Dask frame lazily, by default the one that was fitted, or a pandas frame at once.

        Rows that the fit does not identify, such as separated ones, are NaN. The keywords are those of
        :meth:`statsmodels_hdfe.HDFEResults.predict`; offsets must be column names.
        """
        data = self._data if exog is None else exog
        if not hasattr(data, "npartitions"):
            return super().predict(exog, transform, **kwargs)
        super().predict(data._meta, transform, **kwargs)  # Mistakes show now, and not on a worker.
        shared = import_extra("dask", "dask").delayed(copy.copy(self), pure=False)
        return data.map_partitions(_predict, shared, kwargs, meta=("predicted", float))


def _offset_range(block: Block) -> tuple[float, float]:
    return np.max(block.offset(), initial=-np.inf), np.max(-block.offset(), initial=-np.inf)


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
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        drop_cols: Sequence[str] | None = None,
        absorb: Any = None,
        offset: str | None = None,
        exposure: str | None = None,
        freq_weights: str | None = None,
        var_weights: str | None = None,
        missing: str = "drop",
        separation: Any = "exact",
        drop_singletons: bool = True,
        demeaning: Demeaning | None = None,
        eval_env: Any = 0,
        max_design_size: float = MAX_DESIGN_SIZE,
        **unknown: Any,
    ) -> None:
        if unknown.pop("subset", None) is not None:
            raise _refuse("subset", "Filter the frame first.")
        check_keywords(unknown, DistributedPoisson.__init__)
        check_choice("missing", missing, ("none", "drop", "raise"))
        if not isinstance(data, import_extra("dask.dataframe", "dask").DataFrame):
            raise DataError(f"data must be a Dask frame; got {type(data).__name__}. Use formula.api.poisson in memory.")
        self._model = object.__new__(PoissonHDFE)
        self._model._configure(families.Poisson(), separation, drop_singletons, demeaning)
        if self._model.separation not in (None, Separation()):
            raise _refuse("A separation method other than 'exact'")
        if self._model.demeaning.method != "schur" or self._model.demeaning.threads:
            raise _refuse(
                "Demeaning with threads, or with a method other than 'schur',", "The cluster sets the threads."
            )
        extras = {name: v for name, v in zip(EXTRAS, (offset, exposure, freq_weights, var_weights)) if v is not None}
        for name, value in (*extras.items(), ("absorb", absorb)):
            if value is not None and not is_text(value):
                raise _refuse(f"{name} as values", "Make it a column, and pass its name.")
        self.formula, self.data, self._parts = formula, data, split(formula)
        self._frame, env = Frame(data._meta), environment(eval_env)
        left, factors = Factor(self._parts.outcome, self._frame, env), self._parts.factors(self._frame, env)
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

    def _clusters(self, options: Options) -> list[Term]:
        if options.kind not in ("nonrobust", "robust", "HC0", "HC1", "cluster"):
            raise _refuse(f"cov_type={options.kind!r}")
        if options.get("scores") == "numerical":
            raise _refuse("scores='numerical'")
        groups = options.get("groups", [])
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

    @staticmethod
    def _ways(blocks: Blocks, spec: Specification, clusters: Sequence[Term], sizes: dict[Term, int]) -> list[Way]:
        ways = []
        for term in clusters:
            effect = absorbed_as(term, spec)
            way = Way(term.name, sizes[term] if effect is None else len(spec.levels[effect]), effect)
            gaps = blocks.total(lambda block, way: int((way.source_codes(block)[block.rows] < 0).sum()), way)
            if gaps:
                raise DataError(f"The cluster label {term.name!r} is missing in {counted(gaps, 'row')}. Fill them in.")
            ways.append(way)
        return ways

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
        """
        if unknown.pop("expectile", None) is not None:
            raise _refuse("expectile")
        check_keywords(unknown, self.fit)
        run = Run(maxiter, tol, disp, FitControl() if control is None else control)
        options = parse_options(cov_type, cov_kwds, self._parts.clusters)
        clusters, recipe = self._clusters(options), copy.deepcopy(self._recipe)
        recipe.clusters = [
            term for term in clusters if not any(set(term.parts) == set(e.parts) for e in recipe.effects)
        ]
        say = (lambda text: print(text, flush=True)) if disp else str
        model, spec = object.__new__(PoissonHDFE), recipe.spec
        model.__dict__.update(self._model.__dict__)
        with _client() as client:
            say(f"Reading and shuffling {counted(self.data.npartitions, 'partition')}")
            blocks, sizes, counts = load(client, self._columns(), recipe, self._parts, *self._design)
            if "offset" in spec.extras:
                check_offset(np.max(blocks.ask(_offset_range), axis=0).sum(), f"offset {spec.extras['offset']!r}")
            say(f"Checking {counted(counts[0], 'row')} for separation, singletons and collinearity")
            sample, design = prepare(blocks, spec, model._loss, model.separation, model.drop_singletons, run.control)
            sample.dropped = {REASONS[k]: int(counts[k]) for k in (1, 2) if counts[k]} | sample.dropped
            sample.constant, sample.why = spec.names.index("Intercept") if "Intercept" in spec.names else None, _WHY
            model._sample, model._extras = sample, {}
            model._derive()
            sample.announce()
            model._refuse_collinear(run.control)
            ways = self._ways(blocks, spec, clusters, dict(zip(recipe.clusters, sizes)))
            sandwich = Sandwich(options.without_variables(), sample.counts(), ways)
            start = model._start(start_params, run.control)
            fit = estimate(design, model._loss, model.demeaning, run, Newton.run, not model._proved, *start)
            say("Computing the covariance, the effects and the marginal effects")
            results = DistributedResults(model, fit, design, sandwich, use_t)
            if set(sample.selection.kept) - {sample.constant}:
                margins = results.get_margeff()
                results._kept["margins"] = margins.names, margins.margeff, margins.margeff_cov
            results._drop_rows(_WHY)
        results._data = self.data
        return HDFEResultsWrapper(results)


poisson = DistributedPoisson
