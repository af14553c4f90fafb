"""Summaries, tables, other packages, plots, and the members inherited from statsmodels."""

import re

import numpy as np
import pytest
import statsmodels.api as sm
from statsmodels.genmod.generalized_linear_model import GLMResults
from statsmodels.iolib import summary2

import statsmodels_hdfe as hdfe
import statsmodels_hdfe.formula.api as smh

from helpers import FORMULA, X, close, drops, explicit, fit


@drops
def test_summary_options(data):
    results = fit(data, "y ~ x1 + I(2 * x1) | a + b", "cl")
    low, high = np.exp(results.conf_int(0.1).loc["x1"])
    text = str(results.summary(alpha=0.1, eform=True, float_format="%.6f"))
    assert all(part in text for part in ("rate ratio", "[0.05", f"{low:.6f}", f"{high:.6f}", "(omitted)"))
    assert f"{np.exp(results.params['x1']) * results.bse['x1']:.6f}" in text
    short = str(results.summary(yname="visits", xname=["first"], title="Mine", show_ci=False, show_omitted=False))
    assert (
        all(part in short for part in ("visits", "first", "Mine")) and "0.975" not in short and "(omitted)" not in short
    )
    close(results.summary2().tables[1].iloc[:, :2], np.c_[results.params, results.bse])
    assert (
        f"{results.params['x1']:.2f} " in str(results.summary2(float_format="{:.2f}"))
        and "x1" in results.summary().as_csv()
    )


def test_labels_stay_text(data):
    name = "<b>a&b_c%</b>\\x"
    data = data.rename(columns={"x1": name, "a": name + "#", "y": name + "$"})
    model = hdfe.PoissonHDFE(data[name + "$"], data[[name]], absorb=data[name + "#"])
    results = model.fit(cov_type="cluster", cov_kwds={"groups": name + "#"})
    for table in (results.summary(), results.summary2(), results.get_margeff().summary(), hdfe.summary_col([results])):
        page, source = table.as_html(), table.as_latex()
        assert name in str(table) and "<b>" not in page and "&lt;b&gt;a&amp;b_c%" in page
        assert r"a\&b\_c\%" in source and not re.search(r"(?<!\\)[_%$#]|<|\\x", source)


def test_summary_col(data):
    first, second = fit(data, "y ~ x1 | a"), fit(data, cluster="cl")
    items = [first, second, second.get_margeff(), explicit(data, "y ~ x2")]
    table = hdfe.summary_col(
        items,
        "%.3f",
        list("ABCD"),
        effect_labels={"b": "Years"},
        regressor_order=["x2"],
        info_dict={"AIC": lambda r: f"{r.aic:.0f}"},
    )
    frame = table.tables[0]
    assert frame.index[0] == "x2" and frame.loc["a FE"].tolist() == ["Yes"] * 3 + [""]
    assert frame.loc["Years"].tolist() == ["", "Yes", "Yes", ""] and frame.loc["N"].tolist() == ["600"] * 4
    assert frame.loc["x1", "C"] == f"{items[2].margeff[0]:.3f}***" and frame.iloc[1, 1] == f"({second.bse['x2']:.3f})"
    assert frame.loc[["Clusters", "Log-likelihood", "AIC"], "B"].tolist() == [
        "cl (25)",
        f"{second.llf:.2f}",
        f"{second.aic:.0f}",
    ]
    assert f"({second.bse['x2']:.4f})" in str(summary2.summary_col([first, second], stars=True))


def test_stargazer(data):
    fits = [
        fit(data, "y ~ x1 | a"),
        smh.ols(FORMULA, data).fit(),
        smh.poisson(FORMULA, data).fit(control=hdfe.FitControl(keep_data=False)),
    ]
    table = pytest.importorskip("stargazer.stargazer").Stargazer(fits)
    for label, entries in hdfe.effect_rows(fits).items():
        table.add_line(label, entries)
    for text in (table.render_html(), table.render_latex()):
        assert all(part in text for part in (f"({fits[0].bse['x1']:.3f})", "b FE", f"{fits[1].rsquared:.3f}", "600"))


def test_maketables(data):
    maketables, fits = pytest.importorskip("maketables"), [fit(data, "y ~ x1 | a"), fit(data, cluster="cl")]
    assert f"{fits[1].params['x1']:.3f}" in maketables.ETable(fits).df.to_string()
    frame = maketables.ETable([results.to_maketables() for results in fits]).df
    assert f"({fits[1].bse['x2']:.3f})" in frame.to_string() and frame.xs("b", level=1).to_numpy().tolist() == [
        ["-", "x"]
    ]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("formula", "keywords"),
    [(FORMULA, {}), ("y ~ x1 + x2", {"absorb": "a"}), ("y ~ x1", {"exposure": "pop"}), ("y ~ x1", {})],
)
def test_marginaleffects_is_right_or_raises(data, formula, keywords):
    marginaleffects = pytest.importorskip("marginaleffects")
    results = fit(data, formula, **keywords)
    try:
        estimate = marginaleffects.avg_predictions(results)["estimate"][0]
    except Exception as error:
        # marginaleffects 0.6 fails on every model under polars 2.
        assert keywords or "|" in formula or "polars" in type(error).__module__
    else:
        close(estimate, results.fittedvalues.mean(), 1e-6)


def test_plots(data):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    results = fit(data.assign(since=data.c - 3), "y ~ x1 + C(since, Treatment(-1)) | a + cl:d")
    axes = results.plot_coefficients("since", reference=-1).axes[0]
    points = axes.containers[0].lines[0]
    assert list(points.get_xdata()) == [-3, -2, 0, 1, 2]
    close(points.get_ydata(), results.params.iloc[:5])
    close([segment[:, 1] for segment in axes.containers[0].lines[2][0].get_segments()], results.conf_int().iloc[:5])
    assert [tick.get_text() for tick in results.plot_coefficients(["x1"], eform=True).axes[0].get_xticklabels()] == [
        "x1"
    ]
    named, histogram = results.plot_fixed_effects().axes
    close(named.lines[0].get_ydata(), results.fixed_effects["a"])
    assert sum(bar.get_height() for bar in histogram.patches) == len(results.fixed_effects["cl:d"])
    with pytest.raises(ValueError, match="No coefficient"):
        results.plot_coefficients("nothing")
    ours, theirs = (r.plot_partial_residuals("x1").axes[0].lines[0].get_ydata() for r in (fit(data), explicit(data)))
    close(ours, theirs, atol=1e-8)
    pyplot.close("all")


# Every public member of GLM and GLMResults is compared below or in the file named, or refuses.
REFUSED_BY_MODEL = ["estimate_tweedie_power", "fit_constrained", "fit_regularized", "score_test"]
REFUSED_BY_RESULTS = ["get_influence", "plot_added_variable", "plot_ceres_residuals", "score_test"]
MODEL = "endog_names estimate_scale exog_names exposure_name fit freq_weights_name from_formula get_distribution hessian hessian_factor information initialize loglike loglike_mu offset_name predict score score_factor score_obs var_weights_name"  # noqa: E501
VALUES = "aic bic_deviance bic_llf deviance fittedvalues llf llnull mu null null_deviance pearson_chi2 resid_anscombe resid_anscombe_scaled resid_anscombe_unscaled resid_deviance resid_pearson resid_response resid_working use_t"  # noqa: E501
ELSEWHERE = {
    "test_poisson": "bic conf_int cov_params f_test t_test t_test_pairwise wald_test wald_test_terms",
    "test_covariance": "get_hat_matrix_diag",
    "test_margins": "get_margeff",
    "test_prediction": "get_prediction predict",
    "test_saving": "load remove_data save",
    "test_output": "bse get_distribution info_criteria initialize llf_scaled normalized_cov_params plot_partial_residuals pseudo_rsquared pvalues summary summary2 tvalues",  # noqa: E501
}


def public(kind):
    return {name for name in dir(kind) if not name.startswith("_")}


def test_no_inherited_member_is_unaccounted_for():
    assert public(sm.GLM) <= {*MODEL.split(), *REFUSED_BY_MODEL}
    assert public(GLMResults) <= {*VALUES.split(), *" ".join(ELSEWHERE.values()).split(), *REFUSED_BY_RESULTS}


def test_inherited_members_are_right_or_refuse(data):
    columns = {"exposure": "pop", "var_weights": "w"}
    results, expected = smh.poisson(FORMULA, data, **columns).fit(cov_type="nonrobust"), explicit(data, **columns)
    model, reference = results.model, expected.model
    for name in VALUES.split():
        close(getattr(results, name), getattr(expected, name), atol=1e-8)
    for name in ("bse", "tvalues", "pvalues"):
        close(getattr(results, name), getattr(expected, name)[X], 1e-6)
    close(results.normalized_cov_params, expected.normalized_cov_params.loc[X, X])
    for name, arguments in (
        ("llf_scaled", [2.0]),
        ("pseudo_rsquared", []),
        ("pseudo_rsquared", ["mcf"]),
        ("info_criteria", ["qaic", 2.0]),
    ):
        close(getattr(results, name)(*arguments), getattr(expected, name)(*arguments))
    close(results.get_distribution().mean(), expected.mu)
    for name in ("loglike", "predict", "score_factor", "hessian_factor"):
        close(getattr(model, name)(results.params), getattr(reference, name)(expected.params), atol=1e-8)
    close([model.loglike_mu(results.mu), model.estimate_scale(results.mu)], [expected.llf, 1])
    close(model.get_distribution(results.params).mean(), expected.mu)
    close(np.linalg.inv(-model.information(results.params)), results.cov_params())
    model.initialize()
    assert model.df_resid == expected.df_resid and getattr(model, "exposure_name", "pop") == "pop"
    for owner, names in ((model, REFUSED_BY_MODEL), (results, REFUSED_BY_RESULTS)):
        for name in names:
            with pytest.raises(NotImplementedError, match=r"not available with absorbed effects\. \w"):
                getattr(owner, name)()
