"""Predictions of a fit, for the sample's rows or new ones."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal, get_args

import numpy as np
import pandas as pd
from scipy import sparse, stats
from statsmodels.genmod.families import Family

from .._arguments import Name, Values, Which
from .._data.frame import Frame
from .._data.tables import to_frame, to_pandas
from .._data.variables import vector
from .._estimation.estimator import Estimator
from .._estimation.families import loss_of
from .._estimation.profile import Profile
from .._estimation.record import Coefficients, Fit
from .._estimation.sample import Sample
from .._inference.inference import Inference
from .._saved import Saved
from .._solver.losses import Loss
from .._typing import Array
from ..exceptions import DataError, HDFEError, PredictionWarning, check_choice, counted, warn
from ..settings import check_fraction
from . import effects
from .new_rows import NewRows, Where, offset_values, read_rows
from .prediction_variance import variances
from .render import brief


@dataclass(frozen=True)
class Linear:
    """Linear predictors, their rows' labels if they have any, and the rows unless they are the sample's."""

    eta: Array
    labels: pd.Index | None
    rows: NewRows | None


def _identified(rows: NewRows, fit: Coefficients, free: Sequence[Coefficients | None], quiet: bool = False) -> Array:
    """The linear predictor. It is NaN, with one warning, where the fit does not determine it."""
    eta, missing = rows.linear(fit) + rows.offset, rows.incomplete()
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


def _with_offsets(sample: Sample, eta: Array, where: Where) -> Array:
    """The sample's linear predictor with another offset or exposure in place of the model's."""
    rows = sample.rows
    for name, value in where.offsets.items():
        if value is not None:
            eta = eta + offset_values(rows.frame, value, name, rows.used)
            if name in rows.extras:
                eta -= np.log(rows.extras[name]) if name == "exposure" else rows.extras[name]
    return eta


def _new_rows(sample: Sample, where: Where) -> NewRows:
    """The rows to predict. The first stages' residuals, which no formula builds, are read by their names."""
    spec, exog = sample.spec, to_pandas(where.exog)
    controls = {j: spec.names[j] for j in spec.control_positions}
    by_name = isinstance(exog, pd.DataFrame | pd.Series | Mapping)
    for name in (name for name in controls.values() if by_name and name not in exog):
        raise DataError(
            f"A control function's mean depends on the first stage's residual, so new data needs the column {name!r}. "
            "For the sample's rows, also at other values of the regressors, it is results.first_stage[...].resid. "
            "Zero gives the mean of a row with no unobserved shock."
        )
    rows = read_rows(spec, sample.selection.kept, where)
    lacking = {j: name for j, name in controls.items() if j not in rows.x}
    frame = Frame(to_frame(exog)) if lacking else None
    return rows if frame is None else replace(rows, x=rows.x | {j: vector(frame, v, v) for j, v in lacking.items()})


def linear_prediction(fit: Fit, where: Where, quiet: bool = False) -> Linear:
    """The linear predictor at the estimate. Unless ``quiet``, rows that it does not determine get a warning."""
    sample = fit.sample
    if where.in_sample:
        eta = _with_offsets(sample, fit.eta.copy(), where)
        return Linear(eta, sample.rows.labels if sample.rows.frame.labelled else None, None)
    if where.exposure is not None and not fit.estimator.log_link:
        raise HDFEError("exposure needs the log link. Use offset.")
    coefficients = effects.estimated(fit) if sample.spec.terms else Coefficients(fit.slopes, [])
    rows = _new_rows(sample, where)
    free = effects.free(fit) if sample.spec.terms or sample.omitted else []
    return Linear(_identified(rows, coefficients, free, quiet), rows.index, rows)


def profile_prediction(profile: Profile, where: Where) -> Array:
    """The linear predictor at any slopes, with the effects that are best for them."""
    sample = profile.problem.sample
    if where.in_sample:
        return _with_offsets(sample, profile.linear_predictor(), where)
    return _identified(_new_rows(sample, where), *effects.at_profile(profile))


def on_scale(estimator: Estimator, eta: Array, which: Which, linear: bool | None = None) -> Array:
    """The linear predictor, the mean, or the family's variance at the mean."""
    check_choice("which", which, get_args(Which))
    if which == "linear" or linear:
        return eta
    with np.errstate(all="ignore"):
        mean = estimator.loss.mean(eta)
        return mean if which == "mean" else estimator.family.variance(mean)


def with_errors(
    fit: Fit,
    inference: Inference,
    where: Where,
    which: Literal["mean", "linear"] | None,
    df: float | None,
    row_labels: Sequence[Name] | None,
    average: bool = False,
    agg_weights: Values | None = None,
) -> Prediction:
    """Predictions with delta-method variances. Those of single rows are of the linear predictor."""
    check_choice("which", which, (None, "mean", "linear"))
    if agg_weights is not None and not average:
        raise HDFEError("agg_weights would have no effect without average=True.")
    if fit.sample.spec.controls and not where.in_sample:
        raise HDFEError(
            "A control function has standard errors only for the sample's rows, whose first-stage residuals it has "
            "estimated. Use get_prediction() without new data, or get_margeff(atexog=...) for other regressors."
        )
    source, family = fit.sample.rows.source, None if which == "linear" else fit.estimator.family
    found = linear_prediction(fit, where)
    value, labels, known = found.eta, found.labels, np.isfinite(found.eta)
    # Each row of ``gradient`` is the derivative of one known prediction in the rows' linear predictors.
    gradient = sparse.eye_array(len(value), format="csr")[np.flatnonzero(known)]
    if average:
        shares = np.ones(len(value)) if agg_weights is None else np.asarray(agg_weights, float)
        if shares.shape != value.shape:
            raise HDFEError(f"agg_weights must have {len(value):,} values; got the shape {shares.shape}.")
        shares, known = shares / shares.sum(), np.array([known.all()])
        gradient = sparse.csr_array(
            (shares * (1.0 if family is None else fit.loss.mean_derivatives(value)[0]))[None][known]
        )
        value, family, labels = np.array([shares @ (value if family is None else fit.loss.mean(value))]), None, None
    variance = np.full(len(value), np.nan)
    kept = fit.sample.selection.kept
    variance[known] = variances(inference.variance(fit), source, kept, found.rows, gradient)
    column = "mean" if which is None and not average else "predicted"
    return Prediction(Predicted(value, variance, family, df, column), labels if row_labels is None else row_labels)


@dataclass(frozen=True, eq=False)
class Predicted:
    """Values and their variances, on the scale of the link of ``family`` if there is one.

    Intervals use t with ``df`` degrees of freedom, or else the normal. ``column`` picks the summary frame's headers.
    """

    value: Array
    variance: Array
    family: Family | None
    df: float | None
    column: str

    @property
    def loss(self) -> Loss | None:
        """The family's loss, which has the inverse link."""
        return None if self.family is None else loss_of(self.family)


class Prediction(Saved):
    """Predictions with standard errors that include the uncertainty of the effects.

    Attributes
    ----------
    predicted, predicted_mean : ndarray
        The predictions.
    se, se_mean, var_pred, var_pred_mean : ndarray
        Their standard errors and variances.
    row_labels : Index or None
        The rows' labels.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import statsmodels_hdfe.formula.api as smh
    >>> data = sm.datasets.grunfeld.load_pandas().data
    >>> results = smh.poisson("invest ~ np.log(value) | firm + year", data).fit()
    >>> prediction = results.get_prediction(data.head(1))
    >>> print(f"{prediction.predicted[0]:.1f} ({prediction.se[0]:.1f})")
    311.3 (11.1)
    """

    def __init__(self, record: Predicted, row_labels: pd.Index | Sequence[Name] | None) -> None:
        value, loss = record.value, record.loss
        self.record, self.row_labels = record, row_labels
        self.predicted = self.predicted_mean = value if loss is None else loss.mean(value)
        self.se = self.se_mean = np.sqrt(record.variance) * (
            1.0 if loss is None else np.abs(loss.mean_derivatives(value)[0])
        )
        self.var_pred = self.var_pred_mean = self.se**2

    def __repr__(self) -> str:
        title = f"Prediction: {counted(len(self.predicted), 'value')}"
        return brief(title, {"predicted": self.predicted, "std err": self.se}, self.row_labels)

    def conf_int(self, method: Literal["endpoint", "delta"] = "endpoint", alpha: float = 0.05) -> Array:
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

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> import statsmodels_hdfe.formula.api as smh
        >>> data = sm.datasets.grunfeld.load_pandas().data
        >>> results = smh.poisson("invest ~ np.log(value) | firm + year", data).fit()
        >>> prediction = results.get_prediction(data.head(1))
        >>> prediction.conf_int().round(1).tolist()
        [[290.2, 333.9]]
        """
        check_fraction("alpha", alpha)
        if method not in ("endpoint", "delta"):
            raise HDFEError(f"method must be 'endpoint' or 'delta'; got {method!r}.")
        record, levels = self.record, [alpha / 2, 1 - alpha / 2]
        quantiles = stats.norm.ppf(levels) if record.df is None else stats.t.ppf(levels, record.df)
        if method == "delta" or record.loss is None:
            return self.predicted[:, None] + self.se[:, None] * quantiles
        return np.sort(record.loss.mean(record.value[:, None] + np.sqrt(record.variance)[:, None] * quantiles), axis=1)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The predictions, their standard errors and their intervals at the level ``1 - alpha``.

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> import statsmodels_hdfe.formula.api as smh
        >>> data = sm.datasets.grunfeld.load_pandas().data
        >>> results = smh.poisson("invest ~ np.log(value) | firm + year", data).fit()
        >>> prediction = results.get_prediction(data.head(1))
        >>> prediction.summary_frame().columns.tolist()
        ['mean', 'mean_se', 'mean_ci_lower', 'mean_ci_upper']
        """
        names = ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]
        names = names if self.record.column == "mean" else ["predicted", "se", "ci_lower", "ci_upper"]
        values = np.column_stack([self.predicted, self.se, self.conf_int(alpha=alpha)])
        return pd.DataFrame(values, self.row_labels, names)
