"""Formulas and labels on Dask give what they give in memory, with the same warnings, or are refused."""

import pandas as pd
import pytest

import statsmodels_hdfe as hdfe
from statsmodels_hdfe import distributed as on_dask

from adoption import staggered
from helpers import close, fit, same_fit

dd = pytest.importorskip("dask.dataframe")
distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning")


@pytest.fixture(scope="module", autouse=True)
def client():
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0", "processes": False}
    with (
        distributed.LocalCluster(
            n_workers=1, threads_per_worker=2, scheduler_kwargs={"dashboard": False}, **options
        ) as cluster,
        distributed.Client(cluster),
    ):
        yield


@pytest.fixture
def data():
    return staggered()


@pytest.mark.parametrize(
    "right",
    [
        "log(z) + z^2 + factor(year) + x:union",
        "I(people**3) + age.isin([30, 31, 32])",
        "C(year):x + C(age // 5) + union",
    ],
)
def test_terms_equal_those_in_memory(data, right):
    formula = f"y ~ {right} | id"
    same_fit(on_dask.poisson(formula, dd.from_pandas(data, 3)).fit(), fit(data, formula))


@pytest.mark.parametrize(
    "term",
    [
        "age.isin(id)",
        "np.isin(age, id)",
        "age.astype('category').cat.codes",
        "I(x * (x @ z))",
        "I(x / x.size)",
        "offset(z)",
    ],
)
def test_terms_that_read_other_rows(data, term):
    with pytest.raises(hdfe.FormulaError, match="not supported on Dask"):
        on_dask.poisson(f"y ~ x + {term} | id", dd.from_pandas(data, 3))


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("age^2 | id", "power"),
        ("age**2 | id", "just age"),
        ("log(x) | year", r"undefined \(NaN\) in 1\d\d rows"),
        ("I(union + urban) | id", "logical or"),
        ("union:urban | id", "Boolean"),
        ("age / x | id", "to divide"),
        ("treat:union | year", "Boolean"),
        ("x | id + kind", "'kind' spells"),
        ("kind | year", "'kind' spells"),
    ],
)
def test_warnings_reach_the_caller_once(data, right, message):
    data["kind"] = data.sector.where(data.id < 30, data.sector.str.upper())
    with pytest.warns(hdfe.HDFEWarning, match=message) as caught:
        on_dask.poisson(f"y ~ {right}", dd.from_pandas(data, 3)).fit()
    assert sum(issubclass(warning.category, hdfe.HDFEWarning) for warning in caught) == 1


@pytest.mark.parametrize(
    "labels",
    [lambda d: 10**17 + d.year, lambda d: pd.to_datetime(d.year.astype(str)), lambda d: d.union, lambda d: d.year / 4],
)
def test_unknown_categories_keep_their_type(data, labels):
    data["g"] = labels(data)
    results = on_dask.poisson("y ~ x | id + g", dd.from_pandas(data, 3).astype({"g": "category"})).fit()
    expected = fit(data, "y ~ x | id + g")
    same_fit(results, expected)
    close(results.predict().compute(), expected.fittedvalues)


def test_indicators_equal_those_in_memory_and_lags_are_refused(data):
    formula = "y ~ i(year, ref=2003, bin=[2001, 2002]) + i(age // 10, x) + i(union, z, keep=True) | id"
    frame = dd.from_pandas(data.sort_values("year", ignore_index=True), 3)
    results, expected = on_dask.poisson(formula, frame).fit(), fit(data, formula)
    same_fit(results, expected)
    assert list(results.params.index) == list(expected.params.index)
    close(results.predict().compute(), expected.predict(frame.compute()))
    with pytest.raises(hdfe.HDFEError, match="panel is not supported on Dask"):
        on_dask.poisson("y ~ l(x) | id", frame, panel=("id", "year"))
    with pytest.raises(hdfe.FormulaError, match="On Dask, compute the column first"):
        on_dask.poisson("y ~ i(year, l(x)) | id", frame)
