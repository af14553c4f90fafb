"""The iteration on blocks, and its warnings."""

from __future__ import annotations

from dataclasses import dataclass, replace

from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .. import _progress
from .._solver.alternating import projection_for
from .._solver.dispersion import fit_dispersion
from .._solver.expectile import fit_expectile
from .._solver.losses import Loss, Power
from .._solver.newton import SETTLED, Iteration, Newton
from .._solver.per_block import PerBlock
from .._solver.solution import PROFILE_MAXITER, PROFILE_TOL, Design, Solution
from .._solver.start import begin
from .._typing import Array
from ..exceptions import SeparationWarning, counted, warn
from ..settings import Demeaning, FitControl
from .estimator import Estimator, Run

# The Poisson fit from which the dispersion is estimated need only be this close.
_ROUGH_TOL = 1e-2
# Once the regressors are demeaned, the step that remains for the slopes is known exactly, and is taken if it exceeds
# ``tol`` and the first number. That is done at most so many times. The fit has failed if more than the last remains.
_NEGLIGIBLE_STEP, _EXACT_STEPS, _REMAINING_ROUNDING = 1e-11, 3, 1e-7


@dataclass(frozen=True)
class Start:
    """Starting slopes, or the linear predictor of an earlier fit on the same rows, or neither."""

    params: Array | None = None
    eta: Array | None = None


@dataclass(frozen=True)
class Estimate:
    """The slopes, the coefficients of all effects but the lead, the blocks there, and how they were reached."""

    params: Array
    coef: Array
    solution: Solution
    converged: bool
    history: tuple[Iteration, ...]


def print_step(history: list[Iteration]) -> None:
    """Show the last step."""
    if len(history) == 1:
        print(f"{'Iteration':>9} {'Deviance':>16} {'Step':>10} {'Length':>7} {'Inner':>6} {'Seconds':>8}")
    last = history[-1]
    figures = f"{last.deviance:16.9g} {last.step:10.3e} {last.length:7.3f} {last.inner:6d} {last.seconds:8.2f}"
    print(f"{len(history):9d} {figures}", flush=True)


def warn_capped(settings: Demeaning) -> None:
    """Say that a projection stopped short."""
    warn(
        f"The effects were not solved within Demeaning(maxiter={settings.maxiter}), so the numbers are not reliable. "
        "Raise it, or use the default method.",
        ConvergenceWarning,
    )


def _report(newton: Newton, run: Run, capped: bool) -> None:
    if capped:
        warn_capped(newton.projection.settings)
        return
    cause = (
        "no step lowered the deviance" if newton.stuck else f"it stopped after {counted(len(newton.history), 'step')}"
    )
    remedy = "Raise maxiter" + (" or expectile_maxiter" if run.expectile else "")
    if isinstance(newton.loss, Power) and newton.blocks.total(lambda block: int(newton.loss.side(block.y).any())):
        remedy = f"With outcomes of zero or less this family may have no estimate, where Poisson has one. {remedy}"
    warn(
        f"The fit did not converge: {cause}, and the last moved a linear predictor by {newton.size:.2g} against "
        f"tol={run.tol:g}. {remedy}, or look for extreme regressors or an offset that belongs in exposure.",
        ConvergenceWarning,
    )


def _iterate(newton: Newton, estimator: Estimator, run: Run) -> bool:
    """Run Newton's method, inside the loop that a dispersion or an expectile needs. Returns whether it converged."""
    if estimator.dispersion is not None:
        newton.run(run.maxiter, max(run.tol, _ROUGH_TOL))
        return fit_dispersion(newton, estimator.dispersion.init_theta, run.maxiter, run.tol)
    converged = newton.run(run.maxiter, run.tol)
    return converged if run.expectile is None else fit_expectile(newton, run.expectile, run.maxiter, run.tol)


def _remaining_step_is_known(newton: Newton, estimator: Estimator, run: Run) -> bool:
    """Whether the stopping rule bounds the step of the slopes, with no loop around it and no row running."""
    plain = estimator.dispersion is None and run.expectile is None and not newton.running
    return plain and run.control.stop == "step" and not newton.loss.quadratic and len(newton.fit.beta) > 0


def _finish(newton: Newton, solution: Solution, run: Run) -> tuple[Solution, bool]:
    """Take what remains of the slopes' step, and say whether the fit has then converged.

    The iteration's solves are accurate in a norm in which a combination that lives on a few light rows hardly counts.
    """
    step = solution.remaining_step()
    for _ in range(_EXACT_STEPS):
        if step.size <= max(run.tol, _NEGLIGIBLE_STEP) or solution.solved.capped:
            break
        newton.line_search(step)
        if step.size > SETTLED and not newton.run(run.maxiter - len(newton.history), run.tol):
            return Solution.after(newton, solution.design.columns, False), False
        solution = Solution.after(newton, solution.design.columns, True)
        step = solution.remaining_step()
    return solution, solution.solved.capped or step.size <= max(run.tol, _REMAINING_ROUNDING)


def estimate(design: Design, estimator: Estimator, run: Run, origin: Start, watch: bool) -> Estimate:
    """Iterate on the design's blocks. With ``watch``, look out for rows that run to their boundary."""
    blocks, columns = design.blocks, design.columns
    _progress.enter("Fitting")
    newton = begin(
        projection_for(blocks, estimator.demeaning, design.stage),
        columns.values,
        len(columns),
        estimator.loss,
        run.control,
        beta=None if origin.params is None else columns.as_working(origin.params),
        earlier=None if origin.eta is None else blocks.distribute(origin.eta),
        watch=watch,
        report=print_step if run.disp else None,
    )
    converged = iterated = _iterate(newton, estimator, run)
    capped = newton.projection.capped
    _progress.enter("Demeaning the regressors")
    solution = Solution.after(newton, columns, converged)
    if converged and _remaining_step_is_known(newton, estimator, run):
        solution, converged = _finish(newton, solution, run)
    if not iterated or solution.solved.capped:
        _report(newton, run, capped or iterated)
    elif not converged:
        warn(
            "The fit did not converge: rounding error keeps the slopes from settling, since the regressors are nearly "
            "collinear on all but very light rows. Centre numbers such as years, and make the base category large.",
            ConvergenceWarning,
        )
    if newton.running:
        warn(
            f"Fitted means are running to zero, or to one, in {counted(newton.running, 'row')}: they are separated, "
            "and some estimates do not exist. Use separation='exact'.",
            SeparationWarning,
        )
    fit, converged = columns.as_given(newton.fit), converged and not (newton.running or solution.solved.capped)
    return Estimate(fit.beta, fit.coef, solution, converged, tuple(newton.history))


def at_slopes(design: Design, loss: Loss, settings: Demeaning, params: Array) -> tuple[PerBlock[Array], Array]:
    """Solve the effects for these slopes. Returns the linear predictor, and all but the lead's coefficients."""
    columns, projection = design.columns, projection_for(design.blocks, settings, design.stage)
    beta = columns.as_working(params)
    newton = begin(projection, columns.values, len(beta), loss, FitControl(), beta=beta, fixed=True, watch=True)
    if not newton.run(PROFILE_MAXITER, PROFILE_TOL):
        _report(newton, Run(PROFILE_MAXITER, PROFILE_TOL), projection.capped)
    return newton.eta, columns.as_given(replace(newton.fit, beta=beta)).coef
