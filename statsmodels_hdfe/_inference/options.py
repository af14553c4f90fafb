"""``cov_type`` and ``cov_kwds``, checked."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from ..exceptions import HDFEError, check_choice, suggest
from ..settings import check_count, check_flag, check_positive

_ANY = ("use_t", "scaling_factor", "information")
_SANDWICH = (*_ANY, "scores")
_SCALED = (*_SANDWICH, "small_sample", "use_correction")
_GROUPED = (*_SCALED, "groups", "df_correction", "adjust_df")
_LAGS = ("maxlags", "kernel", "weights_func", "time")
_KEYS = {
    "nonrobust": (*_ANY, "small_sample"),
    "robust": _SCALED,
    "HC0": _SANDWICH,
    "HC1": _SCALED,
    "HC2": _SANDWICH,
    "HC3": _SANDWICH,
    "cluster": _GROUPED,
    "dyadic": _GROUPED,
    "HAC": (*_SCALED, *_LAGS),
    "hac-panel": (*_GROUPED, *_LAGS),
    "hac-groupsum": (*_SCALED, *_LAGS, "df_correction", "adjust_df"),
}
_NAMES = {name.lower(): name for name in _KEYS} | {
    "nw-panel": "hac-panel",
    "nw-groupsum": "hac-groupsum",
    "eim": "nonrobust",
}
HAC = ("HAC", "hac-panel", "hac-groupsum")
#: The keywords whose values are columns.
VARIABLES = ("groups", "time")


@dataclass(frozen=True)
class Options:
    """A covariance type and its keywords."""

    kind: str
    small_sample: str
    given: Mapping[str, Any] = field(default_factory=dict)

    def get(self, key: str, default: Any = None) -> Any:
        """A keyword's value; None counts as not given."""
        return default if self.given.get(key) is None else self.given[key]

    def without_variables(self) -> Options:
        """These options once their columns are looked up, so that the caller's arrays are not saved with results."""
        return replace(self, given={key: value for key, value in self.given.items() if key not in VARIABLES})

    @property
    def observed(self) -> bool:
        """Whether the bread is the observed information, which numerical scores imply."""
        return self.get("information") == "observed" or self.get("scores") == "numerical"


def parse_options(cov_type: Any, cov_kwds: Any, default_groups: Any = None, small_sample: str = "ppmlhdfe") -> Options:
    """Check the options. ``default_groups`` are the clusters that a formula names."""
    if not isinstance(cov_kwds, Mapping | None):
        raise HDFEError(f"cov_kwds must be a dict; got {type(cov_kwds).__name__}.")
    given = dict(cov_kwds or {})
    cov_type = ("cluster" if default_groups else "robust") if cov_type is None else cov_type
    kind = _NAMES.get(str(cov_type).lower())
    if kind is None:
        raise HDFEError(f"cov_type must be one of {', '.join(_KEYS)}; got {cov_type!r}.{suggest(cov_type, _KEYS)}")
    for key in given:
        users = [name for name, keys in _KEYS.items() if key in keys]
        if not users:
            raise HDFEError(f"cov_kwds has the unknown key {key!r}.{suggest(key, _KEYS[kind])}")
        if kind not in users:
            raise HDFEError(f"{key!r} would have no effect with cov_type={kind!r}. It is for {', '.join(users)}.")
    if kind in ("cluster", "dyadic") and given.get("groups") is None:
        if not default_groups:
            raise HDFEError(f"cov_type={kind!r} needs cov_kwds={{'groups': ...}}, or clusters after a second '|'.")
        given["groups"] = default_groups
    options = Options(kind, given.get("small_sample") or small_sample, given)
    _check_values(options)
    return options


def _check_values(options: Options) -> None:
    given, kind = options.given, options.kind
    check_choice("small_sample", options.small_sample, ("ppmlhdfe", "fixest", "statsmodels"))
    check_choice("scores", options.get("scores", "analytical"), ("analytical", "numerical"))
    check_choice("information", options.get("information", "observed"), ("expected", "observed"))
    check_positive("scaling_factor", options.get("scaling_factor", 1.0))
    for key in ("use_t", "df_correction", "adjust_df"):
        check_flag(key, options.get(key, True))
    if not (kind in HAC and options.get("use_correction") in ("hac", "cluster")):
        check_flag("use_correction", options.get("use_correction", True))
    if options.get("small_sample") and not options.get("use_correction", kind != "HAC"):
        raise HDFEError("small_sample would have no effect without a correction. Drop it, or pass use_correction=True.")
    if options.get("scores") == "numerical" and options.get("information") == "expected":
        raise HDFEError("Numerical scores go with the observed information. Drop information='expected'.")
    if kind in HAC:
        if options.get("maxlags") is not None or kind != "HAC" or "maxlags" not in given:
            check_count("cov_kwds['maxlags']", given.get("maxlags"), 0)
        if options.get("kernel") is not None and options.get("weights_func") is not None:
            raise HDFEError("kernel and weights_func are one setting. Pass one of them.")
        if options.get("time") is None and (kind == "hac-groupsum" or kind != "HAC" and options.get("groups") is None):
            raise HDFEError(f"cov_type={kind!r} needs 'time' in cov_kwds.")
