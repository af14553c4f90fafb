"""Simulated panels with known effects, to try the models on. The same seed gives the same frame."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from ._typing import Array
from .settings import check_count

__all__ = ["gravity", "staggered"]

_COUNTRIES, _TRADE_YEARS = 40, np.arange(1986, 2007, 4)
# What an agreement adds to log trade once it is this many years old.
_PHASING_IN = {"rta": (0, 0.25), "rta_lag4": (4, 0.15), "rta_lag8": (8, 0.10), "rta_lag12": (12, 0.0)}
_TRADE_COSTS = {"cntg": 0.4, "lang": 0.3, "clny": 0.2, "border": -2.5}
_DISTANCE_ELASTICITY = -0.8

_STATES, _UNITS_PER_STATE, _POLICY_YEARS = 50, 6, np.arange(2001, 2013)
# For each cohort, its number of states and what each year under the policy adds to the log mean. Cohort 0 never adopts.
_COHORTS = {2004: (15, 0.10), 2007: (15, 0.06), 2010: (10, 0.03), 0: (10, 0.0)}


def _symmetric(draws: Array) -> Array:
    """One draw for both directions of each pair, and zero for a country with itself."""
    upper = np.triu(draws, 1)
    return upper + upper.T


def gravity(seed: int = 0) -> pd.DataFrame:
    """Simulated trade among 40 countries in every fourth year from 1986 to 2006, with domestic sales and zeros.

    The log of expected trade is an exporter-year effect, plus an importer-year effect, plus::

        -0.8 log(dist) + 0.4 cntg + 0.3 lang + 0.2 clny - 2.5 border + affinity
        + 0.25 rta + 0.15 rta_lag4 + 0.10 rta_lag8 + 0 rta_lag12

    So an agreement raises trade by exp(0.5) - 1 = 65% in the end. A pair's affinity is not in the data, and pairs with
    more of it sign earlier. A model without pair effects therefore overstates what agreements do.

    Parameters
    ----------
    seed : int
        Of the random numbers.

    Returns
    -------
    DataFrame
        9,600 rows. The columns are named as in the data of Yotov et al. (2016).

        ====================================== =================================================================
        ``exporter``, ``importer``, ``year``   The flow
        ``pair``                               The two countries, in either direction
        ``trade``                              Its value
        ``dist``                               Distance in kilometres
        ``cntg``, ``lang``, ``clny``           1 for neighbours, a common language and a colonial tie
        ``border``                             1 for international flows, and 0 for domestic sales
        ``rta``                                1 if an agreement is in force
        ``rta_lag4`` to ``rta_lag12``          1 if it was 4, 8 and 12 years before, also before the first year
        ``rta_cohort``                         The year in which it starts, from 1974 on, and 0 without one
        ====================================== =================================================================

    References
    ----------
    * Yotov, Y. V., R. Piermartini, J.-A. Monteiro and M. Larch (2016). An Advanced Guide to Trade Policy Analysis: The
      Structural Gravity Model. United Nations and World Trade Organization.

    Examples
    --------
    >>> import statsmodels_hdfe as hdfe
    >>> import statsmodels_hdfe.formula.api as smh
    >>> flows = hdfe.datasets.gravity()
    >>> formula = "trade ~ rta + rta_lag4 + rta_lag8 | exporter:year + importer:year + pair | pair"
    >>> smh.poisson(formula, flows).fit().params.round(2).tolist()
    [0.25, 0.15, 0.09]
    """
    check_count("seed", seed, least=0)
    rng, n, years = np.random.default_rng(seed), _COUNTRIES, _TRADE_YEARS
    foreign = ~np.eye(n, dtype=bool)
    places, language = rng.uniform(0, 10_000, (n, 2)), rng.integers(0, 5, n)
    distance = np.round(300 + cdist(places, places))
    ties = {
        "cntg": foreign & (distance < 1_500),
        "lang": foreign & (language == language[:, None]),
        "clny": _symmetric(rng.random((n, n)) < 0.05),
        "border": foreign,
    }
    affinity = _symmetric(rng.normal(0, 0.3, (n, n)))
    # The keenest pairs signed before the sample starts, and about half never do.
    reluctance = _symmetric(rng.normal(0, 0.4, (n, n))) - affinity
    signed = np.maximum(years[-1] + 4 * np.ceil(6 * reluctance), years[0] - 12)
    signed = np.where(foreign & (signed <= years[-1]), signed, np.inf)
    size = rng.normal(0, 0.7, (n, 1)) + rng.normal(0.1, 0.1, (n, len(years))).cumsum(axis=1)
    supply, demand = size + rng.normal(0, 0.1, (2, *size.shape))

    i, j, t = np.indices((n, n, len(years))).reshape(3, -1)
    columns = {name: tie[i, j].astype(np.int64) for name, tie in ties.items()}
    columns |= {name: (years[t] - age >= signed[i, j]).astype(np.int64) for name, (age, _) in _PHASING_IN.items()}
    slopes = _TRADE_COSTS | {name: slope for name, (_, slope) in _PHASING_IN.items()}
    index = 12 + supply[i, t] + demand[j, t] + _DISTANCE_ELASTICITY * np.log(distance[i, j]) + affinity[i, j]
    mean = np.exp(index + sum(slope * columns[name] for name, slope in slopes.items()))
    # A Poisson number of shipments, each worth 2 on average, gives a real outcome with exact zeros.
    trade = rng.gamma(2.0 * rng.poisson(mean / 2))

    names = np.array([f"C{k + 1:02}" for k in range(n)], object)
    flow = {"exporter": names[i], "importer": names[j], "pair": names[np.minimum(i, j)] + "_" + names[np.maximum(i, j)]}
    cohort = np.nan_to_num(signed[i, j], posinf=0).astype(np.int64)
    return pd.DataFrame(
        {**flow, "year": years[t], "trade": trade.round(3), "dist": distance[i, j], **columns, "rta_cohort": cohort}
    )


def staggered(seed: int = 0) -> pd.DataFrame:
    """Simulated counts for 300 units in 50 states from 2001 to 2012, under a policy that states adopt in three waves.

    The log of the expected count is a unit effect, plus a year effect, plus ``0.3 x``, plus the policy's ``effect``.
    That is zero before adoption, and grows in each year from then on:

    ========= ======== ==========================
    Cohort    States   ``effect``
    ========= ======== ==========================
    2004      15       0.10 (year - 2003)
    2007      15       0.06 (year - 2006)
    2010      10       0.03 (year - 2009)
    Never     10       0
    ========= ======== ==========================

    Its mean over the treated rows is 0.346. Trends are parallel in logs, yet a single dummy under unit and year effects
    finds almost nothing, because it compares later adopters with earlier ones whose effect is still growing.
    The counts are overdispersed, and share a shock within a state and year, so cluster by state.

    Parameters
    ----------
    seed : int
        Of the random numbers.

    Returns
    -------
    DataFrame
        3,600 rows.

        ================================ ==============================================================================
        ``unit``, ``state``, ``year``    The row
        ``y``, ``x``                     The count, and a regressor that the policy does not move
        ``cohort``                       The first year under the policy, and 0 for never
        ``treated``                      1 from that year on
        ``since``                        ``year - cohort``. For never it is -1, the usual reference of an event study
        ``effect``                       The true effect on the log of the expected count
        ``baseline``                     The true expected count without the policy. With it, that times exp(effect)
        ================================ ==============================================================================

    Examples
    --------
    >>> import statsmodels_hdfe as hdfe
    >>> import statsmodels_hdfe.formula.api as smh
    >>> panel = hdfe.datasets.staggered()
    >>> single = smh.poisson("y ~ treated + x | unit + year | state", panel).fit()
    >>> print(f"{single.params['treated']:.2f} for a true {panel.effect[panel.treated == 1].mean():.2f}")
    0.04 for a true 0.35
    """
    check_count("seed", seed, least=0)
    rng, units, years = np.random.default_rng(seed), _STATES * _UNITS_PER_STATE, _POLICY_YEARS
    unit, t = np.indices((units, len(years))).reshape(2, -1)
    state, year = unit // _UNITS_PER_STATE, years[t]
    states, growth = np.array(list(_COHORTS.values())).T
    wave = rng.permutation(np.repeat(np.arange(len(_COHORTS)), states.astype(int)))[state]
    cohort = np.array(list(_COHORTS))[wave]
    since = np.where(cohort > 0, year - cohort, -1)
    effect = growth[wave] * np.maximum(since + 1, 0)

    x = rng.normal(size=len(unit)).round(3)
    # Early adopters start from higher counts, which the unit effects absorb.
    level = 2 + 3 * growth[wave] + rng.normal(0, 0.5, units)[unit]
    baseline = np.exp(level + rng.normal(0.02, 0.05, len(years)).cumsum()[t] + 0.3 * x)
    # Both shocks have a mean of 1.
    shock = rng.gamma(400, 1 / 400, (_STATES, len(years)))[state, t] * rng.gamma(50, 1 / 50, len(unit))
    y = rng.poisson(baseline * np.exp(effect) * shock)
    design = {"cohort": cohort, "treated": (since >= 0).astype(np.int64), "since": since}
    truth = {"effect": effect, "baseline": baseline}
    return pd.DataFrame({"unit": unit + 1, "state": state + 1, "year": year, "y": y, "x": x, **design, **truth})
