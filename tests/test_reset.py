"""RESET, against the same refit on explicit dummies."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import statsmodels_hdfe as hdfe
import statsmodels_hdfe.formula.api as smh

from helpers import FORMULA, close, drops, explicit, fit

LOG = sm.families.links.Log()


def by_hand(data, formula, power, family=None, options=None, **columns):
    options = options or {"cov_type": "HC0"}
    index = np.asarray(explicit(data, formula, family, **columns).predict(which="linear"))
    powers = {f"p{k}": index**k for k in range(2, power + 1)}
    larger = explicit(data.assign(**powers), f"{formula} + {' + '.join(powers)}", family, options, **columns)
    return larger.wald_test(list(powers), scalar=True)


def same_test(actual, expected, rtol=1e-5):
    close([actual.statistic, actual.pvalue], [expected.statistic, expected.pvalue], rtol)


@pytest.mark.parametrize("power", [2, 4])
@pytest.mark.parametrize(
    ("outcome", "family"),
    [
        ("y", sm.families.Poisson()),
        ("real", sm.families.Gaussian()),
        ("binary", sm.families.Binomial()),
        ("share", sm.families.Binomial(sm.families.links.Probit())),
        ("positive", sm.families.Gamma(LOG)),
        ("y", sm.families.NegativeBinomial(alpha=0.3)),
    ],
)
def test_families(data, outcome, family, power):
    model = smh.glm(f"{outcome} ~ x1 + x2 | a + b", data, family=family)
    results = model.fit(cov_type="HC0", cov_kwds={"information": "observed"})
    same_test(results.reset(power), by_hand(data, f"{outcome} ~ x1 + x2 + C(a) + C(b)", power, family))


@pytest.mark.parametrize("columns", [{}, {"exposure": "pop", "var_weights": "w"}, {"offset": "off"}], ids=str)
@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("x1 + C(t) | a + b", "x1 + C(t) + C(a) + C(b)"),
        ("x1 | a[x2] + b", "x1 + C(a) * x2 + C(b)"),
        ("1 | a + b", "C(a) + C(b)"),
        ("x1 + x2", "x1 + x2"),
        ("0 + x1 + x2", "0 + x1 + x2"),
    ],
)
def test_designs_weights_and_offsets(kernels, data, ours, theirs, columns):
    results = smh.poisson(f"y ~ {ours}", data, **columns).fit(cov_type="HC0")
    same_test(results.reset(3), by_hand(data, f"y ~ {theirs}", 3, **columns))


@drops
@pytest.mark.parametrize(
    "options",
    [
        {"cov_type": "cluster", "cov_kwds": {"groups": "cl"}},
        {"cov_type": "cluster", "cov_kwds": {"groups": "a"}, "use_t": True},
        {"cov_type": "hac-groupsum", "cov_kwds": {"time": "t", "maxlags": 2}},
        {"cov_type": "HC3"},
        {"expectile": 0.8},
    ],
    ids=str,
)
def test_the_fits_own_rows_and_covariance(data, options):
    data.loc[data.a == 3, "y"], data.loc[5, "x1"], data.loc[6, "a"] = 0, np.nan, 99
    results = smh.poisson("y ~ x1 + I(2 * x1) + x2 | a + b", data).fit(**options)
    larger = smh.poisson("y ~ x1 + x2 + p | a + b", data.assign(p=results.predict(which="linear") ** 2)).fit(**options)
    for ours in (results, pickle.loads(pickle.dumps(results))):
        same_test(ours.reset(), larger.wald_test("p"))


def test_the_dispersion_is_estimated_again(data):
    results = smh.negativebinomial(FORMULA, data).fit()
    larger = smh.negativebinomial("y ~ x1 + x2 + p | a + b", data.assign(p=results.predict(which="linear") ** 2))
    same_test(results.reset(), larger.fit().wald_test("p"))


@pytest.mark.parametrize("outcome", ["I(real + 1e7)", "I(real * 1e80)", "I(real * 1e-30)"])
def test_the_size_of_the_index_does_not_matter(data, outcome):
    found, expected = (smh.ols(f"{y} ~ x1 + x2 | a + b", data).fit().reset(5) for y in (outcome, "real"))
    same_test(found, expected)
    assert found.df_num == 4


def test_collinear_powers(data):
    results = fit(data, "y ~ d")  # Four values allow a cubic.
    same_test(results.reset(6), results.reset(3))
    for formula in ("y ~ dummy", "y ~ 1 | a", "y ~ C(c):dummy | c", "y ~ 1"):
        with pytest.raises(hdfe.DataError, match="nothing to test"):
            fit(data, formula).reset(3)


def test_refusals(data):
    results = fit(data)
    for power in (1, 2.5, 100, "2"):
        with pytest.raises(hdfe.HDFEError, match="power must be"):
            results.reset(power)
    results.remove_data()
    with pytest.raises(hdfe.NotKeptError):
        results.reset()
    with pytest.warns(Warning, match="did not converge"):
        results = smh.poisson(FORMULA, data).fit(maxiter=1)
    with pytest.raises(hdfe.HDFEError, match="converged"):
        results.reset()


def test_traditional_gravity(shared):
    folder = shared / "real"
    spec = next(s for s in json.loads((folder / "reference.json").read_text("utf-8")) if s["name"] == "traditional")
    data = pd.read_csv(folder / spec["file"]).query(spec["query"])
    close(fit(data, spec["formula"]).reset().pvalue, 0.6416, atol=1e-4)
