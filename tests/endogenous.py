"""Data with endogenous regressors, and both steps as one system of equations with explicit dummies."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

import oracle


def market(seed=0, rows=500, untidy=False):
    """Prices p and q share a shock with every outcome. ``untidy`` adds gaps, singletons and separated rows."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({name: rng.integers(0, size, rows) for name, size in zip("abc", (18, 7, 4))})
    for name in ("x", "z1", "z2", "z3"):
        data[name] = rng.standard_normal(rows) + 0.1 * data.b
    data["g"] = rng.choice(["north", "south", "west"], rows)
    data["cl"], data["cl2"], data["t"] = (rng.integers(0, size, rows) for size in (30, 24, 20))
    data["w"], data["f"] = rng.uniform(0.5, 2, rows), rng.integers(1, 4, rows)
    data["off"], data["lat"], data["lon"] = rng.normal(0, 0.2, rows), *rng.uniform(0, 10, (2, rows))
    shock, level = 0.5 * rng.standard_normal(rows), rng.normal(0, 0.3, 18)[data.a]
    data["p"] = 0.6 * data.z1 + 0.3 * data.z2 + 0.2 * data.x + 0.7 * (data.g == "west") + level + shock
    data["q"] = 0.5 * data.z3 - 0.3 * data.z2 + 0.5 * shock + 0.5 * rng.standard_normal(rows)
    eta = 0.2 * data.x - 0.4 * data.p + 0.2 * data.q + level + np.sin(data.b) / 3 + 0.6 * shock
    data["y"] = rng.poisson(np.exp(1 + eta)).astype(float)
    data["real"] = eta + rng.standard_normal(rows) * (0.5 + 0.3 * data.z1.abs())
    data["binary"] = 1.0 * (rng.logistic(size=rows) < eta + 0.3)
    data["positive"] = np.exp(eta) * rng.gamma(6, 1 / 6, rows)
    if untidy:
        data.loc[data.a == 0, ["y", "binary"]] = 0.0
        data.loc[data.a == 0, "cl"] = 30  # A cluster that only the first stages have.
        data.loc[[0, 1], "a"] = 18, 19
        data.loc[[2, 3], "a"], data.loc[[2, 3], "y"] = 20, (0.0, 2.0)
        for name in ("x", "p", "z1", "y", "real", "binary"):
            data.loc[rng.choice(np.arange(4, rows), 5), name] = np.nan
        data = data.sample(frac=1, random_state=seed)
    return data


@dataclass(frozen=True)
class Stacked:
    """The estimates of both steps as one vector, what each row moves it by, and its linear predictor.

    Nothing is derived by hand: the moves are the rows' moments times the inverse of their numerical Jacobian.
    """

    estimate: np.ndarray
    moves: np.ndarray
    design: object
    slopes: int

    def of(self, statistic):
        """The value of a function of the design and its coefficients, and what each row moves it by."""

        def at(theta):
            design = self.design(theta)
            return np.atleast_1d(statistic(design, theta[: design.shape[1]]))

        return at(self.estimate), self.moves @ jacobian(at, self.estimate).T

    def of_slopes(self):
        return self.estimate[: self.slopes], self.moves[:, : self.slopes]


def jacobian(function, point):
    """By complex steps, which are exact to rounding."""
    return np.column_stack([function(point + 1e-30j * step).imag * 1e30 for step in np.eye(len(point))])


def _dummies(data, absorb):
    columns = oracle.dummies([data[name] for name in absorb], len(data)).toarray()
    return columns[:, oracle._independent(columns)]


def stacked(data, outcome, exog, endog, instruments, absorb, link="log", weights=None, keep=None):
    """2SLS if ``link`` is None, and else the control function of a canonical link, on the rows in ``keep``."""
    w = np.ones(len(data)) if weights is None else data[weights].to_numpy(float)
    keep = np.ones(len(data), bool) if keep is None else np.asarray(keep)
    first = np.column_stack([data[[*exog, *instruments]], _dummies(data, absorb)])
    given, effects, y = data[[*exog, *endog]].to_numpy(float)[keep], _dummies(data[keep], absorb), data[outcome].values
    p, controls = data[endog].to_numpy(float), len(endog) * (link is not None)
    count = given.shape[1] + controls + effects.shape[1]
    mean = {None: lambda eta: eta, "log": np.exp, "logit": lambda eta: 1 / (1 + np.exp(-eta))}[link]

    def residuals(theta):
        return p - first @ theta[count:].reshape(-1, len(endog))

    def design(theta):
        return np.column_stack([given, residuals(theta)[keep, :controls], effects])

    def moments(theta):
        own, second = design(theta), np.zeros((len(data), count), theta.dtype)
        error = y[keep] - mean(own @ theta[:count])
        if link is None:  # The instruments of 2SLS are taken as given: their estimation has no first-order effect.
            own = np.column_stack([data[exog], p - residuals(theta.real), effects])
        second[keep] = own * error[:, None]
        return np.hstack([second, np.einsum("ni,nj->nij", first, residuals(theta)).reshape(len(data), -1)]) * w[:, None]

    root = np.sqrt(w)[:, None]
    theta = np.r_[np.zeros(count), np.linalg.lstsq(first * root, p * root, rcond=None)[0].ravel()]
    if link is not None:
        start = {"log": np.log(y[keep] + 0.5), "logit": special.logit(0.25 + y[keep] / 2)}[link]
        theta[:count] = np.linalg.lstsq(design(theta), start, rcond=None)[0]
    for _ in range(8 if link else 1):
        slope = jacobian(lambda own: moments(np.r_[own, theta[count:]]).sum(axis=0)[:count], theta[:count])
        theta[:count] -= np.linalg.solve(slope, moments(theta).sum(axis=0)[:count])
    slope = jacobian(lambda own: moments(own).sum(axis=0), theta)
    return Stacked(theta, -np.linalg.solve(slope, moments(theta).T).T, design, given.shape[1] + controls)


def clustered(moves, labels):
    """The covariance of rows' moves that are summed by cluster, with no factor."""
    sums = pd.DataFrame(moves).groupby(np.asarray(labels)).sum().to_numpy()
    return sums.T @ sums
