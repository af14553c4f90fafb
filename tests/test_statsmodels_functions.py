"""Each of statsmodels' functions that takes results is right, or refuses."""

import contextlib
import inspect

import numpy as np
import pytest
import statsmodels.formula.api as smf
from statsmodels.graphics import regressionplots as plots
from statsmodels.stats import anova, diagnostic, outliers_influence, sandwich_covariance

import statsmodels_hdfe as hdfe
import statsmodels_hdfe.formula.api as smh

from helpers import DUMMIES, FORMULA, close, explicit, fit

MODULES = (diagnostic, outliers_influence, sandwich_covariance, anova, plots)
OTHER = "other results"
#: Each function with its further arguments.
REFUSED = {
    **dict.fromkeys(("compare_cox", "compare_j", "compare_encompassing"), (OTHER,)),
    **dict.fromkeys(("acorr_breusch_godfrey", "linear_reset", "linear_harvey_collier", "linear_rainbow"), ()),
    **dict.fromkeys(("recursive_olsresiduals", "breaks_hansen", "reset_ramsey", "summary_table", "anova_single"), ()),
    **dict.fromkeys(("MLEInfluence", "OLSInfluence", "GLMInfluence", "anova_lm", "cov_hc2", "cov_hc3"), ()),
    **dict.fromkeys(("influence_plot", "plot_leverage_resid2", "plot_partregress_grid"), ()),
    **dict.fromkeys(("plot_regress_exog", "plot_added_variable", "plot_ceres_residuals"), ("x1",)),
    **dict.fromkeys(("ceres_resids", "added_variable_resids"), ("x1",)),
}
# These need members that only statsmodels' linear models have, and no GLM.
LACKING = {"cov_hc0": (), "cov_hc1": (), "cov_crosssection_0": (np.arange(600) % 9,)}
SANDWICHES = {
    "cov_cluster": (np.arange(600) % 31,),
    "cov_cluster_2groups": (np.arange(600) % 31, np.arange(600) % 40),
    "cov_white_simple": (),
    "cov_hac_simple": (3,),
    "cov_hac": (3,),
    "cov_nw_panel": (2, [(k, k + 20) for k in range(0, 600, 20)]),
    "cov_nw_groupsum": (2, np.arange(600) % 20),
}
DRAWN = ("plot_fit", "plot_ccpr", "plot_ccpr_grid", "plot_partial_residuals", "partial_resids")
# Steps of anova_lm, which take its arrays.
STEPS = ("anova1_lm_single", "anova2_lm_single", "anova3_lm_single")


def named(name):
    return next(getattr(module, name) for module in MODULES if hasattr(module, name))


@pytest.fixture
def pyplot():
    module = pytest.importorskip("matplotlib.pyplot")
    yield module
    module.close("all")


def test_every_function_is_accounted_for():
    firsts = {"res", "results", "results_x", "olsresults", "model"}
    for module in MODULES:
        for name, member in vars(module).items():
            own = getattr(member, "__module__", None) == module.__name__ and not name.startswith("_")
            if own and firsts & set(list(inspect.signature(member).parameters)[:1]):
                assert name in {*REFUSED, *LACKING, *SANDWICHES, *DRAWN, *STEPS}


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("model", [smh.ols, smh.poisson])
@pytest.mark.parametrize("name", REFUSED)
def test_what_would_lose_the_effects_refuses(data, model, name, request):
    if "plot" in name:
        request.getfixturevalue("pyplot")
    results, other = (model(formula, data).fit() for formula in (FORMULA, "y ~ w | a + b"))
    # Only a linear model has ``resid``, which some read first.
    with pytest.raises((NotImplementedError, AttributeError), match="absorbed effects" + "|resid" * (model != smh.ols)):
        named(name)(results, *(other if value == OTHER else value for value in REFUSED[name]))


@pytest.mark.parametrize("name", LACKING)
def test_what_needs_least_squares_refuses(data, name):
    with pytest.raises((AttributeError, ValueError), match="pinv_wexog|Multi-dimensional"):
        named(name)(smh.ols(FORMULA, data).fit(), *LACKING[name])


@pytest.mark.parametrize("columns", [{}, {"var_weights": "w", "exposure": "pop"}, {"freq_weights": "f"}], ids=str)
@pytest.mark.parametrize("name", SANDWICHES)
def test_sandwiches_are_right_without_their_factor(data, name, columns):
    results, function, arguments = fit(data, **columns), named(name), SANDWICHES[name]
    found, expected = (
        np.array(function(r, *arguments, use_correction=False)) for r in (results, explicit(data, **columns))
    )
    close(found, expected[..., -2:, -2:], 1e-6)
    with pytest.raises(NotImplementedError, match=f"{function.__name__} would not count the absorbed effects"):
        function(results, *arguments, use_correction="hac" if "nw" in name else True)
    with pytest.raises(NotImplementedError, match="expectile"):
        function(results.model.fit(expectile=0.7), *arguments, use_correction=False)


def test_anova_compares_linear_fits(data):
    ours = anova.anova_lm(*(smh.ols(f, data).fit(cov_type="nonrobust") for f in ("y ~ x1 | a", FORMULA)))
    close(ours, anova.anova_lm(*(smf.ols(f, data).fit() for f in ("y ~ x1 + C(a)", DUMMIES))))
    with pytest.raises(AttributeError, match="ssr"):
        anova.anova_lm(fit(data, "y ~ x1 | a"), fit(data))


def test_plots_that_need_no_refit(data, pyplot):
    pair = smh.ols(FORMULA, data).fit(), smf.ols(DUMMIES, data).fit()
    for draw in (
        lambda r: plots.plot_fit(r, "x1", vlines=False),
        lambda r: plots.plot_ccpr(r, "x1"),
        lambda r: plots.plot_ccpr_grid(r, ["x1"]),
    ):
        ours, theirs = ([line.get_ydata() for line in draw(r).axes[0].lines] for r in pair)
        close(np.concatenate(ours), np.concatenate(theirs), atol=1e-8)
    with pytest.raises((NotImplementedError, AttributeError), match="absorbed effects|mse_resid"):
        plots.plot_fit(pair[0], "x1")


def test_partial_residuals(data):
    # The function reads params by position, so it needs results without labels.
    close(*(plots.partial_resids(r._results, "x1") for r in (fit(data), explicit(data))), atol=1e-8)


def test_with_nothing_absorbed(data):
    ours, theirs = smh.ols("y ~ x1 + x2", data).fit(), smf.ols("y ~ x1 + x2", data).fit()
    close(outliers_influence.reset_ramsey(ours).pvalue, outliers_influence.reset_ramsey(theirs).pvalue)
    with contextlib.suppress(hdfe.KeywordError):  # Version 0.14 passes fit a keyword that no model has.
        close(diagnostic.linear_reset(ours, use_f=True).pvalue, diagnostic.linear_reset(theirs, use_f=True).pvalue)
    close(diagnostic.breaks_hansen(ours)[0], diagnostic.breaks_hansen(theirs)[0])
    for model in (smh.logit("binary ~ x1", data), smh.poisson("y ~ x1", data, exposure="pop")):
        with pytest.raises(NotImplementedError, match=r"results\.reset"):
            diagnostic.linear_reset(model.fit())
