"""One fit: the iteration, its warnings, and what it leaves."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .._solver.alternating import projection
from .._solver.blocks import Block, Pick
from .._solver.losses import Loss
from .._solver.newton import Iteration, Newton
from .._solver.solution import Design
from .._solver.start import start
from .._typing import Array
from ..exceptions import HDFEError, SeparationWarning, counted, warn
from ..settings import Demeaning, FitControl, check_count, check_flag, check_positive

#: Runs the iteration from its start, and returns whether it converged.
Driver = Callable[[Newton, int, float], bool]


@dataclass(frozen=True)
class Run:
    """The arguments of ``fit`` that steer the iteration."""

    maxiter: int
    tol: float
    disp: bool
    control: FitControl
    expectile: float | None = None

    def __post_init__(self) -> None:
        check_count("maxiter", self.maxiter)
        check_positive("tol", self.tol)
        check_flag("disp", self.disp)
        if not isinstance(self.control, FitControl):
            raise HDFEError(f"control must be a FitControl; got {type(self.control).__name__}.")
        for name in self.control.changed():
            if name.startswith("expectile") and self.expectile is None:
                raise HDFEError(f"{name} would have no effect without PoissonHDFE.fit(expectile=...).")


@dataclass
class Estimate:
    """The slopes, the coefficients of all effects but the lead, and how they were reached."""

    params: Array
    coef: Array
    loss: Loss
    run: Run
    converged: bool
    history: list[Iteration]


def _show(newton: Newton) -> Callable[[Iteration], None]:
    print(f"{'Iteration':>9} {'Deviance':>16} {'Step':>10} {'Length':>7} {'Inner':>6} {'Seconds':>8}", flush=True)
    return lambda it: print(
        f"{len(newton.history):9d} {it.deviance:16.9g} {it.step:10.3e} {it.length:7.3f} {it.inner:6d}",
        f"{it.seconds:8.2f}",
        flush=True,
    )


def warn_capped(settings: Demeaning) -> None:
    """Say that a projection stopped short."""
    warn(
        f"The effects were not solved within Demeaning(maxiter={settings.maxiter}), so the numbers are not reliable. "
        "Raise it, or use the default method.",
        ConvergenceWarning,
    )


def _report(newton: Newton, run: Run) -> None:
    if newton.projection.capped:
        warn_capped(newton.projection.settings)
        return
    cause = (
        "no step lowered the deviance" if newton.stuck else f"it stopped after {counted(len(newton.history), 'step')}"
    )
    remedy = "Raise maxiter" + (" or expectile_maxiter" if run.expectile else "")
    warn(
        f"The fit did not converge: {cause}, and the last moved a linear predictor by {newton.size:.2g} against "
        f"tol={run.tol:g}. {remedy}, or look for extreme regressors or an offset that belongs in exposure.",
        ConvergenceWarning,
    )


def estimate(
    design: Design,
    loss: Loss,
    settings: Demeaning,
    run: Run,
    driver: Driver,
    watch: bool,
    params: Array | None = None,
    earlier: Pick | None = None,
) -> Estimate:
    """Iterate on the design's blocks, from ``params`` or an ``earlier`` linear predictor if there is one."""
    columns = design.columns
    newton = Newton(projection(design.blocks, settings, design.rung), loss, len(columns), run.control, watch)
    newton.report = _show(newton) if run.disp else None
    start(newton, None if params is None else np.linalg.solve(columns.transform.T, params), earlier)
    converged = driver(newton, run.maxiter, run.tol)
    if not converged:
        _report(newton, run)
    if newton.running:
        warn(
            f"Fitted means are running to zero, or to one, in {counted(newton.running, 'row')}: they are separated, "
            "and some estimates do not exist. Use separation='exact'.",
            SeparationWarning,
        )
    design.last, design.rung = newton.projection, newton.projection.preconditioner.rung
    params, coef = columns.back(newton.beta, newton.coef)
    return Estimate(params, coef, newton.loss, run, converged and not newton.running, newton.history)


def at_slopes(design: Design, loss: Loss, settings: Demeaning, params: Any) -> Array:
    """Solve the effects for these slopes on the design's blocks, and return all but the lead's coefficients."""
    beta = np.linalg.solve(design.columns.transform.T, params)
    newton = Newton(projection(design.blocks, settings, design.rung), loss, len(beta), FitControl(), watch=True)
    start(newton, beta, frozen=True)
    if not newton.run(200, 1e-10):
        _report(newton, Run(200, 1e-10, False, FitControl()))
    design.blocks.run(Block.unpark)
    return design.columns.back(beta, newton.coef)[1]
