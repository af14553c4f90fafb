"""Standard errors that are far below their usual size: computed to their digits, or named in a warning."""

import numpy as np
import pandas as pd
import pytest

import statsmodels_hdfe as hdfe
import statsmodels_hdfe.formula.api as smh
from statsmodels_hdfe._inference import variance

import sparse_oracle
from helpers import close


def flows(seed, countries=14, years=8, dummies=12):
    """Flows over twelve orders of magnitude, with an agreement for each of a few pairs, light ones among them."""
    rng = np.random.default_rng(seed)
    i, j, t = np.indices((countries, countries, years)).reshape(3, -1)
    size, pair = np.linspace(-6, 6, countries), i * countries + j
    y = np.exp(size[i] + size[j] + 4 * (i == j) + rng.standard_normal(i.size))
    chosen = rng.choice(np.unique(pair[i != j]), dummies, replace=False)
    x = {f"a{k}": 1.0 * ((pair == own) & (t >= 4)) for k, own in enumerate(chosen)}
    y *= np.exp(np.column_stack(list(x.values())) @ rng.uniform(-7, 7, dummies))
    return pd.DataFrame({"y": y, "it": i * years + t, "jt": j * years + t, "pair": pair} | x), list(x)


@pytest.mark.parametrize("dummies", [3, 12])
@pytest.mark.parametrize("seed", [1, 3, 4, 8])
def test_dummies_on_single_light_clusters(kernels, seed, dummies):
    data, names = flows(seed, dummies=dummies)
    expected = sparse_oracle.poisson(data.y, data[names], [data.it, data.jt, data.pair])
    results = smh.poisson(f"y ~ {' + '.join(names)} | it + jt + pair | pair", data).fit()
    assert results.converged and results.fit_history["iteration"] < 25
    close(results.params, expected.params, 1e-7, 1e-7)
    close(results.bse, expected.bse(data.pair), 1e-6)


def test_a_first_solve_that_is_too_loose_is_repeated_or_named(monkeypatch):
    data, names = flows(0)
    model = smh.poisson(f"y ~ {' + '.join(names)} | it + jt + pair | pair", data)
    expected = model.fit()
    monkeypatch.setattr("statsmodels_hdfe._solver.solution.first_tolerance", lambda projection: 1e-4)
    close(model.fit().bse, expected.bse, 1e-6)
    monkeypatch.setattr(variance, "_SHARPENINGS", 0)
    with pytest.warns(hdfe.CovarianceWarning, match="standard error of a"):
        assert np.abs(model.fit().bse / expected.bse - 1).max() > 1e-6


@pytest.mark.parametrize("rows", ["index == 5", "a == 3 and t >= 2000"])
def test_an_error_that_is_zero_but_for_rounding(data, rows):
    data = data.assign(y=data.y + 1, lone=1 * data.eval(rows))
    smh.poisson("y ~ I(x1 / 1e-12) | a | a", data).fit()  # A small error in small units is not noise.
    with pytest.warns(hdfe.CovarianceWarning, match="standard error of lone .* rounding"):
        smh.poisson("y ~ lone | a | a", data).fit()


@pytest.mark.parametrize("effects", ["a", "a + b"])
@pytest.mark.parametrize(
    ("model", "outcome", "kind"),
    [(smh.ols, "exact", "nonrobust"), (smh.ols, "exact", "robust"), (smh.poisson, "np.exp(exact)", "robust")],
)
def test_a_perfect_fit(data, model, outcome, kind, effects):
    data["exact"] = 0.2 * data.x1 + data.a / 10 + ("b" in effects) * data.b / 7
    with pytest.warns(hdfe.CovarianceWarning, match="x1, x2 .* fitted exactly"):
        close(model(f"{outcome} ~ x1 + x2 | {effects}", data).fit(cov_type=kind).params, [0.2, 0], atol=1e-8)
    data["exact"] += 1e-5 * data.off
    model(f"{outcome} ~ x1 + x2 | {effects}", data).fit(cov_type=kind)
