"""Average effects on the treated, with delta-method errors that include the absorbed effects."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse
from statsmodels.stats.contrast import ContrastResults

from .._estimation.estimate import warn_capped
from .._estimation.record import Fit
from .._estimation.sample import listed
from .._inference.inference import Estimates, Inference
from .._inference.influence import ClusterVariance
from .._inference.meat import repair
from .._kernels.vectors import reciprocal
from .._post.delta import Question, Target, averages
from .._post.margins import Margins
from .._post.points import Points
from .._post.render import Summary, brief, coefficient_table, two_column_table
from .._post.tidy import tidy_frame
from .._results.unsupported import unsupported
from .._solver.regressors import Regressors
from .._typing import Array
from ..exceptions import CovarianceWarning, HDFEError, warn
from ._cells import By, Cells
from ._sample import differs_within

if TYPE_CHECKING:
    from ._results import ETWFEResults

Scale: TypeAlias = Literal["response", "link"]

# A correlation matrix whose least eigenvalue is below this is singular, given the accuracy of the errors.
_SINGULAR = 1e-9


class NoUntreatedMean(HDFEError):
    """The effects are not defined on the response scale."""


@dataclass(frozen=True, eq=False)
class Averages:
    """The average effect in each group of cells, the covariance of these, and the observations in each group.

    ``in_one_cluster`` marks the groups whose clustered errors cannot see their own shocks.
    """

    values: Array
    covariance: Array
    nobs: Array
    in_one_cluster: Array

    def to_plain(self) -> dict[str, Any]:
        """The attributes under their own names, for a saved file."""
        return dict(vars(self))

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any]) -> Averages:
        """The inverse of :meth:`to_plain`."""
        return cls(plain["values"], plain["covariance"], plain["nobs"], plain["in_one_cluster"])


@dataclass(frozen=True)
class _GroupEffects(Target):
    """The rows' effects within each group, scaled so that their weighted mean over all rows is the group's own mean.

    A row's effect is h(η) - h(η - τ), where τ is the sum of its treatment terms z'b, and h is the inverse link or the
    identity. Its derivative in η is h'(η) - h'(η - τ), and its direct derivative in b is h'(η - τ) z.
    """

    #: Each row's group, or -1, and what scales each group.
    group: Array
    factors: Array
    #: Rows by treatment terms, which are the last regressors.
    treatment: sparse.csr_array
    scale: Scale

    def __len__(self) -> int:
        return len(self.factors)

    def _on_scale(self, eta: Array) -> tuple[Array, Array]:
        """h and h'."""
        if self.scale == "link":
            return eta, np.ones(len(eta))
        return self.loss.mean(eta), self.loss.mean_derivatives(eta)[0]

    def sums(self, points: Points, weights: Array, each: Callable[[Array], None]) -> tuple[Array, Array]:
        # Every row is in at most one group, so one pass gives all the sums.
        inside = np.flatnonzero(self.group[points.rows] >= 0)
        rows, first = points.rows[inside], len(self.slopes) - self.treatment.shape[1]
        group, z, eta = self.group[rows], self.treatment[rows], points.eta[inside]
        treated, rate = self._on_scale(eta)
        untreated, untreated_rate = self._on_scale(eta - z @ self.slopes[first:])
        shares = weights[inside] * self.factors[group]

        def by_group(values: Array, columns: Array, width: int) -> sparse.csr_array:
            return sparse.csr_array((shares * values, (group, columns)), (len(self), width))

        derivatives = by_group(rate - untreated_rate, inside, len(weights))
        for k in range(len(self)):
            each(derivatives[[k]].toarray()[0])
        gradient = np.zeros((len(self), len(self.slopes)))
        gradient[:, first:] = (by_group(untreated_rate, np.arange(len(rows)), len(rows)) @ z).toarray()
        return np.bincount(group, shares * (treated - untreated), len(self)), gradient


def _compressed(x: Regressors) -> sparse.csr_array:
    """Regressors as one sparse matrix, however each is stored."""
    if x.is_sparse.all():
        return x.sparse
    stacked = sparse.hstack([*(sparse.csr_array(column[:, None]) for column in x.dense), x.sparse], "csr")
    return sparse.csr_array(stacked)[:, x.places + len(x.dense) * x.is_sparse]


def _check_untreated_means(fit: Fit, tau: Array) -> None:
    """Raise if a power link has no mean at a treated row's untreated predictor, which no data has kept in range."""
    power = getattr(fit.estimator.family.link, "power", 1)
    if power != 1 and (fit.eta <= tau).any():
        raise NoUntreatedMean(
            "With this link some treated rows have no mean without the treatment, because their linear predictor would "
            "be negative. Use scale='link', or the log link."
        )


def _apart(fit: Fit, cells: Cells, group: Array, count: int) -> Array:
    """Groups by slopes: the cells and interactions that are zero on all rows of a group.

    If the jackknife cannot estimate one of those without some cluster, the group's effect is defined all the same.
    """
    kept, inside = np.array(fit.sample.selection.kept), np.flatnonzero(group >= 0)
    members = sparse.csr_array((np.ones(len(inside)), (group[inside], inside)), (count, len(group)))
    apart, own = np.zeros((count, len(kept)), bool), kept >= cells.first
    apart[:, own] = (members @ abs(_compressed(fit.sample.rows.source.x.select(kept[own])))).toarray() == 0
    return apart


def _in_one_cluster(inference: Inference, group: Array, count: int) -> Array:
    """Whether all rows of each group share a cluster. The cells fit them, so that cluster's score is zero."""
    alone, inside = np.zeros(count, bool), np.flatnonzero(group >= 0)
    for way in inference.request.ways if inference.request.options.name == "cluster" else ():
        differs = differs_within(group[inside], np.asarray(way.codes)[inside])
        alone |= np.bincount(group[inside], differs, count) == 0
    return alone


def average_effects(fit: Fit, inference: Inference, cells: Cells, by: By, scale: Scale) -> Averages:
    """The weighted mean of the rows' effects in each group, and the covariance of these means."""
    source, (index, group_of_cell) = fit.sample.rows.source, cells.groups(by)
    group = np.append(group_of_cell, -1)[cells.of_rows(source.x)]
    treatment = _compressed(source.x.select(np.array(cells.treatment)))
    if scale == "response":
        _check_untreated_means(fit, treatment @ fit.slopes[cells.treatment.start :])
    mass, nobs = (np.bincount(group + 1, own, len(index) + 1) for own in (source.weights, source.freq))
    target = _GroupEffects(Question({}), fit.loss, fit.slopes, False, group, mass.sum() / mass[1:], treatment, scale)
    variance = inference.variance(fit)
    if isinstance(variance, ClusterVariance) and np.isnan(inference.covariance).any():
        variance = replace(variance, apart=_apart(fit, cells, group, len(index)))
    # Repairing an indefinite matrix would make an effect's error depend on which other effects are in the table.
    values, covariance, converged = averages(variance, target, fit.sample.selection.kept, repaired=False)
    if not converged:
        warn_capped(fit.estimator.demeaning)
    if (np.diag(covariance) < 0).any():
        covariance = repair(covariance, remedy=inference.request.INDEFINITE_REMEDY)
    return Averages(values, covariance, nobs[1:].astype(np.int64), _in_one_cluster(inference, group, len(index)))


def joint_test(values: Array, covariance: Array, df: float | None) -> ContrastResults:
    """Wald's test that the values are zero: chi-squared, or F if there are degrees of freedom."""
    if np.isnan(covariance).any():
        raise HDFEError("An effect to be tested has no standard error, because it rests on one cluster.")
    unit = reciprocal(np.sqrt(np.diag(covariance)))
    correlation, z = covariance * unit * unit[:, None], values * unit
    if not np.linalg.eigvalsh(correlation)[0] > _SINGULAR:
        raise HDFEError(
            f"The covariance of the {len(z)} effects is not positive definite, so they have no joint test. Use "
            "by='event', more clusters, or fewer ways of clustering."
        )
    statistic = float(z @ np.linalg.solve(correlation, z))
    if df is None:
        return ContrastResults(statistic=statistic, distribution="chi2", df_denom=len(z), dist_args=(len(z),))
    return ContrastResults(F=statistic / len(z), df_num=len(z), df_denom=df)


def row_names(cells: Cells, by: By) -> list[str]:
    """What tables call the groups: "ATT", or names such as "event::2"."""
    if by == "cell":
        return cells.terms[f"{cells.timeline.cohort}:{cells.timeline.time}"]
    index = cells.groups(by)[0]
    return ["ATT"] if by == "overall" else [f"{index.name}::{label}" for label in index.astype(str)]


class TreatmentEffects(Margins):
    """Average effects on the treated in the form of marginal effects, which ``summary_col`` takes as a column.

    Tests and intervals use t if the results do.

    Attributes
    ----------
    margeff, margeff_se, margeff_cov, tvalues, pvalues : ndarray
        The effects, their standard errors, covariance, test statistics and p-values.
    names : list of str
        ``"ATT"``, or names such as ``"event::2"``.
    results : ETWFEResults
        The fit.

    Examples
    --------
    >>> import statsmodels_hdfe as hdfe
    >>> from statsmodels_hdfe.did import etwfe
    >>> results = etwfe("y ~ x | unit + year | state", hdfe.datasets.staggered(), "cohort", "year").fit()
    >>> effects = results.treatment_effects("cohort", "link")
    >>> effects.names, effects.margeff_cov.shape
    (['cohort::2004', 'cohort::2007', 'cohort::2010'], (3, 3))
    """

    results: ETWFEResults

    @classmethod
    def of(cls, results: ETWFEResults, found: Averages, by: By, scale: Scale) -> TreatmentEffects:
        """These averages of these results, with a warning of those whose errors are too small."""
        names = row_names(results.model.cells, by)
        if found.in_one_cluster.any():
            warn(
                f"The standard error of {listed(np.array(names)[found.in_one_cluster].tolist())} is unreliable: the "
                "rows averaged lie in one cluster, so it lacks that cluster's own shocks.",
                CovarianceWarning,
            )
        record = Estimates(list(names), found.values.copy(), found.covariance.copy())
        return cls(results, {"method": f"ATT ({scale})", "at": by, "sample": "used", "scale": scale}, record)

    def __repr__(self) -> str:
        by, scale = self.margeff_options["at"], self.margeff_options["scale"]
        title = f"Effects on {self.results.model.endog_names} of the treated: by={by!r}, scale={scale!r}"
        return brief(title, {"att": self.margeff, "std err": self.margeff_se, "p": self.pvalues}, self.names)

    get_margeff = unsupported("get_margeff", "Call results.treatment_effects again.")

    def tidy(self, alpha: float = 0.05, eform: bool = False) -> pd.DataFrame:
        """The effects in the frame of :meth:`HDFEResults.tidy`. ``eform`` gives exp(effect) on the link scale.

        Examples
        --------
        >>> import statsmodels_hdfe as hdfe
        >>> from statsmodels_hdfe.did import etwfe
        >>> results = etwfe("y ~ x | unit + year | state", hdfe.datasets.staggered(), "cohort", "year").fit()
        >>> results.treatment_effects(scale="link").tidy(eform=True).estimate.round(2).to_dict()
        {'ATT': 1.43}
        """
        if eform and self.margeff_options["scale"] != "link":
            raise HDFEError("eform needs scale='link': an effect on the response is no logarithm.")
        return tidy_frame(self.names, self.margeff, self.margeff_se, self.results.test_df, alpha, eform)

    @property
    def pvalues(self) -> Array:
        """The two-sided p-values."""
        return self.tidy().p_value.to_numpy()

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Lower and upper limits at the level ``1 - alpha``, a row for each effect.

        Examples
        --------
        >>> import statsmodels_hdfe as hdfe
        >>> from statsmodels_hdfe.did import etwfe
        >>> results = etwfe("y ~ x | unit + year | state", hdfe.datasets.staggered(), "cohort", "year").fit()
        >>> results.treatment_effects(scale="link").conf_int().round(2).tolist()
        [[0.31, 0.4]]
        """
        return self.tidy(alpha)[["conf_low", "conf_high"]].to_numpy()

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The effects with their tests and intervals, under statsmodels' column names.

        Examples
        --------
        >>> import statsmodels_hdfe as hdfe
        >>> from statsmodels_hdfe.did import etwfe
        >>> results = etwfe("y ~ x | unit + year | state", hdfe.datasets.staggered(), "cohort", "year").fit()
        >>> results.treatment_effects().summary_frame().columns.tolist()
        ['ATT', 'Std. Err.', 'z', 'Pr(>|z|)', 'Conf. Int. Low', 'Cont. Int. Hi.']
        """
        test = "t" if self.results.use_t else "z"
        columns = ["ATT", "Std. Err.", test, f"Pr(>|{test}|)", "Conf. Int. Low", "Cont. Int. Hi."]
        return self.tidy(alpha).set_axis(columns, axis=1).rename_axis(None)

    def summary(self, alpha: float = 0.05) -> Summary:
        """The effects as a table, with intervals at the level ``1 - alpha``.

        Examples
        --------
        >>> import statsmodels_hdfe as hdfe
        >>> from statsmodels_hdfe.did import etwfe
        >>> results = etwfe("y ~ x | unit + year | state", hdfe.datasets.staggered(), "cohort", "year").fit()
        >>> print(results.treatment_effects().summary().tables[0].title)
        Average Effects on the Treated
        """
        results, frame = self.results, self.summary_frame(alpha)
        left = [("Dep. Variable:", results.model.endog_names), ("Scale:", self.margeff_options["scale"])]
        right = [("Covariance Type:", results.cov_type), ("Controls:", results.model.control)]
        top = two_column_table(left, right, "Average Effects on the Treated")
        return Summary([top, coefficient_table(frame, "att", frame.columns[2], alpha)])
