"""Loops within the groups of the lead effect."""

from __future__ import annotations

import numba
import numpy as np
from numba import types, uint32, uint64

from ..._typing import Array
from ..plain.block import GROUP_SETTLED, GROUP_STEPS
from ..plain.weighted import NEGLIGIBLE
from .signatures import CODES, LEAD, MATRIX, OUT, OUT_MATRIX, STARTS, VECTOR, loop


@loop(STARTS, VECTOR, OUT, reorder=False)
def group_sum(starts: Array, v: Array, out: Array) -> None:
    for g in range(out.size):
        total = 0.0
        for i in range(uint64(starts[g]), uint64(starts[g + 1])):
            total += v[i]
        out[g] = total


@loop(STARTS, VECTOR, OUT)
def spread(starts: Array, values: Array, out: Array) -> None:
    for g in range(values.size):
        for i in range(uint64(starts[g]), uint64(starts[g + 1])):
            out[i] = values[g]


@loop(STARTS, VECTOR, VECTOR, OUT, reorder=False)
def match_totals(starts: Array, observed: Array, prior: Array, mean: Array) -> None:
    """``observed`` is the outcome times the prior weights. ``prior`` is empty if there are none."""
    for g in range(starts.size - 1):
        low, high = uint64(starts[g]), uint64(starts[g + 1])
        total = expected = 0.0
        for i in range(low, high):
            total += observed[i]
            expected += prior[i] * mean[i] if prior.size else mean[i]
        ratio = total / expected if total > 0 else 1.0
        for i in range(low, high):
            mean[i] *= ratio


@loop(STARTS, VECTOR, OUT, reorder=False)
def group_max(starts: Array, v: Array, out: Array) -> None:
    for g in range(out.size):
        top, lost = -np.inf, False
        for i in range(uint64(starts[g]), uint64(starts[g + 1])):
            top, lost = v[i] if v[i] > top else top, lost | (v[i] != v[i])
        out[g] = np.nan if lost else top


@numba.njit(inline="always")
def _orthogonalise_group(
    low: int, high: int, w: Array, constant: bool, given: Array, slopes: Array, inverse: Array, g: int
) -> None:
    total = 0.0
    for i in range(low, high):
        total += w[i]
    inverse[0, g] = 1.0 / total if constant and total > 0 else 0.0
    for j in range(slopes.shape[0]):
        for i in range(low, high):
            slopes[j, i] = given[j, i]
        for _ in range(2):
            part = 0.0
            for i in range(low, high):
                part += w[i] * slopes[j, i]
            part *= inverse[0, g]
            for i in range(low, high):
                slopes[j, i] -= part
            for k in range(j):
                part = 0.0
                for i in range(low, high):
                    part += w[i] * slopes[j, i] * slopes[k, i]
                part *= inverse[k + 1, g]
                for i in range(low, high):
                    slopes[j, i] -= part * slopes[k, i]
        square = 0.0
        for i in range(low, high):
            square += w[i] * slopes[j, i] * slopes[j, i]
        inverse[j + 1, g] = 1.0 / square if square > NEGLIGIBLE * total else 0.0


@loop(STARTS, VECTOR, types.boolean, MATRIX, OUT_MATRIX, OUT_MATRIX, reorder=False)
def orthogonalise(starts: Array, w: Array, constant: bool, given: Array, slopes: Array, inverse: Array) -> None:
    for g in range(starts.size - 1):
        _orthogonalise_group(uint64(starts[g]), uint64(starts[g + 1]), w, constant, given, slopes, inverse, g)


@loop(STARTS, VECTOR, VECTOR, types.boolean, MATRIX, OUT, OUT, reorder=False)
def match_slopes(
    starts: Array, observed: Array, prior: Array, constant: bool, given: Array, mean: Array, eta: Array
) -> None:
    longest = 0
    for g in range(starts.size - 1):
        longest = max(longest, starts[g + 1] - starts[g])
    width = given.shape[0]
    w, step, inverse = np.empty(longest), np.empty(longest), np.empty((width + 1, 1))
    own, slopes = np.empty((width, longest)), np.empty((width, longest))
    for g in range(starts.size - 1):
        low, rows = uint64(starts[g]), uint64(starts[g + 1] - starts[g])
        total = 0.0
        for i in range(rows):
            total += observed[low + i]
        for j in range(width):
            for i in range(rows):
                own[j, i] = given[j, low + i]
        for _ in range(GROUP_STEPS if total > 0 else 0):
            expected = 0.0
            for i in range(rows):
                w[i] = mean[low + i] * prior[low + i] if prior.size else mean[low + i]
                expected += w[i]
            if constant:
                ratio = total / expected
                shift = np.log(ratio)
                for i in range(rows):
                    w[i] *= ratio
                    mean[low + i] *= ratio
                    eta[low + i] += shift
            _orthogonalise_group(uint64(0), rows, w, constant, own, slopes, inverse, 0)
            for i in range(rows):
                step[i] = 0.0
            for j in range(width):
                part = 0.0
                for i in range(rows):
                    part += (observed[low + i] - w[i]) * slopes[j, i]
                part *= inverse[j + 1, 0]
                for i in range(rows):
                    step[i] += part * slopes[j, i]
            rise, fall = np.finfo(np.float64).eps, 0.0
            for i in range(rows):
                rise, fall = max(rise, step[i]), max(fall, -step[i])
            if not GROUP_SETTLED < max(rise, fall) < np.inf:
                break
            length = np.log1p(rise) / rise
            for i in range(rows):
                eta[low + i] += length * step[i]
                mean[low + i] = np.exp(eta[low + i])


@loop(*LEAD, VECTOR, OUT, reorder=False)
def center(starts: Array, w: Array, slopes: Array, inverse: Array, v: Array, out: Array) -> None:
    """``out`` may be v."""
    for g in range(starts.size - 1):
        low, high = uint64(starts[g]), uint64(starts[g + 1])
        mean = 0.0
        for i in range(low, high):
            mean += w[i] * v[i]
        mean *= inverse[0, g]
        for i in range(low, high):
            out[i] = v[i] - mean
        for j in range(slopes.shape[0]):
            part = 0.0
            for i in range(low, high):
                part += w[i] * slopes[j, i] * out[i]
            part *= inverse[j + 1, g]
            for i in range(low, high):
                out[i] -= part * slopes[j, i]


@loop(*LEAD, VECTOR, OUT, reorder=False)
def center_score(starts: Array, w: Array, slopes: Array, inverse: Array, score: Array, out: Array) -> None:
    for g in range(starts.size - 1):
        low, high = uint64(starts[g]), uint64(starts[g + 1])
        mean = 0.0
        for i in range(low, high):
            mean += score[i]
        mean *= inverse[0, g]
        for i in range(low, high):
            out[i] = score[i] - w[i] * mean
        for j in range(slopes.shape[0]):
            part = 0.0
            for i in range(low, high):
                part += slopes[j, i] * out[i]
            part *= inverse[j + 1, g]
            for i in range(low, high):
                out[i] -= part * w[i] * slopes[j, i]


@loop(*LEAD, CODES, VECTOR, VECTOR, types.float64, OUT, reorder=False)
def complete_plain_fit(
    starts: Array, w: Array, slopes: Array, inverse: Array, codes: Array, coef: Array, score: Array, limit: float,
    out: Array,
) -> None:  # fmt: skip
    """Add D coef and do what :func:`complete_fit` does, for one or two plain terms and no slopes.

    An empty score is one of zeros.
    """
    a, b, both = codes[0], codes[codes.shape[0] - 1], codes.shape[0] == 2
    for g in range(starts.size - 1):
        low, high = uint64(starts[g]), uint64(starts[g + 1])
        mean = own = 0.0
        for i in range(low, high):
            value = out[i] + (coef[uint32(a[i])] + coef[uint32(b[i])] if both else coef[uint32(a[i])])
            out[i] = value
            mean += w[i] * value
            own += score[i] if score.size else 0.0
        own *= inverse[0, g]
        shift = (limit if own > limit else -limit if own < -limit else own) - mean * inverse[0, g]
        for i in range(low, high):
            out[i] += shift


@loop(*LEAD, VECTOR, types.float64, OUT)
def complete_fit(
    starts: Array, w: Array, slopes: Array, inverse: Array, score: Array, limit: float, out: Array
) -> None:
    """Centre ``out`` and add the lead effect's own fit, scaled down to ``limit``."""
    width = slopes.shape[0]
    own, rest = np.empty(width + 1), np.empty(width + 1)
    for g in range(starts.size - 1):
        low, high = uint64(starts[g]), uint64(starts[g + 1])
        mean = lead = 0.0
        for i in range(low, high):
            mean += w[i] * out[i]
            lead += score[i]
        own[0], rest[0] = lead * inverse[0, g], mean * inverse[0, g]
        size = abs(own[0])
        for j in range(width):
            mean = lead = 0.0
            for i in range(low, high):
                mean += w[i] * slopes[j, i] * out[i]
                lead += slopes[j, i] * score[i]
            own[j + 1], rest[j + 1] = lead * inverse[j + 1, g], mean * inverse[j + 1, g]
        if width and limit < np.inf:
            for i in range(low, high):
                value = own[0]
                for j in range(width):
                    value += own[j + 1] * slopes[j, i]
                size = max(size, abs(value))
        length = limit / size if size > limit else 1.0
        shift = length * own[0] - rest[0]
        for i in range(low, high):
            out[i] += shift
        for j in range(width):
            shift = length * own[j + 1] - rest[j + 1]
            for i in range(low, high):
                out[i] += shift * slopes[j, i]
