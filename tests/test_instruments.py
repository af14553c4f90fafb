"""Two-stage least squares and control functions: estimates, covariances and tests."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import statsmodels_hdfe.formula.api as smh
from statsmodels_hdfe import WeakInstrumentWarning
from statsmodels_hdfe._estimation import instrumented

import oracle
import oracle_inference as reference
from endogenous import clustered, market, stacked
from helpers import close, drops, same_fit

ONE, TWO = "x + [p ~ z1 + z2] | a + b", "x + [p + q ~ z1 + z2 + z3] | a + b"
Z = ["z1", "z2", "z3"]
FAMILIES = {
    "y": sm.families.Poisson(),
    "binary": sm.families.Binomial(sm.families.links.Probit()),
    "positive": sm.families.Gamma(sm.families.links.Log()),
}


def plain(cluster=None, **more):
    """Options for a covariance with no small-sample factor."""
    own = {"use_correction": False, **more} | ({"groups": cluster} if cluster else {})
    return {"cov_type": "cluster" if cluster else "robust", "cov_kwds": own}


def complete(data, outcome):
    return data.dropna(subset=[outcome, "x", "p", "z1"])


def in_our_order(values, endogenous):
    """The oracle has the endogenous slopes before that of x."""
    order = np.r_[endogenous, 0:endogenous, endogenous + 1 : len(values)]
    return values[order] if values.ndim == 1 else values[np.ix_(order, order)]


@pytest.mark.parametrize("name", ["two_endogenous_robust", "two_endogenous_nonrobust", "clustered"])
def test_ivreg2(shared, name):
    known = json.loads((shared / "published" / "reference.json").read_text())[f"iv_{name}"]
    formula = known["model"].split(",")[0] + " | 0 | cluster_id" * (name == "clustered")
    model = smh.ols(formula, pd.read_csv(shared / "published" / known["data"]))
    results = model.fit(cov_type={"robust": "HC1", "nonrobust": "nonrobust"}.get(name.split("_")[-1]))
    tests = {f"first_stage_f[{own}]": value for own, value in known["first_stage_f"].items()}
    tests |= {key: known[key] for key in ("kleibergen_paap_f", "hansen_j")}
    for ours, theirs in [(results.params, known["params"]), (results.bse, known["bse"])]:
        close(ours[list(theirs)], list(theirs.values()), 1e-6)
    close(results.diagnostics.statistic[list(tests)], list(tests.values()), 3e-6)


@pytest.mark.parametrize(
    ("seed", "endog", "cluster", "weights"),
    [(0, ["p"], None, None), (1, ["p", "q"], "cl", "w"), (2, ["p", "q"], None, "w"), (3, ["p"], "cl + cl2", None)],
)
def test_two_stage_least_squares_equals_the_oracle(kernels, seed, endog, cluster, weights):
    data = market(seed, untidy=True)
    formula = f"real ~ x + [{' + '.join(endog)} ~ z1 + z2 + z3] | a + b + c"
    results = smh.ols(formula, data, var_weights=weights, offset="off").fit(**plain(cluster))
    used = data[results.sample]
    assert results.dropped.value_counts().to_dict() == {"missing": len(data) - len(used) - 2, "singleton": 2}
    clusters = [used[name] for name in cluster.split(" + ")] if cluster else []
    absorb, w = [used.a, used.b, used.c], used.w if weights else 1.0
    known = reference.two_stage(used.real - used.off, used.x, used[endog], used[Z], absorb, clusters, w)
    close(results.params, in_our_order(known.fit.params, len(endog)))
    close(results.cov_params(), in_our_order(known.cov, len(endog)), 1e-6)
    close(results.fittedvalues, known.fit.mu + used.off, 0, 1e-7)
    close(results.diagnostics.statistic[:-1], [*known.first_stage, known.kleibergen_paap, known.hansen], 1e-6)
    assert list(results.diagnostics.df[:-1]) == [3] * len(endog) + [4 - len(endog), 3 - len(endog)]


def test_cragg_and_donald_and_sargan():
    data = market(4)
    results = smh.ols(f"real ~ {TWO}", data, var_weights="w").fit(cov_type="nonrobust")
    known = reference.two_stage(data.real, data.x, data[["p", "q"]], data[Z], [data.a, data.b], (), data.w, False)
    rows, stage = len(data), results.first_stage["p"]
    close(results.cov_params(), in_our_order(known.cov, 2) * rows / results.df_resid, 1e-6)
    strength = np.r_[known.first_stage, known.kleibergen_paap] * stage.df_resid / rows
    close(results.diagnostics.statistic[:-1], [*strength, known.hansen], 1e-6)
    close(results.diagnostics.pvalue["hansen_j"], stats.chi2.sf(known.hansen, 1), 1e-6)


@drops
@pytest.mark.parametrize(
    ("outcome", "endog", "cluster", "weights", "observed"),
    [
        ("y", ["p"], None, None, False),
        ("y", ["p", "q"], "cl", "w", False),
        ("y", ["p"], "cl + cl2", "w", False),
        ("binary", ["p"], "cl", None, False),
        ("binary", ["p", "q"], None, "w", True),
        ("positive", ["p"], "a", None, True),
    ],
)
def test_a_control_function_equals_the_oracle(kernels, outcome, endog, cluster, weights, observed):
    data = market(len(outcome) + len(endog), untidy=True)
    formula = f"{outcome} ~ x + [{' + '.join(endog)} ~ z1 + z2 + z3] | a + b"
    model = smh.glm(formula, data, family=FAMILIES[outcome], var_weights=weights, offset="off")
    results = model.fit(**plain(cluster, information="observed" if observed else "expected"))
    rows = complete(data, outcome)
    clusters = [rows[name] for name in cluster.split(" + ")] if cluster else []
    arguments = rows[outcome], rows.x, rows[endog], rows[Z], [rows.a, rows.b], clusters, FAMILIES[outcome], rows.off
    known, covariance, exogeneity = reference.control_function(*arguments, rows.w if weights else 1.0, observed)
    assert list(results.params.index) == ["x", *endog, *(f"resid[{name}]" for name in endog)]
    assert results.nobs == known.keep.sum() and results.first_stage["p"].nobs == len(rows) - 2
    assert ("separated" in set(results.dropped)) == (outcome != "positive")
    close(results.params, in_our_order(known.params, len(endog)), 1e-6)
    close(results.cov_params(), in_our_order(covariance, len(endog)), 1e-6, 1e-9)
    close(results.diagnostics.statistic["exogeneity"], exogeneity, 1e-6)


def kernel_matrices(data):
    """For each covariance type its keywords, and the weight of each pair of rows."""
    gap = np.abs(data.t.values[:, None] - data.t.values)
    bartlett, order = (1 - gap / 3).clip(0), np.arange(len(data))
    same = {(a, b): data[a].values[:, None] == data[b].values for a in ("cl", "i", "j") for b in ("cl", "i", "j")}
    lat, lon = (np.radians(data[name].values)[:, None] for name in ("lat", "lon"))
    haversine = np.sin((lat - lat.T) / 2) ** 2 + np.cos(lat) * np.cos(lat.T) * np.sin((lon - lon.T) / 2) ** 2
    near = (1 - 2 * 6371 * np.arcsin(np.sqrt(haversine)) / 150).clip(0)
    return {
        "robust": ({}, np.eye(len(data))),
        "HAC": ({"maxlags": 2}, (1 - np.abs(order[:, None] - order) / 3).clip(0)),
        "hac-groupsum": ({"maxlags": 2, "time": "t"}, bartlett),
        "hac-panel": ({"maxlags": 2, "time": "t", "groups": "cl"}, bartlett * same["cl", "cl"]),
        "dyadic": ({"groups": "i + j"}, np.any([same[a, b] for a in "ij" for b in "ij"], axis=0)),
        "conley": ({"lat": "lat", "lon": "lon", "cutoff": 150, "kernel": "bartlett"}, near),
    }


@drops
@pytest.mark.parametrize(("family", "outcome", "link"), [("ols", "real", None), ("poisson", "y", "log")])
def test_every_sandwich_stacks_both_steps(family, outcome, link):
    data = complete(market(5, untidy=True), outcome).query("a not in (18, 19)")
    data = data.assign(i=(20 * data.lat).astype(int), j=(20 * data.lon).astype(int))
    results = getattr(smh, family)(f"{outcome} ~ {ONE}", data).fit()
    system = stacked(data, outcome, ["x"], ["p"], Z[:2], "ab", link, keep=results.sample)
    slopes, moves = system.of_slopes()
    close(results.params, slopes)
    for cov_type, (keywords, weights) in kernel_matrices(data).items():
        other = results.get_robustcov_results(cov_type, use_correction=False, **keywords)
        close(other.cov_params(), moves.T @ weights @ moves, 1e-6)
        stage = smh.ols("p ~ x + z1 + z2 | a + b", data).fit(
            cov_type=cov_type, cov_kwds={"use_correction": False, **keywords}
        )
        same_fit(other.first_stage["p"], stage, 1e-6)
        close(other.diagnostics.statistic.iloc[0], stage.f_test("z1 = z2 = 0").fvalue, 1e-6)


@pytest.mark.parametrize("cov_type", ["nonrobust", "robust", "HC1", "HC2", "HC3", "cluster"])
def test_the_first_stages_and_the_test_of_exogeneity_are_regressions(cov_type):
    data, options = market(6), {"cov_type": cov_type, "cov_kwds": {"groups": "a"} if cov_type == "cluster" else None}
    results = smh.ols(f"real ~ {TWO}", data, var_weights="w").fit(**options)
    for name in "pq":
        stage = smh.ols(f"{name} ~ x + z1 + z2 + z3 | a + b", data, var_weights="w").fit(**options)
        ours, test = results.first_stage[name], stage.f_test("z1 = z2 = z3 = 0")
        same_fit(ours, stage, 1e-6)
        close([ours.rsquared_within, ours.llf, ours.fvalue], [stage.rsquared_within, stage.llf, stage.fvalue], 1e-6)
        close(ours.fixed_effects["b"], stage.fixed_effects["b"], 0, 1e-6)
        close(ours.predict(data.head()), stage.predict(data.head()), 0, 1e-6)
        close(results.diagnostics.loc[f"first_stage_f[{name}]"], [test.fvalue, 3, test.pvalue], 1e-4)
        data[f"v{name}"] = stage.resid
    augmented = smh.ols("real ~ x + p + q + vp + vq | a + b", data, var_weights="w").fit(**options)
    close(results.params, augmented.params[:3], 1e-6)
    test = augmented.wald_test("vp = vq = 0", use_f=False)
    close(results.diagnostics.loc["exogeneity"], [test.statistic, 2, test.pvalue], 1e-5)


@pytest.mark.parametrize(("cov_type", "power"), [("HC2", 0.5), ("HC3", 1.0)])
def test_leverages(cov_type, power):
    data = market(7)
    dummies = oracle.dummies([data.a, data.b], len(data)).toarray()

    def leverage(columns, weights=1.0):
        design = np.column_stack([columns, dummies]) * np.sqrt(weights * np.ones(len(data)))[:, None]
        return np.einsum("ij,ji->i", design, np.linalg.pinv(design))

    results = smh.ols(f"real ~ {ONE}", data).fit(cov_type=cov_type)
    own = leverage(np.column_stack([data.x, results.first_stage["p"].fittedvalues]))
    moves = stacked(data, "real", ["x"], ["p"], Z[:2], "ab", None).of_slopes()[1] / (1 - own[:, None]) ** power
    close(results.get_hat_matrix_diag(), own, 1e-6)
    close(results.cov_params(), moves.T @ moves, 1e-6)

    # Each step's part of a row's move has that step's leverage.
    results = smh.poisson(f"y ~ {ONE}", data).fit(cov_type=cov_type)
    moves = stacked(data, "y", ["x"], ["p"], Z[:2], "ab").of_slopes()[1]
    second = (results.demeaned.values * results.resid_response.values[:, None]) @ results.normalized_cov_params
    inflation = [
        (1 - h[:, None]) ** -power for h in (leverage(results.model.exog, results.mu), leverage(data[["x", *Z[:2]]]))
    ]
    moves = second * inflation[0] + (moves - second) * inflation[1]
    close(results.cov_params(), moves.T @ moves, 1e-6)


def test_the_covariance_under_the_model_is_murphy_and_topels():
    data = market(8)
    results = smh.poisson(f"y ~ {TWO}", data).fit(cov_type="nonrobust")
    dummies = oracle.dummies([data.a, data.b], len(data)).toarray()[:, 1:]
    first, second = np.column_stack([data[["x", *Z]], dummies]), np.column_stack([results.model.exog, dummies])
    bread, residuals = np.linalg.inv(second.T * results.mu @ second), second[:, 3:5]
    moves = []
    for j in (3, 4):
        cross = results.params.iloc[j] * second.T * results.mu @ first
        cross[j] -= (data.y - results.mu).values @ first
        moves.append(bread @ cross)
    spread = np.kron(residuals.T @ residuals / (len(data) - first.shape[1]), np.linalg.inv(first.T @ first))
    close(results.cov_params(), (bread + np.hstack(moves) @ spread @ np.hstack(moves).T)[:5, :5], 1e-6)


@drops
def test_the_small_sample_factor_is_the_second_steps():
    results = smh.poisson(f"y ~ {ONE} | cl", market(9, untidy=True)).fit()
    assert results.clusters == {"cl": 30} and results.first_stage["p"].clusters == {"cl": 31}
    close(results.cov_params(), results.get_robustcov_results(use_correction=False).cov_params() * 30 / 29)


@pytest.mark.parametrize(("family", "outcome"), [("ols", "real"), ("poisson", "y")])
@pytest.mark.parametrize("cov_type", ["nonrobust", "HC1", "HC3", "cluster"])
def test_frequency_weights_repeat_rows(family, outcome, cov_type):
    data, make = market(10, 300), getattr(smh, family)
    formula = f"{outcome} ~ {TWO}" + " | cl" * (cov_type == "cluster")
    weighted = make(formula, data, freq_weights="f").fit(cov_type=cov_type)
    repeated = make(formula, data.loc[data.index.repeat(data.f)]).fit(cov_type=cov_type)
    same_fit(weighted, repeated, 1e-6)
    close(weighted.diagnostics.statistic, repeated.diagnostics.statistic, 1e-6)


@drops
@pytest.mark.parametrize(("family", "outcome", "link"), [("ols", "real", None), ("poisson", "y", "log")])
def test_sparse_regressors_and_instruments_and_varying_slopes(kernels, family, outcome, link):
    data = complete(market(11, 700, untidy=True), outcome).query("a < 18")
    data = data.assign(e=data.t // 2, judge=data.cl2 // 2)
    data["p"] += np.sin(data.judge)
    results = getattr(smh, family)(f"{outcome} ~ C(e) + [p ~ z1 + C(judge)] | a[x] + b", data).fit(**plain("cl"))
    e, judge, a = (pd.get_dummies(data[name], prefix=name, dtype=float) for name in ("e", "judge", "a"))
    wide = pd.concat([data, e, judge, a.mul(data.x, axis=0)], axis=1)
    if link:  # The slope of the separated level is among the first stage's columns only.
        exog, instruments = [*e.columns[1:], *a.columns[1:]], ["z1", *judge.columns[1:], a.columns[0]]
    else:
        exog, instruments = [*e.columns[1:], *a.columns], ["z1", *judge.columns[1:]]
    system = stacked(wide, outcome, exog, ["p"], instruments, "ab", link, keep=results.sample)
    ours = np.r_[:9, len(exog) : system.slopes]
    slopes, moves = system.of_slopes()
    close(results.params, slopes[ours], 1e-6)
    close(results.cov_params(), clustered(moves[:, ours], data.cl), 1e-6, 1e-9)
    close(results.get_robustcov_results("HC0").cov_params(), moves[:, ours].T @ moves[:, ours], 1e-6, 1e-9)


@pytest.mark.parametrize("family", ["ols", "poisson"])
def test_units_and_combinations_of_instruments_do_not_matter(family):
    data, make = market(12), getattr(smh, family)
    results = make(f"y ~ {TWO} | cl", data).fit()
    mixed = data.assign(z1=1e6 * data.z1 + 2e9, z2=1e-7 * (data.z2 + 100 * data.x), z3=data.z3 + data.a, p=1e5 * data.p)
    other = make(f"y ~ {TWO} | cl", mixed).fit()
    close(other.tvalues, results.tvalues, 1e-6)
    close(other.diagnostics.statistic, results.diagnostics.statistic, 1e-6)


def test_a_gaussian_control_function_has_the_slopes_and_if_just_identified_the_errors_of_2sls():
    data, formula = market(13), "real ~ x + [p ~ z1] | a + b"
    linear, control = smh.ols(formula, data).fit(**plain("cl")), smh.glm(formula, data).fit(**plain("cl"))
    close(control.params[:2], linear.params)
    close(control.bse[:2], linear.bse, 1e-6)
    close(control.diagnostics, linear.diagnostics, 1e-5)


def test_the_negative_binomial_holds_its_dispersion():
    data = market(14).eval("y = y * f")
    results = smh.negativebinomial(f"y ~ {ONE}", data).fit(**plain())
    family = sm.families.NegativeBinomial(alpha=results.alpha)
    known, covariance, _ = reference.control_function(data.y, data.x, data.p, data[Z[:2]], [data.a, data.b], (), family)
    close(results.params, in_our_order(known.params, 1), 1e-6)
    close(results.cov_params(), in_our_order(covariance, 1), 1e-6)


def test_residuals_that_are_each_others_negative_make_one_control():
    data = market(15).eval("experience = z3 - p")
    formula = "y ~ x + [p + experience ~ z1 + z2 + z3] | a + b"
    results, simple = smh.poisson(formula, data).fit(), smh.poisson("y ~ x + z3 + [p ~ z1 + z2] | a + b", data).fit()
    assert list(results.params.index) == ["x", "p", "experience", "resid[p]"]
    close(results.params["experience"], simple.params["z3"], 1e-6)
    close(results.bse[["x", "experience", "resid[p]"]], simple.bse[["x", "z3", "resid[p]"]], 1e-6)
    linear = smh.ols(formula, data).fit()
    assert linear.diagnostics.df["exogeneity"] == 1 and linear.diagnostics.notna().all(axis=None)


@pytest.mark.parametrize("family", ["ols", "poisson"])
def test_weak_instruments_get_a_warning(family):
    with pytest.warns(WeakInstrumentWarning, match=r"weak for p\. The first-stage F is"):
        results = getattr(smh, family)("y ~ x + [p ~ off] | a + b", market()).fit()
    assert "The instruments are weak" in str(results.summary())
    # Each first stage is strong, but only through the same instrument.
    with pytest.warns(WeakInstrumentWarning, match="weak for p, q. Kleibergen"):
        tests = getattr(smh, family)("y ~ x + [p + q ~ z2 + off] | a + b", market()).fit().diagnostics.statistic
    assert tests["kleibergen_paap_f"] < 10 < tests.iloc[:2].min()


def test_fewer_clusters_than_instruments_leave_the_tests_undefined():
    data = market(16).assign(few=lambda own: own.cl % 12)
    results = smh.ols("real ~ x + [p ~ z1 + C(t)] | a | few", data.eval("p = p + 2 * z1")).fit()
    assert results.diagnostics.statistic.isna().tolist() == [True, True, True, False] and results.bse.notna().all()
    assert "fewer clusters than" in " ".join(str(results.summary()).split())


@drops
@pytest.mark.parametrize("family", ["ols", "poisson"])
@pytest.mark.parametrize("regressors", ["x", "x + C(t)"])
def test_one_solve_for_all_columns_equals_one_for_each(kernels, monkeypatch, family, regressors):
    data, solves = market(17, untidy=True), []
    formula = f"y ~ {regressors} + [p + q ~ z1 + z2 + z3] | a + b + c | cl"
    joint, make = instrumented.all_at_once, getattr(smh, family)
    monkeypatch.setattr(instrumented, "all_at_once", lambda *given: solves.append(joint(*given)) or solves[0])
    results = make(formula, data, var_weights="w").fit()
    monkeypatch.setattr(instrumented, "all_at_once", lambda *given: None)
    expected = make(formula, data, var_weights="w").fit()
    assert solves[0] is not None
    close(results.diagnostics.statistic, expected.diagnostics.statistic, 1e-6)
    for ours, theirs in [(results, expected), (results.first_stage["q"], expected.first_stage["q"])]:
        same_fit(ours, theirs, 1e-6)
        close(ours.fittedvalues, theirs.fittedvalues, 1e-7, 1e-8)
        close(ours.fixed_effects["c"], theirs.fixed_effects["c"], 0, 1e-7)


@pytest.mark.parametrize("family", ["ols", "poisson"])
@pytest.mark.parametrize(
    "change", ["x = x + 1e4 * z1", "z2 = z2 + 1e5 * x", "p = p + 1e5 * sin(b)", "z1 = z1 + 300 * b"]
)
def test_columns_that_are_nearly_collinear(family, change):
    """Each change leaves the model of the price as it was."""
    data, make = market(18).eval("z1 = z1 + sin(a + b) / 9"), getattr(smh, family)
    formula = "y ~ x + z1 + [p ~ z2 + z3] | a + b | cl" if change[0] == "x" else f"y ~ {ONE} | cl"
    results, expected = make(formula, data.eval(change)).fit(), make(formula, data).fit()
    close([results.params["p"], results.bse["p"]], [expected.params["p"], expected.bse["p"]], 1e-6)
    close(results.diagnostics.statistic, expected.diagnostics.statistic, 1e-6)
    margins = [own.get_margeff(variables="p").margeff_se for own in (results, expected)]
    close(*margins, 1e-6)


@drops
def test_a_regressor_that_only_the_first_stage_can_estimate():
    data = market(19).assign(rare=lambda own: 1.0 * ((own.y == 0) & (own.t < 6)))
    results = smh.poisson(f"y ~ rare + {ONE}", data).fit(**plain("cl"))
    system = stacked(data, "y", ["x"], ["p"], ["rare", *Z[:2]], "ab", keep=results.sample)
    assert results.omitted == {"rare": "separated"} and "rare" in results.first_stage["p"].params
    close(results.cov_params(), clustered(system.of_slopes()[1], data.cl), 1e-6)


def test_a_first_stage_has_the_methods_of_least_squares():
    data = market(20)
    stage, expected = (
        smh.ols(f"y ~ {TWO} | cl", data).fit().first_stage["q"],
        smh.ols("q ~ x + z1 + z2 + z3 | a + b | cl", data).fit(),
    )
    for refit in (False, True):
        same_fit(*(own.get_robustcov_results("jackknife", refit=refit) for own in (stage, expected)), 1e-6)
    close(*(own.wild_bootstrap("z1", reps=199, seed=0).pvalues for own in (stage, expected)))
    close(*(own.get_prediction(data.head(3)).se for own in (stage, expected)), 1e-6)
    close(*(own.reset().statistic for own in (stage, expected)), 1e-6)
