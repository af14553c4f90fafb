"""A model as a frozen record: an estimator and the sample that it is ready to fit."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .. import _progress
from .._arguments import Missing
from .._data.complete import complete_rows, explain_empty
from .._data.variables import Variables
from .._solver.solution import Design
from ..exceptions import DataError, HDFEError
from ..settings import FitControl, Separation
from .estimate import Estimate
from .estimator import Estimator
from .families import check_outcome
from .prepass import prepare_in_memory, rebuild_design, reselect
from .sample import Sample, listed

# A log-link offset that spans more than this cannot be a logarithm: exp overflows near 709.
_OFFSET_RANGE = 500


def check_offset(spread: float, name: str) -> None:
    """Raise if an offset that varies so much must be a quantity that was not logged."""
    if spread > _OFFSET_RANGE:
        raise DataError(
            f"The {name} spans {spread:,.0f}, and is added to the log of the mean. "
            "Pass a quantity such as population as exposure, which is logged."
        )


@dataclass
class DesignCache:
    """The blocks that the pre-pass left. They can be freed, since the sample's rows rebuild them.

    ``linear`` is the estimate of a linear model, if the pre-pass has found it on its way.
    """

    design: Design | None = None
    linear: Estimate | None = None

    def __deepcopy__(self, memo: dict[int, object]) -> DesignCache:
        return DesignCache()


@dataclass(frozen=True, eq=False)
class Problem:
    """All that a model knows."""

    estimator: Estimator
    sample: Sample
    cache: DesignCache = field(default_factory=DesignCache, repr=False)

    @classmethod
    def of(cls, variables: Variables, estimator: Estimator, missing: Missing, announce: bool = True) -> Problem:
        """Check the values, and drop the rows and the regressors that cannot be estimated.

        Without ``announce`` the caller must say what was dropped, and no warning does.
        """
        status, source = complete_rows(variables, missing)
        if not len(source.y):
            raise DataError(explain_empty(variables))
        check_outcome(source.y, variables.spec.outcome, estimator.loss)
        if "exposure" in variables.extras and not estimator.log_link:
            raise HDFEError("exposure needs the log link. Use offset.")
        if "offset" in variables.extras and estimator.log_link and source.offset is not None:
            check_offset(np.ptp(source.offset), variables.describe("offset"))
        with _progress.showing("Sorting the rows"):
            sample, design, linear = prepare_in_memory(variables, status, source, estimator)
        if announce:
            sample.announce()
        return cls(estimator, sample, DesignCache(design, linear))

    def design(self) -> Design:
        """The blocks with their regressors, which no fit changes."""
        if self.cache.design is None:
            self.cache.design = rebuild_design(self.sample, self.estimator.demeaning.threads)
        return self.cache.design

    @property
    def proved(self) -> bool:
        """Whether it is certain that no row is separated."""
        return self.estimator.separation == Separation() and not self.sample.screening.problem

    def under(self, control: FitControl) -> Problem:
        """This problem, or one whose regressors are chosen as the control says."""
        problem = self
        if {"collinear_tol", "standardize"} & set(control.changed()):
            sample, design = reselect(self.sample, control, self.estimator.demeaning.threads)
            problem = Problem(self.estimator, sample, DesignCache(design))
            if sample.selection != self.sample.selection:
                sample.announce(rows=False)
        problem.refuse_collinear(control)
        return problem

    def refuse_collinear(self, control: FitControl) -> None:
        """Raise if regressors were omitted against the control's wish."""
        names = list(self.sample.omitted)
        if names and not control.drop_collinear:
            raise DataError(f"Cannot estimate {listed(names)}. Leave that out, or use drop_collinear=True.")

    def with_estimator(self, **changes: Any) -> Problem:
        """The same sample and blocks, with these fields of the estimator replaced."""
        return replace(self, estimator=replace(self.estimator, **changes))

    def without_rows(self, why: str) -> Problem:
        """The problem with nothing that has a value for each row. ``why`` goes into the error that asks for one."""
        return Problem(self.estimator, replace(self.sample, counted=self.sample.absorbed, stored=None, why=why))
