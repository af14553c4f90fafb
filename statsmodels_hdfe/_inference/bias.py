"""Analytical corrections of the bias that estimating many effects leaves in the slopes.

Each estimated bias is (X̃'WX̃)⁻¹ X̃'q, for a number q on each row.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import linalg

from .._arguments import Values
from .._data.complete import refuse
from .._data.labels import Labels
from .._estimation.least_squares import demeaned_times
from .._estimation.profile import Profile
from .._estimation.record import Correction, Fit, Memo
from .._estimation.solution import Curvature
from .._kernels.vectors import TINY, reciprocal
from .._solver.solution import Solution
from .._solver.source import Effect, orthonormal
from .._typing import Array
from ..exceptions import HDFEError
from .clusters import Way
from .lookup import Lookup, column_name

# An eigenvalue of a country's information is rounding error below the first share of the largest, or below the second
# share of its largest total in a period.
_SINGULAR, _ROUNDING = 1e-12, 1e-14
# A number of successes may miss a whole number by this.
_WHOLE = 1e-6


def _bias(fit: Fit, terms: Array) -> Array:
    solution = fit.solution
    return solution.slope_bread() @ demeaned_times(solution, solution.blocks.distribute(terms))


def corrected_fit(fit: Fit, bias: Array, method: str) -> Fit:
    """The fit at the slopes less their bias, with the effects estimated again."""
    at, estimator = Profile.at(fit.problem, fit.params - bias), fit.estimator
    solution = Solution.at(at.design, estimator.loss, estimator.demeaning, at.eta)
    curvature = Curvature(solution.hessian(), solution.inverse_information())
    return replace(
        fit,
        params=at.params,
        coef=at.coef,
        explained=float(-at.params @ curvature.hessian @ at.params),
        curvature=None if fit.curvature is None else curvature,
        memo=Memo(solution),
        correction=Correction(method, fit.params),
    )


def _combined(first: Array, second: Array) -> Array:
    """Codes from 0 for the combinations of two codes."""
    return pd.factorize(first.astype(np.int64) * (int(second.max()) + 1) + second)[0]


def _determines(fine: Array, coarse: Array) -> bool:
    """Whether each level of ``fine`` lies within one of ``coarse``."""
    table = np.zeros(int(fine.max()) + 1, coarse.dtype)
    table[fine] = coarse
    return bool((table[fine] == coarse).all())


def _same_levels(first: Array, second: Array) -> bool:
    return _determines(first, second) and _determines(second, first)


def _refuse_repeats(codes: Array, what: str, remedy: str) -> None:
    refuse(np.bincount(codes)[codes] > 1, f"{what} is repeated", remedy)


@dataclass(frozen=True)
class Gravity:
    """The codes of a panel of flows on the rows used, its directed pairs, and whether those have effects."""

    exporter: Array
    importer: Array
    time: Array
    pairs: Way
    pair_effects: bool

    @classmethod
    def of(cls, fit: Fit, exporter: Values, importer: Values, time: Values) -> Gravity:
        """Raises unless the fit is the one for which the correction is derived."""
        lookup, source, given = Lookup.of(fit.sample), fit.sample.rows.source, (exporter, importer, time)
        if source.weights is not None or fit.run.expectile is not None:
            raise HDFEError(
                "The gravity correction is derived for unweighted Poisson, without weights or an expectile."
            )
        keywords = ("exporter", "importer", "time")
        labels: list[Labels] = [lookup.labels(value, keyword) for value, keyword in zip(given, keywords)]
        a, b, c = (column_name(value, keyword) for value, keyword in zip(given, keywords))
        i, j, t = (pd.factorize(own.codes)[0] for own in labels)
        pair = _combined(i, j)
        _refuse_repeats(_combined(pair, t), f"The combination of {a!r}, {b!r} and {c!r}", "Keep one flow for each.")
        expected, found = {f"{a}:{c}": _combined(i, t), f"{b}:{c}": _combined(j, t), f"{a}:{b}": pair}, set[str]()
        derived = f"The gravity correction is derived for the effects {a}:{c} + {b}:{c}, with or without {a}:{b}"
        for term, effect in zip(fit.sample.spec.terms, source.effects):
            matches = {name for name, codes in expected.items() if _same_levels(effect.codes, codes)}
            if effect.basis is not None or not matches:
                raise HDFEError(f"{derived}. {str(term)!r} is none of those.")
            found |= matches
        for name in list(expected)[:2]:
            if name not in found:
                raise HDFEError(f"{derived}. The fit lacks {name}.")
        size = int(pair.max()) + 1
        return cls(i, j, t, Way(f"{a}:{b}", size, None, pair, pd.RangeIndex(size)), f"{a}:{b}" in found)

    def _country_terms(self, rows: Array, mean: Array, residual: Array) -> Array:
        """q on the rows of one exporter or importer.

        Each of its pairs has the vectors over periods μ, e = y - μ and θ = μ / Σμ. With H = Σ (diag μ - μθ') and
        Ω = H⁺ (Σ ee') H⁺, the pair's q is μ (Ωθ - diag Ω / 2 - H⁺e).
        """
        pair, time = pd.factorize(np.asarray(self.pairs.codes)[rows])[0], pd.factorize(self.time[rows])[0]
        means, residuals = np.zeros((2, pair.max() + 1, time.max() + 1))
        means[pair, time], residuals[pair, time] = mean[rows], residual[rows]
        shares, totals = means / means.sum(axis=1, keepdims=True), means.sum(axis=0)
        values, vectors = linalg.eigh(np.diag(totals) - means.T @ shares)
        floor = max(_SINGULAR * values.max(), _ROUNDING * totals.max())
        moves = residuals @ (vectors * reciprocal(values, floor) @ vectors.T)
        spread = moves.T @ moves
        return (means * (shares @ spread - np.diag(spread) / 2 - moves))[pair, time]

    def bias(self, fit: Fit) -> Array:
        """The bias from the exporter-time and importer-time effects (Weidner and Zylkin 2021)."""
        mean = fit.loss.mean(fit.eta)
        residual, terms = fit.sample.rows.source.y - mean, np.zeros(len(mean))
        for country in (self.exporter, self.importer):
            groups = np.split(np.argsort(country, kind="stable"), np.cumsum(np.bincount(country))[:-1])
            for rows in groups:
                terms[rows] += len(groups) / max(len(groups) - 1, 1) * self._country_terms(rows, mean, residual)
        return _bias(fit, terms)


def _effect_variance(effect: Effect, weights: Array) -> Array:
    """On each row, the variance of one effect's estimate if all else were known: 1 / Σw for an intercept."""
    inverse = reciprocal(np.bincount(effect.codes, weights, effect.size))[effect.codes]
    if effect.basis is None:
        return inverse
    return inverse * (orthonormal(effect.codes, effect.size, list(effect.basis), weights)[0] ** 2).sum(axis=0)


def _check_binary(fit: Fit) -> None:
    source, terms = fit.sample.rows.source, fit.sample.spec.terms
    if not terms:
        raise HDFEError("The fit absorbs no effects, so there is no bias from them to correct.")
    successes = source.y * (1.0 if source.weights is None else source.weights)
    refuse(
        (source.y > 0) & (source.y < 1) & (np.abs(successes - np.rint(successes)) > _WHOLE),
        f"{fit.sample.spec.outcome!r} is neither 0 nor 1",
        "The correction needs a binomial likelihood: a binary outcome, or a share with its trials as var_weights.",
    )
    for term, effect in zip(terms, source.effects):
        for other, finer in zip(terms, source.effects):
            if finer is not effect and effect.intercept and finer.intercept and _determines(finer.codes, effect.codes):
                raise HDFEError(
                    f"The levels of {other.name!r} lie within those of {term.name!r}, whose intercepts the correction "
                    "would count twice. Fit without them."
                )


def _dynamic_terms(fit: Fit, weights: Array, lags: int, unit: Values, time: Values) -> Array:
    """Minus q from predetermined regressors: w times the earlier scores of the unit, over the unit's Σw."""
    source, lookup = fit.sample.rows.source, Lookup.of(fit.sample)
    if source.freq is not None or any(effect.basis is not None for effect in source.effects):
        raise HDFEError("The correction with lags is not defined with freq_weights or with varying slopes.")
    ways, periods = lookup.ways(unit), lookup.time(time)
    codes, name = np.asarray(ways[0].codes), ways[0].name
    if len(ways) > 1 or not any(_same_levels(codes, effect.codes) for effect in source.effects):
        raise HDFEError(f"unit must be one of the absorbed effects; got {' + '.join(way.name for way in ways)!r}.")
    cells = _combined(codes, pd.factorize(periods)[0])
    _refuse_repeats(cells, f"The combination of {name!r} and {column_name(time, 'time')!r}", "Keep one row for each.")
    order, score = np.lexsort((periods, codes)), fit.solution.blocks.assemble(fit.solution.score)
    sizes, terms = np.bincount(codes)[codes], np.zeros(len(codes))
    if lags >= sizes.max():
        raise HDFEError(f"lags must be less than the {sizes.max()} periods of the longest {name!r}; got {lags}.")
    for lag in range(1, lags + 1):
        same = codes[order[lag:]] == codes[order[:-lag]]
        now, before = order[lag:][same], order[:-lag][same]
        terms[now] += sizes[now] / (sizes[now] - lag) * score[before]
    return terms * weights * reciprocal(np.bincount(codes, weights))[codes]


def binary_bias(fit: Fit, lags: int, unit: Values | None, time: Values | None) -> Array:
    """The bias of a binomial fit (Fernández-Val and Weidner 2016): q is -w p'' / 2p' times the effects' variances."""
    _check_binary(fit)
    source, loss = fit.sample.rows.source, fit.loss
    weights = loss.information(fit.eta, loss.mean(fit.eta)) * (1.0 if source.weights is None else source.weights)
    first, second = loss.mean_derivatives(fit.eta)
    variances = sum(_effect_variance(effect, weights) for effect in source.effects)
    terms = weights * second * reciprocal(first, TINY) * variances / 2
    if lags:
        terms += _dynamic_terms(fit, weights, lags, unit, time)
    return -_bias(fit, terms)
