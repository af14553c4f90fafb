"""Margins and prediction with many dummies, which stay sparse."""

import tracemalloc

import numpy as np
import pandas as pd
import patsy
import pytest

import statsmodels_hdfe as hdfe
import statsmodels_hdfe.formula.api as smh

from helpers import close, drops, explicit, fit

RIGHT = "C(t) + x2 + C(t):x2 + dummy"


def with_error(expected, statistic):
    """A statistic of an explicit fit's coefficients and its error, by a complex step."""
    params = expected.params.to_numpy()
    gradient = np.array([statistic(params + 1e-20j * step).imag * 1e20 for step in np.eye(len(params))])
    return statistic(params), np.sqrt(gradient @ expected.cov_params().to_numpy() @ gradient)


@pytest.mark.parametrize(
    "arguments",
    [
        {"at": "median"},
        {"at": "zero"},
        {"at": "mean", "method": "eyex"},
        {"at": "median", "method": "dyex"},
        {"method": "dyex"},
        {"dummy": True},
        {"dummy": True, "count": True, "at": "mean"},
        {"atexog": {1: 1.0, 2: 0.0, 20: 1.5}},
        {"atexog": {3: 1.0}, "method": "dyex"},
    ],
    ids=str,
)
def test_columns_equal_statsmodels(kernels, data, arguments):
    formula = "y ~ C(t) + x2 + C(t):count"
    results = smh.poisson(formula, data).fit(cov_type="HC0")
    assert results.record.sample.rows.source.x.is_sparse.sum() > 30
    margins = results.get_margeff(**arguments)
    expected = explicit(data, formula, fit={"cov_type": "HC0"}).get_margeff(**arguments)
    close([margins.margeff, margins.margeff_se], [expected.margeff, expected.margeff_se], 1e-6, 1e-9)


@pytest.mark.parametrize("held", [{}, {"dummy": 1}, {"x2": 2.0}, {"t": 1995}], ids=str)
@pytest.mark.parametrize("at", ["overall", "mean"])
def test_variables_equal_explicit_dummies(kernels, data, at, held):
    expected = explicit(data, f"y ~ {RIGHT} + C(a) + C(b)", fit={"cov_type": "HC0"})
    info = patsy.dmatrix(f"{RIGHT} + C(a) + C(b)", data).design_info
    start = data.assign(**({"x2": data.x2.mean(), "dummy": data.dummy.mean()} if at == "mean" else {}) | held)

    def change(high, low, divisor=1.0):
        up, down = (np.asarray(patsy.dmatrix(info, start.assign(**values))) for values in (high, low))
        up, down = (x.mean(axis=0) if at == "mean" else x for x in (up, down))
        return with_error(expected, lambda b: np.mean(np.exp(up @ b) - np.exp(down @ b)) / divisor)

    results = smh.poisson(f"y ~ {RIGHT} | a + b", data).fit(cov_type="HC0")
    frame = results.get_margeff(at, variables=["t", "x2"], atexog=held).summary_frame()
    assert len(frame) == 20
    for year in (1991, 1995, 2009):
        close(frame.loc[f"t[T.{year}]"].iloc[:2], change({"t": year}, {"t": 1990}), 1e-6)
    close(frame.loc["x2"].iloc[:2], change({"x2": start.x2 + 1e-5}, {"x2": start.x2 - 1e-5}, 2e-5), 1e-6)


@drops
def test_only_the_contrast_of_an_omitted_dummy_is_nan(data):
    data["t"] = data.t.where(data.a > 0, 2050)
    with pytest.warns(hdfe.PredictionWarning, match="is NaN"):
        margins = fit(data, "y ~ x1 * C(t) | a + b").get_margeff(variables=["t", "x1"])
    assert np.isnan(margins.margeff[-2]) and np.isfinite(margins.margeff[-1])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"atexog": {"g": "nort"}}, r"atexog\['g'\] is 'nort'.*Did you mean 'north'"),
        ({"atexog": {"g": 1}}, "no value at g=1"),
        ({"atexog": {"g": None}}, "no value at g=None"),
        ({"atexog": {"t": 1800}}, "no value at t=1800"),
        ({"atexog": {"t": "1995"}}, "holds numbers"),
        ({"atexog": {"x2": -1}}, "no value at x2=-1"),
        ({"at": "zero"}, "no value at x2=0"),
    ],
)
def test_a_value_that_the_fit_cannot_take(data, arguments, message):
    with pytest.raises(hdfe.HDFEError, match=message):
        fit(data, "y ~ x1 * g + C(t) + np.log(x2) | a").get_margeff(variables="x1", **arguments)


def test_nothing_has_the_size_of_rows_by_columns():
    rng, rows, levels = np.random.default_rng(0), 60_000, 150
    data = pd.DataFrame({"g": rng.integers(0, levels, rows), "a": rng.integers(0, 30, rows), "x": rng.random(rows)})
    data["y"] = rng.poisson(np.exp(1 + data.x))
    results = fit(data, "y ~ C(g) * x | a")
    calls = [{"atexog": results.params * 0, "dummy": True}, {"variables": ["g", "x"]}]

    for arguments in [*calls, {"variables": "x", "at": "mean"}, None]:
        tracemalloc.start()
        results.predict(data) if arguments is None else results.get_margeff(**arguments)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 8 * rows * len(results.params) / 2, arguments
