"""Regressors from factors. patsy names the columns and chooses the contrasts, but never sees the rows."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import patsy

from .._data.frame import Frame
from .._data.labels import Labels, match
from .._typing import Array
from ..exceptions import FormulaError, HDFEError, SizeError, suggest
from ._factors import Factor

#: Cells in the largest design that a formula builds unasked: 4 GiB.
MAX_DESIGN_SIZE = 2**29


def check_size(terms: Iterable[tuple[str, ...]], factors: Mapping[str, Factor], rows: int, limit: float) -> None:
    """Refuse a design that is too large to be what the user meant. Its Gram matrices count too."""
    sizes = {code: f.width if f.levels is None else len(f.levels) for code, f in factors.items()}
    widths = {":".join(term): math.prod(sizes[code] for code in term) for term in terms}
    columns = sum(widths.values())
    if max(rows, 20 * columns) * columns > limit:
        widest = max(widths, key=widths.__getitem__)
        raise SizeError(
            f"The formula makes up to {columns:,} columns of {rows:,} rows, and {widest!r} makes {widths[widest]:,}. "
            f"Absorb it by moving it after '|', or raise max_design_size above {max(rows, 20 * columns) * columns:,}."
        )


class FormulaEncoder:
    """The regressors of a formula. Each is a product of numeric columns and of contrasts looked up by level."""

    def __init__(self, terms: list[tuple[str, ...]], factors: dict[str, Factor], contrasts: Mapping[str, Any]) -> None:
        stand_in = {
            code: np.zeros((1, factor.width))
            if factor.levels is None
            else patsy.builtins.C(factor.levels[:1].tolist(), contrasts.get(code), factor.levels.tolist())
            for code, factor in factors.items()
        }
        described = [patsy.Term([patsy.LookupFactor(code) for code in term]) for term in terms]
        try:
            info = patsy.design_matrix_builders([described], lambda: iter([stand_in]), patsy.EvalEnvironment([]))[0]
        except patsy.PatsyError as error:
            raise FormulaError(f"Cannot code the categories in the formula: {error.message}") from error
        self.factors, self.names = factors, list(info.column_names)
        self.spans = {name: range(span.start, span.stop) for name, span in info.term_name_slices.items()}
        self.products: list[list[tuple[str, int | Array]]] = []
        for subterm in itertools.chain(*info.term_codings.values()):
            choices = [
                [(f.name(), column) for column in subterm.contrast_matrices[f].matrix.T]
                if f in subterm.contrast_matrices
                else [(f.name(), j) for j in range(factors[f.name()].width)]
                for f in subterm.factors
            ]
            # patsy varies the leftmost factor fastest.
            self.products += [list(product[::-1]) for product in itertools.product(*choices[::-1])]

    def drop(self, names: Iterable[str]) -> None:
        """Leave out these columns."""
        for name in names:
            if name not in self.names:
                raise HDFEError(f"drop_cols names {name!r}, which is not a column.{suggest(name, self.names)}")
            j = self.names.index(name)
            del self.names[j], self.products[j]
            spans = {term: range(s.start - (s.start > j), s.stop - (s.stop > j)) for term, s in self.spans.items()}
            self.spans = {term: span for term, span in spans.items() if span}

    def assemble(self, values: Mapping[str, Array | Labels], rows: int, wanted: Iterable[int]) -> dict[int, Array]:
        """The wanted columns from evaluated factors. A level that was not seen gives NaN."""
        ready = {c: match(self.factors[c].levels, [v]) if isinstance(v, Labels) else v for c, v in values.items()}
        columns = {}
        for j in wanted:
            parts = [
                ready[code][part] if isinstance(part, int) else np.append(part, np.nan).take(ready[code])
                for code, part in self.products[j]
            ]
            with np.errstate(invalid="ignore"):
                columns[j] = math.prod(parts[1:], start=parts[0]) if parts else np.ones(rows)
        return columns

    def columns(self, frame: Frame, variable: str | None = None) -> dict[int, Array]:
        """All regressors by position, or those that depend on ``variable``."""
        wanted = [
            j
            for j, product in enumerate(self.products)
            if variable is None or any(variable in self.factors[code].inputs for code, _ in product)
        ]
        values = {}
        for code in {code for j in wanted for code, _ in self.products[j]}:
            factor = self.factors[code]
            if not factor.rowwise:
                raise FormulaError(
                    f"A row's value of {code!r} depends on other rows, so it cannot be computed on new or changed "
                    "data. Compute it as a column before fitting, or use center() or standardize()."
                )
            values[code] = factor.evaluate(frame, factor.levels is not None)[0]
        return self.assemble(values, len(frame), wanted)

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
        return self.factors[term].levels, np.column_stack([self.products[j][0][1] for j in self.spans[term]])
