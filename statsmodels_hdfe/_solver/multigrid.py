"""Approximate inverses of sparse matrices, with bounded fill-in."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from .._typing import Array

#: Takes each row of an array to its product with the inverse of a symmetric matrix.
Inverse = Callable[[Array], Array]

# A level is a hub if it has this many times the average number of links, and at least that many.
_HUB_MULTIPLE, _HUB_LINKS = 10, 50
# Ties between links are broken by up to this share of their strength.
_JITTER = 0.2
# The damping of Jacobi's smoother, and the stretch of a coarse correction, which is piecewise constant and short.
_DAMPING, _STRETCH = 0.75, 1.4
# A diagonal within this share of its links' sum has no tie to the ground, and gets a token one of the second share.
_BALANCED, _TOKEN = 1e-3, 1e-13
# A component whose ties to the ground are below this share of its links is free.
_FREE = 1e-9


def factorise(matrix: sparse.csr_array, budget: float) -> Inverse | None:
    """The exact inverse of a positive definite matrix, or None if that may take more than ``budget`` multiplications.

    In the reverse Cuthill-McKee order a factor fills only each row's envelope, which prices it beforehand.
    """
    degree = np.diff(matrix.indptr)
    # A few levels, such as years, meet all others. They come last, where they make no fill.
    hub = degree > max(_HUB_MULTIPLE * degree.mean(), _HUB_LINKS)
    inner = np.flatnonzero(~hub)
    body = matrix[inner][:, inner] if hub.any() else matrix
    order = csgraph.reverse_cuthill_mckee(body, symmetric_mode=True)
    place = np.argsort(order)
    envelope = place - np.minimum.reduceat(place[body.indices], body.indptr[:-1]) + hub.sum()
    work = np.sum(envelope.astype(float) ** 2) + float(hub.sum()) ** 3
    if work > budget:
        return None
    order = np.r_[inner[order], np.flatnonzero(hub)]
    in_order = {"permc_spec": "NATURAL", "diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
    try:
        factor = splu(sparse.csc_matrix(matrix[order][:, order]), relax=1, panel_size=4, **in_order)
    except RuntimeError:  # Singular to rounding error.
        return None

    def solve(rhs: Array) -> Array:
        out = np.empty(rhs.shape)
        out[:, order] = factor.solve(rhs.take(order, axis=1).T).T
        return out

    return solve


def _aggregate(links: sparse.csr_array) -> Array:
    """Join each level to its strongest neighbour; the trees that result are the coarse levels. Loners get -1."""
    size, degree = links.shape[0], np.diff(links.indptr)
    linked = np.flatnonzero(degree)
    rows = np.repeat(np.arange(size), degree)
    # A symmetric jitter breaks ties, which would otherwise chain a regular graph into one tree.
    jitter = np.random.default_rng(0).random(size)
    strength = links.data * (1 + _JITTER * ((jitter[rows] + jitter[links.indices]) * 97 % 1))
    best = strength == np.repeat(np.maximum.reduceat(strength, links.indptr[linked]), degree[linked])
    forest = sparse.coo_array((np.ones(best.sum(), bool), (rows[best], links.indices[best])), (size, size))
    coarse = np.full(size, -1)
    coarse[linked] = np.unique(csgraph.connected_components(forest, directed=False)[1][linked], return_inverse=True)[1]
    return coarse


def _without_loops(links: sparse.sparray) -> sparse.csr_array:
    links = sparse.csr_array(links)
    links.data[links.indices == np.repeat(np.arange(links.shape[0]), np.diff(links.indptr))] = 0
    links.eliminate_zeros()
    return links


def strongest(links: sparse.sparray, diagonal: Array, share: float) -> sparse.csr_array:
    """The links that carry at least this share of the diagonal at one of their ends."""
    links = sparse.csr_array(links)
    least = np.minimum(np.repeat(diagonal, np.diff(links.indptr)), diagonal[links.indices])
    links.data[links.data < share * least] = 0
    links.eliminate_zeros()
    return links


def _times(matrix: sparse.csr_array, rows: Array) -> Array:
    """The matrix times each row."""
    return (matrix @ rows[0])[None] if len(rows) == 1 else (matrix @ rows.T).T


def _cycle(links: sparse.csr_array, ground: Array, budget: float) -> Inverse:
    diagonal = links.sum(axis=1) + ground
    matrix = sparse.csr_array(sparse.diags_array(diagonal) - links)
    if not links.nnz:
        return lambda rhs: rhs / diagonal
    exact = factorise(matrix, budget)
    if exact is not None:
        return exact
    coarse = _aggregate(links)
    linked = np.flatnonzero(coarse >= 0)
    down = sparse.csr_array((np.ones(len(linked)), (coarse[linked], linked)), (coarse.max() + 1, len(coarse)))
    up = sparse.csr_array(down.T)
    below = _cycle(_without_loops(down @ links @ up), down @ ground, budget)
    smooth = np.where(coarse >= 0, _DAMPING, 1.0) / diagonal

    def solve(rhs: Array) -> Array:
        out = smooth * rhs
        out += _times(up, _STRETCH * below(_times(down, rhs - _times(matrix, out))))
        return out + smooth * (rhs - _times(matrix, out))

    return solve


def multigrid(links: sparse.sparray, diagonal: Array, budget: float) -> Inverse:
    """One symmetric V-cycle of aggregation multigrid for the matrix with this diagonal and minus ``links`` off it.

    A cycle smooths by Jacobi's method, corrects on the coarse levels in the same way, and smooths again. It ends in an
    exact solve as soon as that takes at most ``budget`` multiplications.
    """
    links = _without_loops(links)
    degree = links.sum(axis=1)
    # What the diagonal has beyond the links ties a level to the ground. A free component is tied at its heaviest level.
    ground = np.where(diagonal > (1 + _BALANCED) * degree, diagonal - degree, _TOKEN * degree)
    labels = csgraph.connected_components(links, directed=False)[1]
    order = np.lexsort((-degree, labels))
    heaviest = order[np.r_[True, np.diff(labels[order]) > 0]]
    free = np.bincount(labels, ground) < _FREE * np.bincount(labels, degree)
    ground[heaviest] += degree[heaviest] * free
    ground[ground + degree == 0] = 1.0
    cycle, live = _cycle(links, ground, budget), diagonal > 0
    return lambda rhs: cycle(rhs * live) * live
