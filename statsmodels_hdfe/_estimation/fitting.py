"""From a problem to the record of its fit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Protocol, TypeAlias

import numpy as np
import pandas as pd

from .._arguments import Name, Values
from ..exceptions import DispersionWarning, HDFEError, warn
from .estimate import Estimate, Start, estimate, print_step
from .estimator import Run
from .problem import Problem
from .record import Fit, Memo
from .solution import Curvature


class HasParams(Protocol):
    """Results of any model."""

    @property
    def params(self) -> Values:
        """The estimates."""


StartParams: TypeAlias = Values | Mapping[Name, float] | HasParams


def _from_earlier(problem: Problem, earlier: Fit) -> Start:
    """An earlier fit's linear predictor if it has the same rows and link, and else the slopes that it shares."""
    mine, theirs = problem.sample.stored, earlier.sample.stored
    same_link = type(earlier.estimator.family.link) is type(problem.estimator.family.link)
    if mine and theirs and same_link and np.array_equal(mine.source.y, theirs.source.y):
        return Start(eta=earlier.eta)
    slopes = pd.Series(earlier.params, earlier.sample.names)
    return Start(slopes.reindex(problem.sample.names, fill_value=0.0).to_numpy())


def starting_point(problem: Problem, given: StartParams | None, run: Run) -> Start:
    """What a ``start_params`` argument stands for."""
    if given is None:
        return Start()
    if "start" in run.control.changed():
        raise HDFEError("FitControl(start=...) would have no effect beside start_params. Pass one of them.")
    earlier, sample = getattr(given, "record", None), problem.sample
    if isinstance(earlier, Fit):
        return _from_earlier(problem, earlier)
    values = getattr(given, "params", given)
    if isinstance(values, pd.Series | dict) and set(sample.names) <= set(values.keys()):
        values = [values[name] for name in sample.names]
    elif np.asarray(values).shape == (len(sample.spec.names),):
        values = np.asarray(values)[sample.selection.kept]
    return Start(sample.as_params(values, "start_params"))


def _takes_the_default_way(problem: Problem, run: Run, linear: Estimate) -> bool:
    """Whether nothing asks for another solve than the one that the pre-pass has made."""
    return problem.estimator.demeaning == linear.solution.projection.settings and run.control.min_ok == 1


def fit_problem(problem: Problem, run: Run, start_params: StartParams | None = None) -> Fit:
    """Estimate the slopes and the effects."""
    origin, linear = starting_point(problem, start_params, run), problem.cache.linear
    if linear is not None and start_params is None and _takes_the_default_way(problem, run, linear):
        # Each fit gets a projection of its own, since later solves change it.
        solution = replace(linear.solution, projection=linear.solution.projection.fresh())
        if run.disp:
            print_step(list(linear.history))
        return record_of(problem, run, replace(linear, params=linear.params.copy(), solution=solution))
    found = estimate(problem.design(), problem.estimator, run, origin, watch=not problem.proved)
    if problem.estimator.dispersion is not None:
        if found.solution.loss.proportional:
            warn("The data is not overdispersed, so alpha is 0 and the fit is the Poisson one.", DispersionWarning)
        problem = replace(problem, estimator=problem.estimator.ending_with(found.solution.loss))
    return record_of(problem, run, found)


def record_of(problem: Problem, run: Run, found: Estimate) -> Fit:
    """The record of an estimate."""
    curvature = Curvature(found.solution.hessian(), found.solution.inverse_information())
    return Fit(
        problem,
        run,
        found.params,
        found.coef,
        converged=found.converged,
        history=found.history,
        explained=float(-found.params @ curvature.hessian @ found.params),
        curvature=curvature if run.control.keep_hessian else None,
        memo=Memo(found.solution),
    )
