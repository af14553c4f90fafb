"""The cluster jackknife against explicit dummies."""

import copy
import pickle

import numpy as np
import pytest
from scipy import linalg

import statsmodels_hdfe as hdfe
import statsmodels_hdfe.formula.api as smh
from statsmodels_hdfe._inference import leave_out, variance

import oracle_inference as oracle
from helpers import FORMULA, close
from problems import FAMILIES, SPARSE, both, same_covariance, untidy, with_trends


@pytest.fixture(params=["woodbury", "solves"])
def method(request, monkeypatch):
    monkeypatch.setattr(leave_out, "_SOLVE_COST", np.inf if request.param == "woodbury" else -np.inf)


def jackknife(results, groups, **keywords):
    return results.get_robustcov_results("jackknife", groups=groups, **keywords)


@pytest.mark.parametrize("family", FAMILIES)
def test_one_step_with_nested_and_crossing_effects(family, method):
    results, fit, rows = both(untidy(), family, extras=True)
    for groups, center in (("state", "estimate"), ("cross", "mean")):
        same_covariance(
            jackknife(results, groups, center=center).cov_params(), oracle.jackknife(fit, rows[groups], center)
        )


@pytest.mark.parametrize(
    "x, effects, groups",
    [
        (["x1", "x2"], [], "cross"),
        (["x1", "x2"], ["a"], "state"),
        (["x1"], ["a"], "cross"),
        (["x1", "x2"], ["small", "b", "c"], "a"),
        (["x1", "x2"], ["cl2", "region"], "state"),
        (["x1", *SPARSE], ["a", "b"], "state"),
        (SPARSE, ["a", "b"], "cross"),
    ],
)
def test_layouts(x, effects, groups, method, kernels):
    results, fit, rows = both(untidy(1), x=x, effects=effects)
    same_covariance(jackknife(results, groups).cov_params().loc[x, x], oracle.jackknife(fit, rows[groups]))


def test_many_small_clusters_that_cross_a_large_effect(monkeypatch):
    monkeypatch.setattr(variance, "MAX_LEVELS", 20)
    results, fit, rows = both(untidy(2), effects=["cl2", "b"])
    same_covariance(jackknife(results, "small").cov_params(), oracle.jackknife(fit, rows.small))


@pytest.mark.parametrize("effects", ["a[x2] + b", "a + c[x2] + b"])
def test_varying_slopes(effects, method):
    data = untidy(3).assign(c=lambda frame: frame.b % 3)
    results, fit, rows = with_trends(data, effects)
    for groups in ("state", "cross"):
        close(jackknife(results, groups).cov_params(), oracle.jackknife(fit, rows[groups])[:1, :1], 1e-6)


@pytest.mark.parametrize("family", ["poisson", "ols", "probit"])
def test_refits_check_for_separation(family):
    data = untidy(4, 300)
    data.loc[20:24, ["b", "y", "binary", "cross"]] = np.array(
        [[70] * 5, [2, 0, 0, 0, 0], [1, 0, 0, 0, 0], range(1, 6)]
    ).T
    results, fit, rows = both(data, family, effects=["c", "b"], extras=True)
    same_covariance(jackknife(results, "cross", refit=True).cov_params(), oracle.jackknife(fit, rows.cross, refit=True))


def test_refits_estimate_the_dispersion_and_the_expectile_again(data):
    data["cl"] %= 10
    for fit in (lambda d: smh.negativebinomial(FORMULA, d).fit(), lambda d: smh.poisson(FORMULA, d).fit(expectile=0.7)):
        results = fit(data)
        moves = np.array([fit(data[data.cl != g]).params - results.params for g in range(10)])
        same_covariance(jackknife(results, "cl", refit=True).cov_params(), 0.9 * moves.T @ moves, 1e-5)


@pytest.mark.parametrize("refit", [False, True])
def test_a_slope_that_rests_on_one_cluster_is_nan_and_spares_the_others(refit, method):
    data = untidy(5).eval("only = (state == 'q') * dummy * 1.0").eval("twin = x2 + (state == 'w') * w")
    results, fit, rows = both(data, x=["x1", "only", "x2", "twin"])
    with pytest.warns(hdfe.CovarianceWarning, match="of only, x2, twin is NaN.*cluster q, w of 'state'"):
        ours = jackknife(results, "state", refit=refit)
    same_covariance(ours.cov_params(), oracle.jackknife(fit, rows.state, refit=refit))
    close(ours.t_test("x1 = 0").sd, ours.bse.x1)
    close(ours.wald_test("x1 = 0").pvalue, ours.pvalues.x1)
    assert np.isnan(ours.t_test("x1 = only").sd) and np.isnan(ours.wald_statistic) and "nan" in str(ours.summary())
    assert np.isnan(ours.get_margeff().margeff_se).tolist() == [False, True, True, True]
    with pytest.raises(hdfe.HDFEError, match="NaN"):
        ours.wald_test("only = 0")


@pytest.mark.filterwarnings("ignore:The jackknife's standard error")
@pytest.mark.parametrize("groups, more", [("cross", []), ("state", []), ("state", ["only"])])
def test_margins_and_predictions_move_with_the_effects(groups, more, method):
    data = untidy(6).eval("only = (state == 'q') * dummy * 1.0")
    results, fit, rows = both(data, x=["x1", "x2", *more], effects=["b", "a"])
    ours, labels, root, moves = jackknife(results, groups), rows[groups].to_numpy()[fit.keep], np.sqrt(fit.w), []
    for inside in (labels == label for label in np.unique(labels)):
        A = fit.design[inside] * root[inside, None]
        rest = linalg.pinvh(np.eye(len(A)) - A @ fit.bread @ A.T, atol=1e-9)
        moves.append(fit.bread @ A.T @ rest @ (fit.r / root)[inside])
    covariance = (len(moves) - 1) / len(moves) * np.transpose(moves) @ moves
    gradient = np.outer(fit.coef[:2], fit.mu @ fit.design / len(root)) + fit.mu.mean() * np.eye(len(covariance))[:2]
    close(ours.get_margeff().margeff_se[:2], np.sqrt(np.diag(gradient @ covariance @ gradient.T)), 1e-6)
    if not more:
        expected = fit.mu * np.sqrt(np.diag(fit.design @ covariance @ fit.design.T))
        close(ours.get_prediction(rows[fit.keep].head(4)).se, expected[:4], 1e-6)


@pytest.mark.parametrize("refit", [False, True])
def test_summaries_tables_and_files(data, refit):
    keywords = {"refit": refit, "scaling_factor": 2}
    results = smh.poisson(FORMULA + " | b", data).fit(cov_type="jackknife", cov_kwds=keywords, use_t=True)
    assert results.df_resid_inference == 11 and results.clusters == {"b": 12}
    assert results.to_maketables().stats["se_type"] == "jackknife by: b"
    for ours in (results, pickle.loads(pickle.dumps(results)), copy.deepcopy(results)):
        close(ours.get_margeff(method="eydx").margeff_se, results.bse, 1e-6)
        assert ("Jackknife: refitted" in str(ours.summary())) == refit
    results.remove_data()
    assert len(pickle.dumps(results)) < 8000 and "jackknife" in str(results.summary())


def test_frequency_weights_count_rows_and_no_slopes_are_no_error(data, method):
    weighted = smh.poisson(FORMULA, data, freq_weights="f").fit()
    repeated = smh.poisson(FORMULA, data.loc[data.index.repeat(data.f)]).fit()
    close(jackknife(weighted, "b").bse, jackknife(repeated, "b").bse, 1e-6)
    assert jackknife(smh.poisson("y ~ 1 | a + b", data).fit(), "b").bse.empty


def test_bad_input(data, monkeypatch):
    results = smh.poisson(FORMULA, data.assign(one=1)).fit()
    for keywords, text in [
        ({"groups": "one"}, "'one' has 1 cluster"),
        ({"groups": "a + b"}, "one way of clustering"),
        ({}, "needs cov_kwds"),
        ({"groups": "a", "center": "median"}, "center must be"),
        ({"groups": "a", "refit": "yes"}, "refit must be"),
        ({"groups": "a", "small_sample": "fixest"}, "no effect"),
    ]:
        with pytest.raises(hdfe.HDFEError, match=text):
            results.get_robustcov_results("jackknife", **keywords)
    for kind in ("cluster", "jackknife"):
        with pytest.warns(hdfe.CovarianceWarning, match="only 6 clusters.*'jackknife' with use_t=True.*"):
            results.get_robustcov_results(kind, groups="c")
    jackknife(results, "c", use_t=True)
    monkeypatch.setattr(variance, "MAX_LEVELS", 5)
    monkeypatch.setattr(variance, "MAX_WORK", 5000)
    for refit in (False, True):
        with pytest.raises(hdfe.SizeError, match="rows times clusters"):
            jackknife(results, "cl", refit=refit)
