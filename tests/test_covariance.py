import itertools

import numpy as np
import pandas as pd
import pytest

import statsmodels_hdfe as hdfe
import statsmodels_hdfe.formula.api as smh
from statsmodels_hdfe._inference import variance

import oracle
from helpers import FORMULA, X, close, dense_sandwich, explicit, fit, same_fit


def double_loop(data, weight):
    """The sandwich in which each pair of rows counts with the given weight."""
    pairs = np.array([[weight(a, b) for b in data.itertuples()] for a in data.itertuples()], float)
    return dense_sandwich(explicit(data), lambda scores: scores.T @ pairs @ scores).loc[X, X]


@pytest.mark.parametrize("ways", [["a"], ["b"], ["cl"], ["a", "cl"], ["cl", "t", "cl2"]])
def test_clusters_equal_the_oracle(kernels, data, ways):
    data["cl2"] = data.index % 150
    expected = oracle.poisson(data.y, data[X], [data.a, data.b]).cov(*(data[name] for name in ways))
    least = data[ways].nunique().min()
    for groups in (" + ".join(ways), ways, data[ways], data[ways].to_numpy(), [data[name] for name in ways]):
        results = fit(data, cluster=groups)
        close(results.cov_params(), expected * least / (least - 1))
    assert results.df_resid_inference == least - 1
    close(results.get_robustcov_results("cluster", groups=ways, use_correction=False).cov_params(), expected)
    same_fit(fit(data, f"{FORMULA} | {' + '.join(ways)}"), results)


@pytest.mark.parametrize("groups", [["cl"], ["cl", "cl2"]])
def test_statsmodels_factors_equal_explicit_dummies(data, groups):
    options = {"cov_type": "cluster", "use_t": True}
    expected = explicit(data, fit=options | {"cov_kwds": {"groups": data[groups].to_numpy().squeeze()}})
    results = smh.poisson(FORMULA, data).fit(cov_kwds={"groups": groups, "small_sample": "statsmodels"}, **options)
    close(results.bse, expected.bse[X])
    close(results.pvalues, expected.pvalues[X], 1e-6)


def test_fixest_factors_leave_out_nested_effects(kernels, data):
    data["coarse"], rows = data.a // 2, len(data)
    results = fit(data)
    for groups, parameters in (("cl", 2 + 20 + 11), ("coarse", 2 + 12), ("a", 2 + 12), ("b", 2 + 20)):
        plain, ours = (
            results.get_robustcov_results("cluster", groups=groups, small_sample=s) for s in ("ppmlhdfe", "fixest")
        )
        close(ours.cov_params(), plain.cov_params() * (rows - 1) / (rows - parameters))
    close(results.get_robustcov_results("HC1").cov_params(), results.cov_params() * (rows - 1) / (rows - 33))


@pytest.mark.parametrize(("kind", "power"), [("HC0", 0), ("HC2", 1), ("HC3", 2)])
def test_leverage_includes_the_effects(kernels, data, kind, power):
    expected = explicit(data, var_weights="w")
    hat = expected.get_hat_matrix_diag()
    results = smh.poisson(FORMULA, data, var_weights="w").fit(cov_type=kind)
    close(results.get_hat_matrix_diag(), hat)
    close(results.cov_params(), dense_sandwich(expected, lambda s: s.T / (1 - hat) ** power @ s).loc[X, X])


def test_leverage_is_refused_above_its_size(data, monkeypatch):
    monkeypatch.setattr(variance, "MAX_LEVELS", 5)
    with pytest.raises(hdfe.SizeError, match=r"here 12\).*HC1"):
        smh.poisson(FORMULA, data).fit(cov_type="HC3")


def test_dyadic_equals_a_double_loop(kernels, data):
    data = data.head(300).assign(i=lambda d: "c" + d.cl.astype(str), j=lambda d: "c" + d.cl2.astype(str))
    assert (data.i == data.j).any()
    expected, count = double_loop(data, lambda p, q: bool({p.i, p.j} & {q.i, q.j})), len({*data.i, *data.j})
    close(smh.poisson(FORMULA + " | i + j", data).fit(cov_type="dyadic").cov_params(), expected * count / (count - 1))


@pytest.mark.parametrize("kind", ["HAC", "hac-panel", "hac-groupsum"])
def test_hac_lags_follow_time_on_shuffled_rows_with_gaps(kernels, data, kind):
    data, panel = data[data.t % 7 > 0].head(300), kind == "hac-panel"
    expected = double_loop(data, lambda p, q: max(1 - abs(p.t - q.t) / 4, 0) * (p.a == q.a or not panel))
    options = {"time": "t", "maxlags": 3, "use_correction": False} | ({"groups": "a"} if panel else {})
    close(fit(data).get_robustcov_results(kind, **options).cov_params(), expected)
    periods = pd.Series([pd.Period(str(year), "Y") for year in data.t], data.index)
    close(fit(data).get_robustcov_results(kind, **options | {"time": periods}).cov_params(), expected)


@pytest.mark.parametrize(
    ("kind", "keys", "more"),
    [
        ("HAC", [], {}),
        ("HAC", [], {"use_correction": True, "kernel": "uniform"}),
        ("hac-panel", ["groups"], {}),
        ("hac-panel", ["time"], {"use_correction": "cluster"}),
        ("hac-groupsum", ["time"], {"weights_func": lambda lags: 0.5 ** np.arange(lags + 1)}),
    ],
)
def test_hac_equals_statsmodels_on_a_sorted_balanced_panel(data, kind, keys, more):
    columns = {"groups": np.arange(600) // 20, "time": np.arange(600) % 20}
    options = {"maxlags": 2, **more, **{key: columns[key] for key in keys}}
    expected = explicit(data, fit={"cov_type": kind, "cov_kwds": options})
    close(fit(data).get_robustcov_results(kind, **options).bse, expected.bse[X])


@pytest.mark.parametrize("style", [None, "fixest", "statsmodels"])
def test_frequency_weights_equal_expanded_rows(data, style):
    weighted, expanded = fit(data, freq_weights="f"), fit(data.loc[data.index.repeat(data.f)])
    types = [("robust", {}), ("HC1", {}), ("nonrobust", {}), ("dyadic", {"groups": "cl + cl2"})]
    types += [("cluster", {"groups": groups}) for groups in ("a", "cl + cl2")]
    for kind, options in types + [(kind, {}) for kind in ("HC0", "HC2", "HC3") if not style]:
        options = options | ({"small_sample": style} if style else {})
        same_fit(*(results.get_robustcov_results(kind, **options) for results in (weighted, expanded)))
    with pytest.raises(ValueError, match="freq_weights"):
        weighted.get_robustcov_results("HAC", maxlags=1)


def test_switching_leaves_the_first_results_alone(data):
    first = fit(data)
    before = first.bse.copy()
    second = first.get_robustcov_results("cluster", groups="cl", use_t=True)
    assert first.bse.equals(before) and not first.clusters and not first.use_t and second.use_t
    same_fit(second, fit(data, cluster="cl"))
    assert not hasattr(second.get_robustcov_results("robust"), "df_resid_inference")


def test_a_negative_variance_is_repaired(data):
    results = fit(data, "y ~ x1 | a")
    oracle_fit = oracle.poisson(data.y, data[["x1"]], [data.a])
    ways = next(
        w
        for w in itertools.permutations([data.c % 2, data.d % 2, data.dummy, data.b % 2, data.t % 2], 2)
        if oracle_fit.cov(*w)[0, 0] < 0
    )
    with pytest.warns(hdfe.CovarianceWarning) as caught:
        repaired = results.get_robustcov_results("cluster", groups=list(ways))
    assert [("only 2 clusters" in str(w.message), "semi-definite" in str(w.message)) for w in caught] == [
        (True, False),
        (False, True),
    ]
    assert repaired.cov_params().iloc[0, 0] == 0 and np.isnan(repaired.pvalues.iloc[0])
    assert "x1" in str(repaired.summary())


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("HC0", {"groups": "cl"}, "no effect"),
        (None, {"groups": "cl"}, "no effect"),
        ("cluster", {"group": "cl"}, "Did you mean 'groups'"),
        ("clustered", {}, "Did you mean 'cluster'"),
        ("cluster", {}, "needs"),
        ("cluster", {"groups": "cll"}, "Did you mean 'cl'"),
        ("cluster", {"groups": np.zeros(600)}, "1 cluster "),
        ("cluster", {"groups": np.arange(10)}, "10 rows"),
        ("cluster", {"groups": np.r_[np.nan, np.nan, np.arange(598)]}, "missing in 2 rows"),
        ("cluster", {"groups": "a[t]"}, "slopes"),
        ("cluster", {"groups": "cl", "small_sample": "stata"}, "small_sample"),
        ("dyadic", {"groups": "cl"}, "two entity columns"),
        ("dyadic", {"groups": "cl + g"}, "different types"),
        ("HAC", {}, "maxlags"),
        ("hac-groupsum", {"maxlags": 1}, "time"),
        ("hac-groupsum", {"maxlags": 1, "time": "x1"}, "whole number"),
    ],
)
def test_bad_options(data, kind, options, message):
    with pytest.raises(ValueError, match=message):
        smh.poisson(FORMULA, data).fit(cov_type=kind, cov_kwds=options)
