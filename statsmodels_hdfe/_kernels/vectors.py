"""Arithmetic on arrays that every layer uses."""

from __future__ import annotations

import numpy as np

from .._typing import Array

#: Weights and means below this count as zero, so that their reciprocals stay finite.
TINY = 1e-300
# A triangle of less than twice this size is inverted at once.
_SMALL = 12
#: Up to so many inner products take less time than BLAS's threads would take from ours.
FEW_PRODUCTS = 100


def zeros(shape: int | tuple[int, ...]) -> Array:
    """Zeros that sums will be added to.

    NumPy's own are pages that the system has yet to provide. Reading one and then writing it takes two faults, of
    which the second interrupts all other threads. So these are written at once.
    """
    out = np.empty(shape)
    out.fill(0.0)
    return out


def dot(a: Array, b: Array) -> Array:
    """Inner products along the last axis. BLAS would wake its own threads, which then compete with ours."""
    return np.einsum("...i,...i->...", a, b)


def combined(weights: Array, rows: Array) -> Array:
    """The matrix product of ``weights`` and some long rows. BLAS forms it only if they are many."""
    return np.einsum("ij,jn->in", weights, rows) if weights.size <= FEW_PRODUCTS else weights @ rows


def poisson_sums(y: Array, eta: Array, mean: Array, prior: Array | None) -> tuple[float, float]:
    """The weighted sums of μ and of yη, whose difference is the Poisson loss."""
    means, product = (mean.sum(), dot(y, eta)) if prior is None else (dot(prior, mean), dot(prior * y, eta))
    return float(means), float(product)


def moved(values: Array, change: Array | None, length: float) -> Array:
    """A new array, with ``length`` times the change added if there is one."""
    return values.copy() if change is None else values + (change if length == 1 else length * change)


def reciprocal(values: Array, floor: Array | float = 0.0) -> Array:
    """1 / values, and zero where they do not exceed ``floor``."""
    above = values > floor
    return 1.0 / values if np.all(above) else np.divide(1.0, values, out=np.zeros(values.shape), where=above)


def largest(values: Array) -> float:
    """The largest absolute value; zero if there is none, and NaN if one is."""
    return float(np.maximum(values.max(initial=0), -values.min(initial=0)))


def ranges(starts: Array, chosen: Array) -> Array:
    """All positions from starts[k] up to starts[k + 1], for the chosen k."""
    lengths = starts[chosen + 1] - starts[chosen]
    return np.arange(lengths.sum()) + np.repeat(starts[chosen] - np.cumsum(lengths) + lengths, lengths)


def invert_lower(lower: Array) -> Array:
    """The inverse of a lower triangle or of a stack of them, by halves, so that matrix products do most of the work."""
    half = lower.shape[-1] // 2
    if half < _SMALL:
        return np.tril(np.linalg.inv(lower))
    first, second = invert_lower(lower[..., :half, :half]), invert_lower(lower[..., half:, half:])
    out = np.zeros(lower.shape)
    out[..., :half, :half], out[..., half:, half:] = first, second
    out[..., half:, :half] = -second @ (lower[..., half:, :half] @ first)
    return out
