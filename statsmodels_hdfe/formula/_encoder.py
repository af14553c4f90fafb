"""Regressors from factors. patsy names the columns and chooses the contrasts, but never sees the rows."""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, cast

import numpy as np
import pandas as pd
import patsy
from scipy import sparse

from .._data.frame import Frame
from .._data.indicator import Indicator
from .._data.labels import Labels, positions
from .._data.size import DesignSize
from .._solver.regressors import SPARSE_FROM, Column
from .._typing import Array
from ..exceptions import FormulaError, HDFEError, SizeError, suggest
from ._factors import Coding, Factor
from ._indicators import Choice, as_typed, label
from ._lags import Lags
from ._products import Part, Product, SparseContrast, Value, contrast_columns, dense_contrast, multiply


def widest_codings(
    terms: Iterable[tuple[str, ...]], factors: Mapping[str, Factor], choices: Mapping[str, Choice]
) -> dict[str, int]:
    """The most columns that each term can make. A Boolean alone makes one beside a constant."""
    sizes = {code: f.width if f.levels is None else len(f.levels) for code, f in factors.items()}
    sizes |= {code: len(choice.kept) for code, choice in choices.items()}
    widths = {":".join(term): math.prod(sizes[code] for code in term) for term in terms}
    flags = [code for code, f in factors.items() if f.levels is not None and sizes[code] == 2 and code not in choices]
    return widths | {code: 1 for code in flags if code in widths}


def check_size(size: DesignSize, widths: Mapping[str, int], limit: float) -> None:
    """Refuse a design that is too large, and name its widest term."""
    if size.cells > limit:
        widest = max(widths, key=widths.__getitem__)
        raise SizeError(
            f"The formula makes up to {size.columns:,} columns of {size.rows:,} rows, and {widest!r} makes "
            f"{widths[widest]:,}. Absorb it by moving it after '|', or raise max_design_size above {size.cells:,}."
        )


def _spanned(term: tuple[str, ...], code: str, terms: Sequence[tuple[str, ...]], dummies: Collection[str]) -> bool:
    """Whether the model already spans a term's sum over all levels of the factor ``code``.

    For a factor alone that sum is the constant, which is spanned by an earlier or plain term of ``dummies`` too.
    """
    rest = set(term) - {code}
    if any(set(other) == rest for other in terms):
        return True
    plain = any(other != term and set(other) <= set(dummies) - {code} for other in terms)
    return not rest and plain


def _design_info(
    terms: Sequence[tuple[str, ...]], factors: Mapping[str, Factor], codings: Mapping[str, Coding | None]
) -> patsy.DesignInfo:
    """patsy's order of the terms and its contrasts. To it an ``i(...)`` is one number, as it chooses its own levels."""
    stand_in = {
        code: np.zeros((1, factor.width))
        if factor.levels is None or factor.request is not None
        else patsy.builtins.C(
            factor.levels[:1].tolist(), getattr(codings.get(code), "contrast", None), factor.levels.tolist()
        )
        for code, factor in factors.items()
    }
    described = [patsy.Term([patsy.LookupFactor(code) for code in term]) for term in terms]
    try:
        return patsy.design_matrix_builders([described], lambda: iter([stand_in]), patsy.EvalEnvironment([]))[0]
    except patsy.PatsyError as error:
        named = ", ".join(repr(code) for code, coding in codings.items() if coding and coding.contrast is not None)
        raise FormulaError(
            f"Cannot code the categories in {named or 'the formula'}: {error.message}. A reference must be a "
            "level that occurs on complete rows."
        ) from error


def _plain_columns(code: str, width: int, contrast: patsy.ContrastMatrix | None) -> list[tuple[str, Product]]:
    """The name and the part of each column that a factor gives to a term."""
    if contrast is None:
        return [(f"{code}[{j}]" if width > 1 else code, [(code, j)]) for j in range(width)]
    return [
        (code + suffix, [(code, part)])
        for suffix, part in zip(contrast.column_suffixes, contrast_columns(contrast.matrix))
    ]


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
    #: The terms that are one ``i(...)``; and for every ``i(...)``, the level that marginal effects are measured from.
    indicators: dict[str, Indicator] = field(default_factory=dict)
    bases: dict[str, Hashable] = field(default_factory=dict)
    lags: Lags = field(default_factory=Lags)

    @classmethod
    def of(
        cls,
        terms: list[tuple[str, ...]],
        factors: dict[str, Factor],
        codings: Mapping[str, Coding | None],
        choices: Mapping[str, Choice],
    ) -> FormulaEncoder:
        """The encoder of these terms, whose factors know their levels and widths. ``choices`` has each ``i(...)``."""
        encoder = cls(factors, [], {}, [], bases={code: choice.base() for code, choice in choices.items()})
        # The factors whose columns sum to 1 in a model without a constant: categories, and the first whole i(f).
        dummies = {code for code, factor in factors.items() if factor.levels is not None and code not in choices}
        for described, subterms in _design_info(terms, factors, codings).term_codings.items():
            term, start = tuple(factor.name() for factor in described.factors), len(encoder.names)
            own = {}
            for code in (code for code in term if code in choices):
                choice, spanned = choices[code], _spanned(term, code, terms, dummies)
                own[code] = [(choice.name(level), choice.product(level)) for level in choice.with_column(spanned)]
                if len(term) == 1:
                    encoder.indicators[code] = choice.record(spanned)
                    if choice.request.variable is None and len(own[code]) == len(choice.members):
                        dummies.add(code)
            for subterm in subterms:
                columns = [
                    own.get(f.name())
                    or _plain_columns(f.name(), factors[f.name()].width, subterm.contrast_matrices.get(f))
                    for f in subterm.factors
                ]
                # patsy varies the leftmost factor fastest.
                for chosen in (product[::-1] for product in itertools.product(*columns[::-1])):
                    encoder.names.append(":".join(name for name, _ in chosen) or "Intercept")
                    encoder.products.append([part for _, parts in chosen for part in parts])
            encoder.spans[described.name()] = range(start, len(encoder.names))
        if choices and len(set(encoder.names)) < len(encoder.names):
            twice = Counter(encoder.names).most_common(1)[0][0]
            raise FormulaError(f"Two regressors would be named {twice!r}. Give each level of i() one column.")
        return encoder

    def to_plain(self) -> dict[str, Any]:
        """The attributes under their own names, for a saved file. A sparse contrast is a pair of arrays."""
        optional = {
            "indicators": {code: dict(vars(indicator)) for code, indicator in self.indicators.items()},
            "bases": dict(self.bases),
            "lags": self.lags.to_plain() if self.lags.columns else None,
        }
        return {
            "factors": {code: factor.to_plain() for code, factor in self.factors.items()},
            "names": list(self.names),
            "spans": dict(self.spans),
            "products": [[(code, _plain_part(part)) for code, part in product] for product in self.products],
            "offsets": [factor.to_plain() for factor in self.offsets],
        } | {key: value for key, value in optional.items() if value}

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any]) -> FormulaEncoder:
        """The inverse of :meth:`to_plain`."""
        return cls(
            {code: Factor.from_plain(factor) for code, factor in plain["factors"].items()},
            list(plain["names"]),
            dict(plain["spans"]),
            [[(code, _part(part)) for code, part in product] for product in plain["products"]],
            [Factor.from_plain(factor) for factor in plain.get("offsets", ())],
            {code: Indicator(**fields) for code, fields in plain.get("indicators", {}).items()},
            dict(plain.get("bases", {})),
            Lags.from_plain(plain["lags"]) if "lags" in plain else Lags(),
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
        return {code: self.factors[code].on_new_rows(frame, changed, compress) for code in codes}

    def columns(self, frame: Frame, compress: bool = True) -> dict[int, Column]:
        """All regressors by position. Without ``compress``, the values have no say in which columns are sparse."""
        codes = {code for product in self.products for code, _ in product}
        self.lags.supply(frame, (name for code in codes for name in self.factors[code].inputs))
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
        self.lags.check_apart(self.variables(), changed)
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
        self.lags.supply(frame, self.offset_inputs())
        for factor in self.offsets:
            values = np.asarray(factor.on_new_rows(frame))[0]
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

    def contrasted(self, name: str, levels: pd.Index) -> dict[str, Hashable] | None:
        """If a column enters only as the f of ``i(...)``: by name, its base and the levels that differ from it."""
        codes = [code for code, factor in self.factors.items() if name in factor.inputs]
        if not all(code in self.bases and self.factors[code].bare for code in codes):
            return None
        used: dict[Hashable, set[int]] = {level: set() for level in levels.tolist()}
        labels = {code: cast(pd.Index, self.factors[code].levels).tolist() for code in codes}
        for j, product in enumerate(self.products):
            for code, part in product:
                for place in part.levels if code in labels and isinstance(part, SparseContrast) else ():
                    used.get(labels[code][place], set()).add(j)
        base = self.bases[codes[0]] if self.bases[codes[0]] in used else min(used, key=lambda level: len(used[level]))
        differing = [level for level in used if used[level] != used[base]]
        spelled = dict(zip(used, as_typed(levels)))
        return {f"{name}::{label(spelled[level])}": level for level in (base, *differing)}

    def coding(self, term: str) -> tuple[pd.Index, Array]:
        """The levels of a categorical term, and its contrast matrix."""
        if term in self.indicators and term in self.spans:
            found, names = self.indicators[term], [self.names[j] for j in self.spans[term]]
            without = [*found.references, *(level for level in found.levels if level not in found.columns)]
            shown = [level for level in found.levels if level in found.columns or level in without[:1]]
            matrix = np.array([[found.columns.get(level) == name for name in names] for level in shown], float)
            return pd.Index([label(level) for level in shown]), matrix
        if term not in self.spans or term not in self.factors or self.factors[term].levels is None:
            raise HDFEError(f"{term!r} is not a categorical main effect of the formula.{suggest(term, self.spans)}")
        levels: pd.Index = self.factors[term].levels
        return levels, np.column_stack([dense_contrast(self.products[j][0][1], len(levels)) for j in self.spans[term]])
