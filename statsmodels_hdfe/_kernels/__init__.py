"""The few passes over rows, in a NumPy form and a numba form behind one interface."""

from __future__ import annotations

import os

from ..exceptions import check_choice, import_extra
from .plain import Kernels

VARIABLE = "STATSMODELS_HDFE_KERNELS"
# Below this many rows a fit is over before numba has loaded.
_COMPILED_FROM = 100_000


def choose(rows: int) -> type[Kernels]:
    """The kernels for a problem of this size, unless the environment forces a form."""
    forced = os.environ.get(VARIABLE) or None
    if forced is not None:
        check_choice(VARIABLE, forced, ("numpy", "numba"))
    if forced == "numpy" or (forced is None and rows < _COMPILED_FROM):
        return Kernels
    try:
        import_extra("numba", "fast")
    except ImportError:
        if forced:
            raise
        return Kernels
    from .compiled import CompiledKernels

    return CompiledKernels
