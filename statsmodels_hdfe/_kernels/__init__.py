"""The few passes over rows, in a NumPy form and a numba form behind one interface."""

from __future__ import annotations

import os

from ..exceptions import check_choice, import_extra
from .plain.block import Kernels
from .plain.weighted import WeightedKernels

__all__ = ["Kernels", "WeightedKernels", "choose"]

VARIABLE = "STATSMODELS_HDFE_KERNELS"
# With fewer rows times columns of effects than this, a fit is over before numba has loaded.
_COMPILED_FROM = 200_000


def choose(rows: int, columns: int = 2) -> type[Kernels]:
    """The kernels for so many rows with so many columns of effects each, unless the environment forces a form."""
    forced = os.environ.get(VARIABLE) or None
    if forced is not None:
        check_choice(VARIABLE, forced, ("numpy", "numba"))
    if forced == "numpy" or (forced is None and rows * max(columns, 2) < _COMPILED_FROM):
        return Kernels
    try:
        import_extra("numba", "fast")
    except ImportError:
        if forced:
            raise
        return Kernels
    from .compiled.block import CompiledKernels

    return CompiledKernels
