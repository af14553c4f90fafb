"""Which rows of a panel serve: the complete ones, less the always treated and the periods with no control."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._arguments import Missing
from .._data.complete import MISSING, USED, complete_rows, explain_empty
from .._data.tables import holds_numbers, numeric
from .._data.variables import Variables
from .._estimation.sample import Sample, listed
from .._typing import Array
from ..exceptions import DataError, DataWarning, FormulaError, counted, warn
from ._cells import Cells, Control
from ._timeline import Timeline

ALWAYS_TREATED, NO_CONTROL = "always treated", "no control"


def is_categorical(column: pd.Series) -> bool:
    """Whether a covariate is coded by dummies."""
    return column.dtype.kind in "OUS" and (isinstance(column.dtype, pd.CategoricalDtype) or not holds_numbers(column))


def _complete(variables: Variables, time: Hashable, covariates: Sequence[Hashable], missing: Missing) -> Array:
    """Which rows have weight and lack nothing, with the time and the covariates checked as regressors are."""
    frame, stand_ins = variables.frame, []
    for name in (time, *covariates):
        column = frame.column(name)
        labels = name == time or is_categorical(column)
        stand_ins.append(np.where(column.isna(), np.nan, 0.0) if labels else numeric(column, name))
    spec = replace(variables.spec, names=[*variables.spec.names, time, *covariates])
    wider = replace(variables, spec=spec, x=[*variables.x, *stand_ins])
    complete = complete_rows(wider, missing)[0] == USED
    if not complete.any():
        raise DataError(explain_empty(wider))
    return complete


def differs_within(codes: Array, values: Array) -> Array:
    """For each row, whether its value differs from that of one chosen row of its level."""
    chosen = np.empty(codes.max() + 1)
    chosen[codes] = values
    return chosen[codes] != values


def _check_effects(variables: Variables, timeline: Timeline, rows: Array, starts: Array, times: Array) -> None:
    """Raise unless the effects hold the periods, and units that each stay in one cohort."""
    spec, cohort, time = variables.spec, timeline.cohort, timeline.time
    effects = {k: variables.codes[k][rows] for k, term in enumerate(spec.terms) if term.intercept}
    # An effect such as year or exporter:year has one period in each level. The first of the others holds the units.
    lasting = [k for k, codes in effects.items() if differs_within(codes, times).any()]
    if not 0 < len(lasting) < len(effects):
        raise FormulaError(
            f"Difference-in-differences needs effects for {'the periods' if lasting else 'the units or the cohorts'}. "
            f"Absorb both, as in '{spec.outcome} ~ 1 | unit + {time}' or '{spec.outcome} ~ 1 | {cohort} + {time}'."
        )
    codes, name = effects[lasting[0]], spec.terms[lasting[0]].name
    changing = np.unique(codes[differs_within(codes, starts)])
    if len(changing):
        raise DataError(
            f"{cohort!r} changes within {counted(len(changing), 'level')} of {name!r}: "
            f"{listed(spec.levels[lasting[0]][changing].tolist())}. Give all rows of a unit its first treated period, "
            "also those before it, and name the unit or the cohort first among the effects."
        )


def _left_out(timeline: Timeline, starts: Array, times: Array, horizon: float) -> dict[str, Array]:
    """The rows of units that are treated from the first period on, and of other units from ``horizon`` on."""
    always = starts <= timeline.positions[0]
    return {ALWAYS_TREATED: always, NO_CONTROL: ~always & (times >= horizon)}


def _announce_left_out(timeline: Timeline, out: dict[str, Array], times: Array, cohorts: pd.Series) -> None:
    parts = []
    if out[ALWAYS_TREATED].any():
        early = sorted(cohorts[out[ALWAYS_TREATED]].drop_duplicates().astype(str))
        parts.append(
            f"Dropped {counted(out[ALWAYS_TREATED].sum(), 'row')} of units that are always treated: "
            f"{timeline.cohort!r} is {listed(early)}, and the first period is {timeline.periods.astype(str)[0]}. "
            "If they are never treated, code that as 0."
        )
    if out[NO_CONTROL].any():
        periods = timeline.periods.astype(str)[timeline.positions >= times[out[NO_CONTROL]].min()]
        parts.append(
            f"Dropped {counted(out[NO_CONTROL].sum(), 'row')} of the periods with no control, in which every unit is "
            f"treated: {listed(periods.tolist())}. The last cohort serves only as a control."
        )
    if parts:
        warn(" ".join(parts), DataWarning)


def _review_zero(timeline: Timeline, cohorts: pd.Series) -> None:
    positions = timeline.positions
    if timeline.kind == "numbers" and positions[0] < 0 <= positions[-1] and (cohorts == 0).any():
        warn(
            f"{timeline.cohort!r} is 0 for some units, which means never treated, but 0 lies among the periods too. "
            "If they are first treated then, shift both columns to positive times. If not, code them as missing.",
            DataWarning,
        )


@dataclass(frozen=True, eq=False)
class Adoption:
    """Where each row of the input stands.

    Attributes
    ----------
    timeline
        The periods of the complete rows.
    starts, times : ndarray
        The positions of the first treated period of each row's unit, infinite for never, and of its own period.
    serves : ndarray
        Whether the row goes to the model.
    left_out : dict
        For each reason, the complete rows that do not.
    """

    timeline: Timeline
    starts: Array
    times: Array
    serves: Array
    left_out: dict[str, Array]

    @classmethod
    def of(
        cls,
        variables: Variables,
        missing: Missing,
        cohort: Hashable,
        time: Hashable,
        control: Control,
        covariates: Sequence[Hashable],
    ) -> Adoption:
        """Read the two columns, and raise if they or the formula's effects make no difference-in-differences."""
        frame, complete = variables.frame, _complete(variables, time, covariates, missing)
        timeline = Timeline.of(frame.column(time), complete, time, cohort)
        starts, times = timeline.cohorts_of(frame.column(cohort)), timeline.periods_of(frame.column(time))
        _check_effects(variables, timeline, complete, starts[complete], times[complete])

        horizon = starts[complete].max()
        if control == "never" and np.isfinite(horizon):
            raise DataError(
                f"control='never' needs units that are never treated, and {cohort!r} marks none. Use control='notyet', "
                "or end the sample before the last cohort is treated, by subset=."
            )
        out = {why: mask & complete for why, mask in _left_out(timeline, starts, times, horizon).items()}
        serves = complete & ~out[ALWAYS_TREATED] & ~out[NO_CONTROL]
        if not serves.any():
            raise DataError(
                f"Every unit is always treated: {cohort!r} must hold each unit's first treated period, and is never "
                f"after the first one in {time!r}, {timeline.periods.astype(str)[0]}."
            )
        return cls(timeline, starts, times, serves, out)

    def announce(self, cohorts: pd.Series) -> None:
        """Warn of the rows that were left out, and of a code in the column of cohorts that may be misread."""
        _review_zero(self.timeline, cohorts)
        _announce_left_out(self.timeline, self.left_out, self.times, cohorts)


def reasons_left_out(sample: Sample, cells: Cells) -> dict[str, Array]:
    """Which of the input rows that count as missing are always treated, and which have no control."""
    timeline, frame, unused = cells.timeline, sample.rows.frame, sample.rows.status == MISSING
    starts, times = timeline.cohorts_of(frame.column(timeline.cohort)), timeline.periods_of(frame.column(timeline.time))
    out = _left_out(timeline, starts, times, np.nextafter(cells.times[-1], np.inf))
    return {why: mask & unused for why, mask in out.items()}


def relabelled(sample: Sample, cells: Cells) -> Sample:
    """The sample with the rows that were left out counted under their reasons, and not as missing."""
    out = {why: int(mask.sum()) for why, mask in reasons_left_out(sample, cells).items()}
    dropped = out | sample.dropped | {"missing": sample.dropped["missing"] - sum(out.values())}
    return replace(sample, dropped={why: count for why, count in dropped.items() if count})
