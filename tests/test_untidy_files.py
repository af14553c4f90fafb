"""Files as people save them, read with pandas' defaults: the clean file's result, or a message with the cause."""

import datetime
import io
import string
import unicodedata

import numpy as np
import pandas as pd
import pytest

import statsmodels_hdfe as hdfe
import statsmodels_hdfe.formula.api as smh
from statsmodels_hdfe._data.spelling import label_faults

from adoption import staggered
from helpers import drops, fit, same_fit


@pytest.fixture
def data():
    frame = staggered()
    return frame.assign(country=[f"Côte d'Or {k:02d}" for k in frame.id])


def respelled(data, change):
    return data.assign(country=data.country.where((data.id > 1) | (data.rel < 0), data.country.map(change)))


SPELLINGS = {
    "case": str.upper,
    "last space": lambda label: label + " ",
    "first space": lambda label: "\t" + label,
    "two spaces": lambda label: label.replace(" ", "  "),
    "hard space": lambda label: label.replace(" ", "\u00a0"),
    "tab for a space": lambda label: label.replace(" ", "\t"),
    "line break for a space": lambda label: label.replace(" ", "\r\n"),
    "line separator": lambda label: label.replace(" ", "\u2028"),
    "tab inside": lambda label: label[:2] + "\t" + label[2:],
    "line break inside": lambda label: label[:2] + "\n" + label[2:],
    "hard space inside": lambda label: label[:2] + "\u00a0" + label[2:],
    "full stop": lambda label: label + ".",
    "apostrophe": lambda label: label.replace("'", "\u2019"),
    "byte order mark": lambda label: "\ufeff" + label,
    "decomposed": lambda label: unicodedata.normalize("NFD", label),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_labels_that_nearly_match_stay_apart(data, spelling):
    fit(data, "y ~ x | country")
    data = respelled(data, SPELLINGS[spelling])
    with pytest.warns(hdfe.DataWarning, match="'country' spells 2 labels") as caught:
        results = fit(data, "y ~ x | country | country")
    assert len(caught) == 1 and caught[0].filename.endswith("helpers.py")
    same_fit(results, fit(data.assign(country=pd.factorize(data.country)[0]), "y ~ x | country | country"))


@pytest.mark.parametrize(
    "call",
    [
        lambda d: fit(d, "y ~ x | year | country"),
        lambda d: fit(d, "y ~ x | year", cluster=d.country),
        lambda d: fit(d, "y ~ x | union:country"),
        lambda d: fit(d, "y ~ country | year"),
        lambda d: fit(d, "y ~ C(country):x | year"),
        lambda d: hdfe.PoissonHDFE(d.y, d.x, absorb=d.country),
    ],
)
@pytest.mark.parametrize("dtype", [object, "string", "category"])
@drops
def test_labels_are_checked_in_every_role(data, call, dtype):
    with pytest.warns(hdfe.DataWarning, match="country.*spells"):
        call(respelled(data, str.lower).astype({"country": dtype}))


def test_a_category_that_no_row_has_is_not_checked(data):
    data["sector"] = pd.Categorical(data.sector, ["farm", "Farm", "mill", "shop", "nan"])
    assert fit(data, "y ~ x | sector").converged and fit(data, "y ~ sector | id").converged


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["a1", "b1", "nan"], "'nan'.*missing"),
        (["a1", "b1", ""], "''.*missing"),
        (["a1", "b1", "#N/A"], "missing"),
        ([*(f"firm {k}" for k in range(30)), "None"], "'None'.*missing"),
        ([1, 2, "1"], "1 and the text '1'"),
        ([1.0, "x", "1"], "mixes types"),
        (["1", "2", "1.0"], "'1' and '1.0'"),
        (["USA", "DEU", "usa"], "'USA' and 'usa'"),
        ([1e17, 2e17], "float64.*one level"),
        (np.array([1, 3e7], "float32"), "float32.*one level"),
    ],
)
def test_doubtful_labels(labels, message):
    with pytest.warns(hdfe.DataWarning, match=message):
        hdfe.PoissonHDFE(np.arange(1.0, 1 + 2 * len(labels)), absorb=pd.Series(labels).repeat(2).array)


def test_ordinary_labels_are_quiet():
    rng = np.random.default_rng(0)
    random_codes = {"".join(row) for row in rng.choice(list(string.ascii_letters + string.digits), (20_000, 4))}
    for labels in (
        sorted(random_codes),
        [first + second for first in "LMNO" for second in "ABCDEFGH"],
        ["None", "Low", "High"],
        ["Nan", "Phrae"],
        ["01", "001", "1", "1.1", "1.10"],
        ["Acme Inc.", "Acme", "São Tomé", "東京"],
        ["a", "A", "b", "B"],
        [1, 2, "x", (1, 2)],
        [1990.0, 1e9],
        list(pd.period_range("2001", periods=3)),
    ):
        assert label_faults("g", pd.Index(labels, tupleize_cols=False)) == []


@pytest.mark.parametrize(
    "pattern", ["{} kg", "{}%", "1,{:03d}", "${}.03", "{},5", "€ {}", "1 {:03d}", "USD {}", "({})"]
)
def test_numbers_with_marks(data, pattern):
    data["load"] = [pattern.format(value) for value in data.age]
    with pytest.warns(hdfe.DataWarning, match="'load' holds numbers.*to_numeric") as caught:
        results = fit(data, "y ~ load | year")
    assert "coerce" not in str(caught[0].message)
    same_fit(results, fit(data, "y ~ C(load) | year"))


def test_thousands_are_not_to_be_coerced(data):
    data["sales"] = [f"{value:,.1f}" for value in data.z * 210]
    for formula in ("y ~ sales | id", "y ~ log(sales) | id", "sales ~ x | id"):
        with pytest.raises(hdfe.DataError, match="'sales'.*thousands="):
            fit(data, formula)


@pytest.mark.parametrize(
    "labels",
    [
        ["5 mg", "10 mg", "20 mg"],
        [str(year) for year in range(2001, 2011)],
        [f"{age}-{age + 4}" for age in range(20, 70, 5)],
        [f"2001Q{k}" for k in range(1, 9)],
        [f"F{k:03d}" for k in range(12)],
        ["1st", "2nd", "3rd", *(f"{k}th" for k in range(4, 11))],
    ],
)
def test_categories_with_digits_are_quiet(data, labels):
    assert len(fit(data.assign(g=np.resize(labels, len(data))), "y ~ g").params) == len(labels)


@pytest.mark.parametrize("form", [lambda year: datetime.date(year, 1, 1), "{}-01-31".format, "31/01/{}".format])
def test_dates_as_a_regressor(data, form):
    data["day"] = [form(year) for year in data.year]
    with pytest.warns(hdfe.DataWarning, match="'day' holds dates"):
        results = fit(data, "y ~ day | id")
    same_fit(results, fit(data, "y ~ C(day) | id"))
    assert fit(data, "y ~ x | id + day").converged


def saved(data, **options):
    return data[["y", "x", "id"]].to_csv(index=False, **options)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (lambda d: saved(d, sep=";"), r"sep=';'.*It has 'y;x;id'"),
        (lambda d: saved(d, sep=";", decimal=","), "sep=';'"),
        (lambda d: saved(d, sep="\t"), r"sep='\\t'"),
        (lambda d: saved(d, sep=" "), "separator"),
        (lambda d: "Sales by firm\n" + saved(d), "below a title.*skiprows"),
        (lambda d: "Sales by firm,,\n,,\n" + saved(d), "below a title.*It has 'Sales by firm', 'Unnamed: 1'"),
        (lambda d: "Sales by firm\n" + saved(d, sep=";"), "below a title"),
        (lambda d: saved(d, header=False), "header=None"),
        (lambda d: saved(d).replace("y,x", "y, x"), "Did you mean ' x'.*spaces"),
        (lambda d: saved(d).replace("y,x", "Y,X"), "Did you mean 'Y'.*case"),
    ],
)
def test_a_file_that_was_read_wrongly(data, text, message):
    with pytest.raises(hdfe.DataError, match=message):
        smh.poisson("y ~ x | id", pd.read_csv(io.StringIO(text(data))))


def test_rows_that_end_in_a_separator(data):
    header, *rows = data[["age", "y", "z", "id", "year"]].to_csv(index=False).splitlines()
    with pytest.warns(hdfe.DataWarning, match="index_col=False"):
        smh.ols("y ~ z | id", pd.read_csv(io.StringIO("\n".join([header, *(row + "," for row in rows)]))))
    assert fit(pd.concat([data, data]).assign(empty=np.nan), "y ~ x | id").converged


@pytest.mark.parametrize("dtype", [object, "string", "category"])
@pytest.mark.parametrize("twin", ["FIRM 7 of many", "Firm 7  of many", "Firm 7 of many.", "Fi\trm 7 of many", "N/A"])
def test_one_stray_label_among_plain_ascii(dtype, twin):
    labels = [f"Firm {k} of many" for k in range(300)]
    hdfe.PoissonHDFE(np.ones(600), absorb=pd.Series(labels * 2, dtype=dtype))
    with pytest.warns(hdfe.DataWarning, match="spells 1 label|has the text 'N/A'"):
        hdfe.PoissonHDFE(np.ones(602), absorb=pd.Series([*labels, twin] * 2, dtype=dtype))
