"""Each pass, in both forms, against the dense matrices that define it."""

import numpy as np
import pytest
from scipy import sparse, special

from statsmodels_hdfe import _kernels
from statsmodels_hdfe._solver.factor import factorise
from statsmodels_hdfe._solver.losses import Logit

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
    for count in (1, 2, 4, 5, 9, 70):
        same(weighted.schur(coef[:count]), coef[:count] @ S)
    same(weighted.schur_matrix(), S)
    same(weighted.kernels.counts, np.bincount(codes.ravel(), minlength=size))
    for term in range(terms if constant and not (width or valued) else 0):
        span = slice(5 * term, 5 * term + 5)
        same(weighted.border(term, span), np.delete(S, span, axis=1))
    same(weighted.diagonals()[0], np.diag(S))
    same(weighted.crossed(x)[0], x * w @ M @ D)
    left = np.vstack([x * w, u]) @ M
    moments = left @ D, x @ M.T @ u, left[:3] @ x.T, left @ Z, x**2 @ w
    for actual, expected in zip(weighted.moments(x, u, thin), moments, strict=True):
        same(actual, expected)
    for count in (0, 1, 2, 4, 9, 14):
        many = rng.standard_normal((count, rows + 7))[:, 3 : rows + 3]  # A stretch of a table.
        same(weighted.kernels.combine(many, coef[:3, :1] * np.arange(count)), coef[:3, :1] * np.arange(count) @ many)
        V = (many - coef[:count] @ D.T) @ M.T
        same(weighted.residuals(many, coef[:count]), V)
        for actual, own in zip(weighted.group_products(many, coef[:6], u), (many, coef[:6] @ D.T), strict=True):
            same(actual, own @ M.T * u @ np.eye(6)[groups])
        same(weighted.residuals(many.copy(), coef[:count], overwrite=True), V)
        same(np.column_stack(weighted.products(many, coef[:count], u)), V @ np.vstack([V * w, u]).T)
        same(weighted.moments(many, u, thin, coef[:count]).mixed[:-1], V * w @ Z)
        for actual, expected in zip(weighted.moments(many, None, thin), weighted.moments(many, 0 * u, thin)):
            same(actual, expected)
        same(weighted.crossed(many)[1], [(many @ M.T) ** 2 @ w, many**2 @ w])
    gram, cross, squares = weighted.sparse_moments(thin)
    same(np.hstack([gram.toarray(), cross.toarray()]), Z.T * w @ M @ np.hstack([Z, D]))
    same(squares, w @ Z**2)


@pytest.mark.parametrize("second", ["keeps step", "stays", "absent"])
@pytest.mark.parametrize("seed", range(4))
def test_panels_in_strips(kernels, second, seed):
    """Gaps, repeated periods, rows in any order, groups without weight, and the first and last levels."""
    rng, periods, groups = np.random.default_rng(seed), 11, 60
    group = np.sort(np.r_[np.arange(groups), rng.integers(0, groups, 1400)])
    time = rng.integers(0, periods, len(group))
    if seed % 2:
        time = time[np.lexsort((time, group))]
    a, b = rng.integers(0, 3, (2, groups))[:, group]
    codes = {
        "keeps step": [a * periods + time, (3 + b) * periods + time],
        "stays": [np.where(time > 8, a, b), 3 + time],
        "absent": [time],
    }[second]
    codes, w = np.array(codes, np.int32), rng.uniform(0.1, 3, len(group)) * (group % 7 > 0)
    size, starts = codes.max() + 1, np.searchsorted(group, np.arange(groups + 1))
    block = _kernels.choose(1)(starts, codes, size, None, True, np.empty((0, len(group))))
    assert block.name == "numpy" or block.strips
    D, L = np.eye(size)[codes].sum(axis=0), np.eye(groups)[group]
    S = D.T * w @ D - D.T * w @ L @ np.linalg.pinv(L.T * w @ L) @ (L.T * w @ D)
    for count in (1, 3, 7):  # The last are too many for strips.
        coef = rng.standard_normal((count, size))
        close(block.weighted(w).schur(coef), coef @ S, 1e-9, 1e-9)
    if second == "stays":
        close(block.weighted(w).border(0, slice(0, 3)), S[:, 3:], 1e-9, 1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_links_between_levels(kernels, seed):
    rng, size = np.random.default_rng(seed), 40
    starts = np.r_[0, np.cumsum(rng.integers(1, 5, 25))]
    group, codes = np.repeat(np.arange(25), np.diff(starts)), rng.integers(3, size, (1, starts[-1]), np.int32)
    block = _kernels.choose(1)(starts, codes, size, None, True, np.empty((0, len(group))))
    joining = rng.random(len(group)) < 0.6
    joining[starts[1:] - 1] = True
    w, scale = rng.uniform(1, 2, len(group)) * joining, rng.random(25) * (rng.random(25) < 0.8)
    cells = np.eye(25)[group].T * w @ np.eye(size)[codes[0]]
    merged = block.merged_cells(w, 0, slice(3, size))
    assert merged.nnz == np.count_nonzero(cells)
    close(merged.toarray(), cells[:, 3:])
    links, upper = block.pair_products(merged, scale), np.triu(cells.T * scale @ cells, 1)[3:, 3:]
    close(links.toarray(), upper)
    x = rng.standard_normal((1 + 2 * seed, size - 3))
    close(block.neighbours(links)(x), x @ (upper + upper.T), 1e-12, 1e-12)
    reach = np.linalg.matrix_power(np.eye(size, dtype=bool) | (cells.T @ cells > 0), size)
    labels = block.link_within(0, 25, joining)
    assert labels.tolist() == reach.argmax(axis=1).tolist()
    assert block.mixed_groups(0, labels).tolist() == [
        g for g in range(25) if len(set(labels[codes[0, group == g]])) > 1
    ]


@pytest.mark.parametrize(("wide", "tall", "count"), [(1, 1, 1), (3, 7, 2), (4, 2, 3), (30, 41, 1), (27, 9, 20)])
def test_bordered_matrices(kernels, wide, tall, count):
    rng, kind = np.random.default_rng(0), _kernels.choose(1)
    borders, spread = rng.standard_normal((5, wide, tall)), rng.standard_normal((5, wide, 2 * wide))
    corners = borders @ borders.transpose(0, 2, 1) + spread @ spread.transpose(0, 2, 1)
    whole = np.block([[np.tile(np.eye(tall), (5, 1, 1)), borders.transpose(0, 2, 1)], [borders, corners]])
    rhs = rng.standard_normal((5, count, tall + wide))
    heads, tails = rhs[..., :tall].copy(), rhs[..., tall:].copy()
    kind.solve_bordered(borders, kind.inverse_roots(borders, corners), heads, tails)
    close(np.dstack([heads, tails]) @ whole, rhs, 1e-9, 1e-9)
    assert not np.isfinite(kind.inverse_roots(borders, -corners)).all(axis=(1, 2)).any()

    (a, b), v, out = rng.integers(0, 3, (2, 50), np.int32), rng.standard_normal(50), np.zeros(5)
    kind.add_cells(a, b, np.array([0, 2, 4]), np.array([0, 1, 4]), v, out)
    close(out[:4].reshape(2, 2), (np.eye(3)[a].T * v @ np.eye(3)[b])[:2, :2], 1e-12)


@pytest.mark.parametrize("weighted", [False, True])
def test_profiled_means_meet_each_groups_total(kernels, weighted):
    rng = np.random.default_rng(0)
    starts = np.r_[0, np.cumsum(np.r_[np.ones(700, int), 900, rng.integers(1, 9, 200)])]
    group = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
    y, prior = rng.poisson(1.0, len(group)) * 1.0, rng.uniform(1, 2, len(group)) if weighted else None
    w, (eta, change) = prior if weighted else np.ones(len(y)), rng.standard_normal((2, len(y)))
    block = _kernels.choose(1)(starts, np.empty((0, len(y)), np.int32), 0, None, True, np.empty((0, len(y))))
    for step, start in ((None, eta), (change, eta + 0.3 * change)):
        observed, expected = (np.bincount(group, w * v) for v in (y, np.exp(start)))
        wanted = start + np.log(np.where(observed > 0, observed / expected, 1))[group]
        *point, means, product = block.profiled(y, prior, eta, step, 0.3)
        close(point, [wanted, np.exp(wanted)], 1e-12, 1e-14)
        close([means, product], [w @ np.exp(wanted), w * y @ wanted], 1e-12)
    with np.errstate(all="ignore"):
        assert not np.isfinite(block.profiled(y, prior, eta, 800 + change, 1.0)[2])


@pytest.mark.parametrize("hubs", [0, 2])
def test_a_sparse_factor_is_exact_and_priced(hubs):
    rng, size = np.random.default_rng(0), 300
    links = sum(np.diag(rng.uniform(1, 2, size - k), k) for k in (1, 2, 3))
    links[: size - hubs, size - hubs :] = 1.0
    order, rhs = rng.permutation(size), rng.standard_normal((2, size))
    links = (links + links.T)[np.ix_(order, order)]
    upper, diagonal = sparse.coo_array(-np.triu(links)), links.sum(axis=0) + 0.01
    work = size * (3 + hubs) ** 2
    close(factorise(upper, diagonal, 1.5 * work)(rhs) @ (np.diag(diagonal) - links), rhs, 1e-9, 1e-9)
    assert factorise(upper, diagonal, 0.8 * work) is None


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


def test_log(kernels):
    rng = np.random.default_rng(0)
    x = np.r_[np.exp(rng.uniform(-744, 709, 10_000)), 1 + rng.uniform(-1, 1, 1000) ** 9, 2.0 ** np.arange(-9, 9, 0.5)]
    log = _kernels.choose(1).log
    close(log(x), np.log(x), 5e-16, 0)
    with np.errstate(all="ignore"):
        np.testing.assert_array_equal(log(np.array([0, np.inf, -1, np.nan])), [-np.inf, np.inf, np.nan, np.nan])


def test_the_logit_formulas_are_exact_in_the_tails(kernels):
    eta = np.r_[np.linspace(-60, 60, 241), -600, 600]
    evaluate, (point, derivatives) = _kernels.choose(1).evaluate, Logit.formulas
    p, q = special.expit(eta), special.expit(-eta)
    for y, loss, score in ((0.0, -special.log_expit(-eta), -p), (1.0, -special.log_expit(eta), q)):
        close(evaluate(point, np.full(len(eta), y), eta), [p, loss], 2e-15, 0)
        close(evaluate(derivatives, np.full(len(eta), y), eta), [score, p * q], 2e-15, 0)
    assert np.isnan(evaluate(point, np.ones(9), np.full(9, np.nan))).all()


@pytest.mark.parametrize("dtype", [np.int64, np.int32, np.int8, np.uint8, np.uint64])
@pytest.mark.parametrize("step", [1, 3])
def test_short_codes(kernels, dtype, step):
    kind, least = _kernels.choose(1), 7 if np.dtype(dtype).kind == "u" else -120
    every = (least + step * np.random.default_rng(0).integers(0, 80, 9000)).astype(dtype)
    for values in (every, every[::2], every[:1], np.sort(every)):
        (low, high), (distinct, ranks) = kind.extremes(values), np.unique(values, return_inverse=True)
        assert (low, high) == (distinct[0], distinct[-1])
        codes, found = kind.short_codes(values, low, high - low + 1)
        assert codes.dtype == np.int32 and codes.tolist() == ranks.tolist() and found.tolist() == distinct.tolist()


@pytest.mark.parametrize("count", [0, 1, 5, 40])
def test_products_of_long_rows(kernels, count):
    rng, kind = np.random.default_rng(0), _kernels.choose(1)
    a, b, w = rng.standard_normal((count, 1301)), rng.standard_normal((1301, 3)).T, rng.random(1301)
    close(kind.inner(a, b), a @ b.T, 1e-11, 1e-11)
    close(kind.weighted_squares(a, w), a**2 @ w, 1e-12)
