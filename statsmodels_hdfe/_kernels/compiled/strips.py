"""A block's rows as :mod:`..loops.strips` lays them out."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._typing import Array
from ..loops import effects, strips
from ..loops.quads import LANES
from ..vectors import zeros
from .arguments import NO_MATRIX, floats


@dataclass(frozen=True)
class Strips:
    """The strips of all groups.

    Attributes
    ----------
    slots : ndarray
        Each row's place among the lanes of all strips.
    order, shapes : ndarray
        The groups in the order of their strips, and the shape of each.
    heads : ndarray
        Each strip's first period, and its level of the second effect.
    manner : int
        How that goes along a strip.
    """

    slots: Array
    order: Array
    shapes: Array
    heads: Array
    manner: int

    @classmethod
    def find(cls, starts: Array, codes: Array, size: int) -> Strips | None:
        """The strips of one or two plain terms, if either is like time."""
        a, b, rows = codes[0], codes[-1], codes.shape[1]
        slots, firsts, shapes = (np.empty(length, np.int32) for length in (rows, len(starts), len(starts) - 1))
        heads = np.empty((int(rows / strips.LEAST_ROWS), 2), np.int32)
        ways = [(a, b, strips.KEEPS_STEP), (b, a, strips.STAYS), (a, b, strips.STAYS)]
        for time, other, manner in ways if len(codes) == 2 else [(a, a, strips.ABSENT)]:
            if strips.find(starts, time, other, manner, size, slots, heads, firsts, shapes):
                # NumPy sorts short integers by counting.
                order = np.argsort(shapes.astype(np.min_scalar_type(shapes.max())), kind="stable").astype(np.int32)
                arranged = np.empty((firsts[-1], 2), np.int32)
                strips.arrange(starts, order, firsts, heads, slots, arranged)
                return cls(slots, order, shapes.take(order), arranged, manner)
        return None

    def schur(self, weights: Array, inverse: Array) -> Callable[[Array], Array]:
        """What multiplies each row of an array by S, under these weights of the rows and reciprocals of the groups'."""
        by_lane, scale = zeros(LANES * len(self.heads)), inverse.take(self.order)
        effects.scatter(self.slots[None], NO_MATRIX, weights, by_lane)

        def times(coef: Array) -> Array:
            out = np.empty(coef.shape)
            strips.schur(self.shapes, self.heads, self.manner, by_lane, scale, floats(coef), out)
            return out

        return times
