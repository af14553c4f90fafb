"""The results of the wild cluster bootstrap."""

from __future__ import annotations

import textwrap
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, TypeAlias, cast

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .. import _progress
from .._arguments import FloatFormat, Groups, Name, Values
from .._estimation.record import Fit
from .._inference.bootstrap import NoRestrictedFit, Plan, WildTest, check_size
from .._inference.clusters import Way
from .._inference.influence import Clusters, only_way
from .._inference.lookup import Lookup
from .._inference.registry import restore_request
from .._saved import Saved
from .._typing import Array
from ..exceptions import CovarianceWarning, HDFEError, suggest, warn
from ..settings import check_flag, check_fraction
from .render import WIDTH, Summary, Table, formatter, two_column_table

if TYPE_CHECKING:
    from .._results.results import HDFEResults

Nulls: TypeAlias = float | Values | Mapping[Name, float]

# A clustered error below this share of the model-based one, at the residuals' own scale, is rounding error.
_NO_ERROR = 1e-7


@dataclass(frozen=True, eq=False)
class Bootstrapped:
    """The tests of some slopes.

    Attributes
    ----------
    plan, way, clusters
        How the weights are drawn, for which clusters, and how many those are.
    slopes, values : ndarray
        The slopes' positions, and their null values.
    errors, plain_errors : ndarray
        Their clustered errors, with and without the small-sample factor.
    pvalues : ndarray
        The bootstrap's p-values.
    limits : dict
        The intervals that have been computed, by ``alpha``.
    """

    plan: Plan
    way: Way
    clusters: int
    slopes: Array
    values: Array
    errors: Array
    plain_errors: Array
    pvalues: Array
    limits: dict[float, Array] = field(default_factory=dict)


def _positions(fit: Fit, names: Name | Sequence[Name] | None) -> Array:
    known = fit.sample.names
    # A tuple may be one name, of a column of a frame with several levels of headers.
    several = (
        isinstance(names, Iterable) and not isinstance(names, str) and not (isinstance(names, tuple) and names in known)
    )
    chosen = known if names is None else list(cast(Iterable[Name], names)) if several else [names]
    for name in chosen:
        if name in fit.sample.omitted:
            raise HDFEError(f"{name!r} was omitted as {fit.sample.omitted[name]}, so it cannot be tested.")
        if name not in known:
            raise HDFEError(f"{name!r} is not among the slopes.{suggest(name, known)}")
    if not chosen:
        raise HDFEError("There is no slope to test.")
    return np.array([known.index(name) for name in chosen])


def _null_values(value: Nulls, names: list[Name]) -> Array:
    problem = HDFEError(f"value must be a finite number, or one for each of {names}; got {value!r}.")
    if isinstance(value, Mapping | pd.Series):
        if not set(names) <= set(value.keys()) or isinstance(value, Mapping) and len(value) > len(set(names)):
            raise problem
        value = [value[name] for name in names]
    try:
        values = np.broadcast_to(np.asarray(value, float), len(names)).copy()
    except (TypeError, ValueError):
        raise problem from None
    if not np.isfinite(values).all():
        raise problem
    return values


def _way(results: HDFEResults, groups: Groups | None) -> Way:
    sample, request = results.record.sample, results.inference.request
    lookup = Lookup.of(sample)
    if groups is None and request.FORMULA_CLUSTERS and request.options.name != "dyadic":
        return only_way(request.ways, "The wild bootstrap")
    if groups is None and not sample.spec.clusters:
        raise HDFEError("wild_bootstrap needs groups, or results that are clustered.")
    return only_way(lookup.ways(list(sample.spec.clusters) if groups is None else groups), "The wild bootstrap")


def _attempt(compute: Callable[[float], float], argument: float, name: Name) -> float:
    try:
        with _progress.showing("Bootstrapping"):
            return compute(argument)
    except NoRestrictedFit:
        warn(
            f"The bootstrap of {name!r} is NaN, because the fit with that slope held fixed did not converge. "
            "Raise maxiter, or test a value nearer the estimate.",
            ConvergenceWarning,
        )
        return np.nan


def _plain_errors(fit: Fit, way: Way, slopes: Array) -> Array:
    """Clustered errors with no factor. Those that are zero but for rounding have no test, and so are NaN."""
    request, solution = restore_request("cluster", {"use_correction": False}, "ppmlhdfe", (way,), {}), fit.solution
    errors = np.sqrt(np.abs(np.diag(request.slopes(fit).matrix)))[slopes]
    scale = solution.score.total(lambda own: own @ own) / solution.weighted.total(lambda own: own.weights.sum())
    vanished = errors <= _NO_ERROR * np.sqrt(scale) * solution.model_errors()[slopes]
    for slope in slopes[vanished]:
        name = fit.sample.names[slope]
        warn(
            f"The bootstrap of {name!r} is NaN, because its rows lie in one cluster of {way.name!r}.", CovarianceWarning
        )
    return np.where(vanished, np.nan, errors)


def bootstrap(
    results: HDFEResults, names: Name | Sequence[Name] | None, value: Nulls, groups: Groups | None, plan: Plan
) -> Bootstrapped:
    """Check the arguments of ``wild_bootstrap``, and test each slope."""
    fit, options = results.record, results.inference.request.options
    way, slopes = _way(results, groups), _positions(fit, names)
    clusters, labels = Clusters.of(way), [fit.sample.names[slope] for slope in slopes]
    values = _null_values(value, labels)
    check_size(clusters)
    if not fit.converged:
        raise HDFEError("The fit did not converge, so there is no estimate to test.")
    if plan.weights == "rademacher" and 2.0 ** (1 - len(clusters)) > plan.alpha:
        warn(
            f"{way.name!r} has only {len(clusters)} clusters, whose signs are too few for a test at {plan.alpha:g}. "
            "Use weights='webb'.",
            CovarianceWarning,
        )
    plain, pvalues = _plain_errors(fit, way, slopes), np.full(len(slopes), np.nan)
    usual = restore_request("cluster", {}, options.small_sample, (way,), {}).slopes(fit).matrix
    for k in np.flatnonzero(~np.isnan(plain)):
        pvalues[k] = _attempt(WildTest(fit, clusters, plan, slopes[k], plain[k]).pvalue, values[k], labels[k])
    errors = np.where(np.isnan(plain), np.nan, np.sqrt(np.abs(np.diag(usual)))[slopes])
    return Bootstrapped(plan, way, len(clusters), slopes, values, errors, plain, pvalues)


class WildBootstrap(Saved):
    """The tests of :meth:`HDFEResults.wild_bootstrap`. Every vector is a Series, labelled by the slopes' names.

    Attributes
    ----------
    params : Series
        The estimates.
    value : Series
        The values that were tested.
    tvalues : Series
        The difference of those over the clustered error.
    pvalues : Series
        The share of draws whose statistic is as far from zero.
    reps : int
        The draws that were made, which are all patterns of signs if there are no more than were asked for.
    seed : int
        The seed that gives these draws again.
    results : HDFEResults
        What was tested.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import statsmodels_hdfe.formula.api as smh
    >>> data = sm.datasets.grunfeld.load_pandas().data
    >>> boot = smh.poisson("invest ~ np.log(value) | firm + year | firm", data).fit().wild_bootstrap()
    >>> boot.reps
    2048
    """

    def __init__(self, results: HDFEResults, record: Bootstrapped) -> None:
        self.results, self.record = results, record
        names = [results.record.sample.names[slope] for slope in record.slopes]
        self.params = pd.Series(results.record.params[record.slopes], names)
        self.value, self.pvalues = (
            pd.Series(record.values, names, copy=True),
            pd.Series(record.pvalues, names, copy=True),
        )
        self.tvalues = (self.params - self.value) / record.errors
        self.reps, self.seed = record.plan.count(record.clusters), record.plan.seed

    def conf_int(self, alpha: float | None = None) -> pd.DataFrame:
        """Lower and upper limits of the values that the test does not reject at ``alpha``, by default the bootstrap's.

        Each slope takes about twenty tests, which are made when they are first needed. A limit is infinite if no value
        within 20 standard errors is rejected.

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> import statsmodels_hdfe.formula.api as smh
        >>> data = sm.datasets.grunfeld.load_pandas().data
        >>> boot = smh.poisson("invest ~ np.log(value) | firm + year | firm", data).fit().wild_bootstrap()
        >>> boot.conf_int(0.1).round(2).values.tolist()
        [[-0.07, 1.06]]
        """
        record, fit = self.record, self.results.record
        level = record.plan.alpha if alpha is None else alpha
        check_fraction("alpha", level)
        if level not in record.limits:
            fit.sample.require_rows()
            clusters, limits = Clusters.of(record.way), np.full((len(record.slopes), 2), np.nan)
            for k in np.flatnonzero(~np.isnan(record.plain_errors)):
                test = WildTest(fit, clusters, record.plan, record.slopes[k], record.plain_errors[k])
                limits[k] = [_attempt(end, level, self.params.index[k]) for end in (test.lower, test.upper)]
            record.limits[level] = limits
        return pd.DataFrame(record.limits[level], self.params.index, copy=True)

    def summary(self, float_format: FloatFormat | None = None, show_ci: bool = True) -> Summary:
        """A table of the tests. Without ``show_ci`` it needs no intervals, and so no further fits.

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> import statsmodels_hdfe.formula.api as smh
        >>> data = sm.datasets.grunfeld.load_pandas().data
        >>> boot = smh.poisson("invest ~ np.log(value) | firm + year | firm", data).fit().wild_bootstrap()
        >>> "Wild Cluster Bootstrap" in str(boot.summary(show_ci=False))
        True
        """
        check_flag("show_ci", show_ci)
        record, plan = self.record, self.record.plan
        every = plan.enumerates(record.clusters)
        left = [
            ("Dep. Variable:", self.results.model.endog_names),
            ("Variant:", plan.variant),
            ("Weights:", plan.weights),
        ]
        right = [
            ("No. Clusters:", record.clusters),
            ("Draws:", self.reps),
            ("Seed:", "not used" if every else plan.seed),
        ]
        number, other, fixed = formatter(float_format), formatter(float_format, 3), "{:.3f}".format
        columns = {"coef": self.params.map(number), "null": self.value.map(number)}
        columns |= {"t": self.tvalues.map(fixed), "P>|t|": self.pvalues.map("{:.4f}".format)}
        if show_ci:
            limits = self.conf_int()
            columns |= {f"[{plan.alpha / 2:g}": limits[0].map(other), f"{1 - plan.alpha / 2:g}]": limits[1].map(other)}
        rows = [["", *columns], *([str(name), *row] for name, *row in zip(self.params.index, *columns.values()))]
        notes = [f"Clusters: {record.way.name}. The null is imposed."]
        if every:
            notes.append(f"All signs were enumerated, so p-values are multiples of 1/{self.reps // 2}.")
        lines = [line for note in notes for line in textwrap.wrap(note, WIDTH, break_long_words=False)]
        return Summary([two_column_table(left, right, "Wild Cluster Bootstrap"), Table(rows, True)], lines)
