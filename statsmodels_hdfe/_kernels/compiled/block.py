"""The passes that need no weights."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ..._typing import Array
from ..lazy import lazy
from ..loops import effects, graphs, lead, rowwise
from ..plain.block import Kernels
from ..plain.weighted import WeightedKernels
from ..vectors import zeros
from .arguments import NO_MASK, NO_MATRIX, NO_VECTOR, floats
from .arrays import CompiledArrayKernels
from .strips import Strips
from .weighted import CompiledWeightedKernels


def _observed(y: Array, prior: Array | None) -> tuple[Array, Array]:
    return (floats(y), NO_VECTOR) if prior is None else (prior * y, floats(prior))


class CompiledKernels(CompiledArrayKernels, Kernels):
    """A block's structure."""

    name = "numba"

    def __init__(
        self, starts: Array, codes: Array, size: int, values: Array | None, constant: bool, slopes: Array
    ) -> None:
        super().__init__(starts, codes, size, values, constant, floats(slopes))
        #: D as the loops take it.
        self.entries = codes, NO_MATRIX if values is None else floats(values)
        self.longest = int(self.lengths.max(initial=0))

    @property
    def is_plain(self) -> bool:
        """Whether there are one or two terms, and no slopes anywhere. That commonest case has loops of its own."""
        return self.values is None and 0 < len(self.codes) <= 2 and not len(self.slopes)

    @lazy
    def strips(self) -> Strips | None:
        """The rows in strips, if they lie that way."""
        if not (self.is_plain and self.constant and 0 < self.rows < 2**29):
            return None
        return Strips.find(self.starts, self.codes, self.size)

    @lazy
    def counts(self) -> Array:
        out = zeros(self.size)
        effects.count(self.codes, out)
        return out

    def gather(self, coef: Array) -> Array:
        out = zeros(self.rows)
        effects.gather(*self.entries, floats(coef), out)
        return out

    def scatter(self, v: Array) -> Array:
        out = zeros(self.size)
        effects.scatter(*self.entries, floats(v), out)
        return out

    def tally(self, v: Array, term: int | None = None) -> Array:
        out = zeros(self.size)
        effects.scatter(self.codes if term is None else self.codes[term : term + 1], NO_MATRIX, floats(v), out)
        return out

    def scaled(self, v: Array, term: int, factors: Array) -> Array:
        out = np.empty(self.rows)
        effects.scale(self.codes[term], floats(factors), floats(v), out)
        return out

    def group_sum(self, v: Array) -> Array:
        out = np.empty(len(self.lengths))
        lead.group_sum(self.starts, floats(v), out)
        return out

    def group_max(self, v: Array) -> Array:
        if v.dtype != float:
            return super().group_max(v)
        out = np.empty(len(self.lengths))
        lead.group_max(self.starts, floats(v), out)
        return out

    def spread(self, values: Array) -> Array:
        if values.dtype != float:
            return super().spread(values)
        out = np.empty(self.rows)
        lead.spread(self.starts, floats(values), out)
        return out

    def merged_cells(self, v: Array, term: int, span: slice) -> sparse.csr_array:
        pointers, indices, data = (
            np.empty(len(self.starts), np.int32),
            np.empty(self.rows, np.int32),
            np.empty(self.rows),
        )
        graphs.merge_cells(self.starts, self.codes[term], floats(v), self.size, pointers, indices, data)
        entries = data[: pointers[-1]], indices[: pointers[-1]] - span.start, pointers
        return sparse.csr_array(entries, (len(self.lengths), span.stop - span.start))

    def link_within(self, term: int, groups: int, joining: Array | None) -> Array:
        parent = np.arange(self.size, dtype=np.int32)
        graphs.link_within(self.starts[: groups + 1], self.codes[term], NO_MASK if joining is None else joining, parent)
        return parent

    def mixed_groups(self, term: int, labels: Array) -> Array:
        out = np.empty(len(self.lengths), bool)
        graphs.mixed_groups(self.starts, self.codes[term], labels.astype(np.int32, copy=False), out)
        return np.flatnonzero(out)

    def weighted(self, weights: Array) -> WeightedKernels:
        weights = floats(weights)
        if not len(self.slopes):
            return CompiledWeightedKernels(self, weights, self.slopes, super().weighted(weights).inverse)
        slopes, inverse = np.empty(self.slopes.shape), np.empty((1 + len(self.slopes), len(self.lengths)))
        lead.orthogonalise(self.starts, weights, self.constant, self.slopes, slopes, inverse)
        return CompiledWeightedKernels(self, weights, slopes, inverse)

    def match_totals(self, y: Array, prior: Array | None, mean: Array) -> None:
        lead.match_totals(self.starts, *_observed(y, prior), mean)

    def profiled(
        self, y: Array, prior: Array | None, eta: Array, change: Array | None, length: float
    ) -> tuple[Array, Array, float, float]:
        moved, mean, change = np.empty(self.rows), np.empty(self.rows), NO_VECTOR if change is None else floats(change)
        return (
            moved,
            mean,
            *rowwise.profiled(self.starts, *_observed(y, prior), floats(eta), change, length, moved, mean),
        )

    def match_slopes(self, y: Array, prior: Array | None, mean: Array, eta: Array) -> None:
        lead.match_slopes(self.starts, *_observed(y, prior), self.constant, self.slopes, mean, eta)
