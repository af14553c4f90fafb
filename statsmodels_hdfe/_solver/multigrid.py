"""Approximate inverses of sparse matrices, with bounded fill-in."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from .._kernels.plain import reciprocal
from .._typing import Array

Inverse = Callable[[Array], Array]


def factorise(matrix: Any, budget: float) -> Inverse | None:
    """The exact inverse of a positive definite matrix, or None if that may take more than ``budget`` operations."""
    size, degree = matrix.shape[0], np.diff(matrix.indptr)
    # A few levels, such as years, meet all others. They come last, where they make no fill.
    hub = degree > max(10 * degree.mean(), 50)
    inner = np.flatnonzero(~hub)
    body = matrix[inner][:, inner] if hub.any() else matrix
    order = csgraph.reverse_cuthill_mckee(body, symmetric_mode=True)
    place = np.argsort(order)
    reach = place - np.minimum.reduceat(place[body.indices], body.indptr[:-1]) + hub.sum()
    if np.sum(reach.astype(float) ** 2) + float(hub.sum()) ** 3 > budget:
        return None
    order = np.r_[inner[order], np.flatnonzero(hub)]
    permuted = sparse.csc_matrix(matrix[order][:, order])
    try:
        factor = splu(
            permuted,
            permc_spec="NATURAL",
            diag_pivot_thresh=0.0,
            relax=1,
            panel_size=4,
            options={"SymmetricMode": True},
        )
    except RuntimeError:  # Singular to rounding error.
        return None

    def solve(rhs: Array) -> Array:
        out = np.empty(size)
        out[order] = factor.solve(rhs[order])
        return out

    return solve


def _aggregate(links: Any) -> Array:
    """Join each level to its strongest neighbour; the trees that result are the coarse levels. Loners get -1."""
    size, degree = links.shape[0], np.diff(links.indptr)
    linked = np.flatnonzero(degree)
    rows = np.repeat(np.arange(size), degree)
    # A symmetric jitter breaks ties, which would otherwise chain a regular graph into one tree.
    jitter = np.random.default_rng(0).random(size)
    strength = links.data * (1 + 0.2 * ((jitter[rows] + jitter[links.indices]) * 97 % 1))
    best = strength == np.repeat(np.maximum.reduceat(strength, links.indptr[linked]), degree[linked])
    forest = sparse.coo_array((np.ones(best.sum(), bool), (rows[best], links.indices[best])), (size, size))
    coarse = np.full(size, -1)
    coarse[linked] = np.unique(csgraph.connected_components(forest, directed=False)[1][linked], return_inverse=True)[1]
    return coarse


def _without_loops(links: Any) -> Any:
    links = sparse.csr_array(links)
    links.data[links.indices == np.repeat(np.arange(links.shape[0]), np.diff(links.indptr))] = 0
    links.eliminate_zeros()
    return links


def strongest(links: Any, diagonal: Array, share: float) -> Any:
    """The links that carry at least this share of the diagonal at one of their ends."""
    links = sparse.csr_array(links)
    least = np.minimum(np.repeat(diagonal, np.diff(links.indptr)), diagonal[links.indices])
    links.data[links.data < share * least] = 0
    links.eliminate_zeros()
    return links


def _cycle(links: Any, ground: Array, budget: float) -> Inverse:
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
    smooth = np.where(coarse >= 0, 0.75, 1.0) / diagonal

    def solve(rhs: Array) -> Array:
        out = smooth * rhs
        # Piecewise constant corrections fall short, so they are stretched.
        out += up @ (1.4 * below(down @ (rhs - matrix @ out)))
        return out + smooth * (rhs - matrix @ out)

    return solve


def multigrid(links: Any, diagonal: Array, budget: float) -> Inverse:
    """One symmetric V-cycle for the matrix with this diagonal and minus ``links`` off it."""
    links = _without_loops(links)
    degree = links.sum(axis=1)
    # What the diagonal has beyond the links ties a level to the ground. A free component is tied at its heaviest level.
    ground = np.where(diagonal > 1.001 * degree, diagonal - degree, 1e-13 * degree)
    labels = csgraph.connected_components(links, directed=False)[1]
    order = np.lexsort((-degree, labels))
    heaviest = order[np.r_[True, np.diff(labels[order]) > 0]]
    free = np.bincount(labels, ground) < 1e-9 * np.bincount(labels, degree)
    ground[heaviest] += degree[heaviest] * free
    idle = ground + degree == 0
    ground[idle] = 1.0
    cycle, live = _cycle(links, ground, budget), reciprocal(diagonal) > 0
    return lambda rhs: cycle(rhs * live) * live
