"""Loops over the links between levels."""

from __future__ import annotations

import numpy as np
from numba import types, uint32, uint64

from ..._typing import Array
from .quads import LANES, Quad, add_to, double_pattern, load_like, repeat, repeat_like
from .signatures import MASK, MATRIX, NODES, OUT, OUT_MATRIX, OUT_NODES, SPARSE, STARTS, VECTOR, loop, step


@step
def _join(parent: Array, a: int, b: int) -> None:
    """Union-find with path halving. A root is the least node of its tree."""
    p, q = parent[a], parent[b]
    while parent[p] != p:
        parent[p] = parent[parent[p]]
        p = parent[p]
    while parent[q] != q:
        parent[q] = parent[parent[q]]
        q = parent[q]
    parent[max(p, q)] = parent[a] = parent[b] = min(p, q)


@loop(NODES, NODES, OUT_NODES)
def link(a: Array, b: Array, parent: Array) -> None:
    for i in range(a.size):
        if parent[uint32(a[i])] != parent[uint32(b[i])]:
            _join(parent, uint32(a[i]), uint32(b[i]))
    for i in range(parent.size):
        parent[i] = parent[uint32(parent[i])]


@loop(STARTS, NODES, MASK, OUT_NODES)
def link_within(starts: Array, codes: Array, joining: Array, parent: Array) -> None:
    """``joining`` is empty if all rows are."""
    for g in range(starts.size - 1):
        first, high = uint64(starts[g]), uint64(starts[g + 1])
        while joining.size and first < high - uint64(1) and not joining[first]:
            first += uint64(1)
        # Soon most levels share a root, and then this test spares looking at the mask.
        anchor, apart = uint32(codes[first]), 0
        for i in range(first, high):
            apart |= parent[uint32(codes[i])] ^ parent[anchor]
        for i in range(first, high if apart else first):
            if parent[uint32(codes[i])] != parent[anchor] and (not joining.size or joining[i]):
                _join(parent, anchor, uint32(codes[i]))
    for i in range(parent.size):
        parent[i] = parent[uint32(parent[i])]


@loop(STARTS, NODES, NODES, types.boolean[::1])
def mixed_groups(starts: Array, codes: Array, labels: Array, out: Array) -> None:
    for g in range(out.size):
        first, apart = labels[uint32(codes[starts[g]])], 0
        for i in range(uint64(starts[g]), uint64(starts[g + 1])):
            apart |= labels[uint32(codes[i])] ^ first
        out[g] = apart != 0


@loop(STARTS, NODES, VECTOR, types.int64, OUT_NODES, OUT_NODES, OUT, reorder=False)
def merge_cells(starts: Array, codes: Array, v: Array, size: int, pointers: Array, indices: Array, data: Array) -> None:
    count, place = 0, np.full(size, -1, np.int32)
    for g in range(starts.size - 1):
        first = pointers[g] = count
        for i in range(uint64(starts[g]), uint64(starts[g + 1])):
            level = uint32(codes[i])
            if place[level] >= first:
                data[uint32(place[level])] += v[i]
            elif v[i]:
                place[level], indices[uint64(count)], data[uint64(count)] = count, level, v[i]
                count += 1
    pointers[starts.size - 1] = count


@loop(*SPARSE, VECTOR, OUT_NODES, OUT_NODES, OUT, reorder=False)
def pair_products(
    pointers: Array, indices: Array, data: Array, scale: Array, out_pointers: Array, out_indices: Array, out: Array
) -> None:
    """Gustavson's (1978) product, a level at a time. With each group's cells sorted, a cell meets those after it."""
    size = out_pointers.size - 1
    levels, values, ends = indices.copy(), data.copy(), np.zeros(size + 2, np.int32)
    for g in range(scale.size):
        for i in range(pointers[g], pointers[g + 1] if scale[g] else 0):
            j = i
            while j > pointers[g] and levels[uint64(j - 1)] > indices[i]:
                levels[uint64(j)], values[uint64(j)] = levels[uint64(j - 1)], values[uint64(j - 1)]
                j -= 1
            levels[uint64(j)], values[uint64(j)] = indices[i], data[i]
            ends[uint32(indices[i]) + 2] += 1
    for level in range(size):
        ends[level + 2] += ends[level + 1]
    cells = np.empty((ends[size + 1], 2), np.uint32)
    for g in range(scale.size):
        for i in range(uint64(pointers[g]), uint64(pointers[g + 1] if scale[g] else 0)):
            at = uint32(levels[i]) + 1
            cells[uint32(ends[at]), 0], cells[uint32(ends[at]), 1] = i, g
            ends[at] += 1
    count, place = 0, np.full(size, -1, np.int32)
    for level in range(size):
        first = out_pointers[level] = count
        for k in range(uint64(ends[level]), uint64(ends[level + 1])):
            i, g = uint64(cells[k, 0]), cells[k, 1]
            own = values[i] * scale[g]
            for j in range(i + uint64(1), uint64(pointers[g + 1])):
                other = uint32(levels[j])
                if place[other] < first:
                    place[other], out_indices[uint64(count)], out[uint64(count)] = count, other, 0.0
                    count += 1
                out[uint32(place[other])] += own * values[j]
    out_pointers[size] = count


@loop(*SPARSE, VECTOR, OUT, reorder=False)
def neighbours(pointers: Array, indices: Array, strength: Array, x: Array, out: Array) -> None:
    for p in range(x.size):
        own, total = x[p], 0.0
        for i in range(uint64(pointers[p]), uint64(pointers[p + 1])):
            total += strength[i] * x[uint32(indices[i])]
            out[uint32(indices[i])] += strength[i] * own
        out[p] += total


@step
def _neighbours_lanes(pointers: Array, indices: Array, strength: Array, x: Array, out: Array, zero: Quad) -> None:
    for p in range(x.shape[0]):
        own, total = load_like(x, p, zero), zero
        for i in range(uint64(pointers[p]), uint64(pointers[p + 1])):
            q, link = uint32(indices[i]), repeat_like(strength[i], zero)
            total += link * load_like(x, q, zero)
            add_to(out, q, link * own)
        add_to(out, p, total)


@loop(*SPARSE, MATRIX, OUT_MATRIX, reorder=False)
def neighbours_quad(pointers: Array, indices: Array, strength: Array, x: Array, out: Array) -> None:
    """For a quad of columns, single or double."""
    if x.shape[1] == LANES:
        _neighbours_lanes(pointers, indices, strength, x, out, repeat(0.0))
    else:
        _neighbours_lanes(pointers, indices, strength, x, out, double_pattern())
