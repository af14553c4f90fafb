"""Several fits side by side, in our own table or in other packages'."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from .._arguments import FloatFormat, Name
from .._saved import Saved
from ..exceptions import HDFEError, check_choice, check_keywords, suggest
from ..settings import check_fraction
from .columns import Column, Columns, absorbed_names, as_columns, fit_of, headers, reported, statistic_rows
from .naming import Labels, Patterns, as_texts, select
from .render import Summary2, formatter

if TYPE_CHECKING:
    from .._results.results import HDFEResults

#: A label, and a cell for each column.
Row: TypeAlias = tuple[str, list[str]]

# A p-value gets a star for each of these that it is below, as in statsmodels.
_STARS = (0.1, 0.05, 0.01)
_ALPHA = 0.05


def effect_rows(
    results: Sequence[Column] | Mapping[str, Column],
    labels: Mapping[str, str] | None = None,
    present: str = "Yes",
    absent: str = "",
) -> dict[str, list[str]]:
    """A row for each absorbed effect, for tables such as stargazer's ``add_line``.

    Parameters
    ----------
    results : sequence or dict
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
    return _effect_rows(
        list(results.values() if isinstance(results, Mapping) else results), labels or {}, Labels({}), present, absent
    )


def _effect_rows(
    items: Sequence[Column], titles: Mapping[str, str], labels: Labels, present: str, absent: str
) -> dict[str, list[str]]:
    absorbed = [absorbed_names(item) for item in items]
    names = dict.fromkeys(name for effects in absorbed for name in effects)
    for name in set(titles) - set(names):
        raise HDFEError(f"No model absorbs {name!r}.{suggest(name, names)}")
    rows = [[titles.get(name, f"{labels.effect(name)} FE") for name in effects] for effects in absorbed]
    return {title: [present if title in own else absent for own in rows] for row in rows for title in row}


def _with_info(foot: Sequence[Row], items: Sequence[Column], info_dict: Mapping[str, Any]) -> list[Row]:
    """The foot with the user's own rows, whose cells replace ours of that label.

    As in statsmodels, a model's class name may hold a dict of rows for that class.
    """
    rows = {label: list(cells) for label, cells in foot}
    for column, fit in enumerate(map(fit_of, items)):
        for label, function in info_dict.get(type(fit.model).__name__, info_dict).items():
            if callable(function):
                with suppress(AttributeError):
                    cells = rows.setdefault(label, [""] * len(items))
                    cells[column] = str(function(fit))
    return list(rows.items())


def _star_levels(stars: bool | float | Sequence[float]) -> list[float]:
    """The levels for one star, two stars and so on."""
    if stars is None or isinstance(stars, int | np.bool_):
        return list(_STARS) if stars else []
    levels = [stars] if isinstance(stars, float | str | Mapping) else list(stars)
    for level in levels:
        check_fraction("Each level of stars", level)
    return sorted(set(levels), reverse=True)


def _shown(
    names: Sequence[Name],
    keep: Patterns | None,
    drop: Patterns | None,
    order: Patterns | None,
    regressor_order: Sequence[str],
    drop_omitted: bool,
) -> list[Name]:
    """The coefficients to show: by pattern, and by statsmodels' arguments, which take whole names."""
    regressor_order = [regressor_order] if isinstance(regressor_order, str) else regressor_order
    if drop_omitted and not len(regressor_order):
        raise HDFEError("drop_omitted would have no effect without regressor_order.")
    if order is not None and len(regressor_order):
        raise HDFEError("Pass order or regressor_order, not both.")
    for name in (name for name in regressor_order if name not in names):
        raise HDFEError(f"regressor_order names {name!r}, which no model has.{suggest(name, names)}")
    return select(list(dict.fromkeys([*regressor_order, *([] if drop_omitted else names)])), keep, drop, order)


def _coefficient_rows(
    frames: Sequence[pd.DataFrame],
    shown: Mapping[Name, str],
    number: Callable[[float], str],
    levels: Sequence[float],
    statistic: str,
) -> list[Row]:
    """Two rows for each label. Names that share a label share them, as when models spell a regressor differently."""
    below = {
        "se": lambda c: f"({number(c.std_error)})",
        "t": lambda c: f"({c.statistic:.2f})",
        "ci": lambda c: f"[{number(c.conf_low)}, {number(c.conf_high)}]",
    }[statistic]
    cells = {label: ([""] * len(frames), [""] * len(frames)) for label in shown.values()}
    for column, frame in enumerate(frames):
        for c in (c for c in frame.itertuples() if c.Index in shown):
            upper, lower = cells[shown[c.Index]]
            if upper[column]:
                raise HDFEError(f"Two coefficients of model {column + 1} have the label {shown[c.Index]!r}.")
            upper[column] = number(c.estimate) + "*" * sum(c.p_value < level for level in levels)
            lower[column] = below(c)
    return [row for label, (upper, lower) in cells.items() for row in ((label, upper), ("", lower))]


def _legend(items: Sequence[Column], statistic: str, alpha: float, levels: Sequence[float]) -> list[str]:
    """The notes that say what the parentheses and the stars mean."""
    tests = " or ".join(sorted({"t" if getattr(item, "use_t", False) else "z" for item in items}))
    below = {
        "se": "Standard errors in parentheses.",
        "t": f"{tests} statistics in parentheses.",
        "ci": f"{100 * (1 - alpha):g}% confidence intervals in brackets.",
    }[statistic]
    stars = ", ".join(f"{'*' * k} p<{f'{level:g}'.removeprefix('0')}" for k, level in enumerate(levels, 1))
    return [below, stars] if stars else [below]


def summary_col(
    results: Columns,
    float_format: FloatFormat = "%.4f",
    model_names: Sequence[str] = (),
    stars: bool | float | Sequence[float] = True,
    info_dict: Mapping[str, Any] | None = None,
    regressor_order: Sequence[str] = (),
    drop_omitted: bool = False,
    include_r2: bool = True,
    effect_labels: Mapping[str, str] | None = None,
    fe_present: str = "Yes",
    fe_absent: str = "",
    *,
    keep: Patterns | None = None,
    drop: Patterns | None = None,
    order: Patterns | None = None,
    labels: Mapping[Name, str] | None = None,
    statistic: Literal["se", "t", "ci"] = "se",
    alpha: float | None = None,
    fit_stats: str | Sequence[str] | None = None,
    caption: str | None = None,
    notes: str | Sequence[str] = (),
    **unknown: object,
) -> Summary2:
    """statsmodels' table of several fits, with rows for the absorbed effects and for measures of fit.

    Parameters
    ----------
    results : results, marginal effects, or a list or dict of them
        One for each column. Other statsmodels results may be among them.
    float_format : str or callable
        The format of estimates and standard errors.
    model_names : sequence of str
        Column headers; by default a dict's keys, the names that ``fit_many`` gave, or the outcomes.
    stars : bool or sequence of float
        A p-value gets a star for each of these levels that it is below. True means 0.1, 0.05 and 0.01.
    info_dict : mapping, optional
        More rows: from a label to a function of the results.
    regressor_order : sequence of str
        The whole names of regressors to show first.
    drop_omitted : bool
        Show only those.
    include_r2 : bool
        Show R-squared for linear models, if ``fit_stats`` is not given.
    effect_labels : mapping, optional
        Labels for the effects' rows, by the effect's name.
    fe_present, fe_absent : str
        The entries of those rows.
    keep, drop, order : str or sequence of str, optional
        Patterns of the coefficients to show, to hide, and to put first. A name matches if it contains the pattern, as
        plain text or, if no name does, as a regular expression. Patterns see names and not labels. One that matches
        nothing is an error.
    labels : mapping, optional
        Labels by name, for coefficients, outcomes, effects, clusters and the keys of ``fit_stats``. A variable's label
        also serves its levels and interactions. Coefficients of different models that get one label share a row.
    statistic : {"se", "t", "ci"}
        What stands under each estimate: its standard error, its t or z statistic, or its interval.
    alpha : float, optional
        With ``"ci"``, one minus the level of the intervals. The default is 0.05.
    fit_stats : sequence of str, optional
        The rows at the foot, in order. Choose among ``"nobs"``, ``"mean"`` (of the outcome, on the rows used and under
        their weights), ``"rsquared"``, ``"rsquared_adj"``, ``"rsquared_within"``, ``"prsquared"``, ``"llf"``,
        ``"deviance"``, ``"aic"``, ``"bic"``, ``"cov_type"``, ``"clusters"``, ``"kleibergen_paap_f"``, and
        ``"hansen_j"`` and ``"exogeneity"`` for those tests' p-values. The default is the first two R-squared, N, the
        log-likelihood, the clusters and that F, where they exist. What is instrumented, a bias correction and a failure
        to converge always get a row.
    caption : str, optional
        The table's title.
    notes : str or sequence of str
        Lines to add below the table.

    Returns
    -------
    statsmodels.iolib.summary2.Summary
        It prints as text, and has ``as_html()``, ``as_latex(label="")`` and ``as_latex_tabular()``. LaTeX needs the
        package booktabs. Labels, the caption and the notes stay plain text. ``tables[0]`` is the frame.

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
    check_choice("statistic", statistic, ("se", "t", "ci"))
    if alpha is not None and statistic != "ci":
        raise HDFEError("alpha would have no effect without statistic='ci'. Pass the levels of the stars as stars=.")
    if not include_r2 and fit_stats is not None:
        raise HDFEError("include_r2 would have no effect with fit_stats. List the rows that you want there.")
    alpha = _ALPHA if alpha is None else alpha
    check_fraction("alpha", alpha)
    items, number, label = as_columns(results), formatter(float_format), Labels.of(labels)
    frames, levels = [reported(item, alpha) for item in items], _star_levels(stars)

    names = list(dict.fromkeys(name for frame in frames for name in frame.index))
    labelled = {name: label(name) for name in names}
    shown = {name: labelled[name] for name in _shown(names, keep, drop, order, regressor_order, drop_omitted)}
    foot = statistic_rows(items, fit_stats, include_r2, number, label)
    sections = [
        _coefficient_rows(frames, shown, number, levels, statistic),
        list(_effect_rows(items, effect_labels or {}, label, fe_present, fe_absent).items()),
        _with_info(foot, items, info_dict or {}),
    ]
    rows, columns = [row for section in sections for row in section], headers(results, items, model_names, label)
    label.require_use(names)

    table = Summary2()
    table.add_df(pd.DataFrame([cells for _, cells in rows], [title for title, _ in rows], columns), align="l")
    table.settings[0]["sections"] = [len(section) for section in sections]
    table.title = None if caption is None else str(caption)
    table.extra_txt = _legend(items, statistic, alpha, levels) + as_texts("notes", notes)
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
        table = reported(results).set_axis(["b", "se", "t", "p", "ci95l", "ci95u"], axis=1)
        stats: dict[str, object] = {"N": int(results.model.wnobs)}
        if hasattr(results, "llf"):  # Two-stage least squares has no likelihood.
            stats |= {"ll": results.llf, "aic": results.aic, "bic": results.bic}
        stats["se_type"] = f"by: {'+'.join(results.clusters)}" if results.clusters else results.cov_type
        if results.clusters and results.inference.request.note():  # These are not the usual clustered errors.
            stats["se_type"] = f"{results.cov_type} {stats['se_type']}"
        if hasattr(results, "rsquared"):
            stats |= {"r2": results.rsquared, "adj_r2": results.rsquared_adj, "r2_within": results.rsquared_within}
        else:
            stats["pseudo_r2"] = results.prsquared
        vcov: dict[str, object] = {"vcov_type": results.cov_type, "clustervar": list(results.clusters) or None}
        # maketables splits this text at every plus sign, and has no way to quote one.
        effects = "+".join(re.sub(r" ?\+ ?", " plus ", str(name)).strip() for name in absorbed_names(results))
        return cls(table.rename_axis("Coefficient"), str(results.model.endog_names), effects or None, vcov, stats)

    def __repr__(self) -> str:
        return f"<MakeTablesAdapter of {self.__maketables_depvar__}, for maketables.ETable>"

    def __maketables_stat__(self, key: str) -> object:
        return self.stats.get(key)
