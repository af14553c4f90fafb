"""Sparse regressors give what the same columns give when they are dense, and what statsmodels gives."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import statsmodels_hdfe as hdfe
import statsmodels_hdfe.formula.api as smh
from statsmodels_hdfe._inference import scores
from statsmodels_hdfe._sample import collinearity, null_space
from statsmodels_hdfe._solver import loadings, regressors

import oracle
from helpers import close, drops, explicit, same_fit

FORMULA = "y ~ x1 + C(cl) + C(t):x2 | a + b"
COVARIANCES = [
    ("nonrobust", {}),
    ("robust", {}),
    ("HC3", {}),
    ("cluster", {"groups": "a"}),
    ("cluster", {"groups": "pairs"}),
    ("cluster", {"groups": "a + cl2"}),
    ("cluster", {"groups": "cl2 + b"}),
    ("dyadic", {"groups": "cl2 + b"}),
    ("hac-panel", {"groups": "a", "time": "t", "maxlags": 2}),
    ("hac-groupsum", {"time": "t", "maxlags": 2}),
]


@pytest.fixture
def both(monkeypatch):
    """Calls a function with sparse regressors, in several tiles, and then with the same held as dense ones."""
    monkeypatch.setattr(loadings, "_TILE_CELLS", 1)
    monkeypatch.setattr(loadings, "_LEAST_TILE_ROWS", 25)

    def call(function):
        thin = function()
        with monkeypatch.context() as patch:
            patch.setattr(regressors, "SPARSE_FROM", 10**9)
            return thin, function()

    return call


def is_sparse(results):
    return results.record.solution.design.columns.is_sparse.any()


def test_statsmodels_agrees(kernels, data):
    results = smh.poisson(FORMULA, data, var_weights="w", offset="off").fit(cov_type="HC0")
    expected = explicit(
        data, FORMULA.replace("| a + b", "+ C(a) + C(b)"), fit={"cov_type": "HC0"}, var_weights="w", offset="off"
    )
    names = results.params.index
    assert is_sparse(results) and results.df_resid == expected.df_resid
    close([results.params, results.bse], [expected.params[names], expected.bse[names]], 1e-7, 1e-9)
    close(results.fittedvalues, expected.fittedvalues)


@pytest.mark.filterwarnings("ignore:The covariance was not positive")
@pytest.mark.parametrize("in_pairs", [False, True])
def test_every_covariance(kernels, data, both, monkeypatch, in_pairs):
    if in_pairs:
        monkeypatch.setattr(scores, "_MOST_SUMS", 1)
    thin, dense = both(lambda: smh.poisson(FORMULA, data.assign(pairs=data.a // 2)).fit())
    assert is_sparse(thin) and not is_sparse(dense)
    for kind, keywords in COVARIANCES:
        actual, expected = (results.get_robustcov_results(kind, **keywords) for results in (thin, dense))
        close(actual.cov_params(), expected.cov_params(), 1e-7, 1e-9)


@pytest.mark.parametrize("effects", ["", "| a", "| a[t] + b", "| a + b[x2] + c", "| a[[x2]] + b"])
@pytest.mark.parametrize(
    ("outcome", "family"),
    [
        ("y", sm.families.Poisson()),
        ("share", sm.families.Binomial(sm.families.links.Probit())),
        ("positive", sm.families.Gamma(sm.families.links.Log())),
        ("real", sm.families.Gaussian()),
    ],
)
def test_families_effects_and_what_follows_a_fit(kernels, data, both, outcome, family, effects):
    thin, dense = both(
        lambda: smh.glm(f"{outcome} ~ x1 + C(cl) {effects}", data, family=family, freq_weights="f").fit(
            cov_type="cluster", cov_kwds={"groups": "a" if effects else "cl2"}
        )
    )
    same_fit(thin, dense, 1e-6)
    close(thin.demeaned, dense.demeaned, atol=1e-7)
    close(thin.get_hat_matrix_diag(), dense.get_hat_matrix_diag(), 1e-6)
    close(*(results.get_margeff(dummy=True).summary_frame().iloc[:, :2] for results in (thin, dense)), 1e-6)
    close(*(results.get_prediction(data[:9]).summary_frame().iloc[:, :2] for results in (thin, dense)), 1e-6)
    close(*(results.model.score(dense.params * 0.9) for results in (thin, dense)), 1e-6, 1e-6)


@pytest.mark.parametrize("method", ["cg", "lsmr", "irons-tuck"])
def test_other_methods(data, method):
    formula = "y ~ x1 + C(cl) | a + b"
    same_fit(smh.poisson(formula, data, demeaning=hdfe.Demeaning(method)).fit(), smh.poisson(formula, data).fit(), 1e-6)


def test_loops_around_the_fit(data, both):
    same_fit(*both(lambda: smh.poisson(FORMULA, data).fit(expectile=0.7)), 1e-6)
    same_fit(*both(lambda: smh.negativebinomial(FORMULA, data).fit()), 1e-6)


def tangled(seed):
    """Dummies and their products with numbers, among which some separate zeros and some are collinear."""
    rng, rows = np.random.default_rng(seed), 240
    ids = [rng.integers(0, size, rows) for size in (20, 8, 5)[: seed % 4]]
    cell, y = rng.integers(0, 30, rows), rng.poisson(1.2, rows).astype(float)
    y[cell < 3] = 0
    x = [(cell == k) * (1.0 if k % 3 else rng.choice([-1.0, 1.0, 2.0], rows)) for k in range(24)]
    zeros = np.isin(np.arange(rows), rng.choice(np.flatnonzero(y == 0), 4))
    x += [
        x[4] + 2 * x[7],
        x[5] - x[8] + zeros,
        x[10] * 1e6,
        rng.standard_normal(rows),
        0 * y,
        x[11] + 1e-6 * (cell == 25),
    ]
    x += [1.0 * (labels == 1) + x[13] for labels in ids] + [1.0 * (cell >= 24) + sum(cell == k for k in (1, 2))]
    order = rng.permutation(len(x))
    return y, pd.DataFrame({f"x{j}": x[j] for j in order} | ({} if ids else {"const": 1.0})), ids


@drops
@pytest.mark.filterwarnings("ignore:The standard error of")
@pytest.mark.parametrize("seed", range(12))
def test_separated_rows_and_omitted_columns(kernels, both, monkeypatch, seed):
    if seed % 3 == 0:  # Remainders are then formed one at a time.
        monkeypatch.setattr(collinearity, "BATCH_CELLS", 1)
        monkeypatch.setattr(null_space, "BATCH_CELLS", 1)
    y, x, ids = tangled(seed)
    thin, dense = both(lambda: hdfe.PoissonHDFE(y, x, absorb=ids, drop_singletons=False).fit(cov_type="nonrobust"))
    assert is_sparse(thin) and thin.converged and thin.omitted == dense.omitted and len(thin.omitted) > 4
    assert thin.model.problem.sample.selection == dense.model.problem.sample.selection
    assert (thin.separation.separated == oracle.separated(y, x.div(x.abs().max().replace(0, 1)), ids)).all()
    assert ((thin.separation.certificate > 0) == thin.separation.separated).all()
    close(thin.fittedvalues, dense.fittedvalues, 1e-6)
    close(thin.bse, dense.bse, 1e-5)


def test_nothing_has_the_size_of_rows_by_columns():
    rng, rows, levels = np.random.default_rng(0), 60_000, 400
    data = pd.DataFrame(
        {"g": rng.integers(0, levels, rows), "a": np.arange(rows) // 20, "b": rng.integers(0, 30, rows)}
    )
    data["y"] = rng.poisson(2, rows)
    tracemalloc.start()
    results = smh.poisson("y ~ C(g) | a + b | a", data).fit()
    results.summary(), results.get_robustcov_results("robust"), results.get_margeff(), results.predict(data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(results.params) == levels - 1 and peak < 8 * rows * levels / 2
