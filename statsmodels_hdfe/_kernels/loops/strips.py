"""S coef for panels, four periods at a time.

Where one effect is time, a group's rows have neighbouring levels of it. A second effect mostly either *keeps step*
with those, as exporter-years do with importer-years, or stays, as a worker's firm does. A *strip* is four neighbouring
periods of one group, with the second effect's first level. Its coefficients and its weights are then one quad each.
A period without a row has no weight, and rows that share one add theirs, so the order of the rows does not matter.
"""

from __future__ import annotations

import numpy as np
from numba import types, uint32, uint64

from ..._typing import Array
from .quads import LANES, add_from, first_lane, load, load_from, repeat, store, summed
from .signatures import CODES, MATRIX, NODES, OUT_CODES, OUT_MATRIX, OUT_NODES, STARTS, VECTOR, loop, step

#: How the second effect goes along a strip, if there is one.
STAYS, KEEPS_STEP, ABSENT = 0, 1, 2
#: A strip costs about what a row does, so strips pay only with at least this many rows in each.
LEAST_ROWS = 1.7
#: A strip may reach this far past either end of the coefficients, which are padded with zeros.
MARGIN = LANES - 1
# So many strips beyond that rate show that the search is in vain.
_PATIENCE = 500


@loop(STARTS, NODES, NODES, types.int64, types.int64, OUT_NODES, OUT_CODES, OUT_NODES, OUT_NODES)
def find(
    starts: Array, time: Array, other: Array, manner: int, size: int, slots: Array, heads: Array, firsts: Array,
    shapes: Array,
) -> bool:  # fmt: skip
    """Whether strips pay. If so: each row's place among the lanes, each strip's two levels, and each group's first.

    A group's *shape* is twice its strips, plus 1 if the second effect takes part.
    """
    count, in_step, latest = 0, manner == KEEPS_STEP, np.full(size // LANES + 1, -1, np.int32)
    for g in range(starts.size - 1):
        low, high, origin, moves = uint64(starts[g]), uint64(starts[g + 1]), time[starts[g]], 0
        for i in range(low, high):
            origin = min(origin, time[i])
            moves |= other[i] ^ other[low]
        # The lead effect takes up the level of a group that stays in one.
        firsts[g], first, both = count, count, manner != ABSENT and moves != 0
        for i in range(low, high):
            part, lane = uint32(time[i] - origin) >> 2, (time[i] - origin) & 3
            period, level, strip = time[i] - lane + MARGIN, (other[i] - in_step * lane + MARGIN) * both, latest[part]
            if strip < first or heads[uint32(strip), 1] != level:
                if count == len(heads) or count > high / LEAST_ROWS + _PATIENCE:
                    return False
                heads[count, 0], heads[count, 1] = period, level
                strip = latest[part] = count
                count += 1
            slots[i] = LANES * strip + lane
        shapes[g] = 2 * (count - first) + both
    firsts[starts.size - 1] = count
    return True


@loop(STARTS, NODES, NODES, CODES, OUT_NODES, OUT_CODES)
def arrange(starts: Array, order: Array, firsts: Array, heads: Array, slots: Array, arranged: Array) -> None:
    """Put the groups' strips in this order. Groups of one shape in a row spare the processor wrong guesses."""
    count = 0
    for g in order:
        for i in range(uint64(starts[g]), uint64(starts[g + 1])):
            slots[i] += LANES * (count - firsts[g])
        for s in range(uint64(firsts[g]), uint64(firsts[g + 1])):
            arranged[count, 0], arranged[count, 1] = heads[s, 0], heads[s, 1]
            count += 1


@step
def _add_product(
    shapes: Array, heads: Array, manner: int, w: Array, scale: Array, coef: Array, u: Array, out: Array
) -> None:
    """For one column. The vectors have margins, and ``u`` has room for a group's strips."""
    high = uint64(0)
    for g in range(shapes.size):
        low, high, mean = high, high + uint64(shapes[g] >> 1), repeat(0.0)
        if not shapes[g] & 1:
            for s in range(low, high):
                mean += load(w, s) * load_from(coef, uint32(heads[s, 0]))
            mean = summed(mean) * repeat(scale[g])
            for s in range(low, high):
                add_from(out, uint32(heads[s, 0]), load(w, s) * (load_from(coef, uint32(heads[s, 0])) - mean))
        elif manner == KEEPS_STEP:
            for s in range(low, high):
                value = load_from(coef, uint32(heads[s, 0])) + load_from(coef, uint32(heads[s, 1]))
                store(u, s - low, value)
                mean += load(w, s) * value
            mean = summed(mean) * repeat(scale[g])
            for s in range(low, high):
                value = load(w, s) * (load(u, s - low) - mean)
                add_from(out, uint32(heads[s, 0]), value)
                add_from(out, uint32(heads[s, 1]), value)
        else:
            for s in range(low, high):
                value = load_from(coef, uint32(heads[s, 0])) + repeat(coef[uint32(heads[s, 1])])
                store(u, s - low, value)
                mean += load(w, s) * value
            mean = summed(mean) * repeat(scale[g])
            for s in range(low, high):
                value = load(w, s) * (load(u, s - low) - mean)
                add_from(out, uint32(heads[s, 0]), value)
                out[uint32(heads[s, 1])] += first_lane(summed(value))


@loop(NODES, CODES, types.int64, VECTOR, VECTOR, MATRIX, OUT_MATRIX, reorder=False)
def schur(shapes: Array, heads: Array, manner: int, w: Array, scale: Array, coef: Array, out: Array) -> None:
    """``shapes`` ascend, ``w`` is by lane, and ``scale`` is 1 over each group's weight."""
    size, u = coef.shape[1], np.empty((shapes[-1] // 2, LANES))
    padded, image = np.zeros(size + 2 * MARGIN), np.empty(size + 2 * MARGIN)
    for j in range(coef.shape[0]):
        for i in range(size):
            padded[i + MARGIN] = coef[j, i]
        image[:] = 0.0
        _add_product(shapes, heads, manner, w, scale, padded, u, image)
        for i in range(size):
            out[j, i] = image[i + MARGIN]
