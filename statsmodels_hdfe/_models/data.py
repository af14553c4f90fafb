"""statsmodels' ``model.data``, with regressors that become a dense array only when someone asks for one."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.data import ModelData, PandasData

from .._arguments import Table
from .._data.complete import MISSING
from .._estimation.sample import Sample
from .._typing import Array


def read_only(values: Array) -> Array:
    """A view that refuses edits in place, which no fit would see."""
    view = values.view()
    view.flags.writeable = False
    return view


class ArrayData(ModelData):
    """The outcome, the regressors and their names. Without rows the first two are None."""

    def __init__(self, sample: Sample) -> None:
        rows, spec = sample.stored, sample.spec
        self.sample = sample
        endog: Any = np.zeros(1) if rows is None else read_only(rows.source.y)
        if spec.labelled:
            endog = pd.Series(endog, None if rows is None else rows.labels, name=spec.outcome, copy=False)
        super().__init__(endog, None, hasconst=False)
        del self.exog, self.orig_exog  # So that the properties below answer.
        self.xnames, self.ynames = sample.names, spec.outcome
        self.k_constant, self.const_idx = int(sample.has_constant), sample.constant_slope
        if rows is None:
            self.endog = self.orig_endog = None
        elif spec.formula is not None:
            self.frame, self.missing_row_idx = rows.frame.data, np.flatnonzero(rows.status == MISSING)

    @cached_property
    def exog(self) -> Array | None:
        """The estimated regressors on the rows used."""
        rows = self.sample.stored
        return None if rows is None else read_only(rows.source.x.select(self.sample.selection.kept).toarray())

    @cached_property
    def orig_exog(self) -> Table | None:
        """The same, with labels if the input had any."""
        return None if self.exog is None else self.sample.by_parameter(self.exog, self.row_labels)

    @property
    def row_labels(self) -> pd.Index | None:
        """The labels of the rows used."""
        return getattr(self.orig_endog, "index", None)


class LabelledData(ArrayData, PandasData):
    """The data of a model that was given pandas objects, whose output gets labels."""


def model_data(sample: Sample) -> ArrayData:
    """The ``data`` attribute of a model of this sample."""
    return LabelledData(sample) if sample.spec.labelled else ArrayData(sample)
