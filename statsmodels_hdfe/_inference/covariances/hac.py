"""Covariances that allow for correlation over time."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from ..._arguments import Groups, Values
from ..._data.complete import MISSING
from ..._estimation.estimator import Run
from ..._estimation.sample import Counts, Sample
from ..._typing import Array
from ...exceptions import DataError, HDFEError, SizeError, check_choice
from ...settings import check_count
from ..clusters import Way
from ..lookup import Lookup
from ..meat import Meat, require_clusters
from ..options import CORRECTED, DEGREES, GROUPED, Keywords, Options, residual_df
from ..request import CovarianceRequest
from ..scores import Scores

#: A kernel's name, a function from the number of lags to their weights, or those weights.
Kernel: TypeAlias = str | Callable[[int], Array] | Array

_LAGS = ("maxlags", "kernel", "weights_func", "time")
_KERNEL_KEYS = ("kernel", "weights_func")
# statsmodels' kernels, as functions of some lags and the last one, so that only the lags in the data need a weight.
_KERNELS: dict[str, Callable[[Array, int], Array]] = {
    "bartlett": lambda lags, last: 1 - lags / (last + 1),
    "uniform": lambda lags, last: np.ones(len(lags)),
}
# The most weights that are built, 128 MB.
_MOST_LAGS = 2**24
# With up to this many distinct times, listing their differences is cheap, and spares the lags that no pair has.
_FEW_TIMES = 2000


def _places_in_unit(used: Lookup, complete: Lookup, groups: Groups) -> Array:
    """Each row's place among its unit's complete rows, so that dropped rows still count as periods."""
    try:
        units = complete.ways(groups)[0].codes
    except DataError:  # A dropped row has no unit.
        complete, units = used, used.ways(groups)[0].codes
    return pd.Series(units).groupby(units).cumcount().to_numpy()[used.mask[complete.mask]]


def _units_from_time(used: Lookup, complete: Lookup, time: Values) -> Way:
    """As in statsmodels, a unit ends where time steps back. Dropped rows must not hide such a step."""
    try:
        periods = complete.time(time)
    except DataError:  # A dropped row has no time.
        complete, periods = used, used.time(time)
    units = np.cumsum(np.r_[False, np.diff(periods) <= 0])[used.mask[complete.mask]]
    return Way("units", int(units.max()) + 1, codes=units)


def _lags_between(time: Array, last: int) -> Iterable[int]:
    """The lags from 1 to ``last``, or if those are many, only the ones at which two rows lie."""
    if last <= _FEW_TIMES or len(times := np.unique(time)) > _FEW_TIMES:
        return range(1, last + 1)
    lags = np.unique(times[:, None] - times)
    return lags[(lags > 0) & (lags <= last)].tolist()


@dataclass(frozen=True, eq=False)
class HAC(CovarianceRequest):
    """The meat is w_0 C_0 + the sum over lags l of w_l (C_l + C_l'), where C_l sums s_t s_{t+l}' (Newey and West 1987).

    s_t is the summed score of a period: within each unit for "hac-panel", and else of all rows, which for a panel is
    the estimator of Driscoll and Kraay (1998). Lags go by the value of time, so gaps count.
    """

    KEYWORDS = {
        "HAC": (*CORRECTED, *_LAGS),
        "hac-panel": (*GROUPED, *_LAGS),
        "hac-groupsum": (*CORRECTED, *_LAGS, *DEGREES),
    }
    ALIASES = {"nw-panel": "hac-panel", "nw-groupsum": "hac-groupsum"}
    COLUMN_KEYWORDS = ("groups", "time")

    groups: Groups | None = None
    time: Values | None = None
    maxlags: int | None = None
    kernel: Kernel = "bartlett"
    #: The small-sample factor: N / (N - K), or that of clusters.
    correction: Literal["hac", "cluster"] = "hac"

    @classmethod
    def wants_correction(cls, name: str, given: Keywords) -> bool:
        if "use_correction" not in given:
            return name != "HAC"
        return given["use_correction"] in ("hac", "cluster") or super().wants_correction(name, given)

    @classmethod
    def parse(cls, options: Options, given: Keywords) -> CovarianceRequest:
        # As in statsmodels, "HAC" alone chooses the lags, and only if it is given maxlags=None.
        if "maxlags" in given or options.name != "HAC" or "maxlags" not in options.echo:
            check_count("cov_kwds['maxlags']", given.get("maxlags"), 0)
        if all(key in given for key in _KERNEL_KEYS):
            raise HDFEError("kernel and weights_func are one setting. Pass one of them.")
        named = given.get("use_correction")
        by_cluster = named == "cluster" or named != "hac" and options.name == "hac-groupsum"
        return cls(
            options,
            groups=given.get("groups"),
            time=given.get("time"),
            maxlags=given.get("maxlags"),
            kernel=given.get("kernel", given.get("weights_func", "bartlett")),
            correction="cluster" if by_cluster else "hac",
        )

    def check_complete(self) -> None:
        if self.options.name != "HAC" and self.time is None and self.groups is None:
            raise HDFEError(f"cov_type={self.options.name!r} needs 'time' in cov_kwds.")

    def bind(self, sample: Sample, run: Run) -> CovarianceRequest:
        rows, name = sample.rows, self.options.name
        if rows.source.freq is not None:
            raise HDFEError(f"cov_type={name!r} has no meaning with freq_weights. Use cov_type='cluster'.")
        used, complete = Lookup.of(sample), Lookup(rows.frame, sample.spec, rows.status != MISSING)
        ways = [] if self.groups is None else used.ways(self.groups)
        if len(ways) > 1:
            raise HDFEError("hac-panel takes one variable in groups. Write 'a:b' for the combinations of two.")
        if self.time is not None:
            time = used.time(self.time)
            if name == "hac-panel" and not ways:
                ways = [_units_from_time(used, complete, self.time)]
        elif self.groups is not None:
            time = _places_in_unit(used, complete, self.groups)
        else:
            time = np.flatnonzero(used.mask[complete.mask])
        weights = self._weights(time)
        kernel = self.kernel if isinstance(self.kernel, str) else weights
        return replace(self, ways=tuple(ways), columns={"time": time}, groups=None, time=None, kernel=kernel)

    def _weights(self, time: Array) -> Array:
        """The weight of each lag from 0. The default number of lags is statsmodels': 4 (rows / 100)^(2/9)."""
        lags, kernel = int(4 * (len(time) / 100) ** (2 / 9)) if self.maxlags is None else self.maxlags, self.kernel
        named = not (callable(kernel) or isinstance(kernel, np.ndarray))
        needed = min(lags, int(np.ptp(time))) if named else lags
        if needed > _MOST_LAGS:
            raise SizeError(
                f"maxlags={lags:,} needs more than {_MOST_LAGS:,} weights. Lower it, and count time in periods."
            )
        if named:
            check_choice("kernel", kernel, _KERNELS)
            return _KERNELS[str(kernel)](np.arange(needed + 1.0), lags)
        weights = np.asarray(kernel(lags) if callable(kernel) else kernel, float)
        if weights.shape != (lags + 1,):
            raise HDFEError(f"The kernel must return {lags + 1} weights, for lags 0 to {lags}; got {weights.shape}.")
        return weights

    def _factor(self, counts: Counts, groups: int) -> float:
        if not self.options.corrected:
            return 1.0
        residual = residual_df(counts, counts.fixest if self.options.small_sample == "fixest" else counts.rank)
        if self.correction == "hac":
            return counts.nobs / residual
        return groups / (groups - 1) * (counts.nobs - 1) / residual

    def meat(self, scores: Scores, counts: Counts) -> Meat:
        time = self.columns["time"] - self.columns["time"].min()
        weights = self._weights(time)
        unit = np.asarray(self.ways[0].codes, np.int64) if self.ways else np.zeros(len(time), np.int64)
        # Cells of unit and time are numbered so that no lag reaches from one unit into the next.
        span = int(time.max()) + len(weights)
        cells, sums = scores.by_cell(unit * span + time, (int(unit.max()) + 1) * span)
        matrix = weights[0] * sums @ sums.T
        for lag in _lags_between(time, min(len(weights) - 1, int(time.max()))):
            later = np.minimum(np.searchsorted(cells, cells + lag), len(cells) - 1)
            paired = cells[later] == cells + lag
            product = sums[:, paired] @ sums[:, later[paired]].T
            matrix += weights[lag] * (product + product.T)
        clusters = {}
        if self.options.name != "HAC":
            clusters = {self.ways[0].name: len(np.unique(unit))} if self.ways else {"time": len(cells)}
            clusters = scores.clusters or clusters
            require_clusters(clusters)
        return Meat(matrix * self._factor(counts, min(clusters.values(), default=len(cells))), clusters)

    def plain_keywords(self) -> dict[str, object]:
        # A kernel may be a lambda, so its weights are saved in its place.
        return {key: self.kernel if callable(value) else value for key, value in self.options.echo.items()}
