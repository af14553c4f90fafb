"""The exact inverse of a sparse positive definite matrix, with bounded fill-in."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from .._typing import Array

#: Takes each row of an array to its product with the inverse of a symmetric matrix.
Inverse = Callable[[Array], Array]

# A level is a hub if it has this many times the average number of links, and at least that many.
_HUB_MULTIPLE, _HUB_LINKS = 10, 50
# A band of up to this width is faster than a sparse factor, if the rows' envelopes fill the second share of it.
_NARROW, _FILLED = 64, 0.4


def _order(a: Array, b: Array, size: int) -> Array:
    """The reverse Cuthill-McKee order for the links (a, b). Hubs, such as years, come last, where they make no fill."""
    ends, others = np.concatenate([a, b]), np.concatenate([b, a])
    degree = np.bincount(ends, minlength=size)
    hub = degree > max(_HUB_MULTIPLE * degree.mean(), _HUB_LINKS)
    if hub.any():
        inner = np.tile(~(hub.take(a) | hub.take(b)), 2)
        ends, others = ends[inner], others[inner]
    graph = sparse.coo_array((np.ones(len(ends), np.int8), (ends, others)), (size, size))
    graph.has_canonical_format = True  # No link repeats, and sorting them would take longer than all the rest.
    order = csgraph.reverse_cuthill_mckee(graph.tocsr(), symmetric_mode=True)
    return np.concatenate([order[~hub[order]], np.flatnonzero(hub)])


def _banded(low: Array, high: Array, entries: Array, diagonal: Array) -> Inverse | None:
    band = np.zeros((len(diagonal), np.max(high - low, initial=0) + 1)).T
    band[0], band[high - low, low] = diagonal, entries
    factor, failed = linalg.lapack.dpbtrf(band, lower=True, overwrite_ab=True)
    return None if failed else lambda rhs: linalg.lapack.dpbtrs(factor, rhs.T, lower=True)[0].T


def _sparse(low: Array, high: Array, entries: Array, diagonal: Array) -> Inverse | None:
    every = np.arange(len(diagonal))
    matrix = sparse.csc_matrix((np.r_[entries, entries, diagonal], (np.r_[low, high, every], np.r_[high, low, every])))
    in_order = {"permc_spec": "NATURAL", "diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
    try:
        factor = splu(matrix, relax=1, panel_size=4, **in_order)
    except RuntimeError:  # Singular to rounding error.
        return None
    return lambda rhs: factor.solve(rhs.T).T


def factorise(upper: sparse.coo_array, diagonal: Array, budget: float) -> Inverse | None:
    """The inverse of the matrix with this diagonal and ``upper`` above it, or None if that may exceed the ``budget``.

    A factor fills only each row's *envelope*, from its first entry to the diagonal. Eliminating a column that r later
    envelopes reach takes about r² multiplications, which prices it beforehand.
    """
    size = len(diagonal)
    order, place, envelope = _order(upper.row, upper.col, size), np.empty(size, int), np.zeros(size, int)
    place[order] = np.arange(size)
    a, b = place.take(upper.row), place.take(upper.col)
    low, high = np.minimum(a, b), np.maximum(a, b)
    np.maximum.at(envelope, high, high - low)
    reach = np.cumsum(np.bincount(np.arange(size) - envelope, minlength=size) - 1)
    if np.sum(reach.astype(float) ** 2) > budget:
        return None
    ordered, width = (low, high, upper.data, diagonal[order]), envelope.max()
    inverse = _banded(*ordered) if width <= _NARROW and envelope.mean() >= _FILLED * width else None
    solve = inverse or _sparse(*ordered)
    return None if solve is None else lambda rhs: solve(rhs.take(order, axis=1)).take(place, axis=1)
