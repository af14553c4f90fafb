"""Each value of a term stays with its row: under any index, on new data, and in a saved file."""

import copy
import decimal
import pickle

import numpy as np
import pandas as pd
import patsy
import pytest

import statsmodels_hdfe as hdfe
import statsmodels_hdfe.formula.api as smh

from adoption import staggered
from helpers import close, explicit, fit, same_fit


@pytest.fixture
def data():
    return staggered()


ORDERS = {
    "by year": lambda d: d.sort_values("year", kind="stable"),
    "by year, renumbered": lambda d: d.sort_values("year", kind="stable").reset_index(drop=True),
    "repeated labels": lambda d: d.sort_values("year", kind="stable").set_axis(np.arange(len(d)) % 7),
    "text labels": lambda d: d.sort_values("year", kind="stable").set_axis([f"r{k}" for k in range(len(d))]),
}


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("ending", ["", ".droplevel(0)"])
def test_a_result_in_the_order_of_groups(data, order, ending):
    data["smooth"] = data.x.groupby(data.id).rolling(2, min_periods=1).mean().droplevel(0)
    term = f"x.groupby(id).rolling(2, min_periods=1).mean(){ending}"
    same_fit(fit(ORDERS[order](data), f"y ~ {term} | id"), fit(data, "y ~ smooth | id"))


@pytest.mark.parametrize(
    "term",
    [
        "w",
        "I(x * w)",
        "np.maximum(x, w)",
        "np.where(x > 0, w, 0)",
        "x.mul(w)",
        "C(x * w > 1)",
        "center(x * w)",
        "times(x)",
    ],
)
@pytest.mark.parametrize("subset", [None, lambda frame: frame.age > 25])
def test_a_local_series_is_matched_by_its_index(data, term, subset):
    shuffled, names = data.sample(frac=1, random_state=0), {"w": data.z, "times": lambda values: values * data.z}
    results = fit(shuffled, f"y ~ {term} | id", eval_env=names, subset=subset)
    same_fit(results, fit(data.assign(w=data.z), f"y ~ {term.replace('times(x)', 'I(x * w)')} | id", subset=subset))
    with pytest.raises(hdfe.FormulaError, match="depends on other rows"):
        results.predict(shuffled.reset_index(drop=True))


def test_a_local_frame_and_a_table_of_levels(data):
    shuffled, means = data.sample(frac=1, random_state=0), data.z.groupby(data.id).mean()
    same_fit(fit(shuffled, "y ~ more | id", eval_env={"more": data[["x", "z"]]}), fit(data, "y ~ x + z | id"))
    expected = fit(data.assign(m=means[data.id].to_numpy()), "y ~ m | year")
    for term in ("means[id]", "id.map(means)"):
        results = fit(shuffled, f"y ~ {term} | year", eval_env={"means": means})
        same_fit(results, expected)
        close(pickle.loads(pickle.dumps(results)).predict(data[:50]), expected.fittedvalues[:50])


def test_a_result_with_an_index_of_its_own(data):
    names, expected = {"fresh": lambda values: pd.Series(values.to_numpy())}, fit(data, "y ~ x | id")
    same_fit(fit(data.set_axis(data.index + 1000), "y ~ fresh(x) | id", eval_env=names), expected)
    with pytest.warns(hdfe.FormulaWarning, match="index.*by position"):
        same_fit(fit(data.sample(frac=1, random_state=0), "y ~ fresh(x) | id", eval_env=names), expected)


@pytest.mark.parametrize(
    "term",
    [
        "I(year - year.min())",
        "I(year == year.max())",
        "I(x / np.std(x))",
        "x.clip(upper=x.quantile(0.99))",
        "center(z - max(z))",
    ],
)
def test_a_statistic_keeps_its_value_on_new_rows(data, term):
    results, new = fit(data, f"y ~ {term} | id"), data[data.year.between(2005, 2007)]
    for ours in (results, pickle.loads(pickle.dumps(results))):
        close(ours.predict(new), results.fittedvalues[new.index])


@pytest.mark.parametrize(
    "term",
    [
        "pd.cut(year, 2, labels=False)",
        "year.rank(method='dense')",
        "since(year)",
        "sector.astype('category').cat.codes",
        "I(year - year.iloc[0])",
    ],
)
def test_other_dependence_on_the_rows_is_refused(data, term):
    results = fit(data, f"y ~ {term} | id", eval_env={"pd": pd, "since": lambda values: values - values.min()})
    with pytest.raises(hdfe.FormulaError, match="depends on other rows"):
        results.predict(data[(data.year > 2004) & (data.sector != "farm")])


def test_a_matrix_whose_width_depends_on_the_rows(data):
    results = fit(data, "y ~ pd.get_dummies(sector, drop_first=True) | id", eval_env={"pd": pd})
    close(results.predict(data[:50]), results.fittedvalues[:50])
    with pytest.raises(hdfe.FormulaError, match="1 column here, and 2 in the fit"):
        results.predict(data[data.sector != "farm"])


def test_a_comprehension_has_its_own_names(data):
    results = fit(data, "y ~ I([2 * v for v in z]) | id", eval_env={"v": [[1], [2, 3]]})
    same_fit(results, fit(data, "y ~ I(2 * z) | id"))


def test_margins_beside_a_statistic(data):
    results, expected = fit(data, "y ~ x * I(year - year.min()) | id"), fit(data, "y ~ x * I(year - 2001) | id")
    close(results.get_margeff(variables="x").margeff, expected.get_margeff(variables="x").margeff)
    with pytest.raises(hdfe.FormulaError, match="depends on other rows"):
        results.get_margeff(variables="year")


def test_a_spline_whose_extreme_row_is_incomplete(data):
    data["y"] = data.y.where(data.x < data.x.max())
    expected = explicit(data.dropna(subset="y"), "y ~ bs(x, df=3) + C(id)")
    close(fit(data, "y ~ bs(x, df=3) | id").fittedvalues, expected.fittedvalues)


def test_the_names_of_a_design_matrix(data):
    y, x = patsy.dmatrices("y ~ 0 + x + np.log(z)", data)
    assert hdfe.PoissonHDFE(y, x, absorb=data.id.to_numpy()).exog_names == ["x", "np.log(z)"]


def test_a_column_that_is_changed_after_the_fit(data):
    results = fit(data, "y ~ log(z) | id")
    expected = results.get_margeff(variables="z").margeff
    data["z"] *= 100
    data.loc[3, "z"] = 1e9
    close(results.get_margeff(variables="z").margeff, expected)


@pytest.mark.parametrize(
    "subset",
    [
        lambda d: 1 * d.union,
        lambda d: (1 * d.union).to_numpy(),
        lambda d: (1.0 * d.union).tolist(),
        lambda d: (1 * d.union)[::-1],
        lambda d: d.union.astype("Int8").where(d.union),
        lambda d: d.union.astype(object),
        lambda d: d.index[d.union],
        lambda d: "union",
        lambda d: lambda frame: frame.union,
    ],
)
def test_subsets(data, subset):
    same_fit(fit(data, "y ~ x | year", subset=subset(data)), fit(data[data.union], "y ~ x | year"))


@pytest.mark.parametrize("term", ["log(frame.z)", "frame['z']", "I(x / frame.z.std())", "pick(x, frame)"])
@pytest.mark.parametrize("remove_data", [False, True])
def test_a_saved_file_holds_no_other_columns(data, term, remove_data):
    data["patient"] = [f"confidential {row}" for row in data.index]
    results = fit(data, f"y ~ {term} | id", eval_env={"frame": data, "pick": scaled})
    expected = results.fittedvalues
    if remove_data:
        results.remove_data()
    saved = pickle.dumps(results)
    assert b"confidential" not in saved
    if "std" in term:
        close(pickle.loads(saved).predict(data), expected)


def scaled(values, frame):
    return values / frame.z.std()


def test_a_copy_is_no_saved_file(data):
    results = copy.deepcopy(fit(data, "y ~ f(x) | id", eval_env={"f": lambda values: values}))
    close(results.get_robustcov_results("cluster", groups="age").bse, fit(data, "y ~ x | id | age").bse)
    close(results.predict(data), results.fittedvalues)


def test_long_ids_beside_a_gap(data):
    ids = pd.array([None if row == 3 else 10**17 + unit for row, unit in enumerate(data.id)], "Int64")
    expected = fit(data.drop(3), "y ~ x | id")
    same_fit(fit(data.assign(id=ids), "y ~ x | id"), expected)
    close(fit(data.assign(id=ids), "y ~ x + C(id)").params["x"], expected.params["x"])


def test_polars(data):
    pl = pytest.importorskip("polars")
    ids = [None if row == 3 else 10**17 + unit for row, unit in enumerate(data.id)]
    frame = pl.DataFrame({name: data[name].to_numpy() for name in ("y", "x", "year", "union")} | {"id": ids})
    frame = frame.with_columns(
        day=pl.datetime(pl.col("year"), 1, 1, time_zone="Europe/Paris"),
        place=pl.struct("x", "y"),
        pair=pl.concat_list("x", "x").list.to_array(2),
    )
    same_fit(fit(frame, "y ~ x + I(day.dt.year >= 2005) | id"), fit(data.drop(3), "y ~ x + I(year >= 2005) | id"))
    same_fit(fit(frame, "y ~ x | year", subset=frame["union"]), fit(data[data.union], "y ~ x | year"))
    with pytest.raises(hdfe.DataError, match="collect"):
        fit(frame.lazy(), "y ~ x | id")


@pytest.mark.parametrize("term", ["price", "log(price)"])
def test_arrow_decimals(data, term):
    pa = pytest.importorskip("pyarrow")
    prices = [None, *(decimal.Decimal(f"{value:.1f}") for value in data.z[1:])]
    results = fit(data.assign(price=pd.Series(prices, dtype=pd.ArrowDtype(pa.decimal128(6, 1)))), f"y ~ {term} | id")
    same_fit(results, fit(data.assign(price=data.z.round(1))[1:], f"y ~ {term} | id"))


def test_a_function_is_not_a_missing_column(data):
    with pytest.raises(hdfe.DataError, match="no column 'log'"):
        smh.poisson("y ~ log | id", data)


@pytest.mark.parametrize("dtype", [bool, np.int8, float])
def test_a_dummy_that_is_changed_after_the_fit(data, dtype):
    names = [f"d{k}" for k in range(10)]
    for k, name in enumerate(names):
        data[name] = (data.index % 13 == k).astype(dtype)
    results = fit(data, f"y ~ x + x:d0 + {' + '.join(names)} | id")
    expected = results.get_margeff(variables=["x", "d0"]).margeff
    data.loc[data.index[:100], "d0"] = dtype(1)
    for ours in (results, pickle.loads(pickle.dumps(results))):
        close(ours.get_margeff(variables=["x", "d0"]).margeff, expected)


@pytest.mark.parametrize("term", ["pd.cut(year, 3)", "pd.cut(x, 3)", "year.rank(method='dense')", "since(year)"])
def test_such_a_term_on_data_with_the_same_values(data, term):
    results = fit(data, f"y ~ {term} | id", eval_env={"pd": pd, "since": since})
    same = [data, data.sample(frac=1, random_state=0), *[data[data.id < 3][3:]] * ("year" in term)]
    for ours in (results, pickle.loads(pickle.dumps(results))):
        for new in same:
            close(ours.predict(new), results.fittedvalues[new.index])
        with pytest.raises(hdfe.FormulaError, match="depends on other rows"):
            ours.predict(data[data.year > 2002])


def since(values):
    return values - values.min()
