import numpy as np
import pandas as pd
import pytest

import statsmodels_hdfe as hdfe
import statsmodels_hdfe.formula.api as smh
from statsmodels_hdfe._sample import search

import cases
import oracle
from designs import HARD
from helpers import check_separation, close, drops, parts, with_constant


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("make", [*cases.KINDS.values(), *HARD.values()], ids=lambda make: make.__name__)
def test_exact_equals_the_oracle(kernels, make, seed):
    check_separation(make(np.random.default_rng(seed)))


@drops
@pytest.mark.parametrize("number", range(1, 20))
def test_public_sets(kernels, shared, number):
    frame = pd.read_csv(shared / "separation" / f"{number:02d}.csv")
    assert (check_separation(frame).separated == frame.separated).all()
    y, x, ids = with_constant(frame)
    results = hdfe.PoissonHDFE(y, x, absorb=ids, drop_singletons=False).fit(cov_type="HC0")
    assert results.converged and (results.sample != frame.separated).all()
    for methods in (["fe", "simplex", "ir"], "mu"):
        assert (hdfe.find_separation(y, x, absorb=ids, separation=methods).separated == frame.separated).all()


@pytest.mark.parametrize("kind", ["two_way", "three_way", "thin"])
def test_the_linear_program_settles_what_the_search_leaves(kernels, monkeypatch, kind):
    monkeypatch.setattr(search, "_MAXITER", 0)
    check_separation(cases.make(kind, 1))


def test_an_undecided_check_warns(monkeypatch):
    monkeypatch.setattr(search, "_MAXITER", 0)
    monkeypatch.setattr(search, "solve_sparse", lambda blocks: None)
    y, x, ids = parts(cases.make("three_way", 0))
    with pytest.warns(hdfe.UndecidedSeparationWarning, match="could not decide"):
        assert not hdfe.find_separation(y, x, absorb=ids).decided


N = np.arange(1, 11)
TEN = pd.DataFrame({"y": N * (N > 4), "x": 2.0 * (N == 1) + (N == 2), "const": 1.0})


@pytest.mark.parametrize("method", ["exact", "simplex", "relu", "mu"])
def test_ten_rows(method):
    found = hdfe.find_separation(TEN.y, TEN[["const", "x"]], separation=method)
    assert found.separated.tolist() == [True] * 2 + [False] * 8
    close(found.r2, 1, 1e-12)
    assert "Regressors responsible: x." in str(found.summary())


def test_simplex_finds_a_blend_and_fe_does_not():
    x = np.array([(1, -1, -1, 0), (-1, 1, -1, 0), (-1, -1, 1, 0)]).T
    assert hdfe.find_separation([0, 0, 0, 1], x, separation="simplex").separated.tolist() == [True, True, True, False]
    assert not hdfe.find_separation([0, 0, 0, 1], x, separation="fe").separated.any()


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("kind", ["planted", "decoy", "cone"])
@pytest.mark.parametrize("change", ["scaled", "rounded", "float32"])
def test_scale_and_rounding_do_not_matter(kind, seed, change):
    frame, rng = cases.make(kind, seed), np.random.default_rng(seed)
    y, x, ids = with_constant(frame)
    x = x * 10.0 ** rng.uniform(-9, 9, x.shape[1]) if change == "scaled" else x / 3 + np.pi * ("const" not in x)
    x = x.astype(np.float32) if change == "float32" else x
    found = hdfe.find_separation(y * 10.0 ** rng.uniform(-12, 12, len(y)), x, absorb=ids)
    assert (found.separated == oracle.separated(*parts(frame))).all()


def test_a_tiny_entry_of_the_wrong_sign_prevents_separation(data):
    zeros = data.index[data.y == 0]
    data["z"] = 0.0
    data.loc[zeros[:5], "z"] = [1000, 500, 10, 1, 1e-4]
    assert hdfe.find_separation(data.y, data[["x1", "z"]], absorb=data[["a", "b"]]).separated.sum() == 5
    data.loc[zeros[4], "z"] *= -1
    assert not hdfe.find_separation(data.y, data[["x1", "z"]], absorb=data[["a", "b"]]).separated.any()


def test_a_changed_meaning_is_named(data):
    rows = data.index[data.y == 0][:4]
    data["x3"] = data.x1 - data.index.isin(rows) + data.b
    with pytest.warns(hdfe.SeparationWarning, match=r"separated: x3\. Not identified alone.*: x1\.$"):
        results = smh.poisson("y ~ x1 + x2 + x3 | a + b", data, var_weights="w", offset="off").fit()
    assert results.dropped.index.equals(rows) and "Not identified alone" in str(results.summary())
    text = str(results.separation.summary())
    assert "Regressors responsible: x1, x3." in text and "Effects responsible: b." in text


def test_the_certificate_waits_until_it_is_asked_for():
    found = hdfe.find_separation(TEN.y, TEN[["const", "x"]])
    assert found.separated.any() and "_z" not in vars(found)


def test_relu_settings(capsys):
    y, x, ids = parts(cases.make("three_way", 0))

    def run(**options):
        return hdfe.find_separation(y, x, absorb=ids, separation=hdfe.Separation("relu", **options))

    plain = run(relu_maxiter=5000)
    assert len(run(relu_maxiter=5000, relu_accelerate=True).relu_log) < len(plain.relu_log)
    assert len(run(relu_maxiter=5000, relu_tol=1e-2).relu_log) < len(plain.relu_log)
    assert run(relu_maxiter=5000, relu_zero_tol=1e-2).relu_log.positive[1] < plain.relu_log.positive[1]
    with pytest.warns(hdfe.UndecidedSeparationWarning, match="relu_maxiter=1"):
        run(relu_maxiter=1, relu_trace=True)
    assert "ReLU   1" in capsys.readouterr().out
    with pytest.raises(ValueError, match="relu_maxiter=1"):
        run(relu_maxiter=1, relu_strict=True)


def test_simplex_and_mu_settings():
    x = TEN[["const"]].assign(x=1.0 * (N == 1) - 1e-4 * (N == 2))
    for tol, count in ((1e-12, 0), (1e-3, 1)):
        assert (
            hdfe.find_separation(TEN.y, x, separation=hdfe.Separation("simplex", simplex_tol=tol)).separated.sum()
            == count
        )
    y, x, ids = parts(cases.make("cone", 0))
    with pytest.warns(hdfe.UndecidedSeparationWarning, match="simplex_maxiter=1"):
        hdfe.find_separation(y, x, absorb=ids, separation=hdfe.Separation("simplex", simplex_maxiter=1))
    x = np.column_stack([np.ones(10), N])
    assert not hdfe.find_separation(TEN.y, x, separation="mu").separated.any()
    wrong = hdfe.find_separation(TEN.y, x, separation=hdfe.Separation("mu", mu_tol=0.3))
    assert wrong.separated.any()
    with pytest.raises(ValueError, match="No certificate"):
        _ = wrong.certificate


@pytest.mark.parametrize("seed", range(3))
def test_mu_allows_for_skewed_outcomes(seed):
    y, x, ids = parts(cases.make("skewed", seed))
    assert (hdfe.find_separation(y, x, absorb=ids, separation="mu").separated == oracle.separated(y, x, ids)).all()


@pytest.mark.parametrize("cause", ["regressor", "lead", "other"])
def test_without_the_check_the_fit_warns(data, cause):
    data["z"] = 1.0 * data.index.isin(data.index[data.y == 0][:4])
    if cause != "regressor":
        data.loc[data.z > 0, "a" if cause == "lead" else "b"] = 99
    with pytest.warns(hdfe.SeparationWarning, match="running to zero.* 4 rows"):
        results = smh.poisson(f"y ~ x1 {'+ z' * (cause == 'regressor')} | a + b", data, separation=None).fit()
    assert results.nobs == len(data) and not results.converged
    close(results.params["x1"], smh.poisson("y ~ x1 | a + b", data[data.z == 0]).fit().params["x1"], 1e-6)


@drops
@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("effects", ["", "| id1", "| id1 + id2", "| id1[x2] + id2"])
def test_binomial_separation_is_two_sided(kernels, seed, effects):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.integers(0, [16, 12, 7, 7], (150, 4)), columns=["id1", "id2", "x1", "x2"])
    frame["y"] = 1.0 * (rng.random(150) < 0.5)
    frame["x3"] = (rng.random(150) < 0.05) * (2 * frame.y - 1) + frame.x1
    frame.loc[frame.id1 % 4 > frame.id2 % 4, "y"], frame.loc[frame.id1 % 4 < frame.id2 % 4, "y"] = 1.0, 0.0
    frame.loc[:1, "y"] = 0.5 if seed % 2 else frame.y[:2]
    ids = [frame[name] for name in ("id1", "id2") if name in effects]
    dummies = oracle.dummies(ids, 150).toarray()
    slopes = pd.get_dummies(frame.id1).to_numpy() * frame[["x2"]].to_numpy() * ("[" in effects)
    design = np.column_stack([frame[["x1", "x3"]], dummies, slopes]) * np.where(frame.y == 1, -1, 1)[:, None]
    # A row of zeros with a positive outcome cancels the oracle's constant.
    expected = oracle.separated(np.r_[frame.y == 0.5, 1], np.vstack([design, 0 * design[0]]), [])[:-1]
    if expected.all():
        with pytest.raises(hdfe.DataError, match="No rows are left"):
            smh.logit(f"y ~ x1 + x3 {effects}", frame)
        return
    results = smh.logit(f"y ~ x1 + x3 {effects}", frame, drop_singletons=False).fit(cov_type="HC0")
    assert results.converged and (results.separation.separated == expected).all()
    assert (np.sign(results.separation.certificate) == expected * (1 - 2 * frame.y)).all()
