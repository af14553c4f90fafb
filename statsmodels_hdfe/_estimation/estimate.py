"""The iteration on blocks, and its warnings."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .._solver.alternating import projection
from .._solver.blocks import Block
from .._solver.losses import Loss
from .._solver.newton import Iteration, Newton
from .._solver.outer import fit_dispersion, fit_expectile
from .._solver.solution import Design
from .._solver.start import start
from .._typing import Array
from ..exceptions import SeparationWarning, counted, warn
from ..settings import Demeaning, FitControl
from .estimator import Estimator, Run
from .record import Step


@dataclass(frozen=True)
class Start:
    """Starting slopes, or the linear predictor of an earlier fit on the same rows, or neither."""

    params: Array | None = None
    eta: Array | None = None


@dataclass(frozen=True)
class Estimate:
    """The slopes, the coefficients of all effects but the lead, and how they were reached."""

    params: Array
    coef: Array
    loss: Loss
    converged: bool
    history: tuple[Step, ...]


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


def _iterate(newton: Newton, estimator: Estimator, run: Run) -> bool:
    """Run Newton's method, inside the loop that a dispersion or an expectile needs. Returns whether it converged."""
    if estimator.dispersion is not None:
        newton.run(run.maxiter, max(run.tol, 1e-2))
        return fit_dispersion(newton, estimator.dispersion.init_theta, run.maxiter, run.tol)
    converged = newton.run(run.maxiter, run.tol)
    return converged if run.expectile is None else fit_expectile(newton, run.expectile, run.maxiter, run.tol)


def estimate(design: Design, estimator: Estimator, run: Run, origin: Start, watch: bool) -> Estimate:
    """Iterate on the design's blocks. With ``watch``, look out for rows that run to their boundary."""
    columns, params, eta = design.columns, origin.params, origin.eta
    solver = projection(design.blocks, estimator.demeaning, design.rung)
    newton = Newton(solver, estimator.loss, len(columns), run.control, watch)
    newton.report = _show(newton) if run.disp else None
    beta = None if params is None else np.linalg.solve(columns.transform.T, params)
    start(newton, beta, None if eta is None else lambda block: eta[block.rows])
    converged = _iterate(newton, estimator, run)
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
    history = tuple(Step(it.deviance, it.step, it.length, it.inner, it.seconds) for it in newton.history)
    return Estimate(params, coef, newton.loss, converged and not newton.running, history)


def at_slopes(design: Design, loss: Loss, settings: Demeaning, params: Array) -> Array:
    """Solve the effects for these slopes on the design's blocks, and return all but the lead's coefficients."""
    beta = np.linalg.solve(design.columns.transform.T, params)
    newton = Newton(projection(design.blocks, settings, design.rung), loss, len(beta), FitControl(), watch=True)
    start(newton, beta, frozen=True)
    if not newton.run(200, 1e-10):
        _report(newton, Run(200, 1e-10))
    design.blocks.run(Block.unpark)
    return design.columns.back(beta, newton.coef)[1]
