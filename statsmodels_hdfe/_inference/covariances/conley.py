"""Covariances that allow for correlation in space."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias, get_args

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial import KDTree

from ..._arguments import Groups, Values
from ..._data.complete import refuse
from ..._estimation.estimator import Run
from ..._estimation.sample import Counts, Sample
from ..._typing import Array
from ...exceptions import DataError, HDFEError, check_choice, counted
from ...settings import check_count, check_positive
from ..lookup import Lookup, column_name
from ..meat import Meat
from ..options import CORRECTED, Keywords, Options, residual_df
from ..request import CovarianceRequest
from ..scores import Scores

Kernel: TypeAlias = Literal["uniform", "bartlett"]

#: The Earth's mean radius in kilometres.
EARTH_RADIUS = 6371.0
# Neighbours are sought between two patches of at most this many places at a time, which bounds the pairs in memory.
_PATCH = 2000
# A place that lies at the cutoff, to this relative rounding error, is within it.
_AT_CUTOFF = 1e-12
# Periods share one search for neighbours if at least this share of the places is there in the average period.
_BALANCED = 0.25
# Otherwise they are set this far apart along a fourth axis, which exceeds the unit sphere's diameter.
_APART = 3.0
_RANGES = {"lat": ("latitude", -90, 90), "lon": ("longitude", -180, 360)}


def _degrees(lookup: Lookup, value: Values, keyword: str) -> Array:
    degrees, (what, low, high) = lookup.numbers(value, keyword), _RANGES[keyword]
    refuse(
        (degrees < low) | (degrees > high),
        f"The {what} {column_name(value, keyword)!r} is outside {low} to {high}",
        "Give degrees, and check that lat and lon are not swapped.",
    )
    return degrees


def _places(lat: Array, lon: Array) -> tuple[Array, Array]:
    """Each row's place, and the places as points on the unit sphere."""
    (north, lats), (east, lons) = pd.factorize(lat), pd.factorize(lon)
    codes, pairs = pd.factorize(north.astype(np.int64) * len(lons) + east)
    lat, lon = np.radians(lats[pairs // len(lons)]), np.radians(lons[pairs % len(lons)])
    return codes, np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def _patches(points: Array, members: Array) -> Iterator[Array]:
    """Compact sets of points, found by halving along the widest axis."""
    if len(members) <= _PATCH:
        yield members
        return
    own = points[members]
    order = np.argpartition(own[:, np.ptp(own, axis=0).argmax()], len(members) // 2)
    for half in np.split(members[order], [len(members) // 2]):
        yield from _patches(points, half)


def _neighbours(points: Array, chord: float) -> Iterator[tuple[Array, Array, sparse.coo_array]]:
    """For every two patches, in one order only, their points and the distances between them of at most ``chord``."""
    patches = list(_patches(points, np.arange(len(points))))
    trees = [KDTree(points[patch]) for patch in patches]
    lows, highs = np.array([tree.mins for tree in trees]), np.array([tree.maxes for tree in trees])
    for a, tree in enumerate(trees):
        gaps = np.maximum(np.maximum(lows[a:] - highs[a], lows[a] - highs[a:]), 0)
        for b in a + np.flatnonzero(np.linalg.norm(gaps, axis=1) <= chord):
            pairs = tree.sparse_distance_matrix(trees[b], chord, output_type="ndarray")
            yield patches[a], patches[b], sparse.coo_array((pairs["v"], (pairs["i"], pairs["j"])), (tree.n, trees[b].n))


@dataclass(frozen=True, eq=False)
class Conley(CovarianceRequest):
    """The meat is the sum over pairs of rows of k(d / cutoff) s s', for their great-circle distance d (Conley 1999).

    With ``time`` only rows of one period pair in this way, and rows of one unit that are l periods apart pair with the
    weight 1 - l / (maxlags + 1) (Hsiang 2010).
    """

    KEYWORDS = {"conley": (*CORRECTED, "lat", "lon", "cutoff", "kernel", "radius", "time", "groups", "maxlags")}
    COLUMN_KEYWORDS = ("lat", "lon", "time", "groups")
    INDEFINITE_REMEDY = "try kernel='bartlett', or a smaller cutoff"

    lat: Values | None = None
    lon: Values | None = None
    time: Values | None = None
    groups: Groups | None = None
    cutoff: float = np.nan
    kernel: Kernel = "uniform"
    radius: float = EARTH_RADIUS
    maxlags: int = 0

    @classmethod
    def parse(cls, options: Options, given: Keywords) -> CovarianceRequest:
        if "cutoff" not in given:
            raise HDFEError("cov_type='conley' needs 'cutoff', the distance in kilometres at which correlation ends.")
        own = {key: given[key] for key in cls.KEYWORDS["conley"] if key in given and key not in CORRECTED}
        check_positive("cutoff", own["cutoff"])
        check_positive("radius", own.get("radius", EARTH_RADIUS))
        check_choice("kernel", own.get("kernel", "uniform"), get_args(Kernel))
        check_count("maxlags", own.get("maxlags", 0), 0)
        return cls(options, **own)

    def check_complete(self) -> None:
        if self.lat is None or self.lon is None:
            raise HDFEError("cov_type='conley' needs 'lat' and 'lon', the coordinates in degrees.")
        if self.maxlags and (self.time is None or self.groups is None):
            raise HDFEError("maxlags needs 'time', and 'groups' for the units within which lags count.")
        if self.groups is not None and (self.time is None or "maxlags" not in self.options.echo):
            raise HDFEError("groups would have no effect with cov_type='conley' without 'time' and 'maxlags'.")

    def bind(self, sample: Sample, run: Run) -> CovarianceRequest:
        lookup = Lookup.of(sample)
        columns = {"lat": _degrees(lookup, self.lat, "lat"), "lon": _degrees(lookup, self.lon, "lon")}
        if self.time is not None:  # Without lags, periods are only labels.
            columns["time"] = lookup.time(self.time) if self.maxlags else lookup.labels(self.time, "time").codes
        ways = () if self.groups is None else tuple(lookup.ways(self.groups))
        if len(ways) > 1:
            raise HDFEError("conley takes one variable in groups. Write 'a:b' for the combinations of two.")
        return replace(self, ways=ways, columns=columns, lat=None, lon=None, time=None, groups=None)

    def _sums(self, scores: Scores) -> tuple[Array, Array]:
        """Points, and the scores summed at each, points by periods by statistics."""
        place, points = _places(self.columns["lat"], self.columns["lon"])
        if "time" not in self.columns:
            return points, scores.by_cell(place, len(points))[1].T[:, None]
        period, periods = pd.factorize(self.columns["time"])
        size = len(points) * len(periods)
        cells, sums = scores.by_cell(place.astype(np.int64) * len(periods) + period, size)
        if len(cells) < _BALANCED * size:
            return np.column_stack([points[cells // len(periods)], _APART * (cells % len(periods))]), sums.T[:, None]
        table = np.zeros((size, len(sums)))
        table[cells] = sums.T
        return points, table.reshape(len(points), len(periods), len(sums))

    def _in_space(self, scores: Scores) -> Array:
        points, sums = self._sums(scores)
        count, periods, width = sums.shape
        chord = 2 * np.sin(min(self.cutoff / self.radius, np.pi) / 2) * (1 + _AT_CUTOFF)
        matrix, pairs = np.zeros((width, width)), 0
        for left, right, near in _neighbours(points, chord):
            if self.kernel == "uniform":
                near.data = np.ones(near.nnz)
            else:
                near.data = np.maximum(1 - 2 * self.radius * np.arcsin(np.minimum(near.data / 2, 1)) / self.cutoff, 0)
            around = near @ sums[right].reshape(len(right), periods * width)
            part = np.tensordot(sums[left], around.reshape(len(left), periods, width), ([0, 1], [0, 1]))
            matrix += part if left is right else part + part.T
            pairs += near.nnz * (1 if left is right else 2)
        if periods == 1 and pairs == count**2 and (self.kernel == "uniform" or count == 1):
            raise DataError(
                f"All rows lie within cutoff={self.cutoff:g} km of each other, so they form one cluster and the "
                "covariance is zero. Use a smaller cutoff, and check that lat and lon are in degrees."
            )
        return matrix

    def _in_time(self, scores: Scores) -> Array:
        time = self.columns["time"] - self.columns["time"].min()
        lags = min(self.maxlags, int(time.max()))
        # Cells of unit and time are numbered so that no lag reaches from one unit into the next.
        span, unit = int(time.max()) + lags + 1, self.ways[0]
        cells, sums = scores.by_cell(np.asarray(unit.codes, np.int64) * span + time, unit.size * span)
        matrix = np.zeros((len(sums), len(sums)))
        for lag in range(1, lags + 1):
            later = np.minimum(np.searchsorted(cells, cells + lag), len(cells) - 1)
            paired = cells[later] == cells + lag
            matrix += (1 - lag / (self.maxlags + 1)) * (sums[:, paired] @ sums[:, later[paired]].T)
        return matrix + matrix.T

    def meat(self, scores: Scores, counts: Counts) -> Meat:
        matrix, options = self._in_space(scores) + (self._in_time(scores) if self.maxlags else 0.0), self.options
        if options.corrected and options.small_sample != "ppmlhdfe":
            matrix *= (counts.nobs - 1) / residual_df(counts, options.parameters(counts))
        return Meat(matrix)

    def note(self) -> str | None:
        periods = "within periods" if "time" in self.columns else "periods pooled"
        lags = f", {counted(self.maxlags, 'lag')} within units" if self.maxlags else ""
        return f"Conley errors: {self.kernel} kernel, cutoff {self.cutoff:g} km, {periods}{lags}."

    def without_rows(self) -> CovarianceRequest:
        return replace(self, ways=(), columns={name: np.zeros(0) for name in self.columns})
