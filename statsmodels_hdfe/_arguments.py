"""The types of the arguments and the values of the public interface."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, Literal, Protocol, TypeAlias

import pandas as pd
from numpy.typing import ArrayLike

from ._typing import Array, SeparationMethod
from .settings import Separation


class OtherFrame(Protocol):
    """A frame of another library, such as polars."""

    @property
    def columns(self) -> Sequence[str]:
        """The names of the columns."""


class SparseMatrix(Protocol):
    """A SciPy sparse array or matrix."""

    def tocsc(self) -> Any:
        """The matrix, stored by column."""


#: The name of a column or of a parameter.
Name: TypeAlias = Hashable
#: The data of a formula.
Data: TypeAlias = pd.DataFrame | OtherFrame | Mapping[str, Any] | Array
#: One column of numbers. Beside a formula, a string names a column.
Values: TypeAlias = ArrayLike | pd.Series
#: Regressors, rows by columns.
Matrix: TypeAlias = ArrayLike | pd.Series | pd.DataFrame | OtherFrame | SparseMatrix
#: Rows to predict: a formula's data, or regressors.
NewData: TypeAlias = Data | Matrix
#: Effects or clusters: terms as text, or one or several columns of labels.
Groups: TypeAlias = str | Values | Data | Sequence[str | Values]
#: The unit and the time of a panel. The unit is a column, or a combination of several as "a:b" or as a list.
PanelNames: TypeAlias = tuple[str | Sequence[str], str] | Sequence[str]
#: A value for each row or parameter, with labels if the input had any.
Vector: TypeAlias = pd.Series | Array
#: Rows or parameters by parameters, with labels if the input had any.
Table: TypeAlias = pd.DataFrame | Array
#: "%.3f", "{:,.3f}" or a function.
FloatFormat: TypeAlias = str | Callable[[float], str]

Missing: TypeAlias = Literal["none", "drop", "raise"]
SeparationLike: TypeAlias = Separation | SeparationMethod | Sequence[SeparationMethod] | None
Which: TypeAlias = Literal["mean", "linear", "var_unscaled"]
