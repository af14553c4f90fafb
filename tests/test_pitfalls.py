"""Inputs on which similar tools have failed. Those for prediction, margins, clusters and slopes are in their files."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import statsmodels_hdfe as hdfe
import statsmodels_hdfe.formula.api as smh

import oracle
import workloads
from helpers import FORMULA, X, close, drops, explicit, fit, same_fit


@drops
@pytest.mark.parametrize("formula", ["y ~ x1 + z | a", "y ~ x1 | a + z", "y ~ x1 + z"])
def test_a_dummy_on_zeros_separates(kernels, data, formula):
    data["z"] = (data.y == 0) & (data.index % 5 == 0)
    results = fit(data.astype({"z": int}), formula)
    assert (results.sample != data.z).all() and set(results.dropped) == {"separated"}
    assert results.omitted == ({} if "a + z" in formula else {"z": "separated"})


@drops
def test_two_effects_separate_together():
    data = pd.DataFrame({"y": [1, 3, 0, 2, 4], "a": [0, 0, 0, 1, 1], "b": [0, 0, 1, 1, 1]})
    results = fit(data, "y ~ 1 | a + b")
    assert results.dropped.to_dict() == {2: "separated"}
    close(results.fittedvalues, [2, 2, 3, 3])


def test_tiny_outcomes_are_not_separation():
    data = pd.DataFrame({"y": [1e-8, 5, 1e-8, 2, 7, 1e-8], "cell": range(6)})
    close(fit(data, "y ~ 1 | cell", drop_singletons=False).fittedvalues, data.y)
    close(smh.poisson("y ~ C(cell)", data).fit(cov_type="nonrobust").fittedvalues, data.y)


@pytest.mark.parametrize(
    ("formula", "name"),
    [
        ("y ~ x1 + I(np.sqrt(a)):treated | a", "I(np.sqrt(a)):treated"),
        ("y ~ x1 + np.exp(b / 7) | a + b", "np.exp(b / 7)"),
        ("y ~ x1 + np.exp(b / 7) | a + b + cl", "np.exp(b / 7)"),
        ("y ~ x1 + age | a + t", "age"),
        ("y ~ x1 + age | a + year", "age"),
    ],
)
def test_collinear_with_the_effects(kernels, data, formula, name):
    data["treated"], data["year"] = data.a % 2, (data.t + 0.3).astype(np.float32)
    data["age"] = (data.t + 0.3 - (1950 + np.pi * data.a)).astype(np.float32)
    with pytest.warns(hdfe.OmittedWarning, match="collinear"):
        results = fit(data, formula)
    assert results.omitted == {name: "collinear"}
    same_fit(results, fit(data, "y ~ x1 |" + formula.split("|")[1]))


@pytest.mark.parametrize("scale", [1e-9, 1e12])
def test_a_rescaled_regressor_is_kept(data, scale):
    results, expected = fit(data.assign(x2=data.x2 * scale)), fit(data)
    close([results.params * [1, scale], results.bse * [1, scale]], [expected.params, expected.bse])
    close([results.wald_statistic, results.wald_test(np.eye(2)).statistic], [expected.wald_statistic] * 2)


@pytest.mark.parametrize("effects", ["| a", ""])
def test_an_uncentred_polynomial(data, effects):
    results, expected = (
        fit(d, f"y ~ x1 + t + I(t**2) + I(t**3) {effects}") for d in (data, data.assign(t=data.t - 2000))
    )
    assert not results.omitted
    close(results.fittedvalues, expected.fittedvalues, 1e-6)
    close(
        [results.params.iloc[-1], results.bse.iloc[-1], results.bse["x1"]],
        [expected.params.iloc[-1], expected.bse.iloc[-1], expected.bse["x1"]],
        1e-6,
    )


@drops
def test_identical_regressors_stay_aligned(data):
    results, expected = fit(data.assign(copy=data.x1), "y ~ x1 + copy + x2 | a + b"), fit(data)
    pd.testing.assert_frame_equal(results.cov_params(), expected.cov_params())
    close(results.t_test("x2 = 0").tvalue, expected.t_test("x2 = 0").tvalue)
    close(results.wald_test_terms().table, expected.wald_test_terms().table)
    close(results.predict(data.assign(copy=data.x1)), expected.fittedvalues)
    close(results.get_margeff().summary_frame(), expected.get_margeff().summary_frame())


@pytest.mark.parametrize("scale", [1e9, 1e-9, np.exp(40)])
def test_the_scale_of_the_outcome(kernels, data, scale):
    same_fit(fit(data.assign(y=data.y * scale)), fit(data), 1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_a_squared_index_over_twenty_orders_of_magnitude(kernels, seed):
    rng = np.random.default_rng(seed)
    i, j = np.indices((30, 30)).reshape(2, -1)
    size, x = np.linspace(-11.5, 11.5, 30), rng.standard_normal(900)
    y = np.exp(size[i] + size[j] + 0.5 * x) * rng.gamma(2, 0.5, 900) * (rng.random(900) < 0.9)
    data = pd.DataFrame({"y": y, "x": x, "i": i, "j": j})
    data["square"] = fit(data, "y ~ x | i + j").predict(which="linear") ** 2
    results = fit(data, "y ~ x + square | i + j")
    assert results.converged
    for name in "ij":
        close(results.fittedvalues.groupby(data[name]).sum(), data.y.groupby(data[name]).sum())


def test_population_as_an_offset(data):
    with pytest.raises(ValueError, match="exposure"):
        fit(data.assign(pop=data["pop"] * 1e6), offset="pop")
    results = fit(data.assign(pop=data["pop"] * 20), offset="pop")
    assert results.converged
    close(data[X].T @ (data.y - results.fittedvalues), [0, 0], atol=1e-6)


@drops
@pytest.mark.parametrize("method", ["schur", "none", "lsmr"])
def test_a_low_inner_cap_is_not_silent(method):
    work = workloads.make("movers", 3000)
    with pytest.warns(ConvergenceWarning, match="maxiter=2"):
        results = fit(work.data, work.formula, demeaning=hdfe.Demeaning(method, maxiter=2))
    assert not results.converged and "did not converge" in str(results.summary())


@drops
@pytest.mark.parametrize("index", [np.arange(600), np.random.default_rng(0).permutation(600), np.arange(600) // 3])
def test_rows_stay_aligned(data, index):
    data.loc[5, "x1"] = np.nan
    data.loc[data.a == 2, "y"] = 0.0
    chosen = (data.d > 0).to_numpy()
    expected = fit(data[(data.a != 2) & chosen].dropna(), cluster="cl", var_weights="w", offset="off")
    data.index = index
    arrays = {"var_weights": data.w.to_numpy(), "offset": data.off, "cluster": data.cl.to_numpy()}
    same_fit(fit(data, subset=chosen, **arrays), expected)
    part = data[chosen]
    model = hdfe.PoissonHDFE(
        part.y, part[X], absorb=part[["a", "b"]], var_weights=part.w, offset=part.off, missing="drop"
    )
    same_fit(model.fit(cov_type="cluster", cov_kwds={"groups": part.cl}), expected)
    shuffled = data.sample(frac=1, random_state=1)
    if data.index.is_unique:
        same_fit(
            fit(data, subset=data.index[chosen], var_weights=shuffled.w, offset="off", cluster=shuffled.cl), expected
        )
    else:
        with pytest.raises(ValueError, match="duplicate labels"):
            fit(data, var_weights=shuffled.w)


@drops
def test_a_missing_cluster_matters_only_on_rows_that_are_used(data):
    data.loc[data.a == 2, ["y", "cl"]] = [0.0, np.nan]
    assert fit(data, cluster="cl").clusters == {"cl": 25}
    data.loc[data.index[data.a == 3][:3], "cl"] = np.nan
    with pytest.raises(ValueError, match="'cl' is missing in 3 rows"):
        fit(data, FORMULA + " | cl")


@pytest.mark.parametrize("length", [3, 40])
def test_singletons_go_to_a_fixed_point(kernels, data, length):
    steps = np.arange(2 * length)
    tail = data.head(len(steps)).assign(a=100 + steps // 2, b=100 + (steps + 1) // 2, y=1.0, f=1)
    tail.loc[0, "b"] = 0
    both = pd.concat([data, tail], ignore_index=True)
    assert (fit(both).sample == oracle.without_singletons(np.ones(len(both), bool), [both.a, both.b])).all()
    assert fit(both).nobs == len(data)
    both.loc[len(both) - 1, "f"] = 3
    assert fit(both, freq_weights="f").nobs == len(both)


def test_nothing_left(data):
    with pytest.raises(hdfe.DataError, match="'x2' has a level for every row"):
        fit(data, "y ~ x1 | a + x2")
    with pytest.raises(hdfe.DataError, match="'y' is zero in all 600 rows"):
        fit(data.assign(y=0))


def test_no_regressor():
    data = pd.DataFrame({"y": [1, 3, 2, 6], "g": list("aabb")})
    for results in (fit(data, "y ~ 1 | g"), fit(data, "y ~ | g"), hdfe.PoissonHDFE(data.y, absorb=data.g).fit()):
        close([results.fittedvalues, results.predict(data), results.get_prediction().predicted], [[2, 2, 4, 4]] * 3)
        assert results.params.empty and results.conf_int().shape == (0, 2)
        for table in (results.summary(), results.summary2(), hdfe.summary_col(results)):
            assert all("g" in text for text in (str(table), table.as_html(), table.as_latex()))
    close(hdfe.PoissonHDFE([1, 3, 2, 6], absorb=list("aabb")).fit().predict(absorb=np.array(["b"])), [4])


def test_exposure_is_logged_once_everywhere(data):
    results, expected = fit(data, exposure="pop"), explicit(data, exposure="pop")
    close(results.llnull, expected.llnull)
    close(results.get_margeff().margeff, expected.params[X] * expected.mu.mean())
    close(results.predict(data.assign(pop=2 * data["pop"])), 2 * expected.mu)
    close(results.predict(exposure=2 * data["pop"]), 2 * expected.mu)
    close(results.get_distribution(data).mean(), expected.mu)
    by_value = fit(data, offset=np.log(data["pop"].to_numpy()))
    with pytest.raises(ValueError, match="pass offset="):
        by_value.predict(data)
    close(by_value.predict(data, offset=np.log(data["pop"])), expected.mu)


def test_frequency_weights_are_never_lost(data):
    weighted, expanded = fit(data, freq_weights="f"), fit(data.loc[data.index.repeat(data.f)])
    same_fit(weighted, expanded)
    for name in ("llf", "llnull", "prsquared", "deviance", "aic", "bic", "df_resid"):
        close(getattr(weighted, name), getattr(expanded, name))
    close(weighted.pseudo_rsquared(), expanded.pseudo_rsquared())
    for at in ("overall", "mean", "median"):
        close(weighted.get_margeff(at).summary_frame(), expanded.get_margeff(at).summary_frame())


def test_numbers_stored_as_text():
    text = np.arange(30_000).astype(str).astype(object)
    text[5] = "."
    data = pd.DataFrame({"y": 1.0, "price": text, "a": np.arange(30_000) % 7})
    for formula in ("y ~ price | a", "y ~ np.log(price) | a", "price ~ y | a"):
        with pytest.raises(hdfe.DataError, match=r"'price'.*'\.'.*to_numeric"):
            smh.poisson(formula, data)


def test_a_large_factor_as_a_regressor(data):
    large = pd.DataFrame({"y": 1.0, "firm": np.arange(100_000) % 50_000, "a": np.arange(100_000) % 7})
    with pytest.raises(hdfe.SizeError, match=r"'C\(firm\)' makes 50,000.*after '\|'"):
        smh.poisson("y ~ C(firm) | a", large)
    with pytest.raises(hdfe.SizeError, match="max_design_size"):
        smh.poisson("y ~ C(b) | a", data, max_design_size=1000)
    assert smh.poisson("y ~ C(b) | a", data, max_design_size=np.inf).exog.shape == (600, 11)
