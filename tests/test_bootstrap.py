"""The wild cluster bootstrap against explicit dummies."""

import pickle

import numpy as np
import pytest
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import statsmodels_hdfe as hdfe
import statsmodels_hdfe.formula.api as smh
from statsmodels_hdfe._inference import bootstrap, leave_out, matrices

import oracle_inference as oracle
from helpers import FORMULA, close
from problems import FAMILIES, SPARSE, both, untidy, with_trends


def check(results, fit, rows, groups, value, weights="rademacher"):
    draws = oracle.wild_draws(rows[groups].nunique(), 1999, weights, 7)
    for variant in "SC":
        boot = results.wild_bootstrap("x1", value, groups, 1999, weights, variant, seed=7)
        pvalue, t, _ = oracle.wild_test(fit, rows[groups], 0, draws, value, variant)
        assert boot.pvalues.x1 == pvalue > 0
    plain = results.get_robustcov_results("cluster", groups=groups, use_correction=False)
    close(boot.tvalues.x1 * results.get_robustcov_results("cluster", groups=groups).bse.x1 / plain.bse.x1, t, 1e-6)


@pytest.mark.parametrize("family", FAMILIES)
def test_pvalues(family):
    results, fit, rows = both(untidy(), family, extras=True)
    check(results, fit, rows, "state", results.params.x1 - results.bse.x1)
    check(results, fit, rows, "cross", results.params.x1 + 2 * results.bse.x1, "webb")


@pytest.mark.parametrize(
    "x, effects", [(["x1"], []), (["x1"], ["a"]), (["x1"], ["cl2", "region"]), (["x1", *SPARSE], ["a", "b", "c"])]
)
def test_layouts_by_iteration(x, effects, kernels, monkeypatch):
    monkeypatch.setattr(leave_out, "_SOLVE_COST", -np.inf)
    monkeypatch.setattr(matrices, "_SOLVE_COST", 0)
    monkeypatch.setattr(bootstrap, "_DRAWN_AT_ONCE", 4001)
    check(*both(untidy(1), x=x, effects=effects), "state", 0.2)


def test_varying_slopes_and_collinear_regressors():
    check(*with_trends(untidy(2)), "cross", 0.2)
    check(*both(untidy(2).eval("near = x1 + 1e-4 * w"), x=["x1", "near", "x2"]), "cross", 0.0)


@pytest.mark.parametrize("family, variant", [("poisson", "S"), ("probit", "C"), ("ols", "C")])
def test_intervals_with_all_signs(family, variant):
    results, fit, rows = both(untidy(3, 200).eval("g = cross % 8"), family, effects=["c", "d"])
    boot = results.wild_bootstrap("x1", groups="g", variant=variant, alpha=0.1)
    assert boot.reps == 256 and "multiples of 1/128" in str(boot.summary())
    close(boot.conf_int().loc["x1"], oracle.wild_interval(fit, rows.g, 0, oracle.wild_draws(8), 0.1, variant), 1e-6)


def test_too_few_clusters_leave_the_interval_open(data):
    with pytest.warns(hdfe.CovarianceWarning, match="only 4 clusters.*webb"):
        boot = smh.ols("real ~ x1 | a", data).fit().wild_bootstrap(groups="d", variant="C")
    assert boot.pvalues.x1 == 2 / 16 and boot.conf_int().loc["x1"].tolist() == [-np.inf, np.inf]


def test_defaults_seeds_and_files(data):
    results = smh.poisson(FORMULA + " | cl", data).fit()
    boot = results.wild_bootstrap(value={"x2": -0.2, "x1": 0.3}, reps=499)
    close(boot.tvalues, (results.params - [0.3, -0.2]) / results.bse)
    again = results.wild_bootstrap(value=[0.3, -0.2], groups=data.cl, reps=499, seed=boot.seed)
    assert boot.pvalues.equals(again.pvalues) and list(boot.pvalues.index) == ["x1", "x2"]
    one = results.get_robustcov_results("cluster", groups="b").wild_bootstrap("x2", reps=199, variant="C", seed=1)
    loaded = pickle.loads(pickle.dumps(one))
    close(loaded.conf_int(), one.conf_int())
    assert str(loaded.summary()) == str(one.summary()) and "Clusters: b." in str(one.summary())


def test_weights_expectiles_and_dispersion(data):
    arguments = {"names": "x1", "value": 0.25, "groups": "cl", "reps": 999, "seed": 0}

    def pvalue(results):
        return results.wild_bootstrap(**arguments).pvalues.x1

    repeated = smh.poisson(FORMULA, data.loc[data.index.repeat(data.f)])
    assert pvalue(smh.poisson(FORMULA, data, freq_weights="f").fit()) == pvalue(repeated.fit())
    assert pvalue(repeated.fit(expectile=0.5)) == pvalue(repeated.fit()) != pvalue(repeated.fit(expectile=0.8))
    free = smh.negativebinomial(FORMULA, data).fit()
    assert pvalue(free) == pvalue(smh.glm(FORMULA, data, family=free.family).fit())


def test_distant_nulls_and_slopes_without_a_test(data):
    assert smh.poisson(FORMULA, data).fit().wild_bootstrap("x1", 6.0, "cl", 99, seed=0).pvalues.x1 < 0.05
    results = smh.poisson("y ~ x1 | a", data).fit(maxiter=8)
    with pytest.warns(ConvergenceWarning, match="held fixed"):
        assert np.isnan(results.wild_bootstrap("x1", 1e4, "cl").pvalues.x1)
    with pytest.warns(hdfe.CovarianceWarning, match="lie in one cluster"):
        boot = smh.poisson("y ~ I(x1 * (a == 0)) | a", data).fit().wild_bootstrap(groups="a")
    assert boot.pvalues.isna().all() and boot.conf_int().isna().all(axis=None)


def test_bad_input(data, monkeypatch):
    results = smh.poisson(FORMULA, data.assign(one=1)).fit()
    monkeypatch.setattr(bootstrap, "MAX_CLUSTERS", 28)
    for keywords, text in [
        ({"groups": None}, "needs groups"),
        ({"groups": "one"}, "'one' has 1 cluster"),
        ({"groups": "a + b"}, "one way"),
        ({"groups": "cl2"}, "limited to 28"),
        ({"names": "x11"}, "Did you mean 'x1'"),
        ({"value": [1, 2, 3]}, "value must be"),
        ({"value": np.nan}, "value must be"),
        ({"reps": 0}, "reps must be"),
        ({"weights": "mammen"}, "weights must be"),
        ({"variant": "U"}, "variant must be"),
        ({"alpha": 5}, "alpha must be"),
        ({"seed": "a"}, "seed must be"),
    ]:
        with pytest.raises(hdfe.HDFEError, match=text):
            results.wild_bootstrap(**{"groups": "a"} | keywords)
    results.remove_data()
    with pytest.raises(hdfe.NotKeptError):
        results.wild_bootstrap(groups="a")
