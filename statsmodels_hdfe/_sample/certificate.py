"""The certificate for a set of separated rows, and the regression that checks it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._solver.blocks import Blocks
from .._solver.projection import fitted
from .._solver.source import Effect, Source
from .._typing import Array
from .null_space import null_span
from .search import certify
from .workspace import Tolerance, Workspace

# The tolerance of the regression.
_TOL = 1e-12
# A regressor takes part if it makes this share of the certificate's norm,
_TAKES_PART = 1e-7
# and an effect if the squared residuals grow without it by this share of the certificate's square.
_NEEDED = 1e-14


def certificate(source: Source, side: Array, tolerance: Tolerance) -> Array | None:
    """A z in the span of regressors and effects with the sign of ``-side``, or None if none is found."""
    if not side.any():
        return np.zeros(len(side))
    blocks = Blocks.split(source)
    work = Workspace(blocks, blocks.distribute(side), range(len(source.x)), tolerance)
    interior = work.on_interior()
    null = null_span(work, interior.weighted, work.reduce(interior)[1])
    found = certify(work, work.span(work.reduce(work.on_all_rows())[0]) if null is None else null.span)
    if found is None:
        return None
    z = np.where(side == 0, 0.0, -blocks.assemble(found))
    return z / np.abs(z).max()


def regress(source: Source, z: Array, tolerance: Tolerance) -> tuple[float, list[int]]:
    """The sum of squared residuals of ``z`` on regressors and effects, and the regressors that take part."""
    work = Workspace.of_columns(Blocks.split(source), range(len(source.x)), tolerance)
    projection, score = work.on_all_rows(), work.blocks.distribute(z)
    columns = work.reduce(projection)[0]
    fit = projection.regress(columns.values, score, _TOL)
    residual = z - work.blocks.assemble(projection.weighted.map(fitted, columns.values, score, fit))
    parts = np.abs(columns.as_given(fit).beta) * work.scale()
    return float(residual @ residual), np.flatnonzero(parts > _TAKES_PART * np.linalg.norm(z)).tolist()


def responsible(source: Source, z: Array, tolerance: Tolerance) -> tuple[list[int], list[int]]:
    """Regressors and effects that span ``z``, with no effect among them that it can do without."""
    constant = [Effect(np.zeros(len(z), np.int32), 1)] if any(effect.intercept for effect in source.effects) else []
    needed, (residual, columns) = list(range(len(source.effects))), regress(source, z, tolerance)
    source = replace(source, x=source.x.select(columns))
    for index in reversed(range(len(source.effects))):
        rest = [k for k in needed if k != index]
        without = replace(source, effects=[source.effects[k] for k in rest] or constant)
        if regress(without, z, Tolerance())[0] <= residual + _NEEDED * z @ z:
            needed = rest
    return columns, needed
