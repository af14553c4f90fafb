import pickle

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import statsmodels_hdfe as hdfe
import statsmodels_hdfe.formula.api as smh

from helpers import DUMMIES, FORMULA, X, close, dense_sandwich, explicit, fit, same_fit

families, links = sm.families, sm.families.links
FAMILIES = {
    "poisson": ("y", families.Poisson()),
    "negative binomial": ("y", families.NegativeBinomial(alpha=0.4)),
    "logit": ("binary", families.Binomial()),
    "fractional logit": ("share", families.Binomial()),
    "probit": ("binary", families.Binomial(links.Probit())),
    "cloglog": ("share", families.Binomial(links.CLogLog())),
    "linear": ("real", families.Gaussian()),
    "gaussian log": ("positive", families.Gaussian(links.Log())),
    "gamma log": ("positive", families.Gamma(links.Log())),
    "gamma inverse": ("positive", families.Gamma()),
    "inverse gaussian": ("mild", families.InverseGaussian()),
    "inverse gaussian log": ("positive", families.InverseGaussian(links.Log())),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_every_family_has_every_feature(data, name):
    outcome, family = FAMILIES[name]
    data = data.assign(y=data.assign(mild=data.positive**0.3)[outcome], off=data.off / 10, year=data.t - 2000)
    columns = {"var_weights": "w", "freq_weights": "f", "offset": "off"}
    expected = explicit(data, "y ~ C(a) + C(d) * year + x1 + x2", family, **columns)
    results = smh.glm("y ~ x1 + x2 | a + d[t]", data, family=family, **columns).fit(cov_type="nonrobust")
    assert results.converged
    close(results.params, expected.params[X])
    close(results.bse, expected.bse[X])
    for member in ("llf", "deviance", "scale", "aic", "df_resid", "fittedvalues", "resid_pearson"):
        close(getattr(results, member), getattr(expected, member), atol=1e-8)
    close([results.llnull, results.null_deviance], [expected.llnull, expected.null_deviance], 1e-6)

    def by_cluster(scores):
        sums = np.array([scores[data.cl == label].sum(axis=0) for label in range(25)])
        return sums.T @ sums * 25 / 24

    clustered, covariance = results.get_robustcov_results("cluster", groups="cl"), dense_sandwich(expected, by_cluster)
    close(clustered.cov_params(), covariance.loc[X, X])
    unweighted = smh.glm(FORMULA, data, family=family).fit()
    plain, rows = explicit(data, family=family), np.arange(len(data))
    i, j, time, unit = rows % 97, rows * 7 % 89, data.t.to_numpy(), data.a.to_numpy()
    lagged, lags = (
        np.maximum(1 - np.abs(time - time[:, None]) / 2, 0),
        {"maxlags": 1, "time": "t", "use_correction": False},
    )
    shared = (i == i[:, None]) | (i == j[:, None]) | (j == i[:, None]) | (j == j[:, None])
    rest = 1 - plain.get_hat_matrix_diag(observed=False)
    for kind, options, pairs in (
        ("robust", {}, np.eye(600) * 600 / 599),
        ("HC0", {}, np.eye(600)),
        ("HC1", {}, np.eye(600) * 600 / plain.df_resid),
        ("HC2", {}, np.diag(1 / rest)),
        ("HC3", {}, np.diag(1 / rest**2)),
        ("dyadic", {"groups": [i, j]}, shared * 97 / 96),
        ("HAC", lags, lagged),
        ("hac-groupsum", lags, lagged),
        ("hac-panel", lags | {"groups": "a"}, lagged * (unit == unit[:, None])),
    ):
        wanted = dense_sandwich(plain, lambda scores, pairs=pairs: scores.T @ pairs @ scores).loc[X, X]
        close(unweighted.get_robustcov_results(kind, **options).cov_params(), wanted, 1e-6)
    observed = explicit(data, family=family, fit={"cov_type": "HC0"})
    close(unweighted.get_robustcov_results("HC0", scores="numerical").bse, observed.bse[X], 1e-6)

    def slope(params):
        eta = expected.model.exog @ params + data.off
        return params[-2] * np.average(family.link.inverse_deriv(eta), weights=data.w * data.f)

    params, margins = expected.params.to_numpy(), clustered.get_margeff()
    gradient = np.array([(slope(params + h) - slope(params - h)) / 2e-6 for h in 1e-6 * np.eye(len(params))])
    close([margins.margeff[0], margins.margeff_se[0]], [slope(params), np.sqrt(gradient @ covariance @ gradient)], 1e-6)

    loaded = pickle.loads(pickle.dumps(clustered))
    close(loaded.predict(data), expected.fittedvalues, atol=1e-8)
    close(loaded.get_margeff().margeff_se, margins.margeff_se)
    close(
        results.get_prediction(data.head()).se,
        expected.get_prediction(data.head(), offset=data.off.head()).se_mean,
        1e-6,
    )
    assert "d[t] FE" in str(hdfe.summary_col([loaded, margins])) and "d[t]" in str(loaded.summary())


def test_the_pre_pass_solves_a_linear_model_as_the_iteration_does(kernels, data, capsys):
    data = data.assign(year=2000 + data.x1, w=np.exp(data.x2))
    model = smh.ols("y ~ year + x2 | a + b | cl", data, var_weights="w", offset=data.x1**2)
    first, iterated = model.fit(), model.fit(start_params=[1.0, 1.0])
    assert model.problem.cache.linear is not None
    same_fit(first, iterated)
    close(first.fittedvalues, iterated.fittedvalues, 0, 1e-7)
    close(first.fixed_effects["b"], iterated.fixed_effects["b"], 0, 1e-6)
    first.get_margeff()
    again = model.fit(disp=True)
    assert again.params.equals(first.params) and again.bse.equals(first.bse) and "Deviance" in capsys.readouterr().out
    model.demeaning = hdfe.Demeaning("cg", maxiter=1)
    with pytest.warns(ConvergenceWarning, match="maxiter=1"):
        assert not model.fit(cov_type="nonrobust").converged


@pytest.mark.parametrize("formula", ["y ~ x1 + x2 | a + b", "y ~ [x1 ~ z] + x2 | a + b"])
@pytest.mark.parametrize("name", ["ols", "poisson"])
def test_a_model_does_not_read_sorted_rows_from_the_callers_arrays(kernels, data, name, formula):
    data = data.assign(z=data.x1 + np.sin(data.index)).sort_values("a")
    table = np.array(data[["x2", "z", "x1", "y"]].T, float, order="C")
    own = dict(zip(["x2", "z", "x1", "y"], table), a=data.a.to_numpy(), b=data.b.to_numpy())
    model = getattr(smh, name)(formula, own)
    table[:] = 1.0
    same_fit(model.fit(), getattr(smh, name)(formula, data).fit(), 1e-12)


@pytest.mark.parametrize("tol", [1e-8, 1e-3])
def test_a_linear_model_omits_what_the_effects_explain_at_any_tolerance(data, tol):
    data = data.assign(both=np.sin(data.a) + np.cos(data.b))
    with pytest.warns(hdfe.OmittedWarning, match="both"):
        assert smh.ols("y ~ x1 + both | a + b", data, demeaning=hdfe.Demeaning(tol=tol)).exog_names == ["x1"]


def test_ols_equals_weighted_least_squares(kernels, data):
    data["y"] = data.real
    expected, model = smf.wls(DUMMIES, data, weights=data.w), smh.ols(FORMULA, data, var_weights="w")
    for ours, theirs in (("nonrobust", "nonrobust"), (None, "HC1"), ("HC2", "HC2"), ("HC3", "HC3")):
        results, reference = model.fit(cov_type=ours), expected.fit(cov_type=theirs, use_t=True)
        close(results.conf_int(), reference.conf_int().loc[X])
        close(
            [results.fvalue, results.f_pvalue],
            [getattr(reference.f_test("x1 = x2 = 0"), k) for k in ("fvalue", "pvalue")],
            1e-6,
        )
    for name in ("rsquared", "rsquared_adj", "ssr", "llf", "aic", "bic", "scale", "resid"):
        close(getattr(results, name), getattr(reference, name), atol=1e-8)
    close(results.rsquared_within, 1 - reference.ssr / smf.wls("y ~ C(a) + C(b)", data, weights=data.w).fit().ssr)
    assert results.fit_history["iteration"] == 1 and "Within R-squared" in str(results.summary())


@pytest.mark.parametrize("scale", [1e-20, 1e12])
def test_ols_with_effects_that_dwarf_the_noise(data, scale):
    results = smh.ols(FORMULA, data.assign(y=scale * (data.real + 1e7 * np.sin(data.b)))).fit()
    expected = smh.ols(FORMULA, data.assign(y=data.real)).fit()
    close([results.params / scale, results.bse / scale], [expected.params, expected.bse])


def test_negative_binomial_equals_statsmodels(kernels, data):
    expected = smf.negativebinomial(DUMMIES, data, exposure=data["pop"])
    expected = expected.fit(expected.fit(disp=False, maxiter=500).params, method="newton", disp=False, tol=1e-12)
    for start in (None, 0.01, 1e4):
        results = smh.negativebinomial(FORMULA, data, exposure="pop", init_theta=start).fit()
        assert results.converged
        close([*results.params, results.alpha, 1 / results.theta], expected.params[[*X, "alpha", "alpha"]])
    close([results.llf, results.aic, results.model.loglike(results.params)], [expected.llf, expected.aic, expected.llf])
    close(results.llnull, expected.llnull, 1e-6)
    fixed = smh.negativebinomial(FORMULA, data, exposure="pop", theta=results.theta).fit()
    same_fit(fixed, results)
    close(fixed.aic, results.aic - 2)
    assert "theta" in str(results.summary()) and pickle.loads(pickle.dumps(results)).alpha == results.alpha


@pytest.mark.parametrize("start", [None, 2.0])
def test_negative_binomial_ends_at_the_poisson_limit(data, start):
    data["y"] = np.random.default_rng(0).binomial(6, 1 / (1 + np.exp(-data.x1 / 3)))
    with pytest.warns(hdfe.DispersionWarning):
        results = smh.negativebinomial(FORMULA, data).fit(init_theta=start)
    assert results.converged and (results.alpha, results.theta) == (0, np.inf) and "alpha" in str(results.summary())
    same_fit(results, fit(data))


@pytest.mark.parametrize(
    ("function", "keywords", "message"),
    [
        (smh.logit, {}, "'y' is outside 0 to 1"),
        (smh.glm, {"family": families.Gamma()}, "'y' is not positive"),
        (smh.glm, {"family": families.Tweedie()}, "not supported"),
        (smh.glm, {"family": families.Binomial(links.Cauchy())}, "not supported"),
        (smh.glm, {"family": "poisson"}, "instance"),
        (smh.ols, {"exposure": "pop"}, "log link"),
        (smh.ols, {"separation": "fe"}, "no effect"),
        (smh.ols, {"family": families.Gamma()}, "Unknown keyword 'family'"),
        (smh.negativebinomial, {"alpha": 1, "init_theta": 2}, "only one"),
    ],
)
def test_bad_models(data, function, keywords, message):
    with pytest.raises(ValueError, match=message):
        function(FORMULA, data, **keywords)


def test_gamma_keeps_zeros(data):
    family = families.Gamma(links.Log())
    assert (data.y == 0).sum() > 10
    results = smh.glm("y ~ x1 + x2 | a + b | cl", data, family=family).fit()
    assert results.converged and results.nobs == len(data) and "Gamma" in str(results.summary())
    close(results.params, explicit(data, family=family).params[["x1", "x2"]], 1e-6)


@pytest.mark.parametrize("kind", [families.Gaussian, families.Gamma])
def test_separation_under_the_log_link(data, kind):
    data.loc[data.a == 3, "y"] = 0
    data["embargo"] = 1 * ((data.y == 0) & (data.x1 > 0))
    with pytest.warns(hdfe.SeparationWarning, match="Omitted as separated: embargo"):
        results = smh.glm("y ~ x1 + x2 + embargo | a + b", data, family=kind(links.Log())).fit()
    rest = data[(data.a != 3) & (data.embargo == 0)]
    assert results.converged and results.nobs == len(rest)
    close(results.params, explicit(rest, family=kind(links.Log())).params[["x1", "x2"]], 1e-6)
