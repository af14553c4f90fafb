"""The results' Wald tests: those that statsmodels gets wrong for regressors of unlike scale, or needs a design for."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd
import patsy
from numpy.typing import ArrayLike
from scipy import stats
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.genmod.generalized_linear_model import GLMResults
from statsmodels.stats.contrast import ContrastResults, MultiCompResult, WaldTestResults, t_test_multi

from .._arguments import Name, Table
from .._data.specification import Specification
from .._kernels.vectors import reciprocal
from .._typing import Array
from ..exceptions import HDFEError

if TYPE_CHECKING:
    from .results import HDFEResults

#: Linear constraints R b = q: as text, as R, or as the pair (R, q).
Constraints: TypeAlias = str | Sequence[str] | ArrayLike | tuple[ArrayLike, ArrayLike]

# A correlation matrix whose least eigenvalue is below this is singular to rounding error.
_SINGULAR = 1e-13


def cov_params(
    self: HDFEResults,
    r_matrix: ArrayLike | None = None,
    column: ArrayLike | None = None,
    scale: float | None = None,
    cov_p: ArrayLike | None = None,
    other: ArrayLike | None = None,
) -> Table:
    """The covariance of the slopes, or of their combinations ``r_matrix``, with the arguments of statsmodels'.

    A slope whose error is NaN, as the jackknife can leave it, makes NaN of only the combinations that involve it.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import statsmodels_hdfe.formula.api as smh
    >>> data = sm.datasets.grunfeld.load_pandas().data
    >>> results = smh.poisson("invest ~ np.log(value) | firm + year", data).fit()
    >>> results.cov_params().round(4).values.tolist()
    [[0.0108]]
    """
    lost = np.isnan(np.diag(self.cov_params_default))
    if r_matrix is None or cov_p is not None or not lost.any():
        return GLMResults.cov_params(self, r_matrix, column, scale, cov_p, other)
    known = GLMResults.cov_params(self, r_matrix, column, scale, np.nan_to_num(self.cov_params_default), other)
    left, right = (np.abs(np.asarray(matrix)) @ lost > 0 for matrix in (r_matrix, r_matrix if other is None else other))
    return np.where(np.logical_or.outer(left, right), np.nan, known)


def wald_test(
    self: HDFEResults,
    r_matrix: Constraints,
    cov_p: ArrayLike | None = None,
    invcov: ArrayLike | None = None,
    *args: Any,
    **kwargs: Any,
) -> ContrastResults:
    """statsmodels' Wald test of linear constraints, whatever the scale of the regressors.

    The statistic is (Rb - q)' (R V R')⁻¹ (Rb - q). Each constraint is first divided by its standard error, so that
    statsmodels' pseudo-inverse does not take a small one for zero.

    References
    ----------
    * Wooldridge, J. M. (2010). Econometric Analysis of Cross Section and Panel Data, 2nd edition. MIT Press.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import statsmodels_hdfe.formula.api as smh
    >>> data = sm.datasets.grunfeld.load_pandas().data
    >>> results = smh.poisson("invest ~ np.log(value) | firm + year", data).fit()
    >>> test = results.wald_test("np.log(value) = 0.5")
    >>> print(f"{test.pvalue:.3f}")
    0.450
    """
    if invcov is None:
        constraint = patsy.DesignInfo([str(name) for name in self.model.exog_names]).linear_constraint(r_matrix)
        matrix = constraint.coefs
        covariance = self.cov_params_default if cov_p is None else np.asarray(cov_p)
        lost = np.isnan(np.diag(covariance))
        if matrix[:, lost].any():
            raise HDFEError("The constraints involve a slope whose standard error is NaN. Test the others alone.")
        errors = np.sqrt(np.abs((matrix @ np.nan_to_num(covariance) * matrix).sum(axis=1)))[:, None]
        scale = np.where(errors > 0, reciprocal(errors), 1.0)
        r_matrix = (matrix * scale, constraint.constants * scale)
    if len(args) < 3:  # The third is statsmodels' ``scalar``.
        kwargs.setdefault("scalar", True)
    return GLMResults.wald_test(self, r_matrix, cov_p, invcov, *args, **kwargs)


def joint_statistic(self: HDFEResults) -> float:
    """b' V⁻¹ b for all slopes but a constant, over their number if tests use F. NaN if V is singular."""
    tested = np.arange(len(self.params)) != self.record.sample.constant_slope
    scale = reciprocal(self.bse[tested])
    correlation = self.cov_params_default[np.ix_(tested, tested)] * scale * scale[:, None]
    if not tested.any() or np.isnan(correlation).any() or not np.linalg.eigvalsh(correlation)[0] > _SINGULAR:
        return np.nan
    z = self.params[tested] * scale
    return float(z @ np.linalg.solve(correlation, z)) / (self.wald_df if self.use_t else 1)


def joint_pvalue(results: HDFEResults, statistic: float) -> float:
    """The p-value of the results' Wald statistic."""
    if results.use_t:
        return float(stats.f.sf(statistic, results.wald_df, getattr(results, "df_resid_inference", results.df_resid)))
    return float(stats.chi2.sf(statistic, results.wald_df))


def term_matrices(spec: Specification, names: Sequence[Name]) -> dict[str, Array]:
    """For each term with parameters among ``names``, the matrix that picks them. Any other is a term of its own."""
    places, spans = {name: place for place, name in enumerate(names)}, spec.encoder.spans if spec.encoder else {}
    chosen = {
        term: [places.pop(spec.names[j]) for j in span if spec.names[j] in places] for term, span in spans.items()
    }
    chosen |= {str(name): [place] for name, place in places.items()}
    identity = np.eye(len(names))
    return {term: identity[own] for term, own in chosen.items() if own}


def wald_test_terms(
    self: HDFEResults,
    skip_single: bool = False,
    extra_constraints: Sequence[tuple[str, Constraints]] | None = None,
    combine_terms: Sequence[str] | None = None,
    scalar: bool = True,
) -> WaldTestResults:
    """A Wald test for each term's estimated slopes, with the arguments and results of statsmodels'.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import statsmodels_hdfe.formula.api as smh
    >>> data = sm.datasets.grunfeld.load_pandas().data
    >>> data["era"] = (data.year - 1935) // 7
    >>> results = smh.poisson("invest ~ np.log(value) + C(era) | firm", data).fit()
    >>> results.wald_test_terms().table.df_constraint.to_dict()
    {'C(era)': 2, 'np.log(value)': 1}
    """
    terms = term_matrices(self.record.sample.spec, self.record.sample.names)
    return term_tests(self, terms, skip_single, extra_constraints, combine_terms, scalar)


def term_tests(
    results: LikelihoodModelResults,
    terms: Mapping[str, Array],
    skip_single: bool,
    extra_constraints: Sequence[tuple[str, Constraints]] | None,
    combine_terms: Sequence[str] | None,
    scalar: bool,
) -> WaldTestResults:
    """The table of ``wald_test_terms``, given the matrix that picks each term's parameters."""
    tests: list[tuple[str, Constraints]] = [(name, rows) for name, rows in terms.items() if len(rows) > skip_single]
    for text in combine_terms or ():
        if not any(text in name for name in terms):
            raise HDFEError(f"combine_terms names {text!r}, which is in none of {list(terms)}.")
        tests.append((text, np.vstack([matrix for name, matrix in terms.items() if text in name])))
    tests += extra_constraints or ()
    found = [results.wald_test(constraint, scalar=scalar) for _, constraint in tests]
    use_t = results.use_t
    rows = [[t.statistic, t.pvalue, *([int(t.df_num), t.df_denom] if use_t else [int(t.df_denom)])] for t in found]
    columns = ["statistic", "pvalue", "df_constraint", *["df_denom"] * use_t]
    table = pd.DataFrame(rows, [name for name, _ in tests], columns)
    return WaldTestResults(None, "F" if results.use_t else "chi2", None, table=table)


def t_test_pairwise(
    self: HDFEResults,
    term_name: str,
    method: str | Sequence[str] = "hs",
    alpha: float = 0.05,
    factor_labels: Sequence[str] | None = None,
) -> MultiCompResult:
    """Compare all pairs of a categorical term's levels, with the arguments and results of statsmodels'.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import statsmodels_hdfe.formula.api as smh
    >>> data = sm.datasets.grunfeld.load_pandas().data
    >>> data["era"] = (data.year - 1935) // 7
    >>> results = smh.poisson("invest ~ np.log(value) + C(era) | firm", data).fit()
    >>> results.t_test_pairwise("C(era)").result_frame.coef.round(2).to_dict()
    {'1.0-0.0': 0.32, '2.0-0.0': 0.6, '2.0-1.0': 0.28}
    """
    sample = self.record.sample
    return pairwise_tests(self, sample.spec, sample.names, term_name, method, alpha, factor_labels)


def pairwise_tests(
    results: LikelihoodModelResults,
    spec: Specification,
    parameters: Sequence[Name],
    term_name: str,
    method: str | Sequence[str],
    alpha: float,
    factor_labels: Sequence[str] | None,
) -> MultiCompResult:
    """The result of ``t_test_pairwise``, given the names of the parameters."""
    if spec.encoder is None:
        raise HDFEError("t_test_pairwise needs a model made by from_formula. Use t_test.")
    levels, coding = spec.encoder.coding(term_name)
    picks = term_matrices(spec, parameters).get(term_name, ())
    labels = list(levels if factor_labels is None else factor_labels)
    if len(picks) != coding.shape[1]:
        raise HDFEError(f"Some columns of {term_name!r} were omitted, so not all pairs can be compared. Use t_test.")
    if len(labels) != len(levels):
        raise HDFEError(f"factor_labels must have {len(levels)} labels; got {len(labels)}.")
    pairs = list(itertools.combinations(range(len(levels)), 2))
    contrasts = np.array([coding[b] - coding[a] for a, b in pairs]) @ picks
    names = [f"{labels[b]}-{labels[a]}" for a, b in pairs]
    frame = t_test_multi(results, contrasts, method=method, alpha=alpha, contrast_names=names)
    return MultiCompResult(
        result_frame=frame, contrasts=contrasts, term=term_name, contrast_labels=names, term_encoding_matrix=coding
    )
