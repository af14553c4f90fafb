"""Several fits side by side, in our own table or in other packages'."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

import numpy as np
import pandas as pd
from statsmodels.discrete.discrete_margins import DiscreteMargins

from .._arguments import FloatFormat, Values
from .._estimation.record import Fit
from .._saved import Saved
from ..exceptions import HDFEError, check_keywords, suggest
from .margins import Margins
from .render import Summary2, formatter

if TYPE_CHECKING:
    from .._results.results import HDFEResults

# A p-value gets a star for each of these that it is below, as in statsmodels.
_STARS = (0.1, 0.05, 0.01)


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


def _fit(item: Column) -> Any:
    """The results behind a column. They may be any of statsmodels', which has no types."""
    return getattr(item, "results", item) if hasattr(item, "margeff") else item


def estimates(item: Any) -> pd.DataFrame:
    """Estimates, standard errors and p-values by name, of a fit or of marginal effects."""
    if hasattr(item, "margeff"):
        frame = item.summary_frame()
        return frame.iloc[:, [0, 1, 3]].set_axis(["b", "se", "p"], axis=1)
    if not hasattr(item, "bse"):
        raise HDFEError(f"Pass fitted results or their marginal effects; got {type(item).__name__}.")
    names = getattr(item.params, "index", None)
    values = {"b": np.asarray(item.params), "se": np.asarray(item.bse), "p": np.asarray(item.pvalues)}
    return pd.DataFrame(values, item.model.data.param_names if names is None else names)


def _effects(item: Column) -> list[str]:
    record = getattr(_fit(item), "record", None)
    return [name for term in record.sample.spec.terms for name in term.columns] if isinstance(record, Fit) else []


def effect_rows(
    results: Sequence[Column], labels: Mapping[str, str] | None = None, present: str = "Yes", absent: str = ""
) -> dict[str, list[str]]:
    """A row for each absorbed effect, for tables such as stargazer's ``add_line``.

    Parameters
    ----------
    results : sequence
        Fits, or their marginal effects.
    labels : mapping, optional
        Labels for the effects, by name. The default is the name followed by "FE".
    present, absent : str
        What stands under a fit that absorbs the effect, and under one that does not.

    Returns
    -------
    dict
        From each label to an entry for each fit.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import statsmodels_hdfe as hdfe
    >>> import statsmodels_hdfe.formula.api as smh
    >>> data = sm.datasets.grunfeld.load_pandas().data
    >>> fits = [smh.poisson(f"invest ~ np.log(value) | {fe}", data).fit() for fe in ("firm", "firm + year")]
    >>> hdfe.effect_rows(fits)
    {'firm FE': ['Yes', 'Yes'], 'year FE': ['', 'Yes']}
    """
    absorbed, labels = [_effects(item) for item in results], labels or {}
    names = dict.fromkeys(name for effects in absorbed for name in effects)
    for name in set(labels) - set(names):
        raise HDFEError(f"No model absorbs {name!r}.{suggest(name, names)}")
    titles = [[labels.get(name, f"{name} FE") for name in effects] for effects in absorbed]
    return {title: [present if title in own else absent for own in titles] for row in titles for title in row}


def _info(
    item: Column, info_dict: Mapping[str, Any] | None, include_r2: bool, number: Callable[[float], str]
) -> dict[str, str]:
    fit, rows = _fit(item), {}
    if include_r2 and hasattr(fit, "rsquared"):
        rows = {"R-squared": number(fit.rsquared), "R-squared Adj.": number(fit.rsquared_adj)}
    rows |= {"N": f"{getattr(fit.model, 'wnobs', None) or fit.nobs:.0f}", "Log-likelihood": f"{fit.llf:.2f}"}
    if getattr(fit, "clusters", None):
        rows["Clusters"] = ", ".join(f"{name} ({size})" for name, size in fit.clusters.items())
    if getattr(getattr(fit, "record", None), "correction", None):
        rows["Bias corrected"] = "Yes"
    if not getattr(fit, "converged", True):
        rows["Converged"] = "No"
    for label, function in (info_dict or {}).get(type(fit.model).__name__, info_dict or {}).items():
        try:
            rows |= {label: str(function(fit))} if callable(function) else {}
        except AttributeError:
            rows[label] = ""
    return rows


def summary_col(
    results: Column | Sequence[Column],
    float_format: FloatFormat = "%.4f",
    model_names: Sequence[str] = (),
    stars: bool = True,
    info_dict: Mapping[str, Any] | None = None,
    regressor_order: Sequence[str] = (),
    drop_omitted: bool = False,
    include_r2: bool = True,
    effect_labels: Mapping[str, str] | None = None,
    fe_present: str = "Yes",
    fe_absent: str = "",
    **unknown: object,
) -> Summary2:
    """statsmodels' table of several fits, with rows for the absorbed effects, N, log-likelihood and clusters.

    Parameters
    ----------
    results : results, marginal effects, or a list of them
        One for each column. Other statsmodels results may be among them.
    float_format : str or callable
        The format of estimates and standard errors.
    model_names : sequence of str
        Column headers; by default the outcomes' names.
    stars : bool
        Mark p-values below 0.1, 0.05 and 0.01.
    info_dict : mapping, optional
        More rows: from a label to a function of the results.
    regressor_order : sequence of str
        Regressors to show first.
    drop_omitted : bool
        Show only those.
    include_r2 : bool
        Show R-squared for linear models.
    effect_labels : mapping, optional
        Labels for the effects' rows, by the effect's name.
    fe_present, fe_absent : str
        The entries of those rows.

    Returns
    -------
    statsmodels.iolib.summary2.Summary
        It prints as text, and has ``as_latex`` and ``as_html``. ``tables[0]`` is the frame.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import statsmodels_hdfe as hdfe
    >>> import statsmodels_hdfe.formula.api as smh
    >>> data = sm.datasets.grunfeld.load_pandas().data
    >>> fits = [smh.poisson(f"invest ~ np.log(value) | {fe}", data).fit() for fe in ("firm", "firm + year")]
    >>> print(hdfe.summary_col(fits, float_format="%.2f", model_names=["(1)", "(2)"]).tables[0])
                         (1)       (2)
    np.log(value)    1.19***   0.58***
                      (0.17)    (0.10)
    firm FE              Yes       Yes
    year FE                        Yes
    N                    220       220
    Log-likelihood  -2120.90  -1034.17
    """
    check_keywords(unknown, summary_col)
    items, number = list(results) if isinstance(results, list | tuple) else [results], formatter(float_format)
    if not items or len(model_names) not in (0, len(items)):
        raise HDFEError(
            f"Pass at least one result, and a name for each or none; got {len(items)} and {len(model_names)}."
        )
    if drop_omitted and not len(regressor_order):
        raise HDFEError("drop_omitted would have no effect without regressor_order.")
    frames = [estimates(item) for item in items]
    names = list(dict.fromkeys(name for frame in frames for name in frame.index))
    for name in (name for name in regressor_order if name not in names):
        raise HDFEError(f"regressor_order names {name!r}, which no model has.{suggest(name, names)}")
    rows: list[tuple[str, list[str]]] = []
    for name in dict.fromkeys([*regressor_order, *([] if drop_omitted else names)]):
        cells = [frame.loc[name] if name in frame.index else None for frame in frames]
        marks = ["" if c is None else "*" * sum(stars and c.p < level for level in _STARS) for c in cells]
        rows.append((str(name), ["" if c is None else number(c.b) + mark for c, mark in zip(cells, marks)]))
        rows.append(("", ["" if c is None else f"({number(c.se)})" for c in cells]))
    rows += effect_rows(items, effect_labels, fe_present, fe_absent).items()
    infos = [_info(item, info_dict, include_r2, number) for item in items]
    rows += [(label, [info.get(label, "") for info in infos]) for label in dict.fromkeys(k for i in infos for k in i)]
    headers = [str(name) for name in model_names] or [
        f"{_fit(item).model.endog_names}" + (f" {item.margeff_options['method']}" if isinstance(item, Margins) else "")
        for item in items
    ]
    headers = [f"{name} ({k})" if headers.count(name) > 1 else name for k, name in enumerate(headers, 1)]
    table = Summary2()
    table.add_df(pd.DataFrame([cells for _, cells in rows], [label for label, _ in rows], headers), align="l")
    table.add_text("Standard errors in parentheses.")
    if stars:
        table.add_text("* p<.1, ** p<.05, *** p<.01")
    return table


class MakeTablesAdapter(Saved):
    """A fit in maketables' plug-in form. It has no ``params``, so that maketables does not treat it as a plain GLM."""

    def __init__(
        self, table: pd.DataFrame, outcome: str, effects: str | None, vcov: dict[str, object], stats: dict[str, object]
    ) -> None:
        self.stats = stats
        self.__maketables_coef_table__ = table
        self.__maketables_depvar__ = outcome
        self.__maketables_fixef_string__ = effects
        self.__maketables_vcov_info__ = vcov
        self.__maketables_default_stat_keys__ = ["N", "r2" if "r2" in stats else "pseudo_r2"]

    @classmethod
    def of(cls, results: HDFEResults) -> MakeTablesAdapter:
        """Read the results."""
        table = estimates(results)
        table.insert(2, "t", np.asarray(results.tvalues))
        table[["ci95l", "ci95u"]] = np.asarray(results.conf_int())
        stats = {"N": int(results.model.wnobs), "ll": results.llf, "aic": results.aic, "bic": results.bic}
        stats["se_type"] = f"by: {'+'.join(results.clusters)}" if results.clusters else results.cov_type
        if results.clusters and results.inference.request.note():  # These are not the usual clustered errors.
            stats["se_type"] = f"{results.cov_type} {stats['se_type']}"
        if hasattr(results, "rsquared"):
            stats |= {"r2": results.rsquared, "adj_r2": results.rsquared_adj, "r2_within": results.rsquared_within}
        else:
            stats["pseudo_r2"] = results.prsquared
        vcov: dict[str, object] = {"vcov_type": results.cov_type, "clustervar": list(results.clusters) or None}
        # maketables splits this text at every plus sign, and has no way to quote one.
        effects = "+".join(re.sub(r" ?\+ ?", " plus ", str(name)).strip() for name in _effects(results)) or None
        return cls(table.rename_axis("Coefficient"), str(results.model.endog_names), effects, vcov, stats)

    def __repr__(self) -> str:
        return f"<MakeTablesAdapter of {self.__maketables_depvar__}, for maketables.ETable>"

    def __maketables_stat__(self, key: str) -> object:
        return self.stats.get(key)
