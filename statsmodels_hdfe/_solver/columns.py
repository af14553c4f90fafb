"""The working regressors on all blocks, and how they relate to the regressors as given."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._typing import Array
from .blocks import Blocks
from .per_block import PerBlock
from .projection import Fit, Projection
from .working import Working


def _combined(x: Working, changed: Array, slopes: Array) -> Working:
    dense = x.dense.copy()
    dense[changed] = x.combinations(slopes)
    return replace(x, dense=dense)


def _densified(x: Working, chosen: Array) -> Working:
    moved, rest = x.select(chosen).sparse, x.select(~chosen)
    return rest if moved is None else replace(rest, dense=np.vstack([rest.dense, moved.T.toarray()]))


class Columns:
    """The working regressors. Up to the lead effect, they are ``transform`` X' less ``coef`` D'.

    The dense ones come first. They lose their fit on the effects if that is most of them, and those that are nearly
    collinear are replaced by orthogonal combinations. The sparse ones stay as they were given, or they would fill in.

    Attributes
    ----------
    values : PerBlock of Working
        The columns. This object alone may update them.
    transform : ndarray
        Working by given regressors.
    coef : ndarray
        Dense working regressors by levels.
    position : ndarray
        The given regressor that each working one stands for.
    """

    def __init__(self, values: PerBlock[Working], is_sparse: Array, size: int) -> None:
        self.values, self.position = values, np.argsort(is_sparse, kind="stable")
        self.transform = np.eye(len(is_sparse))[self.position]
        self.coef = np.zeros((np.count_nonzero(~is_sparse), size))

    @classmethod
    def given(cls, blocks: Blocks, columns: Array) -> Columns:
        """These of the source's regressors, which must ascend."""
        is_sparse = blocks.ask(lambda block: block.source.x.is_sparse)[0][columns]
        return cls(blocks.map(Working.given, columns), is_sparse, blocks.layout.size)

    def __len__(self) -> int:
        return len(self.transform)

    @property
    def dense(self) -> int:
        """How many are dense."""
        return len(self.coef)

    @property
    def is_sparse(self) -> Array:
        """Which are sparse."""
        return np.arange(len(self)) >= self.dense

    def demean(self, projection: Projection, tol: float | Array, norms: Array | None = None) -> None:
        """Project the effects out of the dense columns, to a tolerance as in :meth:`Projection.effects`."""
        self.subtract(projection, projection.effects(self.values, self.dense, tol, norms).coef)

    def subtract(self, projection: Projection, coef: Array) -> None:
        """Take D ``coef``, and then their fit on the lead effect, out of the dense columns."""
        if projection.blocks.layout.lead is not None:
            self.values.update(Working.demeaned, projection.weighted, coef)
        self.coef = self.coef + coef

    def combine(self, changed: Array, slopes: Array) -> None:
        """Replace the dense columns at the positions ``changed`` by these combinations of all columns."""
        self.values.update(_combined, changed, slopes)
        self.transform[changed], self.coef[changed] = slopes @ self.transform, slopes[:, : self.dense] @ self.coef

    def densify(self, chosen: Array) -> Array:
        """Store the sparse columns in this mask as dense ones. Returns the old position of each column."""
        self.values.update(_densified, chosen)
        order = np.argsort(self.is_sparse.astype(int) + (self.is_sparse & ~chosen), kind="stable")
        self.transform, self.position = self.transform[order], self.position[order]
        self.coef = np.vstack([self.coef, np.zeros((np.count_nonzero(chosen), self.coef.shape[1]))])
        return order

    def select(self, chosen: Array) -> None:
        """Keep the columns in this mask."""
        if not chosen.all():
            self.values.update(Working.select, chosen)
            self.transform, self.position = self.transform[chosen], self.position[chosen]
            self.coef = self.coef[chosen[: self.dense]]

    def forget_omitted(self) -> None:
        """Number the given regressors as if those that no working one stands for had never been there."""
        kept = np.sort(self.position)
        self.transform, self.position = self.transform[:, kept], np.searchsorted(kept, self.position)

    def undo_combinations(self) -> None:
        """Let each working regressor be its given one again, but for the effects."""
        slopes = np.linalg.inv(self.transform)[self.position[: self.dense]]
        self.combine(np.arange(self.dense), slopes)

    def keep_rows(self, mask: PerBlock[Array]) -> None:
        """Keep the rows in this mask."""
        self.values = self.values.map(Working.take, mask)

    def as_given(self, fit: Fit) -> Fit:
        """Coefficients of the working regressors and the effects, as those of the given ones."""
        return Fit(fit.beta @ self.transform, fit.coef - fit.beta[: self.dense] @ self.coef)

    def as_working(self, params: Array) -> Array:
        """The slopes of the working regressors that make these of the given ones."""
        return np.linalg.solve(self.transform.T, params)
