"""Varying slopes on thin, skewed panels, and the count of redundant levels."""

import numpy as np
import pandas as pd
import pytest

import statsmodels_hdfe.formula.api as smh
from statsmodels_hdfe._sample import exact

import oracle
import sparse_oracle
from helpers import close, drops, explicit


def movers(seed, workers=150, periods=5):
    """Mostly stayers, with many zeros and outcomes over eight orders of magnitude."""
    rng = np.random.default_rng(seed)
    worker, t = np.indices((workers, periods)).reshape(2, -1)
    firm = (
        worker // 6
        + np.cumsum((rng.random((workers, periods)) < 0.08) * rng.integers(1, 9, (workers, periods)), 1).ravel()
    ) % 30
    size = np.exp(3 * rng.standard_normal(workers)[worker] + rng.standard_normal(workers)[worker] * t)
    y = size * rng.gamma(0.5, 2, t.size) * (rng.random(t.size) < rng.uniform(0.4, 1, workers)[worker])
    return pd.DataFrame({"y": y, "x": rng.standard_normal(t.size), "worker": worker, "firm": firm, "t": t, "t2": t**2})


TRENDS = {
    "worker[t]": (["worker"], [("worker", "t")]),
    "worker[t] + firm": (["worker", "firm"], [("worker", "t")]),
    "worker[t] + firm + t": (["worker", "firm", "t"], [("worker", "t")]),
    "worker[t, t2] + firm": (["worker", "firm"], [("worker", "t"), ("worker", "t2")]),
    "worker + firm[t]": (["worker", "firm"], [("firm", "t")]),
}


def clustered_error(expected, data, absorb, slopes):
    """The error of x at the oracle's means, by least squares on the dense design.

    Trends take some means to almost zero. The oracle's own factor of the normal equations is then singular to rounding,
    and its error can be anything.
    """
    used, root = data[expected.keep], np.sqrt(expected.mu)
    effects = [data[a] for a in absorb], [(data[a], data[t]) for a, t in slopes]
    columns = sparse_oracle.design(data[["x"]].to_numpy(), *effects, expected.keep).toarray() * root[:, None]
    left = columns[:, -1] - columns[:, :-1] @ np.linalg.lstsq(columns[:, :-1], columns[:, -1], 1e-12)[0]
    sums = (left / root * (used.y - expected.mu)).groupby(used.worker).sum() / (left @ left)
    return [np.sqrt(sums @ sums * len(sums) / (len(sums) - 1))]


@drops
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("effects", TRENDS)
def test_the_oracle_agrees(kernels, effects, seed):
    data, (absorb, slopes) = movers(seed), TRENDS[effects]
    expected = sparse_oracle.poisson(
        data.y, data[["x"]], [data[a] for a in absorb], [(data[a], data[t]) for a, t in slopes]
    )
    results = smh.poisson(f"y ~ x | {effects} | worker", data).fit()
    assert results.converged and (results.sample == expected.keep).all()
    close([results.params, results.bse], [expected.params, clustered_error(expected, data, absorb, slopes)], 1e-6)


@drops
def test_only_the_rows_that_can_move_are_searched(monkeypatch):
    data, searched, search = movers(0, 600, 8).assign(firm=lambda d: d.firm + d.worker // 20 * 10), [], exact.search
    monkeypatch.setattr(exact, "search", lambda work, span: searched.append(work.blocks.count) or search(work, span))
    found = smh.poisson("y ~ x | worker[t] + firm + t", data, drop_singletons=False).fit().separation.separated
    design = sparse_oracle.design(
        data[["x"]].to_numpy(), [data.worker, data.firm, data.t], [(data.worker, data.t)], np.ones(len(data), bool)
    )
    assert (found == sparse_oracle.separated(data.y.to_numpy(), design)).all()
    assert searched and max(searched) < len(data) / 4


def test_slopes_in_another_family(kernels, data):
    results = smh.logit("share ~ x1 | a[x2] + b[x2]", data).fit(cov_type="HC0")
    expected = explicit(data, "share ~ x1 + C(a) * x2 + C(b) * x2", results.family, {"cov_type": "HC0"})
    close([results.params["x1"], results.bse["x1"]], [expected.params["x1"], expected.bse["x1"]], 1e-6)
    assert results.df_resid == expected.df_resid


def gravity(sizes):
    rng, cells = np.random.default_rng(0), np.indices(sizes).reshape(len(sizes), -1)
    data = pd.DataFrame(dict(zip("ijtk", cells)))
    return data.assign(x=rng.standard_normal(len(data)), y=1 + rng.poisson(5, len(data)))


def rank(data, effects):
    codes = [data.groupby(effect.split(":")).ngroup() for effect in effects.split(" + ")]
    return np.linalg.matrix_rank(np.column_stack([data.x, oracle.dummies(codes, len(data)).toarray()]))


@pytest.mark.parametrize(
    ("sizes", "effects"),
    [
        ((6, 6, 4), "i:t + j:t + i:j"),
        ((6, 6, 4), "i:j + i:t + j:t + t"),
        ((4, 4, 3, 3), "i:t:k + j:t:k + i:j:k"),
        ((4, 4, 3, 3), "i:t:k + j:t:k + i:j:k + i:j:t"),
        ((4, 4, 3, 3), "i:t + j:t + i:j + i:k + j:k + t:k"),
    ],
)
def test_degrees_of_freedom_of_gravity(sizes, effects):
    data = gravity(sizes)
    results = smh.poisson(f"y ~ x | {effects}", data).fit()
    assert results.df_resid == results.model.df_resid == len(data) - rank(data, effects)
    close(results.aic, -2 * results.llf + 2 * rank(data, effects))


@drops
@pytest.mark.parametrize("seed", range(10))
def test_the_count_never_exceeds_the_redundant_levels(seed):
    data, effects = gravity((5, 5, 3, 3)).sample(frac=0.75, random_state=seed), "i:t:k + j:t + i:j + j:k"
    results = smh.poisson(f"y ~ x | {effects}", data).fit()
    assert results.df_resid <= results.nobs - rank(data[results.sample], effects)


def test_presets_keep_their_tools_counts():
    data = gravity((6, 6, 4))
    results, rows = smh.poisson("y ~ x | i:t + j:t + i:j", data).fit(cov_type="HC0"), len(data)
    for preset, parameters in (("fixest", 1 + 24 + 24 + 36 - 2), ("statsmodels", rank(data, "i:t + j:t + i:j"))):
        scaled = results.get_robustcov_results("HC1", small_sample=preset)
        close(scaled.bse**2, results.bse**2 * rows / (rows - parameters))


def test_the_exact_count_with_trends_outlives_the_rows():
    data = gravity((5, 5, 6)).assign(pair=lambda d: np.minimum(d.i, d.j) * 5 + np.maximum(d.i, d.j))
    results = smh.poisson("y ~ x | i:t + j:t + pair[t]", data).fit()
    results.remove_data()
    assert results.df_resid == explicit(data, "y ~ x + C(i):C(t) + C(j):C(t) + C(pair) * t").df_resid
