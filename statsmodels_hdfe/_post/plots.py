"""Plots of coefficients and of estimated effects."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..exceptions import HDFEError, import_extra, suggest

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Up to this many levels are shown one by one, and up to this many numeric positions each get a tick.
_NAMED_LEVELS, _TICKED_POSITIONS = 30, 15
# Tick labels with more characters than this in all would overlap on a panel, and are turned.
_AXIS_CHARACTERS = 45
# A histogram has the square root of the number of levels as its bins, within these bounds.
_BINS = (10, 60)


def _text(label: object) -> str:
    """A label that matplotlib does not read as mathematics."""
    return (":".join(map(str, label)) if isinstance(label, tuple) else str(label)).replace("$", r"\$")


def _axes(ax: Any, count: int) -> list[Axes]:
    if ax is None:
        pyplot = import_extra("matplotlib.pyplot", "plot")
        return list(
            pyplot.subplots(1, count, figsize=(max(6.4, 4 * count), 4), squeeze=False, layout="constrained")[1][0]
        )
    if np.size(ax) != count:
        raise HDFEError(f"ax must hold {count} axes, one for each effect; got {np.size(ax)}.")
    return list(np.ravel(ax))


def _ticks(ax: Axes, places: Sequence[float], labels: Sequence[object]) -> None:
    texts = [_text(label) for label in labels]
    crowded = sum(len(text) + 2 for text in texts) > _AXIS_CHARACTERS
    ax.set_xticks(places, texts, rotation=90 * crowded)


def plot_coefficients(
    table: pd.DataFrame, names: Any, reference: object, eform: bool, alpha: float, ax: Axes | None
) -> Figure:
    """Points and intervals from a frame of estimates and limits by name."""
    if isinstance(names, str):
        chosen = {name: name for name in table.index if names in str(name)}
        # The levels of one categorical term are labelled by level, and placed by it if they are numbers.
        levels = [re.findall(r"\[(?:T\.)?([^\[\]]*)\]", str(name).rpartition(")")[2]) for name in chosen]
        if all(len(found) == 1 for found in levels):
            numbers = pd.to_numeric(pd.Series([found[0] for found in levels], dtype=object), errors="coerce")
            chosen = dict(zip(chosen, [found[0] for found in levels] if numbers.isna().any() else numbers))
    else:
        chosen = (
            dict(names) if isinstance(names, Mapping) else {n: n for n in (table.index if names is None else names)}
        )
    for name in (name for name in chosen or [names] if name not in table.index):
        raise HDFEError(f"No coefficient to plot matches {name!r}.{suggest(name, table.index)}")
    labels = [*chosen.values(), *([] if reference is None else [reference])]
    numeric = all(isinstance(label, int | float | np.number) for label in labels)
    places = np.array(labels if numeric else np.roll(np.arange(len(labels)), -(reference is not None)), float)
    middle, low, high = (np.exp(table.loc[list(chosen)]) if eform else table.loc[list(chosen)]).to_numpy().T
    ax = _axes(ax, 1)[0]
    ax.axhline(float(eform), color="0.6", linewidth=0.8)
    ax.errorbar(places[: len(chosen)], middle, [middle - low, high - middle], fmt="o", capsize=3)
    if reference is not None:
        ax.plot(places[-1], float(eform), "o", color="0.3", markerfacecolor="white")
    if not numeric or len(labels) <= _TICKED_POSITIONS:
        _ticks(ax, list(places), [f"{label:g}" for label in labels] if numeric else labels)
    ax.margins(x=0.5 / len(labels))
    ax.set_ylabel(f"{'exp(coefficient)' if eform else 'Coefficient'} and {100 * (1 - alpha):g}% interval")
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
    axes = _axes(ax, len(names))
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
