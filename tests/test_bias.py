"""The bias corrections against explicit dummies, alpaca and bife."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest

import statsmodels_hdfe as hdfe
import statsmodels_hdfe.formula.api as smh
from statsmodels_hdfe._inference import leave_out

import oracle_inference as oracle
from helpers import close, drops
from problems import SPARSE, both, same_covariance, untidy

SIDES = {"exporter": "i", "importer": "j", "time": "t"}


def flows(seed=0, countries=9, periods=4):
    """An unbalanced panel in no order, with zeros, a pair that never trades and a missing value."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(np.indices((countries, countries, periods)).reshape(3, -1).T, columns=list("ijt"))
    data = data.query("i != j").sample(frac=0.9, random_state=seed, ignore_index=True)
    data[["x1", "x2", "off"]] = rng.normal(size=(len(data), 3))
    data[SPARSE] = np.eye(10)[rng.integers(0, 10, len(data)), :9]
    eta = 1 + 0.4 * data.x1 + data.off + rng.normal(size=(countries, countries))[data.i, data.j]
    data["y"] = rng.poisson(np.exp(eta) * rng.gamma(2, 0.5, len(data))) * ((data.i != 0) | (data.j != 1))
    data.loc[0, "x1"] = np.nan
    return data


@drops
@pytest.mark.parametrize("solves", [False, True])
@pytest.mark.parametrize("x, pairs", [(["x1", "x2"], True), (["x1", *SPARSE], True), (["x1", "x2"], False)])
def test_gravity(x, pairs, solves, monkeypatch):
    monkeypatch.setattr(leave_out, "_SOLVE_COST", -np.inf if solves else np.inf)
    data = flows()
    results = smh.poisson(f"y ~ {' + '.join(x)} | t:i + j:t" + " + i:j" * pairs, data, offset="off").fit()
    before, rows = results.params.copy(), data[results.sample]
    ours = results.bias_corrected(**SIDES)
    bias, covariance = oracle.gravity_correction(rows.y, results.mu, rows[x], rows.i, rows.j, rows.t, pairs)
    close(results.params - ours.params, bias, 1e-6)
    same_covariance(ours.cov_params(), covariance)
    assert results.params.equals(before) and results.cov_type == "robust"
    assert ours.clusters == {"i:j": rows.groupby(["i", "j"]).ngroups}
    assert ("slopes are corrected" in str(ours.summary())) == pairs and "leverage" in str(ours.summary())


@drops
def test_corrected_gravity_reaches_margins_predictions_tables_and_files():
    data = flows(1)
    results = smh.poisson("y ~ x1 + x2 | i:t + j:t + i:j", data).fit()
    corrected, rows = results.bias_corrected(**SIDES), data[results.sample]
    for ours in (corrected, pickle.loads(pickle.dumps(corrected))):
        margins = ours.get_margeff(method="eydx")
        close(margins.margeff, corrected.params)
        close(margins.margeff_se, corrected.bse, 1e-6)
        close(ours.predict(rows), results.model.predict(corrected.params), 1e-6)
        assert "Bias corrected" in str(hdfe.summary_col([results, ours]))
        with pytest.raises(hdfe.HDFEError, match="corrected already"):
            ours.bias_corrected(**SIDES)
    corrected.remove_data()
    assert "Weidner and Zylkin" in str(pickle.loads(pickle.dumps(corrected)).summary())


@drops
def test_gravity_refuses_what_it_is_not_derived_for():
    data = flows().assign(w=2.0, both=lambda d: np.minimum(d.i, d.j) * 10 + np.maximum(d.i, d.j))
    three = "y ~ x1 | i:t + j:t + i:j"
    for model, keywords, text in [
        (smh.poisson(three, data, var_weights="w"), SIDES, "unweighted"),
        (smh.poisson("y ~ x1 | i:t + j:t + both", data), SIDES, "'both' is none of those"),
        (smh.poisson(three + "[t]", data), SIDES, "none of those"),
        (smh.poisson("y ~ x1 | i:t + i:j", data), SIDES, "lacks j:t"),
        (smh.poisson(three, pd.concat([data, data[1:9]])), SIDES, "'i', 'j' and 't' is repeated"),
        (smh.poisson(three, data), {}, "needs exporter"),
        (smh.poisson(three, data), SIDES | {"lags": 1}, "no effect"),
        (smh.ols(three, data), SIDES, "not this family"),
    ]:
        with pytest.raises(hdfe.HDFEError, match=text):
            model.fit().bias_corrected(**keywords)


@pytest.mark.parametrize("family", ["logit", "probit"])
@pytest.mark.parametrize("x, effects, lags", [(["x1", "x2"], ["a"], 0), (["x1", *SPARSE], ["a", "b", "c"], 2)])
def test_binary(family, x, effects, lags):
    results, fit, rows = both(untidy().assign(t=np.random.default_rng(0).permutation(400)), family, x, effects, True)
    keywords = {"lags": lags, "unit": "a", "time": "t"} if lags else {}
    expected = oracle.binary_correction(fit, lags, rows.a, rows.t)
    corrected = results.get_robustcov_results("cluster", groups="cl", use_correction=False).bias_corrected(**keywords)
    same_covariance(corrected.cov_params(), expected.cov(rows.cl))
    for ours in (corrected, pickle.loads(pickle.dumps(corrected))):
        close(ours.params, expected.params, 1e-6)
        close(ours.mu, expected.mu, 1e-6)
        same_covariance(ours.get_robustcov_results("nonrobust").cov_params(), expected.bread[: len(x), : len(x)])
        same_covariance(ours.get_robustcov_results("HC0").cov_params(), expected.cov())
        close(
            ours.get_margeff().margeff,
            expected.params * np.average(fit.family.link.inverse_deriv(expected.eta), weights=fit.weights),
            1e-6,
        )
    close(results.params, fit.params, 1e-6)


def test_one_effect_with_slopes_has_the_bias_of_its_leverages():
    rows = untidy(1, 1000).dropna()
    results = smh.probit("binary ~ x1 | c[x2]", rows).fit()
    dummies = pd.get_dummies(rows.c).to_numpy(float)
    fit = oracle.glm(
        rows.binary, np.column_stack([rows.x1, dummies * rows[["x2"]].to_numpy()]), [rows.c], results.family
    )
    D = fit.design[:, 1:]
    variances = np.einsum("ij,ji->i", D, np.linalg.solve(D.T * fit.w @ D, D.T))
    close(
        results.bias_corrected().params - results.params,
        fit.bread[0] @ fit.design.T @ (-fit.eta * fit.w * variances / 2),
        1e-6,
    )


@drops
@pytest.mark.parametrize("name", ["two_way", "two_way_dynamic", "one_way", "one_way_dynamic"])
def test_alpaca_and_bife(shared, name):
    known = json.loads((shared / "published" / "reference.json").read_text())[f"probit_{name}"]
    data = pd.read_csv(shared / "published" / known["data"]).sort_values(["ID", "TIME"])
    data["LLFP"] = data.groupby("ID").LFP.shift()
    x = " + ".join(known["params"]).replace("log", "np.log").replace("AGE^2", "I(AGE**2)")
    results = smh.probit(f"LFP ~ {x} | ID" + " + TIME" * ("two" in name), data).fit(cov_type="nonrobust")
    ours = results.bias_corrected(**({"lags": 1, "unit": "ID", "time": "TIME"} if known["lags"] else {}))
    assert ours.nobs == known["nobs"]
    close(ours.params, list(known["params"].values()), 0, 3e-5)
    close(ours.bse, list(known["bse"].values()), 0, 3e-5)


def test_binary_refuses_what_it_is_not_derived_for(data):
    results, dynamic = smh.logit("binary ~ x1 | a", data).fit(), {"lags": 1, "unit": "a", "time": "t"}
    for fit, keywords, text in [
        (results, {"lags": 1}, "needs unit and time"),
        (results, {"unit": "a"}, "no effect without lags"),
        (results, {"lags": -1}, "lags must be"),
        (results, SIDES, "for Poisson"),
        (results, dynamic, "'a' and 't' is repeated"),
        (results, dynamic | {"unit": "b"}, "absorbed effects"),
        (results, dynamic | {"lags": 99, "time": np.arange(600)}, "less than"),
        (smh.logit("binary ~ x1", data).fit(), {}, "no effects"),
        (smh.logit("share ~ x1 | a", data).fit(), {}, "'share' is neither 0 nor 1"),
        (smh.logit("binary ~ x1 | c:d + d", data).fit(), {}, "twice"),
        (results.get_robustcov_results("jackknife", groups="b", refit=True), {}, "refit=False"),
    ]:
        with pytest.raises(hdfe.HDFEError, match=text):
            fit.bias_corrected(**keywords)
    with pytest.raises(hdfe.HDFEError, match="uncorrected"):
        results.bias_corrected().wild_bootstrap(groups="a")
    assert np.isfinite(results.get_robustcov_results("jackknife", groups="b").bias_corrected().bse).all()
