"""Time the methods of inference as multiples of the fit, which runs from a frame to clustered standard errors.

python tests/benchmarks/inference.py                         # all; the trade data is read from ../shared/data
python tests/benchmarks/inference.py --tasks jackknife --kernels numpy
python tests/benchmarks/inference.py --design movers --tasks jackknife wild-c wild-s
"""

import argparse
import json
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import isolated
import workloads

TRADE = Path(__file__).parents[3] / "shared" / "data" / "real" / "agtpa.csv.gz"
ANNUAL = "trade ~ rta + rta_lag4 + rta_lag8 + rta_lag12 | exporter:year + importer:year + exporter:importer | pair"
CLUSTERS, PLACES, NEIGHBOURS = 50, 50_000, 100
# The places lie at random in a square of this many degrees on the equator.
SIDE = 20
CUTOFF = np.radians(SIDE) * 6371 * np.sqrt(NEIGHBOURS / PLACES / np.pi)

#: For each task the multiple of the fit that it may take, and what it does with the results.
TASKS = {
    "wild-c": (3, lambda fit: fit.wild_bootstrap(fit.params.index[0], fit.params.iloc[0] * 0.99, variant="C", seed=0)),
    "wild-s": (15, lambda fit: fit.wild_bootstrap(fit.params.index[0], fit.params.iloc[0] * 0.99, seed=0)),
    "jackknife": (15, lambda fit: fit.get_robustcov_results("jackknife")),
    "pairs": (30, lambda fit: fit.get_robustcov_results("jackknife")),
    "conley": (3, lambda fit: fit.get_robustcov_results("conley", lat="lat", lon="lon", cutoff=CUTOFF)),
    "gravity": (20, lambda fit: fit.bias_corrected(exporter="exporter", importer="importer", time="year")),
}
REAL = ("pairs", "gravity")


def problem(task, design, rows):
    """A formula and its data. The design's own clusters are dealt out to unequal states, and to places."""
    if task in REAL:
        return ANNUAL, pd.read_csv(TRADE)
    work, rng = workloads.make(design, rows), np.random.default_rng(1)
    units, labels = pd.factorize(work.data[work.cluster])
    shares = rng.lognormal(0, 0.7, CLUSTERS)
    state = rng.choice(CLUSTERS, len(labels), p=shares / shares.sum())[units]
    place = rng.permutation(len(labels))[units] % PLACES
    lat, lon = rng.uniform(-SIDE / 2, SIDE / 2, (2, PLACES))[:, place]
    return f"{work.formula} | state", work.data.assign(state=state, lat=lat, lon=lon)


def median_seconds(function, repeats):
    seconds = []
    while len(seconds) < repeats and sum(seconds) < 10:
        start = time.perf_counter()
        function()
        seconds.append(time.perf_counter() - start)
    return np.median(seconds)


def child(options):
    import statsmodels_hdfe.formula.api as smh

    warnings.simplefilter("ignore")
    formula, data = problem(options["task"], options["design"], options["rows"])
    results, method = smh.poisson(formula, data).fit(), TASKS[options["task"]][1]
    fit = median_seconds(lambda: smh.poisson(formula, data).fit(), options["repeats"])
    before = isolated.reset_peak()
    seconds = median_seconds(lambda: method(results), options["repeats"])
    print(json.dumps({"fit": fit, "seconds": seconds, "memory": isolated.megabytes("VmHWM") - before}))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--tasks", nargs="+", choices=list(TASKS), default=list(TASKS))
    parser.add_argument("--design", choices=list(workloads.DESIGNS), default="panel")
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--kernels", choices=["numba", "numpy"], default="numba")
    parser.add_argument("--repeats", type=int, default=3, help="the median is reported")
    parser.add_argument("--timeout", type=float, default=120, help="seconds for each process")
    parser.add_argument("--memory", type=float, default=18, help="gigabytes for each process")
    parser.add_argument("--child", type=json.loads, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        return child(options.child)
    met = True
    for task in options.tasks:
        if task in REAL and not TRADE.exists():
            print(f"{task:10} needs {TRADE.name} in ../shared/data/real")
            continue
        limits, target = (options.timeout, options.memory), TASKS[task][0]
        found = isolated.measure(
            __file__, vars(options) | {"task": task}, *limits, STATSMODELS_HDFE_KERNELS=options.kernels
        )
        if "failed" in found:
            met = False
            print(f"{task:10} {found['failed']}", flush=True)
            continue
        ratio = found["seconds"] / found["fit"]
        met &= ratio <= target
        print(
            f"{task:10} fit {found['fit']:6.2f} s   method {found['seconds']:6.2f} s {found['memory']:6.0f} MB   "
            f"{ratio:5.1f} fits, target {target}{'' if ratio <= target else '   MISSED'}",
            flush=True,
        )
    sys.exit(not met)


if __name__ == "__main__":
    main()
