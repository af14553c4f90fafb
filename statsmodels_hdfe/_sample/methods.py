"""ppmlhdfe's methods, which are quick to explain and can each miss rows."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._solver.blocks import Block, add
from .._solver.losses import Binomial, Loss
from .._solver.newton import Newton, fitted
from .._solver.start import start
from .._typing import Array
from ..exceptions import HDFEError
from ..settings import FitControl, Separation
from .exact import null_span
from .peel import discard, peel
from .rank import Workspace
from .search import confirm, drop_flagged, suspect_outward
from .simplex import cut_regressors

# Interior rows weigh this much more than the others, which holds their fitted values near zero.
_HEAVY = 1e6


def _simplex(work: Workspace, settings: Any) -> str | None:
    error = null_span(work, work.reduce(interior=True), settings.simplex_tol)[1]
    if len(error) and not cut_regressors(work.blocks, error, settings.simplex_maxiter):
        return f"the simplex method stopped at simplex_maxiter={settings.simplex_maxiter}"
    return None


def _open(block: Block) -> None:
    block.work = block.side.astype(float)
    block.weigh(np.where(block.side == 0, _HEAVY, 1.0))
    block.score = block.kernels.weights * block.work
    block.note(negative=np.zeros(len(block.rows), bool))


def _rectify(block: Block, beta: Array, coef: Array, settings: Any) -> tuple[Array, float]:
    block.step = fitted(block, beta, coef)
    side, weights = block.side, block.kernels.weights
    z = side * np.where(np.abs(block.step) < settings.relu_zero_tol, 0.0, block.step)
    residual, negative = side * block.work - z, z < -settings.relu_tol
    counts = np.array([(z > 0).sum(), negative.sum(), ((residual <= settings.relu_zero_tol) & (side != 0)).sum()])
    if settings.relu_accelerate:
        block.weigh(np.where(negative & block.notes["negative"], np.minimum(4 * weights, _HEAVY), weights))
    block.note(negative=negative)
    block.work = side * np.maximum(z, 0)
    block.score = block.kernels.weights * block.work
    return np.r_[counts, residual @ residual], np.min(z, initial=0)


def _relu(work: Workspace, settings: Any, log: list[dict[str, float]]) -> str | None:
    """The iterative rectifier: regress an indicator of the zeros, clip the fit at zero, and repeat."""
    blocks, projection = work.blocks, work.projection
    work.keep_independent()
    blocks.run(_open)
    for iteration in range(1, settings.relu_maxiter + 1):
        if iteration == 1 or settings.relu_accelerate:
            projection.reweigh()
        sums, least = zip(*blocks.run(_rectify, *projection.regress(1e-11), settings))
        positive, negative, unproved, squares = add(sums)
        log.append({"positive": int(positive), "negative": int(negative), "least": min(least), "squares": squares})
        if settings.relu_trace:
            print(f"ReLU {iteration:3d}  " + "  ".join(f"{name} {value:.6g}" for name, value in log[-1].items()))
        if not unproved:  # Residuals that are positive on every zero prove that none is separated.
            return None
        if not negative:
            if sum(blocks.run(suspect_outward, settings.relu_tol)) and confirm(work.span(), rounds=20)[0]:
                blocks.run(drop_flagged)
            return None
    problem = f"the ReLU method stopped at relu_maxiter={settings.relu_maxiter}"
    if settings.relu_strict:
        raise HDFEError(f"Separation is undecided: {problem}. Raise it, or use separation='exact'.")
    return problem


def _vanishing(block: Block, limit: float) -> Array:
    return (block.side != 0) & (block.eta < limit)


def _mu(work: Workspace, settings: Any, loss: Loss) -> str | None:
    """Fit, and call separated the zeros whose means become tiny."""
    if isinstance(loss, Binomial):
        raise HDFEError("The separation method 'mu' is for counts. Use separation='exact' for a binary outcome.")
    blocks = work.blocks
    work.keep_independent()
    rows, total, squares = blocks.total(lambda block: (len(block.y), block.y.sum(), block.y @ block.y))
    unit = np.log(np.sqrt(max(squares / rows - (total / rows) ** 2, 0)) or 1.0)
    newton = Newton(work.projection, loss, len(work.columns), FitControl(), watch=True)
    start(newton)
    for _ in range(200):
        newton.run(1, 1e-8)
        lowest = min(blocks.ask(lambda block: np.min(block.eta[block.side == 0], initial=np.inf))) - unit
        limit = unit + np.log(settings.mu_tol) + min(lowest + 5, 0)
        falling = blocks.total(lambda b, limit: ((b.side * b.step > 1e-2) & ~_vanishing(b, limit)).sum(), limit)
        if newton.stuck or newton.size < 1e-4 and not falling:
            blocks.run(lambda block, limit: discard(block, _vanishing(block, limit)), limit)
            break
    return "the fit behind the method 'mu' did not converge" if newton.size >= 1e-4 else None


def run_methods(
    work: Workspace, settings: Separation, loss: Loss, singletons: bool, log: list[dict[str, float]]
) -> str | None:
    """Run the chosen methods in order. Returns what stopped one of them short, if anything."""
    problem, fe = None, "fe" in settings.methods
    peel(work.blocks, fe, singletons)
    for method in settings.methods[fe:]:
        if not work.blocks.total(lambda block: np.count_nonzero(block.side)):
            break
        if method == "relu":
            problem = _relu(work, settings, log) or problem
        else:
            problem = (_simplex(work, settings) if method == "simplex" else _mu(work, settings, loss)) or problem
        work.blocks.run(lambda block: block.forget("eta"))
        peel(work.blocks, fe, singletons)
    return problem
