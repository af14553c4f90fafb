"""Summaries, tables, plots, prediction and saved files of difference-in-differences."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest

import statsmodels_hdfe as hdfe
import statsmodels_hdfe.formula.api as smh
from statsmodels_hdfe.did import ETWFEResults, etwfe

import adoption
from helpers import close

FORMULA = "y ~ x | unit + year | state"
PANEL = adoption.unbalanced(12, units=64, lost=0.05)
GROUPINGS = [(by, scale) for by in ("overall", "event", "cohort", "period") for scale in ("response", "link")]


@pytest.fixture(scope="module")
def results():
    return etwfe(FORMULA, PANEL, "first", "year", control="never", covariates=["size", "sector"]).fit(use_t=True)


def first_column(table):
    return [row[0] for row in table.cells[1:]]


def test_the_summary_leads_with_the_effects(results):
    summary = results.summary(by="cohort", xname=["Price"], float_format="%.5f")
    assert first_column(summary.tables[1]) == ["ATT", "first::2003", "first::2004", "first::2006"]
    assert first_column(summary.tables[2]) == ["Price"]
    for text in str(summary), summary.as_html(), summary.as_latex():
        assert all(f"{value:.5f}" in text for value in results.att().iloc[0][["att", "se", "lower", "upper"]])
        assert "year::" not in text
    assert f"F(4, 15) = {results.pretrend_test().statistic:.2f}" in str(summary)
    assert "first::2003:year::2005" in str(results.summary(show_cells=True))


def test_the_second_summary_and_rate_ratios(results):
    table = results.summary2(by="period", eform=True, alpha=0.1).tables[1].iloc[1:]
    close(table.iloc[:, [0, 4, 5]], np.exp(results.att("period", "link", 0.1)[["att", "lower", "upper"]]))
    with pytest.raises(hdfe.HDFEError, match="eform needs scale='link'"):
        results.summary(eform=True, scale="response")


def test_tidy_frames(results):
    assert results.tidy().index.tolist() == results.params.index.tolist()
    close(results.treatment_effects("event").tidy(), results.att("event").iloc[:, :6])
    close(results.headline(), [results.att(scale="link").iloc[0, :6], results.tidy().loc["x"]])


def test_effects_are_columns_of_a_table(results):
    columns = [results.treatment_effects("cohort", scale) for scale in ("response", "link")]
    table = hdfe.summary_col(columns, stars=False, float_format="%.4f").tables[0]
    assert table.columns.tolist() == ["y ATT (response)", "y ATT (link)"]
    assert table.iloc[:2, 1].tolist() == "{att:.4f} ({se:.4f})".format(**results.att("cohort", "link").iloc[0]).split()


def test_a_table_of_fits_shows_the_overall_effect_and_no_cells(results):
    single = smh.poisson("y ~ x + I(year >= first) | unit + year | state", PANEL.replace(np.inf, 9999)).fit()
    table = hdfe.summary_col([results, single], stars=False, float_format="%.4f").tables[0]
    assert table.index[[0, 2]].tolist() == ["ATT", "x"] and not table.index.str.contains("year::").any()
    assert table.iloc[:2, 0].tolist() == "{att:.4f} ({se:.4f})".format(**results.att(scale="link").iloc[0]).split()
    close(results.to_maketables().__maketables_coef_table__.b, results.headline().estimate)


def test_changing_a_table_changes_no_later_one(results):
    before = results.att("event").copy()
    results.treatment_effects("event").margeff[:] = 0
    table = results.att("event")
    table.iloc[:] = 0
    assert results.att("event").equals(before)


@pytest.mark.parametrize("eform", [False, True])
def test_the_plot_shows_the_table(results, eform):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    ax = results.plot_event_study("link", alpha=0.1, eform=eform).axes[0]
    table = results.att("event", "link", 0.1)[["att", "lower", "upper"]]
    table = np.exp(table) if eform else table
    points, _, (bars,) = ax.containers[0]
    close(points.get_xydata(), table.att.reset_index())
    close(np.array(bars.get_segments())[:, :, 1], table[["lower", "upper"]])
    hollow = [line.get_xydata().tolist() for line in ax.lines if line.get_markerfacecolor() == "white"]
    assert hollow == [[[-1, eform]]]
    pyplot.close("all")


def test_prediction_without_the_treatment_gives_the_effect():
    results = etwfe(FORMULA, PANEL, "first", "year", covariates="size").fit()
    treated = PANEL[PANEL.year >= PANEL["first"]]
    close(results.predict(PANEL), results.fittedvalues)
    plain = etwfe(FORMULA, PANEL, "first", "year").fit()
    close((plain.predict(treated) - plain.predict(treated.assign(first=0))).mean(), plain.att().att)
    with pytest.warns(hdfe.PredictionWarning, match="new category"):
        assert plain.predict(treated.assign(first=2005)).isna().all()


def test_margins_of_what_enters_the_cells_are_refused():
    results = etwfe("y ~ x + age | unit + year | state", PANEL, "first", "year", covariates="age").fit()
    close(results.get_margeff(variables="x").margeff, results.params["x"] * results.fittedvalues.mean())
    with pytest.raises(hdfe.HDFEError, match="also enters through the cohorts"):
        results.get_margeff(variables="age")


def test_the_pretrend_test_says_what_it_needs():
    with pytest.raises(hdfe.HDFEError, match="control='never'"):
        etwfe(FORMULA, PANEL, "first", "year").fit().pretrend_test()
    with pytest.raises(hdfe.HDFEError, match="no pre-trend to test"):
        etwfe(
            FORMULA, PANEL.query("first != 2004 and first != 2006 and year > 2001"), "first", "year", control="never"
        ).fit().pretrend_test()


@pytest.mark.parametrize("remove_data", [False, True])
@pytest.mark.parametrize("dates", [False, True])
def test_saved_results_open_whole(tmp_path, remove_data, dates):
    data = PANEL
    if dates:
        as_date = {year: pd.Timestamp(year, 6, 30) for year in range(2001, 2008)}
        data = PANEL.assign(year=PANEL.year.map(as_date), first=PANEL["first"].map(as_date))
    model = etwfe("y ~ x | first + year | state", data, "first", "year", control="never", covariates="sector")
    expected, path = model.fit(cov_type="jackknife"), tmp_path / "did.pickle"
    model.fit(cov_type="jackknife").save(path, remove_data=remove_data)
    loaded = ETWFEResults.load(path)
    for by, scale in GROUPINGS:
        pd.testing.assert_frame_equal(loaded.att(by, scale), expected.att(by, scale), rtol=1e-6)
    assert str(loaded.summary()) == str(expected.summary())
    close(loaded.predict(data), expected.fittedvalues)
    if remove_data:
        with pytest.raises(hdfe.NotKeptError):
            loaded.att("cell")
    else:
        close(loaded.get_robustcov_results("HC0").att(), model.fit(cov_type="HC0").att(), 1e-6, 1e-12)


def test_models_and_effects_are_saved_and_copied(results):
    effects = results.treatment_effects("event")
    for clone in copy.deepcopy, lambda item: pickle.loads(pickle.dumps(item)):
        assert clone(effects).summary_frame().equals(effects.summary_frame())
        close(clone(results.model).fit().att().iloc[0, :2], results.att().iloc[0, :2], 1e-6)


@pytest.mark.parametrize("setting", ["keep_data", "keep_effects", "keep_demeaned", "keep_hessian", "drop_collinear"])
def test_the_effects_need_nothing_kept(results, setting):
    lean = results.model.fit(use_t=True, control=hdfe.FitControl(**{setting: False}))
    close(lean.att("event"), results.att("event"), 1e-5)
