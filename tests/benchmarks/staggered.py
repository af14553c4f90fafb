"""Time difference-in-differences on the design "cohorts" as a multiple of the plain fit of the design "panel".

python tests/benchmarks/staggered.py
python tests/benchmarks/staggered.py --control never --kernels numpy
python tests/benchmarks/staggered.py --draws 400         # in place of times, the sizes of the tests

Both run from a frame to clustered standard errors, and the first includes the effects by event time.
"""

import argparse
import json
import sys
import time
import warnings

import numpy as np
import pandas as pd

import isolated
import workloads

#: How many plain fits the model, its fit and the effects may take together.
TARGET = 10
STEPS = ("model", "fit", "att")


def with_cohorts(data):
    """The design numbers a treated row's cell as its first period times the number of periods, plus its period."""
    return data.assign(first=(data.cell // data.time.nunique()).groupby(data.unit).transform("max"))


def child(options):
    import statsmodels_hdfe.formula.api as smh
    from statsmodels_hdfe.did import etwfe

    warnings.simplefilter("ignore")
    plain, data = (
        workloads.make("panel", options["rows"]),
        with_cohorts(workloads.make("cohorts", options["rows"]).data),
    )

    def laps():
        marks = [time.perf_counter()]
        smh.poisson(f"{plain.formula} | {plain.cluster}", plain.data).fit()
        marks.append(time.perf_counter())
        model = etwfe("y ~ x | unit + time | unit", data, "first", "time", control=options["control"])
        marks.append(time.perf_counter())
        results = model.fit()
        marks.append(time.perf_counter())
        results.att(by="event")
        return np.diff([*marks, time.perf_counter()])

    laps()  # Loads the compiled kernels.
    before = isolated.reset_peak()
    seconds = np.median([laps() for _ in range(options["repeats"])], axis=0)
    print(json.dumps(dict(zip(("plain", *STEPS), seconds), memory=isolated.megabytes("VmHWM") - before)))


def rejections(seed, copies):
    """Whether the tests at 5% reject the truth, on so many independent copies of the simulated panel side by side."""
    import statsmodels_hdfe as hdfe
    from statsmodels_hdfe.did import etwfe

    # The copies have their own year effects, and as they are absorbed the model stays right.
    panel = pd.concat(hdfe.datasets.staggered(copies * seed + k).assign(copy=k) for k in range(copies))
    treated = panel[panel.treated == 1]
    truth = (treated.baseline * np.expm1(treated.effect)).mean()
    model = etwfe("y ~ x | copy:unit + copy:year | copy:state", panel, "cohort", "year", control="never")
    clustered, found = model.fit(use_t=True), {}
    for results in clustered, clustered.get_robustcov_results("jackknife"):
        att, name = results.att().iloc[0], results.cov_type
        found[name, "att"] = not att.lower < truth < att.upper
        found |= {(name, f"pre-trends by {by}"): results.pretrend_test(by).pvalue < 0.05 for by in ("event", "cell")}
    return found


def simulate(draws, copies):
    shares = pd.DataFrame([rejections(seed, copies) for seed in range(draws)]).mean()
    for (cov_type, test), share in shares.items():
        print(f"{50 * copies} states  {cov_type:10} {test:20} rejects {share:6.1%}")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--control", choices=["notyet", "never"], default="notyet")
    parser.add_argument("--kernels", choices=["numba", "numpy"], default="numba")
    parser.add_argument("--repeats", type=int, default=3, help="the median is reported")
    parser.add_argument("--timeout", type=float, default=300, help="seconds for the process")
    parser.add_argument("--memory", type=float, default=18, help="gigabytes for the process")
    parser.add_argument("--draws", type=int, help="simulate the tests on so many panels")
    parser.add_argument("--copies", type=int, default=1, help="of the 50 states in each of those panels")
    parser.add_argument("--child", type=json.loads, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        return child(options.child)
    if options.draws:
        return simulate(options.draws, options.copies)
    limits = options.timeout, options.memory
    found = isolated.measure(__file__, vars(options), *limits, STATSMODELS_HDFE_KERNELS=options.kernels)
    if "failed" in found:
        sys.exit(found["failed"])
    total = sum(found[step] for step in STEPS)
    ratio, parts = total / found["plain"], ", ".join(f"{step} {found[step]:.2f}" for step in STEPS)
    print(
        f"plain fit {found['plain']:.2f} s   etwfe {total:.2f} s ({parts}) {found['memory']:.0f} MB   "
        f"{ratio:.1f} fits, target {TARGET}{'' if ratio <= TARGET else '   MISSED'}"
    )
    sys.exit(ratio > TARGET)


if __name__ == "__main__":
    main()
