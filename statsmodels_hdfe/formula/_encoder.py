"""Regressors from factors. patsy names the columns and chooses the contrasts, but never sees the rows."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy
from scipy import sparse

from .._data.frame import Frame
from .._data.labels import Labels, positions
from .._data.size import DesignSize
from .._solver.regressors import SPARSE_FROM, Column
from .._typing import Array
from ..exceptions import FormulaError, HDFEError, SizeError, suggest
from ._factors import Coding, Factor
from ._products import Part, Product, SparseContrast, Value, contrast_columns, dense_contrast, multiply


def widest_codings(terms: Iterable[tuple[str, ...]], factors: Mapping[str, Factor]) -> dict[str, int]:
    """The most columns that each term can make. A Boolean alone makes one beside a constant."""
    sizes = {code: f.width if f.levels is None else len(f.levels) for code, f in factors.items()}
    widths = {":".join(term): math.prod(sizes[code] for code in term) for term in terms}
    return widths | {
        code: 1 for code, f in factors.items() if code in widths and f.levels is not None and sizes[code] == 2
    }


def check_size(size: DesignSize, widths: Mapping[str, int], limit: float) -> None:
    """Refuse a design that is too large, and name its widest term."""
    if size.cells > limit:
        widest = max(widths, key=widths.__getitem__)
        raise SizeError(
            f"The formula makes up to {size.columns:,} columns of {size.rows:,} rows, and {widest!r} makes "
            f"{widths[widest]:,}. Absorb it by moving it after '|', or raise max_design_size above {size.cells:,}."
        )


def _check_rowwise(factor: Factor, changed: Collection[str] = ()) -> None:
    """Raise unless the factor can be evaluated on other rows, or with other values in the columns ``changed``."""
    # A statistic keeps its value for new rows. Whether it should when the whole column moves, nobody has said.
    if not factor.rowwise or factor.frozen and any(name in changed for name in factor.inputs):
        raise FormulaError(
            f"A row's value of {factor.code!r} depends on other rows, so it cannot be computed on "
            f"{'changed' if factor.rowwise else 'new or changed'} data. Compute it as a column before fitting, or use "
            "center() or standardize()."
        )


def _plain_part(part: Part) -> int | Array | tuple[Array, Array]:
    return (part.levels, part.values) if isinstance(part, SparseContrast) else part


def _part(plain: int | Array | tuple[Array, Array]) -> Part:
    if isinstance(plain, tuple):
        return SparseContrast(*plain)
    if isinstance(plain, np.ndarray) and np.count_nonzero(plain) == 1:  # A dummy, which format 1 saved in full.
        return SparseContrast(np.flatnonzero(plain), plain[plain != 0])
    return plain


@dataclass
class FormulaEncoder:
    """The regressors of a formula. Each is a product of numeric columns and of contrasts looked up by level."""

    factors: dict[str, Factor]
    names: list[str]
    #: The columns of each term.
    spans: dict[str, range]
    products: list[Product]
    #: The terms ``offset(...)``.
    offsets: Sequence[Factor] = ()

    @classmethod
    def of(
        cls, terms: list[tuple[str, ...]], factors: dict[str, Factor], codings: Mapping[str, Coding | None]
    ) -> FormulaEncoder:
        """The encoder of these terms, whose factors know their levels and widths."""
        stand_in = {
            code: np.zeros((1, factor.width))
            if factor.levels is None
            else patsy.builtins.C(
                factor.levels[:1].tolist(), getattr(codings.get(code), "contrast", None), factor.levels.tolist()
            )
            for code, factor in factors.items()
        }
        described = [patsy.Term([patsy.LookupFactor(code) for code in term]) for term in terms]
        try:
            info = patsy.design_matrix_builders([described], lambda: iter([stand_in]), patsy.EvalEnvironment([]))[0]
        except patsy.PatsyError as error:
            named = ", ".join(repr(code) for code, coding in codings.items() if coding and coding.contrast is not None)
            raise FormulaError(
                f"Cannot code the categories in {named or 'the formula'}: {error.message}. A reference must be a "
                "level that occurs on complete rows."
            ) from error
        products: list[Product] = []
        for subterm in itertools.chain(*info.term_codings.values()):
            choices: list[Product] = [
                [(f.name(), column) for column in contrast_columns(subterm.contrast_matrices[f].matrix)]
                if f in subterm.contrast_matrices
                else [(f.name(), j) for j in range(factors[f.name()].width)]
                for f in subterm.factors
            ]
            # patsy varies the leftmost factor fastest.
            products += [list(product[::-1]) for product in itertools.product(*choices[::-1])]
        spans = {name: range(span.start, span.stop) for name, span in info.term_name_slices.items()}
        return cls(factors, list(info.column_names), spans, products)

    def to_plain(self) -> dict[str, Any]:
        """The attributes under their own names, for a saved file. A sparse contrast is a pair of arrays."""
        return {
            "factors": {code: factor.to_plain() for code, factor in self.factors.items()},
            "names": list(self.names),
            "spans": dict(self.spans),
            "products": [[(code, _plain_part(part)) for code, part in product] for product in self.products],
            "offsets": [factor.to_plain() for factor in self.offsets],
        }

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any]) -> FormulaEncoder:
        """The inverse of :meth:`to_plain`."""
        return cls(
            {code: Factor.from_plain(factor) for code, factor in plain["factors"].items()},
            list(plain["names"]),
            dict(plain["spans"]),
            [[(code, _part(part)) for code, part in product] for product in plain["products"]],
            [Factor.from_plain(factor) for factor in plain.get("offsets", ())],
        )

    def drop(self, names: Iterable[str]) -> None:
        """Leave out these columns."""
        for name in names:
            if name not in self.names:
                raise HDFEError(f"drop_cols names {name!r}, which is not a column.{suggest(name, self.names)}")
            j = self.names.index(name)
            del self.names[j], self.products[j]
            spans = {term: range(s.start - (s.start > j), s.stop - (s.stop > j)) for term, s in self.spans.items()}
            self.spans = {term: span for term, span in spans.items() if span}

    def assemble(self, values: Mapping[str, Value], rows: int, wanted: Iterable[int]) -> Iterator[Column]:
        """The wanted columns from evaluated factors. A level that was not seen gives NaN in one column of its term."""
        levels = {code: self.factors[code].levels for code in values}
        return multiply((self.products[j] for j in wanted), values, levels, rows)

    def _values(self, frame: Frame, codes: Iterable[str], changed: Collection[str], compress: bool) -> dict[str, Value]:
        values = {}
        for code in codes:
            factor = self.factors[code]
            value = None if any(name in changed for name in factor.inputs) else factor.on_same_values(frame)
            if value is None:
                _check_rowwise(factor, changed)
                value = factor.evaluate(frame, factor.levels is not None, compress).value
            values[code] = value
        return values

    def columns(self, frame: Frame, compress: bool = True) -> dict[int, Column]:
        """All regressors by position. Without ``compress``, the values have no say in which columns are sparse."""
        codes = {code for product in self.products for code, _ in product}
        values = self._values(frame, codes, (), compress and len(self.products) >= SPARSE_FROM)
        return dict(enumerate(self.assemble(values, len(frame), range(len(self.products)))))

    def _needed_levels(self, wanted: Sequence[int]) -> dict[str, sparse.csr_array]:
        """For each factor with sparse contrasts, wanted columns by the levels on which they can be nonzero."""
        pairs: dict[str, list[tuple[int, int]]] = {}
        for place, j in enumerate(wanted):
            for code, part in self.products[j]:
                if isinstance(part, SparseContrast):
                    pairs.setdefault(code, []).extend((place, level) for level in part.levels)
        return {
            code: sparse.csr_array((np.ones(len(own)), tuple(np.array(own).T)), (len(wanted), len(levels)))
            for code, own in pairs.items()
            if own and (levels := self.factors[code].levels) is not None
        }

    def builder(self, wanted: Sequence[int], changed: Collection[str]) -> Callable[[Frame], dict[int, Column]]:
        """What builds some regressors from data with other values of ``changed``.

        It leaves out the dummies of levels that no row has, so setting a category to each of its levels in turn does
        not build all its columns each time.
        """
        codes, needed = {code for j in wanted for code, _ in self.products[j]}, self._needed_levels(wanted)

        def build(frame: Frame) -> dict[int, Column]:
            values = self._values(frame, codes, changed, len(wanted) >= SPARSE_FROM)
            nonzero = np.ones(len(wanted), bool)
            for code, levels in needed.items():
                value = values[code]
                own = positions(self.factors[code].levels, value) if isinstance(value, Labels) else None
                if own is not None and own.min(initial=0) >= 0:  # A new level must show as NaN.
                    nonzero &= (np.diff(levels.indptr) == 0) | (levels @ np.bincount(own, None, levels.shape[1]) > 0)
            chosen = [wanted[place] for place in np.flatnonzero(nonzero).tolist()]
            return dict(zip(chosen, self.assemble(values, len(frame), chosen)))

        return build

    def inputs(self) -> list[set[str]]:
        """The columns of the data that each regressor uses."""
        return [{name for code, _ in product for name in self.factors[code].inputs} for product in self.products]

    def offset(self, frame: Frame) -> Array | None:
        """The sum of the formula's ``offset(...)`` terms, or None if it has none."""
        total = None
        for factor in self.offsets:
            value = factor.on_same_values(frame)
            if value is None:
                _check_rowwise(factor)
                value = factor.evaluate(frame, categorical=False).value
            values = np.asarray(value)[0]
            total = values if total is None else total + values
        return total

    def offset_inputs(self) -> list[str]:
        """The columns of the data that those terms use."""
        return [name for factor in self.offsets for name in factor.inputs]

    def rounding(self, factors: Mapping[str, float]) -> list[float]:
        """Each column's relative rounding error, given the factors'. In a product, relative errors add."""
        return [sum(factors.get(code, 0.0) for code, _ in product) for product in self.products]

    def variables(self) -> dict[str, list[bool]]:
        """The columns of the data that the regressors use, and for each use whether it is categorical."""
        uses: dict[str, list[bool]] = {}
        for factor in self.factors.values():
            for name in factor.inputs:
                uses.setdefault(name, []).append(factor.levels is not None)
        return uses

    def coding(self, term: str) -> tuple[pd.Index, Array]:
        """The levels of a categorical term, and its contrast matrix."""
        if term not in self.spans or term not in self.factors or self.factors[term].levels is None:
            raise HDFEError(f"{term!r} is not a categorical main effect of the formula.{suggest(term, self.spans)}")
        levels: pd.Index = self.factors[term].levels
        return levels, np.column_stack([dense_contrast(self.products[j][0][1], len(levels)) for j in self.spans[term]])
