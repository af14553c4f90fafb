"""The covariance types by name, and the one place where ``cov_type`` and ``cov_kwds`` are read."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Literal, TypeAlias

from .._data.terms import Term
from .._typing import Array
from ..exceptions import HDFEError, suggest
from .clusters import Way
from .covariances import cluster, conley, dyadic, hac, jackknife, leverage, nonrobust, pairs, robust
from .options import Keywords, Options, SmallSample
from .request import CovarianceRequest

TYPES: tuple[type[CovarianceRequest], ...] = (
    nonrobust.Nonrobust,
    robust.Robust,
    leverage.Leverage,
    cluster.Cluster,
    dyadic.Dyadic,
    hac.HAC,
    jackknife.Jackknife,
    conley.Conley,
)

#: The names that an editor offers. Other spellings and other cases are read too.
CovType: TypeAlias = (
    Literal[
        "nonrobust",
        "robust",
        "HC0",
        "HC1",
        "HC2",
        "HC3",
        "cluster",
        "dyadic",
        "HAC",
        "hac-panel",
        "hac-groupsum",
        "jackknife",
        "conley",
    ]
    | str
)

# What other tools call the types.
_FOREIGN_TYPES = {
    "^(iid|standard|unadjusted|oim|classical)$": "Write 'nonrobust'.",
    "^(hetero|white)": "Write 'robust'.",
    "^~|crv1|twoway": "For clusters write 'cluster', with cov_kwds={'groups': 'a + b'}.",
    "^(nw|newey.west)$": "Write 'hac-panel', or 'HAC' for one series.",
    "^(dk|driscoll.kraay)$": "Write 'hac-groupsum'.",
}
# What other tools call the keys of ``cov_kwds``.
_FOREIGN_KEYS = {"cluster": "groups", "clusters": "groups", "crv1": "groups", "ssc": "small_sample", "lag": "maxlags"}


def _classes() -> dict[str, type[CovarianceRequest]]:
    return {name: kind for kind in TYPES for name in kind.KEYWORDS}


def _spelled(cov_type: str) -> str:
    """The documented spelling of a type."""
    names = {name.lower(): name for name in _classes()} | {k: v for kind in TYPES for k, v in kind.ALIASES.items()}
    if str(cov_type).lower() not in names:
        known = _classes()
        advice = next((f" {v}" for k, v in _FOREIGN_TYPES.items() if re.search(k, str(cov_type).lower())), None)
        advice = advice or suggest(cov_type, known)
        raise HDFEError(f"cov_type must be one of {', '.join(known)}; got {cov_type!r}.{advice}")
    return names[str(cov_type).lower()]


def _check_keys(name: str, cov_kwds: Keywords) -> None:
    accepted = {other: kind.KEYWORDS[other] for other, kind in _classes().items()}
    for key in cov_kwds:
        users = [other for other, keys in accepted.items() if key in keys]
        if not users:
            advice = _FOREIGN_KEYS.get(str(key).lower())
            hint = f" Write {advice!r}." if advice else suggest(key, accepted[name])
            raise HDFEError(f"cov_kwds has the unknown key {key!r}.{hint}")
        if name not in users:
            raise HDFEError(f"{key!r} would have no effect with cov_type={name!r}. It is for {', '.join(users)}.")


def _read(
    cov_type: str, cov_kwds: Keywords, small_sample: SmallSample, clusters: Sequence[Term] = ()
) -> CovarianceRequest:
    """The request that these keywords make, which may still lack its columns."""
    name = _spelled(cov_type)
    _check_keys(name, cov_kwds)
    kind, given = _classes()[name], {key: value for key, value in cov_kwds.items() if value is not None}
    if clusters and kind.FORMULA_CLUSTERS:
        given.setdefault("groups", list(clusters))
    echo = {key: value for key, value in cov_kwds.items() if key not in kind.COLUMN_KEYWORDS}
    return kind.parse(Options.parse(name, given, small_sample, kind.wants_correction(name, given), echo), given)


def parse_request(
    cov_type: CovType | None,
    cov_kwds: Keywords | None,
    clusters: Sequence[Term] = (),
    small_sample: SmallSample = "ppmlhdfe",
) -> CovarianceRequest:
    """Check a caller's arguments. ``clusters`` are those that a formula names, and ``small_sample`` is the model's."""
    if not isinstance(cov_kwds, Mapping | None):
        raise HDFEError(f"cov_kwds must be a dict; got {type(cov_kwds).__name__}.")
    if cov_type is None:
        cov_type = "cluster" if clusters else "robust"
    request = _read(cov_type, cov_kwds or {}, small_sample, clusters)
    request.check_complete()
    return request


def restore_request(
    cov_type: str, cov_kwds: Keywords, small_sample: SmallSample, ways: tuple[Way, ...], columns: Mapping[str, Array]
) -> CovarianceRequest:
    """A bound request from a saved file, which has its columns apart from its keywords."""
    if cov_type in pairs.Pairs.KEYWORDS:  # No caller can ask for this type by name.
        return pairs.Pairs(Options(cov_type, small_sample), ways)
    return replace(_read(cov_type, cov_kwds, small_sample), ways=ways, columns=columns)
