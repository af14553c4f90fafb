"""Costs beside the main fit: start-up, a small fit, margins, a planted separation, refusals and Ctrl-C.

python tests/benchmarks/costs.py
"""

import importlib.util
import json
import os
import signal
import sys
import tempfile
import threading
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import statsmodels_hdfe as hdfe
import statsmodels_hdfe.formula.api as smh

import isolated
import workloads

TRADE = Path(__file__).parents[3] / "shared" / "data" / "trade_fta.csv.gz"


def timed(function):
    start = time.perf_counter()
    result = function()
    return round(time.perf_counter() - start, 4), result


def fit(work):
    return smh.poisson(f"{work.formula} | {work.cluster}", work.data).fit()


def first_fit():
    work = workloads.make("panel")
    first, second = (timed(lambda: fit(work))[0] for _ in range(2))
    return {"extra seconds": round(first - second, 2)}


def small_fit():
    data, formula = (
        pd.read_csv(TRADE).query("category == 'TOTAL'"),
        "trade ~ fta | isoexp^year + isoimp^year + isoexp^isoimp",
    )
    data["pair"] = data.isoexp + data.isoimp
    fits = {"ours": lambda: smh.poisson(formula + " | pair", data).fit()}
    if importlib.util.find_spec("fereg"):
        fits["fereg"] = lambda: importlib.import_module("fereg").fepois(formula, data, vcov={"CRV1": "pair"})
    found = {name: np.median([timed(function)[0] for _ in range(15)]) for name, function in fits.items()}
    return found | {"compiled": "statsmodels_hdfe._kernels.compiled" in sys.modules}


def margins():
    work = workloads.make("gravity")
    fit(work)
    seconds, results = timed(lambda: fit(work))
    return {"fit": seconds, "margins": timed(results.get_margeff)[0]}


def planted():
    """A regressor that separates 50 zeros of gravity only together with all three effects."""
    work, rng = workloads.make("gravity"), np.random.default_rng(1)
    data, before = work.data, fit(work).sample
    rows = rng.choice(np.flatnonzero(before & (data.y == 0)), 50, replace=False)
    data["planted"] = sum(rng.standard_normal(data[name].max() + 1)[data[name]] for name in work.absorb) + data.tariff
    data.loc[rows, "planted"] += rng.uniform(0.1, 2, 50)
    seconds, results = timed(lambda: smh.poisson(work.formula.replace(" |", " + planted |"), data).fit())
    exact = set(np.flatnonzero(before & ~results.sample)) == set(rows)
    proof, r2 = timed(lambda: results.separation.r2)
    return {"exactly those": exact, "omitted": results.omitted, "fit": seconds, "certificate": proof, "r2": r2}


def refusals():
    data = workloads.make("panel").data.assign(text=lambda d: (d.worker % 30_000).astype(str).where(d.index > 0, "."))

    def refused(formula):
        try:
            smh.poisson(formula, data)
        except hdfe.HDFEError as error:
            return type(error).__name__

    return {
        formula: timed(lambda formula=formula: refused(formula))
        for formula in ("y ~ C(worker) | year", "y ~ text | year")
    }


def interrupt():
    work = workloads.make("movers", 5_000_000)
    fit(workloads.make("panel", 200_000))
    threading.Timer(1.5, os.kill, [os.getpid(), signal.SIGINT]).start()
    start = time.perf_counter()
    try:
        fit(work)
    except KeyboardInterrupt:
        return {"seconds to stop": round(time.perf_counter() - start - 1.5, 3)}


def main():
    if sys.argv[1:2] == ["--child"]:
        warnings.simplefilter("ignore")
        return print(json.dumps(globals()[json.loads(sys.argv[2])]()))
    with tempfile.TemporaryDirectory() as cache:
        for label in ("first fit in a new environment", "first fit in a new process"):
            print(label, isolated.measure(__file__, "first_fit", 120, 8, NUMBA_CACHE_DIR=cache), flush=True)
    for name in ["small_fit"] * TRADE.exists() + ["margins", "planted", "refusals", "interrupt"]:
        print(name, isolated.measure(__file__, name, 300, 8), flush=True)


if __name__ == "__main__":
    main()
