"""A model with instruments, from its variables to a problem whose first stages are estimated and checked."""

from __future__ import annotations

import time
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from statsmodels.genmod.families import Gaussian

from .. import _progress
from .._arguments import Missing, Name
from .._data.columns import is_constant
from .._data.complete import USED, complete_rows, explain_empty
from .._data.specification import Specification
from .._data.variables import Instruments, Variables
from .._kernels.vectors import dot
from .._sample.prepare import Selection
from .._solver.blocks import Blocks
from .._solver.dense import is_definite
from .._solver.source import Source
from ..exceptions import DataError, HDFEError, OmittedWarning, counted, warn
from ..settings import FitControl
from .estimator import Estimator
from .first_stage import FirstStages
from .least_squares import all_at_once, less_offset, one_by_one
from .prepass import prepare_in_memory, reselect
from .problem import Problem
from .sample import Sample, listed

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


def _first_formula(spec: Specification) -> str | None:
    if spec.encoder is None:
        return None
    terms = [term for term in spec.encoder.spans if term != "Intercept"]
    constant = "Intercept" in spec.encoder.spans or any(term.intercept for term in spec.terms)
    parts = ["0"] * (not constant) + terms, list(map(str, spec.terms)) or ["0"], list(map(str, spec.clusters))
    return f"{spec.outcome} ~ " + " | ".join(" + ".join(part) for part in parts if part).removesuffix(" | 0")


def _linear_rows(variables: Variables, estimator: Estimator, missing: Missing) -> tuple[Sample, Blocks]:
    """The complete rows but singletons, with the columns X, Z and P. The pre-pass chooses none of those yet."""
    instruments, spec = cast(Instruments, variables.instruments), variables.spec
    exogenous = len(variables.x) - instruments.endogenous
    names = [*spec.names[:exogenous], *instruments.names, *spec.names[exogenous:]]
    x = [*variables.x[:exogenous], *instruments.columns, *variables.x[exogenous:]]
    status, source = complete_rows(replace(variables, spec=replace(spec, names=names), x=x, instruments=None), missing)
    if not len(source.y):
        raise DataError(explain_empty(variables))
    no_columns = replace(variables, spec=replace(spec, names=[], rounding=[]))
    sample, design, _ = prepare_in_memory(no_columns, status, source, estimator)
    return sample, design.blocks


def _with_columns(sample: Sample, spec: Specification, columns: Sequence[int], outcome: int | None = None) -> Sample:
    """The sample with some of its columns for regressors. If another is the ``outcome``, the offsets go."""
    rows = sample.rows

    def part(source: Source) -> Source:
        source, x = replace(source, x=source.x.select(columns)), source.x
        return source if outcome is None else replace(source, y=x[outcome], offset=None)

    extras = {name: values for name, values in rows.extras.items() if name in spec.extras}
    stored = replace(rows, source=part(rows.source), rest=part(rows.rest), extras=extras)
    return replace(sample, spec=spec, selection=Selection(list(range(len(columns)))), stored=stored)


def _first_specification(spec: Specification, instruments: Instruments, outcome: Name) -> Specification:
    """That of a first stage, which has the weights but no offset."""
    exogenous = len(spec.names) - instruments.endogenous
    first = replace(
        spec,
        outcome=outcome,
        names=[*spec.names[:exogenous], *instruments.names],
        rounding=[*spec.rounding[:exogenous], *instruments.rounding],
        extras={name: column for name, column in spec.extras.items() if name.endswith("weights")},
        encoder=instruments.encoder,
    )
    return replace(first, formula=_first_formula(first))


def _constant(sample: Sample) -> int | None:
    x = sample.rows.source.x
    return next((j for j in sample.selection.kept if not x.is_sparse[j] and is_constant(x[j])), None)


def _first_stages(
    variables: Variables, rows: Sample, blocks: Blocks, linear: Estimator, two_stage: bool
) -> FirstStages:
    """Choose among X and Z, and regress each of P on them; for two-stage least squares the outcome too."""
    spec, instruments, began = variables.spec, cast(Instruments, variables.instruments), time.perf_counter()
    count = len(rows.rows.source.x) - instruments.endogenous
    samples = [
        _with_columns(rows, _first_specification(spec, instruments, name), range(count), j)
        for j, name in enumerate(spec.names[-instruments.endogenous :], count)
    ]
    outcomes, first = [sample.rows.source.y for sample in samples], samples[0]
    outcomes += [less_offset(rows.rows.source)] if two_stage else []
    blocks = blocks.replaced(blocks.map(lambda block: replace(block, source=first.rows.source)))
    solved = all_at_once(blocks, outcomes, linear.demeaning)
    if solved is None:
        first, design = reselect(first, FitControl(), linear.demeaning.threads)
        solved = one_by_one(design, outcomes, linear.demeaning)
    chosen = [replace(sample, selection=first.selection, constant=_constant(first)) for sample in samples]
    usable = _usable_instruments(first, instruments)
    return FirstStages.of([Problem(linear, sample) for sample in chosen], len(usable), *solved, began)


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


def _structural_sample(spec: Specification, rows: Sample, first: FirstStages) -> Sample:
    """The model's own outcome and regressors on the first stages' rows. X is as the first stages have chosen it."""
    count, exogenous = len(rows.rows.source.x), len(spec.names) - len(first.fits)
    sample = _with_columns(rows, spec, [*range(exogenous), *range(count - len(first.fits), count)])
    chosen, constant = first.sample.selection, first.sample.constant
    kept = [*(j for j in chosen.kept if j < exogenous), *range(exogenous, len(spec.names))]
    selection = Selection(kept, {j: why for j, why in chosen.omitted.items() if j < exogenous})
    return replace(sample, selection=selection, constant=constant if constant in range(exogenous) else None)


def _without_collinear(sample: Sample, first: FirstStages) -> tuple[Sample, FirstStages]:
    """Omit the endogenous columns that add nothing. A term that adds nothing is an error."""
    blocks = [fit.solution.blocks for fit in first.fits]
    norms = np.sqrt([own.total(lambda block: dot(block.times_prior(block.y), block.y)) for own in blocks])
    if norms.all() and is_definite(first.strength.total / norms / norms[:, None], _SURELY_INDEPENDENT):
        return sample, first
    columns = range(len(sample.spec.names) - len(first.fits), len(sample.spec.names))
    found = reselect(sample, FitControl(), first.fits[0].estimator.demeaning.threads)[0].selection
    omitted = {j: why for j, why in found.omitted.items() if j in columns}
    if not omitted:
        return sample, first
    if (term := _lost_term(sample.spec, columns, omitted)) is not None:
        raise DataError(
            f"The endogenous regressor {term!r} is explained by the absorbed effects or the other regressors, so it "
            "has no slope of its own. Leave it out, or absorb fewer effects."
        )
    selection = Selection([j for j in sample.selection.kept if j not in omitted], sample.selection.omitted | omitted)
    fits = tuple(fit for j, fit in zip(columns, first.fits) if j not in omitted)
    return replace(sample, selection=selection), replace(first, fits=fits)


def _check_identified(first: FirstStages) -> None:
    """The order condition, and the rank condition as far as rounding lets it be told."""
    endogenous, instruments = (listed(list(map(repr, names))) for names in (first.names, first.instrument_names))
    if first.instruments < len(first.fits):
        raise DataError(
            f"Too few instruments: {counted(first.instruments, 'column')} ({instruments}) for "
            f"{counted(len(first.fits), 'endogenous regressor')} ({endogenous}). Each needs at least one of its own."
        )
    if first.strength.weakest()[0] < _NO_CORRELATION:
        which = f"a combination of {endogenous}" if len(first.fits) > 1 else endogenous
        raise DataError(
            f"The instruments ({instruments}) explain nothing of {which} beyond the other regressors and the effects, "
            "so the model is not identified. Each endogenous regressor needs an instrument that moves it."
        )


def _second_step(variables: Variables, estimator: Estimator, missing: Missing, first: FirstStages) -> Problem:
    """The problem with the first stages' residuals as further regressors. A singleton's residual is zero."""
    stages, spec = first.strength.independent(), variables.spec
    if not stages:
        raise DataError(
            f"The instruments explain {listed(list(map(repr, first.names)))} exactly, so there is no residual to "
            "control for. It is as exogenous as they are: fit the model without instruments."
        )
    controls = np.zeros((len(stages), len(variables.y)))
    controls[:, first.sample.rows.status == USED] = first.solution.blocks.assemble(first.residuals)[stages]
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
    if "exposure" in variables.extras and not estimator.log_link:
        raise HDFEError("exposure needs the log link. Use offset.")
    linear = Estimator.of(Gaussian(), "exact", estimator.drop_singletons, estimator.demeaning)
    with _progress.showing("Fitting the first stages"):
        rows, blocks = _linear_rows(variables, linear, missing)
        first = _first_stages(variables, rows, blocks, linear, two_stage)
        sample, first = _without_collinear(_structural_sample(variables.spec, rows, first), first)
    _check_identified(first)
    problem = Problem(estimator, sample) if two_stage else _second_step(variables, estimator, missing, first)
    problem.sample.announce()
    return Instrumented(estimator, problem.sample, problem.cache, first=first)
