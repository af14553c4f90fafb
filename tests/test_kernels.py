"""Each pass, in both forms, against the dense matrices that define it."""

import numpy as np
import pytest
from scipy import sparse

from statsmodels_hdfe import _kernels

from helpers import close


@pytest.mark.parametrize("form", ["scattered", "valued", "runs"])
@pytest.mark.parametrize("terms", [1, 2, 3, 4])
@pytest.mark.parametrize(("constant", "width"), [(True, 0), (True, 1), (True, 2), (False, 1), (False, 0)])
def test_passes(kernels, constant, width, terms, form):
    valued = form == "valued"
    rng, starts, size = np.random.default_rng(0), np.array([0, 1, 6, 14, 20, 330, 400]), 5 * terms
    rows, groups = starts[-1], np.repeat(np.arange(6), np.diff(starts))
    codes = (rng.integers(0, 5, (terms, rows)) + 5 * np.arange(terms)[:, None]).astype(np.int32)
    if form == "runs":
        codes[0] = np.arange(rows) // 14 % 5
    values, slopes = rng.standard_normal((terms, rows)) if valued else None, rng.standard_normal((width, rows))
    w, u, x = rng.uniform(0.1, 3, rows), rng.standard_normal(rows), rng.standard_normal((3, rows))
    thin = sparse.csr_array(rng.standard_normal((rows, 4)) * (rng.random((rows, 4)) < 0.1))
    weighted = _kernels.choose(rows)(starts, codes, size, values, constant, slopes).weighted(w)

    D = sum(np.eye(size)[codes[k]] * (values[k, :, None] if valued else 1) for k in range(terms))
    L = np.hstack(
        [np.zeros((rows, 1)), *(np.eye(6)[groups] * c[:, None] for c in [np.ones(rows)] * constant + [*slopes])]
    )
    fit = L @ np.linalg.pinv(L.T * w @ L, 1e-12) @ L.T
    M, Z = np.eye(rows) - fit * w, thin.toarray()
    S, coef = D.T * w @ M @ D, rng.standard_normal((70, size))

    def same(actual, expected):
        close(actual, expected, 1e-9, 1e-9)

    same(weighted.center(u), M @ u)
    same(weighted.center_score(u), M.T @ u)
    same(weighted.residuals(x, coef[:3]), (x - coef[:3] @ D.T) @ M.T)
    same(weighted.fitted(x[0].copy(), u, coef[0]), M @ (x[0] + D @ coef[0]) + fit @ u)
    assert np.abs(weighted.fitted(0 * u, u, 0 * coef[0], 0.01)).max() <= 0.01 * (1 + 1e-9)
    for count in (1, 5, 70):
        same(weighted.schur(coef[:count]), coef[:count] @ S)
    same(weighted.diagonals()[0], np.diag(S))
    same(weighted.crossed(x)[0], x * w @ M @ D)
    left = np.vstack([x * w, u]) @ M
    for actual, expected in zip(weighted.moments(x, u, thin), (left @ D, x @ M.T @ u, left[:3] @ x.T, left @ Z)):
        same(actual, expected)
    gram, cross, squares = weighted.sparse_moments(thin)
    same(np.hstack([gram.toarray(), cross.toarray()]), Z.T * w @ M @ np.hstack([Z, D]))
    same(squares, w @ Z**2)


def test_a_groups_own_slope_is_found_from_far_off(kernels):
    t = np.tile(np.linspace(-1.5, 1.5, 5), 3)
    truth = np.repeat([0, 3, -8], 5) + np.repeat([9, -6, 0], 5) * t
    block = _kernels.choose(15)(np.array([0, 5, 10, 15]), np.empty((0, 15), np.int32), 0, None, True, t[None])
    eta = np.repeat([0, 0, 12.0], 5) * t
    mean = np.exp(eta)
    block.match_slopes(np.exp(truth), None, mean, eta)
    close(eta, truth, 0, 0.06)
    close(mean, np.exp(eta), 1e-12)


def test_exp(kernels):
    x = np.r_[np.random.default_rng(0).uniform(-700, 700, 10_000), np.linspace(-1, 1, 1001), -1e4, -np.inf, np.nan]
    exp = _kernels.choose(1).exp
    close(exp(x), np.exp(x), 5e-16)
    with np.errstate(over="ignore"):
        assert np.isposinf(exp(np.array([710, 1e300, np.inf]))).all()
