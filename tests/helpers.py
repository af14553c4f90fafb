"""Data and plain references that several test files share."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import linalg

import statsmodels_hdfe as hdfe
import statsmodels_hdfe.formula.api as smh

import oracle

FORMULA, DUMMIES = "y ~ x1 + x2 | a + b", "y ~ x1 + x2 + C(a) + C(b)"
X = ["x1", "x2"]
#: For tests whose data drops rows or columns by design.
drops = pytest.mark.filterwarnings(
    "ignore::statsmodels_hdfe.SeparationWarning",
    "ignore::statsmodels_hdfe.OmittedWarning",
    "error::statsmodels_hdfe.UndecidedSeparationWarning",
)


def panel(seed=0, rows=600):
    """Counts with four effects, and columns for every option. No row is separated or alone."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({name: rng.integers(0, size, rows) for name, size in zip("abcd", (20, 12, 6, 4))})
    data["x1"] = rng.standard_normal(rows) + 0.1 * data.b - 0.5
    data["x2"] = rng.uniform(0.5, 3, rows)
    data["dummy"], data["count"] = rng.integers(0, 2, rows), rng.poisson(2, rows)
    data["g"] = rng.choice(["north", "south", "west"], rows)
    data["t"] = rng.integers(1990, 2010, rows)
    data["cl"], data["cl2"] = rng.integers(0, 25, rows), rng.integers(0, 30, rows)
    data["w"], data["f"] = rng.uniform(0.5, 2, rows), rng.integers(1, 4, rows)
    data["off"], data["pop"] = rng.normal(0, 0.2, rows), rng.uniform(0.5, 2, rows)
    eta = 0.3 * data.x1 - 0.2 * data.x2 + 0.2 * data.dummy + rng.normal(0, 0.3, 20)[data.a] + np.sin(data.b) / 3
    data["y"] = rng.poisson(np.exp(1 + eta) * rng.gamma(3, 1 / 3, rows)).astype(float)
    data["binary"] = (rng.logistic(size=rows) < eta + 0.3).astype(float)
    data["share"] = rng.binomial(5, 1 / (1 + np.exp(-eta))) / 5
    data["positive"] = np.exp(eta / 2) * rng.gamma(12, 1 / 12, rows)
    data["real"] = eta + rng.standard_normal(rows)
    return data


def close(actual, expected, rtol=1e-7, atol=0.0):
    np.testing.assert_allclose(np.asarray(actual, float), np.asarray(expected, float), rtol, atol)


def fit(data, formula=FORMULA, cluster=None, **keywords):
    options = {} if cluster is None else {"cov_type": "cluster", "cov_kwds": {"groups": cluster}}
    return smh.poisson(formula, data, **keywords).fit(**options)


def same_fit(actual, expected, rtol=1e-7):
    close(actual.params, expected.params, rtol)
    close(actual.bse, expected.bse, rtol)


def explicit(data, formula=DUMMIES, family=None, fit=None, **columns):
    """statsmodels' own GLM on explicit dummies, converged tightly. Keywords name columns."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        arrays = {key: data[name].to_numpy() for key, name in columns.items()}
        model = smf.glm(formula, data, family=family or sm.families.Poisson(), **arrays)
        # IRLS has no line search, so with a power link it needs a start that keeps the means positive.
        power = getattr(model.family.link, "power", 1) < 0
        start = model.family.link(model.endog.mean()) * np.eye(model.exog.shape[1])[0] if power else None
        return model.fit(start, maxiter=300, tol=1e-13, tol_criterion="params", **(fit or {}))


def parts(frame):
    """The outcome, regressors and effects of a frame in the layout of cases.py."""
    return frame.y, frame.filter(regex="^x"), [column for _, column in frame.filter(regex="^id").items()]


def with_constant(frame):
    y, x, ids = parts(frame)
    return y, x if ids else x.assign(const=1.0), ids


def dense_sandwich(results, meat):
    """The covariance of all coefficients of an explicit fit, given a function from its scores to their variance."""
    bread = np.linalg.inv(-results.model.hessian(results.params.to_numpy(), scale=1.0, observed=False))
    covariance = bread @ meat(results.model.score_obs(results.params.to_numpy(), scale=1.0)) @ bread
    return pd.DataFrame(covariance, results.params.index, results.params.index)


def check_separation(frame):
    """The exact check equals the oracle, and a dense regression confirms its certificate."""
    y, x, ids = with_constant(frame)
    found = hdfe.find_separation(y, x, absorb=ids)
    assert found.decided and (found.separated == oracle.separated(*parts(frame))).all()
    z = found.certificate.to_numpy()
    assert ((z > 0) == found.separated).all() and (z >= 0).all()
    if z.any():
        design = np.column_stack([x / np.abs(x).max().replace(0, 1), oracle.dummies(ids, len(y)).toarray()])
        assert np.abs(z - design @ linalg.lstsq(design, z, 1e-11)[0]).max() < 1e-3 * z[z > 0].min()
        close(found.r2, 1, 1e-9)
    return found


def firms(seed=0, units=30):
    """Firms from 2001 to 2008 with gaps, in shuffled rows whose labels repeat. ``rel`` is -99 for the never treated."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"id": np.repeat(np.arange(units), 8), "year": np.tile(np.arange(2001, 2009), units)})
    start, rows = np.array([2004, 2006, 0])[data.id % 3], len(data)
    data["treat"], data["rel"] = (start > 0).astype(int), np.where(start > 0, data.year - start, -99)
    data["x"], data["z"] = rng.standard_normal(rows), rng.uniform(0.5, 3, rows)
    data["g"], data["flag"] = rng.choice(["north", "south", "west"], rows), rng.random(rows) < 0.4
    eta = 2 + 0.3 * data.x + 0.2 * (data.rel >= 0) + rng.normal(0, 0.3, units)[data.id]
    data["y"], data["y2"] = rng.poisson(np.exp(eta)), rng.poisson(np.exp(eta / 2) * data.z)
    data = data.iloc[rng.permutation(rows)[: int(0.9 * rows)]]
    return data.set_axis(np.arange(len(data)) // 2)
