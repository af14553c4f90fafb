"""The passes over one block of rows that need no weights."""

from __future__ import annotations

import itertools

import numpy as np
from scipy import sparse

from ..._typing import Array
from ..lazy import lazy
from ..vectors import moved, poisson_sums, ranges, reciprocal
from .arrays import ArrayKernels
from .weighted import NEGLIGIBLE, WeightedKernels

#: Once a step of a group's own slopes moves no row by more than this, the joint Newton step does the rest as well.
GROUP_SETTLED = 0.05
#: Most such steps at one time. A mean that is too large falls by a factor e a step, so this covers 1e17.
GROUP_STEPS = 40


class Kernels(ArrayKernels):
    """A block's structure.

    Attributes
    ----------
    starts : ndarray
        Where each group begins, and then the number of rows.
    codes : ndarray
        Terms by rows: the column of D. Each term has one entry in each row.
    size : int
        Columns of D.
    values : ndarray or None
        Terms by rows: the entry of D. None when all are 1.
    constant : bool
        Whether the lead effect has an intercept for each group.
    slopes : ndarray
        The lead effect's other columns within a group, by rows.
    """

    name = "numpy"

    def __init__(
        self, starts: Array, codes: Array, size: int, values: Array | None, constant: bool, slopes: Array
    ) -> None:
        self.starts, self.codes, self.size, self.values = starts, codes, size, values
        self.constant, self.slopes = constant, slopes
        self.rows: int = codes.shape[1]
        self.lengths: Array = np.diff(starts)

    @lazy
    def matrix(self) -> sparse.csr_array:
        """D."""
        data = np.ones(self.codes.size) if self.values is None else self.values.T.ravel()
        pointers = np.arange(self.rows + 1, dtype=np.int32 if self.codes.size < 2**31 else np.int64) * len(self.codes)
        return sparse.csr_array((data, self.codes.T.ravel(), pointers), shape=(self.rows, self.size))

    @lazy
    def _transposed(self) -> sparse.csc_array:
        return self.matrix.T

    @lazy
    def counts(self) -> Array:
        """The rows in each level."""
        return self.tally(np.ones(self.rows))

    def gather(self, coef: Array) -> Array:
        """D coef."""
        return self.matrix @ coef

    def scatter(self, v: Array) -> Array:
        """D'v."""
        return self._transposed @ v

    def tally(self, v: Array, term: int | None = None) -> Array:
        """The sum of ``v`` in each level, of one term or of all."""
        if term is None and self.values is None:
            return self.scatter(v)
        total = np.zeros(self.size)
        for codes in self.codes if term is None else self.codes[term : term + 1]:
            total += np.bincount(codes, v, self.size)
        return total

    def scaled(self, v: Array, term: int, factors: Array) -> Array:
        """``v`` times the factor of each row's level in one term."""
        return v * factors.take(self.codes[term])

    def group_sum(self, v: Array) -> Array:
        """The sum of ``v`` in each group."""
        return np.add.reduceat(v, self.starts[:-1], dtype=float) if self.rows else np.zeros(0)

    def group_max(self, v: Array) -> Array:
        """The greatest value of ``v`` in each group."""
        return np.maximum.reduceat(v, self.starts[:-1]) if self.rows else np.zeros(0, v.dtype)

    def spread(self, values: Array) -> Array:
        """Each group's value on its rows."""
        return np.repeat(values, self.lengths)

    def by_group(self, v: Array) -> sparse.csr_array:
        """Groups by rows: the matrix that sums within groups, with the weights ``v``."""
        layout = np.arange(self.rows, dtype=np.int32), self.starts.astype(np.int32)
        return sparse.csr_array((v, *layout), shape=(len(self.lengths), self.rows))

    def cells(self, v: Array) -> list[sparse.csr_array]:
        """For each term, groups by levels: D'v within each group. Its entries are not merged, and so cost no work."""
        starts, shape = self.starts.astype(np.int32), (len(self.lengths), self.size)
        entries = itertools.repeat(v) if self.values is None else self.values * v
        return [sparse.csr_array((data, codes, starts), shape) for data, codes in zip(entries, self.codes)]

    def merged_cells(self, v: Array, term: int, span: slice) -> sparse.csr_array:
        """Groups by the levels in one term's ``span``: the sum of ``v`` in each, with one entry for a cell."""
        codes, change = self.codes[term], np.ones(self.rows, bool)
        change[1:] = codes[1:] != codes[:-1]
        change[self.starts[:-1]] = True
        runs = np.flatnonzero(change)
        pointers, shape = np.searchsorted(runs, self.starts), (len(self.lengths), span.stop - span.start)
        cells = sparse.csr_array((np.add.reduceat(v, runs), codes[runs] - span.start, pointers.astype(np.int32)), shape)
        cells.sum_duplicates()
        cells.eliminate_zeros()
        return cells

    def link_within(self, term: int, groups: int, joining: Array | None) -> Array:
        """As :meth:`link`, for the levels of a term that share one of the first ``groups``, on the ``joining`` rows.

        Each group must have such a row.
        """
        starts = self.starts[: groups + 1]
        codes, first = self.codes[term, : starts[-1]], starts[:-1]
        if joining is None:
            return self.link(codes, np.repeat(codes[first], np.diff(starts)), self.size)
        rows = np.flatnonzero(joining[: starts[-1]])
        codes, starts = codes[rows], np.searchsorted(rows, starts)
        return self.link(codes, np.repeat(codes[starts[:-1]], np.diff(starts)), self.size)

    def mixed_groups(self, term: int, labels: Array) -> Array:
        """The groups in which the levels of a term have several labels."""
        own = labels.take(self.codes[term])
        change = np.flatnonzero(own[1:] != own[:-1]) + 1
        groups = np.searchsorted(self.starts, change, "right") - 1
        return np.unique(groups[self.starts[groups] != change])

    def weighted(self, weights: Array) -> WeightedKernels:
        """The passes under these weights. Gram-Schmidt, twice over, makes the lead effect's columns orthogonal."""
        total = self.group_sum(weights)
        inverse = np.zeros((1 + len(self.slopes), len(total)))
        inverse[0] = reciprocal(total) * self.constant
        slopes = self.slopes.copy()
        for j, column in enumerate(slopes):
            earlier = WeightedKernels(self, weights, slopes[:j], inverse[: j + 1])
            for _ in range(2):
                column -= earlier.lead_fit(weights * column)
            inverse[j + 1] = reciprocal(self.group_sum(weights * column**2), NEGLIGIBLE * total)
        return WeightedKernels(self, weights, slopes, inverse)

    def _shortfall(self, y: Array, prior: Array | None, mean: Array) -> Array:
        """Each group's total of outcomes over that of its means. A group of zeros has no best intercept, and gets 1."""
        observed, expected = (self.group_sum(v if prior is None else prior * v) for v in (y, mean))
        return np.where(observed > 0, observed / expected, 1.0)

    def match_totals(self, y: Array, prior: Array | None, mean: Array) -> None:
        """In place, give each group its best Poisson intercept: scale its means to the total of its outcomes."""
        mean *= self.spread(self._shortfall(y, prior, mean))

    def _match_intercepts(self, y: Array, prior: Array | None, mean: Array, eta: Array) -> None:
        """The same, and ``eta``, the log of the means, follows."""
        ratio = self._shortfall(y, prior, mean)
        mean *= self.spread(ratio)
        eta += self.spread(np.log(ratio))

    def profiled(
        self, y: Array, prior: Array | None, eta: Array, change: Array | None, length: float
    ) -> tuple[Array, Array, float, float]:
        """η + ``length`` times ``change`` after :meth:`match_totals`; its means μ; the weighted sums of μ and yη."""
        eta = moved(eta, change, length)
        mean = np.exp(eta)
        self._match_intercepts(y, prior, mean, eta)
        return eta, mean, *poisson_sums(y, eta, mean, prior)

    def match_slopes(self, y: Array, prior: Array | None, mean: Array, eta: Array) -> None:
        """In place, bring each group's intercept and slopes near their best Poisson values, by Newton steps of its own.

        A step s is cut to the share log(1 + m) / m, where m is its largest rise. Since exp(ts) - 1 - ts is at most
        s² (exp(tm) - 1 - tm) / m², that share always lowers the loss.
        """
        part, rows = self, np.arange(self.rows)
        for _ in range(GROUP_STEPS):
            own_y, own_prior, own_mean, own_eta = y[rows], None if prior is None else prior[rows], mean[rows], eta[rows]
            if self.constant:
                part._match_intercepts(own_y, own_prior, own_mean, own_eta)
            mean[rows], eta[rows], scale = own_mean, own_eta, 1.0 if own_prior is None else own_prior
            step = part.weighted(scale * own_mean).lead_fit(scale * (own_y - own_mean))
            size, rise = part.group_max(np.abs(step)), np.maximum(part.group_max(step), np.finfo(float).eps)
            moving = np.flatnonzero((size > GROUP_SETTLED) & (size < np.inf) & (part.group_sum(own_y) > 0))
            if not moving.size:
                return
            step *= part.spread(np.log1p(rise) / rise)
            chosen = ranges(part.starts, moving)
            rows, starts = rows[chosen], np.r_[0, np.cumsum(part.lengths[moving])]
            eta[rows] += step[chosen]
            mean[rows] = np.exp(eta[rows])
            part = Kernels(starts, np.empty((0, len(rows)), np.int32), 0, None, self.constant, self.slopes[:, rows])
