"""The reduced system S, stored, against its definition; and fits that store it, against explicit dummies."""

import numpy as np
import pandas as pd
import pytest

import statsmodels_hdfe.formula.api as smh
from statsmodels_hdfe._solver import reduced, system
from statsmodels_hdfe._solver.blocks import Blocks
from statsmodels_hdfe._solver.regressors import Regressors
from statsmodels_hdfe._solver.source import Effect, Source

import oracle
import oracle_inference
from helpers import close, drops


def workers(seed, count=300, firms=60, years=8, moves=0.1):
    """A panel with gaps, in shuffled order, whose workers seldom move, and may move back."""
    rng = np.random.default_rng(seed)
    worker, year = np.indices((count, years)).reshape(2, -1)
    step = rng.integers(-3, 4, (count, years)) * (rng.random((count, years)) < moves)
    step[:, 0] = rng.integers(0, firms, count)
    data = pd.DataFrame({"worker": worker, "firm": step.cumsum(axis=1).ravel() % firms, "year": year})
    data["half"], data["job"] = year // 4, rng.integers(0, 3, len(data))
    data["x"], data["z"], shock, noise = rng.standard_normal((4, len(data))) + rng.normal(0, 0.5, firms)[data.firm]
    data["p"], data["w"] = data.z + shock, rng.lognormal(0, 2, len(data))
    data["real"] = 0.3 * data.x - 0.2 * data.p + 0.2 * shock + 0.3 * noise
    data["y"] = rng.poisson(np.exp(data.real + rng.normal(-1, 1.5, count)[worker]))
    return data.sample(frac=0.9, random_state=seed, ignore_index=True)


def product_with_the_identity(data, absorb, w):
    """S as the solver has it after being told of many passes, and as dummies give it."""
    effects = [Effect(data[name].to_numpy(np.int32), data[name].max() + 1) for name in absorb]
    blocks = Blocks.split(Source(np.zeros(len(data)), Regressors.of([], len(data)), effects))
    weighted = blocks.map(lambda block: block.kernels.weighted(w[block.index]))
    own, size = system.System(blocks, weighted), blocks.layout.size
    own.expect(1000, *weighted.total(lambda kernels: kernels.diagonals()))
    dummies = {name: np.eye(effect.size)[effect.codes] for name, effect in zip(absorb, effects)}
    L = dummies.pop("worker")
    D = np.hstack(list(dummies.values()))
    S = D.T * w @ D - D.T * w @ L @ np.linalg.pinv(L.T * w @ L) @ (L.T * w @ D)
    return np.vstack([own(part) for part in np.split(np.eye(size), [1, 3, 8])]), S


@pytest.mark.parametrize("absorb", ["worker firm", "worker firm year", "year worker firm", "job half firm year worker"])
def test_the_stored_system_is_exact(kernels, stored, absorb):
    data = workers(0)
    w = data.w.to_numpy() * (data.worker % 9 > 0).to_numpy() * (data.index % 11 > 0)
    close(*product_with_the_identity(data, absorb.split(), w), 1e-10, 1e-10)
    assert len(stored) == 1


@pytest.mark.parametrize("why", ["negative weights", "links left out", "many moves", "two large effects"])
def test_it_is_not_stored_otherwise(kernels, stored, monkeypatch, why):
    data = workers(1, moves=1.0 if why == "many moves" else 0.1)
    w, data["town"] = np.ones(len(data)), data.index % 55
    if why == "negative weights":
        w[data.groupby(["worker", "firm"]).y.transform("size").eq(1) & (data.year == 7)] = -0.1
    if why == "links left out":
        monkeypatch.setattr(reduced, "_LINKS_PER_ROW", 0)
        monkeypatch.setattr(reduced, "_CHEAP_LINKS", 5)
    absorb = ["worker", "firm", "town" if why == "two large effects" else "year"]
    close(*product_with_the_identity(data, absorb, w), 1e-10, 1e-10)
    assert not stored


@drops
@pytest.mark.parametrize("seed", range(3))
def test_poisson(kernels, stored, seed):
    data = workers(seed)
    results = smh.poisson("y ~ x + p | worker + firm + year + half", data, var_weights="w").fit(
        cov_type="cluster", cov_kwds={"groups": "firm", "use_correction": False}
    )
    known = oracle.poisson(data.y, data[["x", "p"]], [data.worker, data.firm, data.year], weights=data.w)
    assert stored and list(results.sample) == list(known.keep)
    close(results.params, known.params)
    close(results.cov_params(), known.cov(data.firm), 1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_two_stage_least_squares(kernels, stored, seed):
    data = workers(seed)
    model = smh.ols("real ~ x + [p ~ z] | firm + year + worker", data, var_weights="w")
    results = model.fit(cov_type="cluster", cov_kwds={"groups": "worker", "use_correction": False})
    used = data[results.sample]
    absorb = [used.worker, used.firm, used.year]
    known = oracle_inference.two_stage(used.real, used.x, used[["p"]], used[["z"]], absorb, [used.worker], used.w)
    assert stored
    close(results.params, known.fit.params[::-1])
    close(results.cov_params(), known.cov[::-1, ::-1], 1e-6)
    close(results.fittedvalues, known.fit.mu, 0, 1e-7)
