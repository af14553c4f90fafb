"""How instruments are named, in formulas and as arrays, and which models are refused."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import sparse

import statsmodels_hdfe as hdfe
import statsmodels_hdfe.formula.api as smh

from endogenous import market
from helpers import close, drops, same_fit

FAMILIES = pytest.mark.parametrize("make", [smh.ols, smh.poisson])


@pytest.fixture
def data():
    return market()


@FAMILIES
@pytest.mark.parametrize(
    ("usual", "others"),
    [
        (
            "y ~ x + [p + q ~ z1 + z2 + z3] | a + b | cl",
            [
                "y ~ x | a + b | p + q ~ z1 + z2 + z3 | cl",
                "y ~ x | a + b | (p | q ~ z1 + z2 + z3) | cl",
                "y~[p+q~z1+z2+z3]+x|a+b|cl",
            ],
        ),
        ("y ~ [p ~ z1] | a", ["y ~ 1 | a | p ~ z1", "y ~ 1 + [p ~ 1 + z1] | a"]),
        ("y ~ x + [p ~ z1]", ["y ~ x | p ~ z1", "y ~ x | 0 | p ~ z1", "y ~ x | | p ~ z1"]),
        ("y ~ 0 + x + [p ~ z1] | 0 | cl", ["y ~ [p ~ z1] + x - 1 | 0 | cl", "y ~ x - 1 | 0 | p ~ z1 | cl"]),
    ],
)
def test_spellings(data, make, usual, others):
    expected = make(usual, data).fit()
    for formula in others:
        results = make(formula, data).fit()
        assert list(results.params.index) == list(expected.params.index) and results.clusters == expected.clusters
        same_fit(results, expected, 1e-12)


def test_tildes_and_brackets_that_are_no_instruments(data):
    data = data.assign(flag=data.x > 0, **{"p ~ z": data.p, "[z]": data.z1})
    formula = (
        "y ~ I(~flag) + I(t.isin([1, 2]) & ~flag) + C(g, levels=['west', 'north', 'south']) + Q('p ~ z') | a[x] | cl"
    )
    results = smh.poisson(formula, data).fit()
    assert results.model.endogenous_names == results.model.instrument_names == [] and results.clusters == {"cl": 30}
    assert not hasattr(results, "first_stage") and not hasattr(results, "diagnostics")
    quoted = smh.ols("y ~ [`p ~ z` ~ Q('[z]')] | a", data).fit()
    same_fit(quoted, smh.ols("y ~ [p ~ z1] | a", data).fit())


@FAMILIES
@pytest.mark.parametrize(
    ("terms", "columns"),
    [
        ("x + [np.log(price) ~ z1 + I(z2**3)] | a", "x + [p ~ z1 + cube] | a"),
        ("x + [p + p:x ~ z1 + z1:x] | a", "x + [p + px ~ z1 + zx] | a"),
        ("x + [p ~ g] | a", "x + [p ~ south + west] | a"),
        ("x + [p ~ i(g, ref='west')]", "x + [p ~ south + west]"),
        ("0 + x + [p ~ C(g) + z1]", "0 + x + [p ~ north + south + west + z1]"),
        ("[i(g, p) ~ i(g, z1)] | a", "[p_north + p_south + p_west ~ z_north + z_south + z_west] | a"),
        ("[g:p ~ g:z1] | a", "[p_north + p_south + p_west ~ z_north + z_south + z_west] | a"),
        ("g + [I(p > 0.5) ~ z1] | a", "south + west + [high ~ z1] | a"),
        ("x + offset(off) + [C(high) ~ z1] | a", "x + offset(off) + [high ~ z1] | a"),
    ],
)
def test_transforms_and_categories(data, make, terms, columns):
    data = data.eval("price = exp(p)\ncube = z2**3\npx = p * x\nzx = z1 * x\nhigh = 1.0 * (p > 0.5)")
    for level in ("north", "south", "west"):
        data[level] = 1.0 * (data.g == level)
        data[f"p_{level}"], data[f"z_{level}"] = data.p * data[level], data.z1 * data[level]
    results, expected = make(f"y ~ {terms}", data).fit(), make(f"y ~ {columns}", data).fit()
    same_fit(results, expected, 1e-6)
    close(results.diagnostics, expected.diagnostics, 1e-4)
    for stage in results.first_stage.values():
        close(stage.predict(data.drop(columns=["p", "price", "high"])), stage.fittedvalues, 0, 1e-6)


@FAMILIES
def test_lags_as_instruments(make):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(np.indices((60, 10)).reshape(2, -1).T, columns=["unit", "year"])
    data["p"] = rng.normal(0, 0.3, (60, 10)).cumsum(axis=1).ravel()
    data["y"] = rng.poisson(np.exp(1 - 0.5 * data.p))
    for k in (1, 2):
        data[f"lag{k}"] = data.groupby("unit").p.shift(k)
    expected = make("y ~ [p ~ lag1 + lag2] | year | unit", data).fit()
    results = make(
        "y ~ [p ~ l(p, [1, 2])] | year | unit", data.sample(frac=1, random_state=0), panel=("unit", "year")
    ).fit()
    assert results.nobs == 480 and results.model.instrument_names == ["l(p, 1)", "l(p, 2)"]
    same_fit(results, expected)
    with pytest.warns(hdfe.PredictionWarning, match="120 rows with a missing value"):
        close(results.first_stage["p"].predict(data).dropna(), expected.first_stage["p"].fittedvalues, 0, 1e-7)
    with pytest.raises(hdfe.FormulaError, match="'l\\(p, 1\\)' is both an exogenous regressor and endogenous"):
        make("y ~ l(p, [1, 2]) + [l(p, 1) ~ year]", data, panel=("unit", "year"))


@drops
@pytest.mark.parametrize(("make", "model"), [(smh.ols, hdfe.OLSHDFE), (smh.poisson, hdfe.PoissonHDFE)])
def test_arrays(make, model):
    data = market(untidy=True)
    before = data.copy()
    expected = make("y ~ x + [p ~ z1 + z2] | a + b", data, var_weights="w").fit()
    shared = {"absorb": data[["a", "b"]], "var_weights": data.w, "missing": "drop"}
    named = model(data.y, data[["x"]], endogenous=data.p, instruments=data[["z1", "z2"]].sort_index(), **shared).fit()
    same_fit(named, expected, 1e-10)
    assert list(named.params.index) == list(expected.params.index) and list(named.first_stage) == ["p"]
    shared = {"absorb": data[["a", "b"]].values, "var_weights": data.w.values, "missing": "drop"}
    z = sparse.csr_array(data[["z1", "z2"]].values)
    bare = model(data.y.values, data.x.values, endogenous=data.p.values, instruments=z, **shared).fit()
    same_fit(bare, expected, 1e-10)
    assert bare.model.endogenous_names == ["p1"] and bare.model.instrument_names == ["z1", "z2"]
    pd.testing.assert_frame_equal(data, before)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (lambda d: {"endogenous": d.p}, "instruments has no columns"),
        (lambda d: {"instruments": d.z1}, "endogenous has no columns"),
        (lambda d: {"endogenous": d.x, "instruments": d.z1}, "'x' is in both exog and endogenous"),
        (lambda d: {"endogenous": d.p, "instruments": d[["z1", "p"]]}, "'p' is in both endogenous and instruments"),
        (lambda d: {"endogenous": "p", "instruments": "z1"}, "endogenous names columns"),
        (lambda d: {"endogenous": d.p, "instruments": d.z1.values[1:]}, "instruments has 499 rows"),
        (lambda d: {"endogenous": d.p, "instruments": d.z1.where(d.a > 0)}, "'z1' is missing"),
        (lambda d: {"endogenous": d.p, "instruments": d.z1.where(d.a > 0, np.inf)}, "'z1' is infinite"),
        (lambda d: {"endogenous": d.p, "instruments": d.g}, "'g'"),
    ],
)
def test_bad_arrays(data, arguments, message):
    with pytest.raises(hdfe.HDFEError, match=message):
        hdfe.OLSHDFE(data.y, data[["x"]], absorb=data.a, **arguments(data))


@FAMILIES
@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("x + [p + q ~ z1] | a", r"Too few instruments: 1 column \('z1'\) for 2 endogenous regressors \('p', 'q'\)"),
        ("x + [g ~ z1] | a", r"Too few instruments.*'g\[T.south\]'"),
        ("x + [p ~ z1 + np.sin(a)] | a", r"The instrument 'np.sin\(a\)' is explained by the absorbed effects"),
        ("x + [p ~ z1 + C(b)] | a + b", r"The instrument 'C\(b\)' is explained"),
        ("x + [p ~ z1] | a[z1]", "The instrument 'z1' is explained"),
        ("x + [p ~ I(2 * x + 1)]", r"The instrument 'I\(2 \* x \+ 1\)' is explained"),
        ("x + [np.sin(a) ~ z1] | a", r"The endogenous regressor 'np.sin\(a\)' is explained"),
        ("x + [p + twice ~ z1 + z2] | a", "The endogenous regressor 'twice' is explained"),
        ("x + [p ~ unrelated] | a", r"\('unrelated'\) explain nothing of 'p'"),
        ("x + p + [p ~ z1] | a", "'p' is both an exogenous regressor and endogenous"),
        ("x + [p ~ x + z1] | a", "'x' is both an exogenous regressor and an instrument"),
        ("x | a | p ~ p + z1", "'p' is both endogenous and an instrument"),
        ("x + [y ~ z1] | a", "'y' is both the outcome and endogenous"),
        ("x + [p ~ y] | a", "'y' is both the outcome and an instrument"),
        ("x + [p ~ np.sqrt(y)] | a", "is a function of the outcome"),
        ("x + p:x + [p ~ z1] | a", "'p' is endogenous, and the exogenous regressor 'p:x' is a function of it"),
        ("i(g, p) + [p ~ z1] | a", r"the exogenous regressor 'i\(g, p\)' is a function of it"),
        ("x + [p ~ I(p**2)] | a", r"the instrument 'I\(p \*\* 2\)' is a function of it"),
        ("x + [p ~ z1] + [q ~ z2] | a", "has instruments twice"),
        ("x + [p ~ z1] | a | q ~ z2", "has instruments twice"),
        ("x + (p ~ z1) | a", "in square brackets"),
        ("x * [p ~ z1] | a", "must be a term of its own"),
        ("x | p ~ z1 | a", "could be effects or clusters"),
        ("x | a | cl | p ~ z1", "stand before the clusters"),
        ("x + [p ~ 1] | a", "'p' has no instruments"),
        ("x + [p ~ ] | a", "'p' has no instruments"),
        ("x + [p ~ 0 + z1] | a", "Remove the intercept among the exogenous"),
        ("x + [p ~ offset(z1)] | a", "has no slope to instrument"),
        ("x + [p ~ z11] | a", "Did you mean 'z1'"),
        ("x + [p ~ z1 + C(one)] | a", r"'C\(one\)' has no column"),
    ],
)
def test_models_that_are_refused(data, make, formula, message):
    rest = smh.ols("p ~ x | a", data).fit().resid
    data = data.assign(twice=2 * data.p, one=1, unrelated=data.off - rest * (rest @ data.off) / (rest @ rest))
    with pytest.raises(hdfe.HDFEError, match=message):
        make(f"y ~ {formula}", data)


def test_an_exact_first_stage_is_least_squares_and_leaves_no_control(data):
    data["copy"] = data.p + data.x
    results = smh.ols("y ~ x + [p ~ copy] | a + b", data).fit()
    same_fit(results, smh.ols("y ~ x + p | a + b", data).fit(), 1e-6)
    assert np.isnan(results.diagnostics.statistic["exogeneity"])
    with pytest.raises(hdfe.DataError, match="explain 'p' exactly"):
        smh.poisson("y ~ x + [p ~ copy] | a + b", data)


def test_an_instrument_that_varies_only_on_separated_rows():
    data = market(untidy=True).eval("z1 = z1 * (a == 0)")
    with pytest.raises(hdfe.DataError, match="cannot be estimated on the rows that are not separated"):
        smh.poisson("y ~ [p ~ z1] | a", data)


@FAMILIES
def test_collinear_columns_are_omitted_once(data, make):
    expected = make("y ~ x + [p ~ z1 + g] | a", data).fit()
    with pytest.warns(hdfe.OmittedWarning, match=r"Omitted as collinear: np.sin\(a\)") as caught:
        model = make("y ~ np.sin(a) + x + [p ~ z1 + g] | a", data)
    assert len(caught) == 1 and model.fit().omitted == {"np.sin(a)": "collinear"}
    same_fit(model.fit(), expected)
    with pytest.raises(hdfe.DataError, match="Cannot estimate np.sin"):
        model.fit(control=hdfe.FitControl(drop_collinear=False))
    data["south"] = 1.0 * (data.g == "south")
    with pytest.warns(hdfe.OmittedWarning, match=r"Omitted from the instruments as collinear: g\[T.south\]"):
        results = make("y ~ south + [p ~ g] | a", data).fit()
    assert results.model.instrument_names == ["g[T.west]"] and "hansen_j" not in results.diagnostics.index


def test_other_models_refuse_instruments(data):
    with pytest.raises(hdfe.FormulaError, match="takes no instruments"):
        hdfe.GroupLikelihoodModel.from_formula("y ~ [p ~ z1]", data, groups="a")
    with pytest.raises(hdfe.HDFEError, match="are for arrays"):
        smh.glm("y ~ x | a", data, family=sm.families.Poisson(), endogenous=data.p, instruments=data.z1)
    frame = pytest.importorskip("dask.dataframe").from_pandas(data, 2)
    from statsmodels_hdfe import distributed

    with pytest.raises(hdfe.HDFEError, match="instruments is not supported on Dask"):
        distributed.poisson("y ~ x + [p ~ z1] | a", frame)
