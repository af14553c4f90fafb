"""Conley's covariance against explicit dummies and fixest."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest

import statsmodels_hdfe as hdfe
import statsmodels_hdfe.formula.api as smh
from statsmodels_hdfe._inference.covariances import conley as module

import oracle_inference as oracle
from helpers import FORMULA, close
from problems import FAMILIES, SPARSE, both, same_covariance, untidy, with_trends


def conley(results, **keywords):
    return results.get_robustcov_results("conley", **{"lat": "lat", "lon": "lon", "cutoff": 120} | keywords)


@pytest.fixture(autouse=True)
def small_patches(monkeypatch):
    monkeypatch.setattr(module, "_PATCH", 30)


@pytest.mark.parametrize("family", FAMILIES)
def test_pooled(family):
    results, fit, rows = both(untidy(), family, extras=True)
    factor = (len(fit.y) - 1) / (len(fit.y) - len(fit.coef)) if family == "ols" else 1
    for kernel in ("uniform", "bartlett"):
        expected = factor * oracle.conley(fit, rows.lat, rows.lon, 120, kernel)
        same_covariance(conley(results, kernel=kernel).cov_params(), expected)


@pytest.mark.parametrize("time, lags", [("d", 0), ("d", 2), ("t", 0), ("t", 3), ("t", 50)])
def test_by_period_with_lags(time, lags, kernels):
    data = untidy(1).assign(lat=lambda frame: frame.lat + frame.c / 10 * (time == "t"))
    results, fit, rows = both(data, x=["x1", *SPARSE])
    ours = conley(results, cutoff=200, kernel="bartlett", time=time, groups="cl2", maxlags=lags)
    same_covariance(
        ours.cov_params(), oracle.conley(fit, rows.lat, rows.lon, 200, "bartlett", rows[time], rows.cl2, lags)
    )


def test_varying_slopes_longitudes_and_labelled_periods():
    results, fit, rows = with_trends(untidy(2))
    close(
        conley(results, lon=(rows.lon + 180) % 360 - 180).cov_params(),
        oracle.conley(fit, rows.lat, rows.lon, 120)[0, 0],
        1e-6,
    )
    close(conley(results, time=pd.to_datetime(rows.t.astype(str), format="%Y")).bse, conley(results, time="t").bse)
    close(
        conley(results, cutoff=1e6, time="t").bse,
        results.get_robustcov_results("cluster", groups="t", use_correction=False).bse,
    )


def test_fixest(shared):
    known = json.loads((shared / "published" / "reference.json").read_text())["conley"]
    results = smh.ols("depth ~ mag", pd.read_csv(shared / "published" / known["data"])).fit()
    close(conley(results, lon="long", cutoff=200, radius=6376).bse, list(known["bse"].values()), 0, 5e-5)


def test_margins_frequency_weights_and_files():
    data = untidy(3).query("b < 50")
    results = smh.poisson(FORMULA, data, freq_weights="f").fit()
    ours, clustered = (
        conley(results, cutoff=1e-3),
        results.get_robustcov_results("cluster", groups="small", use_correction=False),
    )
    for own in (ours, pickle.loads(pickle.dumps(ours))):
        close(own.get_margeff().margeff_se, clustered.get_margeff().margeff_se)
        assert "uniform kernel, cutoff 0.001 km, periods pooled" in str(own.summary())
    lagged = conley(results, time="t", groups="a", maxlags=2)
    close(pickle.loads(pickle.dumps(lagged)).get_margeff().margeff_se, lagged.get_margeff().margeff_se)
    lagged.remove_data()
    assert "within periods, 2 lags" in str(pickle.loads(pickle.dumps(lagged)).summary())


def test_a_repair_names_the_kernel():
    results, fit, rows = both(untidy(), x=["x1", *SPARSE])
    with pytest.warns(hdfe.CovarianceWarning, match="try kernel='bartlett'"):
        ours = conley(results, cutoff=500)
    same_covariance(ours.cov_params(), oracle.repaired(oracle.conley(fit, rows.lat, rows.lon, 500), fit))


def test_bad_input():
    data = untidy().query("b < 50").assign(north=120.0, gap=lambda frame: frame.lon.where(frame.index != 1), text="a")
    results = smh.poisson(FORMULA, data).fit()
    for keywords, text in [
        ({"lat": "north"}, "latitude 'north' is outside -90 to 90"),
        ({"lon": data.lon * 1000}, "longitude 'lon' is outside"),
        ({"lon": "gap"}, "'gap' is missing in 1 row"),
        ({"lat": "text"}, "'text'"),
        ({"time": "gap"}, "'gap' is missing"),
        ({"lat": None}, "needs 'lat' and 'lon'"),
        ({"cutoff": None}, "needs 'cutoff'"),
        ({"cutoff": -1}, "cutoff must be"),
        ({"cutoff": 5000}, "form one cluster"),
        ({"kernel": "normal"}, "kernel must be"),
        ({"maxlags": 2, "time": "t"}, "maxlags needs"),
        ({"groups": "a"}, "no effect"),
    ]:
        with pytest.raises(hdfe.HDFEError, match=text):
            conley(results, **keywords)
    assert np.isfinite(conley(results, lat=data.lat.where(data.index != 3)).bse).all()  # That row is not used.
