"""Projecting the effects out of given columns."""

from __future__ import annotations

from dataclasses import dataclass

from .._solver.alternating import projection
from .._solver.blocks import Block, Blocks
from .._solver.projection import regressors
from .._solver.source import Source
from .._typing import Array
from ..settings import Demeaning


@dataclass(frozen=True)
class Within:
    """Residuals, rows by columns; the iterations that each column took; and whether all met the tolerance."""

    values: Array
    iterations: Array
    converged: bool


def _load(block: Block) -> None:
    block.x = block.raw(range(len(block.source.x)))
    block.weigh(block.prior_or_ones())


def within(source: Source, settings: Demeaning) -> Within:
    """The residuals of the source's regressors on its effects, under its weights."""
    blocks = Blocks.split(source, settings.threads)
    blocks.run(_load)
    solver = projection(blocks, settings)
    solver.reweigh()
    coef = solver.effects(regressors, len(source.x), settings.tol, evenly=True)
    values = blocks.collect(lambda block: block.kernels.residuals(block.x, coef)).T
    return Within(values, solver.counts, not solver.capped)
