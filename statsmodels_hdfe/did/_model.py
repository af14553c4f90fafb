"""Wooldridge's extended two-way fixed effects, as an ordinary model with a dummy for each treated cell."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast, get_args

import numpy as np
import pandas as pd
from statsmodels.genmod import families

from .._arguments import Data, Missing, SeparationLike, Values
from .._data.frame import Frame
from .._data.labels import encode
from .._data.size import MAX_DESIGN_SIZE
from .._data.tables import holds_numbers, numeric, to_frame
from .._data.variables import Variables
from .._estimation.estimator import Estimator, Run
from .._estimation.problem import Problem
from .._models.model import HDFEModel
from .._models.poisson import PoissonHDFE
from .._typing import Array
from ..exceptions import FormulaError, HDFEError, check_choice, check_keywords
from ..formula._encoder import FormulaEncoder
from ..settings import Demeaning
from ._cells import CellEncoder, Cells, Control
from ._problem import check_cells, formulas_own, problem_with_cells
from ._results import ETWFEResults
from ._sample import Adoption

if TYPE_CHECKING:
    from typing_extensions import Unpack

    from ..formula.api import Keywords


def _column_name(keyword: str, value: object) -> str:
    if not isinstance(value, str):
        raise HDFEError(f"{keyword} takes the name of a column of the data; got {type(value).__name__}.")
    return value


def _covariate_names(covariates: str | Sequence[str] | None) -> list[str]:
    given = covariates if isinstance(covariates, list | tuple | pd.Index) else [covariates] * (covariates is not None)
    return list(dict.fromkeys(_column_name("Each of covariates", name) for name in given))


def _check_roles(variables: Variables, cohort: str, time: str, covariates: list[str], filled: bool) -> None:
    """Raise if a column has two roles, or if the formula has what the cells cannot go with."""
    roles = [variables.spec.outcome, cohort, time, *covariates]
    for name in (name for name in roles if roles.count(name) > 1):
        raise HDFEError(f"{name!r} can be only one of the outcome, the cohort, the time and a covariate.")
    if variables.instruments is not None:
        raise FormulaError("Difference-in-differences takes no instruments. Leave them out of the formula.")
    if filled and cohort in cast(FormulaEncoder, variables.spec.encoder).variables():
        raise FormulaError(
            f"The regressors read {cohort!r}, which is missing for the never treated. Give those a value, such as 0."
        )


def _never_as_infinity(column: pd.Series) -> Array | pd.Categorical:
    """Cohorts with infinity for the missing ones, so that an effect or clusters of that name keep the controls."""
    if holds_numbers(column):
        values = numeric(column, column.name)
        return np.where(np.isnan(values), np.inf, values)
    labels = encode(column, column.name)
    levels = labels.levels.tolist()
    levels += [np.inf] * (np.inf not in levels)
    codes = np.where(labels.codes < 0, levels.index(np.inf), labels.codes)
    return pd.Categorical.from_codes(codes, pd.Index(levels, object))


class ETWFE(HDFEModel[ETWFEResults]):
    """Extended two-way fixed effects. Build it with :func:`etwfe`, which documents the arguments.

    Attributes
    ----------
    control : str
        Which rows are the controls.

    Examples
    --------
    >>> import statsmodels_hdfe as hdfe
    >>> from statsmodels_hdfe.did import etwfe
    >>> model = etwfe("y ~ x | unit + year | state", hdfe.datasets.staggered(), "cohort", "year")
    >>> model.exog_names[:3]
    ['x', 'cohort::2004:year::2004', 'cohort::2004:year::2005']
    """

    results_class = ETWFEResults
    #: The frozen record of the design. It is not part of the stable interface.
    cells: Cells

    def __init__(
        self,
        variables: Variables,
        *,
        cohort: str | None = None,
        time: str | None = None,
        family: families.Family | None = None,
        control: Control = "notyet",
        covariates: str | Sequence[str] | None = None,
        missing: Missing = "drop",
        separation: SeparationLike = "exact",
        drop_singletons: bool = True,
        demeaning: Demeaning | None = None,
        _filled: bool = False,
        _limit: float = MAX_DESIGN_SIZE,
        **unknown: object,
    ) -> None:
        check_keywords(unknown, PoissonHDFE.__init__, etwfe)
        check_choice("control", control, get_args(Control))
        if not isinstance(variables, Variables):
            raise HDFEError("This model needs a formula and a frame. Build it with etwfe().")
        cohort, time = _column_name("cohort", cohort), _column_name("time", time)
        names = _covariate_names(covariates)
        _check_roles(variables, cohort, time, names, _filled)
        family = families.Poisson() if family is None else family
        estimator = Estimator.of(family, separation, drop_singletons, demeaning)
        adoption = Adoption.of(variables, missing, cohort, time, control, names)
        problem, self.cells = problem_with_cells(variables, adoption, estimator, control, names, _limit)
        super().__init__(problem)

    @property
    def control(self) -> Control:
        """Which rows are the controls."""
        return self.cells.control

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Data,
        subset: Values | None = None,
        drop_cols: Sequence[str] | None = None,
        **kwargs: Any,
    ) -> ETWFE:
        """Make the model, from the arguments of :func:`etwfe` by keyword.

        Examples
        --------
        >>> import statsmodels_hdfe as hdfe
        >>> from statsmodels_hdfe.did import ETWFE
        >>> ETWFE.from_formula("y ~ x | unit + year", hdfe.datasets.staggered(), cohort="cohort", time="year").control
        'notyet'
        """
        table, cohort = to_frame(data), _column_name("cohort", kwargs.get("cohort"))
        column = Frame(table).column(cohort)
        if column.hasnans:
            table[column.name] = _never_as_infinity(column)
        limit = kwargs.get("max_design_size", MAX_DESIGN_SIZE)
        return super().from_formula(formula, table, subset, drop_cols, _filled=column.hasnans, _limit=limit, **kwargs)

    def _fit(self, run: Run, *args: Any, **kwargs: Any) -> ETWFEResults:
        # The effects need the rows, and interactions that the absorbed effects explain are no fault of the caller's.
        lenient = replace(run, control=replace(run.control, keep_data=True, drop_collinear=True))
        replace(self.problem, sample=formulas_own(self.problem.sample, self.cells)).refuse_collinear(run.control)
        results = super()._fit(lenient, *args, **kwargs)
        if results.record.sample.selection != self.problem.sample.selection:
            check_cells(results.record.problem, self.cells)
        if not run.control.keep_data:
            results.remove_data()
        return results


def restore(model: ETWFE, problem: Problem, cells: Cells) -> None:
    """Construct a blank model from the records of a saved one, whose file has only the formula's own encoder."""
    spec = problem.sample.spec
    spec.encoder, model.cells = CellEncoder.around(cast(FormulaEncoder, spec.encoder), cells), cells
    HDFEModel.__init__(model, problem)


def etwfe(
    formula: str,
    data: Data,
    cohort: str,
    time: str,
    family: families.Family | None = None,
    control: Control = "notyet",
    covariates: str | Sequence[str] | None = None,
    *,
    subset: Values | None = None,
    drop_cols: Sequence[str] | None = None,
    **kwargs: Unpack[Keywords],
) -> ETWFE:
    """Difference-in-differences with staggered adoption, by Wooldridge's extended two-way fixed effects.

    For a unit of cohort g in period t the model is link(E y) = x'b + effects + offset + τ(g, t), with one τ for each
    treated cohort and period, and zero elsewhere. It assumes that without the treatment all cohorts would have had
    parallel trends on the link scale, that nobody anticipates the treatment, and that it stays on.

    Units that are treated from the first period on, and the periods from which every unit is treated, are dropped with
    a warning. A cell that is separated or has no control is an error.

    Parameters
    ----------
    formula : str
        ``"y ~ x | unit + year | state"``, with ``1`` for no regressors and without the treatment. The effects hold the
        unit or the cohort, before any other that spans periods, and the periods, as ``year`` or ``exporter:year`` do.
    data : DataFrame
        A pandas or polars frame, or a dict of columns.
    cohort : str
        The column of each unit's first treated period. A missing value, 0, infinity, "never" or a time after the last
        period means never.
    time : str
        The column of periods: numbers, dates, pandas periods, an ordered categorical, or text that spells numbers or
        dates like "2004-06-30".
    family : statsmodels family, optional
        As for :class:`~statsmodels_hdfe.GLMHDFE`, but Poisson by default.
    control : {"notyet", "never"}
        Compare with all rows that are not yet treated. Or compare with the never treated, and give each cohort a cell
        in every period but its last untreated one, which shows pre-trends.
    covariates : str or list of str, optional
        Columns to interact with the cohorts, the periods and, centred by cohort, the cells. Trends then need to be
        parallel only given these. Text and categoricals become dummies.
    subset, drop_cols, **kwargs
        As for :func:`statsmodels_hdfe.formula.api.poisson`, with ``exposure``, ``offset`` and the weights.

    Returns
    -------
    ETWFE
        Its ``fit`` returns :class:`ETWFEResults`.

    References
    ----------
    * Wooldridge, J. M. (2021). Two-way fixed effects, the two-way Mundlak regression, and difference-in-differences
      estimators. SSRN working paper 3906345.
    * Wooldridge, J. M. (2023). Simple approaches to nonlinear difference-in-differences with panel data. Econometrics
      Journal 26, C31-C66.

    Examples
    --------
    >>> import statsmodels_hdfe as hdfe
    >>> from statsmodels_hdfe.did import etwfe
    >>> panel = hdfe.datasets.staggered()
    >>> results = etwfe("y ~ x | unit + year | state", panel, cohort="cohort", time="year").fit()
    >>> print("{att:.3f} ({se:.3f})".format(**results.att(scale="link").iloc[0]))
    0.356 (0.023)
    """
    design = {"cohort": cohort, "time": time, "family": family, "control": control, "covariates": covariates}
    return ETWFE.from_formula(formula, data, subset, drop_cols, **design, **kwargs)
