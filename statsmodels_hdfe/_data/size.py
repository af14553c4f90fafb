"""The refusal of designs that are too large to be what the user meant."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from dataclasses import dataclass

from ..settings import check_positive

#: Cells of eight bytes in the largest design that is built unasked: 4 GiB.
MAX_DESIGN_SIZE = 2**29
# About so many matrices of columns by columns are alive at once: Gram matrices, their factors and covariances.
_SQUARE_MATRICES = 20
# And so many of sparse columns by the levels outside the largest effect.
_LEVEL_MATRICES = 3
# A nonzero takes its value and its position.
_CELLS_PER_NONZERO = 2


def check_limit(max_design_size: float) -> None:
    """Raise unless the limit is a positive number. It may be infinite."""
    finite = min(max_design_size, sys.float_info.max) if isinstance(max_design_size, float) else max_design_size
    check_positive("max_design_size", finite)


def most_columns(max_design_size: float) -> float:
    """The columns at which the square matrices alone reach the limit."""
    return (max_design_size / _SQUARE_MATRICES) ** 0.5


@dataclass(frozen=True)
class DesignSize:
    """What a fit has to store for its regressors."""

    rows: int
    columns: int
    #: How many of the columns are stored in full, and how many by their nonzeros.
    dense: int = 0
    sparse: int = 0
    nonzeros: int = 0
    #: The parameters of each absorbed effect.
    levels: Sequence[int] = ()

    @property
    def cells(self) -> int:
        """The larger of the columns' storage and that of the square matrices. Sparse never counts more than dense."""
        others = sum(self.levels) - max(self.levels, default=0)
        thin = _CELLS_PER_NONZERO * self.nonzeros + _LEVEL_MATRICES * self.sparse * others
        return max(self.dense * self.rows + min(thin, self.sparse * self.rows), _SQUARE_MATRICES * self.columns**2)
