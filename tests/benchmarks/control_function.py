"""Show by seeded simulation that a control function's errors cover, and where its assumption fails.

python tests/benchmarks/control_function.py                  # the manual's table
python tests/benchmarks/control_function.py --studies binary --draws 200
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import statsmodels_hdfe.formula.api as smh

SLOPE, STORES, MONTHS = -0.5, 200, 10
# How many standard errors a 95% interval reaches.
REACH = 1.96


def draw(rng, study):
    """Sales of stores in months. The price shares a shock with demand, and both have effects of stores and months."""
    store, month = np.indices((STORES, MONTHS)).reshape(2, -1)
    z, x, shock = rng.standard_normal((3, len(store)))
    if study == "serial":  # The instrument and the shock drift within stores.
        z, shock = (own.reshape(STORES, MONTHS).cumsum(axis=1).ravel() / 2 for own in (z, shock))
    effects = rng.normal(0, 0.5, STORES)[store] + rng.normal(0, 0.2, MONTHS)[month]
    p = 0.4 * z + 0.2 * x + 0.5 * effects + 0.6 * shock
    p = 1.0 * (p + 0.6 * z > 0.8) if study == "binary" else p
    level = -2.0 if study == "zeros" else 1.0
    mean = np.exp(level + SLOPE * p + 0.2 * x + effects + 0.6 * shock)
    y = rng.poisson(mean * rng.gamma(20, 1 / 20, len(store)))
    return pd.DataFrame({"y": y, "p": p, "x": x, "z": z, "store": store, "month": month})


def estimates(study, number):
    """The slope of the price and its standard error, by each method. A longer run extends a shorter one."""
    data = draw(np.random.default_rng([STUDIES.index(study), number]), study)
    effects = "store + month" + " | store" * (study == "serial")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        stacked = smh.poisson(f"y ~ x + [p ~ z] | {effects}", data).fit()
        by_hand = smh.poisson(f"y ~ x + p + v | {effects}", data.assign(v=stacked.first_stage["p"].resid)).fit()
    return [(own.params["p"], own.bse["p"]) for own in (stacked, by_hand)]


STUDIES = ["independent", "serial", "zeros", "binary"]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--studies", nargs="+", choices=STUDIES, default=STUDIES)
    parser.add_argument("--draws", type=int, default=1000)
    options = parser.parse_args()
    print(f"{'Study':12} {'Errors':12} {'Bias':>7} {'Spread':>7} {'Error':>7} {'Covered':>8}")
    for study in options.studies:
        found = np.array([estimates(study, number) for number in range(options.draws)])
        for method, (slopes, errors) in zip(("both steps", "second step"), found.transpose(1, 2, 0)):
            covered = np.mean(np.abs(slopes - SLOPE) <= REACH * errors)
            figures = f"{slopes.mean() - SLOPE:7.3f} {slopes.std():7.3f} {errors.mean():7.3f} {covered:8.1%}"
            print(f"{study:12} {method:12} {figures}", flush=True)


if __name__ == "__main__":
    main()
