"""tidy and nlcom, against explicit dummies and derivatives taken by hand."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import statsmodels_hdfe as hdfe
import statsmodels_hdfe.formula.api as smh

from helpers import FORMULA, X, close, drops, explicit, fit

COLUMNS = ["estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"]


def test_tidy_is_the_table_of_explicit_dummies(data):
    results, expected = smh.poisson(FORMULA, data).fit(cov_type="HC0"), explicit(data, fit={"cov_type": "HC0"})
    frame = results.tidy(alpha=0.1)
    assert list(frame.columns) == COLUMNS and list(frame.index) == X and frame.index.name == "term"
    close(frame, expected.summary2(alpha=0.1).tables[1].loc[X], 1e-5)
    ratios = results.tidy(0.1, eform=True)
    close(ratios.iloc[:, [0, 4, 5]], np.exp(frame.iloc[:, [0, 4, 5]]))
    close(ratios.iloc[:, 1:4], frame.iloc[:, 1:4].assign(std_error=ratios.estimate * frame.std_error))
    with pytest.raises(hdfe.HDFEError, match="alpha"):
        results.tidy(95)


@pytest.mark.parametrize("formula", ["real ~ x1 + x2 | a", "real ~ x1 + x2 | a | cl", "real ~ x1"])
def test_tidy_and_linear_functions_use_the_results_t(data, formula):
    results = smh.ols(formula, data).fit()
    close(results.tidy(), np.c_[results.params, results.bse, results.tvalues, results.pvalues, results.conf_int()])
    pd.testing.assert_frame_equal(results.nlcom(lambda b: b), results.tidy(), rtol=1e-7)
    close(results.nlcom(lambda b: b @ [2, -1]), results.t_test([2, -1]).summary_frame())


def test_arrays_margins_and_results_without_rows(data):
    results = hdfe.PoissonHDFE(data.y.to_numpy(), data[X].to_numpy(), absorb=data.a.to_numpy()).fit()
    margins = results.get_margeff()
    assert list(margins.tidy().columns) == COLUMNS and list(margins.tidy().index) == list(results.tidy().index) == X
    close(margins.tidy(0.2), margins.summary_frame(0.2))
    with pytest.raises(hdfe.HDFEError, match="no inference"):
        results.get_margeff(at="all").tidy()
    results.remove_data()
    close(results.nlcom(lambda b: np.exp(b["x2"])).iloc[0, :2], results.tidy(eform=True).iloc[1, :2])
    assert fit(data, "y ~ 1 | a").tidy().shape == (0, 6)


@pytest.mark.parametrize("unit", [1, 1e-9, 1e9])
def test_nlcom_against_derivatives_by_hand(data, unit):
    results = fit(data.assign(x1=data.x1 * unit), cluster="cl")
    (p, q), covariance = results.params, results.cov_params().to_numpy()

    def function(b):
        return {"ratio": b.x1 / b.x2, "percent": 100 * np.expm1(unit * b.x1 + b.x2), "tiny": 1e-12 * np.log(b.x1)}

    slope = 100 * np.exp(unit * p + q)
    jacobian = np.array([[1 / q, -p / q**2], [unit * slope, slope], [1e-12 / p, 0]])
    frame = results.nlcom(function, alpha=0.01)
    assert frame.estimate.to_dict() == function(results.params)
    close(frame.std_error, np.sqrt(np.diag(jacobian @ covariance @ jacobian.T)))
    close(frame.conf_high, frame.estimate + stats.norm.ppf(0.995) * frame.std_error)


@pytest.mark.parametrize("function", [np.log, np.reciprocal, np.sqrt, np.abs])
def test_nlcom_close_to_a_pole_or_a_kink(data, function):
    results = fit(data)
    edge = results.params.x1 - 1e-4 * results.bse.x1
    d = results.params.x1 - edge
    slope = {np.log: 1 / d, np.reciprocal: 1 / d**2, np.sqrt: 0.5 / np.sqrt(d), np.abs: 1}[function]
    close(results.nlcom(lambda b: function(b.x1 - edge)).std_error, slope * results.bse.x1, 1e-6)


def test_nlcom_of_a_jump_has_no_error(data):
    results = fit(data)
    with pytest.warns(hdfe.CovarianceWarning, match="not smooth"):
        frame = results.nlcom(lambda b: [float(b.x1 > results.params.x1), b.x2])
    assert np.isnan(frame.std_error[0]) and frame.std_error[1] == pytest.approx(results.bse.x2)


def test_a_lost_error_spoils_only_what_depends_on_it(data):
    with pytest.warns(hdfe.CovarianceWarning):
        results = fit(data.assign(one=data.x2 * (data.cl == 3)), "y ~ x1 + one | a | cl")
        results = results.get_robustcov_results("jackknife")
    close(results.nlcom(lambda b: [2 * b.x1, b.sum()]).std_error, [2 * results.bse.x1, np.nan])


@drops
@pytest.mark.parametrize(
    ("function", "message"),
    [
        ("x1 + x2", "Pass a function"),
        (lambda b: b["x11"], "Did you mean 'x1'"),
        (lambda b: b.x11, "Did you mean 'x1'"),
        (lambda b: b["I(2 * x1)"], "omitted as collinear"),
        (lambda b: b[["x1", "I(2 * x1)"]].sum(), "omitted as collinear"),
        (lambda b: b.filter(like="x3").sum(), "does not change with any slope"),
        (lambda b: None, "must return a number"),
        (lambda b: np.outer(b, b), "must return a number"),
        (lambda b: np.log(-b.x1), "not finite"),
    ],
)
def test_nlcom_refuses(data, function, message):
    with pytest.raises(hdfe.HDFEError, match=message):
        fit(data, "y ~ x1 + I(2 * x1) | a").nlcom(function)


def test_nlcom_leaves_the_results_alone(data):
    results = fit(data)
    before = results.params.copy()

    def doubled(b):
        b *= 2
        return b.x1

    close(results.nlcom(doubled).iloc[0, :2], [2 * before.x1, 2 * results.bse.x1])
    assert results.params.equals(before)
