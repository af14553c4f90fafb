"""What results with instruments give beyond the slopes: each member is right, or refuses with the reason."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from statsmodels.stats import diagnostic, sandwich_covariance

import statsmodels_hdfe as hdfe
import statsmodels_hdfe.formula.api as smh

from endogenous import clustered, market, stacked
from helpers import close, drops, same_fit

pytestmark = drops
FORMULA = "y ~ x + [p + q ~ z1 + z2 + z3] | a + b | cl"
FAMILIES = pytest.mark.parametrize("make", [smh.ols, smh.poisson])
PLAIN = {"cov_kwds": {"use_correction": False}}


@pytest.fixture(scope="module")
def data():
    return market(3, untidy=True).dropna().query("a not in (18, 19)")


def both(data, make, link, outcome="y"):
    """Our results, and the system of both steps with explicit dummies."""
    results = make(FORMULA.replace("y", outcome, 1), data, var_weights="w").fit(**PLAIN)
    return results, stacked(data, outcome, ["x"], ["p", "q"], ["z1", "z2", "z3"], "ab", link, "w", results.sample)


@pytest.mark.parametrize(("make", "link", "outcome"), [(smh.poisson, "log", "y"), (smh.logit, "logit", "binary")])
def test_margins_average_over_the_residuals_and_count_both_steps(kernels, data, make, link, outcome):
    results, system = both(data, make, link, outcome)
    w = data.w[results.sample].values
    mean = np.exp if link == "log" else lambda eta: 1 / (1 + np.exp(-eta))

    def rate(eta):
        return mean(eta) * (1 if link == "log" else 1 - mean(eta))

    def at_p(design, value):
        return np.column_stack([design[:, 0], np.full(len(design), value), design[:, 2:]])

    for arguments, statistic in [
        ({}, lambda design, b: w @ rate(design @ b) * b[:3] / w.sum()),
        ({"variables": ["x", "p", "q"]}, lambda design, b: w @ rate(design @ b) * b[:3] / w.sum()),
        ({"at": "mean"}, lambda design, b: rate(w @ design @ b / w.sum()) * b[:3]),
        ({"atexog": {"p": 1.5}}, lambda design, b: w @ rate(at_p(design, 1.5) @ b) * b[:3] / w.sum()),
        ({"method": "dyex"}, lambda design, b: (w * rate(design @ b)) @ design[:, :3] * b[:3] / w.sum()),
        ({"sample": "all"}, lambda design, b: w @ rate(design @ b) * b[:3] / data.w.sum()),
    ]:
        margins, (values, moves) = results.get_margeff(**arguments), system.of(statistic)
        assert margins.names == ["x", "p", "q"]
        close(margins.margeff, values, 1e-6)
        close(margins.margeff_cov, clustered(moves, data.cl), 2e-6, 1e-10)
    with pytest.raises(hdfe.HDFEError, match="'resid\\[p\\]' is averaged over"):
        results.get_margeff(atexog={"resid[p]": 0})
    with pytest.raises(hdfe.HDFEError, match="'z1' is not a variable of the regressors"):
        results.get_margeff(variables="z1")


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC3", "cluster"])
@pytest.mark.parametrize(("make", "method"), [(smh.ols, "dydx"), (smh.poisson, "eydx")])
def test_a_margin_that_is_a_slope_has_its_error(data, make, method, cov_type):
    results = make("y ~ C(t) + [p ~ z1 + z2] | a + b | cl", data).fit(cov_type=cov_type)
    close(results.get_margeff(method=method).margeff_se, results.bse[:20], 1e-6)


@pytest.mark.parametrize(("make", "link"), [(smh.ols, None), (smh.poisson, "log")])
def test_predictions_and_effects(kernels, data, make, link):
    results, system = both(data, make, link)
    eta, moves = system.of(lambda design, b: design @ b)
    found = results.get_prediction(which="linear")
    close(found.predicted, eta, 0, 1e-7)
    close(found.var_pred, np.diag(clustered(moves, data.cl)), 1e-6)
    value, moves = system.of(lambda design, b: np.mean(np.exp(design @ b) if link else design @ b))
    average = results.get_prediction(average=True)
    close([*average.predicted, *average.var_pred], [*value, *clustered(moves, data.cl)[0]], 1e-6)
    used, effects = data[results.sample], results.fixed_effects
    total = effects["a"][used.a].values + effects["b"][used.b].values
    close(results.fixed_effects_sum, total, 0, 1e-7)
    close(results.model.exog @ results.params + total, eta, 0, 1e-7)


def test_two_stage_predictions_of_new_rows_need_no_instruments(data):
    results, system = both(data, smh.ols, None)
    new = data.head(5).assign(p=2.0)[["x", "p", "q", "a", "b"]]
    values, moves = system.of(lambda design, b: design[:5] @ b + (2 - design[:5, 1]) * b[1])
    close(results.predict(new), values, 0, 1e-7)
    close(results.get_prediction(new).var_pred, np.diag(clustered(moves, data.cl)), 1e-6)


def test_two_stage_predictions_under_the_model(data):
    results = smh.ols("y ~ x + [p ~ z1 + z2] | a", data).fit(cov_type="nonrobust")
    design = np.column_stack([data.x, data.p, pd.get_dummies(data.a, dtype=float)])
    fitted = np.column_stack([data.x, results.first_stage["p"].fittedvalues, design[:, 2:]])
    covariance = results.scale * np.linalg.inv(fitted.T @ fitted)
    close(results.get_prediction().var_pred, np.einsum("ni,ij,nj->n", design, covariance, design), 1e-6)


def test_a_control_function_predicts_new_rows_at_given_residuals(data):
    results = smh.poisson("y ~ x + [p ~ z1 + z2] | a + b", data).fit()
    used = data[results.sample]
    with pytest.raises(hdfe.DataError, match=r"needs the column 'resid\[p\]'"):
        results.predict(used)
    used = used.assign(**{"resid[p]": results.first_stage["p"].resid})
    close(results.predict(used), results.fittedvalues)
    close(results.predict(used.eval("p = p + 1")), results.fittedvalues * np.exp(results.params["p"]))
    close(results.predict(results.model.exog, transform=False, absorb=used[["a", "b"]]), results.fittedvalues)
    with pytest.raises(hdfe.HDFEError, match="standard errors only for the sample's rows"):
        results.get_prediction(used)


def test_measures_of_fit_use_the_structural_residuals(data):
    results = smh.ols(FORMULA, data, var_weights="w").fit()
    squares, within = data.w @ results.resid**2, smh.ols("y ~ 1 | a + b", data, var_weights="w").fit()
    close([results.ssr, results.scale], [squares, squares / (within.df_resid - 3)])
    close([results.rsquared_within, results.rsquared], [1 - squares / within.ssr, 1 - squares / within.null_deviance])
    for name in ("llf", "llnull", "aic", "bic", "prsquared", "hessian"):
        with pytest.raises(hdfe.NotKeptError, match="maximises no likelihood"):
            getattr(results, name)
    for method in (results.model.loglike, results.model.score, results.model.hessian):
        with pytest.raises(hdfe.NotKeptError, match="maximises no likelihood"):
            method(results.params)


@FAMILIES
def test_summaries_and_tables(data, make):
    results = make(FORMULA, data).fit()
    strength = f"{results.diagnostics.statistic['kleibergen_paap_f']:#.5g}"
    for text in (str(results.summary()), results.summary().as_html(), str(results.summary2())):
        assert "Instrumented: p, q." in text and "Excluded instruments: z1, z2, z3." in text and strength in text
        assert ("Hansen J" in text) == (make is smh.ols) and "Exogeneity" in text and "First-stage F: q" in text
    assert "Cragg-Donald F" in str(results.get_robustcov_results("nonrobust").summary())
    assert list(results.diagnostics.columns) == ["statistic", "df", "pvalue"]
    close(results.tidy().std_error, results.bse)
    close(results.nlcom(lambda b: 2 * b["p"]).std_error, 2 * results.bse["p"])
    assert list(results.wald_test_terms().table.index) == list(results.params.index)
    assert f"{results.bse['p']:.3f}"[:4] in str(hdfe.summary_col([results, results.first_stage["p"]]))
    assert results.first_stage["q"].model.formula == "q ~ x + z1 + z2 + z3 | a + b | cl"


@FAMILIES
@pytest.mark.parametrize(
    "action",
    [
        lambda results: results.get_robustcov_results("jackknife"),
        lambda results: results.wild_bootstrap(),
        lambda results: results.bias_corrected(),
        lambda results: results.reset(),
        lambda results: results.numerical_scores(),
        lambda results: results.get_robustcov_results(scores="numerical"),
        lambda results: results.model.fit(control=hdfe.FitControl(collinear_tol=1e-3)),
        lambda results: setattr(results.model, "demeaning", hdfe.Demeaning(tol=1e-4)),
    ],
)
def test_what_would_hold_the_first_stages_fixed_is_refused(data, make, action):
    with pytest.raises(hdfe.HDFEError, match="with instruments"):
        action(make(FORMULA, data).fit())


def test_more_refusals(data):
    with pytest.raises(hdfe.HDFEError, match="An expectile is not available with instruments"):
        smh.poisson(FORMULA, data).fit(expectile=0.8)
    with pytest.raises(hdfe.HDFEError, match="does not iterate"):
        smh.ols(FORMULA, data).fit(start_params=[0, 0, 0])
    results = smh.poisson("y ~ x + [p ~ z1]", data).fit()
    for function in (diagnostic.linear_reset, lambda own: sandwich_covariance.cov_cluster(own, data.cl.values)):
        with pytest.raises(NotImplementedError, match="endogenous|first stages"):
            function(results)


def answers(results, data):
    """What stays after the rows have gone."""
    stage, new = results.first_stage["q"], data.query("0 < a < 18").assign(**{"resid[p]": 0.1, "resid[q]": 0.2})
    numbers = results.params, results.bse, results.diagnostics, results.predict(new), results.fixed_effects["b"]
    return np.concatenate(
        [np.ravel(own) for own in (*numbers, stage.params, stage.bse, stage.rsquared, stage.predict(new))]
    )


@FAMILIES
@pytest.mark.parametrize("clone", [lambda own: pickle.loads(pickle.dumps(own)), copy.deepcopy])
def test_saving(data, make, clone):
    results = make(FORMULA, data, var_weights="w", offset="off").fit()
    loaded, again = clone(results), clone(results.model).fit()
    for other in (loaded, again):
        close(answers(other, data), answers(results, data), 1e-6, 1e-8)
        assert str(other.summary()) == str(results.summary())
    close(loaded.get_margeff().margeff_cov, results.get_margeff().margeff_cov, 1e-6)
    robust = [own.get_robustcov_results("HC3") for own in (loaded, results)]
    close(*(answers(own, data) for own in robust), 1e-6, 1e-8)
    same_fit(clone(results.first_stage["q"]).get_robustcov_results("HC3"), robust[1].first_stage["q"], 1e-6)
    close(results.first_stage["q"].model.fit().params, results.first_stage["q"].params, 1e-6)


@FAMILIES
def test_results_without_rows(data, make):
    results = make(FORMULA, data).fit()
    expected, text, size = answers(results, data), str(results.summary()), len(pickle.dumps(results))
    lean = make(FORMULA, data).fit(control=hdfe.FitControl(keep_data=False))
    results.remove_data()
    for other in (results, lean, pickle.loads(pickle.dumps(results))):
        close(answers(other, data), expected, 1e-9)
        assert str(other.summary()) == text and len(pickle.dumps(other)) < size / 5
        with pytest.raises(hdfe.NotKeptError):
            other.first_stage["p"].get_robustcov_results("HC1")
    freed = make(FORMULA, data).fit(control=hdfe.FitControl(keep_demeaned=False))
    close(answers(freed, data), expected, 1e-6, 1e-8)
    same_fit(freed.get_robustcov_results(), results, 1e-6)


@FAMILIES
@pytest.mark.parametrize("method", ["lsmr", "cg"])
def test_other_ways_of_demeaning(data, make, method):
    same_fit(make(FORMULA, data, demeaning=hdfe.Demeaning(method=method)).fit(), make(FORMULA, data).fit(), 1e-6)
