"""Demeaning, FitControl, and the solver's guarantees."""

import multiprocessing
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import linalg
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import statsmodels_hdfe as hdfe
import statsmodels_hdfe.formula.api as smh
from statsmodels_hdfe import Demeaning, FitControl
from statsmodels_hdfe._solver import blocks, multigrid, system

import oracle
import workloads
from helpers import FORMULA, X, close, drops, fit, panel, same_fit

TRANSFORMS = ("symmetric-kaczmarz", "kaczmarz", "cimmino")
METHODS = [Demeaning(m, t) for m in ("cg", "sd", "aitken", "none") for t in TRANSFORMS if (m, t) != ("cg", "kaczmarz")]
METHODS += [
    Demeaning(),
    Demeaning("lsmr"),
    Demeaning("irons-tuck"),
    Demeaning("irons-tuck", centering="stammann", warmup=0),
]


@pytest.mark.parametrize("demeaning", METHODS, ids=lambda d: f"{d.method}-{d.transform or d.centering}")
def test_every_method_gives_the_oracles_fit(data, demeaning):
    for effects, weights in (("ab", None), ("cab", "w"), ("abcd", "w")):
        expected = oracle.poisson(data.y, data[X], [data[e] for e in effects], weights=data[weights] if weights else 1)
        model = smh.poisson(f"y ~ x1 + x2 | {'+'.join(effects)}", data, var_weights=weights, demeaning=demeaning)
        results = model.fit(cov_type="HC0")
        assert results.converged
        close([results.params, results.bse], [expected.params, np.sqrt(np.diag(expected.cov()))], 1e-6)
    same_fit(fit(data, "y ~ x1 | a[t] + b[x2]", demeaning=demeaning), fit(data, "y ~ x1 | a[t] + b[x2]"), 1e-6)


@pytest.mark.parametrize("demeaning", [Demeaning(), Demeaning("cg")])
def test_demean(kernels, data, demeaning):
    dummies, root = oracle.dummies([data.a, data.b], 600).toarray(), np.sqrt(data[["w"]].to_numpy())
    expected = data[X] - dummies @ linalg.lstsq(dummies * root, data[X] * root, 1e-10)[0]
    found = hdfe.demean(data[X], data[["a", "b"]], data.w, demeaning)
    pd.testing.assert_frame_equal(found.values, expected, atol=1e-7)
    assert found.converged and found.iterations.shape == (2,) and found.iterations.min() > 0
    close(hdfe.demean(data.x1.to_numpy(), data.a), data.x1 - data.x1.groupby(data.a).transform("mean"), atol=1e-12)


def iterations(**settings):
    data = workloads.make("movers", 6000).data
    return int(hdfe.demean(data.x1, data[["worker", "firm", "year"]], demeaning=Demeaning(**settings)).iterations[0])


def test_acceleration_and_tolerance_change_the_iterations():
    count = {method: iterations(method=method, tol=1e-4) for method in ("cg", "sd", "aitken", "none", "irons-tuck")}
    assert count["cg"] < count["sd"] < count["none"] > max(count["aitken"], count["irons-tuck"])
    data = panel()
    rough = [hdfe.demean(data.x1, data[list("abcd")], demeaning=Demeaning("none", t, tol=1e-2)) for t in TRANSFORMS]
    assert len({found.values[0].round(9) for found in rough}) == 3
    loose, tight = (hdfe.demean(data.x1, data[list("ab")], demeaning=Demeaning(tol=tol)) for tol in (1e-3, 1e-10))
    assert loose.iterations < tight.iterations


@pytest.mark.parametrize(
    "setting",
    [{"centering": "stammann"}, {"extra_projections": 2}, {"warmup": 0}, {"project_after": 1}, {"grand_period": 0}],
    ids=str,
)
def test_irons_tuck_settings_change_the_path(setting):
    data = workloads.make("movers", 6000).data

    def iterate(**settings):
        demeaning = Demeaning("irons-tuck", maxiter=25, **settings)
        with pytest.warns(ConvergenceWarning, match="maxiter=25"):
            return hdfe.demean(data.x1, data[["worker", "firm", "year"]], demeaning=demeaning).values

    # Counts of iterations can tie by chance, but the iterates differ by far more than rounding error.
    assert np.abs(iterate(**setting) - iterate()).max() > 1e-6


def test_threads(data, monkeypatch):
    monkeypatch.setattr(blocks, "_BLOCK_ROWS", 40)
    seen, inner = set(), system._schur
    monkeypatch.setattr(system, "_schur", lambda *a: seen.add(threading.get_ident()) or time.sleep(1e-4) or inner(*a))
    single = fit(data, demeaning=Demeaning(threads=1))
    assert len(seen) == 1
    same_fit(fit(data, demeaning=Demeaning(threads=3)), single)
    assert len(seen) > 1


def test_each_control_changes_what_it_claims(data):
    model = smh.poisson("y ~ x1 + x2 | a + b + c", data)
    expected = model.fit()

    def history(*start, tol=1e-8, **control):
        results = model.fit(*start, tol=tol, control=FitControl(**control))
        same_fit(results, expected, 1e-6)
        return results.fit_history

    plain = history()
    assert history(start="ols")["deviance"][0] != plain["deviance"][0]
    changes = -np.diff(history(stop="deviance")["deviance"]) / plain["deviance"][-1]
    assert changes[-1] <= 1e-8 < changes[-2]
    tiny = smh.poisson(FORMULA, data.assign(y=data.y * 1e-12))
    assert tiny.fit(control=FitControl(stop="deviance")).fit_history["iteration"] < tiny.fit().fit_history["iteration"]
    assert history(tol=1e-4)["iteration"] < plain["iteration"]
    assert history(min_ok=3)["iteration"] == plain["iteration"] + 2
    assert history(tighten=False)["inner"][0] > plain["inner"][0]
    assert history(expected)["iteration"] == 1 < history(expected.params)["iteration"]
    assert history(expected.params)["step"][0] < plain["step"][0]
    tight = smh.poisson("y ~ x1 + x2 | a + b + c", data, demeaning=Demeaning(start_tol=1e-8)).fit()
    assert tight.fit_history["inner"][0] > plain["inner"][0]
    far = [4.0, -4.0]
    assert 0.5 ** np.round(np.log2(1 / min(history(far)["length"]))) == min(history(far)["length"]) < 1
    assert min(history(far, step_factor=0.3)["length"]) in (0.3, 0.3 * 0.3)
    with pytest.warns(ConvergenceWarning, match="no step lowered"):
        assert not model.fit(far, control=FitControl(max_halvings=0)).converged
    with pytest.warns(ConvergenceWarning, match="after 1 step"):
        assert not model.fit(maxiter=1).converged


def test_collinearity_controls(data):
    data["near"] = data.x1 + 1e-5 * data.off
    model = smh.poisson("y ~ x1 + near | a + b", data)
    with pytest.warns(hdfe.OmittedWarning, match="near"):
        loose = model.fit(control=FitControl(collinear_tol=1e-4))
    same_fit(loose, fit(data, "y ~ x1 | a + b"))
    with pytest.raises(ValueError, match="near.*drop_collinear"), pytest.warns(hdfe.OmittedWarning):
        model.fit(control=FitControl(collinear_tol=1e-4, drop_collinear=False))
    orthogonal, raw = model.fit(), model.fit(control=FitControl(standardize=False))
    same_fit(raw, orthogonal, 1e-6)
    assert [np.allclose(r.model._design.columns.transform, np.eye(2)) for r in (orthogonal, raw)] == [False, True]


@pytest.mark.parametrize(
    ("setting", "member"),
    [
        ("keep_data", "fittedvalues"),
        ("keep_data", "sample"),
        ("keep_effects", "fixed_effects"),
        ("keep_demeaned", "demeaned"),
        ("keep_hessian", "hessian"),
    ],
)
def test_thin_results(data, setting, member):
    model = smh.poisson(FORMULA + " | cl", data)
    full, thin = model.fit(), model.fit(control=FitControl(**{setting: False}))
    assert len(getattr(full, member)) and str(thin.summary()) == str(full.summary())
    close(thin.wald_test("x1 = x2").statistic, full.wald_test("x1 = x2").statistic)
    with pytest.raises(hdfe.NotKeptError, match=setting):
        getattr(thin, member)
    same_fit(model.fit(), full)


def test_demeaned_and_hessian(data):
    results = fit(data)
    expected = hdfe.demean(data[X], data[["a", "b"]], results.fittedvalues).values
    close(results.demeaned, expected, atol=1e-7)
    close(results.hessian, -expected.T * results.fittedvalues @ expected)


def test_disp_and_traces(data, capsys):
    model = smh.poisson(FORMULA, data)
    model.fit()
    assert not capsys.readouterr().out
    history = model.fit(disp=True).fit_history
    lines = capsys.readouterr().out.splitlines()
    close([float(line.split()[1]) for line in lines[1:]], history["deviance"])
    close(history["deviance"][-1], model.fit().deviance)
    turns = []
    for tol in (1e-8, 0.1):
        model.fit(expectile=0.8, control=FitControl(expectile_trace=True, expectile_tol=tol))
        turns.append(capsys.readouterr().out.count("Reweighting"))
    assert turns[0] > turns[1] > 0
    with pytest.warns(ConvergenceWarning, match="expectile_maxiter"):
        model.fit(expectile=0.8, control=FitControl(expectile_maxiter=1))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Demeaning("cg", "kaczmarz"), "symmetric"),
        (lambda: Demeaning("lsmr", "cimmino"), "no effect"),
        (lambda: Demeaning(warmup=3), "no effect"),
        (lambda: Demeaning(tol=0), "tol"),
        (lambda: FitControl(min_ok=0), "min_ok"),
        (lambda: hdfe.Separation("fe", relu_tol=0.1), "no effect"),
        (lambda: smh.poisson(FORMULA, panel()).fit(control=FitControl(expectile_inner=1)), "no effect"),
        (lambda: smh.poisson(FORMULA, panel()).fit([0, 0], control=FitControl(start="ols")), "no effect"),
        (lambda: smh.poisson(FORMULA, panel()).fit([0, 0, 0]), "start_params"),
        (lambda: smh.poisson(FORMULA, panel()).fit(expectile=1), "expectile"),
    ],
)
def test_invalid_settings(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize("exact", [True, False])
def test_a_long_chain_takes_few_iterations(kernels, monkeypatch, exact):
    if not exact:
        monkeypatch.setattr(multigrid, "factorise", lambda matrix, budget: None)
    worker = np.arange(8000) // 4
    firm = (worker // 2 + np.arange(8000) % 2) % 1000
    effects = np.sin(worker) + np.sin(2 * np.pi * firm / 1000)
    found = hdfe.demean(effects, [worker, firm])
    assert np.abs(found.values).max() < 1e-7 and found.iterations[0] < 100


def _params(seed):
    return fit(panel(seed)).params.to_numpy().tobytes()


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning", "ignore:os.fork.*:RuntimeWarning")
def test_the_same_bits_again_in_threads_and_after_a_fork(kernels):
    expected = [_params(seed) for seed in range(4)]
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(_params, range(4))) == expected
    if "fork" in multiprocessing.get_all_start_methods():
        with multiprocessing.get_context("fork").Pool(2) as pool:
            assert pool.map_async(_params, range(4)).get(120) == expected


@drops
def test_blocks_that_lose_all_their_rows(kernels, data):
    data.loc[data.a < 8, "y"] = 0.0
    results, expected = fit(data, cluster="cl + a"), fit(data[data.a >= 8], cluster="cl + a")
    same_fit(results, expected)
    close(results.get_margeff().summary_frame(), expected.get_margeff().summary_frame())
    close(results.predict(data[data.a >= 8]), expected.fittedvalues)
    close(results.llnull, expected.llnull)
