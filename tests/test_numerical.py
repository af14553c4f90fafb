"""Numerical scores, and likelihoods with one term for each group."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from statsmodels.discrete.conditional_models import ConditionalLogit
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import statsmodels_hdfe as hdfe

from helpers import X, close, fit, same_fit


@pytest.fixture
def choices():
    return pd.read_csv(Path(__file__).parents[1] / "docs" / "examples" / "choices.csv")


class OneAtATime(hdfe.GroupLikelihoodModel):
    def loglike_group(self, params, endog, exog):
        return endog @ (exog @ params) - np.logaddexp.reduce(exog @ params)


class Vectorised(hdfe.GroupLikelihoodModel):
    def loglikeobs(self, params):
        index = self.exog @ params
        return np.bincount(self.groups, self.endog * index) - np.log(np.bincount(self.groups, np.exp(index)))


def analytical(choices, params):
    x, chosen = choices[X].to_numpy().reshape(100, 3, 2), choices.choice.to_numpy().reshape(100, 3)
    p = special.softmax(x @ np.asarray(params), axis=1)
    centred = x - np.einsum("ga,gak->gk", p, x)[:, None]
    scores, bread = (
        np.einsum("ga,gak->gk", chosen, centred),
        np.linalg.inv(np.einsum("ga,gak,gal->kl", p, centred, centred)),
    )
    return scores, bread


def distance(a, b):
    return np.max(np.abs(np.asarray(a) - b) / (np.abs(b) + 1))


@pytest.mark.parametrize("kind", [OneAtATime, Vectorised])
def test_published_figures(choices, kind):
    model = kind.from_formula("choice ~ 0 + x1 + x2", choices.sample(frac=1, random_state=0), groups="id")
    robust, plain = model.fit(), model.fit(cov_type="nonrobust")
    close(robust.params, [0.5233348, 1.922775], 1e-6)
    close(plain.bse, [0.1771384, 0.3146272], 1e-6)
    close(robust.bse, [0.1587735, 0.3334521], 1e-6)
    first = [
        [0.006871893, 0.0281603095],
        [-0.1607972318, 0.1576732297],
        [-0.0730075944, 0.1282049291],
        [0.0035216089, 0.0050014822],
    ]
    close(model.score_obs(robust.params)[:4], first, 1e-5)
    close([robust.llf, robust.cov_params().iloc[0, 1]], [-53.10466, 0.00291664], 1e-5)
    assert round(1 - robust.llf / model.loglike(np.zeros(2)), 4) == 0.5166
    assert [round(float(r.wald_test(np.eye(2), scalar=True).statistic), 2) for r in (plain, robust)] == [38.72, 42.15]
    scores, bread = analytical(choices, robust.params)
    assert distance(robust.cov_params(), bread @ scores.T @ scores @ bread * 100 / 99) < 1e-9
    assert robust.converged and "robust" in str(robust.summary())


def test_scales_side_by_side(choices):
    expected, scale = Vectorised(choices.choice, choices[X], groups=choices.id).fit(), np.array([1e6, 1e-6])
    results = Vectorised(choices.choice, choices[X] * scale, groups=choices.id).fit()
    close(results.params * scale, expected.params)
    close(results.bse * scale, expected.bse)
    close(hdfe.numerical_scores(results.model.loglikeobs, [0, 0]) / scale, analytical(choices, [0, 0])[0], 1e-8, 1e-10)


def test_calls_do_not_grow_with_the_groups():
    def calls(groups):
        x, made = np.random.default_rng(0).standard_normal((groups, 2)), []
        scores = hdfe.numerical_scores(lambda b: made.append(b) or -np.exp(x @ b), [0.2, -0.1])
        close(scores, -np.exp(x @ [0.2, -0.1])[:, None] * x, 1e-8, 1e-11)
        return len(made)

    assert calls(20_000) <= calls(50) <= 45


@pytest.mark.parametrize(
    ("function", "derivative", "point"),
    [
        (np.log, lambda v: 1 / v, 1e-7),
        (lambda v: 1e6 + np.sin(v), np.cos, 0.3),
        (lambda v: 1e-12 * np.exp(v), lambda v: 1e-12 * np.exp(v), 0.0),
        (lambda v: -(v**2), lambda v: -2 * v, 0.0),
        (lambda v: 0 * v - 1, lambda v: 0 * v, 2.0),
        (lambda v: -((v - 1e6) ** 4) - 1, lambda v: -4 * (v - 1e6) ** 3, 1e6 + 1),
    ],
)
def test_awkward_functions(function, derivative, point):
    close(hdfe.numerical_scores(function, [point]), [[derivative(point)]], 1e-7)


def test_clusters_of_groups(choices):
    choices["town"] = choices.id % 20
    results = OneAtATime.from_formula("choice ~ 0 + x1 + x2", choices, groups="id").fit(
        cov_type="cluster", cov_kwds={"groups": "town"}
    )
    scores, bread = analytical(choices, results.params)
    sums = pd.DataFrame(scores).groupby(choices.town.to_numpy()[::3]).sum().to_numpy()
    close(results.cov_params(), bread @ sums.T @ sums @ bread * 20 / 19)
    close(hdfe.robust_covariance(results, results.model.loglikeobs, choices.town.to_numpy()[::3]), results.cov_params())
    with pytest.raises(ValueError, match="100 groups.*straddle"):
        results.model.fit(cov_type="cluster", cov_kwds={"groups": "alternative"})


def test_a_model_fitted_elsewhere(choices):
    model = ConditionalLogit(choices.choice, choices[X], groups=choices.id)
    results = model.fit(method="newton", disp=False)
    covariance = hdfe.robust_covariance(results, lambda b: [model.loglike_grp(g, b) for g in range(100)])
    scores, bread = analytical(choices, results.params)
    assert list(covariance) == X and distance(covariance, bread @ scores.T @ scores @ bread * 100 / 99) < 1e-9
    with pytest.warns(ConvergenceWarning, match="not at the maximum"):
        hdfe.robust_covariance([0, 0], lambda b: [model.loglike_grp(g, b) for g in range(100)])


@pytest.mark.parametrize("method", [None, "nm"])
def test_extra_parameters(data, method):
    class Normal(hdfe.GroupLikelihoodModel):
        def loglikeobs(self, params):
            return np.bincount(self.groups, stats.norm.logpdf(self.endog, self.exog @ params[:-1], params[-1]))

    results = Normal.from_formula("real ~ x1", data, groups="cl", extra_params_names=["sd"]).fit(method=method)
    line = np.polyfit(data.x1, data.real, 1)
    assert list(results.params.index) == ["Intercept", "x1", "sd"]
    close(results.params, [*line[::-1], np.std(data.real - np.polyval(line, data.x1))])


def test_mistakes(choices):
    with pytest.raises(ValueError, match="intercept"):
        OneAtATime.from_formula("choice ~ x1", choices, groups="id").fit()
    with pytest.raises(ValueError, match="groups is required"):
        OneAtATime(choices.choice, choices[X])
    with pytest.raises(NotImplementedError, match="loglike_group"):
        hdfe.GroupLikelihoodModel(choices.choice, choices[X], choices.id).fit()
    with pytest.raises(ValueError, match="one value for each group"):
        hdfe.numerical_scores(lambda b: b.sum(), [1.0])
    with pytest.warns(ConvergenceWarning):
        assert not Vectorised(choices.choice, choices[X], choices.id).fit(maxiter=1).converged


def test_poisson_scores(kernels, data):
    results = fit(data, "y ~ x1 + I(1e6 * x2) | a + b + c", "cl", var_weights="w", offset="off")
    expected = results.model.score_obs(results.params)
    scale = np.abs(expected).max(axis=0)
    close(results.numerical_scores() / scale, expected / scale, 1e-6, 1e-9)
    close(results.numerical_scores("cl") / scale, pd.DataFrame(expected).groupby(data.cl).sum() / scale, 1e-6, 1e-8)
    for kind, options in (("cluster", {"groups": "cl + cl2"}), ("HC3", {}), ("HAC", {"maxlags": 2})):
        same_fit(*(results.get_robustcov_results(kind, scores=s, **options) for s in ("numerical", "analytical")))
