"""What people type at the prompt: other tools' keywords, an object's bare name, and assignments to a model."""

import csv
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import statsmodels_hdfe as hdfe
import statsmodels_hdfe.formula.api as smh

from helpers import FORMULA, X, close, drops, fit

FOREIGN = {
    "cluster": "groups",
    "Clusters": "groups",
    "vcov": "cov_type",
    "vce": "cov_type",
    "weights": "var_weights",
    "pweight": "var_weights",
    "fweight": "freq_weights",
    "ssc": "small_sample",
    "fixef": "absorb",
    "fixef.rm": "drop_singletons",
}


class Squares(hdfe.GroupLikelihoodModel):
    def loglike_group(self, params, endog, exog):
        return -0.5 * ((endog - exog @ params) ** 2).sum()


@pytest.mark.parametrize("keyword", FOREIGN)
def test_foreign_keywords_get_our_spelling(data, keyword):
    functions = [getattr(smh, name) for name in smh.__all__ if name != "fit_many"]
    classes = [hdfe.PoissonHDFE, hdfe.GLMHDFE, hdfe.OLSHDFE, hdfe.NegativeBinomialHDFE]
    calls = [lambda f=f, **k: f("binary ~ x1 | a", data, **k) for f in functions]
    calls += [lambda c=c, **k: c(data.y, data[X], absorb=data.a, **k) for c in classes]
    calls += [lambda **k: Squares(data.y, data[X], data.a, **k)]
    for call in [*calls, *(call().fit for call in calls), lambda **k: smh.fit_many("y ~ x1 | a", data, **k)]:
        with pytest.raises(hdfe.KeywordError, match=rf"'{keyword}'\. .*{FOREIGN[keyword]}.*\. |{keyword}.*loglike"):
            call(**{keyword: "cl"})


def test_foreign_keywords_on_dask(data):
    frame = pytest.importorskip("dask.dataframe").from_pandas(data, npartitions=2)
    from statsmodels_hdfe.distributed import poisson

    model = poisson(FORMULA, frame)
    for keyword, ours in FOREIGN.items():
        for call in (model.fit, lambda **k: poisson(FORMULA, frame, **k)):
            with pytest.raises(hdfe.KeywordError, match=rf"{ours}.* The keywords"):
                call(**{keyword: "cl"})
    assert FORMULA in repr(model)
    with pytest.raises(AttributeError):
        model.formula = "y ~ x1 | a"


def test_keywords_in_the_wrong_place(data):
    results = fit(data)
    for call, message in (
        (lambda: smh.poisson(FORMULA, data, cov_type="HC1"), r"argument of fit\(\)"),
        (lambda: results.model.fit(offset="off"), "argument of the model"),
        (lambda: results.get_robustcov_results("cluster", cluster="cl"), "Write 'groups'"),
        (lambda: results.summary(cluster="cl"), "get_robustcov_results"),
        (lambda: results.predict(newdata=data), "first argument"),
        (lambda: results.predict(type="link"), "which="),
    ):
        with pytest.raises(hdfe.HDFEError, match=message):
            call()


@drops
def test_objects_show_what_they_hold(data):
    data["y"] = (data.y + 1) * (data.a > 0)
    results, grouped = fit(data), Squares.from_formula("y ~ x1", data, groups="a").fit()
    lean = smh.poisson(FORMULA, data).fit(control=hdfe.FitControl(keep_data=False))
    for item, content in (
        (results, f"{results.params['x1']:.4f}"),
        (lean, "y ~ x1, x2 | a + b"),
        (fit(data, "y ~ 1 | a"), "y ~ 1 | a"),
        (results.model, f"{results.nobs} rows"),
        (results.get_margeff(), f"{results.get_margeff().margeff[0]:.4f}"),
        (results.get_margeff(at="all"), "x1, x2"),
        (results.separation, f"{(data.a == 0).sum()} of 600 rows"),
        (results.get_prediction(), f"{results.fittedvalues.iloc[0]:.4f}"),
        (results.to_maketables(), "of y"),
        (hdfe.demean(data[X], data.a), "x1"),
        (grouped, f"{grouped.params['x1']:.4f}"),
        (grouped.model, "20 groups"),
    ):
        for shown in map(repr, (item, pickle.loads(pickle.dumps(item)))):
            assert content in shown and " at 0x" not in shown and shown.count("\n") < 30


@pytest.mark.parametrize("name", ["endog", "exog", "offset", "exposure", "freq_weights", "var_weights", "iweights"])
def test_the_data_of_a_model_cannot_be_replaced(data, name):
    model = smh.poisson(FORMULA, data, offset="off", exposure="pop", freq_weights="f", var_weights="w")
    for own in (model, pickle.loads(pickle.dumps(model))):
        with pytest.raises(hdfe.HDFEError, match=f"model.{name} cannot be replaced"):
            setattr(own, name, getattr(own, name)[::-1])
        with pytest.raises(ValueError, match="read-only"):
            getattr(own, name)[0] = 1


def test_nor_can_its_family(data):
    model = smh.glm(FORMULA, data)
    with pytest.raises(hdfe.HDFEError, match="Build a new model"):
        model.family = sm.families.Poisson()
    model.note = "mine"
    assert pickle.loads(pickle.dumps(model)).note == "mine"


def test_a_group_likelihood_sees_a_new_outcome(data):
    model = Squares(data.y, data[X], data.a)
    first = model.fit().params
    model.endog = 2 * model.endog
    close(model.fit().params, 2 * first, 1e-6)


def test_terms_of_a_group_likelihood(data):
    results, expected = Squares.from_formula("y ~ x1 + g", data, groups="a").fit(), smf.ols("y ~ x1 + g", data).fit()
    for ours in (results, pickle.loads(pickle.dumps(results))):
        table = ours.wald_test_terms().table
        assert table.df_constraint.to_dict() == {"Intercept": 1, "g": 2, "x1": 1}
        close(table.statistic["g"], results.wald_test(np.eye(4)[1:3], scalar=True).statistic)
        close(ours.t_test_pairwise("g").result_frame.coef, expected.t_test_pairwise("g").result_frame.coef, 1e-5)


def test_csv_keeps_its_cells():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.arange(2400) // 2, "x": rng.normal(size=2400), "y": 1 + rng.poisson(3, 2400)})
    summary = fit(data, "y ~ np.maximum(x, 0) | id | id").summary()
    rows = list(csv.reader(summary.as_csv().splitlines()))
    assert rows[-3:] == [["id", "1,200", "0", "1,200"], [], ["Clusters: id (1,200)."]]
    header, row = csv.reader(summary.tables[1].as_csv().splitlines())
    assert len(row) == len(header) and row[0] == "np.maximum(x, 0)"


def test_an_effect_with_a_plus_is_one_row_in_maketables(data):
    maketables = pytest.importorskip("maketables")
    results = fit(data.assign(**{"age 65+ share": data.a}), "y ~ x1 | Q('age 65+ share') + b")
    rows = [label for part, label in maketables.ETable([results.to_maketables()]).df.index if part == "fe"]
    assert sorted(rows) == ["age 65 plus share", "b"]


def test_more_lags_than_periods(data):
    results = fit(data)

    def errors(time="t", **keywords):
        return results.get_robustcov_results("hac-panel", groups="cl", time=time, use_correction=False, **keywords).bse

    clustered = results.get_robustcov_results("cluster", groups="cl", use_correction=False).bse
    close(errors(maxlags=10**12), clustered)
    close(errors(maxlags=10**9, kernel="uniform", time=data.t * 86_400), clustered)
    close(errors(maxlags=50), errors(maxlags=50, kernel=lambda lags: 1 - np.arange(lags + 1) / (lags + 1)))
    with pytest.raises(hdfe.SizeError, match="maxlags"):
        errors(maxlags=10**9, kernel=lambda lags: np.ones(lags + 1))


def test_other_tools_covariance_types(data):
    model = smh.poisson(FORMULA, data)
    for given, ours in (("iid", "nonrobust"), ("hetero", "robust"), ({"CRV1": "a"}, "cluster"), ("~a", "cluster")):
        with pytest.raises(hdfe.HDFEError, match=f"rite '{ours}'"):
            model.fit(cov_type=given)
    with pytest.raises(hdfe.HDFEError, match="by keyword"):
        model.fit("cluster")
