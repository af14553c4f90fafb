"""Tests of the slopes that statsmodels' own get wrong for regressors of very different scale, or need a design for."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import patsy
from scipy import stats
from statsmodels.stats.contrast import MultiCompResult, WaldTestResults, t_test_multi

from .._kernels.plain import reciprocal
from .._typing import Array
from ..exceptions import HDFEError


class Hypotheses:
    """Wald tests."""

    _model: Any
    params: Array
    bse: Array
    use_t: bool
    df_resid: float
    cov_params_default: Array

    @property
    def tvalues(self) -> Array:
        """Each slope over its standard error; NaN where a repaired covariance left that zero."""
        return self.params / np.where(self.bse > 0, self.bse, np.nan)

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Lower and upper limits at the level ``1 - alpha``, a row for each slope."""
        return np.reshape(super().conf_int(alpha), (-1, 2))  # type: ignore[misc]

    def wald_test(self, r_matrix: Any, cov_p: Any = None, invcov: Any = None, *args: Any, **kwargs: Any) -> Any:
        """statsmodels' Wald test of linear constraints, whatever the scale of the regressors."""
        if invcov is None:
            constraint = patsy.DesignInfo([str(name) for name in self._model.exog_names]).linear_constraint(r_matrix)
            matrix = constraint.coefs
            covariance = self.cov_params_default if cov_p is None else np.asarray(cov_p)
            errors = np.sqrt(np.abs(np.einsum("ij,jk,ik->i", matrix, covariance, matrix)))[:, None]
            scale = np.where(errors > 0, reciprocal(errors), 1.0)
            r_matrix = (matrix * scale, constraint.constants * scale)
        if len(args) < 3:
            kwargs.setdefault("scalar", True)
        return super().wald_test(r_matrix, cov_p, invcov, *args, **kwargs)  # type: ignore[misc]

    @property
    def wald_df(self) -> int:
        """The number of slopes, without a constant."""
        return len(self.params) - (self._model.data.const_idx is not None)

    @property
    def wald_statistic(self) -> float:
        """The Wald test that these slopes are zero: chi-squared, or F with ``use_t``. NaN if it is singular."""
        tested = np.arange(len(self.params)) != self._model.data.const_idx
        scale = reciprocal(self.bse[tested])
        correlation = self.cov_params_default[np.ix_(tested, tested)] * scale * scale[:, None]
        if not tested.any() or not np.linalg.eigvalsh(correlation)[0] > 1e-13:
            return np.nan
        z = self.params[tested] * scale
        return float(z @ np.linalg.solve(correlation, z)) / (self.wald_df if self.use_t else 1)

    @property
    def wald_pvalue(self) -> float:
        """The p-value of :attr:`wald_statistic`."""
        if self.use_t:
            return float(
                stats.f.sf(self.wald_statistic, self.wald_df, getattr(self, "df_resid_inference", self.df_resid))
            )
        return float(stats.chi2.sf(self.wald_statistic, self.wald_df))

    def _terms(self) -> dict[str, Array]:
        """For each term that has estimated slopes, the matrix that picks them."""
        sample = self._model._sample
        encoder, picks = sample.spec.encoder, np.eye(len(sample.spec.names))[:, sample.selection.kept]
        spans = encoder.spans if encoder else {str(name): [j] for j, name in enumerate(sample.spec.names)}
        matrices = {term: picks[[j for j in span if j in sample.selection.kept]] for term, span in spans.items()}
        return {term: matrix for term, matrix in matrices.items() if len(matrix)}

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """A Wald test for each term's estimated slopes, with the arguments and results of statsmodels'."""
        terms = self._terms()
        tests = [(name, matrix) for name, matrix in terms.items() if len(matrix) > skip_single]
        for text in combine_terms or ():
            if not any(text in name for name in terms):
                raise HDFEError(f"combine_terms names {text!r}, which is in none of {list(terms)}.")
            tests.append((text, np.vstack([matrix for name, matrix in terms.items() if text in name])))
        tests += extra_constraints or ()
        found = [self.wald_test(constraint, scalar=scalar) for _, constraint in tests]
        rows = [
            [t.statistic, t.pvalue, *([int(t.df_num), t.df_denom] if self.use_t else [int(t.df_denom)])] for t in found
        ]
        columns = ["statistic", "pvalue", "df_constraint", *["df_denom"] * self.use_t]
        table = pd.DataFrame(rows, [name for name, _ in tests], columns)
        return WaldTestResults(None, "F" if self.use_t else "chi2", None, table=table)

    def t_test_pairwise(
        self, term_name: str, method: Any = "hs", alpha: float = 0.05, factor_labels: Sequence[str] | None = None
    ) -> MultiCompResult:
        """Compare all pairs of a categorical term's levels, with the arguments and results of statsmodels'."""
        encoder = self._model._sample.spec.encoder
        if encoder is None:
            raise HDFEError("t_test_pairwise needs a model made by from_formula. Use t_test.")
        levels, coding = encoder.coding(term_name)
        picks, labels = self._terms().get(term_name, ()), list(levels if factor_labels is None else factor_labels)
        if len(picks) != coding.shape[1]:
            raise HDFEError(
                f"Some columns of {term_name!r} were omitted, so not all pairs can be compared. Use t_test."
            )
        if len(labels) != len(levels):
            raise HDFEError(f"factor_labels must have {len(levels)} labels; got {len(labels)}.")
        pairs = list(itertools.combinations(range(len(levels)), 2))
        contrasts = np.array([coding[b] - coding[a] for a, b in pairs]) @ picks
        names = [f"{labels[b]}-{labels[a]}" for a, b in pairs]
        frame = t_test_multi(self, contrasts, method=method, alpha=alpha, contrast_names=names)
        return MultiCompResult(
            result_frame=frame, contrasts=contrasts, term=term_name, contrast_labels=names, term_encoding_matrix=coding
        )
