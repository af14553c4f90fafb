"""A model's variables on all input rows, and the checks on them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._solver.regressors import Column, Regressors, SparseColumn, as_dense
from .._solver.source import Effect, Source
from .._solver.threads import default_threads, in_threads
from .._typing import Array
from ..exceptions import DataError, HDFEError, SizeError, check_choice, counted
from .columns import dense_if_full, exog_columns, stored_values
from .frame import Frame, is_text, numeric, split_columns, to_pandas, to_series
from .labels import Labels, cross, encode
from .size import MAX_DESIGN_SIZE, DesignSize
from .specification import Specification
from .terms import Term

EXTRAS = ("offset", "exposure", "freq_weights", "var_weights")
USED, MISSING, ZERO_WEIGHT, SEPARATED, SINGLETON = range(5)
REASONS = ("used", "missing", "zero weight", "separated", "singleton")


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
        parts = {name: self.frame.column(name) for term in terms for name in term.parts}
        known = dict(zip(parts, in_threads(lambda name: encode(parts[name], name), list(parts), self.threads)))
        for term, labels in zip(terms, in_threads(lambda t: cross([known[v] for v in t.parts]), terms, self.threads)):
            self.absorb(term, labels)
        for column in (column for column in columns if not isinstance(column, str)):
            name = getattr(to_pandas(column), "name", None)
            if name is None or (name,) in (term.parts for term in self.spec.terms):
                name = f"effect{len(self.codes) + 1}"
            self.absorb(Term((name,)), encode(self.frame.align(column, f"The effect {name!r}"), name))

    def add_extras(self, given: dict[str, Any]) -> None:
        """Add the offsets and weights that are not None."""
        for name, value in given.items():
            if value is not None:
                self.spec.extras[name] = value if isinstance(value, str) else None
                self.extras[name] = vector(self.frame, value, name)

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


def threads_for(rows: int, demeaning: Any) -> int:
    """The threads that prepare so many rows."""
    return 1 if rows < 100_000 else getattr(demeaning, "threads", None) or default_threads()


def vector(frame: Frame, value: Any, name: str, rows: Array | None = None) -> Array:
    """An offset or a weight: a column's name, values, or one number for all rows."""
    if not isinstance(value, str) and np.ndim(value) == 0:
        value = np.full(len(frame), value)
    return numeric(frame.align(value, name, rows), value if isinstance(value, str) else name)


def _default_names(columns: list[Column]) -> list[str]:
    """statsmodels' names for unlabelled columns."""
    constant = next((j for j, x in enumerate(columns) if is_constant(x)), None)
    names = [f"x{j + 1}" for j in range(len(columns) - (constant is not None))]
    return names if constant is None else [*names[:constant], "const", *names[constant:]]


def is_constant(column: Column) -> bool:
    """Whether all values equal one nonzero number."""
    values = stored_values(column)
    if len(values) < len(column):
        return False
    return bool(len(values) and values[0] and (values[:64] == values[0]).all() and (values == values[0]).all())


def _read_exog(exog: Any, frame: Frame) -> tuple[list[Any], list[Column]]:
    """The names and the columns of ``exog``, on the rows of ``frame``."""
    if exog is None:
        return [], []
    names = getattr(getattr(exog, "design_info", None), "column_names", None)  # patsy's matrices have these.
    if isinstance(exog, pd.Series | pd.DataFrame):
        names = [exog.name] if isinstance(exog, pd.Series) else list(exog.columns)
        if names and not (exog.index.equals(frame.index) if frame.labelled else len(exog) == len(frame)):
            exog = exog.iloc[frame.align(pd.Series(np.arange(len(exog)), exog.index), "exog").to_numpy()]
    columns = exog_columns(exog)
    if columns and len(columns[0]) != len(frame):
        raise DataError(f"exog has {counted(len(columns[0]), 'row')}, but the data has {len(frame):,}.")
    names = _default_names(columns) if names is None or None in names else list(names)
    if len(set(names)) < len(names):
        raise DataError(f"exog has two columns named {max(names, key=names.count)!r}. Rename one.")
    return names, columns


def _check_size(size: DesignSize, limit: float) -> None:
    if size.cells > limit:
        raise SizeError(
            f"exog has {size.columns:,} columns of {size.rows:,} rows. If they are dummies, pass their labels as "
            f"absorb; or raise max_design_size above {size.cells:,}."
        )


def from_arrays(
    endog: Any, exog: Any, absorb: Any, extras: dict[str, Any], max_design_size: float = MAX_DESIGN_SIZE
) -> Variables:
    """The variables of a model that is given as arrays or pandas objects."""
    endog, exog = to_pandas(endog), to_pandas(exog)
    if absorb is not None and is_text(absorb) and (isinstance(absorb, str) or len(absorb) != len(endog)):
        raise HDFEError("absorb names columns, which needs from_formula. With arrays, pass the labels themselves.")
    if np.ndim(endog) == 2 and np.shape(endog)[1] == 2:
        raise DataError("endog has two columns. Pass the share of successes, and the trials as var_weights.")
    labelled = [value for value in (endog, exog) if isinstance(value, pd.Series | pd.DataFrame)]
    y = to_series(endog, "endog")
    frame = Frame(
        pd.DataFrame(index=labelled[0].index if labelled and len(labelled[0]) == len(y) else y.index), bool(labelled)
    )
    outcome = "y" if y.name is None else y.name
    shape = exog.shape if sparse.issparse(exog) else np.shape(exog)
    if len(shape) == 2 and shape[0] == len(y):
        _check_size(DesignSize(*shape), max_design_size)
    names, x = _read_exog(exog, frame)
    variables = Variables(Specification(outcome, names, labelled=bool(labelled)), frame, numeric(y, outcome), x)
    variables.add_effects(np.array(absorb) if is_text(absorb) else absorb)
    variables.add_extras(extras)
    # The caller holds the columns already, so only what the fit adds to them counts.
    thin = sum(isinstance(column, SparseColumn) for column in x)
    _check_size(DesignSize(len(y), len(x), sparse=thin, levels=variables.effect_sizes()), max_design_size)
    if not (variables.x or variables.codes):
        variables.spec.names, variables.x = ["const"], [np.ones(len(y))]
    return variables


def refuse(mask: Array, problem: str, remedy: str) -> None:
    """Raise if any row has the problem."""
    if mask.any():
        raise DataError(f"{problem} in {counted(mask.sum(), 'row')}. {remedy}")


def complete_rows(variables: Variables, missing: str, compress: bool = True) -> tuple[Array, Source]:
    """Check the values. Returns each input row's status, and the rows that are complete and have weight.

    Without ``compress``, the values have no say in which regressors are stored as sparse.
    """
    check_choice("missing", missing, ("none", "drop", "raise"))
    status, extras = np.zeros(len(variables.y), np.int8), variables.extras
    unfinite = variables.unfinite()
    for name, mask in variables.gaps(unfinite):
        if missing != "drop":
            refuse(mask, f"{name} is missing", "Fill them in, or pass missing='drop'.")
        status[mask] = MISSING
    for name in (name for name in EXTRAS[2:] if name in extras):
        refuse(
            (extras[name] < 0) & (status != MISSING), f"{variables.describe(name)} is negative", "Drop or mend them."
        )
        status[(extras[name] == 0) & (status == USED)] = ZERO_WEIGHT
    rows: Any = np.flatnonzero(status == USED) if status.any() else slice(None)
    for name, values in unfinite:
        infinite = np.isinf(as_dense(values)[rows])
        refuse(infinite, f"{name} is infinite", "log(0) does this. Drop them, or transform it otherwise.")
    extras = {name: values[rows] for name, values in extras.items()}
    offset, freq, weights = extras.get("offset"), extras.get("freq_weights"), extras.get("var_weights")
    if "exposure" in extras:
        refuse(
            extras["exposure"] <= 0, f"{variables.describe('exposure')} is not positive", "Drop them; do not log it."
        )
        offset = np.log(extras["exposure"]) + (0.0 if offset is None else offset)
    if freq is not None:
        refuse(freq != np.rint(freq), f"{variables.describe('freq_weights')} is not whole", "Use var_weights instead.")
        weights = freq if weights is None else freq * weights
    effects = [
        Effect.of(codes[rows], len(levels), [values[rows] for values in slopes], term.intercept)
        for term, levels, codes, slopes in zip(
            variables.spec.terms, variables.spec.levels, variables.codes, variables.slopes
        )
    ]
    columns = [dense_if_full(column) for column in variables.x] if compress else variables.x
    x = Regressors.of(columns, len(status), compress, variables.threads)
    return status, Source(variables.y[rows], x.take(rows) if status.any() else x, effects, offset, weights, freq)


def explain_empty(variables: Variables) -> str:
    """Why no row is complete."""
    if not len(variables.y):
        return "The data has no rows. Check the frame and subset."
    gaps = sorted(((mask.sum(), name) for name, mask in variables.gaps()), reverse=True)
    cause = f"{gaps[0][1]} is missing in {counted(gaps[0][0], 'row')}" if gaps else "every weight is zero"
    return f"No rows are left of {len(variables.y):,}: {cause}. Mend that column, or leave it out."
