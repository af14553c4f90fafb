"""Difference-in-differences on panels as people save them, and what it says about those that it cannot take."""

import io
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest

import statsmodels_hdfe as hdfe
from statsmodels_hdfe.did import etwfe

import adoption
import oracle_inference as oracle
from helpers import close

FORMULA = "y ~ x | unit + year | state"
# The oracle checks these rows. The never treated have a missing cohort.
PANEL = adoption.unbalanced(11).replace(np.inf, np.nan).reset_index(drop=True)


def fit(data, formula=FORMULA, **keywords):
    return etwfe(formula, data, "first", "year", **keywords).fit(cov_kwds={"use_correction": False})


def by_the_oracle(data, control="notyet"):
    design = data["first"].fillna(np.inf), data.year, [data.unit, data.year], [data.state]
    return oracle.etwfe(data.y, *design, control=control, X=data.x).loc["response", "event"]


@pytest.fixture(scope="module")
def expected():
    return by_the_oracle(PANEL, "never")


def recoded(periods, cohorts=None, dtype=None, never=None):
    """The panel with these seven labels for its years, and for the cohorts that start in them."""
    periods, cohorts = (dict(zip(range(2001, 2008), own)) for own in (periods, periods if cohorts is None else cohorts))
    first = pd.Series([cohorts.get(year, never) for year in PANEL["first"]], dtype=dtype)
    return PANEL.assign(year=pd.Series([periods[year] for year in PANEL.year], dtype=dtype), first=first)


def through_csv(data):
    return pd.read_csv(io.StringIO(data.to_csv(index=False)))


def through_stata(data):
    file = io.BytesIO()
    data.to_stata(file, write_index=False, convert_dates={"year": "tm", "first": "tm"})
    return pd.read_stata(io.BytesIO(file.getvalue()))


YEARS, MONTHS = range(2001, 2008), pd.date_range("2019-10-01", periods=7, freq="MS")
WAVES = ["pilot", "first", "second", "third", "fourth", "fifth", "last"]
FORMS = {
    **{f"never is {code}": lambda code=code: PANEL.fillna({"first": code}) for code in (0, np.inf, 2008, 9999)},
    "never is several codes": lambda: PANEL.fillna({"first": PANEL.unit.map(lambda u: [0, 2010, np.nan][u % 3])}),
    "never is a word": lambda: recoded(YEARS, map(str, YEARS), never="Never treated"),
    "nullable integers": lambda: recoded(YEARS, dtype="Int16"),
    "single precision": lambda: recoded(YEARS, dtype="float32"),
    "categories": lambda: recoded(YEARS, dtype="category"),
    "factors from R": lambda: recoded([str(year) for year in YEARS], dtype="category", never="0"),
    "periods from zero": lambda: recoded(range(7), never=0),
    "ordered labels": lambda: recoded(WAVES, dtype=pd.CategoricalDtype(WAVES, ordered=True)),
    "months": lambda: recoded(MONTHS),
    "month ends": lambda: recoded(MONTHS + pd.offsets.MonthEnd(), MONTHS + pd.Timedelta(days=14)),
    "last trading days": lambda: recoded(MONTHS + pd.offsets.BMonthEnd()),
    "working days": lambda: recoded(pd.bdate_range("2020-01-01", periods=7)),
    "weeks across summer time": lambda: recoded(pd.date_range("2020-03-01", periods=7, freq="7D", tz="Europe/Paris")),
    "every fourth year": lambda: recoded(pd.date_range("1986", periods=7, freq="4YS")),
    "date objects": lambda: recoded(MONTHS.date, never=pd.Timestamp("2200-01-01").date()),
    "quarters": lambda: recoded(pd.period_range("2019Q3", periods=7, freq="Q")),
    "dates within periods": lambda: recoded(MONTHS.to_period("M"), MONTHS + pd.Timedelta(days=14)),
    "dates in a CSV file": lambda: through_csv(recoded(MONTHS)),
    "months in a Stata file": lambda: through_stata(recoded(MONTHS)),
    "in the index": lambda: PANEL.set_index(["unit", "year", "first"]),
    "a repeated index": lambda: PANEL.set_axis(PANEL.index % 5),
    "polars": lambda: pytest.importorskip("polars").DataFrame(
        {k: PANEL[k].to_numpy() for k in PANEL.select_dtypes("number")}
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_time_gives_the_same_event_study(form, expected):
    data = FORMS[form]()
    found = fit(data, control="never").att("event")
    assert found.index.tolist() == expected.index.tolist()
    close(found[["att", "se"]], expected, 1e-6)
    assert data.equals(FORMS[form]())


@pytest.mark.parametrize("form", ["never is several codes", "months", "factors from R", "ordered labels"])
def test_the_never_treated_are_one_cohort_among_the_effects(form):
    formula = "y ~ x | first + year | state"
    data = FORMS[form]()
    results = fit(data, formula)
    close(results.att("event"), fit(PANEL.fillna({"first": 0}), formula).att("event"), 1e-6)
    assert results.absorbed.levels["first"] == 4
    close(results.predict(data), results.fittedvalues)


def test_months_as_fractions_of_years_in_single_precision(expected):
    found = fit(recoded(2019.75 + np.arange(7) / 12, dtype="float32"), control="never").att("event")
    close(found.index, expected.index / 12, 1e-7)
    close(found[["att", "se"]], expected, 1e-6)


@pytest.mark.parametrize("control", ["notyet", "never"])
@pytest.mark.parametrize("absent", [[2004], [2002, 2005], [2002, 2004, 2006]])
def test_gaps_keep_their_length(absent, control):
    data = PANEL[~PANEL.year.isin(absent)]
    found, expected = fit(data, control=control).att("event"), by_the_oracle(data, control)
    assert found.index.tolist() == expected.index.tolist()
    close(found[["att", "se"]], expected, 1e-6)
    if len(absent) < 3:  # Else the dates are evenly spaced, and a step is two months.
        close(fit(recoded(MONTHS).loc[data.index], control=control).att("event").reset_index(), found.reset_index())


def test_a_date_between_two_dates_counts_from_the_later():
    found = fit(recoded(MONTHS, MONTHS - pd.Timedelta(days=10))).att("cohort")
    assert found.index.tolist() == MONTHS[[2, 3, 5]].tolist()
    close(found, fit(PANEL).att("cohort"))


@pytest.mark.parametrize(
    "codes", [MONTHS.strftime("%Y%m"), MONTHS.strftime("%Y%m%d"), [20193, 20194, *range(20201, 20205), 20211]]
)
def test_numbers_that_spell_dates_are_pointed_out(codes):
    with pytest.warns(hdfe.DataWarning, match="'year' seems to spell"):
        fit(recoded([int(code) for code in codes]))


def test_zero_among_the_periods_is_pointed_out():
    with pytest.warns(hdfe.DataWarning, match="0 lies among the periods"):
        fit(recoded(range(-2, 5)))


def test_missing_values_and_subsets_go_before_the_design_is_made():
    holes = PANEL.assign(year=PANEL.year.mask(PANEL.index % 17 == 0), age=PANEL.age.mask(PANEL.index % 19 == 0))
    results = fit(holes, covariates="age", subset=PANEL.year < 2007)
    rest = holes[PANEL.year < 2007].dropna(subset=["year", "age"])
    close(results.att("cell"), fit(rest, covariates="age").att("cell"), 1e-6)
    assert (results.dropped == "missing").sum() == (PANEL.year < 2007).sum() - len(rest)
    with pytest.raises(hdfe.DataError, match="year"):
        fit(holes, missing="raise")


def test_lags_and_indicators_among_the_regressors():
    results = fit(
        PANEL, "y ~ l(x) + i(sector, age) | unit + year | state", panel=("unit", "year"), subset=PANEL.year > 2001
    )
    lagged = PANEL.merge(PANEL[["unit", "year", "x"]].assign(year=PANEL.year + 1), "inner", ["unit", "year"])
    close(results.att("event"), fit(lagged, "y ~ x_y + sector:age | unit + year | state").att("event"), 1e-5)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hdfe.PredictionWarning)
        close(pickle.loads(pickle.dumps(results)).predict(PANEL)[results.fittedvalues.index], results.fittedvalues)


def cell(cohort, year):
    return (PANEL["first"].fillna(0) == cohort) & (PANEL.year == year)


REFUSED = {
    "changes within 1 level of 'unit': 4\\.": lambda: fit(
        PANEL.assign(first=PANEL["first"].mask((PANEL.unit == 4) & (PANEL.year > 2004), 2005))
    ),
    "changes within 36 levels": lambda: fit(PANEL.assign(first=PANEL["first"].where(PANEL.year >= PANEL["first"]))),
    "for cohort 2004 in period 2005, because rows are separated": lambda: fit(
        PANEL.assign(y=PANEL.y.mask(cell(2004, 2005), 0))
    ),
    "cohort 2006 in period 2007, because rows are separated": lambda: fit(
        PANEL.assign(y=PANEL.y.mask(cell(0, 2007), 0))
    ),
    "for cohort 2003 in period 2006, cohort 2004 in period 2006, cohort 2006 in period 2006, because there is no": (
        lambda: fit(PANEL[~cell(0, 2006)])
    ),
    "for cohort 2006 in period 2006, cohort 2006 in period 2007, because there is no control": lambda: fit(
        PANEL[(PANEL["first"] != 2006) | (PANEL.year >= 2006)]
    ),
    "may stand for the treatment": lambda: fit(PANEL.assign(x=1.0 * (PANEL.year >= PANEL["first"]))),
    "needs units that are never treated": lambda: fit(PANEL.dropna(), control="never"),
    "No row is both treated and has a control": lambda: fit(PANEL.assign(first=0)),
    "Every unit is always treated": lambda: fit(PANEL.assign(first=2001)),
    "needs effects for the periods": lambda: fit(PANEL, "y ~ x | unit"),
    "needs effects for the units": lambda: fit(PANEL, "y ~ x | year"),
    "missing for the never treated": lambda: fit(PANEL, "y ~ x + C(first) | unit + year"),
    "'first' holds 200.*are dates": lambda: fit(recoded(MONTHS, YEARS)),
    "has '01/../20..'": lambda: fit(recoded(MONTHS.strftime("%d/%m/%Y"))),
    "spells one time in several ways": lambda: fit(recoded(["2004.1", *(f"2004.{k}" for k in range(7, 13))])),
    "takes no instruments": lambda: fit(PANEL, "y ~ [x ~ age] | unit + year"),
    "only one of the outcome": lambda: fit(PANEL, covariates=["year"]),
    "has one value": lambda: fit(PANEL.assign(age=1), covariates="age"),
    "control must be one of": lambda: fit(PANEL, control="notyettreated"),
    "takes the name of a column": lambda: etwfe(FORMULA, PANEL, PANEL["first"], "year"),
    "Use coarser periods": lambda: fit(PANEL, max_design_size=400),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_is_refused(message):
    with pytest.raises(hdfe.HDFEError, match=message):
        REFUSED[message]()


@pytest.mark.parametrize("seed", range(12))
def test_sparse_panels_are_right_or_refused_as_by_the_oracle(seed):
    data = adoption.unbalanced(seed, units=24, lost=0.35).assign(state=lambda d: d.unit)
    data["y"] = np.random.default_rng(seed).binomial(data.y, 0.2)
    try:
        expected = by_the_oracle(data)
    except ValueError:
        expected = None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hdfe.HDFEWarning)
        if expected is None:
            with pytest.raises(hdfe.DataError, match="No effect can be estimated for cohort"):
                fit(data)
        else:
            close(fit(data).att("event")[["att", "se"]], expected, 1e-6)
