"""Formulas that can be fitted, but probably not as they were meant. Each function gives warnings' messages."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import patsy

from .._data.labels import Labels
from .._data.spelling import label_faults
from .._data.text import not_categories
from .._solver.regressors import SparseColumn
from .._typing import Array
from ..exceptions import counted
from ._factors import Coding, Factor
from ._products import SparseContrast, Value

if TYPE_CHECKING:
    from ._encoder import FormulaEncoder


def review_levels(factor: Factor, coding: Coding | None) -> Iterator[str]:
    """Categories that are misspelled, or are no categories."""
    levels = factor.levels
    if levels is None or levels.dtype == bool or coding is not None and coding.levels is not None:
        return
    yield from label_faults(factor.code, levels) if levels.dtype.kind != "f" else ()
    message = not_categories(factor.code, levels) if coding is None and not factor.ordered else None
    yield from filter(None, [message])


def review_rows(code: str, undefined: int) -> Iterator[str]:
    """Rows that are complete in the data, and go as missing."""
    if undefined:
        yield (
            f"{code!r} is undefined (NaN) in {counted(undefined, 'row')} where the data is not missing, as the log or "
            "the root of a negative number is, or 0/0. They count as missing. Mend them, or leave them out by subset=."
        )


def is_amount(values: Array) -> bool:
    """Whether some value is neither 0, 1 nor missing."""
    return bool(((values != 0) & (values != 1) & ~np.isnan(values)).any())


def _reference(coding: Coding | None) -> Any:
    """The level that a contrast was told to leave out."""
    contrast = None if coding is None else coding.contrast
    if isinstance(contrast, patsy.Treatment):
        return contrast.reference
    return contrast.omit if isinstance(contrast, patsy.Sum) else None


@dataclass
class Design:
    """A formula's regressors, to be reviewed. Without ``values`` and ``effects``, only the codings are known."""

    encoder: FormulaEncoder
    terms: Sequence[tuple[str, ...]]
    codings: Mapping[str, Coding | None]
    values: Mapping[str, Value] = field(default_factory=dict)
    #: For each absorbed effect, the level of each row.
    effects: Sequence[Array] = ()
    #: Without ``values``, the numeric factors that are not just zeros and ones.
    amounts: Collection[str] = ()

    def review(self, nested: Sequence[tuple[str, str]]) -> list[str]:
        """All warnings. ``nested`` has the factors on both sides of each slash."""
        return [*self._references(), *self._booleans(), *self._ratios(nested)]

    def _column(self, code: str) -> Array | None:
        value = self.values.get(code)
        if isinstance(value, Labels):
            return np.where(value.codes < 0, np.nan, value.codes)
        return value.toarray() if isinstance(value, SparseColumn) else None if value is None else value[0]

    def _absorbed(self, code: str) -> bool:
        """Whether an effect explains the factor, which is then constant within its levels."""
        column = self._column(code)
        if column is None:
            return False
        for codes in self.effects:
            present = (codes >= 0) & ~np.isnan(column)
            last = np.zeros(codes.max(initial=0) + 1)
            last[codes[present]] = column[present]
            if (last[codes[present]] == column[present]).all():
                return True
        return False

    def _continuous(self, code: str) -> bool:
        column = self._column(code)
        if column is None:
            return code in self.amounts
        return self.encoder.factors[code].levels is None and is_amount(column)

    def _level_columns(self, term: tuple[str, ...], code: str, place: int) -> list[str]:
        """The term's columns that are dummies for the level at this place."""
        span, names = self.encoder.spans.get(":".join(term), range(0)), self.encoder.names
        return [
            names[j]
            for j in span
            for own, part in self.encoder.products[j]
            if own == code and isinstance(part, SparseContrast) and part.levels.tolist() == [place]
        ]

    def _references(self) -> Iterator[str]:
        """Reference levels that were asked for and are absent, or are not used."""
        for code, coding in self.codings.items():
            reference, levels = _reference(coding), self.encoder.factors[code].levels
            if reference is None or levels is None:
                continue
            labels = levels.tolist()
            place = labels.index(reference) if reference in labels else reference % len(labels)
            if reference not in labels and pd.notna(pd.to_numeric(np.array(labels, object), errors="coerce")).all():
                yield (
                    f"The reference {reference!r} is not a level of {code!r} on the complete rows, so it is taken as "
                    f"a position, and the base is {labels[place]!r}. Name a level that occurs."
                )
            terms = [term for term in self.terms if code in term]
            for term in terms if isinstance(getattr(coding, "contrast", None), patsy.Treatment) else ():
                kept, others = self._level_columns(term, code, place), [other for other in term if other != code]
                # Beside a main effect that has the reference, a slope for every level is a usual model.
                if kept and (len(terms) == 1 or others and all(map(self._absorbed, others))):
                    yield (
                        f"The reference in {code!r} is not used in {':'.join(term)!r}, which has a column for every "
                        "level. If one is omitted as collinear, the others are measured from that one. To measure "
                        f"from {labels[place]!r}, pass drop_cols={kept[:3]}{' and the like' * (len(kept) > 3)}, or "
                        "use i(f, x, ref=)."
                    )

    def _booleans(self) -> Iterator[str]:
        """Interactions in which a Boolean gets a column for False, where zeros and ones would give one product."""
        for term in (term for term in self.terms if len(term) > 1):
            for code in term:
                levels, others = self.encoder.factors[code].levels, [other for other in term if other != code]
                if levels is None or levels.dtype != bool or self.codings.get(code) is not None:
                    continue
                if not self._level_columns(term, code, 0):
                    continue
                separate_slopes = (code,) in self.terms or all(map(self._continuous, others))
                if not separate_slopes or all(map(self._absorbed, others)):
                    yield (
                        f"{code!r} is Boolean, so {':'.join(term)!r} has columns for its False rows too, and is not "
                        "the product of zeros and ones; a coefficient may have the opposite sign. For the product, "
                        f"convert the Booleans with .astype(int). Write C({code}) if these columns are meant."
                    )
                    break

    def _ratios(self, nested: Sequence[tuple[str, str]]) -> Iterator[str]:
        """``a / b`` between numbers."""
        for left, right in nested:
            known = left in self.encoder.factors and right in self.encoder.factors
            if known and self._continuous(left) and self.encoder.factors[right].levels is None:
                yield f"{left}/{right} in a formula is {left} + {left}:{right}. Write I({left} / {right}) to divide."
