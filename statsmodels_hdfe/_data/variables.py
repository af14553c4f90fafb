"""A model's variables on all input rows, with their gaps."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .. import _kernels
from .._arguments import Name
from .._solver.regressors import Column, SparseColumn, as_dense
from .._solver.threads import default_threads, in_threads
from .._typing import Array
from ..exceptions import SizeError, counted
from ..settings import Demeaning
from .columns import stored_values
from .frame import Frame
from .labels import Labels, encode
from .size import MAX_DESIGN_SIZE
from .specification import Encoder, Specification
from .spelling import review_labels
from .tables import numeric, split_columns, to_pandas
from .terms import Term

EXTRAS = ("offset", "exposure", "freq_weights", "var_weights")
# Below this many rows, starting threads costs more than they save.
_THREADED_ROWS = 100_000
# An endogenous column costs about so many dense ones, whatever its own storage: itself, its fit, its residual and more.
_CELLS_PER_ENDOGENOUS = 4


@dataclass(frozen=True)
class Instruments:
    """The excluded instruments of the last ``endogenous`` regressors."""

    endogenous: int
    names: Sequence[Name]
    columns: list[Column]
    #: Each one's relative rounding error, as in ``Specification``.
    rounding: Sequence[float]
    #: What makes the first stages' regressors from a formula's data: the exogenous ones, and then these.
    encoder: Encoder | None = None


@dataclass
class Variables:
    """Everything a model is built from, with NaN or -1 for what is missing."""

    spec: Specification
    frame: Frame
    y: Array = field(default_factory=lambda: np.zeros(0))
    x: list[Column] = field(default_factory=list)
    codes: list[Array] = field(default_factory=list)
    slopes: list[list[Array]] = field(default_factory=list)
    extras: dict[str, Array] = field(default_factory=dict)
    threads: int = 1
    instruments: Instruments | None = None

    def absorb(self, term: Term, labels: Labels) -> None:
        """Add an effect."""
        self.spec.terms.append(term)
        self.spec.levels.append(labels.levels)
        self.codes.append(labels.codes)
        self.slopes.append([numeric(self.frame.column(name), name) for name in term.slopes])

    def add_effects(self, absorb: Any, terms: list[Term] | None = None) -> None:
        """Add ``terms``, and the effects of an ``absorb`` argument: terms as text, or columns of labels."""
        columns = [] if absorb is None else split_columns(absorb)
        text = [column for column in columns if isinstance(column, str)]
        terms = self.frame.terms(text, terms or ())
        kind = _kernels.choose(len(self.frame))
        for term, labels in zip(terms, self.frame.labels_of(terms, self.threads, kind=kind)):
            self.absorb(term, labels)
        for column in (column for column in columns if not isinstance(column, str)):
            name = getattr(to_pandas(column), "name", None)
            if name is None or (name,) in (term.parts for term in self.spec.terms):
                name = f"effect{len(self.codes) + 1}"
            labels = encode(self.frame.align(column, f"The effect {name!r}"), name)
            self.absorb(Term((name,)), review_labels(name, labels))

    def add_extras(self, given: dict[str, Any]) -> None:
        """Add the offsets and weights that are not None."""
        for name, value in given.items():
            if value is not None:
                self.spec.extras[name] = value if isinstance(value, str) else None
                self.extras[name] = vector(self.frame, value, name)

    def check_first_stages(self, max_design_size: float) -> None:
        """Raise if so many columns are endogenous that their first stages would be too large."""
        endogenous = 0 if self.instruments is None else self.instruments.endogenous
        cells = _CELLS_PER_ENDOGENOUS * endogenous * len(self.y)
        if endogenous > 1 and cells > max(max_design_size, MAX_DESIGN_SIZE):
            raise SizeError(
                f"There are {counted(endogenous, 'endogenous column')} of {len(self.y):,} rows, up to "
                f"{self.spec.names[-1]!r}, and each has a first stage. Instrument fewer, or raise max_design_size "
                f"above {cells:,}."
            )

    def stand_in(self, factors: Mapping[str, Column | Labels]) -> None:
        """Until the regressors are built, let each factor be a column that is missing where the factor is."""
        self.spec.names, self.x = list(factors), []
        for value in factors.values():
            if isinstance(value, Labels):
                gaps = np.flatnonzero(value.codes < 0) if value.codes.min(initial=0) < 0 else np.zeros(0, int)
                self.x.append(SparseColumn(gaps, np.full(len(gaps), np.nan), len(value.codes)))
            elif isinstance(value, SparseColumn):
                self.x.append(value)
            else:
                self.x.append(value[0] if len(value) == 1 else value.sum(axis=0))

    def effect_sizes(self) -> list[int]:
        """The parameters of each effect."""
        return [len(levels) * len(term.columns) for term, levels in zip(self.spec.terms, self.spec.levels)]

    def describe(self, extra: str) -> str:
        """An offset or weight, for a message."""
        return f"{extra} {self.spec.extras[extra]!r}" if self.spec.extras[extra] else extra

    def numbers(self) -> list[tuple[str, Column]]:
        """Every numeric column, with its name for a message."""
        slopes = [pair for term, values in zip(self.spec.terms, self.slopes) for pair in zip(term.slopes, values)]
        named = [(self.spec.outcome, self.y), *zip(self.spec.names, self.x), *slopes]
        named += () if self.instruments is None else zip(self.instruments.names, self.instruments.columns)
        return [(repr(name), v) for name, v in named] + [(self.describe(name), v) for name, v in self.extras.items()]

    def unfinite(self) -> list[tuple[str, Column]]:
        """The numeric columns that may have a value that is not finite."""
        columns = self.numbers()
        totals = in_threads(lambda column: _total(column[1]), columns, self.threads)
        return [column for column, total in zip(columns, totals) if not np.isfinite(total)]

    def gaps(self, unfinite: list[tuple[str, Column]] | None = None) -> list[tuple[str, Array]]:
        """The columns that have missing values, and where."""
        unfinite = self.unfinite() if unfinite is None else unfinite
        found = [(name, np.isnan(as_dense(values))) for name, values in unfinite]
        found += [
            (repr(t.name), codes < 0) for t, codes in zip(self.spec.terms, self.codes) if codes.min(initial=0) < 0
        ]
        return [(name, mask) for name, mask in found if mask.any()]


def _total(column: Column) -> float:
    with np.errstate(invalid="ignore", over="ignore"):
        return stored_values(column).sum()


def threads_for(rows: int, demeaning: Demeaning | None) -> int:
    """The threads that prepare so many rows."""
    return 1 if rows < _THREADED_ROWS else getattr(demeaning, "threads", None) or default_threads()


def vector(frame: Frame, value: Any, name: str, rows: Array | None = None) -> Array:
    """An offset or a weight: a column's name, values, or one number for all rows."""
    if not isinstance(value, str) and np.ndim(value) == 0:
        value = np.full(len(frame), value)
    return numeric(frame.align(value, name, rows), value if isinstance(value, str) else name)
