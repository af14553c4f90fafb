"""The Poisson fit against the oracle, explicit dummies and the reference values."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from statsmodels.genmod.generalized_linear_model import GLMResults

import statsmodels_hdfe as hdfe
import statsmodels_hdfe.formula.api as smh

import cases
import oracle
import workloads
from helpers import DUMMIES, FORMULA, X, close, drops, explicit, fit, same_fit, with_constant


@drops
@pytest.mark.filterwarnings("ignore::statsmodels_hdfe.CovarianceWarning")
@pytest.mark.parametrize("kind", cases.KINDS)
@pytest.mark.parametrize("seed", range(3))
def test_hard_cases_equal_the_oracle(kernels, kind, seed):
    y, x, ids = with_constant(cases.make(kind, seed))
    expected, groups = oracle.poisson(y, x.drop(columns="const", errors="ignore"), ids), np.arange(len(y)) % 17
    results = hdfe.PoissonHDFE(y, x if ids else x[["const", *x.columns[:-1]]], absorb=ids).fit()
    names, rows = x.columns[: len(expected.identified)][expected.identified], expected.keep.sum()
    assert results.converged and (results.sample == expected.keep).all()
    assert [name for name in results.params.index if name != "const"] == list(names)
    close(results.params[names], expected.params[expected.identified], atol=1e-12)
    close(results.fittedvalues, expected.mu)
    close(results.bse[names], np.sqrt(np.diag(expected.cov()) * rows / (rows - 1)))
    count = len(set(groups[expected.keep]))
    clustered = results.get_robustcov_results("cluster", groups=groups)
    close(clustered.bse[names], np.sqrt(np.diag(expected.cov(groups)) * count / (count - 1)))


@drops
@pytest.mark.parametrize("name", workloads.DESIGNS)
def test_small_workloads_equal_the_oracle(kernels, name):
    work = workloads.make(name, 5000 if name == "sparse" else 2500)
    data = work.data
    expected = oracle.poisson(data.y, data[work.regressors], [data[effect] for effect in work.absorb])
    results = smh.poisson(work.formula, data).fit(cov_type="HC0")
    assert (results.sample == expected.keep).all()
    close(results.params, expected.params[expected.identified])
    close(results.bse, np.sqrt(np.diag(expected.cov())))


THREE_WAY = "trade ~ fta | isoexp:year + isoimp:year + isoexp:isoimp"
REFERENCE = {
    "poisson_three_way": (smh.poisson, THREE_WAY, {}),
    "poisson_two_way": (smh.poisson, "trade ~ fta + ln_distw + contig + comlang_off | isoexp^year + isoimp#year", {}),
    "poisson_pair_trends": (smh.poisson, THREE_WAY + "[year]", {}),
    "poisson_offset_weights": (
        smh.poisson,
        "trade ~ fta + contig | C(isoexp):C(year) + isoimp:year",
        {"offset": "closeness", "var_weights": "weight"},
    ),
    "linear": (smh.ols, THREE_WAY.replace("trade", "np.log(trade)"), {}),
    "logit": (smh.logit, "big ~ fta + contig | isoexp + year", {}),
    "probit": (smh.probit, "big ~ fta + contig | isoexp + year", {}),
    "gamma": (
        smh.glm,
        "trade ~ fta + ln_distw | isoexp + isoimp + year",
        {"family": sm.families.Gamma(sm.families.links.Log())},
    ),
    "negative_binomial": (smh.negativebinomial, "millions ~ fta + ln_distw | isoexp + isoimp + year", {}),
}


@pytest.mark.filterwarnings("ignore:'year' has only 5 clusters")
@pytest.mark.parametrize("key", REFERENCE)
def test_reference_values(trade, reference, key):
    (function, formula, keywords), expected = REFERENCE[key], reference[key]
    results = function(formula, trade[trade.trade > 0] if key in ("linear", "gamma") else trade, **keywords).fit()
    assert results.converged and results.nobs == expected["nobs"]
    close(results.params[list(expected["params"])], list(expected["params"].values()), 1e-6)
    members = {"llf": "llf", "deviance": "deviance", "theta": "theta", "r2": "rsquared", "r2_within": "rsquared_within"}
    for name in set(members) & set(expected):
        close(getattr(results, members[name]), expected[name], 1e-6)
    for label, errors in expected.get("bse", {}).items():
        kind, _, groups = label.split(",")[0].partition(" ")
        options = {"groups": groups} if groups else {}
        options |= {"small_sample": "fixest"} if "fixest" in label else {}
        close(results.get_robustcov_results(kind, **options).bse[list(errors)], list(errors.values()), 1e-6)


@pytest.mark.parametrize(
    "columns", [{}, {"offset": "off", "exposure": "pop"}, {"freq_weights": "f"}, {"var_weights": "w", "offset": "off"}]
)
def test_statistics_equal_explicit_dummies(kernels, data, columns):
    results, expected = smh.poisson(FORMULA, data, **columns).fit(cov_type="nonrobust"), explicit(data, **columns)
    close(results.params, expected.params[X])
    close(results.cov_params(), expected.cov_params().loc[X, X])
    close(results.conf_int(), expected.conf_int().loc[X])
    for name in [
        "llf",
        "llnull",
        "deviance",
        "null_deviance",
        "pearson_chi2",
        "aic",
        "bic_llf",
        "bic_deviance",
        "df_model",
        "df_resid",
    ]:
        close(getattr(results, name), getattr(expected, name))
    for name in [
        "fittedvalues",
        "mu",
        "null",
        "resid_response",
        "resid_pearson",
        "resid_deviance",
        "resid_working",
        "resid_anscombe",
    ]:
        close(getattr(results, name), getattr(expected, name), atol=1e-8)
    close(results.bic, expected.bic_llf)
    close(results.prsquared, 1 - expected.llf / expected.llnull)


def test_is_a_statsmodels_model(data):
    results = fit(data)
    assert isinstance(results.model, sm.GLM) and isinstance(results._results, GLMResults)
    assert isinstance(results._results, hdfe.PoissonHDFEResults)
    assert results.cov_type == "robust" and results.model.endog_names == "y"


def test_every_way_to_name_the_effects(data):
    expected, pair = fit(data, "y ~ x1 + x2 | a + c:d"), data.c * 10 + data.d
    for absorb in ([data.a, pair], pd.DataFrame({"a": data.a, "p": pair}), np.column_stack([data.a, pair])):
        same_fit(hdfe.PoissonHDFE(data.y, data[X], absorb=absorb).fit(), expected)
    for absorb in ("a + c:d", ["a", "c^d"], ["a", pair], 'Q("a") + C(d)#C(c)'):
        same_fit(fit(data, "y ~ x1 + x2", absorb=absorb), expected)
    same_fit(fit(data, "y ~ x1 + x2 | a", absorb="c:d"), expected)
    plain = hdfe.PoissonHDFE(data.y.to_numpy(), data[X].to_numpy(), absorb=[data.a.tolist(), pair.to_numpy()]).fit()
    same_fit(plain, expected)
    assert type(plain.params) is type(plain.sample) is type(plain.fittedvalues) is np.ndarray
    assert plain.model.exog_names == ["x1", "x2"]


@pytest.mark.parametrize("effects", ["", "a", "a + b + c + d"])
def test_any_number_of_effects(kernels, data, effects):
    results = smh.poisson("y ~ x1 + g" + (f" | {effects}" if effects else ""), data).fit(cov_type="HC0")
    dummies = "".join(f" + C({name})" for name in effects.split(" + ") if name)
    expected = explicit(data, "y ~ x1 + g" + dummies, fit={"cov_type": "HC0"})
    assert ("Intercept" in results.params) == (not effects) and results.df_resid == expected.df_resid
    close(results.params, expected.params[results.params.index])
    close(results.bse, expected.bse[results.params.index])


def test_absorbed_degrees_of_freedom_count_components(kernels, data):
    data["b"] += 100 * (data.a % 3)
    results = fit(data)
    rank = np.linalg.matrix_rank(oracle.dummies([data.a, data.b], len(data)).toarray())
    assert results.absorbed.redundant.tolist() == [0, 3] and results.df_resid == len(data) - 2 - rank
    assert results.components.groupby(data.a % 3).nunique().tolist() == [1, 1, 1] and results.components.max() == 2


def test_sample_dropped_and_the_one_warning(data):
    data.index = [f"row{k}" for k in range(len(data))]
    data.loc["row0", "x1"], data.loc["row1", "w"] = np.nan, 0
    data.loc[["row2", "row3"], ["a", "y"]] = [[98, 0], [99, 5]]
    data["twice"] = 2 * data.x1
    with pytest.warns(hdfe.SeparationWarning, match="1 separated row.*collinear: twice") as caught:
        results = fit(data, "y ~ x1 + twice | a + b", "cl", var_weights="w")
    assert len(caught) == 1 and caught[0].filename.endswith("helpers.py")
    assert results.dropped.to_dict() == dict(row0="missing", row1="zero weight", row2="separated", row3="singleton")
    assert results.omitted == {"twice": "collinear"} and results.nobs == results.sample.sum() == len(data) - 4
    assert results.fittedvalues.index.equals(data.index[4:])
    text = str(results.summary())
    for part in ("1 missing, 1 zero weight, 1 separated, 1 singleton", "twice (collinear)", "cl (25)", "Wald chi2(1)"):
        assert part in text


def test_the_callers_data_is_untouched_and_not_shared(data):
    before, y = data.copy(deep=True), data.y.to_numpy(copy=True)
    expected = fit(data)
    pd.testing.assert_frame_equal(data, before)
    model = hdfe.PoissonHDFE(y, data[X], absorb=data[["a", "b"]])
    y[:] = 1
    same_fit(model.fit(), expected)


def test_profile_likelihood_at_other_slopes(kernels, data):
    model, params = smh.poisson(FORMULA, data, var_weights="w"), np.array([0.1, 0.2])
    held = explicit(data.assign(xb=data[X] @ params), "y ~ C(a) + C(b)", offset="xb", var_weights="w")
    close(model.loglike(params), held.llf, 1e-11)
    close(model.predict(params), held.mu)
    steps = 1e-5 * np.eye(2)
    for function, derivative in (
        (model.loglike, model.score),
        (model.loglikeobs, model.score_obs),
        (model.score, model.hessian),
    ):
        slopes = np.array([(function(params + h) - function(params - h)) / 2e-5 for h in steps]).T
        close(derivative(params), slopes, 1e-6, 1e-7)


def test_tests_of_terms_equal_explicit_dummies(data):
    results = smh.poisson("y ~ g + x1 + x2 | a + b", data).fit(cov_type="HC0")
    expected = explicit(data, DUMMIES + " + g", fit={"cov_type": "HC0"})
    close(results.wald_test_terms().table, expected.wald_test_terms(scalar=True).table.loc[["g", "x1", "x2"]])
    ours, theirs = (r.t_test_pairwise("g").result_frame for r in (results, expected))
    assert ours.index.equals(theirs.index)
    close(ours, theirs)
    close(results.f_test("x1 = x2").fvalue, expected.f_test("x1 = x2").fvalue)
    close(results.t_test("x1 = 0.3").tvalue, expected.t_test("x1 = 0.3").tvalue)
    close(results.wald_statistic, results.wald_test(np.eye(4)).statistic)


@pytest.mark.parametrize("inner", [None, 1])
@pytest.mark.parametrize("tau", [0.1, 0.5, 0.9])
def test_expectiles_equal_the_oracle(data, tau, inner):
    expected = oracle.poisson(data.y, data[X], [data.a, data.b], data.off, data.w, expectile=tau)
    model = smh.poisson(FORMULA, data, offset="off", var_weights="w")
    results = model.fit(expectile=tau, cov_type="HC0", control=hdfe.FitControl(expectile_inner=inner))
    assert results.converged
    close(results.params, expected.params)
    close(results.bse, np.sqrt(np.diag(expected.cov())))
    assert f"{(data.y < expected.mu).mean():.1%}" in str(results.summary()) and "Expectile" in str(results.summary())
