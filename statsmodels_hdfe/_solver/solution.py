"""The state of the blocks at an estimate: demeaned regressors, bread, and the profile likelihood around it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from .._typing import Array
from ..exceptions import DataError
from ..settings import Demeaning, FitControl
from .alternating import projection
from .blocks import Block, Blocks
from .columns import Columns
from .losses import Loss
from .newton import Newton
from .projection import Projection, regressors


@dataclass
class Design:
    """Blocks with their working regressors, and the preconditioner that they turned out to need."""

    blocks: Blocks
    columns: Columns
    rung: int
    #: The projection of the fit that has just ended on these blocks, whose preconditioner may still serve.
    last: Projection | None = None

    def fork(self) -> Design:
        """A design whose blocks change independently."""
        return Design(self.blocks.fork(), self.columns, self.rung)


@dataclass(frozen=True)
class Demeaned:
    """A block's working regressors with the effects projected out. They are recomputed on use, to save a copy."""

    coef: Array
    step: Array | None = None

    def __call__(self, block: Block) -> Array:
        x = block.kernels.residuals(block.x, self.coef)
        return x if self.step is None else self.step @ x


def _evaluate(block: Block, loss: Loss, observed: bool, settled: bool) -> None:
    block.forget("step", "work", "score")
    if not settled:
        block.mean = loss.mean(block.eta)
    if settled and loss.quadratic:  # The weights are still those of the solve.
        block.score = block.times_prior(block.y - block.mean)
        return
    score, second = loss.derivatives(block.y, block.eta, block.mean)
    block.score = block.times_prior(score)
    block.weigh(block.times_prior(second if observed else loss.information(block.eta, block.mean)))


def _information(block: Block, demeaned: Demeaned) -> Array:
    return block.kernels.gram(demeaned(block), block.kernels.weights)


def _freeze(block: Block, move: Array, demeaned: Demeaned) -> None:
    block.eta, block.x = block.eta + move @ demeaned(block), block.x[:0]


class Solution:
    """Blocks that hold a linear predictor, weighted by its information.

    The regressors as given are, up to the effects, ``inv(transform)`` times ``demeaned``. ``information`` and
    ``bread`` are in terms of ``demeaned``, where they are well conditioned. ``settled`` says that the design's last
    projection was at nearly this point.
    """

    def __init__(
        self, design: Design, loss: Loss, settings: Demeaning, observed: bool = False, settled: bool = False
    ) -> None:
        self.design, self.blocks, self.loss, self.settings = design, design.blocks, loss, settings
        self.blocks.run(_evaluate, loss, observed, settled)
        # With some links a row's observed information is negative, which only the default method allows.
        self.projection = design.last or (Projection if observed else projection)(self.blocks, settings, design.rung)
        self.projection.reweigh(slightly=settled and (loss.proportional or loss.quadratic))
        self.transform = design.columns.transform
        # The errors of a projection average out over the rows, and on few rows more digits cost nothing.
        self.tol = min(
            settings.tol * float(np.clip((self.blocks.count() / 1e4) ** 1.5, 0.1, 1000)), max(settings.tol, 1e-3)
        )
        self.demeaned = Demeaned(self.projection.effects(regressors, len(self.transform), self.tol))
        self.capped = self.projection.capped
        try:
            self.bread = self._invert()
        except linalg.LinAlgError as error:
            raise DataError(
                "The information matrix is singular: a regressor varies only where the fitted means vanish. "
                "Use separation='exact', or leave it out."
            ) from error

    def _invert(self) -> Array:
        self.information = self.blocks.total(_information, self.demeaned)
        count, diagonal = len(self.information), np.diag(self.information)
        if not count:
            return self.information
        if not (np.isfinite(self.information).all() and (diagonal > 0).all()):
            raise linalg.LinAlgError
        scale = diagonal**-0.5
        scaled = self.information * scale * scale[:, None]
        if np.linalg.eigvalsh(scaled)[0] < 1e-5 and self.demeaned.step is None:
            # Inner products lose twice the digits, so form them again from orthogonal combinations.
            step = linalg.solve_triangular(
                np.linalg.cholesky(scaled + 1e-14 * np.eye(count)), np.diag(scale), lower=True
            )
            self.demeaned, self.transform = Demeaned(self.demeaned.coef, step), step @ self.transform
            return self._invert()
        return linalg.cho_solve(linalg.cho_factor(scaled), np.eye(count)) * scale * scale[:, None]

    def hessian(self) -> Array:
        """Minus the information of the slopes as given."""
        return -np.linalg.solve(self.transform, np.linalg.solve(self.transform, self.information).T)

    def observed(self) -> Solution:
        """The same point under the observed information."""
        return Solution(self.design.fork(), self.loss, self.settings, observed=True)

    def profile(self, change: Array) -> tuple[Blocks, bool]:
        """Blocks whose slopes differ by ``change``, with the effects solved again, and whether that converged."""
        blocks = self.blocks.fork()
        blocks.run(_freeze, np.linalg.solve(self.transform.T, change), self.demeaned)
        newton = Newton(projection(blocks, self.settings, self.design.rung), self.loss, 0, FitControl())
        newton.begin(sweeps=1, deviance=False)
        return blocks, newton.run(200, 1e-10)
