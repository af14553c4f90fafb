"""The loops behind the compiled kernels: cached, free of the GIL, and with fixed signatures so that each compiles once.

Arguments are named as the attributes in :mod:`.plain`, which states what each pass computes. Indices are cast to
unsigned types throughout, which spares numba's test for negative ones. A loop that both stores and sums is vectorised
or not according to where its arrays lie in memory. So that the bits repeat, no loop that may reorder its sums does
both.
"""

from __future__ import annotations

from collections.abc import Callable

import numba
import numpy as np
from numba import types, uint32, uint64

from .._typing import Array
from .plain import GROUP_SETTLED, GROUP_STEPS, NEGLIGIBLE

Loop = Callable[..., None]

_VECTOR, _MATRIX = (types.Array(types.float64, ndim, "C", readonly=True) for ndim in (1, 2))
_OUT, _OUT_MATRIX = types.float64[::1], types.float64[:, ::1]
_STARTS = types.Array(types.int64, 1, "C", readonly=True)
_NODES, _CODES = (types.Array(types.int32, ndim, "C", readonly=True) for ndim in (1, 2))
# starts, weights, slopes and inverse: all that centring needs.
_LEAD = (_STARTS, _VECTOR, _MATRIX, _MATRIX)
# A sparse matrix by rows: its pointers, indices and data.
_SPARSE = (_NODES, _NODES, _VECTOR)
# Rows handled together, so that a second pass finds them in the cache.
_TILE = 512


def _loop(*arguments: types.Type, reorder: bool = True) -> Callable[[Loop], Loop]:
    def compile_(function: Loop) -> Loop:
        options = {"nogil": True, "fastmath": {"reassoc", "contract"} if reorder else False, "error_model": "numpy"}
        try:
            return numba.njit(types.void(*arguments), cache=True, **options)(function)
        except (RuntimeError, OSError):  # Nowhere to write the cache.
            return numba.njit(types.void(*arguments), **options)(function)

    return compile_


@_loop(_CODES, _MATRIX, _VECTOR, _OUT)
def gather(codes: Array, values: Array, coef: Array, out: Array) -> None:
    """Add D coef. ``values`` has no rows if all entries of D are 1."""
    for k in range(codes.shape[0]):
        if values.shape[0]:
            for i in range(codes.shape[1]):
                out[i] += values[k, i] * coef[uint32(codes[k, i])]
        else:
            for i in range(codes.shape[1]):
                out[i] += coef[uint32(codes[k, i])]


@_loop(_CODES, _MATRIX, _VECTOR, types.uint64, _OUT)
def scatter(codes: Array, values: Array, v: Array, base: int, out: Array) -> None:
    """Add D'v, where v holds the rows from ``base`` on."""
    for k in range(codes.shape[0]):
        if values.shape[0]:
            for i in range(uint64(v.size)):
                out[uint32(codes[k, base + i])] += values[k, base + i] * v[i]
        else:
            for i in range(uint64(v.size)):
                out[uint32(codes[k, base + i])] += v[i]


@_loop(_STARTS, _VECTOR, _OUT)
def group_sum(starts: Array, v: Array, out: Array) -> None:
    for g in range(out.size):
        total = 0.0
        for i in range(uint64(starts[g]), uint64(starts[g + 1])):
            total += v[i]
        out[g] = total


@_loop(_STARTS, _VECTOR, _OUT)
def spread(starts: Array, values: Array, out: Array) -> None:
    for g in range(values.size):
        for i in range(uint64(starts[g]), uint64(starts[g + 1])):
            out[i] = values[g]


@_loop(_STARTS, _VECTOR, _VECTOR, _OUT, _OUT)
def match_totals(starts: Array, observed: Array, prior: Array, mean: Array, eta: Array) -> None:
    """``observed`` is the outcome times the prior weights. ``prior`` and ``eta`` are empty if there are none."""
    for g in range(starts.size - 1):
        low, high = uint64(starts[g]), uint64(starts[g + 1])
        total = expected = 0.0
        if prior.size:
            for i in range(low, high):
                total += observed[i]
                expected += prior[i] * mean[i]
        else:
            for i in range(low, high):
                total += observed[i]
                expected += mean[i]
        if total > 0:
            ratio = total / expected
            for i in range(low, high):
                mean[i] *= ratio
            if eta.size:
                shift = np.log(ratio)
                for i in range(low, high):
                    eta[i] += shift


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


@_loop(_STARTS, _VECTOR, types.boolean, _MATRIX, _OUT_MATRIX, _OUT_MATRIX, reorder=False)
def orthogonalise(starts: Array, w: Array, constant: bool, given: Array, slopes: Array, inverse: Array) -> None:
    for g in range(starts.size - 1):
        _orthogonalise_group(uint64(starts[g]), uint64(starts[g + 1]), w, constant, given, slopes, inverse, g)


@_loop(_STARTS, _VECTOR, _VECTOR, types.boolean, _MATRIX, _OUT, _OUT, reorder=False)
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


@_loop(*_LEAD, types.int64, types.int64, _VECTOR, _OUT)
def center(starts: Array, w: Array, slopes: Array, inverse: Array, first: int, last: int, v: Array, out: Array) -> None:
    """Mv for the groups from ``first`` up to ``last``, into the start of ``out``. That may be v if ``first`` is 0."""
    base = uint64(starts[first])
    for g in range(first, last):
        low, high = uint64(starts[g]), uint64(starts[g + 1])
        mean = 0.0
        for i in range(low, high):
            mean += w[i] * v[i]
        mean *= inverse[0, g]
        for i in range(low, high):
            out[i - base] = v[i] - mean
    for j in range(slopes.shape[0]):
        q = slopes[j]
        for g in range(first, last):
            low, high = uint64(starts[g]), uint64(starts[g + 1])
            part = 0.0
            for i in range(low, high):
                part += w[i] * q[i] * out[i - base]
            part *= inverse[j + 1, g]
            for i in range(low, high):
                out[i - base] -= part * q[i]


@_loop(*_LEAD, types.int64, types.int64, _VECTOR, _OUT)
def center_score(
    starts: Array, w: Array, slopes: Array, inverse: Array, first: int, last: int, score: Array, out: Array
) -> None:
    """M' score, for the same rows as :func:`center`."""
    base = uint64(starts[first])
    for g in range(first, last):
        low, high = uint64(starts[g]), uint64(starts[g + 1])
        mean = 0.0
        for i in range(low, high):
            mean += score[i]
        mean *= inverse[0, g]
        for i in range(low, high):
            out[i - base] = score[i] - w[i] * mean
    for j in range(slopes.shape[0]):
        q = slopes[j]
        for g in range(first, last):
            low, high = uint64(starts[g]), uint64(starts[g + 1])
            part = 0.0
            for i in range(low, high):
                part += q[i] * out[i - base]
            part *= inverse[j + 1, g]
            for i in range(low, high):
                out[i - base] -= part * w[i] * q[i]


@_loop(_MATRIX, _VECTOR, types.int64, _OUT_MATRIX)
def gram(columns: Array, w: Array, rows: int, out: Array) -> None:
    """Adds to the lower triangle, and to some entries above it. Eight sums at a time keep the loads from limiting."""
    last = columns.shape[0] - 1
    for start in range(0, rows, _TILE):
        low, high = uint64(start), uint64(min(start + _TILE, rows))
        for j in range(0, last + 1, 2):
            p, q = columns[j], columns[min(j + 1, last)]
            for k in range(0, j + 2, 4):
                a, b, c, d = columns[k], columns[min(k + 1, last)], columns[min(k + 2, last)], columns[min(k + 3, last)]
                pa = pb = pc = pd = qa = qb = qc = qd = 0.0
                for i in range(low, high):
                    u, v = w[i] * p[i], w[i] * q[i]
                    pa, pb, pc, pd = pa + u * a[i], pb + u * b[i], pc + u * c[i], pd + u * d[i]
                    qa, qb, qc, qd = qa + v * a[i], qb + v * b[i], qc + v * c[i], qd + v * d[i]
                for place, total in enumerate((pa, pb, pc, pd, qa, qb, qc, qd)):
                    out[j + place // 4, k + place % 4] += total


@_loop(*_LEAD, _CODES, _MATRIX, _MATRIX, _VECTOR, *_SPARSE, types.int64, _OUT_MATRIX, _OUT, _OUT_MATRIX, _OUT_MATRIX)
def moments(
    starts: Array, w: Array, slopes: Array, inverse: Array, codes: Array, values: Array, columns: Array, score: Array,
    pointers: Array, indices: Array, data: Array, longest: int, cross: Array, moment: Array, products: Array,
    mixed: Array,
) -> None:  # fmt: skip
    """``pointers``, ``indices`` and ``data`` are the sparse regressors by rows, and empty if there are none."""
    count, groups = columns.shape[0], starts.size - 1
    tile, v = np.empty((count, _TILE + longest)), np.empty(_TILE + longest)
    first = 0
    while first < groups:
        last = first + 1
        while last < groups and starts[last] - starts[first] < _TILE:
            last += 1
        base, rows = uint64(starts[first]), uint64(starts[last] - starts[first])
        for j in range(count):
            center(starts, w, slopes, inverse, first, last, columns[j], tile[j])
            total = 0.0
            for i in range(rows):
                total += score[base + i] * tile[j, i]
            for i in range(rows):
                v[i] = w[base + i] * tile[j, i]
            moment[j] += total
            scatter(codes, values, v[:rows], base, cross[j])
        center_score(starts, w, slopes, inverse, first, last, score, v)
        scatter(codes, values, v[:rows], base, cross[count])
        gram(tile, w[starts[first] :], starts[last] - starts[first], products)
        for i in range(rows if data.size else uint64(0)):
            for entry in range(uint64(pointers[base + i]), uint64(pointers[base + i + uint64(1)])):
                own, weight = mixed[uint32(indices[entry])], data[entry] * w[base + i]
                for j in range(count):
                    own[j] += weight * tile[j, i]
                own[count] += data[entry] * v[i]
        first = last


@_loop(*_LEAD, _CODES, _MATRIX, *_SPARSE, _OUT_MATRIX, _OUT, reorder=False)
def sparse_moments(
    starts: Array, w: Array, slopes: Array, inverse: Array, codes: Array, values: Array, pointers: Array,
    indices: Array, data: Array, out: Array, squares: Array,
) -> None:  # fmt: skip
    """Z'WM [Z D] into a dense matrix. Within a group, only the columns that occur there are visited."""
    count, valued = out.shape[0], values.shape[0] > 0
    sums, seen, met = np.zeros(out.shape[1]), np.zeros(out.shape[1], np.bool_), np.empty(out.shape[1], np.uint32)
    for g in range(starts.size - 1):
        low, high = uint64(starts[g]), uint64(starts[g + 1])
        if pointers[low] == pointers[high]:
            continue
        for j in range(slopes.shape[0] + 1):
            found = 0
            for i in range(low, high):
                entries = range(uint64(pointers[i]), uint64(pointers[i + uint64(1)]))
                for entry in entries:
                    column, weight = uint32(indices[entry]), w[i] * data[entry]
                    sums[column] += weight * slopes[j - 1, i] if j else weight
                    if not seen[column]:
                        seen[column], met[found], found = True, column, found + 1
                    if not j:
                        squares[column] += weight * data[entry]
                        for other in entries:
                            out[column, uint32(indices[other])] += weight * data[other]
                        for k in range(codes.shape[0]):
                            out[column, uint32(count + codes[k, i])] += weight * values[k, i] if valued else weight
            own = found
            for k in range(codes.shape[0]):
                for i in range(low, high):
                    column = uint32(count + codes[k, i])
                    sums[column] += w[i] * (slopes[j - 1, i] if j else 1.0) * (values[k, i] if valued else 1.0)
                    if not seen[column]:
                        seen[column], met[found], found = True, column, found + 1
            for a in range(own):
                row, coefficient = out[met[a]], sums[met[a]] * inverse[j, g]
                for b in range(found):
                    row[met[b]] -= coefficient * sums[met[b]]
            for b in range(found):
                sums[met[b]], seen[met[b]] = 0.0, False


@_loop(*_LEAD, _VECTOR, types.float64, _OUT)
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


@_loop(*_LEAD, _CODES, _MATRIX, _MATRIX, _OUT_MATRIX, _OUT_MATRIX)
def crossed(
    starts: Array, w: Array, slopes: Array, inverse: Array, codes: Array, values: Array, columns: Array, cross: Array,
    squares: Array,
) -> None:  # fmt: skip
    v = np.empty(w.size)
    for j in range(columns.shape[0]):
        center(starts, w, slopes, inverse, 0, starts.size - 1, columns[j], v)
        after = before = 0.0
        for i in range(v.size):
            after += w[i] * v[i] * v[i]
            before += w[i] * columns[j, i] * columns[j, i]
        for i in range(v.size):
            v[i] *= w[i]
        squares[0, j], squares[1, j] = after, before
        scatter(codes, values, v, uint64(0), cross[j])


@_loop(*_LEAD, _CODES, _VECTOR, types.int64, _OUT, reorder=False)
def schur(
    starts: Array, w: Array, slopes: Array, inverse: Array, codes: Array, coef: Array, longest: int, out: Array
) -> None:
    """S coef in one pass, for one or two terms of plain effects and at most one slope of the lead."""
    u, a, b = np.empty(longest), codes[0], codes[codes.shape[0] - 1]
    both, sloped = codes.shape[0] == 2, slopes.shape[0] > 0
    q = slopes[0] if sloped else w
    for g in range(starts.size - 1):
        low, high = uint64(starts[g]), uint64(starts[g + 1])
        mean = part = 0.0
        for i in range(low, high):
            value = coef[uint32(a[i])] + coef[uint32(b[i])] if both else coef[uint32(a[i])]
            u[i - low] = value
            mean += w[i] * value
            if sloped:
                part += w[i] * value * q[i]
        mean *= inverse[0, g]
        part = part * inverse[1, g] if sloped else 0.0
        for i in range(low, high):
            value = w[i] * (u[i - low] - mean - part * q[i] if sloped else u[i - low] - mean)
            out[uint32(a[i])] += value
            if both:
                out[uint32(b[i])] += value


@_loop(*_LEAD, _CODES, _MATRIX, _MATRIX, types.int64, _OUT_MATRIX)
def schur_many(
    starts: Array, w: Array, slopes: Array, inverse: Array, codes: Array, values: Array, coef: Array, longest: int,
    out: Array,
) -> None:  # fmt: skip
    """S coef for ``coef`` stored as levels by columns, so that the innermost loops run over adjacent numbers.

    The first ``longest`` rows of a group keep their gathered values for the second pass. The rest gather again.
    """
    terms, width, count = codes.shape[0], slopes.shape[0], uint64(coef.shape[1])
    u, lead = np.empty((longest + 1, coef.shape[1])), np.empty((width + 1, coef.shape[1]))
    for g in range(starts.size - 1):
        low, high = uint64(starts[g]), uint64(starts[g + 1])
        lead[:] = 0.0
        if terms == 2 and not (width or values.shape[0]) and high - low <= longest:  # Two loops a row instead of five.
            mean = lead[0]
            for i in range(low, high):
                a, b, v, share = coef[uint32(codes[0, i])], coef[uint32(codes[1, i])], u[i - low], w[i] * inverse[0, g]
                for c in range(count):
                    v[c] = a[c] + b[c]
                    mean[c] += share * v[c]
            for i in range(low, high):
                a, b, v, share = out[uint32(codes[0, i])], out[uint32(codes[1, i])], u[i - low], w[i]
                for c in range(count):
                    value = share * (v[c] - mean[c])
                    a[c] += value
                    b[c] += value
            continue
        for second in range(2):
            for i in range(low, high):
                r = min(i - low, uint64(longest))
                if not second or r == longest:
                    for k in range(terms):
                        level, entry = uint32(codes[k, i]), values[k, i] if values.shape[0] else 1.0
                        if k:
                            for c in range(count):
                                u[r, c] += entry * coef[level, c]
                        else:
                            for c in range(count):
                                u[r, c] = entry * coef[level, c]
                if not second:
                    for j in range(width + 1):
                        share = w[i] * inverse[j, g] * (slopes[j - 1, i] if j else 1.0)
                        for c in range(count):
                            lead[j, c] += share * u[r, c]
                    continue
                for j in range(width):
                    share = slopes[j, i]
                    for c in range(count):
                        u[r, c] -= share * lead[j + 1, c]
                for k in range(terms):
                    level, entry = uint32(codes[k, i]), w[i] * (values[k, i] if values.shape[0] else 1.0)
                    for c in range(count):
                        out[level, c] += entry * (u[r, c] - lead[0, c])


@_loop(*_LEAD, _CODES, _MATRIX, _OUT, _OUT, _OUT)
def diagonals(
    starts: Array, w: Array, slopes: Array, inverse: Array, codes: Array, values: Array, explained: Array,
    squares: Array, mass: Array,
) -> None:  # fmt: skip
    """For each column of D its weight, its sum of squares if it has values, and what the lead explains of it."""
    cell, valued = np.zeros(mass.size), values.shape[0] > 0
    for k in range(codes.shape[0]):
        for j in range(slopes.shape[0] + 1):
            for g in range(starts.size - 1):
                low, high = uint64(starts[g]), uint64(starts[g + 1])
                for i in range(low, high):
                    cell[uint32(codes[k, i])] += (
                        w[i] * (slopes[j - 1, i] if j else 1.0) * (values[k, i] if valued else 1.0)
                    )
                for i in range(low, high):
                    level = uint32(codes[k, i])
                    total, cell[level] = cell[level], 0.0
                    explained[level] += total * (total * inverse[j, g])
                    if not j:
                        mass[level] += w[i]
        for i in range(w.size if valued else 0):
            squares[uint32(codes[k, i])] += w[i] * values[k, i] * values[k, i]


@_loop(_MATRIX, _MATRIX, _OUT)
def dots(a: Array, b: Array, out: Array) -> None:
    for j in range(a.shape[0]):
        u, v, total = a[j], b[min(j, b.shape[0] - 1)], 0.0
        for i in range(u.size):
            total += u[i] * v[i]
        out[j] = total


@_loop(_OUT_MATRIX, _VECTOR, _MATRIX, _VECTOR, reorder=False)
def blend(y: Array, a: Array, x: Array, b: Array) -> None:
    for j in range(y.shape[0]):
        u, v, p, q = y[j], x[j], a[j], b[j]
        for i in range(u.size):
            u[i] = p * u[i] + q * v[i]


@_loop(_NODES, _NODES, types.int32[::1])
def link(a: Array, b: Array, parent: Array) -> None:
    """Union-find with path halving. A root is the least node of its tree."""
    for i in range(a.size):
        p, q = parent[uint32(a[i])], parent[uint32(b[i])]
        if p != q:
            while parent[p] != p:
                parent[p] = parent[parent[p]]
                p = parent[p]
            while parent[q] != q:
                parent[q] = parent[parent[q]]
                q = parent[q]
            parent[max(p, q)] = parent[a[i]] = parent[b[i]] = min(p, q)
    for i in range(parent.size):
        parent[i] = parent[parent[i]]
