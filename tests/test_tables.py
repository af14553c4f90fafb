"""summary_col's options, against cells built by hand, and its LaTeX against pdflatex."""

import pickle
import shutil
import subprocess

import numpy as np
import pytest
import statsmodels.formula.api as smf

import statsmodels_hdfe as hdfe
import statsmodels_hdfe.formula.api as smh

import helpers
from helpers import FORMULA, explicit, fit


@pytest.fixture(scope="module")
def fits():
    data = helpers.panel().assign(x10=lambda d: d.off)
    return [fit(data, "y ~ x10 + x1 + log(x2) | a"), fit(data, "y ~ x1 * C(g) + dummy | a + b:d | cl")]


def names(*args, **keywords):
    table = hdfe.summary_col(*args, **keywords)
    return list(table.tables[0].index[: table.settings[0]["sections"][0] : 2])


@pytest.mark.parametrize(
    ("keywords", "expected"),
    [
        ({"keep": "^x1$"}, ["x1"]),
        ({"keep": "log(x2)"}, ["log(x2)"]),
        ({"keep": ["dummy", "C(g)[T.west]"], "drop": ":"}, ["C(g)[T.west]", "dummy"]),
        ({"keep": "x1|dummy", "drop": "C("}, ["x10", "x1", "dummy"]),
        ({"drop": "C(g)", "order": ["dum", "x1"]}, ["dummy", "x10", "x1", "log(x2)"]),
        ({"drop": "C(g)", "order": ["x1", "log", "x10"]}, ["x1", "log(x2)", "x10", "dummy"]),
        ({"regressor_order": ["dummy", "x1"], "drop_omitted": True, "drop": "dummy"}, ["x1"]),
        ({"keep": "[T.west]"}, ["C(g)[T.west]", "x1:C(g)[T.west]"]),
        ({"keep": []}, []),
    ],
)
def test_patterns(fits, keywords, expected):
    assert names(fits, **keywords) == expected


def test_labels(fits):
    labels = {"x1": "Price", "g": "Region", "y": "Visits", "b": "Year", "cl": "State", "nobs": "Rows", "spare": "?"}
    frame = hdfe.summary_col(fits, labels=labels, effect_labels={"a": "Firms"}).tables[0]
    assert {"Price", "x10", "Region = west", "Price × Region = west", "Firms", "Year × d FE", "Rows"} < set(frame.index)
    assert list(frame.columns) == ["Visits (1)", "Visits (2)"] and frame.loc["Clusters"].iloc[1] == "State (25)"
    shared = hdfe.summary_col(fits, stars=False, labels={"x10": "Other", "dummy": "Other"}).tables[0]
    assert shared.loc["Other"].tolist() == [f"{fits[0].params.x10:.4f}", f"{fits[1].params.dummy:.4f}"]


@helpers.drops
def test_a_varying_slope_is_not_labelled_as_a_level(data):
    table = hdfe.summary_col(fit(data, "y ~ x1 | a:d[x2]"), labels={"a": "Firm", "x2": "Size"})
    assert list(table.tables[0].index[2:4]) == ["Firm × d FE", "Firm × d[Size] FE"]


def test_a_dict_names_the_columns_and_a_row_for_one_class_leaves_the_others(fits, data):
    models = {"Counts": fits[0], "Linear": smh.ols(FORMULA, data).fit()}
    frame = hdfe.summary_col(models, info_dict={"OLSHDFE": {"N": lambda results: "all"}}).tables[0]
    assert frame.loc["N"].to_dict() == {"Counts": "600", "Linear": "all"}
    assert hdfe.effect_rows(models) == {"a FE": ["Yes", "Yes"], "b FE": ["", "Yes"]}
    assert names(iter(models.values()), regressor_order="x2", drop_omitted=True) == ["x2"]


@pytest.mark.parametrize(
    ("formula", "split", "expected"),
    [
        ("y ~ sw(x1, x2) | a", None, ["Visits (1)", "Visits (2)"]),
        ("sw(y, count) ~ x1", "dummy", ["Visits, dummy=0", "count, dummy=0", "Visits, dummy=1", "count, dummy=1"]),
    ],
)
def test_the_headers_of_fit_many_take_the_outcomes_label(data, formula, split, expected):
    assert list(smh.fit_many(formula, data, split=split).summary(labels={"y": "Visits"}).tables[0]) == expected


def test_stars_and_what_stands_below(data):
    results = [smh.ols("real ~ x1 + off | a | cl", data).fit(), explicit(data, "y ~ x1 + off")]
    p = results[0].pvalues.off
    table = hdfe.summary_col(results[0], "%.3f", stars=[p * 0.99, 0.9999, p * 1.001], keep="off", statistic="t")
    assert table.tables[0].iloc[:2, 0].tolist() == [f"{results[0].params.off:.3f}**", f"({results[0].tvalues.off:.2f})"]
    assert table.extra_txt[0] == "t statistics in parentheses."
    assert hdfe.summary_col(results, stars=(0.001, 0.05)).extra_txt[1] == "* p<.05, ** p<.001"
    table = hdfe.summary_col([*results, results[0].get_margeff()], keep="x1", statistic="ci", alpha=0.1, stars=False)
    limits = [*(r.conf_int(0.1).loc["x1"] for r in results), results[0].get_margeff().conf_int(0.1)[0]]
    assert table.tables[0].iloc[1].tolist() == [f"[{low:.4f}, {high:.4f}]" for low, high in limits]
    assert hdfe.summary_col(results[0], statistic="ci", keep="off").as_latex().count(r"{[}\ensuremath{-}0.") == 1
    assert table.extra_txt == ["90% confidence intervals in brackets."]


@helpers.drops
def test_fit_statistics(data):
    data = data.assign(y=data.y * (data.a > 0))
    used = data[data.a > 0]
    poisson, linear = fit(data, freq_weights="f"), smh.ols(FORMULA, used, var_weights="w").fit()
    items = [poisson, linear, explicit(used, freq_weights="f"), smf.wls(helpers.DUMMIES, used, weights=used.w).fit()]
    poisson.remove_data()
    wanted = ["mean", "nobs", "prsquared", "rsquared", "bic", "rsquared_within"]
    foot = hdfe.summary_col(items, fit_stats=wanted).tables[0].iloc[-6:]
    assert foot.loc["Mean of outcome"].tolist() == [f"{np.average(used.y, weights=used[w]):.4f}" for w in "fwfw"]
    assert foot.iloc[:5, :2].to_numpy().tolist() == foot.iloc[:5, 2:].to_numpy().tolist()
    assert foot.loc["Pseudo R-squared"].tolist()[:2] == [f"{poisson.prsquared:.4f}", ""]
    assert foot.iloc[-1].tolist() == ["", f"{linear.rsquared_within:.4f}", "", ""]
    items[3].remove_data()
    with pytest.raises(hdfe.HDFEError, match="were removed"):
        hdfe.summary_col(items, fit_stats="mean")


def test_rows_for_instruments(data):
    data["p"] = data.x1 + 2 * data.off + data.w + 0.1 * data.real
    formula = "y ~ x2 + [p ~ x1 + off] | a | cl"
    items = [smh.ols(formula, data).fit(), fit(data, formula), fit(data, "y ~ x2 + p | a")]
    foot = hdfe.summary_col(items, labels={"p": "Price"}, fit_stats=["llf", "kleibergen_paap_f", "hansen_j"]).tables[0]
    tests = [item.diagnostics for item in items[:2]]
    assert foot.loc["Kleibergen-Paap F"].tolist() == [*(f"{t.statistic.kleibergen_paap_f:.2f}" for t in tests), ""]
    assert foot.loc["Hansen J, p-value"].tolist() == [f"{tests[0].pvalue.hansen_j:.3f}", "", ""]
    assert foot.loc["Instrumented"].tolist() == ["Price", "Price", ""] and foot.loc["Log-likelihood"].iloc[0] == ""
    assert set(hdfe.summary_col(items, fit_stats="mean").tables[0].loc["Mean of outcome"]) == {f"{data.y.mean():.4f}"}
    assert items[0].to_maketables().stats["N"] == 600


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning")
def test_no_choice_of_rows_hides_a_failed_fit(data):
    assert hdfe.summary_col(smh.poisson(FORMULA, data).fit(maxiter=1), fit_stats=[]).tables[0].index[-1] == "Converged"


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"keep": "dumy"}, "Did you mean 'dummy'"),
        ({"drop": ["x1", "(("]}, "matches no coefficient"),
        ({"order": [1]}, "must be text"),
        ({"order": "x1", "regressor_order": ["x1"]}, "not both"),
        ({"labels": {"X1": "Price"}}, "Did you mean 'x1'"),
        ({"labels": ["Price"]}, "must be a dict"),
        ({"labels": {"x1": "Price", "x10": "Price"}}, "Two coefficients of model 1"),
        ({"stars": [1, 5, 10]}, "between 0 and 1"),
        ({"stars": {"*": 0.1}}, "between 0 and 1"),
        ({"statistic": "p"}, "must be one of"),
        ({"alpha": 0.1}, "no effect"),
        ({"fit_stats": ["n"]}, "Choose among nobs"),
        ({"fit_stats": ["rsquared"]}, "none of these models"),
        ({"fit_stats": ["nobs"], "include_r2": False}, "no effect"),
        ({"model_names": ["one"]}, "each of the 2"),
    ],
)
def test_mistakes(fits, keywords, message):
    with pytest.raises(hdfe.HDFEError, match=message):
        hdfe.summary_col(fits, **keywords)


AWKWARD = ["[R&D] 50% of $ #1", r"*a_b^c {d} ~ \input{e}", "Δ log β ≥ 0 × Côte -- x₁", "two\n\nlines <b> | !`"]


def awkward_table(fits):
    labels = dict(zip(["x10", "x1", "dummy", "a"], AWKWARD))
    return hdfe.summary_col(fits, "%.3f", AWKWARD[:2], labels=labels, caption=AWKWARD[3], notes=AWKWARD, drop="C(g)")


def test_caption_and_notes_stay_text_and_survive_a_file(fits):
    table = awkward_table(fits)
    source, page = table.as_latex("tab:main_1"), table.as_html()
    assert all(rule in source for rule in (r"\toprule", r"\bottomrule", r"\label{tab:main_1}", r"\(^{***}\)", "{-}0."))
    assert source.count(r"\midrule") == 3 and r"\hline" not in source and r"\input" not in source
    assert "<caption>two" in page and "<b>" not in page and "R&amp;D" in page and AWKWARD[0] in str(table)
    assert pickle.loads(pickle.dumps(table)).as_latex("tab:main_1") == source
    assert table.as_latex_tabular() in source and r"\caption" not in hdfe.summary_col(fits).as_latex()
    assert r"\caption{}\label{tab:main}" in hdfe.summary_col(fits).as_latex("tab:main")
    table.tables[0] = table.tables[0].iloc[2:]
    assert table.as_latex().count(r"\midrule") == 1


@pytest.mark.skipif(not (shutil.which("pdflatex") and shutil.which("pdftotext")), reason="needs pdflatex and pdftotext")
def test_latex_compiles_and_prints_the_labels(fits, tmp_path):
    if subprocess.run(["kpsewhich", "booktabs.sty"], capture_output=True).returncode:
        pytest.skip("needs LaTeX's booktabs")
    tables = [awkward_table(fits), hdfe.summary_col(fits, statistic="ci", keep=[], fit_stats=[]), fits[1].summary()]
    body = "\n\\clearpage\n".join(table.as_latex() for table in tables)
    source = f"\\documentclass{{article}}\\usepackage{{booktabs}}\\begin{{document}}\n{body}\n\\end{{document}}"
    (tmp_path / "paper.tex").write_text(source, "utf-8")
    subprocess.run(["pdflatex", "-interaction=nonstopmode", "paper"], cwd=tmp_path, check=True, capture_output=True)
    text = subprocess.check_output(["pdftotext", "-layout", "paper.pdf", "-"], cwd=tmp_path, encoding="utf-8")
    assert all(part in text for part in ("[R&D] 50% of", r"\input{e}", "two lines <b>", f"{fits[0].params.x1:.3f}"))
