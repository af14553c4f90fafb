"""What a table or a plot reads from each of several fits, which may be ours or statsmodels' own."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

import numpy as np
import pandas as pd
from statsmodels.discrete.discrete_margins import DiscreteMargins

from .._arguments import Name, Values
from .._estimation import statistics
from .._estimation.record import Fit
from ..exceptions import HDFEError, NotKeptError
from .margins import Margins
from .naming import Labels, as_texts
from .tidy import COLUMNS


class Fitted(Protocol):
    """The results of any statsmodels model."""

    @property
    def params(self) -> Values:
        """The estimates."""

    @property
    def bse(self) -> Values:
        """Their standard errors."""


#: What a table has a column for.
Column: TypeAlias = Fitted | DiscreteMargins
#: One of them, several, or several by their headers.
Columns: TypeAlias = Column | Sequence[Column] | Mapping[str, Column]


def is_margins(item: object) -> bool:
    """Whether these are marginal effects. statsmodels' classes of them have no common base."""
    return hasattr(item, "margeff_options")


def as_columns(results: Columns) -> list[Column]:
    """One result or several, as a list."""
    several = results.values() if isinstance(results, Mapping) else results
    items: list[Any] = list(several) if isinstance(several, Iterable) else [several]
    if not items:
        raise HDFEError("Pass at least one result.")
    for item in items:
        if not (is_margins(item) or hasattr(item, "bse")):
            if hasattr(item, "cov_params"):  # In statsmodels 0.14 a linear fit's errors need its rows.
                raise HDFEError(f"The rows of a {type(item).__name__} were removed, and its errors too. Fit again.")
            advice = " Call its fit()." if hasattr(item, "fit") else ""
            raise HDFEError(f"Pass fitted results or their marginal effects; got {type(item).__name__}.{advice}")
    return items


def fit_of(item: Column) -> Any:
    """The results behind a column. They may be any of statsmodels', which has no types."""
    return getattr(item, "results", item) if is_margins(item) else item


def record_of(item: Column) -> Fit | None:
    """The record of a fit with absorbed effects."""
    record = getattr(fit_of(item), "record", None)
    return record if isinstance(record, Fit) else None


def estimates(item: Any, alpha: float = 0.05) -> pd.DataFrame:
    """The frame of ``tidy``, for any fit or marginal effects."""
    names: Sequence[Name] | None
    if isinstance(item, Margins):
        names, values = item.names, [item.margeff, item.margeff_se]
    elif is_margins(item):
        return item.summary_frame(alpha).set_axis(COLUMNS, axis=1)
    else:
        names, values = getattr(item.params, "index", None), [item.params, item.bse]
    if np.ndim(values[0]) != 1:
        raise HDFEError(f"A column holds one equation, and {type(item).__name__} has several.")
    table = np.column_stack([*values, item.tvalues, item.pvalues, item.conf_int(alpha)])
    return pd.DataFrame(table, item.model.data.param_names if names is None else names, COLUMNS)


def reported(item: Column, alpha: float = 0.05) -> pd.DataFrame:
    """What a table shows. A model whose slopes are only a means, as the cells of ``etwfe`` are, names its own rows."""
    return item.headline(alpha) if hasattr(item, "headline") else estimates(item, alpha)


def absorbed_names(item: Column) -> list[str]:
    """The effects that a fit absorbs, with a name for each varying slope."""
    record = record_of(item)
    return [name for term in record.sample.spec.terms for name in term.columns] if record else []


def _many_header(name: str, item: Column, labels: Labels) -> str:
    """A name of fit_many, such as "y (2)" or "y, year=2006", with the label of its outcome."""
    outcome = str(fit_of(item).model.endog_names)
    if name not in labels.given and name.startswith((f"{outcome} (", f"{outcome}, ")):
        return labels(outcome) + name.removeprefix(outcome)
    return labels.whole(name)


def headers(results: Columns, items: Sequence[Column], model_names: Sequence[str], labels: Labels) -> list[str]:
    """A distinct name for each column: the one given, its key in a dict or its name in fit_many, or its outcome."""
    names = [model_names] if isinstance(model_names, str) else [str(name) for name in model_names]
    if len(names) not in (0, len(items)):
        raise HDFEError(f"model_names must name each of the {len(items)} results, or none; got {len(names)}.")
    if not names and isinstance(results, Mapping):
        names = [labels.whole(name) for name in results]
    elif not names and isinstance(results, Sequence):
        names = [_many_header(name, item, labels) for name, item in zip(getattr(results, "names", ()), items)]
    names = names or [
        labels(str(fit_of(item).model.endog_names))
        + (f" {item.margeff_options['method']}" if isinstance(item, Margins) else "")
        for item in items
    ]
    return [f"{name} ({k})" if names.count(name) > 1 else name for k, name in enumerate(names, 1)]


def _observations(fit: Any) -> float:
    return getattr(fit.model, "wnobs", None) or fit.nobs


def _outcome_mean(fit: Any) -> float:
    record = record_of(fit)
    if record:
        with suppress(NotKeptError):
            return statistics.outcome_mean(record)
    if record or fit.model.endog is None:  # A blank cell would say that the model has no such thing.
        raise HDFEError(f"fit_stats has 'mean', but the rows of {fit.model.endog_names} were removed. Fit it again.")
    weights = np.ones(len(fit.model.endog))
    for name in ("weights", "freq_weights", "var_weights"):
        # statsmodels' GLM leaves the last step's working weights in ``weights``.
        if name != "weights" or not hasattr(fit.model, "family"):
            weights = weights * getattr(fit.model, name, 1.0)
    return float(np.average(fit.model.endog, weights=weights))


def _pseudo_rsquared(fit: Any) -> float | None:
    if hasattr(fit, "rsquared"):
        return None
    return fit.prsquared if hasattr(fit, "prsquared") else fit.pseudo_rsquared("mcf")


def _bic(fit: Any) -> float:
    # The ``bic`` of statsmodels' GLM is from the deviance, and would not compare with the other columns.
    return fit.bic_llf if record_of(fit) is None and hasattr(fit, "bic_llf") else fit.bic


def _diagnostic(test: str, column: str) -> Callable[[Any], float | None]:
    """A reader of one test of the instruments."""
    return lambda fit: fit.diagnostics[column].get(test) if record_of(fit) else None


@dataclass(frozen=True)
class FitStatistic:
    """A row below the coefficients. ``read`` gives None or raises AttributeError for a fit that has no such thing."""

    label: str
    read: Callable[[Any], float | str | None]
    #: The format of the number. By default it is that of the estimates.
    form: str | None = None


FIT_STATISTICS = {
    "nobs": FitStatistic("N", _observations, ".0f"),
    "mean": FitStatistic("Mean of outcome", _outcome_mean),
    "rsquared": FitStatistic("R-squared", lambda fit: fit.rsquared),
    "rsquared_adj": FitStatistic("R-squared Adj.", lambda fit: fit.rsquared_adj),
    "rsquared_within": FitStatistic("R-squared Within", lambda fit: fit.rsquared_within),
    "prsquared": FitStatistic("Pseudo R-squared", _pseudo_rsquared),
    "llf": FitStatistic("Log-likelihood", lambda fit: fit.llf, ".2f"),
    "deviance": FitStatistic("Deviance", lambda fit: fit.deviance, ".2f"),
    "aic": FitStatistic("AIC", lambda fit: fit.aic, ".2f"),
    "bic": FitStatistic("BIC", _bic, ".2f"),
    "cov_type": FitStatistic("Covariance", lambda fit: fit.cov_type),
    "kleibergen_paap_f": FitStatistic("Kleibergen-Paap F", _diagnostic("kleibergen_paap_f", "statistic"), ".2f"),
    "hansen_j": FitStatistic("Hansen J, p-value", _diagnostic("hansen_j", "pvalue"), ".3f"),
    "exogeneity": FitStatistic("Exogeneity, p-value", _diagnostic("exogeneity", "pvalue"), ".3f"),
}


def _cell(fit: Any, statistic: FitStatistic, number: Callable[[float], str]) -> str:
    try:
        value = statistic.read(fit)
    except (AttributeError, NotImplementedError):
        value = None
    if value is None or isinstance(value, str):
        return value or ""
    return number(value) if statistic.form is None else format(value, statistic.form)


def _clusters(fit: Any, labels: Labels) -> str:
    return ", ".join(f"{labels(name)} ({size})" for name, size in getattr(fit, "clusters", {}).items())


def statistic_rows(
    items: Sequence[Column],
    fit_stats: str | Sequence[str] | None,
    include_r2: bool,
    number: Callable[[float], str],
    labels: Labels,
) -> list[tuple[str, list[str]]]:
    """The rows that ``fit_stats`` asks for, and then those that no table may hide."""
    fits, rows = [fit_of(item) for item in items], []
    known = FIT_STATISTICS | {"clusters": FitStatistic("Clusters", lambda fit: _clusters(fit, labels))}
    default = [*["rsquared", "rsquared_adj"] * include_r2, "nobs", "llf", "clusters", "kleibergen_paap_f"]
    for key in default if fit_stats is None else dict.fromkeys(as_texts("fit_stats", fit_stats)):
        if key not in known:
            raise HDFEError(f"fit_stats has {key!r}. Choose among {', '.join(known)}, or pass info_dict.")
        cells = [_cell(fit, known[key], number) for fit in fits]
        if any(cells):
            rows.append((labels.whole(key, known[key].label), cells))
        elif fit_stats is not None:
            raise HDFEError(f"fit_stats has {key!r}, which none of these models has.")
    records = [record_of(item) for item in items]
    caveats = {
        "Instrumented": [", ".join(map(labels, getattr(fit, "first_stage", ()))) for fit in fits],
        "Bias corrected": ["Yes" if record and record.correction else "" for record in records],
        "Converged": ["" if getattr(fit, "converged", True) else "No" for fit in fits],
    }
    return rows + [(labels.whole(label), cells) for label, cells in caveats.items() if any(cells)]
