"""Compare the separation check and the fit with the oracle on many seeds of every hard kind.

python tests/benchmarks/sweep.py [--seeds 200] [--methods]
"""

import argparse
import sys
import warnings
from pathlib import Path

import numpy as np

import statsmodels_hdfe as hdfe

sys.path.insert(0, str(Path(__file__).parents[1]))

import cases
import oracle
from designs import HARD
from helpers import check_separation, parts, with_constant

METHODS = (["fe"], ["fe", "simplex"], ["fe", "relu"], ["fe", "mu"], ["fe", "simplex", "relu"])


def fit_error(frame):
    """The largest relative gap to the oracle in fitted values and robust variances."""
    y, x, ids = parts(frame)
    if not oracle.without_singletons(~oracle.separated(y, x, ids), ids).any():
        return 0.0
    expected = oracle.poisson(y, x, ids)
    results = hdfe.PoissonHDFE(y, x, absorb=ids or [np.zeros(len(y))]).fit(cov_type="HC0")
    assert results.converged and (results.sample == expected.keep).all()
    assert list(results.params.index) == list(x.columns[expected.identified])
    variances = np.diag(expected.cov())
    gaps = np.abs(results.bse**2 - variances) / (variances + 1e-12)
    return max(np.abs(results.fittedvalues / expected.mu - 1).max(), np.max(gaps.to_numpy(), initial=0))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--methods", action="store_true", help="count how often ppmlhdfe's methods are right")
    options = parser.parse_args()
    warnings.simplefilter("ignore", hdfe.HDFEWarning)
    failed = False
    for kind, make in (cases.KINDS | HARD).items():
        wrong, worst, right = [], 0.0, dict.fromkeys(map("+".join, METHODS), 0)
        for seed in range(options.seeds):
            frame = make(np.random.default_rng(seed))
            try:
                exact = check_separation(frame).separated
                worst = max(worst, fit_error(frame))
            except (AssertionError, hdfe.HDFEError):
                wrong.append(seed)
                continue
            y, x, ids = with_constant(frame)
            for methods in METHODS if options.methods else ():
                right["+".join(methods)] += hdfe.find_separation(y, x, absorb=ids, separation=methods).separated.equals(
                    exact
                )
        print(
            f"{kind:12} wrong seeds {wrong}, largest gap in the fit {worst:.1e}",
            right if options.methods else "",
            flush=True,
        )
        failed |= bool(wrong)
    sys.exit(failed)


if __name__ == "__main__":
    main()
