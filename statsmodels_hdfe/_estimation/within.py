"""Projecting the effects out of given columns."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._solver.alternating import projection_for
from .._solver.blocks import Block, Blocks
from .._solver.source import Source
from .._solver.working import Working
from .._typing import Array
from ..settings import Demeaning


@dataclass(frozen=True)
class Within:
    """Residuals, rows by columns; the iterations that each column took; and whether all met the tolerance."""

    values: Array
    iterations: Array
    converged: bool


def _dense(block: Block) -> Working:
    return Working(block.regressors(np.arange(len(block.source.x))).toarray().T)


def within(source: Source, settings: Demeaning) -> Within:
    """The residuals of the source's regressors on its effects, under its weights. They are dense in any case."""
    blocks = Blocks.split(source, settings.threads)
    x, projection = blocks.map(_dense), projection_for(blocks, settings)
    projection.reweigh(blocks.map(Block.prior_weighted))
    solved = projection.effects(x, len(source.x), settings.tol, evenly=True)
    values = projection.weighted.map(lambda weighted, own: weighted.residuals(own.dense, solved.coef), x)
    return Within(blocks.assemble(values).T, solved.counts, not solved.capped)
