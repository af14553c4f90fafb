"""Aggregation multigrid for the Laplacian of the links between an effect's levels."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from .._kernels import Kernels
from .._typing import Array
from . import reduced
from .factor import Inverse, factorise

# Ties between links are broken by up to this share of their strength.
_JITTER = 0.2
# The damping of Jacobi's smoother, and the stretch of a coarse correction, which is piecewise constant and short.
_DAMPING, _STRETCH = 0.75, 1.4
# A diagonal within this share of its links' sum has no tie to the ground, and gets a token one of the second share.
_BALANCED, _TOKEN = 1e-3, 1e-13
# A component whose ties to the ground are below this share of its links is free.
_FREE = 1e-9


def _aggregate(links: sparse.coo_array, linked: Array, kind: type[Kernels]) -> Array:
    """Join each level to its strongest neighbour; the trees that result are the coarse levels. Loners get -1."""
    size, a, b = links.shape[0], links.row, links.col
    # A jitter breaks ties, which would otherwise chain a regular graph into one tree.
    strength, best = links.data * np.random.default_rng(0).uniform(1, 1 + _JITTER, links.nnz), np.zeros(size)
    for ends in (a, b):
        np.maximum.at(best, ends, strength)
    forest = np.flatnonzero((strength == best.take(a)) | (strength == best.take(b)))
    roots = kind.link(a[forest], b[forest], size)
    return np.where(linked, np.cumsum(linked & (roots == np.arange(size)))[roots] - 1, -1)


def _coarsened(links: sparse.coo_array, coarse: Array) -> sparse.csr_array:
    a, b = coarse.take(links.row), coarse.take(links.col)
    between = np.flatnonzero(a != b)
    a, b = a[between], b[between]
    return sparse.csr_array((links.data[between], (np.minimum(a, b), np.maximum(a, b))), (coarse.max() + 1,) * 2)


def _only(links: sparse.csr_array, mask: Array) -> sparse.csr_array:
    kept = np.flatnonzero(mask)
    pointers = np.searchsorted(kept, links.indptr).astype(links.indptr.dtype)
    return sparse.csr_array((links.data[kept], links.indices[kept], pointers), links.shape)


def strongest(links: sparse.csr_array, diagonal: Array, share: float) -> sparse.csr_array:
    """The links that carry at least this share of the diagonal at one of their ends."""
    least = np.minimum(np.repeat(diagonal, np.diff(links.indptr)), diagonal[links.indices])
    return _only(links, links.data >= share * least)


def _cycle(upper: sparse.csr_array, ground: Array, budget: float, kind: type[Kernels]) -> Inverse:
    links, degree = upper.tocoo(copy=False), reduced.degree(upper)
    diagonal = degree + ground
    if not links.nnz:
        return lambda rhs: rhs / diagonal
    exact = factorise(-links, diagonal, budget)
    if exact is not None:
        return exact
    coarse = _aggregate(links, degree > 0, kind)
    # Loners go to one more level, which is left out below and gets no correction.
    size, neighbours = coarse.max() + 1, kind.neighbours(upper)
    place = np.where(coarse >= 0, coarse, size)
    below = _cycle(_coarsened(links, coarse), np.bincount(place, ground)[:size], budget, kind)
    damping = np.where(coarse >= 0, _DAMPING, 1.0)
    smooth, kept = damping / diagonal, 1 - damping

    def solve(rhs: Array) -> Array:
        out, correction = smooth * rhs, np.zeros((len(rhs), size + 1))
        residual = kept * rhs + neighbours(out)
        correction[:, :size] = _STRETCH * below(np.array([np.bincount(place, row)[:size] for row in residual]))
        out += correction.take(place, axis=1)
        return kept * out + smooth * (rhs + neighbours(out))

    return solve


def multigrid(upper: sparse.csr_array, diagonal: Array, budget: float, kind: type[Kernels]) -> Inverse:
    """One symmetric V-cycle of aggregation multigrid for the matrix with this diagonal and minus ``upper`` above it.

    A cycle smooths by Jacobi's method, corrects on the coarse levels in the same way, and smooths again. It ends in an
    exact solve as soon as that takes at most ``budget`` multiplications.
    """
    if not upper.data.all():  # Products of very light cells vanish.
        upper = _only(upper, upper.data != 0)
    links, size = upper.tocoo(copy=False), len(diagonal)
    degree = reduced.degree(upper)
    # What the diagonal has beyond the links ties a level to the ground. A free component is tied at its heaviest level.
    ground = np.where(diagonal > (1 + _BALANCED) * degree, diagonal - degree, _TOKEN * degree)
    labels, greatest, heaviest = kind.link(links.row, links.col, size), np.zeros(size), np.zeros(size, int)
    np.maximum.at(greatest, labels, degree)
    candidates = np.flatnonzero(degree == greatest[labels])
    np.maximum.at(heaviest, labels[candidates], candidates)
    tied = heaviest[np.bincount(labels, ground, size) < _FREE * np.bincount(labels, degree, size)]
    ground[tied] += degree[tied]
    ground[ground + degree == 0] = 1.0
    cycle, live = _cycle(upper, ground, budget, kind), diagonal > 0
    return lambda rhs: cycle(rhs * live) * live
