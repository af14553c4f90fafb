"""Several models from one call, against the separate fits."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import statsmodels_hdfe as hdfe
import statsmodels_hdfe.formula.api as smh
from statsmodels_hdfe._data import frame
from statsmodels_hdfe.formula._build import environment
from statsmodels_hdfe.formula._steps import expand

from helpers import drops, firms


@pytest.fixture
def data():
    return firms(units=60)


def identical(found, expected):
    pd.testing.assert_frame_equal(found.tidy(), expected.tidy(), check_exact=True)
    pd.testing.assert_series_equal(found.fittedvalues, expected.fittedvalues, check_exact=True)
    assert found.dropped.equals(expected.dropped) and found.model.formula == expected.model.formula


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("y ~ x", "y ~ x"),
        ("y ~ x + sw(a, b + c)", "y ~ x + a; y ~ x + b + c"),
        ("y ~ sw0(a, b) + x", "y ~ x; y ~ a + x; y ~ b + x"),
        ("y ~ csw(a, log(b), c:d) - 1", "y ~ a - 1; y ~ a + log(b) - 1; y ~ a + log(b) + c:d - 1"),
        ("y ~ csw0(a, b) | f", "y ~ 1 | f; y ~ a | f; y ~ a + b | f"),
        ("y ~ x | csw0(f, g[t, u])", "y ~ x; y ~ x | f; y ~ x | f + g[t, u]"),
        ("y ~ x | sw0(f^g) | sw(c, d)", "y ~ x | 0 | c; y ~ x | 0 | d; y ~ x | f^g | c; y ~ x | f^g | d"),
        ("y ~ x | f + t:sw(g, g:h)", "y ~ x | f + t:g; y ~ x | f + t:g:h"),
        ("sw(y, log(v)) ~ x + sw0(a)", "y ~ x; y ~ x + a; log(v) ~ x; log(v) ~ x + a"),
        ("c(y, v) ~ x", "y ~ x; v ~ x"),
        ("y ~ x:csw(a, b)", "y ~ x:a; y ~ x:(a + b)"),
        ("y ~ I(2 * sw(a, b - c))", "y ~ I(2 * a); y ~ I(2 * (b - c))"),
        ("y ~ l(x, sw(1, [1, 2]))", "y ~ l(x, 1); y ~ l(x, [1, 2])"),
        ("y ~ sw(a, csw(b, c))", "y ~ a; y ~ b; y ~ b + c"),
        ("y ~ sw(p, [p ~ sw(z, w)])", "y ~ p; y ~ [p ~ z]; y ~ [p ~ w]"),
        ("y ~ sw(Q('a,)'), `b,c`) + Q('sw(d)') + sw", "y ~ Q('a,)') + Q('sw(d)') + sw; y ~ `b,c` + Q('sw(d)') + sw"),
    ],
)
def test_the_formulas(formula, expected):
    assert "; ".join(expand(formula, environment({}))) == expected


@drops
def test_each_result_is_the_separate_fit(data):
    data["y"], data["z"] = data.y * (data.id != 4), data.z.where(data.id != 7)
    keywords = {
        "panel": ("id", "year"),
        "var_weights": 1 + data.treat.to_numpy(),
        "subset": data.year.to_numpy() > 2001,
    }
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "id"}, "use_t": True}
    fits = smh.fit_many("sw(y, y2) ~ i(g) + csw0(z, l(x)) | id + sw0(year:treat)", data, **keywords, **options)
    assert len(fits) == 12 and len({results.nobs for results in fits}) > 3
    for results, formula in zip(fits, fits.models.formula):
        identical(results, smh.poisson(formula, data, **keywords).fit(**options))


@pytest.mark.parametrize(
    ("model", "outcome", "keywords"),
    [
        ("ols", "y", {}),
        ("logit", "flag", {}),
        ("probit", "flag", {}),
        ("negativebinomial", "y", {"alpha": 0.5}),
        ("glm", "z", {"family": sm.families.Gamma(sm.families.links.Log())}),
    ],
)
def test_other_models(data, model, outcome, keywords):
    (results,) = smh.fit_many(f"{outcome} ~ x | year", data, model, **keywords)
    identical(results, getattr(smh, model)(f"{outcome} ~ x | year", data, **keywords).fit())


def test_a_split_is_a_subset_and_follows_the_lags(data):
    data["g"] = pd.Categorical(data.g.where(data.id != 3), ["west", "unused", "north", "south"])
    keywords, late = {"panel": ("id", "year"), "offset": np.log(data.z.to_numpy())}, data.year > 2002
    fits = smh.fit_many("y ~ l(x) + sw0(x) | year | id", data, split="g", subset=late.to_numpy(), **keywords)
    assert fits.names[:3] == ["g=west (1)", "g=west (2)", "g=north (3)"]
    assert fits.models["sample"].tolist() == ["west", "west", "north", "north", "south", "south"]
    for results, (formula, _, level) in zip(fits, fits.models.to_numpy()):
        expected = smh.poisson(formula, data, subset=(late & (data.g == level)).to_numpy(), **keywords).fit()
        identical(results, expected)
        assert np.array_equal(*(own.get_margeff(variables=["l(x)"]).margeff for own in (results, expected)))
    with pytest.raises(hdfe.DataError, match="split 'g' is missing"):
        smh.fit_many("y ~ x", data, split="g", missing="raise")


def test_a_split_by_a_combination_or_by_values(data):
    fits = smh.fit_many("y ~ x", data, split="treat:flag")
    assert fits.names == [f"treat:flag={a}:{b}" for a in (0, 1) for b in (False, True)]
    identical(fits[2], smh.poisson("y ~ x", data[(data.treat == 1) & ~data.flag]).fit())
    fits = smh.fit_many("sw(y, y2) ~ x", data, split=data.year > 2004)
    assert fits.names == ["y, year=False", "y2, year=False", "y, year=True", "y2, year=True"]
    identical(fits["y2, year=True"], smh.poisson("y2 ~ x", data[data.year > 2004]).fit())


def test_labels_are_coded_once(data, monkeypatch):
    coded, encode = [], frame.encode
    monkeypatch.setattr(frame, "encode", lambda values, name, kind: coded.append(name) or encode(values, name, kind))
    smh.fit_many("y ~ i(g) + csw(x, l(z)) | id + sw0(year) | treat:id", data, panel=("id", "year"))
    assert sorted(coded) == ["g", "id", "treat", "year"]


def test_the_sequence_its_table_and_its_file(data):
    def half(values):
        return values / 2

    fits = smh.fit_many("y ~ csw(x, half(z)) | id", data)
    assert fits.summary(stars=False).as_text() == hdfe.summary_col(list(fits), stars=False).as_text()
    pd.testing.assert_frame_equal(fits.tidy(0.1, True).loc["y (2)"], fits[1].tidy(0.1, True))
    assert fits[1:].names == ["y (2)"] and fits[1:][0] is fits[-1]
    with pytest.raises(KeyError, match="y .2."):
        fits["y(2)"]
    file = pickle.dumps(fits)
    assert b"statsmodels_hdfe.formula" not in file and b"statsmodels_hdfe._" not in file
    pd.testing.assert_frame_equal(pickle.loads(file).tidy(), fits.tidy())
    assert repr(pickle.loads(file)) == repr(fits)


def test_a_warning_or_an_error_names_its_model(data):
    with pytest.warns(hdfe.OmittedWarning, match=r"^Model 2 \(y ~ x \+ treat \| id\): "):
        smh.fit_many("y ~ x + sw0(treat) | id", data)
    with pytest.raises(hdfe.FormulaError, match=r"^Model 1 \(y ~ i\(rel, ref=-1\); treat=0\): ref=-1"):
        smh.fit_many("y ~ i(rel, ref=-1)", data, split="treat")
    with pytest.raises(hdfe.DataError, match=r"^Model 2 \(y ~ zz\): .*'zz'"):
        smh.fit_many("y ~ sw(x, zz)", data)
    with pytest.warns(hdfe.OmittedWarning, match="^(?!Model)"):
        smh.poisson("y ~ x + treat | id", data).fit()


@pytest.mark.parametrize(
    ("formula", "keywords", "message"),
    [
        ("csw(y, y2) ~ x", {}, "one outcome"),
        ("y + y2 ~ x", {}, r"write sw\(y1, y2\)"),
        ("y ~ x", {"split": "g", "subset": []}, "no rows"),
        ("y ~ x:sw0(z)", {}, "whole terms"),
        ("y ~ log(csw(x, z))", {}, "whole terms"),
        ("y ~ sw()", {}, "List terms"),
        ("y ~ sw(x, z", {}, "List terms"),
        ("y ~ " + " + ".join(f"sw0(x{k})" for k in range(40)), {}, "more than 10,000"),
        ("y ~ " + " + ".join(f"sw0(x{k})" for k in range(5)), {"split": "x"}, "more than 10,000"),
        ("y ~ x", {"model": "fepois"}, "'poisson'"),
        ("y ~ x", {"split": "g + treat"}, "one column"),
        ("y ~ x", {"split": ["g", "treat"]}, "'g:treat'"),
        ("y ~ x", {"split": "gg"}, "'g'"),
        ("y ~ x", {"vcov": "hetero"}, "cov_type"),
        ("y ~ x", {"model": "ols", "expectile": 0.5}, "expectile"),
    ],
)
def test_mistakes_are_named(data, formula, keywords, message):
    with pytest.raises(hdfe.HDFEError, match=message):
        smh.fit_many(formula, data, **keywords)


@pytest.mark.parametrize("formula", ["sw(y, y2) ~ x", "c(y, y2) ~ x", "y ~ sw(x:z, z)", "y ~ x | csw0(id, year)"])
def test_a_single_model_points_here(data, formula):
    with pytest.raises(hdfe.FormulaError, match=r"smh\.fit_many"):
        smh.poisson(formula, data)


def test_the_callers_function_wins(data):
    (results,) = smh.fit_many("y ~ sw(x, z)", data, eval_env={"sw": np.add})
    assert np.array_equal(results.params, smh.poisson("y ~ I(x + z)", data).fit().params)
