"""Where the time of a fit goes, beside the speed of memory.

python tests/benchmarks/stages.py [--rows 10000000] [--designs panel]
"""

import argparse
import collections
import importlib
import json
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import run

from statsmodels_hdfe._solver.threads import default_threads

import graphs
import isolated
import workloads

# A stage is the time in these functions, less that of the stages which they call.
STAGES = {
    "Formula": ["_models.model:HDFEModel.from_formula"],
    "Labels": ["_data.frame:Frame.labels_of"],
    "Sorting": ["_solver.blocks:Blocks.split"],
    "Pre-pass": ["_estimation.problem:Problem.of"],
    "Newton": ["_estimation.fitting:estimate"],
    "Covariance": ["_solver.solution:Solution.after", "_estimation.estimate:_finish", "_models.model:infer"],
    "statsmodels": ["_models.poisson:PoissonHDFE.__init__", "_models.model:HDFEModel.__init__"],
}


def clock_stages(seconds):
    """From now on add each stage's time to ``seconds``."""
    open_stages = []

    def timed(function, stage):
        def call(*arguments, **keywords):
            open_stages.append(stage)
            start = time.perf_counter()
            try:
                return function(*arguments, **keywords)
            finally:
                spent = time.perf_counter() - start
                seconds[open_stages.pop()] += spent
                for outer in open_stages[-1:]:
                    seconds[outer] -= spent

        return call

    for stage, names in STAGES.items():
        for name in names:
            module, path = name.split(":")
            owner, (*classes, attribute) = importlib.import_module(f"statsmodels_hdfe.{module}"), path.split(".")
            owner = getattr(owner, classes[0]) if classes else owner
            own = vars(owner)[attribute]
            bound = isinstance(own, classmethod)
            setattr(owner, attribute, classmethod(timed(own.__func__, stage)) if bound else timed(own, stage))


def bandwidth():
    """Gigabytes a second that all threads together read from arrays far larger than the caches."""
    parts, seconds = [np.ones(30_000_000) for _ in range(default_threads())], []
    with ThreadPoolExecutor(len(parts)) as pool:
        for _ in range(7):
            start = time.perf_counter()
            list(pool.map(np.max, parts))
            seconds.append(time.perf_counter() - start)
    return sum(part.nbytes for part in parts) / np.median(seconds) / 1e9


def child(task):
    warnings.simplefilter("ignore")
    work, seconds, fits = graphs.make(task["design"], task["rows"]), collections.Counter(), []
    run.fit("numba", "poisson", work)
    clock_stages(seconds)
    for _ in range(task["repeats"]):
        seconds.clear()
        start = time.perf_counter()
        run.fit("numba", "poisson", work)
        total = time.perf_counter() - start
        seconds["statsmodels"] += total - seconds.total()  # What is left builds the results.
        fits.append([*(seconds[stage] for stage in STAGES), total])
    # A pass reads a value of 8 bytes for the outcome, the weight and each regressor, and a code of 4 for each effect.
    size = len(work.data) * (8 * (len(work.regressors) + 2) + 4 * len(work.absorb))
    print(json.dumps({"seconds": np.median(fits, axis=0).tolist(), "bytes": size, "bandwidth": bandwidth()}))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--designs", nargs="+", default=list(workloads.DESIGNS))
    parser.add_argument("--repeats", type=int, default=9, help="the median is reported")
    parser.add_argument("--child", type=json.loads, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        return child(options.child)
    print("Milliseconds:", *STAGES, "All", "GB/s", "One pass", "Passes", sep=" | ")
    for design in options.designs:
        found = isolated.measure(__file__, vars(options) | {"design": design}, 300, 18)
        if "failed" in found:
            print(design, found["failed"])
            continue
        one_pass, times = found["bytes"] / found["bandwidth"] / 1e6, np.array(found["seconds"]) * 1000
        figures = *(f"{t:.0f}" for t in times), f"{found['bandwidth']:.0f}", f"{one_pass:.1f}"
        print(design, *figures, f"{times[-1] / one_pass:.0f}", sep=" | ", flush=True)


if __name__ == "__main__":
    main()
