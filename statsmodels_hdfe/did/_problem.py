"""From a formula's variables to the problem with cells, and the check that each cell has an effect to estimate."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd

from .._data.columns import stored_values
from .._data.labels import cross, encode, sort_order
from .._data.size import DesignSize
from .._data.variables import Variables
from .._estimation.estimator import Estimator
from .._estimation.problem import Problem
from .._estimation.sample import Sample, listed
from .._post.effects import free_directions
from .._typing import Array
from ..exceptions import DataError, SizeError
from ..formula._encoder import FormulaEncoder
from ._cells import CellEncoder, Cells, Control, Covariates, covariate_values, places_in
from ._sample import Adoption, is_categorical, relabelled

# An error names so many cells.
_NAMED_CELLS = 12
_COARSER = "Use coarser periods and cohorts, such as quarters for days"


def _covariates(variables: Variables, names: Sequence[Hashable], rows: Array) -> Covariates:
    """The levels that the rows have of each categorical covariate."""
    covariates: dict[Hashable, pd.Index | None] = {}
    for name in names:
        column = variables.frame.column(name).iloc[rows]
        if is_categorical(column):
            levels = encode(column, name).compact().levels
            covariates[name] = levels if isinstance(column.dtype, pd.CategoricalDtype) else levels[sort_order(levels)]
        else:
            covariates[name] = None
        if column.nunique() == 1:
            raise DataError(f"The covariate {name!r} has one value in all rows used. Leave it out.")
    return covariates


def _cohort_means(values: Sequence[Array], cohort: Array, variables: Variables, rows: Array) -> Array:
    """The columns' weighted means in each cohort and then over all rows; cohorts by columns."""
    weights = np.ones(len(rows))
    for name in ("freq_weights", "var_weights"):
        weights *= variables.extras[name][rows] if name in variables.extras else 1.0
    sums = np.array([np.bincount(cohort, weights * own[rows]) for own in values]).reshape(len(values), cohort.max() + 1)
    return np.vstack([(sums / np.bincount(cohort, weights)).T, sums.sum(axis=1) / weights.sum()])


def _check_size(variables: Variables, cohorts_and_periods: int, cells: int, covariates: int, limit: float) -> None:
    """Refuse too many cells. Each covariate is stored about three times: by cohort, by period and by cell."""
    rows, columns = len(variables.y), cells + covariates * (cells + cohorts_and_periods)
    formula = sum(len(stored_values(column)) for column in variables.x)
    nonzeros, width = formula + rows * (1 + 3 * covariates), len(variables.x) + columns
    size = DesignSize(rows, width, sparse=width, nonzeros=nonzeros, levels=variables.effect_sizes())
    if size.cells > limit:
        raise SizeError(
            f"The {cells:,} cells of cohorts and periods make {columns:,} columns. {_COARSER}, or fewer "
            f"covariates, or raise max_design_size above {size.cells:,}."
        )


def _cells_of(
    variables: Variables, adoption: Adoption, control: Control, names: Sequence[Hashable], limit: float
) -> Cells:
    """A cell for each cohort and period that has rows, and is treated or, against the never treated, no reference."""
    timeline, rows = adoption.timeline, np.flatnonzero(adoption.serves)
    starts, times = adoption.starts[rows], adoption.times[rows]
    periods = np.sort(pd.unique(times))
    treated = np.sort(pd.unique(starts[starts <= periods[-1]]))
    if len(treated) * len(periods) > limit:
        raise SizeError(f"There are {len(treated):,} cohorts and {len(periods):,} periods. {_COARSER}.")
    cohort, period = np.searchsorted(treated, starts), places_in(periods, times)
    present = np.zeros((len(treated) + 1, len(periods)), bool)
    present[cohort, period] = True
    present, after = present[:-1], periods >= treated[:, None]
    if not (present & after).any():
        raise DataError(
            f"No row is both treated and has a control: {timeline.cohort!r} must hold each unit's first treated "
            f"period, after {timeline.periods.astype(str)[0]}, and not be the same for all."
        )
    if control == "never":
        references = np.where(present & ~after, periods, -np.inf).max(axis=1)
        cohort_of, period_of = np.nonzero(present & (periods != references[:, None]))
    else:
        references, (cohort_of, period_of) = np.zeros(0), np.nonzero(present & after)
    covariates = _covariates(variables, names, rows)
    width = sum(1 if levels is None else len(levels) - 1 for levels in covariates.values())
    _check_size(variables, len(treated) + len(periods), len(cohort_of), width, limit)
    values = covariate_values(covariates, variables.frame)
    return Cells(
        timeline,
        control,
        periods,
        treated,
        timeline.label_cohorts(treated, variables.frame.column(timeline.cohort)),
        cohort_of,
        period_of,
        references,
        covariates,
        list(values),
        _cohort_means(list(values.values()), cohort, variables, rows),
        len(variables.x),
    )


def _with_cells(variables: Variables, adoption: Adoption, cells: Cells) -> Variables:
    """The variables with the cells' regressors, with one effect for all never treated, and no outcome where unused."""
    spec, frame, cohort = variables.spec, variables.frame, cells.timeline.cohort
    codes, levels, starts = list(variables.codes), list(spec.levels), adoption.starts
    for k, term in enumerate(spec.terms):
        if cohort in term.parts and all(part in frame for part in term.parts):
            parts = [cells.cohort_labels(starts) if v == cohort else encode(frame.column(v), v) for v in term.parts]
            codes[k], levels[k] = (labels := cross(parts)).codes, labels.levels
    names = [name for term in cells.terms.values() for name in term]
    spec = replace(
        spec,
        names=[*spec.names, *names],
        levels=levels,
        encoder=CellEncoder.around(cast(FormulaEncoder, spec.encoder), cells),
        rounding=[*spec.rounding, *[0.0] * len(names)] if len(spec.rounding) else (),
    )
    x = [*variables.x, *cells.columns(starts, adoption.times, covariate_values(cells.covariates, frame))]
    return replace(variables, spec=spec, y=np.where(adoption.serves, variables.y, np.nan), x=x, codes=codes)


def check_cells(problem: Problem, cells: Cells) -> None:
    """Raise unless the sample determines what the treatment terms add to every row.

    An interaction with a covariate may be omitted without harm, as in a cohort of one unit. It is harmless if the
    changes of the coefficients that leave the fit alone also leave the sum of the treatment terms alone.
    """
    sample, treatment = problem.sample, cells.treatment
    omitted = {j - treatment.start: why for j, why in sample.selection.omitted.items() if j in treatment}
    if not omitted:
        return
    x, sizes = sample.rows.source.x, [len(levels) for levels in sample.spec.levels]
    free = free_directions(problem.design(), sizes, sample.selection.kept, len(x))[1]
    assert free is not None
    loose = set(np.unique(cells.of_rows(x)[np.abs(x.times(cells.treatment_slopes(free.slopes))) > free.tolerance]))
    loose |= {j % len(cells) for j, why in omitted.items() if j < len(cells) or why == "separated"}
    if not loose:
        return
    pairs = cells.pairs()
    names = listed([f"cohort {pairs[k][0]} in period {pairs[k][1]}" for k in sorted(loose)], _NAMED_CELLS)
    if "separated" in omitted.values():
        raise DataError(
            f"No effect can be estimated for {names}, because rows are separated: the outcome is always zero, or at "
            "its bound, in the cell, in its controls or in the cohort's untreated periods"
            f"{', or in a part of those that the covariates mark' * bool(cells.names)}. "
            "Merge cohorts or periods, or leave those rows out by subset=."
        )
    raise DataError(
        f"No effect can be estimated for {names}, because there is no control. A cell needs untreated rows of other "
        f"units in its period{', with like covariates,' * bool(cells.names)} and an untreated period of its cohort, "
        "and no regressor or effect may stand for the treatment. Mend that, or leave those rows out by subset=."
    )


def formulas_own(sample: Sample, cells: Cells) -> Sample:
    """The sample as if only the formula's regressors could be omitted. The interactions are redundant by design."""
    selection = sample.selection
    omitted = {j: why for j, why in selection.omitted.items() if j < cells.first}
    tainted = [j for j in selection.tainted if j < cells.first]
    return replace(sample, selection=replace(selection, omitted=omitted, tainted=tainted))


def problem_with_cells(
    variables: Variables,
    adoption: Adoption,
    estimator: Estimator,
    control: Control,
    covariates: Sequence[Hashable],
    limit: float,
) -> tuple[Problem, Cells]:
    """Add the cells to the formula's regressors, choose the sample as any model does, and check the cells on it."""
    cells = _cells_of(variables, adoption, control, covariates, limit)
    variables.frame.detach(cells.inputs, {})
    adoption.announce(variables.frame.column(adoption.timeline.cohort))
    problem = Problem.of(_with_cells(variables, adoption, cells), estimator, "drop", announce=False)
    check_cells(problem, cells)
    formulas_own(problem.sample, cells).announce()
    if "missing" in problem.sample.dropped:
        problem = replace(problem, sample=relabelled(problem.sample, cells))
    return problem, cells
