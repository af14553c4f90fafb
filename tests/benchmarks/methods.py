"""Compare the demeaning methods' inner iterations and time on a clustered Poisson fit.

python tests/benchmarks/methods.py [--rows 100000] [--designs gravity panel movers]
"""

import argparse
import json
import time
import warnings

import graphs
import isolated

METHODS = ["schur", "cg", "cg cimmino", "sd", "aitken", "irons-tuck", "lsmr", "none"]


def child(task):
    import statsmodels_hdfe.formula.api as smh
    from statsmodels_hdfe import Demeaning

    warnings.simplefilter("ignore")
    work, start = graphs.make(task["design"], task["rows"]), time.perf_counter()
    model = smh.poisson(f"{work.formula} | {work.cluster}", work.data, demeaning=Demeaning(*task["method"].split()))
    results = model.fit()
    found = {
        "inner": sum(results.fit_history["inner"]),
        "converged": results.converged,
        "first": results.params.iloc[0],
    }
    print(json.dumps(found | {"seconds": time.perf_counter() - start}))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=100_000)
    parser.add_argument("--designs", nargs="+", default=["panel", "gravity", "movers"])
    parser.add_argument("--timeout", type=float, default=20)
    parser.add_argument("--child", type=json.loads, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        return child(options.child)
    for design in options.designs:
        for method in METHODS:
            task = {"design": design, "rows": options.rows, "method": method}
            found = isolated.measure(__file__, task, options.timeout, 8, STATSMODELS_HDFE_KERNELS="numpy")
            line = "{inner:6d} iterations {seconds:6.2f} s   {first:.8f}   converged {converged}"
            print(f"{design:9} {method:11}", found.get("failed") or line.format(**found), flush=True)


if __name__ == "__main__":
    main()
