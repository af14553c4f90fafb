"""One pass that forms V = M (X - D C) for any number of columns, and whichever of its products are wanted.

It goes a *tile* of whole groups at a time, which stays in the cache, and holds each row of four columns as a quad.
Arrays over levels are stored likewise, as quads of columns by levels by lanes.
"""

from __future__ import annotations

import numba
import numpy as np
from numba import types, uint32, uint64

from ..._typing import Array
from .quads import LANES, add_to, load, pack, repeat, store
from .signatures import (
    CODES,
    LEAD,
    MATRIX,
    OUT_MATRIX,
    OUT_QUADS,
    QUAD_TILE,
    QUADS,
    SPARSE,
    VECTOR,
    loop,
    step,
    tile_end,
)


@numba.njit(inline="always")
def _four(columns: Array, score: Array, first: int) -> tuple[Array, Array, Array, Array]:
    """The columns from ``first`` on, of which the score is the last. Spare lanes repeat that."""
    count = columns.shape[0]
    last = score if score.size else columns[count - 1]
    a, b = columns[first] if first < count else last, columns[first + 1] if first + 1 < count else last
    return a, b, columns[first + 2] if first + 2 < count else last, columns[first + 3] if first + 3 < count else last


@step
def _plain_tile(
    starts: Array, w: Array, scale: Array, four: tuple[Array, Array, Array, Array], plain: int, codes: Array,
    coef: Array, tile: Array, weighted: Array, cross: Array, explained: Array,
) -> None:  # fmt: skip
    """The three steps below in two loops, for one or two plain terms and no slopes, which is the commonest case."""
    base, column = uint64(starts[0]), pack(plain > 0, plain > 1, plain > 2, plain > 3)
    score, (a, b, c, d) = repeat(1.0) - column, four
    one, other, both = codes[0], codes[codes.shape[0] - 1], codes.shape[0] == 2
    for g in range(starts.size - 1):
        low, high, total = uint64(starts[g]), uint64(starts[g + 1]), repeat(0.0)
        for i in range(low, high):
            v = pack(a[i], b[i], c[i], d[i])
            if coef.size:
                v = v - load(coef, uint32(one[i]))
                if both:
                    v = v - load(coef, uint32(other[i]))
            store(tile, i - base, v)
            total += (repeat(w[i]) * column + score) * v
        mean = total * repeat(scale[g])
        add_to(explained, 0, mean * total)
        for i in range(low, high):
            v = load(tile, i - base) - (repeat(w[i]) * score + column) * mean
            store(tile, i - base, v)
            v = (repeat(w[i]) * column + score) * v
            store(weighted, i - base, v)
            if cross.size:
                add_to(cross, uint32(one[i]), v)
                if both:
                    add_to(cross, uint32(other[i]), v)


@step
def _subtract_effects(codes: Array, values: Array, coef: Array, base: int, rows: int, tile: Array) -> None:
    for k in range(codes.shape[0]):
        for i in range(rows):
            entry = values[k, base + i] if values.shape[0] else 1.0
            add_to(tile, i, repeat(-entry) * load(coef, uint32(codes[k, base + i])))


@step
def _center(
    starts: Array, w: Array, slopes: Array, inverse: Array, first: int, last: int, plain: int, tile: Array,
    weighted: Array, explained: Array,
) -> None:  # fmt: skip
    """Centre the tile's groups, and weigh them. Only the first ``plain`` lanes are columns.

    The others are scores, which hold their weights already. So a row counts in a mean with w or with 1, and loses the
    mean times 1 or times w.
    """
    base, column = uint64(starts[first]), pack(plain > 0, plain > 1, plain > 2, plain > 3)
    score = repeat(1.0) - column
    for j in range(slopes.shape[0] + 1):
        for g in range(first, last):
            low, high, total = uint64(starts[g]), uint64(starts[g + 1]), repeat(0.0)
            for i in range(low, high):
                entry = repeat(slopes[j - 1, i] if j else 1.0)
                total += (repeat(w[i]) * column + score) * entry * load(tile, i - base)
            fit = total * repeat(inverse[j, g])
            add_to(explained, 0, fit * total)
            for i in range(low, high):
                entry = repeat(slopes[j - 1, i] if j else 1.0)
                v = load(tile, i - base) - (repeat(w[i]) * score + column) * entry * fit
                store(tile, i - base, v)
                store(weighted, i - base, (repeat(w[i]) * column + score) * v)


@step
def _scatter(codes: Array, values: Array, base: int, rows: int, weighted: Array, out: Array) -> None:
    for k in range(codes.shape[0]):
        for i in range(rows):
            entry = values[k, base + i] if values.shape[0] else 1.0
            add_to(out, uint32(codes[k, base + i]), repeat(entry) * load(weighted, i))


@step
def _add_squares(tile: Array, weighted: Array, rows: int, out: Array) -> None:
    even = odd = repeat(0.0)
    for i in range(0, rows - 1, 2):
        even, odd = even + load(tile, i) * load(weighted, i), odd + load(tile, i + 1) * load(weighted, i + 1)
    if rows % 2:
        even += load(tile, rows - 1) * load(weighted, rows - 1)
    add_to(out, 0, even + odd)


@step
def _add_four(tile: Array, other: Array, rows: int, out: Array, place: int, width: int) -> None:
    """The products of one quad's columns with another's, into four rows of a matrix that is ``width`` quads wide."""
    a = b = c = d = repeat(0.0)
    for i in range(rows):
        v = load(other, i)
        a, b = a + repeat(tile[i, 0]) * v, b + repeat(tile[i, 1]) * v
        c, d = c + repeat(tile[i, 2]) * v, d + repeat(tile[i, 3]) * v
    for k, total in enumerate((a, b, c, d)):
        add_to(out, place + k * width, total)


@step
def _add_eight(tile: Array, left: Array, right: Array, rows: int, out: Array, place: int, width: int) -> None:
    """The same with two others. Eight sums at a time keep the multipliers busy."""
    la = lb = lc = ld = ra = rb = rc = rd = repeat(0.0)
    for i in range(rows):
        u, v = load(left, i), load(right, i)
        a, b, c, d = repeat(tile[i, 0]), repeat(tile[i, 1]), repeat(tile[i, 2]), repeat(tile[i, 3])
        la, lb, lc, ld = la + a * u, lb + b * u, lc + c * u, ld + d * u
        ra, rb, rc, rd = ra + a * v, rb + b * v, rc + c * v, rd + d * v
    for k, total in enumerate((la, ra, lb, rb, lc, rc, ld, rd)):
        add_to(out, place + k // 2 * width + k % 2, total)


@loop(*LEAD, CODES, MATRIX, types.int64, MATRIX, VECTOR, QUADS, *SPARSE, OUT_MATRIX, *[OUT_QUADS] * 4, reorder=False)
def sweep(
    starts: Array, w: Array, slopes: Array, inverse: Array, codes: Array, values: Array, longest: int,
    columns: Array, score: Array, coef: Array, pointers: Array, indices: Array, data: Array,
    out: Array, cross: Array, gram: Array, mixed: Array, squares: Array,
) -> None:  # fmt: skip
    """X is ``columns``, C is ``coef``, and the sparse Z is the next three. Any of those and what follows may be empty.

    ``out`` gets V, ``cross`` V'WD, ``mixed`` Z'WV, and ``gram`` the upper triangle of V'WV. ``squares`` gets the sums
    of squares that the lead effect explains and, if it has a second row, those of V. A ``score`` u is one more column,
    with M'u for WV.
    """
    count = columns.shape[0]
    quads = (count + (score.size > 0) + LANES - 1) // LANES
    held = quads if gram.size or mixed.size else 1
    tiles, weighted = np.empty((held, QUAD_TILE + longest, LANES)), np.empty((held, QUAD_TILE + longest, LANES))
    usual = 0 < codes.shape[0] <= 2 and not (values.shape[0] or slopes.shape[0])
    first, none, unwanted = 0, np.empty((0, LANES)), np.zeros(LANES)
    while first < starts.size - 1:
        last = tile_end(starts, first, QUAD_TILE)
        base, rows = starts[first], starts[last] - starts[first]
        for q in range(quads):
            tile, own, explained = tiles[q % held], weighted[q % held], squares[0, q] if squares.size else unwanted
            four, plain = _four(columns, score, LANES * q), count - LANES * q if score.size else LANES
            given, wanted = coef[q] if q < coef.shape[0] else none, cross[q] if cross.size else none
            if usual:
                own_starts, scale = starts[first : last + 1], inverse[0, first:]
                _plain_tile(own_starts, w, scale, four, plain, codes, given, tile, own, wanted, explained)
            else:
                for i in range(uint64(base), uint64(base + rows)):
                    store(tile, i - uint64(base), pack(four[0][i], four[1][i], four[2][i], four[3][i]))
                if given.size:
                    _subtract_effects(codes, values, given, uint64(base), uint64(rows), tile)
                _center(starts, w, slopes, inverse, first, last, plain, tile, own, explained)
                if wanted.size:
                    _scatter(codes, values, uint64(base), uint64(rows), own, wanted)
            if squares.shape[0] > 1:
                _add_squares(tile, own, rows, squares[1, q])
            for j in range(LANES * q, min(LANES * (q + 1), out.shape[0])):
                column, lane = out[j, base:], uint64(j - LANES * q)
                for i in range(uint64(rows)):
                    column[i] = tile[i, lane]
        for q in range(quads if gram.size else 0):
            for p in range(q, quads - 1, 2):
                _add_eight(tiles[q], weighted[p], weighted[p + 1], uint64(rows), gram, LANES * q * quads + p, quads)
            if (quads - q) % 2:
                _add_four(tiles[q], weighted[quads - 1], uint64(rows), gram, (LANES * q + 1) * quads - 1, quads)
        for i in range(rows if mixed.size else 0):
            for entry in range(uint64(pointers[base + i]), uint64(pointers[base + i + 1])):
                for q in range(quads):
                    value = repeat(data[entry]) * load(weighted, q * weighted.shape[1] + i)
                    add_to(mixed, indices[entry] * quads + q, value)
        first = last


@loop(*LEAD, CODES, MATRIX, MATRIX, QUADS, VECTOR, OUT_MATRIX, OUT_MATRIX, reorder=False)
def group_products(
    starts: Array, w: Array, slopes: Array, inverse: Array, codes: Array, values: Array, columns: Array, coef: Array,
    score: Array, of_columns: Array, of_effects: Array,
) -> None:  # fmt: skip
    """The sums within groups of M'u X and of M'u D C, for a lead effect without slopes. They need no tile."""
    terms, one, other = codes.shape[0], codes[0], codes[codes.shape[0] - 1]
    usual = terms == 2 and not values.shape[0]
    sums = np.empty((2, LANES))
    for q in range(max((of_columns.shape[0] + LANES - 1) // LANES, coef.shape[0])):
        to_columns, to_effects = of_columns[LANES * q : LANES * (q + 1)], of_effects[LANES * q : LANES * (q + 1)]
        (a, b, c, d), fitted = _four(columns, score, LANES * q), q < coef.shape[0]
        own = coef[min(q, coef.shape[0] - 1)]
        for g in range(starts.size - 1):
            rows, mean, total, fit = range(uint64(starts[g]), uint64(starts[g + 1])), 0.0, repeat(0.0), repeat(0.0)
            for i in rows:
                mean += score[i]
            mean *= inverse[0, g]
            if usual and fitted:
                for i in rows:
                    u = repeat(score[i] - w[i] * mean)
                    total += u * pack(a[i], b[i], c[i], d[i])
                    fit += u * (load(own, uint32(one[i])) + load(own, uint32(other[i])))
            else:
                for i in rows:
                    u = repeat(score[i] - w[i] * mean)
                    total += u * pack(a[i], b[i], c[i], d[i])
                    for k in range(terms if fitted else 0):
                        fit += u * repeat(values[k, i] if values.shape[0] else 1.0) * load(own, uint32(codes[k, i]))
            store(sums, 0, total)
            store(sums, 1, fit)
            for lane in range(LANES):
                if lane < to_columns.shape[0]:
                    to_columns[lane, g] = sums[0, lane]
                if lane < to_effects.shape[0]:
                    to_effects[lane, g] = sums[1, lane]
