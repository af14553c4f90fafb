"""The certificate for a set of separated rows, and the regression that checks it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._solver.blocks import Block, Blocks
from .._solver.newton import fitted
from .._solver.source import Effect, Source
from .._typing import Array
from ..settings import FitControl
from .exact import null_span
from .rank import Workspace
from .search import certify


def _workspace(source: Source) -> Workspace:
    return Workspace(Blocks.split(source), range(len(source.x)), FitControl().collinear_tol)


def certificate(source: Source, side: Array) -> Array | None:
    """A z in the span of regressors and effects with the sign of ``-side``, or None if none is found."""
    if not side.any():
        return np.zeros(len(side))
    work = _workspace(source)
    work.blocks.run(lambda block: setattr(block, "side", side[block.rows]))
    if not certify(null_span(work, work.reduce(interior=True))[0]):
        return None
    z = np.where(side == 0, 0.0, -work.blocks.collect(lambda block: block.notes["certificate"]))
    return z / np.abs(z).max()


def regress(source: Source, z: Array) -> tuple[float, list[int]]:
    """The sum of squared residuals of ``z`` on regressors and effects, and the regressors that take part."""
    work = _workspace(source)
    work.keep_independent()
    work.blocks.run(lambda block: setattr(block, "score", z[block.rows]))
    beta, coef = work.projection.regress(1e-12)

    def squares(block: Block) -> float:
        return float(np.sum((block.score - fitted(block, beta, coef)) ** 2))

    parts = np.abs(beta @ work.columns.transform) * work.scale()
    return work.blocks.total(squares), np.flatnonzero(parts > 1e-7 * np.linalg.norm(z)).tolist()


def responsible(source: Source, z: Array) -> tuple[list[int], list[int]]:
    """Regressors and effects that span ``z``, with no effect among them that it can do without."""
    constant = [Effect(np.zeros(len(z), np.int32), 1)] if any(effect.intercept for effect in source.effects) else []
    needed, (residual, columns) = list(range(len(source.effects))), regress(source, z)
    source = replace(source, x=source.x.select(columns))
    for index in reversed(range(len(source.effects))):
        rest = [k for k in needed if k != index]
        if (
            regress(replace(source, effects=[source.effects[k] for k in rest] or constant), z)[0]
            <= residual + 1e-14 * z @ z
        ):
            needed = rest
    return columns, needed
