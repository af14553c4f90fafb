"""Plots of coefficients and of estimated effects."""

from __future__ import annotations

import itertools
import math
import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from numbers import Real
from typing import TYPE_CHECKING, Any, TypeAlias, TypeGuard

import numpy as np
import pandas as pd

from .._arguments import Name
from ..exceptions import HDFEError, HDFEWarning, import_extra, suggest, warn
from ..settings import check_flag, check_fraction
from .columns import Column, Columns, as_columns, estimates, headers, is_margins, record_of
from .naming import Labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from .._data.indicator import Indicator

#: Text that the names contain, the names, or a dict from names to labels.
Names: TypeAlias = str | Sequence[Name] | Mapping[Name, Name] | None

# Up to this many levels are shown one by one, and up to this many numeric positions each get a tick.
_NAMED_LEVELS, _TICKED_POSITIONS = 30, 15
# Tick labels with more characters than this in all would overlap on a panel, and are turned.
_AXIS_CHARACTERS = 45
# In inches: the side of a panel, the room for a turned label, and a figure's least and greatest width.
_PANEL_INCHES, _LABEL_INCHES, _WIDTHS = 4, 0.2, (6.4, 40)
# A histogram has the square root of the number of levels as its bins, within these bounds.
_BINS = (10, 60)
# Fits stand this share of the gap between levels apart, and together take up at most the second share.
_SHIFT, _SPREAD = 0.2, 0.7
# A level in a coefficient's name, as in "C(g)[T.b]" or "event::2".
_LEVEL = re.compile(r"\[(?:T\.)?([^\[\]]*)\]|::([^:]+)$")
# Shapes tell the fits apart in black and white too.
_MARKERS = "os^Dv<>"


def _text(label: object) -> str:
    """A label that matplotlib does not read as mathematics."""
    return (":".join(map(str, label)) if isinstance(label, tuple) else str(label)).replace("$", r"\$")


def _axes(ax: Any, count: int, inches: float) -> list[Axes]:
    """The caller's axes, or those of a new figure of about this width."""
    if ax is None:
        pyplot, size = import_extra("matplotlib.pyplot", "plot"), (np.clip(inches, *_WIDTHS), _PANEL_INCHES)
        return list(pyplot.subplots(1, count, figsize=size, squeeze=False, layout="constrained")[1][0])
    if np.size(ax) != count:
        raise HDFEError(f"ax must hold {count} axes, one for each effect; got {np.size(ax)}.")
    return list(np.ravel(ax))


def _ticks(ax: Axes, places: Sequence[float], labels: Sequence[object]) -> None:
    texts = [_text(label) for label in labels]
    crowded = sum(len(text) + 2 for text in texts) > _AXIS_CHARACTERS
    ax.set_xticks(places, texts, rotation=90 * crowded)


@dataclass(frozen=True)
class _Points:
    """What is drawn of one fit. A level is a place on the axis: a number, a date or a text."""

    #: The level of each coefficient, by name.
    levels: dict[Name, Name]
    #: The levels that are zero by construction, and all the levels in their order.
    references: Sequence[Name] = ()
    order: Sequence[Name] = ()
    #: The variable that has these levels.
    title: str = ""


def _indicators(item: Column) -> Mapping[str, Indicator]:
    """The fit's ``i()`` terms, by their text."""
    record = record_of(item)
    return getattr(record.sample.spec.encoder, "indicators", {}) if record else {}


def _is_number(level: object) -> TypeGuard[float]:
    return isinstance(level, Real) and not isinstance(level, bool) and math.isfinite(level)


def _along(term: Indicator, names: Collection[Name]) -> _Points:
    """Those of these coefficients that belong to an ``i()`` term, at their levels."""
    place = {
        level: level if _is_number(level) or isinstance(level, date) else label
        for level, label in zip(term.levels, term.labels)
    }
    levels: dict[Name, Name] = {name: place[level] for level, name in term.columns.items() if name in names}
    references, numbers = term.references, [level for level in levels.values() if _is_number(level)]
    if len(numbers) == len(levels) > 1:
        # A code such as -1000 for the never treated is no place on the axis, and would squeeze the rest into a corner.
        low, high = min(numbers), max(numbers)
        near = [r for r in references if not isinstance(r, Real) or 2 * low - high <= float(r) <= 2 * high - low]
        references = near or references
    return _Points(levels, [place[level] for level in references], list(place.values()), term.factor)


def _containing(text: str, item: Column, available: Sequence[Name]) -> _Points:
    """The coefficients of the ``i()`` term that ``text`` names, and else all whose names contain it."""
    terms = _indicators(item)
    named = [term for source, term in terms.items() if text.replace(" ", "") in (source.replace(" ", ""), term.factor)]
    if len(named) == 1 and (points := _along(named[0], available)).levels:
        return points
    chosen = [name for name in available if text in str(name)]
    for term in terms.values():
        if chosen and set(chosen) <= set(term.columns.values()):
            return _along(term, chosen)
    # The levels of one categorical term are labelled by level, and placed by it if they are numbers.
    found = [["".join(level) for level in _LEVEL.findall(str(name).rpartition(")")[2])] for name in chosen]
    levels = [level for own in found for level in own]
    if any(len(own) != 1 for own in found) or len(set(levels)) < len(levels):
        return _Points({name: str(name) for name in chosen})
    numbers = pd.to_numeric(pd.Series(levels, dtype=object), errors="coerce")
    return _Points(dict(zip(chosen, levels if numbers.isna().any() else numbers)))


def _apart(labels: Mapping[Name, Name], available: Collection[Name]) -> dict[Name, Name]:
    """The labels of one fit's coefficients. Fits may share a text, but within a fit spaces keep its repeats apart."""
    levels: dict[Name, Name] = {}
    seen: Counter[Name] = Counter()
    for name, label in labels.items():
        if name in available:
            levels[name] = label + " " * seen[label] if isinstance(label, str) else label
            seen[label] += 1
    return levels


def _choose(items: Sequence[Column], frames: Sequence[pd.DataFrame], names: Names) -> list[_Points]:
    """What to draw of each fit. A coefficient may be missing from some fits, but not from all."""
    known = dict.fromkeys(name for frame in frames for name in frame.index)
    if not isinstance(names, Iterable | None):
        raise HDFEError(
            f"names must be text, a list or a dict; got {type(names).__name__}. Pass several fits as a list."
        )
    if names is None:
        terms = [list(_indicators(item).values()) for item in items]
        if all(len(own) == 1 and own[0].factor == terms[0][0].factor for own in terms):
            points = [_along(own[0], frame.index) for own, frame in zip(terms, frames)]
            if all(own.levels for own in points):
                return points
    if isinstance(names, str):
        points = [_containing(names, item, list(frame.index)) for item, frame in zip(items, frames)]
    else:
        levels = dict(names) if isinstance(names, Mapping) else {n: n for n in (known if names is None else names)}
        for name in (name for name in levels if name not in known):
            raise HDFEError(f"No coefficient to plot matches {name!r}.{suggest(name, known)}")
        order = list(levels.values())
        points = [_Points(_apart(levels, frame.index), order=order) for frame in frames]
    if not any(own.levels for own in points):
        raise HDFEError(f"No coefficient to plot matches {names!r}.{suggest(names, known)}")
    return points


def _with_reference(own: _Points, reference: Name) -> _Points:
    """Add the level that the caller says was left out. It stands first, unless the term knows its place."""
    if reference in own.levels.values():
        warn(f"reference is {reference!r}, which has a coefficient. Name the level that was left out.", HDFEWarning)
    order = own.order if reference in own.order else [reference, *own.order]
    return replace(own, references=list(dict.fromkeys([*own.references, reference])), order=order)


def _levels(points: Sequence[_Points]) -> list[Name]:
    """The levels at which any fit has a marker, in their order."""
    drawn = dict.fromkeys(level for own in points for level in (*own.references, *own.levels.values()))
    return list(dict.fromkeys([*(level for own in points for level in own.order if level in drawn), *drawn]))


def _lay_out(ax: Axes, levels: Sequence[Name]) -> dict[Name, float]:
    """Label the axis, and give each level's position: by value for numbers and dates, and else in turn."""
    numbers = [float(level) for level in levels if _is_number(level)]
    if len(numbers) == len(levels):
        if len(numbers) <= _TICKED_POSITIONS:
            _ticks(ax, numbers, [f"{number:.10g}" for number in numbers])
        else:
            ax.locator_params(axis="x", integer=all(number.is_integer() for number in numbers), steps=[1, 2, 5, 10])
        return dict(zip(levels, numbers))
    if all(isinstance(level, date) for level in levels):
        ax.xaxis_date()
        dates = import_extra("matplotlib.dates", "plot")
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ax.xaxis.get_major_locator()))
        return dict(zip(levels, dates.date2num(list(levels))))
    _ticks(ax, range(len(levels)), [f"{level:.10g}" if _is_number(level) else level for level in levels])
    return {level: float(position) for position, level in enumerate(levels)}


def plot_coefficients(
    results: Columns,
    names: Names = None,
    *,
    model_names: Sequence[str] = (),
    reference: Name | None = None,
    alpha: float = 0.05,
    eform: bool = False,
    ax: Axes | None = None,
) -> Figure:
    """Plot the coefficients of several fits side by side, with their intervals. Needs the extra ``plot``.

    Parameters
    ----------
    results : results, marginal effects, or a list or dict of them
        Other statsmodels results may be among them.
    names : str, list or dict, optional
        Text that the names contain, the names, or a dict from names to labels. Numeric labels are positions on the
        axis. An ``i()`` term, named by its variable or its text, is drawn along its levels with its reference marked.
        The default is that term if it is each formula's only ``i()``. Else, and with ``""``, it is every coefficient.
    model_names : sequence of str
        The entries of the legend; by default a dict's keys, the names that ``fit_many`` gave, or the outcomes.
    reference : optional
        The label of an omitted level, which is drawn at zero. An ``i()`` term knows its own.
    alpha : float
        One minus the level of the intervals.
    eform : bool
        Plot exp(coefficient).
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import statsmodels_hdfe as hdfe
    >>> import statsmodels_hdfe.formula.api as smh
    >>> flows = hdfe.datasets.gravity()
    >>> formula = "trade ~ rta + rta_lag4 | exporter:year + importer:year + {} | pair"
    >>> fits = [smh.poisson(formula.format(effect), flows).fit() for effect in ("border", "pair")]
    >>> figure = hdfe.plot_coefficients(fits, model_names=["Two-way", "Three-way"])
    """
    check_fraction("alpha", alpha)
    check_flag("eform", eform)
    items = as_columns(results)
    legend = headers(results, items, model_names, Labels({}))
    frames = [estimates(item, alpha)[["estimate", "conf_low", "conf_high"]] for item in items]
    points = _choose(items, frames, names)
    if reference is not None:
        points = [_with_reference(own, reference) for own in points]

    levels = _levels(points)
    ax = _axes(ax, 1, _LABEL_INCHES * sum(isinstance(level, str) for level in levels))[0]
    position = _lay_out(ax, levels)
    gap = min(np.diff(np.unique(list(position.values()))), default=1.0)
    shifts = gap * min(_SHIFT, _SPREAD / len(items)) * (np.arange(len(items)) - (len(items) - 1) / 2)
    ax.axhline(float(eform), color="0.6", linewidth=0.8)
    bars = []
    for frame, own, shift, marker in zip(frames, points, shifts, itertools.cycle(_MARKERS)):
        values = frame.loc[list(own.levels)].to_numpy().T
        middle, low, high = np.exp(values) if eform else values
        places = [position[level] + shift for level in own.levels.values()]
        bars.append(ax.errorbar(places, middle, [middle - low, high - middle], fmt=marker, capsize=3))
        if own.references:
            places, colour = [position[level] + shift for level in own.references], bars[-1].lines[0].get_color()
            ax.plot(places, [float(eform)] * len(places), marker, color=colour, markerfacecolor="white")
    if len(items) > 1 or len(model_names):
        # matplotlib hides an entry that starts with an underscore.
        ax.legend(bars, [re.sub("^_", " _", _text(name)) for name in legend], frameon=False)
    ax.margins(x=0.5 / len(position))
    if title := ", ".join(dict.fromkeys(own.title for own in points if own.title)):
        ax.set_xlabel(_text(title))
    what = "Marginal effect" if all(map(is_margins, items)) else "Coefficient"
    ax.set_ylabel(f"{f'exp({what.lower()})' if eform else what} and {100 * (1 - alpha):g}% interval")
    return ax.figure


def plot_fixed_effects(
    effects: Mapping[str, pd.Series], names: str | Sequence[str] | None, ax: Axes | Sequence[Axes] | None
) -> Figure:
    """A panel for each effect: its levels if they are few, and else a histogram."""
    names = list(effects) if names is None else [names] if isinstance(names, str) else list(names)
    if not names:
        raise HDFEError("The model absorbs no effects to plot.")
    for name in (name for name in names if name not in effects):
        raise HDFEError(f"The model does not absorb {name!r}.{suggest(name, effects)}")
    axes = _axes(ax, len(names), _PANEL_INCHES * len(names))
    for name, panel in zip(names, axes):
        values = effects[name]
        if len(values) <= _NAMED_LEVELS:
            panel.plot(np.arange(len(values)), values.to_numpy(), "o")
            _ticks(panel, range(len(values)), list(values.index))
            panel.set_ylabel("Effect")
        else:
            panel.hist(values.to_numpy(), bins=int(np.clip(np.sqrt(len(values)), *_BINS)))
            panel.set(xlabel="Effect", ylabel="Levels")
        panel.set_title(f"{_text(name)} ({len(values):,} levels)")
    return axes[0].figure
