"""Products with S under given weights: by passes over the rows, or from S itself where that is sparse.

If workers seldom move, firms have far fewer links than there are rows. Among the firms S is the Laplacian of those
links, and effects with few levels, such as years, add a narrow *border* to it. Costs are counted in passes for one
column, and a product with the stored S takes a small part of one.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse

from .._kernels import Kernels, WeightedKernels
from .._typing import Array
from . import reduced
from .blocks import Blocks
from .components import FEW_LEVELS
from .per_block import PerBlock
from .source import Layout

#: Takes each row of an array to its product with a symmetric matrix.
Operator = Callable[[Array], Array]

# Storing S costs about this many passes, and the second number if its links are at hand.
_STORING_PASSES, _BORDER_PASSES = 20, 10
#: A call costs as much as a pass does for this many rows.
CALL_ROWS = 20_000
# Workers seldom move if the lead effect leaves less than this share of the firms' weight. Two equal spells leave half.
_SELDOM = 0.5
# S is stored only with at most this many entries above the diagonal for each row, so that a product beats a pass.
_ENTRIES_PER_ROW = 0.4


def _schur(weighted: WeightedKernels, coef: Array) -> Array:
    return weighted.schur(coef)


def _border(weighted: WeightedKernels, term: int, span: slice) -> Array:
    return weighted.border(term, span)


def _only_large_term(layout: Layout) -> int | None:
    """The term that has all but a few of the levels, if there is one and no effect has slopes."""
    if layout.sloped or layout.size < FEW_LEVELS:
        return None
    spans = (term.span for term in layout.terms)
    return next((k for k, span in enumerate(spans) if layout.size - (span.stop - span.start) < FEW_LEVELS), None)


def _stored(links: sparse.csr_array, border: Array, layout: Layout, span: slice, kind: type[Kernels]) -> Operator:
    """The product with S, from the links among the levels in ``span``, and S's columns for all other levels.

    Within each effect S is a Laplacian. So its diagonal is taken from the other entries, in which nothing cancels.
    """
    others, columns = np.r_[: span.start, span.stop : layout.size], np.ascontiguousarray(border.T)
    for own in (term.span for term in layout.terms if term.span != span):
        first = np.searchsorted(others, own.start)
        block = columns[first : first + own.stop - own.start, own]
        np.fill_diagonal(block, 0.0)
        np.fill_diagonal(block, -block.sum(axis=1))
    degree, neighbours = reduced.degree(links), kind.neighbours(links)

    def times(coef: Array) -> Array:
        image, own = kind.combine(columns, coef[:, others]), coef[:, span]
        image[:, span] += degree * own - neighbours(own)
        image[:, others] = kind.inner(coef, columns)
        return image

    return times


class System:
    """S under one set of weights.

    Attributes
    ----------
    blocks, weighted
        The rows, and their kernels under those weights.
    """

    def __init__(self, blocks: Blocks, weighted: PerBlock[WeightedKernels]) -> None:
        self.blocks, self.weighted = blocks, weighted
        # The term around which S may yet be stored, that term's links once they are formed, and the product once S is.
        self._term = _only_large_term(blocks.layout)
        self._links: sparse.csr_array | None = None
        self._stored: Operator | None = None

    def __call__(self, coef: Array) -> Array:
        """S times each row of ``coef``."""
        return self.weighted.total(_schur, coef) if self._stored is None else self._stored(coef)

    def _room(self, span: slice) -> float:
        """How many links S may be stored with, beside its border."""
        size = self.blocks.layout.size
        return _ENTRIES_PER_ROW * self.blocks.count - size * (size - (span.stop - span.start))

    def links(self, term: int) -> sparse.csr_array:
        """The links among one term's levels. They are kept if S can be stored with them."""
        if term == self._term and self._links is not None:
            return self._links
        span = self.blocks.layout.terms[term].span
        links, inexact = self.weighted.total(reduced.laplacian, term, span)
        if term == self._term:
            self._term, self._links = (None, None) if inexact or links.nnz > self._room(span) else (term, links)
        return links

    def expect(self, passes: float, diagonal: Array, mass: Array) -> None:
        """Store S if so many passes to come would cost more. ``diagonal`` is that of S, and ``mass`` that of D'WD."""
        term, layout, formed = self._term, self.blocks.layout, self._links is not None
        if term is None or self._stored is not None:
            return
        span, rows = layout.terms[term].span, self.blocks.count
        pays = passes * rows > (_BORDER_PASSES if formed else _STORING_PASSES) * (rows + CALL_ROWS)
        if pays and not formed and self._room(span) > 0 and diagonal[span].sum() <= _SELDOM * mass[span].sum():
            self.links(term)
        if pays and self._links is not None:
            border = self.weighted.total(_border, term, span)
            self._stored = _stored(self._links, border, layout, span, self.blocks.kind)
