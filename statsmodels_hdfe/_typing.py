"""Type aliases shared by every layer."""

from typing import Any, Literal, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
SeparationMethod: TypeAlias = Literal["exact", "fe", "simplex", "relu", "ir", "mu"]
