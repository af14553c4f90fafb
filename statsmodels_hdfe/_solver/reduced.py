"""The reduced system S as an explicit matrix, for preconditioners and for exact small-scale work."""

from __future__ import annotations

import numpy as np
from scipy import linalg, sparse

from .._kernels import WeightedKernels
from .._kernels.vectors import TINY, reciprocal
from .._typing import Array
from .blocks import Block
from .dense import PivotedFactor
from .per_block import PerBlock

# A Laplacian may take so many multiplications for each row to form, plus a number that is always cheap.
_LINKS_PER_ROW, _CHEAP_LINKS = 30, 1e5
# A link that slopes bring below this share of its strength is rounding error.
_CANCELLED = 1e-9


def products(block: Block) -> float:
    """A bound on the multiplications that form the block's share of S."""
    kernels = block.kernels
    return float(np.sum(np.minimum(kernels.lengths * len(kernels.codes), kernels.size).astype(float) ** 2))


def reduced(weighted: WeightedKernels) -> sparse.csr_array:
    """A block's share of S = D'WMD."""
    design = weighted.kernels.matrix
    matrix = design.T @ (sparse.diags_array(weighted.weights) @ design)
    for cells, inverse in weighted.eliminated(design):
        matrix = matrix - cells.T @ (sparse.diags_array(inverse) @ cells)
    return sparse.csr_array(matrix)


def degree(upper: sparse.csr_array) -> Array:
    """The sum of each level's links."""
    ones = np.ones(upper.shape[0])
    return upper @ ones + ones @ upper


def laplacian(weighted: WeightedKernels, term: int, span: slice) -> tuple[sparse.csr_array, int]:
    """The links between one effect's levels through the lead effect's, as an upper triangle of positive weights.

    A group that meets m levels makes m * m links. The widest groups are left out, to bound that sum. A group's own
    slopes weaken its links, and those that they cancel or reverse are left out too.

    The second result is 0 if the links' Laplacian is exactly the effect's own part of S, and else 1.
    """
    kernels = weighted.kernels
    if not kernels.rows:
        return sparse.csr_array((span.stop - span.start,) * 2), 0
    cells = kernels.merged_cells(weighted.weights, term, span)
    negative = cells.data.min(initial=0) < 0
    np.abs(cells.data, out=cells.data)
    widths = np.diff(cells.indptr)
    counts = np.bincount(widths)
    work = np.cumsum(counts * np.arange(len(counts)) ** 2.0)
    widest = np.searchsorted(work, _LINKS_PER_ROW * kernels.rows + _CHEAP_LINKS, "right") - 1
    linking = (widths > 1) & (widths <= widest)
    links = plain = kernels.pair_products(cells, reciprocal(cells @ np.ones(cells.shape[1]), TINY) * linking)
    for column, inverse in zip(weighted.slopes, weighted.inverse[1:]):
        links = links + kernels.pair_products(
            kernels.merged_cells(weighted.weights * column, term, span), inverse * linking
        )
    if links is not plain:
        return sparse.csr_array(links.multiply(links > _CANCELLED * plain)), 1
    return links, int(negative or widest < len(counts) - 1)


def _pivoted_factor(weighted: PerBlock[WeightedKernels], size: int) -> tuple[Array, Array, Array]:
    """Levels that span the others, their scales, and the Cholesky factor of S on them, with a unit diagonal."""
    active = np.flatnonzero(weighted.total(lambda own: own.diagonals()[0]) > 0 if size else [])
    if not len(active):
        return active, np.zeros(0), np.zeros((0, 0))
    matrix = weighted.total(reduced)[active][:, active].toarray()
    scale = np.diag(matrix) ** -0.5
    matrix *= scale
    matrix *= scale[:, None]
    factor = PivotedFactor.of(matrix)
    return active[factor.columns], scale[factor.columns], factor.lower


def rank(weighted: PerBlock[WeightedKernels], size: int) -> int:
    """The rank of S."""
    return len(_pivoted_factor(weighted, size)[0])


def inverse_root(weighted: PerBlock[WeightedKernels], size: int) -> Array:
    """R, with as many rows as S has rank, such that R'R is a generalised inverse of S."""
    levels, scale, factor = _pivoted_factor(weighted, size)
    root = np.zeros((len(levels), size))
    if len(levels):
        root[:, levels] = linalg.lapack.dtrtri(np.tril(factor), lower=True)[0] * scale
    return root
