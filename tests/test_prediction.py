"""Prediction and the estimated effects."""

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm

import statsmodels_hdfe as hdfe
import statsmodels_hdfe.formula.api as smh
from statsmodels_hdfe._inference import variance

import oracle
from helpers import FORMULA, X, close, drops, explicit, fit, panel


def test_new_rows_equal_explicit_dummies(kernels, data):
    results, new = fit(data, "y ~ np.log(x2) + g + center(x1) | a + c:d"), panel(1).head(50)
    expected = explicit(data.assign(p=data.c * 9 + data.d), "y ~ np.log(x2) + g + x1 + C(a) + C(p)").predict(
        new.assign(p=new.c * 9 + new.d)
    )
    close(results.predict(data), results.fittedvalues)
    close(results.predict(), results.fittedvalues)
    close(results.predict(new), expected)
    close(results.predict(new, which="linear"), np.log(expected), atol=1e-9)
    for row in (new.iloc[[7]], new.iloc[7], new.iloc[7].to_dict()):
        close(results.predict(row), [expected[7]])
    for dtype in (float, "category", "Int64", object):
        close(results.predict(new.astype(dict.fromkeys("acd", dtype))), expected)


def test_missing_and_unseen_are_nan_with_one_warning(data):
    results, new = fit(data, "y ~ x1 + g | a + b"), data.head(5).set_axis(list("vwxyy"))
    new.loc["v", "x1"], new.loc["w", "a"], new.loc["x", "g"] = np.nan, 99, "east"
    with pytest.warns(hdfe.PredictionWarning, match="2 rows with a missing.*1 row with a level") as caught:
        predicted = results.predict(new)
    assert (
        len(caught) == 1 and predicted.index.equals(new.index) and predicted.isna().tolist() == [True] * 3 + [False] * 2
    )


@drops
def test_what_the_sample_does_not_identify_is_nan(kernels, data):
    data["b"] += 100 * (data.a % 2)
    data["level"] = data.a**2
    results, new = fit(data, "y ~ x1 + level | a + b"), data.head(3).copy()
    new.loc[0, "b"], new.loc[1, "level"] = (new.b[0] + 100) % 200, -1
    with pytest.warns(hdfe.PredictionWarning, match="2 rows that the sample does not identify"):
        assert results.predict(new).isna().tolist() == [True, True, False]


def test_regressors_without_their_effects_are_an_error(data):
    results, plain = fit(data), hdfe.PoissonHDFE(data.y.to_numpy(), data[X].to_numpy(), absorb=[data.a, data.b]).fit()
    for call in (
        lambda: results.predict(data[X]),
        lambda: results.model.predict(results.params, data[X].to_numpy()),
        lambda: plain.predict(data[X].to_numpy()),
    ):
        with pytest.raises(ValueError, match="needs the absorbed effects"):
            call()
    close(plain.predict(data[X].to_numpy()[:9], absorb=data[["a", "b"]].to_numpy()[:9]), plain.fittedvalues[:9])
    close(plain.predict(data[X][:9], absorb=data[["b", "a"]][:9]), plain.fittedvalues[:9])


def test_fixed_effects_equal_treatment_coded_dummies(kernels, data):
    results, expected = fit(data, "y ~ x1 | b + g + a"), explicit(data, "y ~ 0 + C(b) + g + C(a) + x1").params
    effects = results.fixed_effects
    assert list(effects) == ["b", "g", "a"] and effects["g"].index.tolist() == ["north", "south", "west"]
    close(np.r_[effects["b"], effects["g"].iloc[1:], effects["a"].iloc[1:]], expected.iloc[:-1], atol=1e-9)
    assert effects["g"].iloc[0] == effects["a"].iloc[0] == 0
    close(results.fixed_effects_sum, sum(data[name].map(values) for name, values in effects.items()), atol=1e-9)


@pytest.mark.parametrize("formula", [FORMULA, "y ~ x1 + x2 | a[w] + b[off]", "y ~ x1 + x2 | a", "y ~ x1 + x2"])
@pytest.mark.parametrize("kind", ["nonrobust", "HC0", "cluster"])
def test_intervals_include_the_effects(kernels, data, formula, kind):
    dummies = (
        formula.replace("| a", "+ C(a)").replace("+ b", "+ C(b)").replace("[w]", " * w").replace("[off]", " * off")
    )
    options = {
        "cov_type": kind,
        "cov_kwds": {"groups": data.cl, "use_correction": False} if kind == "cluster" else None,
    }
    results, expected = smh.poisson(formula, data).fit(**options), explicit(data, dummies, fit=options)
    for new in (panel(1).head(20), None):
        close(results.get_prediction(new).summary_frame(0.1), expected.get_prediction(new).summary_frame(0.1), 1e-6)
    for average in (False, True):
        ours, theirs = (
            r.get_prediction(panel(1).head(20), which="linear" if not average else "mean", average=average)
            for r in (results, expected)
        )
        close(ours.se, theirs.se, 1e-6)


def test_intervals_are_refused_above_their_size(data, monkeypatch):
    monkeypatch.setattr(variance, "MAX_WORK", 10_000)
    results = fit(data)
    assert len(results.get_prediction(data.head(3)).summary_frame()) == 3
    with pytest.raises(hdfe.SizeError, match="fewer rows"):
        results.get_prediction()


@drops
@pytest.mark.parametrize(
    ("ours", "dummies"),
    [
        ("a[t] + b", "C(a) * year + C(b)"),
        ("a + d[t, x2]", "C(a) + C(d) * (year + x2)"),
        ("a[t, x2] + b[t] + c", "C(a) * (year + x2) + C(b) * year + C(c)"),
        ("a[[x2]] + b", "C(a):x2 + C(b)"),
        ("a[[x2]]", "C(a):x2"),
        ("a + a[[t]]", "C(a) * year"),
    ],
)
def test_varying_slopes_equal_explicit_interactions(kernels, data, ours, dummies):
    # One level has a single year, too few for a slope.
    data.loc[data.a == 3, "t"] = 1995
    data["year"] = data.t - 1995
    results = smh.poisson(f"y ~ x1 + dummy | {ours}", data, var_weights="w").fit(cov_type="HC0")
    full = patsy.dmatrix(f"x1 + dummy + {dummies}", data, return_type="dataframe")
    design = full.loc[:, oracle._independent(full.to_numpy())]
    expected = sm.GLM(data.y, design, sm.families.Poisson(), var_weights=data.w).fit(tol=1e-13, cov_type="HC0")
    close(results.params, expected.params[results.params.index])
    close(results.bse, expected.bse[results.params.index])
    assert results.df_resid == expected.df_resid and not any(v.isna().any() for v in results.fixed_effects.values())
    close(results.predict(data), expected.mu)
    new = data[data.a != 3].assign(t=2011, year=16)
    new_design = patsy.dmatrix(full.design_info, new, return_type="dataframe")[design.columns]
    close(results.predict(new), expected.predict(new_design), 1e-6)
    weighted = data.w * expected.mu / data.w.sum()
    gradient = expected.params["x1"] * weighted @ design + weighted.sum() * (design.columns == "x1")
    close(
        results.get_margeff().summary_frame().loc["x1", "Std. Err."],
        np.sqrt(gradient @ expected.cov_params() @ gradient),
    )
    if "a[t" in ours:
        with pytest.warns(hdfe.PredictionWarning, match="does not identify"):
            assert results.predict(data[data.a == 3].assign(t=2000)).isna().all()


def test_slopes_in_fixed_effects(data):
    effects, expected = (
        fit(data, "y ~ x1 | d[t] + c").fixed_effects,
        explicit(data, "y ~ 0 + C(d) + C(d):t + C(c) + x1").params,
    )
    assert list(effects) == ["d", "d[t]", "c"]
    close(pd.concat([effects["d"], effects["c"].iloc[1:], effects["d[t]"]]), expected.iloc[:-1], 1e-6)


@drops
def test_a_slope_separates(kernels, data):
    data.loc[(data.a == 0) & (data.y > 0), "t"] = 1990
    separated = (data.a == 0) & (data.t > 1990)
    results = fit(data, "y ~ x1 | a[t] + b")
    assert separated.any() and results.separation.separated.equals(separated.rename("separated"))
    assert "Effects responsible: a[t]." in str(results.separation.summary())
