"""Time fits with one endogenous regressor and one instrument, from a frame to clustered standard errors.

Two-stage least squares must be at least 1.5 times as fast as fereg's. Poisson with a control function may take at most
3 times as long as the plain fit, in which the endogenous regressor counts as exogenous.

python tests/benchmarks/instruments.py --repeats 11 --rounds 5  # the six designs at 1,000,000 rows
python tests/benchmarks/instruments.py --designs panel --families poisson --kernels numpy
"""

import argparse
import importlib.util
import json
import sys
import time
import warnings

import numpy as np

import isolated
import workloads

LEAST_SPEEDUP, MOST_FITS = 1.5, 3


def problem(design, rows, family):
    """The design with a price p, which its instrument z moves and which shares a shock with the outcome."""
    work, rng = workloads.make(design, rows), np.random.default_rng(1)
    data = work.data
    z, shock = 0.5 * rng.standard_normal((2, len(data)))
    for name in work.absorb:  # So that both need demeaning, as real ones do.
        z += 0.3 * rng.standard_normal(data[name].max() + 1)[data[name]]
    data["z"], data["p"] = z, 0.6 * z + shock
    change = 0.5 * shock - 0.4 * data.p
    data["y"] = np.log1p(data.y) + change if family == "ols" else data.y * np.exp(change)
    return work


def fit(tool, family, work):
    """The slope of p and its standard error."""
    if tool == "fereg":
        import fereg

        results = fereg.feols(f"{work.formula} | p ~ z", work.data, vcov={"CRV1": work.cluster})
        return results.coef()["p"], results.se()["p"]
    import statsmodels_hdfe.formula.api as smh

    formula = work.formula.replace(" | ", " + p | " if tool == "plain" else " + [p ~ z] | ")
    results = getattr(smh, family)(f"{formula} | {work.cluster}", work.data).fit()
    assert results.converged
    return results.params["p"], results.bse["p"]


def child(task):
    warnings.simplefilter("ignore")
    tool, family, seconds = task["tool"], task["family"], []
    fit(tool, family, problem(task["design"], 60_000, family))
    work, clock = problem(task["design"], task["rows"], family), getattr(time, task["clock"])
    while len(seconds) < task["repeats"] and sum(seconds) < task["enough"]:
        start = clock()
        answer = fit(tool, family, work)
        seconds.append(clock() - start)
    print(json.dumps({"seconds": np.median(seconds), "answer": list(map(float, answer))}))


def compare(options, design, family):
    """Print one line, and return the ratio of the times that the target is about, or NaN."""
    other, found = "fereg" if family == "ols" else "plain", []
    task, tools = vars(options) | {"design": design, "family": family}, dict.fromkeys(("ours", other), options.kernels)
    for tool, measured in isolated.take_turns(__file__, task, tools, ("ours", "plain")):
        if "failed" in measured:
            print(f"{family:8} {design:8} {tool} {measured['failed']}", flush=True)
            return np.nan
        found.append(measured)
    (slope, error), (ours, theirs) = found[0]["answer"], (own["seconds"] for own in found)
    line = f"{family:8} {design:8} {slope:.8f} ({error:.8f}) {ours:6.3f} s   {other} {theirs:6.3f} s"
    if family == "poisson":
        print(f"{line} {ours / theirs:5.1f} plain fits{'   MISSED' * bool(ours > MOST_FITS * theirs)}", flush=True)
        return ours / theirs
    if not np.allclose(found[0]["answer"], found[1]["answer"], 0, 0.01 * error):
        print(f"{line}   DISAGREES with {found[1]['answer']}", flush=True)
        return np.nan
    print(f"{line} {theirs / ours:5.2f} times as fast{'   MISSED' * bool(theirs < LEAST_SPEEDUP * ours)}", flush=True)
    return theirs / ours


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--designs", nargs="+", choices=list(workloads.DESIGNS), default=list(workloads.DESIGNS))
    parser.add_argument("--families", nargs="+", choices=["ols", "poisson"], default=["ols", "poisson"])
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--kernels", choices=["numba", "numpy"], default="numba")
    parser.add_argument("--clock", choices=["perf_counter", "process_time"], default="perf_counter")
    parser.add_argument("--repeats", type=int, default=3, help="the median is reported")
    parser.add_argument("--rounds", type=int, default=1, help="turns for each tool, against a machine's drift")
    parser.add_argument("--enough", type=float, default=10, help="seconds after which no fit is repeated")
    parser.add_argument("--timeout", type=float, default=120, help="seconds for each process")
    parser.add_argument("--memory", type=float, default=18, help="gigabytes for each process")
    parser.add_argument("--child", type=json.loads, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        return child(options.child)
    met = True
    for family in options.families:
        if family == "ols" and not importlib.util.find_spec("fereg"):
            print("ols needs fereg")
            continue
        ratios = np.array([compare(options, design, family) for design in options.designs])
        print(f"{family}: geometric mean {np.exp(np.log(ratios).mean()):.1f}")
        met &= (ratios >= LEAST_SPEEDUP if family == "ols" else ratios <= MOST_FITS).all()
    sys.exit(not met)


if __name__ == "__main__":
    main()
