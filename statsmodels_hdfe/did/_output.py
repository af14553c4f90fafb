"""Summaries that lead with the effects on the treated, and the event-study plot."""

from __future__ import annotations

import copy
import textwrap
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._estimation.sample import listed
from .._post import summary as summaries
from .._post.render import WIDTH, Summary, Summary2, Table, coefficient_table, formatter
from .._post.summary import Style
from ..exceptions import HDFEError, counted, import_extra
from ..settings import check_flag
from ._cells import By
from ._effects import Scale, row_names

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from ._results import ETWFEResults

_CONTROLS = {"notyet": "the not yet treated", "never": "the never treated"}
# Up to this many event times each get a tick.
_TICKED_EVENTS = 20


@dataclass(frozen=True)
class Shown:
    """Which effects a summary has, and whether it has the cells' slopes."""

    by: By
    scale: Scale
    cells: bool

    @classmethod
    def of(cls, by: By, scale: Scale | None, cells: bool, eform: bool) -> Shown:
        """From the arguments of ``summary``."""
        check_flag("show_cells", cells)
        return cls(by, ("link" if eform else "response") if scale is None else scale, cells)


def _effects(results: ETWFEResults, style: Style, shown: Shown) -> pd.DataFrame:
    groupings: list[By] = ["overall", *[shown.by] * (shown.by != "overall")]
    frames = [results.treatment_effects(by, shown.scale).tidy(style.alpha, style.eform) for by in groupings]
    return pd.concat(frames).iloc[:, : 6 if style.show_ci else 4].rename_axis(None)


def _with_all_names(results: ETWFEResults, style: Style, shown: Shown) -> Style:
    """The style with ``xname``, which names the slopes that are shown, extended to those that are not."""
    if style.xname is None or shown.cells:
        return style
    own = sum(j < results.model.cells.first for j in results.record.sample.selection.kept)
    if len(style.xname) != own:
        raise HDFEError(f"xname must have {counted(own, 'name')}, for the formula's slopes; got {len(style.xname)}.")
    return replace(style, xname=[*style.xname, *map(str, results.model.exog_names[own:])])


def _for_slopes(results: ETWFEResults, style: Style, shown: Shown) -> tuple[ETWFEResults, int]:
    """The results as the usual summary is to see them, and how many of its rows of slopes stay."""
    sample, first = results.record.sample, results.model.cells.first
    if shown.cells:
        return results, len(sample.spec.names)
    seen = copy.copy(results)
    seen.omitted = {sample.spec.names[j]: why for j, why in sample.selection.omitted.items() if j < first}
    return seen, first if style.show_omitted else first - len(seen.omitted)


def _pretrend_note(results: ETWFEResults) -> str:
    try:
        test = results.pretrend_test()
    except HDFEError as error:
        return str(error)
    name = f"F({test.df_num}, {test.df_denom:g})" if results.use_t else f"chi2({test.df_denom})"
    return f"No effect at any event time before adoption: {name} = {test.statistic:.2f}, p = {test.pvalue:.3f}."


def _notes(results: ETWFEResults, shown: Shown) -> list[str]:
    cells = results.model.cells
    notes = [
        f"Effects on the treated are on the {shown.scale} scale, from {counted(len(cells), 'cell')} of "
        f"{counted(len(cells.starts), 'cohort')}. The controls are {_CONTROLS[cells.control]}."
    ]
    if cells.covariates:
        notes.append(f"Interacted with cohorts, periods and cells: {listed(list(cells.covariates))}.")
    found = results.averages[shown.by, shown.scale]
    if found.in_one_cluster.any():
        names = np.array(row_names(cells, shown.by))[found.in_one_cluster].tolist()
        notes.append(f"The rows of {listed(names)} lie in one cluster, which makes the standard error unreliable.")
    if np.isnan(found.covariance).any():
        notes.append("An effect has no standard error if one of its cells cannot be estimated without some cluster.")
    if cells.control == "never":
        notes.append(_pretrend_note(results))
    return [line for note in notes for line in textwrap.wrap(note, WIDTH, break_long_words=False)]


def summary(results: ETWFEResults, style: Style, shown: Shown) -> Summary:
    """The usual tables, with that of the effects after the first."""
    seen, count = _for_slopes(results, style, shown)
    usual, test = summaries.summary(seen, _with_all_names(results, style, shown)), "t" if results.use_t else "z"
    top, slopes, *rest = usual.tables
    first = "exp(att)" if style.eform else "att"
    effects = coefficient_table(_effects(results, style, shown), first, test, style.alpha, style.float_format)
    own = [Table(slopes.cells[: 1 + count], True)] if count else []
    return Summary([top, effects, *own, *rest], [*_notes(results, shown), *(usual.extra_txt or "").splitlines()])


def summary2(results: ETWFEResults, style: Style, shown: Shown) -> Summary2:
    """The usual frames, with that of the effects after the first."""
    seen, count = _for_slopes(results, style, shown)
    out, effects = summaries.summary2(seen, _with_all_names(results, style, shown)), _effects(results, style, shown)
    slopes = out.tables[1]
    effects.columns = ["exp(att)" if style.eform else "att", *slopes.columns[1:]]
    if slopes.dtypes.iloc[0].kind != "f":  # The slopes are text already, in a format that statsmodels does not know.
        effects = effects.apply(lambda column: column.map(formatter(style.float_format)))
    frames = [effects, slopes.iloc[:count]] if count else [effects]
    out.tables[1:2], out.settings[1:2] = frames, [dict(out.settings[1]) for _ in frames]
    out.extra_txt[:0] = _notes(results, shown)
    return out


def event_study(results: ETWFEResults, scale: Scale, alpha: float, eform: bool, ax: Axes | None) -> Figure:
    """Points and intervals by event time, with a line where the treatment starts."""
    cells, table = results.model.cells, results.treatment_effects("event", scale).tidy(alpha, eform)
    events = cells.groups("event")[0].to_numpy(float)
    references = np.setdiff1d(cells.reference_events, events)
    if ax is None:
        ax = import_extra("matplotlib.pyplot", "plot").subplots(figsize=(6.4, 4), layout="constrained")[1]
    ax.axhline(float(eform), color="0.6", linewidth=0.8)
    middle, low, high = table[["estimate", "conf_low", "conf_high"]].to_numpy().T
    ax.errorbar(events, middle, [middle - low, high - middle], fmt="o", capsize=3)
    places = np.union1d(events, references)
    if len(references):
        ax.plot(references, np.full(len(references), float(eform)), "o", color="0.3", markerfacecolor="white")
    if places[0] < 0:
        ax.axvline((places[places < 0][-1] + places[places >= 0][0]) / 2, color="0.6", linewidth=0.8, linestyle="--")
    if len(places) <= _TICKED_EVENTS:
        ax.set_xticks(places, [f"{place:.4g}" for place in places])
    ax.margins(x=0.5 / len(places))
    outcome, link = str(results.model.endog_names), type(results.family.link).__name__.lower()
    if scale == "link" and link != "identity":
        outcome = f"{link} E({outcome})"
    label = f"{'exp(effect)' if eform else 'Effect'} on {outcome}, and {100 * (1 - alpha):g}% interval"
    ax.set(xlabel="Time since adoption", ylabel=label.replace("$", r"\$"))
    return ax.figure
