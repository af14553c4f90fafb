"""The reduced system S as an explicit matrix, for preconditioners and for exact small-scale work."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import linalg, sparse

from .._typing import Array
from .blocks import Block, Blocks


def products(block: Block) -> float:
    """A bound on the multiplications that form the block's share of S."""
    kernels = block.kernels
    return float(np.sum(np.minimum(kernels.lengths * len(kernels.codes), kernels.size).astype(float) ** 2))


def reduced(block: Block) -> Any:
    """The block's share of S, sparse."""
    kernels = block.kernels
    design = kernels.matrix()
    matrix = design.T @ (sparse.diags_array(kernels.weights) @ design)
    for cells, inverse in kernels.eliminated():
        matrix = matrix - cells.T @ (sparse.diags_array(inverse) @ cells)
    return sparse.csr_array(matrix)


def laplacian(block: Block, term: int) -> Any:
    """The links between one effect's levels through the lead effect's, as a sparse matrix of positive weights.

    A group that meets m levels makes m * m links. The widest groups are left out, to bound that sum.
    """
    kernels, span = block.kernels, block.layout.terms[term].span
    codes, size = kernels.codes[term], span.stop - span.start
    if not kernels.rows:
        return sparse.csr_array((size, size))
    change = np.r_[True, codes[1:] != codes[:-1]]
    change[kernels.starts[:-1]] = True
    runs = np.flatnonzero(change)
    pointers = np.searchsorted(runs, kernels.starts).astype(np.int32)
    cells = sparse.csr_array(
        (np.abs(np.add.reduceat(kernels.weights, runs)), codes[runs] - span.start, pointers), (len(pointers) - 1, size)
    )
    cells.sum_duplicates()
    cells.eliminate_zeros()
    widths = np.diff(cells.indptr)
    counts = np.bincount(widths)
    widest = np.searchsorted(np.cumsum(counts * np.arange(len(counts)) ** 2.0), 30 * kernels.rows + 1e5, "right") - 1
    cells = cells[np.flatnonzero((widths > 1) & (widths <= widest))]
    cells.data /= np.repeat(np.sqrt(cells.sum(axis=1)), np.diff(cells.indptr))
    return sparse.csr_array(cells.T) @ cells


def inverse_root(blocks: Blocks) -> Array:
    """R, with as many rows as S has rank, such that R'R is a generalised inverse of S."""
    size = blocks.layout.size
    active = np.flatnonzero(blocks.total(lambda block: block.kernels.diagonals()[0]) > 0 if size else [])
    if not len(active):
        return np.zeros((0, size))
    matrix = blocks.total(reduced)[active][:, active].toarray()
    scale = np.diag(matrix) ** -0.5
    matrix *= scale
    matrix *= scale[:, None]
    factor, pivots, rank, _ = linalg.lapack.dpstrf(matrix, tol=1e-10, lower=True, overwrite_a=True)
    pivots = pivots[:rank] - 1
    root = np.zeros((rank, size))
    root[:, active[pivots]] = linalg.lapack.dtrtri(np.tril(factor[:rank, :rank]), lower=True)[0] * scale[pivots]
    return root
