import pickle

import numpy as np
import pandas as pd
import pytest

import statsmodels_hdfe as hdfe
import statsmodels_hdfe.formula.api as smh
from statsmodels_hdfe import distributed as on_dask
from statsmodels_hdfe.distributed import _load, _remote

import cases
import workloads
from helpers import FORMULA, close, drops, fit, same_fit

dd = pytest.importorskip("dask.dataframe")
distributed = pytest.importorskip("distributed")
pytestmark = [
    drops,
    pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"),
]


@pytest.fixture(scope="module")
def cluster():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, processes=True, silence_logs=50, **options
    ) as running:
        yield running


@pytest.fixture
def client(cluster, monkeypatch):
    monkeypatch.setattr(_load, "_PARTITION_ROWS", 1500)
    with distributed.Client(cluster) as connected:
        assert len(connected.nthreads()) == 2
        yield connected


def scattered(data, pieces=3):
    """The rows in partitions of uneven size, two of them empty."""
    cuts = [0, 0, *np.sort(np.random.default_rng(pieces).integers(0, len(data), pieces - 1)), len(data), len(data)]
    return dd.from_map(lambda a, b: data.iloc[a:b], cuts[:-1], cuts[1:], meta=data.iloc[:0])


def same_results(results, expected):
    same_fit(results, expected)
    assert (results.nobs, results.df_resid, results.clusters) == (expected.nobs, expected.df_resid, expected.clusters)
    assert results.omitted == expected.omitted and results.model._sample.dropped == expected.model._sample.dropped
    close([results.llf, results.llnull, results.deviance], [expected.llf, expected.llnull, expected.deviance])


@pytest.mark.parametrize("name", workloads.DESIGNS)
def test_the_six_designs(client, name):
    work = workloads.make(name, 5000)
    formula, data = f"{work.formula} | {work.cluster}", work.data
    expected = fit(data, formula)
    frame = scattered(data.sample(frac=1, random_state=0), 2 + len(name) % 4)
    results = on_dask.poisson(formula, frame).fit()
    same_results(results, expected)
    close(results.predict().compute()[expected.fittedvalues.index], expected.fittedvalues)


def test_a_stored_system(client, stored):
    work = workloads.make("movers", 6000)
    formula = f"{work.formula} | {work.cluster}"
    results = on_dask.poisson(formula, scattered(work.data)).fit()
    assert stored
    same_results(results, fit(work.data, formula, demeaning=hdfe.Demeaning(method="lsmr", tol=1e-12)))


@pytest.mark.parametrize("kind", ["three_way", "cone"])
def test_separation_is_exact(client, kind):
    data = cases.make(kind, 4)
    formula = f"y ~ {' + '.join(data.filter(regex='^x'))} | {' + '.join(data.filter(regex='^id'))}"
    expected = fit(data, formula)
    assert "separated" in set(expected.dropped)
    same_results(on_dask.poisson(formula, scattered(data)).fit(), expected)


def test_every_feature_from_parquet(client, data, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(_load, "_PARTITION_ROWS", 100)
    data.loc[0, "x1"], data.loc[1, "g"], data.loc[2, "w"], data.loc[3, "b"] = np.nan, None, 0, 77
    data["g"] = pd.Categorical(data.g, ["west", "north", "south"])
    data["a"] = "firm " + data.a.astype(str)
    data.loc[4, "a"] = None
    for k, part in data.groupby(data.c % 3):
        part.astype({"g": "category", "b": "category", "a": "category"}).to_parquet(
            tmp_path / f"{k}.parquet", index=False
        )
    formula = "y ~ x1 + np.log(x2) * g + C(count > 2) | b + a:d"
    keywords = {"offset": "off", "exposure": "pop", "var_weights": "w", "freq_weights": "f"}
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "cl + a:d", "small_sample": "fixest"}}
    expected = smh.poisson(formula, data, **keywords).fit(**options)
    results = on_dask.poisson(formula, dd.read_parquet(tmp_path), **keywords).fit(disp=True, **options)
    assert "Deviance" in capsys.readouterr().out
    for ours in (results, pickle.loads(pickle.dumps(results))):
        same_results(ours, expected)
        assert str(ours.summary()) == str(expected.summary()) and "b FE" in str(hdfe.summary_col(ours))
        close(ours.get_margeff().summary_frame(), expected.get_margeff().summary_frame(), 1e-6)
        for name, values in expected.fixed_effects.items():
            pd.testing.assert_series_equal(ours.fixed_effects[name], values, check_index_type=False, atol=1e-7)
        close(ours.predict(data[expected.sample]), expected.fittedvalues)
    with pytest.raises(hdfe.NotKeptError, match="Dask"):
        results.get_margeff(at="mean")


@pytest.mark.parametrize("few", [32, 0], ids=["tasks", "p2p"])
def test_killing_a_worker_changes_nothing(client, data, monkeypatch, few):
    monkeypatch.setattr(_load, "_FEW_PARTITIONS", few)
    monkeypatch.setattr(_load, "_PARTITION_ROWS", 200)
    model, exchange, calls, victims = (
        on_dask.poisson(FORMULA + " | cl", scattered(data)),
        _remote.Journal.exchange,
        [],
        [],
    )
    expected = model.fit()

    def interrupted(journal, question=None):
        calls.append(question)
        if len(calls) in (15, 60):
            victims.append(next(iter(client.who_has(journal.futures).values()))[0])
            client.restart_workers(victims[-1:])
        return exchange(journal, question)

    monkeypatch.setattr(_remote.Journal, "exchange", interrupted)
    results = model.fit()
    assert len(victims) == 2 and results.params.equals(expected.params) and results.bse.equals(expected.bse)


@pytest.mark.parametrize("formula", ["y ~ x1 + g", "y ~ 1 | a"])
def test_without_a_client_it_starts_and_closes_a_cluster(data, formula):
    same_results(on_dask.poisson(formula, scattered(data)).fit(), fit(data, formula))
    with pytest.raises(ValueError, match="No global client"):
        distributed.get_client()


def test_known_categories_as_effects(client, data, monkeypatch):
    monkeypatch.setattr(_load, "_PARTITION_ROWS", 200)
    data = data.astype({"a": "category", "b": "category"})
    close(on_dask.poisson(FORMULA, dd.from_pandas(data, 3)).fit().predict(data), fit(data).fittedvalues)


def test_bad_values_are_named(client, data):
    with pytest.raises(hdfe.DataError, match="'y' is negative"):
        on_dask.poisson(FORMULA, scattered(data.assign(y=data.y - 1))).fit()
    with pytest.raises(hdfe.DataError, match="'cl' is missing in 3 rows"):
        on_dask.poisson(FORMULA + " | cl", scattered(data.assign(cl=data.cl.where(data.index > 2)))).fit()


@pytest.mark.parametrize(
    ("formula", "keywords", "options", "message"),
    [
        ("y ~ center(x1) | a", {}, {}, r"center\(x1\)"),
        ("y ~ I(x1 - x1.mean()) | a", {}, {}, "learn from the data"),
        ("y ~ I(x1 / np.max(x1)) | a", {}, {}, "learn from the data"),
        ("y ~ x1 | a[t]", {}, {}, r"a\[t\]"),
        (FORMULA, {"offset": np.zeros(600)}, {}, "offset as values"),
        (FORMULA, {"separation": "relu"}, {}, "separation method"),
        (FORMULA, {"demeaning": hdfe.Demeaning("cg")}, {}, "Demeaning"),
        (FORMULA, {}, {"cov_type": "HC3"}, "HC3"),
        (FORMULA, {}, {"expectile": 0.2}, "expectile"),
    ],
)
def test_what_is_unsupported_is_refused_by_name(data, formula, keywords, options, message):
    with pytest.raises(ValueError, match=message + ".*not supported on Dask" if "learn" not in message else message):
        on_dask.poisson(formula, scattered(data), **keywords).fit(**options)
