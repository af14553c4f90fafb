"""Seeded problems for the tests of inference, each fitted by the package and by the oracle."""

import warnings

import numpy as np
import pandas as pd
from statsmodels.genmod import families

import statsmodels_hdfe as hdfe
import statsmodels_hdfe.formula.api as smh

import oracle_inference as oracle
from helpers import panel

FAMILIES = {
    "poisson": ("y", families.Poisson()),
    "ols": ("real", families.Gaussian()),
    "logit": ("binary", families.Binomial()),
    "probit": ("binary", families.Binomial(families.links.Probit())),
    "gamma": ("positive", families.Gamma(families.links.Log())),
    "negbin": ("y", families.NegativeBinomial(alpha=0.4)),
}
SPARSE = [f"d{k}" for k in range(9)]


def untidy(seed=0, rows=400):
    """Unequal clusters, with a missing value, singletons and a separated level. ``a`` is nested in ``state``."""
    data, rng = panel(seed, rows), np.random.default_rng(seed + 100)
    data["state"] = np.array(list("qwertyuiopas"))[np.minimum(data.a, 11)]
    data["cross"] = np.minimum(rng.geometric(0.12, rows), 12)
    data["small"] = data.a * 4 + data.d
    data["region"] = data.state + (data.d > 1).astype(str)
    data[SPARSE] = np.eye(10)[rng.integers(0, 10, rows), :9]
    data.loc[3, "x1"], data.loc[[5, 6], "b"] = np.nan, [50, 51]
    data.loc[10:13, ["b", "y", "binary"]] = 60, 0.0, 0.0
    data["lat"], data["lon"] = rng.uniform(-4, 4, 90).round(2)[data.small], rng.uniform(176, 184, 90)[data.small]
    return data


def both(data, family="poisson", x=("x1", "x2"), effects=("a", "b"), extras=False):
    """Our results, the oracle's fit, and the complete rows that the oracle was given."""
    outcome, chosen = FAMILIES[family]
    formula = f"{outcome} ~ {' + '.join(x)}" + (f" | {' + '.join(effects)}" if effects else "")
    keywords = {"offset": "off", "var_weights": "w"} if extras else {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hdfe.SeparationWarning)
        if family in ("poisson", "ols"):
            results = getattr(smh, family)(formula, data, **keywords).fit()
        else:
            results = smh.glm(formula, data, family=chosen, **keywords).fit()
    rows = data.dropna(subset=list(x))
    arguments = (rows.off, rows.w) if extras else ()
    return results, oracle.glm(rows[outcome], rows[list(x)], [rows[e] for e in effects], chosen, *arguments), rows


def with_trends(data, effects="a[x2] + b", family="poisson"):
    """As ``both``, with a varying slope that the oracle has as regressors after x1."""
    rows, (outcome, chosen) = data.dropna(subset="x1").query("b < 50"), FAMILIES[family]
    sloped = next(term[0] for term in effects.split(" + ") if "[" in term)
    x = np.column_stack([rows.x1, pd.get_dummies(rows[sloped]).to_numpy() * rows[["x2"]].to_numpy()])
    results = smh.glm(f"{outcome} ~ x1 | {effects}", rows, family=chosen).fit()
    return results, oracle.glm(rows[outcome], x, [rows.a, rows.b], chosen), rows


def same_covariance(actual, expected, tol=1e-6):
    """Equal to ``tol`` in units of the standard errors, with NaN in the same places."""
    errors = np.sqrt(np.abs(np.diag(expected)))
    np.testing.assert_array_equal(np.isnan(np.asarray(actual)), np.isnan(expected))
    np.testing.assert_allclose(*(np.asarray(v) / np.outer(errors, errors) for v in (actual, expected)), 0, tol)
