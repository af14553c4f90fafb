"""New rows: their linear predictor, and its variance."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, stats

from .._data.frame import Frame, numeric, split_columns, to_frame, to_pandas
from .._data.labels import encode, match
from .._data.variables import Specification, refuse, vector
from .._inference.variance import Variance, dense_root
from .._kernels.plain import reciprocal
from .._solver.losses import Loss
from .._solver.regressors import as_dense
from .._solver.source import Source, orthonormal
from .._typing import Array
from ..exceptions import CovarianceWarning, DataError, HDFEError, PredictionWarning, counted, warn
from ..settings import check_fraction
from .effects import Coefficients


@dataclass
class NewRows:
    """Regressors by position, and for each effect the rows' levels, -1 if unknown, and its columns."""

    index: pd.Index | None
    x: dict[int, Array]
    codes: list[Array]
    columns: list[Array]
    offset: Array
    unlabelled: Array

    def linear(self, coefficients: Coefficients) -> Array:
        """Regressors and effects times these coefficients."""
        total = np.zeros(len(self.offset)) + coefficients.effects_at(self.codes, self.columns)
        with np.errstate(invalid="ignore"):
            return sum((coefficients.slopes[j] * x for j, x in self.x.items()), total)


def _is_table(value: Any) -> bool:
    return isinstance(value, pd.DataFrame | dict) or bool(getattr(getattr(value, "dtype", None), "names", None))


def _regressors(
    spec: Specification, kept: Sequence[int], exog: Any, transform: bool
) -> tuple[Frame | None, dict[int, Array]]:
    if exog is None:
        if kept and spec.names != ["const"]:
            raise DataError("Prediction for other rows needs their regressors too. Pass them as exog.")
        return None, {}
    one_row = isinstance(exog, pd.Series) and not isinstance(exog.index, pd.RangeIndex) and exog.name not in spec.names
    if spec.encoder is not None and transform:
        if not (_is_table(exog) or isinstance(exog, pd.Series)):
            raise DataError("This model has a formula, so pass new data as a frame that holds its columns and effects.")
        frame = Frame(
            exog.to_frame() if isinstance(exog, pd.Series) and exog.name in spec.encoder.variables() else to_frame(exog)
        )
        return frame, {j: as_dense(column) for j, column in spec.encoder.columns(frame).items()}
    if _is_table(exog) or isinstance(exog, pd.Series) and spec.labelled:
        frame = Frame(
            to_frame(exog) if one_row and len(kept) > 1 or not isinstance(exog, pd.Series) else exog.to_frame()
        )
        if spec.labelled or all(spec.names[j] in frame for j in kept):
            wanted = range(len(spec.names)) if all(name in frame for name in spec.names) else kept
            return frame, {j: numeric(frame.column(spec.names[j]), spec.names[j]) for j in wanted}
    values = np.asarray(exog.toarray() if sparse.issparse(exog) else exog, float)
    values = values if values.ndim == 2 else values.reshape((-1, 1) if len(spec.names) == 1 else (1, -1))
    if values.shape[1] not in (len(spec.names), len(kept)):
        raise DataError(f"exog has {counted(values.shape[1], 'column')}, but the model was given {len(spec.names)}.")
    labelled = isinstance(exog, pd.DataFrame)
    frame = Frame(pd.DataFrame(index=exog.index if labelled else range(len(values))), labelled)
    return frame, dict(zip(range(len(spec.names)) if values.shape[1] == len(spec.names) else kept, values.T))


def offset_values(frame: Frame, value: Any, name: str, rows: Array | None = None) -> Array:
    """What an ``offset`` or an ``exposure`` argument adds to the linear predictor."""
    values = vector(frame, value, name, rows)
    if name == "offset":
        return values
    refuse(values <= 0, "exposure is not positive", "Drop them; do not log it.")
    return np.log(values)


def _offset(spec: Specification, frame: Frame, given: dict[str, Any]) -> Array:
    total = np.zeros(len(frame))
    for name, value in given.items():
        value = spec.extras.get(name) if value is None else value
        if value is None and name in spec.extras:
            raise DataError(f"The model's {name} was given as values, so pass {name}= for the new rows too.")
        if value is not None:
            total = total + offset_values(frame, value, name)
    return total


def read_rows(
    spec: Specification, kept: Sequence[int], exog: Any, transform: bool, absorb: Any, given: dict[str, Any]
) -> NewRows:
    """New rows from the arguments of ``predict``. ``given`` has the offset and the exposure."""
    frame, x = _regressors(spec, kept, to_pandas(exog), transform)
    labels = [] if absorb is None else split_columns(absorb)
    if frame is None:
        indexed = isinstance(labels[0], pd.Series)
        frame = Frame(pd.DataFrame(index=labels[0].index if indexed else range(len(labels[0]))), indexed)
    names = list(dict.fromkeys(name for term in spec.terms for name in (*term.parts, *term.slopes)))
    by_name = {getattr(column, "name", None): column for column in labels}
    if labels and not set(names) <= set(by_name):
        if len(labels) != len(names):
            raise DataError(f"absorb must hold {counted(len(names), 'column')}: {names}; got {len(labels)}.")
        by_name = dict(zip(names, labels))
    lacking = [name for name in names if name not in by_name and name not in frame]
    if lacking:
        raise DataError(
            f"Prediction needs the absorbed effects, but the new data lacks {', '.join(map(repr, lacking))}. "
            "Add these columns, or pass their labels as absorb=."
        )
    data = {name: frame.align(by_name[name], name) if name in by_name else frame.column(name) for name in names}
    codes, columns, unlabelled = [], [], np.zeros(len(frame), bool)
    for term, levels in zip(spec.terms, spec.levels):
        parts = [encode(data[name], name) for name in term.parts]
        codes.append(match(levels, parts))
        unlabelled |= np.any([part.codes < 0 for part in parts], axis=0)
        columns.append(np.array([np.ones(len(frame))] * term.intercept + [numeric(data[v], v) for v in term.slopes]))
    return NewRows(frame.index if frame.labelled else None, x, codes, columns, _offset(spec, frame, given), unlabelled)


def predict(rows: NewRows, fit: Coefficients, free: Sequence[Coefficients | None], quiet: bool = False) -> Array:
    """The linear predictor. It is NaN, with one warning, where the fit does not determine it."""
    eta = rows.linear(fit) + rows.offset
    numbers = [rows.offset, *rows.x.values(), *(column for columns in rows.columns for column in columns)]
    missing = rows.unlabelled | ~np.all([np.isfinite(values) for values in numbers], axis=0)
    loose = np.zeros(len(eta), bool)
    for direction in free if len(rows.x) == len(fit.slopes) else free[:1]:
        if direction is not None:
            loose |= np.abs(rows.linear(direction)) > direction.tolerance
    reasons = {
        "with a missing value or a new category": missing,
        "with a level that is not in the sample": np.isnan(eta) & ~missing,
        "that the sample does not identify": loose & ~missing,
    }
    found = [f"{counted(mask.sum(), 'row')} {reason}" for reason, mask in reasons.items() if mask.any()]
    if found and not quiet:
        warn(f"The prediction is NaN for {'; '.join(found)}.", PredictionWarning)
    return np.where(missing | loose, np.nan, eta)


def _columns(codes: Array, size: int, basis: Array | None) -> Any:
    """An effect's columns as a sparse matrix, laid out as in the solver."""
    basis = np.ones((1, len(codes))) if basis is None else basis
    rows = np.arange(len(codes))
    return sparse.hstack([sparse.csr_array((b, (rows, codes)), (len(codes), size)) for b in basis], format="csr")


def variances(variance: Variance, source: Source, kept: Sequence[int], rows: NewRows | None, combine: Any) -> Array:
    """The variances of ``combine`` times the linear predictors of ``rows``, or of the sample's, effects included."""
    solution, layout, count = variance.solution, variance.solution.blocks.layout, len(source.y)
    root = dense_root(solution, "get_prediction", "Ask for fewer rows, or use predict.", combine.shape[0])
    weights = solution.blocks.collect(lambda block: block.kernels.weights)
    demeaned, x = solution.blocks.collect(solution.demeaned), np.array([source.x[j] for j in kept]).reshape(-1, count)
    empty = sparse.csr_array((count, 0)), sparse.csr_array((combine.shape[1], 0))
    lead, others = empty, [empty]
    for index, effect in enumerate(source.effects):
        basis, codes = effect.basis, effect.codes if rows is None else np.maximum(rows.codes[index], 0)
        own: Any = (
            basis
            if rows is None or effect.transform is None
            else np.einsum("nij,in->jn", effect.transform[codes], rows.columns[index])
        )
        if index == layout.lead and basis is not None:
            basis, transform, _ = orthonormal(effect.codes, effect.size, list(basis), weights)
            own = np.einsum("nij,in->jn", transform[codes], own)
        pair = _columns(effect.codes, effect.size, basis), _columns(codes, effect.size, own)
        lead, others = (pair, others) if index == layout.lead else (lead, [*others, pair])
    design, new_design = (sparse.hstack(side, format="csr") for side in zip(*others))
    inverse = reciprocal(lead[0].power(2).T @ weights)[:, None]
    cells = lead[0].T @ (sparse.diags_array(weights) @ design)
    new_x = x if rows is None else np.array([rows.x[j] for j in kept]).reshape(len(kept), combine.shape[1])
    out, chunk = np.empty(combine.shape[0]), int(np.clip(2**24 // count, 1, 64))
    for start in range(0, len(out), chunk):
        part = combine[start : start + chunk]
        at_lead = (part @ lead[1]).toarray().T * inverse
        coef = root.T @ (root @ ((part @ new_design).toarray().T - cells.T @ at_lead))
        effects = lead[0] @ (at_lead - inverse * (cells @ coef)) + design @ coef
        gradient = solution.transform @ ((part @ new_x.T).T - (x * weights) @ effects)
        loadings = effects.T + gradient.T @ solution.bread @ demeaned
        out[start : start + chunk] = np.diag(variance.of(lambda block, v=loadings: v[:, block.rows]))  # type: ignore[misc]
    if (out < 0).any():
        warn(f"The variance is negative, and so NaN, for {counted((out < 0).sum(), 'prediction')}.", CovarianceWarning)
    return np.where(out < 0, np.nan, out)


class Prediction:
    """Predictions with standard errors that include the uncertainty of the effects.

    Attributes
    ----------
    predicted, predicted_mean : ndarray
        The predictions.
    se, se_mean, var_pred, var_pred_mean : ndarray
        Their standard errors and variances.
    row_labels : Index or None
        The rows' labels.
    """

    def __init__(
        self, value: Array, variance: Array, loss: Loss | None, df: float | None, labels: Any, column: str
    ) -> None:
        self._value, self._se, self._loss, self._column = value, np.sqrt(variance), loss, column
        self._distribution = stats.norm() if df is None else stats.t(df)
        self.row_labels = labels
        self.predicted = self.predicted_mean = value if loss is None else loss.mean(value)
        self.se = self.se_mean = self._se * (1.0 if loss is None else np.abs(loss.slopes(value)[0]))
        self.var_pred = self.var_pred_mean = self.se**2

    def conf_int(self, method: str = "endpoint", alpha: float = 0.05) -> Array:
        """Confidence intervals.

        Parameters
        ----------
        method : {"endpoint", "delta"}
            Transform the interval of the linear predictor, or take a symmetric one around the prediction.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        ndarray
            Lower and upper limits, a row for each prediction.
        """
        check_fraction("alpha", alpha)
        if method not in ("endpoint", "delta"):
            raise HDFEError(f"method must be 'endpoint' or 'delta'; got {method!r}.")
        reach = self._distribution.ppf([alpha / 2, 1 - alpha / 2])
        if method == "delta" or self._loss is None:
            return self.predicted[:, None] + self.se[:, None] * reach
        return np.sort(self._loss.mean(self._value[:, None] + self._se[:, None] * reach), axis=1)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The predictions, their standard errors and their intervals at the level ``1 - alpha``."""
        names = ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]
        names = names if self._column == "mean" else ["predicted", "se", "ci_lower", "ci_upper"]
        values = np.column_stack([self.predicted, self.se, self.conf_int(alpha=alpha)])
        return pd.DataFrame(values, self.row_labels, names)
