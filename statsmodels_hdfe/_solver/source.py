"""The rows of a problem, as arrays."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from .._kernels.vectors import reciprocal
from .._typing import Array
from .regressors import Regressors, take_columns
from .threads import in_threads

# A column adds nothing within a level if those before it leave less than this share of its root mean square.
_COLLINEAR = 1e-11
# Null coefficients of column j are scaled by exp(j / this): any weights do, as long as those of two cannot cancel.
_INCOMMENSURATE = 7


def orthonormal(
    codes: Array, size: int, columns: Sequence[Array], weights: Array | None = None
) -> tuple[Array, Array, Array]:
    """Make the columns orthogonal, with root mean square 1, within each level; those that add nothing become zero.

    Returns them; for each level the matrix that takes their coefficients to those of the given columns; and for each
    level coefficients of the given columns that vanish on its rows, which are nonzero only if some column became zero.
    """
    share = reciprocal(np.bincount(codes, weights, size).astype(float))
    basis, transform = np.array(columns, dtype=float), np.tile(np.eye(len(columns)), (size, 1, 1))
    null = np.zeros((size, len(columns)))

    def means(values: Array) -> Array:
        return np.bincount(codes, values if weights is None else weights * values, size) * share

    for j, column in enumerate(basis):
        raw, spread = np.sqrt(means(column**2)), column.std() if len(codes) else 0.0
        for k in 2 * list(range(j)):  # Gram-Schmidt needs a second pass to be accurate.
            part = means(column * basis[k])
            column -= part.take(codes) * basis[k]
            transform[:, :, j] -= part[:, None] * transform[:, :, k]
        scale = reciprocal(np.sqrt(means(column**2)) if j else raw, _COLLINEAR * raw)
        column *= scale.take(codes)
        null += (scale == 0)[:, None] * transform[:, :, j] * np.exp(j / _INCOMMENSURATE) / (spread or 1.0)
        transform[:, :, j] *= scale[:, None]
    return basis, transform, null


def take_rows(values: Array, rows: Array | slice) -> Array:
    """A copy of some rows of an array whose last axis runs over rows: by position, by mask or by slice."""
    if isinstance(rows, slice):
        return values[..., rows].copy()
    if values.ndim == 1:
        return values[rows]
    return np.compress(rows, values, axis=-1) if rows.dtype == bool else np.take(values, rows, axis=-1)


def pick(values: Array | None, rows: Array | slice) -> Array | None:
    """The same for an optional array."""
    return None if values is None else take_rows(values, rows)


@dataclass(frozen=True)
class Effect:
    """One absorbed effect. With slopes, ``basis``, ``transform`` and ``null`` are those of :func:`orthonormal`."""

    codes: Array
    size: int
    intercept: bool = True
    basis: Array | None = None
    transform: Array | None = None
    null: Array | None = None

    @classmethod
    def of(cls, codes: Array, size: int, slopes: Sequence[Array], intercept: bool) -> Effect:
        """An effect with a column for the intercept, if it has one, and then one for each slope."""
        if not slopes:
            return cls(codes, size)
        return cls(codes, size, intercept, *orthonormal(codes, size, [np.ones(len(codes))] * intercept + list(slopes)))

    @property
    def width(self) -> int:
        """Parameters for each level."""
        return 1 if self.basis is None else len(self.basis)

    def take(self, rows: Array) -> Effect:
        """The effect on some rows, with its levels numbered as before."""
        return replace(self, codes=self.codes[rows], basis=pick(self.basis, rows))


@dataclass(frozen=True)
class Source:
    """Complete rows. ``weights`` is the product of all prior weights, ``freq`` the part that counts rows."""

    y: Array
    x: Regressors
    effects: Sequence[Effect]
    offset: Array | None = None
    weights: Array | None = None
    freq: Array | None = None

    def take(self, rows: Array, threads: int = 1, table: bool = False) -> Source:
        """A copy of some rows, by position or by mask.

        With ``table`` the dense regressors and then the outcome lie in one array, for :func:`side_by_side`.
        """
        whole = rows.dtype == bool and bool(rows.all())
        at = slice(None) if whole else np.flatnonzero(rows) if rows.dtype == bool else rows

        def own(part: Array | Effect | None) -> Array | Effect | None:
            if isinstance(part, Effect):  # Only its arrays are certainly not the caller's.
                return part if isinstance(at, slice) else part.take(at)
            return pick(part, at)

        parts = in_threads(
            own, [None if table else self.y, self.offset, self.weights, self.freq, *self.effects], threads
        )
        y, offset, weights, freq = cast(list[Array], parts[:4])
        if table:
            columns = np.empty((len(self.x.dense) + 1, len(rows if isinstance(at, slice) else at)))
            take_columns([*self.x.dense, self.y], at, columns, threads)
            x, y = self.x.with_dense(list(columns[:-1]), at), columns[-1]
        else:
            x = self.x.take(at, threads)
        return Source(y, x, cast(list[Effect], parts[4:]), offset, weights, freq)


def side_by_side(columns: Sequence[Array]) -> Array | None:
    """The columns as the rows of one array, if they are its first rows already, so that nothing is copied."""
    table = columns[0].base
    if not (isinstance(table, np.ndarray) and table.ndim == 2 and len(table) >= len(columns)):
        return None
    same = all(own.__array_interface__ == row.__array_interface__ for own, row in zip(columns, table))
    return table[: len(columns)] if same else None


@dataclass(frozen=True)
class Term:
    """One column of an effect that is not eliminated, and its place in the vector of coefficients."""

    effect: int
    column: int
    span: slice


@dataclass(frozen=True)
class Layout:
    """Which effect leads, and so is eliminated within blocks, and where the others' coefficients lie."""

    lead: int | None
    terms: tuple[Term, ...]
    size: int
    intercepts: tuple[int, ...]
    sloped: bool

    @classmethod
    def of(cls, effects: Sequence[Effect], lead: int | None = None) -> Layout:
        """The layout that eliminates ``lead``, by default the effect with the most parameters."""
        if effects and lead is None:
            lead = int(np.argmax([effect.size * effect.width for effect in effects]))
        terms, size = [], 0
        for index, effect in enumerate(effects):
            for column in range(effect.width if index != lead else 0):
                terms.append(Term(index, column, slice(size, size + effect.size)))
                size += effect.size
        intercepts = tuple(index for index, effect in enumerate(effects) if effect.intercept)
        return cls(lead, tuple(terms), size, intercepts, any(effect.basis is not None for effect in effects))

    def first_term(self, effect: int) -> int:
        """The position among the terms of an effect's first column."""
        return next(k for k, term in enumerate(self.terms) if term.effect == effect)

    @property
    def constants(self) -> list[int]:
        """The terms that are an effect's intercepts."""
        return [k for k, term in enumerate(self.terms) if term.column == 0 and term.effect in self.intercepts]

    @property
    def lead_constant(self) -> bool:
        """Whether the lead effect has intercepts."""
        return self.lead in self.intercepts


def stack(first: Source, second: Source) -> Source:
    """The rows of one source and then of another with the same columns and levels."""

    def join(a: Array | None, b: Array | None) -> Array | None:
        return None if a is None or b is None else np.concatenate([a, b], axis=-1)

    return Source(
        np.concatenate([first.y, second.y]),
        first.x.stack(second.x),
        [
            replace(a, codes=np.concatenate([a.codes, b.codes]), basis=join(a.basis, b.basis))
            for a, b in zip(first.effects, second.effects)
        ],
        *(join(getattr(first, name), getattr(second, name)) for name in ("offset", "weights", "freq")),
    )
