"""Show by seeded simulation what each method of inference mends.

python tests/benchmarks/simulation.py                          # the manual's table
python tests/benchmarks/simulation.py --studies space --draws 200
"""

import argparse
import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import statsmodels_hdfe.formula.api as smh

SLOPE = 0.5


def wald(results, name="x"):
    """The error of the estimate, and whether the 5% test rejects the true slope."""
    return results.params[name] - SLOPE, float(results.t_test(f"{name} = {SLOPE}").pvalue) <= 0.05


def clusters(rng):
    """Poisson on 10 states of 15 to 250 rows in 5 years. The regressor and the shocks vary by state and year."""
    state = np.repeat(np.arange(10), np.geomspace(15, 250, 10).astype(int))
    year = rng.integers(0, 5, len(state))
    x = rng.normal(size=(10, 5))[state, year] + 0.5 * rng.normal(size=len(state))
    eta = 0.5 + SLOPE * x + rng.normal(0, 0.3, 10)[state] + rng.normal(0, 0.3, (10, 5))[state, year]
    data = pd.DataFrame({"y": rng.poisson(np.exp(eta)), "x": x, "state": state, "year": year})
    results = smh.poisson("y ~ x | state + year | state", data).fit()
    found = {
        "Clustered": wald(results),
        "Clustered, t(9)": wald(results.get_robustcov_results("cluster", use_t=True)),
        "Jackknife, t(9)": wald(results.get_robustcov_results("jackknife", use_t=True)),
    }
    for variant in "CS":
        pvalue = results.wild_bootstrap("x", SLOPE, variant=variant).pvalues.x
        found[f"Wild bootstrap, {variant}"] = found["Clustered"][0], pvalue <= 0.05
    return found


def space(rng):
    """Poisson on 1,200 places in a square of 20 degrees. The regressor and the shocks are correlated up to 150 km."""
    places, sources = rng.uniform(-10, 10, (1200, 2)), rng.uniform(-11, 11, (2000, 2))
    reach = cdist(places, sources) < 75 / 111.2
    x, shock = (reach @ rng.normal(size=(len(sources), 2)) / np.sqrt(reach.sum(axis=1).mean())).T
    sector = rng.integers(0, 20, len(places))
    y = rng.poisson(np.exp(1 + SLOPE * x + 0.4 * shock + rng.normal(0, 0.3, 20)[sector]))
    data = pd.DataFrame({"y": y, "x": x, "sector": sector, "lat": places[:, 0], "lon": places[:, 1]})
    results = smh.poisson("y ~ x | sector", data).fit()
    conley = results.get_robustcov_results("conley", lat="lat", lon="lon", cutoff=150)
    return {"Robust": wald(results), "Conley, 150 km": wald(conley)}


def gravity(rng):
    """Three-way gravity on 30 countries in 3 periods, with lognormal shocks of constant variance."""
    i, j, t = np.indices((30, 30, 3)).reshape(3, -1)
    i, j, t = (codes[i != j] for codes in (i, j, t))
    sides, pair = rng.normal(0, 0.25, (2, 30, 3)), rng.normal(0, 0.25, (30, 30))
    effects = sides[0, i, t] + sides[1, j, t] + pair[i, j]
    x = effects + rng.normal(0, 0.7, len(i))
    mean = np.exp(SLOPE * x + effects)
    spread = np.log1p(mean**-2)
    y = mean * np.exp(np.sqrt(spread) * rng.normal(size=len(i)) - spread / 2)
    data = pd.DataFrame({"y": y, "x": x, "i": i, "j": j, "t": t})
    results = smh.poisson("y ~ x | i:t + j:t + i:j | i:j", data).fit()
    corrected = results.bias_corrected(exporter="i", importer="j", time="t")
    return {"Clustered by pair": wald(results), "Weidner and Zylkin": wald(corrected)}


def probit(rng, dynamic=False):
    """Probit on 200 people in 10 periods, with effects for both. If ``dynamic``, the slope is the lagged outcome's."""
    people, periods = rng.normal(0, 0.5, 200), rng.normal(0, 0.25, 11)
    x, y = rng.normal(size=(11, 200)) + people, np.zeros((11, 200))
    for t in range(11):
        if dynamic:
            x[t] = y[t - 1]
        y[t] = SLOPE * x[t] + people + periods[t] > rng.normal(size=200)
    t, person = np.indices((10, 200)).reshape(2, -1)
    data = pd.DataFrame({"y": y[1:].ravel(), "x": x[1:].ravel(), "person": person, "t": t})
    results = smh.probit("y ~ x | person + t", data).fit(cov_type="nonrobust")
    corrected = results.bias_corrected(**({"lags": 1, "unit": "person", "time": "t"} if dynamic else {}))
    return {"Uncorrected": wald(results), "Fernández-Val and Weidner" + ", 1 lag" * dynamic: wald(corrected)}


STUDIES = {
    "clusters": clusters,
    "space": space,
    "gravity": gravity,
    "probit": probit,
    "dynamic": partial(probit, dynamic=True),
}


def draw(study, number):
    """One sample's results. Each has its own seed, so a longer run extends a shorter one."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return STUDIES[study](np.random.default_rng([list(STUDIES).index(study), number]))


def report(study, found):
    for method in found[0]:
        errors, rejected = np.array([one[method] for one in found]).T
        figures = f"{errors.mean():7.3f} {errors.std():7.3f} {rejected.mean():9.1%}"
        print(f"{study:9} {method:33} {figures}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--studies", nargs="+", choices=list(STUDIES), default=list(STUDIES))
    parser.add_argument("--draws", type=int, default=1000)
    options = parser.parse_args()
    print(f"{'Study':9} {'Method':33} {'Bias':>7} {'Spread':>7} {'Rejected':>9}")
    for study in options.studies:
        report(study, [draw(study, number) for number in range(options.draws)])


if __name__ == "__main__":
    main()
