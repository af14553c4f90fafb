"""A model with instruments, from its variables to a problem whose first stages are estimated and checked."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from statsmodels.genmod.families import Gaussian

from .. import _progress
from .._arguments import Missing, Name
from .._data.columns import dense_if_full
from .._data.complete import USED, complete_rows, explain_empty
from .._data.specification import Specification
from .._data.variables import Instruments, Variables
from .._sample.prepare import Selection
from .._solver.dense import is_definite
from .._solver.regressors import Regressors, as_dense
from .._solver.source import Source
from .._typing import Array
from ..exceptions import DataError, HDFEError, OmittedWarning, counted, warn
from ..settings import FitControl
from .estimator import Estimator
from .first_stage import FirstStages, Strength
from .prepass import prepare_in_memory, reselect
from .problem import DesignCache, Problem
from .sample import Rows, Sample, listed

# Endogenous regressors that keep this share of their squares after the exogenous ones and the effects are surely not
# collinear, even in single precision. Otherwise the pre-pass decides.
_SURELY_INDEPENDENT = 1e-8
# A canonical correlation below this is the error of the solves. By chance alone it is about 1 / sqrt(rows).
_NO_CORRELATION = 1e-7


def control_name(endogenous: Name) -> str:
    """The name of a first stage's residual among the regressors."""
    return f"resid[{endogenous}]"


@dataclass(frozen=True, eq=False, kw_only=True)
class Instrumented(Problem):
    """A problem with its first stages. Its regressors are the exogenous ones, the endogenous ones and any controls.

    Without controls it is for two-stage least squares, and has the first stages' rows. With them it is the second step
    of a control function, and lacks those of the rows that are separated, or alone once these have gone.
    """

    first: FirstStages

    @property
    def endogenous(self) -> list[int]:
        """The places of the endogenous regressors among the slopes."""
        return [self.sample.names.index(name) for name in self.first.names]

    @property
    def controls(self) -> dict[int, int]:
        """From each first stage whose residual is a regressor to the place of that among the slopes."""
        count, controls = len(self.sample.names), self.sample.spec.controls
        places = dict(zip(self.sample.names[count - controls :], range(count - controls, count)))
        return {j: places[own] for j, name in enumerate(self.first.names) if (own := control_name(name)) in places}

    def under(self, control: FitControl) -> Problem:
        """This problem. Its columns cannot be chosen again, since the first stages rest on them."""
        for name in sorted({"collinear_tol", "standardize"} & set(control.changed())):
            raise HDFEError(
                f"{name} cannot be set with instruments, because the first stages were estimated when the model was "
                "built. Leave the regressors in doubt out of the model."
            )
        self.refuse_collinear(control)
        self.first.fits[0].problem.refuse_collinear(control)
        return self

    def without_rows(self, why: str) -> Problem:
        """The problem and its first stages, with nothing that has a value for each row."""
        first = replace(self.first, fits=tuple(fit.without_rows(why) for fit in self.first.fits))
        return Instrumented(self.estimator, super().without_rows(why).sample, first=first)


def first_stages_of(problem: Problem) -> FirstStages | None:
    """The first stages, if the problem has instruments."""
    return problem.first if isinstance(problem, Instrumented) else None


def is_two_stage(problem: Problem) -> bool:
    """Whether the problem is for two-stage least squares."""
    return isinstance(problem, Instrumented) and not problem.sample.spec.controls


def _terms(spec: Specification, columns: range) -> dict[Name, Sequence[int]]:
    """The terms that these regressors make up. Without a formula each is its own."""
    if spec.encoder is None:
        return {spec.names[j]: [j] for j in columns}
    return {term: span for term, span in spec.encoder.spans.items() if span[0] in columns}


def _lost_term(spec: Specification, columns: range, omitted: Collection[int]) -> Name | None:
    """The first of their terms of which no column remains."""
    return next((term for term, span in _terms(spec, columns).items() if all(j in omitted for j in span)), None)


def _first_formula(spec: Specification, outcome: Name) -> str | None:
    if spec.encoder is None:
        return None
    terms = [term for term in spec.encoder.spans if term != "Intercept"]
    constant = "Intercept" in spec.encoder.spans or any(term.intercept for term in spec.terms)
    parts = ["0"] * (not constant) + terms, list(map(str, spec.terms)) or ["0"], list(map(str, spec.clusters))
    return f"{outcome} ~ " + " | ".join(" + ".join(part) for part in parts if part).removesuffix(" | 0")


def _with_outcome(sample: Sample, outcome: Name, y: Array, rest: Array) -> Sample:
    """The sample with another outcome, given on the rows used and on the singletons."""
    rows, spec = sample.rows, replace(sample.spec, outcome=outcome, formula=_first_formula(sample.spec, outcome))
    stored = replace(rows, source=replace(rows.source, y=y), rest=replace(rows.rest, y=rest))
    return replace(sample, spec=spec, stored=stored)


def _first_problems(
    variables: Variables, instruments: Instruments, status: Array, source: Source, estimator: Estimator
) -> list[Problem]:
    """A linear problem for each endogenous regressor, with the weights but no offset. One pre-pass serves all."""
    spec, exogenous = variables.spec, len(variables.x) - instruments.endogenous
    weights = {name: values for name, values in variables.extras.items() if name.endswith("weights")}
    first = replace(
        spec,
        names=[*spec.names[:exogenous], *instruments.names],
        rounding=[*spec.rounding[:exogenous], *instruments.rounding],
        extras={name: spec.extras[name] for name in weights},
        encoder=instruments.encoder,
    )
    first = replace(first, outcome=spec.names[exogenous], formula=_first_formula(first, spec.names[exogenous]))
    columns = [dense_if_full(column) for column in (*variables.x[:exogenous], *instruments.columns)]
    x, outcomes = Regressors.of(columns, len(status), threads=variables.threads), variables.x[exogenous:]
    y, complete = as_dense(outcomes[0]), np.flatnonzero(status == USED) if status.any() else None
    source = replace(source, y=y, x=x, offset=None)
    source = source if complete is None else replace(source, y=y[complete], x=x.take(complete))
    linear = Estimator.of(Gaussian(), "exact", estimator.drop_singletons, estimator.demeaning)
    sample, design = prepare_in_memory(replace(variables, spec=first, extras=weights), status, source, linear)
    problems = [Problem(linear, sample, DesignCache(design))]
    for name, column in zip(spec.names[exogenous + 1 :], outcomes[1:]):
        y, rest = np.split(as_dense(column)[sample.rows.screened], [sample.nobs])
        problems.append(Problem(linear, _with_outcome(sample, name, y, rest)))
    return problems


def _usable_instruments(sample: Sample, instruments: Instruments) -> list[Name]:
    """The instruments that add something. A term that adds nothing is an error."""
    spec, omitted = sample.spec, sample.selection.omitted
    columns = range(len(spec.names) - len(instruments.names), len(spec.names))
    if (term := _lost_term(spec, columns, omitted)) is not None:
        raise DataError(
            f"The instrument {term!r} is explained by the absorbed effects, the exogenous regressors or the other "
            "instruments, so it adds nothing. Leave it out, or absorb fewer effects."
        )
    if lost := [spec.names[j] for j in columns if j in omitted]:
        warn(f"Omitted from the instruments as collinear: {listed(lost)}.", OmittedWarning)
    return [spec.names[j] for j in columns if j not in omitted]


def _structural_sample(variables: Variables, source: Source, problems: Sequence[Problem]) -> Sample:
    """The model's own outcome and regressors on the first stages' rows. ``source`` has all complete rows."""
    first, count = problems[0].sample, len(variables.x)
    rows, exogenous = first.rows, count - len(problems)
    used = rows.status[np.sort(rows.screened)] == USED if len(rows.rest.y) else np.ones(first.nobs, bool)

    def part(own: Source, endogenous: list[Array], mask: Array) -> Source:
        x = Regressors.of([*map(own.x.column, range(exogenous)), *endogenous], len(own.y), compress=False)
        return replace(own, y=source.y[mask], x=x, offset=None if source.offset is None else source.offset[mask])

    stored = Rows(
        rows.frame,
        rows.status,
        part(rows.source, [problem.sample.rows.source.y for problem in problems], used),
        part(rows.rest, [problem.sample.rows.rest.y for problem in problems], ~used),
        {name: values[rows.status == USED] for name, values in variables.extras.items()},
    )
    kept = [*(j for j in first.selection.kept if j < exogenous), *range(exogenous, count)]
    selection = Selection(kept, {j: why for j, why in first.selection.omitted.items() if j < exogenous})
    constant = first.constant if first.constant in range(exogenous) else None
    return replace(first, spec=variables.spec, selection=selection, constant=constant, stored=stored)


def _without_collinear(sample: Sample, first: FirstStages, strength: Strength) -> tuple[Sample, FirstStages]:
    """Omit the endogenous columns that add nothing. A term that adds nothing is an error."""
    outcomes = (fit.sample.rows.source.y for fit in first.fits)
    norms = np.sqrt([first.weighted(y) @ y for y in outcomes])
    if norms.all() and is_definite(strength.total / norms / norms[:, None], _SURELY_INDEPENDENT):
        return sample, first
    columns = range(len(sample.spec.names) - len(first.fits), len(sample.spec.names))
    found = reselect(sample, FitControl(), first.fits[0].estimator.demeaning.threads)[0].selection
    omitted = {j: why for j, why in found.omitted.items() if j in columns}
    if (term := _lost_term(sample.spec, columns, omitted)) is not None:
        raise DataError(
            f"The endogenous regressor {term!r} is explained by the absorbed effects or the other regressors, so it "
            "has no slope of its own. Leave it out, or absorb fewer effects."
        )
    selection = Selection([j for j in sample.selection.kept if j not in omitted], sample.selection.omitted | omitted)
    fits = tuple(fit for j, fit in zip(columns, first.fits) if j not in omitted)
    return sample if not omitted else replace(sample, selection=selection), replace(first, fits=fits)


def _check_identified(first: FirstStages, strength: Strength) -> None:
    """The order condition, and the rank condition as far as rounding lets it be told."""
    endogenous, instruments = (listed(list(map(repr, names))) for names in (first.names, first.instrument_names))
    if first.instruments < len(first.fits):
        raise DataError(
            f"Too few instruments: {counted(first.instruments, 'column')} ({instruments}) for "
            f"{counted(len(first.fits), 'endogenous regressor')} ({endogenous}). Each needs at least one of its own."
        )
    if strength.weakest()[0] < _NO_CORRELATION:
        which = f"a combination of {endogenous}" if len(first.fits) > 1 else endogenous
        raise DataError(
            f"The instruments ({instruments}) explain nothing of {which} beyond the other regressors and the effects, "
            "so the model is not identified. Each endogenous regressor needs an instrument that moves it."
        )


def _second_step(
    variables: Variables, estimator: Estimator, missing: Missing, first: FirstStages, strength: Strength
) -> Problem:
    """The problem with the first stages' residuals as further regressors. A singleton's residual is zero."""
    stages, spec = strength.independent(), variables.spec
    if not stages:
        raise DataError(
            f"The instruments explain {listed(list(map(repr, first.names)))} exactly, so there is no residual to "
            "control for. It is as exogenous as they are: fit the model without instruments."
        )
    controls = np.zeros((len(stages), len(variables.y)))
    controls[:, first.fits[0].sample.rows.status == USED] = first.residuals()[stages]
    names = [control_name(first.names[j]) for j in stages]
    for name in (name for name in names if name in spec.names):
        raise DataError(f"A regressor is named {name!r}, as a first stage's residual is. Rename it.")
    rounding = [*spec.rounding, *[0.0] * len(names)]
    spec = replace(spec, names=[*spec.names, *names], rounding=rounding, controls=len(names))
    problem = Problem.of(replace(variables, spec=spec, x=[*variables.x, *controls]), estimator, missing, announce=False)
    for lost in (name for name in (*first.names, *names) if name in problem.sample.omitted):
        raise DataError(
            f"{lost!r} cannot be estimated on the rows that are not separated: there the instruments, or the "
            "endogenous regressors, add nothing to the other regressors and the effects. Use other instruments, or ols."
        )
    return problem


def instrumented(variables: Variables, estimator: Estimator, missing: Missing, two_stage: bool) -> Instrumented:
    """Estimate and check the first stages, for two-stage least squares or else for a control function."""
    instruments = cast(Instruments, variables.instruments)
    status, source = complete_rows(variables, missing)
    if not len(source.y):
        raise DataError(explain_empty(variables))
    if "exposure" in variables.extras and not estimator.log_link:
        raise HDFEError("exposure needs the log link. Use offset.")
    with _progress.showing("Fitting the first stages"):
        problems = _first_problems(variables, instruments, status, source, estimator)
        first = FirstStages.of(problems, len(_usable_instruments(problems[0].sample, instruments)))
        strength = first.strength()
        sample, first = _without_collinear(_structural_sample(variables, source, problems), first, strength)
        strength = strength if len(first.fits) == len(problems) else first.strength()
    _check_identified(first, strength)
    problem = Problem(estimator, sample) if two_stage else _second_step(variables, estimator, missing, first, strength)
    problem.sample.announce()
    return Instrumented(estimator, problem.sample, problem.cache, first=first)
