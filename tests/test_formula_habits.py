"""What people type who come from R or Stata. Warnings are errors here, so every plain call also shows silence."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest

import statsmodels_hdfe as hdfe
import statsmodels_hdfe.formula.api as smh
from statsmodels_hdfe.formula._build import from_formula

from adoption import staggered
from helpers import close, drops, explicit, fit, same_fit


@pytest.fixture
def data():
    return staggered()


def column(term, data, **keywords):
    """The one regressor that a term makes."""
    return smh.ols(f"y ~ {term} | year", data, **keywords).exog[:, 0]


@pytest.mark.parametrize(
    ("term", "meant"),
    [
        ("age^2", "age**2"),
        ("I(age^2)", "age**2"),
        ("I(2*age^2 + 1)", "2*age**2 + 1"),
        ("I((age - 40)^3 - 100)", "(age - 40)**3 - 100"),
        ("I(age^k)", "age**3"),
        ("I(age^2 > 900)", "age > 30"),
    ],
)
def test_a_caret_on_integers_is_a_power(data, term, meant):
    with pytest.warns(hdfe.FormulaWarning, match=r"age.*read as a power.*\*\*"):
        close(column(term, data, eval_env={"k": 3}), data.eval(meant))


@pytest.mark.parametrize(
    ("term", "meant"),
    [
        ("z^2", "z**2"),
        ("I(-z^-1)", "-1 / z"),
        ("I(z^(1/3))", "z**(1/3)"),
        ("log(z)^2", "log(z)**2"),
        ("I(z^x)", "z**x"),
        ("I(union ^ urban)", "union != urban"),
        ("I((union ^ urban) * z^2)", "(union != urban) * z**2"),
        ("I(treat ^ 1)", "1 - treat"),
        ("(union | urban)", "union | urban"),
        ("I((age & 4) == 4)", "age // 4 % 2"),
        ("I((x > 0) + (x < -1))", "(x > 0) | (x < -1)"),
        ("I(union - urban)", "1 * union - 1 * urban"),
        ("I(age**-1)", "1 / age"),
        ("exp(z)", "exp(z)"),
        ("sqrt(z)", "z**0.5"),
        ("ln(z)", "log(z)"),
        ("asinh(x)", "arcsinh(x)"),
        ("`z`", "z"),
        ("I(Q('z') * z)", "z**2"),
    ],
)
def test_what_is_plain_is_quiet(data, term, meant):
    close(column(term, data), data.eval(meant))


@pytest.mark.parametrize(
    ("right", "message", "same_as"),
    [
        ("age + age**2", r"just age.*I\(age\*\*2\)", "age"),
        ("log(z)**2", r"I\(log\(z\)\*\*2\)", "log(z)"),
        ("age*age", r"I\(age\*\*2\)", "age"),
        ("age + age:age", r"I\(age\*\*2\)", "age"),
        ("x - z", "no such term", "x"),
        ("x / z", r"I\(x / z\)", "x + x:z"),
        ("I(union + urban)", "Booleans.*logical or", "I(union | urban)"),
        ("I(~treat):x", "-1 and -2", "I(-1 - treat):x"),
        ("union^urban", "exclusive or.*interaction", "I(union != urban)"),
        ("I(age ^ rel)", "bitwise", "np.bitwise_xor(age, rel)"),
        ("I(age & 4 == 4)", "before the comparison", "I((age & 4) == 4)"),
        ("C(rel, Treatment(-7))", "reference -7.*position.*base is -3", "C(rel, Treatment(-3))"),
        ("C(year, Sum(2))", "reference 2.*position", "C(year, Sum(2003))"),
        ("C(sector, Treatment('mill')):x", r"reference.*not used.*drop_cols", "C(sector):x"),
        ("union:urban", "'u.*' is Boolean.*astype", "C(union):C(urban)"),
        ("sector:union", "'union' is Boolean", "sector:C(union)"),
    ],
)
def test_what_is_doubtful_keeps_its_result_and_warns(data, right, message, same_as):
    with pytest.warns(hdfe.FormulaWarning, match=message):
        results = fit(data, f"y ~ {right} | id")
    same_fit(results, fit(data, f"y ~ {same_as} | id"))


@pytest.mark.parametrize(
    "right",
    [
        "(x + z)**2",
        "x * z - x:z",
        "sector / x",
        "treat / x",
        "union * urban",
        "union / x",
        "x + x:union",
        "x:union",
        "C(sector, Treatment(-1))",
        "C(rel, Treatment(-1)) * x",
        "C(sector, Treatment('mill')) / x",
        "np.where(x > 0, log(x), 0)",
        "x.where(x > 0)",
        "log(z).groupby(id).diff()",
        "z.groupby(id).shift()",
    ],
)
@drops
def test_sound_formulas_are_quiet(data, right):
    assert fit(data, f"y ~ {right} | id").converged


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("x + (1|id)", r"random effect.*'y ~ x \| id'"),
        ("(1 + x | id)", r"random effect.*id\[x\]"),
        ("(treat | id)", "random effect"),
        ("x + (1 | sector)", "random effect"),
        ("(0 + x || id)", "Random effects"),
        ("sector^year", r"C\(a\):C\(b\)"),
        ("age^year", r"I\(a\*\*b\)"),
        ("(x + z)^2", r"\(a \+ b\)\*\*2"),
        ("I(x > 0 & z < 2)", "each comparison in brackets"),
        ("log(i(sector, x))", "whole term"),
        ("i.sector", r"C\(sector\)"),
        ("ib2003.year", r"Treatment\(2003\)"),
        ("c.x", "Write x"),
        ("L2.x", r"panel=.*l\(x, 2\)"),
        ("D2.x", r"d\(d\(x\)\)"),
        ("l(x, 1)", "panel="),
        ("sector#x", "a:b for Stata"),
        ("as.factor(year)", r"C\(a\)"),
        ("I(!union)", "~a"),
        ("sw(x, z)", r"sw\(x, z\).*several models"),
        ("csw0(x, z)", "several models"),
        ("sunab(age, year)", "did.etwfe"),
        ("poly(x, 2)", r"I\(x\*\*2\)"),
        ("maximum(x, 0)", "np.maximum"),
        ("lgo(z)", "Did you mean 'log'"),
        ("x / 100", r"inside I\("),
        ("x:offset(z)", "interaction"),
    ],
)
def test_foreign_notation_is_refused_with_ours(data, right, message):
    with pytest.raises(hdfe.FormulaError, match=message):
        fit(data, f"y ~ {right} | year", eval_env={"i": 3})


@pytest.mark.parametrize(
    "term",
    [
        "I(people**3)",
        "I(gdp * gdp / 7)",
        "np.power(people, 3)",
        "np.square(gdp)",
        "people.pow(3)",
        "pow(people, 3)",
        "log(people * people * people)",
        "I(gdp * 10**10)",
        "I(small - age)",
        "I(small * small)",
        "I(local**2)",
        "I(day.dt.year**3 * x)",
    ],
)
@pytest.mark.parametrize("dtype", ["int64", "Int64", "uint64"])
def test_integers_do_not_wrap_around(data, term, dtype):
    data = data.assign(gdp=data.people * 10_000, small=data.id, day=pd.to_datetime(data.year.astype(str)))
    names, local = ["people", "gdp", "small", "age"], data.people.to_numpy(np.int32)
    expected = column(
        term.replace("day.dt.", "1.0 * "), data.astype(dict.fromkeys(names, float)), eval_env={"local": 1.0 * local}
    )
    close(column(term, data.astype(dict.fromkeys(names, dtype)), eval_env={"local": local}), expected, 1e-12)


def test_integers_stay_integers_until_they_overflow(data):
    assert fit(data, "y ~ C(age // 30 * 2) | id").params.index[0] == "C(age // 30 * 2)[T.2]"
    results = fit(data.assign(people=data.people // 10), "y ~ log(people**3) | id")
    close(results.predict(data), results.predict(data.astype({"people": float})))
    with pytest.warns(hdfe.FormulaWarning, match=r"cube\(people\).*overflow"):
        column("cube(people)", data, eval_env={"cube": lambda values: values**3 / 1e18})


@drops
@pytest.mark.parametrize("main", ["", "C(rel, Treatment(-1)) + "])
def test_the_reference_of_an_event_study(data, main):
    formula, base = f"y ~ {main}C(rel, Treatment(-1)):treat | id + year", "C(rel, Treatment(-1))[-1]:treat"
    with pytest.warns(hdfe.FormulaWarning, match="reference.*not used") as caught:
        fit(data, formula)
    assert any(f"drop_cols={[base]}" in str(warning.message) for warning in caught)
    events = {f"e{k + 4}": (data.rel == k) * data.treat for k in (-4, -3, -2, 0, 1, 2, 3)}
    expected = explicit(data.assign(**events), f"y ~ C(id) + C(year) + {' + '.join(events)}")
    close(fit(data, formula, drop_cols=[base]).params, expected.params[-7:])
    with pytest.raises(hdfe.FormulaError, match=r"C\(year, Treatment\(1999\)\).*must be a level"):
        fit(data, "y ~ C(year, Treatment(1999)) | id")


@drops
@pytest.mark.parametrize("right", ["treated:post", "treat:post", "post + treat:post", "dose:post", "treat:I(rel >= 0)"])
def test_a_boolean_difference_in_differences(data, right):
    data = data.assign(treated=data.treat == 1, post=data.rel >= 0, dose=data.id / 7)
    with pytest.warns(hdfe.FormulaWarning, match="Boolean.*opposite sign"):
        fit(data, f"y ~ {right} | id + year")


@pytest.mark.parametrize(
    ("formula", "name"),
    [
        ("y ~ I(year >= adopt) | id + year", "adopt"),
        ("y ~ I(year >= adopt) | year", "adopt"),
        ("y ~ I(year - adopt >= 0) | id + year", "adopt"),
        ("y ~ I(day >= start) | id + year", "start"),
        ("y ~ I(event >= 0) | id + year", "event"),
        ("y ~ C(event) | id", "event"),
        ("y ~ np.maximum(event, 0) | id + year", "event"),
        ("y ~ post | id + year", "post"),
        ("y ~ x | id + adopt:year", "adopt"),
    ],
)
@drops
def test_units_that_were_never_treated(data, formula, name):
    data["event"], data["day"] = data.year - data.adopt, pd.to_datetime(data.year.astype(str))
    data["post"], data["start"] = (
        (data.event >= 0).astype(float).where(data.treat == 1),
        data.day - pd.to_timedelta(365 * data.event, "D"),
    )
    data["start"] = data.start.groupby(data.id).transform("first")
    with pytest.warns(hdfe.DataWarning, match=f"'{name}' is missing.*never treated"):
        results = fit(data, formula)
    same_fit(results, fit(data[data.treat == 1], formula))


@pytest.mark.parametrize(
    "right",
    ["some", "log(size)", "I(size > 40)", "I(some > 0)", "lag", "I(lag > 40)", "flag", "I(year >= adopt.fillna(9999))"],
)
def test_ordinary_gaps_are_quiet(data, right):
    data["some"], data["size"] = data.x.where(data.id > 9), data.age.where(data.id > 9)
    data["lag"], data["flag"] = data.age.groupby(data.id).shift(), (1.0 * data.union).groupby(data.id).shift()
    assert fit(data, f"y ~ {right} | id + year").converged


@pytest.mark.parametrize(
    "formula", ["y ~ log(x)", "y ~ np.sqrt(x):z", "y ~ I(x**0.5)", "log(x) ~ z", "y ~ C(np.sign(log(x)))", "y ~ own(x)"]
)
def test_rows_that_a_transform_loses(data, formula):
    names = {"own": lambda values: np.log(values)}
    with pytest.warns(hdfe.DataWarning, match=f"undefined .* in {(data.x < 0).sum()} rows"):
        results = smh.ols(f"{formula} | year", data, eval_env=names).fit()
    same_fit(results, smh.ols(f"{formula} | year", data, subset=data.x > 0, eval_env=names).fit())


def test_rows_that_an_interaction_with_infinity_loses(data):
    with pytest.warns(hdfe.DataWarning, match=r"'log\(z\)' is infinite in 3 rows"):
        results = fit(data.assign(z=data.z * (data.index > 2)), "y ~ sector:log(z) | id")
    same_fit(results, fit(data[3:], "y ~ sector:log(z) | id"))


@pytest.mark.parametrize("formula", ["y ~ union | id", "y ~ C(union) | id", "y ~ x | id + union", "y ~ x | year:union"])
@pytest.mark.parametrize(("fitted", "new"), [(bool, int), (int, bool), (float, "boolean"), ("boolean", float)])
def test_true_is_one_in_new_data(data, formula, fitted, new):
    results = fit(data.astype({"union": fitted}), formula)
    close(results.predict(data.astype({"union": new})), results.fittedvalues)


def test_true_is_one_in_expressions_and_margins(data):
    results = fit(data, "y ~ x + I(~union) | id")
    close(results.predict(data.astype({"union": int})), results.fittedvalues)
    close(*(results.get_margeff(variables=["x"], atexog={"union": value}).margeff for value in (1, True)))


def test_factor_and_the_users_own_names(data):
    same_fit(fit(data, "y ~ factor(year) | id"), fit(data, "y ~ C(year) | id"))
    close(column("log(z)", data, eval_env={"log": np.log2}), np.log2(data.z))
    close(column("offset(z)", data, eval_env={"offset": np.log2}), np.log2(data.z))
    for other in (math.log, "a logger"):
        close(column("log(z)", data, eval_env={"log": other}), np.log(data.z))
    close(column("I(exp + exp(exp))", data.assign(exp=data.z)), data.z + np.exp(data.z))


@pytest.mark.parametrize("term", ["offset(log(z))", "offset(np.log(z) - x) + offset(x)"])
def test_an_offset_in_the_formula(data, term):
    data.loc[3, "z"] = np.nan
    results, expected = fit(data, f"y ~ age + {term} | id"), fit(data, "y ~ age | id", exposure="z")
    same_fit(results, expected)
    new = data.dropna(subset="z").assign(z=2.0)
    for ours in (results, pickle.loads(pickle.dumps(results))):
        close(ours.predict(new), expected.predict(new))
        close(ours.get_margeff().margeff_se, expected.get_margeff().margeff_se)
    close(results.llnull, expected.llnull)


def test_an_offset_is_never_ignored(data):
    with pytest.raises(hdfe.FormulaError, match="offset= is given too"):
        fit(data, "y ~ x + offset(z) | id", offset="x")
    with pytest.raises(hdfe.FormulaError, match="takes no offset"):
        hdfe.GroupLikelihoodModel.from_formula("y ~ x + offset(z)", data, groups="id")
    with pytest.raises(ValueError, match="also enters through"):
        fit(data, "y ~ z + offset(log(z)) | id").get_margeff(variables="z")


@pytest.mark.parametrize(
    ("name", "typed"),
    [("\u00b5g", "\u00b5g"), ("\u00b5g", "\u03bcg"), ("cafe\u0301", "caf\u00e9"), ("gdp.pc", "gdp.pc")],
)
def test_names_that_python_would_change(data, name, typed):
    frame, expected = data.rename(columns={"z": name}), fit(data, "y ~ z + log(z) | id")
    results = fit(frame, f"y ~ {typed} + log({typed}) | id")
    same_fit(results, expected)
    close(results.predict(frame), expected.fittedvalues)
    same_fit(fit(data.rename(columns={"id": name}), f"y ~ z + log(z) | {typed}"), expected)


def test_a_name_in_a_variable(data):
    close(column("Q(name)", data, eval_env={"name": "x"}), data.x)


@pytest.mark.parametrize(
    "right",
    ["*".join(f"I(x + {k})" for k in range(26)), f"({'+'.join(f'I(x + {k})' for k in range(60))})**9"],
    ids=["star", "power"],
)
def test_too_many_interactions(data, right):
    with pytest.raises(hdfe.SizeError, match="terms"):
        smh.poisson(f"y ~ {right} | id", data)


@pytest.mark.parametrize(
    ("sound", "redundant"), [("x", "log(trend)"), ("log(gdp) + log(heads)", "log(income)"), ("x", "I(tenure / 10)")]
)
def test_the_rounding_of_single_precision_is_recorded(data, sound, redundant):
    rng = np.random.default_rng(1)
    data["trend"] = rng.lognormal(10, 1, 40)[data.id] * rng.lognormal(0, 0.2, 8)[data.rel + 4]
    data["gdp"], data["heads"] = rng.lognormal(10, 1, (2, len(data)))
    data["income"], data["tenure"] = data.gdp / data.heads, rng.uniform(20, 60, 40)[data.id] + data.rel
    single = data.astype(dict.fromkeys(["trend", "gdp", "heads", "income", "tenure"], "float32"))
    exact, rounded = (read(f"y ~ {sound} + {redundant} | id", frame) for frame in (data, single))
    error = np.linalg.norm(rounded.x[-1] - exact.x[-1]) / np.linalg.norm(exact.x[-1])
    assert not any(exact.spec.rounding) and 2 * error < rounded.spec.rounding[-1] < 30 * error
    assert not any(
        read("y ~ I(year**3) + I(z > 2) | id", data.astype({"year": "float32", "z": "float32"})).spec.rounding
    )


def read(formula, data):
    return from_formula(formula, data, None, None, None, {})


@drops
@pytest.mark.parametrize(
    ("sound", "redundant"),
    [("x", "np.log(trend)"), ("np.log(gdp) + np.log(heads)", "np.log(income)"), ("x", "I(tenure / 10)")],
)
def test_collinear_up_to_single_precision(data, sound, redundant):
    rng = np.random.default_rng(1)
    data["trend"] = (rng.lognormal(10, 1, 40)[data.id] * rng.lognormal(0, 0.2, 8)[data.rel + 4]).astype("float32")
    data["gdp"], data["heads"] = rng.lognormal(10, 1, (2, len(data))).astype("float32")
    data["income"], data["tenure"] = data.gdp / data.heads, (rng.uniform(20, 60, 40)[data.id] + data.rel).astype("f4")
    results = fit(data, f"y ~ {sound} + {redundant} | id + year")
    assert results.omitted == {redundant: "collinear"}
    close(results.params, fit(data, f"y ~ {sound} | id + year").params, 1e-6)


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("log(z, 10)", "another base"),
        ("np.log(z, base=2)", "another base"),
        ("np.exp(x, z)", "takes 1 argument"),
        ("I(union == TRUE)", "Write True"),
        ("I(adopt == NA)", r"isna\(\)"),
        ("C(sector, ref='mill')", "Treatment"),
        ("max(x, 0)", "np.maximum"),
        ("I(year > 2004 and treat == 1)", r"\(a\) & \(b\)"),
        ("I(2003 < year < 2006)", "between"),
        ("I(age %% 2)", "remainder"),
    ],
)
def test_more_habits_from_r(data, right, message):
    with pytest.raises(hdfe.FormulaError, match=message):
        fit(data, f"y ~ {right}")


def test_factor_among_the_effects(data):
    same_fit(fit(data, "y ~ x | factor(id) | factor(id)"), fit(data, "y ~ x | id | id"))


def test_the_outcome_as_a_regressor(data):
    with pytest.warns(hdfe.FormulaWarning, match="outcome 'y' is among the regressors"):
        fit(data, "y ~ x + y | id")
