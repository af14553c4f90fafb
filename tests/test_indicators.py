"""The term i(), against columns that are built by hand."""

import pickle

import numpy as np
import pandas as pd
import pytest

import statsmodels_hdfe as hdfe
import statsmodels_hdfe.formula.api as smh

from helpers import close, explicit, firms, fit, same_fit

YEARS = range(2001, 2009)


@pytest.fixture
def data():
    return firms()


def years(data, levels, times=None):
    return {f"year::{t}" + (f":{times}" if times else ""): (data.year == t) * data.get(times, 1.0) for t in levels}


def by_hand(data, columns, effects="id", **keywords):
    own = data.assign(**{name: np.asarray(values, float) for name, values in columns.items()})
    return fit(own, f"y ~ {' + '.join(f'Q({name!r})' for name in columns)} | {effects}", **keywords)


def but(*levels):
    return [year for year in YEARS if year not in levels]


TERMS = {
    "i(year)": lambda d: years(d, but(2001)),
    "i(year, ref=2004)": lambda d: years(d, but(2004)),
    "i(year, 2004)": lambda d: years(d, but(2004)),
    "i(year, ref=[2004, 2008.0])": lambda d: years(d, but(2004, 2008)),
    "i(year, x)": lambda d: years(d, YEARS, "x"),
    "i(year, treat, 2003)": lambda d: years(d, but(2003), "treat"),
    "i(year, flag, ref=2003)": lambda d: years(d, but(2003), "flag"),
    "i(year, keep=range(2005, 2008))": lambda d: years(d, [2005, 2006, 2007]),
    "i(year, x, keep=[2007, 2002, 2003], ref=2003)": lambda d: years(d, [2002, 2007], "x"),
    "i(year, bin={'late': [2006, 2007, 2008, 2009], 2002: [2001, 2002]}, ref=2003)": lambda d: {
        "year::2002": d.year <= 2002,
        **years(d, [2004, 2005]),
        "year::late": d.year >= 2006,
    },
    "i(year, bin='bin::4')": lambda d: {"year::2004": d.year.between(2004, 2007), "year::2008": d.year == 2008},
    "i(g, bin=['west', 'south'])": lambda d: {"g::west": d.g != "north"},
    "i(g, log(z), ref='south')": lambda d: {f"g::{g}:log(z)": (d.g == g) * np.log(d.z) for g in ("north", "west")},
    "i(flag)": lambda d: {"flag::True": d.flag},
    "i(flag, ref=True)": lambda d: {"flag::False": ~d.flag},
    "i(year // 4, ref=501)": lambda d: {f"year // 4::{k}": d.year // 4 == k for k in (500, 502)},
    "i(year, keep=[2002, 2005]):x": lambda d: years(d, [2002, 2005], "x"),
    "x + i(year):x": lambda d: {"x": d.x, **years(d, but(2001), "x")},
    "i(flag, ref=False):i(g, ref='north')": lambda d: {
        f"flag::True:g::{g}": d.flag & (d.g == g) for g in ("south", "west")
    },
}


@pytest.mark.parametrize("term", TERMS)
def test_a_term_equals_its_columns_in_the_fit_and_on_new_rows(data, term):
    data.iloc[3, data.columns.get_loc("x")] = np.nan
    columns = TERMS[term](data)
    results, expected = pickle.loads(pickle.dumps(fit(data, f"y ~ {term} | id"))), by_hand(data, columns)
    assert list(results.params.index) == list(columns)
    same_fit(results, expected)
    rows = np.flatnonzero(data.x.notna())
    fitted = np.asarray(expected.fittedvalues)[rows if len(expected.fittedvalues) == len(data) else slice(None)]
    close(results.predict(data.iloc[rows[:5]]), fitted[:5])


def test_an_event_study_equals_the_model_with_explicit_dummies(data):
    results = smh.poisson("y ~ i(rel, ref=[-1, -99]) | id + year", data).fit(cov_type="nonrobust")
    levels = [k for k in range(-5, 5) if k != -1]
    columns = {f"k{k + 5}": 1.0 * (data.rel == k) for k in levels}
    expected = explicit(data.assign(**columns), f"y ~ {' + '.join(columns)} + C(id) + C(year)")
    close(results.params, expected.params[list(columns)], 1e-6)
    close(results.bse, expected.bse[list(columns)], 1e-6)
    (found,) = pickle.loads(pickle.dumps(results)).record.sample.spec.encoder.indicators.values()
    assert (found.factor, found.references, found.columns) == ("rel", [-1, -99], {k: f"rel::{k}" for k in levels})
    assert results.t_test("rel::1 - rel::-2").effect == pytest.approx(results.params.iloc[5] - results.params.iloc[3])
    assert list(results.wald_test_terms(scalar=True).table.df_constraint) == [9]


@pytest.mark.parametrize(
    ("right", "count"),
    [("i(g)", 3), ("0 + i(g)", 3), ("0 + i(g) + i(year)", 10), ("0 + i(year) + C(g)", 10), ("i(g) * x", 6)],
)
def test_a_level_goes_by_default_only_if_the_model_spans_it(data, right, count):
    assert len(fit(data, f"y ~ {right}").params) == count


STORED = {
    "float": (lambda t: t.astype(float), 2004, "2002"),
    "single": (lambda t: (t / 10).astype("float32"), 200.4, "200.2"),
    "nullable": (lambda t: t.astype("Int16"), 2004, "2002"),
    "text": (lambda t: t.astype(str), "2004", "2002"),
    "category": (lambda t: pd.Categorical(t, range(2000, 2010)), 2004, "2002"),
    "date": (lambda t: pd.to_datetime(t.astype(str)), "2004-01-01", "2002-01-01"),
    "date object": (lambda t: pd.to_datetime(t.astype(str)).dt.date, "2004-01-01", "2002-01-01"),
    "period": (lambda t: pd.to_datetime(t.astype(str)).dt.to_period("Q"), "2004Q1", "2002Q1"),
}


@pytest.mark.parametrize("kind", STORED)
def test_levels_go_by_value_in_any_type(data, kind):
    convert, reference, second = STORED[kind]
    own = data.assign(t=convert(data.year))
    results, expected = fit(own, f"y ~ i(t, ref={reference!r}) | id"), fit(data, "y ~ i(year, ref=2004) | id")
    same_fit(results, expected)
    assert results.params.index[1] == f"t::{second}"
    close(results.predict(own.iloc[:3]), expected.predict(data.iloc[:3]))
    margins = results.get_margeff(variables=["t"])
    close(margins.margeff, expected.get_margeff(variables=["year"]).margeff)
    assert list(margins.tidy().index) == list(results.params.index)


def test_the_callers_names(data):
    own, expected = data.assign(i=data.year), fit(data, "y ~ i(year, ref=2004) | id")
    same_fit(smh.poisson("y ~ i(i, ref=base) | id", own, eval_env={"i": own, "base": 2004}).fit(), expected)
    mine = smh.poisson("y ~ i(x) | id", own, eval_env={"i": np.tanh}).fit()
    same_fit(mine, fit(data, "y ~ tanh(x) | id"))


def test_the_columns_are_sparse():
    rows = np.arange(20_000)
    data = pd.DataFrame({"y": 1 + rows % 7, "f": rows % 200, "x": np.sin(rows), "a": rows % 3})
    x = smh.poisson("y ~ i(f) + i(f, x) | a", data).problem.sample.rows.source.x
    assert len(x.dense) == 0 and x.sparse.nnz < 2 * len(data)


def test_a_new_level_is_predicted_only_if_a_bin_lists_it(data):
    results = fit(data, "y ~ i(year, bin={2007: [2007, 2008, 2009]}) | id")
    with pytest.warns(hdfe.PredictionWarning, match="1 row with a missing value or a new category"):
        found = results.predict(pd.DataFrame({"id": 1, "year": [2007, 2009, 2010]})).to_numpy()
    assert found[0] == found[1] and np.isnan(found[2])


@pytest.mark.parametrize(
    ("term", "base", "levels"),
    [
        ("i(year, ref=2004)", 2004, but(2004)),
        ("i(year, ref=[2004, 2001])", 2004, but(2001, 2004)),
        ("i(year, x, keep=[2003, 2006])", 2001, [2003, 2006]),
        ("i(year, bin={2002: [2001, 2002], 2007: [2007, 2008]})", 2002, but(2001, 2002)),
    ],
)
def test_the_margins_of_a_level_are_changes_in_the_mean_prediction(data, term, base, levels):
    results = fit(data, f"y ~ {term} + z | id")
    margins = results.get_margeff(variables=["year"]).tidy()
    assert list(margins.index) == [f"year::{level}" for level in levels]
    means = {level: results.predict(data.assign(year=level)).mean() for level in (base, *levels)}
    close(margins.estimate, [means[level] - means[base] for level in levels])


def test_margins_equal_those_of_patsys_terms(data):
    ours, theirs = fit(data, "y ~ i(g) + i(g, x) | id"), fit(data, "y ~ C(g) + C(g):x | id")
    for keywords in ({}, {"variables": ["x", "g"]}, {"variables": ["x"], "atexog": {"g": "south"}, "at": "mean"}):
        found, expected = ours.get_margeff(**keywords), theirs.get_margeff(**keywords)
        close(found.margeff, expected.margeff, 1e-6)
        close(found.margeff_se, expected.margeff_se, 1e-6)
    pairs = fit(data, "y ~ i(g, ref='west') + i(g, x) | id").t_test_pairwise("i(g, ref='west')").result_frame
    close(pairs.coef, theirs.t_test_pairwise("C(g)").result_frame.coef)


def test_controls_without_an_event_time_are_noticed(data):
    with pytest.warns(hdfe.DataWarning, match="'rel'"):
        smh.poisson("y ~ i(rel, ref=-1) | id", data.assign(rel=data.rel.where(data.rel > -99)))


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("i(year, ref=1)", "ref=1 .* no level of 'year'.* 2001, 2002"),
        ("i(year, ref=[2001, 2020])", "ref=2020"),
        ("i(year, ref='2004')", "ref='2004'"),
        ("i(treat, ref=True)", "ref=True"),
        ("i(year, keep=[2001, 2020])", "keep=2020"),
        ("i(year, ref=2002, bin={2001: [2001, 2002]})", "binned first"),
        ("i(year, bin={1: [2001], 2: [2001]})", "two bins"),
        ("i(year, bin={1: [1990]})", "no level"),
        ("i(year, bin=3)", "must be a dict"),
        ("i(g, bin='bin::2')", "finite numbers"),
        ("i(year, keep=2001, ref=2001)", "makes no column"),
        ("i(g, ref=north)", "text goes in quotes"),
        ("i(year, ref=c(2001, 2002))", r"\["),
        ("i(year, keep=2001:2003)", r"range\(3\)"),
        ("i(year, g)", "is a category.*cross"),
        ("i(year, C(treat))", "is a category"),
        ("i(year, treat.astype('category'))", "is a category"),
        ("i(year, i.g)", "is a category.*cross"),
        ("i(year, i(g))", "is a category.*cross"),
        ("i(year, bs(x, df=3))", "has 3 columns"),
        ("i(bs(x, df=3))", "one column of labels"),
        ("i(year, x, ref2=1)", "cross"),
        ("i(C(g, Sum))", "no contrast"),
        ("i()", "only f is required"),
        ("i(year, ref=2001) + i(year, ref=2002)", "Two regressors would be named"),
    ],
)
def test_mistakes_are_named(data, term, message):
    with pytest.raises(hdfe.FormulaError, match=message):
        smh.poisson(f"y ~ {term} | id", data)


# fixest 0.14.2 on firms(), by fepois with panel.id = ~id + year, and "hetero" errors without any small-sample factor.
FIXEST = {
    "y ~ 0 + i(g) + i(treat)": {
        "g::north": (1.97059821, 0.08316249334),
        "g::south": (2.225208014, 0.07588267926),
        "g::west": (2.011874141, 0.07226144862),
        "treat::1": (0.01065548468, 0.07348334011),
    },
    "y ~ i(year, keep=range(2003, 2006)) | id": {
        "year::2003": (-0.4160615952, 0.1061024805),
        "year::2004": (0.009577705767, 0.08799966591),
        "year::2005": (-0.1088161315, 0.1092138575),
    },
    "y ~ i(year, bin='bin::3') | id": {
        "year::2004": (0.07223650509, 0.07042357084),
        "year::2007": (0.1482671148, 0.08350553398),
    },
    "y ~ l(x, [0, 1, 2]) + f(z) | id": {
        "l(x, 0)": (0.355848446, 0.04069882898),
        "l(x, 1)": (-0.04160040878, 0.03555349789),
        "l(x, 2)": (-0.01366565164, 0.04111070651),
        "f(z)": (-0.05169293194, 0.05520398268),
    },
    "y ~ d(x) + d(log(z), 2) | id": {
        "d(x)": (0.1679805601, 0.02681015076),
        "d(log(z), 2)": (0.0865096796, 0.05426279757),
    },
    "f(y) ~ l(x, -1) + log(l(z)) | id + year": {
        "l(x, -1)": (0.3352392816, 0.03600151831),
        "log(l(z))": (-0.1208251542, 0.06673258839),
    },
    "y ~ i(g, l(x), ref='west') | id": {
        "g::north:l(x)": (0.01749880801, 0.06398495804),
        "g::south:l(x)": (-0.008392309325, 0.06903261238),
    },
}


@pytest.mark.parametrize("formula", FIXEST)
def test_names_slopes_and_errors_equal_fixests(data, formula):
    results, expected = smh.poisson(formula, data, panel=("id", "year")).fit(cov_type="HC0"), FIXEST[formula]
    assert list(results.params.index) == list(expected)
    close(np.column_stack([results.params, results.bse]), list(expected.values()), 1e-6)
