"""The variance of predictions, with the uncertainty of the effects."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from .._inference.variance import Variance, dense_root
from .._kernels.plain import reciprocal
from .._solver.regressors import as_dense
from .._solver.source import Source, orthonormal
from .._typing import Array
from ..exceptions import CovarianceWarning, counted, warn
from .new_rows import NewRows


def _columns(codes: Array, size: int, basis: Array | None) -> Any:
    """An effect's columns as a sparse matrix, laid out as in the solver."""
    basis = np.ones((1, len(codes))) if basis is None else basis
    rows = np.arange(len(codes))
    return sparse.hstack([sparse.csr_array((b, (rows, codes)), (len(codes), size)) for b in basis], format="csr")


def variances(variance: Variance, source: Source, kept: Sequence[int], rows: NewRows | None, combine: Any) -> Array:
    """The variances of ``combine`` times the linear predictors of ``rows``, or of the sample's, effects included."""
    solution, layout, count = variance.solution, variance.solution.blocks.layout, len(source.y)
    root = dense_root(solution, "get_prediction", "Ask for fewer rows, or use predict.", combine.shape[0])
    weights = solution.blocks.collect(lambda block: block.kernels.weights)
    demeaned, x = solution.blocks.collect(solution.demeaned), np.array([source.x[j] for j in kept]).reshape(-1, count)
    empty = sparse.csr_array((count, 0)), sparse.csr_array((combine.shape[1], 0))
    lead, others = empty, [empty]
    for index, effect in enumerate(source.effects):
        basis, codes = effect.basis, effect.codes if rows is None else np.maximum(rows.codes[index], 0)
        own: Any = (
            basis
            if rows is None or effect.transform is None
            else np.einsum("nij,in->jn", effect.transform[codes], rows.columns[index])
        )
        if index == layout.lead and basis is not None:
            basis, transform, _ = orthonormal(effect.codes, effect.size, list(basis), weights)
            own = np.einsum("nij,in->jn", transform[codes], own)
        pair = _columns(effect.codes, effect.size, basis), _columns(codes, effect.size, own)
        lead, others = (pair, others) if index == layout.lead else (lead, [*others, pair])
    design, new_design = (sparse.hstack(side, format="csr") for side in zip(*others))
    inverse = reciprocal(lead[0].power(2).T @ weights)[:, None]
    cells = lead[0].T @ (sparse.diags_array(weights) @ design)
    new_x = x if rows is None else np.array([as_dense(rows.x[j]) for j in kept]).reshape(len(kept), combine.shape[1])
    out, chunk = np.empty(combine.shape[0]), int(np.clip(2**24 // count, 1, 64))
    for start in range(0, len(out), chunk):
        part = combine[start : start + chunk]
        at_lead = (part @ lead[1]).toarray().T * inverse
        coef = root.T @ (root @ ((part @ new_design).toarray().T - cells.T @ at_lead))
        effects = lead[0] @ (at_lead - inverse * (cells @ coef)) + design @ coef
        gradient = solution.transform @ ((part @ new_x.T).T - (x * weights) @ effects)
        loadings = effects.T + gradient.T @ solution.bread @ demeaned
        out[start : start + chunk] = np.diag(variance.of(lambda block, v=loadings: v[:, block.rows]))  # type: ignore[misc]
    if (out < 0).any():
        warn(f"The variance is negative, and so NaN, for {counted((out < 0).sum(), 'prediction')}.", CovarianceWarning)
    return np.where(out < 0, np.nan, out)
