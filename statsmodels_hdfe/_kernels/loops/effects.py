"""Loops that multiply by D, or by S = D'WMD."""

from __future__ import annotations

import numba
import numpy as np
from numba import types, uint32, uint64

from ..._typing import Array
from .quads import LANES, Quad, add_to, double_pattern, load_like, repeat, repeat_like, store
from .signatures import CODES, LEAD, MATRIX, NODES, OUT, OUT_MATRIX, QUAD_TILE, STARTS, VECTOR, loop, step, tile_end

# So many rows show whether levels come in runs, which they do if this share of the rows repeats a level.
_GLANCE, _MOSTLY = 128, 0.7
# An addition to memory takes about as long as this many take to start.
_STRETCHES = 4


@loop(CODES, MATRIX, VECTOR, OUT)
def gather(codes: Array, values: Array, coef: Array, out: Array) -> None:
    """Add D coef. ``values`` has no rows if all entries of D are 1."""
    paired = 0 if values.shape[0] else codes.shape[0] // 2 * 2
    for k in range(0, paired, 2):
        for i in range(codes.shape[1]):
            out[i] += coef[uint32(codes[k, i])] + coef[uint32(codes[k + 1, i])]
    for k in range(paired, codes.shape[0]):
        if values.shape[0]:
            for i in range(codes.shape[1]):
                out[i] += values[k, i] * coef[uint32(codes[k, i])]
        else:
            for i in range(codes.shape[1]):
                out[i] += coef[uint32(codes[k, i])]


@loop(NODES, VECTOR, VECTOR, OUT)
def scale(codes: Array, factors: Array, v: Array, out: Array) -> None:
    for i in range(v.size):
        out[i] = v[i] * factors[uint32(codes[i])]


@numba.njit(inline="always")
def _in_runs(codes: Array) -> bool:
    """Whether a row mostly has the level of the one before it, as when workers stay with their firms.

    Adding to a number in memory then waits for the last addition, and it pays to sum each run in a register.
    """
    rows, same = min(codes.size, _GLANCE), 0
    for i in range(1, rows):
        same += codes[i] == codes[i - 1]
    return same > _MOSTLY * rows


@loop(CODES, MATRIX, VECTOR, OUT, reorder=False)
def scatter(codes: Array, values: Array, v: Array, out: Array) -> None:
    """Add D'v."""
    for k in range(codes.shape[0]):
        own = codes[k]
        if values.shape[0]:
            for i in range(v.size):
                out[uint32(own[i])] += values[k, i] * v[i]
        elif _in_runs(own):
            level, total = own[0], 0.0
            for i in range(v.size):
                if own[i] != level:
                    out[uint32(level)] += total
                    level, total = own[i], 0.0
                total += v[i]
            out[uint32(level)] += total
        else:
            for i in range(v.size):
                out[uint32(own[i])] += v[i]


@loop(CODES, OUT, reorder=False)
def count(codes: Array, out: Array) -> None:
    """Add each level's rows. Distant stretches take turns, so that a run of one level does not wait for itself."""
    part = uint64(codes.shape[1] // _STRETCHES)
    for k in range(codes.shape[0]):
        own = codes[k]
        for i in range(part):
            for stretch in range(uint64(_STRETCHES)):
                out[uint32(own[stretch * part + i])] += 1.0
        for i in range(uint64(_STRETCHES) * part, uint64(own.size)):
            out[uint32(own[i])] += 1.0


@loop(*LEAD, CODES, VECTOR, types.int64, OUT, reorder=False)
def schur(
    starts: Array, w: Array, slopes: Array, inverse: Array, codes: Array, coef: Array, longest: int, out: Array
) -> None:
    """S coef in one pass, for one or two terms of plain effects and at most one slope of the lead."""
    u, a, b = np.empty(longest), codes[0], codes[codes.shape[0] - 1]
    both, sloped = codes.shape[0] == 2, slopes.shape[0] > 0
    q, scale, slope_scale = slopes[0] if sloped else w, inverse[0], inverse[inverse.shape[0] - 1]
    # The commonest cases have loops of their own, without a test for each row.
    if both and not sloped and (_in_runs(a) or _in_runs(b)):
        a, b = (a, b) if _in_runs(a) else (b, a)
        for g in range(starts.size - 1):
            low, high = uint64(starts[g]), uint64(starts[g + 1])
            mean, level, moves = 0.0, a[low], 0
            for i in range(low, high):
                value = coef[uint32(a[i])] + coef[uint32(b[i])]
                u[i - low] = value
                mean += w[i] * value
                moves |= a[i] ^ level
            mean *= scale[g]
            # The centred values of a group sum to zero, so one that stays in a single level adds nothing to it.
            if not moves and scale[g]:
                for i in range(low, high):
                    out[uint32(b[i])] += w[i] * (u[i - low] - mean)
                continue
            for i in range(low, high):
                value = w[i] * (u[i - low] - mean)
                out[uint32(a[i])] += value
                out[uint32(b[i])] += value
    elif both and not sloped:
        for g in range(starts.size - 1):
            low, high = uint64(starts[g]), uint64(starts[g + 1])
            mean = 0.0
            for i in range(low, high):
                value = coef[uint32(a[i])] + coef[uint32(b[i])]
                u[i - low] = value
                mean += w[i] * value
            mean *= scale[g]
            for i in range(low, high):
                value = w[i] * (u[i - low] - mean)
                out[uint32(a[i])] += value
                out[uint32(b[i])] += value
    elif not sloped:
        for g in range(starts.size - 1):
            low, high = uint64(starts[g]), uint64(starts[g + 1])
            mean = 0.0
            for i in range(low, high):
                mean += w[i] * coef[uint32(a[i])]
            mean *= scale[g]
            for i in range(low, high):
                out[uint32(a[i])] += w[i] * (coef[uint32(a[i])] - mean)
    else:
        for g in range(starts.size - 1):
            low, high = uint64(starts[g]), uint64(starts[g + 1])
            mean = part = 0.0
            for i in range(low, high):
                value = coef[uint32(a[i])] + both * coef[uint32(b[i])]
                u[i - low] = value
                mean += w[i] * value
                part += w[i] * value * q[i]
            mean, part = mean * scale[g], part * slope_scale[g]
            for i in range(low, high):
                value = w[i] * (u[i - low] - mean - part * q[i])
                out[uint32(a[i])] += value
                if both:
                    out[uint32(b[i])] += value


@step
def _plain_lanes(
    starts: Array, w: Array, scale: Array, codes: Array, coef: Array, u: Array, out: Array, zero: Quad
) -> None:  # fmt: skip
    a, b, both = codes[0], codes[codes.shape[0] - 1], codes.shape[0] == 2
    for g in range(starts.size - 1):
        low, high, mean = uint64(starts[g]), uint64(starts[g + 1]), zero
        for i in range(low, high):
            value = load_like(coef, uint32(a[i]), zero)
            if both:
                value += load_like(coef, uint32(b[i]), zero)
            store(u, i - low, value)
            mean += repeat_like(w[i], zero) * value
        mean = mean * repeat_like(scale[g], zero)
        for i in range(low, high):
            value = repeat_like(w[i], zero) * (load_like(u, i - low, zero) - mean)
            add_to(out, uint32(a[i]), value)
            if both:
                add_to(out, uint32(b[i]), value)


@step
def _any_lanes(
    starts: Array, w: Array, slopes: Array, inverse: Array, codes: Array, values: Array, coef: Array, u: Array,
    out: Array, zero: Quad,
) -> None:  # fmt: skip
    """It goes a tile of groups at a time, so that the loops over each term's rows are long."""
    first = 0
    while first < starts.size - 1:
        last = tile_end(starts, first, QUAD_TILE)
        base, rows = uint64(starts[first]), uint64(starts[last] - starts[first])
        for i in range(rows):
            store(u, i, zero)
        for k in range(codes.shape[0]):
            for i in range(rows):
                entry = repeat_like(values[k, base + i] if values.shape[0] else 1.0, zero)
                add_to(u, i, entry * load_like(coef, uint32(codes[k, base + i]), zero))
        for g in range(first, last):
            own, mean = range(uint64(starts[g]), uint64(starts[g + 1])), zero
            for i in own:
                mean += repeat_like(w[i], zero) * load_like(u, i - base, zero)
            mean = mean * repeat_like(inverse[0, g], zero)
            for j in range(slopes.shape[0]):
                part = zero
                for i in own:
                    part += repeat_like(w[i] * slopes[j, i], zero) * (load_like(u, i - base, zero) - mean)
                part = part * repeat_like(-inverse[j + 1, g], zero)
                for i in own:
                    add_to(u, i - base, repeat_like(slopes[j, i], zero) * part)
            for i in own:
                store(u, i - base, repeat_like(w[i], zero) * (load_like(u, i - base, zero) - mean))
        for k in range(codes.shape[0]):
            for i in range(rows):
                entry = repeat_like(values[k, base + i] if values.shape[0] else 1.0, zero)
                add_to(out, uint32(codes[k, base + i]), entry * load_like(u, i, zero))
        first = last


@loop(STARTS, VECTOR, VECTOR, CODES, MATRIX, OUT_MATRIX, OUT_MATRIX, reorder=False)
def plain_schur_quad(starts: Array, w: Array, scale: Array, codes: Array, coef: Array, u: Array, out: Array) -> None:
    """As :func:`schur_quad`, for one or two plain terms and no slopes. ``scale`` is 1 over each group's weight."""
    if coef.shape[1] == LANES:
        _plain_lanes(starts, w, scale, codes, coef, u, out, repeat(0.0))
    else:
        _plain_lanes(starts, w, scale, codes, coef, u, out, double_pattern())


@loop(*LEAD, CODES, MATRIX, MATRIX, OUT_MATRIX, OUT_MATRIX, reorder=False)
def schur_quad(
    starts: Array, w: Array, slopes: Array, inverse: Array, codes: Array, values: Array, coef: Array, u: Array,
    out: Array,
) -> None:  # fmt: skip
    """Add S coef for a quad of columns, single or double. ``u`` has one for each row of a tile."""
    if coef.shape[1] == LANES:
        _any_lanes(starts, w, slopes, inverse, codes, values, coef, u, out, repeat(0.0))
    else:
        _any_lanes(starts, w, slopes, inverse, codes, values, coef, u, out, double_pattern())


@loop(*LEAD, CODES, MATRIX, OUT, OUT, OUT)
def diagonals(
    starts: Array, w: Array, slopes: Array, inverse: Array, codes: Array, values: Array, explained: Array,
    squares: Array, mass: Array,
) -> None:  # fmt: skip
    """For each column of D its weight, its sum of squares if it has values, and what the lead explains of it."""
    cell, valued = np.zeros(mass.size), values.shape[0] > 0
    for k in range(codes.shape[0]):
        own, scale = codes[k], inverse[0]
        for g in range(0 if valued else starts.size - 1):
            low, high = uint64(starts[g]), uint64(starts[g + 1])
            # If the group's levels rise or stay, as years and most workers' firms do, each run is a whole cell.
            rising = True
            for i in range(low + uint64(1), high):
                rising &= own[i] >= own[i - uint64(1)]
            level, total = own[low], 0.0
            for i in range(low, high):
                if not rising:
                    cell[uint32(own[i])] += w[i]
                    continue
                if own[i] != level:
                    explained[uint32(level)] += total * (total * scale[g])
                    mass[uint32(level)] += total
                    level, total = own[i], 0.0
                total += w[i]
            explained[uint32(level)] += total * (total * scale[g])
            mass[uint32(level)] += total
            for i in range(low, low if rising else high):
                total, cell[uint32(own[i])] = cell[uint32(own[i])], 0.0
                explained[uint32(own[i])] += total * (total * scale[g])
                mass[uint32(own[i])] += total
        for j in range(0 if valued else 1, slopes.shape[0] + 1):
            for g in range(starts.size - 1):
                low, high = uint64(starts[g]), uint64(starts[g + 1])
                for i in range(low, high):
                    entry = values[k, i] if valued else 1.0
                    cell[uint32(own[i])] += w[i] * entry * (slopes[j - 1, i] if j else 1.0)
                for i in range(low, high):
                    total, cell[uint32(own[i])] = cell[uint32(own[i])], 0.0
                    explained[uint32(own[i])] += total * (total * inverse[j, g])
                    if not j:
                        mass[uint32(own[i])] += w[i]
        for i in range(w.size if valued else 0):
            squares[uint32(codes[k, i])] += w[i] * values[k, i] * values[k, i]
