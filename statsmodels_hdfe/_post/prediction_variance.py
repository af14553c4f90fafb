"""The variance of predictions, with the uncertainty of the effects."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from .._inference.scores import stored
from .._inference.variance import Gradient, Variance, dense_root
from .._kernels.vectors import reciprocal
from .._solver.loadings import values_of
from .._solver.regressors import Regressors
from .._solver.source import Source, orthonormal
from .._solver.working import Working
from .._typing import Array
from ..exceptions import CovarianceWarning, counted, warn
from .new_rows import NewRows

# Predictions are taken this many at a time, or fewer if their loadings would exceed the second number, 128 MB.
_CHUNK, _CHUNK_CELLS = 64, 2**24


def _columns(codes: Array, size: int, basis: Array | None) -> sparse.csr_array:
    """An effect's columns as a sparse matrix, laid out as in the solver."""
    basis = np.ones((1, len(codes))) if basis is None else basis
    rows = np.arange(len(codes))
    return sparse.hstack([sparse.csr_array((b, (rows, codes)), (len(codes), size)) for b in basis], format="csr")


def _times_each(x: Working, values: Array) -> Array:
    return np.array([x.transposed_times(own) for own in values])


def variances(
    variance: Variance, source: Source, kept: Sequence[int], rows: NewRows | None, combine: sparse.csr_array
) -> Array:
    """The variances of ``combine`` times the linear predictors of ``rows``, or of the sample's, effects included.

    A prediction a'γ moves by row i's score times aᵢ'(A'WA)⁻¹a, where A holds all columns. That is its loading on the
    effects alone, plus one on the demeaned regressors for what the effects leave of its regressors.
    """
    solution, layout, count = variance.solution, variance.solution.blocks.layout, len(source.y)
    root = dense_root(solution, "get_prediction", "Ask for fewer rows, or use predict.", combine.shape[0])
    blocks, information, x = solution.blocks, solution.information, source.x.select(kept)
    weights = blocks.assemble(solution.weighted.map(lambda weighted: weighted.weights))
    empty = sparse.csr_array((count, 0)), sparse.csr_array((combine.shape[1], 0))
    lead, others = empty, [empty]
    for index, effect in enumerate(source.effects):
        basis, codes = effect.basis, effect.codes if rows is None else np.maximum(rows.codes[index], 0)
        own = (
            basis
            if rows is None or effect.transform is None
            else np.einsum("nij,in->jn", effect.transform[codes], rows.columns[index])
        )
        if index == layout.lead and basis is not None:
            basis, transform, _ = orthonormal(effect.codes, effect.size, list(basis), weights)
            own = np.einsum("nij,in->jn", transform[codes], np.asarray(own))
        pair = _columns(effect.codes, effect.size, basis), _columns(codes, effect.size, own)
        lead, others = (pair, others) if index == layout.lead else (lead, [*others, pair])
    design, new_design = (sparse.hstack(side, format="csr") for side in zip(*others))
    inverse = reciprocal(lead[0].power(2).T @ weights)[:, None]
    cells = lead[0].T @ (sparse.diags_array(weights) @ design)
    new_x = x if rows is None else Regressors.of([rows.x[j] for j in kept], combine.shape[1], compress=False)
    out, chunk = np.empty(combine.shape[0]), int(np.clip(_CHUNK_CELLS // count, 1, _CHUNK))
    for start in range(0, len(out), chunk):
        part = combine[start : start + chunk]
        at_lead = (part @ lead[1]).toarray().T * inverse
        coef = root.T @ (root @ ((part @ new_design).toarray().T - cells.T @ at_lead))
        effects = lead[0] @ (at_lead - inverse * (cells @ coef)) + design @ coef
        gradient = information.transform @ (new_x.mixed(part).T - x.transposed_times(weights[:, None] * effects))
        moves = solution.loadings(information.demeaned.mixed(gradient.T @ information.bread))
        loadings = effects.T + blocks.assemble(moves.map(values_of))
        derivatives = None
        if variance.instruments is not None:  # Then the rows are the sample's.
            on_instruments = variance.instruments.total(_times_each, blocks.distribute(part.toarray()))
            derivatives = Gradient(np.zeros((len(loadings), len(kept))), on_instruments)
        out[start : start + chunk] = np.diag(variance.of(stored(blocks, loadings), len(loadings), derivatives))
    if (out < 0).any():
        warn(f"The variance is negative, and so NaN, for {counted((out < 0).sum(), 'prediction')}.", CovarianceWarning)
    return np.where(out < 0, np.nan, out)
