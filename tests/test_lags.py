"""Lags, leads and differences, against columns that a merge builds."""

import pickle

import numpy as np
import pandas as pd
import pytest

import statsmodels_hdfe as hdfe
import statsmodels_hdfe.formula.api as smh

from helpers import close, explicit, firms, fit, same_fit

PANEL = ("id", "year")


def earlier(data, name, periods=1):
    """A column so many years earlier, by a merge."""
    source = data[["id", "year", name]].dropna(subset=["id", "year"]).assign(year=lambda d: d.year + periods)
    return data[["id", "year"]].merge(source, how="left", on=["id", "year"])[name].to_numpy()


@pytest.fixture
def data():
    data = firms()
    data["z"] = data.z.where(np.arange(len(data)) != 5)
    for name, periods in [("x", 1), ("x", 2), ("z", 1), ("y", 1), ("g", 1), ("flag", 1)]:
        data[f"{name}_{periods}"] = earlier(data, name, periods)
    return data.assign(x_next=earlier(data, "x", -1), flag_1=data.flag_1.astype(float))


@pytest.mark.parametrize(
    ("formula", "by_hand"),
    [
        ("y ~ l(x)", "y ~ x_1"),
        ("y ~ l(x, 2) + f(x)", "y ~ x_2 + x_next"),
        ("y ~ l(x, [0, 1, 2])", "y ~ x + x_1 + x_2"),
        ("y ~ l(x, k=range(-1, 2))", "y ~ x_next + x + x_1"),
        ("y ~ l(l(x)) + f(x, -1)", "y ~ x_2 + x_1"),
        ("y ~ d(x) + d(x, 2)", "y ~ I(x - x_1) + I(x - x_2)"),
        ("y ~ d(d(x))", "y ~ I(x - 2 * x_1 + x_2)"),
        ("y ~ l(log(z)) + d(log(z))", "y ~ log(z_1) + log(z / z_1)"),
        ("y ~ log1p(l(y)) + l(x, [1, 2]):z", "y ~ log1p(y_1) + x_1:z + x_2:z"),
        ("y ~ l(g) + l(flag)", "y ~ g_1 + C(flag_1)"),
        ("y ~ d(flag) + I(l(x) > 0)", "y ~ I(x_1 > 0) + I(flag - flag_1)"),
        ("y ~ i(l(g), l(x), ref='west')", "y ~ i(g_1, x_1, ref='west')"),
        ("y ~ l(x).fillna(0)", "y ~ x_1.fillna(0)"),
        ("y ~ l(z.fillna(1))", "y ~ I(z_1.fillna(1) + 0 * x_1)"),
        ("y ~ l(center(x))", "y ~ x_1"),
        ("y ~ x + offset(log(l(z)))", "y ~ x + offset(log(z_1))"),
        ("l(y) ~ x", "y_1 ~ x"),
    ],
)
@pytest.mark.filterwarnings("ignore::statsmodels_hdfe.PredictionWarning")
def test_a_term_equals_its_column_in_the_fit_and_on_new_rows(data, formula, by_hand):
    results, expected = fit(data, f"{formula} | id", panel=PANEL), fit(data, f"{by_hand} | id")
    same_fit(results, expected)
    assert results.dropped.equals(expected.dropped)
    new = data.iloc[::-1]
    close(pickle.loads(pickle.dumps(results)).predict(new[[*PANEL, "x", "y", "z", "g", "flag"]]), expected.predict(new))


def test_names_and_the_model_with_explicit_dummies(data):
    results = smh.poisson("y ~ l(x, [0, 1]) + d(z) | id + year", data, panel=PANEL).fit(cov_type="nonrobust")
    assert list(results.params.index) == ["l(x, 0)", "l(x, 1)", "d(z)"]
    expected = explicit(data.dropna(subset=["z", "z_1"]), "y ~ x + x_1 + I(z - z_1) + C(id) + C(year)")
    close(results.params, expected.params.iloc[-3:], 1e-6)
    close(results.bse, expected.bse.iloc[-3:], 1e-6)


def test_lags_are_taken_before_rows_are_left_out(data):
    data["y"], data["w"] = data.y.where(data.year != 2003), 1.0 * (data.year != 2005)
    keywords = {"subset": (data.year > 2001).to_numpy(), "var_weights": "w"}
    results = fit(data, "y ~ l(x) | id", panel=PANEL, **keywords)
    same_fit(results, fit(data, "y ~ x_1 | id", **keywords))


def dates(text, start="2019-11-01", **keywords):
    return lambda t: pd.date_range(start, periods=8, freq=text, **keywords)[t - 2001]


TIMES = {
    "every fourth year": lambda t: 1986 + 4 * (t - 2001),
    "floats": lambda t: t.astype(float),
    "single precision": lambda t: t.astype("float32"),
    "small unsigned": lambda t: (t - 2001).astype("uint8"),
    "nullable": lambda t: pd.array(t, "Int64"),
    "objects": lambda t: t.astype(object),
    "categories": lambda t: pd.Categorical(t, range(2010, 1990, -1)),
    "months as fractions": lambda t: 2019 + (t - 1995) / 12,
    "months in single precision": lambda t: (2019 + (t - 1995) / 12).astype("float32"),
    "years' starts": dates("YS"),
    "years' ends": dates(pd.offsets.YearEnd()),
    "quarters' ends": dates(pd.offsets.QuarterEnd()),
    "months' last working days": dates(pd.offsets.BMonthEnd()),
    "mid-month": lambda t: dates("MS")(t) + pd.Timedelta(days=14),
    "date objects": lambda t: dates("MS")(t).date,
    "weeks": dates("W-FRI"),
    "working days": dates("B"),
    "days across summer time": dates("D", "2020-03-26", tz="Europe/Berlin"),
    "hours": dates("6h"),
    "periods": lambda t: pd.period_range("2019Q3", periods=8, freq="Q")[t - 2001],
    "every other period": lambda t: pd.period_range("2019-11", periods=16, freq="M")[2 * (t - 2001)],
    "durations": lambda t: pd.to_timedelta(7 * (t - 2001), "D"),
}


@pytest.mark.parametrize("kind", TIMES)
@pytest.mark.filterwarnings("ignore::statsmodels_hdfe.PredictionWarning")
def test_time_goes_by_its_value_in_any_type(data, kind):
    data["t"] = TIMES[kind](data.year.to_numpy())
    data = data[data.year != 2005]  # A period that no unit has is a gap all the same.
    data = data.assign(x_1=earlier(data, "x"))
    results, expected = fit(data, "y ~ l(x) | id", panel=("id", "t")), fit(data, "y ~ x_1 | id")
    same_fit(results, expected)
    # These years are two steps apart, and new data keeps the step of the fit.
    new = data[data.year.isin([2002, 2004, 2007, 2008])]
    close(pickle.loads(pickle.dumps(results)).predict(new), expected.predict(new.assign(x_1=earlier(new, "x"))))
    assert results.predict(data[data.year.isin([2002, 2004])]).isna().all()


def test_units_of_several_columns_and_in_the_index(data):
    data, expected = data.assign(a=data.id // 6, b=(data.id % 6).astype(str)), fit(data, "y ~ x_1 | id")
    for panel in [("a:b", "year"), (["a", "b"], "year"), ["a^b", "year"]]:
        same_fit(fit(data, "y ~ l(x) | id", panel=panel), expected)
    same_fit(fit(data.set_index(["id", "year"]), "y ~ l(x) | id", panel=PANEL), expected)


@pytest.mark.parametrize("seed", range(5))
def test_random_gaps_and_rows_without_a_unit_or_a_time(seed):
    rng, data = np.random.default_rng(seed), firms(seed).astype({"id": float, "year": float})
    for name in ("id", "year", "x"):
        data[name] = data[name].where(rng.random(len(data)) > 0.08)
    data["year"] += seed % 2 * 8 * data.id  # Then the units share no times, and their rows are found by hashing.
    periods = int(rng.choice([-2, -1, 1, 2, 3]))
    model = smh.ols(f"y ~ 0 + l(x, {periods})", data, panel=PANEL)
    expected = earlier(data, "x", periods)
    assert np.array_equal(model.exog[:, 0], expected[~np.isnan(expected)])


def test_the_callers_names(data):
    own, expected = data.assign(f=data.x, d=data.z, l=2.0), fit(data, "y ~ I(x * x_next) + I(z - z_1) + x_1 | id")
    formula = "y ~ I(f * f(f)) + d(d) + I(l * l(x) / 2) | id"
    same_fit(fit(own, formula, panel=PANEL, eval_env={"d": own, "f": 1.5, "l": [1]}), expected)
    same_fit(fit(data, "y ~ f(x) | id", panel=PANEL, eval_env={"f": np.tanh}), fit(data, "y ~ tanh(x) | id"))
    same_fit(fit(data.assign(**{"l(x)": 1.0}), "y ~ l(x) | id", panel=PANEL), fit(data, "y ~ x_1 | id"))


def test_new_data_has_the_panel_or_the_lags_themselves(data):
    results, expected = fit(data, "y ~ log(l(z)) + d(x) | id", panel=PANEL), fit(data, "y ~ log(z_1) + I(x - x_1) | id")
    new = pd.DataFrame({"id": [3], "x": 1.0, "x_1": 0.5, "z_1": 2.0})
    close(results.predict(new.rename(columns={"x_1": "l(x)", "z_1": "l(z)"})), expected.predict(new))
    with pytest.raises(hdfe.DataError, match=r"lacks the panel's 'year'.*'l\(z\)', 'l\(x\)'"):
        results.predict(new)
    with pytest.raises(hdfe.DataError, match="fit's step of 1"):
        results.predict(data.assign(year=pd.to_datetime(data.year.astype(str))))


def test_a_lag_is_a_variable_of_its_own_in_margins(data):
    subset = (data.year > 2002).to_numpy()
    results = fit(data, "y ~ x * l(x) + d(z) + l(g) | id", panel=PANEL, subset=subset)
    expected = fit(data, "y ~ x * x_1 + I(z - z_1) + g_1 | id", subset=subset)
    for own in (results, pickle.loads(pickle.dumps(results))):
        found = own.get_margeff(variables=["x", "l(x)", "z", "l(g)"], atexog={"l(z)": 1.0})
        wanted = expected.get_margeff(variables=["x", "x_1", "z", "g_1"], atexog={"z_1": 1.0})
        close(found.margeff, wanted.margeff)
        close(found.margeff_se, wanted.margeff_se)
    with pytest.raises(hdfe.HDFEError, match=r"Those are 'x', 'l\(x\)', 'z', 'l\(z\)'"):
        results.get_margeff(variables=["d(z)"])
    with pytest.raises(hdfe.FormulaError, match="moves with"):
        fit(data, "y ~ l(x) + l(x**2) | id", panel=PANEL).get_margeff(variables=["l(x)"])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.assign(year=np.where(d.year < 2005, 199908 + d.year - 2000, 200000 + d.year - 2004)), "month"),
        (lambda d: d.assign(year=4 * d.year + ((d.id == 0) & (d.year % 2 == 0)) * 3), "few rows have a neighbour"),
        (lambda d: d.assign(year=2001.1 + (d.year - 2001) // 4 + (d.year - 2001) % 4 / 10), "quarter, as in 2002.4"),
        (lambda d: d.assign(year=np.minimum(5 * d.year, d.year + 4 * 2007)), "few rows have a neighbour"),
        (lambda d: d.assign(z=d.z - 0.7), "undefined"),
    ],
)
def test_lags_that_are_lost_by_a_slip_warn(data, change, message):
    with pytest.warns(hdfe.DataWarning, match=message):
        smh.ols("y ~ 0 + l(log(z))", change(data), panel=PANEL)


def test_the_outcome_at_lag_zero_warns(data):
    with pytest.warns(hdfe.FormulaWarning, match="'y' is among the regressors"):
        smh.poisson("y ~ l(y, [0, 1])", data, panel=PANEL)


@pytest.mark.filterwarnings(
    "ignore::statsmodels_hdfe.PredictionWarning", "ignore::statsmodels_hdfe.WeakInstrumentWarning"
)
@pytest.mark.parametrize("model", ["ols", "poisson"])
@pytest.mark.parametrize(
    ("formula", "by_hand", "variable"),
    [
        ("y ~ i(g) + [p ~ l(x, [0, 1])] | id", "y ~ C(g) + [p ~ x + x_1] | id", "p"),
        ("y ~ l(z) | id | p ~ d(x) + i(g)", "y ~ z_1 | id | p ~ I(x - x_1) + C(g)", "p"),
        ("y ~ [l(p, [0, 1]) ~ l(x, [0, 1])] | id", "y ~ [p + p_1 ~ x + x_1] | id", "p"),
        ("y ~ z + [i(g, p) ~ i(g, x)] | id", "y ~ z + [C(g):p ~ C(g):x] | id", "p"),
        ("y ~ [i(flag, ref=False) ~ i(g, l(x))] | id", "y ~ [flag ~ C(g):x_1] | id", "flag"),
    ],
)
def test_with_instruments(data, model, formula, by_hand, variable):
    data["p"] = data.x + 0.5 * data.x_1.fillna(0) + np.sin(np.arange(len(data)))
    data["p_1"] = earlier(data, "p")
    (results,) = pickle.loads(pickle.dumps(smh.fit_many(formula, data, model, panel=PANEL)))
    expected = getattr(smh, model)(by_hand, data).fit()
    same_fit(results, expected)
    close(results.diagnostics, expected.diagnostics, 1e-6)
    new = data.assign(**{name: 0.1 for name in (*results.params.index, *expected.params.index) if "resid" in name})
    close(results.predict(new.drop(columns=["x_1", "z_1", "p_1"])), expected.predict(new))
    close(*(own.get_margeff(variables=[variable]).tidy() for own in (results, expected)), 1e-6)


def test_a_panel_in_the_wrong_order_warns(data):
    with pytest.warns(hdfe.DataWarning, match=r"write panel=\('id', 'year'\)"):
        smh.poisson("y ~ l(x)", data, panel=("year", "id"))


@pytest.mark.parametrize(
    ("formula", "panel", "message"),
    [
        ("y ~ l(x)", None, "panel="),
        ("y ~ l(x)", ("treat", "year"), "repeat in .* first at treat = ., year = 200"),
        ("y ~ l(x)", ("id", "y"), "repeat in"),
        ("y ~ l(x)", ("id:year:g", "y"), "missing in every row"),
        ("y ~ l(x)", ("id", "g"), "no distance"),
        ("y ~ l(x)", ("id", "x"), "no common step"),
        ("y ~ l(x)", ("id", "yaer"), "'year'"),
        ("y ~ l(x)", "id", "the unit and the time"),
        ("y ~ l(x)", ("id", "id"), "the unit and the time"),
        ("y ~ l(x, 8)", PANEL, "missing in every row"),
        ("y ~ l(x, 1.5)", PANEL, "whole number"),
        ("y ~ l(x, z)", PANEL, "no column"),
        ("y ~ l(x, range(10**9))", PANEL, "Take fewer"),
        ("y ~ l(x, [])", PANEL, "empty"),
        ("y ~ l(x, 0:2)", PANEL, r"range\(3\)"),
        ("y ~ l(x, fill=0)", PANEL, "fillna"),
        ("y ~ l(C(g))", PANEL, "Put the lag inside"),
        ("y ~ l(i(g))", PANEL, "whole term"),
        ("y ~ x + offset(l(z, [1, 2]))", PANEL, "one column"),
        ("f(y, [1, 2]) ~ x", PANEL, "fit_many"),
    ],
)
def test_mistakes_are_named(data, formula, panel, message):
    with pytest.raises(hdfe.HDFEError, match=message):
        smh.poisson(formula, data, panel=panel)
